"""What a planner's flags ask of the queue: patience, targets for waiting, and shifts."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flexjax._errors import InputError
from flexjax.files._figures import parse_figures, parse_list, parse_rate
from flexjax.files._text import key, listed, quoted, tidy
from flexjax.files.history._history import History
from flexjax.files.history._log import Log
from flexjax.files.history.formats._table import Table, reading
from flexjax.files.history.parsing._clocks import clock_seconds
from flexjax.files.history.parsing._numbers import parse_duration, seconds_in, show_duration
from flexjax.queue._shifts import DAY, Shift, clock, presence, shifts_of
from flexjax.study.plan._records import Day, Queueing

_FLAGS = ("service_level", "max_abandonment", "shifts", "patience", "answer_within")
_WITHIN = 20.0  # seconds
_MOST_PERIODS, _MOST_SHIFTS = 288, 2000
_COLUMNS = {"shift": "name", "name": "name", "hours": "length"}
_COLUMNS |= {name: name for name in ("start", "end", "length", "pay")}


def flag(name: str) -> str:
    """The flag of a command's parameter."""
    return "--" + name.replace("_", "-")


def read_queueing(history: History, by: str | None, flags: Mapping[str, Any]) -> Queueing | None:
    """The queue that `flags` describe, or None if they ask for no simulation."""
    skills, traffic = history.skills or (), history._traffic
    given = [flag(name) for name in _FLAGS if flags[name] is not None]
    if not given and (traffic.patience is None or traffic.handle_time is None):
        return None
    if traffic.handle_time is None:
        raise InputError(f"{given[0]} needs handle times: give --handle-time or --handle-column")
    estimated = key(flags["patience"] or "") in ("", "estimate")
    if not estimated:
        patience: Any = parse_figures(flags["patience"], "--patience", skills, parse=parse_duration)
    elif (patience := traffic.patience) is None and flags["patience"]:
        raise InputError(
            "--patience estimate needs a call log's waits and outcomes, such as --wait-column "
            "wait --wait-unit s --abandoned outcome=HANG"
        )
    within: Any = _WITHIN
    if flags["answer_within"] is not None:
        within = _wait(flags["answer_within"], "--answer-within")
    level, most = flags["service_level"], flags["max_abandonment"]
    if level is not None:
        usual = within

        def wait(text: str, flag: str) -> float:
            return _wait(text.partition("/")[2], flag) if "/" in text else usual

        within = parse_figures(level, "--service-level", skills, parse=wait, default=usual)
        level = parse_figures(level, "--service-level", skills, parse=_level, default=0.0)
    if most is not None:
        if patience is None:
            raise InputError("--max-abandonment needs --patience, or else nobody hangs up")
        most = parse_figures(most, "--max-abandonment", skills, parse=parse_rate, default=1.0)
        if not np.all(most):
            raise InputError("--max-abandonment must be above 0, which no staffing can promise")
    if flags["fill_rate"] is not None and (level is not None or most is not None):
        raise InputError(f"give {given[0]} or --fill-rate: they are targets in different models")
    if flags["shifts"] is not None and by != "hour":
        raise InputError("--shifts covers a plan by hour; for one day of the week, add --weekdays")
    period = history._units.seconds
    day = _day(history, period) if by == "hour" else None
    whole = bool(np.allclose(traffic.calls, traffic.calls.round(), rtol=1e-5))
    return Queueing(
        patience=patience,
        estimated=estimated and patience is not None,
        answer_within=within,
        service_level=level,
        max_abandonment=most,
        counted=whole and not history._record.dateless,  # a day with no date is a forecast
        day=day,
        shifts=_shifts(flags["shifts"], day, period) if day and flags["shifts"] else (),
    )


def _level(text: str, flag: str) -> float:
    """The share in '80/20s', '80%/20s' or '0.8/20s'."""
    found = re.fullmatch(r"(\d*\.?\d+) ?(%?)", text.partition("/")[0].strip())
    share = float(found[1]) / (100 if found[2] or float(found[1]) > 1 else 1) if found else math.nan
    if not share < 1:
        raise InputError(
            f"{flag} {quoted(text)} must be a share of calls below 100% and a wait, such as 80/20s"
        )
    return share


def _wait(text: str, flag: str) -> float:
    """Service levels are quoted in seconds, so here they may go without saying."""
    if re.fullmatch(r"\d*\.?\d+ ?s?", text := text.strip()):
        return float(text.removesuffix("s"))
    return parse_duration(text, flag)


def _day(history: History, period: float) -> Day:
    """The periods of the history's day, which opens after the longest time with none."""
    starts, rows = np.unique(history._start("--by hour", True) % DAY, return_index=True)
    gaps = np.diff(starts, prepend=starts[-1] - DAY)
    if gaps.min() < period or len(starts) > _MOST_PERIODS:
        raise InputError(
            f"a day is simulated as up to {_MOST_PERIODS} intervals at the same times each day; "
            "give an --interval such as 30min or 1h"
        )
    first = int(gaps.argmax())
    starts = np.append(starts[first:], starts[:first] + DAY)
    forecast = None if history.time is not None else history.samples[np.roll(rows, -first)]
    return Day(starts, [f"{hour:02}:00" for hour in starts % DAY // 3600], forecast)


def _shifts(text: str, day: Day, period: float) -> list[Shift]:
    if Path(text).expanduser().is_file() or re.search(r"\.[a-z]+$", text, re.IGNORECASE):
        shifts = _table_of_shifts(text)
    else:
        lengths = {parse_duration(item, "--shifts") for item in parse_list(text, "--shifts")}
        if not period <= min(lengths) <= max(lengths) <= DAY:
            raise InputError(
                f"--shifts {quoted(text)} must be from one interval ({show_duration(period)}) to "
                "a day long"
            )
        named = ((f"{round(length / 3600, 2):g}h", length) for length in sorted(lengths))
        shifts = [shift for each in named for shift in shifts_of(*each, day.starts, period)]
    if len(shifts) > _MOST_SHIFTS:
        raise InputError(f"--shifts makes {len(shifts):,} shifts; the most is {_MOST_SHIFTS:,}")
    bare = day.starts[~presence(shifts, day.starts, period).any(axis=1)]
    if len(bare):
        raise InputError(
            f"--shifts: no shift covers the whole interval from {listed(list(map(clock, bare)))}; "
            "add one, or give the opening hours with --hours"
        )
    return shifts


def _table_of_shifts(path: str) -> list[Shift]:
    """A row for each spell of work. Rows with one name are one shift, with unpaid breaks."""
    with reading(path) as file:
        table = Table(file, Log(), expected=("start",))
        loaded = table.load(range(len(table.names))).values()
        columns = {_COLUMNS[key(c.name)]: c for c in loaded if key(c.name) in _COLUMNS}
        if "start" not in columns or ("end" in columns) == ("length" in columns):
            raise InputError("a table of shifts needs a column 'start', and 'end' or 'length'")
        rows = np.any([~column.blank for column in columns.values()], axis=0)
        if not 0 < rows.sum() <= _MOST_SHIFTS:
            raise InputError(f"it has {rows.sum():,} shifts; give 1 to {_MOST_SHIFTS:,}")

        def read(name: str, parse: Any, problem: str) -> np.ndarray:
            values = np.zeros(len(rows))
            values[rows] = [parse(columns[name].cell(row)) for row in np.flatnonzero(rows).tolist()]
            columns[name].refuse(np.isnan(values), problem)
            return values

        start = read("start", clock_seconds, "is not a time of day, such as 08:30") % DAY
        if "end" in columns:
            length = DAY - (start - read("end", clock_seconds, "is not a time of day")) % DAY
        else:
            length = read("length", _length, "is not a length up to a day, such as 8h")
        pay = np.ones(len(rows))
        if "pay" in columns:
            pay = read("pay", _pay, "must multiply the hourly cost, as 1.25 or 125% does")
        shifts: dict[str, Shift] = {}
        for row in np.flatnonzero(rows).tolist():
            name = tidy(columns["name"].cell(row)) if "name" in columns else ""
            name = name or f"{clock(start[row])}-{clock(start[row] + length[row])}"
            shift = shifts.get(name, Shift(name, (), float(pay[row])))
            first, span = float(start[row]), float(length[row])
            if shift.pay != pay[row] or any(
                (first - other) % DAY < long or (other - first) % DAY < span
                for other, long in shift.spells
            ):
                raise InputError(
                    f"the rows named {quoted(name)} are parts of one shift, so they must have the "
                    "same pay and must not overlap; give each shift its own name"
                )
            shifts[name] = shift._replace(spells=(*shift.spells, (first, span)))
        return list(shifts.values())


def _length(text: str) -> float:
    text = text.replace(",", ".")
    seconds = seconds_in(f"{text}h" if re.fullmatch(r"\d*\.?\d+", text) else text)
    seconds = clock_seconds(text) if math.isnan(seconds) else seconds
    return seconds if 0 < seconds <= DAY else math.nan


def _pay(text: str) -> float:
    found = re.fullmatch(r"(\d*\.?\d+) ?(%?)", text.replace(",", ".") or "1")
    pay = float(found[1]) / (100 if found[2] else 1) if found else math.nan
    return pay if 0 < pay <= 10 else math.nan
