"""Deciding which rows are data: not empty, not totals or footers, and chosen by --where."""

import re
from collections.abc import Sequence

import numpy as np

from flexjax._errors import InputError
from flexjax.files._column import Column
from flexjax.files._durations import DAY
from flexjax.files._log import Log, counted, listed, quoted
from flexjax.files._numbers import check_amounts, find_decimal, parse_numbers
from flexjax.files._options import Options
from flexjax.files._table import Table
from flexjax.files._times import parse_times
from flexjax.files._where import Condition
from flexjax.files._words import STATISTIC, TOTAL

_NAMED_TOTAL = rf"(.*[ :(])?{TOTAL}([ :)].*)?|{STATISTIC}( .*|:)?"


class Rows:
    """The loaded `columns`, with masks over their rows that narrow as reading goes on.

    `kept` rows are data. `witness` rows show that the records cover their day, even if they are
    not kept. `unknown` rows spoil their interval. `time` is in seconds, or None without dates.
    """

    def __init__(self, table: Table, wanted: Sequence[int], options: Options, log: Log) -> None:
        self.table, self.options, self.log = table, options, log
        self._conditions = [Condition.parse(text, table) for text in options.where]
        self.columns = table.load([0, *wanted, *(where.index for where in self._conditions)])
        self.kept = np.ones(len(self.columns[0].codes), bool)
        self.unknown = ~self.kept
        self.time: np.ndarray | None = None
        self._drop_furniture()
        self.witness = self.kept.copy()

    def drop(self, rows: np.ndarray, why: str) -> None:
        """Leave out those of `rows` that are still kept, and say so."""
        found = np.flatnonzero(rows & self.kept) + self.columns[0].first_row
        if len(found):
            few = f"row{'s' * (len(found) > 1)} {listed(found[:5].tolist())}"
            self.log.leave(few if len(found) <= 5 else counted(len(found), "row"), why)
            self.kept = self.kept & ~rows

    def read_times(self, indices: Sequence[int]) -> None:
        """Set `time`, unless the columns do not hold dates."""
        columns = [self.columns[index] for index in indices]
        log = Log()
        time = parse_times(columns, self.kept, self.options.date_order, log)
        if 2 * np.isfinite(time[self.kept]).sum() >= self.kept.sum():
            self.time = time
            self.log.notes += log.notes

    def drop_totals(self, labels: Sequence[int]) -> None:
        """Leave out rows that a cell of the `labels` columns calls a total."""
        # Beside a proper time, only the bare word counts: 'Total Loss' is an insurer's queue.
        undated = np.ones_like(self.kept) if self.time is None else np.isnan(self.time)
        for column in (self.columns[index] for index in labels):
            totals = column.matches(f"{TOTAL}:?")
            if (undated & self.kept).any() and not (self.time is None and self.options.type):
                totals |= undated & column.matches(_NAMED_TOTAL)
            if (self.kept & ~totals).any():
                self.drop(totals, "totals")

    def apply_where(self) -> None:
        """Keep the rows that meet every condition."""
        rows = self.kept
        for where in self._conditions:
            holds = where.holds(self.columns[where.index], rows, self.options, self.table)
            if not (self.kept & ~holds).any():
                self.log.note(f"--where {quoted(where.text)} left no row out.")
            self.drop(~holds, f"--where {quoted(where.text)}")
            if self._chooses_days(holds, rows):
                self.witness &= holds
        if not self.kept.any():
            raise InputError("no row meets --where")

    def require_times(self, indices: Sequence[int]) -> None:
        """Refuse kept rows that have no time, or leave them out if their cell is blank."""
        missing = self.kept if self.time is None else np.isnan(self.time)
        columns = [self.columns[index] for index in indices]
        for column in columns:
            self.require(column, column.blank & missing)
        if len(columns) == 2 and (missing & self.kept).any():
            dates = parse_times(columns[:1], self.kept, self.options.date_order, Log())
            columns[1].refuse(missing & self.kept & np.isfinite(dates), "is not a time of day")
        columns[0].refuse(
            missing & self.kept,
            "is not a date like the others; correct it, leave its row out with --where, "
            "or check --time and --date-order",
        )

    def require(self, column: Column, blank: np.ndarray) -> None:
        """Deal with rows that lack a time or a type, for which zero means nothing."""
        if self.options.blank is None:
            column.refuse(blank & self.kept, "gives no value; --blank skip leaves such rows out")
        self.drop(blank, f"nothing in column {quoted(column.name)}")

    def numbers(self, indices: Sequence[int]) -> list[np.ndarray]:
        """[rows] for each column, with NaN where there is no number. They share a decimal mark."""
        columns = [self.columns[index] for index in indices]
        decimal = self.options.decimal or find_decimal(
            columns, self.kept, self.table.comma_separated, self.log
        )
        return [parse_numbers(column, decimal) for column in columns]

    def demand(self, index: int, numbers: np.ndarray) -> np.ndarray:
        """[rows] checked demand, with blank cells settled by --blank."""
        column = self.columns[index]
        check_amounts(column, numbers, self.kept)
        blank = column.blank & self.kept
        if self.options.blank is None:
            column.refuse(
                blank,
                "is not a number; say --blank zero if there was no demand, "
                "or --blank skip if it is not known",
            )
        elif self.options.blank == "skip":
            self.unknown |= blank
        elif blank.any():
            cells = counted(int(blank.sum()), "blank cell")
            self.log.note(f"Zero was read for {cells} in {quoted(column.name)}.")
        return np.where(self.kept & ~blank, numbers, 0.0)

    def _chooses_days(self, holds: np.ndarray, rows: np.ndarray) -> bool:
        """A condition that never splits a day picks days; the others were not quiet ones."""
        if self.time is None:
            return True
        dated = rows & np.isfinite(self.time)
        inside, outside = (np.unique(self.time[dated & side] // DAY) for side in (holds, ~holds))
        return np.isin(outside, inside[1:-1]).sum() == 0 and len(np.setdiff1d(outside, inside)) > 0

    def _drop_furniture(self) -> None:
        columns = list(self.columns.values())
        filled = sum((~column.blank).astype(np.int16) for column in columns)
        empty = np.logical_and.reduce([column.matches("") for column in columns])
        if len(self.table.names) > 1:
            self.drop(empty, "empty")
            self.drop(np.equal(filled, 0), "no values")
        else:  # in a lone column, an empty line between values is a blank cell
            self.drop(np.logical_and.accumulate(empty[::-1])[::-1], "empty")
        header = [column.matches(re.escape(column.name)) for column in columns if column.name]
        if header:
            self.drop(np.logical_and.reduce(header), "the header again")
        if len(columns) > 1:
            lone = np.equal(filled, 1) & columns[0].matches(r"(?s).*(\pL{3}|```|---).*")
            last = np.logical_and.accumulate((lone | ~self.kept)[::-1])[::-1]
            self.drop(last, "text below the table")
        self.drop(columns[0].matches("```"), "text below the table")
        if not self.kept.any():
            raise InputError("there are no rows of data below the header")
