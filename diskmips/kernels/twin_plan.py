"""NumPy twins of the planners: which buckets a query visits, and in which order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from diskmips.kernels.interface import (
    SKETCH_ERROR,
    Array,
    HashOrder,
    KernelFault,
    Plan,
    Problem,
    SegmentArrays,
    block_bytes,
    blocks_for,
    unpack_centroids,
)
from diskmips.kernels.twin_transform import quantize, rotate, unpack_sketches


class Probed(NamedTuple):
    """Rows that a plan reached, live or not. Sketches add an estimate ± error of each score."""

    segment: int
    rows: Array
    late: Array
    estimates: Array | None = None
    errors: Array | None = None


def is_live(segment: SegmentArrays, rows: Array) -> Array:
    if segment.live is None:
        return np.ones(len(rows), bool)
    return (segment.live[rows >> 3] >> (rows & 7) & 1).astype(bool)


def runs(starts: Array, counts: Array) -> Array:
    """The concatenation of arange(start, start + count)."""
    counts = counts.astype(np.int64)
    before = np.cumsum(counts) - counts
    return np.repeat(starts.astype(np.int64) - before, counts) + np.arange(counts.sum())


def _check_extent(segment: SegmentArrays, place: int, offsets: Array, sizes: Array) -> None:
    if np.any(offsets.astype(np.float64) + sizes > len(segment.values)):
        raise KernelFault(Problem.DIRECTORY, place)


class SketchPlanner:
    def __init__(self, segments: Sequence[SegmentArrays], signs: Array) -> None:
        self._segments, self._signs = segments, signs
        self._block_bytes = block_bytes(signs.shape[1])
        self._weights = [self._live_counts(place) for place in range(len(segments))]

    def _live_counts(self, place: int) -> Array:
        segment = self._segments[place]
        counts = segment.directory["count"].astype(np.int64)
        starts = segment.directory["first_row"]
        sizes = blocks_for(counts) * self._block_bytes
        _check_extent(segment, place, segment.directory["offset"], sizes)
        if np.any(starts + counts > len(segment.vectors)):
            raise KernelFault(Problem.DIRECTORY, place)
        if not all(np.all(np.abs(x) < 1e6) for x in (segment.statistics, segment.centre)):  # type: ignore[arg-type]
            raise KernelFault(Problem.CENTROID, place)
        if segment.live is None:
            return counts
        before = np.concatenate([[0], np.cumsum(np.unpackbits(segment.live, bitorder="little"))])
        return (before[starts + counts] - before[starts]).astype(np.int64)

    def probe(self, query: Array, plan: Plan) -> Iterator[Probed]:
        assert plan.budgets is not None
        query = query.astype(np.float64)
        norm = float(np.linalg.norm(query))
        (levels,), (step,) = quantize(rotate(query[None] / (norm or 1), self._signs), 127)
        levels, step = levels.astype(np.float32), float(step) * norm
        bases, estimates = [], []
        for segment in self._segments:
            assert segment.centroids is not None and segment.statistics is not None
            steps, spreads, _ = segment.statistics.astype(np.float64)
            dots = unpack_centroids(segment.centroids)[: len(steps)] @ levels
            bases.append((dots * steps * step + query @ segment.centre) / segment.scale)
            estimates.append(bases[-1] + segment.optimism * spreads * (norm or 1) / segment.scale)

        places = list(range(len(self._segments)))
        groups = [places] if len(plan.budgets) == 1 else [[place] for place in places]
        for group, budget in zip(groups, plan.budgets, strict=True):
            weights = np.concatenate([self._weights[place] for place in group])
            order = np.argsort(-np.concatenate([estimates[p] for p in group]), kind="stable")
            ends = np.empty_like(weights)
            ends[order] = np.cumsum(weights[order])
            taken = (weights > 0) & (ends - weights < budget)
            late = (2 * ends >= budget) & (plan.mark_late and weights.sum() >= budget)
            first = 0
            for place in group:
                buckets = np.flatnonzero(taken[first : first + len(bases[place])])
                if len(buckets):
                    query_parts = levels, step, norm
                    yield self._scan(
                        place, buckets, bases[place][buckets], late[first + buckets], *query_parts
                    )
                first += len(bases[place])

    def _scan(
        self,
        place: int,
        buckets: Array,
        bases: Array,
        late: Array,
        levels: Array,
        step: float,
        norm: float,
    ) -> Probed:
        segment = self._segments[place]
        assert segment.statistics is not None
        entries = segment.directory[buckets]
        counts = entries["count"].astype(np.int64)
        blocks = blocks_for(counts)
        spans = zip(entries["offset"].tolist(), (blocks * self._block_bytes).tolist(), strict=True)
        data = np.concatenate([segment.values[start : start + size] for start, size in spans])
        codes, factors = unpack_sketches(data.reshape(-1, self._block_bytes), len(levels))
        slots = runs((np.cumsum(blocks) - blocks) * 16, counts)
        dots = (codes.astype(np.float32) @ levels)[slots] - 7.5 * levels.sum()
        factors = factors[slots].astype(np.float64) / segment.scale
        lengths = segment.statistics[2, buckets].astype(np.float64) / segment.scale
        return Probed(
            place,
            runs(entries["first_row"], counts),
            np.repeat(late, counts),
            np.repeat(bases, counts) + factors * step * dots,
            np.repeat(lengths * step / 12**0.5, counts) + factors * SKETCH_ERROR * norm,
        )


class HashPlanner:
    def __init__(self, segments: Sequence[SegmentArrays], order: HashOrder) -> None:
        self._segments, self._order = segments, order
        self._groups, self._ranks = [], []
        for place, segment in enumerate(segments):
            assert segment.group_starts is not None
            sizes = np.diff(segment.group_starts.astype(np.int64))
            if sizes.min() < 0 or segment.group_starts[[0, -1]].tolist() != [
                0,
                len(segment.directory),
            ]:
                raise KernelFault(Problem.DIRECTORY, place)
            counts = segment.directory["count"].astype(np.int64)
            _check_extent(segment, place, segment.directory["offset"], 4 * counts)
            self._groups.append(np.repeat(np.arange(len(sizes)), sizes))
            own = np.flatnonzero(order.cells[:, 0] == place)
            ranks = np.full((len(sizes), 64 * order.words + 1), len(order.cells))
            ranks[order.cells[own, 1], order.cells[own, 2]] = own
            self._ranks.append(ranks)

    def _entries(self, place: int, codes: Array) -> Array:
        """(4, n): the cell's rank, the segment, the bucket and the row of every bucket's items."""
        segment, groups, ranks = self._segments[place], self._groups[place], self._ranks[place]
        differing = segment.codes ^ codes[groups // (len(ranks) // self._order.tables)]
        if self._order.hash_bits == 4:
            differing |= differing >> 2
            differing = (differing | differing >> 1) & 0x1111111111111111
        bucket_ranks = ranks[groups, np.bitwise_count(differing).sum(axis=1)]
        counts = segment.directory["count"].astype(np.int64)
        rows = segment.values[runs(segment.directory["offset"], 4 * counts)].view("<u4")
        if np.any(rows >= len(segment.vectors)):
            raise KernelFault(Problem.BUCKET, place)
        buckets = np.repeat(np.arange(len(counts)), counts)
        return np.stack([bucket_ranks[buckets], np.full(len(rows), place), buckets, rows])

    def walk(self, places: Sequence[int], codes: Array) -> tuple[Array, Array, Array, Array]:
        """Each item once, in probing order: its segment, its row, the live items before its
        bucket (0 if the bucket is required), and the live items up to itself."""
        entries = np.hstack([self._entries(place, codes) for place in places])
        entries = entries[:, np.argsort(entries[0], kind="stable")]
        _, firsts = np.unique(entries[1] << 32 | entries[3], return_index=True)
        ranks, owners, buckets, rows = entries[:, np.sort(firsts)]
        live = np.empty(len(rows), np.int64)
        for place in places:
            live[owners == place] = is_live(self._segments[place], rows[owners == place])
        reached = np.cumsum(live)
        opens_bucket = np.diff(owners << 32 | buckets, prepend=-1) != 0
        before = np.maximum.accumulate((reached - live) * opens_bucket)
        return owners, rows, before * (ranks >= self._order.required), reached

    def probe(self, codes: Array, plan: Plan) -> Iterator[Probed]:
        assert plan.budgets is not None
        places = list(range(len(self._segments)))
        groups = [places] if len(plan.budgets) == 1 else [[place] for place in places]
        for group, budget in zip(groups, plan.budgets, strict=True):
            owners, rows, before, reached = self.walk(group, codes)
            for place in group:
                taken = (owners == place) & (before < budget)
                has_late = plan.mark_late and budget <= len(self._segments[place].vectors)
                yield Probed(place, rows[taken], (2 * reached[taken] > budget) & has_late)
