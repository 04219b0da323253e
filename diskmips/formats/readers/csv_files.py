"""CSV and TSV: a column for each dimension, or a whole vector in one cell."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile

from diskmips.errors import InputError
from diskmips.formats.options import ReadRequest
from diskmips.formats.readers.csv_layout import (
    detect_delimiter,
    detect_sheet,
    id_delimiter,
    is_id_header,
)
from diskmips.formats.readers.csv_rows import RowReader
from diskmips.formats.streams import InputFile
from diskmips.formats.tables.table import Column, ColumnLayout, Part, Table, empty_table
from diskmips.formats.text.cell_types import POSTGRES_NULL
from diskmips.formats.text.csv_cells import (
    BLANKS,
    records,
)
from diskmips.formats.text.decoding import Line, Text, grouped_lines, sample_lines
from diskmips.formats.text.formulas import unguarding

_DELIMITER_NAMES = {",": "CSV", "\t": "TSV"}
_POSTGRES_END = "\\."
_POSTGRES_ESCAPES = dict(zip("bfnrtv\\", "\b\f\n\r\t\v\\", strict=True))
# Cells are Python strings, which take many times the room of their text.
_MOST_ROWS = 1 << 16


def read_csv(file: InputFile, request: ReadRequest) -> Table:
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
    lines: Iterator[Line],
    delimiter: str,
    origin: str,
    request: ReadRequest,
    notes: Sequence[str] = (),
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

    def parts(layout: ColumnLayout, step: int) -> Iterator[Part]:
        reader = RowReader(sheet, layout, delimiter, origin, request)
        body = islice(rows, sheet.skipped, None)
        for numbers, group in grouped_lines(body, min(step, _MOST_ROWS)):
            yield reader.part(numbers, group, restore)

    if titles := sheet.skipped - sheet.named:
        notes = [*notes, f"skipped {titles} line{'s' * (titles > 1)} above the table"]
    kind = _DELIMITER_NAMES.get(delimiter, f"CSV split at {delimiter!r}")
    kind += ", decimal commas" * sheet.decimal_comma + ", no header" * (not sheet.named)
    return Table(origin, kind, sheet.columns, parts, None, sheet.named, notes, sheet.decimal_comma)


def _lines_table(lines: Iterator[Line], origin: str, request: ReadRequest) -> Table:
    """One id a line, in which neither a comma nor a quote means anything."""
    stripped = ((number, line.strip(BLANKS)) for number, line in lines)
    sample, rows = sample_lines(line for line in stripped if line[1])
    cells, named = [line for _, line in sample], request.options.header
    if not cells:
        return empty_table(origin, "text")
    if named is None:
        named = is_id_header(cells[:1], [[cell] for cell in cells[1:]], request, is_table=False)

    def parts(_: ColumnLayout, step: int) -> Iterator[Part]:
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
