import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from chipwatch.errors import InputError
from chipwatch.protocol.block import MAX_INDEX, Block
from chipwatch.protocol.frame import MAX_BLOCK_SAMPLES, decode_frame, encode_frame


def header(magic=b"CW", version=1, flags=0, count=1, index=0):
    return struct.pack("<2sBBIQ", magic, version, flags, count, index)


def test_the_documented_example_is_the_wire_format():
    wire = bytes.fromhex("43 57 01 00 02000000 6400000000000000 0000803f 00000040 00004040 00008040")
    assert encode_frame(Block(100, np.array([[1.0, 2.0], [3.0, 4.0]]))) == wire
    assert decode_frame(wire, "edge").forces.tolist() == [[1, 2], [3, 4]]


@given(st.data(), st.integers(0, MAX_INDEX - 50), st.sampled_from([2, 3]), st.integers(0, 50), st.booleans())
def test_float32_blocks_survive_a_round_trip(data, index, channels, count, with_angle):
    forces = data.draw(arrays(np.float32, (channels, count)))
    angle = data.draw(arrays(np.float32, count)) if with_angle else None
    block = decode_frame(encode_frame(Block(index, forces, angle)), "machine")
    assert block.index == index
    np.testing.assert_array_equal(block.forces, forces, strict=True)
    np.testing.assert_array_equal(block.angle_deg, angle, strict=True)


def test_an_encoders_running_total_keeps_its_precision():
    angle = np.array([360.0 * 10**7 + 12.345])
    block = decode_frame(encode_frame(Block(0, np.zeros((2, 1)), angle)), "machine")
    assert block.angle_deg[0] == pytest.approx(12.345, abs=1e-4)


@pytest.mark.parametrize(
    ("frame", "field"),
    [
        (b"CW", "header"),
        (header(magic=b"{}") + bytes(8), "magic"),
        (header(version=2) + bytes(8), "version"),
        (header(flags=4) + bytes(8), "flags"),
        (header(count=2) + bytes(8), "count"),
        (header() + bytes(9), "count"),
        (header(flags=3) + bytes(12), "count"),
        (header(count=MAX_BLOCK_SAMPLES + 1), "at most"),
        (header(index=MAX_INDEX) + bytes(8), "index"),
    ],
)
def test_a_bad_frame_is_refused_by_the_name_of_its_field(frame, field):
    with pytest.raises(InputError, match=field):
        decode_frame(frame, "machine")


@given(st.binary(max_size=40), st.integers(0, 23), st.integers(0, 255))
def test_a_mangled_frame_is_either_refused_or_consistent(tail, position, byte):
    frame = bytearray(header() + bytes(8))
    frame[position] = byte
    for candidate in (bytes(frame), bytes(frame) + tail, tail):
        try:
            block = decode_frame(candidate, "machine")
        except InputError:
            continue
        assert len(encode_frame(block)) == len(candidate)
