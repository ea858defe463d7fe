"""The commands that set up and test a board: ``flash``, ``doctor``, ``bench`` and ``calibrate``."""

from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chestwave.cli import console, options
from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import ALL_SENSORS
from chestwave_protocol import DEFAULT_RANGE_G, DEFAULT_RATE_HZ

if TYPE_CHECKING:
    from chestwave.device.calibration import Calibrator
    from chestwave.device.link import BoardLink

MIN_SYRINGE_L, MAX_SYRINGE_L = 0.05, 10


class CalibrationPart(StrEnum):
    SENSORS = "sensors"
    AIRFLOW = "airflow"


def flash(
    port: Annotated[
        str | None, typer.Option(metavar="PORT", help="The serial port.", show_default="the Pico on USB")
    ] = None,
    uf2: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A MicroPython image, to copy first to a Pico in BOOTSEL mode."),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A board.toml with the pins, SPI speed and airflow front end.",
            show_default="the board's current settings",
        ),
    ] = None,
) -> None:
    """Install the firmware on a Pico, verify it and restart the board."""
    from chestwave.device.flash import flash_firmware
    from chestwave.device.settings import read_board_settings
    from chestwave.pipeline.acquisition import parse_virtual_port

    settings = read_board_settings(config) if config else None
    if parse_virtual_port(port):
        raise ChestwaveError("the virtual board always runs the installed firmware: give a Pico's port")
    identity = flash_firmware(port, uf2, console.print_line, settings)
    console.print_line(f"Board {identity.board_id} runs firmware {identity.firmware} on {identity.runtime}")
    console.print_line(f"Built with {identity.settings.describe()}")
    if identity.runtime_warning:
        console.print_notice(identity.runtime_warning)
    console.print_line("Next: chestwave doctor")


def doctor(
    port: options.SerialPortOption = None,
    sensors: options.SensorsOption = None,
    airflow: options.AirflowOption = True,
    as_json: options.JsonOption = False,
) -> None:
    """Check the board and each sensor, and report what to fix. Keep the sensors still."""
    from chestwave.cli.board_output import build_doctor_summary, render_doctor_report
    from chestwave.device.doctor import run_diagnostics
    from chestwave.io.calibration import Calibration, load_calibration
    from chestwave.pipeline.acquisition import open_board

    selected_sensors = options.parse_sensors_option(sensors)
    with open_board(port) as link:
        diagnostics = run_diagnostics(link, selected_sensors, airflow)
    calibration = load_calibration(link.identity.board_id) or Calibration(link.identity.board_id)
    calibration = calibration.for_front_end(link.identity.settings.airflow)
    if as_json:
        console.print_json(build_doctor_summary(diagnostics, link.port.name, calibration))
    else:
        console.print_renderables(render_doctor_report(diagnostics, link.port.name, calibration))
    if diagnostics.faults:
        raise typer.Exit(1)


def bench(
    port: options.SerialPortOption = None,
    seconds: Annotated[
        float, typer.Option(metavar="S", help="How long to stream. Longer measures the clock more precisely.")
    ] = 10,
    sensors: Annotated[
        str | None,
        typer.Option(metavar="1,4,5,7", help="Use only these sensors.", show_default="all that respond"),
    ] = None,
    sample_rate: options.SampleRateOption = DEFAULT_RATE_HZ,
    as_json: options.JsonOption = False,
) -> None:
    """Measure the board's timing, losses and heap, with a pass or fail."""
    from chestwave.cli.board_output import render_bench_report
    from chestwave.device.bench import run_bench
    from chestwave.device.responses import SamplingConfiguration
    from chestwave.pipeline.acquisition import open_board

    ranges_g = dict.fromkeys(options.parse_sensors_option(sensors) or ALL_SENSORS, DEFAULT_RANGE_G)
    configuration = SamplingConfiguration(ranges_g, sample_rate)
    with open_board(port) as link, console.show_progress("Streaming"):
        if sensors is None:
            configuration = configuration.restrict_to_board(link.identity.settings)
        result = run_bench(link, seconds, configuration, require_all=sensors is not None)
    if missing_sensors := [str(sensor) for sensor in configuration.sensors if sensor not in result.sensors]:
        console.print_notice(
            f"no sensor responds at {', '.join(missing_sensors)}; `chestwave doctor` has wiring hints"
        )
    if result.airflow_gaps:
        console.print_notice(
            f"the airflow had no value in {result.airflow_gaps} frames; `chestwave doctor` reports the cause"
        )
    if link.identity.platform == "virtual":
        console.print_notice("the virtual board's time is simulated, and its code takes none")
    if as_json:
        console.print_json(result.to_json())
    else:
        console.print_renderables(render_bench_report(result))
    if not result.passed:
        raise typer.Exit(1)


def calibrate(
    port: options.SerialPortOption = None,
    only: Annotated[
        CalibrationPart | None,
        typer.Option(metavar="sensors|airflow", help="Calibrate one part, and keep the other as saved."),
    ] = None,
    sensors: options.SensorsOption = None,
    syringe: Annotated[float, typer.Option(metavar="L", help="The syringe's volume in litres.")] = 3.0,
) -> None:
    """Calibrate the sensors in six poses, and the airflow with a syringe."""
    from chestwave.cli.board_output import format_airflow_calibration, format_sensor_calibration
    from chestwave.io.calibration import Calibration, load_calibration, save_calibration

    if not MIN_SYRINGE_L <= syringe <= MAX_SYRINGE_L:
        raise ChestwaveError(
            f"--syringe is {syringe:g}: give litres, from {MIN_SYRINGE_L} to {MAX_SYRINGE_L}"
        )
    selected_sensors = options.parse_sensors_option(sensors)
    calibrator = _open_calibrator(port, syringe)
    with calibrator.link as link:
        if not link.identity.settings.has_airflow:
            if only == CalibrationPart.AIRFLOW:
                raise ChestwaveError(
                    'this board has airflow = "none": set its front end with `chestwave flash --config`'
                )
            only = CalibrationPart.SENSORS
        calibration = load_calibration(link.identity.board_id) or Calibration(link.identity.board_id)
        if only != CalibrationPart.AIRFLOW:
            responding_sensors = _find_responding_sensors(link, selected_sensors)
            console.print_line(
                "Attach the sensors to a square block, all in the same orientation. It is turned six times."
            )
            fits = calibrator.calibrate_sensors(responding_sensors)
            console.print_renderables(format_sensor_calibration(sensor, fit) for sensor, fit in fits.items())
            calibration = replace(calibration, sensors={**calibration.sensors, **fits})
            console.print_line(f"The sensors' calibration is saved in {save_calibration(calibration)}")
        if only is None:
            console.print_line("Next is the airflow. Without a mask, press Ctrl-C: the sensors are done.")
        if only != CalibrationPart.SENSORS:
            airflow_fit = calibrator.calibrate_airflow(syringe)
            console.print_line(format_airflow_calibration(airflow_fit))
            calibration = replace(calibration, airflow=airflow_fit)
            console.print_line(f"The airflow's calibration is saved in {save_calibration(calibration)}")
    console.print_line("Recordings from this board will include it.")


def _find_responding_sensors(link: BoardLink, requested_sensors: tuple[int, ...] | None) -> list[int]:
    """Return `requested_sensors`, which must all respond, or if it is None, the fitted ones that do."""
    sensors = requested_sensors or link.identity.settings.sensors
    deflections_lsb = link.run_self_test().deflection_lsb
    responding_sensors = [sensor for sensor in sensors if deflections_lsb[sensor - 1] is not None]
    if missing := ", ".join(str(sensor) for sensor in sensors if sensor not in responding_sensors):
        if requested_sensors or not responding_sensors:
            raise ChestwaveError(f"these sensors do not respond: {missing}; run `chestwave doctor` for hints")
        console.print_notice(f"these sensors do not respond, and are skipped: {missing}")
    return responding_sensors


def _open_calibrator(port: str | None, syringe_l: float) -> Calibrator:
    """Open the board on `port`. The user performs the steps, or on the virtual board a simulated jig does."""
    from chestwave.device.calibration import Calibrator
    from chestwave.device.link import BoardLink
    from chestwave.pipeline.acquisition import open_board, parse_virtual_port
    from chestwave.simulation.board import CalibrationJig, VirtualBoard

    jig, build = CalibrationJig(syringe_l), parse_virtual_port(port)
    if build:
        console.print_notice("on the virtual board, a simulated jig performs the steps")
    link = BoardLink(VirtualBoard(jig, paced=False, build=build)) if build else open_board(port)

    def prepare_step(step: str, instruction: str) -> None:
        console.print_line(f"[{step}] {instruction}")
        if build:
            jig.perform_step(step, link.port.now_s())
        else:
            console.wait_for_enter("  Press Enter to measure. ")
        console.print_line("  Measuring...")

    return Calibrator(link, prepare_step, lambda reason: console.print_notice(f"rejected: {reason}"))
