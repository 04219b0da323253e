"""Data, filters and histories on which a budget measured at build time falls short.

Each case builds its own index at the size it is given, so the tests run small ones.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import diskmips


@dataclass(frozen=True)
class Case:
    """`items` are by id. `qualifying` is a mask by item, or by query and item."""

    index: diskmips.Index
    items: np.ndarray
    queries: np.ndarray
    qualifying: np.ndarray | None = None
    filters: dict[str, Any] = field(default_factory=dict)

    def filters_of(self, query: int) -> dict[str, Any]:
        by_query = self.qualifying is not None and self.qualifying.ndim == 2
        return {"exclude": self.filters["exclude"][query]} if by_query else self.filters


@dataclass(frozen=True)
class Size:
    path: Path
    items: int
    queries: int
    scheme: str = "learned"

    def build(self, vectors: np.ndarray, **options: Any) -> diskmips.Index:
        return diskmips.build(self.path, vectors, scheme=self.scheme, **options)


def _normal(count: int, dim: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal((count, dim), np.float32)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def longest_gone(size: Size, way: str) -> Case:
    """5% of the items are 1.8 times as long as the rest, and then are deleted or hidden."""
    items, long = _unit(_normal(size.items, 32, 0)), np.arange(size.items) % 20 == 0
    items[long] *= 1.8
    index, ids = size.build(items, metadata={"long": long}), np.flatnonzero(long)
    queries = _unit(_normal(size.queries, 32, 1))
    if way.startswith("delete"):
        index.delete(ids)
    if way == "delete and tune":
        index.tune(_unit(_normal(300, 32, 2)))
    if way == "exclude for each":
        mask = np.broadcast_to(~long, (len(queries), len(items)))
        return Case(index, items, queries, mask, {"exclude": [ids] * len(queries)})
    filters = {"where": {"where": {"long": False}}, "exclude": {"exclude": ids}}
    return Case(index, items, queries, ~long, filters.get(way, {}))


def own_cluster_hidden(size: Size, way: str) -> Case:
    """Cosine, among 40 clusters far from the origin."""
    centres, labels = _normal(40, 32, 0) + 4, np.arange(size.items) % 40
    items = centres[labels] + 0.5 * _normal(size.items, 32, 1)
    own = np.arange(size.queries) % (40 if way == "exclude for each" else 1)
    queries = _unit(centres[own] + 0.5 * _normal(size.queries, 32, 2))
    index = size.build(items, metric="cosine", metadata={"cluster": labels})
    stored = index.get(np.arange(size.items))
    if way == "where":
        return Case(index, stored, queries, labels != 0, {"where": {"cluster": {"!=": 0}}})
    hidden = [np.flatnonzero(labels == cluster) for cluster in own]
    return Case(index, stored, queries, labels != own[:, None], {"exclude": hidden})


def copies(size: Size, dim: int, noise: float) -> Case:
    """Each unit vector stands 20 times."""
    items = _unit(_normal(size.items // 20, dim, 0)).repeat(20, axis=0)
    items += noise * _normal(len(items), dim, 1)
    return Case(size.build(items), items, _unit(_normal(size.queries, dim, 2)))


def shortest_kept(size: Size) -> Case:
    """The norm follows the cluster. The index is tuned, and then only the shortest 15% pass."""
    labels, centres = np.arange(size.items) % 50, _normal(50, 32, 0)
    lengths = np.random.default_rng(1).lognormal(0, 0.6, (50, 1)).astype(np.float32)
    items = (centres[labels] + 0.7 * _normal(size.items, 32, 2)) * lengths[labels]
    count = size.queries + 500
    queries = centres[np.arange(count) % 50] + 0.7 * _normal(count, 32, 3)
    index, norms = size.build(items), np.linalg.norm(items, axis=1)
    index.tune(queries[size.queries :])
    short = norms <= np.quantile(norms, 0.15)
    return Case(index, items, queries[: size.queries], short, {"allow": np.flatnonzero(short)})


def far_adds(size: Size) -> Case:
    """A small index about the origin gets adds that are far longer and far from it."""
    first = _normal(size.items // 8, 32, 0)
    later = 10 * _normal(size.items - len(first), 32, 1) + 100 * _normal(1, 32, 2)
    index = size.build(first)
    for part in np.array_split(later, 3):
        index.add(part)
    return Case(index, np.vstack([first, later]), _normal(size.queries, 32, 3))


CASES: dict[str, Callable[[Size], Case]] = {
    **{
        f"longest 5%: {way}": partial(longest_gone, way=way)
        for way in ("delete", "delete and tune", "where", "exclude", "exclude for each")
    },
    **{
        f"own cluster: {way}": partial(own_cluster_hidden, way=way)
        for way in ("where", "exclude for each")
    },
    **{
        f"copies: {dim} dimensions, noise {noise}": partial(copies, dim=dim, noise=noise)
        for dim in (16, 32, 64)
        for noise in (0, 0.001)
    },
    "shortest 15% kept": shortest_kept,
    "far adds": far_adds,
}
