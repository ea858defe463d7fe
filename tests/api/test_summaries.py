"""The ``repr`` and the notebook display of the public objects."""

from dataclasses import replace
from html import escape

import pytest

from chestwave import Marker

MARKUP = '<img src=x onerror="alert(1)">&amp;'


def test_repr_is_one_short_line_with_the_main_result(recording, result, placement_result):
    assert repr(recording) == (
        "<Recording 'simulated': 150 s at 80 Hz; sensors 2, 5, 8; flow reference; 2 markers; 400 lost frames>"
    )
    assert repr(result).startswith(f"<Analysis of 'simulated': {result.rate_bpm:.1f} breaths/min")
    assert f"NMSE {placement_result.enough.score.nmse:.3f}" in repr(placement_result)
    assert max(len(repr(result)), len(repr(placement_result))) < 160


def test_html_summary_states_results_gaps_and_simulation(recording, result, placement_result):
    assert f"{result.rate_bpm:.1f} breaths/min" in result._repr_html_()
    assert "in 1 gap" in result._repr_html_()
    assert "door at 0:00:20.0" in recording._repr_html_()
    assert f"{placement_result.best[0].cv_nmse:.6f}" in placement_result._repr_html_()
    assert all("(simulated)" in item._repr_html_() for item in (recording, result, placement_result))


@pytest.fixture
def objects_with_long_text(recording, result, placement_result):
    texts = dict.fromkeys(("name", "subject", "posture"), MARKUP)
    notices = (MARKUP + "\n" + "x" * 10_000,) * 1000
    recording = replace(recording, markers=(Marker(1, "<b>"),) * 1000, notices=notices, **texts)
    return (
        recording,
        replace(result, recording=recording, notices=notices),
        replace(placement_result, recording=recording),
    )


def test_html_summary_escapes_and_truncates_user_text(objects_with_long_text):
    for item in objects_with_long_text:
        html = item._repr_html_()
        assert escape(MARKUP) in html
        assert "<img" not in html
        assert "<b>" not in html
        assert len(html) < 6000
