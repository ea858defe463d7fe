"""Write output files atomically, as CSV or JSON, and give each input its own output directory."""

import csv
import io
import json
import math
import os
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, takewhile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from chestwave.core.errors import ChestwaveError
from chestwave.dsp.arrays import Floats

#: A spreadsheet evaluates a cell that starts with one of these as a formula.
FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r", "\n")
# Fewer rows are written in less time than it takes to import PyArrow.
MIN_PYARROW_ROW_COUNT = 20_000
PARTIAL_SUFFIX = ".partial"
#: On Linux, each open file has a link in this directory.
DESCRIPTOR_DIRECTORY = Path("/proc/self/fd")


def find_partial_files(path: Path) -> dict[Path, int]:
    """Return the unfinished copies of `path`, each with its writer's process ID."""
    name = re.escape(path.name)
    # The second form is that of version 0.3.
    pattern = re.compile(rf"{name}\.(\d{{1,9}}){re.escape(PARTIAL_SUFFIX)}|\.(\d{{1,9}})\.{name}")
    with suppress(OSError):
        matches = filter(None, map(pattern.fullmatch, os.listdir(path.parent)))
        return {path.with_name(match[0]): int(match[1] or match[2]) for match in matches}
    return {}


@contextmanager
def write_atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block ends without an error.

    If the process is killed, ``NAME.PID.partial`` remains until `path` is written again. Use `open_atomic`
    unless the writer needs a path.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    for partial_path, process_id in find_partial_files(path).items():
        # Windows refuses to delete an open file. In a container, each run can have the same process ID.
        if sys.platform == "win32" or process_id == os.getpid() or not _is_running(process_id):
            with suppress(OSError):
                partial_path.unlink()
    temporary_path = path.with_name(f"{path.name}.{os.getpid()}{PARTIAL_SUFFIX}")
    try:
        yield temporary_path
        temporary_path.replace(path)
    except OSError as error:
        if error.filename in (None, str(temporary_path)):
            error.filename = str(path)
        raise
    finally:
        temporary_path.unlink(missing_ok=True)


@contextmanager
def open_atomic(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` only if the block ends without an error.

    Where the file system allows, it has no name until then, so the kernel frees it if the process is killed.
    """
    with write_atomically(path) as temporary_path:
        if (descriptor := _open_unnamed_file(path.parent)) is None:
            with temporary_path.open("wb") as file:
                yield file
            return
        # The outer file owns the descriptor, so that the caller may close the inner one.
        with open(descriptor, "wb"):
            with open(descriptor, "wb", closefd=False) as file:
                yield file
            # A link cannot replace a file, so it gets the temporary name first.
            os.link(DESCRIPTOR_DIRECTORY / str(descriptor), temporary_path, follow_symlinks=True)


def write_text(path: Path, text: str) -> None:
    with open_atomic(path) as file, io.TextIOWrapper(file, "utf-8", "replace") as text_file:
        text_file.write(text)


def format_csv_cell(value: object) -> str:
    """Format `value` as a cell: empty for None and NaN, and with text escaped against formula injection."""
    if isinstance(value, float | np.floating):
        return f"{value:.10g}" if math.isfinite(value) else ""
    if isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_PREFIXES):
        return f"'{value}"
    return "" if value is None else str(value)


def write_csv(path: Path, columns: Mapping[str, Iterable[object]]) -> None:
    """Write a table whose `columns` map each name to its values."""
    # Adding zero turns the -0.0 that rounding leaves in an array into 0.
    data = [v + 0.0 if isinstance(v, np.ndarray) and v.dtype.kind == "f" else v for v in columns.values()]
    rows = chain([columns], zip(*data, strict=True))
    with open_atomic(path) as file, io.TextIOWrapper(file, "utf-8", "replace", newline="") as text_file:
        csv.writer(text_file, lineterminator="\n").writerows(map(format_csv_cell, row) for row in rows)


def write_numeric_csv(path: Path, columns: Mapping[str, Floats]) -> None:
    """Write a long table of floats with the fewest digits that round-trip. NaN becomes an empty cell."""
    with open_atomic(path) as file:
        if all(len(values) < MIN_PYARROW_ROW_COUNT for values in columns.values()):
            rows = [columns, *zip(*map(_format_floats, columns.values()), strict=True)]
            file.writelines(f"{','.join(row)}\n".encode() for row in rows)
        else:
            import pyarrow.csv

            arrays = {name: _convert_to_arrow(data) for name, data in columns.items()}
            pyarrow.csv.write_csv(
                pyarrow.Table.from_arrays([*arrays.values()], [*arrays]),
                file,
                pyarrow.csv.WriteOptions(quoting_header="none"),
            )


def _convert_to_arrow(values: Floats) -> Any:
    import pyarrow as pa

    # `pa.array` imports pandas, which raises the peak memory of a night's analysis by over a tenth.
    buffers = np.packbits(np.isfinite(values), bitorder="little"), np.ascontiguousarray(values)
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(values.dtype), len(values), [*map(pa.py_buffer, buffers)]
    )


def to_json_value(value: Any) -> Any:
    """Return `value` with built-in types for NumPy's, strings for keys, and None for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): to_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_value(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    return json.dumps(to_json_value(value), indent=2, allow_nan=False)


def write_json(path: Path, value: Any) -> None:
    write_text(path, to_json(value) + "\n")


def name_output_directories(output_directory: Path, inputs: Sequence[Path]) -> list[Path]:
    """Return ``output_directory/STEM`` for each of the `inputs`, or ``P01-STEM`` where several share a stem.

    A name that is still not unique, as for a file given twice, gets ``-2``, ``-3`` and so on.
    """
    # Links are not resolved: in a git-annex data set, a link's target is named by a hash.
    paths = [Path(os.path.abspath(path)) for path in inputs]
    paths_by_stem: dict[str, set[Path]] = {}
    for path in paths:
        paths_by_stem.setdefault(_get_stem(path).casefold(), set()).add(path)
    names = {path: name for group in paths_by_stem.values() for path, name in _qualify_stems(group).items()}
    reserved = {name.casefold() for name in names.values()}
    directories: dict[str, Path] = {}
    for path in paths:
        name, count = names[path], 1
        while name.casefold() in directories or (count > 1 and name.casefold() in reserved):
            count += 1
            name = f"{names[path]}-{count}"
        directories[name.casefold()] = output_directory / name
    return list(directories.values())


def _is_running(process_id: int) -> bool:
    try:
        os.kill(process_id, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _open_unnamed_file(directory: Path) -> int | None:
    if sys.platform == "linux" and DESCRIPTOR_DIRECTORY.is_dir():
        with suppress(OSError):  # Not every file system supports O_TMPFILE.
            return os.open(directory, os.O_TMPFILE | os.O_WRONLY, 0o666)
    return None


def _format_floats(values: Floats) -> list[str]:
    # Like PyArrow, this writes an integer without a decimal point.
    return [
        text.removesuffix(".0") for text in np.where(np.isfinite(values), values.astype(str), "").tolist()
    ]


def _get_stem(path: Path) -> str:
    return path.stem.strip(". ") or "recording"


def _qualify_stems(paths: set[Path]) -> dict[Path, str]:
    """Return the common stem of `paths`, each with the directories or the suffix that distinguish it."""
    levels = zip(*(path.parent.parts for path in paths), strict=False)
    # The first part is the root or the drive, which is never used.
    common_count = max(1, len(list(takewhile(lambda parts: len(set(parts)) == 1, levels))))
    parent_counts = Counter(path.parent for path in paths)
    names = {}
    for path in paths:
        suffix = path.suffix.removeprefix(".") if parent_counts[path.parent] > 1 else ""
        parts = [*path.parent.parts[common_count:], _get_stem(path), suffix]
        names[path] = "-".join(filter(None, parts)).lstrip(".")
    return names


def check_inputs_are_not_results(input_paths: Iterable[Path], result_paths: Iterable[Path]) -> None:
    """Raise `ChestwaveError` if writing one of `result_paths` would replace one of `input_paths`."""
    existing_results = list(filter(os.path.exists, result_paths))
    for path in filter(os.path.exists, input_paths):
        if any(map(path.samefile, existing_results)):
            raise ChestwaveError(f"the results would overwrite the input {path}: choose another --out")
