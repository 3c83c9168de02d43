"""Sorting a slab of times that fits in cache. Merging its 500 runs takes six times as long."""

import numpy as np

from covgpu_backends.cpu.compiler import helper, unsigned
from covgpu_backends.layout import Array


@helper
def sort_slab(keys: Array, order: Array, ranked: Array, buckets: Array) -> None:
    """Fill ``order``, and ``ranked`` with the keys in it: a bucket sort, for nearly even times."""
    count, least, most = keys.size, keys[0], keys[0]
    for key in keys:
        least, most = min(least, key), max(most, key)
    scale = (2 * count - 1) / max(most - least, 1e-290)
    buckets[: 2 * count + 1] = 0
    for key in keys:
        buckets[unsigned(np.int64((key - least) * scale) + 1)] += 1
    total = 0
    for e in range(2 * count):
        total += buckets[e]
        buckets[e] = total
    for e in range(count):
        bucket = unsigned(np.int64((keys[e] - least) * scale))
        place = unsigned(buckets[bucket])
        order[place], ranked[place] = e, keys[e]
        buckets[bucket] += 1
    moves = 0
    for e in range(1, count):
        item, key, slot = order[e], ranked[e], e
        while slot and ranked[unsigned(slot - 1)] > key:
            order[unsigned(slot)] = order[unsigned(slot - 1)]
            ranked[unsigned(slot)] = ranked[unsigned(slot - 1)]
            slot -= 1
        order[unsigned(slot)], ranked[unsigned(slot)] = item, key
        moves += e - slot
        if moves > 24 * count:  # a burst fell into one bucket
            _heap_sort(keys, count, order)
            for slot in range(count):
                ranked[slot] = keys[order[slot]]
            return


@helper
def _heap_sort(keys: Array, count: int, order: Array) -> None:
    for turn in range(count // 2 + count - 1):
        root, end = max(count // 2 - 1 - turn, 0), min(count, count // 2 + count - 1 - turn)
        if end < count:
            order[0], order[end] = order[end], order[0]
        while 2 * root + 1 < end:
            child = 2 * root + 1
            if child + 1 < end and keys[order[child + 1]] > keys[order[child]]:
                child += 1
            if keys[order[root]] >= keys[order[child]]:
                break
            order[root], order[child] = order[child], order[root]
            root = child
