"""Errors that are reported to the user as one line, without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType


class ChestwaveError(Exception):
    """An error that the user can fix. The message is one line: the cause, then the fix.

    Examples
    --------
    >>> try:
    ...     recording.select([11])
    ... except chestwave.ChestwaveError as error:
    ...     print(error)
    sensor 11 is not in the recording: choose from its sensors (1, 2, 3, 4, 5, 6, 7, 8, 9, 10)
    """


#: Any other exception is a bug, and keeps its traceback.
USER_ERRORS = (ChestwaveError, OSError, MemoryError)
PATH_ERROR_HINTS = {
    FileNotFoundError: "check the path",
    FileExistsError: "a file has the name of the directory, so give another name",
    NotADirectoryError: "a file has the name of a directory in this path, so give another name",
    IsADirectoryError: "give a file, not a directory",
}


def format_error(error: BaseException) -> str:
    """Return the cause of `error`, which is one of `USER_ERRORS`, and its fix in one line."""
    if isinstance(error, MemoryError):
        return "out of memory: close other programs, or use a shorter recording"
    if isinstance(error, OSError):
        path_prefix = f"{error.filename}: " if error.filename else ""
        hint = PATH_ERROR_HINTS.get(type(error), "check the path, its permissions and the free space")
        return f"{path_prefix}{error.strerror or error}: {hint}"
    return str(error)


@contextmanager
def prefix_errors(location: object) -> Iterator[None]:
    """Prepend `location`, such as a path or a line number, to a `ChestwaveError` raised in the block."""
    try:
        yield
    except ChestwaveError as error:
        raise ChestwaveError(f"{location}: {error}") from None


def make_missing_extra_error(purpose: str, extra: str) -> ChestwaveError:
    """Return the error that `purpose` needs the package's `extra`, with the command that installs it."""
    return ChestwaveError(
        f'{purpose} needs the {extra} extra: in this environment, run pip install "chestwave[{extra}]" '
        f'(in a clone, pip install ".[{extra}]")'
    )


def import_required_module(package: str) -> ModuleType:
    """Import `package`, which has the same name on PyPI, or raise an error that says how to install it."""
    try:
        return import_module(package)
    except ImportError as error:
        cause = str(error).partition("\n")[0]
        raise ChestwaveError(
            f"this needs {package} ({cause}): run pip install {package} (in a notebook, %pip)"
        ) from None


def sanitize_line(text: str) -> str:
    """Replace line breaks and control characters in `text`, which may come from a file or its name."""
    return "".join(character if character.isprintable() else " " for character in text)
