"""`--send` on the commands that record, against the real server on loopback."""

import socket
from contextlib import ExitStack
from pathlib import Path

import pytest

from chestwave.io.formats.cwr_read import read_cwr
from chestwave.server.run import ListenOptions, run_server
from chestwave.server.storage.tokens import TokenStore

pytest.importorskip("uvicorn", reason="needs the server extra")

RECORD = ("record", "--port", "virtual", "--sensors", "5", "--out", "x.cwr", "--seconds", 1)
STEP = '[[step]]\nposture = "sitting"\nseconds = 1\n'


@pytest.fixture(autouse=True)
def _token(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CHESTWAVE_TOKEN", TokenStore(tmp_path / "server").add("bed", "sender"))


@pytest.fixture
def bound_socket():
    """Yield a bound socket that does not listen."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield bound


def read_recordings(directory):
    return sorted(path.read_bytes() for path in Path(directory).glob("*.cwr"))


def test_upload_is_byte_identical(cli):
    with run_server(Path("server")) as server:
        outcome = cli(*RECORD, "--send", server.url)
    assert (outcome.status, read_recordings("server/bed")) == (0, [Path("x.cwr").read_bytes()])
    assert "Sent x.cwr" in outcome.out


def test_step_recorded_during_outage_is_uploaded_later(cli, monkeypatch, bound_socket):
    Path("p.toml").write_text("rest_s = 0\n" + 2 * STEP)
    port = bound_socket.getsockname()[1]
    with ExitStack() as stack:

        def press_enter(_):
            if read_recordings("data"):
                bound_socket.close()
                stack.enter_context(run_server(Path("server"), ListenOptions(port=port)))

        monkeypatch.setattr("builtins.input", press_enter)
        options = f"p.toml --port virtual --sensors 5 --subject P1 --out data --send http://127.0.0.1:{port}"
        outcome = cli("protocol", *options.split())
    assert (outcome.status, len(read_recordings("data")), read_recordings("server/bed")) == (
        0,
        2,
        read_recordings("data"),
    )
    assert "cannot be reached" in outcome.err


def test_unresponsive_server_does_not_affect_the_recording(cli, monkeypatch, bound_socket):
    monkeypatch.setattr("chestwave.cli.recording_session.UPLOAD_DRAIN_TIMEOUT_S", 0.1)
    bound_socket.listen()
    outcome = cli(*RECORD, "--send", f"http://127.0.0.1:{bound_socket.getsockname()[1]}")
    recording = read_cwr("x.cwr")
    assert (outcome.status, recording.samples, recording.lost_frames) == (0, 80, 0)
    assert all(part in outcome.err.splitlines()[-1] for part in ("is not all sent", "`chestwave send`"))


def test_invalid_proxy_does_not_affect_the_recording(cli, monkeypatch, bound_socket):
    monkeypatch.setattr("chestwave.server.wire.is_loopback", lambda _: False)
    monkeypatch.setattr(
        "chestwave.server.client.getproxies", lambda: {"all": "socks4://127.0.0.1", "no": "[::1]"}
    )
    outcome = cli(*RECORD, "--send", f"https://127.0.0.1:{bound_socket.getsockname()[1]}")
    assert (outcome.status, read_cwr("x.cwr").samples) == (0, 80)
    assert "the proxy in all_proxy cannot be used" in outcome.err.splitlines()[-1]


@pytest.mark.parametrize(
    "command", [RECORD, ("protocol", "--subject", "P1", "--out", ".", "--port", "virtual")]
)
@pytest.mark.parametrize(("is_remote", "expected"), [(False, "CHESTWAVE_TOKEN"), (True, "--allow-http")])
def test_invalid_destination_is_rejected_before_recording(
    cli, monkeypatch, bound_socket, command, is_remote, expected
):
    monkeypatch.setattr("chestwave.server.wire.is_loopback", lambda _: not is_remote)
    if not is_remote:
        monkeypatch.delenv("CHESTWAVE_TOKEN")
    outcome = cli(*command, "--send", f"http://127.0.0.1:{bound_socket.getsockname()[1]}")
    assert (outcome.status, outcome.err.count("\n"), read_recordings(".")) == (1, 1, [])
    assert expected in outcome.err


def test_allow_http_permits_plain_http_to_remote_host(cli, monkeypatch):
    with run_server(Path("server")) as server:
        monkeypatch.setattr("chestwave.server.wire.is_loopback", lambda _: False)
        monkeypatch.setenv("no_proxy", "*")
        assert "Sent x.cwr" in cli(*RECORD, "--send", server.url, "--allow-http").out
