"""Putting together what several searches found."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import COUNT, PROBED, RERANKED, Found, empty_found

SLOTS_AT_ONCE = 1 << 20
WORK = slice(PROBED, RERANKED + 1)
"""The columns of the stats that add up over a query's searches."""


def resized(found: Found, k: int) -> Found:
    """With exactly k slots a query."""
    if k == found.scores.shape[1]:
        return found
    result = empty_found(len(found.stats), k)._replace(stats=found.stats)
    common = min(k, found.scores.shape[1])
    result.labels[:, :common], result.scores[:, :common] = (x[:, :common] for x in found[:2])
    return result


def of_queries(found: Found, places: Array) -> Found:
    return Found(*(array[places] for array in found))


class Parts:
    """The hits of a batch whose queries were searched in several lots. Each lot is kept at its own
    width, so that memory follows the number of hits."""

    def __init__(self, count: int) -> None:
        self._stats = empty_found(count, 0).stats
        self._lots: list[tuple[Array, Array, Array]] = []

    def add(self, places: Array, found: Found) -> None:
        self._stats[places] = found.stats
        self._lots.append((places, found.labels, found.scores))

    def found(self, start: int = 0, stop: int | None = None) -> Found:
        """Those queries' hits, with as many slots as the most of them take."""
        stats = self._stats[start:stop]
        width = int(stats[:, COUNT].max(initial=0))
        found = empty_found(len(stats), width)._replace(stats=stats)
        for places, labels, scores in self._lots:
            own: Array | slice = slice(None)
            if len(stats) < len(self._stats):
                own = np.flatnonzero((places >= start) & (places < start + len(stats)))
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


def is_hit(found: Found) -> Array:
    return np.arange(found.scores.shape[1]) < found.stats[:, COUNT, None]


def kept_hits(found: Found, keep: Array, k: int | None) -> Found:
    """Each query's first k hits among those that are flagged."""
    slots = np.cumsum(keep, axis=1) - 1
    queries, places = np.nonzero(keep if k is None else keep & (slots < k))
    slots = slots[queries, places]
    result = empty_found(len(keep), int(slots.max(initial=-1)) + 1)
    result.labels[queries, slots] = found.labels[queries, places]
    result.scores[queries, slots] = found.scores[queries, places]
    result.stats[:] = found.stats
    result.stats[:, COUNT] = np.bincount(queries, minlength=len(keep))
    return result


def best_of(first: Found, second: Found, k: int) -> Found:
    """For the same queries, searched among different items."""
    labels, scores = np.hstack([first[0], second[0]]), np.hstack([first[1], second[1]])
    order = np.lexsort((labels, -scores))[:, :k]
    stats = first.stats.copy()
    stats[:, WORK] += second.stats[:, WORK]
    stats[:, COUNT] = np.minimum(stats[:, COUNT] + second.stats[:, COUNT], k)
    return Found(np.take_along_axis(labels, order, 1), np.take_along_axis(scores, order, 1), stats)
