"""NumPy twin of csrc/top.c: one query's best exact scores."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import Found, KernelFault, Problem, SegmentArrays
from diskmips.kernels.stored import as_floats

_PIECE_VALUES = 1 << 20


def pieces(count: int, values_each: int) -> Iterator[slice]:
    size = _PIECE_VALUES // max(values_each, 1) + 1
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


class Top:
    """One query's best exact scores."""

    def __init__(
        self, segments: Sequence[SegmentArrays], query: Array, k: int, floor: float, excluded: Array
    ) -> None:
        self.segments, self.k, self.floor, self.excluded = segments, k, floor, excluded
        self.query = query.astype(np.float64)
        self.norm = float(np.linalg.norm(self.query))
        # A key is a hit's segment and row in one integer. The lower key wins a tie.
        self.scores, self.keys = np.empty(0), np.empty(0, np.int64)
        self.probed = self.reranked = 0
        self.unsettled = False

    def labels(self, place: int, rows: Array) -> Array:
        segment = self.segments[place]
        ordinals = segment.ordinals[rows].astype(np.int64)
        if np.any(ordinals >= len(segment.ordinals)):
            raise KernelFault(Problem.ORDINAL, place)
        return segment.first_label + ordinals if segment.ids is None else segment.ids[ordinals]

    def allows(self, place: int, rows: Array) -> Array:
        if not len(self.excluded):
            return np.ones(len(rows), bool)
        return ~np.isin(self.labels(place, rows), self.excluded)

    def score(self, place: int, rows: Array) -> Array:
        """Unlike a matrix product, this rounds a row's score alike wherever the row stands."""
        vectors, scores = self.segments[place].vectors, np.empty(len(rows))
        for piece in pieces(len(rows), len(self.query)):
            values = as_floats(vectors[rows[piece]]).astype(np.float64)
            scores[piece] = np.einsum("ij,j", values, self.query)
        return scores

    def insert(self, place: int, rows: Array, scores: Array) -> None:
        scores = np.concatenate([self.scores, scores])
        if len(scores) >= self.k:
            self.floor = max(self.floor, np.partition(scores, -self.k)[-self.k])
        keys = np.concatenate([self.keys, place << 32 | rows.astype(np.int64)])
        kept = np.flatnonzero(scores >= self.floor)
        if len(kept) > self.k:
            kept = kept[np.lexsort((keys[kept], -scores[kept]))[: self.k]]
        self.scores, self.keys = scores[kept], keys[kept]

    def consider(self, place: int, rows: Array) -> Array:
        """Scores live rows and keeps the best. An excluded row's score is minus infinity."""
        scores, kept = self.score(place, rows), self.allows(place, rows)
        self.insert(place, rows[kept], scores[kept])
        return np.where(kept, scores, -np.inf)

    def screen(self, place: int, rows: Array, products: Array, bound: float) -> None:
        """Considers the live rows whose rounded products could be among the best."""
        error = 2 * len(self.query) * np.finfo(float).eps * bound * self.norm
        bar, enough = self.floor, self.k + len(self.excluded)
        if len(self.scores) < self.k and len(rows) > enough:
            bar = max(bar, np.partition(products, -enough)[-enough])
        passed = rows[products >= bar - error]
        if len(passed):
            self.consider(place, passed)
        self.reranked = self.probed = self.probed + len(rows)

    def emit(self, found: Found, index: int) -> None:
        count, places, rows = len(self.keys), self.keys >> 32, self.keys & 0xFFFFFFFF
        labels = np.empty(count, np.int64)
        for place in range(len(self.segments)):
            labels[places == place] = self.labels(place, rows[places == place])
        order = np.lexsort((labels, -self.scores))
        found.labels[index, :count], found.scores[index, :count] = labels[order], self.scores[order]
        found.stats[index] = count, self.probed, self.reranked, self.unsettled
