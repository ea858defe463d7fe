"""The placement search: the MMSE fit of every subset of the sensors (Siqueira et al. 2019, section II-E).

A subset is indexed by a bitmask of its sensors. The paper solves each subset separately. Here, adding a
sensor to a subset lowers the error by the reference's projection on the part of that sensor that is
orthogonal to the subset: three directions, from one step of a block Cholesky factorisation. Each sensor
doubles the number of subsets in one batched matrix product, and the results are the same.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from chestwave.core.chunked import AnyRecording
from chestwave.core.provenance import has_sensor_positions
from chestwave.core.tables import RowTuple
from chestwave.core.text import describe_sensor_set
from chestwave.dsp.arrays import Floats, Ints
from chestwave.estimation import mmse
from chestwave.estimation.health import select_active_sensors
from chestwave.estimation.reference import require_reference
from chestwave.estimation.waveform import Score

# The number of errors, subsets times delays, in one batch: 1 MB, which fits in the processor's cache.
ERROR_BATCH_SIZE = 2**17
# All subsets are fitted to the same samples, so a mostly missing sensor would leave too few for the others.
MIN_PRESENT_FRACTION = 0.5
# Another sensor is worthwhile only if it explains this much more of the reference's power.
NMSE_TOLERANCE = 0.02
# Above this, the fit misses half of the reference's power on held-out data.
MAX_ACCEPTABLE_NMSE = 0.5


@dataclass(frozen=True)
class Subset:
    sensors: tuple[int, ...]
    score: Score

    @property
    def cv_nmse(self) -> float:
        return np.nan if self.score.cv_nmse is None else self.score.cv_nmse


class BestSubsets(RowTuple[Subset]):
    def _get_columns(self) -> dict[str, Any]:
        rows = [build_subset_row(subset) | {"sensors": format_sensor_cell(subset.sensors)} for subset in self]
        return {name: [row[name] for row in rows] for name in rows[0]}


@dataclass(frozen=True, eq=False)
class Placement:
    """The result of a search. The arrays are indexed by a bitmask in which bit k is ``sensors[k]``."""

    sensors: tuple[int, ...]
    nmse: Floats
    delay_s: Floats
    #: The subset with the lowest NMSE for each size, from one sensor up.
    best: BestSubsets
    max_delay_s: float
    reference_kind: str
    notices: tuple[str, ...]

    @cached_property
    def sizes(self) -> Ints:
        return np.asarray(np.bitwise_count(np.arange(len(self.nmse))))

    @property
    def minimal_subset(self) -> Subset:
        """The smallest of `best` whose cross-validated error is within `NMSE_TOLERANCE` of the lowest."""
        return self.best[find_first_within_tolerance([subset.cv_nmse for subset in self.best])]

    @property
    def enough(self) -> Subset | None:
        """`minimal_subset`, or None if no subset has an acceptable fit."""
        return self.minimal_subset if _has_acceptable_fit(self.best) else None

    def get_subset_sensors(self, bitmask: int) -> tuple[int, ...]:
        return _decode_subset(self.sensors, bitmask)

    def nmse_of(self, sensors: Iterable[int]) -> float:
        """Return the in-sample error of one subset.

        Parameters
        ----------
        sensors
            The positions of the subset. If one of them was not searched, the result is NaN.
        """
        requested = set(sensors)
        if not requested.issubset(self.sensors):
            return np.nan
        return float(self.nmse[sum(1 << self.sensors.index(sensor) for sensor in requested)])


def search_placement(recording: AnyRecording, sensors: Iterable[int] | None = None) -> Placement:
    """Fit every subset of the usable `sensors`, by default all, to the reference of `recording`."""
    require_reference(recording)
    selected = recording if sensors is None else recording.select(sensors)
    return search_usable_placement(*select_usable_sensors(selected))


def select_usable_sensors(recording: AnyRecording) -> tuple[AnyRecording, tuple[str, ...]]:
    """Return `recording` with its active and mostly present sensors, and notices that name the others."""
    active, notices = select_active_sensors(recording)
    mmse.require_sensors(active)
    valid_counts = np.count_nonzero(mmse.compute_sensor_valid_mask(active), axis=0)
    fractions = dict(zip(active.sensors, valid_counts / valid_counts.max(), strict=True))
    usable = sorted(sensor for sensor, fraction in fractions.items() if fraction >= MIN_PRESENT_FRACTION)
    notices += tuple(
        f"left out sensor {sensor}: it lacks {1 - fraction:.0%} of the samples"
        for sensor, fraction in fractions.items()
        if sensor not in usable
    )
    return active.select(usable), notices


def search_usable_placement(usable: AnyRecording, notices: tuple[str, ...]) -> Placement:
    """Fit every subset at every delay. `usable` and `notices` are the result of `select_usable_sensors`."""
    kind, moments = require_reference(usable).kind, mmse.compute_moments(usable)
    nmse, delays = _search_subsets(moments)
    sizes, best = np.bitwise_count(np.arange(len(nmse))), []
    for size in range(1, len(usable.sensors) + 1):
        members = _decode_subset(usable.sensors, int(np.where(sizes == size, nmse, np.inf).argmin()))
        best.append(Subset(members, mmse.fit_mmse(moments.select(members)).score))
    notices += mmse.build_mmse_notices(usable, moments, best[-1].score)
    if not _has_acceptable_fit(best):
        notices += (
            f"no subset explains half of the {kind} reference on held-out data, so their order means little: "
            "look for movement, and check the reference",
        )
    delay_s, max_delay_s = delays / usable.sample_rate_hz, moments.max_delay / usable.sample_rate_hz
    return Placement(usable.sensors, nmse, delay_s, BestSubsets(best), max_delay_s, kind, notices)


def find_first_within_tolerance(errors: list[float]) -> int:
    return int(np.argmax(np.array(errors) <= np.nanmin(errors) + NMSE_TOLERANCE))


def build_subset_row(subset: Subset) -> dict[str, Any]:
    return {
        "size": len(subset.sensors),
        "sensors": subset.sensors,
        "nmse": subset.score.nmse,
        "cv_nmse": subset.cv_nmse,
        "delay_s": subset.score.delay_s,
    }


def format_sensor_cell(sensors: Iterable[int]) -> str:
    return " ".join(map(str, sorted(sensors)))


def format_sensor_list(sensors: Iterable[int]) -> str:
    return ", ".join(map(str, sorted(sensors)))


def format_placement_summary(placement: Placement, recording: AnyRecording) -> str:
    """Summarise the `placement` search of `recording` in one line."""
    subset, full_set = placement.enough, placement.best[-1]
    if subset is None:
        return f"no set of sensors will do; all: {_format_errors(full_set)}"
    sensors_text = describe_sensor_set(subset.sensors, has_sensor_positions(recording))
    text = f"keep {sensors_text}: {_format_errors(subset)}"
    return text if subset is full_set else f"{text}; all: {full_set.score.nmse:.3f} ({full_set.cv_nmse:.3f})"


def _format_errors(subset: Subset) -> str:
    return f"NMSE {subset.score.nmse:.3f} (cross-validated {subset.cv_nmse:.3f})"


def _has_acceptable_fit(subsets: Iterable[Subset]) -> bool:
    return any(subset.cv_nmse <= MAX_ACCEPTABLE_NMSE for subset in subsets)


def _decode_subset(sensors: tuple[int, ...], bitmask: int) -> tuple[int, ...]:
    return tuple(sensor for bit, sensor in enumerate(sensors) if bitmask >> bit & 1)


def _search_subsets(moments: mmse.Moments) -> tuple[Floats, Ints]:
    """Return the NMSE and the best delay in samples of each subset, indexed by its bitmask."""
    gram, cross, energy = (moment.sum(axis=0) for moment in (moments.gram, moments.cross, moments.energy))
    sensor_directions = [weights.reshape(-1, len(gram)) for weights in _iter_orthogonal_directions(gram)]
    subset_count = 2 ** len(moments.sensors)
    min_errors, delay_indices = np.full(subset_count, np.inf), np.zeros(subset_count, dtype=int)
    batch_size = max(1, ERROR_BATCH_SIZE // subset_count)
    for start in range(0, len(energy), batch_size):
        delays = slice(start, start + batch_size)
        errors = energy[None, delays]
        for directions in sensor_directions:
            projections = (directions @ cross[:, delays]).reshape(len(errors), 3, -1)
            errors = np.concatenate([errors, errors - np.einsum("sad,sad->sd", projections, projections)])
        batch_errors = errors.min(axis=1)
        delay_indices = np.where(batch_errors < min_errors, start + errors.argmin(axis=1), delay_indices)
        min_errors = np.minimum(min_errors, batch_errors)
    return np.maximum(min_errors, 0.0) / moments.reference_energy, delay_indices - moments.max_delay


def _iter_orthogonal_directions(gram: Floats) -> Iterator[Floats]:
    """Yield each sensor's orthonormal complement to every subset of the earlier sensors.

    The directions are weights of the channels, shape (subset_count, 3, channel_count).
    """
    scale = mmse.compute_unit_energy_scale(gram)
    # For each subset, the Gram matrix and the weights of the remaining channels minus their fit by it.
    residual, weights = (gram * np.outer(scale, scale))[None], np.diag(scale)[None]
    while residual.shape[1]:
        eigenvalues, eigenvectors = np.linalg.eigh(residual[:, :3, :3])
        clipped_eigenvalues = np.maximum(eigenvalues, mmse.GRAM_RANK_TOLERANCE)
        gains = (eigenvalues > mmse.GRAM_RANK_TOLERANCE) / np.sqrt(clipped_eigenvalues)
        whitener = gains[:, :, None] * eigenvectors.mT
        directions, overlap = whitener @ weights[:, :3], whitener @ residual[:, :3, 3:]
        yield directions
        residual, weights = residual[:, 3:, 3:], weights[:, 3:]
        residual = np.concatenate([residual, residual - overlap.mT @ overlap])
        weights = np.concatenate([weights, weights - overlap.mT @ directions])
