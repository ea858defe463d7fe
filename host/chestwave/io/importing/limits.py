"""Guards for untrusted files: size limits, confinement of paths, and translation of parser errors.

The limits are far above real use. A file that exceeds one is rejected before it costs memory or time.
"""

import errno
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType

from chestwave.core.errors import ChestwaveError, make_missing_extra_error

DAY_S = 86_400
MAX_IMPORT_DURATION_S = 7 * DAY_S
# 3 GB as float32: three days of ten sensors and a reference at 80 Hz.
MAX_VALUE_COUNT = 750_000_000
MAX_CHANNEL_COUNT = 10_000
MAX_LINE_LENGTH = 100_000
MAX_DECOMPRESSED_BYTES = 4_000_000_000
# Measurements compress about tenfold. Only padding reaches this ratio.
MAX_COMPRESSION_RATIO = 200
MAX_SMALL_FILE_BYTES = 20_000_000
# No measurement is larger, and sums of squares of larger values would overflow.
MAX_ABS_VALUE = 1e15
MIN_SAMPLE_RATE_HZ, MAX_SAMPLE_RATE_HZ = 0.5, 100_000
# One wrong timestamp can make a minute of rows span days. Short spans are cheap, and are not checked.
MAX_SAMPLES_PER_ROW, MAX_UNCHECKED_SAMPLE_COUNT = 100, 1_000_000
# The directory levels below the root of a BIDS dataset: subject, session and data type.
MAX_BIDS_DEPTH = 3
_PROPAGATED_ERRORS = (
    *(ChestwaveError, KeyboardInterrupt, SystemExit, GeneratorExit, MemoryError, ImportError, NameError),
    *(DeprecationWarning, PendingDeprecationWarning, FutureWarning),
)


def is_valid_sample_rate(rate_hz: float) -> bool:
    return MIN_SAMPLE_RATE_HZ <= rate_hz <= MAX_SAMPLE_RATE_HZ


def validate_sample_rate(rate_hz: float, hint: str) -> None:
    if not is_valid_sample_rate(rate_hz):
        raise ChestwaveError(
            f"the sample rate is {rate_hz:.4g} Hz, outside {MIN_SAMPLE_RATE_HZ} to {MAX_SAMPLE_RATE_HZ} Hz: "
            f"{hint}"
        )


def validate_duration(duration_s: float) -> None:
    if not duration_s <= MAX_IMPORT_DURATION_S:
        raise ChestwaveError(
            f"the samples span {duration_s / DAY_S:.4g} days, and the limit is "
            f"{MAX_IMPORT_DURATION_S // DAY_S}: check the timestamps and their unit, or split the file"
        )


def validate_size(sample_count: int, signal_count: int, row_count: int | None = None) -> None:
    """Reject `signal_count` signals of `sample_count` samples if too large, or if `row_count` is far less."""
    if row_count and sample_count > max(MAX_UNCHECKED_SAMPLE_COUNT, MAX_SAMPLES_PER_ROW * row_count):
        raise ChestwaveError(
            f"the timestamps span {sample_count} samples, of which only {row_count} are present: "
            "remove the outlying timestamps, or split the file at its gaps"
        )
    if sample_count * signal_count > MAX_VALUE_COUNT:
        raise ChestwaveError(
            f"the recording holds more than the limit of {MAX_VALUE_COUNT:,} values: split the file"
        )


def validate_decompressed_size(decompressed_bytes: int, compressed_bytes: int) -> None:
    limit = min(MAX_DECOMPRESSED_BYTES, max(MAX_SMALL_FILE_BYTES, MAX_COMPRESSION_RATIO * compressed_bytes))
    if decompressed_bytes > limit:
        raise ChestwaveError(
            f"it unpacks to more than {limit / 1e6:.0f} MB, the limit for an archive of its size: "
            "if you trust it, extract it and give the table"
        )


def find_dataset_directories(path: Path) -> list[Path]:
    """Return the directories from the BIDS root down to that of `path`, or only the last outside BIDS."""
    parents = Path(os.path.abspath(path)).parents[: MAX_BIDS_DEPTH + 1]
    roots = [n for n, directory in enumerate(parents) if (directory / "dataset_description.json").is_file()]
    # One subject's directory may have been copied out of its dataset.
    subjects = [n for n, directory in enumerate(parents) if path.name.startswith(f"{directory.name}_")]
    return list(parents[roots[0] if roots else max(subjects, default=0) :: -1])


def is_within_dataset(path: Path, target: Path) -> bool:
    """Return whether `target`, with links resolved, is in the directory or BIDS dataset of `path`."""
    roots = (
        [path] if path.is_dir() else [find_dataset_directories(path)[0], Path(os.path.realpath(path)).parent]
    )
    return any(Path(os.path.realpath(target)).is_relative_to(os.path.realpath(root)) for root in roots)


def make_external_path_error(name: object) -> ChestwaveError:
    return ChestwaveError(
        f"it leads to {str(name)!r}, outside its own folder: put that file beside it, under a plain name"
    )


def validate_companion_path(path: Path, target: Path) -> Path:
    """Return `target` if it is a file in the directory or BIDS dataset of `path`."""
    if not is_within_dataset(path, target):
        raise make_external_path_error(target.name if target.is_symlink() else target)
    if not target.is_file():
        raise ChestwaveError(f"{target.name}, which belongs to it, is missing: put it beside the file")
    return target


def import_optional_module(name: str, purpose: str, extra: str = "formats") -> ModuleType:
    """Import the module `name`, or raise an error that says that reading `purpose` needs `extra`."""
    try:
        # Warnings about a library's own dependencies do not concern the user.
        with warnings.catch_warnings(action="ignore"):
            return import_module(name)
    except ImportError:
        if name == "h5py" and sys.version_info >= (3, 15):
            raise ChestwaveError(
                f"reading {purpose} needs h5py, which has no build for Python 3.15: "
                "install Chestwave with the formats extra on Python 3.14"
            ) from None
        raise make_missing_extra_error(f"reading {purpose}", extra) from None


@contextmanager
def capture_logged_errors(logger_name: str) -> Iterator[list[str]]:
    """Collect the error messages of the logger `logger_name`, and keep all its output off the console."""
    messages: list[str] = []
    logger, handler = logging.getLogger(logger_name), logging.Handler(logging.ERROR)
    handler.emit = lambda record: messages.append(record.getMessage())  # type: ignore[method-assign]
    previous_state = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [handler], False
    try:
        yield messages
    finally:
        logger.handlers, logger.propagate = previous_state


@contextmanager
def translate_parse_errors(file_type: str) -> Iterator[None]:
    """Report any exception or Rust panic of a third-party parser as a damaged `file_type`.

    Errors of the installation, the operating system or the program propagate unchanged.
    """
    try:
        yield
    except BaseException as error:
        # A corrupt offset makes a seek fail with EINVAL, and parsers raise OSError without an errno.
        is_system_error = isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
        if is_system_error or isinstance(error, _PROPAGATED_ERRORS):
            raise
        cause = " ".join(str(error).split())[:80] or type(error).__name__
        raise ChestwaveError(
            f"this {file_type} is damaged or cut short ({cause}): copy or export it again"
        ) from error
