"""Excel workbooks. A sheet's cells are spelled out, so that it follows every rule of CSV."""

from __future__ import annotations

import datetime as dt
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from diskmips.errors import import_extra
from diskmips.formats.options import ReadRequest
from diskmips.formats.readers.csv_files import delimited_table
from diskmips.formats.streams import InputFile, reading
from diskmips.formats.tables.table import SAMPLE_ROWS, Table, empty_table
from diskmips.formats.text.csv_cells import quoted, split_cells
from diskmips.formats.text.decoding import Line
from diskmips.formats.text.vector_text import is_vector_cell
from diskmips.items.hints import warn


def read_xlsx(file: InputFile, request: ReadRequest) -> Table:
    openpyxl = import_extra("openpyxl", "excel", f"Reading {file.origin}")
    stream = file.resources.enter_context(open(file.seekable_path(), "rb"))  # noqa: SIM115
    # openpyxl lets its XML parser's errors through, and warns of styles that it doesn't know.
    with reading(file.origin, Exception), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    sheets = [sheet for sheet in sheets if next(_lines(sheet, file.origin), None)]
    if not sheets:
        return empty_table(file.origin, "Excel")
    sheet = next((sheet for sheet in sheets if _has_rows(sheet, file.origin, request)), sheets[0])
    if len(sheets) > 1:
        warn(
            f"{file.origin} has {len(sheets)} sheets, and only {sheet.title!r} is read. "
            "To read another, move it to the front."
        )
    table = delimited_table(_lines(sheet, file.origin), ",", file.origin, request)
    return replace(table, kind=f"Excel sheet {sheet.title!r}")


def _has_rows(sheet: Any, origin: str, request: ReadRequest) -> bool:
    """As opposed to a cover sheet."""
    lines = [line for _, line in islice(_lines(sheet, origin), 20)]
    cells = split_cells(lines[-1], ",")[0]
    has_vectors = sum(map(bool, cells)) > 1 or any(map(is_vector_cell, cells))
    return len(lines) > 1 and (has_vectors or not request.wants_vectors)


def _lines(sheet: Any, origin: str) -> Iterator[Line]:
    """A sheet leaves out the empty cells that end a row, so the first rows give the width."""
    sheet.reset_dimensions()  # Some writers state a size that cuts the sheet short.
    with reading(origin, Exception):
        rows = (list(map(_cell, row)) for row in sheet.iter_rows(values_only=True))
        filled = ((number, _trimmed(row)) for number, row in enumerate(rows, 1) if any(row))
        head = list(islice(filled, SAMPLE_ROWS))
        width = max((len(row) for _, row in head), default=0)
        for number, row in chain(head, filled):
            yield number, ",".join(row + [""] * (width - len(row)))


def _trimmed(cells: list[str]) -> list[str]:
    while not cells[-1]:
        cells.pop()
    return cells


def _cell(value: Any) -> str:
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        value = value.date()
    if isinstance(value, str):
        return quoted(value.strip()) if value.strip() else ""
    return "" if value is None else str(value)
