"""Options that several commands share, and decorators that add groups of them."""

import functools
import inspect
from annotationlib import Format
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from chestwave.cli import console
from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import parse_sensors

if TYPE_CHECKING:
    from chestwave.core.annotations import Span
    from chestwave.core.chunked import ChunkedRecording
    from chestwave.core.recording import Recording
    from chestwave.pipeline.settings import AnalysisSettings

type Command = Callable[..., None]

SerialPortOption = Annotated[
    str | None,
    typer.Option(
        metavar="PORT", help="The serial port, or `virtual` for no hardware.", show_default="the Pico on USB"
    ),
]
RangesOption = Annotated[
    str,
    typer.Option("--range", metavar="G", help="2, 4, 8 or 16 g. Add SENSOR:G for exceptions, as in 2,7:8."),
]
SampleRateOption = Annotated[
    int, typer.Option(metavar="HZ", help="Frames per second: 20, 25, 40, 50, 80 or 100.")
]
StandardMountingOption = Annotated[
    bool,
    typer.Option(
        "--standard-mounting",
        help="Every sensor has x to the subject's left, y to the head, z out of the skin.",
    ),
]
SensorsOption = Annotated[
    str | None, typer.Option(metavar="1,4,5,7", help="Use only these sensors.", show_default="all")
]
AirflowOption = Annotated[bool, typer.Option(help="Whether a mask is attached, as the reference.")]
SubjectOption = Annotated[
    str, typer.Option(metavar="ID", help="A name or code for the subject, kept in the file.")
]
PostureOption = Annotated[str, typer.Option(metavar="NAME", help="The subject's posture, kept in the file.")]
SendOption = Annotated[
    str,
    typer.Option(
        metavar="URL",
        help="Upload to this server while recording. The token is in CHESTWAVE_TOKEN.",
        show_default=False,
    ),
]
LslOption = Annotated[bool, typer.Option("--lsl", help="Publish on Lab Streaming Layer.")]
LslMarkersOption = Annotated[
    str, typer.Option(metavar="NAME", help="Record the markers of this LSL stream.", show_default=False)
]
AllowHttpOption = Annotated[
    bool,
    typer.Option("--allow-http", help="Allow plain HTTP beyond this machine, on a network that you trust."),
]
JobsOption = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, help="Files to process at once.", show_default="one per core"),
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster, not on this machine.")
]
FileArgument = Annotated[Path, typer.Argument(metavar="FILE", help="A recording, in any supported format.")]
OutputDirectoryOption = Annotated[
    Path, typer.Option(metavar="DIR", help="Each file's results go to a subdirectory of this one.")
]
ForceOption = Annotated[bool, typer.Option("--force", help="Replace the results of another recording.")]
ReportOption = Annotated[bool, typer.Option(help="Write report.html.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print everything as JSON.")]


@dataclass(frozen=True)
class GroupOption:
    """The definition of one option in a group."""

    value_type: Any
    flag: str
    metavar: str
    help: str
    default: Any = None


#: The keys are the keyword arguments of `chestwave.read`.
READ_OPTIONS = {
    "rate_hz": GroupOption(float, "--rate", "HZ", "The sample rate of a table without timestamps."),
    "columns": GroupOption(
        str,
        "--columns",
        "ROLES",
        "The columns' roles: x=ax,y=ay,z=az,flow=5, or in order: time,x,y,z,-,belt.",
    ),
    "units": GroupOption(
        str, "--units", "UNIT", "The unit of acceleration: g, mg, m/s2, or the counts in 1 g."
    ),
    "zero": GroupOption(str, "--zero", "VALUE", "What an axis reads at 0 g, if not 0: 512, or 510,505,520."),
    "time_unit": GroupOption(str, "--time-unit", "UNIT", "The unit of the timestamps: s, ms, us, ns or min."),
    "reference": GroupOption(
        Path, "--reference", "FILE", "A flow or belt from another device. Offset and drift are corrected."
    ),
    "reference_offset_s": GroupOption(
        float, "--reference-offset", "SECONDS", "When in the recording the reference starts, if known."
    ),
    "reference_rate_hz": GroupOption(float, "--reference-rate", "HZ", "As --rate, for the reference."),
    "reference_columns": GroupOption(str, "--reference-columns", "ROLES", "As --columns, for the reference."),
    "reference_time_unit": GroupOption(
        str, "--reference-time-unit", "UNIT", "As --time-unit, for the reference."
    ),
}
#: The keys are the fields of `AnalysisSettings`. Its defaults are repeated, since importing it loads SciPy.
SETTINGS_OPTIONS = {
    "method": GroupOption(
        str,
        "--method",
        "NAME",
        "auto, mmse, robustica, best-axis, rss, pca, full-angle, hybrid-pca or lowpass-ica.",
        "auto",
    ),
    "window_s": GroupOption(float, "--window", "S", "Seconds in each window of the rate.", 30),
    "min_pause_s": GroupOption(float, "--min-pause", "S", "Seconds without breathing that make a pause.", 10),
    "rate_method": GroupOption(
        str,
        "--rate-method",
        "NAME",
        "auto, peak-count, spectral-peak, autocorrelation, cepstrum or wavelet.",
        "auto",
    ),
    "min_quality": GroupOption(
        float, "--min-quality", "Q", "Withhold a rate that is less likely than this to be correct.", 0.6
    ),
    "rate_range_bpm": GroupOption(
        str, "--rate-range", "LOW-HIGH", "The breaths per minute to expect, as in 30-90 for an infant."
    ),
    "reference_sign": GroupOption(
        str, "--reference-sign", "up|down", "Which way the mask or belt moves on inspiration."
    ),
    "inhale_at_s": GroupOption(
        list[float], "--inhale-at", "SECONDS", "The start of an inspiration, for the polarity. Repeatable."
    ),
    "normal": GroupOption(
        str, "--normal", "START-END", "Seconds of normal breathing, to sign the phase angle."
    ),
}
#: The settings that apply to a live recording, and those that apply to any number of recordings.
STREAM_SETTINGS = ("min_pause_s", "min_quality", "rate_range_bpm")
COHORT_SETTINGS = tuple(name for name in SETTINGS_OPTIONS if name not in ("inhale_at_s", "normal"))


@dataclass(frozen=True)
class InputReader:
    """Reads a file with the command line's reading options, and displays the progress."""

    #: The keyword arguments of `chestwave.read` that the user has set.
    options: dict[str, Any]

    def __call__(self, path: Path) -> Recording:
        return self.read_chunked(path).load()

    def read_chunked(self, path: Path) -> ChunkedRecording:
        from chestwave.io.read import read_chunked

        with console.show_progress(f"Reading {path.name}"):
            return read_chunked(path, **self.options)


def add_read_options(command: Command) -> Command:
    """Give `command` the `READ_OPTIONS`. Its parameter ``read`` receives an `InputReader`."""
    return _add_option_group(command, "read", READ_OPTIONS, "Reading", _build_reader)


def add_settings_options(names: Iterable[str] = SETTINGS_OPTIONS) -> Callable[[Command], Command]:
    """Give a command the `SETTINGS_OPTIONS` in `names`. Its parameter ``settings`` receives their values."""
    group = {name: SETTINGS_OPTIONS[name] for name in names}
    return lambda command: _add_option_group(command, "settings", group, "Analysis", _build_settings)


def validate_executor_options(jobs: int | None, scheduler: str | None) -> None:
    if scheduler and jobs:
        raise ChestwaveError("--jobs is for this machine and --scheduler for a cluster: leave one out")


def parse_sensors_option(text: str | None) -> tuple[int, ...] | None:
    return None if text is None else parse_sensors(text)


def parse_span(text: str | None, flag: str) -> Span | None:
    from chestwave.core.annotations import Span

    bounds_s = _parse_range(text, flag, "a start and a later end in seconds, as in 0-60")
    return Span(*bounds_s) if bounds_s else None


def _add_option_group(
    command: Command,
    parameter_name: str,
    group: Mapping[str, GroupOption],
    help_panel: str,
    build_argument: Callable[..., Any],
) -> Command:
    """Replace `parameter_name` of `command` with the options in `group`, which `build_argument` combines."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        argument = build_argument(**{name: arguments.pop(name) for name in group})
        command(**arguments, **{parameter_name: argument})

    # Typer builds the options from the signature and the annotations.
    kind = inspect.Parameter.KEYWORD_ONLY
    original = inspect.signature(command, annotation_format=Format.FORWARDREF).parameters
    parameters = [
        parameter.replace(kind=kind) for name, parameter in original.items() if name != parameter_name
    ]
    for name, option in group.items():
        info = typer.Option(option.flag, metavar=option.metavar, help=option.help, rich_help_panel=help_panel)
        annotation = Annotated[option.value_type | None, info]  # type: ignore[name-defined]
        parameters.append(inspect.Parameter(name, kind, default=option.default, annotation=annotation))
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _build_reader(**options: Any) -> InputReader:
    # A cluster's workers have their own working directories.
    options["reference"] = options["reference"] and options["reference"].absolute()
    return InputReader({name: value for name, value in options.items() if value is not None})


def _build_settings(
    rate_range_bpm: str | None = None,
    inhale_at_s: list[float] | None = None,
    normal: str | None = None,
    **values: Any,
) -> AnalysisSettings:
    from chestwave.pipeline.settings import AnalysisSettings, validate_settings

    settings = AnalysisSettings(
        rate_range_bpm=_parse_range(rate_range_bpm, "--rate-range", "a lower and a higher rate, as in 30-90"),
        inhale_at_s=tuple(inhale_at_s or ()),
        normal=parse_span(normal, "--normal"),
        **values,
    )
    return validate_settings(settings)


def _parse_range(text: str | None, flag: str, hint: str) -> tuple[float, float] | None:
    if text is None:
        return None
    with suppress(ValueError):
        low, high = map(float, text.split("-"))
        if low < high < float("inf"):
            return low, high
    raise ChestwaveError(f"{flag} is {text!r}: give {hint}")
