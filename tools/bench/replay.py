"""Support for the server benchmarks: a real server on loopback, and senders that replay a recording.

A `ReplaySender` makes the same requests as ``record --send`` with far less CPU time, which leaves the
processors to the server.
"""

import asyncio
import hashlib
import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from chestwave.core.annotations import Span
from chestwave.core.positions import ALL_SENSORS
from chestwave.device.recorder import WRITE_INTERVAL_S
from chestwave.io.formats import cwr_layout as cwr
from chestwave.io.formats.cwr_read import find_cwr_header, iter_cwr_blocks
from chestwave.server import wire
from chestwave.server.storage.tokens import TokenStore
from chestwave.simulation.simulate import build_simulated_header, iter_simulated_rows
from chestwave.simulation.torso import Torso
from chestwave_protocol import DEFAULT_RATE_HZ

HOST = "127.0.0.1"


@dataclass(frozen=True)
class ReplaySource:
    """The samples of a recording, without its gaps and markers."""

    header: cwr.CwrHeader
    rows: cwr.SampleRows

    @staticmethod
    def from_file(path: Path) -> ReplaySource:
        with path.open("rb") as file:
            header, crc = find_cwr_header(file)
            blocks = iter_cwr_blocks(file, crc)
            data = b"".join(payload for _, kind, _, payload in blocks if kind == cwr.DATA_BLOCK)
        return ReplaySource(header, np.frombuffer(data, header.row_dtype))

    @staticmethod
    def from_simulation(seed: int, duration_s: float) -> ReplaySource:
        """Simulate `duration_s` of ten sensors on subject `seed`, with an apnoea every five minutes."""
        starts_s = range(60 + 37 * seed % 240, round(duration_s), 300)
        pauses = [Span(start_s, start_s + 20) for start_s in starts_s]
        torso = Torso(seed, posture="supine", rate_bpm=10 + seed % 10, pauses=pauses)
        header = build_simulated_header(torso, ALL_SENSORS, DEFAULT_RATE_HZ, reference=False)
        chunks = iter_simulated_rows(torso, header, round(duration_s * DEFAULT_RATE_HZ))
        return ReplaySource(header, np.concatenate([rows for _, rows in chunks]))


@dataclass(frozen=True)
class ServerProcess:
    directory: Path
    port: int
    process: psutil.Process

    def get_memory_mb(self) -> tuple[float, float]:
        """Return the resident memory of the web process, and the total of its worker processes."""
        worker_bytes = sum(child.memory_info().rss for child in self.process.children())
        return self.process.memory_info().rss / 1e6, worker_bytes / 1e6


@contextmanager
def start_server() -> Iterator[ServerProcess]:
    """Run ``chestwave serve`` on a temporary directory and a free port."""
    with TemporaryDirectory() as directory:
        command = [sys.executable, "-m", "chestwave", "serve", directory, "--port", "0"]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        ) as process:
            try:
                assert process.stdout
                url = process.stdout.readline().split(" at ")[1].split()[0]
                port = int(url.strip("/").rpartition(":")[2])
                yield ServerProcess(Path(directory), port, psutil.Process(process.pid))
            finally:
                process.terminate()


class ReplaySender:
    """Uploads `source` in a loop as a new recording of `subject`, in blocks of the recorder's size."""

    def __init__(self, server: ServerProcess, source: ReplaySource, subject: str, started: datetime) -> None:
        self.subject, self.started_at = subject, started.timestamp()
        self._server, self._source = server, source
        self._token = TokenStore(server.directory).add(subject, "sender")
        header = replace(source.header, subject=subject, started=started)
        block = cwr.encode_block(cwr.HEADER_BLOCK, 0, cwr.encode_json(header.to_json()))
        (self._header_crc,) = cwr.CRC_STRUCT.unpack(block[-cwr.CRC_STRUCT.size :])
        self._pending_bytes = cwr.PREAMBLE_STRUCT.pack(cwr.CWR_MAGIC, header.version) + block
        self._block_length = round(WRITE_INTERVAL_S * header.sample_rate_hz)
        self._sample_count, self._offset = 0, 0
        self._digest = hashlib.sha256()
        self._connection: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    @property
    def sent_s(self) -> float:
        return self._sample_count / self._source.header.sample_rate_hz

    async def send_blocks(self, block_count: int, lag_s: float = 0.0) -> None:
        """Send the next `block_count` blocks in one request. `lag_s` is the age of the last sample."""
        data, self._pending_bytes = self._pending_bytes, b""
        for _ in range(block_count):
            rows = self._source.rows.take(self._sample_count + np.arange(self._block_length), mode="wrap")
            data += cwr.encode_block(cwr.DATA_BLOCK, self._sample_count, rows.tobytes(), self._header_crc)
            self._sample_count += self._block_length
        self._digest.update(data)
        headers = {
            "Host": HOST,
            "Authorization": f"Bearer {self._token}",
            "Content-Length": len(data),
            wire.NAME_HEADER: self.subject,
            wire.OFFSET_HEADER: self._offset,
            wire.DIGEST_HEADER: self._digest.hexdigest(),
            wire.LAG_HEADER: f"{lag_s:.3f}",
        }
        header_text = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        request = f"PUT /{wire.UPLOADS_ROUTE}/key HTTP/1.1\r\n{header_text}\r\n".encode() + data
        self._offset += len(data)
        if (response := await self._send_request(request)) != {"size": self._offset}:
            raise SystemExit(
                f"the upload of {self.subject} returned {response}, expected size {self._offset}"
            )

    def close(self) -> None:
        if self._connection:
            self._connection[1].close()
        self._connection = None

    def is_copy_identical(self) -> bool:
        """Return whether the server's file consists of exactly the bytes sent."""
        (path,) = (self._server.directory / self.subject).glob("*.cwr")
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest() == self._digest.digest()

    async def _send_request(self, request: bytes) -> object:
        """Return the JSON response to `request`, or None if there is no response."""
        # The server closes idle connections, so retry once. An upload request is idempotent.
        for _ in range(2):
            self._connection = self._connection or await asyncio.open_connection(HOST, self._server.port)
            reader, writer = self._connection
            try:
                writer.write(request)
                headers = (await reader.readuntil(b"\r\n\r\n")).lower()
                content_length = int(headers.split(b"content-length:")[1].split()[0])
                return json.loads(await reader.readexactly(content_length))
            except asyncio.IncompleteReadError, ConnectionError:
                self.close()
        return None
