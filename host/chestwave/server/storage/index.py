"""The server's private directory: its SQLite databases, its locks, and the permissions of new files.

Other local users get no access to what the server and ``backup`` write. The group keeps its access only in a
directory that is closed to other users (such as mode 0750), since the default umask of 022 expresses no
decision to share.
"""

import os
import sqlite3
import stat
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import Any

import filelock

from chestwave.core.errors import ChestwaveError

PRIVATE_DIRECTORY = ".chestwave"
LOCK_TIMEOUT_S = 1.0


class LockHeldError(ChestwaveError):
    """Another process holds a lock on the served directory."""


class Database:
    """A versioned SQLite file. Each query opens a connection, so threads and processes can share it."""

    FILE_NAME: str
    #: For each version, the statements that upgrade the previous one. Released migrations never change.
    MIGRATIONS: Sequence[Sequence[str]]

    def __init__(self, directory: Path) -> None:
        self.path = ensure_private_directory(directory) / self.FILE_NAME
        if self.query("PRAGMA user_version") != [(len(self.MIGRATIONS),)]:
            self._migrate()

    @contextmanager
    def connect(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, isolation_level=None)) as connection:
                # Overwrite deleted rows with zeros. The default depends on how SQLite was compiled.
                connection.execute("PRAGMA secure_delete = ON")
                yield connection
        except sqlite3.DatabaseError as error:
            raise ChestwaveError(
                f"{self.path} cannot be used ({error}): check the disk, or restore the file from a backup"
            ) from None

    @contextmanager
    def begin_transaction(self) -> Iterator[sqlite3.Connection]:
        """Yield a connection whose changes are atomic, and which excludes other writers."""
        with self.connect() as connection, connection:
            connection.execute("BEGIN IMMEDIATE")
            yield connection

    def query(self, statement: str, *parameters: object) -> list[Any]:
        with self.connect() as connection:
            return connection.execute(statement, parameters).fetchall()

    def vacuum(self) -> None:
        """Rebuild the file, because earlier releases left deleted rows in its free pages."""
        with self.connect() as connection:
            # By default, the intermediate copy is written to the system's temporary directory.
            connection.executescript("PRAGMA temp_store = MEMORY; VACUUM")

    def copy_to(self, directory: Path) -> None:
        """Replace the database of the same name in `directory` with a consistent snapshot."""
        copy_path = ensure_private_directory(directory) / self.FILE_NAME
        with self.connect() as connection, closing(sqlite3.connect(copy_path)) as copy:
            connection.backup(copy)

    def _migrate(self) -> None:
        with self.begin_transaction() as connection:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > len(self.MIGRATIONS):
                raise ChestwaveError(
                    f"{self.path} has version {version}, and this Chestwave reads up to version "
                    f"{len(self.MIGRATIONS)}: upgrade Chestwave"
                )
            for migration in self.MIGRATIONS[version:]:
                for statement in migration:
                    connection.execute(statement)
            connection.execute(f"PRAGMA user_version = {len(self.MIGRATIONS)}")


class IndexDatabase(Database):
    """Tokens, logins, the origin of each uploaded recording, and erasures."""

    FILE_NAME = "index.sqlite"
    MIGRATIONS = (
        (
            "CREATE TABLE tokens (name TEXT PRIMARY KEY, role TEXT, digest TEXT UNIQUE, made TEXT)",
            "CREATE TABLE logins (digest TEXT PRIMARY KEY, token_digest TEXT, expires REAL)",
            "CREATE TABLE enrolled (id TEXT PRIMARY KEY)",
        ),
        (
            "ALTER TABLE tokens ADD COLUMN study TEXT NOT NULL DEFAULT ''",
            "ALTER TABLE tokens ADD COLUMN subject TEXT NOT NULL DEFAULT ''",
            "ALTER TABLE tokens ADD COLUMN ends_at REAL",
            "CREATE TABLE origins (file TEXT PRIMARY KEY, study TEXT, subject TEXT, fingerprint TEXT)",
            "CREATE TABLE erased (fingerprint TEXT PRIMARY KEY, at REAL)",
            "CREATE TABLE to_erase (file BLOB PRIMARY KEY, row_only INTEGER, problem TEXT DEFAULT '')",
        ),
    )


def ensure_private_directory(directory: Path) -> Path:
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    (directory / PRIVATE_DIRECTORY).mkdir(mode=0o700, exist_ok=True)
    return directory / PRIVATE_DIRECTORY


def is_server_directory(directory: Path) -> bool:
    return (directory / PRIVATE_DIRECTORY / IndexDatabase.FILE_NAME).is_file()


def validate_server_directory(directory: Path) -> None:
    """Raise unless `directory` has an index, so that a command does not create one at a mistyped path."""
    if not is_server_directory(directory):
        raise ChestwaveError(f"{directory} is not a server directory: give the DIR of `chestwave serve`")


def get_denied_bits(directory: Path) -> int:
    """Return the mode bits that none of the server's files under `directory` may have."""
    mode = directory.stat().st_mode
    is_shared_with_group = mode & stat.S_IRWXG and not mode & stat.S_IRWXO
    return stat.S_IRWXO if is_shared_with_group else stat.S_IRWXG | stat.S_IRWXO


@contextmanager
def acquire_server_lock(directory: Path) -> Iterator[None]:
    """Exclude other writers of `directory`, and add its denied bits to the umask, which workers inherit."""
    error_message = f"another server is using {directory}: stop it, or use another directory"
    with _acquire_lock(directory, "lock", error_message):
        previous_umask = os.umask(0o077)
        try:
            os.umask(previous_umask | get_denied_bits(directory))
            yield
        finally:
            os.umask(previous_umask)


def acquire_maintenance_lock(directory: Path) -> AbstractContextManager[object]:
    """Serialise backups and erasures of `directory`: a concurrent backup could retain erased data."""
    error_message = f"a backup or an erasure of {directory} is in progress: try again when it has ended"
    return _acquire_lock(directory, "maintenance", error_message)


def _acquire_lock(directory: Path, name: str, error_message: str) -> AbstractContextManager[object]:
    path = ensure_private_directory(directory) / name
    try:
        # A soft lock would outlive a killed process.
        return filelock.FileLock(path, LOCK_TIMEOUT_S, mode=0o600, fallback_to_soft=False).acquire()
    except filelock.Timeout:
        raise LockHeldError(error_message) from None
