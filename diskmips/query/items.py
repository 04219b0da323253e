"""Stored items by id or by condition, without a search."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from diskmips.errors import InputError, UnknownIdError
from diskmips.items.arrays import Array
from diskmips.items.batch import Ids
from diskmips.items.ids import as_ids, as_list
from diskmips.query.condition_tree import AllOf, Condition, foregone
from diskmips.query.conditions import parse_where
from diskmips.query.selection import matching_items
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Located, Snapshot

_CHECKED_AT_ONCE = 1 << 18


def _located(snapshot: Snapshot, ids: Any) -> tuple[int, list[Located]]:
    wanted = as_ids(ids, snapshot.manifest.id_type)
    located, found = list(snapshot.locate(wanted)), np.zeros(len(wanted), bool)
    for part in located:
        found[part.places] = True
    if not found.all():
        missing = repr(as_list(wanted)[int(found.argmin())])[:200]
        raise UnknownIdError(f"The id {missing} is not in {snapshot.root}.")
    return len(wanted), located


def known_ids(snapshot: Snapshot, ids: Any) -> Ids:
    wanted = as_ids(ids, snapshot.manifest.id_type)
    for start in range(0, len(wanted), _CHECKED_AT_ONCE):
        _located(snapshot, wanted[start : start + _CHECKED_AT_ONCE])
    return wanted


def vectors_of(snapshot: Snapshot, ids: Any) -> Array:
    count, located = _located(snapshot, ids)
    vectors = np.empty((count, snapshot.manifest.dim), np.float32)
    for segment, places, _, rows in located:
        vectors[places] = segment.vectors_at(rows)
    return vectors


def metadata_of(snapshot: Snapshot, ids: Any) -> list[dict[str, Any]]:
    count, located = _located(snapshot, ids)
    rows = np.empty(count, object)
    for segment, places, ordinals, _ in located:
        rows[places] = segment.metadata_at(ordinals)
    return list(rows)


def ids_where(snapshot: Snapshot, where: Any) -> Iterator[Ids]:
    """A piece at a time, segment by segment, in order of arrival."""
    pieces = matching_items(snapshot, _conditions(snapshot, where))
    return (segment.ids.take(ordinals) for segment, ordinals in pieces)


def count_where(snapshot: Snapshot, where: Any) -> int:
    conditions = _conditions(snapshot, where)
    if not conditions:
        return snapshot.count
    return sum(len(ordinals) for _, ordinals in matching_items(snapshot, conditions))


def doomed_rows(snapshot: Snapshot, where: Any) -> Iterator[tuple[Segment, Array]]:
    """The rows that `delete(where=...)` takes away."""
    conditions = _conditions(snapshot, where)
    if foregone(AllOf(conditions)):
        raise InputError(
            "The condition is empty, and would delete every item. Nothing was changed. "
            "If that is meant, delete the ids that ids() gives."
        )
    pieces = matching_items(snapshot, conditions)
    return ((segment, segment.rows_of(ordinals)) for segment, ordinals in pieces)


def _conditions(snapshot: Snapshot, where: Any) -> tuple[Condition, ...]:
    return () if where is None else parse_where(where, snapshot.columns)
