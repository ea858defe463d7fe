"""Stored results, their corrections, and their downloads."""

import csv
import io
import json
import zipfile

import numpy as np
import pytest

import chestwave
from chestwave.core.annotations import Span
from chestwave.server.monitoring import catalogue
from chestwave.server.web import recordings
from chestwave.simulation.torso import Torso
from chestwave.study.manifest import read_manifest
from tests.server.serving import SimulatedRecorder, build_pushes, wait_until

HEADER = "start_s,end_s,action,kind,note,by,at\n"


def parse_csv(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.fixture(scope="module")
def pause_recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("pausing") / "a.cwr"
    return SimulatedRecorder(path, Torso(1, pauses=[Span(30, 45)]), subject="=1+1").record(70).finish()


def test_correction_retains_author_and_updates_all_results(lab, pause_recording):
    anna, ben = (lab.tokens.add(name, "corrector") for name in ("anna", "ben"))
    lab.send(pause_recording)
    row = lab.wait_for_row(lambda row: row["analysed"])
    path = f"/api/recordings/{row['id']}"

    def save_corrections(token, rows, revision):
        return lab.request(
            "PUT", f"{path}/corrections", token, content=HEADER + rows, headers={"If-Match": revision}
        )

    assert row["pauses"] == 1
    assert [lab.get(path, token).json()["may_correct"] for token in (anna, None)] == [True, False]
    initial_etag = lab.get(f"{path}/corrections").headers["etag"]
    rejection = "30,45,reject,pause,=slipped,forged,1999\n"
    assert "line 2" in save_corrections(anna, "30,45,delete\n", initial_etag).json()["error"]
    assert save_corrections(anna, rejection, initial_etag).status_code == 200
    assert save_corrections(ben, "", initial_etag).status_code == 412
    assert save_corrections(
        ben, f"{rejection}0,5,exclude\n", lab.get(f"{path}/corrections").headers["etag"]
    ).is_success

    with zipfile.ZipFile(io.BytesIO(lab.get(f"{path}/tables").content)) as tables:
        assert {"rates.csv", "breaths.csv", "waveform.csv"} <= set(tables.namelist())
        assert json.loads(tables.read("summary.json"))["pauses"] == 0
        assert tables.read("pauses.csv").count(b"\n") == 1
        saved = parse_csv(tables.read("corrections.csv").decode())
    assert [(item["by"], item["at"] > "2020", item["note"]) for item in saved] == [
        ("anna", True, "'=slipped"),
        ("ben", True, ""),
    ]
    (line,) = parse_csv(lab.get("/api/recordings.csv").text)
    assert (line["subject"], line["pauses"], line["corrections"], line["remarks"]) == ("'=1+1", "0", "2", "")
    assert float(line["rate_bpm"]) == pytest.approx(lab.wait_for_row()["rate_bpm"])

    entry = wait_until(
        lambda: next(
            (item for item in read_manifest(lab.directory / "manifest.csv").entries if item.corrections), None
        )
    )
    assert (lab.read_uploads(), lab.start().wait_for_row()["analysed"], len(lab.get_rows())) == (
        [pause_recording.read_bytes()],
        True,
        1,
    )
    entry.corrections.unlink()
    lab.wait_for_row(lambda row: row["pauses"] == 1)


def test_correction_during_analysis_triggers_reanalysis(lab, recorder, monkeypatch):
    analyze_source, anna, calls = catalogue.analyze_source, lab.tokens.add("anna", "corrector"), []

    def analyze_then_correct(*arguments):
        summary = analyze_source(*arguments)
        if not calls:
            calls.append(lab.request("PUT", f"{path}/corrections", anna, content=f"{HEADER}0,5,exclude"))
        return summary

    monkeypatch.setattr(catalogue, "analyze_source", analyze_then_correct)
    monkeypatch.setattr(catalogue, "MIN_REANALYSIS_INTERVAL_S", 1e6)
    lab.put(recorder.record(20).path.read_bytes(), lag_s=100)
    path = f"/api/recordings/{lab.wait_for_row()['id']}"
    lab.get(f"{path}/view")
    assert (
        lab.wait_for_row(lambda row: row["analysed"])["analysed_corrections"] == calls[0].json()["revision"]
    )


def test_edf_contains_samples_and_leaves_no_copy(lab, cwr_bytes, tmp_path):
    lab.put(cwr_bytes)
    for message in build_pushes(3):
        lab.push(message)
    for row in lab.get_rows():
        for route, name in (("edf", "a.edf"), ("file", "a.cwr")):
            (tmp_path / name).write_bytes(lab.get(f"/api/recordings/{row['id']}/{route}").content)
        edf, cwr = (chestwave.read(tmp_path / name) for name in ("a.edf", "a.cwr"))
        np.testing.assert_allclose(edf.acceleration_g[: cwr.samples], cwr.acceleration_g, atol=1e-3)
    wait_until(lambda: not list(lab.directory.rglob("*.edf")))


@pytest.mark.parametrize("failure", ["export", "disconnect"])
def test_failed_edf_download_leaves_no_file(lab, cwr_bytes, monkeypatch, failure):
    def export_partially(source, path):
        path.with_name(f".71.{path.name}").write_bytes(b"partial")
        raise OSError("the worker was killed")

    async def disconnect_before_the_body(response, send):
        await send({"type": "http.response.start", "status": 503, "headers": []})
        await send({"type": "http.response.body"})

    if failure == "export":
        monkeypatch.setattr(recordings, "export_edf", export_partially)
    else:
        monkeypatch.setattr(recordings.StreamingResponse, "stream_response", disconnect_before_the_body)
    lab.put(cwr_bytes)
    assert lab.get(f"/api/recordings/{lab.wait_for_row()['id']}/edf").status_code == 503
    wait_until(lambda: not list(lab.directory.glob("results/*/.download*")))
    assert list(lab.directory.rglob("*.edf")) == []


def test_pause_count_of_noise_is_empty_after_format_upgrade(lab, cwr_bytes):
    rng = np.random.default_rng(0)
    for message in build_pushes(60, rate_hz=25):
        for entry in message["payload"]:
            if entry["name"] == "accelerometer":
                entry["values"] = dict(zip("xyz", rng.normal(0, 0.02, 3).tolist(), strict=True))
        lab.push(message)
    lab.put(cwr_bytes)
    recording_id = lab.wait_for_row(lambda row: row["phone"])["id"]

    def assert_counts():
        lab.get(f"/api/recordings/{recording_id}/tables")
        wait_until(lambda: all(row["analysed"] for row in lab.get_rows()))
        assert {row["subject"]: row["pauses"] for row in lab.get_rows()} == {"bed": None, "S01": 0}
        lines = parse_csv(lab.get("/api/recordings.csv").text)
        assert {line["subject"]: line["pauses"] for line in lines} == {"bed": "", "S01": "0"}

    assert_counts()
    lab.stop()
    path = lab.directory / "results" / recording_id / "served.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 2, "pauses": 0}))
    lab.start()
    assert_counts()


def test_recordings_csv_explains_missing_results(idle_lab, cwr_bytes):
    (idle_lab.directory / "empty.cwr").write_bytes(b"")
    idle_lab.start().put(cwr_bytes)
    lines = parse_csv(idle_lab.get("/api/recordings.csv").text)
    assert [(line["rate_bpm"], line["remarks"][:23]) for line in lines] == [
        ("", "not analysed yet"),
        ("", "its header is truncated"),
    ]
    for route in ("tables", "edf"):
        assert idle_lab.get(f"/api/recordings/{lines[1]['id']}/{route}").status_code == 409
