"""Sound files that other programs write."""

import struct

import pytest
import zstandard

import covgpu as cg
from tests.reading.markets import times, trades, walks

TEXT = trades(walks(1, 50, 1), times(1, 50)).write_csv().encode()


def with_skippable_frames():
    frames = zstandard.compress(TEXT[:500]), zstandard.compress(TEXT[500:])
    return b"".join(struct.pack("<III", 0x184D2A50, 4, len(each)) + each for each in frames)


def with_a_long_window():
    settings = zstandard.ZstdCompressionParameters(window_log=28, compression_level=1)
    packer = zstandard.ZstdCompressor(compression_params=settings).compressobj()
    return packer.compress(TEXT) + packer.flush()


@pytest.mark.parametrize("pack", [with_skippable_frames, with_a_long_window])
def test_every_kind_of_frame_is_read(tmp_path, pack):
    (path := tmp_path / "AAA.csv.zst").write_bytes(pack())
    assert cg.read_ticks(path).counts.sum() == 50
