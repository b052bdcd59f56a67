"""Turning rows into scenarios: a quiet interval is zero demand, a missing day is missing data."""

from dataclasses import dataclass

import numpy as np

from flexjax._errors import InputError
from flexjax.files._durations import DAY, show_duration
from flexjax.files._limits import check_limit
from flexjax.files._log import Log, counted, listed
from flexjax.files._options import Options
from flexjax.files._words import WEEKDAYS

_LONGER = "use a longer --interval, or a shorter period (--where)"


@dataclass(frozen=True)
class Schedule:
    """`index` [rows] is each row's scenario, or -1. `start` [N] and the lengths are in seconds.

    `open_seconds` is the part of an `interval` in which calls are taken.
    """

    index: np.ndarray
    start: np.ndarray | None
    interval: int | None
    open_seconds: int | None


def weekday(seconds: np.ndarray) -> np.ndarray:
    """Monday is 0."""
    return (seconds // DAY + 3) % 7


def show_time(seconds: int) -> str:
    """A date, with the time of day unless it is midnight."""
    text = str(np.datetime64(int(seconds), "s")).replace("T", " ")
    return text.removesuffix(" 00:00:00").removesuffix(":00")


def spacing(time: np.ndarray) -> int | None:
    """The regular step between the different `time`s, or None if they have none."""
    steps = np.diff(np.unique(time))
    if len(steps) and steps.min() >= DAY - 3600:  # an hour's grace for clocks that change
        steps = np.diff(np.unique(time // DAY)) * DAY
    if not len(steps) or steps.min() >= 28 * DAY:
        return None
    step = int(np.gcd.reduce(steps))
    if step >= DAY:
        return step if step == 7 * DAY or step == steps.min() else DAY
    usual = step >= 300 or (step >= 60 and (steps == step).mean() > 0.5)
    return step if usual and DAY % step == 0 else None


def schedule(
    time: np.ndarray, unknown: np.ndarray, covered: np.ndarray, options: Options, log: Log
) -> Schedule:
    """Place rows at `time` [rows]. The records cover the moments in `covered`, kept or not."""
    if options.layout == "calls":
        return _on_grid(time, unknown, covered, None, options, log)
    step, interval = spacing(covered), options.interval
    dates = not (covered % DAY).any()
    if interval and step and interval % step and (dates or step < DAY):
        raise InputError(
            f"the rows are {show_duration(step)} apart, so --interval must be a multiple of that"
        )
    if step and step <= DAY and (interval or step) >= step:
        return _on_grid(time, unknown, covered, step, options, log)
    if step is None and not dates and interval:
        return _on_grid(time, unknown, covered, None, options, log)
    if step is None and options.count and (np.diff(np.unique(covered)) < DAY - 3600).any():
        raise InputError("the times are not evenly spaced; add them up with --interval 30min")
    if interval and step and interval > step:
        raise InputError(f"rows that are {show_duration(step)} apart cannot be added up")
    return _as_they_are(time, unknown, interval or step, options, log)


def open_seconds(interval: int | None, options: Options, days_a_week: int) -> int | None:
    """How much of an interval lies within the opening hours and days."""
    if interval is None or interval < DAY:
        return interval
    days = interval / DAY * (days_a_week / 7 if interval % (7 * DAY) == 0 else 1)
    return round(days * (options.hours[1] if options.hours else DAY))


def _as_they_are(
    time: np.ndarray, unknown: np.ndarray, interval: int | None, options: Options, log: Log
) -> Schedule:
    """Weeks, months or odd moments: a scenario for each different time."""
    start, index = np.unique(time, return_inverse=True)
    good = np.ones(len(start), bool)
    if interval is None or interval < DAY:
        good = _is_open(start, options.hours if (start % DAY).any() else None, options.weekdays)
        if not good.all():
            log.leave(counted(int((~good).sum()), "interval"), "outside --hours or --weekdays")
    if unknown.any():
        good[index[unknown]] = False
        log.leave(counted(len(np.unique(index[unknown])), "interval"), "a blank cell")
    index = np.where(good, np.cumsum(good) - 1, -1)[index]
    return Schedule(
        index, start[good], interval, open_seconds(interval, options, len(options.weekdays))
    )


def _is_open(start: np.ndarray, hours: tuple[int, int] | None, days: tuple[int, ...]) -> np.ndarray:
    """A night shift belongs to the day on which it began."""
    opens, length = hours or (0, DAY)
    return np.isin(weekday(start - opens), days) & ((start - opens) % DAY < length)


def _on_grid(
    time: np.ndarray,
    unknown: np.ndarray,
    covered: np.ndarray,
    step: int | None,
    options: Options,
    log: Log,
) -> Schedule:
    """Lay slots `step` long over the period, then join them into intervals. None is for calls."""
    interval = options.interval or step or DAY
    hours = None if step == DAY else options.hours
    if step != interval:
        _check_fit(interval, hours, step)
    width = step or int(np.gcd.reduce([interval, DAY, *(hours or ())]))
    phase = int(covered[0] % step) if step and step < DAY else 0
    first, last = (int(day) for day in (covered.min() // DAY, covered.max() // DAY))
    span = max(interval // DAY, 1)
    begin = (first - ((first + 3) % 7 if span % 7 == 0 else 0)) * DAY + phase
    days = -((begin // DAY - last - 1) // span) * span
    check_limit("intervals in the period", days * DAY // width, _LONGER)
    slots = np.arange(begin, begin + days * DAY, width)

    seen = np.zeros(len(slots), bool)
    seen[(covered - begin) // width] = True
    is_open = _is_open(slots, hours, options.weekdays)
    place = (time - begin) // width
    if outside := int((~is_open[place]).sum()):
        log.leave(counted(outside, "row"), "outside --hours or --weekdays")
    is_open, missing = _coverage(slots, width, seen, is_open, step is None, options, log)
    if unknown.any():
        missing[place[unknown]] = True
        log.leave(counted(len(np.unique(place[unknown])), "interval"), "a blank cell")

    origin = begin - phase + (hours[0] if hours else phase)
    bins = slots if step == interval < DAY else _bins(slots, origin, interval)
    used, spoilt = np.unique(bins[is_open & ~missing]), np.unique(bins[is_open & missing])
    start = np.setdiff1d(used, spoilt, assume_unique=True)
    if len(start) < len(used):
        log.leave(counted(len(used) - len(start), "interval"), "only partly covered by the file")
    scenario = np.where(is_open & np.isin(bins, start), np.searchsorted(start, bins), -1)
    open_days = len(np.unique(weekday(slots[is_open] - (hours[0] if hours else 0))))
    return Schedule(scenario[place], start, interval, open_seconds(interval, options, open_days))


def _bins(slots: np.ndarray, origin: int, interval: int) -> np.ndarray:
    """The start of each slot's interval. Short intervals start afresh at each opening."""
    return slots - (slots - origin) % max(interval, DAY) % interval


def _check_fit(interval: int, hours: tuple[int, int] | None, step: int | None) -> None:
    length = hours[1] if hours else DAY
    if interval % DAY and length % interval:
        raise InputError(
            f"--interval {show_duration(interval)} must be whole days, or divide the "
            f"{show_duration(length)} {'of --hours' if hours else 'of a day'} evenly"
        )
    if step and hours and length % step:
        raise InputError(f"--hours must be a multiple of the rows' {show_duration(step)}")


def _coverage(
    slots: np.ndarray,
    width: int,
    seen: np.ndarray,
    is_open: np.ndarray,
    calls: bool,
    options: Options,
    log: Log,
) -> tuple[np.ndarray, np.ndarray]:
    """[slots] which are open, less those that the file shows to be closed, and which lack data."""
    a_day = DAY // width
    by_day = seen.reshape(-1, a_day)
    recorded, days = np.asarray(by_day.any(axis=1)), slots[::a_day]
    within = _between(recorded)
    if options.gaps == "zero":
        recorded = within
    elif within.sum() >= 12:
        is_open = is_open & np.repeat(_working_days(days, recorded, options, log), a_day)
    lost = within & ~recorded & is_open.reshape(-1, a_day).any(axis=1)
    if lost.any():
        why = "no rows, so taken as missing data (--gaps zero takes them as no demand)"
        log.leave(f"{counted(int(lost.sum()), 'day')} ({_runs(days[lost], days[recorded])})", why)
    missing = ~np.repeat(recorded, a_day)
    if calls:
        _note_calls(by_day, is_open & ~missing, width, options, log)
        return is_open, missing
    if not (options.hours and options.count):
        is_open = is_open & np.tile(_working_hours(by_day), len(days))
    absent = is_open & ~missing & ~seen
    if options.count or options.gaps == "zero":
        return is_open, missing | _cut_ends(absent, is_open & ~missing)
    if inner := int((absent & _between(seen)).sum()):
        log.leave(counted(inner, "interval"), "no row (--gaps zero takes them as no demand)")
    return is_open, missing | absent


def _working_days(days: np.ndarray, recorded: np.ndarray, options: Options, log: Log) -> np.ndarray:
    working = np.unique(weekday(days[recorded]))
    if closed := [WEEKDAYS[day].title() for day in options.weekdays if day not in working]:
        log.leave(f"every {listed(closed)}", "no rows, so taken as closed")
    return np.isin(weekday(days), working)


def _working_hours(by_day: np.ndarray) -> np.ndarray:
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


def _note_calls(
    by_day: np.ndarray, counts: np.ndarray, width: int, options: Options, log: Log
) -> None:
    if by_day.any(axis=1).sum() < 3:
        return
    idle = ~_working_hours(by_day)
    if not options.hours and idle.sum() * width >= 3 * 3600:
        log.note(
            f"For {show_duration(int(idle.sum()) * width)} of the day there is never a call. "
            "That counts as zero demand; --hours gives the opening hours."
        )
    elif _cut_ends(~by_day.ravel(), counts).sum() * width >= 3 * 3600:
        log.note(
            "The first or last day seems cut short, and the rest of it counts as zero demand; "
            "--where can leave that day out."
        )


def _runs(lost: np.ndarray, recorded: np.ndarray) -> str:
    """Stretches of lost days with no recorded day between them, the longest first."""
    runs = np.split(lost // DAY * DAY, np.flatnonzero(np.diff(recorded.searchsorted(lost))) + 1)
    texts = [
        " to ".join(dict.fromkeys(map(show_time, (run[0], run[-1]))))
        for run in sorted(runs, key=len, reverse=True)
    ]
    return listed(texts, 4)
