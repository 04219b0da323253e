"""An even sample of a stream of vectors, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray


def even_sample(
    pieces: Iterable[NDArray[np.float32]], dim: int, most: int, seed: int
) -> tuple[NDArray[np.float32], NDArray[np.int64], int]:
    """At most `most` rows in random order, their places in the stream, and its length."""
    rng, seen = np.random.default_rng(seed), 0
    kept: NDArray[np.float32] = np.empty((0, dim), np.float32)
    places: NDArray[np.int64] = np.empty(0, np.int64)
    lots: NDArray[np.float64] = np.empty(0)
    for piece in pieces:
        lots = np.concatenate([lots, rng.random(len(piece))])
        chosen = np.argsort(lots)[:most]
        places = np.concatenate([places, np.arange(seen, seen + len(piece))])[chosen]
        kept, lots = np.concatenate([kept, piece])[chosen], lots[chosen]
        seen += len(piece)
    return kept, places, seen
