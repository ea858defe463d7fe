import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone

import mne
import numpy as np
import pytest

import chestwave
from chestwave import ChestwaveError

mne.set_log_level("WARNING")


def list_annotations(raw):
    return [(n["onset"], n["duration"], n["description"], *n.get("ch_names", ())) for n in raw.annotations]


def test_data_frame_round_trips_through_csv(recording, tmp_path):
    recording.to_pandas().to_csv(tmp_path / "a.csv", index=False)
    restored = chestwave.read(tmp_path / "a.csv")
    assert (restored.sensors, restored.gaps) == (recording.sensors, recording.gaps)
    np.testing.assert_allclose(restored.acceleration_g, recording.acceleration_g, atol=1e-6)


def test_conversions_copy_the_arrays(recording):
    before = recording.acceleration_g.copy()
    frame = recording.to_pandas()
    frame.iloc[:, 1:] = 0
    recording.to_mne().apply_function(lambda values: 0 * values, picks="all")
    np.testing.assert_array_equal(recording.acceleration_g, before)


def test_mne_raw_has_the_samples_types_units_markers_and_gaps(recording):
    raw, frame = recording.to_mne(), recording.to_pandas().drop(columns="time")
    assert (raw.ch_names, raw.info["sfreq"]) == (list(frame), 80)
    assert raw.get_channel_types() == ["misc"] * 9 + ["resp"]
    assert raw.info["description"] == "Chestwave: acceleration in g, flow in L/s"
    assert mne.io.constants.FIFF.FIFF_UNIT_V not in [channel["unit"] for channel in raw.info["chs"]]
    assert list_annotations(raw) == [(20, 0, "door"), (100, 5, "BAD_gap"), (120.5, 0, "cough")]
    np.testing.assert_array_equal(raw.get_data(reject_by_annotation="NaN"), frame.to_numpy().T)


def test_gap_causes_no_filter_ringing(recording):
    filtered = recording.to_mne().filter(0.1, 1.0, picks="all").get_data("misc")
    assert np.abs(filtered[:, 7600:8800]).max() < 2 * np.abs(filtered[:, :7000]).max()


def test_sensor_faults_name_their_channels_and_survive_a_fif_file(recording, tmp_path):
    acceleration_g, clipped = recording.acceleration_g.copy(), recording.clipped.copy()
    acceleration_g[:, 0] = acceleration_g[800:880, 1] = np.nan
    clipped[160:168, 2] = True
    damaged = replace(recording, acceleration_g=acceleration_g, clipped=clipped, markers=(), subject="Zoë")
    damaged.to_mne().save(tmp_path / "a_raw.fif")
    raw = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
    assert (raw.info["bads"], raw.info["subject_info"]["his_id"]) == (["a2_x", "a2_y", "a2_z"], "Zoë")
    assert np.isfinite(raw.get_data()).all()
    assert list_annotations(raw) == [
        (2, pytest.approx(0.1, abs=1e-5), "BAD_clipped", "a8_x", "a8_y", "a8_z"),
        (10, 1, "BAD_missing", "a5_x", "a5_y", "a5_z"),
        (100, 5, "BAD_gap"),
    ]


@pytest.mark.parametrize(("zone", "hour"), [(None, 23), (timezone(timedelta(hours=2)), 21)])
def test_start_is_converted_to_utc_without_shifting_markers(recording, zone, hour):
    raw = replace(recording, started=datetime(2025, 3, 1, 23, 0, 0, 250_000, zone)).to_mne()
    assert raw.info["meas_date"] == datetime(2025, 3, 1, hour, 0, 0, 250_000, UTC)
    assert mne.events_from_annotations(raw)[0][:, 0].tolist() == [1600, 9640]


def test_reference_only_recording_converts_and_an_empty_one_raises(recording):
    assert recording.select([]).to_mne().ch_names == ["flow"]
    with pytest.raises(ChestwaveError, match="no samples"):
        recording.between(5, 5).to_mne()


@pytest.mark.parametrize(
    ("library", "call"),
    [
        ("mne", lambda result: result.recording.to_mne()),
        ("pandas", lambda result: result.recording.to_pandas()),
        ("pandas", lambda result: result.rates.to_pandas()),
        ("matplotlib", lambda result: result.plot()),
    ],
)
def test_missing_library_error_is_one_line_with_the_fix(result, monkeypatch, library, call):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ChestwaveError, match=rf"\A.*pip install {library}.*\Z"):
        call(result)
