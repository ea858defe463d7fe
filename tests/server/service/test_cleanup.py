"""Files that the server and `backup` write are closed to other local users, under a umask of 022."""

import os
import stat
import sys

import pytest

from chestwave.server.storage.backup import create_backup
from tests.server.serving import build_pushes, wait_until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no POSIX modes")


@pytest.fixture(autouse=True)
def default_umask():
    previous_umask = os.umask(0o022)
    yield
    os.umask(previous_umask)


def list_accessible_paths(directory, mode_bits=0o077):
    paths = [directory, *directory.rglob("*")]
    return {path.relative_to(directory).as_posix() for path in paths if path.stat().st_mode & mode_bits}


def make_world_readable(directory):
    for path in [directory, *directory.rglob("*")]:
        path.chmod(0o755 if path.is_dir() else 0o644)


def store_every_kind_of_file(lab, cwr_bytes):
    lab.put(cwr_bytes)
    lab.push(build_pushes(1)[0], token=lab.other_sender_token)
    route = f"/api/recordings/{lab.wait_for_row(lambda row: row['phone'])['id']}"
    corrector, corrections = lab.tokens.add("anna", "corrector"), "start_s,end_s,action\n0,1,exclude"
    assert lab.request("PUT", f"{route}/corrections", corrector, content=corrections).is_success
    wait_until(
        lambda: all(row["analysed"] for row in lab.get_rows()) and (lab.directory / "manifest.csv").exists()
    )
    lab.stop()


def test_new_files_are_private_and_user_files_are_unchanged(lab, cwr_bytes, tmp_path):
    lab.stop()
    (lab.directory / "notes.md").write_text("")
    (target := tmp_path / "backup").mkdir()
    make_world_readable(lab.directory)
    store_every_kind_of_file(lab.start(), cwr_bytes)
    create_backup(lab.directory, target)
    assert list_accessible_paths(lab.directory) == {".", "notes.md"}
    assert list_accessible_paths(target) == set()
    assert os.umask(0o022) == 0o022


def test_files_of_earlier_release_become_private(lab, cwr_bytes, tmp_path):
    store_every_kind_of_file(lab, cwr_bytes)
    create_backup(lab.directory, target := tmp_path / "backup")
    make_world_readable(lab.directory)
    make_world_readable(target)
    lab.start().stop()
    create_backup(lab.directory, target)
    assert list_accessible_paths(lab.directory) == list_accessible_paths(target) == set()


def test_directory_shared_only_with_group_stays_shared(idle_lab, cwr_bytes):
    idle_lab.directory.chmod(0o750)
    idle_lab.start().put(cwr_bytes)
    (path,) = idle_lab.directory.glob("bed/*.cwr")
    modes = [stat.S_IMODE(item.stat().st_mode) for item in (idle_lab.directory, path.parent, path)]
    assert modes == [0o750, 0o750, 0o640]
