"""A fast stand-in for the exact scan of a small scope that is searched again and again.

A bucket is read whole however few of its items qualify, and an exact scan reads whole vectors. So
the qualifying items are copied into memory with sketches of their own.
"""

from __future__ import annotations

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import Exclusions, Found, Plan
from diskmips.query.request import Request
from diskmips.schemes.buckets import Buckets

# In standard errors. A sketch is this far off once in a billion, so the answer is the exact scan's,
# and does not depend on how often the scope has been searched.
_SLACK = 6.0


class PackedScan:
    def __init__(self, buckets: Buckets, threads: int) -> None:
        self._copy = buckets.packed(threads)
        self.size = sum(arrays.vectors.nbytes for arrays in self._copy.arrays)
        self._plan = Plan(np.array([sum(len(own.vectors) for own in self._copy.arrays)]), _SLACK)

    def search(
        self, queries: Array, k: int, request: Request, exclusions: Exclusions | None
    ) -> Found:
        return self._copy.search(
            queries, k, self._plan, request.threads, request.min_score, exclusions
        )
