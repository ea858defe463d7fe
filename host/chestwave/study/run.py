"""The two passes of a cohort study over its recordings."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import USER_ERRORS, ChestwaveError, format_error
from chestwave.core.provenance import has_sensor_positions
from chestwave.core.recording import is_simulated
from chestwave.io.read import read_chunked
from chestwave.pipeline.corrections import Correction
from chestwave.pipeline.corrections_file import read_corrections
from chestwave.pipeline.executors import Task, TaskRunner
from chestwave.pipeline.settings import DEFAULT_SETTINGS, AnalysisSettings
from chestwave.study.cohort import RecordingResult, Study, rank_positions_by_posture, summarize_cohort
from chestwave.study.examine import ValidationResult, evaluate_ranking, run_first_pass
from chestwave.study.manifest import Manifest, ManifestEntry
from chestwave.study.matching import check_corrections

ASSUMED_POSITIONS_NOTICE = (
    "took the sensors' numbers, which count from 1, as positions on the torso: "
    "if they are not, renumber them with --columns, or give a lone sensor a site in the manifest"
)


def run_study(
    manifest: Manifest,
    run_tasks: TaskRunner,
    read_options: dict[str, Any],
    show_progress: Callable[[str], AbstractContextManager[None]],
    print_error: Callable[[str], None],
    settings: AnalysisSettings = DEFAULT_SETTINGS,
) -> Study:
    """Analyse each recording, rank the positions over the cohort, and test that ranking on each recording.

    Parameters
    ----------
    manifest
        The recordings. One that cannot be used is listed in the result's ``failures``.
    run_tasks
        From `open_executor`.
    read_options
        Keyword arguments of `chestwave.read`.
    show_progress
        Takes the title of a pass, and returns the context that displays its progress.
    print_error
        Receives a line for each failure when it occurs.
    settings
        The options of each recording's analysis.
    """
    entries, failures = manifest.entries, {}

    def run_pass[T](title: str, tasks: Mapping[int, Task[T]]) -> dict[int, T]:
        results = {}
        with show_progress(title):
            for index, get_result in zip(tasks, run_tasks([*tasks.values()], [1] * len(tasks)), strict=True):
                try:
                    results[index] = get_result()
                except USER_ERRORS as error:
                    failures[index] = _format_failure(entries[index], error)
                    print_error(f"{entries[index].file}: {failures[index]}".removeprefix(": "))
        return results

    first_tasks = {
        i: partial(_run_first_task, entry, read_options, settings) for i, entry in enumerate(entries)
    }
    first_results = run_pass("1/2 Subsets and rates", first_tasks)
    position_ranks = rank_positions_by_posture(list(first_results.values()))
    rankings = {posture: [rank.sensor for rank in ranks] for posture, ranks in position_ranks.items()}
    second_tasks = {
        index: partial(_run_second_task, result.entry, read_options, settings, rankings[result.entry.posture])
        for index, result in first_results.items()
        if result.first_pass.placement
    }
    validations = run_pass("2/2 Methods on the best positions", second_tasks)
    if len(failures) == len(entries):
        raise ChestwaveError("no recording in the manifest could be used: fix the errors above")
    return summarize_cohort(
        [replace(r, validation=validations.get(i)) for i, r in first_results.items() if i not in failures],
        position_ranks,
        [(entries[index], cause) for index, cause in sorted(failures.items())],
        manifest.notices,
        settings,
    )


def _run_first_task(
    entry: ManifestEntry, read_options: dict[str, Any], settings: AnalysisSettings
) -> RecordingResult:
    chunked, corrections = _read_entry(entry, read_options)
    check_corrections(corrections, chunked)
    first_pass = run_first_pass(entry, chunked, corrections, settings)
    if first_pass.placement and not has_sensor_positions(chunked):
        first_pass = replace(first_pass, notices=(*first_pass.notices, ASSUMED_POSITIONS_NOTICE))
    return RecordingResult(entry, first_pass, simulated=is_simulated(chunked.metadata))


def _run_second_task(
    entry: ManifestEntry, read_options: dict[str, Any], settings: AnalysisSettings, ranking: list[int]
) -> ValidationResult:
    return evaluate_ranking(ranking, *_read_entry(entry, read_options), settings)


def _read_entry(
    entry: ManifestEntry, read_options: dict[str, Any]
) -> tuple[ChunkedRecording, tuple[Correction, ...]]:
    """Read the files of `entry` in the worker, since a recording is too large to send to it."""
    if entry.error_message:
        raise ChestwaveError(entry.error_message)
    chunked = read_chunked(entry.path, **read_options)
    return chunked, read_corrections(entry.corrections) if entry.corrections else ()


def _format_failure(entry: ManifestEntry, error: BaseException) -> str:
    """Format `error` without this machine's directories, since a study's results are shared."""
    cause = format_error(error).removeprefix(f"{entry.path}: ").removeprefix(f"{entry.path.name}: ")
    return cause.replace(str(entry.corrections), entry.corrections.name) if entry.corrections else cause
