"""A few random fault schedules, and mutation tests showing that they detect a bug in each component."""

import re
from itertools import count, islice

import numpy as np
import pytest

from chestwave.device.flash import list_firmware_files
from chestwave.device.stream import FrameStream
from chestwave.server.limits import HttpError
from chestwave.server.storage.store import UploadStore
from schedules.faults import FAULT_KINDS
from schedules.invariants import run_schedule
from schedules.schedule import generate_schedule

SEEDS = range(20)
MAX_MUTATION_SCHEDULE_COUNT = 8


@pytest.mark.parametrize("seed", SEEDS)
def test_invariants_hold(seed):
    report = run_schedule(generate_schedule(seed))
    assert report.violations == []
    assert report.checked_count > 0


def test_seeds_cover_every_fault_kind():
    assert {fault.kind for seed in SEEDS for fault in generate_schedule(seed).faults} == set(FAULT_KINDS)


def test_run_is_deterministic():
    assert run_schedule(generate_schedule(1)) == run_schedule(generate_schedule(1))


def is_violation_reported(fault_name, pattern):
    """Return whether one of the first schedules with `fault_name` has a violation that matches `pattern`."""
    (kind,) = (kind for kind in FAULT_KINDS if kind.name == fault_name)
    schedules = (
        schedule
        for schedule in map(generate_schedule, count())
        if any(fault.kind == kind for fault in schedule.faults)
    )
    reports = map(run_schedule, islice(schedules, MAX_MUTATION_SCHEDULE_COUNT))
    return any(re.search(pattern, violation) for report in reports for violation in report.violations)


@pytest.mark.parametrize(
    ("file_name", "original_code", "mutated_code", "fault_name", "pattern"),
    [
        ("frontends.py", "self._bus.clear()", "pass", "i2c hang", "the flow has an unexplained gap"),
        ("frontends.py", "-1 if crc else ", "", "airflow bit flips", r"the flow has \d+ wrong values"),
        (
            "sampler.py",
            "ticks_diff(start_us, self._timestamp_us)",
            "start_us - self._timestamp_us",
            "board reset",
            "was aborted",
        ),
    ],
    ids=["no bus clear", "no checksum", "no clock wrap"],
)
def test_firmware_mutation_is_detected(
    monkeypatch, tmp_path, file_name, original_code, mutated_code, fault_name, pattern
):
    source = list_firmware_files()[file_name].read_text()
    assert original_code in source
    (tmp_path / file_name).write_text(source.replace(original_code, mutated_code))
    monkeypatch.setattr(
        "chestwave.simulation.board.list_firmware_files",
        lambda: list_firmware_files() | {file_name: tmp_path / file_name},
    )
    assert is_violation_reported(fault_name, pattern)


def test_omitted_gap_is_detected(monkeypatch):
    monkeypatch.setattr(FrameStream, "_time_to_sample_index", lambda stream, _: stream.sample_count)
    assert is_violation_reported("board reset", "misaligned")


def test_duplicated_sample_is_detected(monkeypatch):
    build_chunk = FrameStream._build_chunk

    def build_chunk_with_duplicate(*arguments):
        chunk = build_chunk(*arguments)
        indices = np.flatnonzero(chunk.index[1:] == 50)
        chunk.rows[indices + 1] = chunk.rows[indices]
        return chunk

    monkeypatch.setattr(FrameStream, "_build_chunk", build_chunk_with_duplicate)
    assert is_violation_reported("dropped response", "has 1 wrong values")


def test_stored_corrupt_request_is_detected(monkeypatch):
    append_upload = UploadStore.append_upload

    def append_unverified_upload(store, path, offset, data, digest):
        try:
            return append_upload(store, path, offset, data, digest)
        except HttpError:
            if path.exists():
                path.write_bytes(path.read_bytes()[:offset] + data)
            return len(data), offset + len(data)

    monkeypatch.setattr(UploadStore, "append_upload", append_unverified_upload)
    monkeypatch.setattr("schedules.simulator.MAX_FINAL_REQUEST_COUNT", 20)
    assert is_violation_reported("corrupt request", "the server's files")
