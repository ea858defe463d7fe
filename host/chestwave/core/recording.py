"""`Recording`, the in-memory samples and metadata that every layer exchanges, and its conversions."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from chestwave.core.annotations import Marker, Span, mask_to_spans, sum_durations
from chestwave.core.errors import ChestwaveError, import_required_module
from chestwave.core.identity import Identity
from chestwave.core.positions import format_sensors
from chestwave.core.tables import render_card, truncate_list
from chestwave.core.text import (
    format_count,
    format_duration,
    format_sensor_numbers,
    format_timestamp,
    truncate_label,
)
from chestwave.dsp.arrays import Floats, Ints, Mask

if TYPE_CHECKING:
    import mne
    from pandas import DataFrame

CALIBRATED_UNITS = {"flow": "L/s", "belt": "L"}
#: The key in ``metadata["source"]`` under which the simulator stores its parameters.
SOURCE_KEY = "simulated_torso"


@dataclass(frozen=True, eq=False)
class Reference:
    """The breathing signal of another transducer, against which the estimate is scored.

    Parameters
    ----------
    values
        One value for each sample of the recording, NaN where missing.
    kind
        ``"flow"`` for a mask, or ``"belt"`` for a signal that follows volume.
    calibrated
        Whether the unit is L/s (L for a belt) with inspiration positive. Otherwise the scale, offset and
        sign are unknown.

    Examples
    --------
    >>> import numpy as np
    >>> from dataclasses import replace
    >>> belt = chestwave.Reference(np.sin(2 * np.pi * 0.25 * recording.time_s), "belt")
    >>> replace(recording, reference=belt).reference.kind
    'belt'
    """

    values: Floats
    kind: Literal["flow", "belt"]
    calibrated: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """Uniformly sampled acceleration, with its metadata. A missing sample is NaN, so a gap keeps its length.

    Parameters
    ----------
    acceleration_g
        Acceleration including gravity, shape (samples, sensors, 3). Readers return float32, in which a night
        of ten sensors takes 276 MB.
    sample_rate_hz
        The sample rate of the acceleration and of the reference.
    sensors
        The position number of each sensor. It is empty for a recording with only a reference.
    reference
        The signal of a mask or belt, if there is one.
    markers
        Text annotations.
    lost_frames
        The number of samples that are missing from the source.
    clipped
        True where a sensor saturated, shape (samples, sensors). None if the source does not say.
    name, subject, posture
        Labels from the source, which reports show.
    started
        The date and time of the first sample.
    start_time_s
        The time of the first sample on the experiment's clock (``StartTime`` in BIDS).
    standard_mounting
        Whether the axes are known to be x to the subject's left, y to the head and z out of the skin.
    notices
        What the reader assumed or detected, one sentence each.
    metadata
        Other information from the source (format, configuration, calibration), as JSON-compatible values.
    identity
        Opaque. The reader sets it, so that stored results can be matched to their recording.

    Examples
    --------
    >>> import numpy as np
    >>> lying_still_g = np.tile([0.0, 0.0, 1.0], (3000, 1, 1))
    >>> chestwave.Recording(lying_still_g, 100.0, (5,), name="example")
    <Recording 'example': 30 s at 100 Hz; sensor 5>
    """

    acceleration_g: Floats
    sample_rate_hz: float
    sensors: tuple[int, ...]
    _: KW_ONLY
    reference: Reference | None = None
    markers: tuple[Marker, ...] = ()
    lost_frames: int = 0
    clipped: Mask | None = None
    name: str = ""
    subject: str = ""
    posture: str = ""
    started: datetime | None = None
    start_time_s: float | None = None
    standard_mounting: bool = False
    notices: tuple[str, ...] = ()
    metadata: Mapping[str, Any] = field(default_factory=dict)
    identity: Identity = field(default_factory=Identity)

    def __post_init__(self) -> None:
        shape = self.acceleration_g.shape
        if shape[1:] != (len(self.sensors), 3):
            raise ChestwaveError(
                f"acceleration_g has the shape {shape}: give (samples, {len(self.sensors)}, 3)"
            )
        if len(set(self.sensors)) != len(self.sensors):
            raise ChestwaveError(f"sensors {self.sensors} repeat a number: give each position once")
        if not 0 < self.sample_rate_hz < np.inf:
            raise ChestwaveError(f"the sample rate is {self.sample_rate_hz} Hz: give a positive number")
        if self.reference is not None and self.reference.values.shape != shape[:1]:
            raise ChestwaveError(
                f"the reference has the shape {self.reference.values.shape}: give {shape[0]} values, "
                "one for each sample"
            )

    @property
    def samples(self) -> int:
        return len(self.acceleration_g)

    @property
    def duration_s(self) -> float:
        return self.samples / self.sample_rate_hz

    @property
    def time_s(self) -> Floats:
        return np.arange(self.samples) / self.sample_rate_hz

    @property
    def gaps(self) -> tuple[Span, ...]:
        """The intervals in which every sensor and the reference are missing."""
        return mask_to_spans(compute_gap_mask(self), self.sample_rate_hz, "gap")

    def select(self, sensors: Iterable[int]) -> Self:
        """Return the recording with a subset of its sensors.

        Parameters
        ----------
        sensors
            The position numbers to keep, in the order that the result will have.

        Examples
        --------
        >>> recording.select([4, 7]).acceleration_g.shape
        (4800, 2, 3)
        """
        selected_sensors = tuple(sensors)
        if selected_sensors == self.sensors:
            return self
        for sensor in selected_sensors:
            if sensor not in self.sensors:
                choices = ", ".join(map(str, self.sensors)) or "none"
                raise ChestwaveError(
                    f"sensor {sensor} is not in the recording: choose from its sensors ({choices})"
                )
        sensor_indices = [self.sensors.index(sensor) for sensor in selected_sensors]
        return replace(
            self,
            acceleration_g=self.acceleration_g[:, sensor_indices],
            sensors=selected_sensors,
            clipped=None if self.clipped is None else self.clipped[:, sensor_indices],
        )

    def between(self, start_s: float, end_s: float) -> Self:
        """Return an interval of the recording, with its times counted from the interval's start.

        Parameters
        ----------
        start_s, end_s
            The bounds in seconds, which are clipped to the recording.

        Examples
        --------
        >>> recording.between(10, 40).duration_s
        30.0
        """
        start, stop = (max(0, round(min(t, self.duration_s) * self.sample_rate_hz)) for t in (start_s, end_s))
        offset_s = start / self.sample_rate_hz
        cropped = take_samples(self, slice(start, stop))
        markers = (marker for marker in self.markers if start_s <= marker.time_s < end_s)
        return replace(
            cropped,
            markers=tuple(Marker(marker.time_s - offset_s, marker.text) for marker in markers),
            lost_frames=int(compute_gap_mask(cropped).sum()),
            started=self.started and self.started + timedelta(seconds=offset_s),
            start_time_s=None if self.start_time_s is None else self.start_time_s + offset_s,
            identity=self.identity if (start, stop) == (0, self.samples) else Identity(),
        )

    def with_fields(self, **changes: Any) -> Self:
        """Return a copy that shares the arrays, with the field values in `changes`.

        Examples
        --------
        >>> recording.with_fields(subject="P01").subject
        'P01'
        """
        return replace(self, **changes)

    def read_acceleration(self, start: int, stop: int) -> Floats:
        """Return a view of the acceleration from sample index `start` to `stop`.

        Examples
        --------
        >>> recording.read_acceleration(80, 160).shape
        (80, 10, 3)
        """
        return self.acceleration_g[start:stop]

    def to_pandas(self) -> DataFrame:
        """Return a copy as a DataFrame with the columns of an exported CSV, in seconds and g.

        Examples
        --------
        >>> list(recording.select([5]).to_pandas())
        ['time', 'a5_x', 'a5_y', 'a5_z', 'flow']
        """
        return import_required_module("pandas").DataFrame(build_table_columns(self), copy=True)

    def to_mne(self) -> mne.io.RawArray:
        """Return a copy as an MNE Raw, with the axes as ``misc`` channels in g and the reference as ``resp``.

        Markers become annotations. MNE cannot filter NaN, so missing samples are interpolated linearly and
        annotated ``BAD_gap``, or ``BAD_missing`` if other channels have data. Clipping is ``BAD_clipped``,
        and a channel without any sample is listed in ``bads``.

        Examples
        --------
        MNE's methods skip these channel types unless they are picked:

        >>> raw = recording.to_mne().filter(0.1, 1.0, picks="all", verbose=False)
        >>> raw.get_channel_types(["a5_z", "flow"])
        ['misc', 'resp']
        """
        # SciPy takes most of a second to load, which the commands that only read or record should not pay.
        from chestwave.dsp.filters import interpolate_gaps

        library = import_required_module("mne")
        channels = build_table_columns(self)
        del channels["time"]
        if not (channels and self.samples):
            raise ChestwaveError("the recording has no samples to convert: check the input")
        data = np.empty((len(channels), self.samples))
        for row, values in zip(data, channels.values(), strict=True):
            row[:] = interpolate_gaps(values)
        raw = library.io.RawArray(data, _build_mne_info(library, self, channels), verbose=False)
        if started := self.started:
            # A time without a zone is taken as UTC, as when MNE reads an EDF.
            raw.set_meas_date(started.astimezone(UTC) if started.tzinfo else started.replace(tzinfo=UTC))
        if annotations := list(_iter_mne_annotations(self)):
            onsets_s, durations_s, texts, channel_names = map(list, zip(*annotations, strict=True))
            raw.set_annotations(library.Annotations(onsets_s, durations_s, texts, ch_names=channel_names))
        return raw

    def _repr_html_(self) -> str:
        reference, gaps = self.reference, self.gaps
        markers = [f"{truncate_label(m.text)} at {format_timestamp(m.time_s, 1)}" for m in self.markers]
        rows = {
            "Subject": self.subject,
            "Posture": self.posture,
            "Started": self.started.isoformat(" ", "seconds") if self.started else "",
            "Length": f"{format_duration(self.duration_s)} at {self.sample_rate_hz:g} Hz",
            "Sensors": format_sensor_numbers(self.sensors, "number") if self.sensors else "none",
            "Reference": reference.kind + ", calibrated" * reference.calibrated if reference else "none",
            "Gaps": f"{len(gaps):,}, of {format_duration(sum_durations(gaps))} in all" if gaps else "none",
            "Markers": "; ".join(truncate_list(markers)),
        }
        return render_card("Recording", self.name, is_simulated(self.metadata), rows.items(), self.notices)

    def __repr__(self) -> str:
        counts = {"marker": len(self.markers), "lost frame": self.lost_frames, "notice": len(self.notices)}
        parts = [
            f"{self.duration_s:g} s at {self.sample_rate_hz:g} Hz",
            format_sensors(self.sensors) if self.sensors else "no sensor",
            f"{self.reference.kind} reference" if self.reference else "",
            *(format_count(count, noun) for noun, count in counts.items() if count),
        ]
        return f"<Recording {self.name!r}: {'; '.join(filter(None, parts))}>"


def take_samples[R: Recording](recording: R, indices: slice | Ints) -> R:
    """Return `recording` with every sample array indexed by `indices`, and its metadata unchanged."""
    reference, clipped = recording.reference, recording.clipped
    return replace(
        recording,
        acceleration_g=recording.acceleration_g[indices],
        reference=reference and replace(reference, values=reference.values[indices]),
        clipped=None if clipped is None else clipped[indices],
    )


def compute_gap_mask(recording: Recording) -> Mask:
    """Return a mask of the samples of `recording` in which every sensor and the reference are missing."""
    gap_mask = np.asarray(np.isnan(recording.acceleration_g[:, :, 0]).all(axis=1))
    return gap_mask & np.isnan(recording.reference.values) if recording.reference else gap_mask


def build_table_columns(recording: Recording, start_index: int = 0) -> dict[str, Floats]:
    """Return the CSV columns of `recording`. For a chunk, `start_index` is the index of its first sample."""
    sample_indices = np.arange(start_index, start_index + recording.samples)
    columns: dict[str, Floats] = {"time": sample_indices / recording.sample_rate_hz}
    for sensor_index, sensor in enumerate(recording.sensors):
        columns.update(zip(_name_axes(sensor), recording.acceleration_g[:, sensor_index].T, strict=True))
    if recording.reference:
        columns[recording.reference.kind] = recording.reference.values
    return columns


def is_simulated(metadata: Mapping[str, Any]) -> bool:
    """Return whether `metadata` names the simulator or the virtual board as the source."""
    source = metadata.get("exported_from", metadata).get("source")
    return isinstance(source, dict) and (SOURCE_KEY in source or source.get("platform") == "virtual")


def _name_axes(sensor: int) -> tuple[str, ...]:
    return tuple(f"a{sensor}_{axis}" for axis in "xyz")


def _build_mne_info(library: Any, recording: Recording, channels: Mapping[str, Floats]) -> mne.Info:
    channel_types = ["resp" if name in CALIBRATED_UNITS else "misc" for name in channels]
    info = library.create_info(list(channels), recording.sample_rate_hz, channel_types)
    # MNE has no unit code for g or litres, and would label a `resp` channel as volts.
    for channel in info["chs"]:
        channel["unit"] = library.io.constants.FIFF.FIFF_UNIT_NONE
    units = ["acceleration in g"] if recording.sensors else []
    if reference := recording.reference:
        unit = CALIBRATED_UNITS[reference.kind] if reference.calibrated else "arbitrary units"
        units.append(f"{reference.kind} in {unit}")
    info["description"] = f"Chestwave: {', '.join(units)}"
    info["bads"] = [name for name, values in channels.items() if np.isnan(values).all()]
    if recording.subject:
        info["subject_info"] = {"his_id": recording.subject}
    return info


def _iter_mne_annotations(recording: Recording) -> Iterator[tuple[float, float, str, tuple[str, ...]]]:
    """Yield the onset, duration, text and channels of each annotation. No channels means all of them."""
    yield from ((marker.time_s, 0.0, marker.text, ()) for marker in recording.markers)
    axis_names = [_name_axes(sensor) for sensor in recording.sensors]
    missing_masks = dict(zip(axis_names, np.isnan(recording.acceleration_g.sum(axis=2)).T, strict=True))
    if recording.reference:
        missing_masks[(recording.reference.kind,)] = np.isnan(recording.reference.values)
    gap_mask = np.logical_and.reduce(list(missing_masks.values()))
    # MNE omits "BAD_" intervals from epochs and spectra. Its BAD_ACQ_SKIP would also stop a filter at the
    # gap, and leave a step of 1 g in the filtered data.
    masks: list[tuple[str, tuple[str, ...], Mask]] = [("BAD_gap", (), gap_mask)]
    # A channel without any sample is in ``bads`` instead, or it would invalidate every epoch of the others.
    masks += [("BAD_missing", names, m & ~gap_mask) for names, m in missing_masks.items() if not m.all()]
    if recording.clipped is not None:
        masks += [("BAD_clipped", *pair) for pair in zip(axis_names, recording.clipped.T, strict=True)]
    for text, names, mask in masks:
        for span in mask_to_spans(mask, recording.sample_rate_hz):
            yield span.start_s, span.duration_s, text, names
