"""Terminal and JSON output of the ``bench``, ``doctor`` and ``calibrate`` commands."""

from collections.abc import Mapping
from dataclasses import asdict
from math import ceil
from typing import Any

from rich.table import Table
from rich.text import Text

from chestwave.cli.console import Renderables, create_table, format_optional_number
from chestwave.core.text import format_count, format_sensor_numbers
from chestwave.device.bench import BenchResult
from chestwave.device.doctor import AirflowCheck, CableTestResult, DiagnosticReport, format_airflow_value
from chestwave.io.calibration import AirflowCalibration, Calibration, SensorCalibration
from chestwave.io.formats.cwr_layout import FRONT_ENDS

HISTOGRAM_WIDTH = 40


def render_bench_report(result: BenchResult) -> Renderables:
    yield f"Board {result.board_id}, firmware {result.firmware} on {result.runtime}"
    yield f"{format_count(result.frames, 'frame')} of {format_sensor_numbers(result.sensors)}"
    check_table = create_table(["check", "measured", "limit"], remark_column=True)
    for check in result.checks:
        verdict = {True: "pass", False: "FAIL", None: "-"}[check.passed]
        check_table.add_row(
            check.name, check.measured, check.limit, verdict, style="red" * (verdict == "FAIL")
        )
    stage_table = create_table(["stage"], result.stages)
    stage_table.add_row("mean us", *(str(stage["mean_us"]) for stage in result.stages.values()))
    stage_table.add_row("max us", *(str(stage["max_us"]) for stage in result.stages.values()))
    chip_table = create_table(["sensor"], result.sensors)
    chip_table.add_row("chip Hz", *(format_optional_number(hz, ".1f") for hz in result.chip_rate_hz.values()))
    yield from ("", check_table, "", stage_table, "", chip_table, "")
    yield (
        f"Period jitter: p50 {result.jitter_p50_us:.0f}, p99 {result.jitter_p99_us:.0f}, "
        f"max {result.jitter_max_us:.0f} us"
    )
    yield from _render_histogram(result.jitter_histogram_us)
    yield ""
    if result.busy_fraction is not None:
        yield f"Busy {result.busy_fraction:.1%} on average; heap free: {result.heap_free_bytes} B"
    if result.lost_frames:
        transit_loss_count = result.lost_frames - result.missed_frames - result.dropped_frames
        yield (
            f"Lost: {result.missed_frames} to a delayed timer, {result.dropped_frames} while this computer "
            f"did not read, {transit_loss_count} in transit (try another cable)"
        )
    failed_checks = [check.name for check in result.checks if check.passed is False]
    yield f"FAIL: {', '.join(failed_checks)}" if failed_checks else "PASS"


def _render_histogram(counts: Mapping[int, int]) -> Renderables:
    edges_us = list(counts)
    labels = [f"< {edge_us} us" for edge_us in edges_us[1:]] + [f">= {edges_us[-1]} us"]
    for label, count in zip(labels, counts.values(), strict=True):
        yield f"{label:>10} {count:>6} {'#' * ceil(HISTOGRAM_WIDTH * count / max(counts.values()))}".rstrip()


def build_doctor_summary(
    diagnostics: DiagnosticReport, port: str, calibration: Calibration
) -> dict[str, Any]:
    identity, cables = diagnostics.identity, diagnostics.cables
    return {
        "passed": not diagnostics.faults,
        "faults": diagnostics.faults,
        "port": port,
        "board": identity.board_id,
        "firmware": identity.firmware,
        "platform": identity.platform,
        "calibrated_sensors": sorted(calibration.sensors),
        "calibrated_airflow": bool(calibration.airflow),
        "sensors": [{**asdict(check), "passed": not check.faults} for check in diagnostics.sensors],
        "airflow": diagnostics.airflow and _summarize_airflow(diagnostics.airflow),
        "cables": cables and {**asdict(cables), "recommended_hz": cables.recommended_hz},
        "lost_frames": diagnostics.lost_frames,
        "runtime": identity.runtime,
        "settings": identity.settings.to_json(),
        "warnings": diagnostics.warnings,
    }


def _summarize_airflow(check: AirflowCheck) -> dict[str, Any]:
    is_voltage = check.unit == "V"
    return {
        **asdict(check),
        "level_v": check.level if is_voltage else None,
        "noise_mv": check.noise and 1000 * check.noise if is_voltage else None,
    }


def render_doctor_report(diagnostics: DiagnosticReport, port: str, calibration: Calibration) -> Renderables:
    identity = diagnostics.identity
    yield f"Board {identity.board_id} on {port}, firmware {identity.firmware}"
    yield f"Built with {identity.settings.describe()}"
    yield _build_sensor_table(diagnostics)
    if diagnostics.cables:
        yield f"Cables: errors in {diagnostics.cables.patterns} patterns written and read back"
        yield _build_cable_table(diagnostics.cables)
    if airflow := diagnostics.airflow:
        reading = "no value"
        if airflow.level is not None and airflow.noise is not None:
            noise = format_airflow_value(airflow.noise, airflow.unit)
            reading = f"{airflow.level:.3f} {airflow.unit}, with {noise} of noise"
        yield f"Airflow: {reading} ({FRONT_ENDS[airflow.front_end].title})"
    calibrated_parts = [format_sensor_numbers(calibration.sensors)] if calibration.sensors else []
    if calibration.airflow:
        calibrated_parts.append("airflow")
    yield f"Calibrated: {'; '.join(calibrated_parts) or 'nothing yet (see `chestwave calibrate`)'}"
    yield from (Text(f"WARNING: {warning}", "yellow") for warning in diagnostics.warnings)
    yield from (Text(f"FAULT: {fault}", "red") for fault in diagnostics.faults)
    if not diagnostics.faults:
        yield "No fault found."


def format_sensor_calibration(sensor: int, fit: SensorCalibration) -> str:
    gains = " ".join(f"{fit.matrix[axis][axis]:.3f}" for axis in range(3))
    offsets = " ".join(f"{1000 * offset:+4.0f}" for offset in fit.matrix[3])
    return f"sensor {sensor:2}: gain {gains}, offset {offsets} mg, residual {1000 * fit.residual_g:.1f} mg"


def format_airflow_calibration(fit: AirflowCalibration) -> str:
    return (
        f"airflow ({fit.front_end}): zero at {fit.zero_counts:.0f} counts, "
        f"{1 / fit.l_s_per_count:+.0f} counts for 1 L/s, strokes within {fit.stroke_error:.1%}"
    )


def _build_sensor_table(diagnostics: DiagnosticReport) -> Table:
    table = create_table(
        ["sensor", "position", "ID", "self-test"], ["gravity g", "noise mg", "clock %"], remark_column=True
    )
    for check in diagnostics.sensors:
        table.add_row(
            str(check.sensor),
            check.position,
            f"0x{check.device_id:02X}",
            {True: "pass", False: "fail", None: "-"}[check.self_test_passed],
            format_optional_number(check.gravity_g, ".3f"),
            format_optional_number(check.noise_mg, ".1f"),
            format_optional_number(check.clock_error_percent, "+.1f"),
            "FAULT" if check.faults else "ok",
            style="red" if check.faults else None,
        )
    return table


def _build_cable_table(cables: CableTestResult) -> Table:
    table = create_table(["sensor"], cables.errors, remark_column=True)
    for hz in sorted({hz for error_counts in cables.errors.values() for hz in error_counts}):
        notes = ["in use"] * (hz == cables.spi_hz) + ["recommended"] * (hz == cables.recommended_hz)
        counts = [row[hz] for row in cables.errors.values()]
        table.add_row(f"{hz / 1e6:g} MHz", *map(str, counts), ", ".join(notes), style="yellow" * any(counts))
    return table
