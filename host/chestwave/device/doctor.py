"""Board diagnostics: each sensor against its datasheet, the SPI cables and the airflow front end.

Each fault is one line that gives the symptom and then what to check. A measurement that could not be made is
None. The field names of the three check results are keys of ``doctor --json``.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

import chestwave_protocol as protocol
from chestwave.core.positions import POSITION_NAMES, format_sensors
from chestwave.device.bench import MAX_CHIP_CLOCK_ERROR_PERCENT
from chestwave.device.calibration import MAX_GRAVITY_G, MIN_GRAVITY_G
from chestwave.device.frames import Frames
from chestwave.device.link import BoardLink
from chestwave.device.responses import BoardIdentity, SamplingConfiguration, SelfTestResponse
from chestwave.device.settings import MAX_SPI_HZ, RECONFIGURE_HINT, BoardSettings
from chestwave.device.stream import capture_frames
from chestwave.dsp.arrays import Floats
from chestwave.io.formats.cwr_layout import FRONT_ENDS

DIAGNOSTIC_CAPTURE_S = 2.0
DEVICE_ID, NO_DEVICE_ID, STUCK_LOW_ID = 0xE5, 0xFF, 0x00
#: The datasheet's self-test limits for x, y and z in full resolution, scaled from 2.5 V to 3.3 V.
SELF_TEST_LIMITS_LSB = ((50 * 1.77, 540 * 1.77), (-540 * 1.77, -50 * 1.77), (75 * 1.47, 875 * 1.47))
# The datasheet gives 2.7 mg on the noisiest axis at this bandwidth, and a subject at rest adds 2 mg.
MAX_NOISE_MG = 10.0
# As a fraction of the frames. Contact bounce affects only one or two.
MAX_SYNC_BOUNCE_FRACTION = 0.25

TEST_PATTERN_COUNT = 2048
TEST_SPEEDS_HZ = (500_000, 1_000_000, 2_000_000, 4_000_000)
#: A speed is recommended if this multiple of it is free of errors. Heat and flexing reduce the margin.
SPEED_MARGIN_FACTOR = 2

#: By the upper three bytes of the product number. Parts of one range differ only in ports and address.
SDP810_PARTS = {
    **dict.fromkeys((0x030201, 0x030204, 0x03020A, 0x03020D), protocol.SDP810),  # SDP800, 801, 810, 811
    **dict.fromkeys((0x030202, 0x03020B), protocol.SDP810_125),  # SDP800, 810
}
NO_MASK_HINT = "or give --no-airflow if there is no mask"
CLIPPING_CAUSES = {
    protocol.ADC: "the supplies of the transducer and the op amp, and the offset trimmer",
    protocol.ADS1115: "the transducer's supply, and that A0 is within 2 V of A1",
}


@dataclass
class SensorCheck:
    sensor: int
    position: str
    device_id: int
    self_test_passed: bool | None
    self_test_lsb: tuple[int, ...] | None
    gravity_g: float | None = None
    #: RMS on the noisiest axis.
    noise_mg: float | None = None
    clock_error_percent: float | None = None
    faults: list[str] = field(default_factory=list)


@dataclass
class AirflowCheck:
    front_end: str
    #: The unit of `level` and `noise`.
    unit: str
    level: float | None = None
    noise: float | None = None
    faults: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class CableTestResult:
    #: The speed in the board's settings.
    spi_hz: int
    #: The number of bytes tested for each sensor at each speed.
    patterns: int
    #: Error counts by sensor, then by speed in Hz.
    errors: Mapping[int, Mapping[int, int]]

    def find_failing_sensors(self, max_hz: int) -> list[int]:
        return [
            sensor
            for sensor, error_counts in self.errors.items()
            if any(count for hz, count in error_counts.items() if hz <= max_hz)
        ]

    @property
    def recommended_hz(self) -> int | None:
        """The highest speed with a margin, or None if none has one."""
        speeds_hz = [
            hz
            for hz in TEST_SPEEDS_HZ
            if hz <= MAX_SPI_HZ
            and SPEED_MARGIN_FACTOR * hz in TEST_SPEEDS_HZ
            and not self.find_failing_sensors(SPEED_MARGIN_FACTOR * hz)
        ]
        return max(speeds_hz, default=None)


@dataclass
class DiagnosticReport:
    identity: BoardIdentity
    sensors: list[SensorCheck]
    airflow: AirflowCheck | None
    #: None if no chip responds, or the firmware has no `bus_test`.
    cables: CableTestResult | None
    lost_frames: int
    #: Those of the bus, the link, the sensors and the airflow.
    faults: list[str]
    #: Conditions that work now but may fail.
    warnings: list[str]


def run_diagnostics(
    link: BoardLink, sensors: Sequence[int] | None = None, airflow: bool = True
) -> DiagnosticReport:
    """Run all checks. This takes a few seconds, during which the sensors must be stationary.

    Parameters
    ----------
    link
        The open board.
    sensors
        The positions to check. By default, all that are fitted.
    airflow
        Whether to check the airflow front end, if the board has one.
    """
    identity, settings = link.identity, link.identity.settings
    sensors = sensors or settings.sensors
    self_test = link.run_self_test()
    configuration = SamplingConfiguration(dict.fromkeys(sensors, protocol.DEFAULT_RANGE_G))
    frames = capture_frames(link, configuration, DIAGNOSTIC_CAPTURE_S)
    rates_hz, lost_frames = link.read_statistics().chip_rate_hz, link.lost_frames
    checks = [_check_sensor(sensor, self_test, frames, rates_hz[sensor - 1], settings) for sensor in sensors]
    faults = list(_iter_board_faults(set(self_test.device_id), lost_frames, settings))
    warnings = list(_iter_board_warnings(identity, frames))

    # The cable test follows the capture, because a corrupt address can overwrite any register.
    detected = [check.sensor for check in checks if check.device_id not in (NO_DEVICE_ID, STUCK_LOW_ID)]
    cables = check_cables(link, detected) if detected and identity.frame_version > 1 else None
    if cables and (problem := _describe_cable_problem(cables)):
        (faults if cables.find_failing_sensors(cables.spi_hz) else warnings).append(problem)
    # A fault of the whole bus replaces the faults that it causes in each sensor.
    if not faults or any(check.device_id == DEVICE_ID for check in checks):
        faults += [fault for check in checks for fault in check.faults]
    airflow_check = _check_airflow(link, frames) if airflow and settings.has_airflow else None
    faults += airflow_check.faults if airflow_check else []
    return DiagnosticReport(identity, checks, airflow_check, cables, lost_frames, faults, warnings)


def check_cables(
    link: BoardLink, sensors: Iterable[int], pattern_count: int = TEST_PATTERN_COUNT
) -> CableTestResult:
    """Count the errors in `pattern_count` bytes for each of `sensors`, at the test speeds and that in use."""
    spi_hz = link.identity.settings.spi_hz
    errors = {
        sensor: {hz: link.run_bus_test(sensor, hz, pattern_count) for hz in sorted({*TEST_SPEEDS_HZ, spi_hz})}
        for sensor in sensors
    }
    return CableTestResult(spi_hz, pattern_count, errors)


def list_self_test_faults(deflection_lsb: Sequence[int] | None) -> list[str]:
    """Compare a chip's self-test `deflection_lsb` with the datasheet's limits."""
    if deflection_lsb is None:
        return ["responds but does not measure: check its SDI wire, any OR gate on it, and its 3.3 V supply"]
    return [
        f"fails its self-test on {axis} ({deflection} LSB, expected {low:.0f} to {high:.0f}): "
        "keep it still and try again, check that it has 3.3 V, then replace it"
        for axis, deflection, (low, high) in zip("xyz", deflection_lsb, SELF_TEST_LIMITS_LSB, strict=True)
        if not low <= deflection <= high
    ]


def format_airflow_value(value: float, unit: str) -> str:
    return f"{1000 * value:.1f} mV" if unit == "V" else f"{value:.2f} {unit}"


def _estimate_noise_rms(values: Floats) -> float:
    """Return the RMS noise of the noisiest column, from second differences, which suppress breathing."""
    return float(np.diff(values.astype(np.float64), 2, axis=0).std(axis=0).max() / np.sqrt(6))


def _iter_board_faults(device_ids: set[int], lost_frames: int, settings: BoardSettings) -> Iterator[str]:
    if device_ids == {NO_DEVICE_ID}:
        pins, select = settings.pins, "the decoder's enable line" if settings.decoder else "CS"
        yield (
            f"no sensor responds: check 3.3 V and ground, SCK on GP{pins.sck}, MOSI on GP{pins.mosi}, "
            f"MISO on GP{pins.miso}, and {select} on GP{pins.select}"
        )
    if device_ids == {STUCK_LOW_ID}:
        yield "every position reads 0x00: check MISO for a short to ground, and the sensors' 3.3 V supply"
    if lost_frames:
        yield f"{lost_frames} frames were lost: try another USB cable or socket, then run `chestwave bench`"


def _iter_board_warnings(identity: BoardIdentity, frames: Frames) -> Iterator[str]:
    if identity.runtime_warning:
        yield identity.runtime_warning
    if identity.frame_version == 1:
        yield f"firmware {identity.firmware} cannot test the cables: run `chestwave flash`"
    if "RP2350" in identity.machine and identity.settings.pins.sync is not False:
        yield (
            "a Pico 2's pull-down is too weak for the sync input: connect 4.7 kOhm from "
            f"GP{identity.settings.pins.sync} to ground, or put sync = false {RECONFIGURE_HINT}"
        )
    if np.mean(frames.edge == protocol.EDGE_BOUNCE) > MAX_SYNC_BOUNCE_FRACTION:
        yield f"the sync input changes too fast: check the wire on GP{identity.settings.pins.sync}"


def _describe_cable_problem(cables: CableTestResult) -> str:
    speed = f"the {cables.spi_hz / 1e6:g} MHz in use"
    hint = (
        f"put spi_hz = {cables.recommended_hz:_} {RECONFIGURE_HINT}"
        if cables.recommended_hz
        else "no speed has a margin, so shorten the cables, and check their grounds and plugs"
    )
    if sensors := cables.find_failing_sensors(cables.spi_hz):
        return f"bit errors occur at or below {speed}, for {format_sensors(sensors)}: {hint}"
    if cables.spi_hz <= (cables.recommended_hz or 0):
        return ""
    sensors = cables.find_failing_sensors(max(TEST_SPEEDS_HZ))
    cause = f", as bit errors occur slightly above it for {format_sensors(sensors)}" if sensors else ""
    return f"{speed} has too little margin{cause}: {hint}"


def _check_sensor(
    sensor: int, self_test: SelfTestResponse, frames: Frames, rate_hz: float | None, settings: BoardSettings
) -> SensorCheck:
    device_id, deflection_lsb = self_test.device_id[sensor - 1], self_test.deflection_lsb[sensor - 1]
    faults = list_self_test_faults(deflection_lsb)
    passed = None if deflection_lsb is None else not faults
    check = SensorCheck(sensor, POSITION_NAMES[sensor], device_id, passed, deflection_lsb)
    if wiring_fault := _find_wiring_fault(sensor, device_id, self_test.shared_with[sensor - 1], settings):
        faults = [wiring_fault]
    else:
        valid_mask = frames.valid_mask[:, sensor - 1]
        if missing_fraction := np.mean(~valid_mask):
            faults.append(f"had no value in {missing_fraction:.0%} of the frames: check for a loose contact")
        if missing_fraction < 0.5:
            values_g = frames.acceleration_g[valid_mask, sensor - 1]
            check.gravity_g = float(np.linalg.norm(values_g.mean(axis=0)))
            check.noise_mg = 1000 * _estimate_noise_rms(values_g)
            if rate_hz is not None:
                check.clock_error_percent = 100 * (rate_hz / protocol.CHIP_RATE_HZ - 1)
            faults += _iter_signal_faults(check.gravity_g, check.noise_mg, check.clock_error_percent or 0)
    check.faults = [f"sensor {sensor} {fault}" for fault in faults]
    return check


def _find_wiring_fault(sensor: int, device_id: int, shared_with: list[int], settings: BoardSettings) -> str:
    if not settings.decoder and sensor not in settings.sensors:
        return f"is not in this build, which has only sensor {settings.sensors[0]}: omit it from --sensors"
    output = (
        f"decoder output Y{sensor - 1}" if settings.decoder else f"its CS wire on GP{settings.pins.select}"
    )
    if device_id != DEVICE_ID:
        gate = " and its OR gate" if settings.decoder else ""
        hint = {
            NO_DEVICE_ID: f"check its cable and {output}, or omit it with --sensors",
            STUCK_LOW_ID: f"check its 3.3 V supply, its SDO wire and {output}",
        }.get(device_id, f"check its SCK and SDO wires{gate}, and shorten its cable")
        return f"returned device ID 0x{device_id:02X}, expected 0x{DEVICE_ID:02X}: {hint}"
    if not shared_with:
        return ""
    differing_bits = (sensor - 1) ^ (shared_with[0] - 1)
    hint = f"check for a short between {output} and Y{shared_with[0] - 1}"
    if differing_bits.bit_count() == 1:
        hint += f", and for a stuck or open address line A{differing_bits.bit_length() - 1}"
    return f"selects the same chip as {format_sensors(shared_with)}: {hint}"


def _iter_signal_faults(gravity_g: float, noise_mg: float, clock_error_percent: float) -> Iterator[str]:
    if not MIN_GRAVITY_G < gravity_g < MAX_GRAVITY_G:
        yield f"reads {gravity_g:.2f} g at rest, expected 1: keep it still and try again, then replace it"
    if noise_mg > MAX_NOISE_MG:
        yield (
            f"has {noise_mg:.0f} mg of noise, over {MAX_NOISE_MG:.0f}: "
            "keep it still, and check its ground and its supply's capacitor"
        )
    if noise_mg == 0:
        yield "returns a constant value: check its supply, then replace it"
    if abs(clock_error_percent) > MAX_CHIP_CLOCK_ERROR_PERCENT:
        yield f"has a clock error of {clock_error_percent:+.0f} %: check its 3.3 V supply, then replace it"


def _check_airflow(link: BoardLink, frames: Frames) -> AirflowCheck:
    name = link.identity.settings.airflow
    front_end, status = FRONT_ENDS[name], frames.airflow_status
    check = AirflowCheck(name, front_end.unit, faults=list(_iter_airflow_wiring_faults(link, frames)))
    valid_mask = np.isin(status, (protocol.STATUS_OK, protocol.STATUS_CLIPPED))
    if valid_mask.mean() > 0.5:
        values = front_end.convert_counts(frames.airflow[valid_mask])
        check.level, check.noise = float(values.mean()), _estimate_noise_rms(values)
    if protocol.STATUS_CLIPPED in status:
        level = "" if check.level is None else f" ({check.level:.2f} {check.unit})"
        causes = CLIPPING_CAUSES.get(name, "its tubes for a kink or for water")
        check.faults.append(f"the airflow input is clipping{level}: check {causes}, {NO_MASK_HINT}")
    if check.noise is not None and check.noise > front_end.max_noise:
        check.faults.append(
            f"the airflow input has {format_airflow_value(check.noise, check.unit)} of noise, over "
            f"{format_airflow_value(front_end.max_noise, check.unit)}: check its ground, and keep draughts "
            f"and mains leads away, {NO_MASK_HINT}"
        )
    return check


def _iter_airflow_wiring_faults(link: BoardLink, frames: Frames) -> Iterator[str]:
    settings = link.identity.settings
    title = FRONT_ENDS[settings.airflow].title
    wires = f"3.3 V, ground, SDA on GP{settings.pins.sda}, SCL on GP{settings.pins.scl} and both pull-ups"
    missing_fraction = np.mean(frames.airflow_status == protocol.STATUS_MISSING)
    if missing_fraction == 1:
        yield f"the {title} does not respond: check {wires}, {NO_MASK_HINT}"
        return
    if missing_fraction:
        yield (
            f"the {title} did not respond in {missing_fraction:.0%} of the frames: "
            f"check for a loose contact in {wires}"
        )
    if corrupt_fraction := np.mean(frames.airflow_status == protocol.STATUS_GARBLED):
        yield f"the {title} gave corrupt readings in {corrupt_fraction:.0%} of the frames: shorten its wires"
    if settings.airflow in SDP810_PARTS.values() and (product_id := link.read_airflow_id()) is not None:
        part = SDP810_PARTS.get(product_id >> 8)
        if part is None:
            yield f"the pressure sensor is product 0x{product_id:08X}, not an SDP810: fit an {title}"
        elif part != settings.airflow:
            yield f'the sensor is an {FRONT_ENDS[part].title}: put airflow = "{part}" {RECONFIGURE_HINT}'
