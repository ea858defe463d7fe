"""Incremental backups of the served directory, which can be made during uploads and can be served.

Recordings and journals are append-only, so a prefix is a valid recording from which its sender resumes. The
manifest is read before the recordings and the index after them. Every manifest row in the backup therefore
has its file, and every file has its study.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from chestwave.core.errors import ChestwaveError
from chestwave.io.output import open_atomic, write_json
from chestwave.server.phone import JOURNAL_SUFFIX
from chestwave.server.storage.audit_log import AuditLog
from chestwave.server.storage.cleanup import clean_backup_directory, is_temporary
from chestwave.server.storage.directory import (
    APPENDABLE_SUFFIXES,
    MANIFEST_FILE,
    FileSignature,
    compute_short_hash,
    read_json_object,
    walk_directory,
)
from chestwave.server.storage.erasure import ErasureQueue, find_erased_copies, remove_recording_files
from chestwave.server.storage.index import (
    PRIVATE_DIRECTORY,
    IndexDatabase,
    acquire_maintenance_lock,
    acquire_server_lock,
    is_server_directory,
    validate_server_directory,
)

#: Names a backup's source directory, so that swapped arguments cannot overwrite the original.
MARKER_FILE = Path(PRIVATE_DIRECTORY, "backup.json")
#: The marker of a backup that was served has ``served_from`` and ``snapshot`` instead of ``of``.
BACKUP_MARKER_VERSION, SERVED_MARKER_VERSION = 1, 2
COMPARISON_BUFFER_BYTES = 1 << 20


@dataclass
class BackupStatistics:
    file_count: int = 0
    changed_count: int = 0
    copied_bytes: int = 0
    erased_count: int = 0


def create_backup(directory: Path, target: Path) -> BackupStatistics:
    """Create or update a backup. It loses erased recordings, and retains manually deleted ones.

    Parameters
    ----------
    directory
        The served directory. A server may be running on it.
    target
        A missing or empty directory, or an earlier backup of `directory`.
    """
    validate_server_directory(directory)
    directory, target = directory.resolve(), target.resolve()
    _validate_target(directory, target)
    with acquire_maintenance_lock(directory):
        # This also vacuums the index, whose free pages the copy would otherwise inherit.
        ErasureQueue(directory).wait_until_empty()
        with acquire_server_lock(target):
            # A server may have written to the target before the lock was acquired.
            _validate_target(directory, target)
            write_json(target / MARKER_FILE, {"format_version": BACKUP_MARKER_VERSION, "of": str(directory)})
            clean_backup_directory(target)
            statistics = BackupStatistics()
            for file in find_erased_copies(directory, target):
                remove_recording_files(target, file)
                statistics.erased_count += 1
            enrolled_rows = IndexDatabase(directory).query("SELECT id FROM enrolled")
            _copy_files(directory, target, statistics)
            AuditLog(directory).record_command("backup", f"to {target}")
            IndexDatabase(directory).copy_to(target)
            AuditLog(directory).copy_to(target)
            # A recording that was enrolled after the manifest was read must be enrolled again in the copy.
            with IndexDatabase(target).begin_transaction() as index:
                index.execute("DELETE FROM enrolled")
                index.executemany("INSERT INTO enrolled VALUES (?)", enrolled_rows)
    return statistics


def mark_backup_as_served(directory: Path) -> None:
    """If `directory` is a backup, record its state. Call this before the first request that can write.

    `create_backup` then refuses to overwrite it if, and only if, it has stored data since.
    """
    if source_directory := read_json_object(directory / MARKER_FILE).get("of"):
        marker = {
            "format_version": SERVED_MARKER_VERSION,
            "served_from": source_directory,
            "snapshot": sorted(_hash_received_files(directory)),
        }
        write_json(directory / MARKER_FILE, marker)


def _validate_target(directory: Path, target: Path) -> None:
    if target.is_relative_to(directory) or directory.is_relative_to(target):
        raise ChestwaveError(f"{target} and {directory} are nested: give a TARGET outside DIR")
    marker = read_json_object(target / MARKER_FILE)
    was_served = marker.get("served_from") == str(directory)
    is_unchanged = was_served and set(_hash_received_files(target)).issubset(marker.get("snapshot", ()))
    if marker.get("of") == str(directory) or is_unchanged:
        return
    # The root of a file system has a lost+found. A backup that was killed before its marker has a lock file.
    ignored_names = {"lost+found"} if is_server_directory(target) else {"lost+found", PRIVATE_DIRECTORY}
    if target.exists() and set(os.listdir(target)) - ignored_names:
        cause = ", because it has received data while it was served" if was_served else ""
        raise ChestwaveError(
            f"{target} is neither empty nor a backup of {directory}{cause}: give a new directory"
        )


def _hash_received_files(directory: Path) -> Iterator[str]:
    """Yield a hash of each file's state, except for the files that a server derives from the others."""
    for path in _iter_data_files(directory):
        if not (path.suffix == ".cwr" and path.with_suffix(JOURNAL_SUFFIX).exists()):
            size, modified_ns = FileSignature.from_path(path)
            # A failed append is truncated, which changes only the modification time.
            is_appendable = path.suffix in APPENDABLE_SUFFIXES
            # Stored markers contain hashes of exactly this text.
            state = str(size) if is_appendable else f"Stamp(size={size}, modified_ns={modified_ns})"
            yield compute_short_hash(path.relative_to(directory).as_posix(), state)


def _iter_data_files(directory: Path) -> Iterator[Path]:
    """Yield every file except the manifest, hidden and temporary files, and results, which are recomputed."""
    for parent, names in walk_directory(directory, _raise_unless_missing):
        paths = (parent / name for name in names)
        yield from (path for path in paths if not is_temporary(path) and path != directory / MANIFEST_FILE)


def _raise_unless_missing(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


def _copy_files(directory: Path, target: Path, statistics: BackupStatistics) -> None:
    manifest_path, copy_path = directory / MANIFEST_FILE, target / MANIFEST_FILE
    manifest_bytes = manifest_path.read_bytes() if manifest_path.exists() else None
    for path in _iter_data_files(directory):
        with suppress(FileNotFoundError):  # The file was deleted during the backup.
            copied_bytes = _synchronize_file(path, target / path.relative_to(directory))
            statistics.file_count += 1
            statistics.changed_count += copied_bytes > 0
            statistics.copied_bytes += copied_bytes
    if manifest_bytes is None:
        copy_path.unlink(missing_ok=True)
    elif not copy_path.exists() or copy_path.read_bytes() != manifest_bytes:
        with open_atomic(copy_path) as copy:
            copy.write(manifest_bytes)


def _synchronize_file(path: Path, copy_path: Path) -> int:
    """Update `copy_path` from `path`, by appending if it is a prefix. Return the number of bytes written."""
    with path.open("rb") as source:
        file_stat = os.fstat(source.fileno())
        if FileSignature.from_path(copy_path) == (file_stat.st_size, file_stat.st_mtime_ns):
            return 0
        is_prefix = copy_path.exists() and _starts_with(source, copy_path)
        start = source.tell() if is_prefix else source.seek(0)
        with copy_path.open("ab") if is_prefix else open_atomic(copy_path) as copy:
            shutil.copyfileobj(source, copy)
            copy.flush()
            os.fsync(copy.fileno())
        os.utime(copy_path, ns=(file_stat.st_atime_ns, file_stat.st_mtime_ns))
        return source.tell() - start


def _starts_with(source: BinaryIO, prefix_path: Path) -> bool:
    with prefix_path.open("rb") as prefix:
        while chunk := prefix.read(COMPARISON_BUFFER_BYTES):
            if source.read(len(chunk)) != chunk:
                return False
    return True
