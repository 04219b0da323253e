"""Turns an effort into a plan: where a search starts, and what it has to reach."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from diskmips.items.arrays import Array
from diskmips.items.bits import bit_counts
from diskmips.kernels.interface import (
    OUTLINE_ERROR,
    OUTLINE_FACTOR,
    SKETCH_ERROR,
    UNSETTLED,
    Exclusions,
    Found,
    Plan,
    empty_found,
)
from diskmips.query.curve import TARGETS, Curve
from diskmips.query.request import Request
from diskmips.schemes.buckets import Shortcut
from diskmips.schemes.scheme import Coding
from diskmips.storage.segment import Segment

EXACT = Plan()
# With `probe` the user sets the effort, so the shortlist should lose next to nothing.
_PROBE_SLACK = 2.5
# A query that is judged alone watches at least so many of its best items, and so many that this
# share of one of them may be missed.
_FEWEST_WITNESSES, _MISSED_WITNESSES = 20, 0.3
# The chance that an outline hides a hit which only just is one, as a share of the allowed misses.
# Most hits have a lead, so the loss is a small part of that.
_OUTLINE_RISK = 0.2
_KEPT_PLANS = 256


class Planner:
    """Searches the qualifying rows of some segments."""

    def __init__(
        self,
        coding: Coding,
        segments: Sequence[Segment],
        selection: Sequence[Array | None],
        first_labels: Sequence[int],
    ) -> None:
        parts = []
        for segment, live, first_label in zip(segments, selection, first_labels, strict=True):
            count = segment.record.count if live is None else int(bit_counts(live).sum())
            arrays, ids = coding.scheme.arrays(segment), segment.ids.integers
            parts.append(
                (count, segment, replace(arrays, live=live, ids=ids, first_label=first_label))
            )
        # The largest goes first: its best bucket sets the bar for all the others.
        parts = sorted((part for part in parts if part[0]), key=lambda part: -part[0])
        self._live = [live for live, _, _ in parts]
        self._records = [segment.record for _, segment, _ in parts]
        self.qualifying = sum(self._live)
        self._plans: dict[tuple[int, float | None, int | None], Plan] = {}
        if parts:
            self.buckets = coding.buckets([part[1] for part in parts], [part[2] for part in parts])

    def plan(self, k: int, recall: float | None, probe: int | None) -> Plan:
        plan = self._plans.get((k, recall, probe))
        if plan is None:
            if len(self._plans) > _KEPT_PLANS:
                self._plans = {}
            plan = self._plans[k, recall, probe] = self._new_plan(k, recall, probe)
        return plan

    def _new_plan(self, k: int, recall: float | None, probe: int | None) -> Plan:
        if probe is not None:
            budget = max(probe, k)
            return EXACT if budget >= self.qualifying else Plan(np.array([budget]), _PROBE_SLACK)
        if recall is None or recall > TARGETS[-1] or not any(r.curve for r in self._records):
            return EXACT
        limit = self.buckets.break_even(k, self.qualifying)
        if limit <= k:
            return EXACT
        # Each segment starts from what its own top k takes, and is judged by its own hits, so the
        # promise holds however the segments differ.
        budgets, slopes, slack = [], [], 0.0
        for record, live in zip(self._records, self._live, strict=True):
            if record.curve is None:
                budgets.append(record.count + 1)
                slopes.append(math.inf)
                continue
            # The top k of a random share of the items lie among the top k / share of all.
            curve, share = Curve.stored(record.curve), live / record.count
            budgets.append(max(k, min(live, math.ceil(share * curve.probe(k / share, recall)))))
            slopes.append(curve.slope(k / share, record.count))
            slack = max(slack, curve.slack(k, recall))
        start = int(np.minimum(budgets, self._live).sum())
        if start >= limit:
            return EXACT
        wanted = max(_FEWEST_WITNESSES, round(_MISSED_WITNESSES / (1 - recall)))
        witnesses = max(k, min(wanted, self.qualifying))
        # The bar that outlines are held to already lies lower by the sketches' slack.
        given = slack * SKETCH_ERROR / (OUTLINE_ERROR * OUTLINE_FACTOR)
        outline_slack = max(1.0, -NormalDist().inv_cdf(_OUTLINE_RISK * (1 - recall)) - given)
        steep = np.minimum(slopes, 8.0)
        plan = Plan(np.array(budgets), slack, recall, steep, witnesses, limit, outline_slack)
        return self.buckets.adapted(plan, start)

    def shortcut(self, request: Request) -> Shortcut | None:
        """`search` for a lone query with no threshold and no exclusions, with less overhead."""
        k, recall, probe, min_score, threads = request
        if min_score != -math.inf or not k or k > self.qualifying:
            return None
        plan = self.plan(k, recall, probe)
        if plan.limit < self.qualifying:
            return None
        return self.buckets.shortcut(k, plan, threads)

    def search(
        self, queries: Array, k: int, request: Request, exclusions: Exclusions | None = None
    ) -> Found:
        """`k` is at most the number of qualifying items."""
        if not k:
            return empty_found(len(queries), 0)
        _, recall, probe, min_score, threads = request
        plan = self.plan(k, recall, probe)
        found = self.buckets.search(queries, k, plan, threads, min_score, exclusions)
        if len(rest := np.flatnonzero(found.stats[:, UNSETTLED])):
            own = exclusions and exclusions.of_queries(rest)
            found.take_up(
                rest, self.buckets.search(queries[rest], k, EXACT, threads, min_score, own)
            )
        return found
