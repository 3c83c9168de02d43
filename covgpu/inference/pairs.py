"""The part of an estimate's d² × d² sampling covariance that intervals need."""

from __future__ import annotations

from typing import NamedTuple

from covgpu_backends import Array, Backend


class PairVariances(NamedTuple):
    """``(B, d, d)`` covariances between the entries named, for row i and column j."""

    ij_ij: Array
    ii_ij: Array
    ii_ii: Array
    ii_jj: Array


def joined(backend: Backend, parts: list[PairVariances]) -> PairVariances:
    return PairVariances(*(backend.xp.concat(list(tables)) for tables in zip(*parts, strict=True)))
