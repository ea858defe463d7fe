"""Read WFDB records, the format of PhysioNet: a header, and the sample files or segments that it names."""

import os
import re
from functools import partial
from pathlib import Path

import numpy as np

from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.io.importing.assemble import SourceChannel, assemble_recording, resample_to_uniform_grid
from chestwave.io.importing.layout import ImportOptions, find_layout
from chestwave.io.importing.limits import (
    MAX_SMALL_FILE_BYTES,
    import_optional_module,
    make_external_path_error,
    translate_parse_errors,
    validate_companion_path,
    validate_decompressed_size,
    validate_size,
)
from chestwave.io.importing.names import ChannelName

#: The file name of a segment or signal that has no samples.
NULL_FILE_NAME = "~"


def read_wfdb(path: Path, options: ImportOptions) -> ChunkedRecording:
    wfdb = import_optional_module("wfdb", "WFDB records")
    with translate_parse_errors("WFDB record"):
        stored_bytes = sum(file.stat().st_size for file in _find_sample_files(path, path))
        record_name = os.path.abspath(path)
        header = wfdb.read_header(record_name)
        if isinstance(header, wfdb.MultiSegmentHeader):
            signals = wfdb.read_multi_segment_headers(record_name).signal_header.signals
        else:
            signals = header.signals
        names = [ChannelName.parse(s.name or f"signal {n}", s.units or "") for n, s in enumerate(signals, 1)]
        layout = find_layout(names, options)
        # wfdb allocates the size that the header declares before it reads any sample.
        validate_size(header.n_frames or 0, sum(signal.samples_per_frame for signal in signals))
        validate_decompressed_size(header.n_frames or 0, stored_bytes)
        columns = sorted(layout.signal_columns.values())
        # Invalid samples, and segments that lack a signal, are NaN.
        record = wfdb.read_record(record_name, channels=columns, layout="expanded", resolution=32)
        channels = {
            column: SourceChannel(
                partial(np.asarray, data), float(header.fs * signals[column].samples_per_frame)
            )
            for column, data in zip(columns, record.signals.values, strict=True)
        }
    notices: list[str] = []
    uniform = resample_to_uniform_grid(channels, layout, options, notices)
    return assemble_recording(
        uniform, layout, options, file_format="WFDB", notices=notices, started=header.base_datetime
    )


def _find_sample_files(path: Path, header_path: Path) -> list[Path]:
    """Return the sample files of `header_path`, which is `path` or a segment. Each must be beside `path`."""
    if header_path.stat().st_size > MAX_SMALL_FILE_BYTES:
        raise ValueError(f"{header_path.name} is too large for a header")
    lines = header_path.read_text("ascii", "ignore").splitlines()
    record, *names = [line.split()[0] for line in lines if line.strip() and line.strip()[0] != "#"]
    if external_names := [name for name in names if re.search(r"[/\\:]", name)]:
        raise make_external_path_error(external_names[0])
    if "/" not in record:
        return [validate_companion_path(path, path.with_name(name)) for name in set(names) - {NULL_FILE_NAME}]
    if header_path != path:
        raise ChestwaveError(f"its segment {header_path.name} has segments of its own: give one of those")
    segments = [path.with_name(f"{name}.hea") for name in set(names) - {NULL_FILE_NAME}]
    return [file for s in segments for file in _find_sample_files(path, validate_companion_path(path, s))]
