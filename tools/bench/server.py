"""Measure the server's latency and load with many live recordings, replayed in real time, in Chromium.

usage: python tools/bench/server.py [--recordings 80] [--seconds 165] [--replay FILE.cwr ...]

The senders, the server and the browser share one machine, and use the loopback interface. A sample's latency
is the time from its measurement until its subject's card first shows it. That includes the buffering of the
recorder and the sender, and the estimator's filter delay. The exit status is 1 if a target is missed.
"""

import argparse
import asyncio
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import psutil
from playwright.sync_api import Browser, Playwright, sync_playwright

from bench.replay import HOST, ReplaySender, ReplaySource, ServerProcess, start_server
from chestwave.device.recorder import WRITE_INTERVAL_S
from chestwave.dsp.arrays import Floats
from chestwave.server.client import SENDER_POLL_INTERVAL_S
from chestwave.server.storage.tokens import TokenStore
from chestwave_protocol import DEFAULT_RATE_HZ

MAX_LATENCY_S, LATENCY_QUANTILE = 2.0, 0.99
# Real recorders do not start simultaneously.
MAX_START_DELAY_S = 5
# The estimators reach their steady-state load once their two-minute buffers are full.
WARMUP_S = 120 + MAX_START_DELAY_S
# The last samples are excluded, because they may still be in transit.
EXCLUDED_TAIL_S = 3
SIMULATED_SUBJECT_COUNT = 8
PROCESS_GROUPS = ("web process", "estimators", "senders", "browser", "other programs")
CHROMIUM_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
]
# Logs, for each subject, the time of every card update and the time of the card's newest sample.
OBSERVER_SCRIPT = """() => {
  window.cardUpdates = {};
  new MutationObserver((mutations) => {
    for (const { target } of mutations) {
      (cardUpdates[target.title] ??= []).push([Date.now() / 1000, Number(target.dataset.newest)]);
    }
  }).observe(document.body, { subtree: true, attributeFilter: ["data-newest"] });
}"""


def launch_chromium(playwright: Playwright) -> Browser:
    """Launch the system's Chromium without its background network traffic."""
    return playwright.chromium.launch(executable_path=shutil.which("chromium"), args=CHROMIUM_FLAGS)


async def send_in_real_time(senders: list[ReplaySender], end_at: float) -> None:
    """Run `senders` at the pace of a recorder until the POSIX time `end_at`."""

    async def run_sender(sender: ReplaySender, rng: np.random.Generator) -> None:
        while time.time() < end_at:
            # A real sender detects a new block at its next poll, and then sends its entire backlog.
            next_block_at = sender.started_at + sender.sent_s + WRITE_INTERVAL_S
            await asyncio.sleep(next_block_at + rng.uniform(0, SENDER_POLL_INTERVAL_S) - time.time())
            backlog_count, lag_s = divmod(max(0, time.time() - next_block_at), WRITE_INTERVAL_S)
            await sender.send_blocks(1 + int(backlog_count), lag_s)
        sender.close()

    await asyncio.gather(
        *(run_sender(sender, np.random.default_rng(seed)) for seed, sender in enumerate(senders))
    )


def get_cpu_times_s(server: psutil.Process) -> Floats:
    """Return the cumulative CPU time of each of `PROCESS_GROUPS`."""
    benchmark, system = psutil.Process(), psutil.cpu_times()
    browser_processes = set(benchmark.children(recursive=True)) - {server, *server.children()}
    groups = [[server], server.children(), [benchmark], browser_processes]
    times_s = [sum(sum(process.cpu_times()[:2]) for process in group) for group in groups]
    total_s = system.user + getattr(system, "nice", 0) + system.system
    return np.array([*times_s, total_s - sum(times_s)])


def compute_latencies_s(card_updates: list[list[float]], started_at: float, measured_at: Floats) -> Floats:
    """Return the latency of the samples with the POSIX times `measured_at`, or infinity if never shown.

    `card_updates` is one subject's log from `OBSERVER_SCRIPT`, and `started_at` the start of its recording.
    """
    updated_at, newest_s = np.reshape(card_updates, (-1, 2)).T
    update_indices = np.searchsorted(np.maximum.accumulate(newest_s), measured_at - started_at)
    displayed_at: Floats = np.append(updated_at, np.inf)[update_indices]
    return displayed_at - measured_at


def run_benchmark(
    server: ServerProcess, sources: list[ReplaySource], sender_count: int, duration_s: float
) -> bool:
    """Replay `sources` on `sender_count` senders for `duration_s`. Return whether the targets are met."""
    with sync_playwright() as playwright, ThreadPoolExecutor(1) as executor:
        page = launch_chromium(playwright).new_page(viewport={"width": 1920, "height": 1080})
        token = TokenStore(server.directory).add("viewer", "viewer")
        page.goto(f"http://{HOST}:{server.port}/login#token={token}")
        page.wait_for_selector(".cards", state="attached")
        page.evaluate(OBSERVER_SCRIPT)
        start = datetime.now().astimezone() + timedelta(seconds=1)
        delays_s = np.random.default_rng(0).uniform(0, MAX_START_DELAY_S, sender_count)
        senders = [
            ReplaySender(
                server, sources[index % len(sources)], f"s{index}", start + timedelta(seconds=delay_s)
            )
            for index, delay_s in enumerate(delays_s)
        ]
        warmup_end_at, end_at = start.timestamp() + WARMUP_S, start.timestamp() + duration_s
        future = executor.submit(asyncio.run, send_in_real_time(senders, end_at))
        time.sleep(warmup_end_at - time.time())
        initial_mb = sum(server.get_memory_mb())
        initial_cpu_s = get_cpu_times_s(server.process)
        future.result()
        final_mb = sum(server.get_memory_mb())
        core_loads = (get_cpu_times_s(server.process) - initial_cpu_s) / (time.time() - warmup_end_at)
        card_updates = page.evaluate("cardUpdates")
    measured_at = np.arange(warmup_end_at, end_at - EXCLUDED_TAIL_S, 1 / DEFAULT_RATE_HZ)
    latencies_s = np.concatenate(
        [
            compute_latencies_s(card_updates.get(sender.subject, []), sender.started_at, measured_at)
            for sender in senders
        ]
    )
    median_s, quantile_s, max_s = np.quantile(latencies_s, [0.5, LATENCY_QUANTILE, 1], method="higher")
    identical_count = sum(sender.is_copy_identical() for sender in senders)
    loads = (f"{group} {load:.2f}" for group, load in zip(PROCESS_GROUPS, core_loads, strict=True))
    print(f"{sender_count} subjects on {psutil.cpu_count()} cores, from {WARMUP_S} to {duration_s:g} s")
    print(
        f"latency: median {median_s:.2f} s, {LATENCY_QUANTILE:.0%} {quantile_s:.2f} s, maximum {max_s:.2f} s"
    )
    print(f"samples within {MAX_LATENCY_S:g} s: {np.mean(latencies_s <= MAX_LATENCY_S):.2%}")
    print(f"total memory of the server's processes: {initial_mb:.0f} to {final_mb:.0f} MB")
    print(f"cores used: {', '.join(loads)}")
    print(f"byte-identical copies: {identical_count} of {sender_count}")
    return bool(quantile_s <= MAX_LATENCY_S and identical_count == sender_count)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--recordings", type=int, default=80)
    parser.add_argument("--seconds", type=float, default=165)
    parser.add_argument("--replay", type=Path, nargs="+", metavar="FILE.cwr", help="default: simulations")
    arguments = parser.parse_args()
    if arguments.seconds <= WARMUP_S + EXCLUDED_TAIL_S:
        parser.error(f"--seconds is {arguments.seconds:g}, expected more than {WARMUP_S + EXCLUDED_TAIL_S}")
    if not shutil.which("chromium"):
        parser.error("chromium is not on PATH: install it")
    sources = [ReplaySource.from_file(path) for path in arguments.replay or ()] or [
        ReplaySource.from_simulation(seed, arguments.seconds) for seed in range(SIMULATED_SUBJECT_COUNT)
    ]
    with start_server() as server:
        return 0 if run_benchmark(server, sources, arguments.recordings, arguments.seconds) else 1


if __name__ == "__main__":
    sys.exit(main())
