"""The audit log and the coalescing of requests in it."""

import json
import time

from chestwave.core.errors import ChestwaveError
from chestwave.server.limits import ServerLimits
from chestwave.server.storage import audit_log
from chestwave.server.storage.audit_log import AuditLog, LogEntry
from tests.server.serving import MARKUP_TEXT, build_pushes, wait_until


def test_log_records_actor_action_and_time_but_no_token(idle_lab, cwr_bytes, cli):
    lab, start_time = idle_lab, audit_log.format_local_time(time.time() - 60)
    anna, other = lab.tokens.add(MARKUP_TEXT, "corrector"), lab.tokens.add("ben", "viewer", "B", days=2)
    lab.put(cwr_bytes)
    path = f"/api/recordings/{(recording := lab.wait_for_row()['id'])}"
    cookie = lab.request("POST", "/login", json={"token": anna}).cookies.values()
    for route in ("", "", "/report", "/file"):
        lab.request("GET", path + route)
    lab.request("PUT", f"{path}/corrections", content="start_s,end_s,action\n1,2,exclude")
    lab.request("POST", "/logout")
    lab.get(f"{path}/file", other)
    # Tokens in parts of a request that are not meant for them.
    lab.push(build_pushes(1)[0], token=lab.viewer_token)
    lab.push(build_pushes(1)[0], token=lab.sender_token[:-1])
    lab.get(f"/api/recordings/{lab.sender_token}")
    lab.push({"payload": [{"name": "gravity", "time": lab.sender_token}]})
    lab.request("GET", "/api/live", headers={"X-Forwarded-For": lab.sender_token})
    lab.tokens.revoke("ben")
    cli("erase", lab.directory, "--subject", "S01", "--yes")
    lab.stop()

    entries = json.loads((json_result := cli("log", lab.directory, "--json")).out)
    assert all(entry["time"] > start_time for entry in entries)

    def count_entries(actor, action, *substrings):
        return sum(
            entry["count"]
            for entry in entries
            if actor in entry["who"]
            and entry["action"] == action
            and all(substring in entry["what"] for substring in substrings)
        )

    assert count_entries("command line", "token added", "ben, viewer, study B, until") == 1
    assert [count_entries(MARKUP_TEXT, action) for action in ("login", "logout")] == [1, 1]
    assert [count_entries(MARKUP_TEXT, action, recording, "S01") for action in ("view", "download")] == [3, 1]
    assert count_entries(MARKUP_TEXT, "correction", recording, "1 added, 0 removed") == 1
    assert (
        count_entries("ben", "refusal", recording, "404")
        == count_entries("doctor", "refusal", "sensor-logger", "403")
        == 1
    )
    assert (
        count_entries("command line", "token revoked", "ben")
        == count_entries("command line", "erasure", "S01")
        == 1
    )
    text = cli("log", lab.directory).out
    assert (len(text.splitlines()), "anonymous at 127.0.0.1" in text) == (len(entries), True)
    stored = (
        (lab.directory / ".chestwave" / "log.sqlite").read_bytes().decode("latin-1") + text + json_result.out
    )
    assert [
        secret
        for secret in (anna, other, lab.sender_token[:-1], lab.viewer_token, *cookie)
        if secret in stored
    ] == []


def test_rejections_from_many_addresses_are_coalesced(idle_lab, monkeypatch):
    monkeypatch.setattr(audit_log, "MAX_REJECTIONS_PER_WINDOW", 5)
    lab = idle_lab.start(ServerLimits())
    for number in range(100):
        lab.request("GET", "/api/live", f"wrong{number}", headers={"X-Forwarded-For": f"192.0.2.{number}"})
    lab.get("/api/live", lab.sender_token)
    lab.stop()
    rejections = [entry for entry in AuditLog(lab.directory).iter_entries() if entry.action == "refusal"]
    assert sum(entry.count for entry in rejections) == 101
    assert (len(rejections) < 10, rejections[-1].actor) == (True, "bed")


def test_only_oldest_rejections_are_deleted(tmp_path, monkeypatch):
    monkeypatch.setattr(audit_log, "MAX_REJECTION_ENTRIES", 50)
    monkeypatch.setattr(audit_log, "LOG_PAGE_SIZE", 7)
    log, sizes = AuditLog(tmp_path), []
    log.save([LogEntry(0, "anna", "download", "a"), LogEntry(0, "ben", "refusal", "b")])
    for _ in range(6):
        log.save([LogEntry(1, "", "refusal", "x" * 1000) for _ in range(500)])
        sizes.append(log.path.stat().st_size)
    assert [entry.actor for entry in log.iter_entries()] == ["anna", "ben", *[""] * 50]
    assert sizes[-1] <= 1.2 * sizes[1]


def test_write_failure_is_reported_and_entries_are_saved_later(idle_lab, monkeypatch):
    def raise_disk_full(*_):
        raise ChestwaveError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(AuditLog, "save", raise_disk_full)
        assert "cannot be written" in idle_lab.get("/api/live").json()["problem"]
    wait_until(lambda: not idle_lab.get("/api/live").json()["problem"])
    assert "view" in [entry.action for entry in AuditLog(idle_lab.directory).iter_entries()]
