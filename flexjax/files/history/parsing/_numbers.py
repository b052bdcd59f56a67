"""Numbers with any decimal or thousands mark, and durations, which always carry a unit."""

import datetime as dt
import math
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flexjax._errors import InputError
from flexjax.files._figures import LARGEST
from flexjax.files._text import quoted
from flexjax.files.history._doubts import Way
from flexjax.files.history._log import Log
from flexjax.files.history.parsing._column import Column, matching

_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
DAY = 86_400
UNITS = {
    name: seconds
    for names, seconds in {
        "ms millis milliseconds": 0.001,
        "s sec secs second seconds": 1,
        "m min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": DAY,
        "w week weeks": 7 * DAY,
    }.items()
    for name in names.split()
}
_PART = r"(\d+(?:\.\d+)?|\.\d+) ?([a-z]+) ?"


def _pattern(decimal: str) -> str:
    mark = "[ '’,]" if decimal == "." else "[ '’.]"
    grouped = rf"[1-9]\d{{0,2}}({mark}\d{{3}})+|[1-9]\d?({mark}\d\d)+{mark}\d{{3}}"  # and lakhs
    return rf"[-+]?((\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?|[-+]?inf(inity)?"


def plain(values: pa.Array) -> pa.Array:
    """Text with full-width digits, no-break spaces and minus signs as ASCII."""
    if pc.all(pc.string_is_ascii(values)).as_py() is not False:
        return values
    return pc.replace_substring(pc.utf8_normalize(values, "NFKC"), "−", "-")


def as_floats(text: pa.Array) -> np.ndarray:
    """Numbers from text with a decimal point or comma, and no thousands marks."""
    return pc.replace_substring(text, ",", ".").cast(pa.float64()).to_numpy()


def parse_numbers(column: Column, decimal: str) -> np.ndarray:
    """[rows] the column's numbers, with NaN where a cell holds none."""
    values = plain(column.values)
    valid = matching(values, _pattern(decimal))
    text = values.filter(valid)
    for mark in " '’" + ("," if decimal == "." else "."):
        text = pc.replace_substring(text, mark, "")
    numbers = np.full(len(values), np.nan)
    numbers[valid] = as_floats(pc.utf8_ltrim(text, "+"))
    numbers[np.abs(numbers) > LARGEST] = np.inf  # so that no sum overflows
    return numbers[column.codes]


def number_in(text: str, percent: bool = False) -> float:
    """A small number with either decimal mark, such as '0,8' or '1E+00'; NaN for anything else.

    If it may be a `percent`, '80%' is 0.8.
    """
    text = text.strip().lower().replace(",", ".")
    digits = text.removesuffix("%").rstrip() if percent else text
    if not re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", digits):
        return math.nan
    return float(digits) / (1 if digits == text else 100)


def find_decimal(
    columns: Sequence[Column], rows: np.ndarray, comma_separated: bool, log: Log
) -> str:
    """The decimal mark that the cells prove. 1.234 and 1,234 alone prove nothing."""
    votes = {".": 0, ",": 0}
    doubts = []
    for column in columns:
        values = plain(column.values)
        point, comma = (matching(values, _pattern(mark))[column.codes] & rows for mark in votes)
        votes["."] += int((point & ~comma).sum())
        votes[","] += int((comma & ~point).sum())
        if (doubtful := matching(values, _EITHER)[column.codes] & rows).any():
            doubts.append((column, doubtful))
    if any(votes.values()):
        return "." if votes["."] >= votes[","] else ","
    for column, doubtful in doubts:
        # Commas between cells go with decimal points, unless 980 stands beside 1.020.
        dotted = doubtful & column.matches(r".*\..*")
        if not comma_separated or (dotted.any() and (column.matches(r"\d{3}") & rows).any()):
            column.refuse(
                doubtful,
                "may have a decimal mark or a thousands mark; "
                "name the decimal mark with --decimal point or --decimal comma",
                Way("1.234 is a little over 1", {"decimal": "point"}),
                Way("1,234 is a little over 1", {"decimal": "comma"}),
            )
        log.note("A point was read as the decimal mark, and a comma as thousands (--decimal).")
    return "."


def check_amounts(column: Column, numbers: np.ndarray, rows: np.ndarray) -> None:
    """Refuse any filled cell among `rows` that is not a finite number of at least 0."""
    column.refuse(
        rows & np.isnan(numbers) & ~column.blank,
        "is not a number; correct it, leave its row out with --where, or check --decimal",
    )
    column.refuse(rows & np.isinf(numbers), f"is infinite, or past {LARGEST:g}")
    column.refuse(rows & (numbers < 0), "is negative")


def seconds_in(text: str) -> float:
    """The seconds in '180s', '3 min', '1h30min' or '0:03:00'; NaN for anything else."""
    text = text.strip().lower()
    if clock := re.fullmatch(r"(\d*):([0-5]\d):([0-5]\d(?:\.\d+)?)", text):
        return 3600 * float(clock[1] or 0) + 60 * float(clock[2]) + float(clock[3])
    if not re.fullmatch(f"({_PART})+", text):
        return math.nan
    return sum(float(size) * UNITS.get(unit, math.nan) for size, unit in re.findall(_PART, text))


def parse_duration(value: object, flag: str) -> float:
    """The seconds in the value of an option, which must be positive and carry a unit."""
    seconds = value.total_seconds() if isinstance(value, dt.timedelta) else seconds_in(str(value))
    if not 0 < seconds <= 1000 * DAY:
        raise InputError(
            f"{flag} {quoted(str(value))} must be a positive duration with its unit, "
            "such as 180s, 3min, 1h or 1d"
        )
    return seconds


def show_duration(seconds: float) -> str:
    """'30min', '1d' or '187.5s': the largest unit that gives a whole number."""
    for unit in ("d", "h", "min"):
        if seconds % UNITS[unit] == 0:
            return f"{seconds / UNITS[unit]:.0f}{unit}"
    return f"{round(seconds, 1):g}s"
