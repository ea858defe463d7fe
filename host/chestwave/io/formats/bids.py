"""Read and write BIDS physiological recordings.

The samples are in ``_physio.tsv.gz``, whose columns its JSON sidecar names. Markers go to
``_physioevents.tsv.gz``. The events of an analysis go to the run's ``_events.tsv``, unless the experiment has
one, in which case they join the markers.
"""

import glob
import gzip
import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np

from chestwave.core.annotations import Marker, Span
from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import POSITION_NAMES
from chestwave.core.recording import CALIBRATED_UNITS, Recording
from chestwave.core.version import __version__
from chestwave.io import sidecar
from chestwave.io.documents import MALFORMED_DATA_ERRORS, Document
from chestwave.io.formats.table.bundle import make_gzip_opener
from chestwave.io.formats.table.dialect import detect_dialect
from chestwave.io.formats.table.read import load_table, table_to_recording
from chestwave.io.formats.table.write import iter_text_rows
from chestwave.io.importing.layout import ImportOptions
from chestwave.io.importing.limits import (
    MAX_SAMPLE_RATE_HZ,
    MIN_SAMPLE_RATE_HZ,
    find_dataset_directories,
    validate_companion_path,
)
from chestwave.io.importing.names import ChannelName
from chestwave.io.output import format_csv_cell, open_atomic, write_json, write_text

BIDS_SUFFIX = "_physio.tsv.gz"
#: The column name that BIDS recommends for a belt.
BELT_COLUMN = "respiratory"
EVENTS_HEADER = "onset\tduration\ttrial_type"
DESCRIPTION_PREFIX = "Found by Chestwave "
#: In the JSON of the events: the name of the ``_physio.tsv.gz`` that they were exported with.
PHYSIO_FILE_KEY = "PhysioFile"
#: Any other trial type is a reason for withholding the measures.
TRIAL_TYPE_DESCRIPTIONS = {
    "pause": "No breathing was seen",
    "shallow": "An episode of breaths much smaller than those around it",
    "paradox": "An episode in which rib cage and abdomen move against each other",
    "speech": "Speech, singing or eating",
    "cough": "Coughing",
    "laugh": "Laughter",
    "movement": "The body moves, so breathing is not measured",
    "excluded": "A person excluded this stretch",
}
# Higher levels take several times as long, and save little.
GZIP_LEVEL = 3
#: A formula can do harm only through a function, another program or another sheet.
EXECUTABLE_FORMULA_PATTERN = re.compile(r"^=|[^\W\d]\w*\(|\||[\w']![\w$]")


class _PhysioMetadata(msgspec.Struct, rename="pascal"):
    sampling_frequency: Annotated[float, msgspec.Meta(ge=MIN_SAMPLE_RATE_HZ, le=MAX_SAMPLE_RATE_HZ)]
    columns: list[str]


def get_bids_paths(path: Path) -> list[Path]:
    """Return the paths of the samples and their JSON, then of the markers and their JSON."""
    suffixes = ("_physio.json", "_physioevents.tsv.gz", "_physioevents.json")
    return [path, *(path.with_name(path.name[: -len(BIDS_SUFFIX)] + suffix) for suffix in suffixes)]


def read_bids(path: Path, options: ImportOptions) -> ChunkedRecording:
    sidecar_path = get_bids_paths(path)[1]
    if not (json_paths := list(filter(Path.is_file, _find_applicable_files(sidecar_path)))):
        raise ChestwaveError(
            f"{sidecar_path.name}, which names its columns, is missing: put it beside the file"
        )
    document: Document = {}
    for json_path in json_paths:
        # The file's own sidecar may be a link to anywhere, as the file itself may.
        if json_path.name != sidecar_path.name or not json_path.parent.samefile(path.parent):
            validate_companion_path(path, json_path)
        document |= sidecar.read_json_document(json_path)
    try:
        metadata = msgspec.convert(document, _PhysioMetadata)
        names = [_parse_column_name(column, document) for column in metadata.columns]
    except MALFORMED_DATA_ERRORS as error:
        raise ChestwaveError(
            f"{json_paths[-1].name} lacks valid SamplingFrequency and Columns ({error}): fix it"
        ) from None
    start_time_s = _parse_start_time(document.get("StartTime"), json_paths[-1])
    opener = make_gzip_opener(path)
    dialect = detect_dialect(opener)
    if len(names) != dialect.cell_count:
        raise ChestwaveError(
            f"it has {dialect.cell_count} columns, but {json_paths[-1].name} names {len(names)}: fix Columns"
        )
    options = replace(options, rate_hz=options.rate_hz or metadata.sampling_frequency)
    chunked = table_to_recording(load_table(opener, options, replace(dialect, names=names)), options, "BIDS")
    # StartTime overrides Chestwave's own entry, since users set it after an export.
    return sidecar.apply_sidecar(chunked, sidecar_path).with_fields(start_time_s=start_time_s)


def list_output_paths(path: Path, annotated: bool) -> list[Path]:
    """Return every file that `write_bids` may write, replace or delete."""
    includes_events = _has_exported_events(path) or (annotated and _can_write_events(path))
    return get_bids_paths(path) + (_get_events_paths(path) if includes_events else [])


def write_bids(chunked: ChunkedRecording, path: Path, annotations: Sequence[Span] | None = None) -> None:
    """Write `chunked` to `path` and its companion files, with the events in `annotations`."""
    clipping = sidecar.ClippingCollector(chunked.header)
    _write_gzip(path, iter_text_rows(chunked, "\t", b"n/a", clipping))
    columns = _describe_columns(chunked.header)
    metadata = {
        "SamplingFrequency": chunked.sample_rate_hz,
        "StartTime": chunked.start_time_s or 0,
        "PhysioType": "generic",
        "Columns": list(columns),
        "SoftwareVersions": f"Chestwave {__version__}",
    }
    write_json(get_bids_paths(path)[1], metadata | columns | sidecar.build_sidecar(chunked, clipping))
    if _has_exported_events(path):
        for stale_path in _get_events_paths(path):
            stale_path.unlink()
    if annotations is not None and _can_write_events(path):
        _write_events(path, annotations, chunked.start_time_s or 0)
        annotations = None
    _write_physio_events(path, chunked.markers, annotations or ())


def _find_applicable_files(path: Path) -> list[Path]:
    """Return the files that apply in place of `path` by the inheritance principle, the most general first.

    One applies if it is in the directory of `path` or above, and each part of its name is one of `path`'s.
    """
    parts = path.name.split("_")
    return [
        candidate
        for directory in find_dataset_directories(path)
        for candidate in sorted(directory.glob(f"*{parts[-1]}"), key=lambda file: len(file.name))
        if set(candidate.name.split("_")) <= set(parts)
    ]


def _parse_column_name(column: str, document: Document) -> ChannelName:
    unit = str(msgspec.convert(document.get(column, {}), dict[str, Any]).get("Units", ""))
    # In an export, Chestwave's own entry says whether the reference is calibrated.
    is_exported_reference = sidecar.SIDECAR_KEY in document and column in ("flow", BELT_COLUMN)
    return ChannelName.parse(
        "belt" if column == BELT_COLUMN else column, "" if is_exported_reference else unit
    )


def _parse_start_time(value: object, json_path: Path) -> float | None:
    if value in (None, "", "n/a"):
        return None
    with suppress(ValueError):
        return float(msgspec.convert(float(value) if isinstance(value, str) else value, sidecar.StartTime))
    raise ChestwaveError(f"StartTime in {json_path.name} is {value!r:.40}: give seconds, as in -22.3")


def _get_run_name(path: Path) -> str:
    return re.sub(r"_recording-[^_]+$", "", path.name[: -len(BIDS_SUFFIX)])


def _get_events_paths(path: Path) -> list[Path]:
    # Events belong to the run, so their name has no ``recording-`` entity.
    return [path.with_name(f"{_get_run_name(path)}_events{suffix}") for suffix in (".tsv", ".json")]


def _has_exported_events(path: Path) -> bool:
    """Return whether the run's events were exported with `path`, and hold nothing else."""
    table_path, json_path = _get_events_paths(path)
    with suppress(OSError, AttributeError, *MALFORMED_DATA_ERRORS):
        document = json.loads(json_path.read_bytes())
        header, *rows = table_path.read_text(encoding="utf-8").splitlines()
        # Version 0.3 did not store the owner, which is then certain only if the run has one recording.
        siblings = path.parent.glob(f"{glob.escape(_get_run_name(path))}*{BIDS_SUFFIX}")
        is_shared = any(
            other.name != path.name and table_path in _get_events_paths(other) for other in siblings
        )
        return bool(
            document.get(PHYSIO_FILE_KEY, None if is_shared else path.name) == path.name
            and document["trial_type"]["Description"].startswith(DESCRIPTION_PREFIX)
            and header == EVENTS_HEADER
            and {row.rpartition("\t")[2] for row in rows} == set(document["trial_type"]["Levels"])
        )
    return False


def _can_write_events(path: Path) -> bool:
    """Return whether the events of `path` would neither replace other events nor shadow inherited ones."""
    existing = [file for target in _get_events_paths(path) for file in _find_applicable_files(target)]
    return not existing or (len(existing) == len(_get_events_paths(path)) and _has_exported_events(path))


def _write_events(path: Path, annotations: Sequence[Span], start_time_s: float) -> None:
    """Write the run's events, with onsets on the clock on which the first sample is at `start_time_s`."""
    table_path, json_path = _get_events_paths(path)
    rows = [EVENTS_HEADER]
    for span in annotations:
        onset = np.format_float_positional(round(start_time_s + span.start_s, 6) + 0.0, min_digits=2)
        rows.append(f"{onset}\t{span.duration_s:.2f}\t{_escape_event_text(span.reason)}")
    write_text(table_path, "\n".join([*rows, ""]))
    write_json(json_path, {"trial_type": _describe_trial_types(annotations), PHYSIO_FILE_KEY: path.name})


def _write_physio_events(path: Path, markers: Sequence[Marker], annotations: Sequence[Span]) -> None:
    """Write the markers, with onsets that are values of the ``time`` column, so ``StartTime`` applies."""
    table_path, json_path = get_bids_paths(path)[2:]
    rows = [(marker.time_s, _escape_event_text(marker.text)) for marker in markers]
    document: Document = {
        "Columns": ["onset", "message"],
        "OnsetSource": "time",
        "Description": "Markers set during the recording",
    }
    if annotations:
        rows = [(onset_s, f"0\tn/a\t{message}") for onset_s, message in rows]
        rows += [(s.start_s, f"{s.duration_s:.2f}\t{_escape_event_text(s.reason)}\tn/a") for s in annotations]
        rows.sort(key=lambda row: row[0])
        document |= {
            "Columns": ["onset", "duration", "trial_type", "message"],
            "Description": "Markers set during the recording, and the events that its analysis found",
            "trial_type": _describe_trial_types(annotations),
        }
    if rows:
        _write_gzip(table_path, (f"{onset:.6f}\t{cells}\n".encode(errors="replace") for onset, cells in rows))
        write_json(json_path, document)
    else:
        # The markers of a replaced recording would be taken for this one's.
        table_path.unlink(missing_ok=True)
        json_path.unlink(missing_ok=True)


def _describe_trial_types(annotations: Sequence[Span]) -> Document:
    return {
        "Description": f"{DESCRIPTION_PREFIX}{__version__} or corrected by a person. It is no diagnosis.",
        "Levels": {
            kind: TRIAL_TYPE_DESCRIPTIONS.get(kind, "Breathing is not measured, for this reason")
            for kind in sorted({span.reason for span in annotations})
        },
    }


def _describe_columns(header: Recording) -> Document:
    columns = {"time": {"Description": "Time from the first sample", "Units": "s"}}
    for sensor in header.sensors:
        for axis in "xyz":
            text = f"Acceleration at the {POSITION_NAMES[sensor]}, {axis} axis, in standard gravities"
            columns[f"a{sensor}_{axis}"] = {"Description": text, "Units": "g"}
    if reference := header.reference:
        name, text = ("flow", "Airflow") if reference.kind == "flow" else (BELT_COLUMN, "Respiratory belt")
        columns[name] = {
            "Description": text + (", inspiration positive" if reference.calibrated else ", uncalibrated"),
            "Units": CALIBRATED_UNITS[reference.kind] if reference.calibrated else "arbitrary",
        }
    return columns


def _escape_event_text(text: str) -> str:
    """Quote `text` for a TSV. Only executable formulas are escaped, since programs match markers by text."""
    text = " ".join(text.split()) or "n/a"
    text = format_csv_cell(text) if EXECUTABLE_FORMULA_PATTERN.search(text) else text
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _write_gzip(path: Path, chunks: Iterable[bytes]) -> None:
    # BIDS asks that the gzip header hold neither a name nor a time.
    with open_atomic(path) as file, gzip.GzipFile("", "wb", GZIP_LEVEL, file, mtime=0) as gzip_file:
        gzip_file.writelines(chunks)
