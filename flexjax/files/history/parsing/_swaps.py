"""Dates whose day and month a spreadsheet has swapped.

Given 3/1 to 3/28, one that expects the day first turns the first twelve into January to December
and leaves the rest alone. Rows that were in order then jump about the year.
"""

import numpy as np

from flexjax.files._text import counted, quoted
from flexjax.files.history._log import Log
from flexjax.files.history.parsing._column import Column
from flexjax.files.history.parsing._numbers import DAY

_JUMP = 28  # days: the least by which two days of one month differ once they are swapped
_FEWEST_JUMPS = 3  # that swapping back must close: one or two may be chance


def unswapped(
    seconds: np.ndarray, column: Column, rows: np.ndarray, mend: bool, log: Log
) -> np.ndarray:
    """[rows] `seconds`, with day and month swapped back in each file whose `rows` call for it.

    There is a warning either way. Nothing is changed unless it may `mend`.
    """
    for part, stretch in zip(column.parts, column.stretches, strict=True):
        time = seconds[part]
        days = (time[rows[part] & np.isfinite(time)] // DAY).astype(np.int64)
        jumps = np.abs(np.diff(days)) >= _JUMP
        if jumps.sum() < _FEWEST_JUMPS:
            continue
        mended, fixed = _swap(days)
        left = np.abs(np.diff(mended)) >= _JUMP
        # With no day past the 12th, a row for each month would look just the same.
        if not fixed.any() or (jumps & ~left).sum() < max(_FEWEST_JUMPS, jumps.sum() / 2):
            continue
        row = int(np.flatnonzero(rows[part] & np.isfinite(time))[(mended != days).argmax()])
        fact = (
            f"Dates in {quoted(column.name)}{stretch.where} jump about the year, as if a "
            "spreadsheet had swapped day and month wherever it could"
        )
        if mend and left.sum() <= jumps.sum() / 2:
            known = np.isfinite(time)
            own = (time[known] // DAY).astype(np.int64)
            time[known] += (_swap(own)[0] - own) * DAY
            log.warn(
                f"{fact}. They were swapped back in {counted(int((mended != days).sum()), 'row')}"
                f", so {quoted(column.cell(stretch.start + row))} is "
                f"{np.datetime64(int(time[row] // DAY), 'D')}. --date-order reads them as written."
            )
        else:
            remedy = "export them again, year first" if mend else "leave out --date-order"
            log.warn(f"{fact}. They were read as written; if they were swapped, {remedy}.")
    return seconds


def _swap(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Days since 1970 with day and month swapped, and which of them are too late to be swapped."""
    first = days.min()
    dates = np.arange(first, days.max() + 1).astype("datetime64[D]")
    months, years = dates.astype("datetime64[M]"), dates.astype("datetime64[Y]")
    day, month = (dates - months).astype(int), (months - years).astype(int)
    swapped = (years.astype("datetime64[M]") + day).astype("datetime64[D]") + month
    fixed = day >= 12
    return np.where(fixed, dates, swapped).astype(np.int64)[days - first], fixed[days - first]
