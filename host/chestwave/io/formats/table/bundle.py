"""Read a recording from a container of tables: a directory, a zip or gzip file, or a workbook.

Nothing is extracted to disk. The auxiliary tables of phyphox and Sensor Logger are applied to the table of
acceleration.
"""

import gzip
import io
import json
import re
import subprocess
import sys
import zipfile
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from chestwave.core.annotations import Marker
from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.progress import report_progress
from chestwave.io.formats.table import workbook
from chestwave.io.formats.table.cells import Opener, parse_number, read_small_table
from chestwave.io.formats.table.dialect import detect_dialect
from chestwave.io.formats.table.read import LoadedTable, find_table_layout, load_table, table_to_recording
from chestwave.io.formats.table.serial_log import convert_serial_log
from chestwave.io.importing.grid import Timestamps
from chestwave.io.importing.layout import REFERENCE_KINDS, ImportOptions, NoSignalError
from chestwave.io.importing.limits import (
    import_optional_module,
    translate_parse_errors,
    validate_companion_path,
    validate_decompressed_size,
)
from chestwave.io.importing.names import format_names
from chestwave.io.importing.timeline import SpooledArray
from chestwave.io.importing.timestamps import UNIX_TIME_RANGE_S, is_unix_time

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
# These tables have the same columns as the acceleration, so only their names identify them.
AUXILIARY_TABLE_PATTERN = re.compile(r"meta|gyro|magnet|gravity|orientation|compass|location|annotation")
MAX_TABLE_COUNT = 100
GZIP_CHUNK_BYTES = 1 << 22
# Sensor Logger's timestamps of simultaneous acceleration and gravity samples differ by much less.
TIMESTAMP_MATCH_TOLERANCE_S = 1e-4


class _ProgressReader(io.BufferedReader):
    """Reports the fraction of `size_bytes` that a text stream has read."""

    def __init__(self, file: Any, size_bytes: int) -> None:
        super().__init__(file)
        self._size_bytes = size_bytes

    def read1(self, size: int = -1) -> bytes:
        report_progress(self.tell() / max(self._size_bytes, self.tell(), 1))
        return super().read1(size)


def make_file_opener(path: Path) -> Opener:
    """Return an opener of `path` that reports progress."""
    return lambda: _ProgressReader(io.FileIO(path), path.stat().st_size)


def make_gzip_opener(path: Path) -> Opener:
    """Validate the size and the checksum of the gzip file at `path`, and return an opener of its content."""
    with translate_parse_errors("gzip file"), gzip.open(path) as file:
        while file.read(GZIP_CHUNK_BYTES):
            validate_decompressed_size(file.tell(), path.stat().st_size)
        size_bytes = file.tell()
    return lambda: _ProgressReader(gzip.open(path), size_bytes)


def list_directory_members(directory: Path) -> dict[str, Opener]:
    """Return the files in `directory`, and in phyphox's and Hexoskin's subdirectories, by relative path."""
    paths = sorted([*directory.iterdir(), *directory.glob("meta/*"), *directory.glob("record_*/*.wav")])

    def open_member(path: Path) -> IO[bytes]:
        # Users link tables into a directory, so only other files must be inside it.
        is_table = path.suffix.casefold() in TABLE_SUFFIXES
        return (path if is_table else validate_companion_path(directory, path)).open("rb")

    return {p.relative_to(directory).as_posix(): partial(open_member, p) for p in paths if p.is_file()}


def open_zip(path: Path) -> zipfile.ZipFile:
    """Validate the size and the checksums of the zip file at `path`, and open it."""
    with translate_parse_errors("zip file"), zipfile.ZipFile(path) as archive:
        validate_decompressed_size(
            sum(member.file_size for member in archive.infolist()), path.stat().st_size
        )
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise ChestwaveError("the zip file has a password: extract it and give the directory")
        if corrupt_member := archive.testzip():
            raise zipfile.BadZipFile(f"wrong checksum of {corrupt_member}")
        return zipfile.ZipFile(path)


def list_zip_members(archive: zipfile.ZipFile) -> dict[str, Opener]:
    return {name: partial(archive.open, name) for name in archive.namelist()}


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return not {"xl/workbook.xml", "content.xml"}.isdisjoint(archive.namelist())


def read_workbook_tables(path: Path) -> dict[str, Opener]:
    """Return each sheet of the workbook at `path` by name, as tab-separated text."""
    import_optional_module("python_calamine", "workbooks")
    with path.open("rb") as file:
        child = subprocess.run([sys.executable, "-P", workbook.__file__], stdin=file, capture_output=True)
    if child.returncode:
        raise ChestwaveError(
            "the workbook is damaged, has a password, or spans too many cells: save its sheet as CSV"
        )
    sheets = json.loads(child.stdout)
    return {name: partial(io.BytesIO, text.encode(errors="replace")) for name, text in sheets.items()}


def filter_by_suffix(members: Mapping[str, Opener], suffixes: tuple[str, ...]) -> dict[str, Opener]:
    """Return the `members` with one of `suffixes`, without the hidden files that macOS adds."""
    paths = {name: PurePosixPath(name.casefold()) for name in members}
    return {n: members[n] for n, p in paths.items() if p.suffix in suffixes and not p.name.startswith(".")}


def read_bundle(members: Mapping[str, Opener], options: ImportOptions, file_format: str) -> ChunkedRecording:
    """Read the one recording in a container.

    Parameters
    ----------
    members
        The tables, by relative path or sheet name.
    options
        The user's import options.
    file_format
        The format name for the metadata, unless an app's export is recognized.
    """
    if len(members) > MAX_TABLE_COUNT:
        raise ChestwaveError(
            f"it holds {len(members)} tables, and the limit is {MAX_TABLE_COUNT}: give one recording"
        )
    by_key = {_normalize_member_name(name): opener for name, opener in members.items()}
    if len(by_key) < len(members):
        raise ChestwaveError(
            "it holds several recordings with the same file names: extract it and give one of them"
        )
    acceleration = by_key.get("totalacceleration") or by_key.get("accelerometer")
    if acceleration and is_sensor_logger_table(acceleration) and not options.reference_only:
        return table_to_recording(_load_sensor_logger(by_key, options), options, "Sensor Logger")
    candidates = {
        name: opener
        for name, opener in members.items()
        if len(members) == 1 or not AUXILIARY_TABLE_PATTERN.match(_normalize_member_name(name))
    }
    table = _load_primary_table(candidates, options)
    if events := by_key.get("metatime") or by_key.get("metadatatime"):
        return table_to_recording(_apply_phyphox_clock(table, events), options, "phyphox")
    if "metadata" in by_key:
        normalize_axis_signs(table, by_key["metadata"])
    return table_to_recording(table, options, file_format)


def is_sensor_logger_table(opener: Opener) -> bool:
    with opener() as file:
        return b"seconds_elapsed" in file.read(200).replace(b"\0", b"").lower()


def normalize_axis_signs(table: LoadedTable, metadata: Opener) -> LoadedTable:
    """Negate the axes of `table` in place if Sensor Logger's `metadata` shows iOS signs, and return it."""
    rows = [[cell.casefold() for cell in row] for row in read_small_table(metadata)]
    settings = dict(zip(*rows[:2], strict=False)) if len(rows) > 1 else {}
    is_standardised = settings.get("standardisation", settings.get("standardization")) in ("true", "1")
    if settings.get("platform") in ("ios", "ipados") and not is_standardised and table.layout.sensor_columns:
        for signals in (group.signals for group in table.groups):
            signals |= {
                role: SpooledArray(-signals[role].read()) for role in signals.keys() - REFERENCE_KINDS
            }
        table.notices.append("negated every axis, as Metadata.csv says that they have the signs of iOS")
    return table


def _normalize_member_name(name: str) -> str:
    path = PurePosixPath(name.casefold())
    stem = path.stem if path.suffix in TABLE_SUFFIXES else path.name
    return re.sub(r"\s", "", f"meta{stem}" if path.parent.name == "meta" else stem)


def _load_primary_table(members: Mapping[str, Opener], options: ImportOptions) -> LoadedTable:
    """Load the only one of `members` with acceleration, or if there is none, with a reference."""
    ranks: dict[str, int] = {}
    errors = []
    for name, opener in members.items():
        try:
            layout = find_table_layout(detect_dialect(convert_serial_log(opener)), options)
            ranks[name] = 0 if not layout.sensor_columns else 1 if "linear" in name.casefold() else 2
        except ChestwaveError as error:
            errors.append((isinstance(error, NoSignalError), f"{name}: {error}"))
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
    if not best:
        raise ChestwaveError(
            min(errors)[1] if errors else "it holds no table of acceleration: give a recording's own file"
        )
    if len(best) > 1:
        raise ChestwaveError(f"it holds several recordings ({format_names(best)}): give each as its own file")
    table = load_table(members[best[0]], options)
    if others := [name for name in members if name != best[0]]:
        table.notices.append(f"read {best[0]!r}, not {format_names(others)}")
    return table


def _parse_number_or_nan(cell: str) -> float:
    value = parse_number(cell.replace(",", "."), ".")
    return np.nan if value is None else value


def _apply_phyphox_clock(table: LoadedTable, events: Opener) -> LoadedTable:
    # The experiment time stops during a pause, which would hide the gap. The events give the system time.
    rows = [row[1:3] for row in read_small_table(events) if len(row) > 2 and row[0] == "START"]
    pairs = [map(_parse_number_or_nan, row) for row in rows]
    starts = sorted((a, b) for a, b in pairs if 0 <= a < UNIX_TIME_RANGE_S[0] and is_unix_time(b))
    times = table.groups[0].times
    if not starts or times is None or len(table.groups) > 1:
        return table
    experiment_s, system_s = np.array(starts).T
    time_s = times.seconds + times.offset_s
    run_indices = np.maximum(np.searchsorted(experiment_s, time_s, side="right") - 1, 0)
    seconds = time_s - experiment_s[run_indices] + (system_s - system_s[0])[run_indices]
    table.groups[0].times = Timestamps(seconds, datetime.fromtimestamp(system_s[0], UTC), times.notices)
    if len(starts) > 1:
        table.notices.append(f"kept the pauses of the experiment ({len(starts) - 1}) as gaps")
    return table


def _load_sensor_logger(members: Mapping[str, Opener], options: ImportOptions) -> LoadedTable:
    if not members.keys() & {"totalacceleration", "gravity"}:
        raise ChestwaveError(
            "gravity was removed from Sensor Logger's Accelerometer.csv: "
            "put the recording's TotalAcceleration.csv or Gravity.csv beside it"
        )
    table = load_table(members.get("totalacceleration") or members["accelerometer"], options)
    if "totalacceleration" not in members:
        _add_gravity(table, load_table(members["gravity"], options))
    if "metadata" in members:
        normalize_axis_signs(table, members["metadata"])
    elif "totalacceleration" not in members:
        table.notices.append(
            "Metadata.csv is missing: an iPhone may have negated every axis, which turns the posture over"
        )
    if "annotation" in members and (times := table.groups[0].times) and times.origin:
        header, *rows = read_small_table(members["annotation"]) or [[]]
        table.markers = [
            Marker(
                times.offset_s + (datetime.fromtimestamp(time_s, UTC) - times.origin).total_seconds(),
                record.get("text", ""),
            )
            for record in (dict(zip(header, row, strict=False)) for row in rows)
            if is_unix_time(time_s := _parse_number_or_nan(record.get("time", "")) * 1e-9)
            and times.origin.tzinfo
        ]
    return table


def _add_gravity(table: LoadedTable, gravity_table: LoadedTable) -> None:
    motion, gravity = table.groups[0], gravity_table.groups[0]
    error = ChestwaveError(
        "Accelerometer.csv and Gravity.csv do not match: take both from the same recording"
    )
    if not motion.times or not gravity.times or motion.signals.keys() != gravity.signals.keys():
        raise error
    gravity_s = gravity.times.seconds + (gravity.times.offset_s - motion.times.offset_s)
    order = np.argsort(gravity_s)
    ranks = np.searchsorted(gravity_s[order], motion.times.seconds - TIMESTAMP_MATCH_TOLERANCE_S)
    match_indices = order.take(ranks, mode="clip")
    match_mask = np.abs(gravity_s[match_indices] - motion.times.seconds) <= TIMESTAMP_MATCH_TOLERANCE_S
    if match_mask.mean() <= 0.5:
        raise error
    for role, array in gravity.signals.items():
        values = np.where(match_mask, array.read()[match_indices], np.nan)
        motion.signals[role] = SpooledArray(motion.signals[role].read() + values)
    table.notices += [*gravity_table.notices, "added Gravity.csv to Accelerometer.csv"]
