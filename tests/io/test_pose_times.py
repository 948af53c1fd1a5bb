"""Which column of a table of poses is the time, and how it becomes seconds."""

import numpy as np
import pytest
from sample_files import ROS, read
from zoo import close

import bezier_torch as bt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def times(tmp_path, names, *rows, **options):
    """Returns the times of a table that has those columns before a pose. Without names, it has no header."""
    header = [f"{names},x,y,z,qx,qy,qz,qw"] if names else []
    lines = header + [f"{row},1,2,3,0,0,0,1" for row in rows]
    return read(tmp_path, bt.io.read_poses, "\n".join(lines), **options).t


@pytest.mark.parametrize(
    ("names", "stamped", "unstamped"),
    [
        ("Time,header.stamp.secs,header.stamp.nsecs", "5.25,5,100000000", "5.25,0,0"),
        ("%time,header.stamp.secs,header.stamp.nsecs", "5.25,5,100000000", "5.25,0,0"),
        ("%time,header.stamp.secs,header.stamp.nsecs", "5250000000,5,100000000", "5250000000,0,0"),
        ("%time,field.header.seq,field.header.stamp", "5250000000,7,5100000000", "5250000000,7,0"),
        ("%time,field.transforms0.header.stamp", "5250000000,5100000000", "5250000000,0"),
        ("timestamp [ns],header_stamp_nanosec,header_stamp_sec", "5250000000,100000000,5", "5250000000,0,0"),
        ("__time,header/stamp", "5.25,5.1", "5.25,"),
        ("stamp,Time,secs,nsecs", ",5.25,5,100000000", ",5.25,0,0"),
    ],
    ids=range(8),
)
def test_a_message_is_timed_by_its_stamp_unless_that_was_never_set(tmp_path, names, stamped, unstamped):
    close(times(tmp_path, names, stamped), [5.1], 1e-15)
    close(times(tmp_path, names, unstamped), [5.25], 1e-15)


def test_a_stamp_of_zero_among_others_is_a_time(tmp_path):
    close(read(tmp_path, bt.io.read_poses, ROS.replace(",5,100000000", ",0,0")).t, [0, 6.1], 1e-15)


def test_the_time_of_receipt_can_be_chosen(tmp_path):
    close(read(tmp_path, bt.io.read_poses, ROS, columns={"t": "Time"}).t, [5.25, 6.25], 0)
    close(times(tmp_path, "%time,field.header.stamp", "5250000000,5100000000", columns={"t": "%time"}), [5.25], 0)


def test_the_stamp_of_another_topic_is_no_time(tmp_path):
    names = [f"/odom/position/{axis}" for axis in "xyz"] + [f"/odom/orientation/{axis}" for axis in "xyzw"]
    text = f"__time,/imu/header/stamp,{','.join(names)}\n5.25,5.1,1,2,3,0,0,0,1\n"
    close(read(tmp_path, bt.io.read_poses, text).t, [5.25], 0)


@pytest.mark.parametrize(
    ("first", "rows"),
    [
        ("exposure_time", ["0.01,5"]),
        ("exposure_time", ["0.01,5", "0.02,6"]),
        ("solve_time", ["0.3,5", "0.1,6", "0.2,7"]),
        ("start_time", ["1,5", "1,6"]),
    ],
)
def test_two_clocks_of_which_the_first_is_none(tmp_path, first, rows):
    with pytest.raises(ValueError, match=f"line 1: '{first}' and 'sim_time' .* columns="):
        times(tmp_path, f"{first},sim_time", *rows)
    close(times(tmp_path, f"{first},sim_time", *rows, columns={"t": "sim_time"}), [5, 6, 7][: len(rows)], 0)


@pytest.mark.parametrize("names", ["sim_time,wall_time", "time,timestamp"])
def test_the_first_of_two_clocks_is_read_aloud(tmp_path, names):
    with pytest.warns(UserWarning, match="'{}' and '{}' .* columns=".format(*names.split(","))):
        close(times(tmp_path, names, "5,0.01", "6,0.02"), [5, 6], 0)


def test_a_plain_name_settles_the_time(tmp_path):
    close(times(tmp_path, "exposure_time,timestamp", "0.01,5", "0.01,6"), [5, 6], 0)


@pytest.mark.parametrize(
    ("names", "rows"),
    [("", [7, 7, 7]), ("id", [7, 7, 7]), ("subject", [7, 7, 7, 8]), ("t", [0, 0]), ("exposure_time", [1])],
)
def test_a_column_that_is_hardly_a_time_is_named(tmp_path, names, rows):
    with pytest.warns(UserWarning, match="was read as the time.*columns="):
        close(times(tmp_path, names, *rows), rows, 0)
    close(times(tmp_path, names, *rows, columns={"t": None}), np.arange(len(rows)), 0)
    close(times(tmp_path, names, *rows, columns={"t": 0}), rows, 0)


@pytest.mark.parametrize(
    ("first", "step", "message"),
    [
        (120_000_000_000, 10_000, "milliseconds since 1970, .* 1973"),
        (50_000_000_000_000, 10_000, "milliseconds since 1970, .* 3554"),
        (50_000_000, 10_000, "seconds, .* 10000 s apart"),
        (43_832, 1 / 86_400, "a spreadsheet's days"),
    ],
)
def test_a_doubtful_unit_is_named(tmp_path, first, step, message):
    with pytest.warns(UserWarning, match=f"{message}.*time_unit="):
        times(tmp_path, "timestamp", first, first + step)
    close(times(tmp_path, "timestamp", first, first + step, time_unit="us"), [first / 1e6, (first + step) / 1e6], 0)


def test_a_header_with_an_impossible_unit_is_named(tmp_path):
    with pytest.warns(UserWarning, match="'time_s' reaches 1.7e\\+12 s.*time_unit="):
        times(tmp_path, "time_s", 1_700_000_000_000)


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_a_recent_date_needs_no_unit(tmp_path, per_second):
    close(times(tmp_path, "t", 1_700_000_000 * per_second, 1_700_000_001 * per_second), [1.7e9, 1.7e9 + 1], 0)


@pytest.mark.parametrize(("unit", "seconds"), [("s", 2000), ("ms", 2), ("us", 2e-3), ("ns", 2e-6)])
@pytest.mark.parametrize("name", ["t", "t [ms]", "time [ticks]"])
def test_time_unit_overrides_the_header(tmp_path, name, unit, seconds):
    close(times(tmp_path, name, 2000, time_unit=unit), [seconds], 0)


def test_the_unit_of_chosen_columns(tmp_path):
    close(times(tmp_path, "a,b [ms]", "1,2500", columns={"t": "b"}), [2.5], 0)
    close(times(tmp_path, "a,b", "1,500000000", columns={"t": ("a", "b")}), [1.5], 0)
    close(times(tmp_path, "a,b", "1,500000", columns={"t": ("a", "b")}, time_unit="us"), [1.5], 0)
    close(times(tmp_path, "a,usec", "1,500000", columns={"t": (0, 1)}), [1.5], 0)
    with pytest.raises(ValueError, match="'time \\[ticks\\]' is none of .* time_unit="):
        times(tmp_path, "time [ticks]", 2000)
    with pytest.warns(UserWarning, match="time_unit has no effect"):
        times(tmp_path, "t", "2020-01-01", time_unit="ms")


@pytest.mark.parametrize(
    ("names", "cells", "seconds"),
    [
        ("time", "2020-01-01T00:00:01", 1),
        ("", "2020-01-01T00:00:01", 1),
        ("time (UTC)", "2020-01-01 00:00:01.250000000Z", 1.25),
        ("timestamp", '"2020-01-01T02:00:01,5+02:00"', 1.5),
        ("datetime", "2019-12-31T18:31-0530", 60),
        ("time", "2020/01/01/00:00:01", 1),
        ("id,date", "a,2020-01-02", 86_400),
        ("Date,Time", "2020-01-01,01:00:01.5", 3601.5),
    ],
)
def test_dates_become_seconds_since_1970(tmp_path, names, cells, seconds):
    close(times(tmp_path, names, cells), [1577836800 + seconds], 0)


def test_many_dates_agree_with_numpy(tmp_path):
    dates = np.datetime64("1999-12-31T23:00") + np.arange(5000) * np.timedelta64(987_654_321, "ms")
    close(times(tmp_path, "t", *dates), dates.astype(np.int64) / 1e3, 2.4e-7)  # the spacing of float64 there


@pytest.mark.parametrize("cell", ["02/01/2020 00:00:01", "2020-02-30", "2020-01-01T25:00", "12.5"])
def test_a_faulty_date_is_named_or_skipped(tmp_path, cell):
    rows = ["2020-01-01", cell, "", "2020-01-02"]
    with pytest.raises(ValueError, match=f"line 3: the time '{cell}' is not a date"):
        times(tmp_path, "t", *rows)
    with pytest.warns(UserWarning, match="skipped 1 fault, on line 3"):
        close(times(tmp_path, "t", *rows, errors="skip").nan_to_num(0), [1577836800, 0, 1577923200], 0)


def test_stamps_that_were_not_always_set_are_named(tmp_path):
    names = "Time,header.stamp.secs,header.stamp.nsecs"
    with pytest.warns(UserWarning, match="not always set.*columns={'t': 'Time'}.*line 2"):
        times(tmp_path, names, "1700000005.25,0,0", "1700000006.25,1700000006,0")
    with pytest.warns(UserWarning, match="not always set.*line 3"):
        times(tmp_path, names, "5.25,5,0", "6.25,0,0", "7.25,7,0")
    with pytest.warns(UserWarning, match="not always set.*columns="):
        times(tmp_path, "header.stamp", 0, 1700000006, 1700000007)
    close(times(tmp_path, names, "5.25,0,0", "6.25,1,0"), [0, 1], 0)
    close(times(tmp_path, names, "5.25,0,0", "6.25,1700000006,0", columns={"t": "Time"}), [5.25, 6.25], 0)


@pytest.mark.parametrize("step", [1234, 3600, 3607, 86_400])
def test_dates_may_lie_far_apart(tmp_path, step):
    close(times(tmp_path, "", 1_700_000_000, 1_700_000_000 + step).diff(), [step], 0)


def test_microseconds_that_look_like_dates_are_told_by_their_rate(tmp_path):
    with pytest.warns(UserWarning, match="10003 s apart"):
        times(tmp_path, "", 1_700_000_000, 1_700_010_003)


def test_years_start_on_new_years_day(tmp_path):
    with pytest.warns(UserWarning, match="the year 1999"):
        times(tmp_path, "t", 915_148_800_000)
    close(times(tmp_path, "t", 946_684_800_000), [946_684_800], 0)


def test_a_duration_is_no_rival_of_a_clock(tmp_path):
    close(times(tmp_path, "sim_time,exposure_time", "1,0.01", "2,0.02"), [1, 2], 0)
    with pytest.warns(UserWarning, match="columns={'t': 'gps_time'}"):
        times(tmp_path, "sim_time,exposure_time,gps_time", "1,0.01,5", "2,0.02,6")
