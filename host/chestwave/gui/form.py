"""The form with the options of the next recording."""

from collections.abc import Iterable
from itertools import count
from os.path import expanduser, lexists
from pathlib import Path

from PySide6.QtWidgets import QComboBox, QFileDialog, QFormLayout, QHBoxLayout, QLineEdit, QSpinBox, QWidget

from chestwave.gui.panels import create_button, create_checkbox, create_selector, fill_layout
from chestwave.io.formats.cwr_layout import MAX_DURATION_H
from chestwave.pipeline.acquisition import OutputTargets, RecordOptions
from chestwave_protocol import RANGES_G, RATES_HZ

ALL_SENSORS_LABEL = "all"
AUTO_PORT_LABEL = "the Pico on USB"
#: After "all", the best four positions of Siqueira et al. 2019, upright and lying.
SENSOR_PRESETS = (ALL_SENSORS_LABEL, "3,4,5,7", "1,4,5,7")
POSTURE_PRESETS = ("", "standing", "sitting", "lying", "left-side", "right-side", "prone")
BROWSE_BUTTON_WIDTH_PX = 30


class RecordOptionsForm(QWidget):
    def __init__(self, options: RecordOptions, ports: tuple[str, ...]) -> None:
        super().__init__()
        targets = options.targets
        self._allow_http = targets.allow_http
        self._ports, self._suggested_name = ports, ""
        self.port = _create_editable_list(
            (AUTO_PORT_LABEL, *ports), options.port or AUTO_PORT_LABEL, "virtual needs no hardware."
        )
        self.sensors = _create_editable_list(
            SENSOR_PRESETS, options.sensors or ALL_SENSORS_LABEL, "Any positions, as in 1,4,5,7."
        )
        self.ranges = _create_editable_list(
            map(str, RANGES_G), options.ranges, "2,7:8 is 2 g, but 8 g for sensor 7."
        )
        self.rate = create_selector("{} Hz", RATES_HZ, options.sample_rate_hz)
        self.subject = QLineEdit(options.subject)
        self.posture = _create_editable_list(POSTURE_PRESETS, options.posture)
        self.seconds = QSpinBox(maximum=MAX_DURATION_H * 3600, singleStep=60, suffix=" s")
        self.seconds.setSpecialValueText("until stopped")
        self.seconds.setValue(max(1, round(options.seconds)) if options.seconds else 0)
        self.output_path = QLineEdit(str(options.output_path or ""), placeholderText="date and time")
        browse_button = create_button("\N{HORIZONTAL ELLIPSIS}", self._browse, tooltip="Choose the file.")
        browse_button.setFixedWidth(BROWSE_BUTTON_WIDTH_PX)
        self.server_url = QLineEdit(targets.server_url, placeholderText="no server")
        self.server_url.setToolTip("A server's address. The token is in CHESTWAVE_TOKEN.")
        self.lsl = create_checkbox(
            "Publish",
            targets.lsl,
            "Publish the sensors, the waveform and the markers on Lab Streaming Layer.",
        )
        self.lsl_markers = QLineEdit(targets.lsl_markers, placeholderText="markers from")
        self.lsl_markers.setToolTip("The name of an LSL stream whose markers go into the recording.")
        self.airflow = create_checkbox("Mask", options.airflow)
        self.mounting = create_checkbox(
            "Standard mounting",
            options.standard_mounting,
            "x to the subject's left, y to the head, z out of the skin. Gives the posture.",
        )
        rows: dict[str, dict[QWidget, int]] = {
            "Port": {self.port: 1},
            "Sensors": {self.sensors: 1},
            "Range (g)": {self.ranges: 1, self.rate: 1},
            "Subject": {self.subject: 1},
            "Posture": {self.posture: 1},
            "Length": {self.seconds: 1},
            "File": {self.output_path: 1, browse_button: 0},
            "Send to": {self.server_url: 1},
            "LSL": {self.lsl: 1, self.lsl_markers: 2},
        }
        layout = QFormLayout(self, verticalSpacing=4)
        layout.setContentsMargins(0, 0, 0, 0)
        for label, weights in rows.items():
            layout.addRow(label, fill_layout(QHBoxLayout(), weights))
        layout.addRow(fill_layout(QHBoxLayout(), {self.airflow: 1, self.mounting: 2}))

    def get_options(self) -> RecordOptions:
        port, sensors = self.port.currentText().strip(), self.sensors.currentText().strip()
        return RecordOptions(
            output_path=self._get_output_path(),
            seconds=self.seconds.value() or None,
            port=None if port in ("", AUTO_PORT_LABEL) else port,
            subject=self.subject.text(),
            posture=self.posture.currentText(),
            sensors=None if sensors.lower() in ("", ALL_SENSORS_LABEL) else sensors,
            ranges=self.ranges.currentText(),
            sample_rate_hz=self.rate.currentData(),
            airflow=self.airflow.isChecked(),
            standard_mounting=self.mounting.isChecked(),
            targets=OutputTargets(
                self.server_url.text().strip(),
                self._allow_http,
                self.lsl.isChecked(),
                self.lsl_markers.text(),
            ),
        )

    def set_ports(self, ports: tuple[str, ...]) -> None:
        if ports != self._ports:
            self._ports, text = ports, self.port.currentText()
            self.port.clear()
            self.port.addItems([AUTO_PORT_LABEL, *ports])
            self.port.setEditText(text)

    def suggest_next_file_name(self) -> None:
        """Change p01.cwr to p01-2.cwr, p01-3.cwr and so on, because a recording is never overwritten."""
        if (path := self._get_output_path()) and lexists(path):
            stem = path.stem.rpartition("-")[0] if str(path) == self._suggested_name else path.stem
            names = (str(path.with_stem(f"{stem}-{number}")) for number in count(2))
            self._suggested_name = next(name for name in names if not lexists(name))
            self.output_path.setText(self._suggested_name)

    def _get_output_path(self) -> Path | None:
        text = expanduser(self.output_path.text().strip())
        return Path(text if Path(text).suffix else f"{text}.cwr") if text else None

    def _browse(self) -> None:
        name, _ = QFileDialog.getSaveFileName(
            self,
            "Record to",
            self.output_path.text(),
            "Recordings (*.cwr)",
            options=QFileDialog.Option.DontConfirmOverwrite,
        )
        self.output_path.setText(name or self.output_path.text())


def _create_editable_list(presets: Iterable[str], text: str, tooltip: str = "") -> QComboBox:
    box = QComboBox(
        editable=True,
        insertPolicy=QComboBox.InsertPolicy.NoInsert,
        sizeAdjustPolicy=QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon,
    )
    box.setCompleter(None)  # type: ignore[arg-type]
    box.addItems(list(presets))
    box.setEditText(text)
    box.setToolTip(tooltip)
    return box
