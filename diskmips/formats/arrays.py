"""Arrays of any kind, mapped ones too, cut into checked batches."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from diskmips.errors import InputTypeError
from diskmips.formats.options import Request
from diskmips.items.batch import Batch, Source
from diskmips.items.vectors import as_vectors, check_shape, wrong_length

RowReader = Callable[[int, int], Any]
"""Gives rows start to stop. Calls come in order and without gaps, so it may read a stream."""


def array_source(array: Any, origin: str, request: Request, first_row: int = 0) -> Source:
    """Only one slice at a time is converted, so a memmap or an HDF5 data set stays on disk."""
    if hasattr(array, "tocsr"):
        array = array.tocsr()
    elif hasattr(array, "iloc"):
        array = array.to_numpy()
    elif not isinstance(array, list | tuple) and not (
        hasattr(array, "shape") and hasattr(array, "__getitem__")
    ):
        array = np.asarray(array)
    shape = _shape(array, origin, first_row)
    if shape == (0,):
        return Source(iter(()), 0, None, "an empty list")
    if len(shape) == 1 and request.role == "queries":
        array = as_vectors(array, origin, first_row)
        shape = array.shape
    return matrix_source(
        lambda start, stop: array[start:stop], shape, origin, request, "an array", first_row
    )


def matrix_source(
    read: RowReader,
    shape: tuple[int, ...],
    origin: str,
    request: Request,
    description: str,
    first_row: int = 0,
) -> Source:
    check_shape(shape, origin)
    count, dim = shape

    def batches() -> Iterator[Batch]:
        step = request.batch_rows(dim)
        for start in range(0, count, step):
            stop = min(start + step, count)
            vectors = as_vectors(read(start, stop), origin, first_row + start)
            batch = Batch(vectors, origin=origin, first_row=first_row + start)
            if len(vectors) != stop - start:
                raise InputTypeError(f"Expected a list of numbers in {batch.place(0)}.")
            if vectors.shape[1] != dim:
                raise wrong_length(batch.place(0), vectors.shape[1], dim)
            yield batch

    return Source(batches(), count, dim, description)


def _shape(array: Any, origin: str, first_row: int) -> tuple[int, ...]:
    shape = (len(array),) if isinstance(array, list | tuple) else tuple(map(int, array.shape))
    if len(shape) == 1 and shape[0] and (array[0] is None or hasattr(array[0], "__len__")):
        return (shape[0], as_vectors(array[:2], origin, first_row).shape[1])
    return shape
