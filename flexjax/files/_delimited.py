"""CSV and TSV files, whatever their separator."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from flexjax._errors import InputError
from flexjax.files._encoding import find_encoding
from flexjax.files._log import Log
from flexjax.files._source import HEAD_ROWS, gather

_SEPARATORS = "\t;|,"


class Delimited:
    """A text file, read by Arrow when it is regular and by the `csv` module when it is not."""

    def __init__(self, path: Path, encoding: str | None, log: Log) -> None:
        self._path = path
        self._encoding, self.rows = find_encoding(path, encoding, log)
        with self._open() as file:
            start = file.read(1 << 18)
        self.separator = _find_separator(start)
        self._padded = f'{self.separator} "' in start
        self.head = list(islice(self._rows(), HEAD_ROWS))

    def load(self, skip: int, width: int, wanted: Sequence[int]) -> list[pa.ChunkedArray]:
        if not self._padded:
            try:
                columns = self._load_regular(skip, width, wanted)
            except pa.ArrowInvalid:
                columns = None
            # Fewer rows than lines means a line break in quotes, or a quote left open.
            if columns and len(columns[0]) == self.rows - skip:
                return columns
        return gather(self._rows(), skip, width, wanted)

    def _load_regular(self, skip: int, width: int, wanted: Sequence[int]) -> list[pa.ChunkedArray]:
        names = [str(index) for index in range(width)]
        chosen = [names[index] for index in wanted]
        with pa.input_stream(self._path, compression=None) as stream:
            batches = pyarrow.csv.open_csv(
                stream,
                pyarrow.csv.ReadOptions(
                    column_names=names, skip_rows=skip, encoding=self._encoding, use_threads=False
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.separator, ignore_empty_lines=False, newlines_in_values=True
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=chosen, column_types=dict.fromkeys(chosen, pa.string())
                ),
            )
            return batches.read_all().columns

    def _open(self) -> io.TextIOBase:
        encoding = "utf-8-sig" if self._encoding == "utf-8" else self._encoding
        return self._path.open(encoding=encoding)

    def _rows(self) -> Iterator[list[str]]:
        with self._open() as file:
            # Strict quoting would refuse a space after a closing quote.
            closing = re.compile(f'" +(?=[{self.separator}]|$)')
            lines = (closing.sub('"', line) if '" ' in line else line for line in file)
            reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=True)
            line = 0
            try:
                for row in reader:
                    line = reader.line_num
                    yield row
            except csv.Error as error:
                raise InputError(
                    f"line {line + 1} has a quote that is not closed, or is not CSV ({error})"
                ) from None


def _find_separator(start: str) -> str:
    """The separator that gives most lines the same number of cells."""
    if declared := re.match(r'"?sep=([^\w\s"\\^\]]|\t)"?\n', start, re.IGNORECASE):
        return declared[1]
    lines = [line for line in re.sub(r'"[^"]*"', "x", start).split("\n") if line.strip()]
    lines = lines[:HEAD_ROWS]

    def agreement(separator: str) -> int:
        counts = [line.count(separator) for line in lines]
        usual = Counter(count for count in counts if count).most_common(1)
        # Decimal commas are regular too, but no line of names shares their count.
        named = any(
            re.search(r"[^\W\d]", line) and count and abs(count - usual[0][0]) <= 1
            for line, count in zip(lines, counts, strict=True)
        )
        return sum(map(bool, counts)) if named or (usual and separator != ",") else 0

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores.values())
    if best == 0 and any("," in line for line in lines) and "," in lines[0]:
        return ","
    # Commas also turn up inside values, so any other separator that does nearly as well wins.
    return next(mark for mark, score in scores.items() if score >= 0.8 * best)
