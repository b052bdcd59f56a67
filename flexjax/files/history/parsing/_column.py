"""A column of text, in a form that is quick to test and convert."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flexjax.files._text import key, quoted, tidy
from flexjax.files.history._doubts import Doubt, Way
from flexjax.files.history._limits import check_limit
from flexjax.files.history.parsing._words import BLANK, Kind, kind


class Stretch(NamedTuple):
    """Rows from `start` on come from one file or sheet, where the first is numbered `first_row`.

    `where` names it in messages, as " of 'Feb'", and is empty if there is no other.
    """

    start: int
    first_row: int
    where: str


@dataclass(eq=False)
class Column:
    """Row r holds `values[codes[r]]`, so a value that repeats is converted only once."""

    name: str
    values: pa.Array
    codes: np.ndarray
    stretches: list[Stretch]

    @classmethod
    def of(cls, name: str, cells: pa.ChunkedArray, stretches: list[Stretch]) -> "Column":
        """A column of `cells`, trimmed of spaces."""
        values = cells.cast(pa.large_string()).combine_chunks()
        if len(pc.unique(values[:20_000])) > 15_000:  # time stamps: hashing would save nothing
            codes = np.arange(len(values), dtype=np.int32)
        else:
            values, codes = encode(values)
        return cls(name, pc.utf8_trim(values, " \t\n\r\0\xa0\u202f\u3000\ufeff"), codes, stretches)

    @property
    def first_row(self) -> int:
        return self.stretches[0].first_row

    @property
    def parts(self) -> list[slice]:
        """The rows of each file or sheet."""
        starts = [stretch.start for stretch in self.stretches]
        return [slice(*ends) for ends in pairwise([*starts, len(self.codes)])]

    def place(self, row: int) -> str:
        """A row's number in the file, and the file or sheet if there are several."""
        start, first_row, where = [own for own in self.stretches if own.start <= row][-1]
        return f"{first_row + row - start}{where}"

    def cell(self, row: int) -> str:
        return self.values[self.codes[row]].as_py()

    def matches(self, pattern: str) -> np.ndarray:
        """[rows] whether the whole cell matches, in any case."""
        return matching(self.values, pattern)[self.codes]

    @cached_property
    def blank(self) -> np.ndarray:
        """[rows] whether the cell is empty or says that it is, as 'n/a' does."""
        return matching(self.values, BLANK, longest=15)[self.codes]

    @cached_property
    def empty(self) -> np.ndarray:
        """[rows] whether the cell holds nothing at all."""
        return (pc.binary_length(self.values).to_numpy() == 0)[self.codes]

    def kind(self, rows: np.ndarray) -> Kind:
        """What most of the filled cells among `rows` look like."""
        codes = self.codes[rows & ~self.blank]
        spread = codes[:: max(1, len(codes) // 100)]
        return usual_kind(self.values.take(spread).to_pylist())

    def labels(self, rows: np.ndarray) -> tuple[list[str], np.ndarray, int]:
        """Merge the spellings of each label among `rows`.

        Returns the labels, each in its commonest spelling; [rows] each row's label, or -1;
        and how many spellings were merged away.
        """
        values, recode = encode(self.values)
        codes = recode[self.codes]
        counts = np.bincount(codes[rows], minlength=len(values))
        used = np.flatnonzero(counts)
        advice = f"column {quoted(self.name)} holds identifiers, not types"
        check_limit("different labels", len(used), advice)
        used = used[np.argsort(-counts[used], kind="stable")]
        spellings = values.take(used).to_pylist()
        keys = [key(spelling) for spelling in spellings]
        names = dict(zip(reversed(keys), reversed(spellings), strict=True))
        order = {name: place for place, name in enumerate(sorted(names))}
        label = np.full(len(values), -1, np.int32)
        label[used] = [order[name] for name in keys]
        return [tidy(names[name]) for name in order], label[codes], len(keys) - len(order)

    def refuse(self, rows: np.ndarray, problem: str, *ways: Way) -> None:
        """Raise for the first of `rows`, if there is one. `ways` are the flags that settle it."""
        if rows.any():
            raise Doubt(self.blame(rows, problem), *ways)

    def blame(self, rows: np.ndarray, problem: str) -> str:
        """A message that names the place and the value of the first of `rows`."""
        row, count = int(rows.argmax()), int(rows.sum())
        others = f" (and {count - 1:,} more)" if count > 1 else ""
        cell = quoted(self.cell(row)) if self.cell(row) else "an empty cell"
        return f"row {self.place(row)}{others}, column {quoted(self.name)}: {cell} {problem}"


def encode(values: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The different values, and the place of each of `values` among them."""
    encoded = pc.dictionary_encode(values)
    return encoded.dictionary, encoded.indices.to_numpy()


def matching(values: pa.Array, pattern: str, longest: int | None = None) -> np.ndarray:
    """Whether each of `values` matches as a whole, in any case.

    If no match is over `longest` bytes, a column of longer values need not be searched.
    """
    if longest and (pc.binary_length(values).to_numpy() > longest).all():
        return np.zeros(len(values), bool)
    found = pc.match_substring_regex(values, f"^(?:{pattern})$", ignore_case=True)
    return found.to_numpy(zero_copy_only=False)


def usual_kind(cells: list[str]) -> Kind:
    """The commonest kind among the cells that are not blank. A tie goes to values over text."""
    kinds = Counter(kind(cell) for cell in cells)
    del kinds["blank"]
    return max(kinds, key=lambda found: (kinds[found], found != "text"), default="blank")
