"""Detect the format of a file or directory, and read it. `INPUT_FORMATS` lists the formats."""

import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Recording
from chestwave.io.formats import (
    app_json,
    bids,
    biopac,
    cwr_layout,
    cwr_read,
    edf_read,
    hdf5,
    hexoskin,
    matlab,
    mne_raw,
    physionet,
    xdf,
)
from chestwave.io.formats.table import bundle
from chestwave.io.formats.table.cells import NotTextError, Opener
from chestwave.io.formats.table.read import load_table, table_to_recording
from chestwave.io.identity import read_file_identity
from chestwave.io.importing.layout import ImportOptions
from chestwave.io.importing.limits import validate_companion_path
from chestwave.io.sidecar import apply_sidecar, get_sidecar_path, read_sidecar

PREFIX_BYTES = 4096
#: For a file of samples or markers: the suffix of the header that is read instead, if it exists.
HEADER_SUFFIXES = {".dat": ".hea", ".mat": ".hea", ".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}
#: Each command-line flag with its field of `ImportOptions`.
ALL_FLAGS = {
    "columns": "columns",
    "units": "units",
    "zero": "zero",
    "rate": "rate_hz",
    "time-unit": "time_unit",
}
TIMING_FLAGS = ("rate", "time-unit")


@dataclass(frozen=True)
class InputFormat:
    """A format, which a file has if its name or its first bytes match."""

    reader: Callable[[Path, ImportOptions], ChunkedRecording]
    suffixes: tuple[str, ...] = ()
    #: A regular expression for the start of the file.
    signature: bytes | None = None
    #: The options whose values the file states itself. Setting one results in a notice.
    ignored_flags: tuple[str, ...] = ()
    #: Suffixes that text tables have too, and that therefore match only a file with a null byte.
    binary_suffixes: tuple[str, ...] = ()

    def matches(self, path: Path, prefix: bytes) -> bool:
        suffixes = self.suffixes + (self.binary_suffixes if b"\0" in prefix else ())
        has_signature = self.signature is not None and re.match(self.signature, prefix, re.DOTALL) is not None
        return has_signature or path.name.casefold().endswith(suffixes)


def _read_members(members: Mapping[str, Opener], options: ImportOptions, container: str) -> ChunkedRecording:
    """Read the files of a directory or zip archive, given by relative path, as one recording."""
    if any(map(hexoskin.MEMBER_PATTERN.search, wav_files := bundle.filter_by_suffix(members, (".wav",)))):
        return _read_ignoring_flags(hexoskin.read_hexoskin, wav_files, options, TIMING_FLAGS)
    tables = bundle.filter_by_suffix(members, bundle.TABLE_SUFFIXES)
    json_files = list(bundle.filter_by_suffix(members, (".json",)).values())
    if not tables and len(json_files) == 1:
        return app_json.read_app_json(json_files[0], options)
    return bundle.read_bundle(tables, options, container)


def _read_workbook(path: Path, options: ImportOptions) -> ChunkedRecording:
    return bundle.read_bundle(bundle.read_workbook_tables(path), options, "workbook")


def _read_zip(path: Path, options: ImportOptions) -> ChunkedRecording:
    with bundle.open_zip(path) as archive:
        if bundle.is_workbook(archive):
            return _read_workbook(path, options)
        return _read_members(bundle.list_zip_members(archive), options, "zip")


#: The first match is used. A file without a match is read as text: a table, or an app's JSON export.
INPUT_FORMATS = (
    InputFormat(
        lambda path, _: cwr_read.read_cwr_chunked(path), (".cwr",), cwr_layout.CWR_MAGIC, (*ALL_FLAGS,)
    ),
    InputFormat(_read_workbook, signature=b"\xd0\xcf\x11\xe0"),
    InputFormat(_read_zip, (".zip",), b"PK\x03\x04"),
    InputFormat(edf_read.read_edf, (".edf", ".bdf"), edf_read.EDF_SIGNATURE, TIMING_FLAGS),
    InputFormat(biopac.read_acq, (".acq",), ignored_flags=TIMING_FLAGS),
    InputFormat(physionet.read_wfdb, (".hea",), ignored_flags=TIMING_FLAGS),
    InputFormat(hexoskin.read_wav, (".wav",), ignored_flags=TIMING_FLAGS),
    InputFormat(mne_raw.read_with_mne, mne_raw.MNE_SUFFIXES, ignored_flags=TIMING_FLAGS),
    InputFormat(xdf.read_xdf, (".xdf", ".xdfz", ".xdf.gz"), xdf.XDF_SIGNATURE),
    InputFormat(
        partial(hdf5.read_hdf5, file_format="MATLAB"), signature=b"(?=MATLAB )" + hdf5.HDF5_SIGNATURE
    ),
    InputFormat(hdf5.read_hdf5, signature=hdf5.HDF5_SIGNATURE),
    InputFormat(matlab.read_matlab, signature=b"MATLAB .*\0", binary_suffixes=(".mat",)),
    InputFormat(bids.read_bids, (bids.BIDS_SUFFIX,)),
)


def read_recording(path: str | Path, **options: Any) -> Recording:
    """Read all of `path` into memory. `chestwave.read` documents the `options`."""
    return read_chunked(path, **options).load()


def read_chunked(
    path: str | Path,
    *,
    reference: str | Path | None = None,
    reference_offset_s: float | None = None,
    **options: Any,
) -> ChunkedRecording:
    """Open a recording in any supported format.

    Parameters
    ----------
    path
        A file or a directory.
    reference
        Another device's file, whose flow or belt becomes the reference. Both are then loaded into memory.
    reference_offset_s
        The time in the recording at which `reference` starts. By default it is estimated from the signals.
    **options
        Fields of `ImportOptions`. ``reference_rate_hz``, ``reference_columns`` and ``reference_time_unit``
        apply to `reference`.
    """
    overrides = {name: options.pop(f"reference_{name}", None) for name in ("rate_hz", "columns", "time_unit")}
    import_options = ImportOptions(**options)
    if reference is None:
        if any(value is not None for value in (reference_offset_s, *overrides.values())):
            raise ChestwaveError("an option for a reference file was given without one: add --reference FILE")
        return _read_path(Path(path), import_options)

    from chestwave.io.alignment import join_reference  # Imports scipy.signal, which is slow to load.

    reference_recording = _read_path(Path(reference), ImportOptions(**overrides, reference_only=True)).load()
    recording = _read_path(Path(path), import_options).load()
    try:
        joined = join_reference(recording, reference_recording, Path(reference).name, reference_offset_s)
    except ChestwaveError as error:
        raise ChestwaveError(f"{Path(path).name}: {error}") from None
    return ChunkedRecording.from_recording(joined)


def _read_path(path: Path, options: ImportOptions) -> ChunkedRecording:
    # The name of "." is that of the working directory. Symbolic links keep their own name.
    absolute_path = Path(os.path.abspath(path))
    try:
        chunked = _read_directory(path, options) if path.is_dir() else _read_file(path, options)
    except ChestwaveError as error:
        raise ChestwaveError(f"{absolute_path.name}: {str(error).removeprefix(f'{path.name}: ')}") from None
    name = absolute_path.name if path.is_dir() else absolute_path.stem
    return chunked.with_fields(name=name, identity=read_file_identity(path))


def _read_directory(path: Path, options: ImportOptions) -> ChunkedRecording:
    if path.suffix.casefold() in mne_raw.MNE_SUFFIXES:
        return _read_ignoring_flags(mne_raw.read_with_mne, path, options, TIMING_FLAGS)
    members = bundle.list_directory_members(path)
    headers = [name for name in members if name.endswith(tuple(HEADER_SUFFIXES.values()))]
    if len(headers) == 1 and not bundle.filter_by_suffix(members, bundle.TABLE_SUFFIXES):
        return _read_file(validate_companion_path(path, path / headers[0]), options)
    return _read_members(members, options, "folder")


def _read_file(path: Path, options: ImportOptions) -> ChunkedRecording:
    if path.exists() and not path.is_file():
        raise ChestwaveError("this is a pipe or a device: save its data as a file first")
    with path.open("rb") as file:
        prefix = file.read(PREFIX_BYTES)
    if not prefix:
        raise ChestwaveError("the file is empty: copy or export it again")
    header_suffix = HEADER_SUFFIXES.get(path.suffix.casefold())
    if header_suffix and (header_path := path.with_suffix(header_suffix)).is_file():
        return _read_file(validate_companion_path(path, header_path), options)
    for input_format in INPUT_FORMATS:
        if input_format.matches(path, prefix):
            return _read_ignoring_flags(input_format.reader, path, options, input_format.ignored_flags)
    make_opener = bundle.make_gzip_opener if prefix.startswith(xdf.GZIP_MAGIC) else bundle.make_file_opener
    try:
        return _read_text(path, make_opener(path), options)
    except NotTextError:
        if path.suffix.casefold() in mne_raw.MNE_GENERIC_SUFFIXES:
            with suppress(ChestwaveError):
                return _read_ignoring_flags(mne_raw.read_with_mne, path, options, TIMING_FLAGS)
        raise


def _read_text(path: Path, opener: Opener, options: ImportOptions) -> ChunkedRecording:
    if read_sidecar(get_sidecar_path(path)):
        options = replace(options, time_unit=options.time_unit or "s")
    if app_json.is_app_json(opener):
        return app_json.read_app_json(opener, options)
    table = load_table(opener, options)
    if bundle.is_sensor_logger_table(opener) and (metadata_path := path.with_name("Metadata.csv")).is_file():
        table = bundle.normalize_axis_signs(table, bundle.make_file_opener(metadata_path))
    return apply_sidecar(table_to_recording(table, options, "table"), get_sidecar_path(path))


def _read_ignoring_flags[T](
    reader: Callable[[T, ImportOptions], ChunkedRecording],
    source: T,
    options: ImportOptions,
    ignored_flags: tuple[str, ...],
) -> ChunkedRecording:
    set_flags = [flag for flag in ignored_flags if getattr(options, ALL_FLAGS[flag])]
    notices = [f"ignored {options.format_flag(flag)}, as the file itself says that" for flag in set_flags]
    chunked = reader(source, replace(options, rate_hz=None) if "rate" in ignored_flags else options)
    return chunked.with_notices(*notices)
