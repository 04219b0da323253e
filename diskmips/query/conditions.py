"""`where`: conditions on metadata, checked against the index's columns and run on their cells."""

from __future__ import annotations

import datetime as dt
import difflib
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from diskmips.errors import InputError, InputTypeError
from diskmips.items.metadata import plain_rows
from diskmips.kernels.interface import Array
from diskmips.storage.metadata_values import Kind, cell_of
from diskmips.storage.segment import Segment

_ORDERINGS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
OPERATORS = ("==", "!=", *_ORDERINGS, "in", "not in")


class Operand(NamedTuple):
    kind: Kind
    value: Any
    """As the cells compare it: a number, or the int64 of `cell_of`."""
    text: str | None


class Condition(NamedTuple):
    """`operator` is an ordering, "in" or "not in"."""

    column: str
    operator: str
    operands: tuple[Operand, ...]


def parse_where(where: Any, columns: dict[str, list[str]]) -> tuple[Condition, ...]:
    if not isinstance(where, Mapping):
        raise InputTypeError(
            "where must map column names to conditions, as in "
            f"{{'genre': 'jazz', 'year': {{'>=': 1990}}}}, not {where!r}."
        )
    conditions = []
    for column, tests in where.items():
        if column not in columns:
            close = difflib.get_close_matches(str(column), columns, 1)
            guess = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"There is no column {column!r}.{guess} {_listing(columns)}")
        if isinstance(tests, Mapping) and not tests:
            raise InputError(f"The condition on {column!r} is empty.")
        for name, operand in tests.items() if isinstance(tests, Mapping) else [("==", tests)]:
            conditions.append(_condition(column, "==" if name == "=" else name, operand, columns))
    return tuple(conditions)


def _listing(columns: dict[str, list[str]]) -> str:
    if not columns:
        return "This index has no metadata."
    described = (f"{name} ({' or '.join(types) or 'empty'})" for name, types in columns.items())
    return f"The columns are: {', '.join(described)}."


def _condition(column: str, name: Any, operand: Any, columns: dict[str, list[str]]) -> Condition:
    if name not in OPERATORS:
        raise InputError(
            f"The condition on {column!r} uses {name!r}. The operators are: {', '.join(OPERATORS)}."
        )
    values = [operand]
    if name in ("in", "not in"):
        if isinstance(operand, str | bytes | Mapping) or not isinstance(operand, Iterable):
            raise InputTypeError(f"{name!r} on {column!r} takes a list of values, not {operand!r}.")
        values = list(operand)
    # Converted as stored values are, so that whatever was given to `build` finds itself.
    rows = plain_rows(({column: value} for value in values), lambda _: "the condition")
    operands = tuple(_operand(column, row.get(column), columns) for row in rows)
    if name in _ORDERINGS and operands[0].kind == Kind.MISSING:
        raise InputTypeError(f"{name!r} on {column!r} needs a value. Use == None for missing ones.")
    return Condition(column, {"==": "in", "!=": "not in"}.get(name, name), operands)


def _operand(column: str, value: Any, columns: dict[str, list[str]]) -> Operand:
    types = columns[column]
    if isinstance(value, str) and "date" in types and "string" not in types:
        try:
            value = dt.datetime.fromisoformat(value)
        except ValueError:
            raise InputTypeError(
                f"{column!r} holds dates, and {value!r} is not one. Write it like 2024-12-31."
            ) from None
    try:
        kind, cell = cell_of(value)
    except OverflowError:
        raise InputError(f"The number in the condition on {column!r} is too large.") from None
    if kind == Kind.OTHER:
        raise InputTypeError(
            f"Can't compare {column!r} with {value!r}: filters take numbers, strings, booleans, "
            f"dates and None, or {{'in': [...]}} for several. {_listing(columns)}"
        )
    if kind != Kind.MISSING and types and kind.type_name not in types:
        raise InputTypeError(
            f"Can't compare {column!r} with the {kind.type_name} {value!r}. {_listing(columns)}"
        )
    compared = float(value) if kind == Kind.FLOAT else cell
    return Operand(kind, compared, value if isinstance(value, str) else None)


def holds(condition: Condition, segment: Segment, start: int, stop: int) -> Array:
    """For the items of those ordinals. A missing value meets only `== None`."""
    if segment.metadata is None:
        missing_wanted = any(x.kind == Kind.MISSING for x in condition.operands)
        return np.full(stop - start, condition.operator == "in" and missing_wanted)
    cells = segment.metadata.cells(condition.column, start, stop)
    kinds, values = cells["kind"].copy(), cells["value"].copy()
    result = np.zeros(len(cells), bool)
    for kind in map(Kind, np.flatnonzero(np.bincount(kinds)[: Kind.OTHER]).tolist()):
        operands = [x for x in condition.operands if x.kind.type_name == kind.type_name]
        if not operands:
            continue
        own = np.flatnonzero(kinds == kind)
        stored = values[own].view(np.float64 if kind == Kind.FLOAT else np.int64)
        if condition.operator not in _ORDERINGS:
            # Apart, because one float in the list would round the large integers beside it.
            for operand_kind in {x.kind for x in operands}:
                result[own] |= np.isin(
                    stored, [x.value for x in operands if x.kind == operand_kind]
                )
        elif kind == Kind.STRING:
            # Cells hold hashes, so each distinct string is read once to order it.
            _, firsts, inverse = np.unique(stored, return_index=True, return_inverse=True)
            rows = segment.metadata.take(start + own[firsts])
            texts = np.array([row[condition.column] for row in rows], object)
            result[own] = _ORDERINGS[condition.operator](texts, operands[0].text)[inverse]
        else:
            result[own] = _ORDERINGS[condition.operator](stored, operands[0].value)
    return ~result & (kinds != Kind.MISSING) if condition.operator == "not in" else result
