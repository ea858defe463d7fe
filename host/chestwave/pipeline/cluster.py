"""An executor on a Dask cluster, which reports each kind of failure as a `ChestwaveError`."""

import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager, suppress
from typing import Any

from chestwave.core.errors import ChestwaveError, make_missing_extra_error

CONNECT_TIMEOUT_S = 10.0
# Long enough for Dask to restart a worker that died.
WORKER_TIMEOUT_S = 20.0
POLL_INTERVAL_S = 0.5


@contextmanager
def open_cluster(address: str) -> Iterator[Executor]:
    """Yield an executor for the scheduler at `address`. Its workers need Chestwave and the same paths."""
    try:
        from distributed import KilledWorker
        from distributed.client import ClosedClientError
        from distributed.utils import silence_logging_cmgr
    except ImportError:
        raise make_missing_extra_error("--scheduler", "cluster") from None
    finished, no_workers = threading.Event(), threading.Event()
    # The client logs a traceback for each attempt to reconnect.
    with silence_logging_cmgr(logging.CRITICAL), _connect_client(address) as client:
        threading.Thread(target=_monitor_workers, args=(client, finished, no_workers), daemon=True).start()
        try:
            # Results must not be cached by argument, since a file can change between two runs.
            yield client.get_executor(pure=False)
        except KilledWorker:
            raise ChestwaveError(
                "Dask workers died on a task: give them more memory, and the same version of Chestwave"
            ) from None
        except CancelledError, ClosedClientError:
            if no_workers.is_set():
                raise ChestwaveError(
                    f"the Dask scheduler at {address} had no worker for {WORKER_TIMEOUT_S:g} s: "
                    f"start one with `dask worker {address}`, and run this again"
                ) from None
            raise ChestwaveError(
                f"the connection to the Dask scheduler at {address} was lost: restart it, and run this again"
            ) from None
        finally:
            finished.set()


def _connect_client(address: str) -> Any:
    from distributed import Client, Security
    from distributed.comm.addressing import get_address_host_port

    if address.startswith("tls://") and not Security().get_connection_args("client")["ssl_context"]:
        raise ChestwaveError(
            f"{address} needs certificates: name them under distributed.comm.tls in Dask's settings"
        )
    try:
        # A client that fails on a malformed address hangs at exit, so the address is parsed first.
        get_address_host_port(address)
        return Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except OSError, ValueError, NotImplementedError:
        raise ChestwaveError(
            f"no Dask scheduler answers at {address}: start one with `dask scheduler` and give the address "
            "that it prints, as in tcp://127.0.0.1:8786"
        ) from None


def _monitor_workers(client: Any, finished: threading.Event, no_workers: threading.Event) -> None:
    """Close `client`, which cancels its tasks, once the cluster has had no worker for `WORKER_TIMEOUT_S`."""
    last_active_s = time.monotonic()
    # When the scheduler is lost, the client cancels its tasks by itself.
    with suppress(OSError, RuntimeError, CancelledError):
        while not finished.wait(POLL_INTERVAL_S):
            if client.nthreads():
                last_active_s = time.monotonic()
            elif time.monotonic() - last_active_s > WORKER_TIMEOUT_S:
                no_workers.set()
                client.close()
                return
