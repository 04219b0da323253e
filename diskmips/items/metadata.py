"""Users' metadata to plain Python values, one dict a row."""

from __future__ import annotations

import datetime as dt
import operator
import reprlib
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import chain, zip_longest
from typing import Any
from uuid import UUID

import numpy as np

from diskmips.errors import InputError, InputTypeError
from diskmips.items.vectors import Place, plain_array
from diskmips.limits import MAX_METADATA_DEPTH

_ALREADY_PLAIN = frozenset({str, int, float, bool, bytes, type(None), dt.date, dt.datetime})
_SCALARS = _ALREADY_PLAIN - {type(None)}
_FEW_KEYS = 8
_SLICE_ROWS = 4096
_ENDED = object()


def plain_rows(
    rows: Iterable[Any], place: Place, *, keep_missing: bool = False
) -> list[dict[str, Any]]:
    """Check that each row is a dict, and make its values plain.

    A missing value is left out, or with `keep_missing` becomes None.
    """
    result = []
    for number, row in enumerate(rows):
        if row is None:
            row = {}
        if not isinstance(row, dict | Mapping):
            raise InputTypeError(
                f"The metadata of {place(number)} is {reprlib.repr(row)}. Give one dict a row, "
                "or a mapping of column names to values."
            )
        if len(row) > _FEW_KEYS and _is_plain(row):
            result.append(dict(row))
            continue
        plain = {}
        for key, value in row.items():
            if not isinstance(key, str):
                raise InputTypeError(
                    f"The metadata of {place(number)} has the key {key!r}. Keys must be strings."
                )
            if type(value) not in _ALREADY_PLAIN:
                value = _plain(value, 0, place(number))
            if value is not None and not (isinstance(value, float) and value != value):
                plain[str(key)] = value
            elif keep_missing:
                plain[str(key)] = None
        result.append(plain)
    return result


def _is_plain(row: Mapping[Any, Any]) -> bool:
    """With no step in Python for each value. Only NaN differs from itself."""
    values = row.values()
    are_scalars = _SCALARS.issuperset(map(type, values)) and {str}.issuperset(map(type, row))
    return are_scalars and not any(map(operator.ne, values, values))


def rows_from_columns(columns: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    # To fill a copy is faster than to grow a new dict.
    names, blank, rows = list(columns), dict.fromkeys(columns), []
    for values in zip(*columns.values(), strict=True):
        rows.append(blank.copy())
        rows[-1].update(zip(names, values, strict=True))
    return rows


def merged_rows(
    first: list[dict[str, Any]] | None, second: list[dict[str, Any]] | None
) -> list[dict[str, Any]] | None:
    """The keys of both. Where they share one, the second wins."""
    if first is None or second is None:
        return first or second
    return [one | other for one, other in zip(first, second, strict=True)]


def given_rows(metadata: Any) -> Iterator[Any]:
    """Stream the `metadata` argument as rows: from columns, a table, or rows as they are."""
    if hasattr(metadata, "to_batches"):
        return chain.from_iterable(map(_arrow_rows, metadata.to_batches(_SLICE_ROWS)))
    if hasattr(metadata, "column_names") or hasattr(metadata, "columns"):
        names = getattr(metadata, "column_names", None) or list(metadata.columns)
        metadata = {str(name): metadata[name] for name in names}
    if isinstance(metadata, Mapping):
        return _zip_columns({name: plain_array(column) for name, column in metadata.items()})
    if isinstance(metadata, str | bytes) or not isinstance(metadata, Iterable):
        raise InputTypeError(
            "metadata must be a mapping of column names to values, or one dict a row, "
            f"not {reprlib.repr(metadata)}."
        )
    return iter(metadata)


def _arrow_rows(part: Any) -> list[dict[str, Any]]:
    columns = zip(part.schema.names, part.columns, strict=True)
    plain = {name: from_arrow(column.to_pylist(), column.type) for name, column in columns}
    return rows_from_columns(plain) if plain else [{}] * len(part)


def _zip_columns(columns: Mapping[Any, Any]) -> Iterator[dict[Any, Any]]:
    for name, values in columns.items():
        if isinstance(values, str | bytes | Mapping | set) or not isinstance(values, Iterable):
            raise InputTypeError(
                f"The metadata column {name!r} is {reprlib.repr(values)}. "
                "Give a list with one value for each vector."
            )
    for number, row in enumerate(zip_longest(*columns.values(), fillvalue=_ENDED)):
        for name, value in zip(columns, row, strict=True):
            if value is _ENDED:
                raise InputError(
                    f"The metadata column {name!r} has {number:,} values, but another has more. "
                    "Give one value for each vector, and None where it is missing."
                )
        yield dict(zip(columns, row, strict=True))


def _plain(value: Any, depth: int, place: str) -> Any:
    if type(value) in _ALREADY_PLAIN:
        return value
    if depth > MAX_METADATA_DEPTH:
        raise InputError(
            f"The metadata of {place} is nested deeper than the limit of {MAX_METADATA_DEPTH}."
        )
    pandas = sys.modules.get("pandas")
    if pandas is not None and (value is pandas.NA or value is pandas.NaT):
        return None
    if pandas is not None and isinstance(value, pandas.Period | pandas.Interval):
        return str(value)
    value = plain_array(value)
    if isinstance(value, np.generic | np.ndarray):
        return _plain(_from_numpy(value), depth, place)
    if hasattr(value, "as_py"):
        return _plain(from_arrow([value.as_py()], value.type)[0], depth, place)
    if hasattr(value, "to_pydatetime"):
        return value.to_pydatetime(warn=False)
    if hasattr(value, "to_list"):
        return _plain(value.to_list(), depth, place)
    if isinstance(value, Mapping):
        return {
            (key.item() if isinstance(key, np.generic) else key): _plain(item, depth + 1, place)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_plain(item, depth + 1, place) for item in value]
    if isinstance(value, Decimal):
        return float(value)
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    if isinstance(value, UUID | dt.time):
        return str(value)
    if hasattr(value, "__array__") and hasattr(value, "shape"):
        return _from_numpy(np.asarray(value))
    return value


def from_arrow(values: list[Any], kind: Any) -> list[Any]:
    """Arrow gives a map as pairs, and a pandas Period as a count. Here they are a dict and text."""
    spelled = str(kind)
    if spelled.startswith("extension<pandas.period"):
        period = sys.modules["pandas"].Period
        return [v if v is None else str(period(ordinal=v, freq=kind.freq)) for v in values]
    if "map<" not in spelled:
        return values

    def convert(value: Any, kind: Any) -> Any:
        if isinstance(value, dict):
            return {field.name: convert(value[field.name], field.type) for field in kind}
        if isinstance(value, list) and hasattr(kind, "item_type"):
            return {key: convert(item, kind.item_type) for key, item in value}
        return [convert(v, kind.value_type) for v in value] if isinstance(value, list) else value

    return [convert(value, kind) for value in values]


def _from_numpy(value: Any) -> Any:
    if value.dtype.kind == "M" and np.datetime_data(value.dtype)[0] not in "YMWD":
        value = value.astype("datetime64[us]")  # Finer units would come out as integers.
    elif value.dtype.kind == "m":
        value = value / np.timedelta64(1, "s")
    elif value.dtype.kind == "f":
        value = value.astype(np.float64)
    return value.tolist()
