"""The contents of each LMDB entry of a learned segment, made from its plain sketches."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import Frame, SegmentArrays, block_bytes, blocks_for
from diskmips.kernels.outlines import axis_of, pack_outlined, sketch_rows
from diskmips.kernels.twin.transform import rotate
from diskmips.progress import stage
from diskmips.schemes.learned.guests import HostFinder
from diskmips.schemes.scheme import NewSegment
from diskmips.storage.arrays import ArrayWriter
from diskmips.storage.sorting import sorted_stream

# As a multiple of the mean bucket: a bucket is held in memory whole, and scanned whole.
_MOST_GUESTS = 16


def plain_blocks(arrays: SegmentArrays, width: int) -> Iterator[Array]:
    size = block_bytes(width)
    for offset, count, _ in arrays.directory.tolist():
        yield arrays.values[offset : offset + blocks_for(count) * size].reshape(-1, size)


def choose_guests(
    new: NewSegment, finder: HostFinder, least_distance: float, buckets: int
) -> list[Array]:
    """The rows of each bucket's guests, mapped from a spilled file."""
    count, spill = new.staged.count, new.staged.spill
    sizes = np.zeros(buckets, np.int64)
    with stage(new.settings.progress, "Choosing guests", count) as advance:

        def keys() -> Iterator[Array]:
            done = 0
            for rows, hosts, _ in finder.find(None, least_distance):
                np.add.at(sizes, hosts, 1)
                advance(-done + (done := int(rows.max(initial=done))))
                yield hosts.astype(np.uint64) << 32 | rows.astype(np.uint64)

        by_host = ArrayWriter(spill / "guests", "<u4", lasting=False)
        for piece in sorted_stream(keys(), spill, new.settings.memory):
            by_host.append(piece.astype(np.uint32))
    most = _MOST_GUESTS * count // buckets
    return [
        rows[:: len(rows) // most + 1] for rows in np.split(by_host.read(), np.cumsum(sizes)[:-1])
    ]


def bucket_axes(frame: Frame, centroids: tuple[Array, Array]) -> Iterator[tuple[Array, float]]:
    (centre,) = rotate(frame.centre[None], frame.signs)
    return (axis_of(levels * step, centre) for levels, step in zip(*centroids, strict=True))


def outlined_contents(
    new: NewSegment,
    arrays: SegmentArrays,
    frame: Frame,
    centroids: tuple[Array, Array],
    guests: list[Array],
) -> Iterator[bytes]:
    width, axes = frame.signs.shape[1], bucket_axes(frame, centroids)
    hosted = _guest_sketches(new, arrays, frame, centroids, guests)
    for blocks, count, rows in zip(
        plain_blocks(arrays, width), arrays.directory["count"].tolist(), guests, strict=True
    ):
        sketches = sketch_rows(blocks, count)
        entries = np.vstack([sketches, next(hosted)]) if len(rows) else sketches
        yield pack_outlined(entries, rows, next(axes)[0])


def _guest_sketches(
    new: NewSegment,
    arrays: SegmentArrays,
    frame: Frame,
    centroids: tuple[Array, Array],
    guests: list[Array],
) -> Iterator[Array]:
    """For each bucket that has guests."""
    settings, sizes = new.settings, np.array([len(rows) for rows in guests])
    hosts = np.flatnonzero(sizes)
    for first, last in in_pieces(sizes[hosts], frame.signs.shape[1], settings.batch_bytes):
        own = hosts[first:last]
        rows = np.concatenate([guests[host] for host in own], dtype=np.int64)
        starts, given = np.append(0, np.cumsum(sizes[own])), (centroids[0][own], centroids[1][own])
        sketches = settings.kernel.encode(
            frame, arrays.vectors, rows, starts, settings.threads, given
        )
        yield from map(
            sketch_rows, np.split(sketches.blocks, sketches.first_blocks[1:-1]), sizes[own]
        )


def in_pieces(sizes: Array, width: int, piece_bytes: int) -> Iterator[tuple[int, int]]:
    """Runs of buckets whose sketches take about so many bytes."""
    pieces = np.cumsum(blocks_for(sizes)) * block_bytes(width) // piece_bytes
    return itertools.pairwise([0, *(np.flatnonzero(np.diff(pieces)) + 1), len(sizes)])
