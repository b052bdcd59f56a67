"""One day's forecast by time of day, with no dates."""

import datetime as dt
from pathlib import Path

import numpy as np
import pytest

import flexjax as fj

PROFILE = Path(__file__).parent / "exports" / "day_profile.csv"
CALLS = np.repeat(np.arange(145, 190, 5), 2)
LONG = {"time": "t", "type": "q", "count": "n"}

pytestmark = pytest.mark.filterwarnings("error")


def day(times, header="t"):
    return f"{header},a\n" + "".join(f"{time},{10 * n + 7}\n" for n, time in enumerate(times))


@pytest.mark.parametrize("options", [{"time": "interval", "columns": "calls"}, {}])
def test_a_day_of_half_hours(options):
    history = fj.read_history(PROFILE, **options, handle_column="aht_seconds")
    np.testing.assert_allclose(history.samples[:, 0], CALLS * 300 / 1800)
    assert (history.time, history.interval) == (None, dt.timedelta(minutes=30))
    assert history.summary()["period"] == ["09:00", "17:30"]
    hours = history.by("hour")
    assert list(hours) == [f"{hour:02}:00" for hour in range(9, 18)]
    np.testing.assert_allclose(hours["10:00"].samples, [[25], [25]])
    assert "1970" not in str(hours["10:00"])


def test_longer_intervals_and_opening_hours():
    history = fj.read_history(PROFILE, interval="1h", hours="10-13")
    assert history.samples[:, 0].tolist() == [300, 310, 320]
    assert fj.read_history(PROFILE, hours="17-18").samples[:, 0].tolist() == [185, 185]


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("t", ["11:00", "12:00", "13:00"]),
        ("t", ["11 AM", "12 PM", "1 PM"]),
        ("t", ["11:00-12:00", "12:00-13:00", "13:00-14:00"]),
        ("t", [1100, 1200, 1300]),
        ("t", [0.458333, 0.5, 0.541667]),
        ("hour", [11, 12, 13]),
    ],
)
def test_spellings(read, header, times):
    hours = read(day(times, header) + "Total,51\n", time=header).by("hour")
    assert {name: part.samples.item() for name, part in hours.items()} == {
        "11:00": 7,
        "12:00": 17,
        "13:00": 27,
    }


def test_a_night_stays_in_order(read):
    text = day(["22:00", "23:00", "00:00", "01:00"])
    assert read(text).samples[:, 0].tolist() == [7, 17, 27, 37]
    assert read(text, interval="2h").samples[:, 0].tolist() == [24, 64]
    assert read(text).summary()["period"] == ["22:00", "01:00"]


def test_a_row_for_each_time_and_type(read):
    text = "t,q,n\n9:00,a,5\n9:30,a,7\n10:30,a,1\n9:00,b,2\n"
    history = read(text, **LONG)
    assert history.samples.tolist() == [[5, 2], [7, 0], [1, 0]]
    assert "Left out 1 interval: no row" in str(history)
    assert read(text, **LONG, gaps="zero").samples[:, 0].tolist() == [5, 7, 0, 1]
    with pytest.raises(fj.InputError, match="--time 't' --type 'q' --count 'n'"):
        read(text)
    with pytest.raises(fj.InputError, match="repeats an earlier row"):
        read(text + "9:00,a,6\n", **LONG)


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("t", ["09:00", "10:00", "09:00", "10:00"]),
        ("t", ["08:00", "12:00", "13:30", "17:45"]),
        ("t", ["11:00", "12:00", "1:00", "2:00"]),
        ("t", ["09:00", "10:00", "11:00", "night"]),
        ("time", [1, 2, 3, 4]),
        ("week", [1, 2, 3, 4]),
    ],
)
def test_rows_that_may_not_be_one_day_stay_undated(read, header, times):
    history = read(day(times, header))
    assert (history.interval, history.samples[:, 0].tolist()) == (None, [7, 17, 27, 37])


@pytest.mark.parametrize(
    "options", [{"weekdays": "mon"}, {"exclude": "1970-01-01"}, {"timezone": "UTC"}]
)
def test_flags_that_need_dates(options):
    with pytest.raises(fj.InputError, match=f"--{next(iter(options))} needs dates"):
        fj.read_history(PROFILE, **options)


def test_what_one_day_cannot_do(read):
    history = fj.read_history(PROFILE)
    for needs_dates in (history.split, lambda: history.by("weekday")):
        with pytest.raises(fj.InputError, match="needs a dated history"):
            needs_dates()
    with pytest.raises(fj.InputError, match="times of day with no dates"):
        read("t,q\n09:00,a\n09:30,a\n", time="t", type="q", interval="1h")
    with pytest.raises(fj.InputError, match="--repeats keep needs dates"):
        read(day(["09:00", "10:00", "09:00"]), time="t", repeats="keep")
