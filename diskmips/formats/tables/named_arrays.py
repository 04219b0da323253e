"""Files that hold several named arrays (.npz, HDF5, safetensors), read as a table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from diskmips.errors import InputError
from diskmips.formats.arrays import RowReader, matrix_source
from diskmips.formats.options import Request
from diskmips.formats.tables.layout import (
    Column,
    choose_layout,
    find_column,
    id_name_rank,
    is_vector_name,
    listed,
)
from diskmips.formats.tables.values import SAMPLE_ROWS, describe_column, table_batch
from diskmips.items.batch import Batch, Source
from diskmips.items.hints import hint
from diskmips.items.vectors import check_shape

_ROLE_NAMES = {
    "items": ("train", "base", "items", "item_factors", "item_embeddings", "xb"),
    "queries": ("test", "queries", "query", "user_factors", "user_embeddings", "xq"),
}


@dataclass(frozen=True)
class NamedArray:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: RowReader


def named_arrays_source(
    arrays: Sequence[NamedArray], origin: str, request: Request, file_kind: str
) -> Source:
    """One array is the vectors. The flat arrays of its length are the ids and the metadata."""
    matrix = _choose_matrix(arrays, origin, request)
    if len(matrix.shape) == 1 and request.role == "queries":
        query, shape = matrix.read(0, matrix.shape[0])[np.newaxis], (1, *matrix.shape)
        return matrix_source(lambda *_: query, shape, origin, request, file_kind)
    check_shape(matrix.shape, f"{matrix.name!r} in {origin}")
    count, dim = matrix.shape
    beside = [
        array for array in arrays if array.shape in ((count,), (count, 1)) and array is not matrix
    ]
    _refuse_misfit_ids(arrays, matrix, origin, request)
    readers = [matrix.read]
    columns = [Column(matrix.name, "vector")]
    for array in beside:
        sample = array.read(0, min(count, SAMPLE_ROWS)).ravel()
        readers.append(_after_sample(sample, array.read))
        columns.append(describe_column(array.name, sample))
    options = replace(request.options, vector_column=matrix.name)
    layout = choose_layout(columns, origin, replace(request, options=options))
    width = dim + sum(array.dtype.itemsize for array in beside) // 4

    def batches() -> Iterator[Batch]:
        step = request.batch_rows(width)
        for start in range(0, count, step):
            rows = [read(start, min(start + step, count)) for read in readers]
            yield table_batch(layout, rows.__getitem__, origin, start)

    return Source(batches(), count, dim, layout.describe(file_kind))


def _choose_matrix(arrays: Sequence[NamedArray], origin: str, request: Request) -> NamedArray:
    names = [array.name for array in arrays]
    if request.options.vector_column is not None:
        return arrays[find_column(names, request.options.vector_column, origin)]
    numeric = [array for array in arrays if array.dtype.kind in "fiu"]
    matrices = [array for array in numeric if len(array.shape) == 2] or numeric
    choices = (
        [array for array in matrices if array.name.lower() in _ROLE_NAMES[request.role]]
        or [array for array in matrices if is_vector_name(array.name)]
        or [array for array in matrices if id_name_rank(array.name) != 0]
    )
    if not choices:
        raise InputError(f"Found no array of numbers in {origin}. It has {listed(names)}.")
    if len(choices) > 1:
        raise InputError(
            f"Several arrays in {origin} could hold the vectors: "
            f"{listed([f'{array.name} {array.shape}' for array in choices])}. "
            f"Choose with {hint('vector_column', choices[0].name)}."
        )
    return choices[0]


def _refuse_misfit_ids(
    arrays: Sequence[NamedArray],
    matrix: NamedArray,
    origin: str,
    request: Request,
) -> None:
    """Ids of another length are a fault, unless they can belong to another matrix."""
    lengths = {array.shape[:1] for array in arrays if len(array.shape) == 2}
    for array in arrays:
        is_wanted = not request.options.no_ids and not request.ids_given
        if is_wanted and id_name_rank(array.name) == 0 and array.shape[:1] not in lengths:
            raise InputError(
                f"In {origin}, {array.name!r} has shape {array.shape} but {matrix.name!r} has "
                f"{matrix.shape[0]:,} rows. Save one id a row, or pass {hint('no_ids', True)}."
            )


def _after_sample(sample: Any, read: RowReader) -> RowReader:
    """Serve the rows that were read for the sample again, so that `read` never goes back."""

    def read_rows(start: int, stop: int) -> Any:
        if stop <= len(sample):
            return sample[start:stop]
        return np.concatenate([sample[start:], read(max(start, len(sample)), stop).ravel()])

    return read_rows
