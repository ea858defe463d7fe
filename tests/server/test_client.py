"""The upload client: resumption, retries and error reporting."""

import os
import random
import socket
import threading
import time
from contextlib import contextmanager, suppress

import httpx
import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.server import client
from chestwave.server.client import RecordingSender, UploadDestination
from chestwave.server.storage.store import MAX_CONFLICT_COUNT
from tests.server.serving import TIMEOUT_S, Lab, SimulatedRecorder, spawn_command, wait_until


@pytest.fixture(autouse=True)
def _shorten_retry_delays(monkeypatch):
    monkeypatch.setattr(client, "INITIAL_RETRY_DELAY_S", 0.01)
    monkeypatch.setattr(client, "MAX_RETRY_DELAY_S", 0.05)


@pytest.fixture
def file(tmp_path, cwr_bytes):
    (path := tmp_path / "night.cwr").write_bytes(cwr_bytes)
    return path


def test_growing_file_is_uploaded_from_before_it_exists(idle_lab, tmp_path):
    with idle_lab.create_sender(tmp_path / "night.cwr") as sender, SimulatedRecorder(sender.path) as recorder:
        for _ in range(3):
            recorder.record(1)
            wait_until(lambda: sender.get_status().complete)
            assert idle_lab.read_uploads() == [recorder.path.read_bytes()]
        recorder.finish()
        assert str(sender.finish(TIMEOUT_S)) == "up to date"
    assert idle_lab.read_uploads() == [recorder.path.read_bytes()]


def test_outage_is_reported_and_loses_nothing(idle_lab, recorder):
    with idle_lab.create_sender(recorder.record(10).path) as sender:
        wait_until(lambda: sender.get_status().complete)
        idle_lab.stop()
        recorder.record(3600)
        wait_until(lambda: sender.get_status().problem)
        assert sender.get_status().lag_s == pytest.approx(3600, rel=0.01)
        assert str(sender.get_status()).startswith(f"60 min behind: {idle_lab.url} cannot be reached")
        idle_lab.start()
        assert sender.finish(TIMEOUT_S).complete
    assert idle_lab.read_uploads() == [recorder.path.read_bytes()]


def test_unresponsive_server_does_not_block_status(recorder):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        sender = RecordingSender(
            recorder.record(5).path, UploadDestination(f"http://127.0.0.1:{listener.getsockname()[1]}", "t")
        )
        with listener.accept()[0]:  # The request is now in progress, and gets no response.
            recorder.record(20)
            assert sender.get_status().lag_s == pytest.approx(25, abs=2)
            assert "does not respond" in sender.finish(0.1).problem


@contextmanager
def run_faulty_relay(port, byte_limits):
    """Forward each connection to `port`, and close it at one of `byte_limits` or before the response."""
    rng = random.Random(0)

    def relay_connections():
        while byte_limits:
            with (
                listener.accept()[0] as client_socket,
                socket.create_connection(("127.0.0.1", port)) as server_socket,
            ):
                remaining_bytes = byte_limits.pop()
                client_socket.settimeout(0.1)
                with suppress(TimeoutError):
                    while remaining_bytes and (
                        chunk := client_socket.recv(min(remaining_bytes, rng.randint(1, 4000)))
                    ):
                        server_socket.sendall(chunk)
                        remaining_bytes -= len(chunk)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        (thread := threading.Thread(target=relay_connections, daemon=True)).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread.join(TIMEOUT_S)


def test_truncated_requests_and_responses_are_harmless(idle_lab, file, cwr_bytes):
    byte_limits = [10**9, 10**9, len(cwr_bytes) - 1, 5000, 400, 30, 1]
    with (
        run_faulty_relay(idle_lab.port, byte_limits) as url,
        RecordingSender(file, UploadDestination(url, idle_lab.sender_token)) as sender,
    ):
        wait_until(lambda: not byte_limits and idle_lab.read_uploads())
        assert not sender.get_status().complete
    assert idle_lab.send(file).complete
    assert idle_lab.read_uploads() == [cwr_bytes]


def test_upload_resumes_from_any_offset(idle_lab, file, cwr_bytes):
    idle_lab.send(file)
    (copy,) = (idle_lab.directory / "bed").iterdir()
    for size in (0, 1, 9, 30, *random.Random(0).sample(range(len(cwr_bytes)), 6), len(cwr_bytes) - 1):
        os.truncate(copy, size)
        assert idle_lab.send(file).complete
        assert copy.read_bytes() == cwr_bytes


def test_upload_refills_server_restored_from_backup(idle_lab, recorder):
    with idle_lab.create_sender(recorder.record(10).path) as sender:
        wait_until(lambda: sender.get_status().complete)
        os.truncate(next((idle_lab.directory / "bed").iterdir()), 3000)
        recorder.record(1)
        assert sender.finish(TIMEOUT_S).complete
    assert idle_lab.read_uploads() == [recorder.path.read_bytes()]


def test_killing_either_process_loses_no_acknowledged_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr("chestwave.server.client.UPLOAD_CHUNK_BYTES", 20_000)
    with (
        SimulatedRecorder(tmp_path / "night.cwr", sensors=range(1, 11)) as recorder,
        Lab(tmp_path / "served") as lab,
    ):
        data, server = recorder.record(900).path.read_bytes(), lab.spawn()
        with lab.create_sender(recorder.path) as sender:
            for fraction in (0.05, 0.15):
                wait_until(
                    lambda fraction=fraction: sender.get_status().unsent_bytes < (1 - fraction) * len(data)
                )
                server.kill()
                server.wait()
                acknowledged, (copy,) = len(data) - sender.get_status().unsent_bytes, lab.read_uploads()
                assert data.startswith(copy)
                assert acknowledged <= len(copy) < len(data)
                server = lab.spawn()
        (path,), arguments = (lab.directory / "bed").iterdir(), ("send", recorder.path, "--to", lab.url)
        monkeypatch.setenv(client.TOKEN_VARIABLE, lab.sender_token)
        with spawn_command(*arguments):
            wait_until(lambda: path.stat().st_size > 0.4 * len(data))
        with spawn_command(*arguments) as process:
            assert process.wait(TIMEOUT_S) == 0
        assert lab.read_uploads() == [data]


def test_file_shorter_than_server_copy_is_complete(idle_lab, file, cwr_bytes):
    idle_lab.send(file)
    file.write_bytes(cwr_bytes[:-500])
    assert idle_lab.send(file).complete
    assert idle_lab.read_uploads() == [cwr_bytes]


@pytest.mark.parametrize("end", [None, -500])
def test_conflicting_file_is_rejected_until_renamed(idle_lab, file, cwr_bytes, end):
    idle_lab.send(file)
    file.write_bytes(other := (cwr_bytes[:5000] + b"?" + cwr_bytes[5001:])[:end])
    for _ in range(MAX_CONFLICT_COUNT + 2):
        status = idle_lab.send(file)
        assert status.rejected
        assert "rename the file" in status.problem
    assert idle_lab.send(file.rename(file.with_name("other.cwr"))).complete
    assert idle_lab.read_uploads() == [cwr_bytes, other]


def test_same_file_name_with_different_headers_gives_two_recordings(idle_lab, tmp_path):
    for subject in ("S01", "S02"):
        assert idle_lab.send(
            SimulatedRecorder(tmp_path / subject / "a.cwr", subject=subject).record(3).finish()
        ).complete
    assert sorted(row["subject"] for row in idle_lab.get_rows()) == ["S01", "S02"]


def test_proxy_is_not_used_for_loopback(idle_lab, file, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for name in ("http_proxy", "HTTP_PROXY"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{closed.getsockname()[1]}")
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        assert idle_lab.create_sender(file).finish(5).complete


@pytest.mark.parametrize(
    ("url", "token", "expected_error"),
    [
        ("http://lab.invalid", "abc", "--allow-http"),
        ("http://127.0.0.1.invalid", "abc", "--allow-http"),
        ("lab.invalid:8750", "abc", "URL is invalid"),
        ("https://user:secret@lab.invalid", "abc", "URL is invalid"),
        ("https://xn--a.invalid", "abc", "URL is invalid"),
        ("https://lab.invalid:99999", "abc", "URL is invalid"),
        ("https://lab.invalid", "", "CHESTWAVE_TOKEN contains no token"),
        ("https://lab.invalid", "a\nb", "CHESTWAVE_TOKEN contains no token"),
    ],
)
def test_invalid_destination_is_rejected(url, token, expected_error, monkeypatch):
    monkeypatch.setenv(client.TOKEN_VARIABLE, token)
    with pytest.raises(ChestwaveError, match=expected_error):
        UploadDestination.from_url(url)


def test_unencrypted_http_requires_loopback_or_flag(monkeypatch):
    monkeypatch.setenv(client.TOKEN_VARIABLE, " secret\n")
    assert UploadDestination.from_url("http://[::1]:8750/").url == "http://[::1]:8750"
    assert UploadDestination.from_url("http://lab.invalid/sleep/", allow_http=True).token == "secret"
    assert "secret" not in repr(UploadDestination.from_url("http://localhost"))


def test_old_data_is_not_live(idle_lab, recorder):
    os.utime(recorder.record(10).path, (time.time() - 3600,) * 2)
    idle_lab.send(recorder.path)
    row = idle_lab.wait_for_row()
    assert (row["live"], row["state"]) == (False, "behind")
    assert row["delay_s"] == pytest.approx(3600, abs=60)


def create_mock_sender(file, handler, monkeypatch):
    """Return a sender whose requests go to `handler` instead of a socket, and its HTTP client."""
    http_client = httpx.Client(base_url="http://127.0.0.1", transport=httpx.MockTransport(handler))
    monkeypatch.setattr(UploadDestination, "create_client", lambda _: http_client)
    return RecordingSender(file, UploadDestination("http://127.0.0.1", "t")), http_client


def test_erased_recording_is_not_retried_or_deleted(file, cwr_bytes, monkeypatch):
    monkeypatch.setattr(client, "REJECTED_RETRY_DELAY_S", 0)
    responses = [httpx.Response(410, json={"error": "it was erased"})] * 2
    sender, http_client = create_mock_sender(file, lambda _: responses.pop(), monkeypatch)
    wait_until(lambda: http_client.is_closed)
    status = sender.finish(TIMEOUT_S)
    assert (status.rejected, status.problem) == (True, "the server reports: it was erased")
    assert (len(responses), file.read_bytes()) == (1, cwr_bytes)


def test_unexpected_exception_is_reported_and_retried(file, cwr_bytes, monkeypatch):
    monkeypatch.setattr(client, "REJECTED_RETRY_DELAY_S", 0.01)
    responses = []
    sender, _ = create_mock_sender(file, lambda _: responses.pop(), monkeypatch)
    with sender:
        wait_until(lambda: "upload failed (IndexError" in sender.get_status().problem)
        responses.append(httpx.Response(200, json={"size": len(cwr_bytes)}))
        wait_until(lambda: sender.get_status().complete)
