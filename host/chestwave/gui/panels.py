"""The widgets around the plots, and the theme and factory functions that they share."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from PySide6.QtCore import QLineF, QPointF, QRectF, QSignalBlocker, Qt
from PySide6.QtGui import QColor, QFont, QMouseEvent, QPainter, QPaintEvent, QPalette, QPen, QShortcut
from PySide6.QtWidgets import (
    QApplication,
    QBoxLayout,
    QCheckBox,
    QComboBox,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLayout,
    QLineEdit,
    QPushButton,
    QSizePolicy,
    QSlider,
    QVBoxLayout,
    QWidget,
)

from chestwave.core.annotations import INHALE_MARKER_TEXT
from chestwave.core.errors import sanitize_line
from chestwave.gui.state import FAULT_HINTS, UNKNOWN_SENSOR_STATE, Severity, StatusText, ViewState
from chestwave.io.formats.cwr_layout import MAX_TEXT_LENGTH
from chestwave.report import palette

ALARM_COLOUR = "#b3261e"
SEVERITY_COLOURS: dict[Severity, str] = {
    "normal": palette.BACKGROUND_COLOUR,
    "active": palette.BLUE,
    "warning": palette.tint(palette.ORANGE, 0.35),
    "alarm": ALARM_COLOUR,
}
SENSOR_COLOURS = palette.SENSOR_STATE_COLOURS | {
    UNKNOWN_SENSOR_STATE: palette.GRID_COLOUR,
    "missing": palette.TEXT_COLOUR,
    "miswired": palette.TEXT_COLOUR,
}
# Nine letters fit between two sensors.
SHORT_STATE_LABELS = {"intermittent": "dropouts", UNKNOWN_SENSOR_STATE: ""}
MARKER_KEYS = {
    "M": "mark",
    "I": INHALE_MARKER_TEXT,
    "1": "hold",
    "2": "breathe",
    "3": "cough",
    "4": "talk",
    "5": "move",
}
INHALE_TOOLTIP = "Press I as the subject begins to breathe in. That sets the polarity of the waveform."
REPLAY_SPEEDS = (1, 2, 4, 8)
SEEK_STEP_S = 10
FONT_SIZE_PX, MESSAGE_HEIGHT_PX, BUTTON_PADDING_PX, MIN_TORSO_HEIGHT_PX = 13, 42, 14, 220
LABEL_HEIGHT_CM = 2.1


def apply_theme() -> None:
    """Use a light theme on every desktop, because the plot colours are chosen for white."""
    role, disabled = QPalette.ColorRole, QPalette.ColorGroup.Disabled
    colours = QPalette(QColor(palette.BACKGROUND_COLOUR), QColor(palette.tint(palette.GRID_COLOUR, 0.4)))
    for text_role in (role.WindowText, role.Text, role.ButtonText):
        colours.setColor(text_role, palette.TEXT_COLOUR)
        # The form is disabled during a recording, but must stay legible.
        disabled_colour = palette.GREY if text_role == role.ButtonText else palette.MUTED_TEXT_COLOUR
        colours.setColor(disabled, text_role, disabled_colour)
    colours.setColor(role.PlaceholderText, palette.GREY)
    colours.setColor(role.Highlight, palette.BLUE)
    QApplication.setStyle("Fusion")
    QApplication.setFont(create_font(FONT_SIZE_PX))
    QApplication.setPalette(colours)


def create_font(size_px: int, bold: bool = False) -> QFont:
    font = QApplication.font()
    font.setPixelSize(size_px)
    font.setBold(bold)
    return font


def bind_shortcut(parent: QWidget, key: str, action: Callable[[], object]) -> None:
    QShortcut(key, parent, autoRepeat=False).activated.connect(action)


def configure_control[Control: QWidget](control: Control, tooltip: str = "") -> Control:
    """Set the `tooltip`, and keep clicks from taking the focus, or Space would later activate `control`."""
    control.setToolTip(tooltip)
    control.setFocusPolicy(Qt.FocusPolicy.TabFocus)
    return control


def create_button(text: str, action: Callable[[], object], key: str = "", tooltip: str = "") -> QPushButton:
    """Return a button that calls `action` when it is clicked, or when the shortcut `key` is pressed."""
    button = configure_control(QPushButton(text), tooltip or f"Press {key}.")
    button.clicked.connect(lambda: action())
    bind_shortcut(button, key, button.click)
    return button


def create_checkbox(text: str, checked: bool, tooltip: str = "") -> QCheckBox:
    checkbox = configure_control(QCheckBox(text), tooltip)
    checkbox.setChecked(checked)
    return checkbox


def create_selector(label_format: str, values: tuple[int, ...], current: int) -> QComboBox:
    """Return a drop-down list with `values` as its item data."""
    box = configure_control(QComboBox())
    for value in values:
        box.addItem(label_format.format(value), value)
    box.setCurrentIndex(box.findData(current))
    return box


def fill_layout(layout: QBoxLayout, weights: Mapping[Any, int], margin_px: int = 0) -> QBoxLayout:
    """Add the widgets and layouts in `weights` to `layout` with their stretch factors, and return it."""
    layout.setContentsMargins(margin_px, margin_px, margin_px, margin_px)
    for item, weight in weights.items():
        if isinstance(item, QLayout):
            layout.addLayout(item, weight)
        else:
            layout.addWidget(item, weight)
    return layout


def _set_severity(widget: QWidget, severity: Severity) -> None:
    colour = SEVERITY_COLOURS[severity]
    style_sheet = f"background: {colour}; color: {palette.select_text_colour(colour)}; border-radius: 5px;"
    if widget.styleSheet() != style_sheet:  # Setting it forces a new layout.
        widget.setStyleSheet(style_sheet)


class ElidedLabel(QLabel):
    """A label that never interprets its text as HTML, and never widens the window."""

    def __init__(self, text: str = "", size_px: int = FONT_SIZE_PX, bold: bool = False) -> None:
        super().__init__(text, textFormat=Qt.TextFormat.PlainText)
        self.setFont(create_font(size_px, bold))
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)

    def set_elided_text(self, text: str) -> None:
        # Word wrap gives two lines, and leaves the end of the first one empty.
        width_px = int(self.contentsRect().width() * (1.8 if self.wordWrap() else 1))
        self.setText(
            self.fontMetrics().elidedText(sanitize_line(text), Qt.TextElideMode.ElideMiddle, width_px)
        )


class MessageLabel(ElidedLabel):
    """A coloured message of two lines. Its height is fixed, so that an alarm does not move the plots."""

    def __init__(self, size_px: int = FONT_SIZE_PX, bold: bool = False) -> None:
        super().__init__("", size_px, bold)
        self.setWordWrap(True)
        self.setContentsMargins(10, 0, 10, 0)
        self.setFixedHeight(MESSAGE_HEIGHT_PX)

    def set_message(self, text: str, severity: Severity) -> None:
        self.set_elided_text(text)
        _set_severity(self, severity)


class Tile(QFrame):
    def __init__(self, title: str) -> None:
        super().__init__()
        self.value, self.note = ElidedLabel(size_px=26, bold=True), ElidedLabel(size_px=12)
        labels = dict.fromkeys((ElidedLabel(title, size_px=12), self.value, self.note), 0)
        fill_layout(QVBoxLayout(self), labels, margin_px=7).setSpacing(0)

    def set_status(self, status: StatusText) -> None:
        self.value.set_elided_text(status.value)
        self.note.set_elided_text(status.note)
        _set_severity(self, status.severity)


class MarkerBar(QWidget):
    def __init__(self, add_marker: Callable[[str], object]) -> None:
        super().__init__()
        self._add_marker = add_marker
        weights: dict[QWidget, int] = {QLabel("Markers"): 0}
        for key, text in MARKER_KEYS.items():
            tooltip = INHALE_TOOLTIP if text == INHALE_MARKER_TEXT else ""
            button = create_button(f"{key}  {text}", partial(add_marker, text), key, tooltip)
            button.setFixedWidth(button.fontMetrics().horizontalAdvance(button.text()) + BUTTON_PADDING_PX)
            weights[button] = 0
        self._input = QLineEdit(placeholderText="T  your own, then Enter", maxLength=MAX_TEXT_LENGTH)
        self._input.returnPressed.connect(self._submit_text)
        fill_layout(QHBoxLayout(self), weights | {self._input: 1})
        bind_shortcut(self, "T", self._input.setFocus)
        bind_shortcut(self, "Esc", self._input.clearFocus)

    def _submit_text(self) -> None:
        if text := self._input.text().strip():
            self._add_marker(text)
        self._input.clear()
        self._input.clearFocus()


class ReplayBar(QWidget):
    def __init__(self, play: Callable[[float], object], seek: Callable[[float], object]) -> None:
        super().__init__()
        self._is_playing = False
        self._speed = speed = create_selector("{}\N{MULTIPLICATION SIGN}", REPLAY_SPEEDS, 1)
        speed.activated.connect(lambda: play(speed.currentData() if self._is_playing else 0))
        self._button = create_button(
            "", lambda: play(0 if self._is_playing else speed.currentData()), "Space"
        )
        self.slider = slider = QSlider(Qt.Orientation.Horizontal)
        slider.setTracking(False)
        slider.setPageStep(SEEK_STEP_S)
        slider.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        slider.valueChanged.connect(seek)
        fill_layout(QHBoxLayout(self), {self._button: 0, speed: 0, slider: 1})
        bind_shortcut(self, "Left", lambda: slider.setValue(slider.value() - SEEK_STEP_S))
        bind_shortcut(self, "Right", lambda: slider.setValue(slider.value() + SEEK_STEP_S))

    def set_view(self, view: ViewState) -> None:
        self._is_playing = bool(view.speed)
        self._button.setText("Pause" if self._is_playing else "Play")
        if self._is_playing and not self._speed.view().isVisible():
            self._speed.setCurrentIndex(self._speed.findData(int(view.speed)))
        if not self.slider.isSliderDown():
            with QSignalBlocker(self.slider):
                self.slider.setMaximum(round(view.duration_s or 0))
                self.slider.setValue(round(view.status.elapsed_s))


class TorsoMap(QWidget):
    """The sensors on a torso, coloured by state. Without known positions, the torso is not drawn."""

    def __init__(self) -> None:
        super().__init__(minimumHeight=MIN_TORSO_HEIGHT_PX, toolTip="Click a sensor to see its axes alone.")
        #: The sensor that the user clicked, or 0.
        self.selected_sensor = 0
        self._view = ViewState()

    def set_view(self, view: ViewState) -> None:
        if (view.sensor_states, view.has_positions) != (self._view.sensor_states, self._view.has_positions):
            self._view = view
            self.selected_sensor = self.selected_sensor if self.selected_sensor in view.sensor_states else 0
            self.update()

    def to_pixels(self, point: palette.Point) -> QPointF:
        _, _, bottom_cm, top_cm = palette.BOUNDS_CM
        offset_cm = QPointF(point[0], (bottom_cm + top_cm) / 2 - point[1])
        return QPointF(self.rect().center()) + offset_cm * self._px_per_cm

    def mousePressEvent(self, event: QMouseEvent) -> None:
        radius_px = palette.SYMBOL_RADIUS_CM * self._px_per_cm
        clicked_sensors = (
            sensor
            for sensor, point in palette.POSITIONS_CM.items()
            if sensor in self._view.sensor_states.keys() - {self.selected_sensor}
            and QLineF(event.position(), self.to_pixels(point)).length() <= radius_px
        )
        self.selected_sensor = next(clicked_sensors, 0)
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            if self._view.has_positions:
                self._draw_torso(painter)
            else:
                self._draw_text(painter, (0, 33), "The file does not give sensor positions.")
            for sensor, point in palette.POSITIONS_CM.items():
                if self._view.has_positions or sensor in self._view.sensor_states:
                    self._draw_sensor(painter, sensor, point)

    @property
    def _px_per_cm(self) -> float:
        left, right, bottom, top = palette.BOUNDS_CM
        return min(self.width() / (right - left), self.height() / (top - bottom))

    def _draw_torso(self, painter: QPainter) -> None:
        painter.setPen(QColor(palette.GREY))
        painter.setBrush(QColor(palette.BACKGROUND_COLOUR))
        painter.drawPolygon([self.to_pixels(point) for point in palette.OUTLINE_CM])
        painter.setPen(QPen(QColor(palette.GRID_COLOUR), 1.5))
        for line in palette.LANDMARKS_CM:
            painter.drawPolyline([self.to_pixels(point) for point in line])
        self._draw_text(painter, (-21, 6), "subject's\nright")
        self._draw_text(painter, (21, 6), "subject's\nleft")

    def _draw_sensor(self, painter: QPainter, sensor: int, point: palette.Point) -> None:
        state = self._view.sensor_states.get(sensor, "")
        colour = SENSOR_COLOURS[state] if state else palette.BACKGROUND_COLOUR
        outline = QPen(QColor(palette.GREY), 1, Qt.PenStyle.SolidLine if state else Qt.PenStyle.DotLine)
        painter.setPen(QPen(QColor(palette.TEXT_COLOUR), 3) if sensor == self.selected_sensor else outline)
        painter.setBrush(QColor(colour))
        radius_px = palette.SYMBOL_RADIUS_CM * self._px_per_cm * (1 if state else 0.75)
        painter.drawEllipse(self.to_pixels(point), radius_px, radius_px)
        number_colour = palette.select_text_colour(colour) if state else palette.GREY
        self._draw_text(painter, point, str(sensor), number_colour, bold=True)
        label_point = point[0], point[1] - palette.SYMBOL_RADIUS_CM - 0.55 * LABEL_HEIGHT_CM
        label_colour = ALARM_COLOUR if state in FAULT_HINTS else palette.MUTED_TEXT_COLOUR
        label = SHORT_STATE_LABELS.get(state, state)
        self._draw_text(painter, label_point, label, label_colour, bold=state in FAULT_HINTS)

    def _draw_text(
        self,
        painter: QPainter,
        point: palette.Point,
        text: str,
        colour: str = palette.MUTED_TEXT_COLOUR,
        bold: bool = False,
    ) -> None:
        painter.setPen(QColor(colour))
        painter.setFont(create_font(round(LABEL_HEIGHT_CM * self._px_per_cm), bold))
        centre = self.to_pixels(point)
        painter.drawText(
            QRectF(centre, centre), Qt.AlignmentFlag.AlignCenter | Qt.TextFlag.TextDontClip, text
        )
