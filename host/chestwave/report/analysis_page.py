"""The HTML report of an analysis (docs/report.md)."""

from base64 import b64encode
from hashlib import sha256
from pathlib import Path
from typing import Any

from chestwave.core.positions import LEFT_SENSORS, RIGHT_SENSORS
from chestwave.core.provenance import has_sensor_positions
from chestwave.core.recording import is_simulated
from chestwave.estimation.score import Alignment
from chestwave.measures.agreement import AGREEMENT_TOLERANCE_BPM
from chestwave.measures.by_posture import UNLABELLED_POSTURE
from chestwave.measures.measure import MIN_GOOD_BREATH_QUALITY
from chestwave.measures.posture import LATERAL_SENSOR_ANGLE_DEG
from chestwave.measures.quality import RATE_TOLERANCE_FRACTION
from chestwave.pipeline.result import Analysis
from chestwave.report import analysis_charts, events, findings, page, panels, tables, viewer
from chestwave.report.timeline import Timeline
from chestwave.report.viewer.data import build_viewer_data, to_embeddable_json


def write_analysis_report(analysis: Analysis, path: Path, view: dict[str, Any] | None = None) -> None:
    """Write the self-contained HTML report of `analysis`.

    Parameters
    ----------
    analysis
        The result to report.
    path
        The file to write. It is replaced atomically.
    view
        The result of `build_viewer_data` for `analysis`, if the caller already has it.
    """
    recording = analysis.recording
    alignment = panels.compute_display_alignment(analysis)
    timeline = Timeline(
        0.0, recording.duration_s, events.collect_timeline_events(analysis), recording.markers
    )
    script = f'"use strict";{{\n{viewer.bundle_script("report.js")}}}'
    page.write_page(
        path,
        "report.html",
        analysis=analysis,
        simulated=is_simulated(recording.metadata),
        timeline=timeline,
        alignment=alignment,
        is_in_litres=panels.is_in_litres(analysis),
        charts=_render_charts(analysis, alignment, timeline),
        **tables.build_report_content(analysis),
        event_table=tables.build_event_table(timeline.events),
        marker_table=tables.build_marker_table(recording.markers),
        correction_table=tables.build_correction_table(analysis),
        settings=tables.list_settings(analysis),
        unlabelled_windows=analysis.posture and findings.group_withheld_windows(analysis.posture),
        viewer={
            "style": viewer.read_asset("viewer.css"),
            "data": to_embeddable_json(view or build_viewer_data(analysis)),
            "script": script,
            # The Content Security Policy allows only the script with this hash.
            "hash": b64encode(sha256(script.encode()).digest()).decode(),
        },
        min_breath_quality=MIN_GOOD_BREATH_QUALITY,
        tolerance_bpm=AGREEMENT_TOLERANCE_BPM,
        tolerance_fraction=RATE_TOLERANCE_FRACTION,
        lateral_angle_deg=LATERAL_SENSOR_ANGLE_DEG,
        lateral_sensors=(*LEFT_SENSORS, *RIGHT_SENSORS),
    )


def _render_charts(analysis: Analysis, alignment: Alignment | None, timeline: Timeline) -> dict[str, Any]:
    """Return the HTML of each chart, or a false value for one that does not apply."""
    posture_lanes = panels.build_posture_lanes(analysis, timeline)
    # A transient posture, as when a phone is picked up, has no trusted time.
    posture_count = sum(
        name != UNLABELLED_POSTURE and row["trusted_s"] > 0
        for name, row in analysis.by_posture.to_rows().items()
    )
    has_overview = (
        analysis.episodes
        or posture_count > 1
        or (timeline.is_condensed and (posture_lanes or analysis.pauses))
    )
    limits_bpm = analysis.agreement and tables.compute_agreement_limits(analysis.agreement.rate_bpm)
    asynchrony = analysis.asynchrony
    return {
        "events": has_overview and analysis_charts.render_event_overview(analysis, timeline),
        "waveform": analysis_charts.render_waveform_overview(analysis, alignment, timeline),
        "details": [
            analysis_charts.render_waveform_detail(analysis, alignment, timeline, span)
            for span in analysis_charts.select_detail_spans(analysis, timeline.events)
        ],
        "breaths": analysis.breaths and analysis_charts.render_breath_chart(analysis, timeline),
        "rate": analysis_charts.render_rate_chart(analysis, timeline),
        "agreement": analysis.reference
        and limits_bpm
        and analysis_charts.render_agreement_chart(analysis.rates, analysis.reference.rates, limits_bpm),
        "posture": analysis.posture
        and analysis_charts.render_posture_chart(analysis.posture, posture_lanes, timeline),
        "asynchrony": asynchrony
        and not asynchrony.withheld_reason
        and analysis_charts.render_loop_chart(asynchrony)
        + analysis_charts.render_asynchrony_chart(asynchrony, timeline),
        "health": analysis.health
        and has_sensor_positions(analysis.recording)
        and analysis_charts.render_health_chart(analysis),
    }
