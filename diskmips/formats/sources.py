"""The one way in: whatever holds the user's vectors, to a stream of checked batches."""

from __future__ import annotations

import datetime as dt
import os
import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from numbers import Number
from typing import Any

import numpy as np

from diskmips.errors import InputError, InputTypeError
from diskmips.formats.alongside import in_order_of, with_ids, with_metadata
from diskmips.formats.arrays import array_table
from diskmips.formats.id_sources import id_chunks
from diskmips.formats.options import ReadOptions, ReadRequest, Role
from diskmips.formats.readers.files import files_source
from diskmips.formats.registry import format_of_suffix
from diskmips.formats.streams import format_suffix
from diskmips.formats.tables.frames import frame_table, has_columns, is_flat, lone_query
from diskmips.formats.tables.records import dicts_table
from diskmips.formats.tables.values import table_source
from diskmips.items.batch import Batch, Ids, IdType, Source, put_back
from diskmips.items.hints import hint, warn
from diskmips.items.ids import checked_ids, convert_ids, join_ids, type_of
from diskmips.items.vectors import texts_are_not_vectors, wrong_length

_ORIGINS = {"items": "the vectors", "queries": "the queries", "metadata": "the metadata"}
_TYPE_NAMES = {bool: "boolean", int: "number", float: "number", str: "string"}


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
    column_types: Mapping[str, Sequence[str]] | None = None,
    keep_columns: Sequence[str] = (),
) -> Source:
    """Open an array, a table, files, or an iterable of batches. docs/formats.md has the rules.

    `id_type`, `dim` and `column_types` are those of an existing index. Ids and cells read from
    text follow its types, and `dim` settles whether a leading column of integers is an id.

    Queries have no metadata but their `keep_columns`. The role "metadata" reads ids and metadata
    alone: its vectors have no dimensions, and a missing value is kept, as None.

    The first batch is read here, so that most faults show before any work starts.
    """
    request = ReadRequest(
        options or ReadOptions(), role, id_type, dim, batch_bytes, ids is not None
    )
    request = replace(request, column_types=column_types or {}, keep_columns=keep_columns)
    if isinstance(source, str) and source == "-" and isinstance(ids, str) and ids == "-":
        raise InputError("The vectors and the ids can't both come from standard input.")
    own_options = request.options
    if _is_path(ids):
        # Beside a file of ids, the id column is a column of that file.
        own_options = replace(own_options, id_column=None)
        request = replace(request, options=_id_file_options(source, request.options))
    opened = _open(source, replace(request, options=own_options), _ORIGINS[role])
    if ids is not None:
        opened = with_ids(opened, in_order_of(source, ids), request)
    if metadata is not None and role != "queries":
        opened = with_metadata(opened, in_order_of(source, metadata), role == "metadata")
    batches = _uniform(opened.batches, request, keeps_metadata=isinstance(source, Source))
    first = next(batches, None)
    if first is None:
        return replace(opened, batches=iter(()), count=0)
    if role != "queries":
        _warn_of_new_types(first, request.column_types)
    return replace(opened, batches=put_back([first], batches), dim=first.vectors.shape[1])


def with_id_type(source: Source) -> tuple[Source, IdType | None]:
    """The source, still unread, and the type of its own ids if it has any."""
    head = list(islice(source.batches, 1))
    id_type = type_of(head[0].ids) if head and head[0].ids is not None else None
    return replace(source, batches=put_back(head, source.batches)), id_type


def read_ids(source: Any, id_type: IdType | None) -> Ids:
    """All the ids in a file, a folder or a table. "-" is standard input."""
    return join_ids(list(id_chunks(source, id_type)), id_type)


def _id_file_options(source: Any, options: ReadOptions) -> ReadOptions:
    """The options for text are the vectors' file's, unless that can have no use for them."""
    first = source[0] if isinstance(source, list | tuple) and source else source
    known = format_of_suffix(format_suffix(os.fsdecode(first))) if _is_path(first) else None
    if not _is_path(first) or (known and (known.magic or known.starts_with_count)):
        return replace(options, format=None)
    return replace(options, format=None, header=None, delimiter=None)


def _warn_of_new_types(batch: Batch, stored: Mapping[str, Sequence[str]]) -> None:
    for name, types in stored.items() if batch.metadata else ():
        values = (row[name] for row in batch.metadata or () if row.get(name) is not None)
        kind = type(next(values, None))
        found = "date" if issubclass(kind, dt.date) else _TYPE_NAMES.get(kind)
        if found and len(types) == 1 and types[0] not in (found, "other"):
            warn(
                f"The index's column {name!r} holds {types[0]}s, and in {batch.origin} it has "
                f"{found}s. A condition will match only values of its own type."
            )


def _open(source: Any, request: ReadRequest, origin: str) -> Source:
    if isinstance(source, Source):
        return source
    if _is_path(source):
        return files_source([source], request)
    if isinstance(source, list | tuple) and source and all(map(_is_path, source)):
        _refuse_texts(source[0], origin, may_be_paths=True)
        return files_source(source, request)
    if isinstance(source, Batch):
        return _parts_source((source.ids, source.vectors, source.metadata), request, origin)
    if _is_parts(source):
        return _parts_source(source, request, origin)
    if has_columns(source) and is_flat(source):
        source = lone_query(source)
    if _is_table(source) or (request.role == "metadata" and isinstance(source, Mapping)):
        return table_source(frame_table(source), request)
    if isinstance(source, list | tuple):
        if _is_vector(source) or _is_vector(source[0]):
            return table_source(array_table(source, origin, request), request)
    elif hasattr(source, "__array__") or hasattr(source, "tocsr") or isinstance(source, memoryview):
        return table_source(array_table(source, origin, request), request)
    if isinstance(source, Iterable) and not isinstance(source, bytes | Mapping):
        return _stream_source(iter(source), request, origin)
    raise InputTypeError(
        f"Can't read {origin} from {reprlib.repr(source)}. Give an array, a path, a table, "
        "or an iterable of batches."
    )


def _parts_source(parts: tuple[Any, ...], request: ReadRequest, origin: str) -> Source:
    ids, vectors, metadata = (*parts, None)[:3]
    source = _open(
        vectors, replace(request, ids_given=request.ids_given or ids is not None), origin
    )
    if ids is not None:
        source = with_ids(source, ids, request, f"the ids of {origin}")
    if metadata is not None:
        source = with_metadata(source, metadata, False, f"the metadata of {origin}")
    return source


def _stream_source(values: Iterator[Any], request: ReadRequest, origin: str) -> Source:
    head = list(islice(values, 1))
    if not head:
        return Source(iter(()), 0, None, "an empty iterable")
    first = head[0]
    values = put_back(head, values)
    if _is_path(first):
        _refuse_texts(first, origin, may_be_paths=False)
        return _open(list(values), request, origin)
    if isinstance(first, Mapping) and (request.role == "metadata" or not _is_table(first)):
        return table_source(dicts_table(values, "the rows"), request)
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
        if hasattr(value, "detach"):
            return value.detach().clone()
        return value.copy() if isinstance(value, np.ndarray | list) else value

    while group := [held(row) for row in islice(rows, size)]:
        yield group


def _uniform(
    batches: Iterator[Batch], request: ReadRequest, keeps_metadata: bool
) -> Iterator[Batch]:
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
        is_wanted = keeps_metadata or request.role != "queries" or request.keep_columns
        metadata = batch.metadata if is_wanted else None
        yield Batch(batch.vectors, ids, metadata, batch.origin, batch.first_row, batch.lines)


def _refuse_texts(first: Any, origin: str, may_be_paths: bool) -> None:
    """A column of sentences is no list of files."""
    looks_like_path = r"(?s)-|\S*[/*].*|[^\n]*\.\w{1,12}"
    is_text = isinstance(first, str) and not re.fullmatch(looks_like_path, first)
    if is_text and not os.path.exists(first) and (len(first.split()) > 1 or not may_be_paths):
        raise texts_are_not_vectors(origin, first)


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
    return has_columns(value) and not (hasattr(value, "iloc") and is_flat(value))
