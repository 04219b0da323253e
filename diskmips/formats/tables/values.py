"""A table's rows to checked batches of vectors, ids and metadata."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diskmips.errors import InputError
from diskmips.formats.options import ReadRequest
from diskmips.formats.tables.layout import choose_layout
from diskmips.formats.tables.names import JSON_SUFFIX, NESTED_METADATA, listed
from diskmips.formats.tables.nested import column_values, without
from diskmips.formats.tables.table import Column, ColumnLayout, Part, Table, Values
from diskmips.formats.text import tagged_json
from diskmips.formats.text.cell_types import TextBatch
from diskmips.formats.text.number_runs import NumberRun
from diskmips.formats.text.vector_text import parse_cells
from diskmips.items.batch import Batch, Ids, Source
from diskmips.items.hints import hint
from diskmips.items.ids import checked_ids
from diskmips.items.metadata import merged_rows, plain_rows, rows_from_columns
from diskmips.items.vectors import (
    Place,
    checked_vectors,
    missing_vector,
    plain_array,
    rows_of,
    texts_are_not_vectors,
)

# np.savetxt writes every number so, ids too.
_SAVETXT_INTEGER = re.compile(r"-?[0-9]\.[0-9]{18}e\+(0[0-9]|1[0-4])")
_TOTAL_LABELS = ("total", "totals", "grand total", "sum")
# A metadata value in a dict takes about as much room as this many dimensions.
_DIMENSIONS_A_VALUE = 16


def table_source(table: Table, request: ReadRequest) -> Source:
    """Batches whose ids and cells, if the table is text, still have to be given their types."""
    if not table.columns:
        return Source(iter(()), 0, None, table.kind)
    layout = choose_layout(table, request)
    if request.role == "metadata" and layout.id is None and request.wants_id_column:
        raise InputError(
            f"Found no ids in {table.origin}. Its columns are {listed(layout.names)}. "
            f"Name the column with {hint('id_column')}."
        )
    dim = _dimension(layout, table.origin)

    def batches() -> Iterator[Batch]:
        done, width = 0, (dim or 1) + _DIMENSIONS_A_VALUE * max(0, len(layout.metadata) - 2)
        for part in table.parts(layout, request.batch_rows(width)):
            yield _batch(table, layout, part, done, request)
            done += part.size
        request.earlier.rows += done

    is_sheet = bool(layout.vector) and layout.columns[layout.vector[0]].is_text
    checked = _without_total(batches()) if is_sheet else batches()
    return Source(checked, table.count, dim, _description(table, layout))


def _dimension(layout: ColumnLayout, origin: str) -> int | None:
    if not layout.packed:
        has_rows = len(layout.columns[0].sample) > 0
        return len(layout.vector) if has_rows or len(layout.vector) > 1 else None
    column = layout.columns[layout.vector[0]]
    with suppress(InputError):  # It is raised again, with its place, when the row is read.
        if column.dim is None and len(column.sample):
            return packed_vectors(column.sample[:1], origin, str).shape[1]
    return column.dim


def _description(table: Table, layout: ColumnLayout) -> str:
    names, parts = layout.names, [table.kind]
    if layout.id is not None:
        column = layout.columns[layout.id]
        if not column.name:
            parts.append("ids from the row labels")
        else:
            spelled = f"the {column.name}s" if column.is_implicit else repr(column.name)
            parts.append(f"ids from {spelled}")
    if len(layout.vector) > 1:
        first, last = names[layout.vector[0]], names[layout.vector[-1]]
        parts.append(f"vectors from the {len(layout.vector)} columns {first!r} to {last!r}")
    elif layout.vector and not layout.columns[layout.vector[0]].is_implicit:
        parts.append(f"vectors from {names[layout.vector[0]]!r}")
    if layout.metadata:
        parts.append(f"metadata from {listed([names[n] for n in layout.metadata])}")
    return "; ".join([*parts, *table.notes])


def _batch(
    table: Table, layout: ColumnLayout, part: Part, first_row: int, request: ReadRequest
) -> Batch:
    origin = table.origin
    place = rows_of(origin, first_row, part.lines)
    vectors = np.empty((part.size, 0), np.float32)
    if layout.vector and not request.skip_numbers:
        vectors = _vectors(layout, part, origin, place)
    ids, spelled_ids = None, False
    if layout.id is not None:
        column = layout.columns[layout.id]
        values = column_values(part, layout, layout.id, place)
        ids = column_ids(column, values, place, spell=request.options.id_type == "str")
        spelled_ids = is_spelled(column)
    elif request.wants_id_column and any("id" in record for record in part.records or ()):
        row = ["id" in record for record in part.records or ()].index(True)
        raise InputError(
            f"There is an id in {place(row)}, but none in the first rows. "
            f"Give every row one, or pass {hint('no_ids', True)}."
        )
    names = dict(zip(layout.metadata, request.keep_columns, strict=False))
    cells: dict[str, Sequence[str]] = {}
    typed: dict[str, Values] = {}
    run = None
    from_records = part.records is not None and request.role != "queries"
    for n in layout.metadata:
        column, name = layout.columns[n], names.get(n, layout.names[n])
        if part.run is not None and n in part.run[0]:
            run = run or NumberRun(layout.names[n : part.run[0].stop], len(cells), part.run[1])
        elif is_spelled(column):
            spellings = list(part.column(n))
            if column.name or any(spellings):
                cells[name] = spellings
        elif not from_records or column.constant or column.is_index:
            typed[name] = column_values(part, layout, n, place)
    keep_missing = request.role == "metadata"
    metadata = None
    if typed and not from_records and not any(column.path for column in layout.columns):
        metadata = column_metadata(typed, place, keep_missing)
    elif typed or from_records:
        rows = _other_fields(layout, part.records or ()) if from_records else None
        rows = merged_rows(rows, rows_from_columns(_decoded(typed, place)) if typed else None)
        if rows and request.role != "queries":
            rows = _without_nested_roles(layout, rows)
        metadata = rows and plain_rows(map(spread, rows), place, keep_missing=keep_missing)
    facts = (vectors, ids, metadata, origin, first_row, part.lines)
    if spelled_ids or cells or run:
        return TextBatch(*facts, not spelled_ids, cells, table.decimal_comma, run)
    return Batch(*facts)


def _vectors(layout: ColumnLayout, part: Part, origin: str, place: Place) -> NDArray[np.float32]:
    if part.vectors is not None and (vectors := part.vectors(place)) is not None:
        return vectors
    columns = [column_values(part, layout, n, place) for n in layout.vector]
    if layout.packed:
        return packed_vectors(columns[0], origin, place)
    if all(isinstance(c, np.ndarray) and c.ndim == 1 and c.dtype.kind in "fiub" for c in columns):
        return checked_vectors(np.stack(columns).T, origin, place)
    return checked_vectors(list(map(list, zip(*columns, strict=True))), origin, place)


def packed_vectors(values: Values, origin: str, place: Place) -> NDArray[np.float32]:
    if getattr(values, "ndim", 1) > 1:
        return checked_vectors(values, origin, place)
    if any(isinstance(value, str) for value in values):
        if isinstance(values[0], str) and re.match(r"[^\W\d]+ [^\W\d]+", values[0]):
            raise texts_are_not_vectors(place(0), values[0])
        return parse_cells([v if isinstance(v, str) else None for v in values], None, origin, place)
    if not hasattr(values[0], "__len__"):
        if values[0] is None or values[0] != values[0]:
            raise missing_vector(place(0))
        raise InputError(f"The vector in {place(0)} is {values[0]!r}, not a list of numbers.")
    if len(values[0]) == 0:
        raise missing_vector(place(0))
    return checked_vectors(list(values), origin, place)


def is_spelled(column: Column) -> bool:
    return column.is_text and not column.name.endswith(JSON_SUFFIX)


def column_ids(column: Column, values: Values, place: Place, *, spell: bool = False) -> Ids:
    first = values[0] if len(values) else None
    if column.name.endswith(JSON_SUFFIX):
        values = _json_values(values, place)
    elif isinstance(first, bytes):
        values = [v.decode(errors="surrogateescape") if isinstance(v, bytes) else v for v in values]
    elif column.is_text and _SAVETXT_INTEGER.fullmatch(first or ""):
        values = [_plain_integer(cell) for cell in values]
    elif column.is_text and not column.is_index and "" in values:
        values = [cell or None for cell in values]
    return checked_ids(values, None, place, spell=spell)


def _plain_integer(cell: str) -> str | None:
    is_whole = _SAVETXT_INTEGER.fullmatch(cell) and float(cell).is_integer()
    return str(int(float(cell))) if is_whole else cell or None


def column_metadata(
    columns: Mapping[str, Values], place: Place, keep_missing: bool = False
) -> list[dict[str, Any]]:
    # Numbers with no gaps need no look at each value, which costs more than all the rest.
    plain = {
        name: values.tolist()
        for name, values in columns.items()
        if isinstance(values, np.ndarray)
        and (values.ndim, values.dtype.kind in "biuf", values.itemsize <= 8) == (1, True, True)
        and not np.isnan(values).any()
    }
    others = _decoded({name: columns[name] for name in columns if name not in plain}, place)
    if not others or NESTED_METADATA in others:
        rows = rows_from_columns(plain | others)
        return plain_rows(map(spread, rows), place, keep_missing=keep_missing) if others else rows
    checked = plain_rows(rows_from_columns(others), place, keep_missing=keep_missing)
    if not plain:
        return checked
    in_order = {name.removesuffix(JSON_SUFFIX): None for name in columns}
    rows = rows_from_columns({name: plain.get(name) or others[name] for name in in_order})
    for row, own in zip(rows, checked, strict=True):
        row.update(own)
        for name in others.keys() - own.keys() if len(own) < len(others) else ():
            del row[name]
    return rows


def spread(row: dict[str, Any], name: str = NESTED_METADATA) -> dict[str, Any]:
    nested = row.get(name)
    if not isinstance(nested, dict) or not all(isinstance(key, str) for key in nested):
        return row
    outer = {key: value for key, value in row.items() if key != name}
    return outer | nested if outer.keys().isdisjoint(nested) else row


def _other_fields(layout: ColumnLayout, records: Sequence[Mapping[Any, Any]]) -> list[Any] | None:
    """Every key that has no other role is metadata, whenever it first appears."""
    wanted = set(layout.metadata)
    taken = {c.name for n, c in enumerate(layout.columns) if n not in wanted and not c.path}
    taken -= {layout.columns[n].name for n in wanted}
    keys = set(chain.from_iterable(records))
    dropped = [key for key in keys if str(key) in taken]
    if len(dropped) == len(keys):
        return None
    rows = list(map(dict, records))
    for key in dropped:
        for row in rows:
            row.pop(key, None)
    return rows


def _without_nested_roles(layout: ColumnLayout, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A record that holds the vector, such as Elasticsearch's `_source`, holds the metadata too."""
    for n in [*([] if layout.id is None else [layout.id]), *layout.vector]:
        if path := layout.columns[n].path:
            outer = layout.names[path[0]]
            rows = [without(row, (outer, *path[1:])) for row in rows]
            if len(path) == 2 and layout.packed and n != layout.id:
                rows = [spread(row, outer) for row in rows]
    return rows


def _decoded(columns: Mapping[str, Values], place: Place) -> dict[str, Sequence[Any]]:
    decoded: dict[str, Sequence[Any]] = {}
    for name, values in columns.items():
        values = plain_array(values)
        if name.endswith(JSON_SUFFIX):
            decoded[name.removesuffix(JSON_SUFFIX)] = _json_values(values, place)
        elif isinstance(values, np.ndarray):
            decoded[name] = values.tolist() if values.dtype.kind in "biufUS" else list(values)
        else:
            decoded[name] = values
    return decoded


def _json_values(cells: Values, place: Place) -> list[Any]:
    return [
        (tagged_json.loads(cell, place, row) if cell else None) if isinstance(cell, str) else cell
        for row, cell in enumerate(cells)
    ]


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
