"""Construction of the augmented training set, training of the network, and writing of its weights."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

from accuracy.activity.augmentation import (
    add_heartbeat,
    add_trunk_motion,
    apply_time_scaling,
    simulate_random_device,
    splice_clips,
)
from accuracy.activity.dataset import CLIP_LENGTH, EATING, SPEECH, UNLABELLED, Clip, Random
from accuracy.scoring import RATE_HZ
from chestwave.dsp.arrays import Floats, Ints
from chestwave.measures.activity import NETWORK_FORMAT_VERSION, ActivityNetwork
from chestwave.measures.activity_features import DescriptorExtractor, compute_activity_features

#: The number of examples drawn from each group of clips.
EXAMPLE_COUNTS = {
    "speech": 4000,
    "eating": 200,
    "cough": 2500,
    "laugh": 1300,
    "patch": 4000,
    "fast": 4000,
    "simulated": 1200,
    "sleeping": 700,
    "exercise": 400,
    "shirt": 400,
    **dict.fromkeys(("rig", "keyed", "noisy", "paced"), 200),
    "shallow": 60,
}
ACTIVITY_GROUPS = ("speech", "eating", "cough", "laugh")
# The probability of each augmentation.
TIME_SCALING_PROBABILITY, SPLICE_PROBABILITY = 0.5, 0.45
TRUNK_MOTION_PROBABILITY, HEARTBEAT_PROBABILITY, ORIGINAL_DEVICE_PROBABILITY = 0.15, 0.2, 0.25
# The probabilities that a spliced cough or laugh is a single burst, and that a spliced cough is attenuated.
BURST_PROBABILITY, ATTENUATION_PROBABILITY = 0.7, 0.5
# Adjacent seconds are correlated, so only this fraction is used, plus those near a label boundary.
SUBSAMPLING_FRACTION = 0.25
# The logits of several small networks are averaged, which is equivalent to one wide network.
ENSEMBLE_SIZE, HIDDEN_UNIT_COUNT, EPOCH_COUNT, WEIGHT_DECAY = 4, 24, 20, 0.1
# The weights are rounded to thousandths, so that the file compresses well.
QUANTIZATION_SCALE = 1000


@dataclass(frozen=True, eq=False)
class TrainingSet:
    features: Floats
    labels: Ints
    folds: Ints


def _iter_examples(clips: Sequence[Clip], rng: Random) -> Iterator[Clip]:
    groups, quiet_clips = defaultdict(list), {}
    # The background clips for splicing, by fold and group.
    backgrounds: dict[int, dict[str, list[Clip]]] = defaultdict(dict)
    for clip in clips:
        groups[clip.group].append(clip)
        if clip.group == "patch":
            quiet_clips[clip.session] = clip
        if clip.group not in (*ACTIVITY_GROUPS, "fast", "exercise"):
            backgrounds[clip.fold].setdefault(clip.group, []).append(clip)
    for group, count in EXAMPLE_COUNTS.items():
        for index in range(count):
            clip = groups[group][index % len(groups[group])]
            if clip.session and rng.random() < TIME_SCALING_PROBABILITY:
                clip = apply_time_scaling(clip, rng)
            if not clip.session:
                yield clip.sample_excerpt(2 * CLIP_LENGTH, rng)
            elif rng.random() < SPLICE_PROBABILITY:
                # Negative examples are spliced too, or the network would learn to detect the splice.
                candidates = backgrounds[clip.fold][rng.choice(list(backgrounds[clip.fold]))]
                candidate = candidates[rng.integers(len(candidates))].sample_excerpt(CLIP_LENGTH, rng)
                background = quiet_clips.get(clip.session, candidate) if rng.random() < 0.5 else candidate
                is_attenuated = group == "cough" and rng.random() < ATTENUATION_PROBABILITY
                is_burst = group in ("cough", "laugh") and rng.random() < BURST_PROBABILITY
                yield splice_clips(background, clip, rng, is_attenuated * rng.uniform(0.4, 1), is_burst)
            else:
                yield clip


def build_training_set(clips: Sequence[Clip], rng: Random) -> TrainingSet:
    examples = []
    for clip in _iter_examples(clips, rng):
        acceleration_g = clip.acceleration_g
        if rng.random() < (
            TRUNK_MOTION_PROBABILITY if clip.group in ACTIVITY_GROUPS else 2 * TRUNK_MOTION_PROBABILITY
        ):
            acceleration_g = add_trunk_motion(acceleration_g, rng)
        if rng.random() < HEARTBEAT_PROBABILITY:
            acceleration_g = add_heartbeat(acceleration_g, rng)
        acceleration_g, rate_hz = (
            (acceleration_g, RATE_HZ)
            if rng.random() < ORIGINAL_DEVICE_PROBABILITY
            else simulate_random_device(acceleration_g, rng)
        )
        descriptors = DescriptorExtractor(rate_hz, (6,), (6,)).push(acceleration_g[:, None])[:, 0]
        labels = clip.labels[RATE_HZ // 2 :: RATE_HZ][: len(descriptors)]
        boundary_mask = np.convolve(np.diff(labels, prepend=labels[0]) != 0, np.ones(4), "same") > 0
        selected_mask = boundary_mask | (rng.random(len(labels)) < SUBSAMPLING_FRACTION)
        selected_mask &= (labels != UNLABELLED) & ~np.isnan(descriptors["gravity"][:, 0])
        examples.append(
            (
                compute_activity_features(descriptors)[selected_mask],
                labels[selected_mask],
                np.full(selected_mask.sum(), clip.fold),
            )
        )
    return TrainingSet(*map(np.concatenate, zip(*examples, strict=True)))


def _fit_classifiers(
    training_set: TrainingSet, test_fold: int | None, layers: tuple[int, ...], ensemble_size: int
) -> tuple[Floats, Floats, list[Any]]:
    """Return the features' mean and standard deviation, and classifiers trained without `test_fold`."""
    training_mask = training_set.folds != test_fold
    values, labels = training_set.features[training_mask], training_set.labels[training_mask]
    # As a separate class, eating is almost never predicted.
    labels = np.where(labels == EATING, SPEECH, labels)
    mean, std = values.mean(axis=0), values.std(axis=0)
    values = (values - mean) / std
    classifiers = [
        MLPClassifier(layers, alpha=WEIGHT_DECAY, batch_size=512, max_iter=EPOCH_COUNT, random_state=seed)
        for seed in range(ensemble_size)
    ]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return mean, std, [classifier.fit(values, labels) for classifier in classifiers]


def fit_network(training_set: TrainingSet, test_fold: int | None = None) -> ActivityNetwork:
    mean, std, classifiers = _fit_classifiers(training_set, test_fold, (HIDDEN_UNIT_COUNT,), ENSEMBLE_SIZE)
    return ActivityNetwork(
        mean,
        std,
        np.hstack([classifier.coefs_[0] for classifier in classifiers]),
        np.hstack([classifier.intercepts_[0] for classifier in classifiers]),
        np.vstack([classifier.coefs_[1] for classifier in classifiers]) / ENSEMBLE_SIZE,
        np.mean([classifier.intercepts_[1] for classifier in classifiers], axis=0),
    )


def fit_linear_baseline(training_set: TrainingSet, test_fold: int | None = None) -> ActivityNetwork:
    """Fit logistic regression, and express each of its logits as a pair of opposite ReLU units."""
    mean, std, (classifier,) = _fit_classifiers(training_set, test_fold, (), 1)
    (slopes,), (bias,) = classifier.coefs_, classifier.intercepts_
    signed_identity = np.vstack([np.eye(len(bias)), -np.eye(len(bias))])
    return ActivityNetwork(
        mean, std, slopes @ signed_identity.T, np.zeros(len(signed_identity)), signed_identity, bias
    )


def write_network(network: ActivityNetwork, path: Path) -> None:
    """Write `network` to `path` in the format that `activity.read_network` reads."""
    arrays: dict[str, Any] = {
        name: np.rint(QUANTIZATION_SCALE * values).astype(np.float32) / QUANTIZATION_SCALE
        for name, values in vars(network).items()
    }
    np.savez_compressed(path, format_version=NETWORK_FORMAT_VERSION, **arrays)
