"""The training clips of the activity classifier: the activities, and negative examples."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation

from accuracy.scoring import RATE_HZ, compute_moving_range, integrate_flow
from chestwave.core.annotations import Span
from chestwave.dsp.arrays import Floats, Ints
from chestwave.dsp.filters import interpolate_gaps
from chestwave.io.read import read_recording
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import COUGH_S, POSTURES, Torso

type Random = np.random.Generator

#: The labels of the samples. `UNLABELLED` samples are excluded from training.
LABELS = ("none", "speech", "cough", "laugh", "eating")
NONE, SPEECH, COUGH, LAUGH, EATING, UNLABELLED = *range(len(LABELS)), -1
LABELS_BY_ACTIVITY = {
    "talking": SPEECH,
    "singing": SPEECH,
    "coughing": COUGH,
    "laughing": LAUGH,
    "eating": EATING,
}
#: Subjects are split into this many folds for cross-validation.
FOLD_COUNT = 4
CLIP_LENGTH = 30 * RATE_HZ
# Walkers may talk while they rest, so only samples whose norm deviates this far from 1 g count as negative.
MIN_WALKING_DEVIATION_G = 0.08
OTHER_DEVICES = ("rig", "keyed", "noisy", "shirt", "paced", "shallow", "exercise")


@dataclass(frozen=True, eq=False)
class Clip:
    """One sensor at `RATE_HZ`, with a label for each sample."""

    group: str
    fold: int
    acceleration_g: Floats
    labels: Ints
    #: Identifies one subject in one posture.
    session: str = ""

    def get_excerpt(self, start: int, length: int) -> Clip:
        sample_slice = slice(start, start + length)
        return replace(
            self, acceleration_g=self.acceleration_g[sample_slice], labels=self.labels[sample_slice]
        )

    def sample_excerpt(self, length: int, rng: Random) -> Clip:
        return self.get_excerpt(int(rng.integers(max(1, len(self.labels) - length))), length)


def _make_clip(group: str, fold: int, acceleration_g: Floats, label: int = NONE, session: str = "") -> Clip:
    return Clip(group, fold % FOLD_COUNT, acceleration_g, np.full(len(acceleration_g), label), session)


def iter_patch_files(data_directory: Path) -> Iterator[tuple[Path, str, int]]:
    """Yield the path, group and fold of each file that was recorded with the patch."""
    paths = [
        path
        for directory in ("irregular/acts", "recordings/patch", "recordings/fast")
        for path in (data_directory / directory).iterdir()
    ]
    subjects = sorted({path.stem.split("-")[0] for path in paths})
    for path in sorted(paths):
        subject, _, *activity = path.stem.split("-")
        yield (
            path,
            LABELS[LABELS_BY_ACTIVITY[activity[0]]] if activity else path.parent.name,
            subjects.index(subject) % FOLD_COUNT,
        )


def iter_patch_clips(data_directory: Path) -> Iterator[Clip]:
    for path, group, fold in iter_patch_files(data_directory):
        acceleration_g = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:]
        label = LABELS.index(group) if group in LABELS else NONE
        yield _make_clip(group, fold, acceleration_g, label, "-".join(path.stem.split("-")[:2]))


def iter_other_files(data_directory: Path) -> Iterator[tuple[Path, str, int]]:
    """Yield the same for the other devices. Most groups have one subject, so each group is in one fold."""
    for group_index, group in enumerate(OTHER_DEVICES):
        for file_index, path in enumerate(sorted((data_directory / "recordings" / group).iterdir())):
            yield path, group, (file_index if group == "exercise" else group_index) % FOLD_COUNT


def iter_other_clips(data_directory: Path) -> Iterator[Clip]:
    """Yield negative examples from other devices: breathing, small movements and walking."""
    for path, group, fold in iter_other_files(data_directory):
        recording = read_recording(path)
        for sensor in recording.acceleration_g.transpose(1, 2, 0):
            if not np.nan_to_num(sensor).any():
                continue
            interpolated = np.column_stack([interpolate_gaps(axis) for axis in sensor])
            downsampling_factor = round(10 * recording.sample_rate_hz)
            clip = _make_clip(
                group,
                fold,
                signal.resample_poly(interpolated, 10 * RATE_HZ, downsampling_factor, padtype="line"),
            )
            if group == "exercise":
                deviation_g = np.abs(np.linalg.norm(clip.acceleration_g, axis=1) - 1)
                clip.labels[ndimage.uniform_filter1d(deviation_g, 5 * RATE_HZ) < MIN_WALKING_DEVIATION_G] = (
                    UNLABELLED
                )
            yield clip


def _simulate_sensor(torso: Torso, duration_s: float, rng: Random) -> Floats:
    sensor = int(rng.choice([2, 4, 6, 8]))
    if torso.loose:
        (sensor,) = torso.loose
    recording = simulate_recording(
        torso, duration_s, sensors=(sensor,), sample_rate_hz=4 * RATE_HZ, reference=False
    )
    return np.asarray(signal.resample_poly(recording.acceleration_g[:, 0], 1, 4, padtype="line"))


def iter_simulated_clips(count: int, rng: Random) -> Iterator[Clip]:
    """Yield `count` simulated minutes of random breathing, some with a pause, movement, turn or cough."""
    for index in range(count):
        start_s, event = rng.uniform(15, 35), rng.integers(8)
        torso = Torso(
            int(rng.integers(1000, 2**31)),
            rate_bpm=float(np.clip(rng.lognormal(np.log(16), 0.6), 3, 140)),
            tidal_volume_l=float(np.clip(rng.lognormal(np.log(0.5), 0.6), 0.1, 3)),
            variability=rng.uniform(0, 2),
            posture=str(rng.choice(list(POSTURES))),
            heart_rate_bpm=rng.uniform(45, 110),
            sway=rng.uniform(0, 1.5),
            pauses=[Span(start_s, start_s + rng.uniform(5, 25))] if event < 2 else (),
            movements=[Span(start_s, start_s + rng.uniform(1, 15))] if event == 2 else (),
            posture_changes=[(start_s, str(rng.choice(list(POSTURES))))] if event == 3 else (),
            coughs_s=[start_s] if event == 4 else (),
            loose={6: start_s} if event == 5 and index % 2 else {},
        )
        clip = _make_clip("simulated", index, _simulate_sensor(torso, 60, rng))
        for cough_s in torso.coughs_s:
            clip.labels[round((cough_s - 0.5) * RATE_HZ) : round((cough_s + COUGH_S + 0.5) * RATE_HZ)] = COUGH
        yield clip


def _iter_sleep_volumes(data_directory: Path) -> Iterator[tuple[int, Floats]]:
    """Yield the fold and volume of each real sleep recording, with its apnoeas and recovery breaths."""
    for fold, path in enumerate(sorted((data_directory / "irregular" / "nights").iterdir())):
        for belt in pd.read_csv(path)[["chest", "abdomen"]].to_numpy(float).T:
            yield fold % FOLD_COUNT, signal.resample_poly(belt, RATE_HZ, 1)
    for path in sorted((data_directory / "irregular" / "cpap").iterdir())[::3]:
        yield 0, integrate_flow(pd.read_csv(path).flow.to_numpy())


def iter_sleep_clips(data_directory: Path, count: int, rng: Random) -> Iterator[Clip]:
    """Yield `count` minutes in which a real sleep volume rotates a simulated, non-breathing torso."""
    volumes = [
        (fold, volume / np.median(compute_moving_range(volume, 8)))
        for fold, volume in _iter_sleep_volumes(data_directory)
    ]
    for index in range(count):
        fold, volume = volumes[index % len(volumes)]
        breaths = volume[rng.integers(len(volume) - 2 * CLIP_LENGTH) :][: 2 * CLIP_LENGTH]
        torso = Torso(1000 + index, tidal_volume_l=0, posture="supine", sway=rng.uniform(0, 1) ** 2)
        angle_deg = rng.uniform(0.5, 2.5) * (breaths - np.median(breaths))
        rotation = Rotation.from_rotvec(np.outer(angle_deg, (1, 0, 0)), degrees=True)
        yield _make_clip("sleeping", fold, rotation.apply(_simulate_sensor(torso, 60, rng)))
