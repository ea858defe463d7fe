"""The layout of the served directory: file names, the search for recordings, and their metadata.

A *source* is the file that holds a recording's data: a ``.cwr``, a phone's journal or an imported file. A
recording is identified by its *file*, the relative POSIX path of its source, or of the ``.cwr`` that is
converted from its journal.
"""

import hashlib
import io
import json
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import is_simulated
from chestwave.io.documents import MALFORMED_DATA_ERRORS
from chestwave.io.formats import cwr_layout as cwr
from chestwave.io.formats.cwr_read import SampleBuffer, find_cwr_header, iter_cwr_blocks
from chestwave.server.phone import JOURNAL_SUFFIX, PHONE_SOURCE_KEY, JournalHeader, read_journal_header

RESULTS_DIRECTORY, STUDIES_DIRECTORY = "results", "studies"
MANIFEST_FILE, SUMMARY_FILE = "manifest.csv", "summary.json"
#: Appended to the name of a recording.
CORRECTIONS_SUFFIX = ".corrections.csv"
#: Files that can be read while they grow.
APPENDABLE_SUFFIXES = (".cwr", JOURNAL_SUFFIX)
# A manifest or a README can have one of these suffixes too.
DOCUMENT_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".zip", ".xls", ".xlsx")
IMPORTED_SUFFIXES = (*DOCUMENT_SUFFIXES, ".edf", ".bdf", ".acq")
# Documents that accompany recordings. A phone's gravity table would be read as a recording.
DOCUMENT_PREFIXES = ("manifest", "readme", "gravity.csv")
EXCEL_LOCK_PREFIX = "~$"
# Excludes the results directory and the device names of Windows.
SAFE_NAME_PATTERN = re.compile(rf"(?!({RESULTS_DIRECTORY}|con|prn|aux|nul|(com|lpt)\d)$)[a-z0-9][a-z0-9_-]*")
MAX_SLUG_LENGTH = 40
HASH_PATTERN = "[0-9a-f]{12}"
BLOCK_OVERHEAD_BYTES = cwr.BLOCK_STRUCT.size + cwr.CRC_STRUCT.size


class FileSignature(NamedTuple):
    """Changes whenever a file does. Both fields are 0 for a missing file."""

    size: int = 0
    modified_ns: int = 0

    @staticmethod
    def from_path(path: Path) -> FileSignature:
        with suppress(FileNotFoundError):
            file_stat = path.stat()
            return FileSignature(file_stat.st_size, file_stat.st_mtime_ns)
        return FileSignature()


@dataclass(frozen=True)
class SourceMetadata:
    """What can be read of a recording without reading its samples."""

    subject: str = ""
    posture: str = ""
    started: datetime | None = None
    simulated: bool = False
    #: None until the recorder has closed the file.
    duration_s: float | None = None
    problem: str = ""
    #: Identifies the recording, independently of its file name and its sender.
    fingerprint: str = ""
    #: These three are set for a ``.cwr``.
    header_crc: int | None = None
    sample_rate_hz: float = 1.0
    row_bytes: int = 1
    #: Set for a phone's journal.
    journal_header: JournalHeader | None = None

    @property
    def started_at(self) -> float | None:
        with suppress(OverflowError, OSError, ValueError):
            return self.started.timestamp() if self.started else None
        return None


def slugify(text: str) -> str:
    """Return a form of `text` that is safe in a file name and in a URL."""
    return re.sub(r"\W+", "-", text)[:MAX_SLUG_LENGTH].strip("-") or "x"


def compute_short_hash(*texts: str) -> str:
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()[:12]


def get_sender_directory_name(sender: str) -> str:
    """Return a name that is unique to `sender`, even on a case-insensitive file system."""
    return (
        sender if SAFE_NAME_PATTERN.fullmatch(sender) else f"{slugify(sender)}+{compute_short_hash(sender)}"
    )


def parse_sender_name(file: str) -> str:
    """Return the sender's slug in the path `file`, or "" if that is not the path of an upload."""
    match = re.fullmatch(rf"([^/+]+)(\+{HASH_PATTERN})?/[^/]+-{HASH_PATTERN}\.cwr", file)
    return match[1] if match else ""


def get_recording_path(source: Path) -> Path:
    return source.with_suffix(".cwr") if source.suffix == JOURNAL_SUFFIX else source


def get_relative_path(directory: Path, source: Path) -> str:
    return get_recording_path(source).relative_to(directory).as_posix()


def get_corrections_path(source: Path) -> Path:
    return Path(f"{get_recording_path(source)}{CORRECTIONS_SUFFIX}")


def compute_recording_id(file: str) -> str:
    stem = Path(file).stem.encode("ascii", "ignore").decode()
    return f"{slugify(re.sub(f'-{HASH_PATTERN}$', '', stem))}-{compute_short_hash(file)}"


def get_results_directory(directory: Path, file: str) -> Path:
    return directory / RESULTS_DIRECTORY / compute_recording_id(file)


def read_json_object(path: Path) -> dict[str, Any]:
    """Return the JSON object in `path`, or an empty one if the file is missing or invalid."""
    with suppress(OSError, *MALFORMED_DATA_ERRORS):
        return dict(json.loads(path.read_bytes()))
    return {}


def walk_directory(
    directory: Path, on_error: Callable[[OSError], None] | None = None
) -> Iterator[tuple[Path, list[str]]]:
    """Yield each directory under `directory` with its file names, except hidden ones and the results."""
    for parent, subdirectories, names in directory.walk(on_error=on_error):
        subdirectories[:] = [
            name
            for name in subdirectories
            if name[0] != "." and (parent, name) != (directory, RESULTS_DIRECTORY)
        ]
        yield parent, [name for name in names if name[0] != "." and os.path.isfile(parent / name)]


def iter_source_paths(directory: Path) -> Iterator[Path]:
    """Yield every source under `directory`. Tables beside a summary are results, and are skipped."""
    for parent, names in walk_directory(directory):
        suffixes = APPENDABLE_SUFFIXES if SUMMARY_FILE in names else APPENDABLE_SUFFIXES + IMPORTED_SUFFIXES
        converted = {get_recording_path(Path(name)).name for name in names if name.endswith(JOURNAL_SUFFIX)}
        for name in names:
            if name.lower().endswith(suffixes) and name not in converted and not _is_auxiliary(name):
                yield parent / name


def read_source_metadata(source: Path, metadata: SourceMetadata | None = None) -> SourceMetadata:
    """Read the header and the end block of `source`. An error is returned as `problem`, not raised.

    For a ``.cwr`` that has only grown, pass its previous `metadata`. Its header is then not parsed again,
    which saves a seventh of an upload's CPU time.
    """
    try:
        if source.suffix == JOURNAL_SUFFIX:
            return build_phone_metadata(read_journal_header(source))
        if source.suffix.lower() != ".cwr":
            return SourceMetadata()
        if not metadata or metadata.header_crc is None:
            with source.open("rb") as file:
                metadata = read_header_metadata(file)
        blocks = iter_tail_blocks(source, metadata.header_crc or 0, BLOCK_OVERHEAD_BYTES)
        durations_s = (
            index / metadata.sample_rate_hz for _, kind, index, _ in blocks if kind == cwr.END_BLOCK
        )
        return replace(metadata, duration_s=next(durations_s, None))
    except ChestwaveError as error:
        return SourceMetadata(problem=str(error))
    except OSError as error:
        return SourceMetadata(problem=f"it cannot be read ({error.strerror}): check its permissions")


def build_phone_metadata(header: JournalHeader) -> SourceMetadata:
    return SourceMetadata(
        header.subject,
        started=datetime.fromtimestamp(header.first_ns / 1e9).astimezone(),
        fingerprint=compute_short_hash("phone", header.device, header.session),
        journal_header=header,
    )


def read_header_metadata(file: BinaryIO) -> SourceMetadata:
    header, crc = find_cwr_header(file)
    fingerprint = compute_short_hash("header", header.subject, str(header.started), str(crc))
    # A file that was converted from a journal is the same recording as that journal.
    if isinstance(phone := header.source.get(PHONE_SOURCE_KEY), dict):
        fingerprint = compute_short_hash("phone", str(phone.get("device")), str(phone.get("session")))
    return SourceMetadata(
        header.subject,
        header.posture,
        header.started,
        is_simulated(SampleBuffer(header, 0).to_recording().metadata),
        fingerprint=fingerprint,
        header_crc=crc,
        sample_rate_hz=header.sample_rate_hz,
        row_bytes=header.row_dtype.itemsize,
    )


def read_last_sample_time(path: Path, metadata: SourceMetadata) -> float | None:
    """Return the POSIX time of the last sample of the ``.cwr`` `path`, by the recorder's clock."""
    with suppress(OSError, ChestwaveError):
        blocks = iter_tail_blocks(path, metadata.header_crc or 0, 2 * cwr.MAX_PAYLOAD_BYTES)
        end_indices = [
            sample_index + len(payload) // metadata.row_bytes
            for _, kind, sample_index, payload in blocks
            if kind == cwr.DATA_BLOCK
        ]
        if end_indices and metadata.started_at is not None:
            return min(time.time(), metadata.started_at + end_indices[-1] / metadata.sample_rate_hz)
    return None


def iter_tail_blocks(
    path: Path, header_crc: int, max_bytes: int, start: int = 0
) -> Iterator[tuple[int, bytes, int, bytes]]:
    """Yield the end offset, kind, sample index and payload of each block in the last `max_bytes` of `path`.

    Blocks before the byte offset `start` are skipped.
    """
    with path.open("rb", buffering=0) as file:
        start = file.seek(max(start, file.seek(0, os.SEEK_END) - max_bytes))
        tail = io.BytesIO(file.read())
    for offset, kind, sample_index, payload in iter_cwr_blocks(tail, header_crc, 0):
        yield start + offset + BLOCK_OVERHEAD_BYTES + len(payload), kind, sample_index, payload


def _is_auxiliary(name: str) -> bool:
    is_document = name.lower().startswith(DOCUMENT_PREFIXES) and name.lower().endswith(DOCUMENT_SUFFIXES)
    return is_document or name.startswith(EXCEL_LOCK_PREFIX) or name.endswith(CORRECTIONS_SUFFIX)
