"""Connections that make no progress time out, and those that make progress do not."""

import select
import socket
from contextlib import ExitStack, suppress

import pytest

from chestwave.server.limits import ServerLimits
from tests.server.serving import TIMEOUT_S, wait_until

REQUEST_START = b"GET /login HTTP/1.1\r\nHost: x\r\n"
FORM_START = (
    b"POST /login HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\nContent-Length: 4000\r\n\r\n"
)
REFUSED_UPLOAD = b"PUT /api/uploads/key HTTP/1.1\r\nHost: x\r\nContent-Length: 4000\r\n\r\n"
BYTE_INTERVAL_S = 0.02


def open_connection(lab, data=b""):
    connection = socket.create_connection(("127.0.0.1", lab.port), timeout=TIMEOUT_S)
    connection.sendall(data)
    return connection


def read_until_closed(connection):
    received = bytearray()
    with suppress(ConnectionResetError):
        while chunk := connection.recv(1 << 20):
            received += chunk
    return bytes(received)


def request_large_file(lab):
    """Return a connection whose response is larger than the kernel's socket buffers, and the file's size."""
    size = (lab.directory / "large.cwr").write_bytes(bytes(32 << 20))
    path = f"/api/recordings/{lab.wait_for_row()['id']}/file"
    headers = f"Host: x\r\nAuthorization: Bearer {lab.viewer_token}\r\n"
    connection = open_connection(lab, f"GET {path} HTTP/1.1\r\n{headers}\r\n".encode())
    assert connection.recv(12, socket.MSG_WAITALL) == b"HTTP/1.1 200"
    lab.request("GET", "/login", headers={"Connection": "close"})  # Closes the client's pooled connection.
    return connection, size


@pytest.mark.parametrize("data", [b"", REQUEST_START], ids=["silent", "incomplete headers"])
def test_connection_without_request_times_out(idle_lab, data):
    lab = idle_lab.start(ServerLimits(max_connections=5, header_timeout_s=0.3))
    with ExitStack() as stack:
        connections = [stack.enter_context(open_connection(lab, data)) for _ in range(5)]
        assert [read_until_closed(connection) for connection in connections] == [b""] * 5
        assert lab.get("/api/live").status_code == 200


@pytest.mark.parametrize(
    "data",
    [REQUEST_START, REQUEST_START + b"\r\n" + REQUEST_START, REFUSED_UPLOAD, FORM_START],
    ids=["headers", "second request's headers", "body after a refusal", "body of a form"],
)
def test_single_bytes_do_not_extend_timeout(idle_lab, data):
    lab = idle_lab.start(ServerLimits(header_timeout_s=0.3, read_timeout_s=0.3))

    def send_byte_or_detect_close():
        try:
            connection.sendall(b"a")
            is_readable = select.select([connection], [], [], BYTE_INTERVAL_S)[0]
            return is_readable and not connection.recv(1 << 16)
        except ConnectionError:
            return True

    with open_connection(lab, data) as connection:
        assert wait_until(send_byte_or_detect_close)


def test_header_timeout_does_not_end_request_in_progress(idle_lab):
    lab = idle_lab.start(ServerLimits(header_timeout_s=0.3))
    with open_connection(lab, FORM_START) as connection, open_connection(lab) as later_connection:
        read_until_closed(later_connection)
        connection.sendall(f'{{"token": "{lab.viewer_token}"}}'.ljust(4000).encode())
        assert connection.recv(12, socket.MSG_WAITALL) == b"HTTP/1.1 200"


def test_client_that_stops_reading_times_out(lab):
    lab.start(ServerLimits(max_connections=3, write_timeout_s=0.3, header_timeout_s=1e6))
    connection, _ = request_large_file(lab)
    # Beside the download and the idle connection, a request is the third, which gets 503.
    with connection, open_connection(lab):
        wait_until(lambda: lab.request("GET", "/login", headers={"Connection": "close"}).status_code == 200)


def test_header_timeout_does_not_end_download(lab):
    connection, size = request_large_file(lab.start(ServerLimits(header_timeout_s=0.3)))
    with connection, open_connection(lab) as later_connection:
        read_until_closed(later_connection)
        assert len(read_until_closed(connection).partition(b"\r\n\r\n")[2]) == size
