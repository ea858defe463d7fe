"""The recordings of the served directory, and the background tasks that keep their state current.

The tasks run in the server's event loop. They scan the directory, dispatch live estimation and analysis to
worker processes, add recordings to the manifest, and execute erasures.
"""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import partial
from pathlib import Path

from chestwave.core.errors import ChestwaveError
from chestwave.pipeline.executors import get_core_count
from chestwave.pipeline.settings import AnalysisSettings
from chestwave.server.limits import HttpError
from chestwave.server.monitoring.live import SESSION_IDLE_TIMEOUT_S, compute_live_update
from chestwave.server.monitoring.results import (
    VIEW_FILE,
    AnalysisSummary,
    analyze_source,
    compute_corrections_revision,
    load_analysis_summary,
)
from chestwave.server.monitoring.state import STALE_AFTER_S, OverlapDetector, RecordingState
from chestwave.server.monitoring.worker import WorkerProcess, describe_failure
from chestwave.server.storage.cleanup import clean_served_directory
from chestwave.server.storage.directory import (
    FileSignature,
    compute_recording_id,
    get_corrections_path,
    get_relative_path,
    get_results_directory,
    iter_source_paths,
    read_last_sample_time,
    read_source_metadata,
)
from chestwave.server.storage.erasure import ErasureQueue
from chestwave.server.storage.manifest import ServerManifest
from chestwave.server.storage.origins import OriginRegistry
from chestwave.server.storage.store import UploadStore

logger = logging.getLogger("chestwave.server")

SCAN_INTERVAL_S = 1.0
# A large directory is scanned less often, so that scanning takes at most this fraction of the time.
MAX_SCAN_TIME_FRACTION = 0.05
# After this long without a change, an unclosed recording is analysed, and so is a file in another format.
INACTIVITY_TIMEOUT_S, COPY_COMPLETION_DELAY_S = 30.0, 2.0
# The minimum interval between analyses of a growing recording.
MIN_REANALYSIS_INTERVAL_S = 20.0
# The delays after a transient failure, such as a full disk.
ANALYSIS_RETRY_DELAY_S, ERASURE_RETRY_DELAY_S = 60.0, 2.0
ERASURE_POLL_INTERVAL_S = 0.25
LIVE_TIMEOUT_S, ANALYSIS_TIMEOUT_S = 120.0, 3600.0
# A live process takes 100 MB, so another is started only for this many recordings.
RECORDINGS_PER_PROCESS = 10
# With a second call queued in its process, a live worker does not wait for the event loop between calls.
LIVE_CALLS_PER_PROCESS = 2
NO_SUCH_RECORDING_MESSAGE = "there is no such recording: choose one from the list"


class RecordingCatalogue:
    """The state of every recording in a served directory. Use it only from the event loop.

    Parameters
    ----------
    directory
        The served directory, as an absolute path.
    store
        The writer of uploads, with which an erasure is synchronised.
    settings
        Applied to every analysis and live estimate.
    """

    def __init__(self, directory: Path, store: UploadStore, settings: AnalysisSettings) -> None:
        self.directory, self._store, self._settings = directory, store, settings
        self.recordings: dict[str, RecordingState] = {}
        self.by_source: dict[Path, RecordingState] = {}
        self.origins = OriginRegistry(directory)
        self._manifest, self._erasure_queue = ServerManifest(directory), ErasureQueue(directory)
        self.manifest_problem = self._erasure_problem = ""
        self._manifest_subjects: Mapping[str, str] = {}
        self._overlap_detector = OverlapDetector()
        #: The file of each recording for which something is being written, and the process that writes it.
        self._writers: list[tuple[str, WorkerProcess | None]] = []
        self._live_workers = [WorkerProcess(LIVE_TIMEOUT_S) for _ in range(get_core_count())]
        self._live_queues = [asyncio.Queue[RecordingState]() for _ in self._live_workers]
        self._analysis_worker = WorkerProcess(ANALYSIS_TIMEOUT_S, in_background=True)
        self.export_worker = WorkerProcess(ANALYSIS_TIMEOUT_S, in_background=True)
        self._enrolment_event, self._analysis_event = asyncio.Event(), asyncio.Event()

    @asynccontextmanager
    async def run_background_tasks(self, *extra_steps: Callable[[], Awaitable[None]]) -> AsyncIterator[None]:
        """Repeat each background step, and each of `extra_steps`, until the context exits."""
        await self._execute_erasures()
        try:
            await asyncio.to_thread(clean_served_directory, self.directory)
        except (ChestwaveError, OSError) as error:  # A full disk must not prevent viewing.
            logger.warning(
                "the cleanup of %s failed, and is repeated at the next start: %s", self.directory, error
            )
        await self._scan_directory()
        steps = [
            self._poll_directory,
            self._poll_erasures,
            self._analyze_next,
            self._enrol_pending,
            *extra_steps,
        ]
        steps += [
            partial(self._estimate_next, index) for index in range(len(self._live_workers))
        ] * LIVE_CALLS_PER_PROCESS
        tasks = [asyncio.create_task(_repeat_step(step)) for step in steps]
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            for worker in (self._analysis_worker, self.export_worker, *self._live_workers):
                worker.stop()

    async def register_upload(self, source: Path) -> RecordingState | None:
        """Return the recording of `source`, which a sender has extended, or None if it was erased since."""
        snapshot = await asyncio.to_thread(self._read_snapshot, source, is_appended=True)
        if recording := self._merge_snapshot(snapshot, time.time()):
            recording.uploaded_at = recording.arrived_at
        if recording is snapshot:
            logger.info("receiving %s", snapshot.file)
        return recording

    def schedule_live_update(self, recording: RecordingState) -> None:
        """Pass the new samples of `recording` to the live estimator, unless its `measured_at` is stale."""
        self._overlap_detector.update(recording)
        if recording.measured_at is None or time.time() - recording.measured_at > STALE_AFTER_S:
            recording.estimate = None
        elif not (recording.has_ended or recording.metadata.problem or recording.is_live_update_queued):
            if recording.live_worker_index is None:
                counts = Counter(other.live_worker_index for other in self.recordings.values())
                recording.live_worker_index = min(
                    range(len(self._live_workers)), key=lambda index: counts[index] // RECORDINGS_PER_PROCESS
                )
            recording.is_live_update_queued = True
            self._live_queues[recording.live_worker_index].put_nowait(recording)

    def request_analysis(self, recording: RecordingState) -> None:
        """Analyse `recording` with priority if its results are outdated or missing, even while it grows."""
        if recording.valid_summary and not (recording.results_directory / VIEW_FILE).exists():
            recording.summary = None
        if not recording.is_analyzed:
            recording.is_analysis_requested = True
            self._analysis_event.set()

    async def register_corrections(self, recording: RecordingState, revision: str) -> None:
        """Analyse `recording` again immediately, with the corrections that were saved as `revision`."""
        recording.corrections_revision, recording.next_analysis_at = revision, 0.0
        self.request_analysis(recording)
        try:
            await self._set_corrections_path(recording)
        except (ChestwaveError, OSError) as error:
            logger.warning(
                "the manifest lacks the corrections of %s: %s", recording.file, describe_failure(error)
            )

    @contextmanager
    def track_writer(self, recording: RecordingState, worker: WorkerProcess | None = None) -> Iterator[None]:
        """Enclose a write for `recording`. An erasure kills `worker`, and waits for the context to exit."""
        if self.recordings.get(recording.id) is not recording:
            raise HttpError(404, NO_SUCH_RECORDING_MESSAGE)
        self._writers.append(writer := (recording.file, worker))
        try:
            yield
        finally:
            self._writers.remove(writer)

    def _read_snapshot(self, source: Path, is_appended: bool = False) -> RecordingState:
        file = get_relative_path(self.directory, source)
        existing = self.by_source.get(source)
        return RecordingState(
            source,
            file,
            results_directory=get_results_directory(self.directory, file),
            origin=existing.origin if existing else self.origins.get_origin(file),
            signature=FileSignature.from_path(source),
            metadata=read_source_metadata(source, existing.metadata if existing and is_appended else None),
        )

    def _merge_snapshot(self, snapshot: RecordingState, arrived_at: float) -> RecordingState | None:
        """Update the recording of `snapshot`, or add `snapshot` itself unless its file is missing."""
        if not (recording := self.by_source.get(snapshot.source)):
            if not snapshot.source.exists():
                return None
            # A journal replaces the .cwr of the same name.
            self._remove_recording(snapshot.id)
            recording = self.recordings[snapshot.id] = self.by_source[snapshot.source] = snapshot
            recording.manifest_subject = self._manifest_subjects.get(recording.file, "")
        recording.signature, recording.metadata = snapshot.signature, snapshot.metadata
        recording.arrived_at = arrived_at
        if recording.has_ended:
            recording.next_analysis_at = 0.0
            self._enrolment_event.set()
            self._analysis_event.set()
        return recording

    def _remove_recording(self, recording_id: str) -> None:
        if recording := self.recordings.pop(recording_id, None):
            del self.by_source[recording.source]
            self._overlap_detector.remove(recording)

    async def _poll_directory(self) -> None:
        cpu_time_s = await self._scan_directory()
        for recording in self.recordings.values():
            if time.time() - recording.arrived_at > SESSION_IDLE_TIMEOUT_S:
                recording.live_worker_index = recording.estimate = None
                recording.live_problem = ""
        self._enrolment_event.set()
        self._analysis_event.set()
        await asyncio.sleep(max(SCAN_INTERVAL_S, cpu_time_s / MAX_SCAN_TIME_FRACTION))

    async def _scan_directory(self) -> float:
        """Register files that were added, changed or deleted other than by upload. Return the CPU time."""
        self._manifest_subjects = await asyncio.to_thread(self._manifest.read_subjects)
        for recording in self.recordings.values():
            if (subject := self._manifest_subjects.get(recording.file, "")) != recording.manifest_subject:
                recording.manifest_subject = subject
                self._overlap_detector.update(recording)
        # A recent upload's state is newer than anything that this scan reads.
        upload_cutoff = time.time() - STALE_AFTER_S
        previous = dict(self.by_source)
        sources, snapshots, cpu_time_s = await asyncio.to_thread(self._find_changes, previous, upload_cutoff)
        for source, recording in previous.items():
            if source not in sources and recording.uploaded_at <= upload_cutoff:
                self._remove_recording(recording.id)
        for snapshot in snapshots:
            existing = self.by_source.get(snapshot.source, snapshot)
            has_grown = existing.signature != snapshot.signature
            modified_at = min(snapshot.signature.modified_ns / 1e9, time.time())
            if existing.uploaded_at <= upload_cutoff and self._merge_snapshot(snapshot, modified_at):
                existing.corrections_revision = snapshot.corrections_revision
                existing.summary = existing.summary or snapshot.summary
                self._overlap_detector.update(existing)
                if has_grown and existing.metadata.header_crc is not None and existing.metadata.started:
                    existing.measured_at = read_last_sample_time(existing.source, existing.metadata)
                    self.schedule_live_update(existing)
        return cpu_time_s

    def _find_changes(
        self, previous: dict[Path, RecordingState], upload_cutoff: float
    ) -> tuple[set[Path], list[RecordingState], float]:
        """Return all sources, a snapshot of each changed one, and the CPU time if none has changed."""
        start_s = time.thread_time()
        sources = set(iter_source_paths(self.directory))
        snapshots = []
        for source in sources:
            if (recording := previous.get(source)) and recording.uploaded_at > upload_cutoff:
                continue
            with suppress(OSError):
                revision = compute_corrections_revision(source)
                version = FileSignature.from_path(source), revision
                if not recording or version != (recording.signature, recording.corrections_revision):
                    snapshot = self._read_snapshot(source)
                    snapshot.corrections_revision = revision
                    snapshot.summary = load_analysis_summary(snapshot.results_directory, self._settings)
                    snapshots.append(snapshot)
        return sources, snapshots, 0.0 if snapshots else time.thread_time() - start_s

    async def _estimate_next(self, worker_index: int) -> None:
        recording = await self._live_queues[worker_index].get()
        recording.is_live_update_queued = False
        measured_at = recording.measured_at or 0.0
        result = await self._live_workers[worker_index].call(
            compute_live_update, recording.source, recording.metadata.header_crc, self._settings
        )
        if isinstance(result, ChestwaveError | OSError):
            recording.live_problem, recording.estimate = describe_failure(result), None
        elif result:
            recording.live_problem = ""
            recording.apply_update(result, measured_at)

    async def _analyze_next(self) -> None:
        if pending := list(filter(_needs_analysis, self.recordings.values())):
            await self._analyze_recording(
                max(pending, key=lambda recording: (recording.is_analysis_requested, recording.arrived_at))
            )
        else:
            self._analysis_worker.stop()  # To free its memory.
            self._analysis_event.clear()
            await self._analysis_event.wait()

    async def _analyze_recording(self, recording: RecordingState) -> None:
        signature, revision = recording.signature, recording.corrections_revision
        with self.track_writer(recording, self._analysis_worker):
            result = await self._analysis_worker.call(
                analyze_source, recording.source, recording.results_directory, signature, self._settings
            )
        if self.recordings.get(recording.id) is not recording:
            return
        if isinstance(result, ChestwaveError):
            result = AnalysisSummary(signature, str(result), corrections=revision)
        if isinstance(result, OSError):
            message = recording.analysis_problem = f"it could not be analysed ({describe_failure(result)})"
            delay_s = ANALYSIS_RETRY_DELAY_S
        else:
            recording.summary, recording.analysis_problem = result, ""
            message = result.problem or f"analysed into results/{recording.id}"
            delay_s = 0.0 if recording.has_ended else MIN_REANALYSIS_INTERVAL_S
        # If corrections were saved during the analysis, their request remains in force.
        if recording.corrections_revision == revision:
            recording.is_analysis_requested = False
            recording.next_analysis_at = time.time() + delay_s
        logger.info("%s: %s", recording.file, message)
        self._enrolment_event.set()

    async def _enrol_pending(self) -> None:
        await self._enrolment_event.wait()
        self._enrolment_event.clear()
        # A closed recording is added before its analysis, and any other once that has succeeded.
        pending = [
            recording
            for recording in self.recordings.values()
            if recording.id not in self._manifest.enrolled_ids
            and (recording.valid_summary if recording.summary else recording.metadata.duration_s is not None)
        ]
        try:
            for recording in sorted(pending, key=lambda recording: recording.arrived_at):
                posture = (recording.valid_summary or recording.metadata).posture
                with suppress(HttpError), self.track_writer(recording):
                    await asyncio.to_thread(self._manifest.add, recording.file, recording.subject, posture)
                    await self._set_corrections_path(recording)
            self.manifest_problem = ""
        except (ChestwaveError, OSError) as error:
            problem = f"The manifest is not up to date: {describe_failure(error)}"
            if problem != self.manifest_problem:
                logger.warning("%s", problem)
            self.manifest_problem = problem

    async def _set_corrections_path(self, recording: RecordingState) -> None:
        if recording.corrections_revision:
            path = get_corrections_path(recording.source)
            await asyncio.to_thread(self._manifest.set_corrections_path, recording.file, path)

    async def _poll_erasures(self) -> None:
        await asyncio.sleep(ERASURE_RETRY_DELAY_S if self._erasure_problem else ERASURE_POLL_INTERVAL_S)
        await self._execute_erasures()

    async def _execute_erasures(self) -> None:
        if not (files := await asyncio.to_thread(self._erasure_queue.get_pending)):
            return
        try:
            for file in [file for file, manifest_only in files.items() if not manifest_only]:
                await asyncio.to_thread(self._store.remove, file)
                self._remove_recording(compute_recording_id(file))
                while workers := [worker for written_file, worker in self._writers if written_file == file]:
                    for worker in filter(None, workers):
                        worker.stop()
                    await asyncio.sleep(0.02)
            await asyncio.to_thread(self._erasure_queue.execute, files, self._manifest)
            self._erasure_problem = ""
            logger.info("recordings erased: %d", len(files))
        except (ChestwaveError, OSError) as error:
            if describe_failure(error) != self._erasure_problem:
                logger.warning("an erasure is incomplete: %s", describe_failure(error))
            self._erasure_problem = describe_failure(error)
            await asyncio.to_thread(self._erasure_queue.record_error, self._erasure_problem)


def _needs_analysis(recording: RecordingState) -> bool:
    if recording.is_analyzed or recording.metadata.problem or time.time() < recording.next_analysis_at:
        return False
    if recording.is_analysis_requested or recording.metadata.duration_s is not None:
        return True
    delay_s = COPY_COMPLETION_DELAY_S if recording.has_ended else INACTIVITY_TIMEOUT_S
    return time.time() - recording.arrived_at > delay_s


async def _repeat_step(step: Callable[[], Awaitable[None]]) -> None:
    while True:
        try:
            await step()
        except Exception as error:  # A bug must not stop the work on all other recordings.
            logger.error("a background task failed (%r), and continues: please report this", error)
            await asyncio.sleep(SCAN_INTERVAL_S)
