"""Measure the server's memory over a day of one subject's ten sensors, replayed at the maximum rate.

usage: python tools/bench/server_memory.py [--hours 24] [--replay FILE.cwr]

The live estimator processes every sample, and a viewer polls the card and the waveform. The exit status is 1
if the memory grows by more than 3 % after the first hour, if the estimator restarts, or if the stored copy
differs.
"""

import argparse
import asyncio
import sys
from datetime import datetime
from pathlib import Path

import httpx

from bench.replay import HOST, ReplaySender, ReplaySource, ServerProcess, start_server
from chestwave.device.recorder import WRITE_INTERVAL_S
from chestwave.server.storage.tokens import TokenStore

MAX_MEMORY_GROWTH = 0.03
#: The duration of the samples in one request.
REQUEST_DURATION_S = 20
SIMULATED_DURATION_S = 1200
POLL_INTERVAL_S = 0.1


async def wait_for_estimate(viewer: httpx.AsyncClient, time_s: float) -> int:
    """Wait until the estimate of the only live recording passes `time_s`. Return the estimator's run ID."""
    while True:
        (card,) = (await viewer.get("live")).json()["recordings"]
        if card["problem"]:
            raise SystemExit(card["problem"])
        if (card["newest_s"] or 0) > time_s:
            return int((await viewer.get(f"recordings/{card['id']}")).json()["wave"]["run"])
        await asyncio.sleep(POLL_INTERVAL_S)


async def run_benchmark(server: ServerProcess, source: ReplaySource, hours: int) -> bool:
    """Replay `source` to `server` for `hours` of recording time. Return whether the targets are met."""
    sender = ReplaySender(server, source, "s1", datetime.now().astimezone())
    totals_mb, run_ids = [], set()
    token = TokenStore(server.directory).add("viewer", "viewer")
    async with httpx.AsyncClient(
        base_url=f"http://{HOST}:{server.port}/api/",
        headers={"Authorization": f"Bearer {token}"},
        trust_env=False,
        timeout=60,
    ) as viewer:
        print("hour  web process MB  estimator MB")
        for hour in range(1, hours + 1):
            while sender.sent_s < 3600 * hour:
                await sender.send_blocks(round(REQUEST_DURATION_S / WRITE_INTERVAL_S))
                run_ids.add(await wait_for_estimate(viewer, sender.sent_s - REQUEST_DURATION_S / 2))
            web_mb, workers_mb = server.get_memory_mb()
            totals_mb.append(web_mb + workers_mb)
            print(f"{hour:4}  {web_mb:14.1f}  {workers_mb:12.1f}", flush=True)
    sender.close()
    is_identical = sender.is_copy_identical()
    print(f"total: {totals_mb[0]:.1f} MB after the first hour, maximum {max(totals_mb):.1f} MB")
    print(f"estimator starts: {len(run_ids)}; byte-identical copy: {is_identical}")
    return is_identical and len(run_ids) == 1 and max(totals_mb) <= totals_mb[0] * (1 + MAX_MEMORY_GROWTH)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--hours", type=int, default=24)
    parser.add_argument("--replay", type=Path, metavar="FILE.cwr", help="default: 20 simulated minutes")
    arguments = parser.parse_args()
    if arguments.hours < 2:
        parser.error(f"--hours is {arguments.hours}, expected at least 2 to measure growth")
    if arguments.replay:
        source = ReplaySource.from_file(arguments.replay)
    else:
        source = ReplaySource.from_simulation(0, SIMULATED_DURATION_S)
    with start_server() as server:
        return 0 if asyncio.run(run_benchmark(server, source, arguments.hours)) else 1


if __name__ == "__main__":
    sys.exit(main())
