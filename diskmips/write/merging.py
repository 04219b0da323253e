"""When segments are merged."""

from __future__ import annotations

from collections.abc import Sequence

from diskmips.storage.manifest import SegmentRecord
from diskmips.write.calibration import SCANNED_WHOLE
from diskmips.write.segment_writer import SEGMENT_ITEMS

# Each segment is at least this many times the size of all the smaller ones together. Every segment
# adds to a query's probe, and every merge to an item's rewrites; both then grow with log n.
_TIER = 2
# A few segments that are scanned whole cost a query next to nothing, so they wait.
_WAITING = 4


def due_for_merging(records: Sequence[SegmentRecord]) -> set[str]:
    """The names of the segments that should become one; usually none."""
    ranked = sorted((r for r in records if r.live < SEGMENT_ITEMS), key=lambda r: -r.live)
    for place, record in enumerate(ranked):
        smaller = sum(other.live for other in ranked[place + 1 :])
        if record.live < _TIER * smaller:
            group = ranked[place:]
            if len(group) <= _WAITING and record.live + smaller <= SCANNED_WHOLE:
                break
            return {member.name for member in group}
    return set()


def is_compact(records: Sequence[SegmentRecord]) -> bool:
    """Whether compacting would give the same segments again."""
    unfilled = sum(record.count < SEGMENT_ITEMS for record in records)
    return unfilled <= 1 and not any(record.deleted for record in records)


def worth_compacting(records: Sequence[SegmentRecord]) -> bool:
    """Whether a tenth of the stored items are deleted, or lie outside the largest segment."""
    stored = sum(record.count for record in records)
    settled = max((record.live for record in records), default=0)
    return not is_compact(records) and settled < 0.9 * stored
