"""Ownership of an output directory: it holds the results of one command for one input.

The results of another command or input are replaced only with ``overwrite``.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NoReturn

import msgspec

from chestwave.core.errors import ChestwaveError
from chestwave.io.documents import MALFORMED_DATA_ERRORS, Document
from chestwave.io.output import find_partial_files, write_json
from chestwave.report.result_files import ANALYSIS_FILES
from chestwave.report.study_files import PLACEMENT_FILES, STUDY_FILES

type Command = Literal["analyze", "placement", "study"]

SUMMARY_NAME = "summary.json"
#: The claim file identifies the owner while results are being written, and after an interrupted run.
CLAIM_NAME = "incomplete.json"
#: For each command, a key that only its summary has.
SUMMARY_KEYS: dict[Command, str] = {"analyze": "sensor_health", "placement": "subsets", "study": "recordings"}


def list_result_names(command: Command) -> tuple[str, ...]:
    return {"analyze": ANALYSIS_FILES, "placement": PLACEMENT_FILES, "study": STUDY_FILES}[command]


def read_document(path: Path) -> Document | None:
    """Return the JSON object at `path`: None if there is no file, and empty if it holds something else."""
    try:
        # msgspec's parser rejects the lone surrogates that stand for undecodable bytes in a file name.
        return msgspec.convert(json.loads(path.read_bytes()), dict)
    except FileNotFoundError:
        return None
    except MALFORMED_DATA_ERRORS:
        return {}


@dataclass(frozen=True)
class OutputDirectory:
    """The directory into which `command` is to write the results of one input."""

    path: Path
    command: Command
    #: Takes an existing summary or claim of `command`, and returns True if it belongs to this input.
    is_same_input: Callable[[Document], bool]
    overwrite: bool = False

    def check_owner(self) -> None:
        """Raise `ChestwaveError` if writing would replace anything but results of the same input."""
        if self.path.is_file():
            raise ChestwaveError(f"the output path {self.path} is a file: give a directory")
        documents = [read_document(self.path / name) for name in (CLAIM_NAME, SUMMARY_NAME)]
        for document in documents:
            self._check_document(document)
        if documents == [None, None] and not self.overwrite:
            for path in (self.path / name for name in list_result_names(self.command)):
                with suppress(FileNotFoundError):
                    if path.stat().st_size:
                        _raise_conflict(
                            f"{path} would be replaced, and no {SUMMARY_NAME} identifies it as a result"
                        )

    @contextmanager
    def claim(self, owner: Document) -> Iterator[None]:
        """Remove the earlier results, and exclude the writers of other inputs for the duration of the block.

        `owner` is stored in the claim file, so that `is_same_input` can recognize an interrupted run.
        """
        self.check_owner()
        self.path.mkdir(parents=True, exist_ok=True)
        claim_path = self.path / CLAIM_NAME
        claim = {"format_version": 1, "command": self.command, **owner}
        earlier_claim = None
        try:
            with claim_path.open("x", encoding="utf-8") as file:
                json.dump(claim, file)
        except FileExistsError:
            self._check_document(earlier_claim := read_document(claim_path))
            write_json(claim_path, claim)
        try:
            # Another process may have finished since `check_owner`.
            self._check_document(summary := read_document(self.path / SUMMARY_NAME))
        except ChestwaveError:
            claim_path.unlink(missing_ok=True)
            raise
        for command in filter(
            None, {self.command, _get_command(summary or {}), _get_command(earlier_claim or {})}
        ):
            for name in list_result_names(command):
                for path in (self.path / name, *find_partial_files(self.path / name)):
                    path.unlink(missing_ok=True)
        yield
        claim_path.unlink(missing_ok=True)

    def _check_document(self, document: Document | None) -> None:
        if document is None or self.overwrite:
            return
        if (command := _get_command(document)) is None:
            _raise_conflict(f"{self.path} holds results of unknown origin")
        if command != self.command:
            _raise_conflict(f"{self.path} holds the results of `{command}`")
        if not self.is_same_input(document):
            name = " ".join(str(document[key]) for key in ("subject", "name") if document.get(key))
            _raise_conflict(f"{self.path} holds the results of another recording{name and f' ({name:.80})'}")


def _get_command(document: Document) -> Command | None:
    commands = (
        name for name, key in SUMMARY_KEYS.items() if key in document or document.get("command") == name
    )
    return next(commands, None)


def _raise_conflict(cause: str) -> NoReturn:
    raise ChestwaveError(f"{cause}: give another --out, or add --force (in Python, overwrite=True)")
