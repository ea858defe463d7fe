"""Write EDF+ (Kemp and Olivan 2003), with the annotations for missing data that `edf_read.py` defines.

edfio is not used, because it times the data records in floating point, and strict readers reject the result
for many fractional start times and sample rates. Here every time is an integer number of microseconds.
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np

from chestwave.core.annotations import Span
from chestwave.core.chunked import ChunkedRecording
from chestwave.core.positions import POSITION_NAMES
from chestwave.core.progress import scale_progress
from chestwave.core.recording import CALIBRATED_UNITS, Recording
from chestwave.dsp.arrays import Floats, Ints, Mask, RunFinder
from chestwave.io.formats import edf_read as edf
from chestwave.io.output import open_atomic

US_PER_S = 1_000_000
# The digital range is symmetric, so that the zeros of an unconnected sensor stay exactly zero.
DIGITAL_MAX = 32767
# Sixteenths below 99, and integers, are exact both in binary and in a header field of 8 characters.
FINE_RANGE_STEP, MAX_FINE_RANGE = 1 / 16, 99
# For a peak outside this range those fields would cost resolution, so the unit becomes a power of ten.
MIN_UNSCALED_PEAK, MAX_UNSCALED_PEAK = 0.01, 1e6
MAX_RECORD_DURATION_S = 9
EDF_YEAR_RANGE = range(1985, 2085)
EDF_MONTH_NAMES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
ID_FIELD_WIDTH = 80
#: Label, transducer, unit, physical and digital range, prefiltering, samples in a record, reserved.
SIGNAL_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
EDF_CHUNK_SAMPLE_COUNT = 1 << 15
# The first pass finds the range of each signal, and the second writes the samples.
FIRST_PASS_PROGRESS_FRACTION = 0.4
# MNE excludes data under an annotation that starts with BAD.
MNE_ANNOTATION_NAMES = {"excluded": "BAD_excluded"}

#: The onset and the duration in microseconds, and the text. A marker has no duration.
type _Annotation = tuple[int, int | None, str]


class _EdfSignal:
    """One channel. Call `scan` with all of its samples, then `fit_range`, then `digitize`."""

    def __init__(self, label: str, transducer: str, unit: str) -> None:
        self.label, self.transducer, self.unit = label, transducer, unit
        self._extrema: list[np.floating] = []
        #: The first and last sample of each valid run, between which the gaps are interpolated.
        self._edge_indices, self._edge_values = array("d"), array("d")

    def scan(self, values: Floats, start_index: int) -> None:
        valid_mask = np.isfinite(values)
        padded_mask = np.pad(valid_mask, 1)
        edges = np.flatnonzero(valid_mask & ~(padded_mask[:-2] & padded_mask[2:]))
        if len(edges):
            self._edge_indices.extend(start_index + edges)
            self._edge_values.extend(values[edges])
            self._extrema += [values[valid_mask].min(), values[valid_mask].max()]

    def fit_range(self) -> None:
        extrema = np.array(self._extrema) if self._extrema else np.zeros(1)
        peak, self._scale = float(np.abs(extrema).max()), 1.0
        if self.unit == "a.u." and peak and not MIN_UNSCALED_PEAK < peak < MAX_UNSCALED_PEAK:
            self.unit = f"1e{math.floor(math.log10(peak))}"
            self._scale = float(self.unit)
        bounds = np.array([-peak, peak]) if self.unit == "g" else extrema / self._scale
        self.physical_min = -_round_up_limit(-float(bounds.min()))
        self.physical_max = _round_up_limit(float(bounds.max()))

    def digitize(self, samples: Floats, start_index: int, padded_length: int) -> Floats:
        """Return the digital values. Gaps are interpolated linearly, since a step would ring in a filter."""
        values = np.full(padded_length, np.nan)
        values[: len(samples)] = samples
        if len(gaps := np.flatnonzero(~np.isfinite(values))):
            values[gaps] = np.interp(start_index + gaps, self._edge_indices or [0], self._edge_values or [0])
        normalized = (values / self._scale - self.physical_min) / (self.physical_max - self.physical_min)
        return np.asarray(np.rint(DIGITAL_MAX * (2 * normalized - 1)))


def write_edf(chunked: ChunkedRecording, path: Path, annotations: Sequence[Span] | None = None) -> None:
    """Write `chunked` to `path`, with its markers and the events in `annotations`."""
    record_length, record_us = _choose_record_size(chunked.sample_rate_hz)
    record_count = math.ceil(chunked.samples / record_length)
    chunk_size = max(1, EDF_CHUNK_SAMPLE_COUNT // record_length) * record_length
    signals = list(_iter_signals(chunked.header))
    with scale_progress(0, FIRST_PASS_PROGRESS_FRACTION):
        invalid_runs = _scan_samples(chunked, chunk_size, signals, record_count * record_length)
    entries = _iter_annotations(chunked.header, annotations or (), invalid_runs, record_us / record_length)
    start_us = chunked.started.microsecond if chunked.started else 0
    annotation_rows = _encode_annotation_records(list(entries), start_us, record_count, record_us)
    with open_atomic(path) as file, scale_progress(FIRST_PASS_PROGRESS_FRACTION, 1):
        file.write(_encode_file_header(chunked.header, len(signals) + 1, record_count, record_us))
        file.write(_encode_signal_headers(signals, record_length, annotation_rows.shape[1]))
        for chunk_index, chunk in enumerate(chunked.iter_chunks(chunk_size)):
            start = chunk_index * chunk_size
            records = annotation_rows[start // record_length : (start + chunk_size) // record_length]
            blocks = [
                signal.digitize(values, start, len(records) * record_length).reshape(len(records), -1)
                for signal, values in zip(signals, _split_channels(chunk), strict=True)
            ]
            file.write(np.hstack([*blocks, records], dtype="<i2", casting="unsafe").tobytes())


def _choose_record_size(rate_hz: float) -> tuple[int, int]:
    """Return the samples and microseconds of a data record: whole seconds if exact, else the closest fit."""
    for seconds in range(1, MAX_RECORD_DURATION_S + 1):
        if math.isclose(rate_hz * seconds, round(rate_hz * seconds), rel_tol=1e-10):
            return round(rate_hz * seconds), seconds * US_PER_S
    lengths = np.arange(math.ceil(rate_hz / 2), math.floor(rate_hz * MAX_RECORD_DURATION_S) + 1)
    exact_us = lengths / rate_hz * US_PER_S
    best_index = np.abs(np.rint(exact_us) / exact_us - 1).round(12).argmin()
    return int(lengths[best_index]), round(exact_us[best_index])


def _iter_signals(header: Recording) -> Iterator[_EdfSignal]:
    for sensor in header.sensors:
        for axis in "xyz":
            yield _EdfSignal(f"a{sensor}_{axis}", f"accelerometer, {POSITION_NAMES[sensor]}", "g")
    if reference := header.reference:
        yield _EdfSignal(
            reference.kind, "", CALIBRATED_UNITS[reference.kind] if reference.calibrated else "a.u."
        )


def _split_channels(chunk: Recording) -> list[Floats]:
    axes = np.ascontiguousarray(chunk.acceleration_g.reshape(chunk.samples, 3 * len(chunk.sensors)).T)
    return [*axes, chunk.reference.values] if chunk.reference else [*axes]


def _round_up_limit(value: float) -> float:
    step = FINE_RANGE_STEP if abs(value) < MAX_FINE_RANGE else 1
    return (math.floor(value / step + 0.5) + 1) * step


def _scan_samples(
    chunked: ChunkedRecording, chunk_size: int, signals: list[_EdfSignal], padded_length: int
) -> list[tuple[int, int, str]]:
    """Fit the range of the `signals`, and return the start, stop and annotation of each invalid run."""
    finders: defaultdict[str, RunFinder] = defaultdict(RunFinder)
    for chunk_index, chunk in enumerate(chunked.iter_chunks(chunk_size)):
        channels = _split_channels(chunk)
        for signal, values in zip(signals, channels, strict=True):
            signal.scan(values, chunk_index * chunk_size)
        for text, mask in _compute_quality_masks(chunk, channels).items():
            finders[text].add(mask)
    for signal in signals:
        signal.fit_range()
    finders[edf.SKIP_ANNOTATION].add(np.ones(padded_length - chunked.samples, bool))
    runs = [(start, stop, text) for text, finder in finders.items() for start, stop in finder.ranges]
    if padded_length > chunked.samples:
        runs.append((chunked.samples, padded_length, edf.PADDING_ANNOTATION))
    return runs


def _compute_quality_masks(chunk: Recording, channels: list[Floats]) -> dict[str, Mask]:
    """Return the samples that each annotation applies to."""
    missing_masks = {
        f"a{sensor}": np.asarray(~np.isfinite(np.stack(channels[3 * index : 3 * index + 3])).all(axis=0))
        for index, sensor in enumerate(chunk.sensors)
    }
    if chunk.reference:
        missing_masks[chunk.reference.kind] = ~np.isfinite(chunk.reference.values)
    gap_mask = np.logical_and.reduce(list(missing_masks.values()))
    clipped_masks = () if chunk.clipped is None else zip(chunk.sensors, chunk.clipped.T, strict=True)
    return {
        edf.GAP_ANNOTATION: gap_mask,
        edf.SKIP_ANNOTATION: gap_mask,
        **{edf.MISSING_PREFIX + name: mask & ~gap_mask for name, mask in missing_masks.items()},
        **{f"{edf.CLIPPED_PREFIX}a{sensor}": mask for sensor, mask in clipped_masks},
    }


def _iter_annotations(
    header: Recording, events: Sequence[Span], invalid_runs: list[tuple[int, int, str]], sample_us: float
) -> Iterator[_Annotation]:
    for marker in header.markers:
        yield round(marker.time_s * US_PER_S), None, marker.text
    for event in events:
        text = MNE_ANNOTATION_NAMES.get(event.reason, event.reason)
        yield round(event.start_s * US_PER_S), round(event.duration_s * US_PER_S), text
    for start, stop, text in invalid_runs:
        yield round(start * sample_us), round((stop - start) * sample_us), text
    if header.start_time_s:
        yield round(-header.start_time_s * US_PER_S), 0, edf.TIME_ORIGIN


def _encode_annotation_records(
    entries: list[_Annotation], start_us: int, record_count: int, record_us: int
) -> Ints:
    """Return the annotation signal, with a row of time-stamped annotation lists for each data record."""
    rows = [f"+{_format_seconds(start_us + n * record_us)}\x14\x14\0".encode() for n in range(record_count)]
    # Any record may hold an annotation. Distributing them evenly minimises the record size.
    for index, (onset_us, duration_us, text) in enumerate(sorted(entries, key=lambda entry: entry[0])):
        onset = f"+{_format_seconds(start_us + onset_us)}".replace("+-", "-")
        duration = "" if duration_us is None else f"\x15{_format_seconds(duration_us)}"
        printable_text = text.translate(dict.fromkeys(range(ord(" ")), " ")) or " "
        encoded = f"{onset}{duration}\x14{printable_text}\x14\0".encode(errors="replace")
        rows[index * record_count // len(entries)] += encoded
    width = 2 * math.ceil(max(map(len, rows)) / 2)
    return np.frombuffer(b"".join(row.ljust(width, b"\0") for row in rows), "<i2").reshape(record_count, -1)


def _encode_file_header(header: Recording, signal_count: int, record_count: int, record_us: int) -> bytes:
    started = header.started if header.started and header.started.year in EDF_YEAR_RANGE else None
    day = f"{started:%d}-{EDF_MONTH_NAMES[started.month - 1]}-{started:%Y}" if started else "X"
    recording_id = f"Startdate {day} X X {edf.EQUIPMENT_PREFIX}{edf.EDF_EXTENSION_VERSION}"
    if started and started.utcoffset() is not None:
        recording_id += f" utc={started:%z}"
    if header.standard_mounting:
        recording_id += f" {edf.STANDARD_MOUNTING_FLAG}"
    if header.posture:
        recording_id += " posture="
        recording_id += _encode_identifier(header.posture, ID_FIELD_WIDTH - len(recording_id))
    patient_code = _encode_identifier(header.subject, ID_FIELD_WIDTH - len(" X X X")) or "X"
    return _encode_fields(
        (0, 8),
        (f"{patient_code} X X X", ID_FIELD_WIDTH),
        (recording_id, ID_FIELD_WIDTH),
        (f"{started:%d.%m.%y%H.%M.%S}" if started else "01.01.8500.00.00", 16),
        (edf.HEADER_BYTES * (signal_count + 1), 8),
        ("EDF+C", 44),
        (record_count, 8),
        (_format_seconds(record_us), 8),
        (signal_count, 4),
    )


def _encode_signal_headers(signals: list[_EdfSignal], record_length: int, annotation_length: int) -> bytes:
    common_fields = (-DIGITAL_MAX, DIGITAL_MAX, "", record_length, "")
    rows = [
        (s.label, s.transducer, s.unit, f"{s.physical_min:.8g}", f"{s.physical_max:.8g}", *common_fields)
        for s in signals
    ]
    rows.append(
        ("EDF Annotations", "", "", "-1", "1", -DIGITAL_MAX - 1, DIGITAL_MAX, "", annotation_length, "")
    )
    return _encode_fields(*((row[n], width) for n, width in enumerate(SIGNAL_FIELD_WIDTHS) for row in rows))


def _encode_fields(*fields: tuple[object, int]) -> bytes:
    return b"".join(str(value).encode("ascii")[:width].ljust(width) for value, width in fields)


def _encode_identifier(text: str, max_length: int) -> str:
    """Percent-encode as much of `text` as fits in `max_length` characters."""
    text = text[:max_length]
    while len(encoded := quote(text, errors="replace")) > max_length:
        text = text[:-1]
    return "%58" if text == "X" else encoded  # A bare X means "unknown".


def _format_seconds(microseconds: int) -> str:
    seconds, remainder = divmod(abs(microseconds), US_PER_S)
    return f"{'-' if microseconds < 0 else ''}{seconds}.{remainder:06d}".rstrip("0").rstrip(".")
