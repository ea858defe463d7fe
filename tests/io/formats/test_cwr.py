import json
import struct
import time
import tracemalloc
import zlib
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chestwave_protocol as protocol
from chestwave.core.annotations import Marker
from chestwave.core.errors import ChestwaveError
from chestwave.io.calibration import AirflowCalibration, Calibration, SensorCalibration
from chestwave.io.formats import cwr_layout as layout
from chestwave.io.formats import cwr_read as cwr
from chestwave.io.formats.cwr_layout import CwrHeader
from chestwave.io.formats.cwr_read import read_cwr
from chestwave.io.formats.cwr_write import CwrWriter
from chestwave.io.output import to_json

VERSION_1 = Path(__file__).parents[1] / "data" / "version-1.cwr"
HEADER = CwrHeader(80.0, {2: 2, 7: 4})
BLOCK_ROWS, SAMPLE_COUNT = 5, 40


def make_rows(index, header=HEADER):
    """Return rows that all differ, so that a sample at a wrong index is detected."""
    rows = np.zeros(len(index), header.row_dtype)
    rows["counts"] = index[:, None, None] % 5000 * 6 + np.arange(6).reshape(2, 3)
    rows["airflow"] = 20000 + index % 5000
    rows["status"] = protocol.STATUS_OK
    return rows


def write_cwr(path, header=HEADER, index=range(SAMPLE_COUNT), finish=True):
    with CwrWriter(path, header) as writer:
        for start in range(0, len(index), BLOCK_ROWS):
            block_index = np.array(index[start : start + BLOCK_ROWS])
            writer.append(block_index, make_rows(block_index))
        if finish:
            writer.finish()
    return path


def list_verified_indices(recording):
    """Assert that each sample present has the right value, and return their indices."""
    index = np.flatnonzero(~np.isnan(recording.acceleration_g).all(axis=(1, 2)))
    np.testing.assert_array_equal(recording.acceleration_g[index], make_rows(index)["counts"] / 2048)
    assert recording.lost_frames == recording.samples - len(index)
    return index.tolist()


def build_file(*blocks, header=None):
    """Return a file with valid CRCs and arbitrary content."""
    first = layout.encode_block(layout.HEADER_BLOCK, 0, json.dumps(header or HEADER.to_json()).encode())
    crc = zlib.crc32(first[:-4])
    return layout.CWR_MAGIC + b"\1\0" + first + b"".join(layout.encode_block(*block, crc) for block in blocks)


def make_data_block(first, count=BLOCK_ROWS):
    return layout.DATA_BLOCK, first, make_rows(np.arange(first, first + count)).tobytes()


HEADER_BYTES = len(build_file())
BLOCK_BYTES = 14 + BLOCK_ROWS * HEADER.row_dtype.itemsize


@pytest.fixture(scope="module")
def complete_file(tmp_path_factory):
    return write_cwr(tmp_path_factory.mktemp("cwr") / "complete.cwr").read_bytes()


@pytest.fixture(scope="module")
def read_bytes(tmp_path_factory):
    path = tmp_path_factory.mktemp("cwr") / "x.cwr"

    def read(content):
        path.write_bytes(content)
        return read_cwr(path)

    return read


def test_complete_file_round_trips_without_notice(complete_file, read_bytes):
    recording = read_bytes(complete_file)
    assert list_verified_indices(recording) == list(range(SAMPLE_COUNT))
    assert (recording.sensors, recording.notices, recording.acceleration_g.dtype) == ((2, 7), (), np.float32)
    assert not recording.reference.calibrated
    assert recording.reference.values[0] == pytest.approx(20000 / 65536 * 3.3)


def test_version_1_is_readable():
    recording = read_cwr(VERSION_1)
    assert (recording.subject, recording.posture, recording.sensors) == ("Zoë", "sitting", (2, 7))
    assert recording.started == datetime.fromisoformat("2026-01-02T03:04:05.250+01:00")
    assert (recording.samples, recording.lost_frames, recording.markers) == (12, 4, (Marker(0.025, "cough"),))
    np.testing.assert_allclose(recording.acceleration_g[1, 0], np.array([6, 7, 8]) / 1024 + [0.5, 0, 0])
    np.testing.assert_allclose(recording.acceleration_g[1, 1], np.array([9, 10, 11]) / 2048)
    assert recording.reference.values[9] == pytest.approx(-0.009)
    assert np.argwhere(recording.clipped).tolist() == [[2, 0]]
    assert np.isnan(recording.acceleration_g[3, :, 0]).tolist() == [False, True]


def test_version_2_is_readable():
    recording = read_cwr(VERSION_1.with_name("version-2.cwr"))
    assert (recording.metadata["format_version"], recording.metadata["front_end"]) == (2, "sdp810")
    assert list_verified_indices(recording) == list(range(8))
    np.testing.assert_allclose(
        recording.reference.values, [-0.6, -0.3, np.nan, np.nan, np.nan, 0.9, 1.2, 1.5]
    )
    assert recording.reference.calibrated
    assert [(round(m.time_s, 9), m.text) for m in recording.markers] == [(0.031416, "sync rising")]
    assert [notice[18:].split(" for ")[0] for notice in recording.notices] == [
        "was at the end of its range",
        "did not answer",
        "gave readings that failed their check",
    ]


@pytest.mark.parametrize(
    ("front_end", "version", "counts", "value"),
    [
        (None, 1, 700, 700 / 65536 * 3.3),
        ("adc", 1, 700, np.nan),
        ("adc", 1, 32768, 1.65),
        ("ads1115", 2, 32768 + 16000, 1),
        ("sdp810", 2, 32768 - 600, -10),
        ("sdp810-125", 2, 32768 - 600, -2.5),
    ],
)
def test_front_end_sets_scale_and_lowest_version(tmp_path, front_end, version, counts, value):
    header = replace(HEADER, front_end=front_end)
    rows = np.ones(1, header.row_dtype)
    rows["airflow"] = counts
    with CwrWriter(tmp_path / "x.cwr", header) as writer:
        writer.append(np.arange(1), rows)
    assert (tmp_path / "x.cwr").read_bytes()[8] == version
    np.testing.assert_allclose(read_cwr(tmp_path / "x.cwr").reference.values, value, rtol=1e-6)


def test_documented_layout_matches_file(complete_file):
    assert complete_file[:14] == b"\x89CWR\r\n\x1a\n\1\0\xc5\x9aBH"
    (length,) = struct.unpack_from("<H", complete_file, 18)
    assert json.loads(complete_file[20 : 20 + length])["ranges_g"] == [2, 4]
    block = complete_file[24 + length :][BLOCK_BYTES : 2 * BLOCK_BYTES]
    assert struct.unpack_from("<4sIHH6h2B", block) == (b"\xc5\x9aBD", 5, 80, 20005, *range(30, 36), 1, 1)
    assert zlib.crc32(block[:-4], zlib.crc32(complete_file[10 : 20 + length])) == int.from_bytes(
        block[-4:], "little"
    )


def test_lost_frames_are_gaps_of_true_length(tmp_path):
    index = [3, 4, 5, 9, 10, 11, 12, 30]
    with CwrWriter(tmp_path / "x.cwr", HEADER) as writer:
        writer.append(np.array(index), make_rows(np.array(index)))
        writer.finish(35)
    recording = read_cwr(tmp_path / "x.cwr")
    assert (list_verified_indices(recording), recording.samples) == (index, 35)
    assert np.flatnonzero(~np.isnan(recording.reference.values)).tolist() == index


def test_missing_sensor_is_nan_with_notice(tmp_path):
    rows = make_rows(index := np.arange(160))
    rows["status"][40:120, 1], rows["counts"][40:120, 1] = protocol.STATUS_MISSING, protocol.NO_VALUE
    rows["airflow"][:40] = 65535
    with CwrWriter(tmp_path / "x.cwr", HEADER) as writer:
        writer.append(index, rows)
        writer.finish()
    recording = read_cwr(tmp_path / "x.cwr")
    assert np.isnan(recording.acceleration_g).sum(axis=0).tolist() == [[0, 0, 0], [80, 80, 80]]
    assert recording.notices == (
        "Sensor 7 did not answer for 1.00 s.",
        "The airflow input was at the end of its range for 0.50 s.",
    )


def test_calibration_is_applied_on_read_and_counts_stay_raw(tmp_path):
    matrix = np.array([[1.1, 0.02, 0], [0, 0.9, 0.03], [0.01, 0, 1], [0.1, -0.2, 0.05]])
    calibration = Calibration(
        "b", {7: SensorCalibration(matrix.tolist(), 0)}, AirflowCalibration(20010, -0.01)
    )
    path = write_cwr(tmp_path / "x.cwr", replace(HEADER, calibration=calibration))
    recording, raw_g = read_cwr(path), make_rows(np.arange(SAMPLE_COUNT))["counts"] / 2048
    np.testing.assert_allclose(
        recording.acceleration_g[:, 1], raw_g[:, 1] @ matrix[:3] + matrix[3], atol=1e-6
    )
    np.testing.assert_array_equal(recording.acceleration_g[:, 0], raw_g[:, 0])
    np.testing.assert_allclose(recording.reference.values, (10 - np.arange(SAMPLE_COUNT)) * 0.01, atol=1e-6)
    assert recording.reference.calibrated
    assert recording.notices[0].endswith("nominal scale: 2.")
    assert make_data_block(0)[2] in path.read_bytes()


def test_truncated_file_keeps_every_complete_block(complete_file, read_bytes):
    for length in range(HEADER_BYTES, len(complete_file)):
        recording = read_bytes(complete_file[:length])
        expected_count = min(SAMPLE_COUNT, (length - HEADER_BYTES) // BLOCK_BYTES * BLOCK_ROWS)
        assert list_verified_indices(recording) == list(range(expected_count))
        assert "cut short" in recording.notices[0]


def test_truncated_header_is_rejected(complete_file, read_bytes):
    for length in range(HEADER_BYTES):
        with pytest.raises(ChestwaveError, match=r"x\.cwr: .*header"):
            read_bytes(complete_file[:length])


def test_corrupt_byte_loses_only_one_block_with_notice(complete_file, read_bytes):
    for offset in range(layout.PREAMBLE_STRUCT.size, len(complete_file)):
        recording = read_bytes(
            complete_file[:offset] + bytes([complete_file[offset] ^ 0x41]) + complete_file[offset + 1 :]
        )
        assert len(list_verified_indices(recording)) >= SAMPLE_COUNT - BLOCK_ROWS
        assert recording.notices


@given(st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 200), st.binary(max_size=40)), max_size=5))
def test_deleted_and_inserted_bytes_never_give_wrong_sample(complete_file, read_bytes, edits):
    content = complete_file
    for offset, dropped, inserted in edits:
        offset = HEADER_BYTES + offset % (len(complete_file) - HEADER_BYTES)
        content = content[:offset] + inserted + content[offset + dropped :]
    recording = read_bytes(content)
    assert len(list_verified_indices(recording)) == SAMPLE_COUNT or recording.notices or recording.lost_frames


def test_blocks_are_located_across_scan_windows(complete_file, read_bytes, monkeypatch):
    monkeypatch.setattr("chestwave.core.chunked.CHUNK_SAMPLE_COUNT", 7)
    for window in range(1, 2 * BLOCK_BYTES, 3):
        monkeypatch.setattr(cwr, "SCAN_WINDOW_BYTES", window)
        assert list_verified_indices(read_bytes(complete_file)) == list(range(SAMPLE_COUNT))


def test_blocks_of_another_recording_count_as_damage(complete_file, read_bytes, tmp_path):
    other = write_cwr(tmp_path / "other.cwr", replace(HEADER, subject="other"), range(100, 140)).read_bytes()
    recording = read_bytes(complete_file + other)
    assert recording.samples == SAMPLE_COUNT
    assert "damaged bytes" in recording.notices[0]


def test_overlapping_partial_and_unknown_blocks_are_skipped(read_bytes):
    blocks = [
        make_data_block(0),
        make_data_block(3),
        (b"D", 5, b"odd"),
        (b"D", 99, b""),
        (b"?", 2**31, b"new"),
        (b"M", 0, b"[]"),
    ]
    assert list_verified_indices(read_bytes(build_file(*blocks, make_data_block(5)))) == list(range(10))


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(exclude_categories=())),
    lambda children: (
        st.lists(children, max_size=4) | st.dictionaries(st.text(max_size=3), children, max_size=3)
    ),
    max_leaves=5,
)


def iter_json_entries(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, dict | list):
            yield from iter_json_entries(value)


@given(json_values)
def test_any_header_value_is_read_or_rejected(read_bytes, value):
    header = json.loads(to_json(cwr.read_cwr_header(VERSION_1).to_json()))
    rejected_count = 0
    for node, key in list(iter_json_entries(header)):
        node[key], original = value, node[key]
        try:
            recording = read_bytes(build_file(make_data_block(0), header=header))
        except ChestwaveError:
            rejected_count += 1
        else:
            assert np.isfinite(recording.acceleration_g).all()
            assert to_json([recording.metadata, recording.subject.encode().hex()])
        node[key] = original
    assert rejected_count


@pytest.mark.parametrize("key", HEADER.to_json())
def test_header_without_required_key_is_rejected(read_bytes, key):
    header = {name: value for name, value in HEADER.to_json().items() if name != key}
    with pytest.raises(ChestwaveError, match=f"header is not valid.*{key}"):
        read_bytes(build_file(header=header))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"time,a1_x\n0,1\n", "does not begin as a Chestwave recording"),
        (layout.CWR_MAGIC + b"\3\0 and whatever comes later", "version 3.*upgrade"),
        (build_file(make_data_block(0), make_data_block(2**32 - 9)), "the limit is 72"),
        (build_file(make_data_block(0), (b"E", 13 * 3600 * 80, b"")), "gaps add up to 13.0 hours"),
        (build_file((b"M", 2**32 - 1, b'{"text": ""}')), "the limit is 72"),
        (build_file() + b"\xc5\x9aBD\0\0\0\0\xff\xff" * 200_000, "damaged beyond repair"),
        (build_file(header={**HEADER.to_json(), "sample_rate_hz": 1e-300}), "header is not valid"),
        (build_file(header={**HEADER.to_json(), "sensors": [2, 2]}), "expected distinct numbers"),
        (layout.CWR_MAGIC + b"\1\0" + layout.encode_block(b"H", 0, b"[" * 60000), "header is not valid"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_invalid_file_is_rejected_before_allocation(read_bytes, content, message):
    tracemalloc.start()
    try:
        with pytest.raises(ChestwaveError, match=message):
            read_bytes(content)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_writer_enforces_limits_of_reader(tmp_path):
    with CwrWriter(tmp_path / "x.cwr", HEADER) as writer:
        writer.append(np.arange(5), make_rows(np.arange(5)))
        with pytest.raises(ChestwaveError, match="gaps add up"):
            writer.append(late_index := np.array([13 * 3600 * 80]), make_rows(late_index))
        with pytest.raises(ValueError, match="must increase"):
            writer.append(np.arange(4, 6), make_rows(np.arange(4, 6)))
    assert read_cwr(tmp_path / "x.cwr").samples == 5


def test_user_text_round_trips(tmp_path):
    text = '=1+1 <b>"\n\\ Ś呼吸 \xc5\x9aB'
    with CwrWriter(tmp_path / "x.cwr", replace(HEADER, subject=text)) as writer:
        writer.add_marker(8, text)
        writer.add_marker(4, "half a \udc80 character")
    recording = read_cwr(tmp_path / "x.cwr")
    assert recording.subject == text
    assert recording.markers == (Marker(0.05, "half a ? character"), Marker(0.1, text))


def test_existing_file_is_not_overwritten(tmp_path):
    (tmp_path / "x.cwr").write_text("precious")
    with pytest.raises(ChestwaveError, match="never overwritten"):
        CwrWriter(tmp_path / "x.cwr", HEADER)
    assert (tmp_path / "x.cwr").read_text() == "precious"


def test_fsync_failure_is_raised(tmp_path, monkeypatch):
    def raise_disk_full(_):
        raise OSError(28, "No space left on device")

    def write_markers(writer):
        for sample in range(10_000):
            writer.add_marker(sample, "")
            time.sleep(0.001)

    monkeypatch.setattr("chestwave.io.formats.cwr_write.FSYNC_INTERVAL_S", 0)
    monkeypatch.setattr("os.fsync", raise_disk_full)
    with CwrWriter(tmp_path / "x.cwr", HEADER) as writer, pytest.raises(OSError, match="No space"):
        write_markers(writer)
