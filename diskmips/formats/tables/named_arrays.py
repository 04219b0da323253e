"""Files that hold several named arrays (.npz, HDF5, safetensors), read as a table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from diskmips.errors import InputError
from diskmips.formats.arrays import RowReader, matrix_table
from diskmips.formats.options import ReadRequest
from diskmips.formats.tables.names import find_column, id_name_rank, is_vector_name, listed
from diskmips.formats.tables.table import (
    SAMPLE_ROWS,
    Column,
    ColumnLayout,
    Part,
    Table,
    describe_column,
    spans,
)
from diskmips.items.hints import hint
from diskmips.items.vectors import check_shape

ROLE_NAMES = {
    "items": ("train", "base", "items", "item_factors", "item_embeddings", "xb"),
    "queries": ("test", "queries", "query", "user_factors", "user_embeddings", "xq"),
}


@dataclass(frozen=True)
class NamedArray:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: RowReader


def named_arrays_table(
    arrays: Sequence[NamedArray], origin: str, request: ReadRequest, file_kind: str
) -> Table:
    """One array is the vectors. The flat arrays of its length are the ids and the metadata."""
    main = _choose_matrix(arrays, origin, request) if request.wants_vectors else None
    if main is None:
        main = _choose_ids(arrays, origin, request)
    elif len(main.shape) == 1 and request.role == "queries":
        query, shape = main.read(0, main.shape[0])[np.newaxis], (1, *main.shape)
        return matrix_table(lambda *_: query, shape, origin, file_kind)
    else:
        check_shape(main.shape, f"{main.name!r} in {origin}")
        _refuse_misfit_ids(arrays, main, origin, request)
    count = main.shape[0]
    columns, readers, width = [], [], 0
    for array in arrays:
        if array is main and request.wants_vectors:
            columns.append(Column(main.name, "vector", dim=main.shape[1]))
            readers.append(main.read)
        elif array is main or array.shape in ((count,), (count, 1)):
            read = _flattened(array.read) if array.shape[1:] == (1,) else array.read
            sample = read(0, min(count, SAMPLE_ROWS))
            columns.append(describe_column(array.name, sample, is_implicit=not array.name))
            readers.append(_after_sample(sample, read))
            width += array.dtype.itemsize // 4
    # The vectors come first, so that no array's role depends on the order of saving.
    order = sorted(range(len(columns)), key=lambda n: columns[n].dim is None)

    def parts(_: ColumnLayout, step: int) -> Iterator[Part]:
        for start, stop in spans(count, min(step, request.batch_rows(width))):
            yield Part(stop - start, [readers[n](start, stop) for n in order].__getitem__)

    return Table(origin, file_kind, [columns[n] for n in order], parts, count)


def _choose_ids(arrays: Sequence[NamedArray], origin: str, request: ReadRequest) -> NamedArray:
    """The array that gives a table without vectors its length."""
    if request.options.id_column is not None and len(arrays) > 1:
        return arrays[find_column([a.name for a in arrays], request.options.id_column, origin)]
    flat = [array for array in arrays if array.shape and array.shape[1:] in ((), (1,))]
    choices = [array for array in flat if id_name_rank(array.name) is not None] or flat
    choices = choices or [a for a in arrays if len(a.shape) == 2 and a.dtype.kind != "f"]
    if len({array.shape[0] for array in choices}) != 1:
        raise InputError(f"Expected a flat array of ids, or two columns, in {origin}.")
    return choices[0]


def _flattened(read: RowReader) -> RowReader:
    return lambda start, stop: read(start, stop).ravel()


def _choose_matrix(arrays: Sequence[NamedArray], origin: str, request: ReadRequest) -> NamedArray:
    names = [array.name for array in arrays]
    if request.options.vector_column is not None:
        return arrays[find_column(names, request.options.vector_column, origin)]
    numeric = [array for array in arrays if array.dtype.kind in "fiu"]
    matrices = [array for array in numeric if len(array.shape) == 2] or numeric
    choices = (
        [array for array in matrices if array.name.lower() in ROLE_NAMES[request.role]]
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
    request: ReadRequest,
) -> None:
    """Ids of another length are a fault, unless they can belong to another matrix."""
    lengths = {array.shape[:1] for array in arrays if len(array.shape) == 2}
    for array in arrays:
        is_misfit = id_name_rank(array.name) == 0 and array.shape[:1] not in lengths
        if is_misfit and request.wants_id_column:
            raise InputError(
                f"In {origin}, {array.name!r} has shape {array.shape} but {matrix.name!r} has "
                f"{matrix.shape[0]:,} rows. Save one id a row, or pass {hint('no_ids', True)}."
            )


def _after_sample(sample: Any, read: RowReader) -> RowReader:
    """Serve the rows that were read for the sample again, so that `read` never goes back."""

    def read_rows(start: int, stop: int) -> Any:
        if stop <= len(sample):
            return sample[start:stop]
        return np.concatenate([sample[start:], read(max(start, len(sample)), stop)])

    return read_rows
