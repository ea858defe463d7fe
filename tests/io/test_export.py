import errno
import gzip
import json
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from pathlib import Path

import edfio
import mne
import numpy as np
import pyedflib
import pytest

from chestwave.core.annotations import Marker
from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Recording, Reference
from chestwave.io.read import read_recording
from chestwave.io.write import write_recording
from tests.io.tables import signals

NAMES = ["out.csv", "out.edf", "sub-01_task-rest_physio.tsv.gz"]
SAVED = Path(__file__).parent / "data" / "exported"


def make_edge_case_recording(rate_hz=80.0, samples=333, kind="flow", calibrated=True):
    """Return a recording with a gap, non-ASCII text, and sensors that are zero, absent and clipped."""
    values = signals(np.arange(samples) / rate_hz).astype(np.float32)
    acceleration = np.stack(
        [values[:, :3], 0 * values[:, :3], np.nan * values[:, :3], -values[:, :3]], axis=1
    )
    flow = values[:, 3].copy()
    acceleration[20:30], flow[20:30] = np.nan, np.nan
    acceleration[25:35, 3], flow[:3] = np.nan, np.nan
    clipped = np.zeros((samples, 4), bool)
    clipped[10:12, 3] = True
    return Recording(
        acceleration,
        rate_hz,
        (2, 3, 7, 10),
        reference=Reference(flow, kind, calibrated),
        markers=(Marker(0.0, "gap"), Marker(0.2125, '=cmd|"é", 深呼吸')),
        clipped=clipped,
        subject="Zoë 7",
        posture="left side",
        started=datetime(2025, 6, 1, 23, 59, 59, 360000, timezone(timedelta(hours=-3))),
        standard_mounting=True,
    )


def assert_equivalent(restored, recording, tolerance):
    assert restored.sample_rate_hz == pytest.approx(recording.sample_rate_hz, rel=tolerance * 1e-3, abs=0)
    np.testing.assert_allclose(restored.acceleration_g, recording.acceleration_g, atol=tolerance, rtol=0)
    np.testing.assert_allclose(restored.reference.values, recording.reference.values, atol=tolerance, rtol=0)
    np.testing.assert_array_equal(restored.clipped, recording.clipped)
    assert not np.nan_to_num(restored.acceleration_g[:, 1]).any()
    assert (restored.reference.kind, restored.reference.calibrated) == (
        recording.reference.kind,
        recording.reference.calibrated,
    )
    for field in ("sensors", "markers", "subject", "posture", "started", "standard_mounting"):
        assert getattr(restored, field) == getattr(recording, field)
    assert restored.lost_frames == 10


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("rate_hz", "kind", "calibrated"),
    [(80.0, "flow", True), (10.2, "belt", False), (201.2071234, "belt", True)],
)
def test_round_trip_is_lossless(tmp_path, name, rate_hz, kind, calibrated):
    recording = make_edge_case_recording(rate_hz, kind=kind, calibrated=calibrated)
    write_recording(recording, tmp_path / name)
    assert_equivalent(read_recording(tmp_path / name), recording, 2e-5 if name.endswith("edf") else 0)


@pytest.mark.parametrize("name", NAMES)
def test_version_1_is_readable(name):
    assert_equivalent(read_recording(SAVED / name), make_edge_case_recording(samples=40), 2e-5)


@pytest.mark.parametrize(
    ("name", "edited_name", "old", "new"),
    [
        ("out.edf", "out.edf", b"Chestwave-1", b"Chestwave-2"),
        ("out.csv", "out.csv.json", b'"version": 1', b'"version": 2'),
    ],
)
def test_newer_version_asks_for_upgrade(tmp_path, name, edited_name, old, new):
    write_recording(make_edge_case_recording(), tmp_path / name)
    (tmp_path / edited_name).write_bytes((tmp_path / edited_name).read_bytes().replace(old, new))
    with pytest.raises(ChestwaveError, match="upgrade"):
        read_recording(tmp_path / name)


def test_table_at_1_hz_is_read_without_options(tmp_path):
    slow = Recording(np.empty((9, 0, 3)), 1, (), reference=Reference(np.arange(9.0), "flow"))
    write_recording(slow, tmp_path / "out.csv")
    assert read_recording(tmp_path / "out.csv").sample_rate_hz == 1


def test_sidecar_is_ignored_for_cropped_table(tmp_path):
    path = tmp_path / "out.csv"
    write_recording(make_edge_case_recording(), path)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:1] + lines[50:]))
    assert read_recording(path).markers == ()
    assert "ignored out.csv.json" in read_recording(path).notices[-1]


@pytest.mark.parametrize(("scale", "offset"), [(1e-7, 0), (5, 2000), (1e9, 0), (0, 3)])
def test_edf_resolves_reference_of_any_scale(tmp_path, scale, offset):
    recording = make_edge_case_recording()
    values = recording.reference.values.astype(float) * scale + offset
    write_recording(replace(recording, reference=Reference(values, "belt")), tmp_path / "out.edf")
    np.testing.assert_allclose(
        read_recording(tmp_path / "out.edf").reference.values, values, atol=scale * 1e-4 + 1e-5 * (not scale)
    )


def test_pyedflib_reads_units_markers_and_gaps(tmp_path):
    recording = make_edge_case_recording()
    write_recording(recording, tmp_path / "out.edf")
    with pyedflib.EdfReader(str(tmp_path / "out.edf")) as file:
        assert file.getSignalLabels()[::12] == ["a2_x", "flow"]
        assert [file.getPhysicalDimension(n) for n in (0, 12)] == ["g", "L/s"]
        np.testing.assert_allclose(file.readSignal(0)[30:333], recording.acceleration_g[30:, 0, 0], atol=2e-5)
        annotations = set(zip(*file.readAnnotations(), strict=True))
    assert {
        (0.25, 0.125, "gap"),
        (0.375, 0.0625, "missing a10"),
        (0.2125, -1, recording.markers[1].text),
    } <= annotations


@pytest.mark.parametrize(("rate_hz", "microsecond"), [(10, 202312), (10, 360000), (10.20512297, 999999)])
def test_third_party_readers_accept_long_edf_with_fractional_start(tmp_path, rate_hz, microsecond):
    samples, path = round(3 * 3600 * rate_hz), tmp_path / "night.edf"
    started = datetime(2025, 1, 1, 22, 0, 0, microsecond)
    belt = Reference(signals(np.arange(samples) / rate_hz)[:, 3], "belt")
    markers = (Marker(10_000.5, "late"),)
    write_recording(
        Recording(np.empty((samples, 0, 3)), rate_hz, (), reference=belt, started=started, markers=markers),
        path,
    )
    with pyedflib.EdfReader(str(path)) as file:
        assert file.getSampleFrequency(0) == pytest.approx(rate_hz, rel=1e-8)
        assert file.starttime_subsecond == 10 * microsecond
        assert file.readAnnotations()[0][0] == 10_000.5
    assert edfio.read_edf(path).starttime == started.time()


def test_bids_files_follow_specification(tmp_path):
    table, sidecar, events, events_sidecar = write_recording(
        make_edge_case_recording(kind="belt"), tmp_path / NAMES[2]
    )
    metadata = json.loads(sidecar.read_text())
    assert (metadata["SamplingFrequency"], metadata["StartTime"], metadata["respiratory"]["Units"]) == (
        80,
        0,
        "L",
    )
    first = gzip.decompress(table.read_bytes()).decode().partition("\n")[0].split("\t")
    assert (len(first), first[0], first[-1]) == (len(metadata["Columns"]), "0", "n/a")
    assert json.loads(events_sidecar.read_text())["OnsetSource"] in metadata["Columns"]
    assert "0.212500\t\"'=cmd" in gzip.decompress(events.read_bytes()).decode()
    assert write_recording(replace(make_edge_case_recording(), markers=()), table) == [table, sidecar]


def test_third_party_bids_file_is_read_with_sidecar(tmp_path):
    path = tmp_path / NAMES[2]
    path.write_bytes(gzip.compress(b"34\t110\t0\n44\t112\t0\n23\tn/a\t1\n"))
    with pytest.raises(ChestwaveError, match=r"physio\.json.*missing"):
        read_recording(path)
    metadata = {"SamplingFrequency": 100, "StartTime": -2, "Columns": ["cardiac", "respiratory", "trigger"]}
    (tmp_path / "sub-01_task-rest_physio.json").write_text(json.dumps(metadata))
    np.testing.assert_array_equal(read_recording(path).reference.values, [110, 112, np.nan])


def write_scanner_file(directory, start_time):
    path = directory / "sub-02_task-rest_physio.tsv.gz"
    rows = "".join(f"{value:.4f}\n" for value in np.sin(np.arange(400) / 6))
    path.write_bytes(gzip.compress(f"n/a\n{rows}".encode()))
    metadata = {"SamplingFrequency": 10, "StartTime": start_time, "Columns": ["respiratory"]}
    (directory / "sub-02_task-rest_physio.json").write_text(json.dumps(metadata))
    return path


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("start_time", [-22.3, "-22.3", 4.5, -100])
def test_bids_start_time_survives_every_export(tmp_path, name, start_time):
    write_recording(read_recording(write_scanner_file(tmp_path, start_time)), tmp_path / name)
    recording = read_recording(tmp_path / name)
    assert (recording.samples, recording.markers) == (401, ())
    _, sidecar = write_recording(recording.between(10, 30), tmp_path / "part_physio.tsv.gz")
    assert json.loads(sidecar.read_text())["StartTime"] == pytest.approx(float(start_time) + 10)


def test_non_numeric_start_time_is_rejected(tmp_path):
    assert read_recording(write_scanner_file(tmp_path, "n/a")).start_time_s is None
    with pytest.raises(ChestwaveError, match=r"StartTime in .* is '10:30'"):
        read_recording(write_scanner_file(tmp_path, "10:30"))


@pytest.mark.parametrize("name", NAMES)
def test_failed_export_leaves_no_file(tmp_path, monkeypatch, name):
    def raise_disk_full(*_):
        raise OSError(errno.ENOSPC, "no space left")

    monkeypatch.setattr(Path, "replace", raise_disk_full)
    with pytest.raises(OSError, match="no space"):
        write_recording(make_edge_case_recording(), tmp_path / name)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("skip", [("edge", "bad_acq_skip"), ()])
def test_gaps_and_padding_do_not_ring_in_mne_filter(tmp_path, skip):
    values = signals(np.arange(80 * 200 + 13) / 80)[:, None, :3]
    values[8000:8400] = np.nan
    write_recording(Recording(values, 80, (1,)), tmp_path / "out.edf")
    raw = mne.io.read_raw_edf(tmp_path / "out.edf", preload=True, verbose="error")
    skipped = [(a["onset"], a["duration"]) for a in raw.annotations if a["description"] == "BAD_ACQ_SKIP"]
    np.testing.assert_allclose(skipped, [(100, 5), (200.1625, 0.8375)])
    raw.filter(0.1, 1, skip_by_annotation=skip, verbose="error")
    x, _, z = raw.get_data(reject_by_annotation="omit", verbose="error")
    assert (np.ptp(x), np.ptp(z)) == pytest.approx((0.1, 0), abs=0.04)


def test_bids_markers_are_escaped_only_if_executable(tmp_path):
    texts = ["-1 trial (practice)", "+5 dB", "@rest", "+HYPERLINK(A1)", "-2+cmd|x"]
    write_recording(
        replace(make_edge_case_recording(), markers=tuple(Marker(1, text) for text in texts)),
        tmp_path / NAMES[2],
    )
    events = gzip.decompress((tmp_path / "sub-01_task-rest_physioevents.tsv.gz").read_bytes()).decode()
    assert [line.split("\t")[1] for line in events.splitlines()] == [
        *texts[:3],
        *(f"'{t}" for t in texts[3:]),
    ]


@pytest.mark.parametrize("name", NAMES)
def test_export_is_read_without_notice(tmp_path, name):
    write_recording(replace(make_edge_case_recording().select([2]), clipped=None), tmp_path / name)
    assert read_recording(tmp_path / name).notices == ()
