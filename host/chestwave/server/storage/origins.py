"""The study and subject of each uploaded recording, and the rejection of data that was erased.

The index's ``erased`` table maps fingerprints to the time of their erasure. A fingerprint is the hash of a
recording's path, of its header, or of a subject who has withdrawn from a study.
"""

import sqlite3
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from chestwave.core.text import normalize_label
from chestwave.server import wire
from chestwave.server.limits import HttpError
from chestwave.server.storage.directory import (
    STUDIES_DIRECTORY,
    SourceMetadata,
    compute_short_hash,
    parse_sender_name,
)
from chestwave.server.storage.index import IndexDatabase
from chestwave.server.storage.tokens import Principal

ERASED_MESSAGE = (
    "this subject's data was erased on the server, and is rejected: stop sending it, and delete your copy"
)


class RecordingOrigin(NamedTuple):
    """The study and the subject that were assigned to a recording when its upload began."""

    study: str = ""
    subject: str = ""


class OriginRegistry(IndexDatabase):
    def get_origin(self, file: str) -> RecordingOrigin:
        """Return the origin of `file`. A file under ``studies/NAME/`` belongs to the study NAME."""
        match file.split("/"):
            case [parent, study, _, *_] if parent == STUDIES_DIRECTORY:
                return RecordingOrigin(study)
        rows = is_uploaded_file(file) and self.query(
            "SELECT study, subject FROM origins WHERE file = ?", file
        )
        return RecordingOrigin(*rows[0]) if rows else RecordingOrigin()

    def register(self, file: str, sender: Principal, metadata: SourceMetadata) -> None:
        """Store the origin of the new upload `file`, or raise `HttpError` if `sender` may not upload it.

        `metadata` is empty while the header is incomplete. The call is repeated once that is complete.
        """
        subject = resolve_subject(file, metadata.subject, RecordingOrigin(sender.study, sender.subject))
        if sender.subject and not sender.is_sender_for(subject):
            raise HttpError(
                403,
                f"this token is for subject {sender.subject} (the recording's subject is {subject:.40}): "
                "send it with that subject's token",
            )
        # Without the header, the start time is unknown, so a withdrawal cannot be applied yet.
        subjects = [subject] if metadata.fingerprint else []
        # In one transaction, so that a concurrent erasure either is detected here or finds this row.
        with self.begin_transaction() as index:
            if is_erased(index, file, metadata.fingerprint, sender.study, subjects, metadata.started_at):
                raise HttpError(wire.STATUS_ERASED, ERASED_MESSAGE)
            row = file, sender.study, subject, metadata.fingerprint
            index.execute("REPLACE INTO origins VALUES (?, ?, ?, ?)", row)

    def reject_erased_file(self, file: str) -> None:
        with self.connect() as index:
            if is_erased(index, file):
                raise HttpError(wire.STATUS_ERASED, ERASED_MESSAGE)


def is_erased(
    index: sqlite3.Connection,
    file: str,
    fingerprint: str = "",
    study: str = "",
    subjects: Iterable[str] = (),
    started_at: float | None = None,
) -> bool:
    """Return whether an erasure covers a recording.

    Parameters
    ----------
    index
        A connection to the `IndexDatabase`.
    file, fingerprint
        The recording is covered if either was erased.
    study, subjects, started_at
        It is also covered if one of `subjects` withdrew from `study` after the POSIX time `started_at`. A
        recording without a start time may predate any withdrawal.
    """
    queries = [(compute_file_fingerprint(file), 0.0), (fingerprint, 0.0)]
    queries += [
        (compute_withdrawal_fingerprint(scope, subject), started_at or 0.0)
        for subject in subjects
        for scope in (study, None)
    ]
    statement = "SELECT 1 FROM erased WHERE fingerprint = ? AND at > ?"
    return any(index.execute(statement, parameters).fetchall() for parameters in queries)


def compute_file_fingerprint(file: str) -> str:
    return compute_short_hash("file", file)


def compute_withdrawal_fingerprint(study: str | None, subject: str) -> str:
    """Hash `subject` with `study`. None stands for every study, including those without a token yet."""
    if study is None:
        return compute_short_hash("subject of any study", normalize_label(subject))
    return compute_short_hash("subject", normalize_label(study), normalize_label(subject))


def is_uploaded_file(file: str) -> bool:
    return bool(parse_sender_name(file)) and file.isprintable()


def resolve_subject(file: str, declared_subject: str, origin: RecordingOrigin) -> str:
    """Return the subject in the recording's header, or else in `origin`, or else in the path `file`."""
    return declared_subject.strip() or origin.subject or parse_sender_name(file) or Path(file).stem
