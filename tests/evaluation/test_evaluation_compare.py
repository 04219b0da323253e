import json
import tempfile

import numpy as np
import pytest
from oracle import SCHEMES, factors, recall

import diskmips
from diskmips.evaluation.compare import compare
from diskmips.evaluation.curves import ProbeCurve, budgets

ITEMS, QUERIES = factors(1500), factors(40, seed=1)


@pytest.fixture(scope="module")
def comparison():
    return compare(iter(np.split(ITEMS, 3)), iter([QUERIES]), k=5, bits=16, seed=3)


def test_a_curve_is_what_an_index_of_that_scheme_gives(comparison, index_path):
    assert [result.name for result in comparison.schemes] == SCHEMES
    result = comparison.schemes[1]
    index = diskmips.build(index_path, ITEMS, scheme=diskmips.RangeLSH(bits=16), seed=3)
    points = list(zip(result.curve.probed, result.curve.recall, strict=True))
    assert len(points) > 5 and points[-1] == (1500, 1)
    for budget, point in zip(budgets(5, 1500), points[:-1], strict=False):
        hits = index.search(QUERIES, 5, probe=budget)
        assert point == pytest.approx((hits.probed.mean(), recall(hits, ITEMS, QUERIES, 5)))
    assert (result.ranges, result.buckets) == (32, index.info()["segment_details"][0]["buckets"])


def test_the_norms_are_those_of_the_items(comparison):
    norms, found = np.linalg.norm(ITEMS.astype(float), axis=1), comparison.norms
    expected = np.quantile(norms, [0, 0.5, 1])
    assert [found.smallest, found.median, found.largest] == pytest.approx(expected)
    assert found.counts == np.histogram(norms, 50, (0, norms.max()))[0].tolist()


def test_tables_json_and_plot(comparison, tmp_path):
    probes, balance, norms = comparison.tables()
    assert [row[0] for row in probes.rows] == [row[0] for row in balance.rows] == SCHEMES
    assert sum(int(row[1].replace(",", "")) for row in norms.rows) == 1500
    plain = json.loads(json.dumps(comparison.to_dict(), allow_nan=False))
    assert f"{plain['schemes'][1]['probed_for']['0.9']:,}" == probes.rows[1][3]
    assert all(table.title in str(comparison) for table in comparison.tables())
    pytest.importorskip("matplotlib")
    comparison.plot(tmp_path / "schemes.png")
    assert (tmp_path / "schemes.png").read_bytes().startswith(b"\x89PNG")


def test_the_probe_for_a_recall_is_interpolated():
    curve = ProbeCurve([10, 100, 400, 1000], [0.5, 0.8, 1, 1])
    assert [curve.probed_at(r) for r in (0.3, 0.8, 0.9, 1)] == pytest.approx([10, 100, 200, 400])


def test_one_zero_item_from_a_file(tmp_path):
    np.save(tmp_path / "items.npy", np.zeros((1, 24)))
    comparison = compare(tmp_path / "items.npy", QUERIES[0])
    assert {p for result in comparison.schemes for p in result.probed_for.values()} == {1}
    assert "1 query" in str(comparison)


@pytest.mark.parametrize(
    ("items", "queries", "options", "words"),
    [
        (ITEMS[:0], QUERIES, {}, "no rows"),
        (ITEMS, QUERIES[:0], {}, "no queries"),
        (ITEMS, QUERIES[:, :5], {}, "dimension 5, and the items 24"),
        (ITEMS, QUERIES, {"bits": 4}, "bits must be"),
        ([ITEMS, ITEMS * np.nan], QUERIES, {}, "NaN"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_files(
    items, queries, options, words, tmp_path, monkeypatch
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(diskmips.InputError, match=words):
        compare(items, queries, **options)
    assert not list(tmp_path.iterdir())
