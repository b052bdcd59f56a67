"""The time of each row, from one column or from several."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flexjax._errors import InputError
from flexjax.files._text import flag_value, quoted, words
from flexjax.files.history._doubts import Way
from flexjax.files.history._log import Log
from flexjax.files.history.parsing._clocks import AFTER_CLOCK, read_clocks
from flexjax.files.history.parsing._column import Column, encode, matching
from flexjax.files.history.parsing._dates import read_dates
from flexjax.files.history.parsing._numbers import DAY, UNITS, as_floats, plain
from flexjax.files.history.parsing._swaps import unswapped
from flexjax.files.history.parsing._words import CLOCK, MONTH_NUMBER

_STAMP = rf"(?i)^(?:(?P<date>.*?)(?:,? +|[t_:]))??(?P<clock>{CLOCK}{AFTER_CLOCK})$"
_HOURS_RANGE = r"(?i)^(\d\d?)( ?(?:-|–|to) ?\d\d?(?::\d\d)? ?[ap]\.?m\.?)$"  # '1-2 PM'
_ISO_WITH_OFFSET = r"(19|2[01])\d\d-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d{1,9})?(z|[-+]\d\d:?[03]0)"
_ISO = r"(19|2[01])\d\d-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?"
_SERIAL = r"[2-7]\d{4}([.,]\d+)?"
UNIX = r"1\d{9}(\.\d+)?|1\d{12}"
_COMPACT = r"(19|20)\d{6}t?\d{4}(\d\d)?"
MOST_MIDNIGHTS = 2  # times of day in a column of mere dates: in UTC, a summer's and a winter's
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Times(NamedTuple):
    """`seconds` since 1970 as written, and their `offset` from UTC. Each is NaN where not given."""

    seconds: np.ndarray
    offset: np.ndarray | None = None

    def take(self, places: np.ndarray) -> "Times":
        return Times(self.seconds[places], None if self.offset is None else self.offset[places])


def parse_times(columns: Sequence[Column], rows: np.ndarray, order: str | None, log: Log) -> Times:
    """[rows] the time of each row.

    The columns are a time stamp; or a date and a time of day; or year, month, day and perhaps a
    time of day. Only `rows` decide, or are blamed for, the order of day and month.
    """
    if len(columns) > 4:
        raise InputError("--time takes at most four columns: year, month, day and time of day")
    if len(columns) > 2 or (len(columns) == 2 and words(columns[0].name) == ["year"]):
        columns = [_from_parts(columns[:3]), *columns[3:]]
    if len(columns) == 1:
        return _stamps(columns[0], rows, order, log)
    date, clock = reversed(columns) if columns[0].kind(rows) == "clock" else columns
    stamps = _stamps(date, rows, order, log).seconds
    seconds, offsets = times_of_day(clock, rows, log)
    days = stamps // DAY * DAY
    if (stamps > days).any():
        _warn_of_two_clocks(date, clock, (stamps - days)[rows], seconds[rows], log)
    return Times(days + seconds, offsets)


def _warn_of_two_clocks(
    date: Column, clock: Column, own: np.ndarray, taken: np.ndarray, log: Log
) -> None:
    """A second column that overrules the stamps' `own` times of day may be a duration."""
    timed = len(np.unique(own[own > 0][:1000])) > MOST_MIDNIGHTS
    if timed and (np.abs(own - taken) > UNITS["h"]).mean() > 0.5:
        log.warn(
            f"Times of day were taken from {quoted(clock.name)}, though {quoted(date.name)} has "
            f"others. If the first holds durations, say --time {flag_value(date.name)}."
        )


def iso_seconds(text: str) -> float:
    """The seconds since 1970 of a date or time such as '2024-01-31 13:00'. Raises ValueError."""
    return dt.datetime.fromisoformat(text).replace(tzinfo=dt.UTC).timestamp()


def weekday(seconds: np.ndarray) -> np.ndarray:
    """Monday is 0."""
    return (seconds // DAY + 3) % 7


def spacing(time: np.ndarray) -> int | None:
    """The regular step between the different `time`s, or None if they have none."""
    steps = np.diff(np.unique(time))
    if len(steps) and steps.min() >= DAY - 3600:  # an hour's grace for clocks that change
        steps = np.diff(np.unique(time) // DAY) * DAY
    if not len(steps) or not 0 < steps.min() < 28 * DAY:
        return None
    step = int(np.gcd.reduce(steps))
    if step >= DAY:
        return step if step in (7 * DAY, 14 * DAY) else DAY
    usual = step >= 300 or (step >= 60 and (steps == step).mean() > 0.5)
    return step if usual and DAY % step == 0 else None


def show_time(seconds: int, clock: bool = False) -> str:
    """A date, with the time of day if it is asked for or is not midnight."""
    text = str(np.datetime64(int(seconds), "s")).replace("T", " ").removesuffix(":00")
    return text if clock else text.removesuffix(" 00:00")


def show_clock(seconds: int) -> str:
    """The time of day alone."""
    return show_time(seconds, True)[len("1970-01-01 ") :]


def joined(parts: Sequence[Column], separator: str) -> Column:
    """One column from the cells of several, with `separator` between those that are filled."""
    texts = [part.values.take(part.codes).cast(pa.string()) for part in parts]
    values, codes = encode(pc.binary_join_element_wise(*texts, separator))
    name = ",".join(part.name for part in parts)
    return Column(name, pc.utf8_rtrim(values, separator), codes, parts[0].stretches)


def _from_parts(parts: Sequence[Column]) -> Column:
    """Dates from columns of years, months and perhaps days."""
    column = joined(parts, "-")
    dates = [
        "-".join(str(MONTH_NUMBER.get(part.lower(), part)) for part in value.split("-"))
        for value in column.values.to_pylist()
    ]
    return replace(column, values=pa.array(dates, pa.string()))


def _stamps(column: Column, rows: np.ndarray, order: str | None, log: Log) -> Times:
    values = plain(column.values)
    seconds, offsets = _machine_stamps(values, log)
    rest = np.flatnonzero(np.isnan(seconds))
    if len(rest):
        dates, date_codes, clocks = _split(values.take(rest), log)
        readings = read_dates(dates, order)
        (name, days), *others = readings.items()
        for other, other_days in others:
            differs = np.zeros(len(values), bool)
            differs[rest] = (np.abs(days - other_days) > 0)[date_codes]
            column.refuse(
                differs[column.codes] & rows,
                f"may be {_ORDER_WORDS[name]} or {_ORDER_WORDS[other]}; "
                f"say --date-order {name} or --date-order {other}",
                *(Way(f"dates are {_ORDER_WORDS[own]}", {"date_order": own}) for own in readings),
            )
        if any(re.match(r"\d\d?[-/.]\d\d?[-/.]\d|\d{6}$", date) for date in dates):
            log.note(f"Dates in {quoted(column.name)} were read {_ORDER_WORDS[name]}.")
        seconds[rest] = days[date_codes] * DAY + clocks.seconds
        if clocks.offset is not None:
            offsets = np.full(len(values), np.nan, np.float32) if offsets is None else offsets
            offsets[rest] = clocks.offset
    seconds, offsets = Times(seconds, offsets).take(column.codes)
    return Times(unswapped(seconds, column, rows, order is None, log), offsets)


def _machine_stamps(values: pa.Array, log: Log) -> Times:
    """The forms that need no guess: ISO, spreadsheet serial numbers and Unix time."""
    seconds = np.full(len(values), np.nan)
    iso = matching(values, _ISO, longest=19)
    seconds[iso] = _iso(values if iso.all() else values.filter(iso))
    if iso.all():
        return Times(seconds)
    offsets = np.full(len(values), np.nan, np.float32)
    if (zoned := matching(values, _ISO_WITH_OFFSET)).any():
        text = values if zoned.all() else values.filter(zoned)
        seconds[zoned] = _iso(pc.binary_replace_slice(text, 19, 50, ""))
        tails, codes = encode(
            pc.ascii_ltrim(pc.binary_replace_slice(text, 0, 19, ""), ".0123456789")
        )
        found = read_clocks(["0:00:00" + tail for tail in tails.to_pylist()], log)[1]
        offsets[zoned] = np.nan if found is None else found[codes]
        if zoned.all():
            return Times(seconds, offsets)
    if (serial := matching(values, _SERIAL)).any():
        text = values.filter(serial)
        grain = 1 if matching(text, r".*[.,]\d{6,}").any() else 60
        seconds[serial] = np.round((as_floats(text) - 25_569) * DAY / grain) * grain
    if (unix := matching(values, UNIX)).any():
        ticks = as_floats(values.filter(unix))
        seconds[unix], offsets[unix] = np.floor(np.where(ticks > 1e11, ticks / 1000, ticks)), 0
    return Times(seconds, offsets if zoned.any() or unix.any() else None)


def _iso(text: pa.Array) -> np.ndarray | float:
    try:
        return text.cast(pa.timestamp("s")).cast(pa.int64()).to_numpy()
    except pa.ArrowInvalid:
        return np.nan  # one of them is 30 February or 24:00, which the slower way deals with


def _split(values: pa.Array, log: Log) -> tuple[list[str], np.ndarray, Times]:
    """The different dates as text, each value's place among them, and its time of day.

    Millions of stamps hold few dates and few times of day, so only those are parsed in Python.
    """
    if matching(values[:100], _COMPACT).any():
        values = pc.replace_substring_regex(values, r"^(\d{8})T?(\d\d)(\d\d)(\d\d)?$", r"\1 \2:\3")
    dates, clocks = [], []
    for start in range(0, len(values), 250_000):
        block = values[start : start + 250_000]
        found = pc.extract_regex(block, _STAMP)
        date, clock = (pc.struct_field(found, name) for name in ("date", "clock"))
        dates.append(pc.dictionary_encode(pc.coalesce(date, block)))
        clock = pc.replace_substring_regex(clock.fill_null("0:00"), r"[.,]\d+", "")
        clocks.append(pc.dictionary_encode(clock))
    date, clock = (pa.chunked_array(parts).combine_chunks() for parts in (dates, clocks))
    found = Times(*read_clocks(clock.dictionary.to_pylist(), log))
    return (
        date.dictionary.to_pylist(),
        date.indices.to_numpy(),
        found.take(clock.indices.to_numpy()),
    )


def times_of_day(column: Column, rows: np.ndarray, log: Log) -> Times:
    """[rows] the seconds since midnight in a column of its own."""
    values = plain(column.values)
    if column.kind(rows) == "number":
        return Times(_numbered_times(column, values, rows, log))
    values = pc.replace_substring_regex(values, _HOURS_RANGE, r"\1:00\2")
    seconds, offsets = _split(values, log)[2]
    valid = pc.match_substring_regex(values, _STAMP).to_numpy(zero_copy_only=False)
    return Times(np.where(valid, seconds, np.nan), offsets).take(column.codes)


def _numbered_times(column: Column, values: pa.Array, rows: np.ndarray, log: Log) -> np.ndarray:
    """Fractions of a day, whole hours, or 830 for 08:30."""
    numeric = matching(values, r"\d+([.,]\d+)?(e-\d+)?")
    numbers = np.full(len(values), np.nan)
    numbers[numeric] = as_floats(values.filter(numeric))
    numbers = numbers[column.codes]
    seen = numbers[rows & np.isfinite(numbers)]
    if seen.max(initial=0) < 1:
        return np.round(numbers * DAY)
    if (seen % 1 == 0).all() and seen.max() <= 24:
        from_one = seen.max() == 24 and seen.min() >= 1
        log.note(f"Column {quoted(column.name)} was read as hours, from {int(from_one)}.")
        return (numbers - from_one) * 3600
    if (seen % 1 == 0).all() and 100 <= seen.max() <= 2400 and (seen % 100 < 60).all():
        return numbers // 100 * 3600 + numbers % 100 * 60
    raise InputError(
        f"column {quoted(column.name)} holds numbers that are not times of day; "
        "write them like 08:30, or name other columns with --time"
    )
