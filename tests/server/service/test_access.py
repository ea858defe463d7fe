"""Authorisation: every route with every kind of token, and restrictions by study, subject and expiry."""

import shutil
import sqlite3
import time
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.pipeline.settings import DEFAULT_SETTINGS
from chestwave.server.limits import ServerLimits
from chestwave.server.monitoring import catalogue
from chestwave.server.storage import tokens as token_store
from chestwave.server.storage.audit_log import AuditLog
from chestwave.server.storage.index import IndexDatabase
from chestwave.server.storage.tokens import TokenStore
from chestwave.server.web.routes import create_app
from tests.server.serving import Lab, SimulatedRecorder, ThreadWorker, build_pushes, wait_until

DATA_DIRECTORY = Path(__file__).parents[1] / "data"
PRIVATE_SUBJECT = "Secret-Person"
#: The requested recording belongs to study A. A token's name is its role and its study.
CALLERS = ("sender A", "viewer", "viewer A", "viewer B", "corrector", "corrector A", "corrector B")
SENDER_ONLY = (200, 403, 403, 403, 403, 403, 403)
ANY_VIEWER = (403, 200, 200, 200, 200, 200, 200)
SAME_STUDY = (403, 200, 200, 404, 200, 200, 404)
#: The status that each of the CALLERS gets. A route that is missing here fails the first test.
ROUTES = {
    "PUT /api/uploads/{key}": SENDER_ONLY,
    "POST /api/sensor-logger/{token}": (200, 499, 499, 499, 499, 499, 499),
    "GET /": ANY_VIEWER,
    "GET /page/{name}": ANY_VIEWER,
    "POST /logout": ANY_VIEWER,
    "GET /api/session": ANY_VIEWER,
    "POST /api/phone-address": ANY_VIEWER,
    "GET /api/live": ANY_VIEWER,
    "GET /api/recordings": ANY_VIEWER,
    "GET /api/recordings.csv": ANY_VIEWER,
    "GET /api/recordings/{id}": SAME_STUDY,
    "GET /api/recordings/{id}/view": SAME_STUDY,
    "GET /api/recordings/{id}/report": SAME_STUDY,
    "GET /api/recordings/{id}/file": SAME_STUDY,
    "GET /api/recordings/{id}/tables": SAME_STUDY,
    "GET /api/recordings/{id}/edf": SAME_STUDY,
    "GET /api/recordings/{id}/corrections": SAME_STUDY,
    "PUT /api/recordings/{id}/corrections": (403, 403, 403, 403, 200, 200, 404),
}


@pytest.fixture(scope="module")
def study_lab(tmp_path_factory):
    """A server with an open, analysed recording of study A, and tokens of every kind."""
    directory = tmp_path_factory.mktemp("access")
    with pytest.MonkeyPatch.context() as patch, Lab(directory / "served") as lab:
        patch.setattr(catalogue, "WorkerProcess", ThreadWorker)
        lab.start(ServerLimits(failures_per_minute=1e6))
        lab.callers = {name: lab.tokens.add(name, *name.split()) for name in CALLERS}
        roles = ("sender", "viewer", "corrector")
        lab.invalid_tokens = [lab.tokens.add(f"expired {role}", role, days=1e-9) for role in roles]
        for role in roles:
            lab.invalid_tokens.append(lab.tokens.add("revoked", role))
            lab.tokens.revoke("revoked")
        with SimulatedRecorder(directory / "a.cwr", subject=PRIVATE_SUBJECT) as recorder:
            lab.data = recorder.record(20).path.read_bytes()
        lab.put(lab.data, token=lab.callers["sender A"], name=PRIVATE_SUBJECT)
        lab.id = lab.wait_for_row()["id"]
        wait_until(lambda: lab.get(f"/api/recordings/{lab.id}/view").status_code == 200)
        yield lab


def call_route(lab, route, token, recording=None):
    method, pattern = route.split()
    path = pattern.format(id=recording or lab.id, key="key", name="main.js", token=token or "-")
    if "uploads" in route and token:
        return lab.put(lab.data, token=token, name=PRIVATE_SUBJECT)
    options = {
        "POST /api/sensor-logger/{token}": {"json": {"payload": []}},
        "POST /api/phone-address": {
            "json": {"token": lab.sender_token},
            "params": {"base": "https://lab.invalid/"},
        },
        "PUT /api/recordings/{id}/corrections": {"content": "start_s,end_s,action\n"},
    }
    return lab.request(method, path, None if "{token}" in route else token, **options.get(route, {}))


def test_route_table_covers_every_route(study_lab):
    routes = create_app(study_lab.directory, ServerLimits(), DEFAULT_SETTINGS).routes
    names = {f"{method} {route.path}" for route in routes for method in route.methods - {"HEAD"}}
    assert names == {*ROUTES, "GET /login", "POST /login"}


@pytest.mark.parametrize("route", ROUTES)
def test_route_enforces_role_and_study(study_lab, route):
    responses = {name: call_route(study_lab, route, token) for name, token in study_lab.callers.items()}
    assert {name: response.status_code for name, response in responses.items()} == dict(
        zip(CALLERS, ROUTES[route], strict=True)
    )
    for name in ("sender A", "viewer B", "corrector B"):
        assert PRIVATE_SUBJECT not in responses[name].text + str(responses[name].headers)
    if "{id}" in route:
        missing_response = call_route(study_lab, route, study_lab.callers["corrector B"], "no-such")
        assert missing_response.content == responses["corrector B"].content
    elif route == "GET /api/session":
        assert responses["viewer A"].json()["name"] == "viewer A"
    elif route.startswith("GET /api"):
        assert PRIVATE_SUBJECT in responses["viewer A"].text


@pytest.mark.parametrize("route", ROUTES)
def test_route_rejects_missing_wrong_expired_and_revoked_tokens(study_lab, route):
    expected_status = 499 if "{token}" in route else 401
    assert call_route(study_lab, route, None).status_code == (303 if route == "GET /" else expected_status)
    tokens = ("wrong", study_lab.viewer_token[:-1], study_lab.sender_token[:-1], *study_lab.invalid_tokens)
    assert {call_route(study_lab, route, token).status_code for token in tokens} == {expected_status}


def test_login_inherits_study_role_and_expiry_of_token(idle_lab, cwr_bytes, monkeypatch):
    lab = idle_lab
    lab.put(cwr_bytes, token=lab.tokens.add("a", "sender", "Sleep A"))
    lab.put(cwr_bytes)
    lab.request("POST", "/login", json={"token": lab.tokens.add("guest", "viewer", " sleep a", days=1)})
    (row,) = lab.request("GET", "/api/recordings").json()
    assert row["study"] == "Sleep A"
    assert lab.request("PUT", f"/api/recordings/{row['id']}/corrections").status_code == 403
    later = time.time() + 1.01 * token_store.DAY_S
    monkeypatch.setattr(time, "time", lambda: later)
    assert "has expired" in lab.request("GET", "/api/recordings").json()["error"]


def test_revocation_by_another_process_applies_immediately(tmp_path):
    token, server = TokenStore(tmp_path).add("bed", "sender"), TokenStore(tmp_path)
    assert server.find_by_token(token) is not None
    TokenStore(tmp_path).revoke("bed")
    assert server.find_by_token(token) is None


def test_manifest_error_is_hidden_from_study_viewer(idle_lab, cwr_bytes):
    (idle_lab.directory / "manifest.csv").write_text(f"{PRIVATE_SUBJECT},b\n")
    idle_lab.put(cwr_bytes)
    wait_until(lambda: idle_lab.get("/api/live").json()["problem"])
    assert idle_lab.get("/api/live", idle_lab.tokens.add("b", "viewer", "B")).json()["problem"] == ""


def test_recording_retains_study_when_sender_token_is_replaced(idle_lab, cwr_bytes):
    lab, viewers = idle_lab, [idle_lab.tokens.add(study, "viewer", study) for study in "AB"]
    lab.put(cwr_bytes, 0, 5000, token=lab.tokens.add("laptop", "sender", "A"), name="first")
    lab.tokens.revoke("laptop")
    token = lab.tokens.add("laptop", "sender", "B")
    assert lab.put(cwr_bytes, 5000, token=token, name="first").status_code == 200
    lab.put(cwr_bytes, token=token, name="second")
    lab.start()
    assert [[row["id"].split("-")[0] for row in lab.get_rows(viewer)] for viewer in viewers] == [
        ["first"],
        ["second"],
    ]


def test_file_under_studies_directory_belongs_to_that_study(idle_lab, cwr_bytes):
    for file in ("studies/A/old/in.cwr", "studies/B/other.cwr", "studies/loose.cwr", "A/out.cwr"):
        (idle_lab.directory / file).parent.mkdir(parents=True, exist_ok=True)
        (idle_lab.directory / file).write_bytes(cwr_bytes)
    rows = idle_lab.start().get_rows(idle_lab.tokens.add("a", "viewer", "A"))
    assert ([row["file"] for row in rows], len(idle_lab.get_rows())) == (["studies/A/old/in.cwr"], 4)


def test_subject_token_rejects_other_subjects(idle_lab, cwr_bytes, tmp_path):
    lab, token = idle_lab, idle_lab.tokens.add("laptop", "sender", subject="S02")
    response = lab.put(cwr_bytes, token=token)
    assert (response.status_code, "S02" in response.text, "S01" in response.text) == (403, True, True)
    assert lab.get_rows() == []
    # A header that is split across two requests is checked too.
    assert [lab.put(cwr_bytes, *part, token=token).status_code for part in ((0, 50), (50,))] == [200, 403]
    unnamed = SimulatedRecorder(tmp_path / "a.cwr", subject="").record(2).finish().read_bytes()
    assert lab.put(unnamed, token=token, name="unnamed").status_code == 200
    assert lab.push(build_pushes(1)[0], token=token).status_code == 200
    assert [row["subject"] for row in lab.start().get_rows()] == ["S02"] * 3


def test_index_version_1_is_migrated(tmp_path):
    (tmp_path / ".chestwave").mkdir()
    shutil.copy(DATA_DIRECTORY / "index-version-1.sqlite", tmp_path / ".chestwave" / "index.sqlite")
    principal = TokenStore(tmp_path).find_by_token("a" * 24)
    assert (principal.name, principal.role, principal.scope_description) == ("bed", "sender", "")
    assert IndexDatabase(tmp_path).query("PRAGMA user_version") == [(2,)]


def test_directory_of_released_version_is_served_completely(tmp_path, monkeypatch):
    """The archive contains a login, an incomplete upload, a phone's journal and a manifest."""
    monkeypatch.setattr(catalogue, "WorkerProcess", ThreadWorker)
    with zipfile.ZipFile(DATA_DIRECTORY / "served-version-1.zip") as archive:
        archive.extractall(tmp_path)
    sender, viewer, login = (tmp_path / "secrets.txt").read_text().split()
    manifest = (tmp_path / "served" / "manifest.csv").read_bytes()
    with Lab(tmp_path / "served") as lab:
        rows = lab.start().get_rows(viewer)
        assert sorted((row["subject"], row["study"]) for row in rows) == [
            ("S01", ""),
            ("S02", ""),
            ("old", ""),
        ]
        assert IndexDatabase(lab.directory).query("SELECT count(*) FROM logins") == [(1,)]
        IndexDatabase(lab.directory).query("UPDATE logins SET expires = 1e12")
        assert lab.tokens.find_session(login)[0].name == "anna"
        data = (tmp_path / "open.cwr").read_bytes()
        assert lab.put(data, len(data) - 100, token=sender, name="open").json() == {"size": len(data)}
        assert lab.get_rows(lab.tokens.add("new", "viewer", "A")) == []
    assert (tmp_path / "served" / "manifest.csv").read_bytes().startswith(manifest)


def test_current_database_versions_open_and_newer_ones_are_rejected(tmp_path):
    (private := tmp_path / ".chestwave").mkdir()
    shutil.copy(DATA_DIRECTORY / "index-version-2.sqlite", private / "index.sqlite")
    shutil.copy(DATA_DIRECTORY / "log-version-1.sqlite", private / "log.sqlite")
    (principal,) = TokenStore(tmp_path).list_principals()
    assert (principal.name, principal.study, principal.subject, principal.is_expired) == (
        "bed",
        "A",
        "S01",
        True,
    )
    assert [(entry.actor, entry.action) for entry in AuditLog(tmp_path).iter_entries()] == [("anna", "view")]
    for database in (IndexDatabase, AuditLog):
        with closing(sqlite3.connect(private / database.FILE_NAME)) as connection:
            connection.execute("PRAGMA user_version = 9")
        with pytest.raises(ChestwaveError, match="upgrade Chestwave"):
            database(tmp_path)
