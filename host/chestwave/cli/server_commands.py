"""The commands ``serve``, ``send``, ``token``, ``log``, ``backup`` and ``erase``.

Only ``serve`` needs the ``server`` extra.
"""

import json
import logging
import math
import shlex
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from chestwave.cli import console
from chestwave.cli.options import COHORT_SETTINGS, AllowHttpOption, add_settings_options
from chestwave.core.errors import ChestwaveError, sanitize_line

if TYPE_CHECKING:
    from chestwave.pipeline.settings import AnalysisSettings
    from chestwave.server.client import RecordingSender

DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 8750
DEFAULT_SEND_TIMEOUT_S = 30.0

HostOption = Annotated[str, typer.Option(metavar="ADDRESS", help="The address of this machine to listen on.")]
TcpPortOption = Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="0 selects a free port.")]
ServerDirectoryArgument = Annotated[Path, typer.Argument(metavar="DIR", help="The server's directory.")]


@add_settings_options(COHORT_SETTINGS)
def serve(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Where recordings are stored.")],
    settings: AnalysisSettings,
    host: HostOption = DEFAULT_HOST,
    port: TcpPortOption = DEFAULT_PORT,
    cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Serve TLS with this certificate.")
    ] = None,
    key: Annotated[Path | None, typer.Option(metavar="FILE", help="The certificate's private key.")] = None,
    allow_http: AllowHttpOption = False,
    quota_gb: Annotated[float, typer.Option(min=0, max=1e9, metavar="GB", help="Storage per sender.")] = 50,
) -> None:
    """Receive recordings as they are made, and show them and all others in DIR in a browser."""
    from chestwave.server.limits import ServerLimits
    from chestwave.server.run import ListenOptions, run_server
    from chestwave.server.storage.tokens import TokenStore

    if math.isnan(quota_gb):
        raise ChestwaveError("--quota-gb is nan: give a number, such as 50")
    limits = ServerLimits(max_storage_bytes=round(quota_gb * 1e9))
    listen_options = ListenOptions(host, port, cert, key, allow_http)
    with log_to_console(), run_server(directory, listen_options, limits, settings) as server:
        console.print_line(f"Serving {directory} at {server.url}/ until Ctrl-C. It is not a medical alarm.")
        principals = TokenStore(directory).list_principals()
        if not any(principal.has_role("viewer") and not principal.is_expired for principal in principals):
            command = shlex.join(["chestwave", "token", str(directory), "--add", "NAME", "--role", "viewer"])
            console.print_notice(f"nobody can log in yet: run `{command}`")
        server.wait()


def send(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Recordings in the .cwr format.")],
    to: Annotated[str, typer.Option(metavar="URL", help="The server. The token is in CHESTWAVE_TOKEN.")],
    timeout_s: Annotated[
        float, typer.Option("--wait", metavar="S", min=1, help="Fail after this long without progress.")
    ] = DEFAULT_SEND_TIMEOUT_S,
    allow_http: AllowHttpOption = False,
) -> None:
    """Upload the parts of these recordings that a server does not have yet."""
    from chestwave.io.formats.cwr_read import read_cwr_header
    from chestwave.server.client import RecordingSender, UploadDestination

    destination = UploadDestination.from_url(to, allow_http)

    def send_file(path: Path) -> None:
        read_cwr_header(path)
        wait_for_upload(RecordingSender(path, destination), timeout_s)

    console.process_files(send_file, files)


def token(
    directory: ServerDirectoryArgument,
    add: Annotated[str | None, typer.Option(metavar="NAME", help="Print a new token for NAME.")] = None,
    role: Annotated[
        Literal["sender", "viewer", "corrector"] | None,
        typer.Option(help="A sender adds recordings, a viewer reads them, a corrector reads and corrects."),
    ] = None,
    study: Annotated[
        str | None, typer.Option(metavar="NAME", help="The only study that the token can access.")
    ] = None,
    subject: Annotated[
        str | None, typer.Option(metavar="ID", help="The only subject that a sender token can upload.")
    ] = None,
    days: Annotated[float | None, typer.Option(metavar="N", help="The token expires after N days.")] = None,
    revoke: Annotated[str | None, typer.Option(metavar="NAME", help="Revoke NAME's token.")] = None,
    list_tokens: Annotated[bool, typer.Option("--list", help="List the tokens' names and scopes.")] = False,
) -> None:
    """Create, list and revoke the tokens of a server, also while it runs."""
    from chestwave.server.storage.tokens import TokenStore, validate_token_options

    if add is not None and role is not None:
        # Validated before --revoke deletes the old token.
        validate_token_options(add, role, study, subject, days)
        if list_tokens:
            raise ChestwaveError("--add prints only the new token: run --list separately")
    elif add is not None or role is not None:
        raise ChestwaveError("--add NAME and --role sender|viewer|corrector require each other: give both")
    elif (study, subject, days) != (None, None, None):
        raise ChestwaveError("--study, --subject and --days describe a new token: give --add NAME too")
    elif not directory.is_dir():
        raise ChestwaveError(f"{directory} is not a directory: check the path")
    tokens = TokenStore(directory)
    if revoke is not None:
        tokens.revoke(revoke)
        console.print_notice(f"the token of {revoke} is revoked. Its recordings remain.")
    if add is not None and role is not None:
        console.print_line(tokens.add(add, role, study, subject, days))
    elif list_tokens or revoke is None:
        for principal in (principals := tokens.list_principals()):
            scope = principal.scope_description and f"  ({principal.scope_description})"
            console.print_line(f"{principal.role}  {principal.created}  {principal.name}{scope}")
        if not principals:
            console.print_notice("there are no tokens: create one with --add NAME --role sender|viewer")


def log(
    directory: ServerDirectoryArgument,
    as_json: Annotated[bool, typer.Option("--json", help="Print the entries as a JSON array.")] = False,
) -> None:
    """Show the audit log: logins, views, downloads, corrections, refusals, token changes and erasures."""
    from chestwave.server.storage.audit_log import AuditLog, format_local_time
    from chestwave.server.storage.index import validate_server_directory

    validate_server_directory(directory)
    rows = (
        {
            "time": format_local_time(entry.timestamp),
            "who": entry.actor,
            "action": entry.action,
            "what": entry.description,
            "address": entry.address,
            "count": entry.count,
            "until": format_local_time(entry.last_timestamp or entry.timestamp),
        }
        for entry in AuditLog(directory).iter_entries()
    )
    if as_json:
        print("[" + ",\n ".join(map(json.dumps, rows)) + "]")
        return
    for row in rows:
        actor = f"{row['who'] or 'anonymous'}{row['address'] and ' at '}{row['address']}"
        repeats = "" if row["count"] == 1 else f" ({row['count']} times, until {str(row['until'])[11:19]})"
        print(sanitize_line(f"{row['time']}  {row['action']:<13}  {actor}  {row['what']}{repeats}"))


def backup(
    directory: ServerDirectoryArgument,
    target: Annotated[Path, typer.Argument(metavar="TARGET", help="A new directory, or the last backup.")],
) -> None:
    """Back up a server's directory incrementally, also while it runs. `serve` accepts the copy."""
    from chestwave.server.storage.backup import create_backup

    statistics = create_backup(directory, target)
    if statistics.erased_count:
        console.print_line(f"Erased recordings removed from the backup: {statistics.erased_count}.")
    console.print_line(
        f"Copied {statistics.copied_bytes:,} bytes, for {statistics.changed_count} of "
        f"{statistics.file_count} files, to {target}, with the manifest, the tokens and the log."
    )


def erase(
    directory: ServerDirectoryArgument,
    subject: Annotated[str, typer.Option(metavar="ID", help="The subject who has withdrawn.")],
    study: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only in this study, if several use the same ID.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Erase without confirmation.")] = False,
) -> None:
    """Remove a subject's data from a server's directory, also while it runs, and reject it from then on."""
    from chestwave.server.storage import erasure, index

    index.validate_server_directory(directory)
    if not subject.strip():
        raise ChestwaveError("--subject is empty: give the ID as the page's list shows it")
    directory = directory.resolve()
    plan = erasure.plan_erasure(directory, subject, study)
    for message in plan.skip_messages:
        console.print_notice(message)
    if plan.recordings:
        console.print_line(f"Data to erase for subject {subject}:")
    else:
        console.print_notice(
            f"no data of {subject} is stored: if you expected some, check the ID on the page"
        )
        console.print_line(f"Recordings of {subject} that began before now will be rejected.")
    for recording in plan.recordings:
        console.print_line(f"  {recording.file}" + (recording.study and f", in study {recording.study}"))
        for path in (
            [] if recording.manifest_only else erasure.list_recording_files(directory, recording.file)
        ):
            if path != directory / recording.file:
                console.print_line(f"    {path.relative_to(directory).as_posix()}{'/' * path.is_dir()}")
        if recording.manifest_entries:
            console.print_line(f"    {'only ' * recording.manifest_only}its row in manifest.csv")
    if not (yes or (sys.stdin and sys.stdin.isatty() and _confirm_erasure(subject))):
        raise ChestwaveError("nothing was erased: confirm with the subject's ID in a terminal, or add --yes")
    with index.acquire_maintenance_lock(directory):
        queue = erasure.ErasureQueue(directory)
        erased_count = len(queue.enqueue(plan))
        queue.wait_until_empty()
    console.print_line(
        f"Recordings erased: {erased_count}. "
        f"Every recording of {subject} that began before now is rejected if it is sent."
    )
    console.print_line("Copies remain on the senders, in downloads, and in each backup until it is updated.")
    for sender in plan.active_senders:
        console.print_notice(f"the token {sender.name} can still send new recordings: use `token --revoke`")


def wait_for_upload(sender: RecordingSender, timeout_s: float = DEFAULT_SEND_TIMEOUT_S) -> None:
    """Show progress until `sender` completes. Raise if it is rejected, or stalls for `timeout_s`."""
    size, name = sender.path.stat().st_size, sanitize_line(sender.path.name)
    with console.create_progress_display() as progress:
        task = progress.add_task(f"Sending {name}", total=size)
        final_status = sender.finish(
            timeout_s,
            lambda status: progress.update(
                task,
                completed=size - status.unsent_bytes,
                description=sanitize_line(f"Sending {name}, {status}"),
            ),
        )
    if not final_status.complete:
        resume_hint = "" if final_status.rejected else ". `chestwave send` resumes the upload"
        raise ChestwaveError(f"{name} is not all sent, as {final_status.problem}{resume_hint}")
    console.print_line(f"Sent {name}: the server has all {sender.path.stat().st_size:,} bytes.")


@contextmanager
def log_to_console() -> Iterator[None]:
    """Print the server's log messages. SIGINT and SIGTERM exit the context without an error."""
    logger, handler = logging.getLogger("chestwave.server"), _ConsoleLogHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    previous_signal_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, previous_signal_handler)
        logger.removeHandler(handler)


class _ConsoleLogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        message = sanitize_line(record.getMessage())
        try:
            console.stderr_console.print(f"{datetime.now():%Y-%m-%d %H:%M:%S} {message}")
        except OSError, SystemExit:  # A closed console must not stop the uploads.
            self.setLevel(logging.CRITICAL)


def _confirm_erasure(subject: str) -> bool:
    console.print_line(f"This cannot be undone. To erase it, type {subject} and Enter:")
    return sys.stdin.readline().strip() == subject.strip()
