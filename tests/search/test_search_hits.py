"""`Hits`, and `search_batches`."""

import pickle

import numpy as np
import pyarrow as pa
import pytest
from search_cases import QUERIES, ranked

import diskmips
from diskmips import DiskMipsError, InputError

UP_AND_DOWN = np.float32([[1, 0], [-1, 0]])


@pytest.fixture
def uneven(ladder):
    return ladder.search(UP_AND_DOWN, 3, min_score=-1)


def test_one_query_gives_flat_arrays(ladder):
    hits = ladder.search([-1, 0], 3, min_score=-1)
    assert (hits.ids.tolist(), hits.scores.tolist()) == ([0, 1], [0, -1])
    assert (hits.ids.dtype, hits.scores.dtype) == (np.int64, np.float64)
    assert (len(hits), hits.counts, hits.probed, hits.reranked) == (2, 2, 10, 10)
    assert hits.to_arrow()["query"].to_pylist() == [0, 0]
    with pytest.raises(diskmips.InputTypeError, match="one query"):
        iter(hits)


def test_a_batch_marks_its_spare_slots(uneven):
    assert uneven.ids.tolist() == [[9, 8, 7], [0, 1, -1]]
    assert uneven.scores.tolist() == [[9, 8, 7], [0, -1, -np.inf]]
    assert uneven.counts.tolist() == [3, 2]
    assert [own.ids.tolist() for own in uneven] == [[9, 8, 7], [0, 1]]
    assert uneven[np.int64(-1)].scores.tolist() == [0, -1]


def test_a_batch_has_k_columns_even_beyond_the_items(ladder):
    assert ladder.search(UP_AND_DOWN, 50).ids.shape == (2, 50)
    assert ladder.search(UP_AND_DOWN[:1], 3).ids.shape == (1, 3)
    nothing = ladder.search(np.empty((0, 2)), 3, exclude=[])
    assert nothing.ids.shape == (0, 3) and len(nothing.to_pandas()) == 0


def test_a_slice_keeps_the_numbers_of_its_queries(uneven):
    assert uneven[1:].to_pandas()[["query", "id"]].to_numpy().tolist() == [[1, 0], [1, 1]]


@pytest.mark.parametrize(("key", "error"), [(2, IndexError), (-3, IndexError), ("ids", TypeError)])
def test_a_key_that_names_no_query(uneven, key, error):
    with pytest.raises(error) as caught:
        uneven[key]
    assert isinstance(caught.value, DiskMipsError)


def test_tables_hold_only_real_hits(uneven):
    expected = {
        "query": [0, 0, 0, 1, 1],
        "rank": [1, 2, 3, 1, 2],
        "id": [9, 8, 7, 0, 1],
        "score": [9, 8, 7, 0, -1],
    }
    assert uneven.to_arrow().to_pydict() == uneven.to_pandas().to_dict("list") == expected
    assert pickle.loads(pickle.dumps(uneven)).to_arrow().to_pydict() == expected


def test_a_table_of_string_ids_has_one_schema_even_when_empty(index_path):
    index = diskmips.build(index_path, np.eye(2), ids=["007", "b"])
    some, none = (index.search(UP_AND_DOWN, min_score=bar).to_arrow() for bar in (1, 5))
    assert some["id"].to_pylist() == ["007"]
    assert some.schema == none.schema and len(none) == 0


def test_ties_are_listed_by_id(index_path):
    index = diskmips.build(index_path, np.ones((4, 2)), ids=[7, -2, 9, 3])
    assert index.search([1, 1]).ids.tolist() == [-2, 3, 7, 9]


def test_batches_equal_one_search(catalogues, tmp_path):
    index = catalogues("learned", "changed")
    options = {"exclude": ranked(QUERIES)[:, :5], "where": {"row": {">": 99}}, "probe": 500}
    expected = index.search(QUERIES, **options).to_arrow()
    np.save(tmp_path / "queries.npy", QUERIES)
    for source in (QUERIES, tmp_path / "queries.npy", iter(np.array_split(QUERIES, 7))):
        tables = [hits.to_arrow() for hits in index.search_batches(source, **options)]
        assert pa.concat_tables(tables).equals(expected)


def test_batches_carry_the_ids_of_their_queries(ladder):
    source = iter([(["ann"], UP_AND_DOWN[:1]), (["bob"], UP_AND_DOWN[1:])])
    batches = ladder.search_batches(source, 1, exclude={"bob": [0], "cy": [9]})
    rows = [hits.to_pandas()[["query", "id"]].to_numpy().tolist() for hits in batches]
    assert rows == [[["ann", 9]], [["bob", 1]]]


def test_all_batches_see_one_snapshot(index_path):
    index = diskmips.build(index_path, np.eye(2))
    batches = index.search_batches(iter([UP_AND_DOWN[:1]] * 2), 1)
    first = next(batches)
    index.delete(0)
    assert first.ids.tolist() == next(batches).ids.tolist() == [[0]]


def test_a_fault_in_a_later_batch_is_placed(ladder):
    with pytest.raises(InputError, match="row 1 of batch 1"):
        list(ladder.search_batches(iter([UP_AND_DOWN, np.array([[1, 0], [np.nan, 0]])])))
    for rows, words in (3, "3 rows for at least 4"), (5, "5 rows for 4"):
        with pytest.raises(InputError, match=words):
            list(ladder.search_batches(iter([UP_AND_DOWN] * 2), exclude=[[1]] * rows))
