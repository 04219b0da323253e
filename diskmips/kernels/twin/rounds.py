"""NumPy twin of one query's sketch search: streams buckets in rounds, judges, and reranks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import Plan
from diskmips.kernels.twin import judge
from diskmips.kernels.twin.plan import SketchPlanner
from diskmips.kernels.twin.top import Top

_FEWEST_SHARERS = 1.5
_ENTRY = np.dtype(
    [
        ("score", "f8"),
        ("reach", "f8"),
        ("place", "i8"),
        ("row", "i8"),
        ("rank", "i8"),
        ("scored", "?"),
        ("group", "i8"),
        ("peak", "f8"),
        ("outline", "f8"),
        ("outline_peak", "f8"),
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
        self._listed, self._highest_bar = np.empty(0, _ENTRY), -np.inf
        self._has_outlines = any(segment.guests is not None for segment in top.segments)

    def advance(self, budgets: list[int], peers: int, fewest_buckets: int = 1) -> None:
        """Up to those budgets, and on until it has enough items. `peers` queries do so together."""
        while True:
            swept, shared = [], []
            for group, (order, budget) in enumerate(zip(self.orders, budgets, strict=True)):
                start, total = self.taken[group], self.totals[group]
                stop = max(int(np.searchsorted(order.ends, budget)) + 1, fewest_buckets)
                ranks = np.arange(start, min(stop, len(order.ends)))
                shares = (
                    peers * (min(budget, total) - self.probed[group]) >= _FEWEST_SHARERS * total
                )
                is_shared = shares & (np.append(0, order.ends)[ranks] >= self._plan.head)
                swept += self._scan(group, ranks[~is_shared], outlines=True)
                shared += self._scan(group, ranks[is_shared], outlines=self._plan.shares_outlines)
                if len(ranks):
                    self.taken[group], self.probed[group] = (
                        int(ranks[-1]) + 1,
                        int(order.ends[ranks[-1]]),
                    )
            for entries in (swept, shared):
                self._take(np.concatenate([np.empty(0, _ENTRY), *entries]))
            if len(self._listed) >= self._depth or self.probed == self.totals:
                return
            budgets[:] = [2 * probed for probed in self.probed]
            if self.gives_up(budgets):
                return

    def gives_up(self, budgets: list[int]) -> bool:
        self.top.unsettled |= sum(map(min, budgets, self.totals)) > self._plan.limit
        return self.top.unsettled

    def _scan(self, group: int, ranks: Array, *, outlines: bool) -> list[Array]:
        """The entries of those buckets. Where no outline is scanned, its upper end is infinite."""
        order, slack, parts = self.orders[group], self._plan.slack, []
        for place in np.unique(order.places[ranks]).tolist():
            own = ranks[order.places[ranks] == place]
            seen = self._planner.scan(place, order.buckets[own], order.bases[own], self._rounded)
            part = np.zeros(len(seen.rows), _ENTRY)
            part["score"], part["reach"] = seen.estimates, slack * seen.errors
            part["place"], part["row"], part["rank"] = place, seen.rows, own[seen.owners]
            part["group"], part["outline"] = group, np.inf
            part["peak"] = seen.estimates + slack * seen.unusual_errors
            if outlines and (rough := seen.outlines):
                wide = self._plan.outline_slack
                part["outline"] = rough.estimates + wide * rough.errors + slack * rough.base_errors
                part["outline_peak"] = rough.estimates + wide * rough.unusual_errors
                part["peak"] = seen.estimates
            parts.append(part[self.top.allows(place, seen.rows)])
        return parts

    def _take(self, entries: Array) -> None:
        """The first segment's kind goes first."""
        is_rough = entries["outline"] < np.inf
        steps = [(self._list, entries[~is_rough]), (self._take_outlines, entries[is_rough])]
        for take, some in steps if self.top.segments[0].guests is None else reversed(steps):
            take(some)

    def _take_outlines(self, left: Array) -> None:
        """The best ones if there is no bar yet, and then those that reach the bar. The native bar
        also rises while those are read."""
        wanted = 2 * self._depth
        while len(left) and self._highest_bar == -np.inf:
            is_best = left["outline"] >= _nth_highest(left["outline"], wanted)
            self._list(left[is_best])
            left, wanted = left[~is_best], 4 * wanted
        passes = left["outline"] >= self._highest_bar
        self._raise_peaks(left[~passes], "outline_peak")
        self._list(left[passes])

    def _raise_peaks(self, entries: Array, column: str) -> None:
        for group, peaks in enumerate(self._peaks):
            own = entries[entries["group"] == group]
            np.maximum.at(peaks, own["rank"], own[column])

    def _list(self, entries: Array) -> None:
        if self._has_outlines:
            # An item can be met twice, in its own bucket and as a guest.
            keys = _keys_of(entries)
            firsts = np.sort(np.unique(keys, return_index=True)[1])
            entries = entries[firsts[~np.isin(keys[firsts], _keys_of(self._listed))]]
        self._raise_peaks(entries, "peak")
        listed = np.concatenate([self._listed, entries])
        bar = _nth_highest(listed["score"] - listed["reach"], self._depth)
        self._listed = listed[listed["score"] + listed["reach"] >= bar]
        self._highest_bar = max(self._highest_bar, bar)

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
                new &= ~np.isin(_keys_of(chosen), self.top.keys)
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

    def search_alone(self, peers: int = 1) -> None:
        plan, budgets = self._plan, self.first_budgets(pooled=False)
        self.advance(budgets, peers, judge.FEWEST_BUCKETS if plan.recall else 1)
        while plan.recall and self.top.norm and not self.top.unsettled:
            estimates = self._own_estimates()
            self.rounds.append(Judgement(list(self.taken), estimates))
            if not judge.raise_budgets(plan.recall, estimates, budgets, pooled=False):
                return
            if not self.gives_up(budgets):
                self.advance(budgets, peers)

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
        """First whatever could reach the k-th estimate, then whatever could beat the k-th score."""
        top, listed = self.top, self._listed
        top.probed = sum(self.probed)
        upper = listed["score"] + listed["reach"]
        likely = _reaches(upper, max(_nth_highest(listed["score"], top.k), top.floor))
        self._score(listed[likely])
        bar = max(_nth_highest(listed["score"] - listed["reach"], top.k), top.floor)
        self._score(listed[~likely & _reaches(upper, bar)])


def _reaches(values: Array, bar: float) -> Array:
    """With room for rounding, so that an equal item is not lost."""
    return values >= (bar - 1e-6 * abs(bar) if bar < np.inf else bar)


def _keys_of(entries: Array) -> Array:
    return entries["place"] << 32 | entries["row"]


def _nth_highest(values: Array, n: int) -> float:
    return float(np.partition(values, -n)[-n]) if len(values) >= n else -np.inf
