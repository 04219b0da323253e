"""NumPy twins of csrc/transform_loops.h, and the sketch block's layout."""

from __future__ import annotations

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import BLOCK, SKETCH_STEP, Frame, blocks_for
from diskmips.kernels.stored import as_floats


def rotate(vectors: Array, signs: Array) -> Array:
    """(n, dim) vectors, padded with zeros and turned by the rotation that `signs` stands for."""
    count, dim = vectors.shape
    width = signs.shape[1]
    size = 1 << (width.bit_length() - 1)
    # A row for each dimension, so that every step below works on long contiguous runs.
    columns = np.zeros((width, count), np.float32)
    columns[:dim] = vectors.T
    for turn, flips in enumerate(signs):
        if turn == len(signs) - 1:
            _mix(columns, width // 2)
        columns *= flips[:, None]
        for stage in range(size.bit_length() - 1):
            _mix(columns[width - size :] if turn % 2 else columns[:size], 1 << stage)
    return np.ascontiguousarray(columns.T)


def _mix(columns: Array, stride: int) -> None:
    pairs = columns.reshape(len(columns) // (2 * stride), 2, -1)
    pairs[:, 0], pairs[:, 1] = pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]
    pairs *= np.float32(0.5**0.5)


def in_frame(vectors: Array, frame: Frame) -> Array:
    scaled = (as_floats(vectors).astype(np.float64) * frame.scale).astype(np.float32)
    return rotate(scaled - frame.centre, frame.signs)


def quantize(vectors: Array, limit: int) -> tuple[Array, Array]:
    """Each row as int8 levels within ±limit, and its step."""
    peaks = np.abs(vectors).max(axis=1)
    usable = peaks > 1e-30
    inverse = np.divide(np.float32(limit), peaks, out=np.zeros_like(peaks), where=usable)
    levels = np.floor(vectors * inverse[:, None] + np.float32(0.5)).astype(np.int8)
    return levels, peaks * usable / np.float32(limit)


def pack_sketches(residuals: Array) -> Array:
    """Blocks of 16 items: 4-bit codes interleaved by 4 dimensions, then a factor each."""
    count, width = residuals.shape
    squared = np.square(residuals, dtype=np.float64).sum(axis=1)
    usable = squared > 1e-36
    inverse = np.sqrt(np.divide(width, squared, out=np.zeros(count), where=usable)) / SKETCH_STEP
    codes = np.zeros((blocks_for(count) * BLOCK, width), np.uint8)
    codes[:count] = np.clip(residuals * inverse.astype(np.float32)[:, None] + 8, 0, 15)
    factors = np.zeros(len(codes), np.float32)
    along = (residuals * (codes[:count] - 7.5)).sum(axis=1)
    factors[:count] = np.divide(squared, along, out=np.zeros(count), where=usable)
    groups = codes.reshape(-1, BLOCK, width // 8, 2, 4).transpose(0, 2, 3, 1, 4)
    packed = (groups[:, :, 0] | groups[:, :, 1] << 4).reshape(len(groups), -1)
    return np.hstack([packed, factors.reshape(-1, BLOCK).view(np.uint8)])


def unpack_sketches(blocks: Array, width: int) -> tuple[Array, Array]:
    """The codes (slots, width) and factors (slots,) of `pack_sketches`."""
    packed = blocks[:, : width * 8].reshape(-1, width // 8, BLOCK, 4).transpose(0, 2, 1, 3)
    codes = np.concatenate([packed & 15, packed >> 4], axis=3).reshape(-1, width)
    return codes, blocks[:, width * 8 :].copy().view(np.float32).ravel()


def unpack_sketch_rows(rows: Array) -> tuple[Array, Array]:
    """The same for sketches that each lie whole in a row of bytes."""
    packed = rows[:, :-4].reshape(len(rows), -1, 4)
    codes = np.concatenate([packed & 15, packed >> 4], axis=2).reshape(len(rows), -1)
    return codes, rows[:, -4:].copy().view(np.float32).ravel()
