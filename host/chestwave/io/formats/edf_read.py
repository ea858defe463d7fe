"""Read EDF, EDF+ and BDF, continuous or not.

EDF has no missing values, and only whole data records. Chestwave's exports therefore mark invalid samples
with annotations that have a duration, whereas markers have none. Other programs write a fill value in their
place, which `_PaddingDetector` finds.
"""

import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import edfio
import numpy as np

from chestwave.core.annotations import Marker
from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import CALIBRATED_UNITS
from chestwave.dsp.arrays import Floats, Ints, Mask, find_runs
from chestwave.io.importing.assemble import SourceChannel, assemble_recording, resample_to_uniform_grid
from chestwave.io.importing.layout import REFERENCE_KINDS, ChannelLayout, ImportOptions, find_layout
from chestwave.io.importing.limits import translate_parse_errors, validate_duration, validate_size
from chestwave.io.importing.names import ChannelName
from chestwave.io.sidecar import with_reference_calibrated

BDF_MAGIC = b"\xffBIOSEMI"
#: The start date and time are part of it, because a space-separated table can begin with ``0`` too.
EDF_SIGNATURE = BDF_MAGIC + rb"|0 {7}[^\r\n]{160}(\d\d\.\d\d\.\d\d){2}"
#: The size of the file's header, and of each signal's.
HEADER_BYTES = 256
#: In the signal headers: the total width of the fields before the number of samples in a data record.
SAMPLE_COUNT_FIELD_OFFSET = 216
# A reference can end on a fill value by chance, but not with this many in a row.
MIN_PADDING_VALUE_COUNT = 3

#: The equipment code in the header is this and the version. Chestwave's ``key=value`` fields follow it.
EQUIPMENT_PREFIX = "Chestwave-"
EDF_EXTENSION_VERSION = 1
STANDARD_MOUNTING_FLAG = "mounted"
GAP_ANNOTATION, PADDING_ANNOTATION = "gap", "padding"
#: Accompanies each of those two. MNE's filters skip it, and MNE's exports mark their padding with it.
SKIP_ANNOTATION = "BAD_ACQ_SKIP"
#: Each is followed by ``a1`` to ``a10``, ``flow`` or ``belt``.
MISSING_PREFIX, CLIPPED_PREFIX = "missing ", "clipped "
#: Has the duration 0, and marks time 0 on the experiment's clock if that is not the first sample.
TIME_ORIGIN = "experiment time 0"


def read_edf(path: Path, options: ImportOptions) -> ChunkedRecording:
    with path.open("rb") as file:
        kind = "BDF" if file.read(len(BDF_MAGIC)) == BDF_MAGIC else "EDF"
    with translate_parse_errors(f"{kind} file"), warnings.catch_warnings(record=True, action="always") as log:
        edf: Any = (edfio.read_bdf if kind == "BDF" else edfio.read_edf)(path, header_encoding="latin-1")
        if not edf.num_data_records:
            raise ValueError("no data records")
        notices = []
        if any("record" in str(warning.message) for warning in log):
            notices.append("the file is not as long as its header says: read its whole data records")
        export_fields = _parse_export_fields(edf)
        is_export = export_fields is not None
        units = [signal.physical_dimension for signal in edf.signals]
        # In an export, the unit of the reference says only whether it is calibrated.
        names = [
            ChannelName.parse(
                s.label, "" if is_export and s.label in REFERENCE_KINDS else s.physical_dimension
            )
            for s in edf.signals
        ]
        layout = find_layout(names, options)
        flags = [item for item in edf.annotations if _is_quality_flag(item, is_export)]
        markers = [
            Marker(item.onset, item.text.strip())
            for item in edf.annotations
            if not _is_quality_flag(item, is_export)
        ]
        onsets_s = _read_record_onsets(path, edf, sample_bytes=3 if kind == "BDF" else 2)
        duration_s = onsets_s[-1] + edf.data_record_duration
        for flag in flags:
            is_at_end = math.isclose(flag.onset + flag.duration, duration_s, abs_tol=1e-3)
            if flag.text == PADDING_ANNOTATION or (is_at_end and not is_export):
                duration_s = min(duration_s, flag.onset)
        validate_duration(duration_s)
        padding = None if is_export else _PaddingDetector(edf.signals, layout, notices)
        channels = [
            SourceChannel(
                partial(_read_signal, signal, onsets_s, duration_s, flags, padding),
                float(f"{signal.sampling_frequency:.12g}"),
            )
            for signal in edf.signals
        ]
        uniform = resample_to_uniform_grid(channels, layout, options, notices)
        if padding and padding.has_padding:  # At the end it is dropped, and elsewhere it is a gap.
            nonzero_masks = (np.abs(array.read()) > 0 for array in uniform.signals.values())
            if last_index := max(int(np.flatnonzero(mask).max(initial=0)) for mask in nonzero_masks):
                uniform = replace(uniform, sample_count=last_index + 1)
        file_format = f"{kind}+" if edf.reserved.startswith(f"{kind}+") else kind
        started = None
        with suppress(ValueError):  # The date is anonymised or invalid.
            started = datetime.combine(edf.startdate, edf.starttime)
        del edf, channels, padding  # These keep the whole file mapped in memory.
        chunked = assemble_recording(
            uniform,
            layout,
            options,
            file_format=file_format,
            notices=notices,
            started=started,
            markers=markers,
        )
        return _restore_export(chunked, export_fields, units, layout, flags) if export_fields else chunked


def _parse_export_fields(edf: Any) -> dict[str, str] | None:
    """Return the subject and the ``key=value`` fields of the header, or None unless Chestwave wrote it."""
    if not (match := re.search(rf" {EQUIPMENT_PREFIX}(\d+)(.*)", edf.local_recording_identification)):
        return None
    if int(match[1]) > EDF_EXTENSION_VERSION:
        raise ChestwaveError(
            f"it is of version {match[1]}, and this Chestwave reads up to {EDF_EXTENSION_VERSION}: "
            "upgrade Chestwave"
        )
    fields = {key: unquote(value) for key, _, value in (token.partition("=") for token in match[2].split())}
    patient_code = edf.local_patient_identification.partition(" ")[0]
    return fields | {"subject": "" if patient_code == "X" else unquote(patient_code)}


def _restore_export(
    chunked: ChunkedRecording,
    fields: dict[str, str],
    units: list[str],
    layout: ChannelLayout,
    flags: Sequence[edfio.EdfAnnotation],
) -> ChunkedRecording:
    """Return `chunked` with the metadata that `write_edf` stored in the header and the annotations."""
    if layout.reference_column is not None:
        is_calibrated = units[layout.reference_column] == CALIBRATED_UNITS[layout.reference_kind]
        chunked = with_reference_calibrated(chunked, is_calibrated)
    if (started := chunked.started) and "utc" in fields:
        started = started.replace(tzinfo=datetime.strptime(fields["utc"], "%z").tzinfo)
    labels = [layout.names[layout.sensor_columns[sensor][0]].text for sensor in chunked.sensors]
    clipped_slices = [
        [_to_slice(flag, chunked.sample_rate_hz) for flag in flags if flag.text == text]
        for text in (CLIPPED_PREFIX + label.partition("_")[0] for label in labels)
    ]
    if any(clipped_slices):
        chunked = chunked.with_clipping(clipped_slices)
    return chunked.with_fields(
        started=started,
        start_time_s=next((-flag.onset for flag in flags if flag.text == TIME_ORIGIN), None),
        subject=fields["subject"],
        posture=fields.get("posture", ""),
        standard_mounting=STANDARD_MOUNTING_FLAG in fields,
    )


def _is_quality_flag(annotation: edfio.EdfAnnotation, is_export: bool) -> bool:
    """Return whether `annotation` describes the samples, and so is not a marker."""
    text = annotation.text
    is_export_text = text in (GAP_ANNOTATION, PADDING_ANNOTATION, TIME_ORIGIN) or text.startswith(
        (MISSING_PREFIX, CLIPPED_PREFIX)
    )
    return annotation.duration is not None and (
        text.upper() == SKIP_ANNOTATION or (is_export and is_export_text)
    )


def _to_slice(annotation: edfio.EdfAnnotation, rate_hz: float) -> slice:
    end_s = annotation.onset + (annotation.duration or 0)
    return slice(max(0, round(annotation.onset * rate_hz)), max(0, round(end_s * rate_hz)))


def _read_record_onsets(path: Path, edf: Any, sample_bytes: int) -> Floats:
    """Return the start of each data record. edfio does not expose those of a discontinuous file."""
    if not edf.reserved.startswith(("EDF+D", "BDF+D")):
        return np.asarray(np.arange(edf.num_data_records) * edf.data_record_duration, float)
    content = np.memmap(path, mode="r")
    header = content[HEADER_BYTES : edf.bytes_in_header_record].tobytes()
    signal_count = len(header) // HEADER_BYTES
    labels = np.frombuffer(header, "S16", signal_count)
    sample_counts = np.frombuffer(header, "S8", signal_count, signal_count * SAMPLE_COUNT_FIELD_OFFSET)
    bounds = np.cumsum([0, *map(int, sample_counts)]) * sample_bytes
    index = next(index for index, label in enumerate(labels) if label[1:].startswith(b"DF Annotations"))
    records = content[edf.bytes_in_header_record :][: edf.num_data_records * bounds[-1]].reshape(
        -1, bounds[-1]
    )
    # The first annotation of each record is its onset.
    texts = (row.tobytes().partition(b"\x14")[0] for row in records[:, bounds[index] : bounds[index + 1]])
    onsets_s = np.array(list(map(float, texts)))
    if not (np.diff(onsets_s) > 0.99 * edf.data_record_duration).all():
        raise ValueError("its data records overlap")
    return np.asarray(onsets_s - onsets_s[0])


def _read_signal(
    signal: Any,
    onsets_s: Floats,
    duration_s: float,
    flags: Sequence[edfio.EdfAnnotation],
    padding: _PaddingDetector | None,
) -> Floats:
    """Return the physical values of `signal`, with NaN between records and where flagged or padded."""
    if signal.digital_min >= signal.digital_max or signal.physical_min == signal.physical_max:
        raise ValueError(f"the range of {signal.label} is empty")
    digital = copy(signal).digital  # The original would cache its samples.
    gain = (signal.physical_max - signal.physical_min) / (signal.digital_max - signal.digital_min)
    # Scaling about the middle of the range keeps a zero exact.
    values: Floats = (digital - sum(signal.digital_range) / 2) * gain + sum(signal.physical_range) / 2
    if padding:
        values[padding.compute_mask(signal, digital)] = np.nan
    if re.fullmatch(r"1e-?\d\d?", signal.physical_dimension):
        values *= float(signal.physical_dimension)
    rate_hz, record_length = signal.sampling_frequency, signal.samples_per_data_record
    starts = np.rint(onsets_s * rate_hz).astype(np.int64)
    if (sample_count := int(starts[-1]) + record_length) > len(values):
        validate_size(sample_count, 1, len(values))
        values, stored_values = np.full(sample_count, np.nan), values
        values[(starts[:, None] + np.arange(record_length)).ravel()] = stored_values
    missing_text = MISSING_PREFIX + signal.label.partition("_")[0]
    for flag in flags:
        if flag.text in (GAP_ANNOTATION, missing_text) or flag.text.upper() == SKIP_ANNOTATION:
            values[_to_slice(flag, rate_hz)] = np.nan
    return values[: max(0, round(duration_s * rate_hz))]


def _compute_fill_mask(signal: Any, digital: Ints) -> Mask:
    """Return where `digital` is a digital or physical zero, the minimum, or outside the digital range."""
    physical_span = signal.physical_max - signal.physical_min or math.inf
    zero_offset = signal.physical_min * (signal.digital_max - signal.digital_min) / physical_span
    is_zero = (digital == 0) | (np.abs(digital - (signal.digital_min - zero_offset)) < 1)
    return np.asarray(is_zero | (digital <= signal.digital_min) | (digital > signal.digital_max))


class _PaddingDetector:
    """Fill values are padding where all axes of a sensor have one, and at the end of the reference."""

    def __init__(self, signals: Sequence[Any], layout: ChannelLayout, notices: list[str]) -> None:
        self.has_padding = False
        self._notices = notices
        self._reference = None if layout.reference_column is None else signals[layout.reference_column]
        #: By the signal's ``id``: the intervals of fill values, as fractions of its length.
        self._intervals: dict[int, list[tuple[float, float]]] = {}
        for columns in layout.sensor_columns.values():
            axes = [signals[column] for column in columns]
            if len({signal.samples_per_data_record for signal in axes}) == 1:
                mask = np.logical_and.reduce([_compute_fill_mask(axis, copy(axis).digital) for axis in axes])
                # A sensor that is zero throughout is not connected, and is reported as such.
                runs = find_runs(mask & ~mask.all())
                intervals = [(start / len(mask), stop / len(mask)) for start, stop in runs]
                self._intervals |= dict.fromkeys(map(id, axes), intervals)
        self._intervals[id(self._reference)] = next(filter(None, self._intervals.values()), [])

    def compute_mask(self, signal: Any, digital: Ints) -> Mask:
        """Return where the `digital` values of `signal` are padding or out of range, and add notices."""
        out_of_range = (digital < signal.digital_min) | (digital > signal.digital_max)
        fill_mask, padding_mask = _compute_fill_mask(signal, digital), np.zeros(len(digital), bool)
        for start, stop in self._intervals.get(id(signal), []):
            sample_slice = slice(round(start * len(digital)), round(stop * len(digital)))
            padding_mask[sample_slice] = fill_mask[sample_slice].all()
        if signal is self._reference and fill_mask[-1]:
            tail_length = int(np.argmax(digital[::-1] != digital[-1]))
            padding_mask[-tail_length:] |= tail_length >= MIN_PADDING_VALUE_COUNT
        masks = {"values outside the digital range": out_of_range, "padding": padding_mask & ~out_of_range}
        for description, mask in masks.items():
            if duration_s := np.count_nonzero(mask) / signal.sampling_frequency:
                self.has_padding = True
                self._notices.append(f"took {description} as missing ({duration_s:.3g} s)")
        return np.asarray(padding_mask | out_of_range)
