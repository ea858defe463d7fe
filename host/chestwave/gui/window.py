"""The main window. It polls the view state about ten times a second, and forwards the user's actions."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from PySide6.QtCore import QSize, Qt, QTimer
from PySide6.QtGui import QCloseEvent
from PySide6.QtWidgets import QApplication, QFileDialog, QHBoxLayout, QMessageBox, QVBoxLayout, QWidget

from chestwave.gui import panels
from chestwave.gui.form import RecordOptionsForm
from chestwave.gui.panels import MessageLabel, create_button, fill_layout
from chestwave.gui.plots import LivePlots
from chestwave.gui.state import HISTORY_S, ViewState, WindowAction, build_tiles, format_headline, select_alert

# The idle time after each frame. Samples arrive every 100 ms.
FRAME_DELAY_MS = 70
PORT_SCAN_INTERVAL_MS = 2000
WINDOW_SIZE_PX = QSize(1280, 720)
MIN_SIDEBAR_WIDTH_PX, MAX_SIDEBAR_WIDTH_PX = 290, 360
TIME_RANGES_S = (12, 30, HISTORY_S)
STOP_LABEL, CONTINUE_LABEL = "Stop and save", "Keep recording in the terminal"


class MainWindow(QWidget):
    """`send_request` returns the result of `WindowController.handle_request`, or an error message."""

    def __init__(self, send_request: Callable[[WindowAction, Any], Any]) -> None:
        panels.apply_theme()
        super().__init__(windowTitle="Chestwave")
        self._send_request = send_request
        options, self._can_start, ports = send_request("setup", None)
        self.view, self._error_message = ViewState(), ""
        self._plotted_state: object = None
        self.form = RecordOptionsForm(options, ports)
        self.torso, self.plots = panels.TorsoMap(), LivePlots()
        self.headline, self.alert = MessageLabel(14, bold=True), MessageLabel()
        self.output_labels = {"server": MessageLabel(), "LSL": MessageLabel()}
        self.tiles = {title: panels.Tile(title) for title in build_tiles(self.view)}
        self.marker_bar = panels.MarkerBar(partial(self.send_action, "mark"))
        self.replay_bar = panels.ReplayBar(
            partial(self.send_action, "play"), partial(self.send_action, "seek")
        )
        self.preview_button = create_button(
            "Preview",
            lambda: self.send_action("preview", self.form.get_options()),
            "Ctrl+P",
            "Check the sensors without saving (Ctrl+P).",
        )
        self.record_button = create_button(
            "Record", lambda: self.send_action("record", self.form.get_options()), "Ctrl+R"
        )
        self.stop_button = create_button("Stop", partial(self.send_action, "stop"), "Ctrl+S")
        self.open_button = create_button("Replay a file\N{HORIZONTAL ELLIPSIS}", self._open_replay, "Ctrl+O")
        panels.bind_shortcut(self, "Ctrl+Q", self.close)
        self.time_range = panels.create_selector("Show {} s", TIME_RANGES_S, 30)
        self.smooth = panels.create_checkbox("Smooth", False, "Smooth the accelerations, on the screen only.")
        self._build_layout()
        self._frame_timer = QTimer(self, singleShot=True, interval=FRAME_DELAY_MS)
        self._frame_timer.timeout.connect(self.refresh)
        self._port_timer = QTimer(self, interval=PORT_SCAN_INTERVAL_MS)
        self._port_timer.timeout.connect(self._refresh_ports)
        self._port_timer.start()
        self.refresh()
        self.plots.setFocus()

    def refresh(self) -> None:
        self._apply_reply(self._send_request("poll", None))
        self._frame_timer.start()

    def send_action(self, action: WindowAction, value: Any = None) -> None:
        """Send `action` to the controller. An error message stays visible until the next action."""
        self._error_message, self._plotted_state = "", None
        QApplication.setOverrideCursor(Qt.CursorShape.WaitCursor)
        self._apply_reply(self._send_request(action, value))
        QApplication.restoreOverrideCursor()

    def closeEvent(self, event: QCloseEvent) -> None:
        choice = self._confirm_close() if self.view.is_writing else CONTINUE_LABEL
        if choice == STOP_LABEL:
            self.send_action("stop")
        event.setAccepted(choice in (STOP_LABEL, CONTINUE_LABEL))

    def _build_layout(self) -> None:
        for panel in (self.form, self.torso):
            panel.setMinimumWidth(MIN_SIDEBAR_WIDTH_PX)
            panel.setMaximumWidth(MAX_SIDEBAR_WIDTH_PX)
        heading = panels.ElidedLabel("New recording" if self._can_start else "Recording", bold=True)
        buttons = fill_layout(
            QHBoxLayout(), {self.preview_button: 0, self.record_button: 0, self.stop_button: 0}
        )
        sidebar = fill_layout(
            QVBoxLayout(), {heading: 0, self.form: 0, buttons: 0, self.torso: 1, self.open_button: 0}
        )
        banner = fill_layout(QHBoxLayout(), {self.headline: 5, self.alert: 6})
        tiles = fill_layout(QHBoxLayout(), dict.fromkeys(self.tiles.values(), 2) | {self.tiles["Rate"]: 3})
        outputs = fill_layout(QHBoxLayout(), dict.fromkeys(self.output_labels.values(), 1))
        footer = fill_layout(
            QHBoxLayout(), {self.marker_bar: 1, self.replay_bar: 1, self.smooth: 0, self.time_range: 0}
        )
        content = fill_layout(QVBoxLayout(), {banner: 0, tiles: 0, outputs: 0, self.plots: 1, footer: 0})
        fill_layout(QHBoxLayout(self), {sidebar: 2, content: 7}, margin_px=11)
        self.resize(WINDOW_SIZE_PX.boundedTo(self.screen().availableSize()))

    def _apply_reply(self, reply: ViewState | str) -> None:
        was_writing = self.view.is_writing
        if isinstance(reply, str):
            self._error_message = reply
        else:
            self.view = reply
        view = self.view
        is_editable = self._can_start and not view.is_writing
        if was_writing and is_editable:
            self.form.suggest_next_file_name()
        if view.is_writing and not was_writing:
            self.plots.setFocus()  # Otherwise the marker keys would be typed into a field.
        for widget in (self.form, self.preview_button, self.record_button, self.open_button):
            widget.setEnabled(is_editable)
        self.stop_button.setEnabled(view.is_acquiring)
        self.marker_bar.setEnabled(view.is_writing)
        self.marker_bar.setVisible(view.mode != "replay")
        self.replay_bar.setVisible(view.mode == "replay")
        self.replay_bar.set_view(view)
        self.torso.set_view(view)
        self._show_status(view)
        plot_options = self.time_range.currentData(), self.torso.selected_sensor, self.smooth.isChecked()
        # Plotting is most of a frame's work, so it is skipped if nothing has changed.
        plotted_state = view.status, view.traces and len(view.traces.time_s), plot_options
        if plotted_state != self._plotted_state:
            self._plotted_state = plotted_state
            self.plots.set_view(view, *plot_options)

    def _show_status(self, view: ViewState) -> None:
        headline = format_headline(view) + (" (simulated)" if view.simulated else "")
        self.headline.set_message(headline, "active" if view.is_writing else "normal")
        alert = select_alert(view)
        severity = "alarm" if self._error_message else alert.severity
        self.alert.set_message(self._error_message or alert.value, severity)
        for title, status in build_tiles(view).items():
            self.tiles[title].set_status(status)
        for name, label in self.output_labels.items():
            label.setVisible(name in view.outputs)
            if output := view.outputs.get(name):
                text = "; ".join(filter(None, (output.value, output.note)))
                label.set_message(f"{name[0].upper()}{name[1:]}: {text}", output.severity)

    def _open_replay(self) -> None:
        if name := QFileDialog.getOpenFileName(self, "Replay", str(self.view.path or ""))[0]:
            self.send_action("replay", Path(name))
            self.plots.setFocus()

    def _refresh_ports(self) -> None:
        if not self.view.is_acquiring and isinstance(setup := self._send_request("setup", None), tuple):
            self.form.set_ports(setup[-1])

    def _confirm_close(self) -> str:
        box = QMessageBox(QMessageBox.Icon.Question, "Chestwave", "A recording is in progress.", parent=self)
        box.setInformativeText("Nothing is lost either way. In the terminal, Ctrl-C stops it.")
        for label in (STOP_LABEL, CONTINUE_LABEL):
            box.addButton(label, QMessageBox.ButtonRole.AcceptRole)
        box.setDefaultButton(box.addButton(QMessageBox.StandardButton.Cancel))
        box.exec()
        box.deleteLater()
        # Some desktops insert an ampersand as an accelerator.
        return box.clickedButton().text().replace("&", "")
