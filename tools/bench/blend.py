"""blend-N: N synthetic rows 0.8 u + 0.6 v, for random glove rows u and v, streamed from a seed."""

import re
from collections.abc import Iterator

import numpy as np

from . import datasets
from .truth import Truth, brute_force, cached

BATCH_ROWS = 16_384
ITEM_STREAM, QUERY_STREAM = 0, 1
SUFFIXES = {"": 1, "K": 10**3, "M": 10**6}


class Blend:
    """Iterates over float32 batches, any number of times. A row's id is its position.

    Each batch has its own seed, so any row can be made again without those before it, and a
    smaller blend is the start of a larger one.
    """

    def __init__(self, size: str) -> None:
        match = re.fullmatch(r"(\d+)([KM]?)", size.upper())
        if match is None or int(match[1]) == 0:
            raise SystemExit(f"{size!r} is not a size: write it like 200K or 10M.")
        self.size = size.upper()
        self.name = f"blend-{self.size}"
        self.count = int(match[1]) * SUFFIXES[match[2]]
        # Mapped, so that the generator adds next to nothing to a build's anonymous memory.
        self._words, self._held_out_words = (
            np.asarray(np.load(path, mmap_mode="r")) for path in datasets.files("glove")
        )
        self.dim = self._words.shape[1]
        self.raw_bytes = self.count * self.dim * 4

    def __iter__(self) -> Iterator[np.ndarray]:
        for batch, start in enumerate(range(0, self.count, BATCH_ROWS)):
            yield _mix(self._words, self._pairs(batch)[: self.count - start])

    def rows(self, ids: np.ndarray) -> np.ndarray:
        """The rows with these ids, in an array of shape (*ids.shape, dim)."""
        batches, places = np.divmod(ids, BATCH_ROWS)
        pairs = np.empty((*ids.shape, 2), np.int64)
        for batch in np.unique(batches):
            pairs[batches == batch] = self._pairs(batch)[places[batches == batch]]
        return _mix(self._words, pairs)

    def queries(self, count: int) -> np.ndarray:
        """Blends of glove's held-out rows, which no item contains."""
        random = np.random.default_rng([QUERY_STREAM, 0])
        words = self._held_out_words
        return _mix(words, random.integers(len(words), size=(count, 2)))

    def truth(self, query_count: int, depth: int = 10) -> Truth:
        """The true best items of the first queries, from the generator and not from an index."""
        return cached(
            f"{self.name}-{query_count}-{depth}",
            lambda: brute_force(self, self.queries(query_count), depth),
        )

    def recall(self, ids: np.ndarray, truth: Truth) -> float:
        """Mean recall@k of `ids` (m, k), the answers to the first m queries."""
        real = (ids >= 0) & (ids < self.count)
        scores = np.einsum("qkd,qd->qk", self.rows(ids * real), self.queries(len(ids)))
        return truth[: len(ids)].recall(ids, np.where(real, scores, -np.inf), ids.shape[1])

    def _pairs(self, batch: int) -> np.ndarray:
        random = np.random.default_rng([ITEM_STREAM, batch])
        return random.integers(len(self._words), size=(BATCH_ROWS, 2))


def _mix(words: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    first, second = words.take(pairs[..., 0], axis=0), words.take(pairs[..., 1], axis=0)
    first *= 0.8
    second *= 0.6
    first += second
    return first
