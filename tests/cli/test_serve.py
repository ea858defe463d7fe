"""`token`, `serve`, `send` and `demo --serve`."""

import json
import shutil
import socket
import subprocess
import sys

import httpx
import pytest

from chestwave.core.annotations import Span
from chestwave.server import run
from chestwave.server.monitoring import catalogue
from chestwave.server.storage.index import acquire_server_lock
from chestwave.server.storage.tokens import TokenStore
from chestwave.simulation.torso import Torso
from tests.server.serving import (
    MARKUP_TEXT,
    TIMEOUT_S,
    Lab,
    SimulatedRecorder,
    ThreadWorker,
    build_pushes,
    set_stale_s,
    spawn_command,
    wait_until,
)


def test_token_is_created_listed_and_revoked(cli, tmp_path):
    directory = tmp_path / "new" / "served"
    (token,) = cli("token", directory, "--add", MARKUP_TEXT, "--role", "sender").out.splitlines()
    assert TokenStore(directory).find_by_token(token).role == "sender"
    assert "already has a token" in cli("token", directory, "--add", MARKUP_TEXT, "--role", "viewer").err
    listed = cli("token", directory, "--list").out
    assert (MARKUP_TEXT in listed, token in listed) == (True, False)
    assert cli("token", directory, "--revoke", MARKUP_TEXT).status == 0
    assert TokenStore(directory).find_by_token(token) is None


@pytest.mark.parametrize(
    ("arguments", "expected_error"),
    [
        (["token", "--add", "a"], "require each other"),
        (["token", "--add", "a\nb", "--role", "viewer"], "not a valid name"),
        (["token", "--revoke", "nobody"], "has no token"),
        (["serve", "--cert", "absent.pem"], "cannot be used"),
        (["serve", "--key", "absent.pem"], "add --cert"),
        (["demo", "--port", "1", "--out"], "add --serve"),
    ],
)
def test_invalid_option_prints_one_line(cli, tmp_path, arguments, expected_error):
    result = cli(*arguments, tmp_path)
    assert (result.status, result.err.count("\n"), expected_error in result.err) == (1, 1, True)


def test_unencrypted_http_beyond_loopback_requires_flag(cli, tmp_path, monkeypatch):
    def bind(options):
        raise OSError(f"would listen on {options.host}")

    monkeypatch.setattr(run.ListenOptions, "bind", bind)
    assert "would listen on 127.0.0.1" in cli("serve", tmp_path).err
    assert "add --allow-http" in cli("serve", tmp_path, "--host", "0.0.0.0").err
    assert "would listen on 0.0.0.0" in cli("serve", tmp_path, "--host", "0.0.0.0", "--allow-http").err


def test_busy_port_locked_directory_and_missing_extra_are_reported(cli, tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        assert "choose another --port" in cli("serve", tmp_path, "--port", busy.getsockname()[1]).err
    with acquire_server_lock(tmp_path):
        assert "another server is using" in cli("serve", tmp_path, "--port", 0).err
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert '".[server]"' in cli("serve", tmp_path).err


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificate")
def test_upload_over_tls_logs_no_token(cli, tmp_path, monkeypatch):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    options = "req -x509 -newkey rsa:2048 -nodes -subj /CN=lab -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        ["openssl", *options.split(), "-out", cert, "-keyout", key], check=True, capture_output=True
    )
    path, table = SimulatedRecorder(tmp_path / "night.cwr").record(20).finish(), tmp_path / "table.csv"
    table.write_text("time,x,y,z\n")
    with Lab(tmp_path / "served") as lab:
        server = lab.spawn("--cert", cert, "--key", key)
        url = lab.url.replace("http", "https")
        monkeypatch.setenv("CHESTWAVE_TOKEN", lab.sender_token)
        assert "is not trusted" in cli("send", path, "--to", url).err
        monkeypatch.setenv("SSL_CERT_FILE", str(cert))
        result = cli("send", table, path, "--to", url)
        assert (result.status, "table.csv" in result.err, "Sent night.cwr" in result.out) == (1, True, True)
        assert cli("send", path, "--to", url).status == 0
        assert lab.read_uploads() == [path.read_bytes()]
        assert "not a Chestwave server" in cli("send", path, "--to", f"{url}/elsewhere").err
        assert (
            "Secure" in lab.http.post(f"{url}/login", json={"token": lab.viewer_token}).headers["set-cookie"]
        )
        for token, body in (
            (lab.sender_token, build_pushes(1)[0]),
            (lab.sender_token, []),
            (lab.viewer_token, []),
        ):
            lab.http.post(f"{url}/api/sensor-logger/{token}", json=body)
        monkeypatch.setenv("CHESTWAVE_TOKEN", lab.viewer_token)
        assert "cannot write" in cli("send", path, "--to", url).err
        server.terminate()
        log = server.communicate(timeout=TIMEOUT_S)[0]
    assert "receiving bed/phone" in log
    assert [text for text in (lab.sender_token, lab.viewer_token, "Traceback") if text in log] == []


def test_min_pause_option_changes_pause_counts_and_stored_results(cli, tmp_path, monkeypatch):
    def serve_and_count_pauses(*options):
        """Run `serve` with `options`, and return the live count, the final count and the summary's mtime."""
        results = []

        def query_server(server):
            lab.port = httpx.URL(server.url).port
            lab.put(data, name=(name := f"live{len(lab.get_rows())}"))
            live_row = lab.wait_for_row(lambda row: row["id"].startswith(name) and row["now"])
            final_row = lab.wait_for_row(lambda row: row["file"] == "ended.cwr" and row["analysed"])
            summary_path = lab.directory / "results" / final_row["id"] / "summary.json"
            assert json.loads(summary_path.read_text())["pauses"] == final_row["pauses"]
            results.extend(
                [len(live_row["now"]["recent_pauses"]), final_row["pauses"], summary_path.stat().st_mtime_ns]
            )

        monkeypatch.setattr(run.RunningServer, "wait", query_server)
        assert cli("serve", lab.directory, "--port", 0, *options).status == 0
        return results

    monkeypatch.setattr(catalogue, "WorkerProcess", ThreadWorker)
    set_stale_s(monkeypatch, 1e6)
    recorder = SimulatedRecorder(tmp_path / "ended.cwr", Torso(1, pauses=[Span(35, 55)])).record(70)
    data = recorder.path.read_bytes()
    with Lab(tmp_path / "served") as lab:
        recorder.finish().rename(lab.directory / "ended.cwr")
        assert serve_and_count_pauses()[:2] == [1, 1]
        recomputed = serve_and_count_pauses("--min-pause", 30)
        assert recomputed[:2] == [0, 0]
        assert serve_and_count_pauses("--min-pause", 30) == recomputed
        assert serve_and_count_pauses()[:2] == [1, 1]


def test_commands_other_than_serve_import_no_server_dependency():
    modules = (
        "cli.server_commands server.client server.storage.backup server.storage.erasure server.storage.tokens"
    )
    script = (
        "import importlib, sys;"
        f"sys.modules.update(dict.fromkeys({run.SERVER_DEPENDENCIES}));"
        f"[importlib.import_module('chestwave.' + name) for name in {modules.split()}]"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_demo_serves_live_simulated_subjects(tmp_path):
    with spawn_command("demo", "--serve", "--port", 0, "--out", tmp_path / "demo") as demo:
        url, _, secrets = next(line for line in demo.stdout if "#token=" in line).strip().partition("login#")
        headers = {"Authorization": f"Bearer {httpx.QueryParams(secrets)['token']}"}
        with httpx.Client(base_url=url, headers=headers, trust_env=False, timeout=TIMEOUT_S) as client:

            def get_rates_bpm():
                rows = client.get("api/recordings").json()
                rates = {
                    row["subject"][:3]: row["rate_bpm"] for row in rows if row["live"] and row["rate_bpm"]
                }
                return rates if {"S03", "S04"} <= rates.keys() else None

            rates = wait_until(get_rates_bpm)
        assert (rates["S03"], rates["S04"]) == pytest.approx((18, 14), abs=1.5)
        demo.terminate()
        assert "Traceback" not in demo.communicate(timeout=TIMEOUT_S)[0]
