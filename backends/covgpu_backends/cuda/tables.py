"""Small host tables on the card: each is sent once, and those of one launch go together."""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covgpu_backends.layout import Array

_LARGEST, _KEPT = 128 << 10, 128
"""The bytes beyond which a table is quicker sent than recognised, and how many are remembered."""


class TableCache:
    """What it gives is shared, so it must not be written to."""

    def __init__(self, cp: Any, xp: Any) -> None:
        self.cp, self.xp, self._lock = cp, xp, threading.Lock()
        self._known: OrderedDict[Hashable, Array] = OrderedDict()

    def __call__(self, hosts: Sequence[NDArray[Any]]) -> list[Array]:
        # Another stream could read a table before this one had written it.
        stream = self.cp.cuda.get_current_stream().ptr
        keys = [
            (stream, host.dtype, host.tobytes()) if host.nbytes <= _LARGEST else at
            for at, host in enumerate(hosts)
        ]
        with self._lock:
            found = {key: self._known[key] for key in keys if key in self._known}
            new = {key: host for key, host in zip(keys, hosts, strict=True) if key not in found}
            found |= self._send({k: host for k, host in new.items() if not isinstance(k, int)})
            for key, table in found.items():
                self._known[key] = table
                self._known.move_to_end(key)
            while len(self._known) > _KEPT:
                self._known.popitem(last=False)
        return [
            self.xp.reshape(found[key], host.shape) if key in found else self.cp.asarray(host)
            for key, host in zip(keys, hosts, strict=True)
        ]

    def _send(self, hosts: dict[Any, NDArray[Any]]) -> dict[Any, Array]:
        """One upload for each dtype. A table of one value needs none, as the card can fill it."""
        sent, packs = {}, dict[Any, list[Any]]()
        for key, host in hosts.items():
            if host.size and (host == host.flat[0]).all():
                sent[key] = self.cp.full(host.size, host.flat[0].item(), dtype=host.dtype)
            else:
                packs.setdefault(host.dtype, []).append(key)
        for keys in packs.values():
            pack, start = self.cp.asarray(np.concatenate([hosts[key].ravel() for key in keys])), 0
            for key in keys:
                sent[key], start = pack[start : start + hosts[key].size], start + hosts[key].size
        return sent
