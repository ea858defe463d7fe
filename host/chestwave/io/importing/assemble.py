"""Build a recording from an importer's channels: convert them to g, and screen them for logger artifacts."""

from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from chestwave.core.annotations import Marker
from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import format_sensors
from chestwave.core.recording import Recording, Reference
from chestwave.dsp.arrays import Floats, Mask, find_runs
from chestwave.dsp.resampling import is_sparse, resample_signal
from chestwave.io.importing.grid import InvalidTimestampsError, Timestamps
from chestwave.io.importing.layout import ChannelLayout, ImportOptions
from chestwave.io.importing.names import UNITS_PER_LITRE, ChannelName, ReferenceKind, format_names
from chestwave.io.importing.timeline import (
    SignalGroup,
    SpooledArray,
    UniformSignals,
    align_to_common_grid,
    discard_timestamps,
)
from chestwave.io.importing.units import compute_nonzero_mask, infer_axis_scales

# No body-worn accelerometer reaches this. Larger values are codes for missing data, such as -999.
MAX_PLAUSIBLE_G = 250
# Even in a breath hold, noise and the heartbeat change some axis much sooner.
MIN_FLATLINE_S = 5.0
# A log often starts within a number, or with an invalid reading. Real motion is not followed by rest at once.
STARTUP_OUTLIER_G, MAX_STARTUP_OUTLIER_COUNT = 0.5, 3
MAX_BASELINE_RANGE_G, BASELINE_SAMPLE_COUNT = 0.2, 20
# The size of the subsample that identifies unused and duplicated sensors.
SCREENING_PROBE_COUNT = 500


@dataclass(frozen=True)
class SourceChannel:
    """A channel of a file, which is loaded only if it is used."""

    load: Callable[[], Floats]
    #: The rate that the file states.
    rate_hz: float | None
    #: Loads the timestamps, if there are any. Channels with the same function share a clock.
    load_times: Callable[[], Timestamps] | None = None


def resample_to_uniform_grid(
    channels: Sequence[SourceChannel] | Mapping[int, SourceChannel],
    layout: ChannelLayout,
    options: ImportOptions,
    notices: list[str],
) -> UniformSignals:
    """Load the selected channels and resample them onto one uniform grid.

    Parameters
    ----------
    channels
        The file's channels, indexed by the columns of `layout`.
    layout
        Selects the channels and gives their roles.
    options
        The user's import options.
    notices
        Receives the assumptions made.
    """
    by_clock: dict[object, dict[str, int]] = defaultdict(dict)
    for role, column in layout.signal_columns.items():
        by_clock[channels[column].rate_hz, channels[column].load_times][role] = column
    groups = []
    for columns in by_clock.values():
        first_column = next(iter(columns.values()))
        channel, name = channels[first_column], layout.names[first_column]
        signals = {role: SpooledArray(channels[column].load()) for role, column in columns.items()}
        group = SignalGroup(
            signals, channel.rate_hz, label=name.source or name.text if len(by_clock) > 1 else ""
        )
        try:
            if times := channel.load_times and channel.load_times():
                group.start_s, group.times = times.offset_s, times if layout.use_timestamps else None
        except InvalidTimestampsError as error:
            discard_timestamps(group, error, options, notices)
        groups.append(group)
    return align_to_common_grid(groups, options, notices)


def assemble_recording(
    uniform: UniformSignals,
    layout: ChannelLayout,
    options: ImportOptions,
    *,
    file_format: str,
    notices: Sequence[str] = (),
    started: datetime | None = None,
    markers: Iterable[Marker] = (),
) -> ChunkedRecording:
    """Convert signals to g and litres, replace invalid samples with NaN, and return the recording.

    Parameters
    ----------
    uniform
        The signals in the file's units. The recording takes ownership of them.
    layout
        The roles and the names of the signals.
    options
        The user's import options.
    file_format
        The format name for the metadata.
    notices
        The importer's notices so far.
    started
        The start time, unless `uniform` has one.
    markers
        Events in the file's own time base.
    """
    if layout.selectors and not layout.selectors_applied:
        raise ChestwaveError(
            f"{format_names(list(layout.selectors.values()))} in --columns must each be a part of a sensor's "
            f"three names ({format_names([name.text for name in layout.names])}), or the label of its rows"
        )
    sensors, signals = tuple(sorted(layout.sensor_columns)), uniform.signals
    names = {role: layout.names[column] for role, column in layout.signal_columns.items()}
    notices = list(dict.fromkeys([*layout.notices, *notices]))
    empty_names = [name.text for role, name in names.items() if np.isnan(signals[role].read()).all()]
    axis_names = list(names.values())[: 3 * len(sensors)]
    scales = infer_axis_scales(
        _iter_vectors(uniform, sensors, options), uniform.rate_hz, axis_names, options, notices
    )

    screener = _SampleScreener(uniform.sample_count, uniform.rate_hz)
    for sensor, units_per_g, vectors in zip(
        sensors, scales, _iter_vectors(uniform, sensors, options), strict=True
    ):
        vectors /= units_per_g
        screener.screen_sensor(sensor, vectors)
        signals |= {f"a{sensor}_{axis}": SpooledArray(vectors[:, n]) for n, axis in enumerate("xyz")}
    notices += screener.build_notices()
    reference = None
    if layout.reference_column is not None:
        reference = _convert_reference(uniform, layout.reference_kind, names[layout.reference_kind], notices)
        screener.count_signal(signals[layout.reference_kind].read(0, uniform.sample_count)[:, None])
    if not screener.valid_mask.any():
        description = (
            "every signal" if len(empty_names) == len(names) else format_names([*dict.fromkeys(empty_names)])
        )
        raise ChestwaveError(
            f"{description or 'an axis of each row'} is empty or NaN throughout: export it again"
        )
    if not screener.has_variation:
        notices.append("every signal is constant, so the file holds no breathing")

    source_columns = {role: name.text for role, name in names.items() if name.text != role}
    header = Recording(
        np.empty((0, len(sensors), 3), np.float32),
        uniform.rate_hz,
        sensors,
        reference=reference,
        started=uniform.started or started,
        markers=tuple(Marker(round(float(m.time_s - uniform.start_s), 6), m.text) for m in markers),
        lost_frames=int(np.count_nonzero(~screener.valid_mask)),
        notices=tuple(notices),
        metadata={"format": file_format} | ({"columns": source_columns} if source_columns else {}),
    )

    def read_chunks(chunk_size: int) -> Generator[Recording, None, tuple[str, ...]]:
        for start in range(0, uniform.sample_count, chunk_size):
            rows = np.array(
                [signals[role].read(start, min(uniform.sample_count, start + chunk_size)) for role in names]
            )
            yield replace(
                header,
                acceleration_g=rows[: len(axis_names)].T.copy().reshape(rows.shape[1], len(sensors), 3),
                reference=reference and replace(reference, values=rows[-1]),
            )
        return ()

    return ChunkedRecording(header, uniform.sample_count, read_chunks)


def _iter_vectors(
    uniform: UniformSignals, sensors: Sequence[int], options: ImportOptions
) -> Iterator[Floats]:
    """Yield the acceleration of each of `sensors` in the file's unit, without its zero offset."""
    for sensor in sensors:
        vectors = np.array([uniform.signals[f"a{sensor}_{a}"].read(0, uniform.sample_count) for a in "xyz"]).T
        # A sample without all three axes has no direction.
        vectors[np.isnan(vectors).any(axis=1)] = np.nan
        if any(options.zero_offsets):
            # All-zero samples stand for lost ones, and must stay zero.
            vectors[compute_nonzero_mask(vectors)] -= options.zero_offsets
        yield vectors


def _convert_reference(
    uniform: UniformSignals, kind: ReferenceKind, name: ChannelName, notices: list[str]
) -> Reference | None:
    """Scale the reference in `uniform` to L/s or L if `name` has a unit, and return it without samples."""
    values = uniform.signals[kind].read(0, uniform.sample_count)
    if np.isnan(values).all():
        notices.append(f"left out the reference {name.text!r}, which holds no values")
        return None
    if units_per_litre := UNITS_PER_LITRE[kind].get(name.unit):
        uniform.signals[kind] = SpooledArray(values / units_per_litre)
        notices.append(
            f"took {name.text!r} as calibrated in litres, as its unit says, and inspiration as positive"
        )
    return Reference(np.empty(0, np.float32), kind, calibrated=bool(units_per_litre))


class _SampleScreener:
    """Replaces placeholder values with NaN, one sensor at a time, and reports suspect sensors."""

    def __init__(self, sample_count: int, rate_hz: float) -> None:
        #: The samples at which any signal has a value, and whether any signal changes.
        self.valid_mask: Mask = np.zeros(sample_count, bool)
        self.has_variation = False
        self._rate_hz = rate_hz
        self._flatline_mask: Mask = np.ones(sample_count - 1, bool)
        self._outlier_indices: set[int] = set()
        self._invalid_counts: defaultdict[str, Counter[int]] = defaultdict(Counter)
        self._probes: dict[int, Floats] = {}
        self._notices: list[str] = []

    def count_signal(self, values: Floats) -> None:
        self.valid_mask |= np.isfinite(values[:, 0])
        self.has_variation = self.has_variation or bool(
            (np.fmax.reduce(values) > np.fmin.reduce(values)).any()
        )

    def screen_sensor(self, sensor: int, vectors_g: Floats) -> None:
        probes = np.nan_to_num(vectors_g[:: max(1, len(vectors_g) // SCREENING_PROBE_COUNT)])
        implausible_mask = np.any(np.abs(vectors_g) > MAX_PLAUSIBLE_G, axis=1)
        self._invalidate(sensor, vectors_g, implausible_mask, f"values beyond {MAX_PLAUSIBLE_G} g")
        # An all-zero sensor is an unused position. It stays zero, so that it is reported as such.
        if probes.any():
            self._invalidate_zeros(sensor, vectors_g)
            self._invalidate_startup_outliers(vectors_g)
            self._flatline_mask &= (vectors_g[1:] == vectors_g[:-1]).all(axis=1)
        self.count_signal(vectors_g)
        if np.isnan(vectors_g[:, 0]).all():
            self._notices.append(f"sensor {sensor} has no sample with all three axes")
        duplicates = [other for other, values in self._probes.items() if np.array_equal(probes, values)]
        if duplicates and np.ptp(probes, axis=0).any():
            self._notices.append(
                f"sensor {sensor} repeats the values of sensor {duplicates[0]}: check the columns or wiring"
            )
        self._probes[sensor] = probes

    def build_notices(self) -> Iterator[str]:
        if count := len(self._outlier_indices):
            yield f"took as missing the first samples that are far from all that follow ({count})"
        for reason, counts in self._invalid_counts.items():
            yield f"{format_sensors(list(counts))}: took {reason} as missing ({counts.total()})"
        # A flatline is not invalidated, because a pause in a noise-free simulation looks the same.
        flatlines = find_runs(self._flatline_mask, MIN_FLATLINE_S * self._rate_hz)
        if flatlines and not self._flatline_mask.all():
            start_s, end_s = np.divide(flatlines[0], self._rate_hz)
            suffix = {1: "", 2: " and 1 more time"}.get(
                len(flatlines), f" and {len(flatlines) - 1} more times"
            )
            yield (
                f"the acceleration does not change at all from {start_s:.0f} to {end_s:.0f} s{suffix}: "
                "if the logger stalled, delete those rows, or they will read as a pause"
            )
        yield from self._notices

    def _invalidate(self, sensor: int, vectors_g: Floats, mask: Mask, reason: str) -> None:
        if mask.any():
            vectors_g[mask] = np.nan
            self._invalid_counts[reason][sensor] = int(np.count_nonzero(mask))

    def _invalidate_zeros(self, sensor: int, vectors_g: Floats) -> None:
        zero_mask = (vectors_g == 0).all(axis=1)
        if zero_mask.mean() > 0.5 and is_sparse(~zero_mask & np.isfinite(vectors_g[:, 0])):
            time_s = np.arange(len(vectors_g)) / self._rate_hz
            for axis in vectors_g.T:
                axis[:] = resample_signal(time_s, np.where(zero_mask, np.nan, axis), self._rate_hz, len(axis))
            self._notices.append(f"interpolated sensor {sensor}, which has zeros between its samples")
        else:
            self._invalidate(sensor, vectors_g, zero_mask, "zeros on all three axes")

    def _invalidate_startup_outliers(self, vectors_g: Floats) -> None:
        leading, baseline, _ = np.split(
            vectors_g, np.cumsum([MAX_STARTUP_OUTLIER_COUNT, BASELINE_SAMPLE_COUNT])
        )
        if len(baseline) == BASELINE_SAMPLE_COUNT and np.ptp(baseline, axis=0).max() < MAX_BASELINE_RANGE_G:
            outlier_mask = np.abs(leading - baseline[0]).max(axis=1) > STARTUP_OUTLIER_G
            leading[outlier_mask] = np.nan
            self._outlier_indices.update(np.flatnonzero(outlier_mask).tolist())
