"""Erases all data of one subject from the served directory.

An erasure is first queued in the index, and from then on the data is rejected. The holder of the server lock
executes it: a running server, which may be writing those files, or else the command. An interrupted erasure
is therefore completed by the next server or command.
"""

import os
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from chestwave.core.errors import ChestwaveError
from chestwave.core.text import normalize_label
from chestwave.io.formats.bids import BIDS_SUFFIX, get_bids_paths
from chestwave.io.output import find_partial_files
from chestwave.io.read import read_chunked
from chestwave.io.sidecar import get_sidecar_path
from chestwave.server.phone import JOURNAL_SUFFIX
from chestwave.server.storage.audit_log import AuditLog
from chestwave.server.storage.cleanup import clean_served_directory, remove_path
from chestwave.server.storage.directory import (
    APPENDABLE_SUFFIXES,
    CORRECTIONS_SUFFIX,
    RESULTS_DIRECTORY,
    SUMMARY_FILE,
    FileSignature,
    get_corrections_path,
    get_relative_path,
    get_results_directory,
    iter_source_paths,
    parse_sender_name,
    read_json_object,
    read_source_metadata,
)
from chestwave.server.storage.index import IndexDatabase, LockHeldError, acquire_server_lock
from chestwave.server.storage.manifest import ServerManifest
from chestwave.server.storage.origins import (
    OriginRegistry,
    compute_file_fingerprint,
    compute_withdrawal_fingerprint,
    is_erased,
    is_uploaded_file,
    resolve_subject,
)
from chestwave.server.storage.tokens import Principal, TokenStore
from chestwave.study.manifest import ManifestEntry

ERASURE_TIMEOUT_S = 120.0


@dataclass
class StoredRecording:
    """A recording of which the directory contains a file, results, an index row or a manifest row."""

    file: str
    study: str
    subject: str
    fingerprint: str = ""
    #: The POSIX time in its header, or else the file's modification time.
    started_at: float | None = None
    manifest_entries: list[ManifestEntry] = field(default_factory=list)
    #: True if the manifest lists it, but it is not one of the server's recordings.
    manifest_only: bool = False

    def get_subjects(self) -> list[str]:
        # The manifest overrides the file, because that is where a mistyped subject is corrected.
        return [entry.subject for entry in self.manifest_entries if entry.subject] or [self.subject]


@dataclass(frozen=True)
class ErasurePlan:
    subject: str
    #: The requested study, or None for any.
    study: str | None
    recordings: list[StoredRecording]
    #: One for each file that is associated with the subject but is not erased.
    skip_messages: list[str]
    #: The studies in which later uploads of old recordings are rejected: "" is no study, and None is all.
    studies: set[str | None]
    #: The subject's tokens that can still upload new recordings.
    active_senders: list[Principal]


class ErasureQueue:
    """The erasures in `directory` that were requested and are not yet complete."""

    def __init__(self, directory: Path) -> None:
        self._directory, self._index = directory, IndexDatabase(directory)

    def enqueue(self, plan: ErasurePlan) -> list[StoredRecording]:
        """Queue and return the recordings of `plan`, and any of its subject that have arrived since."""
        now = time.time()
        statement = "REPLACE INTO erased VALUES (?, ?)"
        for study in plan.studies:
            self._index.query(statement, compute_withdrawal_fingerprint(study, plan.subject), now)
        recordings = plan_erasure(self._directory, plan.subject, plan.study).recordings
        with self._index.begin_transaction() as index:
            for recording in recordings:
                for fingerprint in filter(
                    None, (compute_file_fingerprint(recording.file), recording.fingerprint)
                ):
                    index.execute(statement, (fingerprint, now))
                row = os.fsencode(recording.file), recording.manifest_only
                index.execute("REPLACE INTO to_erase VALUES (?, ?, '')", row)
        studies = ", ".join(sorted(filter(None, plan.studies)))
        description = (
            f"subject {plan.subject}{studies and ' of study '}{studies}, recordings: {len(recordings)}"
        )
        AuditLog(self._directory).record_command("erasure", description)
        return recordings

    def get_pending(self) -> dict[str, bool]:
        """Return each queued file, and whether only its manifest row is to be removed."""
        rows = self._index.query("SELECT file, row_only FROM to_erase")
        return {os.fsdecode(file): bool(manifest_only) for file, manifest_only in rows}

    def execute(self, files: dict[str, bool], manifest: ServerManifest) -> None:
        """Erase `files`. The caller holds the server lock, and ensures that nothing writes to them."""
        for file, manifest_only in files.items():
            if not manifest_only:
                remove_recording_files(self._directory, file)
        manifest.remove(files)
        with self._index.begin_transaction() as index:
            for file in files:
                index.execute("DELETE FROM to_erase WHERE file = ?", [os.fsencode(file)])
                if is_uploaded_file(file):
                    index.execute("DELETE FROM origins WHERE file = ?", [file])
        self._index.vacuum()

    def record_error(self, problem: str) -> None:
        """Store why the server could not complete the erasure, for the command that waits for it."""
        self._index.query("UPDATE to_erase SET problem = ?", problem.encode(errors="replace").decode())

    def wait_until_empty(self) -> None:
        """Wait for a running server to execute the queue, or execute it here if none is running."""
        self.record_error("")
        deadline_s = time.monotonic() + ERASURE_TIMEOUT_S
        while self.get_pending():
            # The lock's timeout is the polling interval.
            with suppress(LockHeldError), acquire_server_lock(self._directory):
                clean_served_directory(self._directory)
                self.execute(self.get_pending(), ServerManifest(self._directory))
                return
            if rows := self._index.query("SELECT problem FROM to_erase WHERE problem != ''"):
                raise ChestwaveError(
                    f"the server has not completed the erasure ({rows[0][0]}): fix that, and it will resume"
                )
            if time.monotonic() > deadline_s:
                raise ChestwaveError(
                    "the server has not completed the erasure: restart it, and it will resume"
                )
        # A running server vacuums only after it has emptied the queue, and not at all if that was empty.
        self._index.vacuum()


def plan_erasure(directory: Path, subject: str, study: str | None = None) -> ErasurePlan:
    """Determine what an erasure would remove, without changing anything.

    Parameters
    ----------
    directory
        The served directory, as an absolute path.
    subject
        The ID of the subject who has withdrawn.
    study
        Limits the erasure to one study, or with "" to recordings without a study.
    """
    recordings, messages = [], []
    for recording in sorted(_iter_stored_recordings(directory), key=lambda recording: recording.file):
        file, subjects = recording.file, recording.get_subjects()
        if normalize_label(subject) not in map(normalize_label, subjects):
            if normalize_label(recording.subject) == normalize_label(subject):
                messages.append(f"{file} is not erased, because the manifest assigns it to {subjects[0]}")
        elif study is not None and normalize_label(recording.study) != normalize_label(study):
            study_label = f"study {recording.study}" if recording.study else 'no study (--study "")'
            messages.append(f"{file} is not erased, because it belongs to {study_label}")
        else:
            recordings.append(recording)
            corrections_paths = {entry.corrections for entry in recording.manifest_entries}
            corrections_paths -= {None, get_corrections_path(directory / file)}
            for path in [file, *corrections_paths] if recording.manifest_only else corrections_paths:
                messages.append(f"{path} is in the manifest, but is not the server's: delete it yourself")
    principals = TokenStore(directory).list_principals()
    studies: set[str | None] = {study}
    if study is None:
        studies = _infer_studies(subject, {recording.study for recording in recordings}, principals)
    study_keys = {normalize_label(name) for name in studies if name is not None}
    active_senders = [
        sender
        for sender in principals
        if sender.is_sender_for(subject)
        and normalize_label(sender.study) in study_keys
        and not sender.is_expired
    ]
    return ErasurePlan(subject, study, recordings, messages, studies, active_senders)


def list_recording_files(directory: Path, file: str) -> list[Path]:
    """Return the existing files of the recording `file`, and its results directory."""
    path = directory / file
    paths = [path.with_suffix(JOURNAL_SUFFIX)] if path.suffix == ".cwr" else []
    paths += get_bids_paths(path) if path.name.endswith(BIDS_SUFFIX) else [path, get_sidecar_path(path)]
    paths.append(get_corrections_path(path))
    # A process that is killed while it writes leaves its temporary file.
    paths += [partial_path for target in paths for partial_path in find_partial_files(target)]
    return list(filter(os.path.lexists, [*paths, get_results_directory(directory, file)]))


def remove_recording_files(directory: Path, file: str) -> None:
    for path in list_recording_files(directory, file):
        remove_path(path)
    # A phone's directory is named after its subject. `rmdir` fails unless it is empty.
    if parse_sender_name(file):
        with suppress(OSError):
            (directory / file).parent.rmdir()


def find_erased_copies(directory: Path, backup_directory: Path) -> list[str]:
    """Return the recordings in `backup_directory` that an erasure in `directory` covers.

    These include the copy of a file that was manually renamed or deleted before the erasure.
    """
    if not IndexDatabase(directory).query("SELECT 1 FROM erased LIMIT 1"):
        return []
    entries: dict[str, ManifestEntry] = {}
    # The current manifest overrides the one in the backup. An invalid one must not prevent a backup.
    for manifest_directory in (backup_directory, directory):
        with suppress(ChestwaveError):
            entries.update(ServerManifest(manifest_directory).read_entries())
    origins = OriginRegistry(backup_directory)
    copies = [
        _read_recording(backup_directory, source, origins)
        for source in iter_source_paths(backup_directory)
        if not (directory / source.relative_to(backup_directory)).exists()
    ]
    for copy in copies:
        copy.manifest_entries = [entries[copy.file]] if copy.file in entries else []
    with IndexDatabase(directory).connect() as index:
        return [
            copy.file
            for copy in copies
            if is_erased(index, copy.file, copy.fingerprint, copy.study, copy.get_subjects(), copy.started_at)
        ]


def _infer_studies(
    subject: str, recorded_studies: Collection[str], principals: list[Principal]
) -> set[str | None]:
    """Return the `ErasurePlan.studies` of `subject` when no study was requested.

    The same ID in another study is another person. The subject's study is that of their recordings
    (`recorded_studies`), or else of their tokens, or else of any token that can upload their data.
    """
    senders = [principal for principal in principals if principal.role == "sender" and principal.study]
    candidates = set(recorded_studies) - {""} or {
        sender.study for sender in senders if sender.is_sender_for(subject)
    }
    studies: set[str | None] = {""}
    if not (candidates or recorded_studies):
        candidates = {sender.study for sender in senders if not sender.subject}
        studies.add(None)
    if len(names := {normalize_label(name): name for name in sorted(candidates)}) > 1:
        raise ChestwaveError(
            f"subject {subject} {'is' if any(recorded_studies) else 'can be'} in the studies "
            f"{', '.join(names.values())}, and may be a different person in each: "
            "erase one at a time, with --study NAME"
        )
    return studies | candidates


def _read_recording(directory: Path, source: Path, origins: OriginRegistry) -> StoredRecording:
    file = get_relative_path(directory, source)
    metadata, origin = read_source_metadata(source), origins.get_origin(file)
    subject = metadata.subject
    if source.suffix.lower() not in APPENDABLE_SUFFIXES:
        # The summary is quicker to read than an imported file. An unreadable file declares no subject.
        summary = read_json_object(get_results_directory(directory, file) / SUMMARY_FILE)
        with suppress(ChestwaveError, OSError):
            subject = str(summary["subject"]) if "subject" in summary else read_chunked(source).header.subject
    started_at = metadata.started_at or FileSignature.from_path(directory / file).modified_ns / 1e9
    subject = resolve_subject(file, subject, origin)
    return StoredRecording(file, origin.study, subject, metadata.fingerprint, started_at)


def _iter_stored_recordings(directory: Path) -> Iterator[StoredRecording]:
    origins = OriginRegistry(directory)
    recordings = {row[0]: StoredRecording(*row) for row in origins.query("SELECT * FROM origins")}
    for source in iter_source_paths(directory):
        recordings[get_relative_path(directory, source)] = _read_recording(directory, source, origins)
    for file, entry in ServerManifest(directory).read_entries():
        if file not in recordings:
            is_external = Path(file).is_absolute() or os.path.lexists(directory / file)
            recordings[file] = StoredRecording(
                file, origins.get_origin(file).study, "", manifest_only=is_external
            )
        recordings[file].manifest_entries.append(entry)
    yield from recordings.values()
    # Results of manually deleted recordings. A remaining corrections file reveals the recording's path.
    corrected_files = [
        get_relative_path(directory, path).removesuffix(CORRECTIONS_SUFFIX)
        for path in directory.rglob(f"*{CORRECTIONS_SUFFIX}")
    ]
    file_by_results = {
        get_results_directory(directory, file): file for file in [*corrected_files, *recordings]
    }
    for results_directory in (directory / RESULTS_DIRECTORY).glob("*"):
        file = file_by_results.get(results_directory, get_relative_path(directory, results_directory))
        if file not in recordings and (
            subject := read_json_object(results_directory / SUMMARY_FILE).get("subject")
        ):
            yield StoredRecording(file, origins.get_origin(file).study, str(subject))
