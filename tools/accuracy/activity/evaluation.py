"""The tables of docs/activity.md. Each recording is classified by a network trained without its subject."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from accuracy import irregular, recordings
from accuracy.activity.augmentation import simulate_device, splice_clips
from accuracy.activity.dataset import (
    CLIP_LENGTH,
    FOLD_COUNT,
    NONE,
    Clip,
    Random,
    iter_other_files,
    iter_patch_files,
)
from accuracy.activity.training import ACTIVITY_GROUPS
from accuracy.scoring import RATE_HZ
from chestwave.core.recording import Recording
from chestwave.dsp.arrays import Floats
from chestwave.measures import activity as activity_module
from chestwave.measures.activity import (
    ACTIVITY_KINDS,
    COUGH,
    HOUR_S,
    Activity,
    ActivityClassifier,
    ActivityNetwork,
)
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

type Table = list[list[str]]
#: For each fold, the network that was trained without it.
type Networks = Sequence[ActivityNetwork]

GROUP_TITLES = {
    "speech": "talking, singing",
    "eating": "eating",
    "cough": "coughing",
    "laugh": "laughing",
    "patch": "normal breathing",
    "fast": "hyperventilating",
}
#: (sample rate in Hz, added noise in g, quantization step in g)
DEVICES = ((64, 0.003, 0.004), (80, 0.008, 0.004), (25, 0.005, 0.016))
RATE_GROUPS = ("patch", "fast", "keyed", "noisy", "shirt", "paced", "exercise")


@contextmanager
def _use_network(model: ActivityNetwork) -> Iterator[None]:
    with patch.object(activity_module, "load_default_model", lambda: model):
        yield


def _disable_network(model: ActivityNetwork) -> ActivityNetwork:
    """Return `model` with an output layer that always predicts no activity."""
    return replace(
        model, output_weights=0 * model.output_weights, output_bias=10 * np.eye(1 + len(ACTIVITY_KINDS))[NONE]
    )


def _classify_recording(recording: Recording, model: ActivityNetwork) -> Activity:
    classifier = ActivityClassifier(recording.sample_rate_hz, recording.sensors)
    classifier.push(recording.acceleration_g)
    with _use_network(model):
        return classifier.classify_interval(0, recording.duration_s)


def _classify_clip(acceleration_g: Floats, rate_hz: float, model: ActivityNetwork) -> Activity:
    return _classify_recording(Recording(acceleration_g[:, None], rate_hz, (6,)), model)


def count_clip_labels(
    clips: Sequence[Clip], networks: Networks, device: Callable[[Floats], tuple[Floats, int]] | None = None
) -> dict[str, Counter[str]]:
    """Count the clips of each group by label. A clip's label is its activity with the maximum duration."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for clip in clips:
        if clip.group in GROUP_TITLES:
            device_output = device(clip.acceleration_g) if device else (clip.acceleration_g, RATE_HZ)
            seconds = {"none": 0.0} | _classify_clip(*device_output, networks[clip.fold]).seconds
            counts[clip.group][max(seconds, key=seconds.__getitem__)] += 1
    return counts


def _compute_fraction(counts: Counter[str], name: str) -> float:
    return counts[name] / counts.total()


def build_confusion_table(counts: dict[str, Counter[str]]) -> Table:
    names = (*ACTIVITY_KINDS, "none")
    return [["asked to do", "clips", *(f"`{kind}`" for kind in ACTIVITY_KINDS), "nothing"]] + [
        [
            title,
            str(counts[group].total()),
            *(f"{_compute_fraction(counts[group], name):.2f}" for name in names),
        ]
        for group, title in GROUP_TITLES.items()
    ]


def _build_device_row(title: str, counts: dict[str, Counter[str]]) -> list[str]:
    activity_counts = sum((counts[group] for group in ACTIVITY_GROUPS), Counter[str]())
    fractions = [
        1 - _compute_fraction(activity_counts, "none"),
        *(_compute_fraction(counts[kind], kind) for kind in ACTIVITY_KINDS[:2]),
    ]
    fractions += [1 - _compute_fraction(counts[group], "none") for group in ("patch", "fast")]
    return [title, *(f"{fraction:.2f}" for fraction in fractions)]


def build_device_table(
    clips: Sequence[Clip], networks: Networks, linear_models: Networks, rng: Random
) -> Table:
    table = [
        ["clips", "acts noticed", "speech right", "cough right", "normal: noticed", "fast: noticed"],
        _build_device_row("as recorded", count_clip_labels(clips, networks)),
    ]
    for device in DEVICES:

        def apply_device(
            acceleration_g: Floats, device: tuple[int, float, float] = device
        ) -> tuple[Floats, int]:
            return simulate_device(acceleration_g, *device, rng), device[0]

        title = f"{device[0]} Hz, {1000 * device[1]:g} mg more noise, steps of {1000 * device[2]:g} mg"
        table.append(_build_device_row(title, count_clip_labels(clips, networks, apply_device)))
    return [
        *table,
        _build_device_row("as recorded, by a linear model instead", count_clip_labels(clips, linear_models)),
    ]


def build_timing_table(clips: Sequence[Clip], networks: Networks, rng: Random) -> Table:
    """Evaluate the boundaries of activities that are spliced into breathing at known times."""
    quiet_clips = {clip.session: clip for clip in clips if clip.group == "patch"}
    restless_clip = next(clip for clip in clips if clip.group == "shirt")
    table = [["cut into breathing", "cases", "noticed", "named rightly", "error of the worse end, median"]]
    for title, group, overlay_gain in (
        ("8 to 22 s of speech", "speech", 0.0),
        ("1 to 3 s of coughing", COUGH, 0.0),
        ("the same at half strength, over the restless shirt", COUGH, 0.5),
    ):
        cases = []
        for clip in (clip for clip in clips if clip.group == group and clip.session in quiet_clips):
            background = (
                restless_clip.sample_excerpt(CLIP_LENGTH, rng) if overlay_gain else quiet_clips[clip.session]
            )
            spliced_clip = splice_clips(background, clip, rng, overlay_gain, is_burst=group == COUGH)
            start_s, end_s = np.flatnonzero(spliced_clip.labels != NONE)[[0, -1]] / RATE_HZ
            spans = _classify_clip(spliced_clip.acceleration_g, RATE_HZ, networks[clip.fold]).spans
            overlapping = [span for span in spans if span.end_s > start_s and span.start_s < end_s]
            error_s = (
                max(abs(overlapping[0].start_s - start_s), abs(overlapping[-1].end_s - end_s))
                if overlapping
                else np.nan
            )
            cases.append((bool(overlapping), any(span.reason == group for span in overlapping), error_s))
        detected, correct, errors_s = np.transpose(cases)
        cells = [f"{detected.mean():.2f}", f"{correct.mean():.2f}", f"{np.nanmedian(errors_s):.1f} s"]
        table.append([title, str(len(cases)), *cells])
    return table


def _build_false_positive_row(title: str, activities: Sequence[Activity], rates: str = "") -> list[str]:
    scorable_s = sum(activity.scorable_s for activity in activities)
    fraction = sum(sum(activity.seconds.values()) for activity in activities) / scorable_s
    return [
        title,
        f"{scorable_s / 60:.0f}",
        f"{sum(map(len, activities)) * HOUR_S / scorable_s:.1f}",
        f"{fraction:.1%}",
        rates,
    ]


def build_false_positive_table(data_directory: Path, networks: Networks) -> Table:
    """Evaluate the detections in recordings without activity, and their effect on the rates."""
    table = [["recordings", "minutes", "stretches an hour", "of the time", "right rates: before, after"]]
    nights = enumerate(sorted((data_directory / "irregular" / "nights").iterdir()))
    load_night = irregular.GROUPS["nights_worn"].load_input
    activities = [
        _classify_recording(load_night(path, index), networks[index % FOLD_COUNT]) for index, path in nights
    ]
    table.append(_build_false_positive_row("real nights on simulated sensors", activities))
    torsos = [
        Torso(seed, posture=posture)
        for seed, posture in enumerate(("supine", "left-side", "right-side", "prone"))
    ]
    quiet_recordings = [
        simulate_recording(torso, 2 * HOUR_S, sensors=(6, 8), reference=False) for torso in torsos
    ]
    table.append(
        _build_false_positive_row(
            "a simulated quiet night",
            list(map(_classify_recording, quiet_recordings, networks, strict=False)),
        )
    )
    folds = {
        path: fold for path, _, fold in (*iter_patch_files(data_directory), *iter_other_files(data_directory))
    }
    for group, cases in recordings.load_cases(data_directory / "recordings", RATE_GROUPS).items():
        activities, before, after = [], [], []
        for case in cases:
            with _use_network(networks[folds[case.path]]):
                analysis = recordings.analyze_blind(case, "auto")
            with _use_network(_disable_network(networks[0])):
                baseline = recordings.analyze_blind(case, "auto") if len(analysis.activity) else analysis
            activities.append(analysis.activity)
            before.append((case, baseline.measures))
            after.append((case, analysis.measures))
        rates = ", ".join(
            f"{recordings.score_cases(group, results)['right']:.2f}" for results in (before, after)
        )
        table.append(_build_false_positive_row(f"`{group}`", activities, rates))
    return table
