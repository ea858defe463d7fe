"""The real upload client and the server's real store, connected by an in-process transport with faults."""

import errno
import os
from contextlib import nullcontext
from pathlib import Path
from unittest import mock
from urllib.parse import unquote

import httpx

from chestwave.server import wire
from chestwave.server.client import ResumableUpload
from chestwave.server.limits import HttpError, ServerLimits
from chestwave.server.storage.store import UploadStore
from schedules.state import SystemState

SERVER_URL = "http://127.0.0.1"
#: The fraction of the requests that an active fault affects.
TRIGGER_PROBABILITY = 0.6


class Network:
    """Uploads files to `server_directory`, subject to the network faults in `state`."""

    def __init__(self, state: SystemState, server_directory: Path) -> None:
        self._state, self._server_directory = state, server_directory
        server_directory.mkdir()
        self._store = self._create_store()
        transport = httpx.MockTransport(self._deliver_request)
        self._client = httpx.Client(base_url=SERVER_URL, transport=transport, trust_env=False)
        self._uploads: dict[Path, ResumableUpload] = {}
        self._request_history: list[httpx.Request] = []
        #: Exceptions that the store did not handle. The client would only retry after them.
        self.unhandled_errors: list[Exception] = []

    def start_upload(self, path: Path) -> None:
        self._uploads[path] = ResumableUpload(path, SERVER_URL, lambda: self._client)

    def advance_uploads(self) -> bool:
        """Send at most one request for each file. Return whether all uploads are then complete."""
        for path in self._uploads:
            if self._should_trigger("sender kill"):
                self.start_upload(path)
            self._uploads[path].send_next_chunk()
        return all(upload.get_status().complete for path, upload in self._uploads.items() if path.exists())

    def _create_store(self) -> UploadStore:
        return UploadStore(self._server_directory, ServerLimits(min_free_disk_bytes=0))

    def _should_trigger(self, fault_name: str) -> bool:
        return fault_name in self._state.network_faults and self._state.rng.random() < TRIGGER_PROBABILITY

    def _deliver_request(self, request: httpx.Request) -> httpx.Response:
        rng, body = self._state.rng, request.content
        self._request_history.append(request)
        if self._should_trigger("dropped request"):
            raise httpx.ConnectError("the request was dropped")
        if body and self._should_trigger("corrupt request"):
            offset = rng.randrange(len(body))
            flipped_body = body[:offset] + bytes([body[offset] ^ 1]) + body[offset + 1 :]
            body = rng.choice((body[:offset], flipped_body))
        response = self._handle_request(request, body)
        if self._should_trigger("duplicate request"):
            # Any earlier request can arrive late, including one that was dropped.
            duplicate = rng.choice((request, rng.choice(self._request_history)))
            self._handle_request(duplicate, duplicate.content)
        if self._should_trigger("dropped response"):
            raise httpx.ReadTimeout("the response was dropped")
        return response

    def _handle_request(self, request: httpx.Request, body: bytes) -> httpx.Response:
        """Pass `request` with `body` to the store, as the server's upload route does."""
        headers, key = request.headers, request.url.path.rpartition("/")[2]
        disk_full_patch = mock.patch("os.fsync", side_effect=OSError(errno.ENOSPC, "No space left on device"))
        try:
            path = self._store.get_upload_path("bed", unquote(headers[wire.NAME_HEADER]), key)
            previous_size = path.stat().st_size if path.exists() else 0
            with disk_full_patch if self._should_trigger("server disk full") else nullcontext():
                added_bytes, size = self._store.append_upload(
                    path, int(headers[wire.OFFSET_HEADER]), body, headers[wire.DIGEST_HEADER]
                )
        except HttpError as error:
            return httpx.Response(error.status, json={"error": str(error)})
        except Exception as error:
            self.unhandled_errors.append(error)
            return httpx.Response(500)
        if added_bytes and self._should_trigger("server kill"):
            # The kill leaves a partial write.
            os.truncate(path, previous_size + self._state.rng.randint(0, added_bytes))
            self._store = self._create_store()
            raise httpx.ReadError("the server was killed")
        status = wire.STATUS_OFFSET_MISMATCH if added_bytes is None else 200
        return httpx.Response(status, json={"size": size})
