"""Terminal output: results on stdout; notices, errors and progress on stderr. Text is never markup."""

import io
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer
from rich.console import Console
from rich.file_proxy import FileProxy
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

from chestwave.core.errors import USER_ERRORS, ChestwaveError, format_error, sanitize_line
from chestwave.core.progress import track_progress

type Renderables = Iterator[str | Text | Table]

# On Windows, redirected output uses the system's code page. A character that it lacks is escaped.
if isinstance(sys.stdout, io.TextIOWrapper):
    sys.stdout.reconfigure(errors="backslashreplace")

stdout_console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
stderr_console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def print_line(text: str) -> None:
    # A progress display replaces stdout with a proxy that prints above it. `stdout_console` bypasses that.
    if isinstance(sys.stdout, FileProxy):
        print(sanitize_line(text))
    else:
        stdout_console.print(sanitize_line(text))


def print_renderables(renderables: Renderables) -> None:
    for renderable in renderables:
        match renderable:
            case str():
                print_line(renderable)
            case Text():
                stdout_console.print(sanitize_line(renderable.plain), style=renderable.style)
            case Table():
                stdout_console.print(renderable)


def print_json(content: Mapping[str, Any]) -> None:
    from chestwave.io.output import to_json

    print(to_json(content))


def print_notice(text: str) -> None:
    stderr_console.print(f"note: {sanitize_line(text)}", style="yellow")


def print_error(text: str) -> None:
    stderr_console.print(f"error: {sanitize_line(text)}", style="red")


def wait_for_enter(prompt: str, hint: str = "run it in a terminal") -> None:
    try:
        input(prompt)
    except EOFError:
        raise ChestwaveError(f"the input has ended, and this step waits for Enter: {hint}") from None


def create_progress_display() -> Progress:
    """Return a progress display that appears only on a terminal, and is erased when it stops."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=stderr_console,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        disable=not stderr_console.is_terminal,
    )


@contextmanager
def show_progress(title: str) -> Iterator[None]:
    """Display the highest progress reported inside the block. Until the first report, the bar pulses."""

    def update_display(fraction: float) -> None:
        display.update(task_id, total=1, completed=max(fraction, display.tasks[0].completed))

    with create_progress_display() as display, track_progress(update_display):
        task_id = display.add_task(sanitize_line(title), total=None)
        yield


def process_files(
    function: Callable[..., None], files: Sequence[Path], *argument_lists: Sequence[object]
) -> None:
    """Call `function` as `map` would. Print each user error and continue, then exit with status 1."""
    has_failed = False
    for path, *arguments in zip(files, *argument_lists, strict=True):
        try:
            function(path, *arguments)
        except USER_ERRORS as error:
            text = format_error(error)
            print_error(text if path.name in text else f"{path}: {text}")
            has_failed = True
    if has_failed:
        raise typer.Exit(1)


def create_table(
    text_columns: Iterable[str], numeric_columns: Iterable[object] = (), remark_column: bool = False
) -> Table:
    """Return a table of `text_columns`, right-aligned `numeric_columns`, and optionally an untitled one."""
    return Table(
        *(Column(heading, overflow="fold") for heading in text_columns),
        *(Column(str(heading), justify="right", overflow="fold") for heading in numeric_columns),
        *([Column()] if remark_column else []),
        box=None,
        pad_edge=False,
    )


def format_optional_number(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)
