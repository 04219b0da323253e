"""Tables in memory: pandas and plain dicts of columns here, and the rest through Arrow."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from diskmips.errors import InputError
from diskmips.formats.options import Request
from diskmips.formats.tables.layout import choose_layout
from diskmips.formats.tables.values import SAMPLE_ROWS, Values, describe_column, table_batch
from diskmips.items.batch import Batch, Source

_ORIGIN = "the table"


def table_source(table: Any, request: Request) -> Source:
    if isinstance(table, Mapping):
        return columns_source(table, _ORIGIN, request, "a dict of columns")
    if hasattr(table, "iloc"):
        return _pandas_source(table, request)
    from diskmips.formats.tables.arrow import arrow_source

    return arrow_source(table, _ORIGIN, request)


def columns_source(columns: Mapping[Any, Any], origin: str, request: Request, kind: str) -> Source:
    for name, values in columns.items():
        if isinstance(values, str | bytes | Mapping) or not hasattr(values, "__len__"):
            raise InputError(f"{name!r} in {origin} is not a list with a value for each row.")
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns of {origin} differ in length: {lengths}.")
    arrays = [getattr(column, "array", column) for column in columns.values()]
    return _source(list(map(str, columns)), arrays, False, origin, request, kind)


def _pandas_source(frame: Any, request: Request) -> Source:
    names = list(map(str, frame.columns))
    arrays = [series.array for _, series in frame.items()]
    index = frame.index
    # Labels that only count the rows are not ids: they would clash with those of another frame.
    counts_rows = index.name is None and np.array_equal(index, np.arange(len(frame)))
    has_index = index.nlevels == 1 and not counts_rows
    if has_index:
        names.insert(0, "" if index.name is None else str(index.name))
        arrays.insert(0, index.array)
    return _source(names, arrays, has_index, _ORIGIN, request, "a DataFrame")


def _source(
    names: Sequence[str],
    arrays: Sequence[Any],
    has_index: bool,
    origin: str,
    request: Request,
    kind: str,
) -> Source:
    columns = [
        describe_column(name, _plain(arrays[n][:SAMPLE_ROWS]), has_index and n == 0)
        for n, name in enumerate(names)
    ]
    layout = choose_layout(columns, origin, request)
    count = len(arrays[0])
    if count == 0:
        return Source(iter(()), 0, None if layout.packed else len(layout.vector), kind)

    def batch(start: int, size: int) -> Batch:
        rows = slice(start, start + size)
        return table_batch(layout, lambda n: _plain(arrays[n][rows]), origin, start)

    dim = batch(0, SAMPLE_ROWS).vectors.shape[1]
    step = request.batch_rows(dim)
    batches: Iterator[Batch] = (batch(start, step) for start in range(0, count, step))
    return Source(batches, count, dim, layout.describe(kind))


def _plain(values: Any) -> Values:
    """Part of a column as an array of numbers, or as a list with None where pandas has none."""
    if isinstance(values, list | np.ndarray):
        return values
    if not hasattr(values, "isna"):
        return np.asarray(values) if hasattr(values, "__array__") else list(values)
    missing = values.isna()
    if values.dtype.kind in "fiu" and not missing.any():
        return np.asarray(values)
    return [
        None if is_missing else value for value, is_missing in zip(values, missing, strict=True)
    ]
