"""Live state, directory scanning, analysis scheduling and enrolment of served recordings."""

import asyncio
import json
import os
import re
import time
from datetime import datetime, timedelta

import numpy as np
import pytest

import chestwave
from chestwave.core.annotations import Span
from chestwave.core.errors import ChestwaveError
from chestwave.io.formats.cwr_read import read_cwr
from chestwave.server.monitoring import catalogue, state
from chestwave.server.monitoring.tails import WARMUP_DURATION_S, CwrTailReader
from chestwave.server.monitoring.worker import WorkerProcess
from chestwave.simulation.torso import Torso
from chestwave.study.manifest import read_manifest
from tests.server.serving import MARKUP_TEXT, TIMEOUT_S, SimulatedRecorder, wait_until


def upload_and_wait(lab, recorder):
    """Upload the file of `recorder`, and return its row once the estimator has processed all of it."""
    lab.send(recorder.path)
    return lab.wait_for_row(lambda row: row["now"] and row["duration_s"] == recorder.writer.sample_count / 80)


def test_live_measures_match_simulation(lab, tmp_path):
    torso = Torso(1, posture="left-side", rate_bpm=12, pauses=[Span(70, 100)], loose={7: 0})
    with SimulatedRecorder(tmp_path / "a.cwr", torso, sensors=range(1, 11)) as recorder:
        row = upload_and_wait(lab, recorder.record(60))
        now = row["now"]
        assert (row["subject"], row["live"], row["simulated"]) == ("S01", True, True)
        assert row["rate_bpm"] == pytest.approx(12, abs=1)
        assert now["ti_s"] + now["te_s"] == pytest.approx(now["ttot_s"]) == pytest.approx(5, abs=0.6)
        assert (now["posture"], now["faults"], now["pause_s"]) == ("left side", {"7": "loose"}, 0)
        row = upload_and_wait(lab, recorder.record(30))
        assert (row["rate_bpm"], row["now"]["pause_s"]) == (None, pytest.approx(20, abs=4))


def test_waveform_increments_concatenate_to_full_waveform(lab, recorder):
    path = f"/api/recordings/{upload_and_wait(lab, recorder.record(30))['id']}"
    first = lab.get(path).json()["wave"]
    upload_and_wait(lab, recorder.record(5))
    remainder = lab.get(f"{path}?run={first['run']}&after={first['time_s'][-1]}").json()["wave"]
    assert first["volume"] + remainder["volume"] == lab.get(path).json()["wave"]["volume"]
    assert remainder["time_s"][-1] == pytest.approx(35, abs=1)


def test_silent_recording_has_no_measures(lab, recorder, monkeypatch):
    assert upload_and_wait(lab, recorder.record(40))["rate_bpm"]
    monkeypatch.setattr(state, "STALE_AFTER_S", 0.2)
    row = lab.wait_for_row(lambda row: row["age_s"] > 0.2)
    assert (row["live"], row["state"], row["rate_bpm"], row["now"]) == (False, "silent", None, None)


def test_backlog_is_not_live_until_complete(lab, recorder):
    data = recorder.record(600).path.read_bytes()
    lab.put(data, 0, len(data) // 2, lag_s=300)
    row = lab.wait_for_row()
    assert (row["live"], row["state"], row["rate_bpm"]) == (False, "behind", None)
    assert row["age_s"] < 60 < row["delay_s"]
    lab.put(data, len(data) // 2)
    assert lab.wait_for_row(lambda row: row["now"])["rate_bpm"] == pytest.approx(15, abs=1)


def test_repeated_upload_after_restart_is_not_live(lab, recorder):
    data = recorder.record(20).path.read_bytes()
    lab.put(data)
    assert lab.wait_for_row()["live"]
    lab.start().put(data)
    assert lab.wait_for_row()["state"] == "silent"


def test_tail_reader_matches_file_reader_for_any_chunking(recorder, tmp_path):
    data = bytearray(recorder.record(12).record(3, lose=True).record(30).path.read_bytes())
    data[30_000] ^= 1
    copy, blocks = tmp_path / "copy.cwr", []
    copy.write_bytes(data[:2000])
    tail = CwrTailReader(copy)
    for end in range(2000, len(data) + 777, 777):
        copy.write_bytes(data[:end])
        blocks += [tail_block.block.acceleration_g] if (tail_block := tail.read()) else []
    expected = read_cwr(copy)
    assert len(expected.gaps) == 2
    np.testing.assert_array_equal(np.concatenate(blocks), expected.acceleration_g)


@pytest.mark.parametrize("lost", [False, True])
def test_tail_reader_skips_long_backlog_or_gap(recorder, lost):
    tail = CwrTailReader(recorder.record(5).path)
    tail.read()
    recorder.record(600, lose=lost).record(5)
    tail_block = tail.read()
    assert tail_block.is_restart
    assert tail_block.start_s + tail_block.block.duration_s == 610
    assert tail_block.block.duration_s == (5 if lost else WARMUP_DURATION_S)


def test_local_recording_is_live_only_if_current(lab):
    now = datetime.now().astimezone()
    with (
        SimulatedRecorder(
            lab.directory / "a.cwr", subject="now", started=now - timedelta(seconds=30)
        ) as fresh,
        SimulatedRecorder(
            lab.directory / "b.cwr", subject="copied", started=now - timedelta(days=1)
        ) as copied,
    ):
        wait_until(lambda: len(lab.get_rows()) == 2)
        copied.record(40)
        fresh.record(40)
        lab.wait_for_row(lambda row: row["live"] and row["rate_bpm"])
        assert {row["subject"]: row["live"] for row in lab.get_rows()} == {"now": True, "copied": False}


def test_ended_recording_is_analyzed_once_and_enrolled(lab, tmp_path, cli):
    path = (
        SimulatedRecorder(
            tmp_path / "a.cwr", Torso(1, pauses=[Span(30, 45)]), mask=True, subject=f"{MARKUP_TEXT}\n2"
        )
        .record(70)
        .finish()
    )
    lab.send(path)
    row, expected = lab.wait_for_row(lambda row: row["analysed"]), chestwave.analyze(chestwave.read(path))
    assert (row["live"], row["rate_bpm"], row["pauses"]) == (False, expected.rate_bpm, 1)
    assert lab.get(f"/api/recordings/{row['id']}/file").content == path.read_bytes()
    report = lab.get(f"/api/recordings/{row['id']}/report")
    assert (MARKUP_TEXT in report.text, "sandbox" in report.headers["content-security-policy"]) == (
        False,
        True,
    )
    events = lab.get(f"/api/recordings/{row['id']}/view").json()["events"]
    assert [event["start_s"] for event in events if event["kind"] == "pause"] == [pytest.approx(30, abs=3)]

    manifest, summary = lab.directory / "manifest.csv", lab.directory / "results" / row["id"] / "summary.json"
    wait_until(manifest.exists)
    (entry,) = read_manifest(manifest).entries
    assert (entry.path.read_bytes(), entry.subject, entry.posture) == (
        path.read_bytes(),
        f"{MARKUP_TEXT} 2",
        "sitting",
    )
    assert cli("study", manifest, "--out", tmp_path / "study", "--jobs", 1).status == 0
    assert entry.file in (tmp_path / "study" / "recordings.csv").read_text(encoding="utf-8")

    initial_mtime_ns = summary.stat().st_mtime_ns
    assert lab.start().wait_for_row()["analysed"]
    assert summary.stat().st_mtime_ns == initial_mtime_ns


def test_manual_manifest_edits_persist(idle_lab, cwr_bytes):
    manifest = idle_lab.directory / "manifest.csv"
    idle_lab.put(cwr_bytes, name="first")
    wait_until(lambda: manifest.exists() and "first" in manifest.read_text())
    idle_lab.stop()
    manifest.write_text("Subject;Site;File;Posture\n")
    idle_lab.start().put(cwr_bytes, name="second")
    wait_until(lambda: "second" in manifest.read_text())
    assert [entry.file[:10] for entry in read_manifest(manifest).entries] == ["bed/second"]


def test_recording_with_document_prefix_is_listed(idle_lab, cwr_bytes):
    for name in ("manifest-test", "README"):
        idle_lab.put(cwr_bytes, name=name)
    for name in ("manifest-2.cwr", "readme-study.edf", "manifest (copy).csv", "README.txt", "._night.cwr"):
        (idle_lab.directory / name).write_bytes(cwr_bytes)
    files = [re.sub(r"-\w{12}", "", row["file"]) for row in idle_lab.start().get_rows()]
    assert sorted(files) == ["bed/README.cwr", "bed/manifest-test.cwr", "manifest-2.cwr", "readme-study.edf"]


def test_invalid_manifest_is_reported_and_does_not_block_uploads(idle_lab, cwr_bytes):
    (idle_lab.directory / "manifest.csv").write_text("a,b\n")
    assert idle_lab.put(cwr_bytes).status_code == 200
    assert "is not a manifest" in wait_until(lambda: idle_lab.get("/api/live").json()["problem"])


def test_damaged_files_report_their_problem(lab, cwr_bytes, tmp_path, cli):
    (tmp_path / "a.cwr").write_bytes(cwr_bytes)
    assert cli("export", tmp_path / "a.cwr", lab.directory / "old" / "table.csv").status == 0
    files = {
        "holed.cwr": cwr_bytes[:20_000] + bytes(500) + cwr_bytes[20_500:],
        "headless.cwr": cwr_bytes[:12] + bytes(30) + cwr_bytes[42:30_000],
        "empty.cwr": b"",
        "noise.edf": np.random.default_rng(0).bytes(3000),
        "journal.push": b"not one",
    }
    for name, data in files.items():
        (lab.directory / name).write_bytes(data)
    wait_until(lambda: sum(bool(row["analysed"] or row["problem"]) for row in lab.get_rows()) == 6)
    lab.wait_for_row(lambda row: row["file"] == "holed.cwr" and row["analysed"])
    rows = {row["file"]: row for row in lab.get_rows()}
    assert {file for file, row in rows.items() if not row["problem"]} == {"holed.cwr", "old/table.csv"}
    assert rows["old/table.csv"]["rate_bpm"] == pytest.approx(15, abs=1)
    assert lab.get(f"/api/recordings/{rows['headless.cwr']['id']}/view").status_code == 409
    assert lab.get(f"/api/recordings/{rows['headless.cwr']['id']}/file").content == files["headless.cwr"]
    manifest = lab.directory / "manifest.csv"
    wait_until(lambda: manifest.exists() and len(manifest.read_text().splitlines()) == 3)
    assert {entry.file for entry in read_manifest(manifest).entries} == {"holed.cwr", "old/table.csv"}
    (lab.directory / "noise.edf").unlink()
    wait_until(lambda: len(lab.get_rows()) == 5)


def test_unclosed_recording_is_analyzed_on_request_or_inactivity(lab, recorder, monkeypatch):
    monkeypatch.setattr(catalogue, "MIN_REANALYSIS_INTERVAL_S", 0)
    path = f"/api/recordings/{upload_and_wait(lab, recorder.record(30))['id']}/view"
    assert lab.get(path).status_code == 202
    assert wait_until(lambda: lab.get(path).json().get("summary"))["duration_s"] == 30
    upload_and_wait(lab, recorder.record(10))
    monkeypatch.setattr(catalogue, "INACTIVITY_TIMEOUT_S", 0)
    row = lab.wait_for_row(lambda row: row["analysed"])
    assert (
        json.loads((lab.directory / "results" / row["id"] / "summary.json").read_text())["duration_s"] == 40
    )


def test_analysis_is_retried_after_write_error(lab, cwr_bytes, monkeypatch):
    monkeypatch.setattr(catalogue, "ANALYSIS_RETRY_DELAY_S", 0.2)
    (blocking_file := lab.directory / "results").write_text("")
    lab.put(cwr_bytes)
    assert "tried again" in lab.wait_for_row(lambda row: row["problem"])["problem"]
    blocking_file.unlink()
    assert not lab.wait_for_row(lambda row: row["analysed"])["problem"]


def test_worker_survives_failed_call_and_process_exit():
    worker = WorkerProcess(120)
    try:
        failed = asyncio.run(worker.call(time.sleep, -1))
        slept = asyncio.run(worker.call(time.sleep, 0))
        crashed = asyncio.run(worker.call(os._exit, 1))
        parent = asyncio.run(worker.call(os.getppid))
    finally:
        worker.stop()
    assert (type(failed), slept, type(crashed)) == (ChestwaveError, None, OSError)
    assert parent != os.getppid()


def test_worker_call_fails_on_timeout():
    result = asyncio.run(WorkerProcess(0.01).call(time.sleep, TIMEOUT_S))
    assert type(result) is OSError


def test_stopped_worker_fails_its_call_without_cancelling_the_caller():
    async def stop_during_call():
        worker = WorkerProcess(TIMEOUT_S)
        task = asyncio.create_task(worker.call(time.sleep, TIMEOUT_S))
        await asyncio.sleep(0)
        worker.stop()
        return await task

    assert type(asyncio.run(stop_during_call())) is OSError
