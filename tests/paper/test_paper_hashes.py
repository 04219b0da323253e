"""Each transform's identity, the rates at which its hashes collide, and the ŝ that they give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import factors

from diskmips import L2ALSH, RangeL2ALSH, RangeLSH, SignALSH, SimpleLSH, theory
from diskmips.schemes.hashed.hasher import Hasher

ITEMS = factors(40, dim=6)
NORMS = np.linalg.norm(ITEMS.astype(float), axis=1)
# A different U_j for each item, and for some their own norm.
BOUNDS = NORMS * np.resize([1, 1.1, 1.5, 4], len(ITEMS))
QUERY = 7 * factors(1, dim=6, seed=1)
SCORES = ITEMS.astype(float) @ QUERY[0] / np.linalg.norm(QUERY.astype(float))


def transformed(scheme):
    return scheme.transform_items(ITEMS, BOUNDS), scheme.transform_queries(QUERY)[0]


@pytest.mark.parametrize("scheme", [SimpleLSH(), RangeLSH()], ids=repr)
def test_simple_lsh_keeps_inner_products_on_the_unit_sphere(scheme):
    items, query = transformed(scheme)
    assert_allclose(np.linalg.norm([*items, query], axis=1), 1)
    assert_allclose(items @ query, SCORES / BOUNDS)


@pytest.mark.parametrize("scheme", [L2ALSH(), RangeL2ALSH(m=1, U=0.6)], ids=repr)
def test_l2_alsh_turns_inner_products_into_distances(scheme):
    items, query = transformed(scheme)
    m, scale = scheme.m, scheme.U / BOUNDS
    expected = 1 + m / 4 - 2 * scale * SCORES + (scale * NORMS) ** (2 ** (m + 1))
    assert_allclose(((items - query) ** 2).sum(axis=1), expected)


@pytest.mark.parametrize("scheme", [SignALSH(), SignALSH(m=3, U=0.85)], ids=repr)
def test_sign_alsh_evens_out_the_norms(scheme):
    items, query = transformed(scheme)
    m, scale = scheme.m, scheme.U / BOUNDS
    assert_allclose(items @ query, scale * SCORES)
    assert_allclose((items**2).sum(axis=1), m / 4 + (scale * NORMS) ** (2 ** (m + 1)))
    assert_allclose(np.linalg.norm(query), 1)


@pytest.mark.parametrize(
    ("kind", "options"), [(SimpleLSH, {}), (SignALSH, {}), (L2ALSH, {}), (L2ALSH, {"r": 1.0})]
)
def test_hashes_collide_as_often_as_the_formulas_say(kind, options):
    scheme = kind(bits=256, tables=128, **options)
    hasher = Hasher(scheme, scheme.draw_transform(6, np.random.default_rng(0)))
    codes = np.stack([hasher.item_codes(ITEMS, BOUNDS, t) for t in range(scheme.tables)], axis=1)
    bits = np.unpackbits(codes ^ hasher.query_codes(QUERY).view(np.uint8))
    rates = 1 - bits.reshape(len(ITEMS), -1, scheme.hash_bits).any(axis=2).mean(axis=1)
    items, query = transformed(scheme)
    if kind is L2ALSH:
        expected = [theory.l2_collision(d, scheme.r) for d in np.linalg.norm(items - query, axis=1)]
    else:
        expected = [theory.sign_collision(x @ query / np.linalg.norm(x)) for x in items]
    # Four standard errors of 32,768 hashes.
    assert_allclose(rates, expected, atol=0.011)
    assert np.ptp(expected) > 0.1


@pytest.mark.parametrize("kind", [SimpleLSH, SignALSH, L2ALSH])
def test_without_optimism_s_hat_recovers_the_score_of_a_longest_item(kind):
    scheme = kind(bits=256, epsilon=0)
    estimates = scheme.estimates_by_matches()
    query = scheme.transform_queries(np.array([[1.0, 0]]))[0]
    for score in (-0.6, 0, 0.3, 0.9):
        vector = np.array([[score, np.sqrt(1 - score**2)]])
        item = scheme.transform_items(vector, np.ones(1))[0]
        if kind is L2ALSH:
            chance = theory.l2_collision(np.linalg.norm(item - query))
        else:
            chance = theory.sign_collision(item @ query / np.linalg.norm(item))
        assert np.interp(256 * chance, range(257), estimates) == pytest.approx(score, abs=1e-3)


@pytest.mark.parametrize("kind", [RangeLSH, SignALSH, RangeL2ALSH])
def test_s_hat_rises_with_matches_and_with_optimism(kind):
    plain, hopeful = (kind(epsilon=e).estimates_by_matches() for e in (0, 0.4))
    assert np.all(np.diff(plain) > 0) and np.all(np.diff(hopeful) > 0)
    assert np.all(hopeful[:-1] > plain[:-1]) and hopeful[-1] == plain[-1]
