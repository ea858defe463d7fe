"""Reading Hexoskin exports."""

import numpy as np
from scipy.io import wavfile

from chestwave.io.read import read_recording
from tests.io.tables import save, signals, zipped

TIME_S = np.arange(400) / 80
VALUES = signals(TIME_S)
COUNTS = np.rint(10_000 * VALUES).astype("<i2")


def test_export_is_read_from_directory_zip_or_member(tmp_path):
    record = tmp_path / "record_1"
    record.mkdir()
    for axis, values in zip("XYZ", VALUES.T, strict=False):
        wavfile.write(record / f"acceleration_{axis}.wav", 80, np.rint(256 * values).astype(np.int16))
    for name, sign in (("respiration_abdominal", -1), ("respiration_thoracic", 1), ("breathing_rate", 0)):
        wavfile.write(record / f"{name}.wav", 80, sign * COUNTS[:, 3])
    save(record, "time,RR\n0,1\n", "RR_interval.csv")
    zip_path = zipped(tmp_path, {f"record_1/{path.name}": path.read_bytes() for path in record.iterdir()})
    for source in (record, tmp_path, zip_path, record / "acceleration_Y.wav"):
        recording = read_recording(source)
        np.testing.assert_allclose(recording.acceleration_g[:, 0], VALUES[:, :3], atol=1 / 500)
        np.testing.assert_array_equal(recording.reference.values, COUNTS[:, 3])
    assert read_recording(record, columns="belt=abdominal").reference.values[0] == -COUNTS[0, 3]
    np.testing.assert_array_equal(read_recording(record, units=256).acceleration_g, recording.acceleration_g)


def test_real_export_equals_table_derived_from_it(real_data):
    shirt, table = (
        read_recording(real_data / "imports" / "hexoskin"),
        read_recording(real_data / "recordings/shirt/slow.csv"),
    )
    np.testing.assert_array_equal(shirt.acceleration_g, table.acceleration_g)
    assert np.corrcoef(shirt.reference.values, table.reference.values)[0, 1] > 0.9
