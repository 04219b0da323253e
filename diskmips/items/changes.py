"""The `ids` and `metadata` of an update, as batches whose rows keep their None values."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from diskmips.errors import InputError
from diskmips.items.batch import Batch, IdType
from diskmips.items.ids import as_ids
from diskmips.items.metadata import given_rows, plain_rows

_BATCH_ROWS = 1 << 15


def is_lone(value: Any) -> bool:
    """Whether this is one id or one value, and not a collection of them."""
    if isinstance(value, str | bytes) or getattr(value, "ndim", None) == 0:
        return True
    return not isinstance(value, Iterable)


def change_batches(ids: Any, metadata: Any, id_type: IdType | None) -> Iterator[Batch]:
    known = as_ids(ids, id_type)
    if isinstance(metadata, Mapping) and is_lone(ids):
        metadata = [metadata]
    elif isinstance(metadata, Mapping) and all(map(is_lone, metadata.values())):
        metadata = itertools.repeat(metadata, len(known))
    elif isinstance(metadata, Mapping):
        metadata = {
            name: [values] * len(known) if is_lone(values) else values
            for name, values in metadata.items()
        }
    rows = given_rows(metadata)
    for start in range(0, len(known), _BATCH_ROWS):
        some = known[start : start + _BATCH_ROWS]
        given = list(itertools.islice(rows, len(some)))
        if len(given) < len(some):
            raise _unequal(f"{start + len(given):,}", len(known))
        batch = Batch(np.empty((len(some), 0), np.float32), some, [], "the update", start)
        assert batch.metadata is not None
        for row, plain in zip(given, plain_rows(given, batch.place), strict=True):
            batch.metadata.append(
                plain if len(plain) == len(row or ()) else dict.fromkeys(row) | plain
            )
        yield batch
    if any(True for _ in rows):
        raise _unequal("more", len(known))


def _unequal(rows: str, ids: int) -> InputError:
    return InputError(
        f"There are {ids:,} ids, but the metadata has {rows} rows. Give one value of each column "
        "for each id, or one value for all of them. A list that is one item's value goes in a "
        "list of its own: {'tags': [['live', 'mono']]}."
    )
