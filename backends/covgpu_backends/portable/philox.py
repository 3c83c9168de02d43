"""Counter-based random numbers: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).

A draw is a pure function of the seed, the stream, the path, the series and its position, so
paths can be made in any order, chunk or process. The array libraries' own generators offer that
only at the cost of a call, or a kernel launch, for each path.

The counter is ``(position // 4, series, path, stream)`` and gives four draws. A uniform is
``(word + 1/2) / 2**32``; normals come from Box-Muller on words (0, 1) and (2, 3).
"""

import math

from covgpu_backends.layout import Array
from covgpu_backends.portable.device import Device
from covgpu_backends.portable.forms import owners

MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
INCREMENTS = (0x9E3779B9, 0xBB67AE85)
WORD = 0xFFFFFFFF


def philox(counter: list[Array], key: list[Array]) -> list[Array]:
    """Four 32-bit words from four and two, all held as unsigned 64-bit integers."""
    for _ in range(10):
        low, high = counter[0] * MULTIPLIERS[0], counter[2] * MULTIPLIERS[1]
        counter = [
            (high >> 32) ^ counter[1] ^ key[0],
            high & WORD,
            (low >> 32) ^ counter[3] ^ key[1],
            low & WORD,
        ]
        key = [(key[0] + INCREMENTS[0]) & WORD, (key[1] + INCREMENTS[1]) & WORD]
    return counter


def draw(
    backend: Device, key: Array, paths: Array, starts: Array, *, size: int, normal: bool
) -> Array:
    """``key`` holds the seed's low word, its high word and the stream."""
    xp = backend.xp
    series, position = owners(backend, starts, size)
    width = starts.shape[0] // paths.shape[0]
    counter = [position // 4, series % width, xp.take(paths, series // width), key[2]]
    seed = [backend.cast(key[half], xp.uint64) for half in (0, 1)]
    words = philox([backend.cast(word, xp.uint64) for word in counter], seed)
    a, b, c, d = ((backend.cast(word, xp.float64) + 0.5) * 2.0**-32 for word in words)
    early, even = position % 4 < 2, position % 2 == 0
    first, second = xp.where(early, a, c), xp.where(early, b, d)
    if not normal:
        return xp.where(even, first, second)
    angle = 2 * math.pi * second
    return xp.sqrt(-2 * xp.log(first)) * xp.where(even, xp.cos(angle), xp.sin(angle))
