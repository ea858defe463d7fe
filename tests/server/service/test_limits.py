"""Rate limits, size limits and the handling of secrets."""

import re
import socket

import pytest

from chestwave.server import wire
from chestwave.server.limits import RateLimiter, ServerLimits
from chestwave.server.storage import tokens as token_store
from tests.server.serving import build_pushes


def log_in(lab, token):
    return lab.request("POST", "/login", json={"token": token})


def test_login_is_read_only_and_ends_on_revocation(idle_lab, cwr_bytes):
    lab = idle_lab
    assert log_in(lab, lab.sender_token).status_code == 403
    cookie = log_in(lab, lab.viewer_token).headers["set-cookie"]
    assert ("HttpOnly" in cookie, "SameSite" in cookie, lab.viewer_token in cookie) == (True, True, False)
    assert lab.start().request("GET", "/api/recordings").status_code == 200
    assert lab.request("PUT", "/api/uploads/key", content=cwr_bytes).status_code == 401
    lab.tokens.revoke("doctor")
    assert lab.request("GET", "/api/recordings").status_code == 401


def test_login_ends_on_logout_and_on_expiry(idle_lab, monkeypatch):
    log_in(idle_lab, idle_lab.viewer_token)
    assert idle_lab.request("POST", "/logout").status_code == 200
    assert idle_lab.request("GET", "/api/recordings").status_code == 401
    monkeypatch.setattr(token_store, "LOGIN_LIFETIME_S", -1)
    assert idle_lab.tokens.find_session(idle_lab.tokens.log_in(idle_lab.viewer_token))[0] is None


def test_no_secret_is_stored(idle_lab, cwr_bytes):
    login = log_in(idle_lab, idle_lab.viewer_token).cookies.values()
    idle_lab.put(cwr_bytes)
    idle_lab.push(build_pushes(1)[0])
    stored = b"".join(
        path.read_bytes() for path in idle_lab.directory.rglob("*") if path.is_file() and path.stat().st_size
    )
    assert [
        secret
        for secret in (idle_lab.sender_token, idle_lab.viewer_token, *login)
        if secret.encode() in stored
    ] == []


def test_failed_logins_block_login_form_but_not_uploads(idle_lab, cwr_bytes):
    idle_lab.start(ServerLimits(failures_per_minute=2))
    assert [log_in(idle_lab, "wrong").status_code for _ in range(3)] == [401, 401, 429]
    assert log_in(idle_lab, idle_lab.viewer_token).status_code == 429
    assert idle_lab.request("GET", "/api/recordings", "wrong").status_code == 429
    assert idle_lab.put(cwr_bytes).status_code == 200


@pytest.mark.parametrize("body", [b"", b"[]", b'{"token": 1}', b"[" * 4000, b"\xff"])
def test_malformed_login_is_rejected(idle_lab, body):
    response = idle_lab.request("POST", "/login", content=body, headers={"Content-Type": "application/json"})
    assert response.status_code == 400


def test_request_rate_is_limited_per_token(idle_lab, cwr_bytes):
    idle_lab.start(ServerLimits(requests_per_s=0.5))
    assert [idle_lab.put(cwr_bytes, 0, 2000).status_code for _ in range(2)] == [200, 429]
    assert idle_lab.put(cwr_bytes, token=idle_lab.other_sender_token).status_code == 200


def get_early_status(lab, token, headers, start=b""):
    with socket.create_connection(("127.0.0.1", lab.port), timeout=60) as connection:
        upload = (
            f"{wire.OFFSET_HEADER}: 0\r\n{wire.DIGEST_HEADER}: {'0' * 64}\r\n{wire.LAG_HEADER}: 0\r\n"
            f"Authorization: Bearer {token}"
        )
        request = f"PUT /api/uploads/key HTTP/1.1\r\nHost: x\r\n{upload}\r\n{headers}\r\n\r\n"
        connection.sendall(request.encode() + start)
        return int(connection.recv(100).split()[1])


def test_rejection_does_not_wait_for_body(idle_lab):
    lab = idle_lab.start(ServerLimits(max_body_bytes=1000, read_timeout_s=0.1))
    assert get_early_status(lab, lab.sender_token, "Content-Length: 10000000000") == 413
    assert get_early_status(lab, "wrong", "Content-Length: 500") == 401
    assert (
        get_early_status(lab, lab.sender_token, "Transfer-Encoding: chunked", b"ffff\r\n" + bytes(2000))
        == 413
    )
    assert get_early_status(lab, lab.sender_token, "Content-Length: 500", b"{") == 408


def test_rate_limiter_evicts_oldest_key(monkeypatch):
    monkeypatch.setattr(RateLimiter, "MAX_KEY_COUNT", 2)
    limiter = RateLimiter(1, 0)
    assert [limiter.try_acquire(key) for key in "aabcba"] == [True, False, True, True, False, True]


@pytest.mark.parametrize(
    "path", ["/page/..%2Fsite.py", "/page/index.html", "/api/recordings/..%2F.chestwave/file"]
)
def test_path_traversal_is_rejected(idle_lab, path):
    assert idle_lab.get(path).status_code == 404


def test_phone_address_requires_sender_token(idle_lab):
    def request_address(token):
        query = {"base": "https://lab.invalid/sleep/", "axes": "ios"}
        return idle_lab.request(
            "POST", "/api/phone-address", idle_lab.viewer_token, params=query, json={"token": token}
        )

    assert (request_address("wrong").status_code, request_address(idle_lab.viewer_token).status_code) == (
        401,
        403,
    )
    response = request_address(idle_lab.sender_token).json()
    assert (
        response["address"] == f"https://lab.invalid/sleep/api/sensor-logger/{idle_lab.sender_token}?axes=ios"
    )
    assert re.match("data:image/svg", response["code"])
