"""Saving and displaying results, for the Python API and the command line.

Matplotlib is imported only when a report or a figure is requested.
"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from chestwave.core.chunked import AnyRecording, ChunkedRecording
from chestwave.core.errors import import_required_module
from chestwave.core.identity import DIGESTS_KEY
from chestwave.core.recording import Recording, is_simulated
from chestwave.core.tables import render_card
from chestwave.core.text import format_duration
from chestwave.io.documents import Document
from chestwave.io.identity import attach_identity
from chestwave.pipeline.result import Analysis
from chestwave.report import findings, result_files, study_files
from chestwave.report.output_directory import OutputDirectory
from chestwave.study.matching import matches_analysis, matches_placement
from chestwave.study.placement import Placement

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ReportPresenter:
    """The `Presenter` behind the ``plot``, ``save`` and notebook display of an `Analysis`."""

    def plot(self, analysis: Analysis, start_s: float, end_s: float | None) -> Figure:
        import_required_module("matplotlib")
        from chestwave.report.figures import plot_analysis

        return plot_analysis(analysis, start_s, end_s)

    def save(self, analysis: Analysis, directory: Path, report: bool, overwrite: bool) -> Path:
        recording = attach_identity(analysis.recording)
        output = create_analysis_output(directory, ChunkedRecording.from_recording(recording), overwrite)
        write_results(replace(analysis, recording=recording), output, report)
        return directory

    def render_html(self, analysis: Analysis) -> str:
        recording = analysis.recording
        rows = [
            *(
                (tile.name, f"{tile.value} {tile.unit}".strip() + (tile.note and f". {tile.note}"))
                for tile in findings.build_summary_tiles(analysis)
            ),
            ("Breaths", f"{len(analysis.breaths):,} in {format_duration(recording.duration_s)}"),
            ("Method", analysis.settings.method),
        ]
        warnings = findings.collect_warnings(analysis)
        return render_card("Analysis of", recording.name, is_simulated(recording.metadata), rows, warnings)


def render_placement_html(placement: Placement, recording: Recording, summary: str) -> str:
    """Return the notebook display of `placement`, with the one-line `summary` above its best subsets."""
    notices = recording.notices + placement.notices
    card = render_card(
        "Placement of", recording.name, is_simulated(recording.metadata), [("Answer", summary)], notices
    )
    return card + placement.best._repr_html_()


def create_analysis_output(directory: Path, recording: ChunkedRecording, overwrite: bool) -> OutputDirectory:
    # Matching a summary without digests takes an analysis, and each summary is checked several times.
    matched: list[Document] = []

    def is_same_input(summary: Document) -> bool:
        if summary not in matched and matches_analysis(summary, directory, recording):
            matched.append(summary)
        return summary in matched

    return OutputDirectory(directory, "analyze", is_same_input, overwrite)


def write_results(analysis: Analysis, output: OutputDirectory, report: bool) -> None:
    """Claim `output` and write the result files of `analysis`, with report.html if `report` is true."""
    with output.claim(_describe_owner(analysis.recording)):
        result_files.write_analysis_tables(analysis, output.path)
        if report:
            import_required_module("matplotlib")
            from chestwave.report.analysis_page import write_analysis_report

            write_analysis_report(analysis, output.path / "report.html")


def write_placement_results(
    placement: Placement, recording: Recording, directory: Path, report: bool, overwrite: bool
) -> None:
    """Claim `directory` and write the result files of `placement`. `recording` must have its digests."""
    output = OutputDirectory(
        directory,
        "placement",
        lambda summary: matches_placement(summary, directory, recording, placement),
        overwrite,
    )
    with output.claim(_describe_owner(recording)):
        study_files.write_placement_tables(placement, recording, directory)
        if report:
            import_required_module("matplotlib")
            from chestwave.report.study_page import write_placement_report

            write_placement_report(placement, recording, directory / "report.html")


def _describe_owner(recording: AnyRecording) -> Document:
    return {"name": recording.name, "subject": recording.subject, DIGESTS_KEY: recording.identity.digests}
