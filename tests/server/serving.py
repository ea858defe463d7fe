"""A server on loopback with a token for each role, and simulated recordings and pushes to send to it."""

import asyncio
import hashlib
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import httpx
import numpy as np

from chestwave.io.formats.cwr_write import CwrWriter
from chestwave.server import wire
from chestwave.server.client import RecordingSender, UploadDestination
from chestwave.server.monitoring import catalogue, state
from chestwave.server.monitoring.worker import call_capturing_errors
from chestwave.server.run import ListenOptions, run_server
from chestwave.server.storage.tokens import TokenStore
from chestwave.server.web import recordings
from chestwave.simulation.simulate import build_simulated_header, iter_simulated_rows
from chestwave.simulation.torso import Torso

RATE_HZ = 80
TIMEOUT_S = 30
EPOCH_NS = 1_700_000_000 * 10**9
STEADY_TORSO = Torso(1, posture="supine", rate_bpm=15, variability=0.2)
MARKUP_TEXT = '<img src=x onerror="window.run=1">../=1+1'


def wait_until(condition):
    """Poll `condition` and return its first true result."""
    end_s = time.monotonic() + TIMEOUT_S
    while not (result := condition()):
        assert time.monotonic() < end_s, "the condition timed out"
        time.sleep(0.02)
    return result


def set_stale_s(patch, seconds):
    for module in (state, catalogue, recordings):
        patch.setattr(module, "STALE_AFTER_S", seconds)


class IdleWorker:
    """A `WorkerProcess` whose calls never complete, for tests that need no results."""

    def __init__(self, *_, **__):
        self._stop_event = asyncio.Event()

    async def call(self, function, *arguments):
        self._stop_event.clear()
        await self._stop_event.wait()
        return OSError("the worker was stopped")

    def stop(self):
        self._stop_event.set()


class ThreadWorker(IdleWorker):
    """A `WorkerProcess` that runs its calls in a thread, so that tests can patch them."""

    async def call(self, function, *arguments):
        return await asyncio.to_thread(call_capturing_errors, function, *arguments)


class Lab:
    """A served directory and an HTTP client, with the senders `bed` and `cot` and the viewer `doctor`."""

    def __init__(self, directory):
        self.directory, self.tokens, self.port = directory, TokenStore(directory), 0
        self.sender_token, self.other_sender_token = (
            self.tokens.add(name, "sender") for name in ("bed", "cot")
        )
        self.viewer_token = self.tokens.add("doctor", "viewer")
        self.http = httpx.Client(trust_env=False, verify=False, timeout=TIMEOUT_S)
        self._server_stack = ExitStack()

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def start(self, limits=None):
        self.stop()
        context = run_server(self.directory, ListenOptions(port=self.port), limits)
        server = self._server_stack.enter_context(context)
        self.port = httpx.URL(server.url).port
        return self

    def spawn(self, *options):
        """Run `chestwave serve` with `options` in a subprocess, and return that."""
        self.stop()
        process = self._server_stack.enter_context(
            spawn_command("serve", self.directory, "--port", self.port, *options)
        )
        self.port = httpx.URL(process.stdout.readline().split(" at ")[1].split()[0]).port
        return process

    def stop(self):
        self._server_stack.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.http.close()
        self.stop()

    def request(self, method, path, token=None, **options):
        headers = options.pop("headers", {}) | ({"Authorization": f"Bearer {token}"} if token else {})
        return self.http.request(method, self.url + path, headers=headers, **options)

    def get(self, path, token=None):
        return self.request("GET", path, token or self.viewer_token)

    def get_rows(self, token=None):
        return self.get("/api/recordings", token).json()

    def wait_for_row(self, condition=lambda row: True):
        return wait_until(lambda: next(filter(condition, self.get_rows()), None))

    def put(self, data, start=0, end=None, token=None, name="night", lag_s=0):
        """Upload ``data[start:end]`` in one request, without the client."""
        headers = {
            wire.NAME_HEADER: name,
            wire.OFFSET_HEADER: str(start),
            wire.DIGEST_HEADER: hashlib.sha256(data[:end]).hexdigest(),
            wire.LAG_HEADER: str(lag_s),
        }
        return self.request(
            "PUT", "/api/uploads/key", token or self.sender_token, content=data[start:end], headers=headers
        )

    def push(self, message, query="", token=None):
        return self.request("POST", f"/api/sensor-logger/{token or self.sender_token}{query}", json=message)

    def create_sender(self, path):
        return RecordingSender(path, UploadDestination(self.url, self.sender_token))

    def send(self, path):
        return self.create_sender(path).finish(TIMEOUT_S)

    def read_uploads(self, sender_name="bed"):
        return [path.read_bytes() for path in sorted((self.directory / sender_name).glob("*.cwr"))]


@contextmanager
def spawn_command(*arguments, **options):
    command_line = [sys.executable, "-m", "chestwave", *map(str, arguments)]
    with subprocess.Popen(
        command_line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


class SimulatedRecorder:
    """A simulated recorder, whose file grows with each call of `record`."""

    def __init__(self, path, torso=None, sensors=(2, 8), mask=False, **header):
        torso = torso or STEADY_TORSO
        header = replace(build_simulated_header(torso, sensors, RATE_HZ, mask), **{"subject": "S01"} | header)
        self.path, self.writer = path, CwrWriter(path, header)
        self._chunks, self._rows = iter_simulated_rows(torso, header, 10**7), np.empty(0, header.row_dtype)
        self._next_index = 0

    def record(self, seconds, lose=False):
        count = round(seconds * RATE_HZ)
        chunks = [self._rows]
        while sum(map(len, chunks)) < count:
            chunks.append(next(self._chunks)[1])
        rows, self._rows = np.split(np.concatenate(chunks), [count])
        for start in () if lose else range(0, count, 5 * RATE_HZ):
            block = rows[start : start + 5 * RATE_HZ]
            self.writer.append(self._next_index + start + np.arange(len(block)), block)
        self._next_index += count
        return self

    def finish(self):
        with self.writer:
            self.writer.finish()
        return self.path

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.writer.close()


def ending_now_ns(seconds):
    """Return the start time of `seconds` of readings that end now."""
    return time.time_ns() - seconds * 10**9


def build_pushes(seconds, torso=None, rate_hz=50, sign=1, session="night", start_ns=EPOCH_NS):
    """Return Sensor Logger's pushes for a phone on the sternum: one per second, with timestamp jitter."""
    torso = torso or STEADY_TORSO
    count = seconds * rate_hz
    time_s = (np.arange(count) + np.random.default_rng(0).uniform(0, 0.2, count)) / rate_hz
    total = sign * 9.80665 * torso.acceleration_g(time_s, [2])[:, 0]
    gravity = np.broadcast_to(total[:rate_hz].mean(axis=0), total.shape)

    def build_entry(name, offset_s, values):
        return {
            "name": name,
            "time": start_ns + round(offset_s * 1e9),
            "values": dict(zip("xyz", values, strict=True)),
        }

    return [
        {
            "messageId": number,
            "sessionId": session,
            "deviceId": "phone",
            "payload": [
                build_entry(name, time_s[index], values[index].tolist())
                for name, values in (("accelerometer", total - gravity), ("gravity", gravity))
                for index in range(number * rate_hz, (number + 1) * rate_hz)
            ],
        }
        for number in range(seconds)
    ]
