"""Ids, and lists of ids for each query, from files and tables. They share the items' readers."""

from __future__ import annotations

import ast
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from diskmips.errors import InputError
from diskmips.formats.options import EarlierShards, ReadOptions, ReadRequest
from diskmips.formats.packer import Packer
from diskmips.formats.readers.files import Files
from diskmips.formats.tables.frames import frame_table
from diskmips.formats.tables.id_layout import choose_id_layout
from diskmips.formats.tables.nested import column_values
from diskmips.formats.tables.table import Column, ColumnLayout, Encoded, Part, Table, is_list
from diskmips.formats.tables.values import column_ids, is_spelled
from diskmips.formats.text.cell_types import spelled_ids
from diskmips.items.batch import Ids, IdType
from diskmips.items.ids import checked_ids, convert_ids, join_ids, spelled_type
from diskmips.items.overlap import read_ahead
from diskmips.items.packed_lists import PackedLists
from diskmips.items.vectors import Place, rows_of

_PART_ROWS, _PART_BYTES = 1 << 20, 32 << 20
_LISTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^\s,]+""")


def id_chunks(
    source: Any, id_type: IdType | None, options: ReadOptions | None = None
) -> Iterator[Ids]:
    """The ids of a file, a folder or a table, in order. Text follows `id_type` if it is given."""
    request = ReadRequest(options or ReadOptions(), "ids", id_type)
    convert, tables = request.options.id_type is not None, _tables(source, request)

    def chunks(tables: Iterable[Table], request: ReadRequest) -> Iterator[tuple[Ids, bool, Place]]:
        for layout, part, place in _parts(tables, request, 1 << 16):
            assert layout.id is not None
            column = layout.columns[layout.id]
            values, lengths, *_ = _plain(part, layout, layout.id, place)
            if lengths is not None and (lengths != 1).any():
                raise InputError(f"Expected one id in {place(int((lengths != 1).argmax()))}.")
            ids = column_ids(column, values, place, spell=convert and id_type == "str")
            yield ids, is_spelled(column), place

    for ids, is_text, place in chunks(tables(request), request):
        if id_type is None and is_text:
            # The type has to fit the whole file. A pipe can only be judged by its start.
            id_type = spelled_type(ids)
            if id_type == "int" and Files([source], request).are_rereadable:
                again = replace(request, earlier=EarlierShards(origin=""))
                whole = (spelled_type(some) for some, _, _ in chunks(tables(again), again))
                id_type = "str" if "str" in whole else "int"
        if id_type is not None:
            ids = spelled_ids(ids, id_type, place) if convert or is_text else ids
        yield ids if id_type is None else _of_type(ids, id_type, place)


def read_id_lists(
    source: Any,
    id_type: IdType,
    query_type: IdType,
    holds: Callable[[str], bool] | None = None,
    options: ReadOptions | None = None,
) -> Ids | PackedLists:
    """The ids for all queries, or a list for each, from a file, a folder or a table.

    `holds` says whether the index has a string id, which tells ids from the text beside them.
    `options` are the queries'. Only their encoding and their access to a store apply here.
    """
    options = options or ReadOptions()
    options = ReadOptions(encoding=options.encoding, storage_options=options.storage_options)
    request = ReadRequest(options, "lists", id_type, None, _PART_BYTES, query_type=query_type)
    request = replace(request, holds=holds if id_type == "str" else None)
    lists = Packer(id_type)
    shared: list[Any] = []
    strings: dict[str, None] = {}

    def columns() -> Iterator[tuple[Encoded | None, Encoded, Place]]:
        for layout, part, place in _parts(_tables(source, request)(request), request, _PART_ROWS):
            assert layout.id is not None
            if layout.query is not None:
                keys = _encoded(part, layout, layout.query, place, query_type, convert=True)
                yield keys, _encoded(part, layout, layout.id, place, id_type), place
            elif layout.has_lists and _bare_width(layout.columns[layout.id]) is not None:
                yield *_from_bare_rows(part, layout, place, id_type, query_type), place
            else:
                yield None, _encoded(part, layout, layout.id, place, id_type), place

    # Arrow decodes without the GIL, so it can go on while Python numbers the strings.
    is_parquet = isinstance(source, str | os.PathLike) and os.fspath(source).endswith(".parquet")
    for keys, ids, place in read_ahead(columns()) if is_parquet else columns():
        if keys is not None or ids.lengths is not None:
            lists.add(keys, ids)
        elif id_type == "str":
            strings.update(dict.fromkeys(ids.values))
        else:
            shared.append(ids.values)
        if (shared or strings) and lists.has_rows:
            raise InputError(f"From {place(0)} on, the columns are unlike those before.")
    if lists.has_rows:
        return lists.packed(request.earlier.origin)
    return list(strings) if id_type == "str" else join_ids(shared, id_type)


def _tables(source: Any, request: ReadRequest) -> Callable[[ReadRequest], Iterable[Table]]:
    if isinstance(source, str | os.PathLike):
        return Files([source], request).tables
    return lambda _: [frame_table(source)]


def _parts(
    tables: Iterable[Table], request: ReadRequest, step: int
) -> Iterator[tuple[ColumnLayout, Part, Place]]:
    for table in tables:
        if table.columns and table.count != 0:
            layout, done = choose_id_layout(table, request), 0
            for part in table.parts(layout, step):
                yield layout, part, rows_of(table.origin, done, part.lines)
                done += part.size


def _plain(part: Part, layout: ColumnLayout, position: int, place: Place) -> Encoded:
    """A column's values, end to end if they are lists."""
    column, values = layout.columns[position], column_values(part, layout, position, place)
    if not (layout.has_lists and position == layout.id):
        return Encoded(values)
    if isinstance(values, np.ndarray) and values.ndim == 2:
        return Encoded(values.ravel(), np.full(len(values), values.shape[1]))
    rows = list(map(_spelled_list if column.is_text else _listed, values))
    lengths = np.fromiter(map(len, rows), np.int64, len(rows))
    return Encoded(list(chain.from_iterable(rows)), lengths)


def _listed(value: Any) -> Any:
    if is_list(value) or isinstance(value, set):
        return value.tolist() if isinstance(value, np.ndarray) else value
    return () if value is None or value != value else (value,)


def _spelled_list(cell: str) -> list[str]:
    """As JSON, Python, NumPy and Postgres print one."""
    inner = cell[1:-1] if cell[:1] + cell[-1:] in ("[]", "{}") else cell
    words = _LISTED.findall(re.sub(r"np\.\w+\((.*?)\)", r"\1", inner))
    if "..." in words:
        raise InputError(f"The list {cell[:60]!r} was cut short by '...' when it was printed.")
    try:
        return [ast.literal_eval(word) if word[0] in "'\"" else word for word in words]
    except (ValueError, SyntaxError):
        raise InputError(f"Can't read {cell[:60]!r} as a list of ids.") from None


def _encoded(
    part: Part,
    layout: ColumnLayout,
    position: int,
    place: Place,
    id_type: IdType,
    convert: bool = False,
) -> Encoded:
    """A column whose values are checked ids of that type."""
    column = layout.columns[position]
    is_own = part.encoded is not None and not column.path and not column.constant
    found = part.encoded(position) if part.encoded and is_own else None
    found = found or _plain(part, layout, position, place)
    values, lengths = found.values, found.lengths

    def place_of_value(at: int) -> str:
        at = found.first_entry(at)
        return place(at if lengths is None else int(np.searchsorted(lengths.cumsum(), at, "right")))

    ids = column_ids(column, values, place_of_value)
    if convert or is_spelled(column) or column.constant or not len(ids):
        ids = spelled_ids(ids, id_type, place_of_value)
    return found._replace(values=_of_type(ids, id_type, place_of_value))


def _of_type(ids: Ids, id_type: IdType, place: Place) -> Ids:
    checked_ids(ids[:1], id_type, place)
    return ids


def _bare_width(column: Column) -> int | None:
    """1 or 2, where rows with no names are `[id]` or `[query, id]` and not a query's list."""
    widths = {len(row) if is_list(row) else 0 for row in column.sample}
    return widths.pop() if column.is_implicit and widths in ({1}, {2}) else None


def _from_bare_rows(
    part: Part, layout: ColumnLayout, place: Place, id_type: IdType, query_type: IdType
) -> tuple[Encoded | None, Encoded]:
    assert layout.id is not None
    width = _bare_width(layout.columns[layout.id])
    values, lengths, *_ = _plain(part, layout, layout.id, place)
    assert lengths is not None
    if (lengths != width).any():
        row = int((lengths != width).argmax())
        raise InputError(f"Expected {width} values in {place(row)}, like the rows before.")
    if width == 1:
        return None, Encoded(checked_ids(values, id_type, place))
    keys = convert_ids(checked_ids(values[::2], None, place), query_type, place)
    return Encoded(keys), Encoded(checked_ids(values[1::2], id_type, place))
