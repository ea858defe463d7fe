"""Read XDF, in which Lab Streaming Layer records the streams of several devices, each with its own clock.

The chunks are indexed here first, so that pyxdf gets only the intact chunks of the streams that are used.
"""

import io
import mmap
import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from chestwave.core.annotations import Marker
from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.version import MANUFACTURER
from chestwave.dsp.arrays import Floats
from chestwave.io.formats.table.bundle import make_gzip_opener
from chestwave.io.importing.assemble import SourceChannel, assemble_recording, resample_to_uniform_grid
from chestwave.io.importing.axes import find_axis_groups
from chestwave.io.importing.grid import InvalidTimestampsError, Timestamps
from chestwave.io.importing.layout import ImportOptions, NoSignalError, find_layout
from chestwave.io.importing.limits import (
    MAX_ABS_VALUE,
    MAX_CHANNEL_COUNT,
    MIN_SAMPLE_RATE_HZ,
    capture_logged_errors,
    import_optional_module,
    translate_parse_errors,
    validate_size,
)
from chestwave.io.importing.names import (
    LINEAR_ACCELERATION_PATTERN,
    NON_ACCELEROMETER_PATTERN,
    SECONDS_PER_UNIT,
    ChannelName,
    format_names,
    normalize_unit,
)

XDF_SIGNATURE, GZIP_MAGIC = b"XDF:", b"\x1f\x8b"
STREAM_HEADER_TAG, SAMPLES_TAG, CLOCK_OFFSET_TAG, STREAM_FOOTER_TAG = 2, 3, 4, 6
#: The content of a boundary chunk, at which a reader resynchronises after damage.
BOUNDARY_SIGNATURE = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
#: Streams that agree in these and do not overlap in time are one stream that was restarted.
STREAM_IDENTITY_KEYS = ("name", "type", "source_id", "channel_count", "channel_format")
SIGNAL_TYPE_PATTERN = re.compile(r"(?i)acc|gyr|mag|grav|resp|belt|flow|breath")

type _Content = mmap.mmap | memoryview


@dataclass(frozen=True)
class _Chunk:
    tag: int
    stream_id: int
    byte_range: slice
    #: The bytes after the stream ID.
    payload_range: slice


@dataclass(eq=False)
class _Stream:
    #: Several if it was restarted, the earliest first.
    ids: list[int]
    name: str
    info: ElementTree.Element
    has_samples: bool
    #: pyxdf's result for each of the `ids`, if the stream was loaded.
    parts: list[Any] = field(default_factory=list)

    def get_text(self, path: str) -> str:
        return (self.info.findtext(path) or "").strip()

    @property
    def nominal_hz(self) -> float:
        return float(self.get_text("nominal_srate").replace(",", "."))

    @property
    def is_marker_stream(self) -> bool:
        has_marker_type = bool(re.search("marker|event|trigger", self.get_text("type").casefold()))
        return sum((has_marker_type, not self.nominal_hz, self.get_text("channel_format") == "string")) >= 2

    @property
    def is_signal(self) -> bool:
        # Chestwave's own waveform is estimated from the sensors, so it cannot be their reference.
        is_chestwave = self.get_text("desc/acquisition/manufacturer") == MANUFACTURER
        is_estimate = is_chestwave and self.get_text("type") != "Accelerometer"
        return not (is_estimate or self.is_marker_stream or self.get_text("channel_format") == "string")

    def read_channel(self, index: int) -> Floats:
        return np.concatenate([part["time_series"][:, index] for part in self.parts])

    def read_times(self, options: ImportOptions) -> Timestamps:
        timestamps = np.concatenate([part["time_stamps"] for part in self.parts], dtype=float)
        timestamps[~(np.abs(timestamps) < MAX_ABS_VALUE)] = np.nan
        if len(valid := timestamps[np.isfinite(timestamps)]) < 2:
            raise InvalidTimestampsError("fewer than two samples have a time stamp")
        notices = []
        # Timestamps should be in seconds, but some senders use their device's unit.
        if options.time_unit and np.ptp(valid) / (len(valid) - 1) >= 1 / MIN_SAMPLE_RATE_HZ:
            timestamps *= SECONDS_PER_UNIT[normalize_unit(options.time_unit)]
        elif options.time_unit:
            notices.append(f"ignored {options.format_flag('time-unit')}, as the file itself says that")
        start_s = float(np.nanmin(timestamps))
        return Timestamps(timestamps - start_s, None, tuple(notices), start_s)

    def iter_markers(self) -> Iterator[Marker]:
        for part in self.parts:
            for time_s, sample in zip(part["time_stamps"], part["time_series"], strict=True):
                texts = [value if isinstance(value, str) else f"{value:.10g}" for value in sample]
                yield Marker(float(time_s), " ".join(texts).strip())


def read_xdf(path: Path, options: ImportOptions) -> ChunkedRecording:
    pyxdf = import_optional_module("pyxdf", "XDF files", "lsl")
    with (
        translate_parse_errors("XDF file"),
        _open_content(path) as content,
        capture_logged_errors("pyxdf") as errors,
    ):
        chunks = list(_iter_chunks(content, errors))
        streams = _parse_streams(content, chunks)
        signals = [stream for stream in streams if stream.is_signal and stream.has_samples]
        sources = [
            (stream, index) for stream in signals for index in range(int(stream.get_text("channel_count")))
        ]
        try:
            layout = find_layout(
                [name for stream in signals for name in _iter_channel_names(stream)], options
            )
        except NoSignalError as error:
            listing = format_names([f"{stream.name} ({stream.get_text('type')})" for stream in streams])
            raise ChestwaveError(f"{error}; its streams are {listing or 'none'}") from None
        used_streams = [sources[column][0] for column in layout.signal_columns.values()]
        marker_streams = [stream for stream in streams if stream.is_marker_stream]
        _load_streams(pyxdf, content, chunks, used_streams + marker_streams)
        notices = ["the file is damaged or cut short: read its whole chunks"] if errors else []
        notices += _iter_clock_notices(list(dict.fromkeys(used_streams)))
        if options.rate_hz and layout.use_timestamps and used_streams[0].nominal_hz:
            notices.append(f"ignored {options.format_flag('rate')}, as the file itself says that")
            options = replace(options, rate_hz=None)
        time_loaders = {stream: partial(stream.read_times, options) for stream in signals}
        channels = [
            SourceChannel(
                partial(stream.read_channel, index), stream.nominal_hz or None, time_loaders[stream]
            )
            for stream, index in sources
        ]
        uniform = resample_to_uniform_grid(channels, layout, options, notices)
        all_markers = [marker for stream in marker_streams for marker in stream.iter_markers()]
    markers = [marker for marker in all_markers if uniform.start_s <= marker.time_s <= uniform.end_s]
    markers.sort(key=lambda marker: marker.time_s)
    if dropped_count := len(all_markers) - len(markers):
        notices.append(f"left out the markers before and after the samples ({dropped_count})")
    chunked = assemble_recording(
        uniform, layout, options, file_format="XDF", notices=notices, markers=markers
    )
    mountings = {s.get_text("desc/setup/standard_mounting") for s in used_streams[: 3 * len(chunked.sensors)]}
    return chunked.with_fields(standard_mounting=mountings == {"true"})


def _open_content(path: Path) -> _Content:
    with path.open("rb") as file:
        if file.read(len(GZIP_MAGIC)) != GZIP_MAGIC:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    with make_gzip_opener(path)() as gzip_file:
        return memoryview(gzip_file.read())


def _read_varint(content: _Content, offset: int) -> tuple[int, int]:
    """Return the length-prefixed integer at `offset`, and the offset after it."""
    (size,) = struct.unpack_from("B", content, offset)
    if size not in (1, 4, 8):
        raise struct.error
    return int.from_bytes(content[offset + 1 : offset + 1 + size], "little"), offset + 1 + size


def _iter_chunks(content: _Content, errors: list[str]) -> Iterator[_Chunk]:
    """Yield the intact chunks that belong to a stream, and append any damage to `errors`."""
    if content[: len(XDF_SIGNATURE)] != XDF_SIGNATURE:
        raise ValueError("it does not start with XDF:")
    offset = len(XDF_SIGNATURE)
    while offset < len(content):
        try:
            length, start = _read_varint(content, offset)
            if not 2 <= length <= len(content) - start:
                raise struct.error
            (tag,) = struct.unpack_from("<H", content, start)
            if tag in (STREAM_HEADER_TAG, SAMPLES_TAG, CLOCK_OFFSET_TAG, STREAM_FOOTER_TAG):
                (stream_id,) = struct.unpack_from("<I", content, start + 2)
                sample_count = _read_varint(content, start + 6)[0] if tag == SAMPLES_TAG else 1
                if sample_count > length:
                    raise struct.error
                if sample_count:
                    yield _Chunk(
                        tag, stream_id, slice(offset, start + length), slice(start + 6, start + length)
                    )
            offset = start + length
        except struct.error:
            errors.append(f"damage at byte {offset}")
            match = re.compile(re.escape(BOUNDARY_SIGNATURE)).search(content, offset)
            offset = match.end() if match else len(content)


def _parse_streams(content: _Content, chunks: Sequence[_Chunk]) -> list[_Stream]:
    """Return the streams, those with samples first. A restarted stream has several headers, and is merged."""
    ranges_s = _find_time_ranges(content, chunks)
    headers = [chunk for chunk in chunks if chunk.tag == STREAM_HEADER_TAG]
    streams: list[_Stream] = []
    for chunk in sorted(headers, key=lambda chunk: chunk.stream_id not in ranges_s):
        info = ElementTree.fromstring(bytes(content[chunk.payload_range]).decode(errors="replace"))
        if not 0 < (channel_count := int(info.findtext("channel_count") or "")) <= MAX_CHANNEL_COUNT:
            raise ValueError(f"a stream has {channel_count} channels")
        name = (info.findtext("name") or "").strip()
        if not name or any(other.name == name for other in streams):
            name = f"{name} #{chunk.stream_id}"
        stream = _Stream([chunk.stream_id], name, info, has_samples=chunk.stream_id in ranges_s)
        if original := next((other for other in streams if _is_restart(stream, other, ranges_s)), None):
            original.ids = sorted(original.ids + stream.ids, key=ranges_s.__getitem__)
        else:
            streams.append(stream)
    return streams


def _is_restart(stream: _Stream, other: _Stream, ranges_s: dict[int, tuple[float, float]]) -> bool:
    if not stream.has_samples or any(
        stream.get_text(key) != other.get_text(key) for key in STREAM_IDENTITY_KEYS
    ):
        return False
    first_s, last_s = ranges_s[stream.ids[0]]
    return all(end_s < first_s or last_s < start_s for start_s, end_s in map(ranges_s.__getitem__, other.ids))


def _find_time_ranges(content: _Content, chunks: Sequence[_Chunk]) -> dict[int, tuple[float, float]]:
    """Return the approximate start and end of each stream with samples, on the recorder's clock."""
    offsets_s: dict[int, float] = {}
    times_s: dict[int, list[float]] = {}
    for chunk in chunks:
        # Enough for a clock offset, or for a sample count and the first timestamp.
        prefix = bytes(content[chunk.payload_range][:18]).ljust(18, b"\0")
        if chunk.tag == CLOCK_OFFSET_TAG:
            offsets_s.setdefault(chunk.stream_id, struct.unpack_from("<d", prefix, 8)[0])
        elif chunk.tag == SAMPLES_TAG:
            has_timestamp, time_s = struct.unpack_from("<Bd", prefix, 1 + prefix[0])
            times_s.setdefault(chunk.stream_id, []).extend([time_s] if has_timestamp else [])
    return {
        key: (min(values, default=0) + offsets_s.get(key, 0), max(values, default=0) + offsets_s.get(key, 0))
        for key, values in times_s.items()
    }


def _load_streams(
    pyxdf: Any, content: _Content, chunks: Sequence[_Chunk], streams: Sequence[_Stream]
) -> None:
    """Set the `parts` of `streams`. The others, such as an EEG, could fill the memory."""
    ids = {stream_id for stream in streams for stream_id in stream.ids}
    data = b"".join(
        [XDF_SIGNATURE, *(content[chunk.byte_range] for chunk in chunks if chunk.stream_id in ids)]
    )
    validate_size(len(data) // 8, 1)
    with np.errstate(all="ignore"):
        # pyxdf's dejittering would close every gap of fewer than 500 samples.
        parts, _ = pyxdf.load_xdf(io.BytesIO(data), dejitter_timestamps=False)
    parts_by_id = {part["info"]["stream_id"]: part for part in parts}
    for stream in streams:
        stream.parts = [parts_by_id[stream_id] for stream_id in stream.ids]


def _iter_clock_notices(streams: Sequence[_Stream]) -> Iterator[str]:
    for stream in streams:
        if len(stream.parts) > 1:
            yield f"{stream.name} was restarted: read its {len(stream.parts)} streams as one"
        if len(streams) > 1 and not len(stream.parts[0]["clock_times"]):
            yield f"{stream.name}: no clock offsets were recorded, so its clock is taken to be the recorder's"


def _iter_channel_names(stream: _Stream) -> Iterator[ChannelName]:
    """Yield each channel as ``stream/label``. Its role may come from its type, or from the stream's."""
    count = int(stream.get_text("channel_count"))
    elements = stream.info.findall("desc/channels/channel") or stream.info.findall("desc/channel")
    elements = (elements + [ElementTree.Element("channel")] * count)[:count]
    labels = [(element.findtext("label") or element.findtext("name") or "").strip() for element in elements]
    names = [
        ChannelName.parse(text, e.findtext("unit") or "") for text, e in zip(labels, elements, strict=True)
    ]
    has_axis_labels = any(len(axes) == 3 for axes in find_axis_groups(dict(enumerate(names))).values())
    # A stream's type and name describe its channels only if it has at most one sensor. A name such as "Chest"
    # may be only where the device was worn, although as a column name it means a belt.
    stream_hints = [stream.get_text("type"), stream.name if SIGNAL_TYPE_PATTERN.search(stream.name) else ""]
    for index, name in enumerate(names):
        hints = [elements[index].findtext("type") or "", *(stream_hints if count <= 3 else [])]
        axis_index = index if count == 3 and not has_axis_labels else None
        candidates = [_infer_name(name, ChannelName.parse(hint), axis_index) for hint in hints]
        if not has_axis_labels and (type_name := ChannelName.parse(hints[0])).axis:
            candidates = [type_name.text]
        if inferred_text := next(filter(None, candidates), None):
            name = ChannelName.parse(inferred_text, name.unit)
        yield replace(name, text=f"{stream.name}/{labels[index] or index + 1}", source=stream.name)


def _infer_name(name: ChannelName, hint: ChannelName, axis_index: int | None) -> str | None:
    """Return a more specific name if `hint` implies one. `axis_index` is None unless it can be an axis."""
    stem = "".join(hint.tokens)
    is_linear = LINEAR_ACCELERATION_PATTERN.search(stem)
    if name.axis and not name.axis.stem:
        return f"{stem} {name.text}" if is_linear or NON_ACCELEROMETER_PATTERN.search(stem) else None
    if axis_index is not None and "acc" in stem:
        return f"{'linear' if is_linear else ''} acc {axis_index}"
    has_role = name.reference_kind or name.is_derived or name.is_time or name.is_counter
    return f"{hint.reference_kind} channel" if hint.reference_kind and not has_role else None
