"""The erasure of a subject, with and without a running server."""

import io
import sqlite3
import sys
import threading
import time
from contextlib import closing
from datetime import datetime, timedelta

import pytest

from chestwave.server.monitoring import catalogue, results
from chestwave.server.storage import erasure
from chestwave.server.storage.index import IndexDatabase
from tests.server.serving import SimulatedRecorder, build_pushes, wait_until

SUBJECT = "Zelda"


def write_recording(path, subject=SUBJECT, seconds=3, **header):
    return SimulatedRecorder(path, subject=subject, **header).record(seconds).finish()


def find_traces(directory, name=SUBJECT):
    """Return the files with `name` in their path or content, except the audit log, which retains it."""
    paths = [path for path in directory.rglob("*") if path.name not in ("log.sqlite", "log.sqlite-journal")]
    return [
        path
        for path in paths
        if name in str(path.relative_to(directory))
        or (path.is_file() and path.stat().st_size and name.encode() in path.read_bytes())
    ]


def run_erase(cli, lab, *options, subject=SUBJECT):
    return cli("erase", lab.directory, "--subject", subject, "--yes", *options)


@pytest.mark.parametrize("running", [True, False])
def test_erasure_removes_all_data_of_subject_only(lab, cli, tmp_path, monkeypatch, cwr_bytes, running):
    analysis_lock, analyze = threading.Lock(), catalogue.analyze_source

    def analyze_with_lock(*arguments):
        with analysis_lock:
            return analyze(*arguments)

    monkeypatch.setattr(catalogue, "analyze_source", analyze_with_lock)
    manifest, phone = lab.directory / "manifest.csv", lab.tokens.add("phone", "sender", subject=SUBJECT)
    lab.put(cwr_bytes)
    lab.send(path := write_recording(tmp_path / f"{SUBJECT}.cwr"))
    assert cli("export", path, lab.directory / "by hand" / "table.csv").status == 0
    lab.push(build_pushes(1)[0], token=phone)
    wait_until(lambda: manifest.exists() and len(manifest.read_text().splitlines()) == 4)
    corrector = lab.tokens.add("anna", "corrector")
    for row in (row for row in lab.get_rows() if row["subject"] == SUBJECT):
        lab.get(f"/api/recordings/{row['id']}/file")
        text = f"start_s,end_s,action,note\n0,1,exclude,{SUBJECT} coughs"
        assert lab.request(
            "PUT", f"/api/recordings/{row['id']}/corrections", corrector, content=text
        ).is_success
    retained_lines = [line for line in manifest.read_text().splitlines() if SUBJECT not in line]
    lab.tokens.revoke("phone")
    if not running:
        lab.stop()

    # An analysis replaces its result files, which would look like a deletion by the preview.
    with analysis_lock:
        initial_traces = find_traces(lab.directory)
        preview = cli("erase", lab.directory, "--subject", SUBJECT)
        remaining_traces = find_traces(lab.directory)
    assert (preview.status, "add --yes" in preview.err) == (1, True)
    assert set(initial_traces) <= set(remaining_traces)
    for part in (".push", ".corrections.csv", "table.csv.json", "results/", "manifest.csv"):
        assert part in preview.out

    assert run_erase(cli, lab).status == 0
    assert find_traces(lab.directory) == []
    assert [row["subject"] for row in (lab if running else lab.start()).get_rows()] == ["S01"]
    assert (manifest.read_text().splitlines(), lab.read_uploads()) == (retained_lines, [cwr_bytes])
    assert len(list(lab.directory.glob("results/*"))) <= 1


@pytest.mark.parametrize("trigger", ["erase", "erase while stopped", "serve", "backup"])
def test_index_is_vacuumed_of_rows_deleted_by_earlier_release(idle_lab, cli, tmp_path, trigger):
    lab, index_path = idle_lab, IndexDatabase(idle_lab.directory).path
    if trigger != "erase":
        lab.stop()
    with closing(sqlite3.connect(index_path, isolation_level=None)) as connection:
        connection.execute("PRAGMA secure_delete = OFF")
        connection.execute("INSERT INTO enrolled VALUES (?)", [SUBJECT * 5000])
        connection.execute("DELETE FROM enrolled")
    assert find_traces(lab.directory) == [index_path]
    if trigger == "serve":
        lab.start()
    elif trigger == "backup":
        assert cli("backup", lab.directory, tmp_path / "backup").status == 0
    else:
        assert run_erase(cli, lab).status == 0
    assert find_traces(tmp_path) == []


def test_token_revoked_after_erasure_leaves_no_trace(idle_lab, cli):
    idle_lab.push(build_pushes(1)[0], token=idle_lab.tokens.add("phone", "sender", subject=SUBJECT))
    assert run_erase(cli, idle_lab).status == 0
    idle_lab.tokens.revoke("phone")
    assert find_traces(idle_lab.directory) == []


@pytest.mark.parametrize("trigger", ["erase", "serve"])
def test_temporary_files_of_killed_server_are_removed(idle_lab, cli, tmp_path, trigger):
    lab = idle_lab
    lab.send(write_recording(tmp_path / "a.cwr"))
    lab.stop()
    temporary_files = [
        ".71.manifest.csv",
        "manifest.csv.71.partial",
        "bed/phone-0123456789ab.cwr.71.partial",
        "bed/.71.phone-0123456789ab.cwr",
        ".71.deleted.cwr.corrections.csv",
        "results/deleted-0123456789ab/.71.view.json",
        "results/deleted-0123456789ab/.download-0a.edf",
        "results/deleted-0123456789ab/.download-0b/recording.edf",
    ]
    for file in temporary_files:
        (lab.directory / file).parent.mkdir(parents=True, exist_ok=True)
        (lab.directory / file).write_text("partial copy")
    (user_file := lab.directory / ".2026.notes").write_text("")
    assert run_erase(cli, lab).status == 0 if trigger == "erase" else lab.start()
    assert (find_traces(lab.directory, "partial copy"), user_file.exists()) == ([], True)


@pytest.mark.parametrize("token_is_older", [True, False])
@pytest.mark.parametrize("token_scope", [{}, {"study": "A"}, {"study": "A", "subject": SUBJECT}])
def test_withdrawal_before_first_upload_is_enforced(idle_lab, cli, tmp_path, token_scope, token_is_older):
    lab, now = idle_lab, datetime.now().astimezone()
    token = lab.tokens.add("laptop", "sender", **token_scope) if token_is_older else None
    assert run_erase(cli, lab, subject=SUBJECT.upper()).status == 0
    token = token or lab.tokens.add("laptop", "sender", **token_scope)

    def upload_recording(name, started):
        data = write_recording(tmp_path / f"{name}.cwr", seconds=1, started=started).read_bytes()
        return lab.put(data, name=name, token=token).status_code

    assert (upload_recording("earlier", now - timedelta(hours=1)), upload_recording("undated", None)) == (
        410,
        410,
    )
    assert lab.get_rows() == []
    assert upload_recording("later", now + timedelta(hours=1)) == 200


def test_withdrawal_before_first_push_requires_confirmation_and_is_enforced(idle_lab, cli):
    lab, token = idle_lab, idle_lab.tokens.add("phone", "sender", "A", SUBJECT)
    assert cli("erase", lab.directory, "--subject", SUBJECT).status == 1
    assert IndexDatabase(lab.directory).query("SELECT * FROM erased") == []
    assert "the token phone can still send" in run_erase(cli, lab).err
    assert "was erased" in lab.push(build_pushes(1)[0], token=token).text


@pytest.mark.parametrize("identified_by", ["option", "token"])
def test_withdrawal_before_first_upload_excludes_other_study(idle_lab, cli, tmp_path, identified_by):
    lab, data = idle_lab, write_recording(tmp_path / "a.cwr").read_bytes()
    tokens = [lab.tokens.add(study, "sender", study) for study in "AB"]
    result = run_erase(cli, lab)
    assert (result.status, "studies A, B" in result.err) == (1, True)
    if identified_by == "token":
        lab.tokens.add("phone", "sender", "A", SUBJECT)
    assert run_erase(cli, lab, *(["--study", "a"] if identified_by == "option" else [])).status == 0
    assert [lab.put(data, token=token).status_code for token in tokens] == [410, 200]


def test_page_and_erase_use_subject_from_manifest(lab, cli, tmp_path):
    manifest = lab.directory / "manifest.csv"
    lab.send(write_recording(tmp_path / "a.cwr", "Zeldo"))
    wait_until(lambda: manifest.exists() and "Zeldo" in manifest.read_text())
    manifest.write_text(manifest.read_text().replace("Zeldo", SUBJECT))
    lab.wait_for_row(lambda row: row["subject"] == SUBJECT)
    assert f",{SUBJECT}," in lab.get("/api/recordings.csv").text
    assert [row["subject"] for row in lab.start().get_rows()] == [SUBJECT]
    assert run_erase(cli, lab).status == 0
    assert (lab.get_rows(), find_traces(lab.directory), find_traces(lab.directory, "Zeldo")) == ([], [], [])


@pytest.mark.parametrize("has_corrections", [False, True])
def test_recording_deleted_with_manifest_row_leaves_no_trace(lab, cli, has_corrections):
    path, manifest = write_recording(lab.directory / f"{SUBJECT}.cwr"), lab.directory / "manifest.csv"
    wait_until(lambda: manifest.exists() and lab.wait_for_row()["analysed"])
    lab.stop()
    path.unlink()
    manifest.write_text("file,subject,posture\n")
    if has_corrections:
        (lab.directory / f"{SUBJECT}.cwr.corrections.csv").write_text("start_s,end_s,action\n")
    assert run_erase(cli, lab).status == 0
    assert find_traces(lab.directory) == []


def test_erased_data_is_rejected_under_any_name_and_token(idle_lab, cli, tmp_path):
    lab, phone = idle_lab, idle_lab.tokens.add(SUBJECT, "sender")
    with (
        SimulatedRecorder(tmp_path / "a.cwr", subject=SUBJECT) as recorder,
        lab.create_sender(recorder.record(3).path) as sender,
    ):
        wait_until(lambda: sender.get_status().complete)
        lab.push(build_pushes(1)[0], token=phone)
        download = lab.get(f"/api/recordings/{lab.wait_for_row(lambda row: row['phone'])['id']}/file").content
        assert f"the token {SUBJECT} can still send" in run_erase(cli, lab).err
        recorder.record(1)
        assert "was erased" in wait_until(lambda: sender.get_status().erased and sender.get_status().problem)
    lab.start()
    for data in (recorder.path.read_bytes(), download):
        assert lab.put(data, token=lab.other_sender_token, name="renamed").status_code == 410
    for token in (phone, lab.other_sender_token):
        response = lab.push(build_pushes(2)[1], token=token)
        assert (response.status_code, "was erased" in response.text) == (499, True)
    assert (lab.get_rows(), [path.name for path in lab.directory.iterdir()]) == ([], [".chestwave"])


def test_only_recordings_started_before_erasure_are_rejected(idle_lab, cli, tmp_path):
    def upload_recording(name, hours, token=None):
        path = write_recording(
            tmp_path / f"{name}.cwr", started=datetime.now().astimezone() + timedelta(hours=hours)
        )
        return idle_lab.put(path.read_bytes(), name=name, token=token).status_code

    assert upload_recording("first", -48) == 200
    run_erase(cli, idle_lab)
    other_study = idle_lab.tokens.add("b", "sender", "B")
    assert (
        upload_recording("unsent", -24),
        upload_recording("later", 1),
        upload_recording("namesake", -23, other_study),
    ) == (410, 200, 200)


def test_running_analysis_writes_nothing_after_erasure(lab, cli, tmp_path, monkeypatch):
    started_event, finished_event = threading.Event(), threading.Event()

    def analyze_slowly(source, directory, signature, settings):
        started_event.set()
        wait_until(lambda: not source.exists())
        time.sleep(0.3)
        directory.mkdir(parents=True)
        (directory / "summary.json").write_text(SUBJECT)
        finished_event.set()
        return results.AnalysisSummary(signature)

    monkeypatch.setattr(catalogue, "analyze_source", analyze_slowly)
    lab.send(write_recording(tmp_path / "a.cwr"))
    wait_until(started_event.is_set)
    assert run_erase(cli, lab).status == 0
    assert (finished_event.is_set(), find_traces(lab.directory)) == (True, [])


def test_interrupted_erasure_completes_before_serving(idle_lab, tmp_path):
    idle_lab.send(write_recording(tmp_path / "a.cwr"))
    idle_lab.stop()
    erasure.ErasureQueue(idle_lab.directory).enqueue(erasure.plan_erasure(idle_lab.directory, SUBJECT))
    assert find_traces(idle_lab.directory)
    assert (idle_lab.start().get_rows(), find_traces(idle_lab.directory)) == ([], [])


def test_server_error_is_reported_by_command(idle_lab, cli, tmp_path, monkeypatch):
    def raise_permission_error(*_):
        raise PermissionError(13, "Permission denied")

    idle_lab.send(write_recording(tmp_path / "a.cwr"))
    monkeypatch.setattr(erasure, "remove_recording_files", raise_permission_error)
    result = run_erase(cli, idle_lab)
    assert (result.status, "Permission denied" in result.err, "erased:" in result.out) == (1, True, False)


def test_same_id_in_two_studies_requires_study_option(idle_lab, cli, tmp_path):
    for study in "AB":
        data = write_recording(tmp_path / f"{study}.cwr", posture=study).read_bytes()
        idle_lab.put(data, token=idle_lab.tokens.add(study, "sender", study))
    assert "with --study" in run_erase(cli, idle_lab).err
    assert len(idle_lab.get_rows()) == 2
    assert "belongs to study B" in run_erase(cli, idle_lab, "--study", "a").err
    assert [row["study"] for row in idle_lab.get_rows()] == ["B"]


def test_manifest_overrides_subject_and_other_rows_are_preserved(idle_lab, cli, tmp_path):
    idle_lab.stop()
    directory, outside = idle_lab.directory, write_recording(tmp_path / "outside.cwr")
    write_recording(directory / "mistyped.cwr", "Zeldo")
    write_recording(directory / "of another.cwr")
    retained_lines = [
        "\ufeffFile;Subject;Posture;Note\r\n",
        "# by hand\r\n",
        'of another.cwr;S02;supine;"two\r\nlines"\r\n',
    ]
    erased_lines = [f"mistyped.cwr;{SUBJECT};supine\r\n", f"../outside.cwr;{SUBJECT.lower()};supine\r\n"]
    erased_lines.append(f".chestwave/index.sqlite;{SUBJECT};supine")
    (directory / "manifest.csv").write_bytes(
        "".join([*retained_lines[:2], erased_lines[0], retained_lines[2], *erased_lines[1:]]).encode()
    )
    result = run_erase(cli, idle_lab)
    assert ("assigns it to S02" in result.err, "delete it yourself" in result.err) == (True, True)
    assert (directory / "manifest.csv").read_bytes() == "".join(retained_lines).encode()
    assert ([path.name for path in directory.glob("*.cwr")], outside.exists()) == (["of another.cwr"], True)
    assert idle_lab.tokens.find_by_token(idle_lab.sender_token)


def test_remains_of_manually_deleted_file_are_erased(lab, cli, tmp_path):
    data = write_recording(lab.directory / "by hand.cwr").read_bytes()
    lab.put(data)
    wait_until(lambda: [row["analysed"] for row in lab.get_rows()] == [True, True])
    lab.stop()
    for path in (*lab.directory.rglob("*.cwr"), *lab.directory.glob("manifest.csv")):
        path.unlink()
    assert run_erase(cli, lab).status == 0
    assert (find_traces(lab.directory), lab.start().put(data, name="again").status_code) == ([], 410)


@pytest.mark.parametrize(("input_text", "remaining_count"), [("y\n", 1), (f"{SUBJECT}\n", 0)])
def test_terminal_confirmation_requires_subject_id(
    idle_lab, cli, tmp_path, monkeypatch, input_text, remaining_count
):
    class TerminalInput(io.StringIO):
        def isatty(self):
            return True

    idle_lab.send(write_recording(tmp_path / "a.cwr"))
    monkeypatch.setattr(sys, "stdin", TerminalInput(input_text))
    assert (
        cli("erase", idle_lab.directory, "--subject", SUBJECT).status
        == remaining_count
        == len(idle_lab.get_rows())
    )


def test_unknown_subject_or_directory_is_reported(idle_lab, cli, tmp_path):
    assert "no data of Zeldo" in run_erase(cli, idle_lab, subject="Zeldo").err
    for command in (("erase", "--subject", SUBJECT), ("log",), ("backup", tmp_path / "copy")):
        result = cli(command[0], tmp_path / "typo", *command[1:])
        assert (result.status, "not a server directory" in result.err) == (1, True)
    assert not (tmp_path / "typo").exists()
