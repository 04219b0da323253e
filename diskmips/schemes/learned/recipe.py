"""The learned scheme's recipe: its ranges, its rotation, and how many buckets each range gets."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from diskmips.items.arrays import Array
from diskmips.storage.manifest import RangeRecord

MAX_RANGES = 64
# There are 4√n buckets. Beyond ten million items those would grow so large that a cold query reads
# too much, so they keep that size until there are 12√n.
_BUCKETS_PER_ROOT, _MOST_PER_ROOT, _LARGE_BUCKET = 4, 12, 800
# A smaller bucket wastes most of its last block and of its last page.
SMALLEST_BUCKET = 24
# As a multiple of the mean size: a range with no winners must not become one huge bucket.
LARGEST_BUCKET = 8
_LEADING_SHARE = 0.005
_RANGE_DEVIATIONS = 1.75
_RATIO_LIMITS = 1.05, 2.0


def range_ratio(hit_norms: Array) -> float:
    """How far the norm falls across one range, given the norms of each sample query's true hits.

    Where one query's hits have nearly equal norms, the norm decides and ranges should be narrow.
    Where they differ widely the direction decides, and narrow ranges only split neighbours.
    """
    deviation = np.median(np.log(np.maximum(hit_norms, 1e-300)).std(axis=1))
    return float(np.exp(np.clip(_RANGE_DEVIATIONS * deviation, *np.log(_RATIO_LIMITS))))


def bucket_sizes(items: Array, winners: Array) -> Array:
    """The bucket size to aim at in each range, given its counts of items and of true hits.

    A range's buckets go by √(its share of the items × its share of the winners).
    """
    total = items.sum()
    buckets = np.clip(
        total / _LARGE_BUCKET, _BUCKETS_PER_ROOT * np.sqrt(total), _MOST_PER_ROOT * np.sqrt(total)
    )
    # An item wins at least as often as a shorter one, however few the sample shows.
    rate = np.maximum.accumulate(((winners + 1e-9) / np.maximum(items, 1))[::-1])[::-1]
    weights = np.sqrt(rate)
    sizes = (weights * items).sum() / (weights * buckets)
    return np.clip(sizes, SMALLEST_BUCKET, max(SMALLEST_BUCKET, LARGEST_BUCKET * total / buckets))


def leading_buckets(ranges: Sequence[RangeRecord]) -> int:
    """How many buckets hold the very longest items, which get more optimism than the rest.

    One of those items can be the best hit of many queries that its bucket's mean does not suit, and
    nothing else that such a query finds would show that it is missing. They are cheap to read.
    """
    items, buckets = np.cumsum([own[:2] for own in ranges], axis=0).T
    return int(buckets[items <= _LEADING_SHARE * items[-1]].max(initial=0))


def bucket_starts(labels: Array, size: float) -> Array:
    """Where each bucket starts among rows sorted by label, and where the last one ends.

    k-means can't divide equal vectors, so a cluster far above the size aimed at is cut up.
    """
    counts = np.bincount(labels)
    counts = counts[counts > 0]
    parts = -(-counts // int(4 * size))
    part = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    starts = np.repeat(np.cumsum(counts) - counts, parts)
    return np.append(
        starts + part * np.repeat(counts, parts) // np.repeat(parts, parts), len(labels)
    )
