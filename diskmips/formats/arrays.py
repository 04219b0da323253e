"""Arrays of any kind, mapped ones too, as tables of one column."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from diskmips.errors import InputTypeError
from diskmips.formats.options import ReadRequest
from diskmips.formats.tables.table import Column, ColumnLayout, Part, Table, empty_table, spans
from diskmips.items.vectors import (
    Place,
    as_vectors,
    check_shape,
    checked_vectors,
    plain_array,
    texts_are_not_vectors,
    wrong_length,
)

RowReader = Callable[[int, int], Any]
"""Gives rows start to stop. Calls come in order and without gaps, so it may read a stream."""


def array_table(array: Any, origin: str, request: ReadRequest) -> Table:
    """Only one slice at a time is converted, so a memmap or an HDF5 data set stays on disk."""
    if hasattr(array, "tocsr"):
        array = array.tocsr()
    elif not isinstance(array, list | tuple) and not (
        hasattr(array, "shape") and hasattr(array, "__getitem__")
    ):
        array = np.asarray(array)
    shape = (len(array),) if isinstance(array, list | tuple) else tuple(map(int, array.shape))
    if shape == (0,):
        return empty_table(origin, "an empty list")
    if len(shape) == 1 and isinstance(array[0], str):
        raise texts_are_not_vectors(origin, str(array[0]))
    if len(shape) == 1 and (array[0] is None or _is_row(array[0])):
        shape = (shape[0], as_vectors(array[:2], origin).shape[1])
    if len(shape) == 1 and request.role == "queries":
        array = as_vectors(array, origin)
        shape = array.shape
    return matrix_table(lambda start, stop: array[start:stop], shape, origin, "an array")


def matrix_table(read: RowReader, shape: tuple[int, ...], origin: str, kind: str) -> Table:
    check_shape(shape, origin)
    count, dim = shape

    def parts(_: ColumnLayout, step: int) -> Iterator[Part]:
        for start, stop in spans(count, step):
            yield matrix_part(read(start, stop), stop - start, dim, origin)

    return Table(origin, kind, [vector_column(dim)], parts, count)


def vector_column(dim: int) -> Column:
    return Column("vector", "vector", dim=dim, is_implicit=True)


def matrix_part(rows: Any, size: int, dim: int, origin: str) -> Part:
    def checked(place: Place) -> Any:
        vectors = checked_vectors(rows, origin, place)
        if len(vectors) != size:
            raise InputTypeError(f"Expected a list of numbers in {place(0)}.")
        if vectors.shape[1] != dim:
            raise wrong_length(place(0), vectors.shape[1], dim)
        return vectors

    return Part(size, lambda _: rows, vectors=checked)


def _is_row(value: Any) -> bool:
    return hasattr(value, "__len__") and getattr(plain_array(value), "ndim", 1) > 0
