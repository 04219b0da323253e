"""Counts, `allow` and `exclude`."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
from oracle import SCHEMES
from search_cases import COUNT, ITEMS, LAYOUTS, QUERIES, measured, ranked, without

import diskmips
from diskmips import InputError, InputTypeError

UP = np.float32([[1, 0]] * 3)


@pytest.fixture(params=[(scheme, layout) for scheme in SCHEMES for layout in LAYOUTS], ids=str)
def index(request, catalogues):
    return catalogues(*request.param)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_three_items_give_three_hits(index_path, scheme):
    index = diskmips.build(index_path, np.eye(3), scheme=scheme)
    assert index.search([1, 3, 2]).ids.tolist() == [1, 2, 0]
    index.add(2 * np.eye(3))
    index.delete([1, 3, 5])
    hits = index.search([[1, 3, 2]])
    assert hits[0].ids.tolist() == hits.to_pandas()["id"].tolist() == [4, 2, 0]


def test_the_least_probe_still_gives_k_hits(index):
    queries = QUERIES[:5]
    assert index.search(queries, 500, probe=1).counts.tolist() == [500] * 5
    seen = ranked(queries)[:, :3000]
    assert measured(index, 500, without(seen), queries, probe=1, exclude=seen) > 0


def test_allowing_only_the_worst(index):
    worst = ranked(QUERIES[0])[-300:]
    for k, count in (10, 10), (600, 300):
        assert index.search(QUERIES[0], k, allow=worst).ids.tolist() == worst[:count].tolist()
    assert np.isin(index.search(QUERIES[0], probe=1, allow=worst).ids, worst).sum() == 10
    assert index.search(QUERIES[0], allow=[]).ids.tolist() == []
    assert index.search(QUERIES[:2], allow=[COUNT, -1]).counts.tolist() == [0, 0]


def test_equal_queries_with_their_own_exclusions(index):
    best = ranked(QUERIES[0])
    exclude = [[], best[:1], [*best[:1000], 10**12]]
    hits = index.search(QUERIES[[0, 0, 0]], exclude=exclude, exact=True)
    np.testing.assert_array_equal(hits.ids, [best[:10], best[1:11], best[1000:1010]])


def test_get_finds_only_live_ids(index):
    np.testing.assert_array_equal(index.get([120, COUNT - 1, 0]), ITEMS[[120, -1, 0]])
    for absent in (10**12, COUNT, -1):
        assert absent not in index
        with pytest.raises(KeyError, match=str(absent)):
            index.get([0, absent])


def test_excluding_nearly_everything_leaves_the_rest(index):
    exclude = [np.arange(3, COUNT), np.arange(COUNT)]
    for effort in ({}, {"probe": 1}):
        hits = index.search(QUERIES[:2], exclude=exclude, **effort)
        assert sorted(hits[0].ids) == [0, 1, 2] and hits.counts.tolist() == [3, 0]


def test_all_filters_hold_together(index):
    queries, rows = QUERIES[:20], np.arange(COUNT)
    seen = ranked(queries)[:, :30]
    filters = {"allow": rows[::2], "where": {"row": {">=": 5000}}, "exclude": seen}
    qualifying = without(seen) & (rows % 2 == 0) & (rows >= 5000)
    assert measured(index, 10, qualifying, queries, exact=True, **filters) == 1
    assert measured(index, 10, qualifying, queries, **filters) >= 0.9


@pytest.mark.parametrize("count", [20, 5000])
def test_a_short_or_long_list_for_all_queries(catalogues, count):
    shared, queries = ranked(QUERIES[0])[:count], QUERIES[:20]
    index = catalogues("learned", "changed")
    assert measured(index, 10, without([shared]), queries, exclude=shared, exact=True) == 1
    assert measured(index, 10, queries=queries, exact=True) == 1


@pytest.mark.parametrize(
    "exclude",
    [
        [9, 7, 9, 77],
        (7, 9),
        {9, 7},
        range(7, 10, 2),
        np.uint8([9, 7]),
        pd.Series([9, 7]),
        pa.array([9, 7]),
        dict.fromkeys([7, 9]).keys(),
    ],
    ids=lambda value: type(value).__name__,
)
def test_one_collection_for_all_queries(ladder, exclude):
    assert ladder.search(UP, 2, exclude=exclude).ids.tolist() == [[8, 6]] * 3
    assert ladder.search(UP[0], 2, allow=exclude).ids.tolist() == [9, 7]


@pytest.mark.parametrize(
    "exclude",
    [9, np.int32(9), np.array(9), [[9]], iter([9])],
    ids=lambda given: type(given).__name__,
)
def test_one_id_for_one_query(ladder, exclude):
    assert ladder.search(UP[0], 1, exclude=exclude).ids.tolist() == [8]


SEEN = [[], [9, 7], [8]]
MATRIX = scipy.sparse.csr_array(([1, 2, 0, 5], [9, 7, 9, 8], [0, 0, 2, 4]), shape=(3, 12))
PER_QUERY = {
    "lists": SEEN,
    "sets": tuple(map(set, SEEN)),
    "None for none": [None, *SEEN[1:]],
    "arrays": [np.array(row) for row in SEEN],
    "padded array": np.array([[-1, -1], [9, 7], [8, -1]]),
    "series": pd.Series(SEEN),
    "arrow lists": pa.array([None, *SEEN[1:]]),
    "mapping": {2: 8, np.int64(1): [9, 7]},
    # A copy, because some of the conversions below sort the matrix in place.
    "unsorted csr with a stored zero": MATRIX.copy(),
    "csc": MATRIX.tocsc(),
    "coo matrix": scipy.sparse.coo_matrix(MATRIX),
    "dok": MATRIX.todok(),
    "lil": MATRIX.tolil(),
}


@pytest.mark.parametrize("form", PER_QUERY)
def test_a_collection_for_each_query(ladder, form):
    expected = [[9, 8], [8, 6], [9, 7]]
    assert ladder.search(UP, 2, exclude=PER_QUERY[form]).ids.tolist() == expected
    batches = ladder.search_batches(iter([UP[:1], UP[1:]]), 2, exclude=PER_QUERY[form])
    assert [row for hits in batches for row in hits.ids.tolist()] == expected


def test_one_row_of_a_sparse_matrix(ladder):
    for row in (MATRIX[1], MATRIX[[1]]):
        assert ladder.search(UP[0], 2, exclude=row).ids.tolist() == [8, 6]


@pytest.mark.parametrize(
    ("exclude", "error", "words"),
    [
        (SEEN[:2], InputError, "2 rows for 3 queries"),
        (scipy.sparse.eye(4), InputError, "4 rows for 3 queries"),
        ({1: [2], 1042: [3]}, InputError, "key 1042"),
        ({"ann": [2]}, InputError, "key 'ann'"),
        ([[], [1.5], []], InputTypeError, "exclusions of query 1"),
        (["a"], InputTypeError, "ids are integers"),
        ([1, [2], 3], InputTypeError, r"\[2\]"),
        (np.ones((3, 10), bool), InputTypeError, "bool"),
    ],
)
def test_exclusions_that_do_not_fit(ladder, exclude, error, words):
    with pytest.raises(error, match=words):
        ladder.search(UP, exclude=exclude)


def test_string_ids_over_several_segments(index_path):
    index = diskmips.build(index_path, [[1], [2], [3]], ids=["ab", "b", "c"])
    index.upsert([[5], [4]], ids=["b", "d"])
    first = index.search([[1], [-1]], 3, exclude=[["nobody", "c", "d"], []])
    assert first.ids.tolist() == [["b", "ab", None], ["ab", "c", "d"]]
    rest = index.search([[1], [-1]], 2, exclude=first.ids)
    assert rest.ids.tolist() == [["d", "c"], ["b", None]]
    assert index.search([1], exclude="ab").ids.tolist() == ["b", "d", "c"]
    with pytest.raises(InputTypeError, match="sparse matrix"):
        index.search([[1]], exclude=MATRIX[[0]])


def test_an_empty_index_takes_ids_of_either_type(index_path):
    index = diskmips.build(index_path, np.empty((0, 2)))
    for exclude in (SEEN, [[], ["a"], ["b", "a"]], ["a"]):
        assert index.search(UP, exclude=exclude).counts.tolist() == [0, 0, 0]
