"""Read the JSON exports of Sensor Logger and Movesense.

The apps nest their objects in several ways, and loggers write one document after another. So there is no
schema for the whole file: each object is inspected as it is parsed, and then discarded.
"""

import csv
import io
import json
import re
from functools import partial
from typing import Any

import numpy as np

from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.dsp.arrays import Floats
from chestwave.io.formats.table.bundle import read_bundle
from chestwave.io.formats.table.cells import Opener, open_text
from chestwave.io.importing.assemble import SourceChannel, assemble_recording, resample_to_uniform_grid
from chestwave.io.importing.layout import ImportOptions, find_layout
from chestwave.io.importing.limits import translate_parse_errors
from chestwave.io.importing.names import ChannelName, format_names
from chestwave.io.importing.timestamps import parse_timestamps

# The whole text is held in memory.
MAX_JSON_CHARACTERS = 2_000_000_000
PREFIX_CHARACTERS = 1 << 16
#: Movesense's packets, Sensor Logger's rows, or a line of JSON that is too long to be a row of a serial log.
APP_JSON_PATTERN = re.compile(r'\s*(?=[\[{])(?:(?s:.*?)"(?:ArrayAcc|seconds_elapsed)"\s*:|[^\n]{60000})')
DOCUMENT_START_PATTERN = re.compile(r"[^\s,\0\x1a]")
#: The sensors that are read. These are also the names of the app's CSV files.
SENSOR_LOGGER_SENSORS = (
    "TotalAcceleration",
    "Accelerometer",
    "Gravity",
    "AccelerometerUncalibrated",
    "Annotation",
    "Metadata",
)


def is_app_json(opener: Opener) -> bool:
    with open_text(opener) as file:
        return bool(APP_JSON_PATTERN.match(file.read(PREFIX_CHARACTERS)))


def read_app_json(opener: Opener, options: ImportOptions) -> ChunkedRecording:
    collector = _SampleCollector()
    with translate_parse_errors("JSON file"):
        collector.parse(opener)
    if collector.packets:
        return _read_movesense(collector.packets, options)
    if collector.tables:
        tables = {name: table.getvalue().encode(errors="replace") for name, table in collector.tables.items()}
        openers = {name: partial(io.BytesIO, content) for name, content in tables.items()}
        return read_bundle(openers, options, "Sensor Logger")
    details = f", only {format_names(sorted(collector.other_sensors))}" if collector.other_sensors else ""
    raise ChestwaveError(
        f"it holds no acceleration{details}: JSON is read as Sensor Logger and Movesense export it, "
        "so give such a file, or a table"
    )


class _SampleCollector:
    def __init__(self) -> None:
        #: From Movesense: the timestamp of each packet, and its vectors with the shape (samples, 3).
        self.packets: list[tuple[float, Floats]] = []
        #: From Sensor Logger: the rows of each sensor, as in the app's CSV export.
        self.tables: dict[str, io.StringIO] = {}
        self.other_sensors: set[str] = set()
        self._writers: dict[str, csv.DictWriter[str]] = {}

    def parse(self, opener: Opener) -> None:
        with open_text(opener) as file:
            text = file.read(MAX_JSON_CHARACTERS + 1)
        if len(text) > MAX_JSON_CHARACTERS:
            raise ChestwaveError(
                f"it exceeds the limit of {MAX_JSON_CHARACTERS:,} characters: export it as CSV"
            )
        decoder, offset = json.JSONDecoder(object_hook=self._collect_object), 0
        while match := DOCUMENT_START_PATTERN.search(text, offset):
            _, offset = decoder.raw_decode(text, match.start())

    def _collect_object(self, fields: dict[str, Any]) -> dict[str, Any] | None:
        """Collect the samples in `fields`. Only a vector is returned, for the packet that encloses it."""
        sensor = fields.pop("sensor", None)
        if "ArrayAcc" in fields:
            timestamps = [value for key, value in fields.items() if key.casefold().startswith("timestamp")]
            timestamp = float(fields.get("Timestamp", timestamps[-1] if timestamps else np.nan))
            vectors = [[vector.get(axis) for axis in "xyz"] for vector in fields["ArrayAcc"]]
            self.packets.append((timestamp, np.array(vectors, float).reshape(-1, 3)))
        elif sensor in SENSOR_LOGGER_SENSORS:
            if sensor not in self.tables:
                self.tables[sensor] = io.StringIO()
                self._writers[sensor] = csv.DictWriter(
                    self.tables[sensor], list(fields), extrasaction="ignore"
                )
                self._writers[sensor].writeheader()
            self._writers[sensor].writerow(fields)
        elif isinstance(sensor, str):
            self.other_sensors.add(sensor)
        elif "x" in fields:
            return fields
        return None


def _read_movesense(packets: list[tuple[float, Floats]], options: ImportOptions) -> ChunkedRecording:
    axis_names = [ChannelName.parse(f"ArrayAcc {axis}", "m/s2") for axis in "xyz"]
    layout = find_layout([ChannelName.parse("Timestamp", "ms"), *axis_names], options)
    packet_timestamps, vectors = zip(*packets, strict=True)
    timestamps = np.repeat(packet_timestamps, list(map(len, vectors)))
    load_times = partial(parse_timestamps, timestamps, layout, 0, options, None)
    channels = [
        SourceChannel(partial(np.asarray, values), None, load_times if layout.use_timestamps else None)
        for values in (timestamps, *np.concatenate(vectors).T)
    ]
    notices: list[str] = []
    uniform = resample_to_uniform_grid(channels, layout, options, notices)
    return assemble_recording(uniform, layout, options, file_format="Movesense", notices=notices)
