"""The ASGI application: the route table with each route's role, error responses, and the page's files."""

import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, nullcontext
from functools import partial
from importlib.metadata import distribution
from importlib.resources import files
from pathlib import Path

import anyio.to_thread
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route

from chestwave.core.errors import ChestwaveError
from chestwave.pipeline.settings import AnalysisSettings
from chestwave.server.limits import HttpError, ServerLimits
from chestwave.server.monitoring.catalogue import logger
from chestwave.server.storage.backup import mark_backup_as_served
from chestwave.server.storage.tokens import TokenRole
from chestwave.server.web import recordings, sessions, uploads
from chestwave.server.web.access import ApiRequest, ServerState
from chestwave.server.wire import UPLOADS_ROUTE

type Handler = Callable[[ApiRequest], Awaitable[Response]]

#: Sensor Logger shows the text of a response to its user only for this status.
STATUS_APP_MESSAGE = 499
SECURITY_HEADERS = {
    "Content-Security-Policy": f"{sessions.BASE_SECURITY_POLICY}; script-src 'self'; style-src 'self'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css"}
#: The page shares its viewer with the HTML report.
ASSET_DIRECTORIES = (
    Path(str(distribution("uplot-python").locate_file("uplot/static"))),
    sessions.PAGE_DIRECTORY,
    Path(str(files("chestwave.report") / "viewer")),
)
ASSETS = {
    path.name: path
    for directory in ASSET_DIRECTORIES
    for path in directory.iterdir()
    if path.suffix in MEDIA_TYPES
}


async def get_index_page(request: ApiRequest) -> Response:
    return HTMLResponse((sessions.PAGE_DIRECTORY / "index.html").read_bytes())


async def get_asset(request: ApiRequest) -> Response:
    if not (path := ASSETS.get(request.path_params["name"])):
        raise HttpError(404, "the page has no such file: reload it")
    return Response(path.read_bytes(), media_type=MEDIA_TYPES[path.suffix])


#: The method, the path pattern, the required role and the handler.
ROUTES: list[tuple[str, str, TokenRole | None, Handler]] = [
    ("GET", "/login", None, sessions.get_login_page),
    ("POST", "/login", None, sessions.log_in),
    ("PUT", f"/{UPLOADS_ROUTE}/{{key}}", "sender", uploads.put_upload),
    ("POST", f"/{sessions.PUSH_ROUTE}/{{token}}", "sender", uploads.post_push),
    ("GET", "/", "viewer", get_index_page),
    ("GET", "/page/{name}", "viewer", get_asset),
    ("POST", "/logout", "viewer", sessions.log_out),
    ("GET", "/api/session", "viewer", sessions.get_session),
    ("POST", "/api/phone-address", "viewer", sessions.create_phone_address),
    ("GET", "/api/live", "viewer", recordings.list_live_recordings),
    ("GET", "/api/recordings", "viewer", recordings.list_recordings),
    ("GET", "/api/recordings/{id}", "viewer", recordings.get_recording),
    ("GET", "/api/recordings/{id}/view", "viewer", recordings.get_view),
    ("GET", "/api/recordings/{id}/report", "viewer", recordings.get_report),
    ("GET", "/api/recordings.csv", "viewer", recordings.get_recordings_csv),
    ("GET", "/api/recordings/{id}/file", "viewer", recordings.get_file),
    ("GET", "/api/recordings/{id}/tables", "viewer", recordings.get_tables),
    ("GET", "/api/recordings/{id}/edf", "viewer", recordings.get_edf),
    ("GET", "/api/recordings/{id}/corrections", "viewer", recordings.get_corrections),
    ("PUT", "/api/recordings/{id}/corrections", "corrector", recordings.put_corrections),
]


def create_app(directory: Path, limits: ServerLimits, settings: AnalysisSettings) -> Starlette:
    """Return the application that serves `directory`. `run_server` describes the parameters."""
    server = ServerState(directory, limits, settings)

    @asynccontextmanager
    async def run_lifespan(app: Starlette) -> AsyncIterator[dict[str, ServerLimits]]:
        # Each request that waits for the disk gets a thread, so that one sender cannot exhaust the pool.
        anyio.to_thread.current_default_thread_limiter().total_tokens = limits.max_connections
        async with server.catalogue.run_background_tasks(server.request_log.flush_after_interval):
            yield {"limits": limits}  # For `TimeoutProtocol`.
            await server.request_log.flush()

    routes = [
        Route(pattern, partial(_handle_request, server, pattern, role, handler), methods=[method])
        for method, pattern, role, handler in ROUTES
    ]
    app = Starlette(routes=routes, lifespan=run_lifespan)
    app.router.redirect_slashes = False
    return app


async def _handle_request(
    server: ServerState, pattern: str, role: TokenRole | None, handler: Handler, base_request: Request
) -> Response:
    request = ApiRequest(base_request, server)
    try:
        if pattern != "/logout":
            await sessions.complete_pending_logout(request)
        with request.authorize(role) if role else nullcontext():
            if role in ("sender", "corrector") and not server.has_accepted_write:
                mark_backup_as_served(server.catalogue.directory)
                server.has_accepted_write = True
            response = await handler(request)
    except HttpError as error:
        response = await _reject_request(request, pattern, error)
    except (ChestwaveError, OSError) as error:
        logger.warning("%s", error)
        message = "it cannot access its directory: check its console output and its disk"
        response = await _reject_request(request, pattern, HttpError(503, message))
    for name, value in SECURITY_HEADERS.items():
        response.headers.setdefault(name, value)
    return response


async def _reject_request(request: ApiRequest, pattern: str, error: HttpError) -> Response:
    if error.status == 401 and pattern == "/" and "authorization" not in request.headers:
        return RedirectResponse("login", 303)
    # A request can contain a token anywhere. So the log gets the route's pattern, only an ID that exists,
    # and the message without its parenthesised quotation of the request.
    if (recording_id := request.path_params.get("id", "")) in request.catalogue.recordings:
        pattern = pattern.replace("{id}", recording_id)
    cause = re.split(r": | \(", str(error))[0]
    await request.log_action("refusal", f"{request.method} {pattern}: {error.status}, {cause}")
    if "token" in request.path_params:
        return PlainTextResponse(f"Chestwave: {error}.", STATUS_APP_MESSAGE)
    headers = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "6"}}.get(error.status)
    return JSONResponse({"error": str(error)}, error.status, headers)
