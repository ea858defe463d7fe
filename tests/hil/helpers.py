import zipfile
from itertools import groupby
from pathlib import Path

import numpy as np

import chestwave_protocol as protocol
from chestwave.device.frames import Frames
from chestwave.io.formats.cwr_layout import FRONT_ENDS
from chestwave.simulation.circuit import AIRFLOW_PA_PER_L_S, AIRFLOW_V_PER_L_S, AIRFLOW_ZERO_V


def virtual_only(test):
    test.kinds = ["virtual"]
    return test


class StaticSubject:
    """Holds each sensor in a different static pose, with a constant flow."""

    flow = 0.8

    def __init__(self, scale=1.0):
        self.scale = scale

    def acceleration_g(self, time_s, sensors):
        angle = 0.6 * np.array(sensors)
        pose = np.stack([0.8 * np.cos(angle), 0.8 * np.sin(angle), np.full_like(angle, -0.6)], axis=-1)
        return np.tile(self.scale * pose, (len(time_s), 1, 1))

    def flow_l_s(self, time_s):
        return np.full(len(time_s), self.flow)


class ScriptedPort:
    """Wraps a board, and runs each (delay_s, action) of `events` after its delay."""

    def __init__(self, board, *events):
        self._board, self._events = board, [(board.now_s() + after_s, event) for after_s, event in events]

    def __getattr__(self, name):
        while self._events and self._events[0][0] <= self._board.now_s():
            self._events.pop(0)[1]()
        return getattr(self._board, name)


def assert_values_match_truth(frames, circuit):
    """Assert that every valid value equals the input of its chip, within the noise."""
    sensed_g = circuit.subject.acceleration_g([0], list(circuit.chips))[0]
    true_g = [chip.gain * g + chip.offset_g for chip, g in zip(circuit.chips.values(), sensed_g, strict=True)]
    assert np.abs(frames.acceleration_g - true_g)[frames.valid_mask].max() < 0.02
    if circuit.build.has_airflow:
        flow = convert_airflow_l_s(frames, circuit.build.airflow)[frames.airflow_status == protocol.STATUS_OK]
        assert abs(flow - StaticSubject.flow).max() < 0.006


def convert_airflow_l_s(frames, name):
    """Convert the airflow counts of front end `name` with the circuit's nominal constants."""
    values = FRONT_ENDS[name].convert_counts(frames.airflow)
    if name.startswith("sdp810"):
        return values / AIRFLOW_PA_PER_L_S
    return (values - AIRFLOW_ZERO_V * (name == "adc")) / AIRFLOW_V_PER_L_S


def list_status_runs(statuses):
    return [protocol.STATUS_NAMES[status] for status, _ in groupby(statuses)]


def read_released_files():
    """Return the firmware and docs/protocol.md of Chestwave 0.1 by name, from `git archive d193993`."""
    with zipfile.ZipFile(Path(__file__).with_name("released-0.1.zip")) as archive:
        return {Path(name).name: archive.read(name).decode() for name in archive.namelist() if "." in name}


def read_frames(link, count):
    """Read at least `count` frames."""
    chunks = []
    while sum(map(len, chunks)) < count:
        chunks.append(link.read(0.02))
    return Frames.concatenate(chunks)


def stop_and_collect(link, *chunks):
    return Frames.concatenate([*chunks, link.stop()])


def assert_contiguous_and_on_time(frames, period_us=12_500):
    assert frames.sequence.tolist() == list(range(len(frames)))
    np.testing.assert_allclose(frames.time_us - period_us * frames.sequence, 0, atol=1000)
