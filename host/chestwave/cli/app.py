"""The entry point of the ``chestwave`` command: its subcommands, its help and its error messages."""

import sys
from collections.abc import Callable, Iterable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from chestwave.cli import console
from chestwave.cli.analysis_commands import analyze, compare, export, info, placement, study
from chestwave.cli.board_commands import bench, calibrate, doctor, flash
from chestwave.cli.record_commands import live, protocol, record
from chestwave.cli.server_commands import backup, erase, log, send, serve, token
from chestwave.cli.simulation_commands import demo, simulate
from chestwave.core.errors import USER_ERRORS, format_error
from chestwave.core.version import __version__

COMMAND_GROUPS: dict[str, tuple[Callable[..., None], ...]] = {
    "Try it": (demo, simulate),
    "Board": (flash, doctor, calibrate, bench),
    "Record": (record, live, protocol),
    "Remote monitoring": (serve, token, send, log, backup, erase),
    "Analyse": (info, analyze, compare, placement, study, export),
}
#: In the help, a longer name gets a line to itself.
HELP_NAME_WIDTH = 26


class CompactHelpCommand(TyperCommand):
    """A command whose help has plain sections. Typer's default shows Python's type names."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        usage_parts = [
            _format_name(parameter) if parameter.required else f"[{_format_name(parameter)}]"
            for parameter in self.params
            if _is_argument(parameter) or parameter.required
        ]
        formatter.write_usage(ctx.command_path, " ".join([*usage_parts, "[OPTIONS]"]))
        parameters = sorted(self.get_params(ctx), key=_is_argument, reverse=True)
        _write_help(formatter, self.help, list(map(_build_help_row, parameters)))


class CompactHelpGroup(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        commands: Iterable[Any] = self.commands.values()
        rows = [(command.rich_help_panel, command.name, command.help) for command in commands]
        formatter.write_usage(ctx.command_path, "COMMAND [OPTIONS]")
        _write_help(formatter, self.help, [*rows, *map(_build_help_row, self.get_params(ctx))])
        formatter.write("\nStart with `chestwave demo`. Each command has its own --help.\n")


def main(arguments: list[str] | None = None) -> None:
    """Run the command line `arguments`, by default this process's, and exit with its status."""
    # Given None, Typer reads the command line itself, and expands wildcards on Windows.
    if not (sys.argv[1:] if arguments is None else arguments):
        arguments = ["--help"]
    try:
        sys.exit(create_app()(arguments, prog_name="chestwave", standalone_mode=False) or 0)
    except USER_ERRORS as error:
        console.print_error(format_error(error))
        sys.exit(1)
    except typer.TyperException as error:
        console.print_error(_format_usage_error(error))
        sys.exit(2)


def create_app() -> typer.Typer:
    app = typer.Typer(cls=CompactHelpGroup, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_define_global_options)
    for section, commands in COMMAND_GROUPS.items():
        for command in commands:
            app.command(cls=CompactHelpCommand, rich_help_panel=section)(command)
    return app


def _print_version(requested: bool) -> None:
    if requested:
        console.print_line(f"chestwave {__version__}")
        raise typer.Exit


def _define_global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Measure breathing from body-worn accelerometers. A research instrument, not a medical device."""


def _format_usage_error(error: Any) -> str:
    """Format Typer's `error` like every other: the cause, then the fix."""
    cause = " ".join(error.format_message().split()).rstrip(".")
    command = error.ctx.command_path if error.ctx else "chestwave"
    return f"{cause[:1].lower()}{cause[1:]}{' See' if cause.endswith('?') else ': see'} `{command} --help`"


def _write_help(formatter: Any, description: str | None, rows: list[tuple[str, str, str]]) -> None:
    """Write `description`, then `rows`, each of which has a section title, a name and its text."""
    formatter.write_paragraph()
    formatter.write_text(description or "")
    for title in dict.fromkeys(row[0] for row in rows):
        with formatter.section(title):
            formatter.write_dl([row[1:] for row in rows if row[0] == title], HELP_NAME_WIDTH)


def _build_help_row(parameter: Any) -> tuple[str, str, str]:
    text, default = parameter.help or "", parameter.default
    if isinstance(parameter.show_default, str):
        default = parameter.show_default
    elif isinstance(default, bool):
        default = parameter.opts[0] if default else None
    if default not in (None, "") and not parameter.required:
        text += f" Default: {default}."
    section = parameter.rich_help_panel or ("Arguments" if _is_argument(parameter) else "Options")
    return section, _format_name(parameter), text


def _format_name(parameter: Any) -> str:
    value = str(parameter.metavar or parameter.name.upper())
    if _is_argument(parameter):
        return value
    flags = ", ".join([*parameter.opts, *parameter.secondary_opts])
    return flags if parameter.is_flag else f"{flags} {value}"


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")
