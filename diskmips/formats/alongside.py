"""Ids and metadata that are given beside the vectors, streamed in step with them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Set, Sized
from dataclasses import replace
from itertools import islice
from typing import Any

from diskmips.errors import InputError, InputTypeError
from diskmips.formats.id_sources import id_chunks
from diskmips.formats.options import ReadRequest
from diskmips.items.batch import Batch, Ids, Source, put_back
from diskmips.items.hints import hint
from diskmips.items.ids import checked_ids, join_ids, type_of
from diskmips.items.metadata import given_rows, merged_rows, plain_rows
from diskmips.items.vectors import rows_of

_CHUNK_IDS = 1 << 16


def with_ids(source: Source, ids: Any, request: ReadRequest, origin: str = "the ids") -> Source:
    """Give the rows these ids, in place of any of their own. `ids` may be a path."""
    advice = ""
    if isinstance(ids, str | os.PathLike):
        origin = os.fspath(ids)
        chunks = id_chunks(ids, request.options.id_type or request.id_type, request.options)
        head = list(islice(chunks, 1))
        if head and isinstance(head[0], list) and request.options.id_column is None:
            advice = (
                f" If its first line, {head[0][0]!r}, is a header, remove it or pass "
                f"{hint('id_column', head[0][0])}."
            )
        chunks = put_back(head, chunks)
    elif isinstance(ids, Set | bytes) and not hasattr(ids, "mapping"):
        raise InputTypeError(f"Give the ids as a list in row order, not as {type(ids).__name__}.")
    elif not isinstance(ids, Iterable) and not hasattr(ids, "__array__"):
        raise InputTypeError(f"Give the ids as a list with one for each vector, not as {ids!r}.")
    else:
        if isinstance(ids, Sized) and source.count not in (None, len(ids)):
            raise _mismatch(f"{len(ids):,} ids", origin, f"{source.count:,}")
        chunks = _chunks_in_memory(ids, origin, spell=request.options.id_type == "str")
    return replace(source, batches=_zip_ids(source.batches, chunks, origin, advice))


def with_metadata(
    source: Source, metadata: Any, keep_missing: bool, origin: str = "the metadata"
) -> Source:
    """Add this metadata to the rows' own. Where a key is in both, this one wins."""
    if isinstance(metadata, Mapping) and not metadata:
        return source
    if isinstance(metadata, list | tuple) and source.count not in (None, len(metadata)):
        raise _mismatch(f"{len(metadata):,} rows", origin, f"{source.count:,}")

    def batches() -> Iterator[Batch]:
        head = list(islice(source.batches, 1))
        rest = put_back(head, source.batches)
        if head and head[0].ids is not None and _is_labelled_by(metadata, head[0].ids):
            yield from _match_metadata(rest, metadata, keep_missing, origin)
        else:
            yield from _zip_metadata(rest, given_rows(metadata), keep_missing, origin)

    return replace(source, batches=batches())


def in_order_of(source: Any, given: Any) -> Any:
    """A pandas object with the same labels as the source, put in the source's order."""
    if isinstance(given, Mapping):
        return {name: in_order_of(source, column) for name, column in given.items()}
    labels, own = _labels(source), _labels(given)
    if labels is None or own is None or len(own) != len(labels) or not labels.isin(own).all():
        return given
    return given.reindex(labels)


def _labels(frame: Any) -> Any:
    """A pandas index that names rows. Bare integers are what is left of an earlier order."""
    index = frame.index if hasattr(frame, "iloc") else None
    if index is None or (index.name is None and index.dtype.kind in "iu"):
        return None
    return index if index.is_unique else None


def _is_labelled_by(metadata: Any, ids: Ids) -> bool:
    frames = metadata.values() if isinstance(metadata, Mapping) else [metadata]
    indexes = list(map(_labels, frames))
    return all(
        own is not None and own.nlevels == 1 and (own.get_indexer(ids) >= 0).all()
        for own in indexes
    )


def _match_metadata(
    batches: Iterator[Batch], metadata: Any, keep_missing: bool, origin: str
) -> Iterator[Batch]:
    for batch in batches:
        assert batch.ids is not None
        if not _is_labelled_by(metadata, batch.ids):
            raise InputError(
                f"The index of {origin} lacks some of the ids from {batch.place(0)} on."
            )
        if isinstance(metadata, Mapping):
            own = {name: column.loc[batch.ids] for name, column in metadata.items()}
        else:
            own = metadata.loc[batch.ids]
        given = plain_rows(given_rows(own), batch.place, keep_missing=keep_missing)
        yield replace(batch, metadata=merged_rows(batch.metadata, given))


def _chunks_in_memory(ids: Any, origin: str, spell: bool) -> Iterator[Ids]:
    ids = getattr(ids, "array", ids) if hasattr(ids, "iloc") else ids
    if isinstance(ids, list | tuple | range) or (
        hasattr(ids, "__array__") and hasattr(ids, "__getitem__")
    ):
        for start in range(0, len(ids), _CHUNK_IDS):
            yield checked_ids(
                ids[start : start + _CHUNK_IDS], None, rows_of(origin, start), spell=spell
            )
    elif isinstance(ids, Iterable):
        values, start = iter(ids), 0
        while chunk := list(islice(values, _CHUNK_IDS)):
            yield checked_ids(chunk, None, rows_of(origin, start), spell=spell)
            start += len(chunk)
    else:
        yield checked_ids(ids, None, rows_of(origin), spell=spell)


def _zip_ids(
    batches: Iterator[Batch], chunks: Iterator[Ids], origin: str, advice: str
) -> Iterator[Batch]:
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
        error = _mismatch(f"at least {done + extra:,} ids", origin, f"{done:,}")
        raise InputError(f"{error}{advice * (extra == 1)}")


def _zip_metadata(
    batches: Iterator[Batch], rows: Iterator[Any], keep_missing: bool, origin: str
) -> Iterator[Batch]:
    done = 0
    for batch in batches:
        count = len(batch.vectors)
        given = plain_rows(islice(rows, count), batch.place, keep_missing=keep_missing)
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
