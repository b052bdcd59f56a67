"""One day's figures by time of day, with no dates, as a forecast often comes."""

import numpy as np

from flexjax._errors import InputError
from flexjax.files._text import quoted
from flexjax.files.history._log import Log
from flexjax.files.history._options import Options
from flexjax.files.history.layouts._names import names_hours
from flexjax.files.history.parsing._column import Column
from flexjax.files.history.parsing._numbers import DAY
from flexjax.files.history.parsing._times import spacing, times_of_day
from flexjax.files.history.parsing._words import SUMMARY

_SHORTEST_NUMBERED = 900  # seconds between numbers such as 830: closer ones may be years or ids


def times_of_one_day(
    column: Column, rows: np.ndarray, options: Options, log: Log
) -> np.ndarray | None:
    """[rows] seconds from the day's midnight; None unless `rows` are even steps of one day.

    A column that --time does not name must leave no doubt, as its rows can be read without it.
    """
    kind, own = column.kind(rows), Log()
    if kind not in ("clock", "number"):
        return None
    try:
        seconds = times_of_day(column, rows, own).seconds
    except InputError:
        return None
    timed = rows & np.isfinite(seconds)
    if not timed.any():
        return None
    first = seconds[timed][0]
    through_night = first + (seconds - first) % DAY
    in_order = bool((np.diff(through_night[timed]) > 0).all())
    seconds = through_night if in_order else seconds % DAY
    clocks = np.unique(seconds[timed]).astype(np.int64)
    step = spacing(clocks) or 0
    even = step > 0 and (np.diff(clocks) == step).mean() >= 0.5 and options.layout != "calls"
    if kind == "number" and not names_hours(column.name):
        # Small whole numbers may as well be weeks.
        whole_hours = column.matches(r"\d\d?([.,]0*)?")[timed].all()
        if whole_hours or step < _SHORTEST_NUMBERED or not options.time:
            return None
    if not options.time:
        strays = rows & ~timed & ~column.blank & ~column.matches(SUMMARY)
        even = even and in_order and not (strays.any() or own.warnings)
        even = even and not (options.interval or step) % step
    elif kind == "clock" and not even and not options.count:
        raise InputError(
            f"--time: column {quoted(column.name)} holds times of day with no dates, and they are "
            "not one day's counts at even steps; name the dates too, as in --time DATE,TIME"
        )
    if not even:
        return None
    log.extend(own)
    log.note(f"Column {quoted(column.name)} has times and no dates, so the rows are one day.")
    return seconds
