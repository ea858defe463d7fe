import numpy as np
import pytest

import chestwave
from chestwave.io.formats.table.write import write_recording_csv
from tests.io.tables import signals

RATE_HZ = 10


@pytest.fixture
def values():
    """One minute of acceleration of three sensors."""
    time_s = np.arange(60 * RATE_HZ) / RATE_HZ
    return np.stack([signals(time_s + lag_s)[:, :3] for lag_s in (0, 1, 2)], axis=1)


def round_trip(values, directory):
    write_recording_csv(chestwave.Recording(values, RATE_HZ, (4, 5, 7)), directory / "a.csv")
    return chestwave.read(directory / "a.csv")


def test_all_zero_rows_are_a_gap(values, tmp_path):
    values[200:300] = 0
    recording = round_trip(values, tmp_path)
    assert [(gap.start_s, gap.end_s) for gap in recording.gaps] == [(20, 30)]
    assert recording.notices == ("sensors 4, 5, 7: took zeros on all three axes as missing (300)",)


def test_unused_positions_and_a_zero_axis_are_unchanged(values, tmp_path):
    values[:, :2] = values[:, 2, 0] = 0
    recording = round_trip(values, tmp_path)
    np.testing.assert_allclose(recording.acceleration_g, values, atol=1e-6)
    assert recording.notices == ()


def test_flatline_has_a_notice(values, tmp_path):
    values[200:301] = values[200]
    (notice,) = round_trip(values, tmp_path).notices
    assert "does not change at all from 20 to 30 s:" in notice


def test_periodic_signal_is_not_a_flatline(values, tmp_path):
    values[200:400] = np.tile(values[200:210], (20, 1, 1))
    assert round_trip(values, tmp_path).notices == ()


def test_duplicated_sensor_has_a_notice(values, tmp_path):
    values[:, 2] = values[:, 0]
    (notice,) = round_trip(values, tmp_path).notices
    assert notice.startswith("sensor 7 repeats the values of sensor 4")
