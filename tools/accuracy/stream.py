"""Print the streaming estimator's CPU load and latency in simulation, and its accuracy on real recordings.

usage: python tools/accuracy/stream.py [RECORDINGS]
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from accuracy import recordings
from chestwave import Span, Stream, Update
from chestwave.core.recording import Recording
from chestwave.dsp.arrays import find_runs
from chestwave.measures.results import Measures
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

GROUPS = ("rig", "still", "shirt", "keyed", "noisy", "patch", "fast", "paced", "shallow", "walking")
BLOCK_S = 0.1
MIN_PAUSE_S = 10.0


def replay_recording(recording: Recording, block_s: float, min_pause_s: float) -> tuple[list[Update], float]:
    """Return the update for each block, and the CPU time as a fraction of the recording's duration."""
    starts_s = np.arange(0, recording.duration_s, block_s)
    blocks = [replace(recording, reference=None).between(start_s, start_s + block_s) for start_s in starts_s]
    stream, start = Stream(min_pause_s=min_pause_s), time.process_time()
    updates = [stream.push(block) for block in blocks]
    return updates, (time.process_time() - start) / recording.duration_s


def find_first_rate_s(updates: list[Update], block_s: float) -> float:
    return next(((index + 1) * block_s for index, update in enumerate(updates) if update.rate_bpm), np.inf)


def print_simulated_scores() -> None:
    torso = Torso(1, pauses=[Span(start, start + 20) for start in (100, 250, 400, 550)])
    updates, cpu_fraction = replay_recording(simulate_recording(torso, 600), BLOCK_S, MIN_PAUSE_S)
    latency_s = max(
        (index + 1) * BLOCK_S - update.time_s[0] for index, update in enumerate(updates) if len(update.time_s)
    )
    flagged_s = [
        (start + 1) * BLOCK_S for start, _ in find_runs(np.array([update.pause_s > 0 for update in updates]))
    ]
    delays_s = [
        time_s - pause.start_s - MIN_PAUSE_S for time_s, pause in zip(flagged_s, torso.pauses, strict=True)
    ]
    print(f"simulated, ten sensors: {cpu_fraction:.1%} of a core")
    print(
        f"first rate at {find_first_rate_s(updates, BLOCK_S):.0f} s, waveform at most {latency_s:.2f} s late"
    )
    print(f"pauses flagged {min(delays_s):+.1f} to {max(delays_s):+.1f} s from reaching the limit")


def convert_to_measures(updates: list[Update], block_s: float, offline: Measures) -> Measures:
    """Return `offline` with the streamed values that were current at the end of each window."""
    time_s, flow, volume = (
        np.concatenate([getattr(update, name) for update in updates]) for name in ("time_s", "flow", "volume")
    )
    window_rates = [
        updates[min(round(end_s / block_s), len(updates)) - 1].rate_bpm for end_s in offline.rates.end_s
    ]
    valid_rates = [update.rate_bpm for update in updates if update.rate_bpm]
    pauses = tuple(
        Span(stop * block_s - updates[stop - 1].pause_s, stop * block_s)
        for _, stop in find_runs(np.array([update.pause_s > 0 for update in updates]))
    )
    return replace(
        offline,
        waveform=replace(
            offline.waveform, flow=flow, volume=volume, sample_rate_hz=1 / (time_s[1] - time_s[0])
        ),
        rates=replace(offline.rates, rate_bpm=np.array(window_rates, float)),
        rate_bpm=float(np.median(valid_rates)) if valid_rates else None,
        pauses=pauses,
    )


def print_real_scores(directory: Path) -> None:
    first_rates_s = []
    for group, cases in recordings.load_cases(directory, GROUPS).items():
        streaming = []
        for case in cases:
            updates, _ = replay_recording(case.recording, 1.0, recordings.MIN_PAUSE_S)
            streaming.append(
                (case, convert_to_measures(updates, 1.0, recordings.analyze_blind(case, "auto").measures))
            )
            if group in ("rig", "still", "shirt"):
                first_rates_s.append(find_first_rate_s(updates, 1.0))
        print(
            group,
            *(f"{name} {value:.3g}" for name, value in recordings.score_cases(group, streaming).items()),
        )
    early_count = sum(time_s <= 20 for time_s in first_rates_s)
    print(
        f"first rate: median {np.median(first_rates_s):.0f} s, "
        f"within 20 s in {early_count} of {len(first_rates_s)}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path, nargs="?")
    recordings_directory = parser.parse_args().recordings
    with threadpool_limits(1):
        print_simulated_scores()
        if recordings_directory:
            print_real_scores(recordings_directory)
