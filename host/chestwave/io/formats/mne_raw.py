"""Read BrainVision, FIF, EEGLAB and the other formats of MNE's ``read_raw``."""

import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from chestwave.core.annotations import Marker
from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.dsp.arrays import Floats
from chestwave.io.formats.hdf5 import reject_external_links
from chestwave.io.formats.matlab import validate_matlab_file
from chestwave.io.importing.assemble import SourceChannel, assemble_recording, resample_to_uniform_grid
from chestwave.io.importing.layout import ImportOptions, find_layout
from chestwave.io.importing.limits import (
    import_optional_module,
    is_within_dataset,
    make_external_path_error,
    translate_parse_errors,
    validate_size,
)
from chestwave.io.importing.names import ChannelName

#: Some are directories.
MNE_SUFFIXES = (
    ".vhdr", ".ahdr", ".fif", ".fif.gz", ".set", ".gdf", ".cnt", ".eeg", ".mff", ".ds", ".mefd", ".nxe",
    ".snirf", ".sqd", ".con", ".cdt", ".dap", ".rs3", ".cef", ".cdt.dpa", ".nedf", ".ns3", ".lay", ".hdr",
)  # fmt: skip
#: Text tables have these suffixes too, so MNE is tried only for a binary file.
MNE_GENERIC_SUFFIXES = (".dat", ".data", ".bin")
#: The annotations of missing data, in upper case: MNE's own, and those of `Recording.to_mne`.
MISSING_DATA_ANNOTATIONS = ("BAD_ACQ_SKIP", "BAD_GAP", "BAD_MISSING")
#: The annotations of points where acquisition was paused.
BOUNDARY_ANNOTATIONS = ("NEW SEGMENT", "BOUNDARY", "EDGE BOUNDARY")
#: MNE converts these to volts, even where they are only a placeholder for an unknown unit.
UNITS_PER_VOLT = {"mv": 1e3, "uv": 1e6, "nv": 1e9}

#: The path that this thread is reading, and the violations so far.
_active_read: ContextVar[tuple[Path, list[ChestwaveError]] | None] = ContextVar("active_read", default=None)


def read_with_mne(path: Path, options: ImportOptions) -> ChunkedRecording:
    mne = import_optional_module("mne", f"{path.suffix} files", "mne")
    notices: list[str] = []
    with translate_parse_errors(f"{path.suffix} file"):
        if path.is_file():
            # Some formats are HDF5 or MATLAB files, whose libraries bypass the audit hook.
            reject_external_links(path)
            validate_matlab_file(path)
        with (
            _restrict_file_access(path),
            warnings.catch_warnings(action="ignore"),
            mne.use_log_level("critical"),
        ):
            raw = mne.io.read_raw(path)
            names = list(_iter_channel_names(raw, is_eeglab=path.suffix == ".set"))
            layout = find_layout(names, options)
            validate_size(raw.n_times, len(layout.signal_columns))
            channels = [
                SourceChannel(partial(_read_channel, raw, index, name.unit), float(raw.info["sfreq"]))
                for index, name in enumerate(names)
            ]
            uniform = resample_to_uniform_grid(channels, layout, options, notices)
    markers = [Marker(item["onset"] - raw.first_time, str(item["description"])) for item in raw.annotations]
    boundaries_s = [
        marker.time_s for marker in markers if marker.text.upper().startswith(BOUNDARY_ANNOTATIONS)
    ]
    if boundaries := ", ".join(f"{time_s:.1f} s" for time_s in boundaries_s if time_s > 0):
        notices.append(f"the file joins separate segments at {boundaries}, without the time between them")
    return assemble_recording(
        uniform,
        layout,
        options,
        file_format=type(raw).__name__.removeprefix("Raw") or "FIF",
        notices=notices,
        started=raw.info["meas_date"],
        markers=[
            marker
            for marker in markers
            if not marker.text.upper().startswith(MISSING_DATA_ANNOTATIONS + BOUNDARY_ANNOTATIONS)
        ],
    )


def _iter_channel_names(raw: Any, is_eeglab: bool) -> Iterator[ChannelName]:
    units = getattr(raw, "_orig_units", None) or {}
    for label, channel_type in zip(raw.ch_names, raw.get_channel_types(), strict=True):
        name = ChannelName.parse(label, "uV" if is_eeglab else units.get(label, ""))
        is_unnamed_belt = channel_type == "resp" and not name.reference_kind
        yield replace(name, tokens=("resp", *name.tokens)) if is_unnamed_belt else name


def _read_channel(raw: Any, index: int, unit: str) -> Floats:
    values: Floats = raw.get_data([index])[0] * UNITS_PER_VOLT.get(unit, 1)
    for annotation in raw.annotations:
        applies = raw.ch_names[index] in (annotation.get("ch_names") or raw.ch_names)
        if applies and annotation["description"].upper() in MISSING_DATA_ANNOTATIONS:
            start_s = annotation["onset"] - raw.first_time
            start, stop = (
                max(0, round(t * raw.info["sfreq"])) for t in (start_s, start_s + annotation["duration"])
            )
            values[start:stop] = np.nan
    return values


@contextmanager
def _restrict_file_access(path: Path) -> Iterator[None]:
    """Forbid unpickling, and opening files outside the data set of `path`.

    Each of MNE's readers follows file references in its own way, so this uses Python's audit events.
    """
    _install_audit_hook()
    violations: list[ChestwaveError] = []
    try:
        with _active_read.set((path, violations)):
            yield
    finally:
        if violations:  # MNE may have caught the error and continued without the file.
            raise violations[0]


@cache
def _install_audit_hook() -> None:
    sys.addaudithook(_handle_audit_event)


def _handle_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in ("open", "pickle.find_class") or not (active_read := _active_read.get()):
        return
    path, violations = active_read
    if any(
        frame.f_code.co_filename.startswith("<frozen importlib") for frame, _ in traceback.walk_stack(None)
    ):
        return  # MNE imports its modules lazily.
    if event == "pickle.find_class":
        violations.append(ChestwaveError("it holds pickled objects, which could run code: export it as EDF"))
    elif isinstance(arguments[0], int) or _is_open_allowed(path, Path(os.fsdecode(arguments[0]))):
        return
    else:
        violations.append(make_external_path_error(os.fsdecode(arguments[0])))
    raise violations[-1]


def _is_open_allowed(path: Path, target: Path) -> bool:
    mne = sys.modules["mne"]
    # Besides the recording's files, MNE needs the installed packages and its configuration.
    library_roots = (Path(mne.__path__[0]).parent, Path(mne.get_config_path()).parent)
    return is_within_dataset(path, target) or any(
        map(Path(os.path.abspath(target)).is_relative_to, library_roots)
    )
