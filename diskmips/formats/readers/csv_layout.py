"""What the first lines of a CSV or TSV file show: the delimiter, the header and the columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from diskmips.errors import InputError
from diskmips.formats.options import ReadRequest
from diskmips.formats.tables.names import id_name_rank, is_descriptive_name, is_query_name
from diskmips.formats.tables.table import Column, Kind
from diskmips.formats.text.csv_cells import all_cells, records, wrong_width
from diskmips.formats.text.decoding import Line
from diskmips.formats.text.vector_text import (
    is_comma_decimal,
    is_integer,
    is_number,
    is_vector_cell,
)
from diskmips.items.hints import hint
from diskmips.items.ids import spells_integer

_DELIMITERS = ",\t;|"
_ZERO_PADDED = re.compile(r"0[0-9]+")
_SPLIT_VECTOR = re.compile(r"\[\s*-?[0-9.]+(e[-+]?[0-9]+)?")


@dataclass(frozen=True)
class Sheet:
    """`skipped` counts the records above the data: titles, and the header if it is `named`."""

    columns: list[Column]
    named: bool
    skipped: int
    decimal_comma: bool


def detect_delimiter(sample: Sequence[Line], preferred: str) -> str:
    """The delimiter that leaves the most text in cells that are numbers or vectors."""

    def score(delimiter: str) -> tuple[bool, float, int]:
        rows = _whole_records(sample, delimiter)
        try:
            cells = [all_cells(record, delimiter, "") for record in rows[-3:]]
        except InputError:
            return False, 0, 0
        flat = [cell for row in cells for cell in row[:100]]
        numeric = sum(len(cell) + 1 for cell in flat if _is_numeric(cell) or is_vector_cell(cell))
        splits = any(len(row) > 1 for row in cells) and not any(map(_SPLIT_VECTOR.fullmatch, flat))
        return (
            splits and numeric > 0,
            numeric / sum((len(cell) + 1 for cell in flat), 1),
            len(flat) * splits,
        )

    present = [mark for mark in _DELIMITERS if any(mark in line for _, line in sample)]
    return max([preferred, *present], key=score)


def id_delimiter(sample: Sequence[Line], request: ReadRequest) -> str | None:
    """For a file of ids, which has no numbers to go by. None means that each line is one id."""
    options, is_lists = request.options, request.role == "lists"
    lines = [line.strip(" \r") for _, line in sample if line.strip()]
    # Among string ids, "new york" is one id. It takes a number beside the space to make a pair.
    is_numbered = all(spells_integer(line.partition(" ")[0]) for line in lines[-3:])
    is_spaced = request.id_type == "int" or (request.query_type == "int" and is_numbered)
    default = {"csv": ",", "tsv": "\t"}.get(str(options.format))
    for mark in "\t;,|" + " " * (is_lists and is_spaced):
        try:
            rows = [all_cells(row, mark, "") for row in _whole_records(sample, mark)]
        except InputError:
            continue
        widths = [len(row) for row in rows]
        if not rows or min(widths[-3:] if len(rows) > 4 else widths[-1:]) < 2:
            continue
        if 2 * widths.count(widths[-1]) <= len(rows):
            continue
        header = next(row for row in rows if len(row) == widths[-1])
        is_named = any(id_name_rank(cell) in (0, 1) for cell in header) or all(
            map(_names_ids, header)
        )
        is_one_id = request.holds is not None and any(map(request.holds, lines))
        is_table = options.id_column is not None or default in (",", mark)
        if is_named or is_table or (is_lists and not is_one_id):
            return mark
    return default or (None if options.id_column is None else ",")


def _whole_records(sample: Sequence[Line], delimiter: str) -> list[Line]:
    rows = []
    with suppress(InputError):  # The sample may end inside a quoted cell.
        for record in records(iter(sample), delimiter, ""):
            rows.append(record)
    return rows


def detect_sheet(
    sample: Sequence[Line], delimiter: str, origin: str, request: ReadRequest
) -> Sheet:
    rows = [all_cells(record, delimiter, origin) for record in sample]
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    start = 0
    while start < len(rows) - 1 and _is_title(rows[start], rows[start + 1 :], width):
        start += 1
    named = request.options.header
    if named is None and request.wants_only_ids:
        named = is_id_header(rows[start], rows[start + 1 :], request)
    elif named is None:
        named = request.role == "metadata" or _is_header(rows[start], rows[start + 1 :], origin)
    body = rows[start + named :]
    for (line, _), row in zip(sample[start + named :], body, strict=True):
        if len(row) != width:
            raise wrong_width(line, len(row), width, origin)
    cells = list(zip(*body, strict=True)) or [()] * width
    if any(map(_SPLIT_VECTOR.fullmatch, body[0] if body else ())):
        raise InputError(
            f"The vector on line {sample[start + named][0]} of {origin} is split at its commas. "
            'Put each vector in quotes: "[0.1, 0.2]".'
        )
    names = (
        _names(rows[start], cells, sample[start][0], origin) if named else map(str, range(width))
    )
    columns = [
        Column(name, _kind(values, position == 0), values, is_text=True)
        for position, (name, values) in enumerate(zip(names, cells, strict=True))
    ]
    flat = [cell for row in body[:50] for cell in row[:200]]
    points = sum("." in cell and (is_number(cell) or is_vector_cell(cell)) for cell in flat)
    commas = sum(map(is_comma_decimal, flat))
    decimal_comma = commas > points or (
        commas > 0 and delimiter == ";" and any(c.kind == "vector" for c in columns)
    )
    return Sheet(columns, named, start + named, decimal_comma)


def _is_numeric(cell: str) -> bool:
    return is_number(cell) or is_comma_decimal(cell)


def _holds_data(row: Sequence[str]) -> bool:
    """Whether a row has a decimal number or a vector, which no header has."""
    return any((_is_numeric(cell) and not is_integer(cell)) or is_vector_cell(cell) for cell in row)


def _is_title(row: Sequence[str], below: Sequence[Sequence[str]], width: int) -> bool:
    """A line above the table. A row with a missing cell must never pass for one."""
    filled = [cell for cell in row if cell]
    if width == 1 and filled:
        # Any line could be an id, so it takes the header below to show a title.
        is_above_header = any(id_name_rank(other[0]) in (0, 1) for other in below[:5])
        return filled[0].startswith("sep=") or (is_above_header and " " in " ".join(filled))
    if len(row) == width and not row[0] and all(row[1:]):
        return False  # pandas' header, which has no name above the index.
    header = next((other for other in below[:20] if _is_names(other, width)), None)
    if header is not None:
        is_thinner = len(filled) < sum(map(bool, header)) or len(row) != width
        return is_thinner and sum(map(_is_numeric, row)) < 2 and not any(map(is_vector_cell, row))
    is_prose = len(filled) == 1 and (" " in filled[0] or filled[0].startswith(("#", "sep=")))
    return is_prose and not _holds_data(row)


def _is_names(row: Sequence[str], width: int) -> bool:
    filled = sum(map(bool, row))
    is_text = not any(map(is_integer, row)) or _counts_columns(row)
    return len(row) == width and filled >= min(2, width) and is_text and not _holds_data(row)


def _counts_columns(row: Sequence[str]) -> bool:
    """pandas names columns 0, 1, 2, ..."""
    numbers = [cell for cell in row if is_integer(cell)]
    return (
        any(numbers == list(map(str, range(n, n + len(numbers)))) for n in (0, 1))
        and len(numbers) > 1
    )


def _is_header(row: Sequence[str], below: Sequence[Sequence[str]], origin: str) -> bool:
    if _holds_data(row):
        return False
    counted = [position for position, cell in enumerate(row) if is_integer(cell)]
    labels = [cell for cell in row if not is_integer(cell)]
    has_id_label = any(not label or id_name_rank(label) is not None for label in labels)
    if has_id_label and (_counts_columns(row) or row[1:] == ["0"]):
        return True
    if not below and not _counts_columns(row):
        return not counted
    if not _counts_columns(row):
        # A header has names above most of the numbers. Only pandas' index has none.
        above_numbers = [
            cell
            for position, (cell, under) in enumerate(zip(row, below[0], strict=False))
            if (cell or position) and (_is_numeric(under) or is_vector_cell(under))
        ]
        names = sum(bool(cell) and not is_integer(cell) for cell in above_numbers)
        return 2 * names > len(above_numbers) or not (above_numbers or counted)
    if row[counted[0]] == "0" and len(counted) > 2 and below and all(map(_holds_data, below)):
        return True
    raise InputError(
        f"The first row of {origin} counts up from {row[counted[0]]}, so it could be a header or "
        f"a vector. Say which with {hint('header', True)} or --no-header."
    )


def is_id_header(
    row: Sequence[str], below: Sequence[Sequence[str]], request: ReadRequest, is_table: bool = True
) -> bool:
    """For a file of ids, whose rows may be words just as its header is."""
    wanted, has_id_name = request.options.id_column, any(map(_names_ids, row))
    if wanted is not None and not str(wanted).isdigit():
        return True
    if is_table and (has_id_name or (len(row) > 1 and not row[0] and _names_after_index(row))):
        return True
    words = [n for n, cell in enumerate(row) if cell and not re.search("[0-9]", cell)]
    under = [[other[n] for other in below if n < len(other)] for n in words]
    above_numbers = any(all(map(_is_numeric, cells)) for cells in under)
    if len(row) == 1:
        # With string ids a word above integers could be one, unless it says that it is a name.
        is_int = request.id_type == "int"
        return above_numbers and (has_id_name or (is_table and is_int)) and (bool(below) or is_int)
    if request.holds is not None and any(map(request.holds, row)):
        return False
    if len(words) < len(row):
        return above_numbers and bool(below) and not any(map(is_integer, row))
    return (
        request.role == "ids"
        or any(map(is_descriptive_name, row))
        or (above_numbers and (bool(below) or request.id_type == "int"))
    )


def _names_after_index(row: Sequence[str]) -> bool:
    return row[1] == "0" or not any(map(is_integer, row))


def _names_ids(cell: str) -> bool:
    return id_name_rank(cell) is not None or (len(cell) > 1 and is_query_name(cell))


def _names(header: list[str], cells: Sequence[Sequence[str]], line: int, origin: str) -> list[str]:
    names = [name.strip() for name in header]
    names[0] = names[0].removeprefix("#").strip() or names[0]
    while len(names) > len(cells) and not names[-1]:
        names.pop()
    if len(names) == len(cells) - 1:
        # Either the rows end in a delimiter, or R left the row names without a name.
        return ["", *names] if any(cells[-1]) else [*names, ""]
    if len(names) != len(cells):
        raise wrong_width(line, len(names), len(cells), origin)
    return names


def _kind(cells: Sequence[str], is_first: bool) -> Kind:
    """The majority decides, so that one bad cell is an error and not a change of layout."""
    filled = [cell for cell in cells if cell]
    if not filled:
        return "other" if cells else "float"
    integers = sum(map(is_integer, filled))
    numbers = integers if integers == len(filled) else sum(map(_is_numeric, filled))
    if 2 * numbers < len(filled):
        return "vector" if 2 * sum(map(is_vector_cell, filled)) >= len(filled) else "text"
    is_mostly_integers = 2 * integers >= numbers
    if is_mostly_integers and any(map(_ZERO_PADDED.fullmatch, filled)):
        return "text"
    if is_first and is_mostly_integers and numbers < len(filled):
        return "text"
    return "int" if integers == numbers else "float"
