"""Deletes the temporary files of killed processes, and restricts the modes that earlier releases left open.

Callers hold the server lock of the directory.
"""

import re
import shutil
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from chestwave.io.output import PARTIAL_SUFFIX
from chestwave.server.storage.directory import (
    CORRECTIONS_SUFFIX,
    HASH_PATTERN,
    MANIFEST_FILE,
    RESULTS_DIRECTORY,
    get_relative_path,
    parse_sender_name,
)
from chestwave.server.storage.index import PRIVATE_DIRECTORY, IndexDatabase, get_denied_bits

#: The temporary file of `write_atomically`, as it is named now and as earlier releases named it.
TEMPORARY_NAME = re.compile(rf"(.+)\.[0-9]+{re.escape(PARTIAL_SUFFIX)}|\.[0-9]+\.(.+)", re.DOTALL)
#: The prefix of the temporary directory, among a recording's results, in which a download is prepared.
DOWNLOAD_PREFIX = ".download-"


def clean_served_directory(directory: Path) -> None:
    """Delete the server's temporary files, restrict the modes of its other files, and vacuum the index.

    The user's files keep their modes, and so does `directory` if it contains any of them.
    """
    paths = set(_iter_paths(directory))
    server_paths = {path for path in paths if _is_server_file(directory, path)}
    for path in filter(is_temporary, server_paths):
        remove_path(path)
    uploads = [path for path in server_paths if parse_sender_name(get_relative_path(directory, path))]
    server_paths |= {directory / RESULTS_DIRECTORY, *(path.parent for path in uploads)}
    if all(path.name == "lost+found" for path in paths - server_paths):
        # The name of a sender's subdirectory is often a subject ID.
        server_paths.add(directory)
    _restrict_modes(directory, server_paths)
    IndexDatabase(directory).vacuum()


def clean_backup_directory(directory: Path) -> None:
    """Delete all temporary files in the backup `directory`, and restrict the modes of all other files."""
    paths = list(_iter_paths(directory))
    for path in filter(is_temporary, paths):
        remove_path(path)
    _restrict_modes(directory, [directory, *(path for path in paths if not path.is_symlink())])


def is_temporary(path: Path) -> bool:
    return path.name.startswith(DOWNLOAD_PREFIX) or bool(TEMPORARY_NAME.fullmatch(path.name))


def remove_path(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _iter_paths(directory: Path) -> Iterator[Path]:
    """Yield every path under `directory`, without entering symlinks or the user's hidden directories."""
    for parent, subdirectories, files in directory.walk():
        yield from (parent / name for name in (*subdirectories, *files))
        subdirectories[:] = [
            name
            for name in subdirectories
            if name[0] != "." or (parent, name) == (directory, PRIVATE_DIRECTORY)
        ]


def _is_server_file(directory: Path, path: Path) -> bool:
    """Return whether the server writes `path`, or the file of which `path` is the temporary file."""
    if temporary := TEMPORARY_NAME.fullmatch(path.name):
        path = path.parent / (temporary[1] or temporary[2])
    file = get_relative_path(directory, path)
    return bool(
        file == MANIFEST_FILE
        or file.endswith(CORRECTIONS_SUFFIX)
        or parse_sender_name(file)
        or re.match(rf"({re.escape(PRIVATE_DIRECTORY)}|{RESULTS_DIRECTORY}/[^/]+-{HASH_PATTERN})(/|$)", file)
    )


def _restrict_modes(directory: Path, paths: Iterable[Path]) -> None:
    denied_bits = get_denied_bits(directory)
    for path in paths:
        # chmod fails for another user's file, and on a file system without modes, such as FAT.
        with suppress(FileNotFoundError, PermissionError):
            if (mode := stat.S_IMODE(path.stat().st_mode)) & denied_bits:
                path.chmod(mode & ~denied_bits)
