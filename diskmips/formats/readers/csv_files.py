"""CSV and TSV: a column for each dimension, or a whole vector in one cell."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from diskmips.errors import InputError
from diskmips.formats.options import Request
from diskmips.formats.readers.csv_layout import Sheet, detect_delimiter, detect_sheet
from diskmips.formats.streams import InputFile
from diskmips.formats.tables.layout import JSON_SUFFIX, Layout, choose_layout
from diskmips.formats.tables.values import column_ids, column_metadata
from diskmips.formats.text.cell_types import TextBatch
from diskmips.formats.text.csv_cells import BLANKS, all_cells, records, split_cells, wrong_width
from diskmips.formats.text.decoding import Text, grouped_lines, sample_lines
from diskmips.formats.text.vector_text import parse_cells, parse_rows
from diskmips.items.batch import Batch, Source
from diskmips.items.vectors import Place, rows_of

_TOTAL_LABELS = ("total", "totals", "grand total", "sum")
_DELIMITER_NAMES = {",": "CSV", "\t": "TSV"}
# Joins cells that were quoted, which may hold the file's own delimiter.
_UNIT_SEPARATOR = "\x1f"


def read_csv(file: InputFile, request: Request) -> Source:
    options, origin = request.options, file.origin
    text = Text(file, options.encoding)
    sample, lines = sample_lines(text.lines())
    delimiter = options.delimiter or detect_delimiter(
        sample, "\t" if options.format == "tsv" else ","
    )
    sample, rows = sample_lines(records(lines, delimiter, origin))
    if not sample:
        return Source(iter(()), 0, None, "CSV")
    sheet = detect_sheet(sample, delimiter, options.header, origin)
    layout = choose_layout(sheet.columns, origin, request, sheet.named)
    reader = _RowReader(sheet, layout, delimiter, origin, request.skip_numbers)
    dim = None if layout.packed else len(layout.vector)

    def batches() -> Iterator[Batch]:
        done = 0
        max_rows = request.batch_rows(dim or reader.packed_dim(sample[sheet.skipped :]))
        for numbers, group in grouped_lines(islice(rows, sheet.skipped, None), max_rows):
            yield reader.batch(numbers, group, done)
            done += len(group)

    notes = list(text.notes)
    if titles := sheet.skipped - sheet.named:
        notes.append(f"skipped {titles} line{'s' * (titles > 1)} above the table")
    kind = _DELIMITER_NAMES.get(delimiter, f"CSV split at {delimiter!r}")
    kind += ", decimal commas" * sheet.decimal_comma + ", no header" * (not sheet.named)
    has_rows = len(sample) > sheet.skipped
    return Source(
        _without_total(batches()),
        None,
        dim if has_rows or len(layout.vector) > 1 else None,
        layout.describe(kind, notes),
    )


def _without_total(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Refuse a spreadsheet's row of sums, which would become the item with the largest norm."""
    sums, batch = np.zeros(1), None
    for batch in batches:
        yield batch
        sums = sums + batch.vectors.sum(axis=0, dtype=np.float64)
    if batch is not None and batch.ids is not None and batch.vectors.size:
        last = batch.vectors[-1]
        is_labelled = str(batch.ids[-1]).lower().rstrip(":") in _TOTAL_LABELS
        if is_labelled and np.allclose(last, sums - last, rtol=0.01, atol=0.01):
            raise InputError(
                f"The last row of {batch.origin} is the total of the others. Remove it."
            )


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
        first = layout.vector[0]
        self._is_run = not layout.packed and layout.vector == list(
            range(first, first + len(layout.vector))
        )
        dimensions = set(layout.vector) - {layout.id}
        self._others = [n for n in range(self._width) if n not in dimensions]
        self._is_run &= layout.id not in layout.vector

    def packed_dim(self, records: Sequence[tuple[int, str]]) -> int:
        if not records:
            return 1
        return self.batch([records[0][0]], [records[0][1]], 0).vectors.shape[1]

    def batch(self, lines: list[int], records: list[str], first_row: int) -> TextBatch:
        layout, origin = self._layout, self._origin
        place = rows_of(origin, first_row, lines)
        split = None
        if self._skip_numbers:
            split = self._split_first_cells(records)
        elif self._is_run:
            split = self._split_around_run(records)
        elif layout.packed and self._others == list(range(self._width - 1)):
            split = self._split_last_cell(records)
        separator = self._delimiter if split else _UNIT_SEPARATOR
        others, numbers = split or self._split_every_cell(lines, records)
        try:
            vectors = self._vectors(numbers, separator, place)
        except InputError:
            self._split_every_cell(lines, records)  # A wrong number of cells is the likelier cause.
            raise
        cells = dict(zip(self._others, zip(*others, strict=True), strict=True))
        ids, id_name = None, ""
        if layout.id is not None:
            id_name = layout.names[layout.id]
            ids = column_ids(id_name, [cell or None for cell in cells[layout.id]], place)
        named = {
            layout.names[n]: cells[n]
            for n in layout.metadata
            if any(cells[n]) or not layout.names[n].startswith("column ")
        }
        typed = {name: named.pop(name) for name in list(named) if name.endswith(JSON_SUFFIX)}
        return TextBatch(
            vectors,
            ids,
            column_metadata(dict(typed), place) if typed else None,
            origin,
            first_row,
            lines,
            typed_ids=id_name.endswith(JSON_SUFFIX),
            cells=dict(named),
            decimal_comma=self._decimal_comma,
        )

    def _split_first_cells(self, records: list[str]) -> tuple[list[list[str]], list[str]] | None:
        """For a pass that skips the numbers, where all the other cells come before them."""
        count = len(self._others)
        if self._others != list(range(count)):
            return self._split_around_run(records) if self._is_run else None
        others = [split_cells(record, self._delimiter, count)[0] for record in records]
        return (others, records) if all(len(cells) == count for cells in others) else None

    def _split_last_cell(self, records: list[str]) -> tuple[list[list[str]], list[str]] | None:
        """The fast way for a whole vector in the last cell."""
        others, numbers = [], []
        for record in records:
            cells, rest = split_cells(record, self._delimiter, self._width - 1)
            if not rest or len(cells) < self._width - 1:
                return None
            is_quoted = rest[0] == '"' and rest.find('"', 1) == len(rest) - 1
            if not is_quoted and ('"' in rest or self._delimiter in rest):
                return None
            others.append(cells)
            numbers.append(rest[1:-1] if is_quoted else rest)
        return others, numbers

    def _split_around_run(self, records: list[str]) -> tuple[list[list[str]], list[str]] | None:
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
                later = [cell.strip(BLANKS) for cell in later]
            if len(later) != after:
                return None
            others.append(cells + later)
            numbers.append(rest)
        return others, numbers

    def _split_every_cell(
        self, lines: list[int], records: list[str]
    ) -> tuple[list[list[str]], list[str]]:
        others, numbers = [], []
        for record in zip(lines, records, strict=True):
            cells = all_cells(record, self._delimiter, self._origin)
            if len(cells) != self._width:
                raise wrong_width(record[0], len(cells), self._width, self._origin)
            others.append(list(map(cells.__getitem__, self._others)))
            numbers.append(_UNIT_SEPARATOR.join(map(cells.__getitem__, self._layout.vector)))
        return others, numbers

    def _vectors(self, rows: list[str], separator: str, place: Place) -> NDArray[np.float32]:
        if self._skip_numbers:
            return np.empty((len(rows), 0), np.float32)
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
