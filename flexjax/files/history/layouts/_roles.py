"""Telling skills from dates, identifiers, totals and measures in a file with no --columns.

A column that is plainly something else is left out, with the reason. One that may be is refused.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import numpy as np

from flexjax._errors import InputError
from flexjax.files._text import as_list, flag_value, listed, quoted, words
from flexjax.files.history._doubts import Misfit, Way
from flexjax.files.history._log import Log
from flexjax.files.history.formats._table import Table
from flexjax.files.history.layouts._values import counting_up, rises_and_falls, unlike_counts
from flexjax.files.history.parsing._times import MOST_MIDNIGHTS
from flexjax.files.history.parsing._words import END, MONTH_NUMBER, TOTAL, WEEKDAYS, kind

_DATE = "date|datum|fecha|data|datetime|timestamp|time|when|day|tag|jour|week|month|period"
_HOUR = "hour|hhmm|stunde|heure|hora|uhrzeit|time"
_CALENDAR = (
    f"{_DATE}|{_HOUR}|year|jahr|année|annee|año|ano|monat|mois|mes|woche|semaine|semana"
    "|dia|día|quarter|qtr|weekday|dow|doy|dayofweek|dayofyear|weeknum|minute|interval|slot|shift"
    "|season|epoch|yyyymm|yyyymmdd|yearmonth"
)
_FILLER = "of|the|in|no|nr|num|number|index|start|starting|end|ending|iso|fiscal|calendar|half|key"
_IDENTIFIER = (
    r"(.* )?(id|uid|ids|idx|index|key|ref|code|zip|postcode|ani|dnis|extension)|#|(id|unnamed) .*"
    r"|.* (no|nr|num|number)|(call|ticket|row|record|agent|customer|user|case|order|site)(id|no|nr)"
)
# HR is a department and NO a country, so for these names the values decide.
_SHORT = "hr|hh|yr|fy|wk|kw|ds|dt|ts|t|i|n|no|nr|num|number|"
_THING = "ticket|call|case|order|customer|account|agent|phone|site|store|branch|region|queue|team"
_SERIAL_NAME = r"row|line|record|scenario|sample|obs|observation|seq|run|index level 0|level 0"
_MEASURE = (
    r"(.* )?(aht|asa|acw|sl|sla|csat|nps|avg|average|mean|median|std|stdev|pct|percent|percentage"
    r"|%|ratio|duration|seconds|secs?|occupancy|utili[sz]ation|shrinkage|temperature|temp|lat"
    r"|latitude|lon|longitude|service level|cumulative|ytd"
    r"|(handle|handling|talk|wait|waiting|hold|wrap|response|queue|service|ser|q) time)( .*)?"
    r"|.* (rate|score)|price|cost|revenue|weight|probability|agents|staff|fte|headcount"
    r"|(#|numberof|(number|num|no|nr|n) ).*(agents|staff|operators|seats|lines|trunks)( .*)?"
)
_FLAG = r"(is|has) .*|(.* )?(holiday|weekend|workday|workingday|promo|promotion|flag|open|closed)"
_OUTCOME = r"(.* )?(answered|handled|abandoned|abandons|forecast)( .*)?"
_TYPE = r"(.* )?(skill|queue|type|topic|category|product|service|language|department|split)s?( .*)?"
_NOT_TYPE = r"(.* )?(agent|user|customer|caller|outcome|status|result|answered|resolved)( .*)?"
_OF_DAY = f"({_HOUR})( of day)?"
_ASK = "name the skills with --columns"
WHEN = "says when"
_NEARLY_ALL = 0.8  # of a column of durations are under an hour, which is a 24th of the day
_FEWEST_PERIODS, _MANY_PERIODS = 4, 8  # numbered names: for a warning, and for a refusal
_SLOTS_A_DAY = (24, 48, 96)
_MOST_OF = 0.8  # of a total: what its parts come to, if only some small ones are not shown


def find_time(table: Table, skills: list[int]) -> list[int]:
    """The columns that appear to say when, in the order in which `parse_times` takes them."""
    free = [index for index in range(len(table.names)) if index not in skills]

    def first(held: str, pattern: str = ".*") -> list[int]:
        named = (i for i in free if re.fullmatch(pattern, _spoken(table.names[i])))
        return [index for index in named if table.kinds[index] == held][:1]

    month = first("number", "month") or first("text", "month")
    parts = first("number", "year") + month + first("number", "day")
    date = first("date") or (parts if len(parts) == 3 else [])
    date = date or first("number", f"(.* )?(date|datum|fecha|timestamp|datetime)|{_DATE}")
    if not date:
        return find_clock(table, skills)
    days = [day for day in zip(*map(table.preview, date), strict=False) if "".join(day).strip()]
    if len(set(days)) == len(days) or len(_odd_times(day[0] for day in days)) > MOST_MIDNIGHTS:
        return date  # it says when by itself, so a column such as 0:03:20 is a duration
    return date + find_clock(table, skills + date)


def find_clock(table: Table, taken: Sequence[int]) -> list[int]:
    """The column, if there is one besides those `taken`, that holds each row's time of day."""
    free = {i: _spoken(name) for i, name in enumerate(table.names) if i not in taken}
    free = {i: name for i, name in free.items() if not re.fullmatch(_MEASURE, name)}
    clocks = [i for i in free if table.kinds[i] == "clock" and not holds_durations(table, i)]
    hours = [i for i in free if table.kinds[i] == "number" and re.fullmatch(_OF_DAY, free[i])]
    return (sorted(clocks, key=lambda i: bool(re.fullmatch(END, free[i]))) + hours)[:1]


def holds_durations(table: Table, index: int) -> bool:
    """Whether a column's times, such as 0:03:20, are nearly all too short to be times of day."""
    short = r"0?0:\d\d:\d\d([.,]\d+)?"
    cells = [cell.strip() for cell in table.preview(index) if cell.strip()]
    if not cells or np.mean([bool(re.fullmatch(short, cell)) for cell in cells]) < _NEARLY_ALL:
        return False
    column = table.load([index])[index]  # a log may begin at midnight
    odd_seconds = ~column.matches(r".*:00") & ~column.blank
    return bool(odd_seconds.any() and column.matches(short)[~column.blank].mean() >= _NEARLY_ALL)


def _odd_times(stamps: Iterable[str]) -> set[str]:
    """The times of day in `stamps` that are not on the hour, which no other column could refine."""
    times = (time for stamp in stamps for time in re.findall(r"\d\d?:\d\d", stamp)[:1])
    return {time for time in times if not time.endswith(":00")}


def role_by_name(name: str) -> str | None:
    """Why a column of numbers with this name is not a skill, if it is not."""
    spoken = _spoken(name)
    core = [word for word in spoken.split() if not re.fullmatch(_FILLER, word)]
    if core and (
        all(re.fullmatch(_CALENDAR, word) for word in core)
        or (re.fullmatch("date|timestamp|year|month|weekday", core[-1]) and "per" not in core)
    ):
        return WHEN
    if re.fullmatch(f"{_IDENTIFIER}|{_SERIAL_NAME}", spoken):
        return "an identifier"
    return "a measure, not demand" if re.fullmatch(_MEASURE, spoken) else None


def refuse_periods(
    names: list[str], values: list[np.ndarray], rows: Literal["days", "items", "other"], log: Log
) -> None:
    """Refuse columns that are periods, or warn if they may be. `rows` says what a row is.

    Skills may be numbered too, so numbered names need another sign: rows that are named items and
    not times, or rows of days with a column for each part of the day.
    """
    run = [place for place in counting_up(names) if not names_type(re.sub(r"\d", "", names[place]))]
    numbered, count = [names[place] for place in run], len(values[0])
    if rows == "items" and len(run) >= max(_MANY_PERIODS, count):
        _refuse_across(numbered, log)
    means = np.array([np.nan_to_num(values[place], posinf=0, neginf=0).mean() for place in run])
    hours = len(run) in _SLOTS_A_DAY or (len(run) >= _MANY_PERIODS and rises_and_falls(means))
    if hours if rows == "days" else rows == "items" and len(run) >= _FEWEST_PERIODS:
        log.warn(f"These were read as skills, but {_across(numbered, 'may be')}.")


def _refuse_across(periods: list[str], log: Log) -> None:
    log.unused |= dict.fromkeys(periods, "looks like a period")
    raise InputError(_across(periods, "look like"))


def _across(periods: list[str], verb: str) -> str:
    return (
        f"the columns {listed(periods, 3)} {verb} periods, not skills: days or times run "
        "across the table. Unpivot it, so that each interval is a row with its full date. "
        "If they are skills after all, name them with --columns"
    )


def choose_skills(names: list[str], values: list[np.ndarray], dated: bool, log: Log) -> list[int]:
    """Which of the numeric columns are skills. `values` has NaN for a blank cell."""
    periods = [name for name in names if _is_period(name) or (not dated and _is_day(name))]
    if len(periods) > 1:
        _refuse_across(periods, log)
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
        outcomes = {_outcome(names[part]) for part in parts}
        if len(outcomes) > 1 and None not in outcomes and not _outcome(names[index]):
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
    rest = [index for index in kept if index not in overlaps]
    if not problems:
        warn_of_measures([names[i] for i in rest], [values[i] for i in rest], log)
        return kept
    when = "the other columns are the skills"
    for total in (index for index in overlaps if named_total(names[index])):
        parts = _making_up(filled[total], rest, filled)
        apart = f"not needed to make up {quoted(names[total])}"
        log.unused |= {names[index]: apart for index in rest if parts and index not in parts}
        rest, when = parts, f"the skills are the parts of {quoted(names[total])}"
    likely = warn_of_measures([names[i] for i in rest], [values[i] for i in rest], log)
    choice = listed([quoted(names[index]) for index in kept], 30)
    raise Misfit(
        f"{problems[0]}; {_ASK}" + f", from {choice}" * bool(overlaps),
        *[Way(when, {"columns": as_list(likely)})] * bool(likely),
    )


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


def names_type(name: str) -> bool | None:
    """Whether a column of labels is named as the skill; None if its name does not say."""
    if re.fullmatch(_NOT_TYPE, _spoken(name)):
        return False
    return True if re.fullmatch(_TYPE, _spoken(name)) and not role_by_name(name) else None


def names_hours(name: str) -> bool:
    """Whether a column is named as the hour of the day. Numbers under 'time' may count steps."""
    return _spoken(name) != "time" and bool(re.fullmatch(_OF_DAY, _spoken(name)))


def names_handle_time(name: str) -> bool:
    return bool(re.search(r"\baht\b|handl.*time", _spoken(name)))


def names_seconds(name: str) -> bool:
    """Whether a name ends in the symbol for seconds, as 'talk_s' and 'Wait (ms)' do."""
    return bool(re.fullmatch(r".+(_m?s| [(\[]m?s[)\]])", name))


def offered(names: Sequence[str]) -> list[str]:
    """Among columns that count calls by outcome, the names of those that do not."""
    return [name for name in names if not _outcome(name)] if any(map(_outcome, names)) else []


def is_answered(name: str) -> bool:
    """Whether a column is named as the number of calls that were served."""
    return _outcome(name) in ("answered", "handled") and not role_by_name(name)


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


def named_total(name: str) -> bool:
    """Whether a name has a word such as 'total' or 'all'. '=SUM(A1)' does not count."""
    said = (re.fullmatch(f"{TOTAL}|all|tot|overall|combined", word) for word in words(name))
    return any(said) and "=" not in name


def _spoken(name: str) -> str:
    return " ".join(words(name))


def _is_period(name: str) -> bool:
    spoken = _spoken(name)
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


def _outcome(name: str) -> str | None:
    found = re.fullmatch(_OUTCOME, _spoken(name))
    return found[2] if found else None


def _role_by_values(name: str, values: np.ndarray, first: bool) -> str | None:
    spoken, steps = _spoken(name), np.diff(values)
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
    if len(values) > 2 and re.fullmatch(_THING, _spoken(name)):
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
    return others if re.fullmatch(TOTAL, _spoken(names[index])) else []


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
    if len({_outcome(names[index]) for index in kept}) > 1:
        outcomes = [index for index in kept if _outcome(names[index])]
        yield from ((index, "may count the same calls as another") for index in outcomes)
        kept = [index for index in kept if index not in outcomes]
    parts = [values[index] for index in kept if not named_total(names[index])]
    for index in kept:
        if named_total(names[index]) and any(p.any() and (p <= values[index]).all() for p in parts):
            yield index, "may be a total of others"
    spoken = {index: _spoken(names[index]) for index in kept}
    for part, name in spoken.items():
        for whole, other in spoken.items():
            if name.startswith(other + " ") and (values[part] <= values[whole]).all():
                yield part, f"may be part of {quoted(names[whole])}"
