"""Backward compatibility: every command, flag, Python name and result key of a release still exists.

`released.json` only grows. After adding to the interface, run this file as a script to add to the list.
"""

import csv
import dataclasses
import inspect
import io
import json
import tempfile
from contextlib import chdir, redirect_stdout, suppress
from pathlib import Path

import pytest
import typer

import chestwave
from chestwave.cli.app import create_app, main

RELEASED_PATH = Path(__file__).with_name("released.json")
SIMULATE_OPTIONS = "--seconds 70 --sensors 2,5,7,8"
FILE_COMMANDS = [
    f"simulate {SIMULATE_OPTIONS} --seed 1 --out a.cwr",
    f"simulate {SIMULATE_OPTIONS} --seed 2 --out b.cwr",
    "analyze a.cwr --out analyze --no-report --save-model analyze/model.json",
    "analyze b.cwr --out model --no-report --model analyze/model.json",
    "placement a.cwr --out placement",
    "study cohort.csv --out study --jobs 1",
    "export a.cwr export/a.csv",
    "export a.cwr bids/a_physio.tsv.gz",
]
JSON_COMMANDS = {
    "info": "info a.cwr --json",
    "compare": "compare a.cwr --json",
    "doctor": "doctor --port virtual --json",
    "bench": "bench --port virtual --seconds 1 --json",
}
#: The attributes that docs/python.md lists for each part of an Analysis.
RESULT_ATTRIBUTES = {
    "measures": "waveform rates breaths pauses rate_bpm reason trusted_fraction tidal_volume_l "
    "minute_ventilation_l_min",
    "waveform": "to_pandas time_s flow volume sample_rate_hz sensors polarity calibrated withheld",
    "rates": "to_pandas start_s end_s rate_bpm quality variability reason",
    "breaths": "to_pandas onset_s ti_s te_s ttot_s amplitude quality",
    "pauses": "to_pandas",
    "health": "to_pandas",
    "episodes": "to_pandas start_s end_s duration_s kind",
    "by_posture": "to_pandas posture",
    "score": "nmse delay_s cv_nmse",
    "posture": "to_pandas start_s end_s pitch_deg roll_deg label reason",
    "asynchrony": "to_pandas onset_s phase_deg paradox reason",
}


def iter_flags():
    for name, command in typer.main.get_command(create_app()).commands.items():
        for parameter in command.params:
            yield from (f"{name} {flag}" for flag in parameter.opts + parameter.secondary_opts if "-" in flag)
        yield name


def iter_parameters(name, function):
    for index, parameter in enumerate(inspect.signature(function).parameters.values()):
        yield f"{name}({parameter.name})"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}({parameter.name} at {index})"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name} is optional)"


def iter_python_names():
    for name in chestwave.__all__:
        public_object = getattr(chestwave, name)
        yield name
        if callable(public_object) and name not in (
            "ChestwaveError",
            "Analysis",
            "PlacementResult",
            "Update",
        ):
            yield from iter_parameters(name, public_object)
        if inspect.isclass(public_object):
            fields = (
                [field.name for field in dataclasses.fields(public_object)]
                if dataclasses.is_dataclass(public_object)
                else []
            )
            members = {*fields, *dir(public_object)}.difference(dir(Exception))
            yield from (f"{name}.{member}" for member in members if not member.startswith("_"))
    search = chestwave.placement(chestwave.read("a.cwr"))
    yield from (f"PlacementResult.{name}" for name in ("best", "enough") if hasattr(search, name))
    result = chestwave.analyze(chestwave.read("a.cwr"))
    for part, names in RESULT_ATTRIBUTES.items():
        yield from (
            f"Analysis.{part}.{name}" for name in names.split() if hasattr(getattr(result, part), name)
        )


def iter_keys(prefix, value):
    # A histogram's keys are data.
    if isinstance(value, dict) and "histogram" not in prefix:
        for key, item in value.items():
            yield f"{prefix}/{key}"
            yield from iter_keys(f"{prefix}/{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from iter_keys(prefix, item)


def iter_result_keys(output):
    for path in Path().glob("*/**/*.*"):
        yield path.as_posix()
        if path.suffix == ".json":
            yield from iter_keys(path.as_posix(), json.loads(path.read_text(encoding="utf-8")))
        elif path.suffix == ".csv":
            header = next(csv.reader(path.read_text(encoding="utf-8").splitlines()))
            yield from (f"{path.as_posix()}/{index}:{column}" for index, column in enumerate(header))
    for name, text in output.items():
        yield from iter_keys(name, json.loads(text))


def run_command(command):
    with redirect_stdout(io.StringIO()) as output, suppress(SystemExit):
        main(command.split())
    return output.getvalue()


def collect_interface():
    with tempfile.TemporaryDirectory() as directory, chdir(directory):
        Path("cohort.csv").write_text("file,subject,posture\na.cwr,A,sitting\nb.cwr,B,sitting\n")
        for command in FILE_COMMANDS:
            run_command(command)
        output = {name: run_command(command) for name, command in JSON_COMMANDS.items()}
        return {
            "flags": set(iter_flags()),
            "python": set(iter_python_names()),
            "results": set(iter_result_keys(output)),
        }


@pytest.fixture(scope="module")
def interface():
    return collect_interface()


@pytest.mark.parametrize("kind", ["flags", "python", "results"])
def test_released_interface_still_exists(interface, kind):
    released = json.loads(RELEASED_PATH.read_text(encoding="utf-8"))[kind]
    assert released
    assert sorted(set(released) - interface[kind]) == []


if __name__ == "__main__":
    stored = json.loads(RELEASED_PATH.read_text(encoding="utf-8"))
    merged = {kind: sorted(names.union(stored.get(kind, ()))) for kind, names in collect_interface().items()}
    RELEASED_PATH.write_text(json.dumps(merged, indent=0) + "\n", encoding="utf-8")
