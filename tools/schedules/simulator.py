"""Runs the firmware, the recorder, the upload client and the server's store under a schedule of faults.

The recorder blocks only in its port, so the port's methods advance the time, inject faults and run uploads.
"""

import errno
import io
import math
import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np

from chestwave.core.errors import ChestwaveError
from chestwave.device.link import BoardLink
from chestwave.device.port import BoardDisconnectedError
from chestwave.device.recorder import Recorder
from chestwave.device.stream import RecordingSettings
from chestwave.simulation.board import VirtualBoard
from schedules.network import Network
from schedules.schedule import INJECTION_WINDOW_S, Schedule
from schedules.state import SystemState
from schedules.truth import RotatingSubject

EPOCH = datetime(2020, 1, 1, tzinfo=UTC)
MAX_CRYSTAL_ERROR = 30e-6
UPLOAD_INTERVAL_S = 0.3
# Small, so that a few seconds of samples need several requests.
UPLOAD_CHUNK_BYTES_RANGE = (500, 5000)
#: The limit on the requests per file after the last recording.
MAX_FINAL_REQUEST_COUNT = 1000
#: The delay before a recording that ended early, or failed to start, is restarted.
RESTART_DELAY_S = 0.2
SYNC_EDGE_INTERVAL_S = 0.7


class ProcessKilled(BaseException):
    """Simulates SIGKILL. The recorder's stack unwinds, but it can no longer use the port or the disk."""


@dataclass
class RecordingAttempt:
    path: Path
    #: The recorder's error message, if it aborted.
    error: str = ""
    #: The time of the kill. A kill "during write" is deferred to the next write.
    killed_s: float | None = None


@dataclass
class SimulationResult:
    server_directory: Path
    #: The times of the sync input's edges, alternately rising and falling.
    sync_edges_s: list[float]
    attempts: list[RecordingAttempt] = field(default_factory=list)
    unhandled_errors: list[Exception] = field(default_factory=list)


class Simulator:
    """Runs `schedule` with its files in `directory`. It is also the recorder's `Port`."""

    name = "virtual"

    def __init__(self, schedule: Schedule, directory: Path) -> None:
        self._schedule, self._directory = schedule, directory
        self._rng = random.Random(schedule.seed)
        board = VirtualBoard(
            RotatingSubject(), seed=schedule.seed, paced=False, build=schedule.board_settings
        )
        for chip in board.circuit.chips.values():
            chip.gain, chip.offset_g, chip.noise_factor = np.ones(3), np.zeros(3), 0
        board.pico.clock_error = self._rng.uniform(-MAX_CRYSTAL_ERROR, MAX_CRYSTAL_ERROR)
        board.wrap_ticks_in(self._rng.uniform(0, INJECTION_WINDOW_S))
        edges_s = np.arange(self._rng.random(), schedule.duration_s, SYNC_EDGE_INTERVAL_S).tolist()
        board.circuit.toggle_sync(edges_s)
        self._board = board
        self._state = SystemState(board, self._rng)
        self._result = SimulationResult(directory / "server", edges_s)
        self._network = Network(self._state, self._result.server_directory)
        self._last_upload_s = 0.0
        self._events: list[tuple[float, Iterator[None]]] = []
        for fault in schedule.faults:
            steps = fault.kind.inject(self._state, fault.sensor)
            self._events += [(fault.start_s, steps), (fault.end_s, steps)]
        self._events.sort(key=lambda event: event[0])

    def run(self) -> SimulationResult:
        """Record until the schedule ends, restarting any recording that ends early, and finish uploading."""
        try:
            with self._patch_host():
                while (remaining_s := self._schedule.duration_s - self._board.now_s()) > 0:
                    self._attempt_recording(remaining_s)
                    self._advance_time(RESTART_DELAY_S)
                    self._wait_until_resumed()
                for _ in range(MAX_FINAL_REQUEST_COUNT):
                    if self._network.advance_uploads():
                        break
        finally:
            self._board.pico.power_off()
        self._result.unhandled_errors += self._network.unhandled_errors
        return self._result

    def open(self) -> None:
        self._raise_if_killed()
        self._board.open()

    def close(self) -> None:
        self._board.close()

    def write(self, data: bytes) -> None:
        self._raise_if_killed()
        self._board.write(self._apply_byte_errors(data))

    def read(self, wait_s: float) -> bytes:
        self._raise_if_killed()
        data = self._board.read(0)
        self._advance_time(wait_s)
        with suppress(BoardDisconnectedError):  # As on a serial port, the next read raises it.
            data += self._board.read(0)
        # A process can also be paused between receiving its bytes and reading the clock.
        self._wait_until_resumed()
        self._raise_if_killed()
        return self._apply_byte_errors(data)

    def now_s(self) -> float:
        return self._board.now_s() - self._state.suspended_s

    def sleep(self, seconds: float) -> None:
        self._advance_time(seconds)
        self._wait_until_resumed()
        self._raise_if_killed()

    def _attempt_recording(self, seconds: float) -> None:
        attempt = RecordingAttempt(self._directory / f"attempt-{len(self._result.attempts) + 1}.cwr")
        self._result.attempts.append(attempt)
        self._network.start_upload(attempt.path)
        self._state.pending_kill = None
        try:
            with BoardLink(self) as link:
                Recorder(link, attempt.path, RecordingSettings(self._schedule.configuration), seconds).run()
        except (ChestwaveError, OSError) as error:
            attempt.error = str(error)
        except ProcessKilled:
            attempt.killed_s = self._board.now_s()
        except Exception as error:
            self._result.unhandled_errors.append(error)

    @contextmanager
    def _patch_host(self) -> Iterator[None]:
        """Replace the host's clocks and disk with simulated ones."""
        state, original_open = self._state, Path.open

        def open_path(path: Path, mode: str = "r", *args: Any, **kwargs: Any) -> Any:
            if mode == "xb" and path.parent == self._directory:
                return _FaultyFile(path, state)
            return original_open(path, mode, *args, **kwargs)

        replacements = {
            "chestwave.device.stream.datetime": SimpleNamespace(
                now=lambda: EPOCH + timedelta(seconds=self._board.now_s())
            ),
            "chestwave.device.stream.get_suspended_time_s": lambda: state.suspended_s,
            "chestwave.device.stream.load_calibration": lambda _: None,
            "chestwave.device.recorder.inhibit_sleep": lambda: nullcontext(True),
            "chestwave.server.client.UPLOAD_CHUNK_BYTES": self._rng.randint(*UPLOAD_CHUNK_BYTES_RANGE),
            "pathlib.Path.open": open_path,
            "os.fsync": lambda _: None,
        }
        with ExitStack() as stack:
            for target, replacement in replacements.items():
                stack.enter_context(mock.patch(target, replacement))
            yield

    def _raise_if_killed(self) -> None:
        if self._state.pending_kill == "immediately":
            raise ProcessKilled

    def _advance_time(self, seconds: float) -> None:
        end_s = self._board.now_s() + seconds
        while self._events and self._events[0][0] <= end_s:
            self._run_next_event()
        self._board.sleep(max(0, end_s - self._board.now_s()))
        if self._rng.random() < 0.5:
            self._wait_until_resumed()
        if self._board.now_s() - self._last_upload_s > UPLOAD_INTERVAL_S:
            self._last_upload_s = self._board.now_s()
            self._network.advance_uploads()

    def _wait_until_resumed(self) -> None:
        while self._state.host_pause_count:
            self._run_next_event()

    def _run_next_event(self) -> None:
        time_s, steps = self._events.pop(0)
        self._board.sleep(max(0, time_s - self._board.now_s()))
        next(steps, None)

    def _apply_byte_errors(self, data: bytes) -> bytes:
        corrupted, offset = bytearray(data), 0
        while self._state.byte_error_rate:
            offset += math.ceil(self._rng.expovariate(self._state.byte_error_rate))
            if offset > len(corrupted):
                break
            if self._rng.random() < 0.8:
                corrupted[offset - 1] ^= 1 << self._rng.randrange(8)
            else:
                del corrupted[offset - 1 : offset + self._rng.randrange(64)]
        return bytes(corrupted)


class _FaultyFile(io.FileIO):
    """A recording's file, whose writes are subject to the full disk and the kill in `state`."""

    def __init__(self, path: Path, state: SystemState) -> None:
        super().__init__(path, "xb")
        self._state = state

    def write(self, data: Any) -> int:
        state = self._state
        if state.pending_kill == "during write":
            super().write(data[: state.rng.randrange(len(data))])
            state.pending_kill = "immediately"
        if state.pending_kill:
            self.close()
            raise ProcessKilled
        if state.free_bytes == 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        written_bytes = super().write(data[: state.free_bytes])
        if state.free_bytes:
            state.free_bytes -= written_bytes
        return written_bytes
