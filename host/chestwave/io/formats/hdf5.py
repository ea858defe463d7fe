"""Read HDF5 files, which include those of MATLAB 7.3 and later."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from chestwave.core.chunked import ChunkedRecording
from chestwave.io.formats.variables import FileVariable, read_variables, validate_nesting
from chestwave.io.importing.layout import ImportOptions
from chestwave.io.importing.limits import (
    MAX_CHANNEL_COUNT,
    import_optional_module,
    make_external_path_error,
    translate_parse_errors,
    validate_decompressed_size,
)
from chestwave.io.importing.names import format_names

#: The magic number may follow a user block, as in MATLAB's files.
HDF5_SIGNATURE = b"(|.{512}|.{1024}|.{2048})\x89HDF\r\n\x1a\n"


def read_hdf5(path: Path, options: ImportOptions, file_format: str = "HDF5") -> ChunkedRecording:
    h5py = import_optional_module("h5py", "HDF5 and MATLAB 7.3 files")
    with translate_parse_errors(f"{file_format} file"), h5py.File(path, "r", locking=False) as file:
        tree = _Hdf5Tree(h5py, file)
        links = format_names(tree.external_links)
        notices = [f"passed over {links}, which lead outside the file"] if tree.external_links else []
        return read_variables(tree.variables, options, file_format, notices)


def reject_external_links(path: Path) -> None:
    """Raise if `path` is an HDF5 file that refers to another file, which other libraries would open."""
    with path.open("rb") as raw_file:
        if not re.match(HDF5_SIGNATURE, raw_file.read(4096), re.DOTALL):
            return
    h5py = import_optional_module("h5py", "HDF5 files")
    with h5py.File(path, "r", locking=False) as file:
        if links := _Hdf5Tree(h5py, file).external_links:
            raise make_external_path_error(links[0])


class _Hdf5Tree:
    """The variables of `file`. Each object is visited once, and none that is stored in another file."""

    def __init__(self, h5py: Any, file: Any) -> None:
        self._h5py = h5py
        self._visited_ids: set[object] = set()
        self.external_links: list[str] = []
        self.variables = list(self._visit_node(file, ()))

    def _visit_node(self, node: Any, path: tuple[str, ...]) -> Iterator[FileVariable]:
        if node.id in self._visited_ids:
            return
        self._visited_ids.add(node.id)
        validate_nesting(len(path), len(self._visited_ids))
        if isinstance(node, self._h5py.Group):
            for key in node:
                link = node.get(key, getlink=True)
                if isinstance(link, self._h5py.ExternalLink):
                    self.external_links.append("/".join((*path, key)))
                # The target of a soft link has a hard link too, and MATLAB's "#refs#" are reached from cells.
                elif isinstance(link, self._h5py.HardLink) and not key.startswith("#"):
                    yield from self._visit_node(node[key], (*path, key))
        elif isinstance(node, self._h5py.Dataset) and (node.is_virtual or node.external):
            self.external_links.append("/".join(path))
        elif isinstance(node, self._h5py.Dataset) and node.size:
            yield from self._visit_dataset(node, path)
        for key in node.attrs:
            with suppress(OSError, TypeError):  # h5py cannot convert every type.
                if not key.startswith("MATLAB_") and (value := np.asarray(node.attrs[key])).size:
                    yield from _visit_array((*path, key), value.shape, value.dtype, value.view)

    def _visit_dataset(self, node: Any, path: tuple[str, ...]) -> Iterator[FileVariable]:
        if np.asarray(node.attrs.get("MATLAB_class", "")).astype(str) == "char":
            if node.size < MAX_CHANNEL_COUNT:
                rows = np.atleast_2d(node[()]).T
                yield FileVariable(path, texts=tuple("".join(map(chr, row)).strip() for row in rows))
        elif self._h5py.check_ref_dtype(node.dtype):
            validate_nesting(0, node.size)
            cells = [node.file[reference] for reference in np.ravel(node[()]) if reference]
            items = [v for n, cell in enumerate(cells, 1) for v in self._visit_node(cell, (*path, str(n)))]
            # A cell array of strings is one variable.
            if items and all(len(item.texts) == 1 and len(item.path) == len(path) + 1 for item in items):
                items = [FileVariable(path, texts=tuple(item.texts[0] for item in items))]
            yield from items
        elif node.dtype.names:
            for field in node.dtype.names:
                dtype, load = node.dtype[field], partial(_load_dataset, node, field)
                yield from _visit_array((*path, field), node.shape + dtype.shape, dtype.base, load)
        elif "MATLAB_empty" not in node.attrs:
            yield from _visit_array(path, node.shape, node.dtype, partial(_load_dataset, node, ()))


def _load_dataset(node: Any, selection: object) -> Any:
    validate_decompressed_size(node.nbytes, Path(node.file.filename).stat().st_size)
    return node[selection]


def _visit_array(
    path: tuple[str, ...], shape: tuple[int, ...], dtype: Any, load: Any
) -> Iterator[FileVariable]:
    if dtype.kind in "fiu":
        yield FileVariable(path, shape, load)
    elif dtype.kind in "SUO" and np.prod(shape) < MAX_CHANNEL_COUNT:
        texts = [
            item.decode(errors="replace") if isinstance(item, bytes) else item for item in np.ravel(load())
        ]
        if all(isinstance(text, str) for text in texts):
            yield FileVariable(path, texts=tuple(str(text).strip("\0 ") for text in texts))
