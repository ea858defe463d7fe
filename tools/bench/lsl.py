"""Measure the jitter and offset of the LSL timestamps that a pylsl inlet receives from the virtual board.

The board runs in real time.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from chestwave.cli.recording_session import RecordingSession
from chestwave.device.link import BoardLink
from chestwave.device.recorder import Recorder
from chestwave.lsl.outlets import load_pylsl, measure_clock_offset_s
from chestwave.pipeline.acquisition import OutputTargets
from chestwave.pipeline.settings import DEFAULT_SETTINGS
from chestwave.simulation.board import VirtualBoard
from loopback import LSL_SETTINGS

SETTLING_S = 30


def trace_timer_ticks(board: VirtualBoard) -> list[float]:
    """Return a list to which each tick of the timer of `board` appends its true time on the LSL clock."""
    clock_offset_s = measure_clock_offset_s()
    host_time_s = time.perf_counter()
    board.sleep(0)
    board_origin_s = host_time_s + clock_offset_s - board.now_s()
    set_timer = board.pico.set_timer
    tick_times_s: list[float] = []

    def set_traced_timer(callback: Callable[[], None] | None, *period: Any) -> None:
        def handle_tick() -> None:
            assert callback
            tick_times_s.append(board_origin_s + board.now_s())
            callback()

        set_timer(handle_tick if callback else None, *period)

    board.pico.set_timer = set_traced_timer  # type: ignore[method-assign, assignment]
    return tick_times_s


def measure_timestamps(duration_s: float, drift_ppm: float) -> None:
    """Stream for `duration_s` from a board whose clock is `drift_ppm` fast, and print the errors."""
    pylsl, board = load_pylsl(), VirtualBoard()
    board.pico.clock_error = drift_ppm * 1e-6
    tick_times_s = trace_timer_ticks(board)
    timestamps_s: list[float] = []
    arrival_times_s: list[float] = []
    with BoardLink(board) as link, RecordingSession(OutputTargets(lsl=True), DEFAULT_SETTINGS) as session:
        recorder = Recorder(link, None, seconds=duration_s)
        session.open_lsl_outlets(link, recorder.settings)
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("type", "Accelerometer", timeout=10)[0])
        inlet.open_stream(10)
        capture = session.start_recorder(recorder)
        while (chunk := inlet.pull_chunk(1.0, min_samples=1)[1]) or not capture.wait(0):
            timestamps_s += chunk
            arrival_times_s += [pylsl.local_clock()] * len(chunk)
        status, rate_hz = capture.future.result(), recorder.settings.configuration.rate_hz
        true_times_s = np.array(tick_times_s[-link.read_statistics().frame_count :][: len(timestamps_s)])
    expected_count = round(status.duration_s * rate_hz)
    print(f"{len(timestamps_s)} of {expected_count} samples received; {status.lost_frames} frames lost")
    settled_slice = slice(SETTLING_S * rate_hz, None)
    print(f"{'ms':32}{'max jitter':>16}{'offset':>20}{f'after {SETTLING_S} s':>20}")
    for name, time_s in (
        ("Chestwave's timestamps", np.array(timestamps_s)),
        ("arrival times", np.array(arrival_times_s)),
        ("nominal sample rate", true_times_s[0] + np.arange(len(true_times_s)) / rate_hz),
    ):
        offsets_ms = 1000 * (time_s - true_times_s)
        jitter_ms = 1000 * abs(np.diff(time_s) - 1 / rate_hz).max()
        ranges = (f"{ms.min():.2f} to {ms.max():.2f}" for ms in (offsets_ms, offsets_ms[settled_slice]))
        print(f"{name:32}{jitter_ms:16.3f}" + "".join(f"{text:>20}" for text in ranges))
    estimated_ppm = 1e6 * (1 / (rate_hz * np.diff(timestamps_s[settled_slice]).mean()) - 1)
    print(f"clock drift: {drift_ppm:+g} ppm, estimated from the timestamps as {estimated_ppm:+.1f} ppm")
    print(f"median latency: {1000 * np.median(arrival_times_s - true_times_s):.0f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=180, help=f"more than {SETTLING_S}")
    parser.add_argument("--drift-ppm", type=float, default=100)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        settings_path = Path(directory, "loopback.cfg")
        settings_path.write_text(f"{LSL_SETTINGS}[lab]\nSessionID = bench-{os.getpid()}\n[log]\nlevel = -3\n")
        os.environ["LSLAPICFG"] = str(settings_path)
        measure_timestamps(arguments.seconds, arguments.drift_ppm)


if __name__ == "__main__":
    main()
