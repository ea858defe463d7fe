"""The commands that record: ``record``, ``live`` and ``protocol``.

They import the pipeline when they run, so that ``--help`` stays fast.
"""

import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chestwave.cli import console, options
from chestwave.core.errors import ChestwaveError, sanitize_line
from chestwave.core.progress import report_progress
from chestwave_protocol import DEFAULT_RANGE_G, DEFAULT_RATE_HZ

if TYPE_CHECKING:
    from chestwave.cli.recording_session import RecordingSession
    from chestwave.device.recorder import Recorder
    from chestwave.pipeline.settings import AnalysisSettings
    from chestwave.study.session import SessionStep


@options.add_settings_options(options.STREAM_SETTINGS)
def record(
    settings: AnalysisSettings,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A new .cwr file.", show_default="named by the date and time"),
    ] = None,
    seconds: Annotated[
        float | None, typer.Option(metavar="S", help="When to stop.", show_default="at Ctrl-C")
    ] = None,
    live: Annotated[bool, typer.Option("--live", help="Show the recording in a window.")] = False,
    port: options.SerialPortOption = None,
    subject: options.SubjectOption = "",
    posture: options.PostureOption = "",
    sensors: options.SensorsOption = None,
    ranges: options.RangesOption = str(DEFAULT_RANGE_G),
    sample_rate: options.SampleRateOption = DEFAULT_RATE_HZ,
    airflow: options.AirflowOption = True,
    standard_mounting: options.StandardMountingOption = False,
    send: options.SendOption = "",
    allow_http: options.AllowHttpOption = False,
    lsl: options.LslOption = False,
    lsl_markers: options.LslMarkersOption = "",
) -> None:
    """Record from the board to a file."""
    from chestwave.cli.recording_session import RecordingSession
    from chestwave.pipeline.acquisition import OutputTargets, RecordOptions, open_recorder

    record_options = RecordOptions(
        output_path=out,
        seconds=seconds,
        port=port,
        subject=subject,
        posture=posture,
        sensors=sensors,
        ranges=ranges,
        sample_rate_hz=sample_rate,
        airflow=airflow,
        standard_mounting=standard_mounting,
        targets=OutputTargets(send, allow_http, lsl, lsl_markers),
    )
    with RecordingSession(record_options.targets, settings) as session:
        recorder, link = open_recorder(record_options)
        with link:
            if live:
                session.record_with_window(recorder, record_options)
            else:
                session.record(recorder)


@options.add_read_options
@options.add_settings_options(options.STREAM_SETTINGS)
def live(
    read: options.InputReader,
    settings: AnalysisSettings,
    file: Annotated[Path | None, typer.Argument(help="A recording to replay.", show_default=False)] = None,
    port: options.SerialPortOption = None,
    send: options.SendOption = "",
    allow_http: options.AllowHttpOption = False,
    lsl: options.LslOption = False,
    lsl_markers: options.LslMarkersOption = "",
) -> None:
    """Open the live window, to check the sensors, to record, or to replay a file."""
    from chestwave.cli.recording_session import RecordingSession
    from chestwave.gui.controller import ReplaySession
    from chestwave.gui.process import require_gui_support
    from chestwave.pipeline.acquisition import OutputTargets, RecordOptions

    require_gui_support()
    replay = ReplaySession(file, read(file), settings) if file else None
    for notice in replay.notices if replay else ():
        console.print_notice(notice)
    targets = OutputTargets(send, allow_http, lsl, lsl_markers)
    with RecordingSession(targets, settings) as session:
        session.run_window(RecordOptions(port=port, targets=targets), replay)


@options.add_settings_options(options.STREAM_SETTINGS)
def protocol(
    settings: AnalysisSettings,
    subject: Annotated[str, typer.Option(metavar="ID", help="A name or code for the subject.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The directory for the recordings.")],
    file: Annotated[
        Path | None, typer.Argument(help="A protocol in TOML.", show_default="the paper's session")
    ] = None,
    manifest: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The manifest to append to.", show_default="manifest.csv in DIR"),
    ] = None,
    from_step: Annotated[
        int, typer.Option(metavar="N", help="Resume an interrupted session at this step.")
    ] = 1,
    yes: Annotated[bool, typer.Option("--yes", help="Start each step without waiting for Enter.")] = False,
    port: options.SerialPortOption = None,
    sensors: options.SensorsOption = None,
    ranges: options.RangesOption = str(DEFAULT_RANGE_G),
    sample_rate: options.SampleRateOption = DEFAULT_RATE_HZ,
    airflow: options.AirflowOption = True,
    standard_mounting: options.StandardMountingOption = False,
    send: options.SendOption = "",
    allow_http: options.AllowHttpOption = False,
    lsl: options.LslOption = False,
    lsl_markers: options.LslMarkersOption = "",
) -> None:
    """Record a whole session with prompts: by default standing, sitting and lying, 6 minutes each."""
    from chestwave.cli.recording_session import RecordingSession
    from chestwave.device.recorder import Recorder
    from chestwave.gui.state import format_elapsed_time
    from chestwave.pipeline.acquisition import (
        OutputTargets,
        RecordOptions,
        build_recording_settings,
        open_board,
    )
    from chestwave.study.manifest import append_manifest_row, get_next_run_number, make_recording_path
    from chestwave.study.session import PAPER_SESSION, read_session

    plan = read_session(file) if file else PAPER_SESSION
    step_count, manifest = len(plan.steps), manifest or out / "manifest.csv"
    if not subject.strip():
        raise ChestwaveError("--subject is empty: give a name or code, such as P01")
    if not 1 <= from_step <= step_count:
        raise ChestwaveError(f"--from-step is {from_step}: give 1 to {step_count}")
    recording_settings = build_recording_settings(
        RecordOptions(
            subject=subject,
            sensors=sensors,
            ranges=ranges,
            sample_rate_hz=sample_rate,
            airflow=airflow,
            standard_mounting=standard_mounting,
        )
    )
    with RecordingSession(OutputTargets(send, allow_http, lsl, lsl_markers), settings) as session:
        for number, step in enumerate(plan.steps[from_step - 1 :], from_step):
            run = get_next_run_number(manifest, subject, step.posture)
            path = make_recording_path(out, subject, step.posture, run)
            try:
                if number == from_step:  # A missing board is reported before the subject gets ready.
                    with open_board(port) as link:
                        session.open_lsl_outlets(link, recording_settings)
                duration = format_elapsed_time(step.duration_s)
                console.print_line(f"Step {number} of {step_count}: {step.posture} for {duration}.")
                if step.prompt:
                    console.print_line(step.prompt)
                if number > from_step:
                    _wait_rest_period(plan.rest_s)
                if not yes:
                    console.wait_for_enter("Press Enter to start. ", "give --yes")
                # The board is opened for each step, because the cable may be moved between steps.
                with open_board(port, step.posture) as link:
                    step_settings = replace(recording_settings, posture=step.posture)
                    _record_step(Recorder(link, path, step_settings, step.duration_s), session, step)
            except ChestwaveError, OSError, KeyboardInterrupt:
                if path.exists():
                    console.print_notice(f"{path} is kept, but not added to the manifest")
                if number > 1:
                    console.print_notice(f"to resume, repeat the command with --from-step {number}")
                raise
            try:
                append_manifest_row(manifest, path, subject, step.posture, run)
            except OSError as error:
                raise ChestwaveError(
                    f"{manifest} cannot be written ({error.strerror}): close it in other programs, "
                    f"add {path.name} to it by hand"
                    + (f", and resume with --from-step {number + 1}" if number < step_count else "")
                ) from None
    console.print_line(f"Done. The recordings are listed in {manifest}, which `chestwave study` reads.")


def _wait_rest_period(seconds: float) -> None:
    console.print_line(f"First, {seconds:g} s of rest.")
    start_s = time.monotonic()
    with console.show_progress("Rest"):
        while (elapsed_s := time.monotonic() - start_s) < seconds:
            report_progress(elapsed_s / seconds)
            time.sleep(min(0.1, seconds - elapsed_s))


def _record_step(recorder: Recorder, session: RecordingSession, step: SessionStep) -> None:
    cues = list(step.cues)

    def emit_due_cues() -> None:
        while cues and cues[0].time_s <= recorder.status.elapsed_s:
            text = cues.pop(0).text
            with suppress(ChestwaveError):  # The step has just ended.
                recorder.add_marker(text)
                console.stderr_console.print(f">>> {sanitize_line(text)}", style="bold")
                console.stderr_console.bell()

    session.record(recorder, emit_due_cues)
    recorded_s = recorder.status.duration_s
    if recorded_s < step.duration_s - 1 / recorder.settings.configuration.rate_hz:
        raise ChestwaveError(f"the step was stopped after {recorded_s:.0f} of {step.duration_s:g} s")
