"""The commands that read recordings: info, analyze, compare, placement, study and export."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chestwave.cli import console, options
from chestwave.core.errors import ChestwaveError
from chestwave.core.version import __version__

if TYPE_CHECKING:
    from chestwave.pipeline.settings import AnalysisSettings

MODEL_HELP_PANEL = "Fit once, then take the mask off"
#: A study compares the methods itself, and its tables label the combined estimate as that of `auto`.
STUDY_SETTINGS = tuple(name for name in options.COHORT_SETTINGS if name != "method")


@options.add_read_options
def info(file: options.FileArgument, read: options.InputReader, as_json: options.JsonOption = False) -> None:
    """Describe what a file holds, and what was assumed to read it."""
    from chestwave.cli.analysis_output import render_info_report
    from chestwave.io.describe import describe_recording

    recording = read.read_chunked(file)
    with console.show_progress(f"Examining {file.name}"):
        description = describe_recording(recording)
    if as_json:
        console.print_json(description)
    else:
        console.print_renderables(render_info_report(description))


@options.add_read_options
@options.add_settings_options()
def analyze(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Recordings, in any supported format.")
    ],
    read: options.InputReader,
    settings: AnalysisSettings,
    out: options.OutputDirectoryOption = Path("chestwave-results"),
    force: options.ForceOption = False,
    sensors: options.SensorsOption = None,
    standard_mounting: options.StandardMountingOption = False,
    corrections: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Apply a corrections.csv, as the report saves it.")
    ] = None,
    report: options.ReportOption = True,
    jobs: options.JobsOption = None,
    scheduler: options.SchedulerOption = None,
    save_model: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Fit a model to the mask, and save it.", rich_help_panel=MODEL_HELP_PANEL
        ),
    ] = None,
    fit: Annotated[
        str | None,
        typer.Option(
            metavar="START-END", help="The seconds to fit; all by default.", rich_help_panel=MODEL_HELP_PANEL
        ),
    ] = None,
    model: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Apply a saved model.", rich_help_panel=MODEL_HELP_PANEL),
    ] = None,
) -> None:
    """Estimate the breathing waveform, and measure breaths, rate, pauses and posture."""
    from chestwave.cli.batch import AnalysisJob, run_job_on_files
    from chestwave.pipeline.corrections_file import to_corrections
    from chestwave.pipeline.model_file import load_model
    from chestwave.pipeline.settings import validate_settings

    # An invalid option would fail for every file, so it stops the command before the first.
    options.validate_executor_options(jobs, scheduler)
    fit_span = options.parse_span(fit, "--fit")
    if save_model and len(files) > 1:
        raise ChestwaveError(
            f"--save-model fits one recording, not {len(files)}: name only the one with the mask"
        )
    if fit_span and not save_model:
        raise ChestwaveError("--fit selects the interval for --save-model: add that, or leave --fit out")
    if corrections and len(files) > 1:
        raise ChestwaveError(
            f"--corrections belong to one recording, not {len(files)}: name it alone, or use a manifest"
        )
    job = AnalysisJob(
        read_options=read.options,
        settings=validate_settings(settings, has_model=model is not None),
        sensors=options.parse_sensors_option(sensors),
        model=load_model(model) if model else None,
        standard_mounting=standard_mounting,
        report=report,
        corrections=to_corrections(corrections),
        overwrite=force,
    )
    if save_model:
        console.process_files(
            lambda path: console.print_line(job.save_model(path, fit_span, save_model)), files
        )
    weights = [job.estimate_duration_s(path) for path in files]
    run_job_on_files(job.run, files, out, jobs or job.choose_worker_count(files), weights, scheduler)


@options.add_read_options
@options.add_settings_options(["window_s"])
def compare(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording with a mask or a belt.")],
    read: options.InputReader,
    settings: AnalysisSettings,
    sensors: options.SensorsOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Rank every waveform and rate method against a recording's reference."""
    from chestwave.cli.analysis_output import render_ranking_report
    from chestwave.study.method_ranking import compare_methods

    selected_sensors = options.parse_sensors_option(sensors)
    recording = read(file)
    with console.show_progress("Comparing the methods"):
        ranking = compare_methods(recording, selected_sensors, settings)
    for text in ranking.notices:
        console.print_notice(text)
    if as_json:
        console.print_json({"file": file.name, "version": __version__} | asdict(ranking))
    else:
        console.print_renderables(render_ranking_report(ranking))


@options.add_read_options
def placement(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Recordings with a mask or belt.")],
    read: options.InputReader,
    out: options.OutputDirectoryOption = Path("chestwave-placement"),
    force: options.ForceOption = False,
    sensors: options.SensorsOption = None,
    jobs: options.JobsOption = None,
    report: options.ReportOption = True,
) -> None:
    """Fit every subset of the sensors to the reference, and find the best of each size."""
    from chestwave.cli.batch import run_job_on_files, run_placement_job

    job = partial(
        run_placement_job,
        read_options=read.options,
        sensors=options.parse_sensors_option(sensors),
        report=report,
        overwrite=force,
    )
    run_job_on_files(job, files, out, jobs, [1] * len(files))


@options.add_read_options
@options.add_settings_options(STUDY_SETTINGS)
def study(
    manifest: Annotated[
        Path,
        typer.Argument(
            metavar="MANIFEST.csv",
            help="Columns: file, subject, posture; optionally site, run, corrections. "
            "Paths are relative to its directory.",
        ),
    ],
    read: options.InputReader,
    settings: AnalysisSettings,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The output directory.")] = Path("chestwave-study"),
    force: options.ForceOption = False,
    jobs: options.JobsOption = None,
    scheduler: options.SchedulerOption = None,
    report: options.ReportOption = True,
) -> None:
    """Tabulate a cohort's breathing; with references, find the best sensor positions and how rates agree."""
    from chestwave.core.text import format_count
    from chestwave.pipeline.executors import open_executor, tune_process
    from chestwave.report.study_files import prepare_output_directory
    from chestwave.report.study_findings import describe_study_results
    from chestwave.report.study_output import StudyOutput
    from chestwave.study.manifest import read_manifest
    from chestwave.study.run import run_study

    options.validate_executor_options(jobs, scheduler)
    if "reference" in read.options:
        raise ChestwaveError(
            "--reference would give every recording the same one: store each in its recording"
        )
    tune_process()
    cohort = read_manifest(manifest)
    inputs = [path for entry in cohort.entries for path in (entry.path, entry.corrections) if path]
    prepare_output_directory(out, [manifest, *inputs])
    output = StudyOutput(out, cohort, force)
    output.check_owner()
    with open_executor(len(cohort.entries), jobs, scheduler) as run_tasks:
        result = run_study(
            cohort, run_tasks, read.options, console.show_progress, console.print_error, settings
        )
    with console.show_progress(f"Writing {out}"):
        output.write_results(result, f"{manifest.resolve().parent.name}/{manifest.name}" if report else None)
    for text in result.notices:
        console.print_notice(text)
    for text in describe_study_results(result):
        console.print_line(text)
    usage_text = f"{len(result.results)} of {format_count(len(cohort.entries), 'recording')} used"
    console.print_line(f"{usage_text} -> {out / 'report.html' if report else out}")
    if result.failures:
        raise typer.Exit(1)


@options.add_read_options
def export(
    file: options.FileArgument,
    out: Annotated[
        Path, typer.Argument(metavar="OUT", help="NAME.csv, NAME.edf or, for BIDS, NAME_physio.tsv.gz.")
    ],
    read: options.InputReader,
    force: Annotated[bool, typer.Option("--force", help="Replace OUT if it exists.")] = False,
    annotations: Annotated[
        Path | None,
        typer.Option(
            metavar="RESULTS",
            help="Add the pauses, episodes and activity in this directory, which `analyze` wrote for FILE.",
        ),
    ] = None,
) -> None:
    """Write a recording as a plain table, as EDF+ or as BIDS physiological files."""
    from chestwave.io.annotations import read_annotations
    from chestwave.io.write import validate_output_path, write_recording

    inputs = [file, read.options.get("reference", file)]
    validate_output_path(out, inputs, overwrite=force, annotated=bool(annotations))
    recording, events = read.read_chunked(file), None
    if annotations:
        from chestwave.study.matching import matches_analysis

        is_same_recording = partial(matches_analysis, directory=annotations, chunked=recording)
        events = read_annotations(annotations, recording.duration_s, is_same_recording)
    with console.show_progress(f"Writing {out.name}"):
        written_paths = write_recording(recording, out, events)
    for notice in recording.notices:
        console.print_notice(notice)
    for path in written_paths:
        console.print_line(f"Wrote {path}")
