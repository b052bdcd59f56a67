"""Telling skills from dates, identifiers, totals and measures in a file with no --columns.

A column that is plainly something else is left out, with the reason. One that may be is refused.
"""

import re
from collections.abc import Iterator

import numpy as np

from flexjax._errors import InputError
from flexjax.files._text import as_list, flag_value, listed, quoted
from flexjax.files.history._doubts import Misfit, Way
from flexjax.files.history._log import Log
from flexjax.files.history.layouts._names import named_total, outcome_of, spoken_as
from flexjax.files.history.layouts._values import unlike_counts
from flexjax.files.history.parsing._words import TOTAL

# HR is a department and NO a country, so for these names the values decide.
_SHORT = "hr|hh|yr|fy|wk|kw|ds|dt|ts|t|i|n|no|nr|num|number|"
_THING = "ticket|call|case|order|customer|account|agent|phone|site|store|branch|region|queue|team"
_FLAG = r"(is|has) .*|(.* )?(holiday|weekend|workday|workingday|promo|promotion|flag|open|closed)"
_ASK = "name the skills with --columns"
_MOST_OF = 0.8  # of a total: what its parts come to, if only some small ones are not shown


def choose_skills(names: list[str], values: list[np.ndarray], log: Log) -> list[int]:
    """Which of the numeric columns are skills. `values` has NaN for a blank cell."""
    kept, problems = [], []
    for index, (name, column) in enumerate(zip(names, values, strict=True)):
        figures = column[np.isfinite(column)]
        if role := _role_by_values(name, figures, first=index == 0):
            log.leave_column(name, role)
        elif doubt := _doubt_of(name, figures, first=index == 0):
            log.unused[name] = doubt
            problems.append(f"column {quoted(name)} {doubt}")
        else:
            kept.append(index)
    filled = [np.nan_to_num(column, posinf=0, neginf=0) for column in values]
    sums = np.array([column.sum() for column in filled])
    for index in sorted(kept, key=lambda index: sums[index]):
        if index not in kept or not (parts := _parts_of(index, kept, names, filled, sums)):
            continue
        outcomes = {outcome_of(names[part]) for part in parts}
        if len(outcomes) > 1 and None not in outcomes and not outcome_of(names[index]):
            for part in sorted(parts):  # answered and abandoned calls: the demand is their sum
                log.leave_column(names[part], f"a part of {quoted(names[index])}")
                kept.remove(part)
            continue
        log.leave_column(names[index], "a total of other columns")
        kept.remove(index)
        exact = adds_up(filled[index], np.sum([filled[part] for part in parts], axis=0))
        if not exact and not named_total(names[index]):
            log.warn(near_total(names[index], [names[part] for part in sorted(parts)]))
    overlaps = dict(_overlaps(kept, names, filled))
    log.unused |= {names[index]: problem for index, problem in overlaps.items()}
    problems += [f"column {quoted(names[index])} {problem}" for index, problem in overlaps.items()]
    rest, when = _likely_skills(kept, [*overlaps], names, filled, log)
    likely = warn_of_measures([names[i] for i in rest], [values[i] for i in rest], log)
    if not problems:
        return kept
    choice = f", from {listed([quoted(names[index]) for index in kept], 30)}" if overlaps else ""
    ways = [Way(when, {"columns": as_list(likely)})] if likely else []
    raise Misfit(f"{problems[0]}; {_ASK}{choice}", *ways)


def _likely_skills(
    kept: list[int], overlaps: list[int], names: list[str], values: list[np.ndarray], log: Log
) -> tuple[list[int], str]:
    """The `kept` columns that hold the demand without the `overlaps`, if any, and when they do."""
    rest = [index for index in kept if index not in overlaps]
    when = "the other columns are the skills"
    for index in overlaps:
        if named_total(names[index]) and not outcome_of(names[index]):
            parts = _making_up(values[index], rest, values)
            apart = f"not needed to make up {quoted(names[index])}"
            log.unused |= {names[other]: apart for other in rest if parts and other not in parts}
            rest, when = parts, f"the skills are the parts of {quoted(names[index])}"
        elif sum(values[other].sum() for other in rest) < _MOST_OF * values[index].sum():
            rest = []  # they cannot hold the calls that it counts
    return rest, when


def warn_of_measures(names: list[str], values: list[np.ndarray], log: Log) -> list[str]:
    """Warn of skills that may be lines or handle times, and return the names of the others."""
    odd = {names[place]: why for place, why in unlike_counts(values).items()}
    others = [name for name in names if name not in odd]
    if not (odd and others):
        return names
    log.unused |= odd
    was = "was read as a skill, but it is" if len(odd) == 1 else "were read as skills, but they are"
    log.warn(
        f"{listed([quoted(name) for name in odd])} {was} {' or '.join(sorted({*odd.values()}))}. "
        f"To leave out a number of lines or a handle time, say --columns {flag_value(*others)}.",
        {"columns": as_list(others)},
    )
    return others


def adds_up(total: np.ndarray, parts: np.ndarray) -> bool:
    """Whether `total` is the sum `parts` throughout, to within what rounding explains."""
    whole = (total == total.round()).all() and (parts == parts.round()).all()
    return bool(total.any() and np.allclose(total, parts, rtol=0 if whole else 2e-3, atol=1e-9))


def nearly_adds_up(total: np.ndarray, parts: np.ndarray) -> bool:
    """Whether `total` is the sum `parts`, or nearer to it than a skill would be by chance.

    Either most rows match, or the misses are small beside the total, its own variation and the
    noise of counting: independent Poisson counts differ with a variance equal to their sum.
    """
    if adds_up(total, parts):
        return True
    miss = (total - parts)[busy := (total > 0) | (parts > 0)]
    if len(miss) < 5 or len(np.unique(total[busy][:1000])) < 4:
        return False
    if (miss == 0).sum() >= max(12, 0.8 * len(miss)):
        return True
    small = np.abs(miss).sum() <= 0.03 * total.sum() and miss.std() <= total[busy].std() / 4
    return bool(small and (miss**2).sum() <= 0.05 * (total + parts).sum())


def near_total(name: str, parts: list[str]) -> str:
    """The warning for a total that was told by its values alone, though they do not all agree."""
    return (
        f"{quoted(name)} is nearly the sum of {listed([quoted(part) for part in parts])}, and was "
        f"left out as their total. If it is a skill, {_ASK}."
    )


def _role_by_values(name: str, values: np.ndarray, first: bool) -> str | None:
    spoken, steps = spoken_as(name), np.diff(values)
    whole = len(steps) > 0 and not (values % 1).any()
    rising = whole and ((steps > 0).all() or np.isin(steps, (0, 1)).mean() > 0.8)
    counts = first and _counts_rows(values, first) and values[0] <= 1
    if counts or (rising and re.fullmatch(_SHORT, spoken)):
        return "counts rows or periods"
    if re.fullmatch(_FLAG, spoken) and np.isin(values, (0, 1)).all():
        return "a yes-or-no flag"
    return None


def _counts_rows(values: np.ndarray, first: bool) -> bool:
    return len(values) >= (5 if first else 8) and (np.diff(values) == 1).all() and not values[0] % 1


def _doubt_of(name: str, values: np.ndarray, first: bool) -> str | None:
    """Why a column may not be demand, where that is not sure enough to leave it out."""
    if not name:
        return "holds numbers, but has no name"
    if not len(values) or (values % 1).any():
        return None
    doubt = "a count of rows" if _counts_rows(values, first) else _doubt(values, np.diff(values))
    if len(values) > 2 and re.fullmatch(_THING, spoken_as(name)):
        different = len(np.unique(values))
        if different == 1 or (different == len(values) and values.min() >= 1000):
            doubt = "identifiers"
    return doubt and f"looks like {doubt}, not demand"


def _doubt(values: np.ndarray, steps: np.ndarray) -> str | None:
    low, high = values.min(), values.max()
    ordered = len(values) >= 3 and bool((steps >= 0).all() or (steps <= 0).all())
    day, month = values % 100, values // 100 % 100
    dates = low >= 10_101 and ((day >= 1) & (day <= 31) & (month >= 1) & (month <= 12)).all()
    months = 190_001 <= low <= high <= 210_012 and ((day >= 1) & (day <= 12)).all()
    serials = 30_000 <= low < high <= 60_000 and ordered and np.abs(steps).max() <= 31
    if ((dates or months) and len(values) >= 3) or serials:
        return "dates"
    if 1990 <= low <= high <= 2060 and len(values) >= 3 and np.isin(np.abs(steps), (0, 1)).all():
        return "years" if low < high or low % 100 else None
    if len(values) >= 20 and ordered and np.count_nonzero(steps) >= 15 and low >= 1000:
        return "identifiers or a running total"
    if len(values) >= 12 and low <= 1 and (steps == 1).mean() >= 0.75:
        return "a count of days or hours"
    if len(values) >= 5 and low >= 1e8 and high < 10 * low and (values % 10).any():
        return "identifiers"
    return None


def _parts_of(
    index: int, kept: list[int], names: list[str], values: list[np.ndarray], sums: np.ndarray
) -> list[int]:
    """The columns of which one is the total, if any: all others, or those next to it on a side."""
    others = [other for other in kept if other != index]
    named, total = named_total(names[index]), values[index]
    before = [other for other in reversed(others) if other < index]
    runs = before, [other for other in others if other > index], others
    if named or len(np.unique(total[:1000])) >= 4:  # fewer would not rule out chance
        for agrees, tolerance in ((adds_up, 2e-3), (nearly_adds_up, 0.1)):
            for run in runs:
                for size in np.flatnonzero(np.isclose(sums[run].cumsum(), sums[index], tolerance)):
                    parts = [values[other] for other in run[: size + 1]]
                    several = sum(bool(part.any()) for part in parts) > 1
                    alone = named and agrees is adds_up
                    if (several or alone) and agrees(total, np.sum(parts, axis=0)):
                        return run[: size + 1]
    return others if re.fullmatch(TOTAL, spoken_as(names[index])) else []


def _making_up(total: np.ndarray, rest: list[int], values: list[np.ndarray]) -> list[int]:
    """The first of the `rest` that fit within a `total` together, if they come to most of it."""
    parts: list[int] = []
    left = total
    for index in rest:
        if (values[index] > left).any():
            break
        parts, left = [*parts, index], left - values[index]
    return parts if len(parts) > 1 and left.sum() <= (1 - _MOST_OF) * total.sum() else []


def refuse_overlap(names: list[str], values: list[np.ndarray]) -> None:
    """Refuse columns that may count the same calls, which would overstate demand."""
    for index, problem in _overlaps(list(range(len(names))), names, values):
        choice = listed([quoted(name) for name in names], 30)
        raise InputError(f"column {quoted(names[index])} {problem}; {_ASK}, from {choice}")


def _overlaps(
    kept: list[int], names: list[str], values: list[np.ndarray]
) -> Iterator[tuple[int, str]]:
    """Each of the `kept` columns that may count another's calls, and how."""
    if len({outcome_of(names[index]) for index in kept}) > 1:
        outcomes = [index for index in kept if outcome_of(names[index])]
        yield from ((index, "may count the same calls as another") for index in outcomes)
        kept = [index for index in kept if index not in outcomes]
    parts = [values[index] for index in kept if not named_total(names[index])]
    for index in kept:
        if named_total(names[index]) and any(p.any() and (p <= values[index]).all() for p in parts):
            yield index, "may be a total of others"
    spoken = {index: spoken_as(names[index]) for index in kept}
    for part, name in spoken.items():
        for whole, other in spoken.items():
            if name.startswith(other + " ") and (values[part] <= values[whole]).all():
                yield part, f"may be part of {quoted(names[whole])}"
