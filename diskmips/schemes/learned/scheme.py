"""The learned scheme's class."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import BLOCK, ROTATION_ROUNDS, SegmentArrays, blocks_for, width_of
from diskmips.kernels.outlines import sketch_row_bytes
from diskmips.kernels.stored import dim_of
from diskmips.schemes.buckets import Buckets
from diskmips.schemes.learned.buckets import LearnedBuckets
from diskmips.schemes.learned.layout import LearnedLayout
from diskmips.schemes.learned.recipe import leading_buckets
from diskmips.schemes.scheme import Coding, Layout, NewSegment, Scheme
from diskmips.storage.segment import Segment


@dataclass(frozen=True, kw_only=True)
class Learned(Scheme):
    """The default scheme: norm ranges with trained codes. It chooses all else from the data.

    Example:
        >>> build("learned.dmips", [[1, 0]], scheme=Learned()).info()["scheme"]
        'learned'
    """

    name = "learned"
    calibration_sets_order = True

    def transform_shape(self, dim: int) -> tuple[int, ...]:
        return ROTATION_ROUNDS, width_of(dim)

    def draw_transform(self, dim: int, rng: np.random.Generator) -> Array:
        """The signs of a random rotation."""
        return rng.choice(np.array([-1, 1], np.float32), self.transform_shape(dim))

    def bucket_bytes(self, dim: int) -> int:
        """A sketch and its outline. Guests are added only if there is room for them."""
        return sketch_row_bytes(width_of(dim)) + width_of(dim) // 8 + 4

    def layout(self, transform: Array, new: NewSegment) -> Layout:
        return LearnedLayout(new, transform)

    def arrays(self, segment: Segment) -> SegmentArrays:
        common, file = segment.arrays, segment.file
        buckets, dim = len(common.directory), dim_of(common.vectors)
        packed = blocks_for(buckets), width_of(dim) // 4, BLOCK, 4
        is_outlined = "guests.npy" in segment.files
        return replace(
            common,
            centroids=file("centroids.npy").array(np.uint8, packed),
            statistics=file("statistics.npy").array("<f4", (3, buckets)),
            leading_buckets=leading_buckets(segment.record.ranges),
            centre=file("centre.npy").array("<f4", (dim,)),
            guests=file("guests.npy").array("<u4", (buckets,)) if is_outlined else None,
            axes=file("axes.npy").array("<f4", (buckets,)) if is_outlined else None,
        )

    def buckets(
        self, coding: Coding, segments: Sequence[Segment], arrays: Sequence[SegmentArrays]
    ) -> Buckets:
        return LearnedBuckets(coding, segments, arrays)
