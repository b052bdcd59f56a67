"""The shifts that `--shifts` gives: as lengths, or as a planner's own table."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from flexjax._errors import InputError
from flexjax.files._figures import parse_list
from flexjax.files._side_table import SideTable, side_table
from flexjax.files._text import key, listed, quoted, tidy, words
from flexjax.files.history._log import Log
from flexjax.files.history.parsing._clocks import clock_seconds
from flexjax.files.history.parsing._column import Column
from flexjax.files.history.parsing._numbers import (
    UNITS,
    number_in,
    parse_duration,
    seconds_in,
    show_duration,
)
from flexjax.files.history.parsing._words import SUMMARY
from flexjax.queue._shifts import DAY, Shift, clock, presence, shifts_of

_MOST_SHIFTS = 2000
_HOUR = UNITS["h"]
_MOST_PAY = 10
_USUAL_PAY = 0.5, 3  # multiples of the hourly cost: outside them it may be a premium or a wage
_ROLES = {"shift": "name", "hours": "length"}
_ROLES |= {name: name for name in ("name", "start", "end", "length", "pay")}


def read_shifts(
    text: str, starts: np.ndarray, period: float, log: Log, encoding: str | None = None
) -> list[Shift]:
    """The shifts for a day of periods, which begin at rising `starts`. Times are in seconds."""
    if Path(text).expanduser().is_file() or re.search(r"\.[a-z]+$", text, re.IGNORECASE):
        with side_table(text, ("start",), log, None, encoding) as table:
            shifts = _from_table(table)
            unused = np.flatnonzero(~presence(shifts, starts, period).any(axis=0)).tolist()
            if idle := [quoted(shifts[place].name) for place in unused]:
                table.log.note(f"No whole interval of the history lies within {listed(idle)}.")
    else:
        lengths = {parse_duration(item, "--shifts") for item in parse_list(text, "--shifts")}
        if not period <= min(lengths) <= max(lengths) <= DAY:
            raise InputError(
                f"--shifts {quoted(text)} must be from one interval ({show_duration(period)}) to "
                "a day long"
            )
        named = ((f"{round(length / _HOUR, 2):g}h", length) for length in sorted(lengths))
        shifts = [shift for each in named for shift in shifts_of(*each, starts, period)]
    if len(shifts) > _MOST_SHIFTS:
        raise InputError(f"--shifts makes {len(shifts):,} shifts; the most is {_MOST_SHIFTS:,}")
    bare = starts[~presence(shifts, starts, period).any(axis=1)]
    if len(bare):
        raise InputError(
            f"--shifts: no shift covers the whole interval from {listed(list(map(clock, bare)))}; "
            "add one, or give the opening hours with --hours"
        )
    return shifts


def _from_table(table: SideTable) -> list[Shift]:
    """A row for each spell of work. Rows with one name are one shift, with unpaid breaks."""
    columns = _by_role(table)
    totals = np.any([column.matches(SUMMARY) for column in table.columns], axis=0)
    table.drop(totals & ~columns["start"].matches(r"\d.*"), "totals")
    table.drop(np.all([column.blank for column in columns.values()], axis=0), "no name or times")
    rows = table.rows
    if not 0 < rows.sum() <= _MOST_SHIFTS:
        raise InputError(f"it has {rows.sum():,} shifts; give 1 to {_MOST_SHIFTS:,}")

    places = np.flatnonzero(rows).tolist()

    def read(role: str, parse: Callable[[str], float], problem: str) -> np.ndarray:
        values = np.zeros(len(rows))
        values[rows] = [parse(tidy(columns[role].cell(row))) for row in places]
        columns[role].refuse(np.isnan(values), problem)
        return values

    def doubt(role: str, odd: np.ndarray, problem: str) -> None:
        if (odd & rows).any():
            table.log.warn(columns[role].blame(odd & rows, problem))

    start = read("start", _time_of_day, "is not a time of day, such as 08:30") % DAY
    if "end" in columns:
        end = read("end", _time_of_day, "is not a time of day")
        length = DAY - (start - end) % DAY
        morning = (end >= _HOUR) & (end <= start) & (start < 13 * _HOUR)
        doubt(
            "end",
            odd := morning & ~columns["end"].matches(r".*m\.?"),
            f"was read as the next morning, so {length[odd.argmax()] / _HOUR:g} hours are paid. "
            "If it is in the afternoon, write PM or use a 24-hour clock.",
        )
    else:
        length = read("length", _length, "is not a length up to a day, such as 8h")
    pay = np.ones(len(rows))
    if "pay" in columns:
        pay = read("pay", _pay, "must multiply the hourly cost, as 1.25 or 125% does")
        doubt(
            "pay",
            (pay < _USUAL_PAY[0]) | (pay > _USUAL_PAY[1]),
            "was read as a multiple of the hourly cost. For a premium of 25%, write 125%.",
        )
    shifts: dict[str, Shift] = {}
    for row in places:
        name = tidy(columns["name"].cell(row)) if "name" in columns else ""
        name = name or f"{clock(start[row])}-{clock(start[row] + length[row])}"
        part = Shift(name, ((float(start[row]), float(length[row])),), float(pay[row]))
        if earlier := shifts.get(key(name)):
            table.log.note(f"The rows named {quoted(earlier.name)} are parts of one shift.")
        shifts[key(name)] = _joined(earlier, part) if earlier else part
    return list(shifts.values())


def _by_role(table: SideTable) -> dict[str, Column]:
    """The columns that are read, by what they give. Each of the others is named in a warning."""
    columns: dict[str, Column] = {}
    # A name such as 'start' overrules one such as 'Shift start time'.
    for column in sorted(table.columns, key=lambda column: key(column.name) in _ROLES):
        core = "".join(word for word in words(column.name) if word not in ("shift", "time"))
        if role := _ROLES.get(key(column.name)) or _ROLES.get(core):
            columns[role] = column
    if "start" not in columns or not columns.keys() & {"end", "length"}:
        raise InputError("a table of shifts needs a column 'start', and 'end' or 'length'")
    if columns.keys() >= {"end", "length"}:
        del columns["length" if key(columns["end"].name) == "end" else "end"]
    unused = (c for c in table.columns if c not in columns.values() and not c.blank.all())
    if ignored := [quoted(column.name) for column in unused]:
        table.log.warn(
            f"The schedule ignores the column{'s' * (len(ignored) > 1)} {', '.join(ignored)}. "
            "A shift has only a name, a start, an end or a length, and pay."
        )
    return columns


def _joined(shift: Shift, part: Shift) -> Shift:
    """A shift with a further spell. Spells that meet become one, to cover the period they share."""
    ((first, span),) = part.spells
    if shift.pay != part.pay or any(
        (first - other) % DAY < long or (other - first) % DAY < span for other, long in shift.spells
    ):
        raise InputError(
            f"the rows named {quoted(shift.name)} are parts of one shift, so they must have the "
            "same pay and must not overlap; give each shift its own name"
        )
    apart, place = [], len(shift.spells)
    for at, (other, long) in enumerate(shift.spells):
        if (other + long) % DAY == first:
            first, span, place = other, span + long, min(place, at)
        elif (first + span) % DAY == other:
            span, place = span + long, min(place, at)
        else:
            apart.append((other, long))
    return shift._replace(spells=(*apart[:place], (first, span), *apart[place:]))


def _time_of_day(text: str) -> float:
    """From '8:30' or '4 pm', or a whole hour in any spelling of a number."""
    hour = number_in(text)
    return hour * _HOUR if hour in range(25) else clock_seconds(text)


def _length(text: str) -> float:
    seconds = number_in(text) * _HOUR
    for parse in (seconds_in, clock_seconds):
        seconds = parse(text.replace(",", ".")) if math.isnan(seconds) else seconds
    return seconds if 0 < seconds <= DAY else math.nan


def _pay(text: str) -> float:
    pay = number_in(text or "1", percent=True)
    return pay if 0 < pay <= _MOST_PAY else math.nan
