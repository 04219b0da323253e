"""What `info` reports about a snapshot."""

from __future__ import annotations

from collections import Counter

import numpy as np

from diskmips.query.curve import Curve
from diskmips.schemes import make_scheme
from diskmips.schemes.scheme import Scheme
from diskmips.storage.manifest import MANIFEST, encode_manifest
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Snapshot
from diskmips.types import Info, SegmentInfo

_SHOWN_KS = (1, 10, 100)
_SHOWN_RECALLS = (0.8, 0.9, 0.95, 0.99)
# The start of a file's name, and the part of the index that it counts towards.
_PARTS = {
    "vectors": "vectors",
    "buckets": "buckets",
    "id": "ids",
    "ordinals": "ids",
    "rows": "ids",
    "metadata": "metadata",
    "columns": "metadata",
    "deleted": "deletions",
}


def summarize(snapshot: Snapshot, path: str, kernel: str, *, compaction_helps: bool) -> Info:
    """Plain values only, so that it can be written as JSON."""
    manifest = snapshot.manifest
    sizes: Counter[str] = Counter()
    for name, size, _ in [
        *(r for _, r in manifest.files()),
        (MANIFEST, len(encode_manifest(manifest)), 0),
    ]:
        sizes[
            next((part for start, part in _PARTS.items() if name.startswith(start)), "planner")
        ] += size
    deleted = sum(record.deleted for record in manifest.segments)
    queries, scheme = snapshot.real_queries, make_scheme(**manifest.scheme)
    return {
        "path": path,
        "format_version": manifest.version,
        "generation": manifest.generation,
        "count": snapshot.count,
        "deleted": deleted,
        "deleted_share": deleted / max(1, deleted + snapshot.count),
        "dim": manifest.dim,
        "metric": manifest.metric,
        "dtype": manifest.dtype,
        "id_type": manifest.id_type,
        "next_id": manifest.next_id,
        "scheme": manifest.scheme["name"],
        "scheme_options": {key: value for key, value in manifest.scheme.items() if key != "name"},
        "segments": len(manifest.segments),
        "bytes": sum(sizes.values()),
        "bytes_by_part": dict(sizes.most_common()),
        "columns": {name: list(types) for name, types in snapshot.columns.items()},
        "tuned_on": 0 if queries is None else len(queries),
        "curve": [
            {"k": k, "recall": recall, "probe": _probe(snapshot, k, recall)}
            for k in _SHOWN_KS
            for recall in _SHOWN_RECALLS
        ],
        "segment_details": [segment_info(segment, scheme) for segment in snapshot.segments],
        "kernel": kernel,
        "compaction_helps": compaction_helps,
    }


def _probe(snapshot: Snapshot, k: int, recall: float) -> int:
    return sum(
        min(record.live, Curve.stored(record.curve).probe(k, recall))
        if record.curve
        else record.live
        for record in snapshot.manifest.segments
    )


def segment_info(segment: Segment, scheme: Scheme) -> SegmentInfo:
    record, sizes = segment.record, segment.arrays.directory["count"]
    guests = scheme.arrays(segment).guests
    # A hashed segment can have as many buckets as items.
    some = np.sort(sizes[:: len(sizes) // 1_000_000 + 1])
    return {
        "name": record.name,
        "count": record.live,
        "deleted": record.deleted,
        "optimism": record.optimism,
        "outlines": guests is not None,
        "guests": 0 if guests is None else int(guests.sum()),
        "ranges": [
            {"range": number, "items": items, "buckets": buckets, "largest_norm": norm}
            for number, (items, buckets, norm) in enumerate(record.ranges)
            if items
        ],
        "buckets": {
            "count": len(sizes),
            "smallest": int(sizes.min()),
            "median": int(some[len(some) // 2]),
            "largest": int(sizes.max()),
        },
    }
