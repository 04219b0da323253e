"""Tables in memory: pandas and plain dicts of columns here, and the rest through Arrow."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np

from diskmips.errors import InputError
from diskmips.formats.tables.names import numbered_families
from diskmips.formats.tables.table import (
    SAMPLE_ROWS,
    ColumnLayout,
    Part,
    Table,
    Values,
    describe_column,
    spans,
)
from diskmips.formats.text.vector_text import is_vector_cell
from diskmips.items.vectors import plain_array

_ORIGIN = "the table"


def frame_table(table: Any) -> Table:
    if isinstance(table, Mapping):
        return _columns_table(table)
    if hasattr(table, "iloc"):
        return _pandas_table(table)
    from diskmips.formats.tables.arrow import arrow_table

    return arrow_table(table, _ORIGIN)


def counts_rows(index: Any) -> bool:
    """Such labels are not ids: they would clash with another frame's."""
    return index.name is None and np.array_equal(index, np.arange(len(index)))


def lone_query(series: Any) -> Any:
    """A flat Series. As a row of a frame, its dimensions are ordered as the frame's would be."""
    names = list(map(str, series.index)) if hasattr(series, "iloc") else []
    families = numbered_families(names, range(len(names)))
    is_row = (
        len(families) == 1 and len(families[0]) == len(names) and isinstance(series.index[0], str)
    )
    return np.asarray(series)[families[0]] if is_row else np.asarray(series)


def has_columns(value: Any) -> bool:
    """A table or a column of pandas, Arrow, Polars or the like."""
    library = type(value).__module__.partition(".")[0]
    return library in ("pyarrow", "polars") or any(
        hasattr(value, name) for name in ("iloc", "__arrow_c_stream__")
    )


def is_flat(column: Any) -> bool:
    """Whether this is one column of lone values, as opposed to a table or a column of vectors."""
    is_table = hasattr(type(column), "schema") or getattr(column, "ndim", 1) != 1
    if is_table or not hasattr(column, "__len__"):
        return False
    first: Any = next(iter(column), None)
    first = first.as_py() if hasattr(first, "as_py") else first
    return isinstance(first, Number | np.bool_) or (
        isinstance(first, str) and not is_vector_cell(first)
    )


def _columns_table(columns: Mapping[Any, Any]) -> Table:
    for name, values in columns.items():
        if isinstance(values, str | bytes | Mapping) or not hasattr(values, "__len__"):
            raise InputError(f"{name!r} in {_ORIGIN} is not a list with a value for each row.")
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns of {_ORIGIN} differ in length: {lengths}.")
    arrays = [getattr(column, "array", column) for column in columns.values()]
    return _table(list(map(str, columns)), arrays, 0, "a dict of columns")


def _pandas_table(frame: Any) -> Table:
    kind = "a DataFrame"
    if frame.ndim == 1:
        is_clash = frame.name is None or frame.name in frame.index.names
        frame, kind = frame.to_frame("values" if is_clash else frame.name), "a Series"
    index = frame.index
    names = ["" if name is None else str(name) for name in index.names]
    if index.nlevels > 1:
        names = [name or f"level_{level}" for level, name in enumerate(names)]
    elif counts_rows(index):
        names = []
    arrays = [index.get_level_values(level).array for level in range(len(names))]
    arrays += [series.array for _, series in frame.items()]
    return _table([*names, *map(str, frame.columns)], arrays, len(names), kind)


def _table(names: Sequence[str], arrays: Sequence[Any], levels: int, kind: str) -> Table:
    columns = [
        describe_column(name, _plain(arrays[n][:SAMPLE_ROWS]), is_index=n < levels and bool(name))
        for n, name in enumerate(names)
    ]
    count = len(arrays[0]) if arrays else 0

    def part(start: int, stop: int) -> Part:
        return Part(stop - start, lambda n: _plain(arrays[n][start:stop]))

    def parts(_: ColumnLayout, step: int) -> Iterator[Part]:
        return (part(*span) for span in spans(count, step))

    return Table(_ORIGIN, kind, columns, parts, count)


def _plain(values: Any) -> Values:
    """Part of a column as an array of numbers, or as a list with None where pandas has none."""
    values = plain_array(values)
    if isinstance(values, list | np.ndarray):
        return values
    if not hasattr(values, "isna"):
        return np.asarray(values) if hasattr(values, "__array__") else list(values)
    missing = values.isna()
    if values.dtype.kind in "fiu" and not missing.any():
        return np.asarray(values)
    if hasattr(values.dtype, "pyarrow_dtype"):
        from diskmips.formats.tables.arrow import plain_values

        return plain_values(values.__arrow_array__().combine_chunks())
    plain = values.astype(object).tolist()
    for row in np.flatnonzero(missing).tolist():
        plain[row] = None
    return plain
