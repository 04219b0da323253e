"""The formulas of Norm-Ranging LSH (Yan et al., 2018). Equation numbers are the paper's.

The problem throughout: if some item scores `s0` or more with a unit query, find one that scores
`c * s0` or more. LSH solves it in O(n^ρ log n) time, so a smaller ρ is better, and a ρ of 1 or
more promises nothing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from diskmips.errors import InputError

_GRID_M = range(1, 7)
_GRID_U = tuple(step / 100 for step in range(50, 100))
_GRID_R = tuple(step / 4 for step in range(2, 21))

__all__ = [
    "L2Parameters",
    "TheoremConditions",
    "best_l2_alsh",
    "l2_alsh_rho",
    "l2_collision",
    "l2_distance",
    "range_l2_alsh_rho",
    "range_lsh_rhos",
    "rho",
    "sign_collision",
    "simple_lsh_rho",
    "theorem_conditions",
]


def _require(holds: bool, name: str, value: object, words: str) -> None:
    if not holds:
        raise InputError(f"{name} must be {words}, not {value!r}.")


def sign_collision(cosine: float) -> float:
    """Eq. 4: the chance that two vectors at that cosine share a sign under a random projection."""
    # A computed cosine can pass 1 by a rounding error.
    _require(abs(cosine) <= 1 + 1e-6, "cosine", cosine, "from -1 to 1")
    return 1 - math.acos(min(max(cosine, -1), 1)) / math.pi


def l2_collision(distance: float, r: float = 2.5) -> float:
    """Eq. 3, F_r(d): the chance that two points `distance` apart share an L2 hash of width r."""
    _require(0 <= distance < math.inf, "distance", distance, "finite and at least 0")
    _require(r > 0, "r", r, "positive")
    if distance == 0:
        return 1.0
    ratio = r / distance
    lost = math.sqrt(2 / math.pi) / ratio * math.expm1(-ratio * ratio / 2)
    return math.erf(ratio / math.sqrt(2)) + lost


def l2_distance(probability: float, r: float = 2.5) -> float:
    """The inverse of `l2_collision`. A probability of 0 gives a very large finite distance."""
    _require(0 <= probability <= 1, "probability", probability, "from 0 to 1")
    _require(r > 0, "r", r, "positive")
    # F depends on d / r alone.
    low, high = 1e-12, 1e6
    for _ in range(60):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if l2_collision(middle, 1) > probability else (low, middle)
    return low * r


def rho(near: float, far: float) -> float:
    """log p1 / log p2, from the collision probabilities of a near and of a far item."""
    _require(0 < near <= 1, "near", near, "above 0 and at most 1")
    _require(0 < far < 1, "far", far, "between 0 and 1")
    return abs(math.log(near) / math.log(far))


def _check_problem(s0: float, c: float, largest_norm: float = math.inf) -> None:
    _require(s0 > 0, "s0", s0, "positive")
    _require(s0 <= largest_norm, "s0", s0, f"at most the largest norm, {largest_norm:g}")
    _require(0 < c < 1, "c", c, "between 0 and 1")


def simple_lsh_rho(s0: float, c: float, largest_norm: float = 1.0) -> float:
    """Eq. 9: G(c, S0 / U), where U is the largest norm."""
    _check_problem(s0, c, largest_norm)
    return rho(sign_collision(s0 / largest_norm), sign_collision(c * s0 / largest_norm))


def range_lsh_rhos(s0: float, c: float, largest_norms: Iterable[float]) -> list[float]:
    """ρ_j = G(c, S0 / U_j) for each range. It is 0 where no item is long enough to score S0."""
    _check_problem(s0, c)
    return [0.0 if norm < s0 else simple_lsh_rho(s0, c, norm) for norm in largest_norms]


def _l2_rho(
    s0: float, c: float, norms: tuple[float, float], m: int, scale: float, r: float
) -> float:
    def collision(score: float, norm: float) -> float:
        squared = 1 + m / 4 - 2 * scale * score + (scale * norm) ** (2 ** (m + 1))
        return l2_collision(math.sqrt(max(squared, 0)), r)

    return rho(collision(s0, norms[1]), collision(c * s0, norms[0]))


def _check_l2(m: int, U: float) -> None:
    _require(m in range(1, 17), "m", m, "a whole number from 1 to 16")
    _require(0 < U < 1, "U", U, "between 0 and 1")


def l2_alsh_rho(s0: float, c: float, m: int = 3, U: float = 0.83, r: float = 2.5) -> float:
    """Eq. 7, for norms of at most 1.

    As printed it gives the near item a norm of S0, the least that it can have. For a bound that
    covers every norm up to 1, use `range_l2_alsh_rho` with `norms=(0, 1)`.
    """
    _check_problem(s0, c, 1)
    _check_l2(m, U)
    return _l2_rho(s0, c, (0, s0), m, U, r)


def range_l2_alsh_rho(
    s0: float, c: float, norms: tuple[float, float], m: int = 3, U: float = 0.83, r: float = 2.5
) -> float:
    """Eq. 13, for the range whose norms lie between `norms`, scaled so that the largest is U.

    It is 0 where no item is long enough to score S0.
    """
    _check_problem(s0, c)
    _check_l2(m, U)
    _require(0 <= norms[0] <= norms[1], "norms", norms, "a smallest and a largest norm")
    return 0.0 if norms[1] < s0 else _l2_rho(s0, c, norms, m, U / norms[1], r)


class L2Parameters(NamedTuple):
    rho: float
    m: int
    U: float
    r: float


def best_l2_alsh(
    s0: float,
    c: float,
    norms: tuple[float, float] | None = None,
    *,
    m: Iterable[int] = _GRID_M,
    U: Iterable[float] = _GRID_U,
    r: Iterable[float] = _GRID_R,
) -> L2Parameters:
    """The point of the grid with the least ρ: by eq. 7, or by eq. 13 for a range's `norms`."""
    grid = list(itertools.product(m, U, r))
    _require(bool(grid), "the grid", grid, "one value or more for each of m, U and r")
    return min(
        L2Parameters(
            l2_alsh_rho(s0, c, *point)
            if norms is None
            else range_l2_alsh_rho(s0, c, norms, *point),
            *point,
        )
        for point in grid
    )


class TheoremConditions(NamedTuple):
    """There are n^alpha ranges, and n^beta of them hold an item of the largest norm.

    `rho` is Simple-LSH's, and `rho_star` the largest ρ_j below it, or 0 if there is none.
    """

    rho: float
    rho_star: float
    alpha: float
    beta: float

    @property
    def alpha_limit(self) -> float:
        return min(self.rho, (self.rho - self.rho_star) / (1 - self.rho_star))

    @property
    def beta_limit(self) -> float:
        return self.alpha * self.rho

    @property
    def holds(self) -> bool:
        """Whether Theorem 1 gives Range-LSH the lower bound on query time. It is not necessary."""
        return 0 < self.alpha < self.alpha_limit and self.beta < self.beta_limit


def theorem_conditions(norms: ArrayLike, ranges: int, s0: float, c: float) -> TheoremConditions:
    """The conditions of Theorem 1, for items of those norms in that many percentile ranges."""
    lengths = np.asarray(norms, np.float64)
    count = lengths.size
    _require(lengths.ndim == 1 and count > 1, "the norms' shape", lengths.shape, "(n,) with n > 1")
    if not np.all(np.isfinite(lengths) & (lengths >= 0)):
        raise InputError("The norms must be finite and at least 0.")
    _require(ranges in range(1, count + 1), "ranges", ranges, f"a whole number from 1 to {count}")
    firsts = -(-np.arange(int(ranges)) * count // int(ranges))
    largest_norms = np.sort(lengths)[::-1][firsts].tolist()
    shorter = [norm for norm in largest_norms if norm < largest_norms[0]]
    return TheoremConditions(
        rho=simple_lsh_rho(s0, c, largest_norms[0]),
        rho_star=max(range_lsh_rhos(s0, c, shorter), default=0.0),
        alpha=math.log(ranges, count),
        beta=math.log(ranges - len(shorter), count),
    )
