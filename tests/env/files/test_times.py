"""Times are certain, or they are a question."""

import datetime

import numpy as np
import pandas as pd
import pytest

from rmab_env import InputError, TooLargeError, read_log
from rmab_env.model.times import are_times

MONDAY = pd.Timestamp("2024-01-08")
WEEK = np.tile(np.arange(20), 10)
ARM = np.arange(10).repeat(20)


def placed(times, arm=0, year=None, heading="time", layout="long", stated=False, **given):
    """Each row's slot, and the clock. A row is known by its state, which is its own."""
    times = times.split(",") if isinstance(times, str) else list(times)
    states = list(map(str, range(len(times))))
    if layout == "long":
        column = pd.Categorical(times, times, ordered=True) if stated else times
        frame = pd.DataFrame({"arm": arm, heading: column, "state": states})
        frame = frame if year is None else frame.assign(year=year)
        log = read_log(frame, time=heading, states=states, **given)
    else:
        log = read_log(pd.DataFrame([["a", *states]], columns=["id", *times]), states=states)
    return log.slot[log.state.argsort()].tolist(), log.clock


def slots(times, **options):
    return placed(times, **options)[0]


def asks(pattern, times, **options):
    with pytest.raises(InputError, match=pattern):
        placed(times, **options)


def days(counts):
    return MONDAY + pd.to_timedelta(counts, "D")


def test_headings_are_told_apart():
    kinds = {
        "week3": "week",
        "Day -7": "day",
        "week_1_arm_1": "week",
        "Jan": "month",
        "7": "number",
    }
    kinds |= dict.fromkeys(["X2024.03.31", "Nov-23", "01/02/2024", "20240131", "2024Q1"], "date")
    kinds |= dict.fromkeys(["id", "", "now", "today", "Monday", "Age group", "marital"], "")
    assert are_times([*kinds, "1:30:00"]) == [*kinds.values(), "duration"]
    assert are_times([]) == []


@pytest.mark.parametrize(
    ("times", "slot", "length", "expected", "first"),
    [
        ([3, 4, 9], None, 1, [0, 1, 6], 3),
        ([0.1, 0.2, 0.3, 0.7], 0.1, 0.1, [0, 1, 2, 6], 0.1),
        ([1, 8, 21], "7", 7, [0, 1, 2], 1),
        (["Day 0", "Day 7", "Day 21"], "week", 7, [0, 1, 3], 0),
        (["2024-03-06", "2024-03-20"], None, "week", [0, 2], "2024-03-06"),
        (["2024-03-10", "2024-03-11"], "weekly", "week", [0, 1], "2024-03-04"),
        (["2024-03-10", "2024-03-15"], "2D", "2 days", [0, 2], "2024-03-10"),
        (["2024-03-10", "2024-03-15"], datetime.timedelta(2), "2 days", [0, 2], "2024-03-10"),
        (["2023-12-31", "2024-02-29", "2024-03-31"], None, "month", [0, 2, 3], "2023-12"),
        (["Nov 2023", "Dec 2023", "February 2024"], None, "month", [0, 1, 3], "2023-11"),
        (["2023Q4", "2024Q1"], None, "quarter", [0, 1], "2023-10"),
        (["2022-06-01", "2024-06-01"], None, "year", [0, 2], "2022-01"),
        (["2024-03-10 23:00", "2024-03-11 00:00"], "h", "hour", [0, 1], "2024-03-10 23:00:00"),
        (pd.to_timedelta([0, 7, 21], "D"), None, "week", [0, 1, 3], "0 days 00:00:00"),
        ([datetime.timedelta(n) for n in (0, 1, 2)], None, "day", [0, 1, 2], "0 days 00:00:00"),
        (["1:30:00", "2:00:00", "25:00:00"], "30min", "30 minutes", [0, 1, 47], "0 days 01:30:00"),
        (["1 days", "2 days", "3 days"], None, "day", [0, 1, 2], "1 days 00:00:00"),
    ],
)
def test_the_clock_goes_both_ways(times, slot, length, expected, first):
    found, clock = placed(times, **({} if slot is None else {"slot": slot}))
    assert (clock.slot, found, clock.time_of(0)) == (length, expected, first)
    assert [clock.slot_of(time) for time in times] == expected
    assert clock.slot_of(clock.time_of(40)) == 40
    assert slots(times, slot=clock.slot) == expected


@pytest.mark.parametrize(
    "form",
    [
        *("%Y/%m/%d", "%d %b %Y", "%A, %d %B %Y", "%b %d, %Y", "%d-%b-%y", "%d%b%Y", "%Y%m%d"),
        *("X%Y.%m.%d", "X%Y%m%d", "X%Y.%m.%d.09.30.00", "%d/%m/%Y", "%m/%d/%y 9:30 PM", "%d.%m.%Y"),
        *("%G-W%V", "%Y-%m-%dT09:00:00Z", "%Y-%m-%d 23:30:00-05:00", "%Y年%m月%d日"),
    ],
)
def test_spellings_of_dates(form):
    found, clock = placed([day.strftime(form) for day in days([0, 7, 14, 28])])
    assert (found, clock.slot, clock.time_of(0)) == ([0, 1, 2, 4], "week", "2024-01-08")


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ("Day -7,Day -1,Day 0,Day 7", [0, 6, 7, 14]),
        ("Day-7,Day-1,Day1,Day8", [0, 6, 8, 15]),
        ("D\u22127,D\u22121,D+1,D+8", [0, 6, 8, 15]),
        ("Day..7,Day..1,Day.0,Day.7", [0, 6, 7, 14]),
        ("week-0,week-1,week-2,week-4", [0, 1, 2, 4]),
        ("Week - 1,Week - 2,Week - 3,Week - 5", [0, 1, 2, 4]),
        ("week_1_arm_1,week_2_arm_1,week_4_arm_2", [0, 1, 3]),
        ("1 month,2 months,4 months", [0, 1, 3]),
        ("Nov-23,Dec-23,Jan-24,Mar-24", [0, 1, 2, 4]),
        ("X2023.11,X2023.12,X2024.01,X2024.03", [0, 1, 2, 4]),
        ("March,Apr,June", [0, 1, 3]),
        (pd.period_range("2023-12-20", periods=3, freq="W"), [0, 1, 2]),
    ],
)
def test_labels_and_periods(labels, expected):
    assert slots(labels) == expected


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ("2024-01-01,today", {}, r"'today' \(row 1\) is not a number, nor a date"),
        ("2024-01-01 09:00:00,now", {}, "'now'"),
        ("2024-01-01,Today 09:00", {}, "'Today 09:00'"),
        ("Nov-23,Nov-30,Dec-07", {}, "not written like"),
        ("2024-02-01,2024-02-30", {}, "'2024-02-30'"),
        ("13/02/2024,02/14/2024", {}, r"'02/14/2024' \(row 1\) is not written like"),
        ("2024-01-02,13/02/2024", {}, "'13/02/2024'"),
        ("1,2,soon", {}, "'soon'"),
        ("0,7,14", {}, "--slot 7"),
        ("0,1.02,2.3", {}, "--slot 1"),
        ("1700000000,1700086400", {}, "--slot 86400"),
        ("2024-03-10 09:00,2024-03-10 15:00", {}, "--slot '6 hours'"),
        ("1:30:00,2:00:00", {}, "--slot '30 minutes'"),
        ("202311,202401", {}, "--slot week or --slot month.*--slot 1"),
        ("45000,45007", {}, "spreadsheet.*--slot week"),
        ("01/02/2024,01/03/2024", {}, "--date-order dmy, or --date-order mdy"),
        ("01/02/2024,01/05/2024", {}, "--date-order mdy with a slot such as --slot '3 days'"),
        ("Baseline,Week 1,Exit", {}, "--times 'Baseline,Week 1,Exit'"),
        ("1,2", {"slot": "week"}, "times are numbers"),
        ("2024-02-01", {"slot": 7}, "times are dates"),
        ("51,52,1", {"first_time": 99}, "first_time must be"),
    ],
)
def test_what_is_not_certain_is_asked(times, options, message):
    asks(message, times, **options)


def test_a_span_has_a_limit():
    with pytest.raises(TooLargeError, match="slots"):
        slots([0, 1e300], slot=1)


def test_a_date_order_is_given_or_settled_by_the_log():
    assert placed("01/02/2024,01/03/2024", date_order="mdy")[1].slot == "day"
    assert placed("01/02/2024,01/03/2024", date_order="dmy")[1].slot == "month"
    assert placed("01/02/2024,13/02/2024", slot="day")[1].slot_of("03/02/2024") == 2
    assert slots("24-01-02,24-01-03", date_order="ymd") == [0, 1]
    assert slots("2024-01-02,2024-01-03", date_order="dmy") == [0, 1]


def test_plain_slots_and_others():
    rng = np.random.default_rng(0)
    weekly = days(7 * WEEK + rng.integers(5, size=200))
    months = pd.to_datetime({"year": 2024 + WEEK // 12, "month": WEEK % 12 + 1, "day": 1})
    monthly = months + pd.to_timedelta(rng.integers(25, size=200), "D")
    for dates in (weekly, weekly + pd.to_timedelta(rng.integers(999, size=200), "min"), monthly):
        assert slots(dates, arm=ARM) == WEEK.tolist()
    assert placed(days(WEEK // 5 * 7 + WEEK % 5), arm=ARM)[1].slot == "day"
    for gaps in (10, rng.integers(2, 15, (10, 20)), rng.integers(170, 191, (10, 20))):
        asks("--slot", days(np.broadcast_to(gaps, (10, 20)).cumsum(axis=1).ravel()), arm=ARM)


def test_gaps_can_be_rounded():
    found, clock = placed([0, 1.1, 1.3, 3.9], slot=1, round_gaps=True)
    assert np.diff(found).tolist() == [1, 1, 3]
    assert clock.slot_of(3.9) == found[-1]


@pytest.mark.parametrize("typed", ["2052-02-10", "2025-02-10", "2015-02-10"])
def test_far_dates_are_asked_about_and_kept(typed):
    dates = [*days(7 * WEEK[:-1]), typed]
    asks(rf"'{typed}' \(row 199\).*--keep-far-dates", dates, arm=ARM)
    found = slots(dates, arm=ARM, keep_far_dates=True)
    assert found[-1] - found[0] == (pd.Timestamp(typed) - MONDAY).days // 7


@pytest.mark.parametrize("rows", ["in time", "newest first", "by number", "shuffled"])
@pytest.mark.parametrize(
    ("heading", "spell", "cycle", "first", "count"),
    [
        *(("week", str, 52, 36, count) for count in (20, 40, 50, 52)),
        ("time", "week{}".format, 52, 51, 4),
        *(("Month", str, 12, 9, count) for count in (6, 12)),
        ("time", lambda n: f"{datetime.date(2024, n, 1):%b}", 12, 11, 12),
    ],
)
def test_a_new_year_is_never_sorted_by_number(rows, heading, spell, cycle, first, count):
    elapsed = np.arange(count)
    numbers = (first - 1 + elapsed) % cycle + 1
    order = {"in time": elapsed, "newest first": elapsed[::-1], "by number": numbers.argsort()}
    order = order.get(rows, np.random.default_rng(0).permutation(count))
    times = [spell(n) for n in numbers[order]]
    asks("--first-time 1", times, heading=heading)
    found, clock = placed(times, heading=heading, first_time=first)
    assert found == [clock.slot_of(time) for time in times] == order.tolist()
    assert [clock.time_of(n) for n in elapsed] == numbers.tolist()
    assert [clock.slot_of(clock.time_of(n)) for n in range(120)] == list(range(120))
    assert slots(times, heading=heading, first_time=1) == (numbers[order] - 1).tolist()


def test_numbers_that_need_no_word_on_the_new_year():
    assert slots(range(1, 13), heading="week") == slots(range(1, 13)) == list(range(12))
    assert slots(range(1, 61), heading="week") == list(range(60))
    assert slots(range(53), heading="week") == list(range(53))


def test_a_new_year_without_a_heading_or_with_a_week_0():
    asks("--first-time 51", "51,52,1,2")
    asks("--first-time 50", "50,51,0,1", heading="Week of year")
    assert slots("50,51,0,1", heading="week", first_time=50) == [0, 1, 2, 3]


def test_the_columns_of_a_wide_log_show_a_new_year():
    wide = {"layout": "row-per-arm"}
    assert slots("week51,week52,week1,week2", **wide) == [0, 1, 2, 3]
    assert slots("week52,week53,week1", **wide) == slots("Nov,Dec,Jan", **wide) == [0, 1, 2]
    assert slots([f"week{n}" for n in range(1, 53)], **wide) == list(range(52))
    assert slots("week10,week11,week8,week9", **wide) == [2, 3, 0, 1]
    asks("--first-time 51", "week1,week2,week51,week52", **wide)
    asks("--first-time 5", sorted(f"week{n}" for n in range(5, 41)), **wide)


def test_years_beside_weeks_or_months():
    years = [2021, 2021, 2022, 2022]
    assert slots("51,52,1,2", year=years) == slots("Nov,Dec,Jan,Feb", year=years) == [0, 1, 2, 3]
    assert slots("Q1,Q4,Q1,Q2", year=years) == [0, 3, 4, 5]
    assert slots("3,12,3,4", year=years, heading="month", slot=1) == [0, 9, 12, 13]
    assert slots("3,12,3,4", year=years, slot="week") == [0, 9, 52, 53]
    asks("--slot week or --slot month", "3,12,3,4", year=years)
    asks("write the times as dates", "364,365,1,2", year=years, heading="day")
    asks("Write the years", "3,12,3,4", year=[1, 1, 2, 2], heading="month")
    for running in ("1,2,3,4", "70,71,72,73", days([0, 7, 14, 21])):
        assert slots(running, year=years, heading="week") == [0, 1, 2, 3]
    assert slots(range(1, 53), year=[2024] * 52, heading="week") == list(range(52))


def test_dates_written_as_numbers():
    found, clock = placed("202052,202053,202101", slot="week")
    assert (found, clock.time_of(2)) == ([0, 1, 2], "2021-01-04")
    assert slots("202011,202103", slot="month") == [0, 4]
    assert slots("202011,202103", slot=1) == [0, 92]
    found, clock = placed("45299,45306,45320", slot="week")
    assert (found, clock.time_of(0)) == ([0, 1, 3], "2024-01-08")
    assert slots("45299,45306", slot=1) == slots("45299,45306", slot="day") == [0, 7]


def test_a_stated_order():
    found, clock = placed("Baseline,Week 1,Week 4", stated=True)
    assert found == [0, 1, 2]
    assert [clock.time_of(n) for n in (0, 2, 3)] == ["Baseline", "Week 4", "Week 4 +1"]
    assert [clock.slot_of(clock.time_of(n)) for n in range(-1, 5)] == list(range(-1, 5))
    assert slots("week1,week2,week5", stated=True) == [0, 1, 4]
    assert slots("week51,week52,week2", stated=True) == [0, 1, 3]
    assert slots("week3,week1,week2", stated=True) == [0, 1, 2]
    assert slots("week1,week10,week2", stated=True) == [0, 9, 1]
    asks("--times", "Baseline,Week 1,Week 10,Week 2", stated=True)


@pytest.mark.parametrize(
    ("step", "name"), [(100, "100 milliseconds"), (1, "millisecond"), (1500, "1500 milliseconds")]
)
def test_parts_of_a_second(step, name):
    counts = [0, 1, 2, *range(4, 300)]
    times = pd.Timestamp("2024-03-01 09:00:00.3") + pd.to_timedelta(counts, "ms") * step
    found, clock = placed(times)
    assert clock.slot == name
    assert found == slots(times, slot=times[1] - times[0]) == counts
    assert [clock.slot_of(clock.time_of(n)) for n in range(30)] == list(range(30))


@pytest.mark.parametrize("start", ["2024-03-29 23:00", "2024-10-25 23:00"])
@pytest.mark.parametrize("step", ["30min", "h", "6h", "24h"])
def test_slots_run_on_when_the_clocks_change(start, step):
    times = pd.date_range(start, periods=90, freq=step, tz="UTC").tz_convert("Europe/Berlin")
    found, clock = placed(times, slot=step)
    assert found == [clock.slot_of(time) for time in times] == list(range(90))
    assert clock.slot_of(clock.time_of(40)) == 40


@pytest.mark.parametrize("step", ["6h", "24h"])
def test_times_that_keep_to_the_local_clock(step):
    times = pd.date_range("2024-03-29", periods=20, freq=step).tz_localize("Europe/Berlin")
    assert slots(times, slot=step) == list(range(20))


@pytest.mark.parametrize(
    "form",
    ["%d%b%y", "%Y_%m_%d", "%d%b%Y:00:00:00", "%d %b '%y", "Week %V, %G", "%G wk %V", "%G-%V"],
)
def test_further_spellings_over_a_new_year(form):
    found, clock = placed(days([-21, -14, -7, 0, 14]).strftime(form), heading="week")
    assert (found, clock.slot) == ([0, 1, 2, 3, 5], "week")


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("quarter", "2023-3,2023-4,2024-1"),
        ("quarter", "Q3 2023,Q4 2023,Q1 2024"),
        ("month", "2023M11,2023M12,2024M01"),
        ("month", "Nov2023,Dec2023,Jan2024"),
        ("week", "2024-03,2024-04,2024-05"),
    ],
)
def test_periods_with_their_year(heading, times):
    found, clock = placed(times, heading=heading)
    assert (found, clock.slot) == ([0, 1, 2], heading)


@pytest.mark.parametrize("form", ["%y%m%d", "%d%m%Y", "%y%V", "%G.%V", "%Y%j"])
def test_parts_of_a_date_run_together_are_no_plain_numbers(form):
    asks("run together", days(7 * np.arange(-6, 6)).strftime(form), heading="date")
    assert slots([2345, 2346, 2347, 2401], slot=1) == [0, 1, 2, 56]


@pytest.mark.parametrize("start", ["2020-11-06", "2024-11-04"])
def test_iso_weeks_beside_calendar_years(start):
    dates = pd.date_range(start, periods=16, freq="7D")
    iso = dates.isocalendar()
    asks("ISO year", iso.week, year=dates.year, heading="week")
    assert slots(iso.week, year=iso.year.to_numpy(), heading="week") == list(range(16))


@pytest.mark.parametrize(
    ("times", "heading"),
    [
        ("21,22,23,0,1,2", "hour"),
        ("363,364,365,1,2,3", "day"),
        ("29,30,31,1,2,3", "day"),
        ("21:00,22:00,23:00,00:00,01:00,02:00", "time"),
    ],
)
def test_times_that_start_again_are_not_sorted_by_value(times, heading):
    asks("start again", times, heading=heading)


@pytest.mark.parametrize(
    ("times", "heading"),
    [("0,1,2,21,22,23", "hour"), ("1,2,3,363,364,365", "day"), ("1,2,3,29,30,31", "day")],
)
def test_both_ends_of_a_cycle_are_a_question_even_when_sorted(times, heading):
    asks("start again", times, heading=heading)
    first, *_, last = map(int, times.split(","))
    assert slots(times, heading=heading, first_time=first)[-1] == last - first


def test_a_whole_day_or_month_is_no_question():
    assert slots(range(24), heading="hour") == list(range(24))
    working_days = [n for n in range(31) if n % 7 < 5]
    assert slots([n + 1 for n in working_days], heading="day") == working_days


def test_times_that_start_again_are_found_if_the_newest_come_first():
    asks("start again", "102,101,100,105,104,103")


def test_rows_that_are_only_out_of_order_are_read_once_that_is_said():
    asks("--first-time 100", "103,104,105,100,101,102")
    assert slots("103,104,105,100,101,102", first_time=100) == [3, 4, 5, 0, 1, 2]
    assert slots("10,11,12,7,8,9", heading="day") == [3, 4, 5, 0, 1, 2]  # sorted as text


def test_one_late_row_is_no_new_start():
    found = slots("102,103,104,101,101,102,103,104", arm=[0, 0, 0, 0, 1, 1, 1, 1])
    assert found == [1, 2, 3, 0, 0, 1, 2, 3]
