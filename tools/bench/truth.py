"""The true best items by brute force in NumPy, and recall against them."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from . import CACHE
from .datasets import Dataset

# Two float32 sums of the same products differ by about this share of the best score.
TIE_TOLERANCE = 1e-6
FIRST_BLOCK_ROWS, BLOCK_ROWS = 256, 4096


@dataclass(frozen=True)
class Truth:
    """Each query's best items (m, depth) and their scores, best first."""

    ids: np.ndarray
    scores: np.ndarray

    def __getitem__(self, queries: slice) -> "Truth":
        return Truth(self.ids[queries], self.scores[queries])

    def recall(self, ids: np.ndarray, scores: np.ndarray, k: int) -> float:
        """Mean recall@k of `ids` (m, k), whose true scores are `scores`.

        An item that ties with the k-th best counts. A repeated id counts once.
        """
        k = min(k, self.scores.shape[1])
        slack = TIE_TOLERANCE * np.abs(self.scores[:, [0, k - 1]]).max(axis=1)
        good = scores >= (self.scores[:, k - 1] - slack)[:, None]
        found = np.sort(np.where(good, ids, -1), axis=1)
        distinct = (found >= 0) & (np.diff(found, axis=1, prepend=-1) != 0)
        return float(np.minimum(distinct.sum(axis=1), k).mean() / k)


def true_scores(vectors: np.ndarray, queries: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Scores of `ids` (m, k) worked out afresh, so that no index is taken at its word."""
    real = (ids >= 0) & (ids < len(vectors))
    rows = np.where(real, ids, 0)
    scores = np.stack([vectors[row] @ query for row, query in zip(rows, queries, strict=True)])
    return np.where(real, scores, -np.inf)


def recall_of(ids: np.ndarray, vectors: np.ndarray, queries: np.ndarray, truth: Truth) -> float:
    """Mean recall@k of the row numbers `ids` (m, k)."""
    ids = np.asarray(ids, dtype=np.int64)
    return truth.recall(ids, true_scores(vectors, queries, ids), ids.shape[1])


def brute_force(batches: Iterable[np.ndarray], queries: np.ndarray, depth: int) -> Truth:
    """A blocked matrix product over batches of rows, in memory that doesn't grow with them."""
    ids = np.empty((len(queries), 0), np.int64)
    scores = np.empty((len(queries), 0), np.float32)
    first = 0
    for rows in _blocks(batches):
        block = queries @ rows.T
        if scores.shape[1] < depth:
            new_ids = np.broadcast_to(np.arange(len(rows)), block.shape)
        else:
            new_ids, block = _above(block, scores.min(axis=1))
        ids, scores = np.hstack([ids, new_ids + first]), np.hstack([scores, block])
        if scores.shape[1] > depth:
            kept = np.argpartition(scores, -depth, axis=1)[:, -depth:]
            ids, scores = (np.take_along_axis(each, kept, 1) for each in (ids, scores))
        first += len(rows)
    order = np.argsort(-scores, axis=1)
    return Truth(np.take_along_axis(ids, order, 1), np.take_along_axis(scores, order, 1))


def _blocks(batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Small blocks first: they set a floor that spares sorting most of the later scores."""
    size = FIRST_BLOCK_ROWS
    for batch in batches:
        while len(batch):
            yield batch[:size]
            batch, size = batch[size:], min(2 * size, BLOCK_ROWS)


def _above(block: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns and values above each row's floor, padded with -inf: far fewer to partition."""
    rows, columns = np.divmod(np.flatnonzero(block > floors[:, None]), block.shape[1])
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    shape = len(block), places.max(initial=-1) + 1
    ids, scores = np.zeros(shape, np.int64), np.full(shape, -np.inf, np.float32)
    ids[rows, places], scores[rows, places] = columns, block[rows, columns]
    return ids, scores


def cached(name: str, compute: Callable[[], Truth]) -> Truth:
    path: Path = CACHE / "truth" / f"{name}.npz"
    if not path.exists():
        truth = compute()
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(partial, ids=truth.ids, scores=truth.scores)
        partial.replace(path)
    with np.load(path) as saved:
        return Truth(saved["ids"], saved["scores"])


def truth_of(data: Dataset, depth: int = 1000) -> Truth:
    """The cached top `depth` of every query of `data`."""
    return cached(f"{data.key}-{depth}", lambda: brute_force([data.vectors], data.queries, depth))
