"""MATLAB and HDF5 files, in the layouts of devices and scripts."""

import struct
import zlib

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from chestwave.core.errors import ChestwaveError
from chestwave.io.read import read_recording
from tests.io.tables import assert_clean, save, signals

TIME_S = np.arange(400) / 80
XYZ, BELT = signals(TIME_S)[:, :3], signals(TIME_S)[:, 3]
SLOW_S = np.arange(100) / 20
NOISE = np.random.default_rng(0).normal(size=(400, 3))


def write_matlab_5(directory, tree):
    savemat(directory / "a.mat", tree, do_compression=True)
    return directory / "a.mat"


def fill_group(group, tree, matlab):
    for key, value in tree.items():
        if isinstance(value, dict):
            fill_group(group.create_group(key), value, matlab)
        elif not matlab:
            group[key] = value
        elif isinstance(value, str):
            group[key] = np.array([[ord(character)] for character in value], np.uint16)
            group[key].attrs["MATLAB_class"] = np.bytes_("char")
        elif isinstance(value, list):
            cells = group.file.require_group("#refs#").create_group(key)
            fill_group(cells, {str(n): text for n, text in enumerate(value)}, matlab)
            group[key] = np.array([[cells[str(n)].ref] for n in range(len(value))], h5py.ref_dtype)
        else:
            group[key] = np.atleast_2d(value).T


def write_matlab_73(directory, tree):
    with h5py.File(directory / "a.mat", "w", userblock_size=512) as file:
        fill_group(file, tree, matlab=True)
    with (directory / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return directory / "a.mat"


def write_hdf5(directory, tree):
    with h5py.File(directory / "a.h5", "w") as file:
        fill_group(file, tree, matlab=False)
    return directory / "a.h5"


WRITERS = pytest.mark.parametrize("write", [write_matlab_5, write_matlab_73, write_hdf5])
SENSORS = {
    "a matrix and its rate": {"acc": XYZ, "gyro": NOISE, "fs": 80},
    "transposed": {"Acceleration": XYZ.T * 9.80665, "SampleRate": 80.0, "heart_rate": 61},
    "vectors": {"t": TIME_S, "az": XYZ[:, 2], "ay": XYZ[:, 1], "ax": XYZ[:, 0]},
    "the time first": {"accel": np.column_stack([1000 * TIME_S, XYZ])},
    "a group for each sensor": {
        "imu": {
            "gyro": {"x": NOISE[:, 0], "y": NOISE[:, 1], "z": NOISE[:, 2], "fs": 100},
            "acc": {"x": XYZ[:, 0], "y": XYZ[:, 1], "z": XYZ[:, 2], "fs": 80},
        }
    },
    "APDM": {
        "Sensors": {"s3142": {"Accelerometer": XYZ, "Magnetometer": NOISE, "Time": 1.7e15 + 1e6 * TIME_S}}
    },
    "labels": {"data": np.column_stack([XYZ[:, ::-1], TIME_S]), "labels": ["az", "ay", "ax", "time"]},
    "unrecognised name": {"d": XYZ, "header": {"sampling_rate": "80 Hz"}},
    "a rate for each": {"acc": XYZ, "ecg": NOISE[:, 0], "fs_ecg": 250, "fs_acc": 80},
    "a time for each": {"ecg_time": 2 * TIME_S, "ecg": NOISE[:, 0], "acc": XYZ, "acc_time": TIME_S},
}
BELTS = {
    "BIDMC": {
        "data": {
            "ppg": {"v": NOISE[:, 0], "fs": 125},
            "ref": {"params": {"rr": {"v": NOISE[:, 1]}}, "resp_sig": {"imp": {"v": BELT, "fs": 80}}},
        }
    },
    "AcqKnowledge": {
        "data": np.column_stack([NOISE[:, 0], BELT]),
        "labels": ["ECG100C", "RSP100C"],
        "units": ["mV", "Volts"],
        "isi": 12.5,
        "isi_units": "ms",
    },
    "Spike2": {"run_Ch3": {"title": "Resp", "interval": 0.0125, "values": BELT}},
    "beside its peaks": {"resp_peaks": np.arange(30), "resp": BELT, "Fs": 80},
}


@WRITERS
@pytest.mark.parametrize("layout", SENSORS)
def test_acceleration_is_detected(tmp_path, write, layout):
    assert_clean(read_recording(write(tmp_path, SENSORS[layout])), reference=False)


@WRITERS
@pytest.mark.parametrize("layout", BELTS)
def test_belt_is_detected(tmp_path, write, layout):
    recording = read_recording(write(tmp_path, BELTS[layout]))
    assert (recording.sample_rate_hz, recording.reference.kind) == (80, "belt")
    np.testing.assert_allclose(recording.reference.values, BELT, atol=1e-6)


@WRITERS
def test_belt_with_separate_time_is_aligned_to_sensor(tmp_path, write):
    tree = {
        "acc": {"data": XYZ, "time": 9 + TIME_S},
        "resp": {"data": signals(SLOW_S)[20:, 3], "time": 9 + SLOW_S[20:]},
    }
    recording = read_recording(write(tmp_path, tree))
    assert_clean(recording, reference=False)
    assert np.isnan(recording.reference.values[:78]).all()
    np.testing.assert_allclose(recording.reference.values[80:396], BELT[80:396], atol=5e-3)


@WRITERS
def test_error_lists_variables_and_suggested_options_work(tmp_path, write):
    path = write(tmp_path, {"run": {"m": XYZ, "n": NOISE, "k": BELT, "q": TIME_S}})
    with pytest.raises(ChestwaveError, match=r"'run/m \(400x3\)'.*--columns belt=NAME, a1=MATRIX"):
        read_recording(path)
    with pytest.raises(ChestwaveError, match=r"--rate.*time=NAME"):
        read_recording(path, columns="a1=run/m")
    with pytest.raises(ChestwaveError, match=r"fits 0.*'run/k'"):
        read_recording(path, columns="belt=nothing")
    for columns in (
        "a1=run/m,belt=k",
        "a1=run.m,belt=run.k",
        "a1=m,belt=/run/k",
        "x=m/1,y=m/2,z=run/m/3,flow=k",
    ):
        assert_clean(read_recording(path, columns=columns, rate_hz=80))
        assert_clean(read_recording(path, columns=f"{columns},time=q"))


def test_two_sensors_are_selected_by_group(tmp_path):
    path = write_hdf5(tmp_path, {"chest": {"acc": XYZ}, "belly": {"acc": -XYZ}, "fs": 80})
    with pytest.raises(ChestwaveError, match="positions"):
        read_recording(path)
    recording = read_recording(path, columns="a2=chest,a8=belly")
    np.testing.assert_allclose(recording.acceleration_g, np.stack([XYZ, -XYZ], 1), atol=1e-6)
    assert recording.reference is None


def test_attributes_and_compound_rows_are_read(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["log/rows"] = np.rec.fromarrays([*(1000 * XYZ.T), TIME_S], names="ax,ay,az,time")
        file["raw/channel_1"] = 60 * BELT[:, None]
        file["raw/channel_1"].attrs.update({"label": "Flow", "units": "L/min"})
        file.attrs["sampling rate"] = 80
    assert_clean(read_recording(tmp_path / "a.h5"))


def test_labchart_vector_is_split_into_channels(tmp_path):
    tree = {
        "data": np.r_[NOISE[:100, 0], 60 * BELT],
        "datastart": [[1], [101]],
        "dataend": [[100], [500]],
        "samplerate": [[20], [80]],
        "titles": ["Pulse", "Flow"],
        "unittext": ["V", "L/min"],
        "unittextmap": [[1], [2]],
    }
    recording = read_recording(write_matlab_5(tmp_path, tree))
    assert (recording.sample_rate_hz, recording.reference.calibrated) == (80, True)
    np.testing.assert_allclose(recording.reference.values, BELT, atol=1e-6)


@pytest.mark.parametrize("link_type", ["link", "soft link to one", "external storage", "virtual"])
def test_hdf5_external_data_is_not_read(tmp_path, link_type):
    other = str(write_hdf5(tmp_path, {"resp": BELT}))
    (tmp_path / "in").mkdir()
    with h5py.File(tmp_path / "in" / "b.h5", "w") as file:
        file["fs"] = 80
        if link_type == "external storage":
            file.create_dataset("resp", (400,), "u1", external=[(other, 0, 400)])
        elif link_type == "virtual":
            layout = h5py.VirtualLayout((400,), float)
            layout[:] = h5py.VirtualSource(other, "resp", (400,))
            file.create_virtual_dataset("resp", layout)
        else:
            file["resp" if link_type == "link" else "external"] = h5py.ExternalLink(other, "resp")
            file["belt"] = h5py.SoftLink("/external")
    with pytest.raises(ChestwaveError, match="lead outside the file"):
        read_recording(tmp_path / "in" / "b.h5")


def test_cyclic_group_is_visited_once(tmp_path):
    with h5py.File(write_hdf5(tmp_path, {"run": {"acc": XYZ, "fs": 80}}), "r+") as file:
        file["run/again"] = file["run"]
    assert_clean(read_recording(tmp_path / "a.h5"), reference=False)


@WRITERS
def test_deep_nesting_is_rejected(tmp_path, write):
    tree = {"resp": BELT, "fs": 80}
    for _ in range(40):
        tree = {"a": tree}
    with pytest.raises(ChestwaveError, match="nested deeper"):
        read_recording(write(tmp_path, tree))


@pytest.mark.parametrize(("samples", "cause"), [(10**8, "unpacks to more"), (10**12, "limit of")])
def test_oversized_sparse_dataset_is_rejected(tmp_path, samples, cause):
    with h5py.File(write_hdf5(tmp_path, {"fs": 1000}), "r+") as file:
        file.create_dataset("resp", (samples,), float, chunks=(1000,))
    with pytest.raises(ChestwaveError, match=cause):
        read_recording(tmp_path / "a.h5")


def test_matlab_decompression_bomb_is_rejected(tmp_path):
    compressed = zlib.compress(bytes(30_000_000))
    header = write_matlab_5(tmp_path, {}).read_bytes()
    with pytest.raises(ChestwaveError, match="unpacks to more"):
        read_recording(save(tmp_path, header + struct.pack("<II", 15, len(compressed)) + compressed, "a.mat"))
