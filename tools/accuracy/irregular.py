"""Score Chestwave and a baseline on real irregular breathing, and rewrite the table in docs/accuracy.md.

usage: python tools/accuracy/irregular.py RECORDINGS [GROUP ...]

The patients and nights are in the directory `irregular` beside RECORDINGS. If groups are given, their rows
are printed and the page is not changed.
"""

import argparse
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from accuracy import scoring
from accuracy.envelope import detect_with_envelope
from accuracy.recordings import rewrite_table
from accuracy.scoring import RATE_HZ, Detections, GroundTruth, Results
from chestwave import analyze
from chestwave.core.annotations import Span
from chestwave.core.recording import Recording, Reference
from chestwave.dsp.arrays import Floats
from chestwave.io.read import read_recording
from chestwave.measures.episodes import SHALLOW
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import SITES, Torso

CHEST, ABDOMEN = 2, 8
NIGHTS_HZ = 1


def _load_unchanged(path: Path, seed: int) -> Recording:
    return read_recording(path)


def _load_without_reference(path: Path, seed: int) -> Recording:
    return replace(read_recording(path), reference=None)


def _load_thermistor(path: Path, seed: int) -> Recording:
    flow = pd.read_csv(path).flow.to_numpy(float)
    return Recording(np.zeros((len(flow), 0, 3)), NIGHTS_HZ, (), reference=Reference(flow, "flow"))


def _simulate_sensors(volumes: Mapping[int, Floats], seed: int) -> Recording:
    """Rotate each sensor of a simulated, non-breathing torso by its real volume in `volumes`."""
    duration_s = len(volumes[ABDOMEN]) / RATE_HZ
    torso = Torso(seed, tidal_volume_l=0, posture="supine")
    recording = simulate_recording(
        torso, duration_s, sensors=tuple(volumes), sample_rate_hz=RATE_HZ, reference=False
    )
    for column, (position, volume) in enumerate(volumes.items()):
        breaths = (volume - np.median(volume)) / np.median(scoring.compute_moving_range(volume, 8))
        rotation = Rotation.from_rotvec(np.outer(SITES[position].tilt_deg * breaths, (1, 0, 0)), degrees=True)
        recording.acceleration_g[:, column] = rotation.apply(recording.acceleration_g[:, column])
    return replace(recording, standard_mounting=False)


def _load_flow_as_sensors(path: Path, seed: int) -> Recording:
    return _simulate_sensors({ABDOMEN: scoring.integrate_flow(pd.read_csv(path).flow.to_numpy())}, seed)


def _load_belts_as_sensors(path: Path, seed: int) -> Recording:
    belts = pd.read_csv(path)[["chest", "abdomen"]].to_numpy(float)
    chest, abdomen = signal.resample_poly(belts, RATE_HZ, NIGHTS_HZ).T
    return _simulate_sensors({CHEST: chest, ABDOMEN: abdomen}, seed)


@dataclass(frozen=True)
class Group:
    #: Relative to the directory that contains `recordings` and `irregular`.
    directory: str
    #: Maps a file and its index to the methods' input.
    load_input: Callable[[Path, int], Recording]
    score: Callable[[Results], dict[str, float]]


GROUPS = {
    "icu": Group("irregular/icu", _load_unchanged, scoring.score_breaths),
    "manoeuvres": Group("irregular/manoeuvres", _load_unchanged, scoring.score_breaths),
    "cpap": Group("irregular/cpap", _load_unchanged, scoring.score_apnoeas),
    "cpap_worn": Group("irregular/cpap", _load_flow_as_sensors, scoring.score_apnoeas),
    "nights_flow": Group("irregular/nights", _load_thermistor, scoring.score_minutes),
    "nights_worn": Group("irregular/nights", _load_belts_as_sensors, scoring.score_minutes),
    **{
        name: Group(f"recordings/{name}", _load_without_reference, scoring.score_against_belt)
        for name in ("still", "shirt", "noisy")
    },
}
#: For each scoring function: the format of the sample size, the scores' names, and their format.
CELL_FORMATS: dict[Callable[[Results], dict[str, float]], tuple[str, str, str]] = {
    scoring.score_breaths: (
        "{windows:.0f} windows",
        "F1; right, wrong; false pauses",
        "{f1:.3f}; {right:.2f}, {wrong:.3f}; {false_pauses:.0f}",
    ),
    scoring.score_apnoeas: (
        "{apnoeas:.0f} apnoeas",
        "found; false pauses; depth",
        "{found:.2f}; {false_pauses:.0f}; {depth:.2f}",
    ),
    scoring.score_minutes: (
        "{minutes:.0f} min",
        "sensitivity, specificity; rates under 5",
        "{sensitivity:.2f}, {specificity:.2f}; {under_5:.0f}",
    ),
    scoring.score_against_belt: (
        "{minutes:.0f} min",
        "false pauses, false shallow; depth",
        "{false_pauses:.0f}, {false_shallow:.0f}; {depth:.2f}",
    ),
}


def detect_with_chestwave(recording: Recording) -> Detections:
    analysis = analyze(recording)
    breaths, rates, episodes = analysis.breaths, analysis.rates, analysis.episodes.spans
    windows_s = np.column_stack([rates.start_s, rates.end_s])
    shallow = [episode for episode in episodes if episode.reason == SHALLOW]
    return Detections(
        breaths.onset_s, breaths.amplitude, windows_s, rates.rate_bpm, analysis.pauses, shallow, episodes
    )


def iter_cases(data_directory: Path, group: Group) -> Iterator[tuple[GroundTruth, Recording]]:
    annotations = pd.read_csv(data_directory / "irregular" / "marks.csv")
    for seed, path in enumerate(sorted((data_directory / group.directory).iterdir())):
        file_annotations, table = (
            annotations[annotations.file == f"{path.parent.name}/{path.name}"],
            pd.read_csv(path),
        )
        grid_s = np.arange(0, table.time.iloc[-1], 1 / RATE_HZ)
        trace = np.interp(grid_s, table.time, table["belt" if "belt" in table else "flow"])
        yield (
            GroundTruth(
                list(
                    map(
                        Span,
                        file_annotations.start_s,
                        file_annotations.end_s,
                        file_annotations.kind,
                        strict=True,
                    )
                ),
                trace,
            ),
            group.load_input(path, seed),
        )


def score_group(
    data_directory: Path, name: str, *methods: Callable[[Recording], Detections]
) -> list[dict[str, float]]:
    """Return the scores of each of `methods` on the group `name`."""
    group = GROUPS[name]
    cases = list(iter_cases(data_directory, group))
    return [group.score([(truth, method(recording)) for truth, recording in cases]) for method in methods]


def build_row(data_directory: Path, name: str) -> list[str]:
    size_format, names, score_format = CELL_FORMATS[GROUPS[name].score]
    scores, baseline_scores = score_group(data_directory, name, detect_with_chestwave, detect_with_envelope)
    return [
        name,
        size_format.format(**scores),
        names,
        score_format.format(**scores),
        score_format.format(**baseline_scores),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("groups", nargs="*", help=", ".join(GROUPS))
    arguments = parser.parse_args()
    data_directory = arguments.recordings.resolve().parent
    if not (data_directory / "irregular" / "marks.csv").is_file():
        parser.error(f"{data_directory} has no irregular/marks.csv: put it beside the recordings directory")
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"{min(unknown)} is not a group: choose from {', '.join(GROUPS)}")
    with threadpool_limits(1):
        if arguments.groups:
            for name in arguments.groups:
                print(*build_row(data_directory, name), sep=" | ")
        else:
            header = ["group", "size", "figures", "Chestwave", "a plain envelope"]
            rewrite_table("irregular", [header, *(build_row(data_directory, name) for name in GROUPS)])


if __name__ == "__main__":
    main()
