"""The simulated subject's breathing pattern: variable breaths, rate and depth changes, pauses and apnoeas.

Breaths are laid out on a breath clock, on which breath k starts near k. A piecewise-linear function maps
seconds to that clock. It is constant during a pause, and each of its intervals holds an integer number of
breaths, so a pause or a `BreathRun` starts and ends exactly as requested, with the lungs at rest.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chestwave.core.annotations import Span
from chestwave.core.errors import ChestwaveError
from chestwave.dsp.arrays import Floats, Ints, Mask
from chestwave.io.formats.cwr_layout import MAX_DURATION_H

# The increment of the SplitMix64 generator (Steele, Lea and Flood 2014).
SPLITMIX_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
# Smoothstep interpolation between values that are uniform in -1..1 has a variance of (1/3) * (26/35).
SMOOTH_NOISE_RMS = (26 / 105) ** 0.5
SINGLE_CHANNEL = np.zeros(1, dtype=np.int64)

# At a variability of 1, a breath's duration varies by about 9 % and its depth by about 15 %, as at rest.
ONSET_JITTER_BREATHS, ONSET_DRIFT_BREATHS = 0.1, 0.2
DEPTH_JITTER, DEPTH_DRIFT = 0.2, 0.1
BREATHS_PER_DRIFT = 9
INSPIRATORY_FRACTION, INSPIRATORY_FRACTION_JITTER = 0.42, 0.04
# Expiration is passive: its flow peaks early and then decays.
EXPIRATION_SKEW = 1.4
# The maximum distance of an onset from its breath index, at the maximum variability.
MAX_ONSET_OFFSET_BREATHS = 3

CHEYNE_STOKES, OBSTRUCTIVE, CENTRAL = "cheyne-stokes", "obstructive", "central"
# Depths relative to the baseline, evenly spaced from the start of a run to its end.
CRESCENDO_DECRESCENDO_DEPTHS = (0.1, 1.1, 1.7, 1.1, 0.1)
OBSTRUCTED_EFFORT_DEPTHS = (0.3, 0.9)
RECOVERY_DEPTHS = (2.3, 1.3, 1.0, 0.8)
# At a variability of 1, the duration of each apnoea and each run varies by up to this fraction.
LENGTH_JITTER = 0.15
# Long enough for a breath in each phase of a cycle.
MIN_CYCLE_PHASE_S = 5.0


def _hash_splitmix(state: Ints) -> Ints:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


def smoothstep(fraction: Floats) -> Floats:
    """Return the cubic Hermite step, which rises from 0 to 1 as `fraction` does and is constant outside."""
    fraction = np.clip(fraction, 0.0, 1.0)
    return fraction * fraction * (3 - 2 * fraction)


@dataclass(frozen=True)
class SeededNoise:
    """Counter-based noise: each value depends only on the seed, the name, the channel and the index.

    Any interval can therefore be computed on its own. Changing a `name` changes every simulated recording.
    """

    seed: int
    name: str

    def sample_uniform(self, indices: Ints, channels: Ints = SINGLE_CHANNEL) -> Floats:
        """Return independent uniform values in -1..1, shape (*channels.shape, len(indices))."""
        seed_hash = _hash_splitmix(np.array([self.seed % 2**64], dtype=np.uint64))
        key = seed_hash + np.uint64(zlib.crc32(self.name.encode()))
        streams = _hash_splitmix(_hash_splitmix(key) + channels.astype(np.uint64) * SPLITMIX_INCREMENT)
        hashes = _hash_splitmix(streams[..., None] + indices.astype(np.uint64) * SPLITMIX_INCREMENT)
        return (hashes >> np.uint64(11)) / 2.0**52 - 1.0

    def sample_smooth(self, position: Floats, channels: Ints = SINGLE_CHANNEL) -> Floats:
        """Return unit-RMS value noise with knots at the integers, shape (*channels.shape, len(position))."""
        integer_part = np.floor(position)
        knots, knot_indices = np.unique(integer_part.astype(np.int64), return_inverse=True)
        left = self.sample_uniform(knots, channels) / SMOOTH_NOISE_RMS
        rise = self.sample_uniform(knots + 1, channels) / SMOOTH_NOISE_RMS - left
        weight = smoothstep(position - integer_part)
        values: Floats = left.take(knot_indices, axis=-1) + rise.take(knot_indices, axis=-1) * weight
        return values


@dataclass(frozen=True)
class BreathRun:
    """An integer number of breaths that fill `span`, with their own depth profile."""

    span: Span
    #: Depths relative to the baseline, evenly spaced from the start of the span to its end.
    depths: tuple[float, ...]
    #: True if the airway is closed: the chest wall moves without airflow.
    obstructed: bool = False


@dataclass(frozen=True, eq=False)
class BreathPhase:
    """The respiratory phase at each time: 0 at the onset, pi at end-inspiration, 2 pi at end-expiration."""

    angle_rad: Floats
    speed_rad_s: Floats
    depth: Floats
    obstructed: Mask

    def compute_excursion(self, lag_rad: Floats | float = 0.0) -> Floats:
        """Return the excursion above rest in tidal volumes. `lag_rad` gives an exact Lissajous ellipse."""
        excursion: Floats = self.depth * (np.cos(lag_rad) - np.cos(self.angle_rad - lag_rad)) / 2
        return excursion

    @property
    def excursion_per_s(self) -> Floats:
        velocity: Floats = self.depth * np.sin(self.angle_rad) * self.speed_rad_s / 2
        return velocity


class BreathingModel:
    """The phase and depth of breathing at any time.

    `rates_bpm` and `depths` hold (from_s, value) in time order, and the first rate applies from 0 s.
    """

    def __init__(
        self,
        seed: int,
        rates_bpm: Sequence[tuple[float, float]],
        depths: Sequence[tuple[float, float]],
        pauses: Sequence[Span],
        runs: Sequence[BreathRun],
        variability: float,
    ) -> None:
        self._seed, self._variability = seed, variability
        rate_from_s, rate_bpm = np.array(rates_bpm, dtype=np.float64).T
        spans = (*pauses, *(run.span for run in runs))
        self._edges_s = np.union1d(rate_from_s, [t for span in spans for t in (span.start_s, span.end_s)])
        rate_hz = rate_bpm[np.searchsorted(rate_from_s, self._edges_s, side="right") - 1] / 60
        durations_s: Floats = np.diff(self._edges_s)
        counts: Ints = np.rint(durations_s * rate_hz[:-1]).clip(min=1).astype(np.int64)
        for pause in pauses:
            counts[slice(*self._find_edge_indices(pause))] = 0
        first_breaths = np.r_[0, np.cumsum(counts)]
        self._edge_clock = self._compute_onset_clock(first_breaths)
        self._slopes = np.append(np.diff(self._edge_clock) / durations_s, rate_hz[-1])
        self._depth_clock, _ = self._to_breath_clock(np.array([from_s for from_s, _ in depths], np.float64))
        self._depths = np.array([1.0, *(depth for _, depth in depths)])
        # The relative depth of each breath in a run, and whether it is obstructed, by breath index.
        self._run_breaths: dict[int, tuple[float, bool]] = {}
        for run in runs:
            breath_indices = range(*first_breaths[self._find_edge_indices(run.span)])
            midpoints = np.linspace(0, len(run.depths) - 1, 2 * len(breath_indices) + 1)[1::2]
            run_depths = np.interp(midpoints, range(len(run.depths)), run.depths)
            self._run_breaths |= {
                index: (depth, run.obstructed)
                for index, depth in zip(breath_indices, run_depths, strict=True)
            }

    def _find_edge_indices(self, span: Span) -> Ints:
        return np.searchsorted(self._edges_s, [span.start_s, span.end_s])

    def _generate_variation(self, name: str, breaths: Ints, jitter: float, drift: float = 0.0) -> Floats:
        white = SeededNoise(self._seed, name).sample_uniform(breaths)[0]
        correlated = SeededNoise(self._seed, f"{name} drift").sample_smooth(breaths / BREATHS_PER_DRIFT)[0]
        variation: Floats = self._variability * (jitter * white + drift * correlated)
        return variation

    def _compute_onset_clock(self, breaths: Ints) -> Floats:
        onsets = self._generate_variation("onset", breaths, ONSET_JITTER_BREATHS, ONSET_DRIFT_BREATHS)
        onsets += breaths
        return onsets

    def _to_breath_clock(self, time_s: Floats) -> tuple[Floats, Floats]:
        interval = np.maximum(np.searchsorted(self._edges_s, time_s, side="right") - 1, 0)
        slope = self._slopes[interval]
        return self._edge_clock[interval] + slope * (time_s - self._edges_s[interval]), slope

    def compute_phase(self, time_s: Floats) -> BreathPhase:
        clock, slope = self._to_breath_clock(time_s)
        nominal_indices = np.unique(np.floor(clock).astype(np.int64))
        offsets = np.arange(-MAX_ONSET_OFFSET_BREATHS, MAX_ONSET_OFFSET_BREATHS + 1)
        breaths = np.unique(nominal_indices[:, None] + offsets)
        onsets = self._compute_onset_clock(breaths)
        index = np.searchsorted(onsets, clock, side="right") - 1
        length = onsets[index + 1] - onsets[index]
        elapsed = (clock - onsets[index]) / length
        duty_jitter = self._generate_variation("share", breaths, INSPIRATORY_FRACTION_JITTER)
        duty = INSPIRATORY_FRACTION + duty_jitter[index]
        remaining = (1 - elapsed) / (1 - duty)
        inspiring = elapsed < duty
        half_cycles = np.where(inspiring, elapsed / duty, 2 - remaining**EXPIRATION_SKEW)
        phase_rate = np.where(
            inspiring, 1 / duty, EXPIRATION_SKEW * remaining ** (EXPIRATION_SKEW - 1) / (1 - duty)
        )
        depth = np.exp(self._generate_variation("depth", breaths, DEPTH_JITTER, DEPTH_DRIFT))
        # A breath keeps its initial depth, so the volume is continuous.
        depth *= self._depths[np.searchsorted(self._depth_clock, onsets, side="right")]
        run_depth, obstructed = self._get_run_parameters(breaths)
        return BreathPhase(
            np.pi * half_cycles,
            np.pi * phase_rate * slope / length,
            (depth * run_depth)[index],
            obstructed[index],
        )

    def _get_run_parameters(self, breaths: Ints) -> tuple[Floats, Mask]:
        rows = np.array([self._run_breaths.get(index, (1.0, False)) for index in breaths.tolist()]).reshape(
            -1, 2
        )
        return rows[:, 0], rows[:, 1] > 0

    def compute_onsets_s(self, start_s: float, end_s: float) -> Floats:
        first, last = self._to_breath_clock(np.array([start_s, end_s], dtype=np.float64))[0]
        breaths = np.arange(int(first) - MAX_ONSET_OFFSET_BREATHS, int(last) + MAX_ONSET_OFFSET_BREATHS)
        clock = self._compute_onset_clock(breaths[~self._get_run_parameters(breaths)[1]])
        # side="right" assigns an onset at the clock value of a pause to the interval after the pause.
        interval = np.maximum(np.searchsorted(self._edge_clock, clock, side="right") - 1, 0)
        advancing_mask = self._slopes[interval] > 0
        clock, interval = clock[advancing_mask], interval[advancing_mask]
        time_s = self._edges_s[interval] + (clock - self._edge_clock[interval]) / self._slopes[interval]
        onsets_s: Floats = time_s[(start_s <= time_s) & (time_s < end_s)]
        return onsets_s


@dataclass(frozen=True)
class PeriodicBreathing:
    """An interval of alternating apnoeas and runs of breaths, which starts with an apnoea."""

    start_s: float
    end_s: float
    #: "cheyne-stokes": central apnoeas, separated by a crescendo-decrescendo pattern.
    #: "obstructive": effort continues against a closed airway, and large recovery breaths follow.
    kind: str = CHEYNE_STOKES
    #: The mean time from the start of one apnoea to the next, and the mean length of one.
    cycle_s: float = 60.0
    apnoea_s: float = 20.0

    def __post_init__(self) -> None:
        if self.kind not in (CHEYNE_STOKES, OBSTRUCTIVE):
            raise ChestwaveError(
                f"the kind of periodic breathing is {self.kind!r}: choose {CHEYNE_STOKES} or {OBSTRUCTIVE}"
            )
        if not MIN_CYCLE_PHASE_S <= self.apnoea_s <= self.cycle_s - MIN_CYCLE_PHASE_S:
            raise ChestwaveError(
                f"an apnoea of {self.apnoea_s:g} s does not fit a cycle of {self.cycle_s:g} s: "
                f"give the apnoea and the rest of the cycle {MIN_CYCLE_PHASE_S:g} s or more each"
            )
        if not self.cycle_s <= self.end_s - self.start_s <= MAX_DURATION_H * 3600:
            raise ChestwaveError(
                f"periodic breathing cannot last from {self.start_s:g} to {self.end_s:g} s: "
                f"give it between one cycle ({self.cycle_s:g} s) and {MAX_DURATION_H:g} hours"
            )

    def generate_cycles(self, seed: int, variability: float) -> list[tuple[Span, Span]]:
        """Return each apnoea, with its kind as the ``reason``, and the span of the breaths after it."""
        cycle_count = int((self.end_s - self.start_s) / self.cycle_s)
        noise = SeededNoise(seed, f"periodic {self.start_s:g}")
        jitter = noise.sample_uniform(np.arange(cycle_count), np.arange(2)).T
        nominal_s = np.array([self.apnoea_s, self.cycle_s - self.apnoea_s])
        lengths_s = nominal_s * (1 + variability * LENGTH_JITTER * jitter)
        lengths_s *= nominal_s / lengths_s.mean(axis=0)
        # The remainder of the interval after its complete cycles extends the last run of breaths.
        edges_s = [self.start_s, *(self.start_s + np.cumsum(lengths_s)[:-1]).tolist(), self.end_s]
        reason = OBSTRUCTIVE if self.kind == OBSTRUCTIVE else CENTRAL
        return [
            (Span(start_s, middle_s, reason), Span(middle_s, end_s))
            for start_s, middle_s, end_s in zip(edges_s[::2], edges_s[1::2], edges_s[2::2], strict=False)
        ]


def build_breath_runs(apnoea: Span, recovery: Span) -> list[BreathRun]:
    """Return the depth profiles of one cycle. A central `apnoea` has no breaths."""
    if apnoea.reason == CENTRAL:
        return [BreathRun(recovery, CRESCENDO_DECRESCENDO_DEPTHS)]
    return [
        BreathRun(apnoea, OBSTRUCTED_EFFORT_DEPTHS, obstructed=True),
        BreathRun(recovery, RECOVERY_DEPTHS),
    ]
