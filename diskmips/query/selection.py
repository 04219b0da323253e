"""Which rows of each segment qualify for every query of a search."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from diskmips.items.batch import Ids
from diskmips.kernels.interface import Array
from diskmips.query.conditions import Condition, holds
from diskmips.storage.deletions import bits_at, blank_bitmap, set_bits
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Snapshot

_PIECE = 1 << 20


def select_rows(
    snapshot: Snapshot,
    conditions: Sequence[Condition] = (),
    allowed: Ids | None = None,
    excluded: Ids | None = None,
) -> list[Array | None]:
    """For each segment, a bit a row, or None where all of them qualify."""
    allowed_rows = {} if allowed is None else _bitmaps(snapshot, allowed)
    excluded_rows = {} if excluded is None else _bitmaps(snapshot, excluded)
    selection: list[Array | None] = []
    for segment in snapshot.segments:
        count, parts = segment.record.count, []
        if segment.record.deleted:
            parts.append(~segment.deletions.bitmap())
        if allowed is not None:
            parts.append(allowed_rows.get(segment, blank_bitmap(count)))
        if segment in excluded_rows:
            parts.append(~excluded_rows[segment])
        if conditions:
            parts.append(_meeting(segment, conditions))
        for part in parts[1:]:
            parts[0] &= part
        if parts and count % 8:
            parts[0][-1] &= (1 << count % 8) - 1
        selection.append(parts[0] if parts else None)
    return selection


def _bitmaps(snapshot: Snapshot, ids: Ids) -> dict[Segment, Array]:
    bitmaps: dict[Segment, Array] = {}
    for start in range(0, len(ids), _PIECE):
        for segment, _, _, rows in snapshot.locate(ids[start : start + _PIECE]):
            if segment not in bitmaps:
                bitmaps[segment] = blank_bitmap(segment.record.count)
            set_bits(bitmaps[segment], rows)
    return bitmaps


def _meeting(segment: Segment, conditions: Sequence[Condition]) -> Array:
    count = segment.record.count
    pieces = [(start, min(start + _PIECE, count)) for start in range(0, count, _PIECE)]

    def packed(flags: Array) -> Array:
        return np.packbits(flags, bitorder="little")

    by_ordinal = np.concatenate(
        [
            packed(np.all([holds(c, segment, *piece) for c in conditions], axis=0))
            for piece in pieces
        ]
    )
    return np.concatenate(
        [packed(bits_at(by_ordinal, segment.ordinals_of(np.arange(*piece)))) for piece in pieces]
    )
