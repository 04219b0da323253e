"""A filter for each query, `group_by` and `similar`, against brute force."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from oracle import SCHEMES, factors, recall, true_scores

import diskmips
from diskmips import InputError
from diskmips.kernels import available_kernels
from diskmips.query import similar

COUNT = 6_000
ITEMS, QUERIES = factors(COUNT), factors(120, seed=1)
SCORES = true_scores(ITEMS, QUERIES)
ROWS = np.arange(COUNT)
TENANTS = ROWS % 7
GROUPS = {
    "small": ROWS // 3,
    # The best items of a query are all in a few groups, as the chunks of one document are.
    "near": np.argmax(ITEMS @ factors(40, seed=2).T, axis=1),
    "few": ROWS % 3,
    "sparse": np.where(ROWS % 4, ROWS % 5, -1),
}


def build(path, scheme="learned", id_type=int):
    """Two segments, with deleted items that would be hits, and tenants set by an update."""
    ids = [id_type(row) for row in range(COUNT + 50)]
    vectors = np.vstack([ITEMS, 3 * ITEMS[:50]])
    rows = [
        {name: int(own[row]) for name, own in GROUPS.items() if own[row] >= 0}
        | {"tenant": "t0", "langs": ["en", f"l{row % 3}"], "info": {"few": f"g{row % 3}"}}
        for row in np.arange(len(ids)) % COUNT
    ]
    index = diskmips.build(path, vectors[500:], ids=ids[500:], metadata=rows[500:], scheme=scheme)
    index.add(vectors[:500], ids=ids[:500], metadata=rows[:500])
    index.delete(ids[COUNT:])
    moved = np.flatnonzero(TENANTS)
    index.update([ids[row] for row in moved], {"tenant": [f"t{x}" for x in TENANTS[moved]]})
    return index


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    return build(tmp_path_factory.mktemp("own") / "items.dmips")


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    return build(tmp_path_factory.mktemp("own") / "items.dmips", id_type=str)


def grouped(scores, groups, k, size):
    hits, taken = [], {}
    for row in np.argsort(-scores, kind="stable").tolist():
        if len(hits) == k or scores[row] == -np.inf:
            break
        taken[groups[row]] = taken.get(groups[row], 0) + 1
        hits += [row] * bool(groups[row] < 0 or taken[groups[row]] <= size)
    return hits


def rows_of(hits):
    return [list(map(int, own.ids)) for own in hits]


def best(mask, k=10, scores=SCORES):
    return [grouped(row, ROWS, k, 1) for row in np.where(mask, scores, -np.inf)]


def test_a_condition_for_each_query(index):
    own = np.arange(len(QUERIES)) % 9
    where = [{"tenant": f"t{x}", "few": {"<": 2}} for x in own]
    mask = (own[:, None] == TENANTS) & (GROUPS["few"] < 2)
    where[:3] = None, "few = 1 or tenant = t2", {"tenant": {"in": ["t1", "t3"]}, "few": {"<": 2}}
    mask[0], mask[1] = True, (GROUPS["few"] == 1) | (TENANTS == 2)
    mask[2] = np.isin(TENANTS, [1, 3]) & (GROUPS["few"] < 2)
    exclude = np.argmax(np.where(mask, SCORES, -np.inf), axis=1)[:, None]
    np.put_along_axis(mask, exclude, False, axis=1)
    mask[:, 5000:] = False
    options = {"where": where, "exclude": exclude, "allow": range(5000)}
    for _ in ("new", "remembered"):
        assert rows_of(index.search(QUERIES, exact=True, **options)) == best(mask)
    assert recall(index.search(QUERIES, **options), ITEMS, QUERIES, 10, qualifying=mask) >= 0.94
    batches = index.search_batches(iter(np.split(QUERIES, 3)), exact=True, **options)
    assert [row for hits in batches for row in rows_of(hits)] == best(mask)


@pytest.mark.parametrize("form", ["lists", "mapping", "sparse", "strings"])
def test_an_allow_list_for_each_query(index, named, form):
    rng = np.random.default_rng(0)
    sizes = rng.choice([0, 3, 40, 2_000], len(QUERIES))
    lists = [rng.integers(COUNT + 100, size=size) for size in sizes]
    lists[:30] = [lists[int(np.argmax(sizes == 40))]] * 30
    dense = np.zeros((len(QUERIES), COUNT + 100), bool)
    for row, own in zip(dense, lists, strict=True):
        row[own] = True
    allow = {
        "lists": lambda: lists,
        "mapping": lambda: {row: own for row, own in enumerate(lists) if len(own)},
        "sparse": lambda: scipy.sparse.csr_array(dense),
        "strings": lambda: [list(map(str, own)) for own in lists],
    }[form]()
    mask = dense[:, :COUNT] & (TENANTS > 0) & (SCORES >= -5)
    exclude = np.argmax(np.where(mask, SCORES, -np.inf), axis=1)[:, None]
    np.put_along_axis(mask, exclude, False, axis=1)
    searched, exclude = (
        (named, exclude.astype(str).tolist()) if form == "strings" else (index, exclude)
    )
    options = {"allow": allow, "exclude": exclude, "where": "tenant != t0", "min_score": -5}
    hits = searched.search(QUERIES, exact=True, **options)
    assert rows_of(hits) == best(mask)
    assert (
        recall(
            hits,
            ITEMS,
            QUERIES,
            10,
            ROWS.astype(hits.ids.dtype if form != "strings" else str).tolist(),
            mask,
        )
        == 1
    )
    hits = searched.search(QUERIES, exact=True, group_by="few", **options)
    masked = np.where(mask, SCORES, -np.inf)
    assert rows_of(hits) == [grouped(row, GROUPS["few"], 10, 1) for row in masked]


def test_match_keeps_the_items_that_have_the_querys_values(index):
    own = np.arange(len(QUERIES))
    queries = pd.DataFrame({"vector": list(QUERIES), "langs": [f"l{x % 3}" for x in own]})
    queries["tenant"] = [f"t{x % 8}" if x else None for x in own]
    mask = (own[:, None] % 8 == TENANTS) & (own[:, None] % 3 == ROWS % 3)
    mask[0] = False
    with pytest.warns(diskmips.InputWarning, match="no value of 'tenant'"):
        (hits,) = index.search_batches(queries, match=["tenant", "langs"], exact=True)
    assert rows_of(hits) == best(mask)


@pytest.mark.parametrize(("k", "size"), [(10, 1), (5, 2), (1, 3)])
@pytest.mark.parametrize("name", GROUPS)
def test_group_by(index, name, k, size):
    expected = [grouped(row, GROUPS[name], k, size) for row in SCORES]
    options = {"group_by": name, "group_size": size}
    assert rows_of(index.search(QUERIES, k, exact=True, **options)) == expected
    assert index.search(QUERIES[0], k, exact=True, **options).ids.tolist() == expected[0]
    found = rows_of(index.search(QUERIES, k, **options))
    assert list(map(len, found)) == list(map(len, expected))
    shared = sum(len(set(a) & set(b)) for a, b in zip(found, expected, strict=True))
    assert shared >= 0.93 * sum(map(len, expected))


@pytest.mark.parametrize("k", [4, None])
def test_group_by_with_every_other_filter(named, k):
    own = np.arange(len(QUERIES)) % 2
    mask = (own[:, None] == TENANTS) & (SCORES >= 10)
    exclude = np.argmax(np.where(mask, SCORES, -np.inf), axis=1)[:, None]
    np.put_along_axis(mask, exclude, False, axis=1)
    hits = named.search(
        QUERIES,
        k,
        exact=True,
        where=[f"tenant = t{x}" for x in own],
        exclude=exclude.astype(str).tolist(),
        min_score=10,
        group_by="info.few",
        group_size=2,
    )
    masked = np.where(mask, SCORES, -np.inf)
    assert rows_of(hits) == [grouped(row, GROUPS["few"], k, 2) for row in masked]


def test_equal_numbers_are_one_group_and_other_types_are_not(index_path):
    values = [1, 1.0, True, "1", 0, -0.0, None, None]
    index = diskmips.build(index_path, np.arange(8)[:, None], metadata={"x": values})
    assert index.search([-1], group_by="x").ids.tolist() == [0, 2, 3, 4, 6, 7]


@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_under_every_scheme(index_path, scheme):
    index = diskmips.build(
        index_path,
        ITEMS[:3_000],
        metadata={"half": ROWS[:3_000] % 2, "small": ROWS[:3_000] // 3},
        scheme=scheme,
    )
    own = np.arange(len(QUERIES)) % 2
    mask = own[:, None] == ROWS[:3_000] % 2
    hits = index.search(QUERIES, where=[{"half": x} for x in own], group_by="small", group_size=2)
    assert recall(hits, ITEMS[:3_000], QUERIES, 10, qualifying=mask) >= 0.93
    (hits,) = index.similar(range(200))
    assert (
        recall(hits, ITEMS[:3_000], ITEMS[:200], 10, qualifying=~np.eye(200, 3_000, dtype=bool))
        >= 0.93
    )


def test_similar_gives_every_item_its_best_others(named, monkeypatch):
    monkeypatch.setattr(similar, "_RUN_BYTES", 4 * 24 * 2_500)
    batches = list(named.similar(k=3))
    assert [id_ for hits in batches for id_ in hits.query_ids] == named.ids().tolist()
    assert max(map(len, batches)) <= 2_500
    assert not any((hits.ids == np.array(hits.query_ids)[:, None]).any() for hits in batches)
    rows = np.array(batches[0].query_ids[:400], int)
    others = rows[:, None] != ROWS
    assert (
        recall(batches[0][:400], ITEMS, ITEMS[rows], 3, ROWS.astype(str).tolist(), others) >= 0.93
    )


@pytest.mark.parametrize("exclude", [[9, 4], {3: [9, 4, 3], 700: [4, 9]}, [[9, 4], [4, 9, 5900]]])
def test_similar_takes_the_options_of_search(index, exclude):
    ids = np.array([700, 3])
    mask = (TENANTS[ids, None] == TENANTS) & (ids[:, None] != ROWS) & ~np.isin(ROWS, [4, 9])
    mask &= ids[:, None] % 3 == ROWS % 3
    mask[1, 5900] &= not isinstance(exclude, list) or not isinstance(exclude[0], list)
    match = ["tenant", "info.few"]
    (hits,) = index.similar(ids, COUNT, exact=True, match=match, exclude=exclude)
    assert hits.query_ids.tolist() == [700, 3]
    assert rows_of(hits) == best(mask, COUNT, true_scores(ITEMS, ITEMS[ids]))


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_similar_finds_duplicates(index_path, dtype):
    vectors = np.vstack([ITEMS[:300], 2 * ITEMS[:2]])
    index = diskmips.build(index_path, vectors, metric="cosine", dtype=dtype)
    (hits,) = index.similar(k=None, min_score=1)
    pairs = hits.to_pandas()[["query", "id"]].to_numpy().tolist()
    assert pairs == [[0, 300], [1, 301], [300, 0], [301, 1]]


@pytest.mark.parametrize("kernel", available_kernels())
def test_a_much_used_narrow_condition_gives_the_same_answers(index, named, monkeypatch, kernel):
    monkeypatch.setenv("DISKMIPS_KERNEL", kernel)
    monkeypatch.setattr("diskmips.query.scope._LEAST_PACKED_BYTES", 0)
    mask = np.tile((TENANTS < 2) & (GROUPS["few"] == 1), (len(QUERIES), 1))
    exclude = np.argmax(np.where(mask, SCORES, -np.inf), axis=1)[:, None]
    np.put_along_axis(mask, exclude, False, axis=1)
    for path, own in (index.path, exclude), (named.path, exclude.astype(str).tolist()):
        fresh, options = diskmips.open(path), {"where": "tenant < t2 and few = 1", "exclude": own}
        scanned, packed = (
            fresh.search(QUERIES[:60], **options | {"exclude": own[:60]}) for _ in "ab"
        )
        assert rows_of(scanned) == rows_of(packed) == best(mask)[:60]
        assert np.array_equal(scanned.scores, packed.scores)
        assert packed.reranked.mean() < scanned.reranked.mean() / 4
        above = fresh.search(QUERIES, None, min_score=20, **options)
        assert rows_of(above) == best(mask & (SCORES >= 20), None)


def test_an_empty_index_has_no_hits(index_path):
    index = diskmips.build(index_path, np.empty((0, 2)))
    hits = index.search(np.ones((2, 2)), where=["a = 1", None], group_by="b", allow=[[1], [2]])
    assert hits.counts.tolist() == [0, 0]
    assert list(index.similar(match="a")) == []


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"where": ["few = 1"]}, r"1 conditions for 2 queries.*\$and"),
        ({"where": ["few = 1", {"few": "x"}]}, "condition of query 1"),
        ({"allow": [[1], [2], [3]]}, "allow has 3 rows"),
        ({"group_by": "fwe"}, "Did you mean 'few'"),
        ({"group_by": "langs"}, "holds lists"),
        ({"group_by": ["few"]}, "one column"),
        ({"group_by": "few", "group_size": 0}, "at least 1"),
        ({"group_size": 2}, "Give both"),
    ],
)
def test_mistakes(index, options, words):
    with pytest.raises(InputError, match=words):
        index.search(QUERIES[:2], **options)


def test_mistakes_show_before_the_first_batch(index):
    with pytest.raises(diskmips.UnknownIdError):
        index.similar([1, COUNT])
    with pytest.raises(InputError, match="tenant"):
        index.search_batches(QUERIES, match="tenant")
    with pytest.raises(InputError, match="NaN"):
        index.search(np.full((1, 24), np.nan, np.float32), allow=[[1, 2]])
