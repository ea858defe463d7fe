"""Simulated subjects that record and upload in real time, for ``chestwave demo --serve``."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory

from chestwave.core.annotations import Span
from chestwave.core.positions import ALL_SENSORS
from chestwave.device.recorder import WRITE_INTERVAL_S
from chestwave.io.formats.cwr_write import CwrWriter
from chestwave.io.output import write_atomically
from chestwave.server.client import RecordingSender, UploadDestination
from chestwave.simulation.breathing import CHEYNE_STOKES, OBSTRUCTIVE, PeriodicBreathing
from chestwave.simulation.simulate import build_simulated_header, iter_simulated_rows
from chestwave.simulation.torso import Torso
from chestwave_protocol import DEFAULT_RATE_HZ

LIVE_DURATION_S = 2 * 3600
# The live recordings start this long in the past, so that the page has data immediately.
BACKFILL_DURATION_S = 300
NIGHT_DURATION_S = 8 * 3600
# Simulating the night at the start would delay the first live estimates.
NIGHT_SIMULATION_DELAY_S = 6.0
NIGHT_SENSORS = (2, 5, 8)
FINAL_UPLOAD_TIMEOUT_S = 2.0
POSTURE_CYCLE = ("left-side", "supine", "right-side", "supine")


@contextmanager
def run_simulated_senders(directory: Path, destination: UploadDestination, seed: int) -> Iterator[None]:
    """Upload four live recordings until the context exits, and write one finished night.

    Parameters
    ----------
    directory
        The served directory, into which the finished night is written.
    destination
        The server that receives the live recordings.
    seed
        The random seed of the first torso.
    """
    started = datetime.now().astimezone() - timedelta(seconds=BACKFILL_DURATION_S)
    stop_event = threading.Event()
    with (
        TemporaryDirectory(ignore_cleanup_errors=True) as temporary_directory,
        ThreadPoolExecutor(8) as executor,
    ):
        futures = [executor.submit(_write_night, directory / "last-night.cwr", seed + 4, stop_event)]
        senders = []
        for number, (subject, torso) in enumerate(_create_live_torsos(seed).items(), 1):
            path = Path(temporary_directory, f"s{number}.cwr")
            senders.append(RecordingSender(path, destination))
            futures.append(executor.submit(_record_torso, path, subject, torso, started, stop_event))
        try:
            yield
        finally:
            stop_event.set()
            wait(futures)
            for sender in senders:
                sender.finish(FINAL_UPLOAD_TIMEOUT_S)
        for future in futures:
            future.result()


def _record_torso(
    path: Path,
    subject: str,
    torso: Torso,
    started: datetime,
    stop_event: threading.Event,
    sensors: tuple[int, ...] = ALL_SENSORS,
    duration_s: int = LIVE_DURATION_S,
) -> None:
    """Write samples of the past immediately, and later ones in real time as the recorder does."""
    header = build_simulated_header(torso, sensors, DEFAULT_RATE_HZ, False)
    header = replace(header, subject=subject, started=started)
    with CwrWriter(path, header) as writer:
        for indices, rows in iter_simulated_rows(torso, header, duration_s * DEFAULT_RATE_HZ):
            sample_times = started.timestamp() + indices / DEFAULT_RATE_HZ
            is_past = sample_times[-1] < time.time()
            block_size = len(rows) if is_past else round(WRITE_INTERVAL_S * DEFAULT_RATE_HZ)
            for offset in range(0, len(rows), block_size):
                block = slice(offset, offset + block_size)
                if stop_event.wait(max(0, sample_times[block][-1] - time.time())):
                    return writer.finish()
                writer.append(indices[block], rows[block])
        return writer.finish()


def _schedule_posture_changes(first_s: int, interval_s: int, end_s: int) -> list[tuple[float, str]]:
    return list(zip(range(first_s, end_s, interval_s), cycle(POSTURE_CYCLE)))


def _schedule_pauses(first_s: int, interval_s: int, end_s: int) -> list[Span]:
    schedule = zip(range(first_s, end_s, interval_s), cycle((24, 18, 30)))
    return [Span(start_s, start_s + duration_s) for start_s, duration_s in schedule]


def _schedule_phase_changes(first_s: int, interval_s: int, end_s: int) -> list[tuple[float, float]]:
    starts_s = range(first_s, end_s, interval_s)
    return [change for start_s in starts_s for change in ((start_s, 170), (start_s + 90, 0))]


def _create_live_torsos(seed: int) -> dict[str, Torso]:
    """Return the torso of each subject. Each has an event within a minute of the server's start."""
    now_s, end_s = BACKFILL_DURATION_S, LIVE_DURATION_S
    torsos = {
        "S01 turns over": Torso(
            seed, rate_bpm=12, posture_changes=_schedule_posture_changes(now_s - 120, 150, end_s)
        ),
        "S02 pauses": Torso(seed + 1, rate_bpm=15, pauses=_schedule_pauses(now_s - 190, 100, end_s)),
        "S03 paradox": Torso(
            seed + 2, rate_bpm=18, phase_changes=_schedule_phase_changes(now_s - 210, 180, end_s)
        ),
        "S04 loose sensor": Torso(seed + 3, rate_bpm=14, loose={7: now_s + 20}),
    }
    return {subject: replace(torso, posture="supine") for subject, torso in torsos.items()}


def _write_night(path: Path, seed: int, stop_event: threading.Event) -> None:
    if stop_event.wait(NIGHT_SIMULATION_DELAY_S):
        return
    torso = Torso(
        seed,
        rate_bpm=15,
        posture="supine",
        rate_changes=list(zip(range(1500, NIGHT_DURATION_S, 1500), cycle((13, 12, 13, 16, 14)))),
        posture_changes=_schedule_posture_changes(2400, 3100, NIGHT_DURATION_S),
        pauses=[
            pause
            for start_s in range(6000, NIGHT_DURATION_S, 6200)
            for pause in _schedule_pauses(start_s, 130, start_s + 700)
        ],
        phase_changes=_schedule_phase_changes(7300, 6200, NIGHT_DURATION_S),
        # Both are in the supine posture, where the respiratory signal is strongest.
        periodic=[PeriodicBreathing(900, 2100, OBSTRUCTIVE), PeriodicBreathing(13800, 14700, CHEYNE_STOKES)],
    )
    # The latest night that has already ended.
    previous_day = datetime.now().astimezone() - timedelta(days=1, hours=7)
    started = previous_day.replace(hour=22, minute=30, second=0, microsecond=0)
    with write_atomically(path) as temporary_path:
        _record_torso(
            temporary_path, "S05 last night", torso, started, stop_event, NIGHT_SENSORS, NIGHT_DURATION_S
        )
