"""Answers that can be checked by eye, and awkward data, under every scheme."""

import numpy as np
import pytest
from oracle import SCHEMES, factors, recall, true_scores
from search_cases import COUNT, ITEMS, LAYOUTS, QUERIES, measured

import diskmips
from diskmips.limits import SCANNED_WHOLE

schemes = pytest.mark.parametrize("scheme", SCHEMES)
BUCKETED = SCANNED_WHOLE + 1
sizes = pytest.mark.parametrize("count", [0, BUCKETED], ids=["whole", "bucketed"])


def padded(items, count):
    """With items that score far below them for any query of positive values."""
    fillers = -200 - 50 * np.random.default_rng(0).random((count, 2))
    return np.vstack([items, fillers])


@schemes
@sizes
def test_the_longest_wins_and_not_the_nearest(index_path, scheme, count):
    index = diskmips.build(index_path, padded([(1, 0), (10, 1), (0, 1)], count), scheme=scheme)
    hits = index.search([1, 0], k=3)
    assert (hits.ids.tolist(), hits.scores.tolist()) == ([1, 0, 2], [10, 1, 0])


@schemes
@sizes
def test_scores_scale_with_the_query(index_path, scheme, count):
    index = diskmips.build(index_path, padded([(3, 4), (-1, -2)], count), scheme=scheme)
    assert index.search([[2, 1], [200, 100]], k=2).scores.tolist() == [[10, -4], [1000, -400]]


@schemes
@pytest.mark.parametrize("count", [3, 50_000])
def test_the_shortest_win_when_all_scores_are_negative(index_path, scheme, count):
    items = np.zeros((count, 2))
    items[:, 0] = [-1, -5, *np.linspace(-100, -1000, count - 2)]
    index = diskmips.build(index_path, items, scheme=scheme)
    for effort in ({}, {"exact": True}):
        assert index.search([1, 0], k=2, **effort).scores.tolist() == [-1, -5]


@schemes
@sizes
def test_min_score_keeps_a_score_that_equals_it(index_path, scheme, count):
    items = padded([(2, 0), (0, 1), (-1, 0), (-3, 0)], count)
    index = diskmips.build(index_path, items, scheme=scheme)
    for k in (10, None):
        assert index.search([1, 0], k, min_score=-1).scores.tolist() == [2, 0, -1]


@schemes
def test_recall_rises_with_the_probe_and_ends_at_one(catalogues, scheme):
    index = catalogues(scheme)
    recalls = [measured(index, queries=QUERIES[:50], probe=n) for n in (10, 150, 2000, COUNT)]
    assert recalls == sorted(recalls) and recalls[0] < recalls[1] < recalls[-1] == 1


def repeated(items):
    return np.repeat(items[::50], 50, axis=0)


def half_zero(items):
    return items * (np.arange(len(items)) % 2)[:, None]


def wild_norms(items):
    return items * np.logspace(-30, 30, len(items))[:, None]


AWKWARD = {
    "far": lambda items: items + 1e4,
    "huge": lambda items: items * 1e36,
    "tiny": lambda items: items * 1e-38,
    "zero": np.zeros_like,
    "equal": np.ones_like,
    "repeated": repeated,
    "half zero": half_zero,
    "wild norms": wild_norms,
}


@schemes
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_items_get_the_promised_recall(index_path, scheme, kind):
    for count in (100, 2500):
        items = AWKWARD[kind](factors(count, 8)).astype(np.float32)
        queries = factors(10 + count // 8, 8, seed=1)
        queries[0], queries[1], queries[2] = 0, queries[1] * 1e36, queries[2] * 1e-38
        index = diskmips.build(index_path, items, scheme=scheme, overwrite=True)
        assert recall(index.search(queries), items, queries, 10) >= 0.93
        assert recall(index.search(queries[:3], probe=50), items, queries[:3], 10) >= 1 / 3
        assert recall(index.search(queries, exact=True), items, queries, 10) == 1


@pytest.mark.parametrize("scheme", ["learned", "range-lsh"])
@pytest.mark.parametrize("ratio", [1e-30, 1e-3, 1e30])
def test_segments_of_very_different_norms(index_path, scheme, ratio):
    """All scores are negative for half the queries, so the segment of short items matters too."""
    old, new = np.abs(factors(6000, 8)), np.abs(factors(2500, 8)) * np.float32(ratio)
    index = diskmips.build(index_path, old, scheme=scheme)
    index.add(new)
    queries = np.abs(factors(100, 8, seed=1)) * np.float32([1, -1] * 50)[:, None]
    assert recall(index.search(queries), np.vstack([old, new]), queries, 10) >= 0.93


@schemes
@pytest.mark.parametrize("layout", LAYOUTS)
def test_exact_search_equals_the_oracle(catalogues, scheme, layout):
    for k, count in (1, 70), (10, 1), (1000, 5):
        assert measured(catalogues(scheme, layout), k, queries=QUERIES[:count], exact=True) == 1


@pytest.mark.parametrize("scheme", ["learned", "range-lsh"])
@pytest.mark.parametrize("effort", [{}, {"probe": 300}, {"exact": True}], ids=str)
def test_a_batch_equals_its_queries_at_any_thread_count(catalogues, scheme, effort):
    index = catalogues(scheme, "changed")
    alone = [index.search(query, **effort) for query in QUERIES]
    # Under a recall, a large batch is judged as a whole, and a small one query by query.
    for queries in QUERIES[:20], QUERIES:
        expected = alone[: len(queries)]
        if not effort and len(queries) > 20:
            expected = index.search(queries, threads=1)
        for threads in (1, 2, 5, 10**30):
            batch = index.search(queries, threads=threads, **effort)
            np.testing.assert_array_equal(batch.ids, [hits.ids for hits in expected])
            np.testing.assert_array_equal(batch.scores, [hits.scores for hits in expected])


@pytest.mark.parametrize("scheme", ["learned", "range-lsh"])
@pytest.mark.parametrize("k", [None, 40])
def test_min_score_returns_what_reaches_it(catalogues, scheme, k):
    index, queries = catalogues(scheme, "changed"), QUERIES[:60]
    reaching = true_scores(ITEMS, queries) >= 55
    counts = np.minimum(reaching.sum(axis=1), k or COUNT)
    assert counts.min() < 10 and counts.max() >= (k or 200)
    exact = index.search(queries, k, min_score=55, exact=True)
    assert exact.ids.shape == (60, counts.max())
    assert recall(exact, ITEMS, queries, k or COUNT, qualifying=reaching) == 1
    probed = index.search(queries, k, min_score=55)
    assert all(own.scores.min(initial=55) >= 55 for own in probed)
    shared = sum(np.isin(a.ids, b.ids).sum() for a, b in zip(probed, exact, strict=True))
    assert shared >= 0.93 * counts.sum()


def test_min_score_at_its_ends(ladder):
    assert ladder.search([1, 0], None, min_score=-np.inf).counts == 10
    assert ladder.search([1, 0], None, min_score=np.inf).counts == 0
    assert ladder.search([[1, 0], [2, 0]], None, min_score=100).ids.shape == (2, 0)


@schemes
def test_cosine_ignores_lengths(index_path, scheme):
    items, queries = factors(2500), factors(100, seed=1)
    index = diskmips.build(index_path, items * 1e20, scheme=scheme, metric="cosine")
    cosines = true_scores(*(x / np.linalg.norm(x, axis=1, keepdims=True) for x in (items, queries)))
    best = -np.sort(-cosines)[:, :10]
    np.testing.assert_allclose(index.search(queries * 1e-20, exact=True).scores, best, atol=1e-6)
    assert np.mean(index.search(queries).scores >= best[:, -1:] - 1e-6) >= 0.93
    assert not index.search(np.zeros(24)).scores.any()
    np.testing.assert_allclose(np.linalg.norm(index.get([0, 7]), axis=1), 1, atol=1e-6)


@schemes
def test_float16_scores_are_exact_for_the_stored_vectors(index_path, scheme):
    items, queries = factors(2500), factors(100, seed=1)
    index = diskmips.build(index_path, items, scheme=scheme, dtype="float16")
    stored = items.astype(np.float16)
    np.testing.assert_array_equal(index.get(range(2500)), stored)
    assert recall(index.search(queries), stored, queries, 10) >= 0.93
    assert recall(index.search(queries, probe=2499), stored, queries, 10) >= 0.99
    assert recall(index.search(queries, exact=True), stored, queries, 10) == 1


@schemes
def test_float16_refuses_what_would_be_infinite(index_path, scheme):
    items = np.ones((5, 2))
    items[2:4, 1] = 65504, 70000
    with pytest.raises(diskmips.InputError, match=r"row 3\b.*float16"):
        diskmips.build(index_path, items, scheme=scheme, dtype="float16")
    assert not index_path.exists()
