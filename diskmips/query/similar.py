"""Stored items as queries."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from diskmips.items.arrays import Array
from diskmips.items.batch import Ids
from diskmips.query.condition_checks import field_named
from diskmips.query.filters import Queries
from diskmips.query.labels import Labels
from diskmips.query.selection import matching_items
from diskmips.storage.metadata_fields import Field, flatten, values_in
from diskmips.storage.snapshot import Located, Snapshot

_RUN_BYTES = 16 << 20


def item_queries(
    snapshot: Snapshot, labels: Labels, ids: Ids | None, match: Sequence[str], most: int
) -> Iterator[Queries]:
    """Those items, or all of them in order of arrival, in runs of `most` at most."""
    size, start = max(1, min(most, _RUN_BYTES // (4 * snapshot.manifest.dim))), 0
    for names, located in _all(snapshot, size) if ids is None else _some(snapshot, ids, size):
        vectors = np.empty((len(names), snapshot.manifest.dim), np.float32)
        own_labels = np.empty(len(names), np.int64)
        metadata: list[dict[str, Any]] = [{} for _ in range(len(names) * bool(match))]
        for segment, places, ordinals, rows in located:
            vectors[places] = segment.vectors_at(rows)
            own_labels[places] = labels.at(segment, ordinals)
            stored = segment.metadata_at(ordinals) if match else []
            for name in match:
                values = _values(stored, name, snapshot)
                for place, value in zip(places.tolist(), values, strict=True):
                    metadata[place][name] = value
        yield Queries(vectors, start, names, metadata, own_labels)
        start += len(names)


def _values(rows: list[dict[str, Any]], name: str, snapshot: Snapshot) -> list[Any]:
    field = field_named(name, snapshot.schema)
    values = values_in(rows, field)
    if field.path:
        # A key of the maps in a list gives a list.
        outer = values_in(rows, Field(field.column))
        inner = flatten(field.column, outer, np.arange(len(rows)))
        for owner, value in zip(*inner.get(field._replace(in_list=True), ((), ())), strict=True):
            values[owner] = [*(values[owner] if isinstance(values[owner], list) else ()), value]
    return values


def _all(snapshot: Snapshot, size: int) -> Iterator[tuple[Ids, list[Located]]]:
    for segment, piece in matching_items(snapshot, ()):
        for ordinals in np.array_split(piece, -(-len(piece) // size)):
            places: Array = np.arange(len(ordinals))
            yield (
                segment.ids.take(ordinals),
                [Located(segment, places, ordinals, segment.rows_of(ordinals))],
            )


def _some(snapshot: Snapshot, ids: Ids, size: int) -> Iterator[tuple[Ids, list[Located]]]:
    for start in range(0, len(ids), size):
        some = ids[start : start + size]
        yield some, list(snapshot.locate(some))
