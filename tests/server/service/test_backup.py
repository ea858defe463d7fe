"""Incremental backups, their restoration, and their interaction with erasures."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.server.storage.audit_log import AuditLog
from chestwave.server.storage.backup import create_backup
from chestwave.server.storage.index import acquire_maintenance_lock, acquire_server_lock
from chestwave.study.manifest import read_manifest
from tests.server.serving import SimulatedRecorder, build_pushes, wait_until


def serve_backup(lab, target):
    """Restart the server of `lab` on the backup `target`."""
    lab.stop()
    lab.directory = target
    return lab.start()


def test_backup_during_uploads_can_be_served_and_resumed(idle_lab, cwr_bytes, tmp_path):
    lab, target, stop_event = idle_lab, tmp_path / "backup", threading.Event()
    sender, viewer = (lab.tokens.add(role, role, "A") for role in ("sender", "viewer"))
    lab.put(cwr_bytes, name="other study")
    lab.push(build_pushes(1)[0], token=sender)

    def upload_until_stopped():
        for number in range(200):
            for end in (20_000, len(cwr_bytes)):
                lab.put(cwr_bytes, 0, end, sender, f"n{number}")
            if stop_event.is_set():
                return

    with ThreadPoolExecutor(1) as executor:
        future = executor.submit(upload_until_stopped)
        wait_until(lambda: len(lab.get_rows()) > 4)
        for _ in range(3):
            create_backup(lab.directory, target)
            assert all(entry.path.exists() for entry in read_manifest(target / "manifest.csv").entries)
        stop_event.set()
        future.result()

    serve_backup(lab, target)
    assert all(cwr_bytes.startswith(copy) for copy in lab.read_uploads("sender"))
    rows = lab.get_rows(viewer)
    assert len(rows) == len(lab.get_rows()) - 1 >= 4
    for number in range(len(rows)):
        assert lab.put(cwr_bytes, token=sender, name=f"n{number}").status_code == 200
    assert set(lab.read_uploads("sender")) == {cwr_bytes}
    assert "backup" in [entry.action for entry in AuditLog(target).iter_entries()]
    wait_until(lambda: len(read_manifest(target / "manifest.csv").entries) > len(rows))
    lab.stop()
    with pytest.raises(ChestwaveError, match="neither empty nor a backup"):
        create_backup(tmp_path / "served", target)


def test_backup_copies_only_new_bytes(idle_lab, cwr_bytes, tmp_path, cli):
    lab, target = idle_lab, tmp_path / "backup"
    lab.put(cwr_bytes, 0, 9000)
    (note := lab.directory / "notes.md").write_text("first")
    assert "Copied 9,005 bytes" in cli("backup", lab.directory, target).out
    assert create_backup(lab.directory, target).changed_count == 0
    lab.put(cwr_bytes, 9000, 9700)
    assert create_backup(lab.directory, target).copied_bytes == 700
    note.write_text("other words")
    create_backup(lab.directory, target)
    note.unlink()
    create_backup(lab.directory, target)
    assert (target / "notes.md").read_text() == "other words"
    assert [path.read_bytes() for path in target.glob("bed/*")] == [cwr_bytes[:9700]]


def test_next_backup_removes_erased_recordings(idle_lab, cwr_bytes, tmp_path, cli):
    lab, target = idle_lab, tmp_path / "backup"
    other = SimulatedRecorder(tmp_path / "a.cwr", subject="S02").record(2).finish().read_bytes()
    lab.put(cwr_bytes)
    lab.put(other, name="other")
    lab.push(build_pushes(1)[0], token=lab.tokens.add("phone", "sender", subject="S01"))
    wait_until(
        lambda: (
            (lab.directory / "manifest.csv").exists()
            and "S01" in (lab.directory / "manifest.csv").read_text()
        )
    )
    create_backup(lab.directory, target)
    cli("erase", lab.directory, "--subject", "S01", "--yes")
    assert "removed from the backup: 2" in cli("backup", lab.directory, target).out
    assert "S01" not in (target / "manifest.csv").read_text()
    assert [row["subject"] for row in serve_backup(lab, target).get_rows()] == ["S02"]
    assert lab.put(cwr_bytes).status_code == 410


def list_files_containing(directory, data):
    return [path for path in directory.rglob("*") if path.is_file() and data in path.read_bytes()]


def test_killed_backup_leaves_no_copy_of_erased_data(idle_lab, cwr_bytes, tmp_path, cli):
    lab, target = idle_lab, tmp_path / "backup"
    lab.put(cwr_bytes)
    script = (
        "import os, sys, pathlib; from chestwave.server.storage.backup import create_backup;"
        "fsync = os.fsync;"
        "os.fsync = lambda fd: os._exit(9) if os.fstat(fd).st_size > 10_000 else fsync(fd);"
        "create_backup(*map(pathlib.Path, sys.argv[1:]))"
    )
    assert subprocess.run([sys.executable, "-c", script, lab.directory, target], check=False).returncode == 9
    # As an earlier release leaves it, and as a file system without unnamed files does.
    for name in (".71.night.cwr", "night.cwr.71.partial"):
        (target / name).write_bytes(cwr_bytes[:9000])
    (lab.directory / "export.cwr.71.partial").write_bytes(cwr_bytes[:9000])
    assert cli("erase", lab.directory, "--subject", "S01", "--yes").status == 0
    assert cli("backup", lab.directory, target).status == 0
    assert list_files_containing(target, cwr_bytes[:1000]) == []


def test_backup_killed_before_marker_is_resumed(idle_lab, tmp_path, cli):
    with acquire_server_lock(tmp_path / "backup"):
        pass
    assert cli("backup", idle_lab.directory, tmp_path / "backup").status == 0


def test_erasure_covers_copies_of_renamed_and_deleted_files(idle_lab, cwr_bytes, tmp_path, cli):
    directory, target = idle_lab.directory, tmp_path / "backup"
    idle_lab.stop()
    (directory / "old name.cwr").write_bytes(cwr_bytes)
    for name, subject in (("deleted", "S01"), ("other", "S02"), ("reassigned", "S01")):
        SimulatedRecorder(directory / f"{name}.cwr", subject=subject, posture=name).record(1).finish()
    (directory / "manifest.csv").write_text("file,subject,posture\nreassigned.cwr,S03,supine\n")
    create_backup(directory, target)
    (directory / "old name.cwr").rename(directory / "new name.cwr")
    for name in ("deleted", "other", "reassigned"):
        (directory / f"{name}.cwr").unlink()
    assert cli("erase", directory, "--subject", "S01", "--yes").status == 0
    create_backup(directory, target)
    assert sorted(path.stem for path in target.glob("*.cwr")) == ["other", "reassigned"]


def test_served_backup_is_updated_unless_it_received_data(lab, cwr_bytes, tmp_path, cli):
    directory, target, corrector = lab.directory, tmp_path / "backup", lab.tokens.add("anna", "corrector")
    lab.put(cwr_bytes)
    for message in build_pushes(2):
        lab.push(message)
    create_backup(directory, target)
    row = serve_backup(lab, target).wait_for_row(lambda row: row["phone"])
    route = f"/api/recordings/{row['id']}"
    assert lab.put(b"not a recording", name="other").status_code == 400
    assert lab.put(cwr_bytes).status_code == 200
    assert lab.request("PUT", f"{route}/corrections", corrector, content="invalid").status_code == 400
    assert lab.get(f"{route}/file").status_code == 200
    lab.stop()
    assert cli("backup", directory, target).status == 0

    assert lab.start().put(b"not a recording", name="other").status_code == 400
    assert "another server is using" in cli("backup", directory, target).err
    assert lab.request(
        "PUT", f"{route}/corrections", corrector, content="start_s,end_s,action\n0,1,exclude"
    ).is_success
    lab.start().put(b"not a recording", name="other")
    lab.stop()
    assert "has received data" in cli("backup", directory, target).err


def test_invalid_or_locked_target_is_rejected(idle_lab, tmp_path, cli):
    directory, target = idle_lab.directory, tmp_path / "backup"
    create_backup(directory, target)
    assert "neither empty nor a backup" in cli("backup", target, directory).err
    assert "are nested" in cli("backup", directory, directory / "copy").err
    with acquire_server_lock(target):
        assert "another server is using" in cli("backup", directory, target).err
    with acquire_maintenance_lock(directory):
        assert "is in progress" in cli("backup", directory, target).err
