"""Formatting of numbers, times and labels."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chestwave.core.text import (
    describe_sensor_set,
    format_count,
    format_duration,
    format_number,
    format_percent,
    format_sensor_numbers,
    format_timestamp,
    pluralize,
    truncate_label,
)


@pytest.mark.parametrize(
    ("noun", "expected"),
    [
        ("pause", "pauses"),
        ("shallow episode", "shallow episodes"),
        ("excluded stretch", "excluded stretches"),
        ("stretch of speech", "stretches of speech"),
        ("stretch without a rate", "stretches without a rate"),
        ("stretch in which the sensors have moved", "stretches in which the sensors have moved"),
    ],
)
def test_plural_inflects_the_head_noun(noun, expected):
    assert pluralize(noun) == expected
    assert [format_count(count, noun) for count in (1, 1200)] == [f"1 {noun}", f"1,200 {expected}"]


@pytest.mark.parametrize(
    ("value", "spec", "expected"),
    [
        (8163.0, "#.3g", "8,160"),
        (816.3, "#.3g", "816"),
        (0.05, "#.3g", "0.0500"),
        (0.0000347, ".2g", "0.000035"),
        (-12800, ".4g", "\N{MINUS SIGN}12,800"),
        (0, "g", "0"),
    ],
)
def test_significant_digits_are_written_in_positional_notation(value, spec, expected):
    assert format_number(value, spec) == expected


@given(st.floats(1e-9, 1e9))
def test_no_number_or_duration_has_an_exponent(value):
    assert float(format_number(value, "#.3g").replace(",", "")) == pytest.approx(value, rel=0.005)
    assert "e" not in format_number(value, "#.3g") + format_duration(value)


@given(st.floats(0, 1e6), st.integers(0, 2))
def test_timestamp_has_two_digit_minutes_and_seconds(time_s, digits):
    fields = re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)", format_timestamp(time_s, digits))
    hours, minutes, seconds = map(float, fields.groups())
    assert 3600 * hours + 60 * minutes + seconds == pytest.approx(time_s, abs=10**-digits)


@pytest.mark.parametrize(
    ("sensors", "has_positions", "expected"),
    [
        ((9,), True, "one sensor, at position 9"),
        ((9, 3, 6), True, "three sensors, at positions 3, 6 and 9"),
        ((2,), False, "one sensor, number 2 in the file"),
        ((1, 2), False, "two sensors, numbers 1 and 2 in the file"),
    ],
)
def test_sensor_set_has_its_count_in_words_and_its_members_in_digits(sensors, has_positions, expected):
    assert describe_sensor_set(sensors, has_positions) == expected


def test_sensor_numbers_follow_a_noun():
    assert [format_sensor_numbers(sensors) for sensors in ([9], [4, 5])] == ["sensor 9", "sensors 4 and 5"]


def test_label_is_one_printable_line_within_the_length_limit():
    assert truncate_label("a\n\tb\udcff\u202ec") == "a b c"
    assert truncate_label("x" * 99, 5) == "xxxx…"


@pytest.mark.parametrize(
    ("value", "text"),
    [(None, "\N{EN DASH}"), (float("nan"), "\N{EN DASH}"), (-0.001, "0.00"), (-1, "\N{MINUS SIGN}1.00")],
)
def test_number_shows_no_nan_and_no_signed_zero(value, text):
    assert format_number(value, "+.2f") == text


@pytest.mark.parametrize(
    ("seconds", "text"),
    [
        (0.0125, "0.013 s"),
        (9.99, "10 s"),
        (119.6, "2 min"),
        (190, "3 min 10 s"),
        (7199, "2 h"),
        (4200, "1 h 10 min"),
    ],
)
def test_duration_uses_units_that_suit_its_magnitude(seconds, text):
    assert format_duration(seconds).split() == text.split()


def test_percentage_is_never_rounded_to_0_or_100():
    assert [format_percent(fraction) for fraction in (0, 0.001, 0.999, 1)] == ["0", "<1", ">99", "100"]
