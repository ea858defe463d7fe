"""The test frames are packed from the layout in docs/protocol.md, not with the project's code."""

import struct
import zlib
from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import chestwave_protocol as protocol
from chestwave.device.frames import FrameDecoder, Frames

FRAME_COUNT = 12
RNG = np.random.default_rng(1)
COUNTS = RNG.integers(-32767, 32768, (FRAME_COUNT, 10, 3))
COUNTS[::2, 3, :2] = -25915, 1  # The sync and version bytes, inside the payload.
STATUS = RNG.integers(0, 7, (FRAME_COUNT, 10))
AIRFLOW = RNG.integers(0, 65536, FRAME_COUNT)
TIME_US = 2**32 - 50_000 + 12_500 * np.arange(FRAME_COUNT)


def pack_frame(row, sequence=None, version=1):
    body = struct.pack("<2sBI", b"\xc5\x9a", version, row if sequence is None else sequence)
    body += int(TIME_US[row]).to_bytes(6, "little") + struct.pack("<H30h", AIRFLOW[row], *COUNTS[row].flat)
    body += bytes(int(low + 16 * high) for low, high in STATUS[row].reshape(5, 2))
    return body + struct.pack("<I", zlib.crc32(body))


PACKED = [pack_frame(row) for row in range(FRAME_COUNT)]
STREAM = b"".join(PACKED)
OFFSETS = st.integers(0, len(STREAM))
CORRUPTIONS = st.lists(
    st.one_of(
        st.tuples(st.just("flip"), OFFSETS, st.integers(1, 255)),
        st.tuples(st.just("drop"), OFFSETS, st.integers(1, 200)),
        st.tuples(st.just("insert"), OFFSETS, st.binary(min_size=1) | st.just(STREAM[:40])),
        st.tuples(st.just("truncate"), OFFSETS, st.none()),
    ),
    max_size=6,
)


def corrupt_stream(corruptions):
    data = bytearray(STREAM)
    for kind, offset, argument in corruptions:
        if kind == "flip":
            data[offset : offset + 1] = bytes(byte ^ argument for byte in data[offset : offset + 1])
        elif kind == "insert":
            data[offset:offset] = argument
        else:
            del data[offset : argument and offset + argument]
    return bytes(data)


def assert_fields_match_input(frames):
    rows = frames.sequence
    np.testing.assert_array_equal(frames.counts, COUNTS[rows])
    np.testing.assert_array_equal(frames.status, STATUS[rows])
    np.testing.assert_array_equal(frames.airflow, AIRFLOW[rows])
    np.testing.assert_array_equal(frames.time_us, TIME_US[rows])


def test_all_fields_are_decoded_from_84_bytes():
    assert len(PACKED[0]) == protocol.FRAME_SIZES[1] == 84
    assert protocol.SYNC + b"\x01" in PACKED[0][1:]
    frames = FrameDecoder().feed(STREAM)
    assert frames.sequence.tolist() == list(range(FRAME_COUNT))
    assert_fields_match_input(frames)


@given(CORRUPTIONS, st.lists(OFFSETS, max_size=30))
def test_corrupt_stream_yields_intact_frames_and_exact_loss_count(corruptions, split_offsets):
    data, decoder = corrupt_stream(corruptions), FrameDecoder()
    frames = Frames.concatenate(
        [decoder.feed(data[start:stop]) for start, stop in pairwise([0, *sorted(split_offsets), None])]
    )
    decoder.finish(FRAME_COUNT)
    assert frames.sequence.tolist() == [row for row in range(FRAME_COUNT) if PACKED[row] in data]
    assert_fields_match_input(frames)
    assert decoder.lost_frames == FRAME_COUNT - len(frames)


def test_bit_flip_loses_only_one_frame():
    for bit in range(84 * 8):
        decoder = FrameDecoder()
        frames = decoder.feed(corrupt_stream([("flip", 84 + bit // 8, 1 << bit % 8)]))
        assert (len(frames), decoder.lost_frames) == (FRAME_COUNT - 1, 1)
        assert 1 not in frames.sequence


def test_frame_is_returned_with_its_last_byte():
    decoder = FrameDecoder()
    ends = [offset + 1 for offset in range(len(STREAM)) if len(decoder.feed(STREAM[offset : offset + 1]))]
    assert ends == list(range(84, len(STREAM) + 1, 84))


def test_unknown_frame_version_is_ignored():
    assert len(FrameDecoder().feed(pack_frame(0, version=3))) == 0


def test_gap_of_days_is_counted_exactly():
    decoder = FrameDecoder()
    decoder.feed(pack_frame(0) + pack_frame(1, sequence=50_000_001))
    assert decoder.lost_frames == 50_000_000


def test_joining_running_stream_counts_no_earlier_loss():
    decoder = FrameDecoder(next_sequence=None)
    decoder.feed(PACKED[5] + PACKED[7])
    assert decoder.lost_frames == 1


def test_new_stream_restarts_sequence_at_zero():
    decoder = FrameDecoder()
    decoder.feed(STREAM + PACKED[2])
    assert decoder.lost_frames == 2


def test_acceleration_is_nan_without_valid_status():
    frames = FrameDecoder().feed(STREAM)
    has_value = np.isin(STATUS, (1, 2))
    assert np.isnan(frames.acceleration_g[~has_value]).all()
    np.testing.assert_array_equal(frames.acceleration_g[has_value], COUNTS[has_value] / 2048)
