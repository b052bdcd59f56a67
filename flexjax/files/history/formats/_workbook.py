"""Excel workbooks."""

import datetime as dt
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl
import pyarrow as pa

from flexjax._errors import InputError
from flexjax.files._figures import parse_list
from flexjax.files._text import key, listed, quoted
from flexjax.files.history._doubts import Doubt, Way
from flexjax.files.history._limits import check_limit
from flexjax.files.history._log import Log
from flexjax.files.history.formats._source import HEAD_ROWS, Source, gather
from flexjax.files.history.parsing._words import kind


def open_sheets(path: Path, wanted: str | Sequence[str] | None, log: Log) -> dict[str, Source]:
    """The sheets of an xlsx file that --sheet names, or the only one with data, by title."""
    with _reading():
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_limit("bytes of unpacked workbook", unpacked, "save the sheet as CSV")
        # From memory, openpyxl neither judges the file by its name nor holds it open.
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
        sheets: dict[str, Source] = {s.title: _Sheet(s) for s in _choose(book.worksheets, wanted)}
    if len(book.worksheets) > 1:
        titles = listed([quoted(title) for title in sheets], 20)
        log.note(f"Sheets {titles} were read." if len(sheets) > 1 else f"Sheet {titles} was read.")
    return sheets


class _Sheet:
    """Formulas give the value that was saved with them."""

    rows = 0

    def __init__(self, sheet: Any) -> None:
        self._sheet, self.head = sheet, _head(sheet)

    def load(self, skip: int, width: int, wanted: Sequence[int]) -> list[pa.ChunkedArray]:
        with _reading():
            return gather(_rows(self._sheet), skip, width, wanted)


@contextmanager
def _reading() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # a damaged workbook fails in zip, zlib, XML or openpyxl
            raise InputError(
                f"this is not a readable xlsx workbook ({quoted(str(error))}); "
                "unpack it if it is an archive, or save it as xlsx or CSV"
            ) from None


def _choose(sheets: list[Any], wanted: str | Sequence[str] | None) -> list[Any]:
    titles = listed([quoted(sheet.title) for sheet in sheets], 20)
    named = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    named |= {key(sheet.title): sheet for sheet in reversed(sheets)}
    if isinstance(wanted, str) and key(wanted) in named:
        return [named[key(wanted)]]
    if wanted is not None and str(wanted).lower() != "all":
        names = parse_list(wanted, "--sheet")
        if lacking := [name for name in names if key(name) not in named]:
            raise InputError(f"--sheet {quoted(lacking[0])} is not there; the sheets are {titles}")
        return [named[key(name)] for name in names]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    tables = [sheet for sheet in visible if _rows_of_values(sheet) > (wanted is None)]
    if len(tables) > 1 and wanted is None:
        raise Doubt(
            f"several sheets hold data; choose among {titles} with --sheet, "
            "or say --sheet all to read them as one",
            Way("the sheets are one history", {"sheet": "all"}),
            *(Way(f"the history is in {quoted(s.title)}", {"sheet": s.title}) for s in tables),
        )
    return tables or visible[:1]


def _rows_of_values(sheet: Any) -> int:
    return sum(any(kind(cell) in ("number", "date") for cell in row) for row in _head(sheet))


def _head(sheet: Any) -> list[list[str]]:
    return list(islice(_rows(sheet), HEAD_ROWS))


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some writers state a size that is wrong
    for row in sheet.iter_rows(values_only=True):
        cells = [_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A fourth decimal keeps the number 1.234 from looking like a thousand.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, dt.datetime):
        return (value + dt.timedelta(milliseconds=500)).isoformat(" ", "seconds")
    if isinstance(value, dt.time):
        value = dt.datetime.combine(dt.date.min, value) - dt.datetime.min
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(value)
