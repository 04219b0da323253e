"""Arrow record batches, from a file or from anything in memory that speaks Arrow."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from diskmips.errors import InputError, import_extra
from diskmips.formats.options import Request
from diskmips.formats.streams import reading
from diskmips.formats.tables.layout import Column, Layout, choose_layout
from diskmips.formats.tables.values import SAMPLE_ROWS, Values, describe_column, table_batch
from diskmips.items.batch import Batch, Source, put_back
from diskmips.items.vectors import Place, check_shape, missing_vector, rows_of, wrong_length

pa = import_extra("pyarrow", "arrow", "Reading or writing Parquet, Arrow or Polars data")

FAULTS = (pa.ArrowException, OSError, ValueError, OverflowError, KeyError, IndexError)
_SPARK_VECTOR_FIELDS = ["type", "size", "indices", "values"]


def arrow_source(table: Any, origin: str, request: Request) -> Source:
    """A table, record batch, reader, data set or list array of Arrow or Polars."""
    if hasattr(table, "collect"):
        table = table.collect()
    if hasattr(table, "to_frame"):
        table = table.to_frame()
    if isinstance(table, pa.Array | pa.ChunkedArray):
        table = pa.table({"vector": table})
    if hasattr(table, "scanner"):
        table = table.scanner().to_reader()
    count = len(table) if hasattr(table, "__len__") else None
    with reading(origin, *FAULTS, TypeError):
        reader = pa.RecordBatchReader.from_stream(table)
        return stream_source(reader.schema, reader, count, origin, request, "a table")


def plain_values(array: Any) -> Values:
    """Numbers without nulls as a NumPy array, and anything else as Python values."""
    if _is_number(array.type) and not array.null_count:
        return array.to_numpy()
    if pa.types.is_timestamp(array.type) and array.type.unit == "ns":
        array = array.cast(pa.timestamp("us", array.type.tz), safe=False)
    values: list[Any] = array.to_pylist()
    if pa.types.is_map(array.type):
        return [None if pairs is None else dict(pairs) for pairs in values]
    return values


def stream_source(
    schema: Any, parts: Iterable[Any], count: int | None, origin: str, request: Request, kind: str
) -> Source:
    rest = filter(len, parts)
    head = list(islice(rest, 1))
    sample = head[0].slice(0, SAMPLE_ROWS) if head else None
    return parts_source(
        schema, sample, lambda _: put_back(head, rest), count, origin, request, kind
    )


def parts_source(
    schema: Any,
    sample: Any,
    parts: Callable[[int], Iterator[Any]],
    count: int | None,
    origin: str,
    request: Request,
    kind: str,
) -> Source:
    """`parts(rows)` gives all the record batches, of about that many rows if it can choose."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    columns = [
        _describe(
            field,
            None if sample is None else sample.column(n),
            field.name in index and not field.name.startswith("__"),
        )
        for n, field in enumerate(schema)
    ]
    layout = choose_layout(columns, origin, request)
    if sample is None:
        return Source(iter(()), 0, _declared_dim(schema, layout), layout.describe(kind))
    dim = _batch(sample.slice(0, 1), layout, origin, 0).vectors.shape[1]
    step = request.batch_rows(dim)

    def batches() -> Iterator[Batch]:
        done = 0
        with reading(origin, *FAULTS):
            for part in parts(step):
                for start in range(0, len(part), step):
                    yield _batch(part.slice(start, step), layout, origin, done + start)
                done += len(part)
        if count not in (None, done):
            raise InputError(f"{origin} is damaged: it claims {count:,} rows and holds {done:,}.")

    return Source(batches(), count, dim, layout.describe(kind))


def _describe(field: Any, sample: Any, is_index: bool) -> Column:
    if _is_vector(field.type):
        return Column(field.name, "vector")
    if pa.types.is_floating(field.type) or pa.types.is_decimal(field.type):
        return Column(field.name, "float")
    if sample is None:
        return Column(field.name, "int" if pa.types.is_integer(field.type) else "text")
    return describe_column(field.name, plain_values(sample), is_index)


def _declared_dim(schema: Any, layout: Layout) -> int | None:
    if not layout.packed:
        return len(layout.vector)
    return getattr(_storage_type(schema.field(layout.vector[0]).type), "list_size", None)


def _batch(part: Any, layout: Layout, origin: str, first_row: int) -> Batch:
    def column(position: int) -> Values:
        array = part.column(position)
        if layout.packed and position == layout.vector[0] and _is_vector(array.type):
            return vector_values(
                getattr(array, "storage", array), origin, rows_of(origin, first_row)
            )
        return plain_values(array)

    return table_batch(layout, column, origin, first_row)


def vector_values(array: Any, origin: str, place: Place) -> Values:
    # flatten() honours a slice's offset but drops null rows, so those are refused first.
    if array.null_count:
        raise missing_vector(place(array.is_null().to_pylist().index(True)))
    if pa.types.is_struct(array.type):
        return _spark_matrix(array, origin, place)
    if pa.types.is_fixed_size_list(array.type):
        dim = array.type.list_size
    else:
        lengths = array.value_lengths().to_numpy()
        dim = int(lengths[0])
        for row in np.flatnonzero((lengths != dim) | (lengths == 0))[:1].tolist():
            raise (
                wrong_length(place(row), lengths[row], dim)
                if lengths[row]
                else missing_vector(place(row))
            )
    values = array.flatten()
    if values.null_count:
        row, dimension = divmod(values.is_null().to_pylist().index(True), dim)
        raise InputError(f"Dimension {dimension} in {place(row)} is null. Fix or drop that row.")
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.float64())
    return values.to_numpy().reshape(len(array), dim)


def _spark_matrix(array: Any, origin: str, place: Place) -> Values:
    """Spark ML's vector struct. Its type is 1 for dense and 0 for sparse."""
    kinds, sizes, indices, values = array.flatten()
    if 0 not in kinds.to_pylist():
        return vector_values(values, origin, place)
    rows = []
    for row, is_dense in enumerate(kinds.to_pylist()):
        vector = np.array(values[row].as_py() or [], np.float64)
        if not is_dense:
            check_shape((1, sizes[row].as_py() or 0), place(row))
            stored, vector = vector, np.zeros(sizes[row].as_py())
            vector[indices[row].as_py() or []] = stored
        rows.append(vector)
    return rows


def _storage_type(kind: Any) -> Any:
    return getattr(kind, "storage_type", kind)


def _is_number(kind: Any) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))


def _is_vector(kind: Any) -> bool:
    kind = _storage_type(kind)
    if pa.types.is_struct(kind):
        return [field.name for field in kind] == _SPARK_VECTOR_FIELDS
    if pa.types.is_dictionary(kind) or not hasattr(kind, "value_type"):
        return False
    return _is_number(kind.value_type) or pa.types.is_decimal(kind.value_type)
