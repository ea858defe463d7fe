"""Timeouts for connections that hold a `limit_concurrency` slot and make no progress.

uvicorn starts its only timer after a response, and cancels it at the next byte. It never closes a connection
that sends no request, never finishes its headers, or stops reading the response.
"""

import asyncio
from typing import override

from uvicorn.protocols.http.h11_impl import H11Protocol


class TimeoutProtocol(H11Protocol):
    """Enforces `header_timeout_s` and `write_timeout_s` of the `ServerLimits` in the lifespan state."""

    _header_timer: asyncio.TimerHandle | None = None
    _write_timer: asyncio.TimerHandle | None = None

    @override
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._start_header_timer()

    @override
    def on_response_complete(self) -> None:
        super().on_response_complete()
        self._start_header_timer()
        self._monitor_write_buffer()

    @override
    def pause_writing(self) -> None:
        super().pause_writing()
        self._monitor_write_buffer()

    @override
    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        for timer in filter(None, (self._header_timer, self._write_timer)):
            timer.cancel()

    def _start_header_timer(self) -> None:
        if self._header_timer:
            self._header_timer.cancel()
        self._header_timer = self.loop.call_later(
            self.app_state["limits"].header_timeout_s, self._close_if_idle
        )

    def _close_if_idle(self) -> None:
        if self.cycle is None:
            # Nothing was written, and a TLS shutdown would wait for the silent peer.
            self.transport.abort()
        elif self.cycle.response_complete and not self.transport.is_closing():
            self.transport.close()

    def _monitor_write_buffer(self, previous_buffered_bytes: int | None = None) -> None:
        if self._write_timer:
            self._write_timer.cancel()
        if (buffered_bytes := self.transport.get_write_buffer_size()) == previous_buffered_bytes:
            self.transport.abort()
        elif buffered_bytes:
            self._write_timer = self.loop.call_later(
                self.app_state["limits"].write_timeout_s, self._monitor_write_buffer, buffered_bytes
            )
