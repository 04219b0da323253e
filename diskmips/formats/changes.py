"""What an update is given, as batches without vectors whose rows keep their None values."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence, Sized
from typing import Any

import numpy as np

from diskmips.errors import InputError, InputTypeError
from diskmips.formats.alongside import with_metadata
from diskmips.formats.options import ReadOptions
from diskmips.formats.sources import open_source
from diskmips.formats.tables.names import is_vector_name
from diskmips.items.batch import Batch, IdType, Source
from diskmips.items.ids import as_ids, is_one_id

_BATCH_ROWS = 1 << 15


def changes_beside(
    ids: Any, metadata: Any, id_type: IdType | None, column_types: Mapping[str, Sequence[str]]
) -> Iterator[Batch]:
    """`metadata` has a row for each id. In a mapping, a lone value goes to every id."""
    known = as_ids(ids, id_type)
    if isinstance(metadata, Mapping) and (is_one_id(ids) or all(map(is_one_id, metadata.values()))):
        metadata = itertools.repeat(metadata, len(known))
    elif isinstance(ids, set | frozenset) and len(ids) > 1:
        raise InputTypeError("A set has no order to pair its ids with their values. Give a list.")
    elif isinstance(metadata, Mapping):
        metadata = {name: _column(name, values, known) for name, values in metadata.items()}
    pieces = ((at, known[at : at + _BATCH_ROWS]) for at in range(0, len(known), _BATCH_ROWS))
    batches = (
        Batch(np.empty((len(some), 0), np.float32), some, None, "the update", start)
        for start, some in pieces
    )
    if isinstance(metadata, Sized) and not isinstance(metadata, Mapping | str | bytes):
        _check_length("The metadata", len(metadata), len(known), hasattr(metadata, "iloc"))
    source = with_metadata(Source(batches), metadata, keep_missing=True)
    return open_source(source, role="metadata", column_types=column_types).batches


def _column(name: Any, values: Any, ids: Sized) -> Any:
    if is_one_id(values):
        return [values] * len(ids)
    if isinstance(values, Sized) and not isinstance(values, Mapping):
        _check_length(f"The column {name!r}", len(values), len(ids), hasattr(values, "iloc"))
    # Python's own numbers are many times faster to take one by one.
    is_numeric = type(values) is np.ndarray and values.dtype.kind in "biuf"
    return values.tolist() if is_numeric else values


def _check_length(subject: str, rows: int, ids: int, may_go_by_label: bool) -> None:
    if rows != ids and not may_go_by_label:
        raise InputError(
            f"{subject} has {rows:,} values for {ids:,} ids. Give one for each id, or a lone "
            "value for all of them. A list that is one item's value goes in a list of its own: "
            "{'tags': [['live', 'mono']]}."
        )


def changes_in_table(
    table: Any,
    options: ReadOptions | None,
    id_type: IdType | None,
    column_types: Mapping[str, Sequence[str]],
) -> Iterator[Batch]:
    """From a table or its files, where every column but the ids is metadata."""
    listed = table if isinstance(table, list | tuple | range | np.ndarray) else [table]
    if len(listed) and isinstance(listed[0], int | np.integer):
        raise InputTypeError("Give the ids and their metadata=, or one table that holds both.")
    source = open_source(
        table, options=options, role="metadata", id_type=id_type, column_types=column_types
    )
    for batch in source.batches:
        if not batch.metadata:
            raise InputError(f"There is nothing to change: {batch.origin} has only ids.")
        for name in batch.metadata[0].keys() - column_types.keys():
            if is_vector_name(name):
                raise InputError(
                    f"The column {name!r} of {batch.origin} seems to hold vectors, and update "
                    "changes only metadata. Use upsert, or leave that column out."
                )
        yield batch
