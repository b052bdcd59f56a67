"""What the figures show in any language: measures, periods across the table, and swapped dates."""

import datetime as dt
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flexjax as fj

EXPORTS = Path(__file__).parent / "exports"
DAYS = pd.date_range("2025-03-01", periods=28)
CALLS = np.random.default_rng(0).poisson(110, 28)
LONG = {"time": "date", "type": "q", "count": "n"}

pytestmark = pytest.mark.filterwarnings("error")


def wide(time=DAYS, **columns):
    return pd.DataFrame({"date": time, **columns}).to_csv(index=False)


def long(time=DAYS, **columns):
    frame = pd.DataFrame({"date": time, **columns})
    return frame.melt("date", var_name="q", value_name="n").to_csv(index=False)


def test_lines_and_handle_times_are_named_with_the_flag_that_drops_them():
    with pytest.warns(UserWarning, match="'#noofchannels', 'TMA' were.*--columns 'cards,loans'"):
        fj.read_history(EXPORTS / "measures.csv")
    history = fj.read_history(EXPORTS / "measures.csv", columns="cards,loans")
    assert history.skills == ("cards", "loans")


@pytest.mark.parametrize(
    "measure",
    [
        np.full(28, 450),
        np.tile([3, 4], 14),
        np.repeat([20, 35, 50, 80], 7),
        np.random.default_rng(1).normal(300, 4, 28).round(),
        np.random.default_rng(1).normal(300, 60, 28).round(2),
        np.random.default_rng(1).uniform(0.7, 0.9, 28).round(2),
    ],
    ids=["constant", "two values", "drifting", "narrow", "a mean", "a share"],
)
def test_a_measure_of_any_name_in_either_layout(read, measure):
    columns = {"呼叫": CALLS, "线路": measure}
    for text, options in ((wide(**columns), {}), (long(**columns), LONG)):
        with pytest.warns(UserWarning, match="'线路' was read as a skill.*--columns '呼叫'"):
            assert read(text, **options).samples[:, 1].tolist() == measure.tolist()
        assert read(text, **options, columns=[*columns]).skills == (*columns,)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32 - 1),
    days=st.integers(2, 200),
    means=st.lists(st.sampled_from([0.05, 0.5, 3, 40, 2000]), min_size=1, max_size=6),
    spread=st.sampled_from([0, 0.05, 0.5]),
)
def test_counts_of_arrivals_are_never_doubted(read, seed, days, means, spread):
    random = np.random.default_rng(seed)
    counts = random.poisson(means * random.lognormal(0, spread, (days, len(means))))
    text = long(
        pd.date_range("2025-01-01", periods=days), **dict(zip("abcdef", counts.T, strict=False))
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # rare calls may leave a skill's first days empty
        found = read(text, **LONG).summary()["warnings"]
    assert [text for text in found if "a number of lines" in text or "swapped" in text] == []


def test_a_forecast_is_steady_in_every_column_and_is_not_doubted(read):
    shape = 1 + np.sin(np.linspace(0, np.pi, 28))
    assert read(wide(a=(100 * shape).round(), b=(2 * shape).round(), c=5)).skills == tuple("abc")
    assert read(wide(a=100.5 * shape, b=20.25 * shape)).skills == ("a", "b")


def numbered(stem, count, first, means=20):
    """A table of `count` numbered columns, beside the `first`."""
    frame = pd.DataFrame(first)
    counts = np.random.default_rng(0).poisson(means, (len(frame), count))
    return frame.assign(**{stem.format(n): counts[:, n] for n in range(count)}).to_csv(index=False)


def test_periods_across_the_table(read):
    with pytest.raises(fj.InputError, match="W0, W1, W2 and 9 more look like periods"):
        fj.read_history(EXPORTS / "weeks_across.csv")
    assert fj.read_history(EXPORTS / "weeks_across.csv", columns="W0,W1").skills == ("W0", "W1")
    with pytest.raises(fj.InputError, match="look like periods"):
        read(numbered("第{}周", 10, {"产品": ["甲", "乙"]}))
    for text in (
        numbered("S{}", 5, {"article": [f"P{n}" for n in range(30)]}),
        numbered("u{}", 24, {"date": DAYS}),
        numbered("{}ч", 10, {"date": DAYS}, [20, 35, 55, 70, 80, 75, 60, 50, 35, 15]),
    ):
        with pytest.warns(UserWarning, match="may be periods, not skills"):
            read(text)


@pytest.mark.parametrize(
    ("stem", "count", "first"),
    [
        ("s{}", 13, {"date": DAYS}),
        ("skill_{}", 24, {"date": DAYS}),
        ("s{}", 24, {"date": pd.date_range("2025-03-03", periods=30, freq="h")}),
        ("s{}", 10, {"scenario": ["low", "mid", "high"]}),
        ("s{}", 10, {"label": ["Mon", "Tue", "Wed"]}),
        ("Queue {}", 10, {"label": ["low", "mid", "high"]}),
        ("s{}", 3, {"label": ["low", "mid", "high"]}),
    ],
)
def test_skills_may_be_numbered(read, stem, count, first):
    assert len(read(numbered(stem, count, first)).skills) == count


def swapped(days):
    return [day.replace(month=day.day, day=day.month) if day.day <= 12 else day for day in days]


def test_swapped_dates_are_put_back(read):
    with pytest.warns(UserWarning, match="swapped back in 11 rows, so '1/3/2025' is 2025-03-01"):
        history = fj.read_history(EXPORTS / "swapped_dates.csv")
    np.testing.assert_array_equal(history.time, DAYS)
    with pytest.warns(UserWarning, match="read as written.*leave out --date-order"):
        history = fj.read_history(EXPORTS / "swapped_dates.csv", date_order="mdy")
    assert history.summary()["period"] == ["2025-01-03", "2025-12-03"]
    with pytest.warns(UserWarning, match="swapped back"):
        later = read(long(swapped(DAYS), a=CALLS, b=CALLS[::-1]), **LONG, where="date>=2025-03-10")
    assert later.samples[:, 0].tolist() == CALLS[9:].tolist()


@given(
    first=st.dates(dt.date(2020, 1, 1), dt.date(2030, 1, 1)),
    days=st.integers(45, 400),
    newest_first=st.booleans(),
)
def test_any_run_of_days_is_put_back_and_no_true_one_is_touched(read, first, days, newest_first):
    time, calls = pd.date_range(first, periods=days), np.random.default_rng(0).poisson(50, days)
    order = slice(None, None, -1 if newest_first else 1)
    with pytest.warns(UserWarning, match="swapped back"):
        mended = read(wide(swapped(time[order]), a=calls[order]))
    shuffled = np.random.default_rng(days).permutation(days)
    for history in (mended, *(read(wide(time[at], a=calls[at])) for at in (order, shuffled))):
        np.testing.assert_array_equal(history.time, time)
        assert history.samples[:, 0].tolist() == calls.tolist()


@pytest.mark.parametrize("step", ["MS", "ME", "W", "WOM-1MON", "QS"])
def test_weeks_and_months_are_not_swapped_days(read, step):
    time = pd.date_range("2022-01-01", periods=28, freq=step)
    np.testing.assert_array_equal(read(long(time, a=CALLS, b=CALLS[::-1]), **LONG).time, time)


def test_only_the_file_that_was_swapped_is_put_back(tmp_path):
    april = pd.date_range("2025-03-29", periods=28)
    paths = [tmp_path / "march.csv", tmp_path / "april.csv"]
    for path, time in zip(paths, (swapped(DAYS), april), strict=True):
        path.write_text(wide(time, a=CALLS))
    with pytest.warns(UserWarning, match="march.csv' jump about the year"):
        np.testing.assert_array_equal(fj.read_history(paths).time, DAYS.append(april))


def test_a_file_that_is_swapped_only_in_part_is_left_as_written(read):
    time = [*swapped(DAYS), *pd.date_range("2026-04-01", periods=28)]
    with pytest.warns(UserWarning, match="read as written.*export them again"):
        assert read(wide(time, a=np.tile(CALLS, 2))).time.tolist() == sorted(time)


def test_dates_in_a_condition_are_not_put_back_unmentioned(read):
    with pytest.warns(UserWarning, match="Dates in 'due' jump"):
        history = read(wide(a=CALLS, due=swapped(DAYS)), where="due>=2025-03-10")
    assert history.samples[:, 0].tolist() == CALLS[9:].tolist()


def test_a_time_column_that_is_mostly_blank_is_not_passed_over(read):
    with pytest.raises(fj.InputError, match="most rows have no date in column 'date'"):
        read("date,a\n2025-03-03,5\n,6\n,7\n", time="date", blank="skip")


def test_the_date_that_does_not_fit_the_order_is_blamed():
    blame = r"row 14 \(and 15 more\), column 'Date': '3/13/2025' is not a date"
    log = {"time": "Date,Start", "type": "Queue", "interval": "1h"}
    for name, options in (("swapped_dates_log.csv", log), ("swapped_dates.csv", {})):
        with pytest.raises(fj.InputError, match=blame):
            fj.read_history(EXPORTS / name, **options, date_order="dmy")
