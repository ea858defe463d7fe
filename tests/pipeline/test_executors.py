import multiprocessing
import os
from functools import partial

import psutil
import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.core.progress import report_progress, track_progress
from chestwave.pipeline.executors import open_executor


def test_single_worker_runs_in_this_process_with_weighted_progress():
    fractions = []
    with open_executor(3, 1, None) as run_tasks, track_progress(fractions.append):
        tasks = [partial(report_progress, 0.5), os.getpid, partial(report_progress, 0.5)]
        assert [get_result() for get_result in run_tasks(tasks, [2, 2, 4])] == [None, os.getpid(), None]
        assert run_tasks([], []) == []
    assert fractions == [0.125, 0.75]


def test_pool_reports_the_progress_of_a_running_task_and_terminates_it_on_exit():
    # A worker cannot import this module, so the task is source text.
    source = "import time, chestwave.core.progress as p; p.report_progress(0.5); time.sleep(600)"

    def interrupt_at_expected_fraction(fraction):
        assert fraction in (0, 0.25, 0.375, 0.625)
        if fraction == 0.625:
            raise InterruptedError

    earlier = set(multiprocessing.active_children())
    with open_executor(2, 2, None) as run_tasks:
        get_blocked_result, _ = run_tasks([partial(exec, source, {}), os.getpid], [3, 1])
        workers = [psutil.Process(child.pid) for child in set(multiprocessing.active_children()) - earlier]
        with pytest.raises(InterruptedError), track_progress(interrupt_at_expected_fraction):
            get_blocked_result()
    assert workers
    assert psutil.wait_procs(workers, timeout=60)[1] == []


def test_dead_worker_raises_a_user_error():
    with pytest.raises(ChestwaveError, match="worker process died"), open_executor(2, 2, None) as run_tasks:
        run_tasks([partial(os._exit, 1)], [1])[0]()
