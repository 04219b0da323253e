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
    """The chance that two vectors share a sign under a random projection (eq. 4).

    Args:
        cosine: The cosine of the angle between the two vectors.

    Returns:
        The probability.

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> sign_collision(0)
        0.5
    """
    # A computed cosine can pass 1 by a rounding error.
    _require(abs(cosine) <= 1 + 1e-6, "cosine", cosine, "from -1 to 1")
    return 1 - math.acos(min(max(cosine, -1), 1)) / math.pi


def l2_collision(distance: float, r: float = 2.5) -> float:
    """The chance that two points share an L2 hash (eq. 3).

    Args:
        distance: The Euclidean distance between the two points.
        r: The width of an L2 hash.

    Returns:
        The probability, F_r(d).

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> round(l2_collision(1.0), 3)
        0.682
    """
    _require(0 <= distance < math.inf, "distance", distance, "finite and at least 0")
    _require(r > 0, "r", r, "positive")
    if distance == 0:
        return 1.0
    ratio = r / distance
    lost = math.sqrt(2 / math.pi) / ratio * math.expm1(-ratio * ratio / 2)
    return math.erf(ratio / math.sqrt(2)) + lost


def l2_distance(probability: float, r: float = 2.5) -> float:
    """The inverse of `l2_collision`.

    Args:
        probability: The chance that the two points share a hash.
        r: The width of an L2 hash.

    Returns:
        The distance. For a probability of 0 it is very large, but finite.

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> round(l2_distance(l2_collision(1.0)), 3)
        1.0
    """
    _require(0 <= probability <= 1, "probability", probability, "from 0 to 1")
    _require(r > 0, "r", r, "positive")
    # F depends on d / r alone.
    low, high = 1e-12, 1e6
    for _ in range(60):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if l2_collision(middle, 1) > probability else (low, middle)
    return low * r


def rho(near: float, far: float) -> float:
    """The exponent of the query time of LSH.

    Args:
        near: The chance that the query shares a hash with a near item, p1.
        far: The same for a far item, p2.

    Returns:
        log p1 / log p2.

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> rho(0.5, 0.25)
        0.5
    """
    _require(0 < near <= 1, "near", near, "above 0 and at most 1")
    _require(0 < far < 1, "far", far, "between 0 and 1")
    return abs(math.log(near) / math.log(far))


def _check_problem(s0: float, c: float, largest_norm: float = math.inf) -> None:
    _require(s0 > 0, "s0", s0, "positive")
    _require(s0 <= largest_norm, "s0", s0, f"at most the largest norm, {largest_norm:g}")
    _require(0 < c < 1, "c", c, "between 0 and 1")


def simple_lsh_rho(s0: float, c: float, largest_norm: float = 1.0) -> float:
    """Simple-LSH's ρ (eq. 9).

    Args:
        s0: The score that some item is known to reach.
        c: The share of `s0` that an answer has to reach.
        largest_norm: The largest norm of any item, U.

    Returns:
        G(c, S0 / U).

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> round(simple_lsh_rho(0.5, 0.5), 3)
        0.745
    """
    _check_problem(s0, c, largest_norm)
    return rho(sign_collision(s0 / largest_norm), sign_collision(c * s0 / largest_norm))


def range_lsh_rhos(s0: float, c: float, largest_norms: Iterable[float]) -> list[float]:
    """Range-LSH's ρ in each range.

    Args:
        s0: The score that some item is known to reach.
        c: The share of `s0` that an answer has to reach.
        largest_norms: The largest norm in each range, U_j.

    Returns:
        G(c, S0 / U_j) for each, or 0 where no item is long enough to score S0.

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> [round(x, 3) for x in range_lsh_rhos(0.5, 0.5, [1, 0.6, 0.4])]
        [0.745, 0.457, 0.0]
    """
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
    """L2-ALSH's ρ, for norms of at most 1 (eq. 7).

    As printed, the equation gives the near item a norm of S0, the least that it can have. For a
    bound that covers every norm up to 1, use `range_l2_alsh_rho` with `norms=(0, 1)`.

    Args:
        s0: The score that some item is known to reach.
        c: The share of `s0` that an answer has to reach.
        m: How many powers of the norm are appended to an item.
        U: The norm to which the longest item is shrunk.
        r: The width of an L2 hash.

    Returns:
        The exponent.

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> round(l2_alsh_rho(0.5, 0.5), 3)
        0.805
    """
    _check_problem(s0, c, 1)
    _check_l2(m, U)
    return _l2_rho(s0, c, (0, s0), m, U, r)


def range_l2_alsh_rho(
    s0: float, c: float, norms: tuple[float, float], m: int = 3, U: float = 0.83, r: float = 2.5
) -> float:
    """L2-ALSH's ρ within one range (eq. 13).

    Args:
        s0: The score that some item is known to reach.
        c: The share of `s0` that an answer has to reach.
        norms: The smallest and the largest norm in the range.
        m: How many powers of the norm are appended to an item.
        U: The norm to which the longest item is shrunk.
        r: The width of an L2 hash.

    Returns:
        The exponent, or 0 where no item is long enough to score S0.

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> round(range_l2_alsh_rho(0.5, 0.5, (0.5, 0.6)), 3)
        0.584
    """
    _check_problem(s0, c)
    _check_l2(m, U)
    _require(0 <= norms[0] <= norms[1], "norms", norms, "a smallest and a largest norm")
    return 0.0 if norms[1] < s0 else _l2_rho(s0, c, norms, m, U / norms[1], r)


class L2Parameters(NamedTuple):
    """What `best_l2_alsh` returns.

    Attributes:
        rho: The least exponent on the grid.
        m, U, r: The options that give it.

    Example:
        >>> best_l2_alsh(0.5, 0.5, m=[3], U=[0.8], r=[2.5])[1:]
        (3, 0.8, 2.5)
    """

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
    """Search a grid for the options of L2-ALSH that give the least ρ.

    Args:
        s0: The score that some item is known to reach.
        c: The share of `s0` that an answer has to reach.
        norms: A range's smallest and largest norm, for eq. 13. Without them, eq. 7 is used.
        m: The values of m to try.
        U: The values of U to try.
        r: The values of r to try.

    Returns:
        That ρ, with its m, U and r.

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> best_l2_alsh(0.5, 0.5, m=[2, 3], U=[0.8], r=[2.5]).m
        2
    """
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
    """What `theorem_conditions` returns.

    Attributes:
        rho: Simple-LSH's exponent.
        rho_star: The largest ρ_j below it, or 0 if there is none.
        alpha: There are n^alpha ranges.
        beta: n^beta of them hold an item of the largest norm.

    Example:
        >>> TheoremConditions(rho=0.8, rho_star=0.6, alpha=0.3, beta=0).holds
        True
    """

    rho: float
    rho_star: float
    alpha: float
    beta: float

    @property
    def alpha_limit(self) -> float:
        """`alpha` has to lie below this."""
        return min(self.rho, (self.rho - self.rho_star) / (1 - self.rho_star))

    @property
    def beta_limit(self) -> float:
        """`beta` has to lie below this."""
        return self.alpha * self.rho

    @property
    def holds(self) -> bool:
        """Whether Theorem 1 gives Range-LSH the lower bound on query time. It is not necessary."""
        return 0 < self.alpha < self.alpha_limit and self.beta < self.beta_limit


def theorem_conditions(norms: ArrayLike, ranges: int, s0: float, c: float) -> TheoremConditions:
    """Work out the conditions of Theorem 1 for a set of items.

    Args:
        norms: The norm of every item.
        ranges: How many ranges of equal counts there are.
        s0: The score that some item is known to reach.
        c: The share of `s0` that an answer has to reach.

    Returns:
        The exponents, and whether the conditions hold.

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> theorem_conditions(np.linspace(0.1, 1, 10_000), 16, 0.5, 0.5).alpha < 1
        True
    """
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
