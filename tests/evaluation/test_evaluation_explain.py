"""`explain` tells what `search` does."""

import json

import numpy as np
import pytest
from oracle import factors, true_scores

import diskmips

ITEMS, QUERIES = factors(9_000), factors(6, seed=1)
ROWS = np.arange(len(ITEMS))
SCHEMES = {
    "learned": "learned",
    "range-lsh": "range-lsh",
    "two tables": diskmips.RangeL2ALSH(bits=12, ranges=4, tables=2, probing="once"),
}


@pytest.fixture(scope="module", params=SCHEMES)
def index(request, tmp_path_factory):
    path, ids = tmp_path_factory.mktemp("explained") / "items", ROWS.astype(str).tolist()
    rows = [{"shop": row % 10} for row in ROWS.tolist()]
    first, second = ({"ids": ids[own], "metadata": rows[own]} for own in np.s_[:6_500, 6_500:])
    index = diskmips.build(path, ITEMS[:6_500], scheme=SCHEMES[request.param], **first)
    index.add(ITEMS[6_500:], **second)
    assert index.info()["segments"] == 2
    return index


@pytest.mark.parametrize("effort", [{"probe": 300}, {"recall": 0.5}, {}, {"exact": True}], ids=str)
def test_it_agrees_with_search_and_with_brute_force(index, effort):
    for query, scores in zip(QUERIES, true_scores(ITEMS, QUERIES), strict=True):
        best = [str(row) for row in np.argsort(-scores) if row % 10][:11]
        options = {"where": "shop > 0", "exclude": best[:1], **effort}
        told, hits = index.explain(query, **options), index.search(query, **options)
        assert [hit.id for hit in told.hits] == hits.ids.tolist()
        assert [hit.id for hit in told.true_hits] == best[1:]
        assert [hit.found for hit in told.true_hits] == [id_ in hits.ids for id_ in best[1:]]
        assert told.recall == len(set(best[1:]) & set(hits.ids)) / 10
        assert sum(x.hits for x in told.buckets) == sum(x.true_hits for x in told.buckets) == 10
        read = [bucket for bucket in told.buckets if bucket.read]
        assert [bucket.position for bucket in read] == list(range(1, told.buckets_read + 1))
        if told.stop in ("recall", "probe"):
            assert sum(bucket.items for bucket in read) == told.probed == hits.probed
            assert sum(bucket.hits for bucket in read) == 10
        assert told.stop == {"probe": "probe", "exact": "exact"}.get(
            next(iter(effort), 0), told.stop
        )
    assert json.loads(json.dumps(told.to_dict(), allow_nan=False))["reason"] in str(told)


def test_the_range_and_the_code_name_a_bucket(index):
    told = index.explain(QUERIES[0], probe=1_000)
    details = index.info()["segment_details"]
    by_position = {bucket.position: bucket for bucket in told.buckets}
    for hit in told.true_hits:
        bucket, norm = by_position[hit.position], np.linalg.norm(ITEMS[int(hit.id)])
        fitting = [
            x for x in details[bucket.segment]["ranges"] if x["largest_norm"] >= norm * 0.999999
        ]
        assert bucket.range == fitting[-1]["range"]
        assert bucket.segment == (int(hit.id) >= 6_500)
    if index.info()["scheme_options"].get("tables", 1) == 1:
        assert len({(x.segment, x.range, x.code) for x in told.buckets}) == len(told.buckets)
        estimates = [bucket.estimate for bucket in told.buckets]
        assert estimates == sorted(estimates, reverse=True)


def test_odd_requests(index, tmp_path):
    assert index.explain(QUERIES[0], where="shop > 10").stop == "empty"
    few = index.explain(np.zeros(24), allow=[["1", "2"]])
    assert (few.stop, len(few.hits), few.recall) == ("scan", 2, 1)
    assert index.explain(QUERIES[0], allow=["1"], exclude=["1"]).true_hits == []
    with pytest.raises(diskmips.InputError, match="one query"):
        index.explain(QUERIES)
