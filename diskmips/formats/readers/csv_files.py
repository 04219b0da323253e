"""CSV and TSV: a column for each dimension, or a whole vector in one cell."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import chain, islice, repeat, takewhile

import numpy as np
from numpy.typing import NDArray

from diskmips.errors import InputError
from diskmips.formats.options import Request
from diskmips.formats.readers.csv_layout import (
    Sheet,
    detect_delimiter,
    detect_sheet,
    id_delimiter,
    is_id_header,
)
from diskmips.formats.streams import InputFile
from diskmips.formats.tables.table import Column, Layout, Part, Table, empty_table
from diskmips.formats.text.cell_types import POSTGRES_NULL
from diskmips.formats.text.csv_cells import (
    BLANKS,
    all_cells,
    records,
    split_cells,
    trimmed,
    wrong_width,
)
from diskmips.formats.text.decoding import Line, Text, grouped_lines, sample_lines
from diskmips.formats.text.formulas import unguarding
from diskmips.formats.text.vector_text import parse_cells, parse_rows
from diskmips.items.vectors import Place

_DELIMITER_NAMES = {",": "CSV", "\t": "TSV"}
# Joins cells that were quoted, which may hold the file's own delimiter.
_UNIT_SEPARATOR = "\x1f"
_POSTGRES_END = "\\."
_POSTGRES_ESCAPES = dict(zip("bfnrtv\\", "\b\f\n\r\t\v\\", strict=True))
# Cells are Python strings, which take many times the room of their text.
_MOST_ROWS = 1 << 16

_Split = tuple[list[list[str]], list[str]]
"""For each row, the cells that are not dimensions, and the text of those that are."""


def read_csv(file: InputFile, request: Request) -> Table:
    options = request.options
    text = Text(file, options.encoding)
    if request.wants_only_ids and options.format is None and "\0" in text.sample[:1024]:
        raise InputError(f"{file.origin} is not text, .npy or Parquet, so not a file of ids.")
    sample, lines = sample_lines(text.lines())
    delimiter = options.delimiter
    if delimiter is None and not request.wants_vectors:
        delimiter = id_delimiter(sample, request)
        if delimiter is None:
            return _lines_table(lines, file.origin, request)
    delimiter = delimiter or detect_delimiter(sample, "\t" if options.format == "tsv" else ",")
    return delimited_table(lines, delimiter, file.origin, request, text.notes)


def delimited_table(
    lines: Iterator[Line], delimiter: str, origin: str, request: Request, notes: Sequence[str] = ()
) -> Table:
    rows = records(lines, delimiter, origin)
    sample, rows = sample_lines(rows)
    is_postgres = bool(sample) and sample[-1][1] == _POSTGRES_END
    if delimiter == "\t" or is_postgres:
        sample, rows = sample_lines(_up_to_end_mark(rows, origin))
    if not sample:
        return empty_table(origin, "CSV")
    sheet = detect_sheet(sample, delimiter, origin, request)
    is_postgres |= not sheet.named and any(POSTGRES_NULL in c.sample for c in sheet.columns)
    restore = _unescaped if is_postgres and delimiter == "\t" else unguarding(sample[0][1])

    def parts(layout: Layout, step: int) -> Iterator[Part]:
        reader = _RowReader(sheet, layout, delimiter, origin, request.skip_numbers)
        body = islice(rows, sheet.skipped, None)
        for numbers, group in grouped_lines(body, min(step, _MOST_ROWS)):
            yield reader.part(numbers, group, restore)

    if titles := sheet.skipped - sheet.named:
        notes = [*notes, f"skipped {titles} line{'s' * (titles > 1)} above the table"]
    kind = _DELIMITER_NAMES.get(delimiter, f"CSV split at {delimiter!r}")
    kind += ", decimal commas" * sheet.decimal_comma + ", no header" * (not sheet.named)
    return Table(origin, kind, sheet.columns, parts, None, sheet.named, notes, sheet.decimal_comma)


def _lines_table(lines: Iterator[Line], origin: str, request: Request) -> Table:
    """One id a line, in which neither a comma nor a quote means anything."""
    stripped = ((number, line.strip(BLANKS)) for number, line in lines)
    sample, rows = sample_lines(line for line in stripped if line[1])
    cells, named = [line for _, line in sample], request.options.header
    if not cells:
        return empty_table(origin, "text")
    if named is None:
        named = is_id_header(cells[:1], [[cell] for cell in cells[1:]], request, is_table=False)

    def parts(_: Layout, step: int) -> Iterator[Part]:
        for numbers, group in grouped_lines(islice(rows, named, None), min(step, _MOST_ROWS)):
            yield Part(len(group), [group].__getitem__, numbers)

    column = Column(cells[0] if named else "0", "text", cells[named:], is_text=True)
    return Table(origin, "text", [column], parts, named=named)


def _up_to_end_mark(rows: Iterator[Line], origin: str) -> Iterator[Line]:
    yield from takewhile(lambda row: row[1] != _POSTGRES_END, rows)
    for number, _ in rows:
        raise InputError(f"{origin} goes on, at line {number}, after the end mark \\. of Postgres.")


def _unescaped(cell: str) -> str:
    """A cell as Postgres's COPY writes it."""
    return re.sub(r"\\(.)", lambda found: _POSTGRES_ESCAPES.get(found[1], found[0]), cell)


class _RowReader:
    def __init__(
        self, sheet: Sheet, layout: Layout, delimiter: str, origin: str, skip_numbers: bool
    ) -> None:
        self._layout = layout
        self._delimiter = delimiter
        self._origin = origin
        self._decimal_comma = sheet.decimal_comma
        self._skip_numbers = skip_numbers
        self._width = len(sheet.columns)
        self._others = sorted(set(range(self._width)) - (set(layout.vector) - set(layout.labels)))
        first, count = min(layout.vector, default=0), len(layout.vector)
        self._is_run = count > 0 and list(layout.vector) == list(range(first, first + count))
        self._is_run &= len(self._others) + count == self._width

    def part(
        self, lines: list[int], records: list[str], restore: Callable[[str], str] | None
    ) -> Part:
        layout, width = self._layout, len(self._others)
        split = None
        if not layout.vector:
            split = self._split_without_quotes(records)
        elif self._skip_numbers and self._others == list(range(width)):
            split = self._split_first_cells(records)
        elif self._is_run:
            split = (self._split_around_cell if layout.packed else self._split_around_run)(records)
        separator = self._delimiter if split else _UNIT_SEPARATOR
        others, numbers = split or self._split_every_cell(lines, records)
        cells = others[0] if len(others) == 1 else list(chain.from_iterable(others))

        @cache
        def column(position: int) -> list[str]:
            own = cells[self._others.index(position) :: width]
            return own if restore is None else list(map(restore, own))

        def vectors(place: Place) -> NDArray[np.float32]:
            try:
                return self._vectors(numbers, separator, place)
            except InputError:
                self._split_every_cell(
                    lines, records
                )  # A wrong count of cells is the likelier cause.
                raise

        return Part(len(records), column, lines, vectors)

    def _split_without_quotes(self, records: list[str]) -> _Split | None:
        """All the rows in one step, as one long row."""
        text = self._delimiter.join(records)
        if '"' in text or set(map(str.count, records, repeat(self._delimiter))) != {
            self._width - 1
        }:
            return None
        return [trimmed(text.split(self._delimiter))], []

    def _split_first_cells(self, records: list[str]) -> _Split | None:
        """For a pass that skips the numbers, where all the other cells come before them."""
        count = len(self._others)
        others = [split_cells(record, self._delimiter, count)[0] for record in records]
        return (others, records) if all(len(cells) == count for cells in others) else None

    def _split_around_cell(self, records: list[str]) -> _Split | None:
        """The fast way for a whole vector in one cell."""
        before, delimiter = self._layout.vector[0], self._delimiter
        others, numbers = [], []
        for record in records:
            cells, rest = split_cells(record, delimiter, before)
            if not rest or len(cells) < before:
                return None
            if rest[0] == '"':
                vector, closing, tail = rest[1:].partition('"')
                if not closing or tail[:1] not in ("", delimiter):
                    return None
            else:
                vector = rest.partition(delimiter)[0]
                tail = rest[len(vector) :]
            later, unclosed = split_cells(tail[1:], delimiter) if tail else ([], None)
            if '"' in vector or unclosed is not None or before + 1 + len(later) != self._width:
                return None
            others.append(cells + later)
            numbers.append(vector)
        return others, numbers

    def _split_around_run(self, records: list[str]) -> _Split | None:
        """The fast way, which leaves the dimensions of a row in one piece."""
        before = self._layout.vector[0]
        after = self._width - 1 - self._layout.vector[-1]
        dim, delimiter = len(self._layout.vector), self._delimiter
        others, numbers = [], []
        for record in records:
            cells, rest = split_cells(record, delimiter, before)
            if rest is None or len(cells) < before:
                return None
            if '"' in rest:
                # The quotes are in later cells, so the run can only be found from the front.
                *run, tail = rest.split(delimiter, dim)
                later, unclosed = split_cells(tail, delimiter)
                rest = delimiter.join(run)
                if unclosed is not None or '"' in rest:
                    return None
            else:
                rest, *later = rest.rsplit(delimiter, after)
                later = trimmed(later) if later else later
            if len(later) != after:
                return None
            others.append(cells + later)
            numbers.append(rest)
        return others, numbers

    def _split_every_cell(self, lines: list[int], records: list[str]) -> _Split:
        others, numbers = [], []
        for record in zip(lines, records, strict=True):
            cells = all_cells(record, self._delimiter, self._origin)
            if len(cells) != self._width:
                raise wrong_width(record[0], len(cells), self._width, self._origin)
            others.append(list(map(cells.__getitem__, self._others)))
            numbers.append(_UNIT_SEPARATOR.join(map(cells.__getitem__, self._layout.vector)))
        return others, numbers

    def _vectors(self, rows: list[str], separator: str, place: Place) -> NDArray[np.float32]:
        if self._layout.packed:
            return parse_cells(rows, None, self._origin, place)
        if self._decimal_comma and separator != ",":
            for number, row in enumerate(rows):
                if "." in row:
                    raise InputError(
                        f"There is a point in {place(number)}, but the file has decimal commas, so "
                        "it could mark thousands. Write all the numbers one way."
                    )
            rows = [row.replace(",", ".") for row in rows]
        return parse_rows(rows, len(self._layout.vector), separator, self._origin, place)
