"""Print the tables of docs/models.md: saved models on the real rig recordings, and in simulation.

usage: python tools/accuracy/model.py RECORDINGS
"""

from itertools import pairwise

import numpy as np

from accuracy.recordings import parse_recordings_directory
from chestwave.core.recording import Recording
from chestwave.estimation.model import apply_model, fit_model
from chestwave.estimation.reference import require_reference
from chestwave.estimation.score import compute_blind_score
from chestwave.estimation.siqueira_preprocess import preprocess_signal
from chestwave.estimation.waveform import Waveform
from chestwave.io.read import read_recording
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

RIG_SENSORS = (1, 2, 4, 5, 6, 7)
SUBJECT_SEEDS = range(10)
# (breaths per minute, tidal volume in litres). The model is fitted on the first.
TEST_BREATHING = ((15, 0.5), (6, 0.5), (6, 1.5), (30, 0.5), (50, 0.3))
FIT_S, TEST_S = 60.0, 120.0


def compute_tidal_volume_ratio(waveform: Waveform, torso: Torso, start_s: float = 0.0) -> float:
    """Return the median ratio of estimated to true tidal volume, over the true breaths."""
    time_s = start_s + waveform.time_s
    edges = np.searchsorted(time_s, torso.compute_onsets_s(start_s, time_s[-1]))
    truth_l = torso.volume_l(time_s)
    return float(
        np.median(
            [
                np.ptp(waveform.volume[start:stop]) / np.ptp(truth_l[start:stop])
                for start, stop in pairwise(edges)
            ]
        )
    )


def format_real_row(name: str, training_recording: Recording, test_recording: Recording) -> str:
    model = fit_model(training_recording)
    waveform = apply_model(model, test_recording)
    mask = preprocess_signal(require_reference(test_recording).values, test_recording.sample_rate_hz)
    is_displaced = any("move" in notice for notice in waveform.notices)
    values = (
        model.nmse,
        model.cv_nmse,
        np.sum((waveform.flow - mask) ** 2) / (mask @ mask),
        compute_blind_score(waveform, test_recording).nmse,
        waveform.flow @ mask / (mask @ mask),
    )
    return (
        f"| {name} | {' | '.join(f'{value:.2f}' for value in values)} | {'yes' if is_displaced else 'no'} |"
    )


def main() -> None:
    rig = parse_recordings_directory(__doc__) / "rig"
    recordings = {
        name: read_recording(rig / f"{name}.csv").select(RIG_SENSORS) for name in ("regular", "holds")
    }
    print("| fitted on, applied to | NMSE | cross-validated | NMSE later | shape alone | gain | moved |")
    print("| --- " * 7 + "|")
    for name, recording in recordings.items():
        half_s = recording.duration_s / 2
        print(
            format_real_row(
                f"{name}: first half, second half",
                recording.between(0, half_s),
                recording.between(half_s, np.inf),
            )
        )
    for first, second in (("regular", "holds"), ("holds", "regular")):
        print(format_real_row(f"{first}, {second}", recordings[first], recordings[second]))

    print("\n| later breathing | tidal volume over the truth: median | range |\n| --- | --- | --- |")
    models = [fit_model(simulate_recording(Torso(seed), FIT_S)) for seed in SUBJECT_SEEDS]
    for rate_bpm, tidal_volume_l in TEST_BREATHING:
        ratios = []
        for seed, model in zip(SUBJECT_SEEDS, models, strict=True):
            torso = Torso(seed, rate_bpm=rate_bpm, tidal_volume_l=tidal_volume_l)
            # Only the time after the training interval, so that its sway and noise are new to the model.
            test_recording = simulate_recording(torso, FIT_S + TEST_S, reference=False).between(FIT_S, np.inf)
            ratios.append(compute_tidal_volume_ratio(apply_model(model, test_recording), torso, FIT_S))
        low, median, high = np.percentile(ratios, [0, 50, 100])
        print(f"| {rate_bpm} a minute, {tidal_volume_l} L | {median:.2f} | {low:.2f}-{high:.2f} |")


if __name__ == "__main__":
    main()
