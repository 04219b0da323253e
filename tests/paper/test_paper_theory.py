"""The formulas, against values from numerical integration and from explicit vectors."""

import math

import numpy as np
import pytest
from pytest import approx

from diskmips import InputError, theory


def test_sign_collision_is_the_share_of_a_half_turn_left():
    cosines = [1, 0.5, 0, -0.5, -1, 1 + 1e-9]
    assert list(map(theory.sign_collision, cosines)) == approx([1, 2 / 3, 0.5, 1 / 3, 0, 1])


@pytest.mark.parametrize(
    ("distance", "r", "integral"),
    [(1, 2.5, 0.68244949), (0.5, 1, 0.60954842), (3, 2.5, 0.31447027)],
)
def test_l2_collision_equals_the_integral_that_defines_it(distance, r, integral):
    assert theory.l2_collision(distance, r) == approx(integral)
    assert theory.l2_distance(integral, r) == approx(distance)


def test_l2_collision_at_its_ends():
    assert theory.l2_collision(0) == theory.l2_collision(1e-200) == 1
    assert theory.l2_collision(1e9) == approx(2.5e-9 / math.sqrt(2 * math.pi))
    assert theory.l2_distance(1) == approx(0, abs=1e-9)
    assert 1e5 < theory.l2_distance(0) < math.inf


def test_simple_lsh_rho():
    # Angles of 45° and 60°.
    half = math.sqrt(0.5)
    assert theory.simple_lsh_rho(half, half) == approx(math.log(3 / 4) / math.log(2 / 3))
    assert theory.simple_lsh_rho(2, 0.5, largest_norm=4) == approx(0.745361)
    assert theory.simple_lsh_rho(1, 0.5) == 0


def test_shorter_ranges_have_a_smaller_rho():
    rhos = theory.range_lsh_rhos(2, 0.5, [40, 4, 2.1, 1.9, 0])
    assert rhos[1] == approx(0.745361)
    assert 1 > rhos[0] > rhos[1] > rhos[2] > rhos[3] == rhos[4] == 0


def test_l2_alsh_rho():
    assert theory.l2_alsh_rho(0.9, 0.5) == approx(0.46932296)
    assert theory.l2_alsh_rho(0.5, 0.7, m=2, U=0.7, r=1.5) == approx(0.88335251)


def test_ranged_l2_alsh_rho():
    # From P and Q of a near item of norm 2 and a far one of norm 1.8.
    assert theory.range_l2_alsh_rho(1.5, 0.5, (1.8, 2)) == approx(0.65955533)
    assert theory.range_l2_alsh_rho(1.5, 0.5, (1, 1.4)) == 0
    assert theory.range_l2_alsh_rho(0.5, 0.5, (0.4, 0.5)) < theory.l2_alsh_rho(0.5, 0.5)


def test_the_grid_search_finds_the_least_rho():
    grid = {"m": [1, 3], "U": [0.6, 0.83], "r": [1, 2.5]}
    every = [
        theory.l2_alsh_rho(0.9, 0.5, m, U, r) for m in (1, 3) for U in (0.6, 0.83) for r in (1, 2.5)
    ]
    best = theory.best_l2_alsh(0.9, 0.5, **grid)
    assert best.rho == min(every) == theory.l2_alsh_rho(0.9, 0.5, best.m, best.U, best.r)


def test_the_recommended_l2_parameters_are_close_to_the_best():
    best = theory.best_l2_alsh(0.8, 0.7, (0, 1))
    assert (best.m, best.U) == (3, 0.83)
    assert best.rho < theory.range_l2_alsh_rho(0.8, 0.7, (0, 1)) < best.rho + 0.02


def test_theorem_1_holds_for_a_long_tail():
    norms = np.append(np.linspace(0.1, 1, 9_999), 8)
    found = theory.theorem_conditions(np.random.default_rng(0).permutation(norms), 10, 0.5, 0.5)
    rho, rho_star = (theory.simple_lsh_rho(0.5, 0.5, norm) for norm in (8, norms[-1001]))
    assert found == approx((rho, rho_star, 0.25, 0))
    assert found.alpha_limit == approx((rho - rho_star) / (1 - rho_star))
    assert found.beta_limit == approx(rho / 4)
    assert found.holds


@pytest.mark.parametrize(
    ("norms", "ranges"),
    [(np.ones(100), 10), (np.linspace(0.9, 1, 100), 50), (np.linspace(0, 1, 100), 1)],
    ids=["equal norms", "too many ranges", "one range"],
)
def test_theorem_1_does_not_apply(norms, ranges):
    assert not theory.theorem_conditions(norms, ranges, 0.5, 0.5).holds


@pytest.mark.parametrize(
    ("function", "arguments", "named"),
    [
        (theory.sign_collision, (1.1,), "cosine"),
        (theory.l2_collision, (-1,), "distance"),
        (theory.l2_collision, (1, 0), "r"),
        (theory.l2_distance, (math.nan,), "probability"),
        (theory.rho, (0.9, 1), "far"),
        (theory.simple_lsh_rho, (2, 0.5), "s0"),
        (theory.simple_lsh_rho, (0.5, 1), "c"),
        (theory.l2_alsh_rho, (0.5, 0.5, 0), "m"),
        (theory.l2_alsh_rho, (0.5, 0.5, 3, 1), "U"),
        (theory.range_l2_alsh_rho, (0.5, 0.5, (2, 1)), "norms"),
        (theory.theorem_conditions, ([1, 2], 3, 0.5, 0.5), "ranges"),
        (theory.theorem_conditions, ([1, math.nan], 1, 0.5, 0.5), "norms"),
        (theory.theorem_conditions, (np.ones((3, 2)), 1, 0.5, 0.5), "shape"),
    ],
)
def test_a_value_outside_the_formula_is_named(function, arguments, named):
    with pytest.raises(InputError, match=rf"\b{named} must be"):
        function(*arguments)
