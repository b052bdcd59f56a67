"""Telling, where there is no row, whether the centre was closed or quiet, or data is missing."""

import numpy as np

from flexjax.files._text import counted, listed
from flexjax.files.history._log import Log
from flexjax.files.history._options import Options
from flexjax.files.history.layouts._rows import Rows
from flexjax.files.history.parsing._numbers import DAY
from flexjax.files.history.parsing._times import show_time, weekday
from flexjax.files.history.parsing._words import WEEKDAYS

NO_ROW = "no row (--gaps zero takes them as no demand)"
# A call log's first or last day is cut short if other days have this much in the part it lacks.
_FEWEST_LACKING, _LEAST_SHARE = 15, 0.05


def coverage(
    slots: np.ndarray, width: int, seen: np.ndarray, is_open: np.ndarray, calls: bool, rows: Rows
) -> tuple[np.ndarray, np.ndarray]:
    """[slots] which are open, less those that the file shows to be closed, and which lack data."""
    options, log, a_day = rows.options, rows.log, DAY // width
    by_day = seen.reshape(-1, a_day)
    recorded, days = np.asarray(by_day.any(axis=1)), slots[::a_day]
    within = _between(recorded)
    if options.gaps == "zero":
        recorded = within
    else:
        is_open = is_open & np.repeat(_working_days(days, recorded, options, log), a_day)
    lost = within & ~recorded & is_open.reshape(-1, a_day).any(axis=1)
    if lost.any():
        why = "no rows, so taken as missing data (--gaps zero takes them as no demand)"
        log.leave(f"{counted(int(lost.sum()), 'day')} ({_runs(days[lost], days[recorded])})", why)
    missing = ~np.repeat(recorded, a_day)
    if calls:
        missing |= _cut_days(slots, width, is_open, rows)
        cut = _cut_ends(~seen, is_open & ~missing).sum() * width
        if cut >= 3 * 3600 and by_day.any(axis=1).sum() >= 3:
            log.note(
                "The first or last day seems cut short, and the rest of it counts as zero demand; "
                "--exclude can leave that day out."
            )
        return is_open, missing
    if not (options.hours and options.count):
        is_open = is_open & np.tile(working_hours(by_day), len(days))
    absent = is_open & ~missing & ~seen
    if options.count or options.gaps == "zero":
        return is_open, missing | _cut_ends(absent, is_open & ~missing)
    if inner := int((absent & _between(seen)).sum()):
        log.leave(counted(inner, "interval"), NO_ROW)
    return is_open, missing | absent


def _working_days(days: np.ndarray, recorded: np.ndarray, options: Options, log: Log) -> np.ndarray:
    working = np.unique(weekday(days[recorded]))
    if recorded.sum() < 2 * len(working):  # too few days to show a pattern
        return np.ones(len(days), bool)
    if closed := [WEEKDAYS[day].title() for day in options.weekdays if day not in working]:
        log.leave(f"every {listed(closed)}", "no rows, so taken as closed")
    return np.isin(weekday(days), working)


def working_hours(by_day: np.ndarray) -> np.ndarray:
    """Every time of day but the longest stretch, round the clock, in which there is never a row."""
    used, a_day = np.flatnonzero(by_day.any(axis=0)), by_day.shape[1]
    gaps = np.diff(used, append=used[0] + a_day)
    longest = len(gaps) - 1 - gaps[::-1].argmax()
    working = np.ones(a_day, bool)
    working[(used[longest] + np.arange(1, gaps[longest])) % a_day] = False
    return working


def _between(seen: np.ndarray) -> np.ndarray:
    """From the first that is seen to the last."""
    return np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1]


def _cut_ends(absent: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Slots before the first row or after the last, if too many to be just another quiet spell."""
    places = np.flatnonzero(counts)
    busy = np.flatnonzero(~absent[places])
    cut = np.zeros(len(absent), bool)
    if len(busy):
        longest = np.diff(busy).max(initial=1) - 1
        for end in (places[: busy[0]], places[busy[-1] + 1 :]):
            cut[end] = len(end) > longest
    return cut


def _cut_days(slots: np.ndarray, width: int, is_open: np.ndarray, rows: Rows) -> np.ndarray:
    """[slots] those before a log's first call or after its last, if other days are busy then."""
    time = rows.times(rows.recorded & ~rows.unwanted)
    cut = np.zeros(len(slots), bool)
    ends = {"starts": time.min(), "ends": time.max()}
    day, clock = np.divmod(time[is_open[(time - slots[0]) // width]] - slots[0], DAY)
    total = np.bincount(day)
    for verb, end in ends.items():
        own, at = divmod(end - slots[0], DAY)
        lacking = np.bincount(day[clock < at if verb == "starts" else clock > at], None, len(total))
        others = np.setdiff1d(np.flatnonzero(total), own)
        alike = others[(others - own) % 7 == 0]
        usual = alike if len(alike) else others
        if not (len(usual) and lacking[usual].all()):
            continue
        if np.median(lacking[usual]) < max(_FEWEST_LACKING, _LEAST_SHARE * np.median(total[usual])):
            continue
        fact = f"the file {verb} at {show_time(end, True)}, when other days are busy"
        if rows.options.gaps == "zero" or (not len(alike) and weekday(end) >= 5):
            day_flag = f"--exclude {show_time(end // DAY * DAY)}"
            rows.log.warn(f"A day may be cut short: {fact}. {day_flag} leaves it out.")
        else:
            cut |= slots <= end if verb == "starts" else slots + width > end
            part = "the day" if width == DAY else "part of the day"
            what = f"{part} {show_time(end // DAY * DAY)}"
            rows.log.leave(what, f"cut short, as {fact} (--gaps zero takes the rest as quiet)")
    return cut


def _runs(lost: np.ndarray, recorded: np.ndarray) -> str:
    """Stretches of lost days with no recorded day between them, the longest first."""
    runs = np.split(lost // DAY * DAY, np.flatnonzero(np.diff(recorded.searchsorted(lost))) + 1)
    texts = [
        " to ".join(dict.fromkeys(map(show_time, (run[0], run[-1]))))
        for run in sorted(runs, key=len, reverse=True)
    ]
    return listed(texts, 4)
