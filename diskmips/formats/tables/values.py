"""Typed columns, from any library or format, to a checked batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from diskmips.errors import InputError
from diskmips.formats.tables.layout import JSON_SUFFIX, Column, Kind, Layout
from diskmips.formats.text import tagged_json
from diskmips.formats.text.vector_text import is_vector_cell, parse_cells
from diskmips.items.batch import Batch, Ids
from diskmips.items.ids import checked_ids
from diskmips.items.metadata import plain_rows, rows_from_columns
from diskmips.items.vectors import Place, checked_vectors, missing_vector, rows_of

SAMPLE_ROWS = 200
NESTED_METADATA = "metadata"
"""A column of this name that holds dicts is spread out: its keys become the columns."""

Values = NDArray[Any] | Sequence[Any]


def describe_column(name: str, sample: Values, is_index: bool = False) -> Column:
    """A column's kind, from its first values."""
    if isinstance(sample, np.ndarray) and sample.dtype.kind in "fiu":
        if sample.ndim > 1:
            return Column(name, "vector" if sample.ndim == 2 else "other")
        if sample.dtype.kind == "f":
            return Column(name, "float")
        return Column(name, "int", len(set(sample.tolist())) == len(sample), is_index)
    present = [value for value in sample if value is not None]
    kinds = {_kind(value) for value in present}
    order: tuple[Kind, ...] = ("vector", "text", "float", "int")
    kind: Kind = next((kind for kind in order if kind in kinds), "other")
    if name.endswith(JSON_SUFFIX):
        return Column(name, "other")
    unique = kinds in ({"int"}, {"text"}) and len(set(present)) == len(sample)
    return Column(name, kind, unique, is_index)


def table_batch(
    layout: Layout, column: Callable[[int], Values], origin: str, first_row: int
) -> Batch:
    """`column(position)` gives the same rows of each column."""
    place = rows_of(origin, first_row)
    if layout.packed:
        vectors = packed_vectors(column(layout.vector[0]), origin, place)
    else:
        vectors = checked_vectors(_side_by_side([column(n) for n in layout.vector]), origin, place)
    ids = (
        None if layout.id is None else column_ids(layout.names[layout.id], column(layout.id), place)
    )
    columns = {layout.names[n]: column(n) for n in layout.metadata}
    metadata = column_metadata(columns, place) if columns else None
    return Batch(vectors, ids, metadata, origin, first_row)


def packed_vectors(values: Values, origin: str, place: Place) -> NDArray[np.float32]:
    if isinstance(values, np.ndarray) and values.ndim > 1:
        return checked_vectors(values, origin, place)
    if any(isinstance(value, str) for value in values):
        return parse_cells([v if isinstance(v, str) else None for v in values], None, origin, place)
    if not hasattr(values[0], "__len__"):
        if values[0] is None or values[0] != values[0]:
            raise missing_vector(place(0))
        raise InputError(f"The vector in {place(0)} is {values[0]!r}, not a list of numbers.")
    if len(values[0]) == 0:
        raise missing_vector(place(0))
    return checked_vectors(list(values), origin, place)


def column_ids(name: str, values: Values, place: Place) -> Ids:
    if name.endswith(JSON_SUFFIX):
        values = _decoded(values, place)
    elif len(values) and isinstance(values[0], bytes):
        values = [v.decode(errors="surrogateescape") if isinstance(v, bytes) else v for v in values]
    elif len(values) and isinstance(values[0], UUID):
        values = [value and str(value) for value in values]
    return checked_ids(values, None, place)


def column_metadata(columns: dict[str, Values], place: Place) -> list[dict[str, Any]]:
    decoded: dict[str, Sequence[Any]] = {}
    for name, values in columns.items():
        if name.endswith(JSON_SUFFIX):
            decoded[name.removesuffix(JSON_SUFFIX)] = _decoded(values, place)
        elif isinstance(values, np.ndarray):
            decoded[name] = values.tolist() if values.dtype.kind in "biufUS" else list(values)
        else:
            decoded[name] = values
    return plain_rows(map(spread, rows_from_columns(decoded)), place)


def spread(row: dict[str, Any]) -> dict[str, Any]:
    nested = row.get(NESTED_METADATA)
    if not isinstance(nested, dict) or not all(isinstance(key, str) for key in nested):
        return row
    outer = {key: value for key, value in row.items() if key != NESTED_METADATA}
    return outer | nested if outer.keys().isdisjoint(nested) else row


def _decoded(cells: Values, place: Place) -> list[Any]:
    return [
        (tagged_json.loads(cell, place, row) if cell else None) if isinstance(cell, str) else cell
        for row, cell in enumerate(cells)
    ]


def _side_by_side(columns: list[Values]) -> Any:
    if all(isinstance(c, np.ndarray) and c.ndim == 1 and c.dtype.kind in "fiub" for c in columns):
        return np.stack(columns).T
    return [list(row) for row in zip(*columns, strict=True)]


def _kind(value: Any) -> Kind:
    if isinstance(value, str):
        return "vector" if is_vector_cell(value) else "text"
    if isinstance(value, bytes | UUID):
        return "text"
    if isinstance(value, Real) and not isinstance(value, bool):
        return "int" if isinstance(value, int | np.integer) else "float"
    if isinstance(value, list | tuple) or getattr(value, "ndim", None) == 1:
        is_numbers = len(value) and isinstance(value[0], Real) and not isinstance(value[0], bool)
        return "vector" if is_numbers else "other"
    return "vector" if hasattr(value, "toArray") else "other"
