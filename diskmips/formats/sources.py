"""The one way in: whatever holds the user's vectors, to a stream of checked batches."""

from __future__ import annotations

import os
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice
from numbers import Number
from typing import Any

import numpy as np

from diskmips.errors import InputError, InputTypeError
from diskmips.formats.alongside import with_ids, with_metadata
from diskmips.formats.arrays import array_source
from diskmips.formats.options import ReadOptions, Request, Role
from diskmips.items.batch import Batch, Ids, IdType, Source, put_back
from diskmips.items.hints import hint
from diskmips.items.ids import checked_ids, convert_ids, join_ids, type_of
from diskmips.items.vectors import wrong_length

_ORIGINS = {"items": "the vectors", "queries": "the queries"}


def open_source(
    source: Any,
    *,
    ids: Any = None,
    metadata: Any = None,
    options: ReadOptions | None = None,
    role: Role = "items",
    id_type: IdType | None = None,
    batch_bytes: int = 8 << 20,
    dim: int | None = None,
) -> Source:
    """Open an array, a table, files, or an iterable of batches. docs/formats.md has the rules.

    `id_type` and `dim` are those of an existing index. Ids read from text follow `id_type`, and
    `dim` settles whether a leading column of integers is an id. The first batch is read here, so
    that most faults show before any work starts.
    """
    request = Request(options or ReadOptions(), role, id_type, dim, batch_bytes, ids is not None)
    if isinstance(source, str) and source == "-" and isinstance(ids, str) and ids == "-":
        raise InputError("The vectors and the ids can't both come from standard input.")
    # Beside a file of ids, the id column is a column of that file.
    own_options = replace(request.options, id_column=None) if _is_path(ids) else request.options
    opened = _open(source, replace(request, options=own_options), _ORIGINS[role])
    if ids is not None:
        opened = with_ids(opened, ids, request)
    if metadata is not None and role == "items":
        opened = with_metadata(opened, metadata)
    batches = _uniform(opened.batches, request)
    first = next(batches, None)
    if first is None:
        return replace(opened, batches=iter(()), count=0)
    return replace(opened, batches=put_back([first], batches), dim=first.vectors.shape[1])


def read_ids(path: str | os.PathLike[str], id_type: IdType | None) -> Ids:
    """All the ids in a file: one a line, a .npy array, or a table's id column. "-" is stdin."""
    from diskmips.formats.readers.id_files import id_chunks

    return join_ids(list(id_chunks(path, id_type)), id_type)


def read_id_pairs(
    path: str | os.PathLike[str], query_type: IdType, id_type: IdType
) -> tuple[Ids | None, Ids]:
    """The query column and the id column of a file of pairs. One column is ids with no queries."""
    from diskmips.formats.readers.id_files import pair_chunks

    chunks = list(pair_chunks(path, query_type, id_type))
    named = [queries for queries, _ in chunks if queries is not None]
    return (
        join_ids(named, query_type) if len(named) == len(chunks) else None,
        join_ids([ids for _, ids in chunks], id_type),
    )


def _open(source: Any, request: Request, origin: str) -> Source:
    if isinstance(source, Source):
        return source
    if _is_path(source):
        source = [source]
    if isinstance(source, list | tuple) and source and all(map(_is_path, source)):
        from diskmips.formats.readers.files import files_source

        return files_source(source, request)
    if isinstance(source, Batch):
        return _parts_source((source.ids, source.vectors, source.metadata), request, origin)
    if _is_parts(source):
        return _parts_source(source, request, origin)
    if _is_table(source):
        from diskmips.formats.tables.frames import table_source

        return table_source(source, request)
    if isinstance(source, list | tuple):
        if _is_vector(source) or _is_vector(source[0]):
            return array_source(source, origin, request)
    elif hasattr(source, "__array__") or hasattr(source, "tocsr") or isinstance(source, memoryview):
        return array_source(source, origin, request)
    if isinstance(source, Iterable) and not isinstance(source, bytes | Mapping):
        return _stream_source(iter(source), request, origin)
    raise InputTypeError(
        f"Can't read {origin} from {reprlib.repr(source)}. Give an array, a path, a table, "
        "or an iterable of batches."
    )


def _parts_source(parts: tuple[Any, ...], request: Request, origin: str) -> Source:
    ids, vectors, metadata = (*parts, None)[:3]
    source = _open(
        vectors, replace(request, ids_given=request.ids_given or ids is not None), origin
    )
    if ids is not None:
        source = with_ids(source, ids, request, f"the ids of {origin}")
    if metadata is not None:
        source = with_metadata(source, metadata, f"the metadata of {origin}")
    return source


def _stream_source(values: Iterator[Any], request: Request, origin: str) -> Source:
    head = list(islice(values, 1))
    if not head:
        return Source(iter(()), 0, None, "an empty iterable")
    first = head[0]
    values = put_back(head, values)
    if _is_path(first):
        return _open(list(values), request, origin)
    if isinstance(first, Mapping) and not _is_table(first):
        from diskmips.formats.tables.records import dicts_source

        return dicts_source(values, request)
    if _is_vector(first) and len(first):
        values = _grouped(values, request.batch_rows(len(first)))
    elif (
        isinstance(first, tuple) and len(first) in (2, 3) and _is_vector(first[1]) and len(first[1])
    ):
        groups = _grouped(values, request.batch_rows(len(first[1])))
        values = (tuple(map(list, zip(*group, strict=False))) for group in groups)
    opened = _open(next(values), request, f"batch 0 of {origin}")
    rest = (
        batch
        for number, value in enumerate(values, 1)
        for batch in _open(value, request, f"batch {number} of {origin}").batches
    )
    return Source(chain(opened.batches, rest), None, opened.dim, "an iterable of batches")


def _grouped(rows: Iterator[Any], size: int) -> Iterator[list[Any]]:
    # Arrays are copied, since a generator may fill one buffer again and again.
    def held(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(held, value))
        return value.copy() if isinstance(value, np.ndarray | list) else value

    while group := [held(row) for row in islice(rows, size)]:
        yield group


def _uniform(batches: Iterator[Batch], request: Request) -> Iterator[Batch]:
    """Hold every batch to the dimension and the id type of the first."""
    expected: tuple[int, IdType | None] | None = None
    for batch in batches:
        ids = None if request.options.no_ids and not request.ids_given else batch.ids
        if ids is not None and request.options.id_type is not None:
            ids = convert_ids(ids, request.options.id_type, batch.place)
        if ids is not None and request.id_type not in (None, type_of(ids)):
            checked_ids(ids, request.id_type, batch.place)
        dim, id_type = batch.vectors.shape[1], None if ids is None else type_of(ids)
        expected = expected or (dim, id_type)
        if dim != expected[0]:
            raise wrong_length(batch.place(0), dim, expected[0])
        if id_type != expected[1]:
            raise InputTypeError(
                f"There are {id_type or 'no'} ids from {batch.place(0)} on, but the rows before "
                f"have {expected[1] or 'no'} ids. Make them alike, or pass "
                f"{hint('id_type', 'str') if id_type and expected[1] else hint('no_ids', True)}."
            )
        metadata = batch.metadata if request.role == "items" else None
        yield Batch(batch.vectors, ids, metadata, batch.origin, batch.first_row, batch.lines)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_number(value: Any) -> bool:
    return isinstance(value, Number | np.bool_)


def _is_vector(value: Any) -> bool:
    if isinstance(value, list | tuple):
        # The second value tells (1, 2.5) from an id with its vector.
        return all(item is None or _is_number(item) for item in value[:2])
    return getattr(value, "ndim", None) == 1 and getattr(value, "dtype", None) != np.dtype(object)


def _is_matrix(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and _is_vector(value[0])
    return getattr(value, "ndim", None) == 2


def _is_parts(value: Any) -> bool:
    """An (ids, vectors) pair or an (ids, vectors, metadata) triple, and not a few batches."""
    if not isinstance(value, tuple | list) or len(value) not in (2, 3):
        return False
    ids, vectors = value[:2]
    if isinstance(ids, Batch | Mapping | Number) or hasattr(ids, "columns"):
        return False
    if _is_matrix(ids) or _is_parts(ids):
        return False
    is_empty_pair = isinstance(value, tuple) and isinstance(vectors, list) and not vectors
    return is_empty_pair or _is_matrix(vectors) or _is_table(vectors)


def _is_table(value: Any) -> bool:
    if isinstance(value, Mapping):
        return any(map(_is_matrix, value.values()))
    if hasattr(value, "iloc"):
        return bool(value.ndim == 2)
    library = type(value).__module__.partition(".")[0]
    return library in ("pyarrow", "polars") or hasattr(value, "__arrow_c_stream__")
