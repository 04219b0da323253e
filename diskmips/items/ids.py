"""Checked ids: int64 values or strings, from Python collections and from files."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from diskmips.errors import InputError, InputTypeError
from diskmips.items.batch import Ids, IdType
from diskmips.items.hints import hint
from diskmips.items.vectors import Place, plain_array, rows_of
from diskmips.limits import MAX_ID_BYTES

_INT64 = range(-(1 << 63), 1 << 63)
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_SHORT_INTEGERS = re.compile(r"(?:(?:0|-?[1-9][0-9]{0,17}) )*+")
_TYPE_NAMES = {"int": "integers", "str": "strings"}


def as_ids(values: Any, id_type: IdType | None = None, *, from_text: bool = False) -> Ids:
    """Any collection of ids, or a single id, as an int64 array or a list of strings.

    Ids must be of `id_type` where it is given. With `from_text`, strings are taken as the
    spelling of an id: they follow `id_type`, or become integers if all of them are integers.
    """
    place = rows_of("the ids")
    ids = checked_ids(values, None if from_text else id_type, place)
    if from_text:
        return convert_ids(ids, id_type or spelled_type(ids), place)
    return ids


def checked_ids(values: Any, id_type: IdType | None, place: Place, *, spell: bool = False) -> Ids:
    """UUIDs become strings. With `spell` integers do too, however large they are."""
    values = _array_or_list(values)
    if spell:
        values = values.tolist() if isinstance(values, np.ndarray) else values
        values = [str(v) if type(v) is int or isinstance(v, np.integer) else v for v in values]
    if len(values) == 0:
        return [] if id_type == "str" else np.empty(0, np.int64)
    if isinstance(values, list) and isinstance(values[0], str | UUID):
        ids: Ids = _strings(values, place)
    else:
        ids = _integers(values, place)
    if id_type is not None and type_of(ids) != id_type:
        raise InputTypeError(
            f"The id in {place(0)} is {reprlib.repr(as_list(ids[:1])[0])}, but the index's ids are "
            f"{_TYPE_NAMES[id_type]}. Convert the ids to {id_type}."
        )
    return ids


def is_one_id(value: Any) -> bool:
    """Whether this is a lone id, and not a collection of them."""
    if isinstance(value, str | bytes) or getattr(value, "ndim", None) == 0:
        return True
    return not isinstance(value, Iterable) and not hasattr(value, "__array__")


def type_of(ids: Ids) -> IdType:
    return "str" if isinstance(ids, list) else "int"


def as_list(ids: Ids) -> list[Any]:
    return ids if isinstance(ids, list) else ids.tolist()


def spells_integer(text: str) -> bool:
    """Whether the text comes back unchanged from an int64: `7` does, `007` and `+7` don't."""
    return _PLAIN_INTEGER.fullmatch(text) is not None and (len(text) < 19 or int(text) in _INT64)


def spelled_type(ids: Ids) -> IdType:
    if not isinstance(ids, list):
        return "int"
    # One match for all the ids is much faster than one for each.
    joined = " ".join(ids)
    are_short = joined.count(" ") == len(ids) - 1 and _SHORT_INTEGERS.fullmatch(joined + " ")
    return "int" if are_short or all(map(spells_integer, ids)) else "str"


def convert_ids(ids: Ids, id_type: IdType, place: Place) -> Ids:
    """Change the type of ids, where that loses nothing."""
    if type_of(ids) == id_type:
        return ids
    if not isinstance(ids, list):
        return list(map(str, ids.tolist()))
    if spelled_type(ids) != "int":
        row = list(map(spells_integer, ids)).index(False)
        raise InputError(
            f"The id {reprlib.repr(ids[row])} in {place(row)} is not a plain integer, but the "
            f"other ids are. Fix it, or build the index with {hint('id_type', 'str')}."
        )
    return np.array(list(map(int, ids)), np.int64)


def join_ids(parts: Sequence[Ids], id_type: IdType | None = None) -> Ids:
    """Concatenate ids of one type. `id_type` is the type of the result if there are none."""
    if len(parts) == 1:
        return parts[0]
    if parts and not isinstance(parts[0], list):
        return np.concatenate(parts)
    return list(chain.from_iterable(parts)) if parts else as_ids([], id_type)


def _array_or_list(values: Any) -> NDArray[np.integer] | list[Any]:
    if isinstance(values, list):
        return values
    if isinstance(values, range) and values.start in _INT64 and values.stop in _INT64:
        return values.start + values.step * np.arange(len(values), dtype=np.int64)
    if isinstance(values, str | bytes):
        return [values]
    if not hasattr(values, "__array__"):
        return list(values) if isinstance(values, Iterable) else [values]
    array = np.atleast_1d(np.asanyarray(plain_array(values)))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"Expected a flat list of ids, but got an array of shape {array.shape}.")
    if array.dtype.kind in "iu" and not np.ma.is_masked(array):
        return np.asarray(array)
    if array.dtype.kind in "mM":
        return list(array)  # tolist() would turn nanosecond times into integers.
    # NumPy turns integers with a null among them into floats, which would hide the null's row.
    for method in ("to_pylist", "to_list"):
        if hasattr(values, method):
            return list(getattr(values, method)())
    return list(array.tolist())


def _integers(values: NDArray[np.integer] | list[Any], place: Place) -> NDArray[np.int64]:
    if isinstance(values, np.ndarray):
        if values.dtype.kind == "i" or int(values.max()) in _INT64:
            return np.ascontiguousarray(values, np.int64)
        values = values.tolist()
    if hasattr(values[0], "detach"):  # What iterating over a tensor gives.
        values = [value.tolist() if hasattr(value, "detach") else value for value in values]
    if set(map(type, values)) != {int} or min(values) not in _INT64 or max(values) not in _INT64:
        # A null is named first, since it is often what made floats of the others.
        for row, value in enumerate(values):
            if value is None or (isinstance(value, float) and value != value):
                raise _not_an_id(value, place(row))
        for row, value in enumerate(values):
            if isinstance(value, bool) or not isinstance(value, int | np.integer):
                raise _not_an_id(value, place(row))
            if int(value) not in _INT64:
                raise InputError(
                    f"The id in {place(row)} does not fit in a signed 64-bit integer. "
                    f"Use strings as ids: build with {hint('id_type', 'str')}."
                )
    return np.array(values, np.int64)


def _strings(values: list[Any], place: Place) -> list[str]:
    if set(map(type, values)) != {str}:
        for row, value in enumerate(values):
            if not isinstance(value, str | UUID):
                raise _not_an_id(value, place(row))
        values = [str.__str__(v) if isinstance(v, str) else str(v) for v in values]
    if 4 * max(map(len, values)) > MAX_ID_BYTES:
        for row, value in enumerate(values):
            if len(value.encode(errors="surrogatepass")) > MAX_ID_BYTES:
                raise InputError(
                    f"The id in {place(row)} is longer than the limit of {MAX_ID_BYTES:,} bytes. "
                    "Keep long text in the metadata."
                )
    return list(values)


def _not_an_id(value: Any, place: str) -> InputError:
    if value is None or (isinstance(value, float) and value != value):
        return InputTypeError(f"The id in {place} is missing. Fix or drop that row.")
    return InputTypeError(
        f"The id in {place} is {reprlib.repr(value)}, of type {type(value).__name__}. "
        "Ids must be all integers or all strings."
    )
