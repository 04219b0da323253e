"""How a vector is stored under each `dtype`.

An int8 row is a byte for each dimension and a float32 step, and stands for their product. A
negative step marks unsigned bytes. A step has 16 significant bits, so float32 holds the product.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from diskmips.items.arrays import Array

_STEP_BITS = 16
_STEP_LIMITS = 2.0**-149, 2.0**121 * 1.0078


def row_layout(dtype: str, dim: int) -> tuple[np.dtype[Any], tuple[int, ...]]:
    """The type and the shape of one row of a stored array."""
    if dtype == "int8":
        return np.dtype([("codes", "i1", (dim,)), ("step", "<f4")]), ()
    return np.dtype(dtype), (dim,)


def row_bytes(dtype: str, dim: int) -> int:
    return dim + 4 if dtype == "int8" else dim * np.dtype(dtype).itemsize


def self_product_error(dtype: str) -> float:
    """How far from 1 the product of a unit vector with its stored form can lie."""
    own = 2.0**-_STEP_BITS if dtype == "int8" else float(np.finfo(dtype).eps) / 2
    return own + float(np.finfo(np.float32).eps)


def dim_of(stored: Array) -> int:
    return int(stored["codes"].shape[1] if stored.dtype.names else stored.shape[1])


def as_floats(stored: Array) -> Array:
    """The (n, dim) values that stored rows stand for. Float rows are given as they are."""
    if not stored.dtype.names:
        return stored
    codes, steps = stored["codes"], stored["step"][:, None]
    return np.where(steps < 0, codes.view(np.uint8), codes) * np.abs(steps)


def as_int8(vectors: Array) -> Array:
    """Rows of 8-bit integers, signed or not, are kept exactly, and so are rows that this gave."""
    least, most = vectors.min(axis=1), vectors.max(axis=1)
    whole = (vectors == np.rint(vectors)).all(axis=1)
    signed = whole & (least >= -128) & (most <= 127)
    unsigned = whole & (least >= 0) & (most <= 255) & ~signed
    peaks = np.where(signed | unsigned, 127, np.maximum(most, -least)).astype(np.float64)
    scaled = vectors * (127 / peaks)[:, None]
    codes = np.rint(scaled)
    # This step keeps the vector's product with itself, so rounding does not bias its scores.
    squares, along = (np.einsum("ij,ij->i", scaled, other) for other in (scaled, codes))
    steps = peaks / 127 * np.divide(squares, along, out=np.ones(len(along)), where=along > 0)
    fractions, exponents = np.frexp(np.clip(steps, *_STEP_LIMITS))
    steps = np.ldexp(np.rint(np.ldexp(fractions, _STEP_BITS)), exponents - _STEP_BITS)
    stored = np.empty(len(vectors), row_layout("int8", vectors.shape[1])[0])
    stored["codes"] = codes.astype(np.int16).astype(np.int8)
    stored["step"] = np.where(unsigned, -steps, steps)
    return stored
