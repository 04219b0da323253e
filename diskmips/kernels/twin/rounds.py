"""NumPy twin of csrc/sketch_search.c: streams buckets in rounds, judges, and reranks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import Plan
from diskmips.kernels.twin import judge
from diskmips.kernels.twin.plan import SketchPlanner
from diskmips.kernels.twin.top import Top

_MOST_QUERIES = 1024
_CANDIDATE = np.dtype(
    [
        ("score", "f8"),
        ("reach", "f8"),
        ("place", "i8"),
        ("row", "i8"),
        ("rank", "i8"),
        ("scored", "?"),
    ]
)


class Judgement(NamedTuple):
    """Where a query stood when it was judged: an entry for each budget."""

    buckets: list[int]
    estimates: list[judge.Estimate]


class Stream:
    """One query's way through its buckets, and its shortlist."""

    def __init__(self, planner: SketchPlanner, top: Top, plan: Plan, depth: int) -> None:
        assert plan.budgets is not None
        self._planner, self._plan, self._depth, self.top = planner, plan, depth, top
        self._rounded = planner.rounded(top.query)
        places = range(len(top.segments))
        groups = [places] if len(plan.budgets) == 1 else [[place] for place in places]
        self.orders = [planner.order(top.query, self._rounded, group) for group in groups]
        self.totals = [int(order.ends[-1:].sum()) for order in self.orders]
        self.taken, self.probed = [0] * len(groups), [0] * len(groups)
        self.rounds: list[Judgement] = []
        self._peaks = [np.full(len(order.ends), -np.inf) for order in self.orders]
        self._listed, self._highest_bar = np.empty(0, _CANDIDATE), -np.inf
        self._has_outlines = any(segment.guests is not None for segment in top.segments)

    def advance(self, budgets: list[int]) -> None:
        """Up to those budgets, and on until it has enough items."""
        while True:
            for group, (order, budget) in enumerate(zip(self.orders, budgets, strict=True)):
                stop = min(int(np.searchsorted(order.ends, budget)) + 1, len(order.ends))
                while (start := self.taken[group]) < stop:
                    # Outlines are held to the bar so far. The native one rises item by item.
                    end = min(stop, start + start // 4 + 1) if self._has_outlines else stop
                    self._scan(group, np.arange(start, end))
                    self.taken[group], self.probed[group] = end, int(order.ends[end - 1])
            if len(self._listed) >= self._depth or self.probed == self.totals:
                return
            budgets[:] = [2 * probed for probed in self.probed]
            if self.gives_up(budgets):
                return

    def gives_up(self, budgets: list[int]) -> bool:
        self.top.unsettled |= sum(map(min, budgets, self.totals)) > self._plan.limit
        return self.top.unsettled

    def _scan(self, group: int, ranks: Array) -> None:
        order, slack, parts = self.orders[group], self._plan.slack, [self._listed]
        for place in np.unique(order.places[ranks]).tolist():
            own = ranks[order.places[ranks] == place]
            seen = self._planner.scan(place, order.buckets[own], order.bases[own], self._rounded)
            kept = self.top.allows(place, seen.rows)
            part = np.zeros(len(kept), _CANDIDATE)
            part["score"], part["reach"] = seen.estimates, slack * seen.errors
            part["place"], part["row"], part["rank"] = place, seen.rows, own[seen.owners]
            peaks = seen.estimates + slack * seen.unusual_errors
            if outlines := seen.outlines:
                wide = self._plan.outline_slack
                upper = outlines.estimates + wide * outlines.errors + slack * outlines.base_errors
                before = np.append(0, order.ends)[part["rank"]]
                passed = (upper >= self._highest_bar) | (before < self._plan.head)
                failed = outlines.counted & ~passed
                rough = outlines.estimates + wide * outlines.unusual_errors
                np.maximum.at(self._peaks[group], part["rank"][failed], rough[failed])
                kept &= self._are_new(place, seen.rows, passed)
                peaks = np.where(before < self._plan.head, peaks, seen.estimates)
            np.maximum.at(self._peaks[group], part["rank"][kept], peaks[kept])
            parts.append(part[kept])
        self._listed = listed = np.concatenate(parts)
        bar = _nth_highest(listed["score"] - listed["reach"], self._depth)
        self._listed = listed[listed["score"] + listed["reach"] >= bar]
        self._highest_bar = max(self._highest_bar, bar)

    def _are_new(self, place: int, rows: Array, passed: Array) -> Array:
        """Of those that passed. An item can be met twice, in its own bucket and as a guest."""
        new = np.zeros(len(rows), bool)
        new[np.flatnonzero(passed)[np.unique(rows[passed], return_index=True)[1]]] = True
        return new & ~np.isin(rows, self._listed["row"][self._listed["place"] == place])

    def _last(self) -> float:
        """The estimate that just `depth` items reach. Exact scores break a tie for it."""
        last = _nth_highest(self._listed["score"], self._depth)
        if np.sum(self._listed["score"] >= last) > self._depth:
            listed = self._listed
            listed["score"], listed["reach"] = self._score(listed), 0
            listed["scored"] = True
            self._listed = listed[np.lexsort((listed["rank"], -listed["score"]))[: self._depth]]
            last = float(self._listed["score"][-1])
        return last

    def _score(self, chosen: Array) -> Array:
        """Exact scores. Those that are new go to the top."""
        scores = np.empty(len(chosen))
        for place in np.unique(chosen["place"]).tolist():
            own = chosen["place"] == place
            scores[own] = self.top.score(place, chosen["row"][own])
            new = own & ~chosen["scored"]
            if self._has_outlines:
                new &= ~np.isin(place << 32 | chosen["row"], self.top.keys)
            self.top.insert(place, chosen["row"][new], scores[new])
            self.top.reranked += int(new.sum())
        return scores

    def tallies(self) -> list[judge.Tally]:
        last, listed = self._last(), self._listed
        weights = (listed["score"] >= last).astype(np.int64)
        tallies = []
        for group, (taken, probed) in enumerate(zip(self.taken, self.probed, strict=True)):
            own = weights * ((listed["place"] == group) | (len(self.taken) == 1))
            late, later = (own @ np.clip(listed["rank"] + 1 - taken / n, 0, 1) for n in (2, 4))
            lacking = bool(np.any(self.orders[group].bases[taken:] > last + 1e-6 * abs(last)))
            tallies.append(judge.Tally(own.sum(), late, later, late**2, taken, probed, lacking))
        return tallies

    def first_budgets(self, *, pooled: bool) -> list[int]:
        plan = self._plan
        assert plan.budgets is not None
        budgets = plan.budgets.tolist()
        for group, (order, total) in enumerate(zip(self.orders, self.totals, strict=True)):
            if plan.slopes is None or not plan.recall or (budget := budgets[group]) > total:
                continue
            usual, slope = total // len(order.ends), plan.slopes[group]
            budget = judge.pool_start(budget) if pooled else judge.lone_start(budget, usual, slope)
            is_narrow = 2 * total < len(self.top.segments[group].vectors)
            budgets[group] = max(budget, judge.filtered_start(usual) * is_narrow)
        return budgets

    def search_alone(self) -> None:
        plan, budgets = self._plan, self.first_budgets(pooled=False)
        self.advance(budgets)
        while plan.recall and self.top.norm and not self.top.unsettled:
            estimates = self._own_estimates()
            self.rounds.append(Judgement(list(self.taken), estimates))
            if not judge.raise_budgets(plan.recall, estimates, budgets, pooled=False):
                return
            if not self.gives_up(budgets):
                self.advance(budgets)

    def _own_estimates(self) -> list[judge.Estimate]:
        last, estimates = self._last(), []
        last_hit = _nth_highest(self._listed["score"], self.top.k)
        holders = sum(int(np.sum(peaks >= last_hit)) for peaks in self._peaks)
        marks = judge.Marks(last, last_hit, min(holders, self.top.k))
        for group, tally in enumerate(self.tallies()):
            peaks, taken = self._peaks[group], self.taken[group]
            seen = peaks[:taken], marks, taken / len(peaks) if len(peaks) else 1
            estimates.append(judge.estimate_alone(self._plan, group, tally, self.top.k, *seen))
        return estimates

    def rerank(self) -> None:
        """The k best lower ends go first, then whatever could still beat the k-th exact score."""
        top, listed = self.top, self._listed
        top.probed = sum(self.probed)
        lower, upper = listed["score"] - listed["reach"], listed["score"] + listed["reach"]
        bar = max(_nth_highest(lower, top.k), top.floor)
        for likely in (True, False):
            needed = bar if likely else max(bar, top.floor)
            self._score(listed[((lower >= bar) == likely) & (upper >= needed - 1e-6 * abs(needed))])


def _nth_highest(values: Array, n: int) -> float:
    return float(np.partition(values, -n)[-n]) if len(values) >= n else -np.inf


def _search_pool(streams: Sequence[Stream], plan: Plan, different: float) -> None:
    assert plan.budgets is not None
    places = set(judge.scouts(plan.recall, streams[0].top.k, len(streams)).tolist())
    scouts = [stream for place, stream in enumerate(streams) if place in places]
    budgets = streams[0].first_budgets(pooled=True)
    before, misses_before = budgets, 0.0
    while True:
        for scout in scouts:
            if not scout.top.unsettled:
                scout.advance(list(budgets))
        estimates = _pooled_estimates(scouts, plan, budgets, min(different, len(scouts)))
        reached, misses = list(budgets), sum(estimate.misses for estimate in estimates)
        if not judge.raise_budgets(plan.recall, estimates, budgets, pooled=True):
            break
        if sum(stream.gives_up(budgets) for stream in streams) == len(streams):
            return
        before, misses_before = reached, misses
    budgets = judge.lowered_budgets(plan.recall, before, misses_before, budgets, misses)
    for place, stream in enumerate(streams):
        if place not in places:
            stream.advance(list(budgets))


def _pooled_estimates(
    scouts: Sequence[Stream], plan: Plan, budgets: list[int], different: float
) -> list[judge.Estimate]:
    assert plan.slopes is not None
    first, count, estimates = scouts[0], len(scouts), []
    for group, sums in enumerate(np.sum([scout.tallies() for scout in scouts], axis=0)):
        tally, buckets = judge.Tally(*sums.tolist()), len(first.orders[group].ends)
        read = 1 if budgets[group] >= first.totals[group] else tally.buckets / count / buckets
        slope, k = plan.slopes[group], first.top.k
        estimates.append(judge.estimate_pool(plan.recall, slope, tally, count, k, different, read))
    return estimates


def search_sketches(
    planner: SketchPlanner, queries: Array, tops: Sequence[Top], plan: Plan
) -> None:
    for pool in _pools(len(tops)):
        different = judge.different_queries(queries[pool])
        if plan.recall and judge.can_pool(plan.recall, different):
            streams = [Stream(planner, top, plan, top.k) for top in tops[pool]]
            _search_pool(streams, plan, different)
            for stream in streams:
                stream.rerank()
            continue
        for top in tops[pool]:
            stream = Stream(planner, top, plan, plan.witnesses if plan.recall else top.k)
            stream.search_alone()
            stream.rerank()


def _pools(count: int) -> list[slice]:
    size = -(-count // -(-count // _MOST_QUERIES)) if count else 1
    return [slice(start, start + size) for start in range(0, count, size)]
