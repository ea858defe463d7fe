"""The commands that need no hardware and no input: simulate and demo."""

from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import typer

from chestwave.cli import console, options
from chestwave.cli.server_commands import (
    DEFAULT_HOST,
    DEFAULT_PORT,
    HostOption,
    TcpPortOption,
    log_to_console,
)
from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import ALL_SENSORS

EVENTS_HELP_PANEL = "Events (each may be repeated; times in seconds)"
TRUTH_HEADER = b"start_s,end_s,kind\n"
DEMO_DIRECTORY, DEMO_DURATION_S = "chestwave-demo", 60.0
# A breath hold gives the demo's report a pause to show.
BREATH_HOLD_INTERVAL_S = (24.0, 35.0)


def _define_event_option(metavar: str, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=help_text, rich_help_panel=EVENTS_HELP_PANEL)


def simulate(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The .cwr file to write.")],
    seconds: Annotated[float, typer.Option(metavar="S", help="The duration of the recording.")] = 60,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the torso and of every breath.")] = 0,
    bpm: Annotated[float, typer.Option(metavar="N", help="Breaths a minute, 2 to 150.")] = 15,
    posture: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="standing, sitting, resting, supine, left-side, right-side, prone..."
        ),
    ] = "sitting",
    phase: Annotated[
        float,
        typer.Option(metavar="DEGREES", help="Degrees by which the abdomen lags the rib cage, 0 to 180."),
    ] = 0,
    gain: Annotated[
        list[str] | None, typer.Option(metavar="SENSOR:FACTOR", help="Scale the breathing at a position.")
    ] = None,
    sensors: options.SensorsOption = None,
    airflow: options.AirflowOption = True,
    subject: options.SubjectOption = "",
    truth: Annotated[
        bool, typer.Option("--truth", help="List the true apnoeas beside the file, in NAME.apnoeas.csv.")
    ] = False,
    pause: Annotated[list[str] | None, _define_event_option("START:END", "No breathing.")] = None,
    paradox: Annotated[
        list[str] | None, _define_event_option("START:END", "The abdomen moves against the ribs.")
    ] = None,
    shallow: Annotated[
        list[str] | None, _define_event_option("START:END", "Breaths of --shallow-depth.")
    ] = None,
    shallow_depth: Annotated[float, _define_event_option("FRACTION", "Relative to a normal breath.")] = 0.4,
    cheyne_stokes: Annotated[
        list[str] | None,
        _define_event_option("START:END", "Crescendo and decrescendo between central apnoeas."),
    ] = None,
    obstructive: Annotated[
        list[str] | None,
        _define_event_option("START:END", "Obstructive apnoeas, each followed by large breaths."),
    ] = None,
    cycle_seconds: Annotated[float, _define_event_option("S", "The period of those two patterns.")] = 60,
    apnoea_seconds: Annotated[float, _define_event_option("S", "The length of their apnoeas.")] = 20,
    movement: Annotated[list[str] | None, _define_event_option("START:END", "The subject fidgets.")] = None,
    cough: Annotated[list[float] | None, _define_event_option("TIME", "A cough.")] = None,
    turn: Annotated[list[str] | None, _define_event_option("TIME:POSTURE", "A change of posture.")] = None,
    pace: Annotated[list[str] | None, _define_event_option("TIME:BPM", "A change of breathing rate.")] = None,
    loose: Annotated[list[str] | None, _define_event_option("TIME:SENSOR", "A sensor comes loose.")] = None,
) -> None:
    """Write a recording of a simulated person, without a board."""
    from chestwave.core.annotations import Span
    from chestwave.io.formats.cwr_write import validate_cwr_suffix
    from chestwave.simulation.breathing import CHEYNE_STOKES, OBSTRUCTIVE, PeriodicBreathing
    from chestwave.simulation.simulate import find_last_event_s, write_apnoeas, write_simulation
    from chestwave.simulation.torso import Torso

    validate_cwr_suffix(out)
    torso = Torso(
        seed,
        rate_bpm=bpm,
        posture=posture,
        phase_deg=phase,
        gains=dict(_parse_pairs("--gain", gain, int, float, "4:2.5")),
        pauses=[Span(*pair) for pair in _parse_pairs("--pause", pause, float, float, "60:75")],
        periodic=[
            PeriodicBreathing(*pair, kind, cycle_seconds, apnoea_seconds)
            for kind, texts in ((CHEYNE_STOKES, cheyne_stokes), (OBSTRUCTIVE, obstructive))
            for pair in _parse_pairs(f"--{kind}", texts, float, float, "60:660")
        ],
        movements=[Span(*pair) for pair in _parse_pairs("--movement", movement, float, float, "60:65")],
        phase_changes=_parse_temporary_changes("--paradox", paradox, 180.0, phase),
        depth_changes=_parse_temporary_changes("--shallow", shallow, shallow_depth, 1.0),
        coughs_s=cough or (),
        posture_changes=_parse_pairs("--turn", turn, float, str, "120:supine"),
        rate_changes=_parse_pairs("--pace", pace, float, float, "120:24"),
        loose={sensor: time_s for time_s, sensor in _parse_pairs("--loose", loose, float, int, "30:4")},
    )
    selected_sensors = options.parse_sensors_option(sensors) or ALL_SENSORS
    truth_path = out.with_suffix(".apnoeas.csv")
    is_truth_table = truth_path.is_file() and truth_path.read_bytes().startswith(TRUTH_HEADER)
    if truth and truth_path.exists() and not is_truth_table:
        raise ChestwaveError(f"{truth_path} exists and is not a table of --truth: choose another --out")
    with console.show_progress("Simulating"):
        write_simulation(out, torso, seconds, sensors=selected_sensors, reference=airflow, subject=subject)
    if truth:
        write_apnoeas(truth_path, torso, seconds)
    elif is_truth_table:
        truth_path.unlink()  # It describes an earlier simulation.
    if (last_s := find_last_event_s(torso)) >= seconds:
        console.print_notice(
            f"the event at {last_s:g} s is after the end, and is not in the file: give more --seconds"
        )
    console.print_line(
        f"Wrote {out}: {seconds:g} s of a simulated person, {posture}, at {bpm:g} breaths a minute."
    )


def demo(
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The output directory.", show_default=f"a new {DEMO_DIRECTORY}"),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the simulated torso.")] = 0,
    serve: Annotated[
        bool,
        typer.Option("--serve", help="Run a server with simulated senders instead, to view in a browser."),
    ] = False,
    host: HostOption = DEFAULT_HOST,
    port: TcpPortOption = DEFAULT_PORT,
    allow_http: options.AllowHttpOption = False,
) -> None:
    """Record a minute from the virtual board, analyse it and write a report. No hardware is needed."""
    names = (Path(DEMO_DIRECTORY if number == 1 else f"{DEMO_DIRECTORY}-{number}") for number in count(1))
    directory = out or next(name for name in names if not name.exists())
    if serve:
        _run_server_demo(directory, seed, host, port, allow_http)
    elif (host, port, allow_http) != (DEFAULT_HOST, DEFAULT_PORT, False):
        raise ChestwaveError("--host, --port and --allow-http configure the server: add --serve")
    else:
        _run_recording_demo(directory, seed)


def _run_server_demo(directory: Path, seed: int, host: str, port: int, allow_http: bool) -> None:
    from chestwave.server.client import UploadDestination
    from chestwave.server.run import ListenOptions, run_server
    from chestwave.server.simulated_senders import run_simulated_senders
    from chestwave.server.storage.tokens import TokenStore

    if directory.is_dir() and any(directory.iterdir()):
        raise ChestwaveError(f"{directory} is not empty, and the demo creates tokens: choose another --out")
    with log_to_console(), run_server(directory, ListenOptions(host, port, allow_http=allow_http)) as server:
        tokens = TokenStore(directory)
        viewer_token, phone_token = tokens.add("you", "viewer"), tokens.add("my-phone", "sender")
        destination = UploadDestination(server.local_url, tokens.add("simulated", "sender"))
        with run_simulated_senders(directory, destination, seed):
            console.print_line(
                f"Four simulated sleepers are sending to a server on {directory}, until Ctrl-C. Open:"
            )
            console.print_line(f"  {server.url}/login#token={viewer_token}&phone={phone_token}")
            server.wait()


def _run_recording_demo(directory: Path, seed: int) -> None:
    from chestwave.api import analyze, read
    from chestwave.core.annotations import Span
    from chestwave.pipeline.acquisition import compute_true_rate_bpm, record_torso
    from chestwave.pipeline.result import format_headline
    from chestwave.report.output_directory import list_result_names
    from chestwave.simulation.torso import Torso

    path, torso = directory / "demo.cwr", Torso(seed, pauses=[Span(*BREATH_HOLD_INTERVAL_S)])
    for name in (path.name, *list_result_names("analyze")):
        if (directory / name).exists():
            raise ChestwaveError(f"{directory / name} exists, and is never overwritten: choose another --out")
    directory.mkdir(parents=True, exist_ok=True)

    console.print_line(
        f"Recording {DEMO_DURATION_S:g} s of a simulated torso through the firmware, on the virtual board ..."
    )
    record_torso(torso, path, DEMO_DURATION_S)
    recording = read(path)
    console.print_line(
        f"  {recording.samples} frames of {len(recording.sensors)} sensors, {recording.lost_frames} lost"
    )
    console.print_line("Estimating the breathing from the accelerometers alone ...")
    analysis = analyze(recording)
    analysis.save(directory)
    console.print_line(f"  estimate: {format_headline(analysis)} against the mask")
    console.print_line(
        f"  truth:    {compute_true_rate_bpm(torso, DEMO_DURATION_S):.1f} breaths/min, 1 pause"
    )
    console.print_line(
        f"The recording and its tables are in {directory}. Open {directory / 'report.html'} in a browser."
    )


def _parse_temporary_changes(
    flag: str, texts: list[str] | None, value: float, baseline: float
) -> list[tuple[float, float]]:
    """Return a change to `value` and back to `baseline` for each interval in `texts`, merging overlaps."""
    changes: list[tuple[float, float]] = []
    for start_s, end_s in sorted(_parse_pairs(flag, texts, float, float, "60:90")):
        if end_s <= start_s:
            raise ChestwaveError(f"a {flag} ends before it starts: give START:END, as in {flag} 60:90")
        if changes and start_s <= changes[-1][0]:
            changes[-1] = (max(end_s, changes[-1][0]), baseline)
        else:
            changes += [(start_s, value), (end_s, baseline)]
    return changes


def _parse_pairs[A, B](
    flag: str,
    texts: list[str] | None,
    parse_first: Callable[[str], A],
    parse_second: Callable[[str], B],
    example: str,
) -> list[tuple[A, B]]:
    pairs = []
    for text in texts or ():
        try:
            left, right = text.split(":")
            pairs.append((parse_first(left), parse_second(right)))
        except ValueError:
            raise ChestwaveError(f"{flag} {text} is invalid: write it as in {flag} {example}") from None
    return pairs
