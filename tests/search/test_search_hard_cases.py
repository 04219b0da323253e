"""The promised recall where the calibration says nothing: other queries, filters and histories."""

import numpy as np
import pytest
from oracle import factors, recall, true_scores

import diskmips
from diskmips.schemes.learned import buckets, layout
from diskmips.schemes.learned.trial import Verdict
from tools.bench.hard_cases import CASES, Case, Size

HASHED_CASES = ["longest 5%: delete", "copies: 16 dimensions, noise 0", "far adds"]


def delivered(case, k=10, singles=100, **effort):
    """The recall of a batch, and of its first queries sent one a call."""
    hits = case.index.search(case.queries, k, **case.filters, **effort)
    alone = [
        case.index.search(query, k, **case.filters_of(place), **effort)
        for place, query in enumerate(case.queries[:singles])
    ]
    shape = len(case.queries), len(case.items)
    mask = np.broadcast_to(True if case.qualifying is None else case.qualifying, shape)
    return (
        recall(hits, case.items, case.queries, k, qualifying=mask),
        recall(alone, case.items, case.queries[:singles], k, qualifying=mask[:singles]),
    )


@pytest.mark.parametrize(
    ("name", "scheme"),
    [(name, "learned") for name in CASES if "own cluster" not in name]
    + [(name, "range-lsh") for name in HASHED_CASES],
)
def test_a_hard_case(index_path, name, scheme):
    batch, single = delivered(CASES[name](Size(index_path, 10_000, 300, scheme)))
    assert batch >= 0.94 and single >= 0.93


@pytest.mark.parametrize("way", ["where", "exclude for each"])
def test_cosine_with_the_own_cluster_hidden(index_path, way):
    case = CASES[f"own cluster: {way}"](Size(index_path, 10_000, 300))
    hits = case.index.search(case.queries, **case.filters)
    best = case.index.search(case.queries, exact=True, **case.filters)
    assert np.mean(hits.scores >= best.scores[:, -1:]) >= 0.94


def unit(vectors):
    return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.float32)


def drawn(rng, shape, count, dim):
    """Every call with one shape and dimension draws from the same clusters."""
    own, noise = np.random.default_rng(dim), rng.standard_normal((count, dim))
    centres = own.standard_normal((60, dim))[rng.integers(60, size=count)]
    makers = {
        "round": lambda: unit(noise),
        "long-tailed": lambda: (centres + noise) * rng.lognormal(0, 0.5, (count, 1)),
        "tight clusters": lambda: centres + 0.15 * noise,
        "weak clusters": lambda: unit(0.5 * centres + noise),
        "uneven dimensions": lambda: (centres + noise) * 0.8 ** np.arange(dim),
        "far from the origin": lambda: centres + noise + 20,
        "sparse and positive": lambda: np.maximum(centres + noise - 1, 0),
        "copies": lambda: (centres + noise)[rng.integers(count // 10 + 1, size=count)],
    }
    return makers[shape]().astype(np.float32)


SHAPES = (
    "round", "long-tailed", "tight clusters", "weak clusters", "uneven dimensions",
    "far from the origin", "sparse and positive", "copies",
)  # fmt: skip


def some_items(rng, items, share):
    """A mask that keeps that share: at random, by norm, or by side."""
    norms, direction = np.linalg.norm(items, axis=1), rng.standard_normal(items.shape[1])
    keys = [rng.random(len(items)), norms, -norms, items @ direction][rng.integers(4)]
    return keys.argsort().argsort() < share * len(items)


def some_queries(rng, shape, items, count):
    own, picked = drawn(rng, shape, count, items.shape[1]), rng.choice(items, (5, count))
    random = rng.standard_normal(own.shape)
    kinds = [own, own - own.mean(axis=0), -own, random, picked[0] - picked[1], picked.sum(axis=0)]
    return kinds[rng.integers(len(kinds))].astype(np.float32)


def random_case(path, seed):
    rng, shape = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    dim = int(rng.choice([8, 24, 48]))
    items = drawn(rng, shape, 9000, dim)
    index = diskmips.build(path, items)
    for count in (3000, 400)[: rng.integers(3)]:
        added = drawn(rng, rng.choice([shape, *SHAPES]), count, dim) * rng.choice([0.3, 1, 4])
        index.add(added := added.astype(np.float32))
        items = np.vstack([items, added])
    mask = some_items(rng, items, rng.choice([1, 0.95, 0.6]))
    index.delete(np.flatnonzero(~mask))
    queries, filters = some_queries(rng, shape, items, 400), {}
    if (way := rng.integers(3)) == 1:
        allowed = some_items(rng, items, rng.choice([0.9, 0.5, 0.2]))
        mask, filters = mask & allowed, {"allow": np.flatnonzero(allowed)}
    elif way == 2:
        best = np.argpartition(-true_scores(items, queries), 30, axis=1)[:, :30]
        mask, filters = np.tile(mask, (len(queries), 1)), {"exclude": best}
        np.put_along_axis(mask, best, False, axis=1)
    effort = {"k": int(rng.choice([5, 10, 50])), "recall": float(rng.choice([0.8, 0.9, 0.95]))}
    return Case(index, items, queries, mask, filters), effort


@pytest.mark.parametrize("seed", [*range(24), 138])
def test_any_shape_history_filter_and_queries(index_path, seed, monkeypatch):
    if 16 <= seed < 24:
        # Data of this size would get neither outlines nor guests, and would not use them.
        monkeypatch.setattr(layout, "try_out", lambda *_: Verdict(True, 0.0))
        monkeypatch.setattr(buckets, "_SHARED_OUTLINES_WIDTH", 8 if seed % 2 else 320)
    case, effort = random_case(index_path, seed)
    batch, single = delivered(case, **effort)
    assert batch >= effort["recall"] - 0.01 and single >= effort["recall"] - 0.02


def test_short_queries_on_longer_texts(index_path):
    """An item is the mean of several words and a query is one, so items are the easier queries."""
    rng = np.random.default_rng(0)
    words, topics = rng.standard_normal((3000, 48)), rng.integers(3000, size=(1500, 4))
    texts = np.column_stack([np.repeat(topics, 8, axis=0), rng.integers(3000, size=12_000)])
    items = unit(words[texts].sum(axis=1))
    batch, single = delivered(Case(diskmips.build(index_path, items), items, unit(words[:300])))
    assert batch >= 0.94 and single >= 0.93


@pytest.mark.parametrize("seed", range(3))
def test_a_filter_that_leaves_scraps_of_some_buckets_and_others_whole(index_path, seed):
    rng = np.random.default_rng(seed)
    items = factors(20_000, seed=seed) * rng.lognormal(0, 0.7, (20_000, 1)).astype(np.float32)
    norms = np.linalg.norm(items, axis=1)
    short, index = norms < np.quantile(norms, 0.15), diskmips.build(index_path, items)
    case = Case(index, items, factors(200, seed=9), short, {"allow": np.flatnonzero(short)})
    batch, single = delivered(case)
    assert batch >= 0.94 and single >= 0.93


def test_a_threshold_on_queries_unlike_the_items(index_path):
    items, queries = unit(factors(15_000)), unit(np.random.default_rng(0).normal(size=(300, 24)))
    scores = true_scores(items, queries)
    least = np.median(np.sort(scores, axis=1)[:, -50])
    wanted = np.sum(scores >= least, axis=1)
    found = diskmips.build(index_path, items).search(queries, None, min_score=least).counts
    assert np.mean(found[wanted > 0] / wanted[wanted > 0]) >= 0.94


def test_a_stream_of_small_batches(index_path):
    case = CASES["copies: 32 dimensions, noise 0"](Size(index_path, 10_000, 300))
    batches = case.index.search_batches(iter(np.array_split(case.queries, 7)))
    hits = [one for batch in batches for one in batch]
    assert recall(hits, case.items, case.queries, 10) >= 0.94


def test_easy_queries_lower_the_effort(index_path):
    """These queries favour the long items, which lie first. They stop at the fewest buckets."""
    items = factors(20_000) + np.float32(3)
    index = diskmips.build(index_path, items - 3 * (np.arange(20_000) % 50 > 0)[:, None])
    hard, easy = (index.search(factors(500, seed=1) * s + b) for s, b in ((1, 0), (0.3, 3)))
    assert 1.5 * easy.probed.mean() < hard.probed.mean()


def test_tuning_counts_live_items_only(index_path):
    """Once the long items are gone, the hits lie all over the rest."""
    case = CASES["longest 5%: delete"](Size(index_path, 10_000, 300))
    before = case.index._searcher.snapshot.segments[0].record.curve["probes"][3]
    case.index.tune(case.queries)
    after = case.index._searcher.snapshot.segments[0].record.curve["probes"][3]
    assert after[5] > 4 * before[5]


def test_an_answer_does_not_depend_on_earlier_calls(index_path):
    index, queries = diskmips.build(index_path, factors(10_000)), factors(200, seed=1)
    for given in (queries, queries[0]):
        fresh = diskmips.open(index_path).search(given)
        index.search(-queries)
        again = index.search(given)
        assert np.array_equal(fresh.ids, again.ids) and np.array_equal(fresh.probed, again.probed)


def test_one_query_with_many_matches_does_not_widen_the_whole_batch(index_path):
    items = np.abs(factors(5000))
    queries = np.vstack([-items[:600], items[:1], -items[:423]])
    batches = list(diskmips.build(index_path, items).search_batches(queries, None, min_score=0))
    assert np.concatenate([b.counts for b in batches]).tolist() == [0] * 600 + [5000] + [0] * 423
    assert max(batch.ids.size for batch in batches) <= 1 << 20


@pytest.mark.parametrize("dtype", ["float32", "float16", "int8"])
def test_cosine_gives_every_exact_copy_the_score_1(index_path, dtype):
    items = np.tile(factors(100), (30, 1))
    index = diskmips.build(index_path, items, metric="cosine", dtype=dtype)
    hits = index.search(items[:100], None, min_score=1)
    assert np.all(hits.counts == 30) and np.all(hits.scores == 1)
    assert index.search(-items[0], 3000, exact=True).scores.min() >= -1
    assert index.search(items[0], 1).scores[0] == 1
