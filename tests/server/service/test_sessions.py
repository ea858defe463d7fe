"""Browser sessions, the reasons for their end, and the authorship of corrections."""

import shlex
import time

import pytest

from chestwave.pipeline.corrections_file import read_corrections
from chestwave.server.limits import ServerLimits
from chestwave.server.storage.audit_log import AuditLog
from chestwave.server.storage.tokens import DAY_S
from tests.server.serving import build_pushes


def log_in(lab, token):
    return lab.request("POST", "/login", json={"token": token})


def test_revoked_phone_does_not_block_logins_from_its_address(idle_lab):
    lab = idle_lab.start(ServerLimits(failures_per_minute=2))
    lab.tokens.revoke("bed")
    responses = [lab.push(message) for message in build_pushes(5)]
    assert [log_in(lab, token).status_code for token in ("mistyped", lab.viewer_token)] == [401, 200]
    assert all("wrong or was revoked" in response.text for response in responses)
    form = {"json": {"token": lab.other_sender_token}, "params": {"base": "https://lab.invalid/"}}
    assert lab.request("POST", "/api/phone-address", **form).status_code == 200


@pytest.mark.parametrize(
    ("token_days", "elapsed_days", "expected_reason"),
    [(1, 2, "because its token has expired"), (None, 8, "after 7 days")],
)
def test_expired_session_states_reason(idle_lab, monkeypatch, token_days, elapsed_days, expected_reason):
    lab = idle_lab
    log_in(lab, lab.tokens.add("guest", "viewer", days=token_days))
    assert "session has ended" not in lab.request("GET", "/login").text
    later = time.time() + elapsed_days * DAY_S
    monkeypatch.setattr(time, "time", lambda: later)
    lab.tokens.log_in(lab.viewer_token)  # Each login deletes old rows.
    response = lab.request("GET", "/api/session")
    assert (response.status_code, expected_reason in response.json()["error"]) == (401, True)
    assert f"Your session has ended {expected_reason}" in lab.request("GET", "/login").text


@pytest.mark.parametrize("study", ["apnoea", "Sleep A", "it's $(x); --role viewer"])
def test_sender_token_command_quotes_study(idle_lab, cli, study):
    session = idle_lab.get("/api/session", idle_lab.tokens.add("anna", "viewer", study)).json()
    assert (session["name"], session["role"], session["study"]) == ("anna", "viewer", study)
    arguments = shlex.split(session["sender_token_command"])[1:]
    token = cli(
        *(idle_lab.directory if argument == "DIR" else argument for argument in arguments)
    ).out.strip()
    principal = idle_lab.tokens.find_by_token(token)
    assert (principal.role, principal.study) == ("sender", study)


def test_editing_note_preserves_author_and_time(idle_lab, cwr_bytes):
    lab = idle_lab
    lab.put(cwr_bytes)
    row = lab.wait_for_row()
    path = lab.directory / f"{row['file']}.corrections.csv"
    path.write_text(
        "start_s,end_s,action,kind,note,by,at\n"
        "1,2,exclude,,edited later,anna,monday\n"
        "1,2,exclude,,unchanged,carl,tuesday\n"
        "3,4,reject,pause,cleared later,anna,monday\n"
        "5,6,exclude,,moved later,anna,monday\n"
    )
    submitted = (
        "start_s,end_s,action,kind,note\n"
        "1,2,exclude,,unchanged\n"
        "1,2,exclude,,edited\n"
        "1,2,exclude,,added\n"
        "3,4,reject,pause,\n"
        "5,7,exclude,,moved later\n"
    )
    token = lab.tokens.add("ben", "corrector")
    assert lab.request("PUT", f"/api/recordings/{row['id']}/corrections", token, content=submitted).is_success
    corrections = read_corrections(path)
    assert [(correction.note, correction.by) for correction in corrections] == [
        ("unchanged", "carl"),
        ("edited", "anna"),
        ("added", "ben"),
        ("", "anna"),
        ("moved later", "ben"),
    ]
    assert corrections[1].at == "monday"
    (entry,) = (entry for entry in AuditLog(lab.directory).iter_entries() if entry.action == "correction")
    assert (entry.actor, "2 added, 1 removed, 2 with an edited note" in entry.description) == ("ben", True)
