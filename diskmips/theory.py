"""The formulas of Norm-Ranging LSH (Yan et al., 2018)."""

from __future__ import annotations

import math


def l2_collision(distance: float, r: float = 2.5) -> float:
    """F_r(d): the chance that two points `distance` apart share an L2 hash of width r."""
    if distance == 0:
        return 1.0
    ratio = r / distance
    return math.erf(ratio / math.sqrt(2)) + math.sqrt(2 / math.pi) / ratio * math.expm1(
        -(ratio**2) / 2
    )


def l2_distance(probability: float, r: float = 2.5) -> float:
    """The inverse of `l2_collision`. A probability of 0 gives a very large finite distance."""
    low, high = 1e-12 * r, 1e6 * r
    for _ in range(60):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if l2_collision(middle, r) > probability else (low, middle)
    return low
