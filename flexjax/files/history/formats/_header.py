"""Finding the column names below titles and export details, in one row, in two or in none."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate

from flexjax._errors import InputError
from flexjax.files._text import key, tidy
from flexjax.files.history._doubts import Doubt, Way
from flexjax.files.history.parsing._words import STATISTIC, TOTAL, Kind, kind

_VALUES = {"number", "date", "clock"}
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-#%]|units?|calls?|count|number|n|qty|pcs|agents?|fte|s|secs?|seconds|mins?"
    r"|minutes|h|hours|kg|m|text|[dmy]{2,4}[-/.][dmy]{2,4}.*|hh:mm.*"
)


def find_header(head: list[list[str]], names: Sequence[str]) -> int:
    """The index of the header among the first rows, or -1 if there is none.

    `names` are columns known to be there. Only if they are all numbers may a header be lacking.
    """
    kinds = [tuple(kind(cell) for cell in row) for row in head]
    filled = [index for index, row in enumerate(head) if any(cell.strip() for cell in row)]
    if not filled:
        raise InputError("the file is empty")
    shapes = Counter(kinds[index] for index in reversed(filled) if _VALUES & set(kinds[index]))
    if not shapes:
        widest = max(_distinct(head[index]) for index in filled)
        return next(i for i in filled if _distinct(head[i]) >= max(widest - 1, min(widest, 2)))
    body = max(shapes, key=lambda shape: (shapes[shape] * _width(shape), _width(shape)))
    candidates: list[int] = []
    for index in filled:
        if kinds[index] == body and candidates:
            break
        if _could_be_names(head[index], kinds[index], body):
            candidates.append(index)
    numbered = bool(names) and all(name.isdecimal() and int(name) <= len(body) for name in names)
    if wanted := {key(name) for name in names}:
        named = [i for i in filled if wanted <= {key(cell) for cell in head[i]}]
        if numbered:  # a row of data may hold these numbers by chance
            named = [i for i in named if i <= kinds.index(body) and "date" not in kinds[i]]
        if named and not set(named) & set(candidates):
            return _lower_row(head, named[0], candidates)
        named = [_lower_row(head, index, candidates) for index in named]
        candidates = [index for index in candidates if index in named] or candidates
    candidates = candidates or [i for i in filled if _periods_across(kinds[i], body)][:1]
    if not candidates and numbered:
        return -1
    if not candidates:
        as_names = Way(f"row {filled[0] + 1} holds names", {"header_row": str(filled[0] + 1)})
        raise Doubt(
            f"row {filled[0] + 1} holds values where column names were expected. If they are "
            "names, say --header-row with that row's number. If there are none, say --header-row 0 "
            "or choose columns by number, as in --time 1 --type 3",
            Way("there is no header", {"header_row": "0"}),
            *([as_names] if set(kinds[filled[0]]) <= {"number", "blank"} else []),
        )
    best = max(candidates, key=lambda i: (_merit(head[i], kinds[i]), i))
    return _lower_row(head, head.index(head[best]), candidates)


def column_names(head: list[list[str]], header: int) -> list[tuple[str, ...]]:
    """Each column's name, as (group, name) if the row above tells equal names apart."""
    names = [tidy(cell) for cell in head[header]]
    above = [tidy(cell) for cell in head[header - 1]] if header else []
    above = (above + [""] * len(names))[: len(names)]
    groups: Iterable[str] = accumulate(above, lambda left, own: own or left)  # over merged cells
    count = Counter(map(key, names))
    joined: list[tuple[str, ...]] = [
        (group, name) if name and group and count[key(name)] > 1 else (name,)
        for group, name in zip(groups, names, strict=True)
    ]
    pairs = [tuple(map(key, parts)) for parts in joined if len(parts) == 2]
    return joined if len(set(pairs)) == len(pairs) else [(name,) for name in names]


def is_units_row(row: list[str], marks: bool) -> bool:
    """Whether a row under the header gives units, such as '(calls)', and no values.

    Where cells may be `marks`, such as '-' and 'n', a row with a name must be all units.
    """
    cells = [key(cell) for cell in row if cell.strip()]
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
    needed = len(cells) if marks and cells and row[0].strip() else len(cells) / 2
    return bool(cells) and units >= needed and not any(kind(cell) in _VALUES for cell in row)


def _width(shape: tuple[Kind, ...]) -> int:
    return sum(cell != "blank" for cell in shape)


def _distinct(row: list[str]) -> int:
    return len({key(cell) for cell in row} - {""})


def _could_be_names(row: list[str], shape: tuple[Kind, ...], body: tuple[Kind, ...]) -> bool:
    if 2 * _width(shape) < _width(body) or "text" not in shape:
        return False
    if not _VALUES & set(shape):
        return True
    # Queue numbers can be names, if a word stands over a column of values.
    over = {below for cell, below in zip(shape, body, strict=False) if cell == "text"}
    summary = re.fullmatch(f"({TOTAL}|{STATISTIC}):?", key(row[shape.index("text")]))
    return bool(over & _VALUES) and not summary and not {"date", "clock"} & set(shape)


def _periods_across(shape: tuple[Kind, ...], body: tuple[Kind, ...]) -> bool:
    """Whether dates or times of day stand over columns of numbers, as in a pivot table."""
    pairs = zip(shape, body, strict=False)
    return sum(cell in ("date", "clock") and below == "number" for cell, below in pairs) > 1


def _lower_row(head: list[list[str]], index: int, candidates: list[int]) -> int:
    """`index`, or the next row if this one names groups of columns with the same names in each."""
    if index + 1 not in candidates:
        return index
    grouped = [name for name in column_names(head, index + 1) if len(name) == 2]
    return index + 1 if len({name[0] for name in grouped}) < len(grouped) else index


def _merit(row: list[str], shape: tuple[Kind, ...]) -> tuple[int, bool, int]:
    units = sum(bool(_UNIT.fullmatch(key(cell))) for cell in row)
    numbers = bool(_VALUES & set(shape))
    return _distinct(row) - (units > 1) - numbers, not numbers, -units
