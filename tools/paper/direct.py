"""What a hashed index would probe, worked out in memory from the product's hashes and ŝ order.

Hundreds of indexes would take an hour to build and search. `real.check_direct` shows that these
curves are those of real ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from diskmips.evaluation.curves import ProbeCurve, budgets
from diskmips.items.bits import bit_counts
from diskmips.schemes import ranges
from diskmips.schemes.hashed.hasher import Hasher, probing_order
from diskmips.schemes.hashed.scheme import HashScheme
from tools.bench.datasets import Dataset
from tools.bench.truth import TIE_TOLERANCE, truth_of

from . import QUERY_COUNT, K

PIECE_VALUES = 1 << 17


@dataclass(frozen=True)
class Run:
    """One scheme under one seed."""

    curve: ProbeCurve
    buckets: int
    largest_bucket: int


class Workload:
    """A data set's norms, the queries that measure it, and their true hits, ties included."""

    def __init__(self, data: Dataset) -> None:
        self.data, self.queries = data, data.queries[:QUERY_COUNT]
        self.norms = ranges.norms_of(data.vectors)
        self.truth = truth_of(data)
        self.best_scores = self.truth.scores[:, 0] / ranges.norms_of(data.queries)
        self.hits = [
            ids[scores >= scores[K - 1] - TIE_TOLERANCE * abs(scores[0])]
            for ids, scores in zip(self.truth.ids[:QUERY_COUNT], self.truth.scores, strict=False)
        ]

    def ranges(self, count: int, partition: str = "percentile") -> tuple[np.ndarray, np.ndarray]:
        """Each item's range, and each range's largest norm."""
        norms, largest = self.norms, self.norms.max()
        if partition == "percentile":
            keys = ranges.rank_keys(norms, np.arange(len(norms)), largest)
            boundaries = ranges.percentile_boundaries([np.sort(keys)], len(keys), count)
            numbers = np.searchsorted(boundaries, keys, side="right")
        elif partition == "uniform":
            numbers = ranges.uniform_ranges(norms, norms.min(), largest, count)
        else:
            ratio = (largest / norms[norms > 0].min()) ** (1 / count)
            numbers = ranges.geometric_ranges(norms, largest, ratio, count)
        largest_norms = np.zeros(count)
        np.maximum.at(largest_norms, numbers, norms)
        return numbers, largest_norms


def direct_runs(work: Workload, scheme: HashScheme, seeds: Sequence[int]) -> list[Run]:
    vectors = work.data.vectors
    numbers, largest_norms = work.ranges(
        scheme.range_count, getattr(scheme, "partition", "uniform")
    )
    order = probing_order(scheme, largest_norms, np.bincount(numbers))
    cell_ranks = np.zeros((scheme.range_count, scheme.hashes + 1), np.min_scalar_type(len(order)))
    cell_ranks[order["range"], scheme.hashes - order["matches"]] = np.arange(len(order))

    # Each seed's hashes stand as one table, so that the items are transformed only once.
    drawn = [scheme.draw_transform(vectors.shape[1], np.random.default_rng(s)) for s in seeds]
    hasher = Hasher(replace(scheme, tables=len(seeds)), np.concatenate(drawn))
    size = PIECE_VALUES // vectors.shape[1] + 1
    pieces = (slice(start, start + size) for start in range(0, len(vectors), size))
    codes = np.concatenate(
        [
            hasher.codes_of(scheme.transform_items(vectors[piece], largest_norms[numbers[piece]]))
            for piece in pieces
        ]
    )
    asked = hasher.query_codes(work.queries)
    return [
        _run(work, hasher, numbers, codes[:, table], asked[:, table], cell_ranks)
        for table in range(len(seeds))
    ]


def _run(
    work: Workload,
    hasher: Hasher,
    numbers: np.ndarray,
    codes: np.ndarray,
    query_codes: np.ndarray,
    cell_ranks: np.ndarray,
) -> Run:
    keys = np.hstack([numbers.astype(">u4").view(np.uint8).reshape(-1, 4), codes])
    _, firsts, bucket_of, sizes = np.unique(
        keys.view(f"S{keys.shape[1]}").ravel(), True, return_inverse=True, return_counts=True
    )
    words = np.ascontiguousarray(hasher.as_words(codes[firsts]).T)
    first_cells = numbers[firsts] * cell_ranks.shape[1]
    ladder = np.array(budgets(K, len(numbers)))
    probed, found = np.zeros((2, len(ladder)))
    for code, hits in zip(query_codes, work.hits, strict=True):
        ranks = cell_ranks.take(first_cells + _mismatches(words, code, hasher.scheme.hash_bits))
        # Within a cell of the (U_j, l) table, buckets go in key order.
        order = np.argsort(ranks, kind="stable")
        totals = np.cumsum(sizes.take(order))
        lasts = np.searchsorted(totals, ladder)
        probed += totals[lasts]
        stops, wanted = order[lasts, None], bucket_of[hits]
        reached = np.where(
            ranks[wanted] == ranks[stops], wanted <= stops, ranks[wanted] < ranks[stops]
        )
        found += np.minimum(reached.sum(axis=1), K)
    probed, found = probed / len(query_codes), found / (K * len(query_codes))
    curve = ProbeCurve([*probed.tolist(), len(numbers)], [*found.tolist(), 1.0])
    return Run(curve, len(sizes), int(sizes.max()))


def _mismatches(words: np.ndarray, code: np.ndarray, hash_bits: int) -> np.ndarray:
    counts = np.zeros(words.shape[1], np.uint16)
    for column, word in zip(words, code, strict=True):
        different = column ^ word
        if hash_bits == 4:
            different |= different >> 2
            different |= different >> 1
            different &= 0x1111111111111111
        counts += bit_counts(different)
    return counts
