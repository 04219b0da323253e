"""Which rows of each segment qualify for every query of a search."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from diskmips.items.arrays import Array
from diskmips.items.batch import Ids
from diskmips.query.comparing import Judge, judge_of
from diskmips.query.condition_tree import AllOf, Condition
from diskmips.storage.deletions import blank_bitmap, set_bits
from diskmips.storage.metadata import SCANNED_AT_ONCE
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Snapshot

Selection = list[Array | None]
"""For each segment, a bit a row, or None where all of its rows qualify."""

_PIECE = 1 << 20


def select_rows(
    snapshot: Snapshot,
    conditions: Sequence[Condition] = (),
    allowed: Ids | None = None,
    excluded: Ids | None = None,
) -> Selection:
    allowed_rows = {} if allowed is None else _bitmaps(snapshot, allowed)
    excluded_rows = {} if excluded is None else _bitmaps(snapshot, excluded)
    judge = judge_of(AllOf(tuple(conditions)))
    selection: Selection = []
    for segment in snapshot.segments:
        count, parts = segment.record.count, []
        if segment.record.deleted:
            parts.append(~segment.deletions.bitmap())
        if allowed is not None:
            parts.append(allowed_rows.get(segment, blank_bitmap(count)))
        if segment in excluded_rows:
            parts.append(~excluded_rows[segment])
        if conditions:
            parts.append(_meeting(segment, judge))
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


def _verdicts(segment: Segment, judge: Judge) -> Iterator[tuple[int, Array]]:
    """The first ordinal of each piece of a segment, and a flag for each of its items."""
    count, scan = segment.record.count, judge(segment.metadata)
    for start in range(0, count, SCANNED_AT_ONCE):
        yield start, scan(start, min(start + SCANNED_AT_ONCE, count))


def _meeting(segment: Segment, judge: Judge) -> Array:
    # Going from ordinals to rows is the slow part, so only the rarer verdict makes the trip.
    marked, mostly_met = np.zeros(segment.record.count, bool), False
    for start, flags in _verdicts(segment, judge):
        if not start:
            mostly_met = bool(2 * np.count_nonzero(flags) > len(flags))
        marked[segment.rows_among(start, ~flags if mostly_met else flags)] = True
    bitmap = np.packbits(marked, bitorder="little")
    return ~bitmap if mostly_met else bitmap


def matching_items(
    snapshot: Snapshot, conditions: Sequence[Condition]
) -> Iterator[tuple[Segment, Array]]:
    """The ordinals of the live items that meet the conditions, a piece at a time."""
    judge = judge_of(AllOf(tuple(conditions)))
    for segment in snapshot.segments:
        for start, flags in _verdicts(segment, judge):
            ordinals = start + np.flatnonzero(flags)
            if segment.record.deleted:
                ordinals = ordinals[~segment.deletions.contains(segment.rows_among(start, flags))]
            if len(ordinals):
                yield segment, ordinals
