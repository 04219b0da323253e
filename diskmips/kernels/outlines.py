"""The bytes of an outlined bucket, as csrc/contents.h reads them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from diskmips.items.arrays import Array, runs
from diskmips.kernels.interface import BLOCK, OUTLINE_FACTOR, SegmentArrays, block_bytes, blocks_for

# The kernels read whole lines.
_SPARE = 64
_PIECE_BYTES = 1 << 15
# For each byte of a sketch, by how much its two levels' signs exceed the levels, as one word.
_LEVELS = (np.arange(256)[:, None] >> np.array([0, 4]) & 15) - 7.5
_EXCESSES = (OUTLINE_FACTOR * np.sign(_LEVELS) - _LEVELS).astype(np.float32).view(np.uint64).ravel()


class Outlined(NamedTuple):
    """A row for each of a bucket's entries: its own items, and then its guests."""

    signs: Array
    factors: Array
    leans: Array
    guests: Array
    sketches: Array


def outline_block_bytes(width: int) -> int:
    return 2 * width + 4 * BLOCK


def sketch_row_bytes(width: int) -> int:
    return width // 2 + 4


def bucket_bytes(counts: Array, guests: Array | None, width: int) -> Array:
    counts = counts.astype(np.int64)
    if guests is None:
        return blocks_for(counts) * block_bytes(width)
    entries = counts + guests
    outlines = blocks_for(entries) * outline_block_bytes(width)
    return outlines + 4 * (entries - counts) + entries * sketch_row_bytes(width) + _SPARE


def sketch_rows(blocks: Array, count: int) -> Array:
    """The first sketches of some blocks, each as a row of words: its levels, then its factor."""
    words = blocks.view("<u4").reshape(len(blocks), -1, BLOCK).transpose(0, 2, 1)
    return words.reshape(len(blocks) * BLOCK, -1)[:count]


def axis_of(centroid: Array, turned_centre: Array) -> tuple[Array, float]:
    """The direction of a bucket's mean as seen from the origin, and its length."""
    axis = centroid.astype(np.float64) + turned_centre
    length = float(np.linalg.norm(axis))
    return (axis / (length or 1)).astype(np.float32), length


def _leans(sketches: Array, axis: Array) -> Array:
    """By how much each outline exceeds its sketch along the axis, for each unit of its factor."""
    pairs = sketches[:, :-1].view(np.uint8)
    paired_axis = axis.reshape(-1, 2, 4).transpose(0, 2, 1).ravel()
    step = _PIECE_BYTES // pairs.shape[1] + 1
    pieces = (pairs[start : start + step] for start in range(0, len(pairs), step))
    return np.concatenate(
        [_EXCESSES.take(piece).view(np.float32) @ paired_axis for piece in pieces]
    )


def _as_bfloat16(values: Array) -> Array:
    return ((values.view(np.uint32) + 0x8000) >> 16).astype("<u2").reshape(-1, BLOCK).view(np.uint8)


def pack_outlined(sketches: Array, guests: Array, axis: Array) -> bytes:
    """`sketches` is from `sketch_rows`. Its last ones are those of the rows in `guests`."""
    padded = np.zeros((blocks_for(len(sketches)) * BLOCK, sketches.shape[1]), np.uint32)
    padded[: len(sketches)] = sketches
    # A sign is the top bit of a level. The product gathers the eight of a word into its top byte.
    gathered = (padded[:, :-1] >> 3 & np.uint32(0x11111111)) * np.uint32(0x01020408) >> 24
    signs = gathered.astype(np.uint8).reshape(len(padded) // BLOCK, BLOCK, -1).transpose(0, 2, 1)
    factors = padded[:, -1].view(np.float32)
    weights = factors * np.float32(OUTLINE_FACTOR), factors * _leans(padded, axis)
    blocks = np.hstack([signs.reshape(len(signs), -1), *map(_as_bfloat16, weights)])
    parts = blocks, guests.astype("<u4"), padded[: len(sketches)]
    return b"".join([*(part.tobytes() for part in parts), bytes(_SPARE)])


def unpack_outlined(segment: SegmentArrays, bucket: int, width: int) -> Outlined:
    """Signs are 0 or 1. Sketches are bytes."""
    assert segment.guests is not None
    (offset, count, _), guests = segment.directory[bucket].tolist(), int(segment.guests[bucket])
    entries = count + guests
    sizes = (
        blocks_for(entries) * outline_block_bytes(width),
        4 * guests,
        entries * sketch_row_bytes(width),
    )
    blocks, rows, sketches, _ = np.split(segment.values[offset:], np.cumsum(sizes))
    blocks = blocks.reshape(-1, outline_block_bytes(width))
    packed = blocks[:, : 2 * width].reshape(len(blocks), -1, BLOCK).transpose(0, 2, 1)
    signs = np.unpackbits(packed, axis=2, bitorder="little").reshape(-1, width)
    weights = (blocks[:, 2 * width :].copy().view("<u2").astype(np.uint32) << 16).view(np.float32)
    factors, leans = (half.ravel()[:entries] for half in np.hsplit(weights, 2))
    return Outlined(
        signs[:entries], factors, leans, rows.view("<u4"), sketches.reshape(entries, -1)
    )


def guests_of(segment: SegmentArrays, buckets: Array, width: int) -> tuple[Array, Array]:
    """The rows that are guests of those buckets, and the bucket of each."""
    assert segment.guests is not None
    listed, guests = segment.directory[buckets], segment.guests[buckets].astype(np.int64)
    starts = listed["offset"].astype(np.int64) + blocks_for(
        listed["count"] + guests
    ) * outline_block_bytes(width)
    return segment.values[runs(starts, 4 * guests)].view("<u4"), np.repeat(buckets, guests)
