"""The one checked conversion of numbers to float32 rows."""

from __future__ import annotations

import reprlib
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import starmap
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diskmips.errors import InputError, InputTypeError
from diskmips.items.batch import Batch
from diskmips.limits import MAX_DIMENSION

Place = Callable[[int], str]
"""Says where a row of the current batch came from, such as "line 9 of a.csv"."""


def rows_of(origin: str, first_row: int = 0, lines: Sequence[int] | None = None) -> Place:
    return Batch(np.empty((0, 0), np.float32), None, None, origin, first_row, lines).place


def as_vectors(array_like: Any, origin: str, first_row: int = 0) -> NDArray[np.float32]:
    """Finite, C-contiguous float32 rows (n, dim). A 1-D input becomes one row.

    The input is never changed, and is returned as it is where it already fits.
    """
    return checked_vectors(array_like, origin, rows_of(origin, first_row))


def checked_vectors(array_like: Any, origin: str, place: Place) -> NDArray[np.float32]:
    array = _numeric_array(array_like, origin, place)
    if array.ndim == 1:
        array = array[np.newaxis]
    check_shape(array.shape, origin)
    with np.errstate(over="ignore", invalid="ignore"):
        vectors = np.require(array, np.float32, ["C", "A", "E"])
    finite = np.isfinite(vectors)
    if not finite.all():
        row, column = np.argwhere(~finite)[0].tolist()
        value = array[row, column]
        if np.isfinite(value):
            fault = f"{value:.3g}, which is too large for float32. Scale the vectors down"
        else:
            fault = f"{'NaN' if np.isnan(value) else 'infinity'}. Fix or drop that row"
        raise InputError(f"Dimension {column} in {place(row)} is {fault}.")
    return vectors


def check_shape(shape: tuple[int, ...], origin: str) -> None:
    if len(shape) != 2:
        raise InputError(
            f"Expected a 2-D array with one vector a row, but the shape of {origin} is {shape}. "
            "Reshape it to (rows, dimensions)."
        )
    if not 1 <= shape[1] <= MAX_DIMENSION:
        raise InputError(
            f"The dimension of {origin} is {shape[1]:,}; it must be from 1 to {MAX_DIMENSION:,}."
        )


def wrong_length(place: str, found: int, dim: int) -> InputError:
    return InputError(
        f"The vector in {place} has {found} dimensions, but the others have {dim}. "
        "Fix or drop that row."
    )


def missing_vector(place: str) -> InputError:
    return InputError(f"The vector in {place} is missing (null or empty). Fix or drop that row.")


def texts_are_not_vectors(origin: str, example: str) -> InputError:
    return InputTypeError(
        f"Expected vectors in {origin}, but these are texts, such as {reprlib.repr(example)}. "
        "Turn them into vectors with an embedding model first."
    )


def plain_array(values: Any) -> Any:
    """A tensor, or an array of a type such as bfloat16, as NumPy's own. Anything else as it is."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        if getattr(values, "is_sparse", False):
            values = values.to_dense()
        is_narrow = values.is_floating_point() and values.element_size() < 4
        return np.asarray(values.float() if is_narrow else values)
    dtype = getattr(values, "dtype", None)
    if getattr(getattr(dtype, "type", None), "__module__", None) == "ml_dtypes":
        return np.asarray(values).astype(np.int64 if "int" in str(dtype) else np.float32)
    return values


def _numeric_array(values: Any, origin: str, place: Place) -> NDArray[Any]:
    if type(values) is list and len(values) > 1 and type(values[0]) is list:
        # Several times faster than NumPy. On any fault, the general way takes over and names it.
        with suppress(struct.error, TypeError, OverflowError):
            data = b"".join(starmap(struct.Struct(f"{len(values[0])}d").pack, values))
            if set(map(type, values)) == {list}:
                return np.frombuffer(data).reshape(len(values), len(values[0]))
    values = plain_array(values.toarray() if hasattr(values, "toarray") else values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    try:
        array = plain_array(np.asarray(values))
    except (ValueError, TypeError, RuntimeError) as error:
        if isinstance(values, list | tuple):
            return _stack_rows(values, origin, place)
        raise InputTypeError(f"Can't take {origin} as an array: {error}") from error
    if array.dtype.kind in "fiub":
        return array
    if array.dtype.kind in "OUS" and array.ndim:
        return _stack_rows(values if isinstance(values, list | tuple) else array, origin, place)
    found = array.dtype if array.ndim else reprlib.repr(values)
    raise InputTypeError(f"Expected real numbers in {origin}, but found {found}.")


def _stack_rows(rows: Any, origin: str, place: Place) -> NDArray[Any]:
    """The slow path: rows held as objects, or rows among which there is a fault to name."""
    if len(rows) == 0:
        return np.empty(np.shape(rows))
    if isinstance(rows[0], str) and any(map(str.isalpha, rows[0])):
        raise texts_are_not_vectors(origin, str(rows[0]))
    rows = list(map(plain_array, rows))
    if not any(
        getattr(row, "ndim", 1) and hasattr(row, "__len__") and not isinstance(row, str | bytes)
        for row in rows
    ):
        rows = [rows]
    stacked = [_row_numbers(row, place(number)) for number, row in enumerate(rows)]
    for number, row in enumerate(stacked):
        if len(row) != len(stacked[0]):
            raise wrong_length(place(number), len(row), len(stacked[0]))
    return np.stack(stacked)


def _row_numbers(row: Any, place: str) -> NDArray[Any]:
    if isinstance(row, np.ndarray) and row.ndim == 1 and row.dtype.kind in "fiub":
        return row
    if row is None or (isinstance(row, float) and row != row):
        raise missing_vector(place)
    if hasattr(row, "toArray"):  # Spark ML's vectors
        return np.asarray(row.toArray())
    if isinstance(row, np.ndarray):
        row = row.tolist()
    if not isinstance(row, list | tuple):
        raise InputTypeError(f"Expected a list of numbers in {place}, not {reprlib.repr(row)}.")
    for value in row:
        if not isinstance(value, Real | Decimal) and getattr(value, "shape", None) != ():
            raise InputTypeError(f"Expected a number in {place}, not {reprlib.repr(value)}.")
    try:
        return np.array(row, np.float64)
    except (ValueError, TypeError):
        raise InputTypeError(f"Expected numbers in {place}, not {reprlib.repr(row)}.") from None
    except OverflowError:
        raise InputError(f"A number in {place} is too large for float32.") from None
