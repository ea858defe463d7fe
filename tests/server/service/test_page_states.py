"""The page in Chromium when its session ends, its server stops or its recording is removed."""

import re

import pytest
from playwright.sync_api import expect

from chestwave.pipeline.corrections_file import read_corrections
from chestwave.server.monitoring.state import RecordingState
from chestwave.server.storage.audit_log import AuditLog
from tests.server.serving import (
    TIMEOUT_S,
    SimulatedRecorder,
    build_pushes,
    ending_now_ns,
    set_stale_s,
    wait_until,
)

SUBJECT = "Private-S20"
#: Returns each visible text whose contrast with its background is under 4.5:1 (WCAG 2, level AA).
FIND_LOW_CONTRAST = """() => {
  const context = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  function computeLuminance(layers) {
    for (const [color, opacity = 1] of layers) {
      [context.fillStyle, context.globalAlpha] = [color, opacity];
      context.fillRect(0, 0, 1, 1);
    }
    const [red, green, blue] = [...context.getImageData(0, 0, 1, 1).data].map((byte) => byte / 255)
      .map((value) => (value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4));
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue + 0.05;
  }
  const canvasColor = matchMedia("(prefers-color-scheme: dark)").matches ? "#121212" : "#fff";
  return [...document.body.querySelectorAll(":not(:disabled)")].flatMap((element) => {
    const hasText = [...element.childNodes].some((node) => node.nodeType === 3 && node.data.trim());
    if (!(hasText || element.placeholder) || !element.checkVisibility()) return [];
    const styles = [];
    for (let node = element; node; node = node.parentElement) styles.unshift(getComputedStyle(node));
    const layers = [[canvasColor], ...styles.map((style) => [style.backgroundColor])];
    const { color } = getComputedStyle(element, hasText ? null : "::placeholder");
    const opacity = styles.reduce((product, style) => product * style.opacity, 1);
    const ratio = computeLuminance([...layers, [color, opacity]]) / computeLuminance(layers);
    const contrast = Math.max(ratio, 1 / ratio);
    return contrast < 4.5 ? [`${element.textContent || element.placeholder}: ${contrast.toFixed(1)}`] : [];
  });
}"""


@pytest.fixture
def page(browser):
    errors = []
    with browser.new_context() as context:
        context.set_default_timeout(1000 * TIMEOUT_S)
        context.on("weberror", lambda error: errors.append(error.error))
        yield context.new_page()
    assert errors == []


@pytest.fixture
def recording(lab):
    """The path of a finished recording of study A."""
    (directory := lab.directory / "studies" / "A").mkdir(parents=True)
    return SimulatedRecorder(directory / f"{SUBJECT}.cwr", subject=SUBJECT).record(40).finish()


def log_in(page, lab, token):
    page.goto(f"{lab.url}/login#token={token}")
    page.get_by_role("heading", name="Recordings").wait_for()


def open_recording(page):
    page.locator("tbody").get_by_role("link", name=SUBJECT).click()
    page.wait_for_selector(".viewer")


def exclude_interval(page):
    for label, text in (("From", "5"), ("To", "15")):
        page.get_by_label(label, exact=True).fill(text)
        page.keyboard.press("Enter")
    page.get_by_role("button", name="Exclude", exact=True).click()


def read_saved_intervals(recording):
    path = recording.with_name(f"{recording.name}.corrections.csv")
    wait_until(path.exists)
    return [(row.start_s, row.end_s, row.by) for row in read_corrections(path)]


def submit_sender_token(page, token):
    page.get_by_label("Sender's token").fill(token)
    page.keyboard.press("Enter")


def test_phone_form_is_restricted_to_viewer_study(idle_lab, page):
    lab = idle_lab
    log_in(page, lab, lab.tokens.add("anna", "viewer", "Sleep A"))
    expect(page.locator("header")).to_contain_text("anna · viewer · study Sleep A")
    page.get_by_role("link", name="Add a phone").click()
    expect(page.locator("main form")).to_contain_text("--role sender --study 'Sleep A' --subject ID")
    for token, expected in (
        (lab.sender_token, "to no study"),
        (lab.tokens.add("b", "sender", "B"), "to study B"),
    ):
        submit_sender_token(page, token)
        expect(page.get_by_role("alert")).to_contain_text(expected)
        expect(page.locator(".address")).to_have_count(0)
    submit_sender_token(page, lab.tokens.add("a", "sender", "sleep a"))
    lab.http.post(page.locator(".address").inner_text(), json=build_pushes(1, start_ns=ending_now_ns(1))[0])
    page.get_by_role("link", name="Data has arrived").wait_for()
    page.get_by_label("Sender's token").fill("another")
    expect(page.locator(".address")).to_have_count(0)


def test_data_arrival_refers_to_entered_token_only(idle_lab, page, monkeypatch):
    set_stale_s(monkeypatch, 1e6)
    lab, (message,) = idle_lab, build_pushes(1, start_ns=ending_now_ns(1))
    for name, study in (("other study", "B"), ("phone-9-spare", "A")):
        lab.push(message, token=lab.tokens.add(name, "sender", study, "S09"))
    log_in(page, lab, lab.viewer_token)
    page.get_by_role("link", name="Add a phone").click()
    submit_sender_token(page, token := lab.tokens.add("phone-9", "sender", "A", "S09"))
    page.wait_for_selector(".address")
    # A poll starts only after the page has rendered the previous one's response.
    for _ in range(2):
        page.wait_for_event("request", lambda request: request.url.endswith("/api/live"))
    assert "Waiting for the phone" in page.inner_text("main")
    lab.push(message, token=token)
    expected_id = lab.wait_for_row(lambda row: row["file"].startswith("phone-9/"))["id"]
    expect(page.get_by_role("link", name="Data has arrived")).to_have_attribute(
        "href", f"#/recording/{expected_id}"
    )


def test_erased_subject_is_removed_from_browser(lab, recording, page, cli):
    with SimulatedRecorder(recording.with_name(f"{SUBJECT}-open.cwr"), subject=SUBJECT) as recorder:
        recorder.record(2)
    log_in(page, lab, lab.viewer_token)
    page.get_by_role("button", name="Dismiss").click()
    page.get_by_text(f"{SUBJECT}.cwr").click()
    page.wait_for_selector(".viewer")
    expect(page).to_have_title(re.compile(SUBJECT))
    assert SUBJECT in page.evaluate("JSON.stringify(localStorage)")
    cli("erase", lab.directory, "--subject", SUBJECT, "--yes")
    expect(page.locator("main")).to_contain_text("no such recording")
    assert SUBJECT not in page.content() + page.url + page.title()
    assert not re.search(r"\d", page.inner_text("main")), "a time, size or measure is still shown"
    page.get_by_role("link", name="All subjects").click()
    expect(page.locator("main")).to_contain_text("None yet")
    wait_until(lambda: SUBJECT not in page.content() + page.evaluate("JSON.stringify(localStorage)"))


def test_unsaved_corrections_survive_temporarily_missing_file(lab, recording, page):
    log_in(page, lab, lab.tokens.add("anna", "corrector"))
    open_recording(page)
    exclude_interval(page)
    hidden_path = recording.rename(recording.with_name(".hidden"))
    expect(page.locator("main")).to_contain_text("unsaved corrections stay")
    assert SUBJECT not in page.content() + page.url
    hidden_path.rename(recording)
    page.get_by_role("button", name="Save 1 change").click()
    assert read_saved_intervals(recording) == [(5, 15, "anna")]


def test_unsaved_corrections_survive_end_of_session(lab, recording, page):
    log_in(page, lab, lab.tokens.add("anna", "corrector"))
    open_recording(page)
    exclude_interval(page)
    lab.tokens.revoke("anna")
    expect(page.get_by_role("alert")).to_contain_text("Your session has ended because its token was revoked")
    page.get_by_role("button", name="Save 1 change").click()
    expect(page.locator(".viewer")).to_contain_text("Your session has ended")
    assert page.evaluate(FIND_LOW_CONTRAST) == []
    with page.expect_download() as download:
        page.get_by_role("link", name="Download them").click()
    assert [(row.start_s, row.end_s) for row in read_corrections(download.value.path())] == [(5, 15)]

    page.get_by_label("Your token").fill(lab.tokens.add("anna-2", "corrector", "A"))
    page.keyboard.press("Enter")
    expect(page.locator("header")).to_contain_text("anna-2 · corrector · study A")
    expect(page.get_by_role("alert")).to_be_hidden()
    page.get_by_role("button", name="Save 1 change").click()
    assert read_saved_intervals(recording) == [(5, 15, "anna-2")]


def test_logout_confirms_before_discarding_corrections(lab, recording, page):
    log_in(page, lab, lab.tokens.add("anna", "corrector"))
    open_recording(page)
    exclude_interval(page)
    page.once("dialog", lambda dialog: dialog.dismiss())
    page.get_by_role("button", name="Log out").click()
    expect(page.get_by_role("button", name="Save 1 change")).to_be_visible()
    assert page.request.get(f"{lab.url}/api/session").status == 200
    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Log out").click()
    expect(page.get_by_role("alert")).to_have_text("Your session has ended because you logged out.")


@pytest.mark.parametrize("close_tab", [False, True])
def test_offline_logout_clears_page_and_ends_session(lab, recording, page, close_tab):
    log_in(page, lab, lab.viewer_token)
    expect(page.locator("main")).to_contain_text(SUBJECT)
    expect(page.get_by_role("button", name="Log out")).to_be_enabled()
    context, (cookie,) = page.context, page.context.cookies()
    lab.stop()
    page.get_by_role("button", name="Log out").click()
    expect(page.get_by_role("alert")).to_contain_text("not confirmed the log-out")
    assert SUBJECT not in page.content()
    if close_tab:
        page.close()
    lab.start()
    if close_tab:
        page = context.new_page()
        assert page.goto(f"{lab.url}/api/recordings").status == 401
        page.goto(lab.url)
    expect(page.get_by_role("alert")).to_contain_text("you logged out")
    assert lab.tokens.find_session(cookie["value"])[0] is None
    assert [entry.actor for entry in AuditLog(lab.directory).iter_entries() if entry.action == "logout"] == [
        "doctor"
    ]
    page.get_by_label("token").fill(lab.viewer_token)
    page.keyboard.press("Enter")
    expect(page.locator("main")).to_contain_text(SUBJECT)


def test_error_response_is_not_reported_as_lost_connection(idle_lab, page):
    log_in(page, idle_lab, idle_lab.viewer_token)
    page.route("**/api/**", lambda route: route.fulfill(status=503, json={"error": "the disk is full"}))
    expect(page.get_by_role("alert")).to_contain_text("The server reports an error: the disk is full")


@pytest.mark.parametrize(("pause_count", "expected"), [(None, ""), (0, "0"), (3, "3")])
def test_list_shows_pause_count_of_server(idle_lab, cwr_bytes, page, monkeypatch, pause_count, expected):
    to_json_row = RecordingState.to_json_row
    monkeypatch.setattr(
        RecordingState, "to_json_row", lambda *arguments: to_json_row(*arguments) | {"pauses": pause_count}
    )
    idle_lab.put(cwr_bytes)
    log_in(page, idle_lab, idle_lab.viewer_token)
    expect(page.locator("tbody td").last).to_have_text(expected)


@pytest.mark.parametrize("color_scheme", ["light", "dark"])
def test_text_contrast_meets_wcag_level_aa(lab, recording, page, color_scheme):
    def check_contrast(selector):
        page.wait_for_selector(selector)
        assert page.evaluate(FIND_LOW_CONTRAST) == []

    (lab.directory / "broken.cwr").write_bytes(b"not a recording")
    with SimulatedRecorder(lab.directory / "silent.cwr") as recorder:
        recorder.record(2)
    page.emulate_media(color_scheme=color_scheme)
    page.goto(f"{lab.url}/login#token=wrong")
    check_contrast("#problem:not(:empty)")
    log_in(page, lab, lab.tokens.add("anna", "corrector"))
    check_contrast("main:has(.card.stale):has(.warn)")
    open_recording(page)
    check_contrast(".viewer")
    page.get_by_role("link", name="Add a phone").click()
    submit_sender_token(page, lab.sender_token)
    check_contrast(".address")
