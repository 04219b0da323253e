import json
import sys

import numpy as np
import pytest
from oracle import factors, recall

import diskmips
from diskmips.evaluation.recall import MOST_QUERIES
from diskmips.evaluation.truth import sample_queries
from diskmips.formats.sources import open_source
from diskmips.query.searcher import Searcher

ITEMS, QUERIES = factors(3000), factors(60, seed=1)


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    return diskmips.build(tmp_path_factory.mktemp("evaluated") / "items", ITEMS, scheme="range-lsh")


@pytest.fixture(scope="module")
def evaluation(index):
    return index.evaluate(QUERIES, threads=1)


def test_the_figures_are_those_of_the_searches(index, evaluation):
    assert [effort.target for effort in evaluation.targets] == [0.8, 0.9, 0.95, 0.99]
    for effort in evaluation.targets:
        hits = index.search(QUERIES, recall=effort.target)
        assert effort.recall == pytest.approx(recall(hits, ITEMS, QUERIES, 10))
        assert effort.probed == hits.probed.mean()
    assert evaluation.targets[0].recall < evaluation.recall <= evaluation.exact.recall == 1
    assert evaluation.recall == pytest.approx(recall(index.search(QUERIES), ITEMS, QUERIES, 10))


def test_text_tables_and_json_agree(evaluation):
    ((title, headers, rows),) = evaluation.tables()
    assert [row[0] for row in rows] == ["0.8", "0.9", "0.95 (default)", "0.99", "exact"]
    assert all(len(row) == len(headers) for row in rows)
    assert title in str(evaluation) and f"{evaluation.recall:.3f}" in str(evaluation)
    plain = json.loads(json.dumps(evaluation.to_dict(), allow_nan=False))
    assert (plain["queries"], plain["targets"][2]["recall"]) == (60, evaluation.recall)


def test_a_tie_counts_as_a_hit(index_path):
    items = np.ones((2500, 3), np.float32)
    items[:, 1:] = factors(2500, dim=2)
    queries = np.array([[1, 0, 0], [0, 0, 0]])
    evaluation = diskmips.build(index_path, items, scheme="range-lsh").evaluate(queries)
    assert [effort.recall for effort in evaluation.targets] == [1] * 4


def test_a_large_stream_is_sampled_and_k_is_cut_to_the_items(index_path):
    index = diskmips.build(index_path, ITEMS[:3], ids=["a", "b", "c"])
    evaluation = index.evaluate(factors(1000, seed=seed) for seed in range(3))
    assert (evaluation.queries, evaluation.queries_given) == (MOST_QUERIES, 3000)
    assert (evaluation.k, evaluation.recall) == (3, 1)
    assert "a sample of 2,000 of 3,000 queries" in str(evaluation)


def test_the_sample_is_spread_over_the_whole_source():
    batches = np.split(np.arange(10_000.0)[:, None], 20)
    sample, seen = sample_queries(open_source(iter(batches)), 1000, 10)
    assert seen == 10_000 and np.all(np.diff(sample[:, 0]) > 0)
    assert np.histogram(sample, 4, (0, 10_000))[0] == pytest.approx([250] * 4, abs=50)


@pytest.mark.parametrize(
    ("queries", "k", "words"),
    [(QUERIES[:0], 10, "no queries"), (QUERIES[:, :5], 10, "dimension"), (QUERIES, 0, "k must be")],
)
def test_bad_input_is_refused(index, queries, k, words):
    with pytest.raises(diskmips.InputError, match=words):
        index.evaluate(queries, k)


def test_an_empty_index_is_refused(index_path):
    with pytest.raises(diskmips.InputError, match="holds no items"):
        diskmips.build(index_path, ITEMS[:0]).evaluate(QUERIES)


def test_the_extension_chooses_the_plot_format(evaluation, tmp_path):
    pytest.importorskip("matplotlib")
    evaluation.plot(tmp_path / "recall.svg")
    assert "<svg" in (tmp_path / "recall.svg").read_text()
    with pytest.raises(diskmips.InputError, match=r"such as \.png"):
        evaluation.plot(tmp_path / "recall.txt")
    assert [path.name for path in tmp_path.iterdir()] == ["recall.svg"]


def test_a_plot_without_matplotlib_says_what_to_install(evaluation, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(diskmips.MissingExtraError, match=r"diskmips\[plot\]"):
        evaluation.plot(tmp_path / "recall.png")


@pytest.mark.parametrize("argument", ["exclude", "allow", "where"])
def test_filters_stay_with_their_queries_in_a_sample(index_path, monkeypatch, argument):
    """Query i has i % 4 qualifying items."""
    monkeypatch.setattr("diskmips.evaluation.recall.MOST_QUERIES", 20)
    ids, sizes = list("abc"), np.arange(len(QUERIES)) % 4
    index = diskmips.build(index_path, ITEMS[:3], ids=ids, metadata={"row": range(3)})
    names = [f"user{row}" for row in range(len(QUERIES))]
    given = {
        "exclude": {
            name: [*ids[n:], "?"] for name, n in zip(names[::-1], sizes[::-1], strict=True)
        },
        "allow": [ids[:size] for size in sizes],
        "where": [f"row < {size}" for size in sizes],
    }[argument]
    searched = []
    real = Searcher.search
    monkeypatch.setattr(
        Searcher, "search", lambda *x: searched.append((x[1], real(*x))) or searched[-1][1]
    )
    assert index.evaluate(iter([(names, QUERIES)]), **{argument: given}).recall == 1
    for queries, hits in searched[:50]:
        rows = (np.atleast_2d(queries)[:, None] == QUERIES).all(axis=2).argmax(axis=1)
        assert np.array_equal(np.atleast_1d(hits.counts), sizes[rows])


def test_the_recall_is_that_under_the_filter(index):
    seen = index.search(QUERIES, 5, exact=True).ids
    mask = np.arange(len(ITEMS)) % 10 > np.zeros((len(QUERIES), 1))
    options = {"exclude": seen, "allow": np.flatnonzero(mask[0])}
    np.put_along_axis(mask, seen, False, axis=1)
    expected = recall(index.search(QUERIES, **options), ITEMS, QUERIES, 10, qualifying=mask)
    assert index.evaluate(QUERIES, **options).recall == pytest.approx(expected)
    with pytest.raises(diskmips.InputError, match="No item passes"):
        index.evaluate(QUERIES, allow=[])
