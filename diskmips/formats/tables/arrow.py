"""Arrow record batches, from a file or from anything in memory that speaks Arrow."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from diskmips.errors import InputError, import_extra
from diskmips.formats.streams import reading
from diskmips.formats.tables.table import (
    SAMPLE_ROWS,
    Column,
    ColumnLayout,
    Encoded,
    Part,
    Table,
    Values,
    describe_column,
)
from diskmips.formats.tables.values import packed_vectors
from diskmips.items.batch import put_back
from diskmips.items.hints import warn
from diskmips.items.metadata import from_arrow
from diskmips.items.vectors import Place, check_shape, missing_vector, wrong_length

pa = import_extra("pyarrow", "arrow", "Reading or writing Parquet, Arrow or Polars data")

FAULTS = (pa.ArrowException, OSError, ValueError, OverflowError, KeyError, IndexError)
_KNOWN_STRINGS, _SHORTEST_RUNS = 1 << 20, 4
_SPARK_VECTOR_FIELDS = ["type", "size", "indices", "values"]


def arrow_table(table: Any, origin: str) -> Table:
    """A table, record batch, reader, data set or list array of Arrow or Polars."""
    if hasattr(table, "collect"):
        table = table.collect()
    if hasattr(table, "to_frame"):
        table = table.to_frame()
    if isinstance(table, pa.Array | pa.ChunkedArray):
        table = pa.table({"vector": table})
    count = table.count_rows() if hasattr(table, "scanner") else None
    if hasattr(table, "scanner"):
        table = table.scanner().to_reader()
    count = len(table) if hasattr(table, "__len__") else count
    with reading(origin, *FAULTS, TypeError):
        reader = pa.RecordBatchReader.from_stream(table)
        return stream_table(reader.schema, reader, count, origin, "a table")


def plain_values(array: Any) -> Values:
    """Numbers without nulls as a NumPy array, and anything else as Python values."""
    if _is_number(array.type) and not array.null_count:
        return array.to_numpy()
    if pa.types.is_timestamp(array.type) and array.type.unit == "ns":
        array = array.cast(pa.timestamp("us", array.type.tz), safe=False)
    return from_arrow(array.to_pylist(), array.type)


def stream_table(
    schema: Any, parts: Iterable[Any], count: int | None, origin: str, kind: str
) -> Table:
    rest = filter(len, parts)
    head = list(islice(rest, 1))
    sample = head[0].slice(0, SAMPLE_ROWS) if head else None
    return batches_table(schema, sample, lambda *_: put_back(head, rest), count, origin, kind)


def batches_table(
    schema: Any,
    sample: Any,
    batches: Callable[[int, list[str]], Iterator[Any]],
    count: int | None,
    origin: str,
    kind: str,
) -> Table:
    """`batches(rows, names)` gives all the record batches.

    If it can choose, they have about that many rows, and only the columns of those names.
    """
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    columns = [
        _describe(field, None if sample is None else sample.column(n), index)
        for n, field in enumerate(schema)
    ]
    name, labels = _range_index(index, count, origin)
    if labels is not None:
        facts = {"is_index": bool(name), "is_implicit": not name}
        columns.append(describe_column(name, np.array(labels[:SAMPLE_ROWS], np.int64), **facts))

    encoders: dict[int, _Encoder] = defaultdict(_Encoder)

    def part(batch: Any, first_row: int, layout: ColumnLayout) -> Part:
        def array(n: int) -> Any:
            return batch.column(n if batch.num_columns == len(schema) else schema.names[n])

        def column(n: int) -> Values:
            with reading(origin, *FAULTS):
                if n < len(schema):
                    return _field_values(schema.field(n), array(n))
            assert labels is not None
            if first_row + len(batch) > len(labels):
                raise InputError(_stale_index(labels, origin))
            return labels.start + labels.step * np.arange(first_row, first_row + len(batch))

        def vectors(place: Place) -> Any:
            n = layout.vector[0]
            if not (layout.packed and n < len(schema) and _is_vector(schema.field(n).type)):
                return None
            with reading(origin, *FAULTS):
                values = vector_values(getattr(array(n), "storage", array(n)), origin, place)
            return packed_vectors(values, origin, place)

        def encoded(n: int) -> Encoded | None:
            # A dictionary may have entries that no row uses, so a plain list can't be read off it.
            is_pairs = layout.query is not None and n < len(schema)
            return encoders[n].encoded(array(n)) if is_pairs else None

        return Part(len(batch), column, vectors=vectors, encoded=encoded)

    def parts(layout: ColumnLayout, step: int) -> Iterator[Part]:
        wanted = {(layout.columns[n].path or [n])[0] for n in (*layout.labels, *layout.vector)}
        names = [name for n, name in enumerate(schema.names) if n in wanted]
        is_clear = names and len(set(schema.names)) == len(schema) and "." not in "".join(names)
        done = 0
        with reading(origin, *FAULTS):
            for batch in batches(step, names if is_clear else []):
                for start in range(0, len(batch), step):
                    yield part(batch.slice(start, step), done + start, layout)
                done += len(batch)
        if count not in (None, done):
            raise InputError(f"{origin} is damaged: it claims {count:,} rows and holds {done:,}.")
        if labels is not None and len(schema) in wanted and done != len(labels):
            raise InputError(_stale_index(labels, origin))

    return Table(origin, kind, columns, parts, 0 if sample is None else count)


def _range_index(index: list[Any], count: int | None, origin: str) -> tuple[str, range | None]:
    """pandas keeps evenly spaced labels in the schema alone, and not as a column."""
    match index:
        case [{"kind": "range", "name": name, "start": int(a), "stop": int(b), "step": int(step)}]:
            labels = range(a, b, step)
            if name is None and (a, step) == (0, 1):
                return "", None
            if count in (None, len(labels)):
                return "" if name is None else str(name), labels
            if name is not None:
                warn(_stale_index(labels, origin))
    return "", None


def _stale_index(labels: range, origin: str) -> str:
    return (
        f"The pandas index of {origin} was for {len(labels):,} rows and no longer fits, so its "
        "labels are lost. Call reset_index() on the frame before it is saved or converted."
    )


def _field_values(field: Any, array: Any) -> Values:
    """Until pandas has registered its types, a Period is a bare count with a note beside it."""
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.period" and _is_number(array.type):
        period = import_extra("pandas", "pandas", f"Reading the periods in {field.name!r}").Period
        freq = json.loads(notes[b"ARROW:extension:metadata"])["freq"]
        return [v if v is None else str(period(ordinal=v, freq=freq)) for v in array.to_pylist()]
    return plain_values(array)


def _describe(field: Any, sample: Any, index: list[Any]) -> Column:
    name, is_index = field.name, field.name in index
    if is_index and name.startswith("__index_level_"):
        is_index = len(index) > 1
        name = f"level_{index.index(name)}" if is_index else name
    if _is_vector(field.type):
        dim = getattr(_storage_type(field.type), "list_size", None)
        # A long sample of vectors would be slow to convert, and shows no more than a short one.
        is_ids = pa.types.is_integer(getattr(field.type, "value_type", pa.null()))
        rows = [] if sample is None else sample.slice(0, SAMPLE_ROWS if is_ids else 1).to_pylist()
        if rows and isinstance(rows[0], dict):
            dim, rows = rows[0]["size"] or len(rows[0]["values"] or ()) or None, []
        return Column(name, "vector", rows, dim)
    is_float = pa.types.is_floating(field.type) or pa.types.is_decimal(field.type)
    if sample is None:
        return Column(name, "float" if is_float else "int" if _is_number(field.type) else "text")
    column = describe_column(name, _field_values(field, sample), is_index=is_index)
    return replace(column, kind="float") if is_float else column


class _Encoder:
    """A column of ids, or of lists of them, with a Python string only for each one that is new."""

    def __init__(self) -> None:
        self._known = pa.array([], pa.large_string())

    def encoded(self, array: Any) -> Encoded | None:
        lengths = None
        if pa.types.is_list(array.type) or pa.types.is_large_list(array.type):
            lengths, array = array.value_lengths().fill_null(0).to_numpy(), array.flatten()
        if pa.types.is_integer(array.type) and not array.null_count:
            starts, repeats = _long_runs(numbers := array.to_numpy())
            return Encoded(
                numbers if repeats is None else numbers[starts], lengths, repeats=repeats
            )
        if is_string(array.type):
            array = array.dictionary_encode()
        is_strings = pa.types.is_dictionary(array.type) and is_string(array.type.value_type)
        if not is_strings or array.null_count or array.dictionary.null_count:
            self._known = self._known[:0]
            return None
        starts, repeats = _long_runs(codes := array.indices.to_numpy())
        if repeats is not None:
            self._known = self._known[:0]
            return Encoded(
                _strings_of(array.dictionary.take(codes[starts])), lengths, repeats=repeats
            )
        earlier = len(self._known) if len(self._known) < _KNOWN_STRINGS else 0
        own = array.dictionary.cast(pa.large_string())
        joined = pa.concat_arrays([self._known[:earlier], own]).dictionary_encode()
        self._known, order = joined.dictionary, joined.indices[earlier:].to_numpy()
        return Encoded(_strings_of(self._known[earlier:]), lengths, order, earlier, codes)


def _strings_of(array: Any) -> list[str]:
    return array.to_numpy(zero_copy_only=False).tolist()


def _long_runs(values: Any) -> tuple[Any, Any]:
    """Where each run of equal values starts, and its length. Both are None if they are short."""
    changes = values[1:] != values[:-1]
    if _SHORTEST_RUNS * (np.count_nonzero(changes) + 1) > len(values):
        return None, None
    starts = np.append(0, np.flatnonzero(changes) + 1)
    return starts, np.diff(starts, append=len(values))


def is_string(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def vector_values(array: Any, origin: str, place: Place) -> Values:
    # flatten() honours a slice's offset but drops null rows, so those are refused first.
    if array.null_count:
        raise missing_vector(place(array.is_null().to_pylist().index(True)))
    if pa.types.is_struct(array.type):
        return _spark_matrix(array, origin, place)
    if pa.types.is_fixed_size_list(array.type):
        dim = array.type.list_size
    else:
        lengths = (array.sizes if hasattr(array, "sizes") else array.value_lengths()).to_numpy()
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
    fields = dict(zip((field.name for field in array.type), array.flatten(), strict=True))
    kinds, sizes, indices, values = map(fields.__getitem__, _SPARK_VECTOR_FIELDS)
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
        return sorted(field.name for field in kind) == sorted(_SPARK_VECTOR_FIELDS)
    if pa.types.is_dictionary(kind) or not hasattr(kind, "value_type"):
        return False
    return _is_number(kind.value_type) or pa.types.is_decimal(kind.value_type)
