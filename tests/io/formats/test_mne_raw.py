"""Reading BrainVision and FIF files through MNE."""

import numpy as np
import pytest

import chestwave
from chestwave.core.annotations import Marker
from chestwave.core.errors import ChestwaveError
from chestwave.io.read import read_recording
from tests.io.tables import save, signals, text

TIME_S = np.arange(400) / 80
VALUES = signals(TIME_S)
COUNTS = np.rint(10_000 * VALUES).astype("<i2")


def write_brainvision(directory, data="a.eeg", markers="a.vmrk"):
    save(directory, COUNTS.tobytes(), "a.eeg")
    lines = ["Mk1=New Segment,,1,1,0", "Mk2=Comment,hold,161,1,0"]
    start = "Brain Vision Data Exchange {} Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
    save(directory, start.format("Marker File,") + "[Marker Infos]\n" + "\n".join(lines), "a.vmrk")
    header = start.format("Header File") + (
        f"DataFile={data}\nMarkerFile={markers}\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\n"
        "NumberOfChannels=4\nSamplingInterval=12500\n[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n"
        "Ch1=x_dir,,0.1,mg\nCh2=y_dir,,0.1,mg\nCh3=z_dir,,0.1,mg\nCh4=Resp,,0.0001,µV\n"
    )
    return save(directory, header, "a.vhdr")


def test_brainvision_is_read_from_any_of_its_files(tmp_path):
    for path in (write_brainvision(tmp_path), tmp_path / "a.eeg", tmp_path / "a.vmrk"):
        recording = read_recording(path)
        assert (recording.sample_rate_hz, recording.markers) == (80, (Marker(2, "Comment/hold"),))
        np.testing.assert_allclose(recording.acceleration_g[:, 0], VALUES[:, :3], atol=1e-4)
        np.testing.assert_allclose(recording.reference.values, VALUES[:, 3], atol=1e-4)


@pytest.mark.parametrize("external_paths", [{"data": "../a.eeg"}, {"markers": "../a.vmrk"}])
def test_file_outside_directory_is_not_opened(tmp_path, external_paths):
    (tmp_path / "in").mkdir()
    write_brainvision(tmp_path)
    with pytest.raises(ChestwaveError, match="outside its own"):
        read_recording(write_brainvision(tmp_path / "in", **external_paths))
    assert (tmp_path / "a.eeg").read_bytes() == COUNTS.tobytes()


def test_fif_round_trip_keeps_gaps(tmp_path):
    recording = chestwave.read(save(tmp_path, text()))
    recording.acceleration_g[80:160] = recording.reference.values[80:200] = np.nan
    recording.to_mne().crop(0.5).save(tmp_path / "a_raw.fif", verbose=False)
    restored = read_recording(tmp_path / "a_raw.fif")
    np.testing.assert_allclose(restored.acceleration_g, recording.acceleration_g[40:], atol=1e-6)
    np.testing.assert_allclose(restored.reference.values, recording.reference.values[40:], atol=1e-6)
