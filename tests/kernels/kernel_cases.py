"""Segments laid out by hand, so that a test chooses every bucket's size."""

import os
from dataclasses import replace

import numpy as np

from diskmips.kernels import available_kernels, select_kernel
from diskmips.kernels.interface import (
    BOUND_ROWS,
    DIRECTORY,
    ROTATION_ROUNDS,
    Exclusions,
    Frame,
    HashOrder,
    SegmentArrays,
    block_bytes,
    pack_centroids,
    unpack_centroids,
    width_of,
)
from diskmips.kernels.outlines import axis_of, pack_outlined, sketch_rows
from diskmips.kernels.twin.transform import rotate

TWIN = select_kernel("numpy")
_FORCED = os.environ.get("DISKMIPS_KERNEL")
KERNELS = [select_kernel(name) for name in ([_FORCED] if _FORCED else available_kernels())]
NATIVE = [kernel for kernel in KERNELS if kernel.name != "numpy"]

DIMS = [1, 3, 7, 8, 9, 100, 128, 784, 4097]
EDGE_SIZES = [1, 15, 16, 17, 255, 256, 257]
QUERY_COUNTS = [1, 2, 3, 4, 5, 63, 64, 65]
EPSILON = float(np.finfo(np.float32).eps)


def name_of(kernel):
    return kernel.name


def normal(count, dim, seed=0):
    return np.random.default_rng([seed, count, dim]).standard_normal((count, dim), np.float32)


def signs_for(dim):
    shape = ROTATION_ROUNDS, width_of(dim)
    return np.random.default_rng(dim).choice(np.float32([-1, 1]), shape)


def frame_for(vectors):
    wide = vectors.astype(np.float64)
    scale = 1 / np.linalg.norm(wide, axis=1).max()
    centre = (wide.mean(axis=0) * scale).astype(np.float32)
    return Frame(centre, float(scale), signs_for(vectors.shape[1]))


def clustered(sizes, dim, dtype=np.float32, seed=0):
    """A cluster for each bucket, with norms that fall from one to the next."""
    centres = np.repeat(normal(len(sizes), dim, seed + 1), sizes, axis=0)
    lengths = np.repeat(np.linspace(1.5, 1, len(sizes)), sizes)[:, None]
    return ((centres + normal(sum(sizes), dim, seed)) * lengths).astype(dtype)


def plain_segment(vectors, **fields):
    """No buckets, so it can only be searched exactly."""
    norms = np.linalg.norm(vectors.astype(np.float64), axis=1)
    bounds = np.maximum.accumulate(norms[::-1])[::-1][::BOUND_ROWS].copy()
    ordinals = np.random.default_rng(len(vectors)).permutation(len(vectors)).astype(np.uint32)
    nothing = np.empty(0, np.uint8), np.empty(0, DIRECTORY)
    return replace(SegmentArrays(vectors, ordinals, bounds, *nothing), **fields)


def _unaligned(contents, offsets, counts):
    """LMDB's values start at any address. The last one here ends where the buffer does."""
    directory = np.empty(len(counts), DIRECTORY)
    directory["offset"], directory["count"] = offsets + 3, counts
    directory["first_row"] = np.cumsum(counts) - counts
    values = np.concatenate([np.zeros(3, np.uint8), contents.view(np.uint8).ravel()])
    return {"values": values, "directory": directory}


def learned_segment(vectors, sizes, **fields):
    frame, starts = frame_for(vectors), np.cumsum([0, *sizes])
    sketches = TWIN.encode(frame, vectors, np.arange(len(vectors)), starts, 1)
    offsets = sketches.first_blocks[:-1] * block_bytes(frame.signs.shape[1])
    return plain_segment(
        vectors,
        **_unaligned(sketches.blocks, offsets, sizes),
        centroids=pack_centroids(sketches.centroids),
        statistics=sketches.statistics.T.copy(),
        centre=frame.centre,
        scale=frame.scale,
        optimism=2.0,
        leading_buckets=len(sizes) // 8,
        **fields,
    )


def outlined_segment(vectors, sizes, with_guests=True):
    """Two items in three are also guests, each of some other bucket."""
    plain, frame = learned_segment(vectors, sizes), frame_for(vectors)
    rng, starts = np.random.default_rng(0), np.cumsum([0, *sizes])
    homes = np.repeat(np.arange(len(sizes)), sizes)
    hosts = (homes + rng.integers(1, max(len(sizes), 2), len(homes))) % len(sizes)
    hosts[(np.arange(len(homes)) % 3 == 0) | (hosts == homes) | (not with_guests)] = -1
    levels, contents, guests, lengths = unpack_centroids(plain.centroids), [], [], []
    (centre,) = rotate(frame.centre[None], frame.signs)
    for bucket, size in enumerate(sizes):
        guests.append(np.flatnonzero(hosts == bucket))
        rows = np.append(np.arange(starts[bucket], starts[bucket] + size), guests[-1])
        centroid = levels[bucket], plain.statistics[0, bucket]
        axis, length = axis_of(centroid[0] * centroid[1], centre)
        lengths.append(length)
        centroid = tuple(np.array([part], kind) for part, kind in zip(centroid, "bf", strict=True))
        blocks = TWIN.encode(frame, vectors, rows, np.array([0, len(rows)]), 1, centroid).blocks
        contents.append(pack_outlined(sketch_rows(blocks, len(rows)), guests[-1], axis))
    offsets = np.cumsum([0, *map(len, contents)])[:-1]
    return replace(
        plain,
        **_unaligned(np.frombuffer(b"".join(contents), np.uint8), offsets, sizes),
        guests=np.array(list(map(len, guests)), np.uint32),
        axes=np.float32(lengths),
    )


def random_codes(shape, seed=0):
    return np.random.default_rng([seed, *shape]).integers(1 << 64, size=shape, dtype=np.uint64)


def hashed_segment(vectors, ranges, tables=1, words=1, **fields):
    """`ranges` holds each range's bucket sizes. Each table deals the rows out differently."""
    rng = np.random.default_rng(len(vectors))
    rows = np.concatenate([rng.permutation(len(vectors)) for _ in range(tables)]).astype("<u4")
    counts = np.tile(np.concatenate(ranges), tables).astype(np.int64)
    return plain_segment(
        vectors,
        **_unaligned(rows, 4 * (np.cumsum(counts) - counts), counts),
        codes=random_codes((len(counts), words), seed=1),
        group_starts=np.cumsum([0, *map(len, ranges * tables)]).astype(np.uint64),
        **fields,
    )


def hash_order(segments, tables=1, words=1, hash_bits=1, required=0):
    """Every cell, shuffled: a kernel follows whichever order it is given."""
    cells = [
        (place, group, distance)
        for place, segment in enumerate(segments)
        for group in range(len(segment.group_starts) - 1)
        for distance in range(64 * words // hash_bits + 1)
    ]
    shuffled = np.random.default_rng(0).permutation(np.array(cells, np.uint32))
    return HashOrder(shuffled, required, tables, words, hash_bits)


def masked(segment, share, seed=0):
    flags = np.random.default_rng(seed).random(len(segment.vectors)) < share
    return replace(segment, live=np.packbits(flags, bitorder="little"))


def exclusions_of(rows):
    bounds = np.cumsum([0, *map(len, rows)])
    labels = np.concatenate([np.sort(row) for row in rows]).astype(np.int64)
    return Exclusions(np.column_stack([bounds[:-1], bounds[1:]]), labels)


def assert_same_hits(found, expected, segments, queries):
    """Equal labels, and scores that differ only by the order of a float64 sum."""
    np.testing.assert_array_equal(found.labels, expected.labels)
    real = np.isfinite(expected.scores)
    np.testing.assert_array_equal(found.scores[~real], -np.inf)
    longest = max(segment.norm_bounds[0] for segment in segments)
    rounding = 1e-14 * longest * np.linalg.norm(queries.astype(np.float64), axis=1, keepdims=True)
    gaps = np.abs(np.where(real, found.scores, 0) - np.where(real, expected.scores, 0))
    assert np.all(gaps <= rounding)
