"""NumPy twin of the walk through the paper's sorted table of (range, matching hashes)."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from diskmips.items.arrays import Array, runs
from diskmips.items.bits import bit_counts
from diskmips.kernels.interface import HashOrder, KernelFault, Plan, Problem, SegmentArrays
from diskmips.kernels.twin import judge
from diskmips.kernels.twin.plan import check_extent, is_live
from diskmips.kernels.twin.top import Top


class _Buckets:
    """One segment's buckets, and each one's cell for a query."""

    def __init__(self, segment: SegmentArrays, place: int, order: HashOrder) -> None:
        assert segment.group_starts is not None
        self._segment, self._place, self._order = segment, place, order
        starts = segment.group_starts
        if np.any(starts[1:] < starts[:-1]) or starts[0] or starts[-1] != len(segment.directory):
            raise KernelFault(Problem.DIRECTORY, place)
        self.counts = segment.directory["count"].astype(np.int64)
        check_extent(segment, place, segment.directory["offset"], 4 * self.counts)
        self.starts = np.cumsum(self.counts) - self.counts

        sizes, distances = np.diff(starts).astype(np.int64), 64 * order.words + 1
        self._table_sizes = sizes.reshape(order.tables, -1).sum(axis=1)
        self._first_cells = np.repeat(np.arange(len(sizes)) * distances, sizes)
        own = np.flatnonzero(order.cells[:, 0] == place)
        # Narrow integers sort in linear time.
        self._ranks = np.zeros(len(sizes) * distances, np.min_scalar_type(len(order.cells)))
        self._ranks[order.cells[own, 1] * distances + order.cells[own, 2]] = own

    @functools.cached_property
    def rows(self) -> Array:
        """The contents of all the buckets, end to end."""
        segment = self._segment
        rows = segment.values[runs(segment.directory["offset"], 4 * self.counts)].view("<u4")
        if np.any(rows >= len(segment.vectors)):
            raise KernelFault(Problem.BUCKET, self._place)
        return rows

    def ranks(self, codes: Array) -> Array:
        """The place of each bucket's cell in the order."""
        differing = self._segment.codes ^ np.repeat(codes, self._table_sizes, axis=0)
        if self._order.hash_bits == 4:
            differing |= differing >> 2
            differing = (differing | differing >> 1) & 0x1111111111111111
        return self._ranks[self._first_cells + bit_counts(differing).sum(axis=1, dtype=int)]


class _Walk(NamedTuple):
    """Each live item once, in probing order."""

    places: Array
    rows: Array
    before: Array
    """The live items before its bucket, or 0 if the bucket is required."""
    buckets: Array
    """Its bucket's place among those that hold a live item."""


class HashPlanner:
    def __init__(self, segments: Sequence[SegmentArrays], order: HashOrder) -> None:
        self._segments, self._order = segments, order
        self._buckets = [_Buckets(segment, place, order) for place, segment in enumerate(segments)]
        self._live = sum(int(is_live(s, np.arange(len(s.vectors))).sum()) for s in segments)

    def _walks(self, places: list[int], codes: Array, entries: int) -> Iterator[_Walk]:
        """Ever longer starts of the order. The first has that many entries; the last has all."""
        ranks = {place: self._buckets[place].ranks(codes) for place in places}
        cells = len(self._order.cells)
        ends = np.cumsum(sum(np.bincount(ranks[p], self._buckets[p].counts, cells) for p in places))
        while True:
            last = max(int(np.searchsorted(ends, entries)), self._order.required - 1)
            yield self._walk(ranks, min(last, cells - 1))
            if entries >= ends[-1]:
                return
            entries *= 4

    def _walk(self, ranks: dict[int, Array], last_rank: int) -> _Walk:
        parts = []
        for place, bucket_ranks in ranks.items():
            own = self._buckets[place]
            buckets = np.flatnonzero(bucket_ranks <= last_rank)
            buckets = buckets[np.argsort(bucket_ranks[buckets], kind="stable")]
            rows = own.rows[runs(own.starts[buckets], own.counts[buckets])]
            buckets = np.repeat(buckets, own.counts[buckets])
            if self._order.tables > 1:
                firsts = np.sort(np.unique(rows, return_index=True)[1])
                rows, buckets = rows[firsts], buckets[firsts]
            live, opens = is_live(self._segments[place], rows), np.diff(buckets, prepend=-1) != 0
            parts.append((bucket_ranks[buckets], np.full(len(rows), place), rows, live, opens))
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        merged = np.argsort(columns[0], kind="stable") if len(parts) > 1 else slice(None)
        item_ranks, places, rows, live, opens = (column[merged] for column in columns)
        reached = np.cumsum(live)
        before = np.maximum.accumulate((reached - live) * opens)
        buckets = np.cumsum(np.diff(before[live], prepend=-1) != 0) - 1
        before *= item_ranks >= self._order.required
        return _Walk(places[live], rows[live], before[live], buckets)

    def search(self, top: Top, codes: Array, plan: Plan) -> None:
        assert plan.budgets is not None
        budgets, peaks = plan.budgets.tolist(), np.empty(0)
        walks = self._walks(list(range(len(self._segments))), codes, budgets[0])
        walk = next(walks)
        while True:
            while len(walk.rows) < budgets[0] and (longer := next(walks, None)):
                walk = longer
            new = np.arange(top.probed, np.searchsorted(walk.before, budgets[0]))
            opened = walk.buckets[new].max(initial=len(peaks) - 1) + 1 - len(peaks)
            peaks = np.append(peaks, np.full(opened, -np.inf))
            for place in np.unique(walk.places[new]).tolist():
                own = new[walk.places[new] == place]
                np.maximum.at(peaks, walk.buckets[own], top.consider(place, walk.rows[own]))
            top.reranked = top.probed = top.probed + len(new)
            if top.probed == self._live or not self._goes_on(top, plan, peaks, budgets):
                return
            if top.unsettled or budgets[0] > plan.limit:
                top.unsettled = True
                return

    def _goes_on(self, top: Top, plan: Plan, peaks: Array, budgets: list[int]) -> bool:
        if not (plan.recall and top.norm):
            budgets[0] = 2 * top.probed
            return len(top.keys) < top.k and top.probed < top.k + len(top.excluded)
        estimate = judge.estimate_blind(top.probed)
        best = np.argsort(-peaks, kind="stable")[: plan.witnesses]
        last = peaks[best[-1]] if len(best) == plan.witnesses else -np.inf
        top.unsettled = bool(-np.inf < last < 0)
        if last >= 0:
            places = np.where(peaks[best] > last, best, (peaks == last).argmax())
            late = int(np.sum(places >= len(peaks) // 2))
            tally = judge.Tally(0, late, 0, 0, len(peaks), top.probed)
            read = top.probed / self._live
            marks = judge.Marks(last, last, len(best))
            estimate = judge.estimate_alone(plan, 0, tally, top.k, peaks, marks, read)
        return judge.raise_budgets(plan.recall, [estimate], budgets, pooled=False)

    def locate(self, codes: Array, rows: Array) -> Array:
        count = len(self._segments[0].vectors)
        positions = np.full(count, count)
        for walk in self._walks([0], codes, max(count // 16, 32 * len(rows))):
            positions[walk.rows] = walk.before
            if positions[rows].max() < count:
                break
        return positions[rows]
