"""Searches for all the hits that reach a score, whose number can differ widely between queries."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import COUNT, Exclusions, Found
from diskmips.query.found import WORK, Parts, of_queries
from diskmips.query.request import Request

Search = Callable[[Array, int, Request, Exclusions | None], Found]

_FIRST_K, _GROWTH = 16, 4


def matches(
    search: Search, queries: Array, most: int, request: Request, exclusions: Exclusions | None
) -> Parts:
    """A threshold's hits are a top k of unknown k, so k grows until some slots stay empty."""
    parts, pending, k = Parts(len(queries)), np.arange(len(queries)), min(_FIRST_K, most)
    work: Array | int = 0
    while len(pending):
        own = exclusions and exclusions.of_queries(pending)
        found = search(queries[pending], k, request, own)
        found.stats[:, WORK] += work
        done = (found.stats[:, COUNT] < k) | (k == most)
        parts.add(pending[done], of_queries(found, done))
        pending, work, k = pending[~done], found.stats[~done, WORK], min(_GROWTH * k, most)
    return parts
