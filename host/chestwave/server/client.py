"""The upload client, which sends a ``.cwr`` to a server while it is recorded.

The file is its own queue: the client stores no state, and resumes from the size that the server reports.
"""

import hashlib
import ipaddress
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO, Self
from urllib.parse import quote
from urllib.request import getproxies

import httpx
import msgspec

from chestwave.core.errors import ChestwaveError
from chestwave.io.documents import MALFORMED_DATA_ERRORS
from chestwave.io.formats.cwr_layout import BLOCK_STRUCT, PREAMBLE_STRUCT
from chestwave.io.formats.cwr_read import read_cwr_header
from chestwave.server import wire

TOKEN_VARIABLE = "CHESTWAVE_TOKEN"
# Below the 1 MB that proxies commonly allow.
UPLOAD_CHUNK_BYTES = 1 << 19
SENDER_POLL_INTERVAL_S = 0.1
REQUEST_TIMEOUT_S = 15.0
INITIAL_RETRY_DELAY_S, MAX_RETRY_DELAY_S = 0.25, 4.0
# A rejection needs the user's action, but is retried in case it came from a misconfigured proxy.
REJECTED_RETRY_DELAY_S = 30.0
RETRYABLE_STATUSES = (408, 429)
GATEWAY_STATUSES = (502, 503, 504)
# A smaller lag is normal latency.
LAG_WARNING_THRESHOLD_S = 3.0


@dataclass(frozen=True)
class UploadDestination:
    """A server's base URL and a sender token."""

    url: str
    token: str = field(repr=False)

    @staticmethod
    def from_url(url: str, allow_http: bool = False) -> UploadDestination:
        """Validate `url` and read the token from the environment. No request is sent.

        Without `allow_http`, unencrypted HTTP is accepted only for a loopback host.
        """
        try:
            host = (parsed := httpx.URL(url)).host
        except httpx.InvalidURL, UnicodeError:  # Invalid Punycode raises the second.
            parsed, host = httpx.URL(), ""
        has_invalid_part = parsed.userinfo or parsed.query or parsed.fragment or (parsed.port or 0) >> 16
        if parsed.scheme not in ("http", "https") or not host or has_invalid_part:
            # The value is omitted, because it can contain a password.
            raise ChestwaveError("the server URL is invalid: give one like https://lab.example.org:8750")
        if parsed.scheme == "http" and not (allow_http or wire.is_loopback(host)):
            raise ChestwaveError(
                f"unencrypted HTTP to {host} would expose the token and the data: "
                "use https://, or add --allow-http"
            )
        token = os.environ.get(TOKEN_VARIABLE, "").strip()
        if not (token.isascii() and token.isalnum()):
            raise ChestwaveError(
                f"{TOKEN_VARIABLE} contains no token: set it to the output of "
                "`chestwave token DIR --add NAME --role sender` on the server"
            )
        return UploadDestination(str(parsed).rstrip("/"), token)

    def create_client(self) -> httpx.Client:
        url = httpx.URL(self.url)
        try:
            ssl_context = url.scheme == "https" and httpx.create_ssl_context()
        except OSError as error:
            raise ChestwaveError(f"SSL_CERT_FILE cannot be used ({error}): name a PEM certificate") from None
        return httpx.Client(
            base_url=url,
            headers={"Authorization": f"Bearer {self.token}"},
            timeout=REQUEST_TIMEOUT_S,
            verify=ssl_context,
            proxy=find_proxy(url),
            trust_env=False,
        )


@dataclass(frozen=True)
class UploadStatus:
    """The backlog of an upload, and the error of its last request."""

    unsent_bytes: int = 0
    #: The duration of the samples in `unsent_bytes`.
    lag_s: float = 0.0
    #: Empty if the last request succeeded.
    problem: str = ""
    #: True if a retry is not expected to succeed.
    rejected: bool = False
    #: True if the server has acknowledged every byte that the file currently contains.
    complete: bool = False
    #: True if the server has erased the recording, and rejects it permanently.
    erased: bool = False

    @property
    def is_degraded(self) -> bool:
        return bool(self.problem) or self.lag_s >= LAG_WARNING_THRESHOLD_S

    @property
    def lag_text(self) -> str:
        if not self.is_degraded:
            return "up to date"
        return f"{self.lag_s:.0f} s behind" if self.lag_s < 120 else f"{self.lag_s / 60:.0f} min behind"

    def __str__(self) -> str:
        return f"{self.lag_text}: {self.problem}" if self.problem else self.lag_text


class ResumableUpload:
    """Uploads `path`, which need not exist yet, one request at a time.

    One thread calls `send_next_chunk`. Any thread may call `get_status`, which never blocks on the network.
    """

    def __init__(self, path: Path, url: str, create_client: Callable[[], httpx.Client]) -> None:
        self.path, self.url, self._create_client = path, url, create_client
        self._client: httpx.Client | None = None
        self._key, self._bytes_per_s = "", float("inf")
        # The server is assumed to have `offset` bytes, and has verified the digest of `_verified_bytes`.
        self.offset, self._digest, self._verified_bytes = 0, hashlib.sha256(), -1
        self._size, self._polled_at, self._last_growth_after = 0, 0.0, 0.0
        self._error_status = UploadStatus()

    def get_status(self) -> UploadStatus:
        size = 0
        with suppress(OSError):
            size = self.path.stat().st_size
        unsent_bytes = max(0, size - self.offset)
        return replace(
            self._error_status,
            unsent_bytes=unsent_bytes,
            lag_s=unsent_bytes / self._bytes_per_s,
            complete=self._verified_bytes == size,
        )

    def send_next_chunk(self) -> bool:
        """Send one request if the server lacks data. Return whether the next can follow immediately.

        This never raises: an error becomes the `problem` of the status until a later call succeeds.
        """
        try:
            self._client = self._client or self._create_client()
            self._error_status = self._send_chunk(self._client) or UploadStatus()
        except Exception as error:
            self._error_status = self._classify_exception(error)
        return bool(self._key) and not self._error_status.problem and self._verified_bytes != self._size

    def _send_chunk(self, client: httpx.Client) -> UploadStatus | None:
        """Return a status if the server responds with an error."""
        if not (self._key or self._read_key()):
            return None
        idle_s = self._poll_file_size()
        if self._verified_bytes == self._size:
            return None
        with self.path.open("rb") as file:
            self._seek(file, min(self.offset, self._size))
            chunk = file.read(min(UPLOAD_CHUNK_BYTES, self._size - self.offset))
            end = self.offset + len(chunk)
            digest = self._digest.copy()
            digest.update(chunk)
            headers = {
                wire.NAME_HEADER: quote(self.path.stem, safe="", errors="replace")[:600],
                wire.OFFSET_HEADER: str(self.offset),
                wire.DIGEST_HEADER: digest.hexdigest(),
                wire.LAG_HEADER: f"{idle_s + (self._size - end) / self._bytes_per_s:.3f}",
            }
            response = client.put(f"{wire.UPLOADS_ROUTE}/{self._key}", content=chunk, headers=headers)
            if isinstance(server_size := self._parse_response(response), UploadStatus):
                return server_size
            if response.status_code != wire.STATUS_OFFSET_MISMATCH and server_size >= end:
                self.offset, self._digest, self._verified_bytes = end, digest, end
            self._seek(file, min(server_size, self._size))
        return None

    def _read_key(self) -> bool:
        """Hash the header as the key, since file names repeat. Return False while it is incomplete."""
        try:
            header = read_cwr_header(self.path)
        except FileNotFoundError, ChestwaveError:
            return False
        with self.path.open("rb") as file:
            prefix = file.read(PREAMBLE_STRUCT.size + BLOCK_STRUCT.size)
            payload = file.read(BLOCK_STRUCT.unpack_from(prefix, PREAMBLE_STRUCT.size)[-1])
        self._key = hashlib.sha256(prefix + payload).hexdigest()[:32]
        self._bytes_per_s = header.sample_rate_hz * header.row_dtype.itemsize
        return True

    def _poll_file_size(self) -> float:
        """Update the size, and return the seconds since it grew. Windows delays an open file's mtime."""
        file_stat, now = self.path.stat(), time.time()
        if file_stat.st_size > self._size:
            self._last_growth_after = self._polled_at
        self._size, self._polled_at = file_stat.st_size, now
        return max(0.0, now - max(file_stat.st_mtime, self._last_growth_after))

    def _seek(self, file: BinaryIO, offset: int) -> None:
        """Move `file` and the running digest to `offset`."""
        if offset < self.offset:
            self.offset, self._digest, self._verified_bytes = 0, hashlib.sha256(), -1
        file.seek(self.offset)
        while chunk := file.read(min(UPLOAD_CHUNK_BYTES, offset - self.offset)):
            self._digest.update(chunk)
            self.offset += len(chunk)

    def _parse_response(self, response: httpx.Response) -> int | UploadStatus:
        """Return the size of the server's copy, or the status for an error response."""
        status = response.status_code
        rejected = status < 500 and status not in RETRYABLE_STATUSES
        with suppress(*MALFORMED_DATA_ERRORS):
            if status in (200, wire.STATUS_OFFSET_MISMATCH):
                return max(0, msgspec.convert(response.json()["size"], int))
            problem = f"the server reports: {msgspec.convert(response.json()['error'], str):.200}"
            return UploadStatus(problem=problem, rejected=rejected, erased=status == wire.STATUS_ERASED)
        problem = f"{self.url} returned {status}, and is not a Chestwave server: check the URL"
        if status in GATEWAY_STATUSES:
            problem = f"the server behind {self.url} is down or busy ({status}): check that it is running"
        return UploadStatus(problem=problem, rejected=rejected)

    def _classify_exception(self, error: Exception) -> UploadStatus:
        match error:
            case ChestwaveError():
                return UploadStatus(problem=str(error), rejected=True)
            case OSError():
                return UploadStatus(problem=f"{self.path} cannot be read ({error.strerror}): check its disk")
            case httpx.HTTPError() if "CERTIFICATE_VERIFY_FAILED" in str(error):
                hint = "check the URL, or name your certificate authority's file in SSL_CERT_FILE"
                return UploadStatus(
                    problem=f"the certificate of {self.url} is not trusted: {hint}", rejected=True
                )
            case httpx.HTTPError():
                cause = str(error) or type(error).__name__
                return UploadStatus(
                    problem=f"{self.url} cannot be reached ({cause}): check the network and the server"
                )
        return UploadStatus(problem=f"the upload failed ({error!r}): please report this", rejected=True)


class RecordingSender(ResumableUpload):
    """Runs a `ResumableUpload` on a background thread, with exponential backoff after an error.

    Parameters
    ----------
    path
        The ``.cwr``, which need not exist yet. The thread shares nothing else with the recorder.
    destination
        The server and the token.
    """

    def __init__(self, path: Path, destination: UploadDestination) -> None:
        super().__init__(path, destination.url, destination.create_client)
        self._closed, self._wake_event = False, threading.Event()
        threading.Thread(target=self._run_upload_loop, name="sender", daemon=True).start()

    def finish(
        self, timeout_s: float, on_status: Callable[[UploadStatus], None] = lambda _: None
    ) -> UploadStatus:
        """Wait until the upload completes, is rejected or makes no progress for `timeout_s`, then close."""
        self._wake_event.set()
        offset, deadline_s = self.offset, time.monotonic() + timeout_s
        with self:
            while not ((status := self.get_status()).complete or status.rejected):
                if offset != self.offset:
                    offset, deadline_s = self.offset, time.monotonic() + timeout_s
                elif time.monotonic() > deadline_s:
                    problem = status.problem or f"{self.url} does not respond: check the network"
                    return replace(status, problem=problem)
                on_status(status)
                time.sleep(SENDER_POLL_INTERVAL_S / 2)
            return status

    def close(self) -> None:
        """Stop the thread, without waiting for a request in progress."""
        self._closed = True
        self._wake_event.set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run_upload_loop(self) -> None:
        retry_delay_s = INITIAL_RETRY_DELAY_S
        while not (self._closed or self._error_status.erased):
            delay_s = 0.0 if self.send_next_chunk() else SENDER_POLL_INTERVAL_S
            if self._error_status.problem:
                delay_s = REJECTED_RETRY_DELAY_S if self._error_status.rejected else retry_delay_s
                retry_delay_s = min(2 * retry_delay_s, MAX_RETRY_DELAY_S)
            else:
                retry_delay_s = INITIAL_RETRY_DELAY_S
            if self._wake_event.wait(delay_s):
                self._wake_event.clear()
        if self._client:
            self._client.close()


def find_proxy(url: httpx.URL) -> httpx.Proxy | None:
    """Return the proxy that the environment or the system configures for `url`, and none for loopback.

    httpx can read the environment itself, but then fails on entries that do not apply to `url`.
    """
    proxies = getproxies()
    proxy_key = url.scheme if proxies.get(url.scheme) else "all"
    is_exempt = any(_matches_no_proxy_entry(entry, url) for entry in proxies.get("no", "").lower().split(","))
    if is_exempt or wire.is_loopback(url.host) or not proxies.get(proxy_key):
        return None
    scheme, _, authority = proxies[proxy_key].strip().rpartition("://")
    # Desktop environments write "socks" for SOCKS 5.
    scheme = {"": "http", "socks": "socks5"}.get(scheme.lower(), scheme)
    with suppress(ValueError, httpx.InvalidURL):
        if (proxy := httpx.Proxy(f"{scheme}://{authority}")).url.host:
            return proxy
    # The value is omitted, because it can contain a password.
    raise ChestwaveError(
        f"the proxy in {proxy_key}_proxy cannot be used: name one that begins with http://, https:// or "
        f"socks5://, or add {url.host} to no_proxy"
    )


def _matches_no_proxy_entry(entry: str, url: httpx.URL) -> bool:
    """Match `url` against ``*``, a domain, an IP address or a network, each with an optional port."""
    name = entry.strip().rpartition("://")[2].rstrip("/")
    port = url.port or (443 if url.scheme == "https" else 80)
    for host in (name, name.removesuffix(f":{port}")):
        with suppress(ValueError):
            if ipaddress.ip_address(url.host) in ipaddress.ip_network(host.strip("[]"), strict=False):
                return True
        if host == "*" or (host and f".{url.host}".endswith(f".{host.lstrip('*.')}")):
            return True
    return False
