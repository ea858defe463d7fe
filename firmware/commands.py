"""The command handlers. docs/protocol.md lists the fields."""

import sys
from binascii import hexlify

from machine import unique_id

import chestwave_protocol as protocol
from adxl345 import Adxl345, find_shared_positions
from bus import Bus
from meters import HeapMeter, Stopwatch
from ring import CAPACITY, Ring
from sampler import Sampler
from selftest import measure_deflections_lsb
from version import VERSION

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, TypeAlias

    from settings import Settings

    Message: TypeAlias = dict[str, Any]


def _is_int_in(value: object, allowed: "tuple[int, ...]") -> bool:
    return type(value) is int and value in allowed  # 2.0 and False compare equal to integers.


def _is_int_between(value: object, low: int, high: int) -> bool:
    return type(value) is int and low <= value <= high


class Commands:
    def __init__(
        self,
        settings: "Settings",
        bus: Bus,
        chips: "list[Adxl345]",
        sampler: Sampler,
        ring: Ring,
        send_stopwatch: Stopwatch,
        heap: HeapMeter,
    ) -> None:
        self._settings = settings
        self._bus = bus
        self._chips = chips
        self._sampler = sampler
        self._ring = ring
        self._send_stopwatch = send_stopwatch
        self._heap = heap
        self._ranges_g = [protocol.DEFAULT_RANGE_G] * protocol.SENSOR_COUNT
        self._rate_hz = protocol.DEFAULT_RATE_HZ
        self._handlers = {
            protocol.IDENTIFY: self._identify,
            protocol.CONFIGURE: self._configure,
            protocol.START: self._start,
            protocol.STOP: self._stop,
            protocol.SELF_TEST: self._run_self_test,
            protocol.STATISTICS: self._get_statistics,
            protocol.BUS_TEST: self._run_bus_test,
            protocol.AIRFLOW_ID: self._read_airflow_id,
        }

    def execute(self, line: bytes) -> "Message":
        command = protocol.decode_line(line)
        if command is None or type(command.get("tag")) is not int:
            return {"tag": None, "error": protocol.BAD_LINE}
        name = command.get("command")
        response: Message
        if not isinstance(name, str) or name not in self._handlers:
            response = {"error": protocol.UNKNOWN_COMMAND}
        elif self._sampler.running and name in protocol.IDLE_ONLY_COMMANDS:
            response = {"error": protocol.STREAMING}
        else:
            response = self._handlers[name](command)
        response["tag"] = command["tag"]
        return response

    def _identify(self, _: "Message") -> "Message":
        return {
            "protocol": protocol.VERSION,
            "firmware": VERSION,
            "board_id": hexlify(unique_id()).decode(),
            "platform": sys.platform,
            "machine": sys.implementation._machine,
            "runtime": sys.version.split("; ")[-1],
            "streaming": self._sampler.running,
            "ranges_g": self._ranges_g,
            "rate_hz": self._rate_hz,
            "frame_versions": sorted(protocol.FRAME_SIZES),
            "settings": self._settings,
        }

    def _configure(self, command: "Message") -> "Message":
        ranges_g = command.get("ranges_g", [protocol.DEFAULT_RANGE_G] * protocol.SENSOR_COUNT)
        rate_hz = command.get("rate_hz", protocol.DEFAULT_RATE_HZ)
        if not (
            isinstance(ranges_g, list)
            and len(ranges_g) == protocol.SENSOR_COUNT
            and all(_is_int_in(range_g, (0,) + protocol.RANGES_G) for range_g in ranges_g)
        ):
            return {"error": protocol.BAD_RANGES}
        if not _is_int_in(rate_hz, protocol.RATES_HZ):
            return {"error": protocol.BAD_RATE}
        self._ranges_g = ranges_g
        self._rate_hz = rate_hz
        return {}

    def _start(self, command: "Message") -> "Message":
        version = command.get("frame_version", protocol.VERSION)
        if not _is_int_in(version, tuple(protocol.FRAME_SIZES)):
            return {"error": protocol.BAD_ARGUMENT}
        self._send_stopwatch.clear()
        self._heap.before_stream()
        self._sampler.start(self._ranges_g, self._rate_hz, version)
        return {"status": [sensor.status for sensor in self._sampler.sensors]}

    def _stop(self, _: "Message") -> "Message":
        self._sampler.stop()
        return {"frames": max(0, self._sampler.sequence)}

    def _run_self_test(self, _: "Message") -> "Message":
        chips = self._chips
        shared = find_shared_positions(chips)
        deflections = measure_deflections_lsb(
            self._bus, [chip for chip, others in zip(chips, shared) if not others]
        )
        return {
            "device_id": [chip.read_device_id() for chip in chips],
            "shared_with": shared,
            "deflection_lsb": [deflections.get(chip.position) for chip in chips],
        }

    def _run_bus_test(self, command: "Message") -> "Message":
        if not (
            _is_int_between(command.get("sensor"), 1, protocol.SENSOR_COUNT)
            and _is_int_between(command.get("spi_hz"), *protocol.BUS_TEST_HZ)
            and _is_int_between(command.get("patterns"), 1, protocol.MAX_PATTERN_COUNT)
        ):
            return {"error": protocol.BAD_ARGUMENT}
        chip = self._chips[command["sensor"] - 1]
        self._bus.set_speed(command["spi_hz"])
        error_count = chip.count_pattern_errors(command["patterns"])
        self._bus.set_speed()
        chip.enter_standby()
        return {"errors": error_count}

    def _read_airflow_id(self, _: "Message") -> "Message":
        return {"id": self._sampler.airflow.front_end.read_product_id()}

    def _get_statistics(self, _: "Message") -> "Message":
        sampler = self._sampler
        sensors = sampler.sensors
        stages = zip(protocol.STAGES, sampler.stages + [self._send_stopwatch])
        return {
            "free_bytes": self._heap.free_bytes,
            "growth_bytes": self._heap.growth_bytes,
            "frames": max(0, sampler.sequence),
            "missed": sampler.missed_count,
            "dropped": self._ring.dropped_count,
            "ring_peak": self._ring.peak,
            "ring_capacity": CAPACITY,
            "stages_us": {name: stage.get_mean_and_max_us() for name, stage in stages},
            "chip_rate_hz": [sensor.get_chip_rate_hz() for sensor in sensors],
            "conversions": [sensor.resampler.get_conversion_count() for sensor in sensors],
            "dropouts": [sensor.dropouts for sensor in sensors],
            "overruns": [sensor.overruns for sensor in sensors],
        }
