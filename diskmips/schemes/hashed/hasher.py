"""Turns vectors into the codes of a hash scheme, and orders the scheme's buckets by ŝ."""

from __future__ import annotations

from typing import ClassVar, Protocol

import numpy as np

from diskmips.items.arrays import Array

ORDER = np.dtype([("estimate", "<f8"), ("range", "<u4"), ("matches", "<u4")])


class Hashing(Protocol):
    """What the hasher, the layout and the buckets need of a `HashScheme`."""

    hash_bits: ClassVar[int]

    @property
    def tables(self) -> int: ...
    @property
    def probing(self) -> str: ...
    @property
    def hashes(self) -> int: ...
    @property
    def range_count(self) -> int: ...
    @property
    def range_partition(self) -> str: ...
    def transform_items(self, vectors: Array, largest_norms: Array) -> Array: ...
    def transform_queries(self, queries: Array) -> Array: ...
    def packed_hashes(self, projected: Array, offsets: Array) -> Array: ...
    def estimates_by_matches(self) -> Array: ...


def probing_order(scheme: Hashing, largest_norms: Array, counts: Array) -> Array:
    """The (U_j, l) table of the ranges that hold items, in descending order of ŝ."""
    ranges = np.flatnonzero(counts)
    table = np.empty((len(ranges), scheme.hashes + 1), ORDER)
    table["estimate"] = largest_norms[ranges, None] * scheme.estimates_by_matches()
    table["range"], table["matches"] = ranges[:, None], np.arange(scheme.hashes + 1)
    cells = table.ravel()
    return cells[np.argsort(-cells["estimate"], kind="stable")]


class Hasher:
    """A scheme with its projections. Codes are packed from the high bit of the first byte."""

    def __init__(self, scheme: Hashing, projections: Array) -> None:
        self.scheme = scheme
        self.code_bytes = -(-scheme.hashes * scheme.hash_bits // 8)
        self.words = -(-self.code_bytes // 8)
        flat = projections.reshape(-1, projections.shape[2]).astype(np.float64)
        self._normals, self._offsets = np.ascontiguousarray(flat[:, :-1].T), flat[:, -1]

    def codes_of(self, points: Array, columns: slice = slice(None)) -> Array:
        """(n, tables, code bytes) for transformed points, under all hashes or those columns."""
        offsets = self._offsets[columns].reshape(-1, self.scheme.hashes)
        projected = (points @ self._normals[:, columns]).reshape(len(points), *offsets.shape)
        return self.scheme.packed_hashes(projected, offsets)

    def item_codes(self, vectors: Array, largest_norms: Array, table: int) -> Array:
        """(n, code bytes)."""
        columns = slice(table * self.scheme.hashes, (table + 1) * self.scheme.hashes)
        return self.codes_of(self.scheme.transform_items(vectors, largest_norms), columns)[:, 0]

    def query_codes(self, queries: Array) -> Array:
        """(n, tables, words)."""
        return self.as_words(self.codes_of(self.scheme.transform_queries(queries)))

    def as_words(self, codes: Array) -> Array:
        padded = np.zeros((*codes.shape[:-1], 8 * self.words), np.uint8)
        padded[..., : self.code_bytes] = codes
        return padded.view(np.uint64)
