"""Reading any format: missing extras, library errors, inherited sidecars and real files."""

import gzip
import json
import sys

import numpy as np
import pytest
from scipy.io import savemat, wavfile

from chestwave.core.errors import ChestwaveError
from chestwave.io.importing.limits import translate_parse_errors
from chestwave.io.read import read_recording
from tests.io.tables import assert_clean, save, signals, text

TIME_S = np.arange(400) / 80
VALUES = signals(TIME_S)


@pytest.mark.parametrize(
    ("library", "name", "extra"),
    [("wfdb", "a.hea", "formats"), ("h5py", "a.h5", "formats"), ("mne", "a.vhdr", "mne")],
)
def test_missing_extra_is_named(tmp_path, monkeypatch, library, name, extra):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ChestwaveError, match=rf"chestwave\[{extra}\]"):
        read_recording(save(tmp_path, b"\x89HDF\r\n\x1a\n", name))


def test_hdf5_without_h5py_names_supported_python(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    monkeypatch.setattr(sys, "version_info", (3, 15, 0))
    with pytest.raises(ChestwaveError, match=r"h5py, which has no build for Python 3\.15.*3\.14"):
        read_recording(save(tmp_path, b"\x89HDF\r\n\x1a\n", "a.h5"))


@pytest.mark.parametrize(
    "error",
    [DeprecationWarning("old"), FutureWarning("new"), ImportError("codec"), MemoryError(), OSError(5, "I/O")],
    ids=repr,
)
def test_library_or_system_error_is_not_reported_as_damage(error):
    with pytest.raises(type(error)), translate_parse_errors("file"):
        raise error


def test_bids_sidecars_are_inherited_only_within_dataset(tmp_path):
    directory = tmp_path / "set" / "sub-01" / "ses-1" / "func"
    directory.mkdir(parents=True)
    content = gzip.compress(text(None, VALUES[:, 2:].tolist(), "\t").encode())
    path = save(directory, content, "sub-01_ses-1_task-rest_run-01_physio.tsv.gz")
    metadata = {"SamplingFrequency": 10, "Columns": ["cardiac", "respiratory"]}
    save(tmp_path / "set", "{}", "dataset_description.json")
    save(tmp_path, json.dumps(metadata), "task-rest_physio.json")
    with pytest.raises(ChestwaveError, match="is missing"):
        read_recording(path)
    save(tmp_path / "set", json.dumps(metadata), "task-rest_physio.json")
    assert read_recording(path).sample_rate_hz == 10
    save(directory.parent, '{"SamplingFrequency": 80}', "sub-01_ses-1_physio.json")
    save(directory, '{"SamplingFrequency": 5}', "sub-01_ses-1_task-rest_run-02_physio.json")
    assert (read_recording(path).sample_rate_hz, read_recording(path).reference.values[0]) == (80, 1)


@pytest.mark.parametrize(
    ("name", "sensors", "rate_hz", "duration_s", "lost"),
    [("wfdb/v102s.hea", (), 250, 300, 1), ("movesense.json", (1,), 102.3, 85.5, 0)],
)
def test_real_files_keep_rate_and_duration(real_data, name, sensors, rate_hz, duration_s, lost):
    recording = read_recording(real_data / "imports" / name)
    assert (recording.sensors, recording.lost_frames) == (sensors, lost)
    assert (recording.sample_rate_hz, recording.duration_s) == pytest.approx((rate_hz, duration_s), abs=0.05)


def test_mat_suffix_selects_matlab_only_for_binary_file(tmp_path):
    assert_clean(read_recording(save(tmp_path, text(), "ascii.mat")))
    savemat(tmp_path / "version-4.mat", {"acc": VALUES[:, :3], "fs": 80.0}, format="4")
    assert_clean(read_recording(tmp_path / "version-4.mat"), reference=False)


def test_option_that_format_states_itself_is_ignored_with_notice(tmp_path):
    path = tmp_path / "respiration_thoracic.wav"
    wavfile.write(path, 80, np.rint(10_000 * VALUES[:, 3]).astype(np.int16))
    recording = read_recording(path, rate_hz=10)
    assert recording.sample_rate_hz == 80
    assert recording.notices[-1] == "ignored --rate, as the file itself says that"
