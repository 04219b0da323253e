"""The paper's schemes: their transforms, their hashes, and ŝ for a count of matching hashes."""

from __future__ import annotations

import numpy as np

from diskmips import theory
from diskmips.kernels.interface import Array
from diskmips.schemes.options import L2ALSH, HashScheme, SignALSH

ORDER = np.dtype([("estimate", "<f8"), ("range", "<u4"), ("matches", "<u4")])


def _appended(scheme: HashScheme) -> int:
    return scheme.m if isinstance(scheme, L2ALSH | SignALSH) else 1


def transform_items(scheme: HashScheme, vectors: Array, largest_norms: Array) -> Array:
    """P(x), where `largest_norms` gives U_j for each row."""
    count, dim = vectors.shape
    points = np.empty((count, dim + _appended(scheme)))
    scaled, tail = points[:, :dim], points[:, dim:]
    bound = scheme.U if isinstance(scheme, L2ALSH | SignALSH) else 1.0
    np.multiply(vectors, bound / np.where(largest_norms > 0, largest_norms, 1)[:, None], out=scaled)
    squared = np.einsum("ij,ij->i", scaled, scaled)[:, None]
    if isinstance(scheme, L2ALSH | SignALSH):
        powers = squared ** (2 ** np.arange(scheme.m))
        tail[:] = powers if isinstance(scheme, L2ALSH) else 0.5 - powers
    else:
        tail[:] = np.sqrt(np.maximum(1 - squared, 0))
    return points


def transform_queries(scheme: HashScheme, queries: Array) -> Array:
    """Q(q), for q scaled to unit length."""
    count, dim = queries.shape
    points = np.full((count, dim + _appended(scheme)), 0.5 if isinstance(scheme, L2ALSH) else 0.0)
    unit = points[:, :dim]
    unit[:] = queries
    unit /= np.sqrt(np.einsum("ij,ij->i", unit, unit) + 1e-300)[:, None]
    return points


def estimates_by_matches(scheme: HashScheme) -> Array:
    """ŝ / U_j for l = 0 to L matching hashes. ε forgives that share of the mismatches."""
    missed = (1 - scheme.epsilon) * (1 - np.arange(scheme.hashes + 1) / scheme.hashes)
    if not isinstance(scheme, L2ALSH | SignALSH):
        return np.cos(np.pi * missed)
    padding = scheme.m / 4 + scheme.U ** (2 ** (scheme.m + 1))
    if isinstance(scheme, SignALSH):
        return np.cos(np.pi * missed) * np.sqrt(padding) / scheme.U
    distances = np.array([theory.l2_distance(1 - share, scheme.r) for share in missed])
    return (1 + padding - distances**2) / (2 * scheme.U)


def probing_order(scheme: HashScheme, largest_norms: Array, counts: Array) -> Array:
    """The (U_j, l) table of the ranges that hold items, in descending order of ŝ."""
    ranges = np.flatnonzero(counts)
    table = np.empty((len(ranges), scheme.hashes + 1), ORDER)
    table["estimate"] = largest_norms[ranges, None] * estimates_by_matches(scheme)
    table["range"], table["matches"] = ranges[:, None], np.arange(scheme.hashes + 1)
    cells = table.ravel()
    return cells[np.argsort(-cells["estimate"], kind="stable")]


def projection_shape(scheme: HashScheme, dim: int) -> tuple[int, int, int]:
    return scheme.tables, scheme.hashes, dim + _appended(scheme) + 1


def draw_projections(scheme: HashScheme, dim: int, rng: np.random.Generator) -> Array:
    """For each table and hash, the normal vector a, and last the offset b of an L2 hash."""
    projections = rng.standard_normal(projection_shape(scheme, dim), np.float32)
    width = scheme.r if isinstance(scheme, L2ALSH) else 0
    projections[..., -1] = rng.uniform(0, width, projections.shape[:2])
    return projections


class Hasher:
    """Codes are packed from the high bit of the first byte: 1 bit a sign, 4 bits an L2 hash."""

    def __init__(self, scheme: HashScheme, projections: Array) -> None:
        self.scheme = scheme
        self.hash_bits = 4 if isinstance(scheme, L2ALSH) else 1
        self.code_bytes = -(-scheme.hashes * self.hash_bits // 8)
        self.words = -(-self.code_bytes // 8)
        flat = projections.reshape(-1, projections.shape[2]).astype(np.float64)
        self._normals, self._offsets = np.ascontiguousarray(flat[:, :-1].T), flat[:, -1]

    def codes_of(self, points: Array, columns: slice = slice(None)) -> Array:
        """(n, tables, code bytes) for transformed points, under all hashes or those columns."""
        scheme = self.scheme
        projected = points @ self._normals[:, columns]
        shape = (len(points), projected.shape[1] // scheme.hashes, scheme.hashes)
        if not isinstance(scheme, L2ALSH):
            return np.packbits((projected >= 0).reshape(shape), axis=2)
        # Modulo 16: two hashes that far apart are too rare to matter unless r is tiny.
        hashes = np.floor((projected + self._offsets[columns]) / scheme.r) % 16
        nibbles = np.zeros((*shape[:2], 2 * self.code_bytes), np.uint8)
        nibbles[..., : scheme.hashes] = hashes.reshape(shape)
        return nibbles[..., ::2] << 4 | nibbles[..., 1::2]

    def item_codes(self, vectors: Array, largest_norms: Array, table: int) -> Array:
        """(n, code bytes)."""
        columns = slice(table * self.scheme.hashes, (table + 1) * self.scheme.hashes)
        return self.codes_of(transform_items(self.scheme, vectors, largest_norms), columns)[:, 0]

    def query_codes(self, queries: Array) -> Array:
        """(n, tables, words)."""
        return self.as_words(self.codes_of(transform_queries(self.scheme, queries)))

    def as_words(self, codes: Array) -> Array:
        padded = np.zeros((*codes.shape[:-1], 8 * self.words), np.uint8)
        padded[..., : self.code_bytes] = codes
        return padded.view(np.uint64)
