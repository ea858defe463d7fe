import tracemalloc
from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chestwave
import chestwave_protocol as protocol
from chestwave.core.chunked import ChunkedRecording
from chestwave.core.identity import list_probe_indices
from chestwave.core.progress import track_progress
from chestwave.io.describe import describe_recording
from chestwave.io.formats.cwr_layout import CwrHeader
from chestwave.io.formats.cwr_write import CwrWriter
from chestwave.io.importing.units import estimate_gravity
from chestwave.io.read import read_chunked
from chestwave.io.write import write_recording

HEADER = CwrHeader(20.0, {2: 2, 7: 2})
SAMPLE_COUNT = 5000
LOST_RANGES = [(0, 30), (990, 2100), (4950, SAMPLE_COUNT)]


def write_damaged_cwr(path, samples=SAMPLE_COUNT):
    rows = np.zeros(samples, HEADER.row_dtype)
    rows["counts"] = np.random.default_rng(0).integers(900, 1400, (samples, 2, 3))
    rows["airflow"], rows["status"] = 20000 + np.arange(samples) % 999, protocol.STATUS_OK
    rows["status"][2950:3300, 0] = protocol.STATUS_MISSING
    rows["status"][3990:4010, 1] = protocol.STATUS_CLIPPED
    index = np.setdiff1d(np.arange(samples), np.concatenate([np.arange(*span) for span in LOST_RANGES]))
    with CwrWriter(path, HEADER) as writer:
        for part in np.array_split(index, 50):
            writer.append(part, rows[part])
        writer.add_marker(50, "marker")
        writer.finish(samples)
    return path


@pytest.fixture(scope="module")
def damaged_path(tmp_path_factory):
    return write_damaged_cwr(tmp_path_factory.mktemp("chunked") / "damaged.cwr")


@pytest.fixture(scope="module")
def recording(damaged_path):
    return read_chunked(damaged_path).load()


@pytest.fixture(params=["file", "memory"])
def chunked(request, damaged_path, recording):
    is_file = request.param == "file"
    return read_chunked(damaged_path) if is_file else ChunkedRecording.from_recording(recording)


def count_passes(recording):
    """Return `recording` in chunks, and a list that gets an item for each pass over its samples."""
    source, passes = ChunkedRecording.from_recording(recording), []

    def read_chunks(chunk_size):
        passes.append(chunk_size)
        yield from source.iter_chunks(chunk_size)
        return ()

    return ChunkedRecording(source.header, source.samples, read_chunks), passes


def assert_same_samples(actual, expected):
    np.testing.assert_array_equal(actual.acceleration_g, expected.acceleration_g)
    np.testing.assert_array_equal(actual.clipped, expected.clipped)
    np.testing.assert_array_equal(actual.reference.values, expected.reference.values)


def test_metadata_attributes_equal_those_of_the_recording(chunked, recording):
    names = {field.name for field in fields(recording)} - {"acceleration_g", "clipped", "reference"}
    for name in (*names, "samples", "duration_s", "gaps"):
        assert getattr(chunked, name) == getattr(recording, name), name
    assert not any(hasattr(chunked, name) for name in ("acceleration_g", "clipped", "between"))


@pytest.mark.parametrize("sensors", [(7,), (7, 2), (2, 7), ()])
def test_select_equals_select_in_memory(chunked, recording, sensors):
    selected, expected = chunked.select(sensors), recording.select(sensors)
    assert (selected.sensors, selected.gaps, selected.notices) == (sensors, expected.gaps, expected.notices)
    assert_same_samples(selected.load(), expected)


def test_select_rejects_an_unknown_sensor_without_a_pass(recording):
    chunked, passes = count_passes(recording)
    with pytest.raises(chestwave.ChestwaveError, match="sensor 3 is not in the recording"):
        chunked.select([3])
    assert passes == []


def test_with_fields_changes_only_the_copy(chunked, recording):
    changed = chunked.with_fields(subject="P01").with_notices("added")
    for result in (changed, changed.load(), changed.select([7]).load()):
        assert (result.subject, result.notices) == ("P01", (*recording.notices, "added"))
    assert (chunked.subject, chunked.load().subject, chunked.notices) == ("", "", recording.notices)
    assert_same_samples(changed.load(), recording)


def test_gaps_follow_a_sample_rate_that_changes_after_a_pass(chunked):
    assert chunked.gaps[0].end_s == 1.5
    assert chunked.with_fields(sample_rate_hz=10.0).gaps[0].end_s == 3


def test_with_fields_replaces_or_removes_the_reference(chunked, recording):
    belt = chestwave.Reference(np.arange(SAMPLE_COUNT, dtype=float), "belt")
    changed = chunked.with_fields(reference=belt)
    assert changed.reference is belt
    assert (changed.header.reference.kind, changed.gaps) == ("belt", ())
    values = [chunk.reference.values for chunk in changed.iter_chunks(700)]
    np.testing.assert_array_equal(np.concatenate(values), belt.values)
    removed = chunked.with_fields(reference=None)
    assert removed.reference is removed.load().reference is None
    np.testing.assert_array_equal(chunked.reference.values, recording.reference.values)


def test_one_pass_supplies_the_reference_gaps_notices_and_excerpt(recording):
    chunked, passes = count_passes(recording)
    np.testing.assert_array_equal(chunked.reference.values, recording.reference.values)
    assert (chunked.gaps, chunked.notices) == (recording.gaps, recording.notices)
    indices = list_probe_indices(SAMPLE_COUNT)
    np.testing.assert_array_equal(chunked.excerpt.acceleration_g, recording.acceleration_g[indices])
    assert chunked.select([7]).reference is chunked.reference
    assert len(passes) == 1


def test_abandoned_pass_caches_nothing(recording):
    chunked, _ = count_passes(recording)
    next(chunked.iter_chunks(100, keep_reference=True))
    np.testing.assert_array_equal(chunked.reference.values, recording.reference.values)
    assert chunked.gaps == recording.gaps


@given(ranges=st.lists(st.lists(st.integers(0, SAMPLE_COUNT + 500), min_size=2, max_size=2).map(sorted)))
def test_read_acceleration_equals_slicing_in_any_order(recording, ranges):
    chunked = ChunkedRecording.from_recording(recording).select([7])
    for start, stop in ranges:
        expected = recording.acceleration_g[start:stop, 1:]
        np.testing.assert_array_equal(chunked.read_acceleration(start, stop), expected)


def test_read_acceleration_restarts_only_when_it_goes_backwards(recording):
    chunked, passes = count_passes(recording)
    for start, stop in [(0, 3000), (2000, 4500), (4900, 6000)]:
        chunked.read_acceleration(start, stop)
    assert len(passes) == 1
    chunked.read_acceleration(10, 20)
    assert len(passes) == 2


@pytest.mark.parametrize("chunk_size", [7, 1000, SAMPLE_COUNT, 10**6])
@pytest.mark.parametrize("in_memory", [False, True])
def test_chunks_concatenate_to_the_recording_at_any_chunk_size(damaged_path, chunk_size, in_memory):
    loaded = chestwave.read(damaged_path, units="g")
    chunked = ChunkedRecording.from_recording(loaded) if in_memory else read_chunked(damaged_path, units="g")
    fractions = []
    with track_progress(fractions.append):
        chunks = list(chunked.iter_chunks(chunk_size))
    for get_array in (lambda r: r.acceleration_g, lambda r: r.clipped, lambda r: r.reference.values):
        np.testing.assert_array_equal(np.concatenate([*map(get_array, chunks)]), get_array(loaded))
    assert fractions == [min(1, chunk_size * (n + 1) / SAMPLE_COUNT) for n in range(len(chunks))]
    assert [(gap.start_s * 20, gap.end_s * 20) for gap in chunked.gaps] == LOST_RANGES
    assert chunked.notices == (
        "Sensor 2 did not answer for 17.50 s.",
        "ignored --units, as the file itself says that",
    )
    assert (chunked.lost_frames, chunked.header.samples, chunked.header.markers) == (1190, 0, loaded.markers)
    assert np.shares_memory(chunks[0].acceleration_g, loaded.acceleration_g) == in_memory


def test_file_that_shrinks_or_is_replaced_between_passes_raises(tmp_path):
    chunked = read_chunked(path := write_damaged_cwr(tmp_path / "x.cwr"))
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(chestwave.ChestwaveError, match="became shorter"):
        chunked.load()
    write_damaged_cwr(tmp_path / "y.cwr").replace(path)
    with pytest.raises(chestwave.ChestwaveError, match="was replaced"):
        chunked.load()


def test_description_is_independent_of_chunking(damaged_path):
    loaded, details = (
        chestwave.read(damaged_path),
        describe_recording(read_chunked(damaged_path))["sensor_details"],
    )
    assert [sensor["gravity_g"] for sensor in details] == [
        estimate_gravity(loaded.acceleration_g[:, index], 20.0) for index in (0, 1)
    ]
    assert [(sensor["missing_s"], sensor["clipped_s"]) for sensor in details] == [(77, 0), (59.5, 1)]


@pytest.mark.parametrize("name", ["x.csv", "x.edf", "x_physio.tsv.gz"])
def test_export_is_independent_of_chunking_and_reports_progress(damaged_path, tmp_path, monkeypatch, name):
    expected = [path.read_bytes() for path in write_recording(chestwave.read(damaged_path), tmp_path / name)]
    monkeypatch.setattr("chestwave.io.formats.edf_write.EDF_CHUNK_SAMPLE_COUNT", 200)
    monkeypatch.setattr("chestwave.io.formats.table.write.CSV_CHUNK_ROW_COUNT", 200)
    chunked, fractions = read_chunked(damaged_path), []
    with track_progress(fractions.append):
        written = write_recording(chunked, tmp_path / name)
    assert [path.read_bytes() for path in written] == expected
    assert (fractions, fractions[-1]) == (sorted(fractions), 1)
    assert max(np.diff([0, *fractions])) < 0.05
    fractions.clear()
    with track_progress(fractions.append):
        assert read_chunked(tmp_path / name).samples == SAMPLE_COUNT
    assert (1 in fractions) == (name != "x.edf")


@pytest.mark.parametrize("job", [lambda chunked, _: describe_recording(chunked), write_recording])
def test_peak_memory_is_independent_of_duration(tmp_path, job):
    peaks = []
    for samples in (100_000, 400_000):
        path = write_damaged_cwr(tmp_path / f"{samples}.cwr", samples)
        tracemalloc.start()
        job(read_chunked(path), tmp_path / "x.edf")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 300_000 * 2 * 3 * 4 / 4
