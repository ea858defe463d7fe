"""Handlers that list, display, download and correct recordings. Each access is written to the audit log."""

import asyncio
import json
import time
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import quote

from starlette.concurrency import run_in_threadpool
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from chestwave.core.errors import ChestwaveError
from chestwave.pipeline.corrections import Correction
from chestwave.pipeline.corrections_file import attribute_corrections, read_corrections, write_corrections
from chestwave.server.limits import HttpError
from chestwave.server.monitoring.results import (
    REPORT_FILE,
    VIEW_FILE,
    build_recordings_csv,
    build_tables_zip,
    compute_corrections_revision,
    ensure_recording_file,
    export_edf,
)
from chestwave.server.monitoring.state import STALE_AFTER_S, RecordingState
from chestwave.server.monitoring.worker import describe_failure
from chestwave.server.phone import JOURNAL_SUFFIX
from chestwave.server.storage.audit_log import format_local_time
from chestwave.server.storage.cleanup import DOWNLOAD_PREFIX
from chestwave.server.storage.directory import get_corrections_path
from chestwave.server.web.access import ApiRequest

# A recording that stops receiving data keeps its card for the rest of the night.
LIVE_CARD_RETENTION_S = 12 * 3600
SPARKLINE_DURATION_S, SPARKLINE_POINT_COUNT = 30.0, 100
REPORT_HEADERS = {
    "Content-Security-Policy": "sandbox; default-src 'none'; img-src data:; style-src 'unsafe-inline'"
}
DOWNLOAD_CHUNK_BYTES = 1 << 18
BINARY_MEDIA_TYPE = "application/octet-stream"
#: How long a download of results waits for the analysis. Proxies commonly time out after 60 s.
ANALYSIS_WAIT_TIMEOUT_S = 45.0
EMPTY_CORRECTIONS_CSV = b"start_s,end_s,action,kind,note\n"


class _FileDownload(StreamingResponse):
    """Streams a growing file up to its current size. It is reopened for each chunk, so it can be erased."""

    def __init__(self, path: Path, name: str) -> None:
        try:
            size = path.stat().st_size
        except FileNotFoundError:
            raise HttpError(404, "the file does not exist: try again in a moment") from None
        headers = _build_attachment_headers(name) | {"Content-Length": str(size)}
        super().__init__(_iter_chunks(path, size), headers=headers, media_type=BINARY_MEDIA_TYPE)
        #: Closed when the response ends, even if the client disconnects before the first chunk.
        self.resources = ExitStack()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self.resources:
            await super().__call__(scope, receive, send)


async def list_recordings(request: ApiRequest) -> Response:
    recordings = await request.list_recordings("view", "the list")
    return _build_json_response([recording.to_json_row(time.time()) for recording in recordings])


async def list_live_recordings(request: ApiRequest) -> Response:
    rows = [
        recording.to_json_row(time.time()) | _build_sparkline(recording)
        for recording in await request.list_recordings("view", "the live cards")
        if _has_live_card(recording)
    ]
    study = request.principal.study
    # The manifest covers all studies, and its error message can quote any of them.
    problem = request.server.request_log.problem or ("" if study else request.catalogue.manifest_problem)
    return _build_json_response(
        {"stale_s": STALE_AFTER_S, "problem": problem, "study": study, "recordings": rows}
    )


async def get_recording(request: ApiRequest) -> Response:
    await request.log_recording_access("view")
    recording, query = request.recording, request.query_params
    try:
        cursor = (int(query["run"]), float(query["after"])) if "run" in query else ()
    except KeyError, ValueError:
        raise HttpError(400, "the parameters run and after must both be numbers: check the URL") from None
    is_available = {
        "Tables": recording.valid_summary,
        "EDF": recording.valid_summary,
        "Corrections": recording.corrections_revision,
    }
    details = {
        "stale_s": STALE_AFTER_S,
        "may_correct": request.principal.has_role("corrector"),
        "downloads": [
            {"name": name, "href": f"api/recordings/{recording.id}/{name.lower()}"}
            for name in is_available
            if is_available[name]
        ],
        "wave": recording.get_waveform(*cursor),
    }
    return _build_json_response(recording.to_json_row(time.time()) | details)


async def get_view(request: ApiRequest) -> Response:
    await request.log_recording_access("view")
    return await _serve_result_file(request, VIEW_FILE, "application/json", {})


async def get_report(request: ApiRequest) -> Response:
    await request.log_recording_access("view", "the report")
    return await _serve_result_file(request, REPORT_FILE, "text/html", REPORT_HEADERS)


async def get_file(request: ApiRequest) -> Response:
    await request.log_recording_access("download", "the file")
    if (source := request.recording.source).suffix != JOURNAL_SUFFIX:
        return _FileDownload(source, source.name)
    try:
        async with request.server.locks["file"]:
            with request.catalogue.track_writer(request.recording):
                path = await run_in_threadpool(ensure_recording_file, source)
            # It is not streamed, because the next conversion replaces it.
            data = await run_in_threadpool(path.read_bytes)
    except ChestwaveError as error:
        raise HttpError(409, str(error)) from None
    return Response(data, headers=_build_attachment_headers(path.name), media_type=BINARY_MEDIA_TYPE)


async def get_tables(request: ApiRequest) -> Response:
    recording = request.recording
    if await _wait_for_analysis(request):
        async with request.server.locks["tables"]:
            data = await run_in_threadpool(build_tables_zip, recording.results_directory, recording.source)
        if data:
            await request.log_recording_access("download", "the tables")
            return Response(data, 200, _build_attachment_headers(f"{recording.id}.zip"), "application/zip")
    return _build_pending_response()


async def get_edf(request: ApiRequest) -> Response:
    recording, worker = request.recording, request.catalogue.export_worker
    _require_valid_recording(recording)
    with ExitStack() as resources:
        async with request.server.locks["edf"]:
            with request.catalogue.track_writer(recording, worker):
                # The export is written among the results, where an erasure finds it.
                recording.results_directory.mkdir(parents=True, exist_ok=True)
                directory = TemporaryDirectory(
                    prefix=DOWNLOAD_PREFIX, dir=recording.results_directory, ignore_cleanup_errors=True
                )
                path = Path(resources.enter_context(directory), "recording.edf")
                failure = await worker.call(export_edf, recording.source, path)
            worker.stop()
        if failure:
            raise HttpError(409 if isinstance(failure, ChestwaveError) else 503, describe_failure(failure))
        await request.log_recording_access("download", "the EDF")
        response = _FileDownload(path, f"{recording.id}.edf")
        response.resources = resources.pop_all()
        return response


async def get_recordings_csv(request: ApiRequest) -> Response:
    recordings = await request.list_recordings("download", "the table")
    rows = [(recording.to_json_row(time.time()), recording.results_directory) for recording in recordings]
    data = await run_in_threadpool(build_recordings_csv, rows)
    return Response(data, headers=_build_attachment_headers("recordings.csv"), media_type="text/csv")


async def get_corrections(request: ApiRequest) -> Response:
    await request.log_recording_access("download", "the corrections")
    path = get_corrections_path(request.recording.source)
    async with request.server.locks["corrections"]:
        revision = await run_in_threadpool(compute_corrections_revision, request.recording.source)
        data = await run_in_threadpool(path.read_bytes) if revision else EMPTY_CORRECTIONS_CSV
    headers = _build_attachment_headers("corrections.csv") | {"ETag": f'"{revision}"'}
    return Response(data, headers=headers, media_type="text/csv")


async def put_corrections(request: ApiRequest) -> Response:
    # A cross-origin PUT needs a CORS preflight, so the login cookie is sufficient.
    recording = request.recording
    try:
        text = (await request.read_body(request.server.limits.max_corrections_bytes)).decode("utf-8-sig")
    except UnicodeDecodeError:
        raise HttpError(400, "the corrections are not in UTF-8: save them as CSV UTF-8") from None
    etag = request.headers.get("if-match")
    async with request.server.locks["corrections"]:
        with request.catalogue.track_writer(recording):
            revision, change = await run_in_threadpool(
                _replace_corrections, recording.source, text, etag, request.principal.name
            )
            await request.log_recording_access("correction", f"{change}, in the corrections")
            await request.catalogue.register_corrections(recording, revision)
    return JSONResponse({"revision": revision})


async def _serve_result_file(
    request: ApiRequest, name: str, media_type: str, headers: dict[str, str]
) -> Response:
    request.catalogue.request_analysis(request.recording)
    _require_valid_recording(request.recording)
    if request.recording.valid_summary:
        with suppress(FileNotFoundError):  # An analysis is rewriting it.
            data = await run_in_threadpool((request.recording.results_directory / name).read_bytes)
            return Response(data, headers=headers, media_type=media_type)
    return _build_pending_response()


def _build_json_response(value: Any) -> Response:
    # In ASCII, unlike JSONResponse, because a file name need not be valid Unicode.
    return Response(json.dumps(value, separators=(",", ":")), media_type="application/json")


def _build_sparkline(recording: RecordingState) -> dict[str, Any]:
    """Return the decimated end of the waveform, the time of its last sample, and its minimum plot height."""
    if not ((estimate := recording.estimate) and estimate.time_s):
        return {"sketch": [], "newest_s": None, "height": 0}
    newest_s = estimate.time_s[-1]
    volume = estimate.volume[bisect_right(estimate.time_s, newest_s - SPARKLINE_DURATION_S) :]
    step = max(1, round(len(volume) / SPARKLINE_POINT_COUNT))
    return {"sketch": volume[::-step][::-1], "newest_s": newest_s, "height": estimate.latest_update.amplitude}


def _has_live_card(recording: RecordingState) -> bool:
    is_open = not (recording.has_ended or recording.metadata.problem)
    retention_s = STALE_AFTER_S if recording.is_superseded else LIVE_CARD_RETENTION_S
    return is_open and time.time() - recording.arrived_at < retention_s


def _build_attachment_headers(name: str) -> dict[str, str]:
    return {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, errors='replace')}"}


def _build_pending_response() -> Response:
    return JSONResponse({"error": "it is being analysed: try again in a moment"}, 202)


def _require_valid_recording(recording: RecordingState) -> None:
    summary = recording.summary if recording.is_analyzed else None
    if problem := recording.metadata.problem or (summary and summary.problem):
        raise HttpError(409, problem)


async def _wait_for_analysis(request: ApiRequest) -> bool:
    """Wait for results that cover the current samples and corrections. Return False on timeout."""
    recording = request.recording
    size, deadline_s = recording.signature.size, time.monotonic() + ANALYSIS_WAIT_TIMEOUT_S
    while time.monotonic() < deadline_s and recording.id in request.catalogue.recordings:
        request.catalogue.request_analysis(recording)
        _require_valid_recording(recording)
        if (
            (summary := recording.valid_summary)
            and summary.corrections == recording.corrections_revision
            and (recording.is_analyzed if recording.has_ended else summary.signature.size >= size)
        ):
            return True
        await asyncio.sleep(0.1)
    return False


def _iter_chunks(path: Path, size: int) -> Iterator[bytes]:
    for offset in range(0, size, DOWNLOAD_CHUNK_BYTES):
        with path.open("rb") as file:
            file.seek(offset)
            chunk = file.read(min(DOWNLOAD_CHUNK_BYTES, size - offset))
        yield chunk


def _replace_corrections(source: Path, text: str, etag: str | None, author: str) -> tuple[str, str]:
    """Save the CSV `text` if `etag` is current. Return the new revision and a description of the change."""
    if etag is not None and etag.removeprefix("W/").strip('"') != compute_corrections_revision(source):
        raise HttpError(
            412, "someone else has saved corrections meanwhile: reload the page, and add yours again"
        )
    path = get_corrections_path(source)
    try:
        saved = read_corrections(path) if path.exists() else ()
    except ChestwaveError:
        raise HttpError(409, f"{path.name} is invalid: fix or delete it on the server") from None
    try:
        submitted = attribute_corrections(text, saved, author, format_local_time(time.time()))
    except ChestwaveError as error:
        raise HttpError(400, str(error)) from None
    corrections, edited_count = _preserve_authors(saved, submitted)
    write_corrections(path, corrections)
    added_count = len(set(corrections) - set(saved)) - edited_count
    removed_count = len(set(saved) - set(corrections)) - edited_count
    edits = f", {edited_count} with an edited note" if edited_count else ""
    return compute_corrections_revision(source), f"{added_count} added, {removed_count} removed{edits}"


def _preserve_authors(
    saved: Sequence[Correction], submitted: Sequence[Correction]
) -> tuple[list[Correction], int]:
    """Restore `by` and `at` of each submitted row that differs from a saved row only in its note.

    Returns the rows and the number of edited notes.
    """
    get_identity = attrgetter("start_s", "end_s", "action", "kind")
    unchanged_rows = set(saved) & set(submitted)
    replaced_rows: dict[object, list[Correction]] = {}
    for row in saved:
        if row not in unchanged_rows:
            replaced_rows.setdefault(get_identity(row), []).append(row)
    rows, edited_count = list(submitted), 0
    for index, row in enumerate(submitted):
        if row not in unchanged_rows and (originals := replaced_rows.get(get_identity(row))):
            rows[index] = replace(originals.pop(0), note=row.note)
            edited_count += 1
    return rows, edited_count
