"""Find the x, y and z columns of each accelerometer, and its position, from the column names."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import ALL_SENSORS
from chestwave.io.importing.names import (
    ACCELERATION_PATTERN,
    LINEAR_ACCELERATION_PATTERN,
    NON_ACCELERATION_UNITS,
    NON_ACCELEROMETER_PATTERN,
    UNITS_PER_G,
    ChannelName,
    format_names,
    normalize_name_path,
    tokenize_name,
)

GRAVITY_HINT = (
    'breathing tilts the sensor against gravity, so use "Acceleration with g" in phyphox, "g-Force" in '
    "Physics Toolbox, or the whole folder or TotalAcceleration.csv from Sensor Logger"
)
#: These names denote three axes if they are numbered or occur three times.
AXISLESS_NAME_PATTERN = re.compile(r"(.*acc(l|el.*)?|xyz|val|values?)(ch|channel|axis)?")
#: Gyroscopes and magnetometers that share a board with an accelerometer.
NON_ACCELEROMETER_CHIP_PATTERN = re.compile(r"\b(itg3|l3g|bmg\d|[hqm]mc\d|ak[089]|bmm\d|lis[23]mdl|mag3)")
#: A device's second output of the same acceleration: coarser, uncalibrated or processed.
SECONDARY_VARIANT_PATTERN = re.compile(
    r"uncal(ibrated)?|raw|wr(?=cal|uncal|raw|$)|widerange|highg|filt(ered)?|bias"
)
PRIMARY_VARIANT_PATTERN = re.compile(r"cal(ibrated)?$|ln(?=cal|uncal|raw|$)|lownoise|lowg|norm$")
#: How likely a group of axes is acceleration with gravity. Other sensors have the rank 0.
LINEAR_RANK, UNKNOWN_RANK, ACCELERATION_RANK, TOTAL_ACCELERATION_RANK = range(1, 5)


class _SensorKey(NamedTuple):
    stem: str
    device: str
    number: int | None


#: The columns of each axis index of each sensor.
type AxisGroups = dict[_SensorKey, dict[int, list[int]]]


def find_axis_groups(names: Mapping[int, ChannelName]) -> AxisGroups:
    """Group the columns in `names` that denote axes by sensor. A group may be incomplete or ambiguous."""
    groups: AxisGroups = defaultdict(lambda: defaultdict(list))
    axisless: dict[_SensorKey, list[tuple[list[int], int]]] = defaultdict(list)
    for column, name in names.items():
        tokens, device, numbers = tokenize_name(name.base_name)
        if name.unit in NON_ACCELERATION_UNITS or NON_ACCELEROMETER_CHIP_PATTERN.search(device):
            continue
        if name.axis and tokens != ["xyz"]:
            stem, device, number, axis_index = name.axis
            # In ROS, "linear" is the opposite of "angular", and gravity is included.
            if re.search(r"linear_acceleration[./][xyz]$", name.text):
                stem = stem.replace("linear", "")
            groups[_SensorKey(stem, name.source + device, number)][axis_index].append(column)
        elif (
            AXISLESS_NAME_PATTERN.fullmatch(stem := "".join(tokens).replace("xyz", "acc"))
            and len(numbers) < 3
        ):
            number = numbers[0] if len(numbers) == 2 else None
            axisless[_SensorKey(stem, name.source + device, number)].append((numbers[-1:], column))
    _join_numbered_channels(groups, names)
    labelled_sensors = {
        key[1:] for key, axes in groups.items() if len(axes) > 1 and _rank_stem(key.stem, 0) > UNKNOWN_RANK
    }
    for key, entries in axisless.items():
        channel_numbers, columns = zip(*sorted(entries), strict=True)
        if (
            channel_numbers in (([0], [1], [2]), ([1], [2], [3]), ([], [], []))
            and key[1:] not in labelled_sensors
        ):
            groups[key] = {axis_index: [column] for axis_index, column in enumerate(columns)}
    return groups


def count_recognized_names(names: Sequence[ChannelName]) -> int:
    """Return how many of `names` denote an axis, a time or a reference."""
    # Any word can end in y, so a single axis does not count.
    axis_count = sum(len(axes) for axes in find_axis_groups(dict(enumerate(names))).values() if len(axes) > 1)
    return axis_count + sum(bool(name.is_time or name.reference_kind) for name in names)


def assign_sensors_by_name(
    groups: AxisGroups, names: Sequence[ChannelName], notices: list[str]
) -> dict[int, list[int]]:
    """Return the x, y and z columns in `groups` by the position in `names`. Assumptions go to `notices`."""
    selected = _select_accelerometers(groups, names)
    # If one stream's channels are labelled with positions, the other streams are from unrelated devices.
    sources = {key: names[next(iter(axes.values()))[0]].source for key, axes in selected.items()}
    numbered_sources = {source for key, source in sources.items() if key.number} or {*sources.values()}
    keys = [key for key in selected if sources[key] in numbered_sources]
    # Device names that differ only in a small trailing number, such as patch2 and patch5, are numbered too.
    matches = {key: m for key in keys if (m := re.fullmatch(r"(\D*[g-z#]\D*)(10|[1-9])", key.device))}
    is_numbered = len(matches) == len(keys) > 1 and len({match[1] for match in matches.values()}) == 1
    sensors: dict[int, list[int]] = {}
    for key in keys:
        number = int(matches[key][2]) if is_numbered and key.number is None else key.number
        columns = _get_axis_columns(selected[key], names)
        first_name, texts = names[columns[0]], format_names([names[column].text for column in columns])
        has_position = number in ALL_SENSORS
        sensor = number if number and has_position else 1
        if sensor in sensors or (len(keys) > 1 and not has_position and (number is not None or key.device)):
            raise ChestwaveError(
                f"the columns {texts} do not say at which of the positions 1 to 10 their sensor was: give "
                "a part of each name, as in --columns a2=chest,a8=belly, or a2_x=2,a2_y=3,a2_z=4"
            )
        if not first_name.axis or first_name.tokens == ("xyz",):
            notices.append(f"took {texts} as x, y and z")
        if not has_position and (number is not None or key.device != first_name.source):
            notices.append(
                f"{first_name.text!r} states no position: called the sensor 1; --columns gives another"
            )
        sensors[sensor] = columns
    return sensors


def assign_sensors_by_selector(
    groups: AxisGroups, names: Sequence[ChannelName], selectors: Mapping[int, str]
) -> dict[int, list[int]]:
    """Return the x, y and z columns in `groups` whose `names` contain the selector of each position.

    The result is empty if one of `selectors` matches no name, since it may be a row label instead.
    """
    sensors: dict[int, list[int]] = {}
    for sensor, selector in selectors.items():
        matching = {
            key: axes
            for key, axes in groups.items()
            if len(axes) == 3
            and all(selector.casefold() in names[c[0]].text.casefold() for c in axes.values())
        }
        # The selector may also name a matrix with three columns.
        path = normalize_name_path(selector)
        matrix = [
            [c] for c, n in enumerate(names) if n.source and normalize_name_path(n.source).endswith(path)
        ]
        if not matching and len(matrix) == 3:
            matching = {_SensorKey("", selector, None): dict(enumerate(matrix))}
        if not (candidates := _select_accelerometers(matching, names)):
            return {}
        columns = _get_axis_columns(next(iter(candidates.values())), names)
        if len(candidates) > 1 or columns in sensors.values():
            raise ChestwaveError(
                f"--columns a{sensor}={selector} does not single out a sensor: give more of its name"
            )
        sensors[sensor] = columns
    return sensors


def _join_numbered_channels(groups: AxisGroups, names: Mapping[int, ChannelName]) -> None:
    # In "4145:accel_X", "4146:accel_Y" and "4147:accel_Z", the numbers count channels, not sensors.
    single_axis_keys = [key for key, axes in groups.items() if len(axes) == 1 and key.stem != "a"]
    for keys in zip(single_axis_keys, single_axis_keys[1:], single_axis_keys[2:], strict=False):
        axes = {axis_index: columns for key in keys for axis_index, columns in groups.get(key, {}).items()}
        sources = {names[columns[0]].source for columns in axes.values()}
        if len(axes) == 3 and len(sources) == len({key.stem for key in keys}) == 1:
            for key in keys:
                del groups[key]
            key = _SensorKey(keys[0].stem, sources.pop(), None)
            groups[key._replace(device=f"#{axes[0]}") if key in groups else key] = axes


def _rank_stem(stem: str, axis_count: int) -> int:
    if NON_ACCELEROMETER_PATTERN.search(stem):
        return 0
    if LINEAR_ACCELERATION_PATTERN.search(stem):
        return LINEAR_RANK
    if stem in ("gf", "gforce") or stem.startswith("totalacc"):
        return TOTAL_ACCELERATION_RANK  # Beside these, "ax" or "acceleration" lacks gravity.
    return ACCELERATION_RANK if ACCELERATION_PATTERN.fullmatch(stem) else UNKNOWN_RANK * (axis_count == 3)


def _select_accelerometers(groups: AxisGroups, names: Sequence[ChannelName]) -> AxisGroups:
    """Return the `groups` that are most likely acceleration with gravity, one for each sensor."""
    if any(len(axes) == 3 and _rank_stem(key.stem, 3) > LINEAR_RANK for key, axes in groups.items()):
        # Beside complete sensors, a single "x" or "max" is an unrelated column, but a single "a3_x" is not.
        groups = {key: axes for key, axes in groups.items() if len(axes) > 1 or key.number is not None}
    ranks: dict[_SensorKey, float] = {key: _rank_stem(key.stem, len(axes)) for key, axes in groups.items()}
    # Among names in an unknown language, a unit of acceleration breaks the tie.
    ranks |= {
        key: rank + 0.5
        for key, rank in ranks.items()
        if rank == UNKNOWN_RANK and names[groups[key][0][0]].unit in UNITS_PER_G
    }
    best_rank = max(ranks.values(), default=0)
    if best_rank == LINEAR_RANK:
        raise ChestwaveError(f"gravity was removed from this acceleration: {GRAVITY_HINT}")
    selected: dict[_SensorKey, _SensorKey] = {}
    for key in sorted(groups, key=lambda key: len(SECONDARY_VARIANT_PATTERN.findall(key.stem))):
        if ranks[key] == best_rank > 0:
            stem = PRIMARY_VARIANT_PATTERN.sub("", SECONDARY_VARIANT_PATTERN.sub("", key.stem))
            selected.setdefault(key._replace(stem=stem), key)
    return {key: groups[key] for key in selected.values()}


def _get_axis_columns(axes: Mapping[int, list[int]], names: Sequence[ChannelName]) -> list[int]:
    columns = [column for axis_index in sorted(axes) for column in axes[axis_index]]
    # If each axis is present both in counts and calibrated, take the calibrated one.
    calibrated = [column for column in columns if names[column].unit in UNITS_PER_G]
    if len(calibrated) == 3 and all({*candidates} & {*calibrated} for candidates in axes.values()):
        columns = calibrated
    if len(axes) != 3 or len(columns) != 3:
        raise ChestwaveError(
            f"the columns {format_names([names[column].text for column in columns])} are not one x, one y "
            "and one z: correct the header, or use --columns"
        )
    return columns
