"""The JSON sidecar of an exported table, with what the table cannot hold: markers, subject, clipping."""

import json
from copy import copy
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import msgspec

from chestwave.core.annotations import Marker
from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Recording
from chestwave.dsp.arrays import RunFinder
from chestwave.io.documents import MALFORMED_DATA_ERRORS, Document
from chestwave.io.importing.limits import MAX_IMPORT_DURATION_S, MAX_SMALL_FILE_BYTES

SIDECAR_KEY = "Chestwave"
SIDECAR_VERSION = 1

#: In seconds. The bounds admit a Unix time.
type StartTime = Annotated[float, msgspec.Meta(ge=-1e10, le=1e10)]


class _StoredMarker(msgspec.Struct):
    time_s: Annotated[float, msgspec.Meta(ge=-MAX_IMPORT_DURATION_S, le=MAX_IMPORT_DURATION_S)]
    text: str


class _Sidecar(msgspec.Struct, kw_only=True):
    version: int
    samples: int
    sample_rate_hz: Annotated[float, msgspec.Meta(ge=0)]
    subject: str
    posture: str
    started: str | None
    start_time_s: StartTime | None = None
    standard_mounting: bool
    calibrated_reference: bool
    markers: list[_StoredMarker]
    #: For each sensor, the start and stop of each run of clipped samples.
    clipped_samples: dict[int, list[tuple[int, int]]] | None
    source: Document


class ClippingCollector:
    """Finds each sensor's runs of clipped samples while the chunks are written."""

    def __init__(self, header: Recording) -> None:
        self.finders = {sensor: RunFinder() for sensor in header.sensors}

    def add(self, chunk: Recording) -> None:
        if chunk.clipped is not None:
            for finder, mask in zip(self.finders.values(), chunk.clipped.T, strict=True):
                finder.add(mask)


def get_sidecar_path(table_path: Path) -> Path:
    return table_path.with_name(f"{table_path.name}.json")


def build_sidecar(chunked: ChunkedRecording, clipping: ClippingCollector) -> Document:
    """Return the sidecar of `chunked`, all of whose chunks have been added to `clipping`."""
    header = chunked.header
    clipped_ranges = {sensor: finder.ranges for sensor, finder in clipping.finders.items()}
    fields = {
        "version": SIDECAR_VERSION,
        "samples": chunked.samples,
        "sample_rate_hz": header.sample_rate_hz,
        "subject": header.subject,
        "posture": header.posture,
        "started": header.started and header.started.isoformat(),
        "start_time_s": header.start_time_s,
        "standard_mounting": header.standard_mounting,
        "calibrated_reference": bool(header.reference and header.reference.calibrated),
        "markers": [{"time_s": marker.time_s, "text": marker.text} for marker in header.markers],
        "clipped_samples": None if header.clipped is None else clipped_ranges,
        "source": header.metadata.get("exported_from", header.metadata),
    }
    return {SIDECAR_KEY: fields}


def read_json_document(path: Path) -> Document:
    """Return the JSON object in the sidecar file at `path`."""
    try:
        if path.stat().st_size > MAX_SMALL_FILE_BYTES:
            raise ValueError(f"it is larger than {MAX_SMALL_FILE_BYTES // 10**6} MB")
        # Unlike msgspec's parser, this accepts a byte order mark, UTF-16 and unpaired surrogates.
        return msgspec.convert(json.loads(path.read_bytes()), dict[str, Any])
    except MALFORMED_DATA_ERRORS as error:
        raise _make_sidecar_error(path, error) from None


def read_sidecar(path: Path) -> Any:
    """Return Chestwave's entry in the JSON file at `path`, not validated, or None if there is none."""
    return read_json_document(path).get(SIDECAR_KEY) if path.is_file() else None


def apply_sidecar(chunked: ChunkedRecording, path: Path) -> ChunkedRecording:
    """Return `chunked` with the metadata of the sidecar at `path`, if that exists and matches its samples."""
    if (document := read_sidecar(path)) is None:
        return chunked
    try:
        if (version := msgspec.convert(document["version"], int)) > SIDECAR_VERSION:
            raise ChestwaveError(
                f"{path.name} is of version {version}, and this Chestwave reads up to {SIDECAR_VERSION}: "
                "upgrade Chestwave"
            )
        sidecar = msgspec.convert(document, _Sidecar, str_keys=True)
        started = None if sidecar.started is None else datetime.fromisoformat(sidecar.started)
    except MALFORMED_DATA_ERRORS as error:
        raise _make_sidecar_error(path, error) from None
    rate_error = abs(sidecar.sample_rate_hz / chunked.sample_rate_hz - 1)
    if sidecar.samples != chunked.samples or rate_error > 1 / chunked.samples:
        return chunked.with_notices(
            f"ignored {path.name} (markers and the like), as the table's length or rate has changed"
        )
    if sidecar.clipped_samples is not None:
        ranges = [sidecar.clipped_samples.get(sensor, []) for sensor in chunked.sensors]
        chunked = chunked.with_clipping([[slice(*run) for run in runs] for runs in ranges])
    return with_reference_calibrated(chunked, sidecar.calibrated_reference).with_fields(
        sample_rate_hz=sidecar.sample_rate_hz,
        markers=tuple(Marker(marker.time_s, marker.text) for marker in sidecar.markers),
        subject=sidecar.subject,
        posture=sidecar.posture,
        started=started,
        start_time_s=sidecar.start_time_s,
        standard_mounting=sidecar.standard_mounting,
        metadata={**chunked.metadata, "exported_from": sidecar.source},
    )


def with_reference_calibrated(chunked: ChunkedRecording, calibrated: bool) -> ChunkedRecording:
    """Return `chunked`, which has not been read yet, with another ``calibrated`` flag on its reference."""
    # `with_fields` takes only a whole reference, which would cost a pass over the samples.
    result, reference = copy(chunked), chunked.header.reference
    result.header = replace(chunked.header, reference=reference and replace(reference, calibrated=calibrated))
    return result


def _make_sidecar_error(path: Path, error: Exception) -> ChestwaveError:
    return ChestwaveError(f"its sidecar {path.name} is not valid ({error}): fix it, or export both again")
