"""Infer the column roles of a table without a header, if its values are unambiguous."""

import numpy as np

from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import ALL_SENSORS
from chestwave.dsp.arrays import Floats
from chestwave.io.formats.table.cells import is_timestamp, parse_number
from chestwave.io.formats.table.dialect import TableDialect
from chestwave.io.formats.table.labels import is_accelerometer_label, is_label_column, is_other_sensor_label
from chestwave.io.importing.layout import ImportOptions
from chestwave.io.importing.units import ACCELERATION_UNIT_NAMES, is_plausible_gravity

# Files round the magnitude to three decimals or more.
MAGNITUDE_TOLERANCE = 0.01
# A few timestamps may be out of order.
MIN_INCREASING_FRACTION = 0.95


def infer_columns(dialect: TableDialect, options: ImportOptions) -> tuple[str, str]:
    """Return the roles of the columns of `dialect` as a ``--columns`` value, and a notice of them."""
    flag = options.format_flag("columns")
    if dialect.mismatched_header and len(dialect.text_columns) < 3:
        raise ChestwaveError(
            f"the header has {len(dialect.mismatched_header)} names, but the rows have {dialect.cell_count} "
            f"cells: separate them by semicolons if commas are decimal marks, or name the columns with {flag}"
        )
    texts = {c: dialect.get_column(c) for c in sorted(dialect.text_columns) if c < dialect.min_cell_count}
    labels = [c for c, cells in texts.items() if is_label_column(cells, (), True) or len(set(cells)) == 1]
    columns = [c for c in range(dialect.min_cell_count) if c not in labels]
    rows = [
        row for row in dialect.preview_rows if not any(is_other_sensor_label(row[c]) for c in labels)
    ] or dialect.preview_rows
    table = np.array([[parse_number(row[c], dialect.decimal) for c in columns] for row in rows], dtype=float)
    table[~(np.abs(table) < np.finfo(np.float32).max)] = np.nan
    has_datetime = is_timestamp(rows[0][columns[0]])
    has_time = len(columns) != 3 and (has_datetime or _is_increasing(table[:, 0]))
    # A serial monitor's timestamp may be followed by the board's, which is more accurate.
    has_two_times = (
        has_datetime
        and len(columns) % 3 == 2
        and len(columns) > 2
        and _is_increasing(table[:, 1])
        and bool(np.mean(np.diff(table[:, 1]) > 1) > 0.5)
    )
    roles = ["-"] * has_two_times + ["time"] * has_time
    has_accelerometer_label = any(is_accelerometer_label(row[c]) for row in rows for c in labels)
    sensor_count = _infer_sensor_count(table[:, len(roles) :][:, : 3 if has_accelerometer_label else None])
    if not sensor_count or options.reference_only or len(labels) < len(texts):
        example = "time,flow" if options.reference_only or dialect.min_cell_count < 3 else "time,x,y,z,-,flow"
        raise ChestwaveError(
            f"there is no header, and the values do not identify the {dialect.min_cell_count} columns: "
            f"name them in order, as in {flag} {example}"
        )
    roles += [f"a{sensor + 1}_{axis}" for sensor in range(sensor_count) for axis in "xyz"]
    prefix = "two times, " if has_two_times else "time, " if has_time else ""
    axes = "x, y, z" if sensor_count == 1 else f"x, y, z of sensors 1 to {sensor_count}"
    suffix = {0: "", 1: " and left out the last"}.get(len(columns) - len(roles), " and left out the rest")
    for column in labels:
        roles.insert(column, "-")
    notice = f"no header: took the columns as {prefix}{axes}{suffix}; {flag} names them otherwise"
    return ",".join(roles), notice


def _is_increasing(values: Floats) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    # The sum alone is not enough: one wrap or restart of the clock can outweigh all other steps.
    advances = len(steps) and (steps.sum() > 0 or np.mean(steps > 0) > 0.5)
    return bool(advances and np.mean(steps >= 0) >= MIN_INCREASING_FRACTION)


def _infer_sensor_count(table: Floats) -> int:
    """Return the number of sensors in the leading columns of `table`, or 0 if it is ambiguous."""
    sensor_count, remainder = divmod(table.shape[1], 3)
    if sensor_count not in ALL_SENSORS or remainder > 1:
        return 0
    if sensor_count == 1 and (
        not remainder
        or np.allclose(np.linalg.norm(table[:, :3], axis=1), table[:, 3], MAGNITUDE_TOLERANCE, 1e-3, True)
    ):
        return 1
    # An extra column could precede the sensors as well as follow them.
    is_ambiguous = remainder and _has_gravity(table[:, 1:])
    return sensor_count if _has_gravity(table[:, : 3 * sensor_count]) and not is_ambiguous else 0


def _has_gravity(table: Floats) -> bool:
    # Every triple must measure gravity in one unit, except an unused position, which is zero.
    magnitudes = np.linalg.norm(np.nan_to_num(table).mean(axis=0).reshape(-1, 3), axis=1)
    return any(
        all(map(is_plausible_gravity, magnitudes[magnitudes > 0] / unit)) for unit in ACCELERATION_UNIT_NAMES
    )
