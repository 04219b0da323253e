"""Sample queries for a segment, and their true hits in it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from diskmips.items.arrays import Array, directions_of
from diskmips.items.bits import bit_counts
from diskmips.kernels.interface import Exclusions
from diskmips.progress import Advance
from diskmips.schemes.buckets import Buckets
from diskmips.settings import Settings
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Snapshot

# With fewer real queries than this, item directions are measured too.
ENOUGH_QUERIES = 250
_ITEM_QUERIES, _BLENDED = 1500, 8
_NEXT_TO_NO_GAP = 0.03
_BYTES_A_THREAD = 64 << 20


class Sample(NamedTuple):
    """Unit queries. A query made from an item of the segment leaves that item's ordinal out."""

    queries: Array
    own: Array | None = None
    real: bool = False

    def part(self, places: slice) -> Sample:
        return Sample(
            self.queries[places], None if self.own is None else self.own[places], self.real
        )


class Truth(NamedTuple):
    """`scores` has one column more than `rows`: the best item that is not a hit."""

    sample: Sample
    rows: Array
    scores: Array

    def part(self, places: slice, depth: int | None = None) -> Truth:
        return Truth(self.sample.part(places), self.rows[places, :depth], self.scores[places])

    @property
    def finds_copies(self) -> bool:
        """Whether items repeat, or nearly, so that a query made from one has easy hits."""
        gaps = -np.diff(self.scores, axis=1)
        tied = gaps[:, :10] <= _NEXT_TO_NO_GAP * gaps.mean(axis=1, keepdims=True)
        return self.sample.own is not None and bool(tied.mean() > 0.25)


def blended(sample: Sample) -> Sample:
    """Queries amid several of the sample's, and so near no item."""
    turns = [np.roll(sample.queries, turn, axis=0) for turn in range(_BLENDED)]
    return Sample(directions_of(np.sum(turns, axis=0)))


def _item_sample(vectors: Array, own: Array | None = None) -> Sample:
    # Every item ties for a zero query, so it says nothing about the probe.
    telling = vectors.any(axis=1) | (not vectors.any())
    return Sample(directions_of(vectors[telling]), None if own is None else own[telling])


def _live_rows(segment: Segment, places: Array) -> Array:
    """The rows that have those places among the live ones."""
    if not segment.record.deleted:
        return places
    bitmap = ~segment.deletions.bitmap()
    counts = bit_counts(bitmap)
    ends = np.cumsum(counts, dtype=np.int64)
    holders = np.searchsorted(ends, places, side="right")
    bits = np.unpackbits(bitmap[holders, None], axis=1, bitorder="little")
    within = places - ends[holders] + counts[holders]
    return 8 * holders + (bits.cumsum(axis=1) > within[:, None]).argmax(axis=1)


def draw_samples(segment: Segment, snapshot: Snapshot, memory: int) -> list[Sample]:
    """One sample for each kind of query that the segment has to serve."""
    real = snapshot.real_queries
    samples = [] if real is None else [Sample(real, real=True)]
    if real is not None and len(real) >= ENOUGH_QUERIES:
        return samples
    items = segment.record.live
    rng = np.random.default_rng([snapshot.manifest.seed, items])
    affordable = max(2 * ENOUGH_QUERIES, memory // (64 * snapshot.manifest.dim))
    count = min(_ITEM_QUERIES, affordable, max(2 * ENOUGH_QUERIES, items // 16))
    rows = _live_rows(segment, rng.choice(items, count, replace=False))
    samples.append(_item_sample(segment.vectors_at(rows), segment.ordinals_of(rows)))
    # Queries that resemble the rest of the index can still have their hits here.
    others = [
        other
        for other in snapshot.segments
        if other.record.name != segment.record.name and other.record.live
    ]
    if others:
        sizes = np.array([other.record.live for other in others])
        vectors = [
            other.vectors_at(_live_rows(other, rng.integers(other.record.live, size=size)))
            for other, size in zip(others, rng.multinomial(count, sizes / sizes.sum()), strict=True)
        ]
        samples.append(_item_sample(rng.permutation(np.concatenate(vectors))))
    return samples


def find_truth(
    buckets: Buckets,
    segment: Segment,
    sample: Sample,
    depth: int,
    settings: Settings,
    advance: Advance,
) -> Truth:
    plan = buckets.sure_plan()
    threads = min(settings.threads, max(2, settings.memory // _BYTES_A_THREAD))
    rows, scores = [], []
    # Each piece can be a pass over the vectors, so there are few.
    pieces = -(-len(sample.queries) // (400 * threads))
    for places in np.array_split(np.arange(len(sample.queries)), pieces):
        own = None if sample.own is None else Exclusions.one_each(sample.own[places])
        found = buckets.search(sample.queries[places], depth + 1, plan, threads, exclusions=own)
        ordinals = found.labels[:, :depth]
        rows.append(segment.rows_of(ordinals.ravel()).reshape(ordinals.shape))
        scores.append(found.scores)
        advance(len(places))
    return Truth(sample, np.concatenate(rows), np.concatenate(scores))
