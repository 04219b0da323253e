"""The promised recall, on queries that the build never saw."""

import numpy as np
import pytest
from oracle import SCHEMES, factors, recall
from search_cases import COUNT, ITEMS, LAYOUTS, QUERIES, measured, ranked, without

import diskmips

main_schemes = pytest.mark.parametrize("scheme", ["learned", "range-lsh"])
layouts = pytest.mark.parametrize("layout", LAYOUTS)
MANY_QUERIES = factors(1000, seed=2)


@pytest.mark.parametrize("scheme", SCHEMES)
@layouts
def test_the_default_recall(catalogues, scheme, layout):
    assert measured(catalogues(scheme, layout)) >= 0.94


@main_schemes
@pytest.mark.parametrize(("k", "count"), [(1, 600), (10, 200), (100, 60), (1000, 30)])
def test_every_target_at_every_k(catalogues, scheme, k, count):
    for target in (0.8, 0.9, 0.99):
        reached = measured(catalogues(scheme), k, queries=MANY_QUERIES[:count], recall=target)
        assert reached >= target - 0.02


@main_schemes
def test_a_lower_target_costs_less(catalogues, scheme):
    index = catalogues(scheme)
    # With few hits, the low targets all stop at the fewest buckets that can be judged.
    probes = [index.search(QUERIES, 50, recall=x).probed.mean() for x in (0.5, 0.9, 0.97)]
    assert probes[0] < probes[1] < probes[2] < COUNT / 4
    assert measured(index, recall=1) == 1


FILTER_KEYS = {
    "random": np.random.default_rng(0).random(COUNT),
    "short": np.linalg.norm(ITEMS, axis=1),
    "long": -np.linalg.norm(ITEMS, axis=1),
    "direction": ITEMS @ QUERIES[0] / np.linalg.norm(ITEMS, axis=1),
}


@main_schemes
@layouts
@pytest.mark.parametrize("key", FILTER_KEYS)
def test_recall_under_a_filter(catalogues, scheme, layout, key):
    for share in (0.95, 0.5, 0.05, 0.001):
        passing = FILTER_KEYS[key] <= np.quantile(FILTER_KEYS[key], share)
        index, allowed = catalogues(scheme, layout), np.flatnonzero(passing)
        assert measured(index, 10, passing, QUERIES[:100], allow=allowed) >= 0.94, share


@main_schemes
@layouts
def test_recall_when_each_query_excludes_its_own_best(catalogues, scheme, layout):
    seen = ranked(QUERIES)[:, :100]
    assert measured(catalogues(scheme, layout), 10, without(seen), exclude=seen) >= 0.94


@main_schemes
@pytest.mark.parametrize("way", ["tune", "sample_queries"])
def test_real_queries_set_the_effort(index_path, scheme, way):
    """These queries look nothing like the items, which vary little where the queries point."""
    spread = np.float32([1] * 12 + [0.05] * 12)
    items, queries = factors(8000) * spread, factors(1400, seed=1) / spread**2
    sample, held_out = queries[:1000], queries[1000:]
    if way == "tune":
        diskmips.build(index_path, items, scheme=scheme).tune(sample)
    else:
        diskmips.build(index_path, items, scheme=scheme, sample_queries=sample)
    index = diskmips.open(index_path)
    assert index.info()["tuned_on"] == 1000
    for target in (0.8, 0.95):
        assert recall(index.search(held_out, recall=target), items, held_out, 10) >= target - 0.01
