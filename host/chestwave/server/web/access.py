"""The request that handlers receive: its authentication, its limits, and its access to recordings."""

import asyncio
from collections import Counter
from collections.abc import Iterator
from contextlib import aclosing, contextmanager
from functools import cached_property
from pathlib import Path

import msgspec
from starlette.requests import ClientDisconnect, Request

from chestwave.pipeline.settings import AnalysisSettings
from chestwave.server.limits import HttpError, RateLimiter, ServerLimits
from chestwave.server.monitoring.catalogue import NO_SUCH_RECORDING_MESSAGE, RecordingCatalogue
from chestwave.server.monitoring.state import RecordingState
from chestwave.server.storage.audit_log import AuditAction, AuditLog, RequestLog
from chestwave.server.storage.directory import compute_short_hash
from chestwave.server.storage.store import UploadStore
from chestwave.server.storage.tokens import Principal, TokenRole, TokenStore

ROLE_DENIAL_MESSAGES = {
    "sender": "this is a sender token, which cannot read",
    "viewer": "this is a viewer token, which cannot write",
    "corrector": "this is a corrector token, which cannot write recordings",
}
INVALID_TOKEN_MESSAGE = "the token is wrong or was revoked: ask for a new one"


class ServerState:
    """The objects that all requests to one served directory share."""

    def __init__(self, directory: Path, limits: ServerLimits, settings: AnalysisSettings) -> None:
        self.limits = limits
        self.tokens = TokenStore(directory)
        self.store = UploadStore(directory, limits)
        self.catalogue = RecordingCatalogue(directory, self.store, settings)
        self.request_log = RequestLog(AuditLog(directory))
        # Browsers share cookies between the ports of a host.
        self.login_cookie = f"chestwave-{compute_short_hash(str(directory))}"
        # A script cannot delete the HttpOnly login cookie, so the page sets this one to log out offline.
        self.logout_cookie = f"{self.login_cookie}-logout"
        self.open_request_counts: Counter[str] = Counter()
        self.request_limiter = RateLimiter(2 * limits.requests_per_s, limits.requests_per_s)
        self.failure_limiter = RateLimiter(limits.failures_per_minute, limits.failures_per_minute / 60)
        # Separate, so that a device that retries with a revoked token cannot block logins from its address.
        self.form_failure_limiter = RateLimiter(limits.failures_per_minute, limits.failures_per_minute / 60)
        # Each of these routes does its file work for one request at a time, so that it cannot starve uploads.
        self.locks = {route: asyncio.Lock() for route in ("file", "tables", "edf", "corrections")}
        self.has_accepted_write = False


class ApiRequest(Request):
    """A request with its server and its principal.

    Handlers obtain recordings only from `recording` and `list_recordings`, which enforce the token's study.
    """

    #: Set by `authorize`.
    principal: Principal
    #: For the audit log: the name of the request's token, even if it was rejected. Empty if anonymous.
    actor = ""

    def __init__(self, request: Request, server: ServerState) -> None:
        super().__init__(request.scope, request.receive)
        self.server, self.catalogue = server, server.catalogue
        self.address = self.client.host if self.client else ""
        self.login = self.cookies.get(server.login_cookie, "")

    @cached_property
    def recording(self) -> RecordingState:
        """The recording in the URL. One of another study is indistinguishable from a missing one."""
        recording = self.catalogue.recordings.get(self.path_params["id"])
        if recording and self.principal.can_access(recording.origin.study):
            return recording
        raise HttpError(404, NO_SUCH_RECORDING_MESSAGE)

    async def list_recordings(self, action: AuditAction, description: str) -> list[RecordingState]:
        """Log `action` with `description`, and return the accessible recordings, newest first."""
        scope = f"study {self.principal.study}" if self.principal.study else "all"
        await self.log_action(action, f"{description}, of {scope}")
        recordings = sorted(self.catalogue.recordings.values(), key=lambda recording: -recording.arrived_at)
        return [recording for recording in recordings if self.principal.can_access(recording.origin.study)]

    async def log_action(self, action: AuditAction, description: str) -> None:
        await self.server.request_log.record(self.actor, action, description, self.address)

    async def log_recording_access(self, action: AuditAction, part: str = "") -> None:
        await self.log_action(
            action, f"{part}{part and ' of '}{self.recording.id}, subject {self.recording.subject}"
        )

    @contextmanager
    def authorize(self, role: TokenRole) -> Iterator[None]:
        """Set `principal`, or raise unless it has `role`. The context counts as one of its open requests."""
        self.principal = self._authenticate(role)
        self._check_principal(self.principal, role)
        self.server.open_request_counts[self.principal.name] += 1
        try:
            yield
        finally:
            self.server.open_request_counts[self.principal.name] -= 1

    async def authenticate_form(self, role: TokenRole) -> tuple[str, Principal]:
        """Return the token in the JSON body and its principal, which must have `role`.

        After too many failures from an address, even a valid token is rejected here. It is not in a header,
        so that a wrong token cannot stop the uploads from the same address.
        """
        if self.server.form_failure_limiter.get_available(self.address) < 1:
            raise HttpError(429, "too many wrong tokens came from this address: wait a minute")
        try:
            # A cross-origin page cannot send this type without a CORS preflight.
            if not self.headers.get("content-type", "").startswith("application/json"):
                raise ValueError
            body = await self.read_body(self.server.limits.max_form_bytes)
            token = msgspec.json.decode(body, type=dict[str, str])["token"].strip()
        except msgspec.DecodeError, KeyError, ValueError:
            raise HttpError(400, 'the form is invalid: send {"token": "..."} as application/json') from None
        if not (principal := self.server.tokens.find_by_token(token)):
            self.server.failure_limiter.try_acquire(self.address)
            self.server.form_failure_limiter.try_acquire(self.address)
            raise HttpError(401, INVALID_TOKEN_MESSAGE)
        self._check_principal(principal, role)
        return token, principal

    async def read_body(self, max_bytes: int) -> bytes:
        """Read at most `max_bytes`, within the read timeout and at no less than the minimum rate."""
        size_error = HttpError(413, f"the request is too large: send at most {max_bytes:,} bytes at a time")
        if int(self.headers.get("content-length", 0)) > max_bytes:
            raise size_error
        limits, clock = self.server.limits, asyncio.get_running_loop().time
        body, started_s = bytearray(), clock()
        try:
            async with aclosing(self.stream()) as chunks, asyncio.timeout(limits.read_timeout_s) as timeout:
                async for chunk in chunks:
                    body += chunk
                    if len(body) > max_bytes:
                        raise size_error
                    scheduled_s = started_s + len(body) / limits.min_body_bytes_per_s
                    timeout.reschedule(min(clock(), scheduled_s) + limits.read_timeout_s)
        except TimeoutError, ClientDisconnect:
            raise HttpError(408, "the request body is incomplete: send it again") from None
        return bytes(body)

    def _authenticate(self, role: TokenRole) -> Principal:
        scheme, _, bearer = self.headers.get("authorization", "").partition(" ")
        if token := self.path_params.get("token") or (scheme.lower() == "bearer" and bearer.strip()):
            if principal := self.server.tokens.find_by_token(token):
                return principal
            # Both have the same message, because waiting does not make the token valid.
            status = 401 if self.server.failure_limiter.try_acquire(self.address) else 429
            raise HttpError(status, INVALID_TOKEN_MESSAGE)
        if role == "sender" or not self.login:
            raise HttpError(
                401, "a token is required: log in, or send the header Authorization: Bearer TOKEN"
            )
        principal, end_reason = self.server.tokens.find_session(self.login)
        self.actor = principal.name if principal else ""
        if end_reason or not principal:
            raise HttpError(401, end_reason)
        return principal

    def _check_principal(self, principal: Principal, role: TokenRole) -> None:
        self.actor = self.actor or principal.name
        if principal.is_expired:
            raise HttpError(401, "the token has expired: ask for a new one")
        if not principal.has_role(role):
            raise HttpError(403, f"{ROLE_DENIAL_MESSAGES[principal.role]}: use a {role} token")
        is_busy = self.server.open_request_counts[principal.name] >= self.server.limits.max_open_requests
        if is_busy or not self.server.request_limiter.try_acquire(principal.name):
            raise HttpError(429, "this token makes too many requests: use one token per device")
