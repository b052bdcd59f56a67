"""Noticing that a table's columns are periods, as in a pivot table, and not skills."""

import re
from collections.abc import Sequence

import numpy as np

from flexjax._errors import InputError
from flexjax.files._text import listed
from flexjax.files.history.layouts._names import (
    SERIAL_NAME,
    WHEN,
    names_type,
    role_by_name,
    spoken_as,
)
from flexjax.files.history.layouts._rows import Rows
from flexjax.files.history.parsing._numbers import DAY
from flexjax.files.history.parsing._words import MONTH_NUMBER, WEEKDAYS, kind

_SOME, _MANY = 4, 8  # numbered names: fewer than some are as likely to be skills
_SLOTS_A_DAY = (24, 48, 96)
_SMOOTH = 0.7  # von Neumann's ratio. It is 2 in a random order, and below this 1 time in 100


def refuse_periods(
    rows: Rows, labels: list[int], names: list[str], values: list[np.ndarray]
) -> None:
    """Refuse the columns of these `names` and `values` if they are periods, or warn if they may be.

    Skills may be numbered too, so numbered names need another sign: rows that are items and not
    times, or rows of days with a column for each part of the day.
    """
    dated = rows.time is not None and not rows.dateless
    periods = [name for name in names if _is_period(name) or (not dated and _is_day(name))]
    run = [at for at in _counting_up(names) if not names_type(re.sub(r"\d", " ", names[at]))]
    numbered = [names[place] for place in run]
    items = len(run) >= _SOME and rows.time is None and _are_items(rows, labels)
    if items and len(run) >= max(_MANY, rows.kept.sum()):
        periods = numbered
    if len(periods) > 1:
        rows.log.unused |= dict.fromkeys(periods, "looks like a period")
        raise InputError(_across(periods, "look like"))
    hours = len(run) >= _MANY and dated and not (rows.times(rows.kept) % DAY).any()
    if hours and len(run) not in _SLOTS_A_DAY:
        figures = np.nan_to_num([values[place] for place in run], posinf=0, neginf=0)
        hours = _rises_and_falls(figures.mean(axis=1))
    if items or hours:
        rows.log.warn(f"They were read as skills, but {_across(numbered, 'may be')}.")


def _are_items(rows: Rows, labels: list[int]) -> bool:
    """Whether each row has a label of its own, and no sign of being a period or a scenario."""
    for name in rows.table.names:
        if role_by_name(name) == WHEN or re.fullmatch(SERIAL_NAME, spoken_as(name)):
            return False
    return any(
        len(np.unique(column.codes[rows.kept & ~column.blank])) == rows.kept.sum()
        and not _is_period(column.cell(int(rows.kept.argmax())))
        for column in (rows.columns[index] for index in labels)
    )


def _across(periods: list[str], verb: str) -> str:
    return (
        f"the columns {listed(periods, 3)} {verb} periods, not skills: days or times run "
        "across the table. Unpivot it, so that each interval is a row with its full date. "
        "If they are skills after all, name them with --columns"
    )


def _is_period(name: str) -> bool:
    spoken = spoken_as(name)
    return (
        kind(name) in ("date", "clock")
        or spoken in MONTH_NUMBER
        or (len(spoken) > 2 and any(day.startswith(spoken) for day in WEEKDAYS))
        or bool(re.fullmatch(r"20[0-3]\d|(week|day|month|hour) ?\d+", spoken))
    )


def _is_day(name: str) -> bool:
    """A day with no year, such as '3-Mar', 'Mon 3' or '3/14'."""
    parts = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)", "", name.casefold()))
    numbers = [int(part) for part in parts if part.isdecimal()]
    named = [part for part in parts if not part.isdecimal()]
    if not numbers or len(numbers) > 2 or not all(1 <= number <= 31 for number in numbers):
        return False
    return all(map(_is_period, named)) if named else len(numbers) == 2 and min(numbers) <= 12


def _counting_up(names: Sequence[str]) -> list[int]:
    """The places of the most names that differ only by a number that rises in even steps."""
    families: dict[tuple[str, str], dict[int, int]] = {}
    for place, name in enumerate(names):
        if found := re.fullmatch(r"(.*?)(\d{1,9})(\D*)", name):
            families.setdefault((found[1], found[3]), {})[place] = int(found[2])
    steps = ((own, set(np.diff([*own.values()]).tolist())) for own in families.values())
    rising = ([*own] for own, step in steps if len(step) == 1 and min(step) > 0)
    return max(rising, key=len, default=[])


def _rises_and_falls(means: np.ndarray) -> bool:
    """Whether each figure is near the last, with a peak inside, as a day's hours are."""
    inside = 0 < means.argmax() < len(means) - 1
    return bool(inside and np.mean(np.diff(means) ** 2) < _SMOOTH * means.var())
