"""Reading a cohort's manifest, a table of file, subject and posture, and appending a recording to it."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from chestwave.core.errors import ChestwaveError
from chestwave.core.text import normalize_label
from chestwave.io.output import format_csv_cell
from chestwave.io.sheet import SheetSchema, is_comment_row, iter_sheet_rows

MANIFEST_SCHEMA = SheetSchema(
    {
        "file": ("file", "filename", "filepath", "path", "recording"),
        "subject": ("subject", "subjectid", "participant", "participantid", "person"),
        "posture": ("posture", "bodyposition"),
        "site": ("site",),
        "run": ("run", "repeat", "trial"),
        "corrections": ("corrections", "correction", "correctionsfile"),
    },
    ("file", "subject", "posture"),
)
map_manifest_columns, find_manifest_header = MANIFEST_SCHEMA.find_column_indices, MANIFEST_SCHEMA.find_header
MANIFEST_HEADER = "file,subject,posture,run\n"
# Two parts fit the 255 bytes of a file name, at four bytes a character.
MAX_NAME_PART_LENGTH = 28


@dataclass(frozen=True)
class ManifestEntry:
    """A row of the manifest."""

    #: The cell as it is written, and the path that it resolves to.
    file: str
    path: Path
    subject: str
    posture: str
    site: str = ""
    run: str = ""
    #: Why the row cannot be used, or "" if it can.
    error_message: str = ""
    corrections: Path | None = None


@dataclass(frozen=True)
class Manifest:
    entries: tuple[ManifestEntry, ...]
    notices: tuple[str, ...]


def read_manifest(path: Path) -> Manifest:
    """Read the manifest at `path`. Its paths are relative to its directory, and invalid rows are kept."""
    text = MANIFEST_SCHEMA.read_text(path)
    with _translate_errors(path):
        entries = tuple(parse_manifest_entries(text + "\n", path.absolute().parent))
    if not entries:
        raise ChestwaveError(f"{path} lists no recording: add a line with file, subject and posture for each")
    listed_paths, duplicates = set(), {}
    for entry in (entry for entry in entries if not entry.error_message):
        if (real_path := os.path.realpath(entry.path)) in listed_paths:
            duplicates[real_path] = f"the manifest lists {entry.file} more than once: it counts each time"
        listed_paths.add(real_path)
    return Manifest(entries, (*_build_encoding_notices(path, text), *duplicates.values()))


def parse_manifest_entries(text: str, directory: Path) -> Iterator[ManifestEntry]:
    """Yield the rows of the manifest `text`, whose paths are relative to `directory`."""
    header_line, separator, header = find_manifest_header(text)
    columns = map_manifest_columns(header)
    # "Sitting" and "sitting" are one posture, under the spelling that comes first.
    spellings: dict[tuple[str, str], str] = {}
    for line_range, cells in iter_sheet_rows(text, separator, header_line):
        values = {column: cells[index] if index < len(cells) else "" for column, index in columns.items()}
        path = _resolve_path(values["file"], directory)
        is_comment = is_comment_row(cells) and not os.path.isfile(path)
        if any("\n" in cell for cell in cells) and not is_comment:
            _validate_quotes(text.split("\n")[line_range.start : line_range.stop], separator, values.values())
        if not any(cells) or is_comment or map_manifest_columns(cells) == columns:
            continue
        for column in values.keys() - {"file", "corrections"}:
            label = " ".join(values[column].split())
            values[column] = spellings.setdefault((column, normalize_label(label)), label)
        error_message, location = "", f"line {line_range.start + 1} of the manifest"
        if empty_columns := [column for column in MANIFEST_SCHEMA.required_columns if not values[column]]:
            error_message = f"{location} has no {' or '.join(empty_columns)}: fill it in, or remove the line"
        elif any(cells[len(header) :]):
            error_message = f"{location} has more cells than the header: quote a cell with {separator!r}"
        corrections = _resolve_path(cell, directory) if (cell := values.pop("corrections", "")) else None
        yield ManifestEntry(path=path, error_message=error_message, corrections=corrections, **values)


def make_recording_path(directory: Path, subject: str, posture: str, run: int) -> Path:
    """Return an unused path in `directory`. Any text in `subject` and `posture` gives a valid file name."""
    parts = [
        re.sub(r"\W+", "-", text).strip("-")[:MAX_NAME_PART_LENGTH] or "x" for text in (subject, posture)
    ]
    paths = (directory / f"{'_'.join(parts)}_run{run}{f'-{n}' if n > 1 else ''}.cwr" for n in count(1))
    return next(path for path in paths if not os.path.lexists(path))


def get_next_run_number(manifest: Path, subject: str, posture: str) -> int:
    """Return the next run of `subject` in `posture`. Raise if no row can be appended to `manifest`."""
    runs = [
        entry.run
        for entry in _read_for_appending(manifest)[1]
        if normalize_label(entry.subject) == normalize_label(subject)
        and normalize_label(entry.posture) == normalize_label(posture)
    ]
    return 1 + max([len(runs), *(int(run) for run in runs if re.fullmatch(r"[0-9]{1,9}", run))])


def is_enrolled(manifest: Path, recording: Path) -> bool:
    _, entries = _read_for_appending(manifest)
    return any(os.path.abspath(entry.path) == os.path.abspath(recording) for entry in entries)


def append_manifest_row(manifest: Path, recording: Path, subject: str, posture: str, run: int) -> None:
    """Append a row to `manifest` in its column order and with its separator, creating it if necessary."""
    text, _ = _read_for_appending(manifest)
    _, separator, header = find_manifest_header(text or MANIFEST_HEADER)
    file = recording.resolve()
    # On Windows, there is no relative path to another drive.
    with suppress(ValueError):
        file = file.relative_to(manifest.resolve().parent, walk_up=True)
    values = {"file": file.as_posix(), "subject": subject, "posture": posture, "run": str(run)}
    cells = {index: values.get(column, "") for column, index in map_manifest_columns(header).items()}
    row = io.StringIO()
    writer = csv.writer(row, delimiter=separator, lineterminator="\n")
    writer.writerow(format_csv_cell(cells.get(index, "")) for index in range(len(header)))
    prefix = MANIFEST_HEADER if not text else "" if text.endswith("\n") else "\n"
    manifest.parent.mkdir(parents=True, exist_ok=True)
    original_size = manifest.stat().st_size if text else 0
    try:
        with manifest.open("ab") as stream:
            stream.write((prefix + row.getvalue()).encode(errors="replace"))
    except OSError:
        # A full disk may have stored a part of the row.
        with suppress(OSError):
            os.truncate(manifest, original_size)
        raise


def _read_for_appending(manifest: Path) -> tuple[str, list[ManifestEntry]]:
    """Return the text and the rows of `manifest`, which must be UTF-8. Both are empty if it is absent."""
    with _translate_errors(manifest):
        text = manifest.read_text(encoding="utf-8") if manifest.exists() else ""
        return text, list(parse_manifest_entries((text or MANIFEST_HEADER) + "\n", manifest.parent))


@contextmanager
def _translate_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except UnicodeDecodeError:
        raise ChestwaveError(f"{path} cannot be added to: save it as CSV in UTF-8") from None
    except csv.Error:
        raise ChestwaveError(f"{path} has a cell that runs past its line: close its quotation mark") from None
    except ChestwaveError as error:
        raise ChestwaveError(f"{path} is not a manifest, as {error}") from None


def _validate_quotes(lines: Sequence[str], separator: str, values: Iterable[str]) -> None:
    """Raise `csv.Error` if the multi-line row in `lines` has an unclosed quote that includes later rows."""
    list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    continuation_lines = (line for value in values for line in value.split("\n")[1:])
    if any(
        len(line.split(separator)) >= len(MANIFEST_SCHEMA.required_columns) for line in continuation_lines
    ):
        raise csv.Error


def _resolve_path(file: str, directory: Path) -> Path:
    path = directory / os.path.expanduser(file)
    # A manifest written on Windows has backslashes as path separators.
    return path if os.path.exists(path) else directory / os.path.expanduser(file.replace("\\", "/"))


def _build_encoding_notices(path: Path, text: str) -> tuple[str, ...]:
    """Return a notice if the file at `path` is not Unicode, so that the code page of `text` was guessed."""
    data = path.read_bytes()
    # Zero bytes indicate UTF-16 or UTF-32.
    if b"\0" in data or "\ufffd" not in data.decode(errors="replace"):
        return ()
    word = next((word for word in re.split(r"[\s,;|]", text) if not word.isascii()), "")
    return (f"the manifest is not in UTF-8: if {word!r} is not what you wrote, save it as CSV UTF-8",)
