"""Write the standard table: the time, the axes of each sensor in g, and the reference."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from chestwave.core.chunked import ChunkedRecording
from chestwave.core.recording import Recording, build_table_columns
from chestwave.io.output import open_atomic, write_json
from chestwave.io.sidecar import ClippingCollector, build_sidecar, get_sidecar_path

CSV_CHUNK_ROW_COUNT = 1 << 14


def iter_text_rows(
    chunked: ChunkedRecording, separator: str, missing_text: bytes, clipping: ClippingCollector
) -> Iterator[bytes]:
    """Yield the rows of `chunked` in blocks, with the shortest digits that round-trip.

    Cells are joined by `separator`, and NaN is written as `missing_text`. Each chunk is added to `clipping`.
    """
    import pyarrow as pa
    from pyarrow import csv

    for chunk_index, chunk in enumerate(chunked.iter_chunks(CSV_CHUNK_ROW_COUNT)):
        clipping.add(chunk)
        columns = build_table_columns(chunk, chunk_index * CSV_CHUNK_ROW_COUNT)
        table = pa.table({name: np.ascontiguousarray(values) for name, values in columns.items()})
        text = pa.BufferOutputStream()
        csv.write_csv(table, text, csv.WriteOptions(include_header=False, delimiter=separator))
        yield text.getvalue().to_pybytes().replace(b"nan", missing_text)


def write_recording_csv(source: Recording | ChunkedRecording, path: Path) -> None:
    """Write `source` to `path` as CSV, and its metadata to the JSON sidecar."""
    chunked = ChunkedRecording.from_recording(source)
    clipping = ClippingCollector(chunked.header)
    with open_atomic(path) as file:
        file.write(",".join(build_table_columns(chunked.header)).encode() + b"\n")
        file.writelines(iter_text_rows(chunked, ",", b"", clipping))
        write_json(get_sidecar_path(path), build_sidecar(chunked, clipping))
