"""Vectors written as text: what looks like one, and parsing with errors that name the place."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from diskmips.errors import InputError
from diskmips.formats.text.decimals import parse_plain_decimals
from diskmips.items.vectors import (
    Place,
    check_shape,
    checked_vectors,
    missing_vector,
    wrong_length,
)
from diskmips.limits import MAX_DIMENSION

_NUMBER = re.compile(
    r"[-+−]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e[-+−]?[0-9]++)?|nan|inf|infinity)", re.I | re.A
)
_INTEGER = re.compile(r"[-+−]?[0-9]+")
_COMMA_DECIMAL = re.compile(r"[-+−]?[0-9]++,[0-9]++(?:[eE][-+]?[0-9]+)?")
# The ways that pgvector, Postgres, Python, NumPy and PyTorch wrap a list of numbers.
_WRAPPER = re.compile(r"(?:array|tensor)\(\[|\[\[|[\[({]")
_FIELD_GAP = re.compile(r"[,;…]|-?\.\.\.")
_DECIMAL_COMMA = re.compile(r",(?=[0-9])")
_SCALAR_REPR = re.compile(r"np\.\w+\(|\)")
# A block's scratch arrays stay in the processor's cache.
_BLOCK_CHARS = 128 << 10


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def is_integer(text: str) -> bool:
    return _INTEGER.fullmatch(text) is not None


def is_comma_decimal(text: str) -> bool:
    return _COMMA_DECIMAL.fullmatch(text) is not None


def is_vector_cell(cell: str) -> bool:
    """Whether a cell starts like `[0.1, 0.2]`, `[0.1 0.2]` or `0.1 0.2`."""
    fields = _FIELD_GAP.sub(" ", _unwrap(cell)[:400]).split()[:4]
    if not fields or not all(is_number(field) for field in fields):
        return False
    if _WRAPPER.match(cell):
        return cell.endswith(("]", ")", "}", "...", "…"))
    # Without brackets, a phone number or a list of tags looks much like a vector of integers.
    return len(fields) > 1 and (len(cell) > 40 or not all(map(is_integer, fields)))


def parse_cells(
    cells: Sequence[str | None], dim: int | None, origin: str, place: Place
) -> NDArray[np.float32]:
    """Parse cells that each hold a whole vector."""
    rows = [_unwrap(cell or "") for cell in cells]
    # In `[0,5, 1,5]` only the commas before a space separate.
    rows = [_DECIMAL_COMMA.sub(".", row) if "." not in row and ", " in row else row for row in rows]
    separator = next((mark for mark in ";," if any(mark in row for row in rows)), " ")
    if separator == ";":
        rows = [row.replace(",", ".") for row in rows]
    return parse_rows(rows, dim, separator, origin, place)


def parse_rows(
    rows: Sequence[str], dim: int | None, separator: str, origin: str, place: Place
) -> NDArray[np.float32]:
    """Parse rows of `dim` numbers. A space as separator stands for any run of white space."""
    dim = dim or len(_row_values(rows[0], separator, place(0)))
    check_shape((len(rows), dim), origin)
    step = max(1, _BLOCK_CHARS * len(rows) // (sum(map(len, rows)) + 1))
    blocks = []
    for start in range(0, len(rows), step):

        def block_place(row: int, start: int = start) -> str:
            return place(start + row)

        values = _parse_block(rows[start : start + step], dim, separator, block_place)
        blocks.append(checked_vectors(values, origin, block_place))
    return np.concatenate(blocks)


def _parse_block(
    rows: Sequence[str], dim: int, separator: str, place: Place
) -> NDArray[np.float64]:
    # An overlong row is kept from the fast parser, whose scratch space is many times the text.
    if max(map(len, rows)) <= 64 * dim:
        values = parse_plain_decimals(rows, dim, separator)
        if values is not None:
            return values
    parsed = []
    for number, row in enumerate(rows):
        parsed.append(_row_values(row, separator, place(number)))
        if len(parsed[-1]) != dim:
            raise wrong_length(place(number), len(parsed[-1]), dim)
    return np.stack(parsed)


def _row_values(row: str, separator: str, place: str) -> NDArray[np.float64]:
    if not row.strip():
        raise missing_vector(place)
    if "..." in row or "…" in row:
        raise InputError(
            f"The vector in {place} was cut short by '...' when it was printed. "
            "Save it again in full, for example with .tolist()."
        )
    fields = row.replace("−", "-").split(None if separator == " " else separator, MAX_DIMENSION)
    if len(fields) > MAX_DIMENSION:
        raise InputError(f"The vector in {place} has more than {MAX_DIMENSION:,} dimensions.")
    if "_" not in row:  # float() would take 1_000.
        try:
            return np.array(list(map(float, fields)))
        except ValueError:
            pass
    column, field = next((n, f) for n, f in enumerate(fields) if not is_number(f.strip(" \t\r\n")))
    found = reprlib.repr(field.strip()) if field.strip() else "empty"
    raise InputError(
        f"Dimension {column} in {place} is {found}, not a number. Fix or drop that row."
    )


def _unwrap(cell: str) -> str:
    cell = cell.strip()
    if cell[:1] == "[" and cell[-1] == "]" and cell[1] != "[":
        cell = cell[1:-1].strip().removesuffix(",")
    elif opening := _WRAPPER.match(cell):
        closing = {"[": "]", "(": ")", "{": "}", "[[": "]]"}.get(opening[0])
        end = cell.rfind("]") if closing is None else len(cell) - len(closing)
        if end < 0 or not cell.endswith(closing or ")"):
            # The bracket stays, and fails the parse, unless this is only a look at the start.
            return cell[opening.end() :] if cell.endswith(("...", "…")) else cell
        cell = cell[opening.end() : end].strip().removesuffix(",")
    if "(" in cell:
        cell = _SCALAR_REPR.sub("", cell)
    return cell.replace("\r", "").replace("\n", " ") if "\n" in cell else cell
