"""Handlers for incoming data: the upload of a ``.cwr``, and a phone's push."""

import re
import time
from functools import partial
from urllib.parse import unquote

from starlette.concurrency import run_in_threadpool
from starlette.responses import JSONResponse, PlainTextResponse, Response

from chestwave.server import phone, wire
from chestwave.server.limits import HttpError
from chestwave.server.storage.directory import get_relative_path
from chestwave.server.web.access import ApiRequest

# A smaller push can lack a sensor by chance, or be the app's test.
MIN_READINGS_FOR_SENSOR_CHECK = 10
NO_ACCELERATION_MESSAGE = "the push has no acceleration: switch on both Accelerometer and Gravity in the app"
UPLOAD_HEADER_PATTERNS = {
    wire.OFFSET_HEADER: r"[0-9]{1,15}",
    wire.DIGEST_HEADER: r"[0-9a-f]{64}",
    wire.LAG_HEADER: r"[0-9]{1,12}(\.[0-9]+)?",
}


async def put_upload(request: ApiRequest) -> Response:
    received_at = time.time()
    headers, catalogue, store = request.headers, request.catalogue, request.server.store
    for name, pattern in UPLOAD_HEADER_PATTERNS.items():
        if not re.fullmatch(pattern, headers.get(name, "")):
            raise HttpError(400, f"the header {name} is missing or malformed: use `chestwave send`")
    stem = unquote(headers.get(wire.NAME_HEADER, ""))
    path = store.get_upload_path(request.principal.name, stem, request.path_params["key"])
    file = get_relative_path(catalogue.directory, path)
    data = await request.read_body(request.server.limits.max_body_bytes)
    added_bytes, size = await run_in_threadpool(
        store.append_upload,
        path,
        offset=int(headers[wire.OFFSET_HEADER]),
        data=data,
        digest=headers[wire.DIGEST_HEADER],
        admit=partial(catalogue.origins.register, file, request.principal),
    )
    if not size:
        await run_in_threadpool(catalogue.origins.reject_erased_file, file)
    if added_bytes and (recording := await catalogue.register_upload(path)):
        recording.measured_at = received_at - float(headers[wire.LAG_HEADER])
        catalogue.schedule_live_update(recording)
    return JSONResponse({"size": size}, wire.STATUS_OFFSET_MISMATCH if added_bytes is None else 200)


async def post_push(request: ApiRequest) -> Response:
    received_at = time.time()
    sender, catalogue, store = request.principal, request.catalogue, request.server.store
    body = await request.read_body(request.server.limits.max_body_bytes)
    if (axes := request.query_params.get("axes", "")) not in phone.PLATFORM_SIGNS:
        raise HttpError(
            400, "the parameter axes is invalid: end the URL with ?axes=android, ?axes=ios or neither"
        )
    push = await run_in_threadpool(phone.parse_push, body)
    path = store.get_journal_path(sender.name, push)
    # Nothing can be estimated without gravity, so other readings do not make a recording live.
    gravity_readings = push.readings[push.readings["sensor"] != phone.LINEAR_ACCELERATION_SENSOR]
    if timestamps_ns := phone.get_timestamps_ns(push):
        subject = sender.subject or sender.name
        header = phone.JournalHeader(
            subject, push.device, push.session, axes, max(timestamps_ns), received_at
        )
        admit = partial(catalogue.origins.register, get_relative_path(catalogue.directory, path), sender)
        await run_in_threadpool(store.append_push, path, push, header, admit)
        if recording := await catalogue.register_upload(path):
            if len(gravity_readings):
                recording.update_phone_clock(int(gravity_readings["time_ns"].max()) / 1e9, received_at)
            catalogue.schedule_live_update(recording)
    recording = catalogue.by_source.get(path)
    if not (len(gravity_readings) or (recording and recording.phone_clock)):
        if len(push.readings) >= MIN_READINGS_FOR_SENSOR_CHECK:
            raise HttpError(400, phone.NO_GRAVITY_MESSAGE)
        if not len(push.readings) and push.discarded_count >= MIN_READINGS_FOR_SENSOR_CHECK:
            raise HttpError(400, NO_ACCELERATION_MESSAGE)
    return PlainTextResponse("ok")
