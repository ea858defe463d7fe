"""Reading WFDB records."""

import sys

import numpy as np
import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.io.read import read_recording
from tests.io.tables import save, signals

TIME_S = np.arange(400) / 80
VALUES = signals(TIME_S)
COUNTS = np.rint(10_000 * VALUES).astype("<i2")
INVALID = -32768


def write_wfdb(directory, name="rec", counts=COUNTS, file=None):
    save(directory, counts.tobytes(), f"{name}.dat")
    labels = [("g", "Acc X"), ("g", "Acc Y"), ("g", "Acc Z"), ("NU", "RESP,")]
    lines = [f"{file or name}.dat 16 10000/{unit} 16 0 0 0 0 {label}\n" for unit, label in labels]
    return save(directory, f"{name} 4 80 {len(counts)} 22:30:00 14/03/2024\n" + "".join(lines), f"{name}.hea")


def test_invalid_samples_are_gaps(tmp_path):
    counts = COUNTS.copy()
    counts[80:160] = INVALID
    for path in (write_wfdb(tmp_path, counts=counts), tmp_path / "rec.dat", tmp_path):
        recording = read_recording(path)
        assert ([(gap.start_s, gap.end_s) for gap in recording.gaps], str(recording.started)) == (
            [(1, 2)],
            "2024-03-14 22:30:00",
        )
        np.testing.assert_allclose(recording.acceleration_g[160:, 0], VALUES[160:, :3], atol=1e-4)


def test_signals_keep_their_rates(tmp_path):
    save(tmp_path, np.column_stack([COUNTS[::4, 0], COUNTS[:, 3].reshape(-1, 4)]).tobytes(), "r.dat")
    header = "r 2 20 100\nr.dat 16 1/mV 16 0 0 0 0 II\nr.dat 16x4 10000/NU 16 0 0 0 0 Resp\n"
    recording = read_recording(save(tmp_path, header, "r.hea"))
    assert recording.sample_rate_hz == 80
    np.testing.assert_allclose(recording.reference.values, VALUES[:, 3], atol=1e-4)


@pytest.mark.parametrize("variable_layout", [True, False])
def test_segments_are_joined(tmp_path, variable_layout):
    first = write_wfdb(tmp_path, "s1", COUNTS[:160]).read_text()
    write_wfdb(tmp_path, "s2", COUNTS[240:] if variable_layout else COUNTS[160:])
    save(tmp_path, first.replace("s1.dat", "~").replace("s1 4 80 160", "lay 4 80 0"), "lay.hea")
    header = (
        "m/4 4 80 400\nlay 0\ns1 160\n~ 80\ns2 160\n" if variable_layout else "m/2 4 80 400\ns1 160\ns2 240\n"
    )
    recording = read_recording(save(tmp_path, header, "m.hea"))
    assert [(gap.start_s, gap.end_s) for gap in recording.gaps] == [(2, 3)] * variable_layout
    np.testing.assert_allclose(recording.reference.values[240:], VALUES[240:, 3], atol=1e-4)


def test_header_with_invalid_references_is_rejected(tmp_path):
    inner = tmp_path / "in"
    inner.mkdir()
    write_wfdb(tmp_path)
    paths_by_error = {
        "outside its own": write_wfdb(inner, "external", file="../rec"),
        "lost.dat, which belongs to it, is missing": write_wfdb(inner, "b", file="lost"),
        "segments of its own": save(inner, "c/1 4 80 400\nd 400\n", "c.hea"),
        "limit of": save(inner, "e 1 80 9000000000\nb.dat 16 1/NU 16 0 0 0 0 RESP\n", "e.hea"),
    }
    save(inner, "d/1 4 80 400\nc 400\n", "d.hea")
    for cause, path in paths_by_error.items():
        with pytest.raises(ChestwaveError, match=cause):
            read_recording(path)


@pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege there")
def test_symlink_outside_directory_is_rejected(tmp_path):
    (tmp_path / "in").mkdir()
    path = write_wfdb(tmp_path / "in", file="link")
    (tmp_path / "in" / "link.dat").symlink_to(write_wfdb(tmp_path).with_suffix(".dat"))
    with pytest.raises(ChestwaveError, match="outside its own"):
        read_recording(path)
