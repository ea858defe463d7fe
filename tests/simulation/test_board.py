import gc
import sys
import threading
import time

import numpy as np

from chestwave.device.link import BoardLink
from chestwave.io.formats.cwr_layout import ADC_REFERENCE_V
from chestwave.pipeline.acquisition import open_board
from chestwave.simulation.board import VirtualBoard
from chestwave.simulation.circuit import AIRFLOW_V_PER_L_S, AIRFLOW_ZERO_V
from chestwave.simulation.torso import Torso


def record(board, seconds):
    with BoardLink(board) as link:
        link.start()
        return link.read(seconds)


def test_frames_match_torso():
    torso = Torso(3)
    frames = record(VirtualBoard(torso, paced=False), 5)
    time_s = 0.12 + frames.time_us / 1e6
    flow_l_s = (frames.airflow / 65536 * ADC_REFERENCE_V - AIRFLOW_ZERO_V) / AIRFLOW_V_PER_L_S
    assert np.abs(flow_l_s - torso.flow_l_s(time_s)).max() < 0.02
    assert np.corrcoef(frames.acceleration_g[:, 4, 2], torso.acceleration_g(time_s)[:, 4, 2])[0, 1] > 0.95


def test_seed_determines_counts():
    first, repeated, other = (record(VirtualBoard(seed=seed, paced=False), 0.3).counts for seed in (1, 1, 2))
    assert np.array_equal(first, repeated)
    assert not np.array_equal(first, other)


def test_paced_board_does_not_outrun_wall_clock():
    with open_board("virtual") as link:
        start_s = time.perf_counter()
        link.start()
        frames = link.read(0.4)
        assert 0 < len(frames) <= 80 * (time.perf_counter() - start_s)


def test_board_leaks_no_module_or_thread():
    threads = set(threading.enumerate())
    record(VirtualBoard(paced=False), 0.1)
    gc.collect()
    assert set(threading.enumerate()) <= threads
    assert not {"machine", "micropython", "sampler"} & set(sys.modules)
