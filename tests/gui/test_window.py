import gc
import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("PySide6", reason="needs the gui extra")

from PySide6.QtCore import QEvent, Qt, QTimer
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication, QLabel

from chestwave.cli.recording_session import RecordingSession
from chestwave.core.annotations import Marker
from chestwave.gui.controller import ReplaySession, WindowController
from chestwave.gui.process import dispatch_request
from chestwave.gui.window import CONTINUE_LABEL, STOP_LABEL, MainWindow
from chestwave.io.formats.cwr_read import read_cwr
from chestwave.pipeline.acquisition import OutputTargets, RecordOptions
from chestwave.pipeline.settings import DEFAULT_SETTINGS
from chestwave.report.palette import POSITIONS_CM
from chestwave.server.run import run_server
from chestwave.server.storage.tokens import TokenStore
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

MARKUP = "<b>{0}&amp;"
TIMEOUT_S = 60


@pytest.fixture(scope="module")
def application():
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    application = QApplication.instance() or QApplication([])
    del os.environ["QT_QPA_PLATFORM"]
    yield application
    gc.collect()


@pytest.fixture
def open_window(application, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    windows, errors = [], []
    session = RecordingSession(OutputTargets(), DEFAULT_SETTINGS)
    monkeypatch.setattr("sys.excepthook", lambda _, error, __: errors.append(error))

    def open_window(source=None):
        controller = WindowController(
            RecordOptions(port="virtual", sensors="5"), source, session.start_capture
        )
        window = MainWindow(lambda action, value: dispatch_request(controller.handle_request, action, value))
        windows.append((controller, window))
        window.show()
        window.activateWindow()
        wait_until(window, window.isActiveWindow)
        return window

    with session:
        yield open_window
        for controller, window in windows:
            controller.stop()
            window.refresh()
            window.close()
            window.deleteLater()
    # Qt objects must be deleted on this thread, not by garbage collection on a later test's thread.
    application.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    windows.clear()
    assert errors == []


def wait_until(window, condition):
    deadline_s = time.monotonic() + TIMEOUT_S
    while not condition():
        assert time.monotonic() < deadline_s, window.alert.text()
        time.sleep(0.02)
        QApplication.processEvents()


def start_acquisition(window, button):
    button.click()
    wait_until(window, lambda: window.view.is_acquiring and window.view.status.duration_s > 0.2)


def press_keys(text):
    for key in text:
        QTest.keyClick(QApplication.focusWidget() or QApplication.activeWindow(), key)


def test_form_options_and_marker_keys_are_stored_in_the_file(open_window):
    window = open_window()
    form = window.form
    for box, text in ((form.sensors, "2, 7"), (form.ranges, "4,7:8"), (form.posture, "prone")):
        box.setEditText(text)
    form.subject.setText(MARKUP)
    form.output_path.setText("p01")
    form.subject.setFocus()
    start_acquisition(window, window.record_button)
    assert not any(widget.isEnabled() for widget in (form, window.record_button, window.open_button))
    press_keys(["3", "m", "t", *"1 more", Qt.Key.Key_Return, "1", "i"])
    window.stop_button.click()
    recording = read_cwr("p01.cwr")
    assert (recording.subject, recording.posture, recording.sensors) == (MARKUP, "prone", (2, 7))
    assert recording.metadata["ranges_g"] == [4, 8]
    assert [marker.text for marker in recording.markers] == ["cough", "mark", "1 more", "hold", "inhale"]
    assert window.headline.text().startswith("Saved p01.cwr")
    assert form.output_path.text() == "p01-2.cwr"


def test_recording_is_uploaded_and_preview_is_not(open_window, tmp_path, monkeypatch):
    pytest.importorskip("uvicorn", reason="needs the server extra")
    monkeypatch.setenv("CHESTWAVE_TOKEN", TokenStore(tmp_path / "server").add("bed", "sender"))
    window = open_window()
    window.form.output_path.setText("p01")
    with run_server(tmp_path / "server") as server:
        window.form.server_url.setText(server.url)
        start_acquisition(window, window.preview_button)
        assert not any(label.isVisible() for label in window.output_labels.values())
        start_acquisition(window, window.record_button)
        assert window.output_labels["server"].isVisible()
        window.stop_button.click()
        wait_until(window, lambda: window.output_labels["server"].text() == "Server: has every byte")
    assert [copy.read_bytes() for copy in Path("server").rglob("*.cwr")] == [Path("p01.cwr").read_bytes()]


def test_preview_writes_no_file_and_record_replaces_it(open_window, tmp_path):
    window = open_window()
    start_acquisition(window, window.preview_button)
    assert "nothing is saved" in window.headline.text()
    assert list(tmp_path.iterdir()) == []
    start_acquisition(window, window.record_button)
    assert window.view.is_writing
    assert [path.suffix for path in tmp_path.iterdir()] == [".cwr"]


@pytest.mark.parametrize(
    ("field", "text", "expected"),
    [
        ("output_path", "existing.cwr", "never overwritten"),
        ("sensors", "11", "1 to 10"),
        ("port", "absent", "no port"),
    ],
)
def test_invalid_option_is_shown_as_alert(open_window, tmp_path, field, text, expected):
    Path("existing.cwr").write_text("existing data")
    window = open_window()
    widget = getattr(window.form, field)
    (widget if field == "output_path" else widget.lineEdit()).setText(text)
    window.record_button.click()
    window.refresh()
    assert expected in window.alert.text()
    assert window.record_button.isEnabled()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["existing data"]


@pytest.mark.parametrize(
    ("button_label", "visible", "writing"),
    [("Cancel", True, True), (CONTINUE_LABEL, False, True), (STOP_LABEL, False, False)],
)
def test_closing_during_recording_asks_for_confirmation(open_window, button_label, visible, writing):
    window = open_window()
    start_acquisition(window, window.record_button)

    def click_button():
        next(b for b in QApplication.activeModalWidget().buttons() if button_label in b.text()).click()

    QTimer.singleShot(0, click_button)
    window.close()
    window.refresh()
    assert (window.isVisible(), window.view.is_writing) == (visible, writing)


def test_replay_draws_its_gap_and_does_not_interpret_markup(open_window):
    recording = simulate_recording(Torso(1), 12, sensors=(2, 5), sample_rate_hz=20)
    recording.acceleration_g[100:140] = recording.reference.values[100:140] = np.nan
    window = open_window(ReplaySession(Path(MARKUP), replace(recording, markers=(Marker(2, MARKUP),))))
    window.replay_bar.slider.setValue(12)
    assert MARKUP in window.headline.text()
    labels = [label for label in window.findChildren(QLabel) if MARKUP in label.text()]
    assert {label.textFormat() for label in labels} == {Qt.TextFormat.PlainText}
    assert window.tiles["Lost frames"].value.text() == "40"

    plots = window.plots
    image = plots.grab().toImage()

    def get_colours(time_s):
        view = plots.raw.vb
        area = view.sceneBoundingRect()
        x = round(area.left() + area.width() * time_s / view.viewRange()[0][1])
        return {image.pixel(x, y) for y in range(round(area.top()) + 2, round(area.bottom()) - 2)}

    assert len(get_colours(6)) == 1 < len(get_colours(4))
    assert get_colours(6).isdisjoint(get_colours(20))

    assert len(plots.curves) == 6
    assert plots.raw.getAxis("bottom").width() == pytest.approx(plots.raw.vb.width())
    raw_noise = np.nanstd(np.diff(plots.raw_layer.lanes[0].curves["x"]))
    window.smooth.click()
    window.refresh()
    assert np.nanstd(np.diff(plots.raw_layer.lanes[0].curves["x"])) < 0.8 * raw_noise
    QTest.mouseClick(
        window.torso, Qt.MouseButton.LeftButton, pos=window.torso.to_pixels(POSITIONS_CM[5]).toPoint()
    )
    window.refresh()
    assert [lane.name[:3] for lane in plots.raw_layer.lanes] == ["5 x", "5 y", "5 z"]


def test_replay_keys_pause_and_seek(open_window):
    recording = simulate_recording(Torso(1), 25, sensors=(5,), sample_rate_hz=20)
    window = open_window(ReplaySession(Path("x.cwr"), recording, clock=lambda: 0))
    press_keys([Qt.Key.Key_Space, Qt.Key.Key_Right, Qt.Key.Key_Right, Qt.Key.Key_Left])
    assert (window.view.speed, window.view.status.elapsed_s) == (0, 10)
