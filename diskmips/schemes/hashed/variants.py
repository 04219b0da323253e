"""The paper's scheme and the four that it compares."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from diskmips import theory
from diskmips.items.arrays import Array
from diskmips.schemes.hashed.scheme import HashScheme, RangedScheme
from diskmips.schemes.scheme import Rule


@dataclass(frozen=True, kw_only=True)
class RangeLSH(RangedScheme):
    """Norm-Ranging LSH (Yan et al., 2018): Simple-LSH within each range of norms.

    Args:
        bits: The length of a code, the bits that name its range included.
        epsilon: The share of mismatched hashes that ŝ forgives.
        tables: How many independent hash tables to keep.
        probing: "ranked" reads buckets in order of ŝ. "once" first reads the query's own bucket in
            each table, and goes on in that order only if the effort asks for more.
        ranges: How many ranges there are. The default is twice `bits`, as in the paper.
        partition: Whether ranges have equal counts ("percentile"), equal widths ("uniform") or
            equal ratios ("geometric").

    Raises:
        InputError: An option is out of range.

    Example:
        >>> RangeLSH(bits=16).ranges
        32
    """

    name = "range-lsh"


@dataclass(frozen=True, kw_only=True)
class SimpleLSH(HashScheme):
    """Simple-LSH (Neyshabur and Srebro, 2015): sign hashes of items lifted onto one sphere.

    Args:
        bits, epsilon, tables, probing: As in `RangeLSH`.

    Raises:
        InputError: An option is out of range.

    Example:
        >>> build("simple.dmips", [[1, 0]], scheme=SimpleLSH(tables=2)).info()["scheme"]
        'simple-lsh'
    """

    name = "simple-lsh"


@dataclass(frozen=True, kw_only=True)
class AsymmetricScheme(HashScheme):
    """Shrinks the items to a norm of at most U, and appends m powers of each one's norm."""

    m: int
    U: float

    rules: ClassVar[dict[str, Rule]] = HashScheme.rules | {
        "m": Rule(int, lambda x: 1 <= x <= 16, "a whole number from 1 to 16"),
        "U": Rule(float, lambda x: 0 < x < 1, "between 0 and 1"),
        "r": Rule(float, lambda x: 0 < x < math.inf, "a positive number"),
    }

    @property
    def added_dims(self) -> int:
        return self.m

    @property
    def _padding(self) -> float:
        return self.m / 4 + self.U ** (2 ** (self.m + 1))

    def transform_items(self, vectors: Array, largest_norms: Array) -> Array:
        points, squared = self._shrunk(vectors, largest_norms, self.U)
        points[:, -self.m :] = squared ** (2 ** np.arange(self.m))
        return points


@dataclass(frozen=True, kw_only=True)
class L2ALSH(AsymmetricScheme):
    """L2-ALSH (Shrivastava and Li, 2014): integer hashes of a Euclidean distance.

    Args:
        bits: How many integer hashes a code has.
        epsilon, tables, probing: As in `RangeLSH`.
        m: How many powers of the norm are appended to an item.
        U: The norm to which the longest item is shrunk.
        r: The width of a hash.

    Raises:
        InputError: An option is out of range.

    Example:
        >>> L2ALSH(r=2).r
        2.0
    """

    name = "l2-alsh"
    hash_bits: ClassVar[int] = 4
    m: int = 3
    U: float = 0.83
    r: float = 2.5

    def transform_queries(self, queries: Array) -> Array:
        points = super().transform_queries(queries)
        points[:, -self.m :] = 0.5
        return points

    def packed_hashes(self, projected: Array, offsets: Array) -> Array:
        nibbles = np.zeros((*projected.shape[:2], self.hashes + self.hashes % 2), np.uint8)
        # Modulo 16: two hashes that far apart are too rare to matter unless r is tiny.
        nibbles[..., : self.hashes] = np.floor((projected + offsets) / self.r) % 16
        return nibbles[..., ::2] << 4 | nibbles[..., 1::2]

    def estimates_by_matches(self) -> Array:
        distances = np.array([theory.l2_distance(1 - x, self.r) for x in self._mismatched()])
        return (1 + self._padding - distances**2) / (2 * self.U)

    def draw_transform(self, dim: int, rng: np.random.Generator) -> Array:
        projections = super().draw_transform(dim, rng)
        projections[..., -1] = rng.uniform(0, self.r, projections.shape[:2])
        return projections


@dataclass(frozen=True, kw_only=True)
class RangeL2ALSH(RangedScheme, L2ALSH):
    """L2-ALSH within each range of norms, as the paper extends it.

    Args:
        bits, epsilon, tables, probing, ranges, partition: As in `RangeLSH`.
        m, U, r: As in `L2ALSH`.

    Raises:
        InputError: An option is out of range.

    Example:
        >>> RangeL2ALSH(bits=32, ranges=4).hashes
        30
    """

    name = "range-l2-alsh"


@dataclass(frozen=True, kw_only=True)
class SignALSH(AsymmetricScheme):
    """Sign-ALSH (Shrivastava and Li, 2015): sign hashes of shrunk and padded items.

    Args:
        bits, epsilon, tables, probing: As in `RangeLSH`.
        m, U: As in `L2ALSH`.

    Raises:
        InputError: An option is out of range.

    Example:
        >>> SignALSH(m=3).U
        0.75
    """

    name = "sign-alsh"
    m: int = 2
    U: float = 0.75

    def transform_items(self, vectors: Array, largest_norms: Array) -> Array:
        points = super().transform_items(vectors, largest_norms)
        points[:, -self.m :] = 0.5 - points[:, -self.m :]
        return points

    def estimates_by_matches(self) -> Array:
        return super().estimates_by_matches() * np.sqrt(self._padding) / self.U
