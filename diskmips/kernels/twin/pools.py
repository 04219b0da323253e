"""NumPy twin of csrc/sketch_search.c: takes each pool of a batch through its rounds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import Plan
from diskmips.kernels.twin import judge
from diskmips.kernels.twin.plan import SketchPlanner
from diskmips.kernels.twin.rounds import Stream
from diskmips.kernels.twin.top import Top

_MOST_QUERIES = 1024


def _search_pool(streams: Sequence[Stream], plan: Plan, different: float) -> None:
    assert plan.budgets is not None
    places = set(judge.scouts(plan.recall, streams[0].top.k, len(streams)).tolist())
    scouts = [stream for place, stream in enumerate(streams) if place in places]
    budgets = streams[0].first_budgets(pooled=True)
    before, misses_before = budgets, 0.0
    while True:
        for scout in scouts:
            if not scout.top.unsettled:
                scout.advance(list(budgets), len(scouts))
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
            stream.advance(list(budgets), len(streams) - len(scouts))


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
            stream.search_alone(len(tops[pool]))
            stream.rerank()


def _pools(count: int) -> list[slice]:
    size = -(-count // -(-count // _MOST_QUERIES)) if count else 1
    return [slice(start, start + size) for start in range(0, count, size)]
