"""Running `analyze` and `placement` over files. A job may run in a worker process, so it prints nothing."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from chestwave.cli import console
from chestwave.core.annotations import Span
from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.progress import scale_progress
from chestwave.estimation.health import select_active_sensors
from chestwave.estimation.model import VolumeModel, fit_model
from chestwave.io.identity import attach_identity
from chestwave.io.output import check_inputs_are_not_results, name_output_directories
from chestwave.io.read import read_chunked, read_recording
from chestwave.pipeline.apply_corrections import mask_excluded_reference
from chestwave.pipeline.corrections import Correction
from chestwave.pipeline.executors import compute_max_workers, open_executor, tune_process
from chestwave.pipeline.model_file import read_model_document, save_model
from chestwave.pipeline.offline import analyze_recording
from chestwave.pipeline.result import format_headline
from chestwave.pipeline.settings import AnalysisSettings
from chestwave.report.output_directory import Command, list_result_names
from chestwave.report.presenter import create_analysis_output, write_placement_results, write_results
from chestwave.study.matching import check_corrections, matches_model
from chestwave.study.placement import format_placement_summary, search_placement

# Approximate costs. They only choose the number of workers, and weight the files in the progress.
WORKER_START_S, FILE_OVERHEAD_S, REPORT_OVERHEAD_S, BYTES_PER_S = 1.5, 0.08, 0.7, 55e6
# A worker's peak memory is that of its libraries, plus a multiple of the file's size.
WORKER_BASE_BYTES, CHUNKED_MEMORY_FACTOR, LOADED_MEMORY_FACTOR = 200e6, 0.7, 4.0
# The fraction of a job's time that opening its file takes, for a .cwr and for another format.
CWR_OPEN_FRACTION, IMPORT_OPEN_FRACTION = 0.1, 0.7
# The fraction of the remaining time that the analysis takes.
ANALYSIS_FRACTION_WITH_REPORT, ANALYSIS_FRACTION_WITHOUT_REPORT = 0.5, 0.85

#: The headline and the notices of one file.
type JobSummary = tuple[str, tuple[str, ...]]


@dataclass(frozen=True)
class AnalysisJob:
    #: Keyword arguments of `chestwave.read`.
    read_options: dict[str, Any]
    settings: AnalysisSettings
    sensors: tuple[int, ...] | None = None
    model: VolumeModel | None = None
    standard_mounting: bool = False
    report: bool = False
    corrections: tuple[Correction, ...] = ()
    overwrite: bool = False

    def run(self, path: Path, directory: Path) -> JobSummary:
        """Analyse the recording at `path`, and write its results to `directory`."""
        open_end = CWR_OPEN_FRACTION if self._is_chunked(path) else IMPORT_OPEN_FRACTION
        analysis_fraction = ANALYSIS_FRACTION_WITH_REPORT if self.report else ANALYSIS_FRACTION_WITHOUT_REPORT
        _check_input_is_not_a_result(path, directory, "analyze")
        with scale_progress(0, open_end):
            chunked = self._open_recording(path)
        output = create_analysis_output(directory, chunked, self.overwrite)
        output.check_owner()
        with scale_progress(open_end, open_end + (1 - open_end) * analysis_fraction):
            analysis = analyze_recording(chunked, self.settings, self.sensors, self.model, self.corrections)
        write_results(replace(analysis, recording=attach_identity(chunked)), output, self.report)
        return format_headline(analysis), analysis.notices

    def save_model(self, path: Path, span: Span | None, model_path: Path) -> str:
        """Fit a model to `span` of the recording at `path`, save it, and return a line that describes it."""
        recording = mask_excluded_reference(
            attach_identity(self._open_recording(path).load()), self.corrections
        )
        active, _ = select_active_sensors(recording.select(self.sensors or recording.sensors))
        model = fit_model(active, span)
        stored = read_model_document(model_path) if model_path.exists() else None
        if stored and not (self.overwrite or matches_model(stored, recording, model)):
            raise ChestwaveError(
                f"{model_path} is the model of another recording: give another --save-model, or add --force"
            )
        save_model(model, model_path, recording.identity.digests)
        unit = "L/s" if model.calibrated else "the reference's unit"
        return f"model in {unit}, NMSE {model.nmse:.3f} (cross-validated {model.cv_nmse:.3f}) -> {model_path}"

    def estimate_duration_s(self, path: Path) -> float:
        return FILE_OVERHEAD_S + REPORT_OVERHEAD_S * self.report + _get_size_bytes(path) / BYTES_PER_S

    def choose_worker_count(self, files: Sequence[Path]) -> int:
        """Return as many workers as fit the cores and the memory, or 1 if starting them costs more."""
        worker_count = compute_max_workers([self._estimate_peak_bytes(path) for path in files])
        durations_s = [self.estimate_duration_s(path) for path in files]
        parallel_s = WORKER_START_S + max(*durations_s, sum(durations_s) / worker_count)
        return worker_count if parallel_s < sum(durations_s) else 1

    def _estimate_peak_bytes(self, path: Path) -> float:
        is_loaded = not self._is_chunked(path) or self.settings.method != "auto"
        factor = LOADED_MEMORY_FACTOR if is_loaded else CHUNKED_MEMORY_FACTOR
        return WORKER_BASE_BYTES + factor * _get_size_bytes(path)

    def _is_chunked(self, path: Path) -> bool:
        return path.suffix.casefold() == ".cwr" and "reference" not in self.read_options

    def _open_recording(self, path: Path) -> ChunkedRecording:
        chunked = read_chunked(path, **self.read_options)
        check_corrections(self.corrections, chunked)
        return chunked.with_fields(standard_mounting=True) if self.standard_mounting else chunked


def run_placement_job(
    path: Path,
    directory: Path,
    read_options: dict[str, Any],
    sensors: tuple[int, ...] | None,
    report: bool,
    overwrite: bool,
) -> JobSummary:
    """Search the subsets of the recording at `path`, and write the results to `directory`."""
    _check_input_is_not_a_result(path, directory, "placement")
    with scale_progress(0, IMPORT_OPEN_FRACTION):
        recording = attach_identity(read_recording(path, **read_options))
    with scale_progress(IMPORT_OPEN_FRACTION, 1):
        placement = search_placement(recording, sensors)
    write_placement_results(placement, recording, directory, report, overwrite)
    return format_placement_summary(placement, recording), recording.notices + placement.notices


def run_job_on_files(
    job: Callable[[Path, Path], JobSummary],
    files: Sequence[Path],
    output_directory: Path,
    worker_count: int | None,
    weights: Sequence[float],
    scheduler: str | None = None,
) -> None:
    """Call ``job(path, directory)`` for each of `files`, and print the summaries in that order.

    `worker_count` and `scheduler` go to `open_executor`, and each file counts in the progress by `weights`.
    """
    tune_process()
    directories = name_output_directories(output_directory, files)
    name_counts = Counter(path.name for path in set(files))
    labels = [str(path) if name_counts[path.name] > 1 else path.name for path in files]
    # A cluster's workers have their own working directories.
    base = Path.cwd() if scheduler else Path()
    tasks = [partial(job, base / path, base / d) for path, d in zip(files, directories, strict=True)]
    title = f"Analysing {len(files)} files" if len(files) > 1 else f"Analysing {labels[0]}"
    with console.show_progress(title), open_executor(len(files), worker_count, scheduler) as run_tasks:
        console.process_files(_print_job_summary, files, labels, directories, run_tasks(tasks, weights))


def _print_job_summary(
    path: Path, label: str, directory: Path, get_summary: Callable[[], JobSummary]
) -> None:
    try:
        headline, notices = get_summary()
    except ChestwaveError as error:
        raise ChestwaveError(f"{label}: {str(error).removeprefix(f'{path.name}: ')}") from None
    for text in notices:
        console.print_notice(f"{label}: {text}")
    console.print_line(f"{label}: {headline} -> {directory}")


def _check_input_is_not_a_result(path: Path, directory: Path, command: Command) -> None:
    check_inputs_are_not_results([path], (directory / name for name in list_result_names(command)))


def _get_size_bytes(path: Path) -> int:
    # An unreadable file is reported by its job.
    with suppress(OSError):
        return sum(file.stat().st_size for file in (path.iterdir() if path.is_dir() else [path]))
    return 0
