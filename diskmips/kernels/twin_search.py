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
from diskmips.kernels.twin_hash import HashPlanner
from diskmips.kernels.twin_plan import Probed, SketchPlanner, is_live

_PIECE_VALUES = 1 << 20


def _pieces(count: int, values_each: int) -> Iterator[slice]:
    size = _PIECE_VALUES // max(values_each, 1) + 1
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


class _Top:
    """One query's best exact scores."""

    def __init__(
        self, segments: Sequence[SegmentArrays], query: Array, k: int, floor: float, excluded: Array
    ) -> None:
        self.segments, self.k, self.floor, self.excluded = segments, k, floor, excluded
        self.query = query.astype(np.float64)
        self.norm = float(np.linalg.norm(self.query))
        # A key is a hit's segment, row and lateness in one integer. The lower key wins a tie.
        self.scores, self.keys = np.empty(0), np.empty(0, np.int64)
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
        """Unlike a matrix product, this rounds a row's score alike wherever the row stands."""
        vectors, scores = self.segments[place].vectors, np.empty(len(rows))
        for piece in _pieces(len(rows), len(self.query)):
            scores[piece] = np.einsum("ij,j", vectors[rows[piece]].astype(np.float64), self.query)
        return scores

    def insert(self, place: int, rows: Array, scores: Array, late: Array) -> None:
        scores = np.concatenate([self.scores, scores])
        if len(scores) >= self.k:
            self.floor = max(self.floor, np.partition(scores, -self.k)[-self.k])
        keys = np.concatenate([self.keys, place << 33 | rows.astype(np.int64) << 1 | late])
        kept = np.flatnonzero(scores >= self.floor)
        if len(kept) > self.k:
            kept = kept[np.lexsort((keys[kept], -scores[kept]))[: self.k]]
        self.scores, self.keys = scores[kept], keys[kept]

    def consider(self, place: int, rows: Array, late: Array) -> None:
        scores = self.score(place, rows)
        kept = self.qualifying(place, rows, scores)
        self.insert(place, rows[kept], scores[kept], late[kept])

    def screen(self, place: int, rows: Array, products: Array, bound: float) -> None:
        """Considers the live rows whose rounded products could be among the best."""
        error = 2 * len(self.query) * np.finfo(float).eps * bound * self.norm
        bar, enough = self.floor, self.k + len(self.excluded)
        if len(self.scores) < self.k and len(rows) > enough:
            bar = max(bar, np.partition(products, -enough)[-enough])
        passed = rows[products >= bar - error]
        if len(passed):
            self.consider(place, passed, np.zeros(len(passed), bool))
        self.reranked = self.probed = self.probed + len(rows)

    def emit(self, found: Found, index: int) -> None:
        count, places, rows = len(self.keys), self.keys >> 33, self.keys >> 1 & 0xFFFFFFFF
        labels = np.empty(count, np.int64)
        for place in range(len(self.segments)):
            labels[places == place] = self.labels(place, rows[places == place])
        order = np.lexsort((labels, -self.scores))
        found.labels[index, :count], found.scores[index, :count] = labels[order], self.scores[order]
        hidden = self.best_hidden > -np.inf and self.best_hidden >= self.floor
        found.stats[index] = count, self.probed, self.reranked, (self.keys & 1).sum(), hidden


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
        for top in tops:
            if top.norm:
                top.best_hidden = plan.usual_score * top.norm
        if plan.budgets is None:
            self._scan_all(tops)
        elif self._sketches:
            for top in tops:
                _rerank_shortlist(top, self._sketches.probe(top.query, plan), plan.slack)
        else:
            assert self._hashes and codes is not None
            for top, code in zip(tops, codes, strict=True):
                for place, rows, late, *_ in self._hashes.probe(code, plan):
                    top.consider(place, rows, late)
                    top.reranked = top.probed = top.probed + _live_count(top, place, rows)
        found = empty_found(len(queries), k)
        for index, top in enumerate(tops):
            top.emit(found, index)
        return found

    def _scan_all(self, tops: list[_Top]) -> None:
        for place, segment in enumerate(self._segments):
            for piece in _pieces(*segment.vectors.shape):
                bound = segment.norm_bounds[piece.start // BOUND_ROWS] * (1 + 1e-9)
                active = [top for top in tops if bound * top.norm >= top.floor]
                if not active:
                    break
                rows = np.arange(piece.start, piece.stop)
                rows = rows[is_live(segment, rows)]
                columns = segment.vectors[rows].astype(np.float64).T
                for some in _pieces(len(active), len(rows)):
                    products = np.array([top.query for top in active[some]]) @ columns
                    for top, own in zip(active[some], products, strict=True):
                        top.screen(place, rows, own, bound)

    def search_one(self, k: int, plan: Plan, query: Array) -> tuple[Array, Array, Array]:
        labels, scores, stats = self.search(query[None], k, plan, 1)
        return labels[0], scores[0], stats[0]

    def locate(self, codes: Array, rows: Array, threads: int) -> Array:
        assert self._hashes
        positions = np.empty(rows.shape, np.int64)
        for index, code in enumerate(codes):
            positions[index] = self._hashes.locate(code, rows[index])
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
