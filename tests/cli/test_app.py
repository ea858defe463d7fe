"""The help, usage errors and the version."""

import re
from pathlib import Path

import pytest
import typer

import chestwave
from chestwave.cli.app import create_app
from chestwave.simulation.simulate import write_simulation
from chestwave.simulation.torso import Torso

COMMANDS = typer.main.get_command(create_app()).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_every_flag_and_no_python_type(cli, name):
    outcome = cli(name, "--help")
    assert outcome.status == 0
    assert re.findall(r"<\w+[>\[]|[{}]|\bNone\b|\bFalse\b", outcome.out) == []
    flags = {
        flag
        for parameter in COMMANDS[name].params
        for flag in parameter.opts + parameter.secondary_opts
        if "-" in flag
    }
    assert flags <= set(re.findall(r"--[\w-]+", outcome.out))


def test_usage_line_lists_arguments_and_required_options(cli):
    assert cli("send", "--help").out.startswith("Usage: chestwave send FILE... --to URL [OPTIONS]\n")
    assert cli("live", "--help").out.startswith("Usage: chestwave live [FILE] [OPTIONS]\n")
    assert all(f"\n  {name} " in cli().out for name in COMMANDS)


@pytest.mark.parametrize(
    ("command_line", "status", "expected_text"),
    [
        ("analyze absent.cwr", 1, "absent.cwr"),
        ("analyze a.cwr --bogus", 2, "--bogus"),
        ("analyze a.cwr --window soon", 2, "--window"),
        ("analyze a.cwr --out", 2, "--out"),
        ("analyze", 2, "FILE"),
        ("anlyze", 2, "anlyze"),
    ],
)
def test_usage_error_is_one_line(cli, command_line, status, expected_text):
    outcome = cli(*command_line.split())
    assert (outcome.status, outcome.out) == (status, "")
    assert re.fullmatch(rf"error: .*{expected_text}.*\n", outcome.err)


def test_out_has_a_default(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_simulation(Path("a.cwr"), Torso(), 40, sensors=(5,))
    directory = Path("chestwave-results", "a")
    assert cli("analyze", "a.cwr", "--no-report").out.endswith(f"-> {directory}\n")
    assert (directory / "summary.json").exists()


def test_citation_has_the_package_version():
    citation = (Path(__file__).parents[2] / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\nversion: {chestwave.__version__}\n" in citation
