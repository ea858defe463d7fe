"""Assign a role to each column or channel, from the user's import options and otherwise from its name."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import ALL_SENSORS
from chestwave.io.importing.axes import assign_sensors_by_name, assign_sensors_by_selector, find_axis_groups
from chestwave.io.importing.limits import MAX_ABS_VALUE, validate_sample_rate
from chestwave.io.importing.names import (
    SECONDS_PER_UNIT,
    UNITS_PER_G,
    ChannelName,
    ReferenceKind,
    format_names,
    normalize_name_path,
    normalize_unit,
)

#: The column that the user has given for each role, or None for ``none``.
type _Assignments = dict[str, int | None]

REFERENCE_KINDS: tuple[ReferenceKind, ...] = ("flow", "belt")
BREATHING_TOKENS = {"resp", "respiration", "respiratory", "breath", "breaths", "breathing"}
SENSOR_BY_ROLE = {f"a{sensor}": sensor for sensor in ALL_SENSORS}
COLUMN_ROLES = {"time", "sensor", *REFERENCE_KINDS, *(f"a{n}_{axis}" for n in ALL_SENSORS for axis in "xyz")}


class NoSignalError(ChestwaveError):
    """The table has no acceleration or breathing signal. Another table in the same archive may have one."""


@dataclass(frozen=True)
class ImportOptions:
    """The user's description of a file. `chestwave.read` documents each option."""

    rate_hz: float | None = None
    columns: str | Mapping[str, str | int] | None = None
    units: str | float | None = None
    time_unit: str | None = None
    #: Read only the reference, so that the file's other channels cannot cause an error.
    reference_only: bool = False
    zero: str | float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.rate_hz is not None:
            validate_sample_rate(self.rate_hz, f"give a {self.format_flag('rate')} in that range")
        if self.time_unit is not None and normalize_unit(self.time_unit) not in SECONDS_PER_UNIT:
            raise ChestwaveError(f"{self.time_unit!r} is not a unit of time: give s, ms, us, ns or min")
        if self.units is not None and not 0 < self.units_per_g < math.inf:
            raise ChestwaveError(
                f"{self.units!r} is not a unit of acceleration: give g, mg, m/s2, or the counts in 1 g"
            )
        if len(self.zero_offsets) not in (1, 3) or not all(abs(z) < MAX_ABS_VALUE for z in self.zero_offsets):
            raise ChestwaveError(
                f"{self.zero!r} is not a zero offset: give what an axis reads at 0 g, as in --zero 512, "
                "or one for each axis, as in --zero 510,505,520"
            )

    @property
    def zero_offsets(self) -> list[float]:
        """The readings at 0 g, for all axes or for each. Empty if `zero` is invalid."""
        values = self.zero.split(",") if isinstance(self.zero, str) else self.zero
        try:
            return [0.0] if values is None else [float(value) for value in np.ravel(values)]
        except ValueError, TypeError:
            return []

    @property
    def units_per_g(self) -> float:
        """The value of 1 g in `units`, or NaN."""
        try:
            return UNITS_PER_G.get(normalize_unit(str(self.units))) or float(str(self.units))
        except ValueError:
            return math.nan

    @property
    def ignore_time_hint(self) -> str:
        return (
            f"ignore the timestamps with {self.format_flag('columns')} time=none "
            f"and {self.format_flag('rate')}"
        )

    def format_flag(self, name: str) -> str:
        """Return the command-line flag that sets the option `name` for this file."""
        return f"--reference-{name}" if self.reference_only else f"--{name}"


@dataclass
class ChannelLayout:
    """The roles of a file's columns, as zero-based indices into `names`."""

    names: Sequence[ChannelName]
    #: The candidates, in order of preference.
    time_columns: list[int] = field(default_factory=list)
    #: False with ``--columns time=none``.
    use_timestamps: bool = True
    #: The x, y and z columns by sensor position.
    sensor_columns: dict[int, list[int]] = field(default_factory=dict)
    reference_column: int | None = None
    reference_kind: ReferenceKind = "flow"
    notices: list[str] = field(default_factory=list)
    #: A sample counter, which reveals lost samples.
    counter_column: int | None = None
    #: The columns of sensor labels, if the user has given them.
    label_columns: list[int] | None = None
    #: The user's selector for each position, and whether `sensor_columns` results from them.
    selectors: dict[int, str] = field(default_factory=dict)
    selectors_applied: bool = False

    @property
    def signal_columns(self) -> dict[str, int]:
        """The column of each signal by role, such as ``a1_x`` or ``flow``, in the standard table's order."""
        reference: dict[str, int] = (
            {} if self.reference_column is None else {self.reference_kind: self.reference_column}
        )
        return {
            f"a{sensor}_{axis}": column
            for sensor, columns in sorted(self.sensor_columns.items())
            for axis, column in zip("xyz", columns, strict=True)
        } | reference


def find_layout(
    names: Sequence[ChannelName], options: ImportOptions, text_columns: Collection[int] = ()
) -> ChannelLayout:
    """Assign the roles of time, acceleration and reference to a file's columns.

    Parameters
    ----------
    names
        The name of each column.
    options
        The roles in its `columns` take precedence over the names.
    text_columns
        Columns that are not numeric, and so can be neither the reference nor a counter.

    Raises
    ------
    NoSignalError
        If no column is acceleration or a reference.
    """
    assignments, selectors = _parse_columns_option(names, options)
    unassigned = {column: name for column, name in enumerate(names) if column not in assignments.values()}
    layout = ChannelLayout(names, selectors=selectors)
    if "sensor" in assignments:
        layout.label_columns = [] if assignments["sensor"] is None else [assignments["sensor"]]
    if "time" in assignments:
        layout.time_columns = [] if assignments["time"] is None else [assignments["time"]]
        layout.use_timestamps = bool(layout.time_columns)
    else:
        by_name = [c for c, name in unassigned.items() if name.is_time]
        by_unit = [c for c, name in unassigned.items() if name.unit in SECONDS_PER_UNIT]
        layout.time_columns = sorted(by_name or by_unit, key=lambda c: names[c].tokens != ("time",))
        layout.counter_column = next(
            (c for c, name in unassigned.items() if name.is_counter and c not in text_columns), None
        )
    # Polar Sensor Logger, identified by its time column, writes acceleration in mg and magnetic field in G.
    is_polar_export = any(name.tokens == ("sensor", "timestamp") for name in names)
    gauss_names = [name.text for name in names if name.may_be_gauss and name.unit == "g"]
    if is_polar_export and gauss_names and not options.units and assignments.keys() <= {"time"}:
        raise NoSignalError(
            f"{format_names(gauss_names)} are a magnetometer in gauss, not acceleration: give the file of "
            "the accelerometer, or --units g if this is one"
        )
    unassigned = {column: name for column, name in unassigned.items() if column not in layout.time_columns}
    groups = find_axis_groups(unassigned)
    if not options.reference_only:
        assigned = _get_assigned_sensors(assignments)
        selected = {} if assigned else assign_sensors_by_selector(groups, names, selectors)
        layout.sensor_columns = assigned or selected or assign_sensors_by_name(groups, names, layout.notices)
        layout.selectors_applied = bool(selected)
    references = [(kind, assignments[kind]) for kind in REFERENCE_KINDS if assignments.get(kind) is not None]
    if len(references) > 1:
        raise ChestwaveError(
            f"{options.format_flag('columns')} gives both flow and belt: choose one reference"
        )
    if references:
        layout.reference_kind, layout.reference_column = references[0]
    elif assignments.keys().isdisjoint(REFERENCE_KINDS):
        axis_columns = {
            c for axes in groups.values() if len(axes) == 3 for axis in axes.values() for c in axis
        }
        _infer_reference(layout, sorted(unassigned.keys() - axis_columns - {*text_columns}), options)
    if not layout.signal_columns:
        expected = "flow or belt" if options.reference_only else "acceleration, flow or belt"
        example = "flow=2" if options.reference_only else "x=2,y=3,z=4 or belt=2"
        raise NoSignalError(
            f"none of its columns ({format_names([name.text for name in names])}) is named as {expected}: "
            f"say which to read by name or number, as in {options.format_flag('columns')} {example}"
        )
    return layout


def _parse_columns_option(
    names: Sequence[ChannelName], options: ImportOptions
) -> tuple[_Assignments, dict[int, str]]:
    """Return the single columns in `options.columns` by role, and its sensor selectors by position."""
    flag, columns = options.format_flag("columns"), options.columns or {}
    if isinstance(columns, Mapping):
        pairs = [(role, str(selector)) for role, selector in columns.items()]
    elif "=" in columns:
        pairs = [(role, selector) for role, _, selector in (p.partition("=") for p in columns.split(","))]
    else:
        pairs = [
            (role, str(n)) for n, role in enumerate(columns.split(","), 1) if role.strip() not in ("", "-")
        ]
    assignments: _Assignments = {}
    selectors: dict[int, str] = {}
    for raw_role, selector in pairs:
        role = re.sub(r"^(?=[xyz]$)", "a1_", raw_role.strip().casefold())
        if role in SENSOR_BY_ROLE:
            if SENSOR_BY_ROLE[role] in selectors or selector.strip() in selectors.values():
                raise ChestwaveError(f"{flag} repeats a position or a sensor at {raw_role!r}: give each once")
            selectors[SENSOR_BY_ROLE[role]] = selector.strip()
        elif role in COLUMN_ROLES:
            column = _resolve_column(names, selector.strip(), flag)
            if role in assignments or (column is not None and column in assignments.values()):
                raise ChestwaveError(f"{flag} repeats a role or a column at {raw_role!r}: give each once")
            assignments[role] = column
        else:
            raise ChestwaveError(
                f"{flag} has {raw_role!r}: use time, x, y, z, a1_x to a10_z, a1 to a10, sensor, flow or belt"
            )
    return assignments, selectors


def _resolve_column(names: Sequence[ChannelName], selector: str, flag: str) -> int | None:
    if selector.casefold() == "none":
        return None
    if re.fullmatch(r"[0-9]{1,6}", selector) and 1 <= int(selector) <= len(names):
        return int(selector) - 1
    tokens, path = ChannelName.parse(selector).tokens, normalize_name_path(selector)
    # From the strictest match to the loosest. Any part of its path selects a stream's channel or a variable.
    columns = (
        [c for c, name in enumerate(names) if name.text.casefold() == selector.casefold()]
        or [c for c, name in enumerate(names) if normalize_name_path(name.text).endswith(path)]
        or [c for c, name in enumerate(names) if tokens and name.tokens == tokens]
        or [c for c, name in enumerate(names) if path in normalize_name_path(name.text)]
        or [
            c
            for c, name in enumerate(names)
            if tokens and {*tokens} <= {*name.tokens} and not selector.isdecimal()
        ]
    )
    if len(columns) != 1:
        raise ChestwaveError(
            f"{flag} names {selector!r}, which fits {len(columns)} of the columns "
            f"({format_names([n.text for n in names])}): give one name, or a number from 1 to {len(names)}"
        )
    return columns[0]


def _get_assigned_sensors(assignments: _Assignments) -> dict[int, list[int]]:
    sensors = {}
    for sensor in ALL_SENSORS:
        columns = [column for axis in "xyz" if (column := assignments.get(f"a{sensor}_{axis}")) is not None]
        if len(columns) == 3:
            sensors[sensor] = columns
        elif columns:
            raise ChestwaveError(f"--columns gives {len(columns)} of sensor {sensor}'s axes: give x, y and z")
    return sensors


def _infer_reference(layout: ChannelLayout, candidates: list[int], options: ImportOptions) -> None:
    names, texts = layout.names, [name.text for name in layout.names]
    kinds = {column: kind for column in candidates if (kind := names[column].reference_kind)}
    # A force is a belt signal if the device also derives a respiration rate, as Vernier's does.
    if not kinds and any(name.is_derived and BREATHING_TOKENS.intersection(name.tokens) for name in names):
        kinds = {column: "belt" for column in candidates if "force" in names[column].tokens}
    if not kinds:
        return
    # A signal in another stream than the sensors' was recorded as the reference, so it is preferred.
    sources = {names[column].source for column in layout.signal_columns.values()}
    best, *others = sorted(
        kinds, key=lambda c: (names[c].source in sources, names[c].tokens != (kinds[c],), kinds[c] != "flow")
    )
    layout.reference_kind, layout.reference_column = kinds[best], best
    flag = options.format_flag("columns")
    if others:
        other = texts[others[0]]
        # Suggest the column number if the name is duplicated or would need quoting in a shell.
        is_shell_safe = texts.count(other) == 1 and re.fullmatch(r"[^\W\d][\w./:-]*", other)
        hint = f"{other} takes that" if is_shell_safe else f"{others[0] + 1} takes {other!r}"
        layout.notices.append(
            f"took {texts[best]!r} (not {format_names([texts[column] for column in others])}) as the "
            f"{kinds[best]} reference; {flag} {kinds[others[0]]}={hint} instead"
        )
    elif names[best].tokens != (kinds[best],):
        layout.notices.append(
            f"took {texts[best]!r} as the {kinds[best]} reference; "
            f"{flag} flow=NAME or belt=NAME chooses another"
        )
