"""Read MATLAB files up to version 7 with SciPy. Those of version 7.3 are read by `hdf5.py`."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from chestwave.core.chunked import ChunkedRecording
from chestwave.io.formats.variables import FileVariable, read_variables, validate_nesting
from chestwave.io.importing.layout import ImportOptions
from chestwave.io.importing.limits import translate_parse_errors, validate_decompressed_size

HEADER_BYTES = 128
#: The last four bytes of a version 5 header, and the byte order that they indicate.
BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
MATRIX_ELEMENT, COMPRESSED_ELEMENT = 14, 15
VALID_ELEMENT_TYPES = {*range(1, 8), 9, *range(12, 19)}
#: The array classes that contain arrays: cell, structure and object.
CONTAINER_CLASSES = (1, 2, 3)
DECOMPRESSION_CHUNK_BYTES = 1 << 14


def read_matlab(path: Path, options: ImportOptions) -> ChunkedRecording:
    from scipy.io import loadmat

    notices: list[str] = []
    with translate_parse_errors("MATLAB file"), warnings.catch_warnings(action="ignore"):
        validate_matlab_file(path)
        content = loadmat(path, appendmat=False)
        if "__function_workspace__" in content:
            notices.append("only MATLAB can open its tables, strings and other objects: save those as arrays")
        arrays = {key: value for key, value in content.items() if not key.startswith("__") and key != "None"}
        if {"data", "datastart", "dataend", "titles", "samplerate"} <= arrays.keys():
            arrays = _split_labchart_channels(arrays, notices)
        variables = [variable for key, value in arrays.items() for variable in _iter_variables(value, (key,))]
    return read_variables(variables, options, "MATLAB", notices)


def validate_matlab_file(path: Path) -> None:
    """Raise if `path` is a version 5 file with an invalid size, type or depth, on which SciPy can crash."""
    with path.open("rb") as file:
        if byte_order := BYTE_ORDERS.get(file.read(HEADER_BYTES)[-4:]):
            _ElementValidator(byte_order, path.stat().st_size).validate(memoryview(file.read()), 0)


def _iter_variables(value: Any, path: tuple[str, ...]) -> Iterator[FileVariable]:
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.kind in "fiu":
        yield FileVariable(path, value.shape, value.view)
    elif value.dtype.kind in "UO" and all(np.asarray(cell).dtype.kind == "U" for cell in value.flat):
        yield FileVariable(path, texts=tuple("".join(np.ravel(cell)).strip() for cell in value.flat))
    elif value.dtype.kind in "OV":
        for number, item in enumerate(value.flat, 1):
            item_path = (*path, str(number)) if value.size > 1 else path
            for field in value.dtype.names or ():
                yield from _iter_variables(item[field], (*item_path, field))
            if value.dtype.kind == "O":
                yield from _iter_variables(item, item_path)


def _split_labchart_channels(arrays: dict[str, Any], notices: list[str]) -> dict[str, Any]:
    """Return a structure for each channel of LabChart's export, which has all samples in one vector."""
    starts, stops = arrays["datastart"].astype(int), arrays["dataend"].astype(int)
    if starts.shape[1] > 1:
        notices.append(f"read the longest of its {starts.shape[1]} blocks; the text export keeps them all")
    block = int(np.argmax((stops - starts).max(axis=0)))
    units = arrays.get("unittext")
    channels = {}
    for index, title in enumerate(arrays["titles"]):
        if starts[index, block] > 0:
            data = arrays["data"].ravel()[starts[index, block] - 1 : stops[index, block]]
            unit = "" if units is None else units[int(arrays["unittextmap"][index, block]) - 1]
            fields = (data, arrays["samplerate"][index, [block]], np.array([unit]))
            channels[title.strip()] = np.array([fields], [("data", "O"), ("fs", "O"), ("unit", "O")])
    return channels


class _ElementValidator:
    def __init__(self, byte_order: str, file_bytes: int) -> None:
        self._byte_order, self._file_bytes = byte_order, file_bytes
        self._decompressed_bytes = self._matrix_count = 0

    def validate(self, content: memoryview, depth: int) -> None:
        validate_nesting(depth, self._matrix_count)
        offset = 0
        while offset + 8 <= len(content):
            element_type, size = struct.unpack_from(f"{self._byte_order}II", content, offset)
            if element_type >> 16:  # The small element format, whose data is inside the tag.
                element_type, size = element_type & 0xFFFF, 0
            body = content[offset + 8 : offset + 8 + size]
            if element_type not in VALID_ELEMENT_TYPES or len(body) < size:
                raise ValueError(f"an element has the type {element_type} and the size {size}")
            if element_type == COMPRESSED_ELEMENT:
                self.validate(self._decompress(body), depth + 1)
            elif element_type == MATRIX_ELEMENT and size:
                self._matrix_count += 1
                flags, _, _, shape_bytes = struct.unpack_from(f"{self._byte_order}IIII", body, 8)
                if flags & 0xFF in CONTAINER_CLASSES:
                    shape = struct.unpack_from(f"{self._byte_order}{shape_bytes // 4}i", body, 24)
                    validate_nesting(0, abs(math.prod(shape)))
                self.validate(body, depth + 1)
            # Uncompressed elements are padded to 8 bytes.
            offset += 8 + size + (0 if element_type == COMPRESSED_ELEMENT else -size % 8)

    def _decompress(self, body: memoryview) -> memoryview:
        decompressor, output = zlib.decompressobj(), bytearray()
        for start in range(0, len(body), DECOMPRESSION_CHUNK_BYTES):
            output += decompressor.decompress(body[start : start + DECOMPRESSION_CHUNK_BYTES])
            validate_decompressed_size(self._decompressed_bytes + len(output), self._file_bytes)
        self._decompressed_bytes += len(output)
        return memoryview(output)
