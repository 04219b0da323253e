"""When segments are merged."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from diskmips.limits import SCANNED_WHOLE
from diskmips.storage.manifest import SegmentRecord
from diskmips.write.segment_writer import SEGMENT_ITEMS
from diskmips.write.space import live_bytes

# Each segment is at least this many times the size of all the smaller ones together. Every segment
# adds to a query's probe, and every merge to an item's rewrites; both then grow with log n.
_TIER = 2
# A few segments that are scanned whole cost a query next to nothing, so they wait.
_WAITING = 4
# An add rewrites at most this many bytes, or this many times its own. The rest is for `compact`.
_MOST_BYTES, _MOST_GROWTH = 128 << 20, 4
# So few items are rewritten in a moment, and gain from having buckets.
_TRIFLE = 2 * SCANNED_WHOLE


def due_for_merging(records: Sequence[SegmentRecord]) -> set[str]:
    """The segments that should become one now that the last has been added; usually none."""
    if not records:
        return set()
    added = records[-1]
    allowance = max(_MOST_BYTES, _MOST_GROWTH * live_bytes(added))
    due: list[SegmentRecord] = []
    group: list[SegmentRecord] = []
    items = 0
    for record in sorted([*_tiers(records[:-1]), added], key=lambda record: record.live):
        allowance -= live_bytes(record)
        if allowance < 0 or record.live >= SEGMENT_ITEMS:
            break
        group = [*group, record]
        if record.live < _TIER * items:
            due = group
        items += record.live
    if len(due) <= _WAITING and sum(record.live for record in due) <= SCANNED_WHOLE:
        return set()
    return {record.name for record in due}


def _tiers(records: Sequence[SegmentRecord]) -> Iterator[SegmentRecord]:
    """One segment of each size. Others of that size were not left by adds, but by a parallel build
    or by deletions, and an add that merged them would pay for what it did not cause."""
    smaller = 0
    for record in sorted(records, key=lambda record: record.live):
        if record.live >= _TIER * smaller or record.live + smaller <= _TRIFLE:
            smaller += record.live
            yield record


def is_compact(records: Sequence[SegmentRecord]) -> bool:
    """Whether compacting would give the same segments again."""
    unfilled = sum(record.count < SEGMENT_ITEMS for record in records)
    return unfilled <= 1 and not any(record.deleted for record in records)


def worth_compacting(records: Sequence[SegmentRecord]) -> bool:
    """Whether a tenth of the stored items are deleted, or lie outside the largest segment."""
    stored = sum(record.count for record in records)
    settled = max((record.live for record in records), default=0)
    return not is_compact(records) and settled < 0.9 * stored
