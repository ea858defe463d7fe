from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.io.read import read_recording
from tests.io.tables import HEADER, assert_clean, format_timestamped_table, rows, save, signals, text

TIME_S = np.arange(400) / 80
BEFORE_MIDNIGHT = datetime(2025, 12, 31, 23, 59, 58)


def format_datetimes(pattern, start=BEFORE_MIDNIGHT, time_s=TIME_S):
    return [f'"{(start + timedelta(seconds=t)).strftime(pattern)}"' for t in time_s]


@pytest.mark.parametrize("rate_hz", [80, 64, 10, 12.5, 51.2, 128, 200])
@pytest.mark.parametrize("decimals", [9, 3, 2])
def test_rounded_timestamps_keep_the_samples_and_the_exact_rate(tmp_path, rate_hz, decimals):
    time_s = np.arange(2000) / rate_hz
    assert_clean(
        read_recording(save(tmp_path, format_timestamped_table((time_s + 3.004).round(decimals), time_s))),
        2000,
        rate_hz,
    )


@pytest.mark.parametrize("start_s", [0, 0.6])
def test_whole_second_timestamps_give_the_rate(tmp_path, start_s):
    assert_clean(
        read_recording(
            save(tmp_path, format_timestamped_table((1.7e9 + start_s + TIME_S).astype(int), TIME_S))
        )
    )


@pytest.mark.parametrize("units_per_second", [1, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("start_s", [0, 1500, 1.7e9])
def test_time_unit_is_inferred_from_the_rate(tmp_path, units_per_second, start_s):
    recording = read_recording(
        save(tmp_path, format_timestamped_table((start_s + TIME_S) * units_per_second, TIME_S))
    )
    assert_clean(recording)
    assert recording.started == (datetime.fromtimestamp(start_s, UTC) if start_s > 1e9 else None)
    assert len(recording.notices) == (units_per_second != 1)


def test_row_counter_or_milliseconds_is_ambiguous(tmp_path):
    path = save(tmp_path, format_timestamped_table(range(400), TIME_S))
    with pytest.raises(ChestwaveError, match="--time-unit"):
        read_recording(path)
    assert_clean(read_recording(path, rate_hz=80))
    assert read_recording(path, time_unit="ms").sample_rate_hz == 1000
    assert (
        read_recording(
            save(tmp_path, format_timestamped_table(range(400), TIME_S, "Time [ms]"))
        ).sample_rate_hz
        == 1000
    )


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d/%m/%y %H:%M:%S.%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d-%b-%Y %H:%M:%S.%f",
        "%a %b %d, %Y %H:%M:%S.%f",
        "%Y%m%d %H:%M:%S.%f",
    ],
)
def test_common_date_formats_are_parsed(tmp_path, pattern):
    recording = read_recording(save(tmp_path, format_timestamped_table(format_datetimes(pattern), TIME_S)))
    assert_clean(recording)
    assert recording.started == BEFORE_MIDNIGHT


@pytest.mark.parametrize("pattern", ["%H:%M:%S.%f", "%M:%S.%f"])
def test_time_of_day_wraps_at_midnight(tmp_path, pattern):
    assert_clean(read_recording(save(tmp_path, format_timestamped_table(format_datetimes(pattern), TIME_S))))


def test_milliseconds_may_follow_a_colon(tmp_path):
    timestamps = [f"9:15:{int(t):02d}:{round(t % 1 * 1000)}" for t in TIME_S]
    assert_clean(read_recording(save(tmp_path, format_timestamped_table(timestamps, TIME_S))))


def test_date_and_time_may_be_separate_columns(tmp_path):
    timestamps = [timestamp.strip('"') for timestamp in format_datetimes("%Y-%m-%d,%H:%M:%S.%f")]
    recording = read_recording(save(tmp_path, format_timestamped_table(timestamps, TIME_S, "Date,Time")))
    assert_clean(recording)
    assert recording.started == BEFORE_MIDNIGHT


def test_minutes_are_not_taken_for_seconds(tmp_path):
    path = save(tmp_path, format_timestamped_table(TIME_S / 60, TIME_S))
    with pytest.raises(ChestwaveError, match="--time-unit"):
        read_recording(path)
    assert_clean(read_recording(path, time_unit="min"))


def test_daylight_saving_change_is_not_a_gap(tmp_path):
    winter = format_datetimes("%Y-%m-%dT%H:%M:%S.%f+01:00", datetime(2025, 3, 30, 1, 59, 58), TIME_S[:160])
    summer = format_datetimes("%Y-%m-%dT%H:%M:%S.%f+0200", datetime(2025, 3, 30, 2, 59, 58), TIME_S[160:])
    recording = read_recording(save(tmp_path, format_timestamped_table(winter + summer, TIME_S)))
    assert_clean(recording)
    assert recording.started == datetime(2025, 3, 30, 0, 59, 58, tzinfo=UTC)


def test_ambiguous_date_is_dropped_unless_midnight_resolves_it(tmp_path):
    noon = read_recording(
        save(
            tmp_path,
            format_timestamped_table(
                format_datetimes("%d/%m/%Y %H:%M:%S.%f", datetime(2025, 2, 1, 12)), TIME_S
            ),
        )
    )
    assert (noon.started, "day or the month" in noon.notices[0]) == (None, True)
    start = datetime(2025, 2, 1, 23, 59, 58)
    assert (
        read_recording(
            save(tmp_path, format_timestamped_table(format_datetimes("%m/%d/%Y %H:%M:%S.%f", start), TIME_S))
        ).started
        == start
    )


def test_spreadsheet_serial_date_is_parsed(tmp_path):
    recording = read_recording(
        save(tmp_path, format_timestamped_table([f"{45658.5 + t / 86400:.10f}" for t in TIME_S], TIME_S))
    )
    assert_clean(recording)
    assert recording.started == datetime(2025, 1, 1, 12)


@pytest.mark.parametrize(
    "timestamps", [["1.67907E+18"] * 400, format_datetimes("%d/%m/%Y %H:%M"), format_datetimes("%H:%M")]
)
def test_timestamps_truncated_by_a_spreadsheet_require_the_rate(tmp_path, timestamps):
    path = save(tmp_path, format_timestamped_table(timestamps, TIME_S))
    with pytest.raises(ChestwaveError, match="--rate"):
        read_recording(path)
    assert_clean(read_recording(path, rate_hz=80))


def test_rate_is_never_assumed_and_must_match_the_timestamps(tmp_path):
    path = save(tmp_path, text(HEADER[1:], [row[1:] for row in rows()]))
    with pytest.raises(ChestwaveError, match="--rate"):
        read_recording(path)
    assert_clean(read_recording(path, rate_hz=80))
    with pytest.raises(ChestwaveError, match="show 80 Hz, not 50 Hz"):
        read_recording(save(tmp_path, text()), rate_hz=50)
    assert read_recording(save(tmp_path, text()), rate_hz=50, columns="time=none").sample_rate_hz == 50


@pytest.mark.parametrize(("rate_hz", "decimals"), [(80, 4), (80, 3), (10, 1)])
@pytest.mark.parametrize("lost_rows", [[200], [5, 90, 91, 333], list(range(100, 300))])
def test_missing_rows_become_gaps_of_their_length(tmp_path, rate_hz, decimals, lost_rows):
    time_s = np.delete(np.arange(400), lost_rows) / rate_hz
    recording = read_recording(save(tmp_path, format_timestamped_table(time_s.round(decimals), time_s)))
    assert (recording.sample_rate_hz, recording.lost_frames) == (rate_hz, len(lost_rows))
    assert np.flatnonzero(np.isnan(recording.reference.values)).tolist() == lost_rows


@pytest.mark.parametrize(
    "order",
    [np.arange(400)[::-1], np.r_[:50, 51, 50, 52:400], np.r_[:50, 49, 50:400]],
    ids=["reversed", "swap", "twice"],
)
def test_out_of_order_rows_are_sorted_with_a_notice(tmp_path, order):
    recording = read_recording(save(tmp_path, format_timestamped_table(TIME_S[order], TIME_S[order])))
    assert_clean(recording)
    assert recording.notices


def test_clock_restart_is_rejected(tmp_path):
    with pytest.raises(ChestwaveError, match=r"goes back .* row 401"):
        read_recording(save(tmp_path, text(body=rows() + rows())))


def test_uneven_rows_are_resampled_and_gap_is_not_interpolated(tmp_path):
    time_s = np.cumsum(np.random.default_rng(0).choice([0, 0.004, 0.005, 0.011], 4000))
    time_s = time_s[(time_s < 8) | (time_s > 9)] - time_s[0]
    recording = read_recording(save(tmp_path, format_timestamped_table(time_s.round(3), time_s)))
    (gap,) = recording.gaps
    assert (gap.start_s, gap.end_s) == pytest.approx((8, 9), abs=0.03)
    error = recording.reference.values - signals(recording.time_s)[:, 3]
    assert np.nanmax(np.abs(error)) < 0.01


def test_coarse_clock_is_not_taken_for_lost_rows(tmp_path):
    time_s = np.cumsum(np.random.default_rng(0).choice([0.01, 0.01, 0.02], 1000)) - 0.01
    assert read_recording(save(tmp_path, format_timestamped_table(time_s.round(2), time_s))).gaps == ()
