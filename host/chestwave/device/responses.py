"""Schemas of the board's JSON responses, and the sampling configuration. docs/protocol.md lists the fields.

Unknown fields are ignored, because later firmware may add some. Per-sensor lists are indexed by sensor - 1.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import msgspec

import chestwave_protocol as protocol
from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import ALL_SENSORS
from chestwave.device.settings import DEFAULT_BOARD_SETTINGS, BoardSettings

#: The first version whose USB stack recovers reliably from a suspend.
MIN_RECOMMENDED_MICROPYTHON = (1, 26, 1)

type PerSensor[T] = Annotated[
    list[T], msgspec.Meta(min_length=protocol.SENSOR_COUNT, max_length=protocol.SENSOR_COUNT)
]


@dataclass(frozen=True)
class SamplingConfiguration:
    """The range of each sensor in use, and the frame rate."""

    ranges_g: Mapping[int, int] = field(
        default_factory=lambda: dict.fromkeys(ALL_SENSORS, protocol.DEFAULT_RANGE_G)
    )
    rate_hz: int = protocol.DEFAULT_RATE_HZ

    def __post_init__(self) -> None:
        for sensor, range_g in self.ranges_g.items():
            if sensor not in ALL_SENSORS:
                raise ChestwaveError(f"the board has no sensor {sensor}: give numbers from 1 to 10")
            if range_g not in protocol.RANGES_G:
                raise ChestwaveError(
                    f"sensor {sensor} cannot have a range of {range_g} g: "
                    f"give {_format_choices(protocol.RANGES_G)}"
                )
        if self.rate_hz not in protocol.RATES_HZ:
            raise ChestwaveError(
                f"the board cannot sample at {self.rate_hz} Hz: give {_format_choices(protocol.RATES_HZ)}"
            )

    @property
    def sensors(self) -> tuple[int, ...]:
        return tuple(sorted(self.ranges_g))

    def restrict_to_board(self, board_settings: BoardSettings) -> SamplingConfiguration:
        """Interpret a selection of all ten sensors as the sensors fitted according to `board_settings`."""
        sensors = board_settings.sensors if self.sensors == ALL_SENSORS else self.ranges_g
        return SamplingConfiguration({sensor: self.ranges_g[sensor] for sensor in sensors}, self.rate_hz)


class BoardIdentity(msgspec.Struct, frozen=True):
    """The response to `identify`."""

    #: The flash chip's unique ID, in hexadecimal.
    board_id: str
    firmware: str
    #: "rp2" or "virtual".
    platform: str
    runtime: str
    streaming: bool
    #: 0 for a sensor that is not in use.
    ranges_g: PerSensor[int]
    rate_hz: int
    #: Firmware 0.1 reports none, and is assumed to run on the standard build.
    settings: BoardSettings = DEFAULT_BOARD_SETTINGS
    frame_versions: tuple[int, ...] = ()
    #: For example "Raspberry Pi Pico2 with RP2350". Reported from firmware 0.2.1.
    machine: str = ""

    @property
    def configuration(self) -> SamplingConfiguration:
        ranges_g = {sensor: range_g for sensor, range_g in enumerate(self.ranges_g, 1) if range_g}
        return SamplingConfiguration(ranges_g, self.rate_hz)

    @property
    def frame_version(self) -> int:
        """The latest version that both sides support. Firmware with 1 has no sync input and no `bus_test`."""
        return max({1, *self.frame_versions} & protocol.FRAME_SIZES.keys())

    @property
    def runtime_warning(self) -> str:
        match = re.match(r"MicroPython v(\d+)\.(\d+)(?:\.(\d+))?", self.runtime)
        if not match or tuple(map(int, match.groups("0"))) >= MIN_RECOMMENDED_MICROPYTHON:
            return ""
        return (
            f"{match[0]} can hang when USB is suspended, as by a sleeping computer: install "
            f"{'.'.join(map(str, MIN_RECOMMENDED_MICROPYTHON))} or later with `chestwave flash --uf2`"
        )


class StartResponse(msgspec.Struct, frozen=True):
    status: PerSensor[int]


class SelfTestResponse(msgspec.Struct, frozen=True):
    #: 0xE5 from an ADXL345, 0xFF from an empty socket, 0x00 if MISO is stuck low.
    device_id: PerSensor[int]
    #: The other positions that select the same chip.
    shared_with: PerSensor[list[int]]
    #: The response of x, y and z to the self-test force. None if the chip is absent, shared or stopped.
    deflection_lsb: PerSensor[tuple[int, int, int] | None]


class StageTime(NamedTuple):
    mean_us: int
    max_us: int


class BoardStatistics(msgspec.Struct, frozen=True):
    """The board's counters for the current or latest stream."""

    #: Frames that were scheduled, whether sent or not.
    frame_count: int = msgspec.field(name="frames")
    #: Frames not sampled because the timer was delayed.
    missed_count: int = msgspec.field(name="missed")
    #: Frames discarded because the ring buffer was full.
    dropped_count: int = msgspec.field(name="dropped")
    ring_peak: int
    ring_capacity: int
    stages: dict[str, StageTime] = msgspec.field(name="stages_us")
    #: Measured against the board's clock. None if the chip is not running.
    chip_rate_hz: PerSensor[float | None]
    #: Conversions read since the chip was last initialized.
    conversions: PerSensor[int]
    dropouts: PerSensor[int]
    overruns: PerSensor[int]
    heap_free_bytes: int = msgspec.field(name="free_bytes")
    #: Allocated by sampling and sending, from `start` to the next command.
    heap_growth_bytes: int = msgspec.field(name="growth_bytes")


def _format_choices(values: tuple[int, ...]) -> str:
    return f"{', '.join(map(str, values[:-1]))} or {values[-1]}"
