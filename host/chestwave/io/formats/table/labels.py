"""Split a long-format table, in which a label column identifies the sensor or device of each row."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import ALL_SENSORS
from chestwave.dsp.arrays import Floats, Ints, Mask
from chestwave.io.formats.table.cells import parse_number
from chestwave.io.formats.table.dialect import TableDialect
from chestwave.io.formats.table.rows import LabelColumn, TableColumns
from chestwave.io.importing.axes import GRAVITY_HINT
from chestwave.io.importing.grid import InvalidTimestampsError
from chestwave.io.importing.layout import ChannelLayout
from chestwave.io.importing.limits import MAX_ABS_VALUE
from chestwave.io.importing.names import (
    LINEAR_ACCELERATION_PATTERN,
    SENSOR_NUMBER_AFFIX_PATTERN,
    ChannelName,
    format_names,
)
from chestwave.io.importing.timestamps import parse_datetimes
from chestwave.io.importing.units import estimate_gravity, infer_acceleration_unit, is_plausible_gravity

DEVICE_REGEX = r"sensor|sens|device|dev|imu|node|mac|addr|address|acc|accel|accelerometer|chip|board"
LABEL_COLUMN_PATTERN = re.compile(
    rf"({DEVICE_REGEX}|tag|source|src|stream|channel|ch|unit|module|type|kind|id|name|data|location|position"
    r"|pos|placement|site|body|serial|number|no|nr|num|index|idx|ble|bt|event|label|modality|topic){1,4}"
)
SENSOR_TYPE_COLUMN_PATTERN = re.compile(r"sensor|stream|modality|(sensor|data)?(type|kind)|sensorname")
ACCELEROMETER_LABEL_PATTERN = re.compile(r"(?<![a-z])(type|total|raw)?acc(?!ura|ess|ept|elerating)")
OTHER_SENSOR_LABEL_PATTERN = re.compile(
    r"gyr|magnet|(?<![a-z])(mag|gps|ppg|ecg|hr|temp)(?![a-z])|grav|rotat|orient|quat|euler|angular|compass"
    r"|pressure|baro|proximity|temperature|battery"
)
# A label column has few distinct values, each in many rows.
MAX_LABEL_COUNT, MIN_ROWS_PER_LABEL = 40, 4
# The label of concurrent sensors changes in at least this fraction of the rows, even with large packets.
MIN_ALTERNATION_FRACTION = 0.005
# A column with an unknown name holds labels if this fraction of its cells repeats cyclically.
MIN_CYCLIC_FRACTION = 0.8
# The maximum ratio of a gyroscope's static magnitude to an accelerometer's, in any units.
MAX_GYROSCOPE_RATIO = 0.25
# The minimum ratio of the difference between two sensors' rows to that between one sensor's.
MIN_SENSOR_JUMP_RATIO = 3
# Vibration can make rows with distinct timestamps alternate by this fraction of their magnitude.
MAX_VIBRATION_RATIO = 0.6
ANDROID_ACCELEROMETER_TYPE = "1"


def is_accelerometer_label(label: str) -> bool:
    words = " ".join(ChannelName.parse(label).tokens)
    return bool(ACCELEROMETER_LABEL_PATTERN.search(words)) and not is_other_sensor_label(label)


def is_other_sensor_label(label: str) -> bool:
    name = ChannelName.parse(label)
    return bool(
        OTHER_SENSOR_LABEL_PATTERN.search(" ".join(name.tokens))
        or LINEAR_ACCELERATION_PATTERN.search("".join(name.tokens))
    )


def is_label_column(cells: Sequence[str], tokens: Sequence[str], is_text: bool) -> bool:
    """Return whether a column's first `cells` and the `tokens` of its name suggest sensor labels."""
    if len(set(cells)) > min(MAX_LABEL_COUNT, len(cells) / MIN_ROWS_PER_LABEL):
        return False
    if LABEL_COLUMN_PATTERN.fullmatch("".join(tokens)):
        return is_text or not any("." in cell.removesuffix(".0") for cell in cells)
    return is_text and (_is_cyclic(cells) or any(map(is_accelerometer_label, set(cells))))


def find_label_columns(dialect: TableDialect, layout: ChannelLayout) -> list[int]:
    """Return the columns of `dialect` that may hold sensor labels, of those that `layout` does not use.

    Raises
    ------
    ChestwaveError
        If the rows alternate between sensors, but no column identifies them.
    """
    if layout.label_columns is not None or not layout.sensor_columns:
        return layout.label_columns or []
    used_columns = {*layout.signal_columns.values(), *layout.time_columns}
    unused = {c: dialect.get_column(c) for c in range(len(layout.names)) if c not in used_columns}
    columns = [
        c for c in unused if is_label_column(unused[c], layout.names[c].tokens, c in dialect.text_columns)
    ]
    row_count = len(dialect.preview_rows)
    if any(len(set(unused[c])) > 1 for c in columns) or row_count < MIN_ROWS_PER_LABEL * len(ALL_SENSORS):
        return columns
    # Cyclic numbers may also count the samples of a packet, in which case the signal does not alternate.
    for column, cells in unused.items():
        period = len(set(cells))
        if period in ALL_SENSORS and _is_cyclic(cells) and _compute_alternation(dialect, layout, period):
            return [*columns, column]
    time_count = len(set(dialect.get_column(layout.time_columns[0]))) if layout.time_columns else row_count
    rows_per_time = round(row_count / time_count)
    period = rows_per_time if 1 < rows_per_time <= len(ALL_SENSORS) else 2
    if _compute_alternation(dialect, layout, period) > (
        0 if period == rows_per_time else MAX_VIBRATION_RATIO
    ):
        raise ChestwaveError(
            f"the rows seem to alternate among {period} sensors: name the label column with "
            "--columns sensor=NAME, or read all rows as one sensor with --columns sensor=none"
        )
    return columns


def split_by_sensor(
    rows: TableColumns, layout: ChannelLayout, has_timestamps: bool, notices: list[str]
) -> list[tuple[str, ChannelLayout, TableColumns]]:
    """Return the label, the layout and the rows of each accelerometer in `rows`.

    A table without labels is returned whole. Unless `has_timestamps`, its time column is a sample counter.
    Skipped rows and assigned positions are reported in `notices`.
    """
    if not rows.labels:
        return [("", layout, rows)]
    times = None
    if isinstance(rows.timestamps, np.ndarray):
        times = rows.timestamps if has_timestamps else None
    elif rows.timestamps is not None and any(len(texts) > 1 for texts, _ in rows.labels.values()):
        with suppress(InvalidTimestampsError):
            times = parse_datetimes(rows.timestamps).seconds
    vectors = np.column_stack([array.read() for array in rows.values[:3]])
    groups = _group_rows_by_label(rows.labels, layout, vectors, times, notices)
    if len(groups) == 1 and (layout.selectors_applied or not layout.selectors):
        return [("", layout, rows.select_rows(*groups.values()))]
    if len(layout.sensor_columns) != 1:
        raise ChestwaveError(
            "its rows have sensor labels, so it needs one x, one y and one z: choose them with --columns, "
            "or ignore the labels with --columns sensor=none"
        )
    (axes,) = layout.sensor_columns.values()
    layout = replace(layout, selectors_applied=True)
    return [
        (label, replace(layout, sensor_columns={sensor: axes}), rows.select_rows(groups[label]))
        for sensor, label in _assign_positions(list(groups), layout.selectors, notices).items()
    ]


def _is_cyclic(cells: Sequence[str]) -> bool:
    period = len(set(cells))
    match_count = sum(a == b for a, b in zip(cells, cells[period:], strict=False))
    return period > 1 and "" not in cells and match_count > MIN_CYCLIC_FRACTION * len(cells)


def _compute_alternation(dialect: TableDialect, layout: ChannelLayout, period: int) -> float:
    """Return the relative step between adjacent rows if rows `period` apart are much closer, or else 0."""
    axes = next(iter(layout.sensor_columns.values()))
    values = [[parse_number(row[c], dialect.decimal) for c in axes] for row in dialect.preview_rows]
    vectors = np.nan_to_num(np.array(values, float)).clip(-MAX_ABS_VALUE, MAX_ABS_VALUE)
    vectors = vectors[vectors.any(axis=1)]
    if len(vectors) <= MIN_ROWS_PER_LABEL * period:
        return 0
    steps = {lag: np.median(np.abs(vectors[lag:] - vectors[:-lag]).sum(axis=1)) for lag in (1, period)}
    magnitude = np.abs(vectors).sum(axis=1).max()
    return float(steps[1] / magnitude) if steps[1] > MIN_SENSOR_JUMP_RATIO * steps[period] else 0


def _group_rows_by_label(
    labels: Mapping[int, LabelColumn],
    layout: ChannelLayout,
    vectors: Floats,
    times: Floats | None,
    notices: list[str],
) -> dict[str, Ints]:
    """Return the row indices of each accelerometer by its label. `times` may be in any unit."""
    row_mask = np.ones(len(vectors), bool)
    for column, (texts, codes) in labels.items():
        name = layout.names[column]
        # In other columns, a label such as "rotation" may name an exercise.
        if (
            layout.label_columns
            or SENSOR_TYPE_COLUMN_PATTERN.fullmatch("".join(name.tokens))
            or any(map(is_accelerometer_label, texts))
            or _distinguishes_sensors(codes, name, vectors, times)
        ):
            row_mask &= _compute_accelerometer_mask(texts, name, notices)[codes]
    is_explicit = layout.label_columns or (
        layout.selectors and len(labels) == 1 and not layout.selectors_applied
    )
    groups: dict[str, Ints] = {"": np.flatnonzero(row_mask)}
    for column, (texts, codes) in labels.items():
        parent_groups, groups = groups, {}
        for prefix, rows in parent_groups.items():
            if is_explicit or _distinguishes_sensors(
                codes[rows], layout.names[column], vectors[rows], None if times is None else times[rows]
            ):
                groups |= {
                    f"{prefix} {texts[c]}".strip(): rows[codes[rows] == c] for c in np.unique(codes[rows])
                }
            else:
                groups[prefix] = rows
    # A corrupt line creates a label of its own.
    rare_labels = [label for label, rows in groups.items() if len(rows) < MIN_ROWS_PER_LABEL]
    if 0 < len(rare_labels) < len(groups):
        notices.append(f"left out the few rows of {format_names(rare_labels)}")
        groups = {label: rows for label, rows in groups.items() if label not in rare_labels}
    if len(groups) < 2 or layout.selectors or any(map(is_accelerometer_label, groups)):
        return groups
    return _select_gravity_groups(groups, vectors, notices)


def _compute_accelerometer_mask(texts: list[str], name: ChannelName, notices: list[str]) -> Mask:
    """Return which of the labels `texts`, of the column `name`, may denote an accelerometer."""
    selected = [text for text in texts if is_accelerometer_label(text)]
    if {"sensor", "type"} <= {*name.tokens} and all(map(str.isdecimal, texts)):
        selected = [text for text in texts if text == ANDROID_ACCELEROMETER_TYPE]
    selected = (
        [text for text in selected if "uncal" not in text.casefold()]
        or selected
        or [text for text in texts if not is_other_sensor_label(text)]
    )
    if not selected:
        if any(LINEAR_ACCELERATION_PATTERN.search("".join(ChannelName.parse(text).tokens)) for text in texts):
            raise ChestwaveError(
                f"gravity was removed from the rows of {format_names(texts)}: {GRAVITY_HINT}"
            )
        raise ChestwaveError(
            f"{name.text!r} says that its rows are of {format_names(texts)}, not of an accelerometer: "
            "give the accelerometer's file, or ignore that column with --columns sensor=none"
        )
    selected_set = set(selected)
    if skipped := [text for text in texts if text not in selected_set]:
        notices.append(
            f"read the rows of {format_names(selected)}, and passed over those of {format_names(skipped)}"
        )
    return np.array([text in selected_set for text in texts])


def _distinguishes_sensors(codes: Ints, name: ChannelName, vectors: Floats, times: Floats | None) -> bool:
    """Return whether the label `codes` denote concurrent sensors, not consecutive postures or trials."""
    changes = np.flatnonzero(np.diff(codes))
    counts = np.bincount(codes)
    if not 2 <= np.count_nonzero(counts >= MIN_ROWS_PER_LABEL) <= MAX_LABEL_COUNT:
        return False
    label_count = int(np.count_nonzero(counts))
    is_device_column = re.search(DEVICE_REGEX, "".join(name.tokens))
    steps = np.ones(len(changes)) if times is None else times[changes + 1] - times[changes]
    # Each sensor may have one block of rows, between which the time goes back.
    if len(changes) <= max(3 * label_count, MIN_ALTERNATION_FRACTION * len(codes)):
        return bool((steps < 0).any() or (is_device_column and len(changes) < label_count))
    # A classifier's output changes irregularly, while the time and the signal stay continuous.
    is_periodic = np.ptp(np.percentile(np.diff(changes), [25, 75])) == 0
    jumps = np.nan_to_num(np.abs(np.diff(vectors, axis=0)).sum(axis=1))
    inner_jumps = np.delete(jumps, changes)
    is_smooth = len(inner_jumps) and np.median(jumps[changes]) <= MIN_SENSOR_JUMP_RATIO * np.median(
        inner_jumps
    )
    return bool(is_device_column or is_periodic or (steps <= 0).any() or not is_smooth)


def _select_gravity_groups(groups: dict[str, Ints], vectors: Floats, notices: list[str]) -> dict[str, Ints]:
    # Where the labels are arbitrary codes, only gravity identifies the accelerometers.
    magnitudes = np.array([estimate_gravity(vectors[rows], rate_hz=1) for rows in groups.values()])
    gravity_mask = np.array([*map(is_plausible_gravity, magnitudes / infer_acceleration_unit(magnitudes))])
    if not gravity_mask.any():
        gravity_mask = magnitudes > MAX_GYROSCOPE_RATIO * np.fmax.reduce(magnitudes)
    # An all-zero sensor keeps its position, as in a wide table.
    skipped = [
        label
        for (label, rows), has_gravity in zip(groups.items(), gravity_mask, strict=True)
        if not has_gravity and vectors[rows].any()
    ]
    if not 0 < len(skipped) < len(groups):
        return groups
    notices.append(f"passed over the rows of {format_names(skipped)}, which do not show gravity")
    return {label: rows for label, rows in groups.items() if label not in skipped}


def _assign_positions(labels: list[str], selectors: Mapping[int, str], notices: list[str]) -> dict[int, str]:
    """Return the label at each position: by `selectors`, by the numbers in `labels`, or in sorted order."""
    if selectors:
        positions = {sensor: _match_label(labels, sensor, selectors[sensor]) for sensor in sorted(selectors)}
        if len(set(positions.values())) < len(positions):
            raise ChestwaveError("--columns puts one sensor at two positions: give each label once")
        return positions
    if len(labels) > len(ALL_SENSORS):
        raise ChestwaveError(
            f"its rows are of {len(labels)} sensors ({format_names(labels)}), and there are 10 positions: "
            f"choose as in --columns a2={labels[0]}, or read all as one sensor with --columns sensor=none"
        )
    numbered = {
        int(match[2]): label
        for label in labels
        if (match := re.fullmatch(r"([a-z]*)[ _#-]*(\d\d?)(\.0)?", label.casefold()))
        and SENSOR_NUMBER_AFFIX_PATTERN.fullmatch(match[1])
    }
    has_positions = len(numbered.keys() & ALL_SENSORS) == len(labels)
    positions = dict(sorted(numbered.items()) if has_positions else enumerate(sorted(labels), 1))
    description = ", ".join(f"{label!r} is sensor {sensor}" for sensor, label in positions.items())
    notices.append(
        f"split the rows by their labels{'' if has_positions else ', which state no position'}: "
        f"{description}; --columns a2={labels[0]} and the like give positions, "
        "and sensor=none reads all as one"
    )
    return positions


def _match_label(labels: list[str], sensor: int, selector: str) -> str:
    partial_matches = [label for label in labels if selector.casefold() in label.casefold()]
    matches = [label for label in labels if label.casefold() == selector.casefold()] or partial_matches
    if len(matches) != 1:
        raise ChestwaveError(
            f"--columns a{sensor}={selector} fits {len(matches)} of the rows' labels "
            f"({format_names(labels)}): give one"
        )
    return matches[0]
