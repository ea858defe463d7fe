"""Maintains the served directory's manifest. Each recording is added once, so manual edits persist."""

import csv
import io
import os
import threading
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from chestwave.core.errors import ChestwaveError, sanitize_line
from chestwave.io.output import format_csv_cell, open_atomic
from chestwave.server.storage.directory import (
    MANIFEST_FILE,
    RESULTS_DIRECTORY,
    FileSignature,
    compute_recording_id,
)
from chestwave.server.storage.index import IndexDatabase
from chestwave.study.manifest import (
    ManifestEntry,
    append_manifest_row,
    find_manifest_header,
    get_next_run_number,
    is_enrolled,
    map_manifest_columns,
    parse_manifest_entries,
)

DEFAULT_POSTURE_LABEL = "unstated"


@dataclass
class _ManifestRow:
    #: The exact text, including the line ending.
    text: str
    #: None for a row that names no recording, such as a comment.
    entry: ManifestEntry | None = None
    #: The entry's path, relative to the served directory if it is inside it.
    file: str = ""


class _ManifestDocument:
    """A parsed manifest whose unchanged rows are written back byte for byte. A missing file has no rows."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.rows: list[_ManifestRow] = []
        try:
            if FileSignature.from_path(path).size:
                self._parse(io.StringIO(path.read_bytes().decode(), newline="").readlines())
        except UnicodeDecodeError, csv.Error:
            raise ChestwaveError(f"{path} cannot be updated: save it as CSV in UTF-8") from None
        except ChestwaveError as error:
            raise ChestwaveError(f"{path} is not a manifest, as {error}") from None

    def set_corrections(self, row: _ManifestRow, file: str) -> None:
        """Write `file` into the corrections column of `row`, and add that column if it is missing."""
        column = map_manifest_columns(self._column_names).get("corrections", len(self._column_names))
        if column == len(self._column_names):
            self._set_cell(self._header, column, "corrections")
        self._set_cell(row, column, file)

    def save(self) -> None:
        with open_atomic(self._path) as file:
            file.write("".join(row.text for row in self.rows).encode())

    def _parse(self, lines: list[str]) -> None:
        normalized = [line.rstrip("\r\n") + "\n" for line in lines]
        body_start, self._separator, self._column_names = find_manifest_header("".join(normalized))
        self.rows = [_ManifestRow(line) for line in lines[:body_start]]
        self._header = self.rows[-1]
        reader = csv.reader(normalized[body_start:], delimiter=self._separator, skipinitialspace=True)
        line_index = body_start
        for _ in reader:
            # A quoted cell can span several lines.
            row_slice = slice(line_index, line_index := body_start + reader.line_num)
            table = "".join(normalized[:body_start] + normalized[row_slice])
            entry = next(parse_manifest_entries(table, self._path.parent), None)
            file = _to_relative_path(self._path.parent, entry.path) if entry else ""
            self.rows.append(_ManifestRow("".join(lines[row_slice]), entry, file))

    def _set_cell(self, row: _ManifestRow, column: int, text: str) -> None:
        line = row.text.rstrip("\r\n")
        cells = next(csv.reader([line], delimiter=self._separator, skipinitialspace=True))
        cells += [""] * (column + 1 - len(cells))
        cells[column] = format_csv_cell(text)
        buffer = io.StringIO()
        line_ending = row.text.removeprefix(line) or "\n"
        csv.writer(buffer, delimiter=self._separator, lineterminator=line_ending).writerow(cells)
        row.text = buffer.getvalue()


class ServerManifest:
    """Thread-safe access to the manifest of `directory`, and to the IDs of the recordings added to it."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / MANIFEST_FILE
        self._index = IndexDatabase(directory)
        self._lock = threading.Lock()
        self._subjects: dict[str, str] = {}
        self._subjects_signature: FileSignature | None = None
        if not self._path.exists():
            self._index.query("DELETE FROM enrolled")
        self.enrolled_ids: set[str] = {row[0] for row in self._index.query("SELECT id FROM enrolled")}

    def add(self, file: str, subject: str, posture: str) -> None:
        path, recording_id = self._path.parent / file, compute_recording_id(file)
        subject = _sanitize_label(subject) or _sanitize_label(path.stem) or recording_id
        posture = _sanitize_label(posture) or DEFAULT_POSTURE_LABEL
        with self._lock:
            # A line break in a file name would corrupt the table.
            if file.isprintable() and not is_enrolled(self._path, path):
                run_number = get_next_run_number(self._path, subject, posture)
                append_manifest_row(self._path, path, subject, posture, run_number)
            self._index.query("INSERT OR IGNORE INTO enrolled VALUES (?)", recording_id)
            self.enrolled_ids.add(recording_id)

    def read_entries(self) -> list[tuple[str, ManifestEntry]]:
        """Return each entry with its file, which is an absolute path if it is outside the directory."""
        return [(row.file, row.entry) for row in _ManifestDocument(self._path).rows if row.entry]

    def read_subjects(self) -> Mapping[str, str]:
        """Return the subject of each listed file, or the previous result if the manifest is invalid."""
        with self._lock, suppress(ChestwaveError, OSError):
            if (signature := FileSignature.from_path(self._path)) != self._subjects_signature:
                # Reversed, so that the first row of a file takes precedence.
                entries = reversed(self.read_entries())
                self._subjects = {file: entry.subject for file, entry in entries if entry.subject}
                self._subjects_signature = signature
        return self._subjects

    def set_corrections_path(self, file: str, corrections_path: Path) -> None:
        """Add `corrections_path` to the rows of `file` that have none, so that ``study`` applies it."""
        with self._lock:
            document = _ManifestDocument(self._path)
            for row in document.rows:
                if row.entry and row.file == file and not row.entry.corrections:
                    document.set_corrections(row, _to_relative_path(self._path.parent, corrections_path))
                    document.save()

    def remove(self, files: Collection[str]) -> None:
        with self._lock:
            document = _ManifestDocument(self._path)
            if any(row.file in files for row in document.rows):
                document.rows = [row for row in document.rows if row.file not in files]
                document.save()
            # Of a manually deleted recording, only the results directory may be known.
            recording_ids = {file.removeprefix(f"{RESULTS_DIRECTORY}/") for file in files}
            recording_ids.update(map(compute_recording_id, files))
            with self._index.begin_transaction() as index:
                index.executemany("DELETE FROM enrolled WHERE id = ?", zip(recording_ids, strict=True))
            self.enrolled_ids -= recording_ids


def _to_relative_path(directory: Path, path: Path) -> str:
    path = Path(os.path.abspath(path))
    return (path.relative_to(directory) if path.is_relative_to(directory) else path).as_posix()


def _sanitize_label(text: str) -> str:
    return " ".join(sanitize_line(text).split())
