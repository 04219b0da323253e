"""Ids and metadata that are given beside the vectors, streamed in step with them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Set, Sized
from dataclasses import replace
from itertools import islice
from typing import Any

from diskmips.errors import InputError, InputTypeError
from diskmips.formats.options import Request
from diskmips.items.batch import Batch, Ids, Source
from diskmips.items.ids import checked_ids, join_ids, type_of
from diskmips.items.metadata import given_rows, merged_rows, plain_rows
from diskmips.items.vectors import rows_of

_CHUNK_IDS = 1 << 16


def with_ids(source: Source, ids: Any, request: Request, origin: str = "the ids") -> Source:
    """Give the rows these ids, in place of any of their own. `ids` may be a path."""
    if isinstance(ids, str | os.PathLike):
        from diskmips.formats.readers.id_files import id_chunks

        origin = os.fspath(ids)
        id_type = request.options.id_type or request.id_type
        chunks = id_chunks(ids, id_type, request.options)
    elif isinstance(ids, Set | bytes) and not hasattr(ids, "mapping"):
        raise InputTypeError(f"Give the ids as a list in row order, not as {type(ids).__name__}.")
    elif not isinstance(ids, Iterable) and not hasattr(ids, "__array__"):
        raise InputTypeError(f"Give the ids as a list with one for each vector, not as {ids!r}.")
    else:
        if isinstance(ids, Sized) and source.count not in (None, len(ids)):
            raise _mismatch(f"{len(ids):,} ids", origin, f"{source.count:,}")
        chunks = _chunks_in_memory(ids, origin)
    return replace(source, batches=_zip_ids(source.batches, chunks, origin))


def with_metadata(source: Source, metadata: Any, origin: str = "the metadata") -> Source:
    """Add this metadata to the rows' own. Where a key is in both, this one wins."""
    if isinstance(metadata, Mapping) and not metadata:
        return source
    rows = given_rows(metadata)
    if isinstance(metadata, list | tuple) and source.count not in (None, len(metadata)):
        raise _mismatch(f"{len(metadata):,} rows", origin, f"{source.count:,}")
    return replace(source, batches=_zip_metadata(source.batches, rows, origin))


def _chunks_in_memory(ids: Any, origin: str) -> Iterator[Ids]:
    ids = getattr(ids, "array", ids) if hasattr(ids, "iloc") else ids
    if isinstance(ids, list | tuple | range) or (
        hasattr(ids, "__array__") and hasattr(ids, "__getitem__")
    ):
        for start in range(0, len(ids), _CHUNK_IDS):
            yield checked_ids(ids[start : start + _CHUNK_IDS], None, rows_of(origin, start))
    elif isinstance(ids, Iterable):
        values, start = iter(ids), 0
        while chunk := list(islice(values, _CHUNK_IDS)):
            yield checked_ids(chunk, None, rows_of(origin, start))
            start += len(chunk)
    else:
        yield checked_ids(ids, None, rows_of(origin))


def _zip_ids(batches: Iterator[Batch], chunks: Iterator[Ids], origin: str) -> Iterator[Batch]:
    spare: Ids = []
    done = 0
    for batch in batches:
        parts: list[Ids] = []
        end = done + len(batch.vectors)
        while done < end:
            if len(spare) == 0:
                following = next(chunks, None)
                if following is None:
                    raise _mismatch(f"{done:,} ids", origin, f"at least {end:,}")
                if parts and type_of(following) != type_of(parts[0]):
                    raise InputTypeError(
                        f"The type of the ids changes at row {done} of {origin}. "
                        "Ids must be all integers or all strings."
                    )
                spare = following
            parts.append(spare[: end - done])
            spare = spare[end - done :]
            done += len(parts[-1])
        yield replace(batch, ids=join_ids(parts))
    if extra := len(spare) or len(next(chunks, ())):
        raise _mismatch(f"at least {done + extra:,} ids", origin, f"{done:,}")


def _zip_metadata(batches: Iterator[Batch], rows: Iterator[Any], origin: str) -> Iterator[Batch]:
    done = 0
    for batch in batches:
        count = len(batch.vectors)
        given = plain_rows(islice(rows, count), batch.place)
        if len(given) < count:
            raise _mismatch(f"{done + len(given):,} rows", origin, f"at least {done + count:,}")
        done += count
        yield replace(batch, metadata=merged_rows(batch.metadata, given))
    if list(islice(rows, 1)):
        raise _mismatch(f"more than {done:,} rows", origin, f"{done:,}")


def _mismatch(given: str, origin: str, vectors: str) -> InputError:
    return InputError(
        f"There are {given} in {origin}, but {vectors} vectors. Give one for each vector."
    )
