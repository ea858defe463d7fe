"""Size limits and fuzzing: any file gives a recording or a `ChestwaveError`."""

import gzip
import io
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chestwave.core.errors import ChestwaveError
from chestwave.io.describe import describe_recording
from chestwave.io.importing import limits
from chestwave.io.output import to_json
from chestwave.io.read import read_recording
from tests.io.formats.table.test_read import DEVICE_FORMATS, format_labchart_header, format_table
from tests.io.tables import HEADER, format_timestamped_table, rows, save, signals, text
from tests.io.test_export import SAVED
from tests.io.test_importers import padded_edf
from tests.io.xdfs import info, xdf

TOKENS = [
    b",",
    b";",
    b"\t",
    b" ",
    b"\n",
    b"\r",
    b'"',
    b"\0",
    b"-",
    b".",
    b":",
    b"#",
    b"e99",
    b"nan",
    b"\xff",
    b"9" * 30,
]
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(TOKENS) | st.binary(max_size=3)),
    min_size=1,
    max_size=5,
)


def build_zip(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)
    return content.getvalue()


TIME_S = np.arange(12) / 10
SEEDS = {
    "plain.csv": text(body=rows(12)).encode(),
    "bare.txt": text(None, [row[:4] for row in rows(12)], " ").encode(),
    "dated.csv": format_timestamped_table(
        [f"01/02/2025 11:59:{t:06.3f} PM +01:00" for t in TIME_S], TIME_S
    ).encode(),
    "coarse.csv": format_timestamped_table((TIME_S * 4).astype(int), TIME_S).encode(),
    "phone.zip": build_zip(
        {"Raw Data.csv": text(body=rows(12)), "meta/time.csv": "event,a,b\nSTART,0,1.7e9\n"}
    ),
    "packed.csv.gz": gzip.compress(text(body=rows(12)).encode(), mtime=0),
    "long.csv": text(
        ["t", "sensor", *"xyz"], [[r[0], s, *r[1:4]] for r in rows(12) for s in ("1", "2", "gyro")]
    ).encode(),
    "monitor.txt": format_table(*DEVICE_FORMATS["monitor and board clock"], range(12)).encode(),
    "sketch.txt": format_table(*DEVICE_FORMATS["Adafruit MPU6050"], range(8)).encode(),
    "plux.txt": format_table(*DEVICE_FORMATS["OpenSignals"], range(12)).encode(),
    "logger.csv": format_table(*DEVICE_FORMATS["Empatica"], range(12)).encode(),
    "chart.txt": b"".join(
        format_table(format_labchart_header(d), "{s}\t{x}\t{f}", range(12)).encode()
        for d in (45365.5, 45365.5001)
    ),
    "lab.edf": padded_edf(0, np.s_[390:]),
    "lab.xdf": xdf(
        (info("Chest", "ACC", 10, 3), TIME_S, signals(TIME_S)[:, :3]),
        (info("Belt", "Respiration", 10, 1), TIME_S + 7, signals(TIME_S)[:, 3:], [(7, -7), (8, -7.01)]),
        (info("Cues", "Markers", 0, 1, "string"), [0.5], [["go"]]),
    ),
    "out.edf": (SAVED / "out.edf").read_bytes(),
}


def apply_edits(content, edits):
    for fraction, length, replacement in edits:
        offset = int(fraction * len(content))
        # An odd length overwrites instead, which preserves the offsets of a binary format.
        content = (
            content[:offset] + replacement + content[offset + (len(replacement) if length % 2 else length) :]
        )
    return content


def assert_read_or_rejected(path):
    try:
        recording = read_recording(path)
    except ChestwaveError as error:
        output = str(error)
    else:
        assert not np.isinf(recording.acceleration_g).any()
        output = to_json(describe_recording(recording))
    assert path.stem in output


@pytest.mark.parametrize("name", SEEDS)
@given(edits=EDITS)
def test_corrupt_file_is_read_or_rejected(tmp_path_factory, name, edits):
    assert_read_or_rejected(save(tmp_path_factory.getbasetemp(), apply_edits(SEEDS[name], edits), name))


@pytest.mark.parametrize("name", ["biopac.acq", "phyphox.xls"])
@settings(max_examples=15)
@given(edits=EDITS)
def test_corrupt_real_file_is_read_or_rejected(tmp_path_factory, real_data, name, edits):
    content = apply_edits((real_data / "imports" / name).read_bytes(), edits)
    assert_read_or_rejected(save(tmp_path_factory.getbasetemp(), content, name))


@given(edits=EDITS)
def test_corrupt_sidecar_is_read_or_rejected(tmp_path_factory, edits):
    directory = tmp_path_factory.getbasetemp()
    save(directory, apply_edits((SAVED / "out.csv.json").read_bytes(), edits), "out.csv.json")
    assert_read_or_rejected(save(directory, (SAVED / "out.csv").read_bytes(), "out.csv"))


def test_tiny_time_step_does_not_overflow(tmp_path):
    assert_read_or_rejected(save(tmp_path, format_timestamped_table([0, 1e-300, 2e-300, 0.0125], TIME_S[:4])))


def test_sparse_workbook_is_rejected_before_conversion(tmp_path, real_data):
    content = bytearray((real_data / "imports" / "phyphox.xls").read_bytes())
    number_record = content.index(b"\x03\x02\x0e\x00")
    content[number_record + 6 : number_record + 8] = (2000).to_bytes(2, "little")
    with pytest.raises(ChestwaveError, match="cells"):
        read_recording(save(tmp_path, bytes(content), "far.xls"))


OVERSIZED_FILES = {
    "duration": (lambda: text(body=[*rows(), [8 * 86400, 0, 0, 1, 0]]), "limit is 7"),
    "outlying timestamp": (lambda: text(body=[*rows(), [6 * 86400, 0, 0, 1, 0]]), "only 401 are present"),
    "line": (lambda: text() + "1," * limits.MAX_LINE_LENGTH, "100,000 characters"),
    "rate": (lambda: format_timestamped_table(TIME_S * 1e-5, TIME_S, "time (s)"), "outside 0.5 to 100000 Hz"),
    "zip": (lambda: build_zip({"a.csv": b"\n" * (limits.MAX_SMALL_FILE_BYTES + 1)}), "unpacks to more than"),
    "gzip": (lambda: gzip.compress(b"\n" * 2 * limits.MAX_SMALL_FILE_BYTES), "unpacks to more than"),
}


@pytest.mark.parametrize("limit", OVERSIZED_FILES)
def test_file_beyond_a_limit_is_rejected(tmp_path, limit):
    make_content, expected_error = OVERSIZED_FILES[limit]
    with pytest.raises(ChestwaveError, match=expected_error):
        read_recording(save(tmp_path, make_content()))


def test_too_many_values_are_rejected(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_VALUE_COUNT", 1000)
    with pytest.raises(ChestwaveError, match="limit of 1,000 values"):
        read_recording(save(tmp_path, text(HEADER)))
