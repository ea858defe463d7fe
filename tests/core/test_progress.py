import pytest

from chestwave.core.progress import report_progress, scale_progress, track_progress
from chestwave.dsp.parallel import map_in_threads, prefetch


def test_nested_ranges_compose_and_end_with_their_block():
    fractions = []
    with track_progress(fractions.append):
        with scale_progress(0.5, 1):
            with scale_progress(0, 0.5):
                report_progress(0.5)
            report_progress(0.5)
        report_progress(0.5)
    report_progress(1)
    assert fractions == [0.625, 0.75, 0.5]


def test_exception_restores_the_outer_range():
    fractions = []
    with track_progress(fractions.append):
        with pytest.raises(KeyError), scale_progress(0, 0.1):
            raise KeyError
        report_progress(1)
    assert fractions == [1]


def test_worker_threads_report_within_the_range_of_their_caller():
    fractions = []
    with track_progress(fractions.append), scale_progress(0, 0.5):
        map_in_threads(report_progress, [0.25, 0.5], sample_count=10**6)
        list(prefetch(map(report_progress, [1])))
    assert sorted(fractions) == [0.125, 0.25, 0.5]
