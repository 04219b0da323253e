"""Searches for all the hits that reach a score, whose number can differ widely between queries."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from diskmips.kernels.interface import (
    COUNT,
    PROBED,
    RERANKED,
    Array,
    Exclusions,
    Found,
    empty_found,
)
from diskmips.query.planner import Planner
from diskmips.query.request import Request

_FIRST_K, _GROWTH = 16, 4


class Matches:
    """A threshold's hits are a top k of unknown k, so k grows until some slots stay empty.

    Each query's hits are kept at the k that it needed, so that memory follows their number.
    """

    def __init__(
        self,
        planner: Planner,
        queries: Array,
        most: int,
        request: Request,
        exclusions: Exclusions | None,
    ) -> None:
        self._parts: list[tuple[Array, Array, Array]] = []
        self._stats = empty_found(len(queries), 0).stats
        pending, k = np.arange(len(queries)), min(_FIRST_K, most)
        while len(pending):
            own = exclusions and exclusions.of_queries(pending)
            labels, scores, stats = planner.search(queries[pending], k, request, own)
            stats[:, [PROBED, RERANKED]] += self._stats[pending][:, [PROBED, RERANKED]]
            self._stats[pending] = stats
            done = (stats[:, COUNT] < k) | (k == most)
            self._parts.append((pending[done], labels[done], scores[done]))
            pending, k = pending[~done], min(_GROWTH * k, most)

    def found(self, start: int = 0, stop: int | None = None) -> Found:
        """Those queries' hits, with as many slots as the most of them take."""
        stats = self._stats[start:stop]
        width = int(stats[:, COUNT].max(initial=0))
        found = empty_found(len(stats), width)._replace(stats=stats)
        for places, labels, scores in self._parts:
            own = slice(*np.searchsorted(places, [start, start + len(stats)]))
            slots = places[own] - start, slice(min(width, labels.shape[1]))
            found.labels[slots], found.scores[slots] = labels[own, :width], scores[own, :width]
        return found

    def in_pieces(self, slots: int) -> Iterator[Found]:
        """Runs of queries whose hits fit in so many slots. One query's may take more."""
        start = 0
        while start < len(self._stats):
            widths = np.maximum.accumulate(self._stats[start:, COUNT])
            size = max(1, int(np.sum(widths * np.arange(1, len(widths) + 1) <= slots)))
            yield self.found(start, start + size)
            start += size
