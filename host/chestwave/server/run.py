"""Starts and stops the server."""

import socket
import ssl
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import NoReturn

from chestwave.core.errors import ChestwaveError, make_missing_extra_error
from chestwave.pipeline.settings import DEFAULT_SETTINGS, AnalysisSettings
from chestwave.server import wire
from chestwave.server.limits import ServerLimits
from chestwave.server.storage.index import acquire_server_lock

SERVER_DEPENDENCIES = ("segno", "starlette", "uplot", "uvicorn")
WILDCARD_HOSTS = ("", "0.0.0.0", "::")
SHUTDOWN_TIMEOUT_S = 2


@dataclass(frozen=True)
class ListenOptions:
    """The address and the TLS files of the listening socket. A `port` of 0 selects a free port."""

    host: str = "127.0.0.1"
    port: int = 0
    certificate: Path | None = None
    key: Path | None = None
    allow_http: bool = False

    def validate(self) -> None:
        if self.key and not self.certificate:
            raise ChestwaveError(f"--key {self.key} requires a certificate: add --cert FILE")
        if self.certificate:
            try:
                ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(self.certificate, self.key, "")
            except OSError as error:
                raise ChestwaveError(
                    f"--cert {self.certificate} and its key cannot be used ({error.strerror}): "
                    "give --cert and --key as matching PEM files without a password"
                ) from None
        elif not (self.allow_http or wire.is_loopback(self.host)):
            raise ChestwaveError(
                f"unencrypted HTTP on --host {self.host} would expose tokens and health data: "
                "give --cert and --key, or add --allow-http"
            )

    def bind(self) -> socket.socket:
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            listener = socket.create_server((self.host, self.port), family=family)
        except (OSError, UnicodeError, TypeError) as error:
            cause = str(getattr(error, "strerror", error)).partition(" (")[0]
            raise ChestwaveError(
                f"cannot listen on {self.host}, port {self.port} ({cause}): choose another --port or --host"
            ) from None
        # Connections inherit this option. Without it, a small response waits 40 ms for a delayed ACK.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener

    def format_url(self, listener: socket.socket, fallback_host: str) -> str:
        host = fallback_host if self.host in WILDCARD_HOSTS else self.host
        scheme = "https" if self.certificate else "http"
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"


@dataclass(frozen=True)
class RunningServer:
    url: str
    #: The URL for a client on this machine.
    local_url: str
    thread: threading.Thread

    def wait(self) -> NoReturn:
        while self.thread.is_alive():
            time.sleep(0.2)  # On Windows, Ctrl-C does not interrupt `join`.
        raise ChestwaveError("the server has stopped: see the messages above")


@contextmanager
def run_server(
    directory: Path,
    listen_options: ListenOptions | None = None,
    limits: ServerLimits | None = None,
    settings: AnalysisSettings = DEFAULT_SETTINGS,
) -> Iterator[RunningServer]:
    """Serve a directory from a background thread until the context exits.

    Parameters
    ----------
    directory
        Holds the recordings, their results and the databases. It is created if it does not exist.
    listen_options
        The address and the TLS files. The default is a free port on loopback.
    limits
        Size limits, rate limits and timeouts.
    settings
        Applied to every analysis and live estimate. Results stored with other settings are recomputed.
    """
    if not all(map(find_spec, SERVER_DEPENDENCIES)):
        raise make_missing_extra_error("serving", "server")
    listen_options, limits = listen_options or ListenOptions(), limits or ServerLimits()
    listen_options.validate()
    # Request handlers use SciPy on several threads, and two concurrent first imports can deadlock.
    import scipy.signal  # noqa: F401
    import uvicorn

    from chestwave.server.web import connections, routes

    with listen_options.bind() as listener, acquire_server_lock(directory):
        config = uvicorn.Config(
            routes.create_app(directory.resolve(), limits, settings),
            ssl_certfile=listen_options.certificate,
            ssl_keyfile=listen_options.key,
            http=connections.TimeoutProtocol,
            limit_concurrency=limits.max_connections,
            timeout_graceful_shutdown=SHUTDOWN_TIMEOUT_S,
            # A phone's URL contains its token, so URLs are never logged.
            access_log=False,
            log_config=None,
            log_level="error",
            server_header=False,
            lifespan="on",
            ws="none",
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=[[listener]], name="server")
        thread.start()
        try:
            while not server.started:
                if not thread.is_alive():
                    raise ChestwaveError("the server did not start: see the messages above")
                time.sleep(0.01)
            yield RunningServer(
                url=listen_options.format_url(listener, socket.gethostname()),
                local_url=listen_options.format_url(listener, "localhost"),
                thread=thread,
            )
        finally:
            server.should_exit = True
            thread.join()
