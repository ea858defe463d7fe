"""Appends uploads and pushes to their files. A call either makes its bytes durable or changes nothing."""

import errno
import hashlib
import io
import os
import shutil
import sys
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from weakref import WeakValueDictionary

from chestwave.core.errors import ChestwaveError
from chestwave.io.formats.cwr_layout import CWR_MAGIC
from chestwave.server import phone
from chestwave.server.limits import HttpError, ServerLimits
from chestwave.server.storage.directory import (
    FileSignature,
    SourceMetadata,
    build_phone_metadata,
    compute_short_hash,
    get_sender_directory_name,
    read_header_metadata,
    slugify,
)

#: Receives the metadata of a new recording before it is written, and rejects it by raising `HttpError`.
type AdmissionCallback = Callable[[SourceMetadata], None]

READ_BUFFER_BYTES = 1 << 20
# A file that is removed from a sender's directory counts towards the quota for up to this long.
USAGE_REFRESH_INTERVAL_S = 10.0
# Each digest comparison of a prefix tests a guess at its last byte, so a sender could read a file that way.
MAX_CONFLICT_COUNT = 5
DISK_FULL_MESSAGE = "its disk is full: free some space, and the upload resumes automatically"
CONFLICT_MESSAGE = "its copy of this recording has different bytes: rename the file to upload it separately"


@dataclass
class _StorageUsage:
    used_bytes: int = 0
    file_count: int = 0
    refreshed_s: float = -USAGE_REFRESH_INTERVAL_S


@dataclass(frozen=True)
class _FileState:
    """A file's running digest, cached so that a request does not read the whole file."""

    signature: FileSignature
    digest: hashlib._Hash
    has_header: bool


class UploadStore:
    """Thread-safe writer of the senders' files in `directory`, which enforces the quotas in `limits`."""

    def __init__(self, directory: Path, limits: ServerLimits) -> None:
        self._directory, self._limits = directory, limits
        self._usage: defaultdict[Path, _StorageUsage] = defaultdict(_StorageUsage)
        self._file_states: dict[Path, _FileState] = {}
        # Weak, so that rejected requests leave nothing in memory.
        self._file_locks: WeakValueDictionary[Path, threading.Lock] = WeakValueDictionary()
        self._conflict_counts: Counter[Path] = Counter()
        self._lock = threading.Lock()

    def get_upload_path(self, sender: str, name: str, key: str) -> Path:
        # The hash includes `sender`, so that no `key` leads to another sender's file.
        file_name = f"{slugify(name)}-{compute_short_hash(sender, name, key)}.cwr"
        return self._directory / get_sender_directory_name(sender) / file_name

    def get_journal_path(self, sender: str, push: phone.PushMessage) -> Path:
        file_name = f"phone-{compute_short_hash(sender, push.device, push.session)}{phone.JOURNAL_SUFFIX}"
        return self._directory / get_sender_directory_name(sender) / file_name

    def append_upload(
        self, path: Path, offset: int, data: bytes, digest: str, admit: AdmissionCallback = lambda _: None
    ) -> tuple[int | None, int]:
        """Append the part of an uploaded chunk that `path` does not contain yet.

        Parameters
        ----------
        path
            The result of `get_upload_path`.
        offset, data
            The chunk and its position in the sender's file.
        digest
            The hexadecimal SHA-256 of the sender's file up to the end of `data`.
        admit
            Called before each write, up to and including the one that completes the header.

        Returns
        -------
        The number of bytes appended, or None if `digest` was not verified, and the size of the file.
        """
        with _translate_disk_errors(), self._get_file_lock(path):
            signature = FileSignature.from_path(path)
            size, end = signature.size, offset + len(data)
            if offset > size:
                return None, size
            if end < size:
                return self._verify_prefix(path, end, digest, bool(data)), size
            state = self._file_states.get(path, _FileState(FileSignature(), hashlib.sha256(), False))
            if state.signature != signature:
                state = _FileState(signature, _hash_prefix(path, size), _peek_metadata(path) is not None)
                self._file_states[path] = state
            new_bytes = data[size - offset :]
            new_digest = state.digest.copy()
            new_digest.update(new_bytes)
            if new_digest.hexdigest() != digest:
                raise HttpError(409, CONFLICT_MESSAGE)
            if not size and not new_bytes.startswith(CWR_MAGIC):
                raise HttpError(400, "the upload does not begin with the .cwr signature: send a .cwr file")
            if new_bytes:
                metadata = None if state.has_header else _peek_metadata(path, new_bytes)
                self._append(path, size, new_bytes, None if state.has_header else admit, metadata)
                has_header = state.has_header or metadata is not None
                self._file_states[path] = _FileState(FileSignature.from_path(path), new_digest, has_header)
            return len(new_bytes), end

    def append_push(
        self, path: Path, push: phone.PushMessage, header: phone.JournalHeader, admit: AdmissionCallback
    ) -> None:
        """Append `push` to the journal `path`. `header` and `admit` are used only if the journal is new."""
        with _translate_disk_errors(), self._get_file_lock(path):
            # If the first write was torn, nothing in the file was acknowledged.
            if path.exists() and phone.is_journal_empty(path):
                path.unlink()
            size = FileSignature.from_path(path).size
            try:
                header = phone.read_journal_header(path) if size else header
                data = phone.encode_push(push, header, include_header=not size)
            except ChestwaveError as error:
                raise HttpError(400, str(error)) from None
            self._append(path, size, data, None if size else admit, build_phone_metadata(header))

    def remove(self, file: str) -> None:
        """Delete `file` and its journal between two requests, so that the next one must pass admission."""
        path = self._directory / file
        for target in [path.with_suffix(phone.JOURNAL_SUFFIX), path] if path.suffix == ".cwr" else [path]:
            with self._get_file_lock(target):
                if not target.is_dir():
                    target.unlink(missing_ok=True)
                self._file_states.pop(target, None)

    def _get_file_lock(self, path: Path) -> threading.Lock:
        with self._lock:
            return self._file_locks.setdefault(path, threading.Lock())

    def _verify_prefix(self, path: Path, end: int, digest: str, has_data: bool) -> int | None:
        if self._conflict_counts[path] < MAX_CONFLICT_COUNT:
            if _hash_prefix(path, end).hexdigest() == digest:
                return 0
            self._conflict_counts[path] += 1
        elif has_data:
            return None
        raise HttpError(409, CONFLICT_MESSAGE)

    def _append(
        self,
        path: Path,
        size: int,
        data: bytes,
        admit: AdmissionCallback | None,
        metadata: SourceMetadata | None,
    ) -> None:
        try:
            self._reserve_space(path.parent, len(data), is_new_file=not size)
            if admit:
                admit(metadata or SourceMetadata())
                path.parent.mkdir(exist_ok=True)
            with path.open("ab") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            # On POSIX, a new directory entry is durable only once its parent is synchronised.
            if not size and sys.platform != "win32":
                _fsync_directory(path.parent)
                _fsync_directory(self._directory)
        except OSError:
            with suppress(OSError):
                os.truncate(path, size) if size else path.unlink()
            raise

    def _reserve_space(self, directory: Path, byte_count: int, is_new_file: bool) -> None:
        free_bytes = shutil.disk_usage(self._directory if is_new_file else directory).free
        if free_bytes - byte_count < self._limits.min_free_disk_bytes:
            raise HttpError(507, DISK_FULL_MESSAGE)
        with self._lock:
            usage = self._usage[directory]
            if time.monotonic() - usage.refreshed_s >= USAGE_REFRESH_INTERVAL_S:
                sizes = [FileSignature.from_path(path).size for path in directory.glob("*")]
                usage = self._usage[directory] = _StorageUsage(sum(sizes), len(sizes), time.monotonic())
            max_bytes, max_count = self._limits.max_storage_bytes, self._limits.max_recordings
            if usage.used_bytes + byte_count > max_bytes or usage.file_count + is_new_file > max_count:
                raise HttpError(
                    507,
                    f"this sender has used its quota of {max_bytes / 1e9:g} GB or {max_count} files: "
                    "move files out of its directory on the server, or raise --quota-gb",
                )
            usage.used_bytes += byte_count
            usage.file_count += is_new_file


def _hash_prefix(path: Path, size: int) -> hashlib._Hash:
    digest = hashlib.sha256()
    if size:
        with path.open("r+b") as file:
            # A killed server may have left bytes that are only in the page cache.
            os.fsync(file.fileno())
            while chunk := file.read(min(READ_BUFFER_BYTES, size - file.tell())):
                digest.update(chunk)
    return digest


def _peek_metadata(path: Path, appended_bytes: bytes = b"") -> SourceMetadata | None:
    """Return the metadata of `path` followed by `appended_bytes`, or None if the header is incomplete."""
    prefix = b""
    with suppress(FileNotFoundError), path.open("rb") as file:
        prefix = file.read(READ_BUFFER_BYTES)
    with suppress(ChestwaveError):
        return read_header_metadata(io.BytesIO(prefix + appended_bytes))
    return None


def _fsync_directory(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def _translate_disk_errors() -> Iterator[None]:
    # A disk error can be transient, and a sender retries on status 507.
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise HttpError(507, DISK_FULL_MESSAGE) from None
        raise HttpError(507, f"it cannot write ({error.strerror}): check its directory and disk") from None
