"""Handlers for browser sessions, and for the page that connects a phone."""

import base64
import hashlib
import html
import re
import shlex
from pathlib import Path

import segno
from starlette.concurrency import run_in_threadpool
from starlette.responses import HTMLResponse, JSONResponse, Response

from chestwave.core.text import format_sentence
from chestwave.server.limits import HttpError
from chestwave.server.phone import PLATFORM_SIGNS
from chestwave.server.storage.directory import get_sender_directory_name
from chestwave.server.storage.tokens import COOKIE_LIFETIME_S
from chestwave.server.web.access import ApiRequest

PAGE_DIRECTORY = Path(__file__).with_name("page")
END_REASON_PLACEHOLDER = "<!-- end reason -->"
PUSH_ROUTE = "api/sensor-logger"
BASE_SECURITY_POLICY = (
    "default-src 'none'; connect-src 'self'; img-src data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


async def get_login_page(request: ApiRequest) -> Response:
    page = (PAGE_DIRECTORY / "login.html").read_text(encoding="utf-8")
    if request.login and (reason := request.server.tokens.find_session(request.login)[1]):
        page = page.replace(END_REASON_PLACEHOLDER, html.escape(format_sentence(reason)))
    # Assets require a login, so this page's script and style are inline, and are allowed by their hashes.
    policy = BASE_SECURITY_POLICY
    for tag, text in re.findall(r"<(script|style)>(.*?)</\1>", page, re.DOTALL):
        policy += f"; {tag}-src 'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
    return HTMLResponse(page, headers={"Content-Security-Policy": policy})


async def log_in(request: ApiRequest) -> Response:
    token, principal = await request.authenticate_form("viewer")
    login = await run_in_threadpool(request.server.tokens.log_in, token)
    await request.log_action("login", f"as {principal.role}")
    response = JSONResponse({"name": principal.name})
    # Without a path, the browser uses the directory of this URL, which includes a proxy's prefix.
    response.set_cookie(
        request.server.login_cookie,
        login,
        COOKIE_LIFETIME_S,
        path=None,
        secure=request.scope["scheme"] == "https",
        httponly=True,
    )
    if request.server.logout_cookie in request.cookies:
        response.set_cookie(request.server.logout_cookie, max_age=0, path=None)
    return response


async def log_out(request: ApiRequest) -> Response:
    await _end_session(request, request.principal.name)
    return JSONResponse({})


async def complete_pending_logout(request: ApiRequest) -> None:
    """End the session of a browser whose ``POST /logout`` did not reach the server."""
    server = request.server
    if server.logout_cookie in request.cookies and (
        principal := server.tokens.find_session(request.login)[0]
    ):
        await _end_session(request, principal.name)


async def get_session(request: ApiRequest) -> Response:
    viewer = request.principal
    study_option = ["--study", viewer.study] if viewer.study else []
    command = ["chestwave", "token", "DIR", "--add", "NAME", "--role", "sender", *study_option]
    return JSONResponse(
        {
            "name": viewer.name,
            "role": viewer.role,
            "study": viewer.study,
            "sender_token_command": shlex.join([*command, "--subject", "ID"]),
            "logout_cookie": f"{request.server.logout_cookie}=1; Max-Age={COOKIE_LIFETIME_S}; SameSite=Lax",
        }
    )


async def create_phone_address(request: ApiRequest) -> Response:
    """Return the push URL for the sender token in the form, which the server cannot look up or create."""
    base_url, axes = request.query_params.get("base", ""), request.query_params.get("axes", "")
    if not re.fullmatch(r"https?://[!-~]{1,300}/", base_url) or axes not in PLATFORM_SIGNS:
        raise HttpError(400, "the parameter base or axes is invalid: use the page's form")
    token, sender = await request.authenticate_form("sender")
    url = f"{base_url}{PUSH_ROUTE}/{token}{f'?axes={axes}' if axes else ''}"
    return JSONResponse(
        {
            "name": sender.name,
            "subject": sender.subject or sender.name,
            "study": sender.study,
            "visible": request.principal.can_access(sender.study),
            "directory": get_sender_directory_name(sender.name),
            "address": url,
            "code": segno.make(url, micro=False).svg_data_uri(light="#fff", omitsize=True),
        }
    )


async def _end_session(request: ApiRequest, actor: str) -> None:
    await run_in_threadpool(request.server.tokens.log_out, request.login)
    await request.server.request_log.record(actor, "logout", "", request.address)
