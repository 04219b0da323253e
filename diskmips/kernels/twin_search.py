"""NumPy twins of the searches: shortlist, rerank and top k, a query at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from diskmips.kernels.interface import (
    BOUND_ROWS,
    Array,
    Exclusions,
    Found,
    HashOrder,
    KernelFault,
    Plan,
    Problem,
    SegmentArrays,
    empty_found,
)
from diskmips.kernels.twin_plan import HashPlanner, Probed, SketchPlanner, is_live

_PIECE_VALUES = 1 << 20
_HIT = np.dtype([("score", "f8"), ("segment", "i4"), ("row", "i8"), ("late", "?")])


class _Top:
    """One query's best exact scores."""

    def __init__(
        self, segments: Sequence[SegmentArrays], query: Array, k: int, floor: float, excluded: Array
    ) -> None:
        self.segments, self.k, self.floor, self.excluded = segments, k, floor, excluded
        self.query = query.astype(np.float64)
        self.hits = np.empty(0, _HIT)
        self.probed = self.reranked = 0
        self.best_hidden = -np.inf

    def labels(self, place: int, rows: Array) -> Array:
        segment = self.segments[place]
        ordinals = segment.ordinals[rows].astype(np.int64)
        if np.any(ordinals >= len(segment.ordinals)):
            raise KernelFault(Problem.ORDINAL, place)
        return segment.first_label + ordinals if segment.ids is None else segment.ids[ordinals]

    def qualifying(self, place: int, rows: Array, scores: Array) -> Array:
        kept = is_live(self.segments[place], rows)
        if len(self.excluded):
            kept &= ~np.isin(self.labels(place, rows), self.excluded)
        self.best_hidden = max(self.best_hidden, scores[~kept].max(initial=-np.inf))
        return kept

    def score(self, place: int, rows: Array) -> Array:
        vectors = self.segments[place].vectors
        pieces = np.array_split(rows, len(rows) * len(self.query) // _PIECE_VALUES + 1)
        return np.concatenate([vectors[piece] @ self.query for piece in pieces])

    def insert(self, place: int, rows: Array, scores: Array, late: Array) -> None:
        fresh = np.empty(len(rows), _HIT)
        fresh["score"], fresh["segment"], fresh["row"], fresh["late"] = scores, place, rows, late
        hits = np.concatenate([self.hits, fresh[scores >= self.floor]])
        self.hits = hits[np.lexsort((hits["row"], hits["segment"], -hits["score"]))[: self.k]]
        if len(self.hits) == self.k:
            self.floor = self.hits["score"][-1]

    def consider(self, place: int, rows: Array, scores: Array, late: Array) -> None:
        bar = self.floor
        enough = self.k + len(self.excluded)
        if len(scores) > enough and self.segments[place].live is None:
            bar = max(bar, np.partition(scores, -enough)[-enough])
        good = np.flatnonzero(scores >= bar)
        good = good[self.qualifying(place, rows[good], scores[good])]
        self.insert(place, rows[good], scores[good], late[good])

    def emit(self, found: Found, index: int) -> None:
        hits, labels = self.hits, np.empty(len(self.hits), np.int64)
        for place in np.unique(hits["segment"]):
            own = hits["segment"] == place
            labels[own] = self.labels(place, hits["row"][own])
        order = np.lexsort((labels, -hits["score"]))
        found.labels[index, : len(hits)] = labels[order]
        found.scores[index, : len(hits)] = hits["score"][order]
        hidden = self.best_hidden > -np.inf and self.best_hidden >= self.floor
        found.stats[index] = len(hits), self.probed, self.reranked, hits["late"].sum(), hidden


class NumpyView:
    def __init__(
        self, segments: Sequence[SegmentArrays], signs: Array | None, order: HashOrder | None
    ) -> None:
        self._segments = segments
        self._sketches = None if signs is None else SketchPlanner(segments, signs)
        self._hashes = None if order is None else HashPlanner(segments, order)

    def search(
        self,
        queries: Array,
        k: int,
        plan: Plan,
        threads: int,
        min_score: float = -np.inf,
        exclusions: Exclusions | None = None,
        codes: Array | None = None,
    ) -> Found:
        finite = np.isfinite(queries).all(axis=1)
        if not finite.all():
            raise KernelFault(Problem.QUERY, int(finite.argmin()))
        spans, labels = exclusions or (np.zeros((len(queries), 2), int), np.empty(0, np.int64))
        tops = [
            _Top(self._segments, query, k, min_score, labels[start:end])
            for query, (start, end) in zip(queries, spans, strict=True)
        ]
        if plan.budgets is None:
            self._scan_all(tops)
        elif self._sketches:
            for top in tops:
                _rerank_shortlist(top, self._sketches.probe(top.query, plan), plan.slack)
        else:
            assert self._hashes and codes is not None
            for top, code in zip(tops, codes, strict=True):
                for place, rows, late, *_ in self._hashes.probe(code, plan):
                    top.consider(place, rows, top.score(place, rows), late)
                    top.reranked = top.probed = top.probed + _live_count(top, place, rows)
        found = empty_found(len(queries), k)
        for index, top in enumerate(tops):
            top.emit(found, index)
        return found

    def _scan_all(self, tops: list[_Top]) -> None:
        for place, segment in enumerate(self._segments):
            count, dim = segment.vectors.shape
            size = _PIECE_VALUES // dim + 1
            for start in range(0, count, size):
                bound = segment.norm_bounds[start // BOUND_ROWS] * (1 + 1e-9)
                active = [top for top in tops if bound * np.linalg.norm(top.query) >= top.floor]
                if not active:
                    break
                rows = np.arange(start, min(start + size, count))
                rows = rows[is_live(segment, rows)]
                vectors = segment.vectors[rows].astype(np.float64)
                for top in active:
                    top.consider(place, rows, vectors @ top.query, np.zeros(len(rows), bool))
                    top.reranked = top.probed = top.probed + len(rows)

    def locate(self, codes: Array, rows: Array, threads: int) -> Array:
        assert self._hashes
        positions = np.empty(rows.shape, np.int64)
        by_row = np.empty(len(self._segments[0].vectors), np.int64)
        for index, code in enumerate(codes):
            _, walked, before, _ = self._hashes.walk([0], code)
            by_row[walked] = before
            positions[index] = by_row[rows[index]]
        return positions


def _live_count(top: _Top, place: int, rows: Array) -> int:
    return int(is_live(top.segments[place], rows).sum())


def _rerank_shortlist(top: _Top, scans: Iterator[Probed], slack: float) -> None:
    """The k best lower bounds go first, then whatever could still beat the k-th exact score."""
    listed = []
    for place, rows, late, estimates, errors in scans:
        assert estimates is not None and errors is not None
        top.probed += _live_count(top, place, rows)
        kept = top.qualifying(place, rows, estimates)
        middle, reach = estimates[kept], slack * errors[kept]
        listed.append((place, rows[kept], late[kept], middle - reach, middle + reach))
    lowers = np.concatenate([np.empty(0), *(part[3] for part in listed)])
    bar = np.partition(lowers, -top.k)[-top.k] if len(lowers) >= top.k else -np.inf
    bar = max(bar, top.floor)
    for likely in (True, False):
        needed = bar if likely else max(bar, top.floor)
        needed -= 1e-6 * abs(needed)
        for place, rows, late, lower, upper in listed:
            chosen = ((lower >= bar) == likely) & (upper >= needed)
            top.insert(place, rows[chosen], top.score(place, rows[chosen]), late[chosen])
            top.reranked += int(chosen.sum())
