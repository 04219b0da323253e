"""The records of a CSV file to parts of a table, cut into as few strings as can be."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain, groupby, repeat

import numpy as np
from numpy.typing import NDArray

from diskmips.errors import InputError
from diskmips.formats.options import ReadRequest
from diskmips.formats.readers.csv_layout import Sheet
from diskmips.formats.tables.table import ColumnLayout, Part
from diskmips.formats.text.csv_cells import all_cells, split_cells, trimmed, wrong_width
from diskmips.formats.text.number_runs import cut_run
from diskmips.formats.text.vector_text import parse_cells, parse_rows
from diskmips.items.vectors import Place

# Joins cells that were quoted, which may hold the file's own delimiter.
_UNIT_SEPARATOR = "\x1f"
_SHORTEST_RUN = 6

_Split = tuple[list[list[str]], list[str]]
"""For each row, the cells that are not dimensions, and the text of those that are."""


class RowReader:
    """Takes the longest run of numeric metadata out in one piece, and splits the rest."""

    def __init__(
        self, sheet: Sheet, layout: ColumnLayout, delimiter: str, origin: str, request: ReadRequest
    ) -> None:
        width, self._delimiter = len(sheet.columns), delimiter
        numeric = {n for n in layout.metadata if layout.columns[n].kind in ("int", "float")}
        if sheet.decimal_comma or request.role == "queries":
            numeric = set()
        runs = [list(run) for is_in, run in groupby(range(width), numeric.__contains__) if is_in]
        longest = max(runs, key=len, default=[0])
        self._run = range(longest[0], longest[-1] + 1)

        def splitter(position: Callable[[int], int]) -> _Splitter:
            vector, labels = (list(map(position, own)) for own in (layout.vector, layout.labels))
            facts = (layout.packed, sheet.decimal_comma, request.skip_numbers)
            return _Splitter(position(width), vector, labels, delimiter, origin, *facts)

        self._whole, self._around_run = splitter(int), splitter(self._without_run)

    def _without_run(self, position: int) -> int:
        run = self._run
        return position - len(run) + 1 if position >= run.stop else min(position, run.start)

    def part(
        self, lines: list[int], records: list[str], restore: Callable[[str], str] | None
    ) -> Part:
        is_long = len(self._run) >= _SHORTEST_RUN
        if cut := is_long and cut_run(records, self._delimiter, self._run):
            rows, remainders = cut
            try:
                rest = self._around_run.part(lines, remainders, restore)
                return replace(
                    rest, column=lambda n: rest.column(self._without_run(n)), run=(self._run, rows)
                )
            except InputError:
                pass  # The whole records give the right count of cells for the message.
        return self._whole.part(lines, records, restore)


class _Splitter:
    def __init__(
        self,
        width: int,
        vector: Sequence[int],
        labels: Sequence[int],
        delimiter: str,
        origin: str,
        packed: bool,
        decimal_comma: bool,
        skip_numbers: bool,
    ) -> None:
        self._width, self._vector, self._packed = width, vector, packed
        self._delimiter, self._origin = delimiter, origin
        self._decimal_comma, self._skip_numbers = decimal_comma, skip_numbers
        self._others = sorted(set(range(width)) - (set(vector) - set(labels)))
        first, count = min(vector, default=0), len(vector)
        self._is_run = count > 0 and list(vector) == list(range(first, first + count))
        self._is_run &= len(self._others) + count == width

    def part(
        self, lines: list[int], records: list[str], restore: Callable[[str], str] | None
    ) -> Part:
        width = len(self._others)
        split = None
        if not self._vector:
            split = self._split_without_quotes(records)
        elif self._skip_numbers and self._others == list(range(width)):
            split = self._split_first_cells(records)
        elif self._is_run:
            split = (self._split_around_cell if self._packed else self._split_around_run)(records)
        separator = self._delimiter if split else _UNIT_SEPARATOR
        others, numbers = split or self._split_every_cell(lines, records)
        cells = others[0] if len(others) == 1 else list(chain.from_iterable(others))

        @cache
        def column(position: int) -> list[str]:
            own = cells[self._others.index(position) :: width]
            return own if restore is None else list(map(restore, own))

        def vectors(place: Place) -> NDArray[np.float32]:
            try:
                return self._parse(numbers, separator, place)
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
        before, delimiter = self._vector[0], self._delimiter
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
            later: list[str] = [""] * len(tail)
            unclosed = None
            if len(tail) > 1:
                later, unclosed = split_cells(tail[1:], delimiter)
            if '"' in vector or unclosed is not None or before + 1 + len(later) != self._width:
                return None
            others.append(cells + later)
            numbers.append(vector)
        return others, numbers

    def _split_around_run(self, records: list[str]) -> _Split | None:
        """The fast way, which leaves the dimensions of a row in one piece."""
        before = self._vector[0]
        after = self._width - 1 - self._vector[-1]
        dim, delimiter = len(self._vector), self._delimiter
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
            numbers.append(_UNIT_SEPARATOR.join(map(cells.__getitem__, self._vector)))
        return others, numbers

    def _parse(self, rows: list[str], separator: str, place: Place) -> NDArray[np.float32]:
        if self._packed:
            return parse_cells(rows, None, self._origin, place)
        if self._decimal_comma and separator != ",":
            for number, row in enumerate(rows):
                if "." in row:
                    raise InputError(
                        f"There is a point in {place(number)}, but the file has decimal commas, so "
                        "it could mark thousands. Write all the numbers one way."
                    )
            rows = [row.replace(",", ".") for row in rows]
        return parse_rows(rows, len(self._vector), separator, self._origin, place)
