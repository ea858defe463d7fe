"""The terminal output of ``chestwave info`` and ``chestwave compare``."""

import math
from typing import TYPE_CHECKING, Any

from chestwave.cli.console import Renderables, create_table, format_optional_number
from chestwave.core.text import format_count, format_number, format_timestamp

if TYPE_CHECKING:
    from chestwave.study.method_ranking import MethodRanking

LABEL_WIDTH = 11
MAX_LISTED_ITEM_COUNT = 10


def render_info_report(description: dict[str, Any]) -> Renderables:
    """Yield the lines of `description`, which comes from `describe_recording`."""
    duration_s, columns = description["duration_s"], description["metadata"].get("columns", {})
    clock_text = f" ({format_timestamp(round(duration_s))})" if duration_s > 600 else ""
    sample_text = format_count(description["samples"], "sample")
    rate_text = format_number(description["sample_rate_hz"], "g")
    sections: dict[str, list[str]] = {
        "Recording": [f"{description['name']} ({description['format']})"],
        "Length": [f"{duration_s:.2f} s{clock_text}, {sample_text} at {rate_text} Hz"],
        "Started": [(description["started"] or "").replace("T", " ")],
        "Subject": [description["subject"]],
        "Posture": [description["posture"]],
        "Sensors": [_format_sensor(sensor) for sensor in description["sensor_details"]] or ["none"],
        "Reference": [_format_reference(description["reference"]) if description["reference"] else "none"],
        "Columns": [", ".join(f"{role} = {name}" for role, name in columns.items())],
        "Lost": [format_count(description["lost_frames"], "sample")],
        "Gaps": [f"{gap['start_s']:.2f} to {gap['end_s']:.2f} s" for gap in description["gaps"]],
        "Markers": [f"{marker['time_s']:.2f} s  {marker['text']}" for marker in description["markers"]],
        "Notes": description["notices"],
    }
    for label, lines in sections.items():
        if (omitted_count := len(lines) - MAX_LISTED_ITEM_COUNT) > 0 and label != "Notes":
            lines[MAX_LISTED_ITEM_COUNT:] = [f"and {omitted_count} more, which --json lists"]
        for index, line in enumerate(filter(None, lines)):
            yield ("" if index else label).ljust(LABEL_WIDTH) + line


def render_ranking_report(ranking: MethodRanking) -> Renderables:
    title = "Flow against the mask" if ranking.reference == "flow" else "Volume against the belt"
    yield f"{title}, best first:"
    table = create_table(["method"], ["NMSE", "cross-validated", "delay s", "relative SNR dB"])
    for row in ranking.waveforms:
        table.add_row(
            row.method if row.blind else f"{row.method} (not blind)",
            f"{row.nmse:.3f}",
            format_optional_number(row.cv_nmse, ".3f"),
            f"{row.delay_s:+z.2f}",
            format_optional_number(row.relative_snr_db, "+z.1f"),
        )
    yield table
    if ranking.rates:
        yield from _render_rate_ranking(ranking)


def _render_rate_ranking(ranking: MethodRanking) -> Renderables:
    """Yield a table of method against rate method. Rows and columns are ordered by their best cell."""
    cells = {(r.method, r.rate_method): f"{100 * r.right:.0f}/{100 * r.wrong:.0f}" for r in ranking.rates}
    rate_methods = dict.fromkeys(row.rate_method for row in ranking.rates)
    table = create_table(["method"], rate_methods)
    table.padding = (0, 1, 0, 0)
    for method in dict.fromkeys(row.method for row in ranking.rates):
        table.add_row(method, *(cells[method, rate_method] for rate_method in rate_methods))
    windows_text = format_count(ranking.windows, "window")
    yield ""
    yield f"Rate in {windows_text} of {ranking.window_s:g} s, best first, as % right/wrong:"
    yield table
    yield "Right is within 2 breaths/min of the reference. The rest were withheld."


def _format_sensor(sensor: dict[str, Any]) -> str:
    details = ["all zero"] if sensor["all_zero"] else []
    if math.isfinite(sensor["gravity_g"]):
        details.append(f"gravity {sensor['gravity_g']:.2f} g")
    durations_s = {"missing": sensor["missing_s"], "clipped": sensor["clipped_s"]}
    details += [f"{state} for {duration_s:.2f} s" for state, duration_s in durations_s.items() if duration_s]
    return f"{sensor['sensor']}: {', '.join(details)}"


def _format_reference(reference: dict[str, Any]) -> str:
    missing = f", missing for {reference['missing_s']:.2f} s" if reference["missing_s"] else ""
    return f"{reference['kind']}, {'calibrated' if reference['calibrated'] else 'uncalibrated'}{missing}"
