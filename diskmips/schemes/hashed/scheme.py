"""What the paper's schemes share. As it stands it is Simple-LSH, and a variant overrides a part."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, get_args

import numpy as np

from diskmips.errors import InputError
from diskmips.items.arrays import Array
from diskmips.kernels.interface import SegmentArrays
from diskmips.schemes.buckets import Buckets
from diskmips.schemes.hashed.buckets import HashedBuckets
from diskmips.schemes.hashed.hasher import Hasher
from diskmips.schemes.hashed.layout import HashedLayout
from diskmips.schemes.scheme import Coding, Layout, NewSegment, Rule, Scheme
from diskmips.storage.segment import Segment

Partition = Literal["percentile", "uniform", "geometric"]
Probing = Literal["ranked", "once"]
PARTITIONS, PROBINGS = get_args(Partition), get_args(Probing)


@dataclass(frozen=True, kw_only=True)
class HashScheme(Scheme):
    bits: int = 32
    epsilon: float = 0.4
    tables: int = 1
    probing: Probing = "ranked"

    hash_bits: ClassVar[int] = 1
    rules: ClassVar[dict[str, Rule]] = {
        "bits": Rule(int, lambda x: 8 <= x <= 256, "a whole number from 8 to 256"),
        "ranges": Rule(int, lambda x: 1 <= x <= 1 << 16, "a whole number from 1 to 65536"),
        "tables": Rule(int, lambda x: 1 <= x <= 256, "a whole number from 1 to 256"),
        "epsilon": Rule(float, lambda x: 0 <= x < 1, "at least 0 and below 1"),
        "partition": Rule(str, lambda x: x in PARTITIONS, f"one of {', '.join(PARTITIONS)}"),
        "probing": Rule(str, lambda x: x in PROBINGS, f"one of {', '.join(PROBINGS)}"),
    }

    @property
    def range_count(self) -> int:
        return 1

    @property
    def range_partition(self) -> Partition:
        return "uniform"

    @property
    def hashes(self) -> int:
        """The paper's L: the code length less the bits that name the range."""
        return self.bits - (self.range_count - 1).bit_length()

    @property
    def added_dims(self) -> int:
        return 1

    def transform_items(self, vectors: Array, largest_norms: Array) -> Array:
        """P(x), where `largest_norms` gives U_j for each row."""
        points, squared = self._shrunk(vectors, largest_norms, 1.0)
        points[:, -1:] = np.sqrt(np.maximum(1 - squared, 0))
        return points

    def _shrunk(self, vectors: Array, largest_norms: Array, bound: float) -> tuple[Array, Array]:
        """Rows no longer than `bound`, with room for the added dimensions; and squared norms."""
        points = np.empty((len(vectors), vectors.shape[1] + self.added_dims))
        scaled = points[:, : vectors.shape[1]]
        np.multiply(
            vectors, bound / np.where(largest_norms > 0, largest_norms, 1)[:, None], out=scaled
        )
        return points, np.einsum("ij,ij->i", scaled, scaled)[:, None]

    def transform_queries(self, queries: Array) -> Array:
        """Q(q), for q scaled to unit length."""
        points = np.zeros((len(queries), queries.shape[1] + self.added_dims))
        unit = points[:, : queries.shape[1]]
        unit[:] = queries
        unit /= np.sqrt(np.einsum("ij,ij->i", unit, unit) + 1e-300)[:, None]
        return points

    def packed_hashes(self, projected: Array, offsets: Array) -> Array:
        """The bytes of each code, from a · P(x) as (n, tables, hashes) and each hash's b."""
        return np.packbits(projected >= 0, axis=2)

    def estimates_by_matches(self) -> Array:
        """ŝ / U_j for l = 0 to L matching hashes."""
        return np.cos(np.pi * self._mismatched())

    def _mismatched(self) -> Array:
        """The share of hashes that differ, for each l. ε forgives that share of them."""
        return (1 - self.epsilon) * (1 - np.arange(self.hashes + 1) / self.hashes)

    def transform_shape(self, dim: int) -> tuple[int, ...]:
        return self.tables, self.hashes, dim + self.added_dims + 1

    def draw_transform(self, dim: int, rng: np.random.Generator) -> Array:
        """For each table and hash, the normal vector a, and last the offset b."""
        projections = rng.standard_normal(self.transform_shape(dim), np.float32)
        projections[..., -1] = 0
        return projections

    def bucket_bytes(self, dim: int) -> int:
        return 4 * self.tables

    def layout(self, transform: Array, new: NewSegment) -> Layout:
        return HashedLayout(new.folder, new.staged, Hasher(self, transform), new.settings)

    def arrays(self, segment: Segment) -> SegmentArrays:
        common, words = segment.arrays, -(-self.hashes * self.hash_bits // 64)
        return replace(
            common,
            codes=segment.file("codes.npy").array("<u8", (len(common.directory), words)),
            group_starts=segment.file("group_starts.npy").array(
                "<u8", (self.tables * self.range_count + 1,)
            ),
        )

    def buckets(
        self, coding: Coding, segments: Sequence[Segment], arrays: Sequence[SegmentArrays]
    ) -> Buckets:
        return HashedBuckets(coding, Hasher(self, coding.transform), segments, arrays)


@dataclass(frozen=True, kw_only=True)
class RangedScheme(HashScheme):
    """Hashes each norm range on its own. The range's number takes some of the bits."""

    ranges: int | None = None
    partition: Partition = "percentile"

    def __post_init__(self) -> None:
        if self.ranges is None and isinstance(self.bits, numbers.Integral):
            object.__setattr__(self, "ranges", 2 * int(self.bits))
        super().__post_init__()
        if self.hashes < 1:
            raise InputError(
                f"{self.name}: naming {self.ranges} ranges takes all {self.bits} bits of the code. "
                "Use more bits or fewer ranges."
            )

    @property
    def range_count(self) -> int:
        return self.ranges or 1

    @property
    def range_partition(self) -> Partition:
        return self.partition
