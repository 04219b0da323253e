"""Splits delimited text into records and cells.

The csv module is not used because it caps a cell's size for the whole process, can't stop after
the first cells, and doesn't say which cells were quoted, where spaces have to be kept.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import chain
from statistics import mode

from diskmips.errors import InputError
from diskmips.formats.text.decoding import Line, sample_lines, too_long
from diskmips.items.hints import hint, warn
from diskmips.limits import MAX_DIMENSION, MAX_LINE_BYTES, MAX_METADATA_COLUMNS

MAX_CELLS = MAX_DIMENSION + MAX_METADATA_COLUMNS + 1
BLANKS = " \t\r\xa0"

_OPENING_QUOTE = re.compile(' *"')
_QUOTED = re.compile(r'"(?:[^"]++|"")*+"')


def split_cells(
    record: str, delimiter: str, limit: int = MAX_CELLS
) -> tuple[list[str], str | None]:
    """Up to `limit` cells, unquoted or trimmed, and the raw rest of the record if there is any.

    A quote that is never closed ends the cells early, and starts the rest.
    """
    if limit == 1:  # An id before the vector: the usual case, on every row.
        first, found, after_first = record.partition(delimiter)
        if found and '"' not in first:
            return [first.strip(BLANKS)], after_first
    cells: list[str] = []
    start = 0
    while len(cells) < limit:
        quote = record.find('"', start)
        if quote < 0:
            plain = record[start:].split(delimiter, limit - len(cells))
            rest = plain.pop() if len(cells) + len(plain) > limit else None
            return cells + trimmed(plain), rest
        if record.find(delimiter, start, quote) >= 0:
            *plain, rest = record[start:quote].split(delimiter, limit - len(cells))
            cells += trimmed(plain)
            start = quote - len(rest)
            continue
        end = record.find(delimiter, start)
        cell = None
        if (end < 0 or quote < end) and _OPENING_QUOTE.match(record, start):
            closing = _closing_quote(record, quote)
            if closing < 0:
                break
            after = record.find(delimiter, closing)
            # Text after the closing quote, as in `"Weird Al" Yankovic`, shows an unquoted cell.
            if not record[closing + 1 : after if after >= 0 else None].strip(BLANKS):
                cell, end = record[quote + 1 : closing], after
                cell = cell.replace('""', '"') if '"' in cell else cell
        cells.append(
            record[start : end if end >= 0 else None].strip(BLANKS) if cell is None else cell
        )
        if end < 0:
            return cells, None
        start = end + 1
    return cells, record[start:]


def trimmed(cells: list[str]) -> list[str]:
    joined = "".join(cells)
    if " " in joined or "\t" in joined or "\r" in joined or "\xa0" in joined:
        return [cell.strip(BLANKS) for cell in cells]
    return cells


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def records(lines: Iterator[Line], delimiter: str, origin: str) -> Iterator[Line]:
    """Join the lines of a quoted cell, and drop the lines that hold no value.

    Many writers of TSV never quote. There a quote is text, and is given the quoting it lacks.
    """
    sample, lines = sample_lines(lines)
    filled = [line for _, line in sample if line.strip()]
    marks = mode([line.count(delimiter) for line in filled] or [0])
    is_unquoted = delimiter == "\t" and _is_unquoted(filled, marks)
    filler, ahead = BLANKS + delimiter, None
    while line := ahead or next(lines, None):
        (number, record), ahead = line, None
        if '"' in record and is_unquoted:
            record = _with_quotes_as_text(record)
        elif '"' in record and _has_odd_quotes(record) and _is_open(record, delimiter):
            ahead = next(lines, None)
            are_rows = all(text.count(delimiter) == marks for _, text in (line, ahead or line))
            if are_rows and delimiter == "\t":
                record = _with_quotes_as_text(record)
            else:
                record = _joined(record, number, chain([ahead] if ahead else [], lines), origin)
                ahead = None
                if are_rows and marks > 1 and origin:
                    warn(
                        f"A quote on line {number} of {origin} joins lines that look like rows of "
                        'their own into one cell. If it is text, write it as """".'
                    )
        if record.lstrip(filler) and (
            not record.startswith('""') or record.replace('""', "").strip(filler)
        ):
            yield number, record.removesuffix("\r")


def _is_unquoted(lines: Sequence[str], tabs: int) -> bool:
    """Every line is a whole row, and has quotes that no writer who quotes would leave."""
    if any(line.count("\t") != tabs for line in lines):
        return False
    rows = [[cell for cell in trimmed(line.split("\t")) if '"' in cell] for line in lines]
    has_quoted_cells = [any(map(_QUOTED.fullmatch, row)) for row in rows]
    is_stray = not all(_QUOTED.fullmatch(cell) for row in rows for cell in row)
    return is_stray and 2 * sum(has_quoted_cells) <= len(rows)


def _with_quotes_as_text(line: str) -> str:
    return "\t".join(quoted(c) if '"' in c else c for c in trimmed(line.split("\t")))


def all_cells(record: Line, delimiter: str, origin: str) -> list[str]:
    cells, rest = split_cells(record[1], delimiter)
    if rest is not None and len(cells) == MAX_CELLS:
        raise InputError(f"Line {record[0]} of {origin} has more than {MAX_CELLS:,} cells.")
    if rest is not None:
        raise _unclosed(record[0], origin)
    return cells


def wrong_width(line: int, found: int, width: int, origin: str) -> InputError:
    return InputError(
        f"Line {line} of {origin} has {found} cells, but the other rows have {width}. Fix or drop "
        f"that row, and quote cells that hold the delimiter, or name it with {hint('delimiter')}."
    )


def _closing_quote(record: str, opening: int) -> int:
    closing = record.find('"', opening + 1)
    while closing >= 0 and record.startswith('"', closing + 1):
        closing = record.find('"', closing + 2)
    return closing


def _has_odd_quotes(line: str) -> bool:
    """Counting is far slower than finding, so the usual single pair is told by finding."""
    second = line.find('"', line.find('"') + 1)
    return second < 0 or (second != line.rfind('"') and line.count('"') % 2 == 1)


def _is_open(record: str, delimiter: str) -> bool:
    cells, rest = split_cells(record, delimiter)
    return rest is not None and len(cells) < MAX_CELLS


def _joined(first: str, number: int, lines: Iterator[Line], origin: str) -> str:
    parts, size = [first], len(first)
    for _, line in lines:
        parts.append(line)
        size += len(line) + 1
        if size > MAX_LINE_BYTES:
            raise too_long(number, origin)
        if line.count('"') % 2:
            return "\n".join(parts)
    raise _unclosed(number, origin)


def _unclosed(line: int, origin: str) -> InputError:
    return InputError(
        f"A quote on line {line} of {origin} is never closed. The file is cut short, or the cell "
        'needs quoting, with its own quotes doubled: """".'
    )
