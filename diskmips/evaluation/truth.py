"""The queries that a measurement uses, and the recall of an answer to them."""

from __future__ import annotations

import numpy as np

from diskmips.errors import InputError
from diskmips.items.batch import Source
from diskmips.items.sampling import even_sample
from diskmips.kernels.interface import Array
from diskmips.query.hits import Hits

# Bounds the memory of the queries, and of their hits.
_MOST_VALUES = 1 << 22
# Equal scores may differ in their last bits, by the order in which they were summed.
_ROUNDING = 1e-12


def sample_queries(source: Source, most: int, k: int, seed: int = 0) -> tuple[Array, int]:
    """An even sample of at most `most` queries, in their order, and how many the source held."""
    if not source.dim or source.count == 0:
        raise InputError("There are no queries to measure with. Give at least one.")
    most = max(1, min(most, _MOST_VALUES // max(k, source.dim)))
    kept, places, seen = even_sample((b.vectors for b in source.batches), source.dim, most, seed)
    return kept[np.argsort(places)], seen


def recalls(hits: Hits, truth: Hits) -> Array:
    """Each query's recall. A hit counts if it scores as well as the last true hit, so ties do."""
    slack = _ROUNDING * np.abs(truth.scores).max(axis=1, keepdims=True)
    return np.mean(hits.scores >= truth.scores[:, -1:] - slack, axis=1)
