"""Durability, conflicts, isolation and quotas of uploads."""

import errno
import os
import random
import signal
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from chestwave.server.limits import ServerLimits
from chestwave.server.storage import store
from chestwave.server.storage.directory import get_sender_directory_name
from tests.server.serving import MARKUP_TEXT, build_pushes


def test_repeated_overlapping_and_early_chunks_give_same_bytes(idle_lab, cwr_bytes):
    rng, stored_size = random.Random(0), 0
    while stored_size < len(cwr_bytes):
        start = max(0, stored_size + rng.randint(-3000, 500))
        end = min(len(cwr_bytes), start + rng.randint(10, 5000))
        response = idle_lab.put(cwr_bytes, start, end)
        assert response.status_code == (416 if start > stored_size else 200)
        stored_size = stored_size if start > stored_size else max(stored_size, end)
        assert response.json() == {"size": stored_size}
        assert b"".join(idle_lab.read_uploads()) == cwr_bytes[:stored_size]


def test_concurrent_uploads_of_one_file_give_same_bytes(idle_lab, cwr_bytes):
    def upload_in_steps(step):
        return {
            idle_lab.put(cwr_bytes, offset, offset + step).status_code
            for offset in range(0, len(cwr_bytes), step)
        }

    with ThreadPoolExecutor(3) as executor:
        assert list(executor.map(upload_in_steps, (1500, 2300, 4100))) == [{200}] * 3
    assert idle_lab.read_uploads() == [cwr_bytes]


@pytest.mark.parametrize(("start", "end"), [(0, 8000), (4000, 20_000), (10_000, 20_000), (10_000, 10_000)])
def test_conflict_changes_nothing(idle_lab, cwr_bytes, start, end):
    idle_lab.put(cwr_bytes, 0, 10_000)
    other = cwr_bytes[:5000] + bytes([cwr_bytes[5000] ^ 1]) + cwr_bytes[5001:]
    assert idle_lab.put(other, start, end).status_code == 409
    assert idle_lab.read_uploads() == [cwr_bytes[:10_000]]


def test_digest_guessing_does_not_reveal_content(idle_lab, cwr_bytes):
    idle_lab.put(cwr_bytes)
    guesses = [(cwr_bytes[2000] + wrong) % 256 for wrong in (*range(1, store.MAX_CONFLICT_COUNT + 2), 0)]
    *_, wrong, right = (idle_lab.put(cwr_bytes[:2000] + bytes([guess]), 2000) for guess in guesses)
    assert (right.status_code, right.json()) == (wrong.status_code, wrong.json())


def test_sender_cannot_access_recording_of_another(idle_lab, cwr_bytes):
    idle_lab.put(cwr_bytes, 0, 5000)
    response = idle_lab.put(cwr_bytes, 5000, token=idle_lab.other_sender_token)
    assert (response.status_code, response.json()) == (416, {"size": 0})
    assert idle_lab.put(cwr_bytes, token=idle_lab.other_sender_token).status_code == 200
    assert (idle_lab.read_uploads("bed"), idle_lab.read_uploads("cot")) == ([cwr_bytes[:5000]], [cwr_bytes])


@pytest.mark.parametrize("name", ["../../x", "..", "/etc/x", "C:\\x", "a\0b", "", "é" * 500, MARKUP_TEXT])
def test_upload_name_cannot_escape_sender_directory(idle_lab, cwr_bytes, name):
    assert idle_lab.put(cwr_bytes, 0, 2000, name=quote(name, safe="")).status_code == 200
    assert [path.parent for path in idle_lab.directory.parent.rglob("*.cwr")] == [idle_lab.directory / "bed"]


def test_sender_directory_names_are_unique_and_safe():
    names = [
        "bed",
        "Bed",
        "bed ",
        "..",
        ".chestwave",
        "a/b",
        "a-b",
        "results",
        "con",
        "manifest.csv",
        MARKUP_TEXT,
    ]
    directories = [get_sender_directory_name(name) for name in names]
    assert len({directory.casefold() for directory in directories} - {"results", "con"}) == len(names)
    assert not set("".join(directories)) & set('./\\:<>" ')


def test_only_cwr_uploads_are_accepted(idle_lab):
    assert idle_lab.put(b"<html>").status_code == 400
    assert idle_lab.request("PUT", "/api/uploads/key", idle_lab.sender_token, content=b"x").status_code == 400
    assert idle_lab.read_uploads() == []


def test_response_follows_fsync(idle_lab, cwr_bytes, monkeypatch):
    synced_sizes, fsync = [], os.fsync
    monkeypatch.setattr(
        os, "fsync", lambda descriptor: (fsync(descriptor), synced_sizes.append(os.fstat(descriptor).st_size))
    )
    for end in (3000, 7000):
        assert idle_lab.put(cwr_bytes, 0, end).json()["size"] in synced_sizes


def test_failed_fsync_is_not_acknowledged(idle_lab, cwr_bytes, monkeypatch):
    def raise_disk_full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    idle_lab.put(cwr_bytes, 0, 3000)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", raise_disk_full)
        for status, response in (
            (507, idle_lab.put(cwr_bytes, 3000)),
            (507, idle_lab.start().put(cwr_bytes, 3000)),
            (507, idle_lab.put(cwr_bytes, name="new")),
            (499, idle_lab.push(build_pushes(1)[0])),
        ):
            assert (response.status_code, "disk is full" in response.text) == (status, True)
        assert [path.stat().st_size for path in (idle_lab.directory / "bed").iterdir()] == [3000]
        assert len(idle_lab.get_rows()) == 1
    assert idle_lab.put(cwr_bytes, 3000).status_code == 200
    assert idle_lab.read_uploads() == [cwr_bytes]


def test_partial_write_is_rolled_back(idle_lab, cwr_bytes):
    resource = pytest.importorskip("resource")
    idle_lab.put(cwr_bytes, 0, 3000)
    previous_limit, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, previous_limit[1]))
    try:
        response = idle_lab.put(cwr_bytes, 3000)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, previous_limit)
        signal.signal(signal.SIGXFSZ, handler)
    assert (response.status_code, idle_lab.read_uploads()) == (507, [cwr_bytes[:3000]])


def test_upload_resumes_after_full_disk(idle_lab, recorder):
    idle_lab.start(ServerLimits(min_free_disk_bytes=10**18))
    status = idle_lab.create_sender(recorder.record(5).path).finish(0.3)
    assert (status.complete, status.rejected) == (False, False)
    assert "disk is full" in idle_lab.put(recorder.path.read_bytes()).text
    assert idle_lab.start().send(recorder.path).complete


def test_quota_is_per_sender(idle_lab, cwr_bytes):
    idle_lab.start(ServerLimits(max_storage_bytes=10_000, max_recordings=2))
    assert idle_lab.put(cwr_bytes, 0, 6000).status_code == 200
    assert idle_lab.put(cwr_bytes, 0, 6000, name="second").status_code == 507
    assert idle_lab.put(cwr_bytes, 0, 2000, name="second").status_code == 200
    assert idle_lab.put(cwr_bytes, 0, 1000, name="third").status_code == 507
    assert idle_lab.put(cwr_bytes, 0, 6000, token=idle_lab.other_sender_token).status_code == 200
