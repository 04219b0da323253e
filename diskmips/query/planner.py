"""Turns an effort into budgets, and probes further where those turn out too small."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from diskmips.kernels.interface import (
    COUNT,
    HIDDEN,
    LATE,
    PROBED,
    RERANKED,
    Array,
    Exclusions,
    Found,
    Plan,
    empty_found,
)
from diskmips.query.curve import TARGETS, Curve
from diskmips.query.engine import Coding, Engine
from diskmips.query.request import Request
from diskmips.storage.segment import Segment

Shortcut = Callable[[Array], tuple[Array, Array, Array]]

EXACT = Plan()
# With `probe` the user sets the effort, so the shortlist should lose next to nothing.
_PROBE_SLACK = 2.5
# Below this share of qualifying items, a filter hides a hit from most queries.
_SELECTIVE = 0.9
# Progress is judged on so many hits that this many of them may be missed, and is enough when
# the late ones are this share of that.
_WITNESSES, _LATE_SHARE = 1.5, 0.7
# Costs, in items of an exact scan.
_SKETCH_COST, _HIT_COST, _HASH_RANKING_COST = 0.25, 20, 0.02


class Planner:
    """Searches the qualifying rows of some segments."""

    def __init__(
        self,
        coding: Coding,
        segments: Sequence[Segment],
        selection: Sequence[Array | None],
        first_labels: Sequence[int],
    ) -> None:
        self._hashed = coding.hasher is not None
        parts = [
            (segment.record.count if live is None else int(np.bitwise_count(live).sum()), segment,
             replace(segment.arrays, live=live, ids=segment.ids.integers, first_label=first_label))
            for segment, live, first_label in zip(segments, selection, first_labels, strict=True)
        ]  # fmt: skip
        # The largest goes first: its best bucket sets the bar for all the others.
        parts = sorted((part for part in parts if part[0]), key=lambda part: -part[0])
        self._live = [live for live, _, _ in parts]
        self._records = [segment.record for _, segment, _ in parts]
        self._curves = [Curve(**r.curve) if r.curve else None for r in self._records]
        self.qualifying = sum(self._live)
        self._stored = sum(record.count for record in self._records)
        self._selective = self.qualifying < _SELECTIVE * self._stored
        self._buckets = sum(len(arrays.directory) for _, _, arrays in parts)
        self._plans: dict[tuple[int, float | None, int | None], Plan] = {}
        if parts:
            self._engine = Engine(coding, [part[1] for part in parts], [part[2] for part in parts])

    def plan(self, k: int, recall: float | None, probe: int | None) -> Plan:
        plan = self._plans.get((k, recall, probe))
        if plan is None:
            if len(self._plans) > 256:
                self._plans = {}
            plan = self._plans[k, recall, probe] = self._new_plan(k, recall, probe)
        return plan

    def _new_plan(self, k: int, recall: float | None, probe: int | None) -> Plan:
        if probe is not None:
            budget = max(probe, k)
            return EXACT if budget >= self.qualifying else Plan(np.array([budget]), _PROBE_SLACK)
        if recall is None or recall > TARGETS[-1] or not any(self._curves):
            return EXACT
        # Each segment gets what its own top k takes. The hits are the best of those, which are
        # found sooner, so the promise holds however the segments differ.
        budgets = []
        for curve, record, live in zip(self._curves, self._records, self._live, strict=True):
            # The top k of a random share of the items lie among the top k / share of all.
            share = live / record.count
            budget = (
                math.ceil(share * curve.probe(k / share, recall)) if curve else record.count + 1
            )
            budgets.append(max(budget, k))
        slack = max(curve.slack(k, recall) for curve in self._curves if curve)
        usual = max(curve.usual_score(k) for curve in self._curves if curve)
        if self._hashed:
            # The hash order favours long items, and among negative scores the short ones win.
            usual = max(usual, 0.0)
        return self._unless_scan_is_cheaper(Plan(np.array(budgets), slack, usual_score=usual), k)

    def _unless_scan_is_cheaper(self, plan: Plan, k: int) -> Plan:
        assert plan.budgets is not None
        probed = np.minimum(plan.budgets, self._live).sum()
        if self._hashed:
            cost = probed + _HASH_RANKING_COST * self._buckets
        else:
            # A bucket is scanned whole, however few of its items qualify.
            scanned = probed * self._stored / self.qualifying
            cost = _SKETCH_COST * (scanned + self._buckets) + _HIT_COST * k
        return EXACT if cost >= self.qualifying else plan

    def shortcut(self, request: Request) -> Shortcut | None:
        """The first pass of `search` for a lone query, where that is usually the only one."""
        k, recall, probe, min_score, _ = request
        plain = min_score == -math.inf and not self._hashed and not self._selective
        if not (plain and k and k <= self.qualifying):
            return None
        return functools.partial(self._engine.view.search_one, k, self.plan(k, recall, probe))

    def search(
        self, queries: Array, k: int, request: Request, exclusions: Exclusions | None = None
    ) -> Found:
        """`k` is at most the number of qualifying items."""
        if not k:
            return empty_found(len(queries), 0)
        _, recall, probe, min_score, threads = request
        plan = self.plan(k, recall, probe)
        if plan is not EXACT and recall is not None and self._selective:
            found = empty_found(len(queries), k)
            self._probe_further(queries, found, np.arange(len(queries)), plan, request, exclusions)
            return found
        found = self._engine.search(queries, k, plan, threads, min_score, exclusions)
        if plan is EXACT or (len(queries) == 1 and not found.stats[0, HIDDEN]):
            return found
        unsettled = found.stats[:, HIDDEN] != 0
        if recall is None:
            unsettled &= found.stats[:, COUNT] < k
        pending = np.flatnonzero(unsettled)
        self._probe_further(queries, found, pending, _doubled(plan), request, exclusions)
        return found

    def _probe_further(
        self,
        queries: Array,
        found: Found,
        pending: Array,
        plan: Plan,
        request: Request,
        exclusions: Exclusions | None,
    ) -> None:
        """The curve knows neither filters nor unusual queries, so each shows its own progress.

        Misses fall at least as fast as the probe grows, so the share of the best items that the
        second half of a plan gave is a bound on the share that lies beyond it.
        """
        k, recall = found.scores.shape[1], request.recall
        witnesses = k if recall is None else max(k, math.ceil(_WITNESSES / (1 - recall)))
        witnesses = min(witnesses, self.qualifying)
        allowed_late = witnesses if recall is None else int(_LATE_SHARE * (1 - recall) * witnesses)
        plan = plan._replace(mark_late=True)
        while len(pending):
            if recall is not None:
                plan = self._unless_scan_is_cheaper(plan, witnesses)
            elif plan.budgets is not None and plan.budgets[0] >= self.qualifying:
                plan = EXACT
            own = exclusions and exclusions.of_queries(pending)
            wanted = k if plan is EXACT else witnesses
            labels, scores, stats = self._engine.search(
                queries[pending], wanted, plan, request.threads, exclusions=own
            )
            kept = scores[:, :k] >= max(request.min_score, -np.finfo(float).max)
            found.labels[pending] = np.where(kept, labels[:, :k], -1)
            found.scores[pending] = np.where(kept, scores[:, :k], -np.inf)
            found.stats[pending, COUNT] = kept.sum(axis=1)
            found.stats[pending, PROBED : RERANKED + 1] += stats[:, PROBED : RERANKED + 1]
            if plan is EXACT:
                return
            unsettled = (stats[:, LATE] > allowed_late) | (stats[:, COUNT] < wanted)
            pending = pending[unsettled & (stats[:, PROBED] < self.qualifying)]
            plan = _doubled(plan)


def _doubled(plan: Plan) -> Plan:
    assert plan.budgets is not None
    return plan._replace(budgets=np.minimum(2 * plan.budgets, 1 << 60))
