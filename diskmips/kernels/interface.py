"""What every kernel takes and gives. csrc/kernel.h and csrc/search.h mirror these layouts."""

from __future__ import annotations

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from diskmips.items.arrays import Array

BLOCK = 16
BOUND_ROWS = 256
CENTROID_ZERO = 64
ROTATION_ROUNDS = 3
# The standard error of a sketch for a unit query, as a share of the item's factor.
SKETCH_ERROR = 0.32
# The step of a sketch's 16 levels, in standard deviations of the residual.
SKETCH_STEP = 0.335
# The same for an outline, and an outline's factor over its sketch's.
OUTLINE_ERROR, OUTLINE_FACTOR = 0.605, 3.7
WIDEST_OUTLINES = 8192
DIRECTORY = np.dtype([("offset", "<u8"), ("count", "<u4"), ("first_row", "<u4")])

# The columns of Found.stats.
COUNT, PROBED, RERANKED, UNSETTLED = range(STATS := 4)


def width_of(dim: int) -> int:
    return -(-dim // 8) * 8


def block_bytes(width: int) -> int:
    return width * BLOCK // 2 + BLOCK * 4


def blocks_for(items: Any) -> Any:
    return (items + BLOCK - 1) // BLOCK


def pack_centroids(levels: Array) -> Array:
    """(n, width) signed 7-bit levels as blocks of 16, interleaved by 4 dimensions."""
    count, width = levels.shape
    padded = np.full((blocks_for(count) * BLOCK, width), CENTROID_ZERO, np.uint8)
    padded[:count] = levels + np.int8(CENTROID_ZERO)
    return np.ascontiguousarray(padded.reshape(-1, BLOCK, width // 4, 4).transpose(0, 2, 1, 3))


def unpack_centroids(packed: Array) -> Array:
    """The levels of every slot of `pack_centroids`, as floats."""
    levels = packed.transpose(0, 2, 1, 3).reshape(len(packed) * BLOCK, -1)
    return levels.astype(np.float32) - CENTROID_ZERO


class Problem(enum.IntEnum):
    QUERY = 1
    DIRECTORY = 2
    BUCKET = 3
    ORDINAL = 4
    CENTROID = 5


class KernelFault(Exception):
    """A value that a kernel refused. `where` is the query's row, or else the segment's place."""

    def __init__(self, problem: int, where: int) -> None:
        super().__init__(problem, where)
        self.problem, self.where = Problem(problem), where


@dataclass(frozen=True)
class Frame:
    """Sketches and centroids describe rotate(vector * scale - centre)."""

    centre: Array
    scale: float
    signs: Array


@dataclass(frozen=True)
class SegmentArrays:
    """One segment as a kernel sees it. A hit's label is ids[ordinal], or first_label + ordinal."""

    vectors: Array
    ordinals: Array
    norm_bounds: Array
    values: Array = field(default_factory=lambda: np.empty(0, np.uint8))
    directory: Array = field(default_factory=lambda: np.empty(0, DIRECTORY))
    ids: Array | None = None
    first_label: int = 0
    live: Array | None = None
    """A bit a row, lowest bit first; None where every row qualifies."""

    centroids: Array | None = None
    statistics: Array | None = None
    """(3, buckets): the centroid's step, the bucket's spread, the centroid's length."""
    centre: Array | None = None
    guests: Array | None = None
    """How many guests each bucket has. None unless the buckets hold outlines."""
    axes: Array | None = None
    """Beside outlines, the length of each bucket's axis: its centroid as seen from the origin."""
    scale: float = 1.0
    optimism: float = 0.0
    leading_buckets: int = 0
    """The first so many buckets get twice the optimism."""

    codes: Array | None = None
    group_starts: Array | None = None
    """The first bucket of each (table, range), and the end of the last."""


@dataclass(frozen=True)
class HashOrder:
    """`cells` is (n, 3): segment, group, differing hashes. The first `required` are all probed."""

    cells: Array
    required: int
    tables: int
    words: int
    hash_bits: int


class Plan(NamedTuple):
    """Where a search starts and when it ends. With no budgets it is exact."""

    budgets: Array | None = None
    """Items to score at first, for all segments together or, with sketches, for each."""
    slack: float = 0.0
    """How many standard errors below the k-th best a sketch may be and still be reranked."""
    recall: float = 0.0
    """The search goes on until it judges this to be met. With 0, only until it has k hits."""
    slopes: Array | None = None
    """For each budget, how steeply the calibrated recall rises with the probe."""
    witnesses: int = 0
    """How many of its best items a query watches when it is judged alone; at least k."""
    limit: float = np.inf
    """A query that needs more items is left unsettled. So is a hashed one with negative scores."""
    outline_slack: float = 3.0
    """How many standard errors below the k-th best an outline may be and have its sketch read."""
    head: int = 1
    """So many items under each budget are swept for each query apart, by their outlines if they
    have any. For the rest, the queries that want a bucket share one scan of it, if they are enough.
    """
    shares_outlines: bool = False
    """Whether that shared scan reads outlines."""


class Exclusions(NamedTuple):
    """Query i leaves out labels[spans[i, 0] : spans[i, 1]], which are sorted."""

    spans: Array
    labels: Array

    @classmethod
    def one_each(cls, labels: Array) -> Exclusions:
        return cls(np.arange(len(labels))[:, None] + np.array([0, 1]), labels)

    def of_queries(self, places: Array) -> Exclusions:
        return self._replace(spans=self.spans[places])


class Found(NamedTuple):
    """A row a query. Spare slots hold label -1 and score -inf."""

    labels: Array
    scores: Array
    stats: Array

    def take_up(self, places: Array, better: Found) -> None:
        """Replaces those queries' hits, and adds up the work."""
        better.stats[:, PROBED : RERANKED + 1] += self.stats[places, PROBED : RERANKED + 1]
        for whole, part in zip(self, better, strict=True):
            whole[places] = part


LoneFound = tuple[Array, Array, tuple[int, ...]]
"""One query's labels and scores, and its stats up to RERANKED."""
Shortcut = Callable[[Array], LoneFound | None]
"""It gives None where `search` has to be asked instead: for a fault, or a query's odd layout."""


def empty_found(count: int, k: int) -> Found:
    return Found(
        np.full((count, k), -1), np.full((count, k), -np.inf), np.zeros((count, STATS), "i8")
    )


class Sketches(NamedTuple):
    blocks: Array
    first_blocks: Array
    centroids: Array
    statistics: Array
    """(buckets, 3), in the order of SegmentArrays.statistics."""


class View(Protocol):
    """Segments bound for searching."""

    def search(
        self,
        queries: Array,
        k: int,
        plan: Plan,
        threads: int,
        min_score: float = -np.inf,
        exclusions: Exclusions | None = None,
        codes: Array | None = None,
    ) -> Found:
        """`queries` is float32, (n, dim); `codes` is their hashes, (n, tables, words)."""

    def shortcut(self, k: int, plan: Plan, threads: int) -> Shortcut:
        """`search` for a float32 (dim,) query that needs no hashes, with less overhead."""

    def locate(self, codes: Array, rows: Array, threads: int) -> Array:
        """For each query's sorted rows, how many items the hash order probes before them."""


class Kernel(Protocol):
    name: str

    def bind(
        self,
        dim: int,
        segments: Sequence[SegmentArrays],
        signs: Array | None = None,
        order: HashOrder | None = None,
        warmth: Array | None = None,
    ) -> View:
        """With `signs` the view scans sketches, with `order` hashes; either can search exactly.

        Views that share `warmth`, one uintp, share what they learn of whether reads reach the disk.
        """

    def project(
        self, frame: Frame, vectors: Array, rows: Array, threads: int
    ) -> tuple[Array, Array]:
        """Those rows in the frame, as int8 levels (n, width) and a step each."""

    def assign(
        self,
        points: tuple[Array, Array],
        centroids: Array,
        steps: Array,
        biases: Array,
        threads: int,
    ) -> Array:
        """For each projected point, the packed centroid of highest inner product plus bias."""

    def accumulate(self, levels: Array, weights: Array, labels: Array, sums: Array) -> None:
        """Add weights[i] * levels[i] to sums[labels[i]]."""

    def encode(
        self,
        frame: Frame,
        vectors: Array,
        rows: Array,
        starts: Array,
        threads: int,
        centroids: tuple[Array, Array] | None = None,
    ) -> Sketches:
        """Centroids and sketch blocks, where bucket b is rows[starts[b] : starts[b + 1]].

        A bucket's centroid is its mean, unless `centroids` gives the levels and the steps.
        """


def blank_sketches(starts: Array, width: int, centroids: tuple[Array, Array] | None) -> Sketches:
    first_blocks = np.concatenate([[0], np.cumsum(blocks_for(np.diff(starts)))])
    buckets = len(starts) - 1
    sketches = Sketches(
        np.empty((first_blocks[-1], block_bytes(width)), np.uint8),
        first_blocks,
        np.empty((buckets, width), np.int8),
        np.empty((buckets, 3), np.float32),
    )
    if centroids:
        sketches.centroids[:], sketches.statistics[:, 0] = centroids
    return sketches
