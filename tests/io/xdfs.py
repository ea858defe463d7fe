"""Write XDF files as LabRecorder does (github.com/sccn/xdf/wiki/Specifications)."""

import struct
from xml.sax.saxutils import escape

import numpy as np

from chestwave.io.formats.xdf import BOUNDARY_SIGNATURE

SAMPLES_PER_CHUNK = 200


def _encode_varint(value):
    return struct.pack("<BI", 4, value)


def _encode_chunk(tag, content):
    return _encode_varint(len(content) + 2) + struct.pack("<H", tag) + content


def info(name, kind, rate_hz, channels, form="float32", more=""):
    """Return a stream's XML header. `channels` is a count, or the label, unit and type of each."""
    channel_elements = "".join(
        "<channel>"
        + "".join(
            f"<{key}>{escape(text)}</{key}>" for key, text in zip(("label", "unit", "type"), c, strict=False)
        )
        + "</channel>"
        for c in ([] if isinstance(channels, int) else channels)
    )
    count = channels if isinstance(channels, int) else len(channels)
    return (
        f"<?xml version='1.0'?><info><name>{escape(name)}</name><type>{kind}</type>"
        f"<channel_count>{count}</channel_count><nominal_srate>{rate_hz}</nominal_srate>"
        f"<channel_format>{form}</channel_format><desc><channels>{channel_elements}</channels>{more}</desc></info>"
    )


def _encode_sample(timestamp_s, row, header):
    if "<channel_format>string" in header:
        values = b"".join(_encode_varint(len(text.encode())) + text.encode() for text in row)
    else:
        values = np.asarray(row, "<i2" if "<channel_format>int16" in header else "<f4").tobytes()
    return struct.pack("<Bd", 8, timestamp_s) + values


def xdf(*streams):
    """Encode `streams`, each an XML header, timestamps, rows and optionally (time, clock offset) pairs."""
    chunks = [b"XDF:", _encode_chunk(1, b"<?xml version='1.0'?><info><version>1.0</version></info>")]
    for number, (header, timestamps_s, rows, *rest) in enumerate(streams, 1):
        stream_id = struct.pack("<I", number)
        chunks.append(_encode_chunk(2, stream_id + header.encode()))
        offsets = rest[0] if rest else [(timestamp_s, 0) for timestamp_s in timestamps_s[:1]]
        chunks += [_encode_chunk(4, stream_id + struct.pack("<dd", *pair)) for pair in offsets]
        samples = [
            _encode_sample(timestamp_s, row, header)
            for timestamp_s, row in zip(timestamps_s, rows, strict=True)
        ]
        for first in range(0, len(samples), SAMPLES_PER_CHUNK):
            batch = samples[first : first + SAMPLES_PER_CHUNK]
            chunks += [
                _encode_chunk(3, stream_id + _encode_varint(len(batch)) + b"".join(batch)),
                _encode_chunk(5, BOUNDARY_SIGNATURE),
            ]
    return b"".join(chunks)


def encode_footer(stream, samples):
    content = f"<?xml version='1.0'?><info><sample_count>{samples}</sample_count></info>"
    return _encode_chunk(6, struct.pack("<I", stream) + content.encode())
