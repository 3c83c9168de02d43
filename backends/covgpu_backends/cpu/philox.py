"""The portable generator's draws, in loops that the compiler can vectorise.

The C library's logarithm, sine and cosine would make every draw a scalar call, so they are
written out as series, accurate to a few units in the last place on the ranges that occur.
"""

import math

import numpy as np

from covgpu_backends.cpu.compiler import helper, inline, kernel, unsigned
from covgpu_backends.layout import Array, Runs
from covgpu_backends.portable.philox import INCREMENTS, MULTIPLIERS, WORD

_BATCH = 256
_ATANH = tuple(2 / k for k in range(19, 0, -2))
_SINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(19, 0, -2))
_COSINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(20, -1, -2))


@inline
def _horner(x: float, powers: tuple[float, ...]) -> float:
    total = 0.0
    for power in powers:
        total = total * x + power
    return total


@inline
def _log(u: float) -> float:
    bits = np.float64(u).view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa between 1/√2 and √2
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return float(np.int32(exponent) * math.log(2) + ratio * _horner(ratio * ratio, _ATANH))


@helper
def _uniforms(key: Array, path: int, series: int, block: int, out: Array) -> None:
    word, shift = unsigned(WORD), unsigned(32)
    seed0, seed1, stream = unsigned(key[0]), unsigned(key[1]), unsigned(key[2])
    for m in range(_BATCH):
        a, b, c, d = unsigned(block + m), unsigned(series), unsigned(path), stream
        key0, key1 = seed0, seed1
        for _ in range(10):
            low, high = (a & word) * unsigned(MULTIPLIERS[0]), (c & word) * unsigned(MULTIPLIERS[1])
            a, b, c, d = (high >> shift) ^ b ^ key0, high, (low >> shift) ^ d ^ key1, low
            key0, key1 = key0 + unsigned(INCREMENTS[0]), key1 + unsigned(INCREMENTS[1])
        out[m] = (np.uint32(a) + 0.5) * 2.0**-32
        out[m + _BATCH] = (np.uint32(b) + 0.5) * 2.0**-32
        out[m + 2 * _BATCH] = (np.uint32(c) + 0.5) * 2.0**-32
        out[m + 3 * _BATCH] = (np.uint32(d) + 0.5) * 2.0**-32


@helper
def _box_muller(pairs: Array) -> None:
    for m in range(_BATCH):
        radius, turn = math.sqrt(-2 * _log(pairs[m])), pairs[m + _BATCH]
        halves = np.floor(2 * turn + 0.5)
        angle = math.pi * (2 * turn - halves)
        radius = -radius if halves == 1 else radius
        pairs[m] = radius * _horner(angle * angle, _COSINE)
        pairs[m + _BATCH] = radius * angle * _horner(angle * angle, _SINE)


@kernel
def draw(
    key: Array, paths: Array, runs: Runs, normal: bool, out: Array, low: int, high: int
) -> None:
    starts, counts = runs
    width = starts.size // paths.size
    work = np.empty(4 * _BATCH)
    for s in range(low, high):
        for at in range(0, counts[s], 4 * _BATCH):
            _uniforms(key, paths[s // width], s % width, at // 4, work)
            if normal:
                _box_muller(work[: 2 * _BATCH])
                _box_muller(work[2 * _BATCH :])
            piece = out[starts[s] + at : starts[s] + min(at + 4 * _BATCH, counts[s])]
            for m in range(piece.size // 4):
                for lane in range(4):
                    piece[4 * m + lane] = work[m + lane * _BATCH]
            for m in range(piece.size // 4 * 4, piece.size):
                piece[m] = work[m // 4 + m % 4 * _BATCH]
