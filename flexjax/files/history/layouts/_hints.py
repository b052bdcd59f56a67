"""Guessing the flags for a table whose rows are calls, or counts for a time and a type."""

import numpy as np

from flexjax._limits import MAX_SKILLS
from flexjax.files._text import as_list
from flexjax.files.history._doubts import Way
from flexjax.files.history._options import NO_TYPE
from flexjax.files.history.layouts._names import (
    WHEN,
    names_seconds,
    names_type,
    offered,
    role_by_name,
)
from flexjax.files.history.layouts._rows import Rows
from flexjax.files.history.layouts._values import unlike_counts
from flexjax.files.history.layouts._when import find_clock
from flexjax.files.history.parsing._numbers import DAY
from flexjax.files.history.parsing._times import spacing

_FEW = 8  # labels: so few may be skills however short the file is
_USUAL = 30  # labels: more are as likely to be agents or trunks as skills
_ROWS_PER_TYPE = 10  # on average: with fewer, the labels are identifiers
_SHORTEST_ROW = 300  # seconds: a finer step is that of a log whose stamps were rounded
_MOST_LOST = 0.25  # of the calls offered: a column that falls shorter may be another skill
_ENOUGH_ROWS = 100_000  # to see whether rows repeat


def likely_types(rows: Rows, labels: list[int]) -> dict[int, bool]:
    """Those columns of `labels` that may name the skill, the likeliest first.

    Each has whether it is likely enough to be given in a hint.
    """
    ranks, count = {}, int(rows.kept.sum())
    for index in labels:
        column = rows.columns[index]
        named, role = names_type(column.name), role_by_name(column.name)
        different = int(np.count_nonzero(np.bincount(column.codes[rows.kept & ~column.blank])))
        if different <= MAX_SKILLS and role != WHEN and (named or different not in (0, count)):
            many = different > max(_FEW, count / _ROWS_PER_TYPE)
            unlikely = named is False or (many and not named)
            ranks[index] = unlikely, not named, different == 1, different > _USUAL, bool(role)
        elif named:  # --top can fold so many
            ranks[index] = False, True, True, True, True
    return {index: not ranks[index][0] for index in sorted(ranks, key=ranks.__getitem__)}


def other_layouts(rows: Rows, times: list[int], labels: list[int], numeric: list[int]) -> list[Way]:
    """The ways to read the rows as calls or as counts that their values allow, likeliest first."""
    table = rows.table
    if not (times := times or _periods(rows, labels)):
        return []
    types = likely_types(rows, [index for index in labels if index not in times])
    skill = next((table.called(index) for index, likely in types.items() if likely), NO_TYPE)
    counts = _likely_counts(rows, [index for index in numeric if index not in times])[:1]

    def way(row: str, when: list[int], **flags: str) -> Way:
        time = as_list([table.called(index) for index in when])
        return Way(f"a row is a {row}", {"time": time, "type": skill, **flags})

    as_counts = [way("count", times, count=count) for count in counts]
    time = rows.times(rows.kept)
    regular = (spacing(time) or 0) >= _SHORTEST_ROW or _are_months(time)
    if counts and (rows.time is None or (regular and _is_tabulated(rows, [*types]))):
        return as_counts
    clock = [] if (time % DAY).any() or rows.time is None else find_clock(table, times + numeric)
    interval = "30min" if clock or (time % DAY).any() else "1d"
    length = {} if rows.options.interval else {"interval": interval}
    return [way("call", times + clock, **length), *as_counts]


def ways_with_repeats(
    rows: Rows, times: list[int], labels: list[int], numeric: list[int]
) -> list[Way]:
    """The ways to read a table whose `numeric` columns may be skills, though its times repeat."""
    wide = [
        Way("such rows are parts of the same demand", {"repeats": "add"}),
        Way("each is a scenario", {"repeats": "keep"}),
    ]
    others = other_layouts(rows, times, labels, numeric)
    others = [way for way in others if way.flags["type"] != NO_TYPE or "count" not in way.flags]
    # Several columns of counts are more likely skills, by site, than the figures of one skill.
    by_site = all("count" in w.flags and not names_type(str(w.flags["type"])) for w in others)
    return wide + others if by_site and len(_likely_counts(rows, numeric)) > 1 else others + wide


def _likely_counts(rows: Rows, numeric: list[int]) -> list[str]:
    """The names of the `numeric` columns that may count the calls offered."""
    values = [numbers[rows.kept] for numbers in rows.numbers(numeric, guess=True)]
    odd, names = unlike_counts(values), [rows.table.called(index) for index in numeric]
    counts = {
        name: np.nan_to_num(values[place], posinf=0, neginf=0)
        for place, name in enumerate(names)
        if place not in odd and not names_seconds(name)
    }
    likely = offered([*counts]) or [*counts]

    def is_answered_part(name: str) -> bool:
        """In any language, the calls answered follow those offered, and are most of them."""
        gaps = ((counts[other] - counts[name], counts[other]) for other in likely)
        return any(
            gap.min() >= 0 and 0 < gap.sum() < _MOST_LOST * whole.sum() and gap.std() < whole.std()
            for gap, whole in gaps
        )

    return [name for name in likely if not is_answered_part(name)]


def _periods(rows: Rows, labels: list[int]) -> list[int]:
    """In a file with no dates, the column that may name the period: by its name, or its place."""
    names = rows.table.names
    named = [index for index, name in enumerate(names) if role_by_name(name) == WHEN]
    spare = [index for index in labels if len(labels) > 1 and not names_type(names[index])]
    return (named + spare)[:1]


def _are_months(time: np.ndarray) -> bool:
    return not (time % DAY).any() and bool((np.diff(np.unique(time)) >= 28 * DAY).all())


def _is_tabulated(rows: Rows, labels: list[int]) -> bool:
    """Whether rows share a time and their `labels` no more than a few sites' or copies would."""
    first = np.flatnonzero(rows.kept)[:_ENOUGH_ROWS]
    keys = [rows.moments[first], *(rows.columns[index].codes[first] for index in labels)]
    repeats = np.unique(keys, axis=1, return_counts=True)[1]
    return bool(repeats.max() <= 2 or repeats.min() == repeats.max() < len(repeats))
