"""Arrays and ids as users hold them, and the mistakes that they make."""

import numpy as np
import pytest
from oracle import SCHEMES, factors, recall

import diskmips
from diskmips import ClosedIndexError, DiskMipsError, InputError, InputTypeError

schemes = pytest.mark.parametrize("scheme", SCHEMES)
WHOLE_NUMBERS = np.round(factors(60, 5) * 9)


def read_only(array):
    copy = array.copy()
    copy.flags.writeable = False
    return copy


def unaligned(array):
    return np.frombuffer(bytearray(b"\0" + array.tobytes()), array.dtype, offset=1).reshape(-1, 5)


FORMS = {
    "float64": lambda x: x.astype(np.float64),
    "float16": lambda x: x.astype(np.float16),
    "integers": lambda x: x.astype(np.int16),
    "fortran": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    "big-endian": lambda x: x.astype(">f4"),
    "read-only": read_only,
    "unaligned": unaligned,
    "lists": lambda x: x.tolist(),
    "rows": list,
}


@schemes
@pytest.mark.parametrize("metric", ["ip", "cosine"])
def test_any_form_of_array_answers_as_float32_does(tmp_path, scheme, metric):
    options = {"scheme": scheme, "metric": metric}
    expected = diskmips.build(tmp_path / "plain", WHOLE_NUMBERS, **options).search(WHOLE_NUMBERS)
    for name, form in FORMS.items():
        given = form(WHOLE_NUMBERS.copy())
        index = diskmips.build(tmp_path / name, given, **options)
        np.testing.assert_array_equal(index.search(given).scores, expected.scores, name)
        np.testing.assert_array_equal(index.search(given[3]).ids, expected.ids[3], name)
        np.testing.assert_array_equal(given, WHOLE_NUMBERS, name)


@schemes
@pytest.mark.parametrize(("row", "value"), [(7, np.nan), (9, 1e300), (2500, -np.inf)])
def test_a_bad_number_names_its_row_and_commits_nothing(index_path, scheme, row, value):
    items = np.ones((row + 5, 3))
    items[row, 1] = value
    with pytest.raises(InputError, match=rf"row {row:,}\b|row {row}\b"):
        diskmips.build(index_path, items, scheme=scheme)
    assert not index_path.exists()
    index = diskmips.build(index_path, np.eye(3), scheme=scheme)
    with pytest.raises(InputError):
        index.add(items)
    assert len(diskmips.open(index_path)) == 3


@schemes
@pytest.mark.parametrize("options", [{}, {"exact": True}, {"allow": []}, {"probe": 50}], ids=str)
def test_a_bad_query_is_named(catalogues, scheme, options):
    queries = np.ones((9, 24), np.float32)
    queries[7, 3] = np.nan
    with pytest.raises(InputError, match=r"row 7\b.*NaN"):
        catalogues(scheme).search(queries, **options)
    with pytest.raises(InputError, match=r"23\b.*24\b|24\b.*23\b"):
        catalogues(scheme).search(queries[:5, 1:].copy(), **options)


@schemes
@pytest.mark.parametrize("dim", [1, 3, 4097])
@pytest.mark.parametrize("count", [0, 1, 100])
def test_small_indexes_build_reopen_and_grow(index_path, scheme, dim, count):
    items, queries = factors(count + 5, dim), factors(4, dim, seed=1)
    diskmips.build(index_path, items[:count], scheme=scheme).close()
    index = diskmips.open(index_path)
    assert recall(index.search(queries), items[:count], queries, 10) == 1
    assert index.add(items[count:]).tolist() == list(range(count, count + 5))
    assert recall(diskmips.open(index_path).search(queries), items, queries, 10) == 1


@pytest.mark.parametrize(
    ("scheme", "dim"), [*((name, dim) for name in SCHEMES for dim in (1, 3)), ("learned", 4097)]
)
def test_extreme_dimensions_with_real_buckets(index_path, scheme, dim):
    items, queries = factors(2100, dim), factors(100, dim, seed=1)
    index = diskmips.build(index_path, items, scheme=scheme)
    assert recall(index.search(queries), items, queries, 10) >= 0.93
    assert recall(index.search(queries, exact=True), items, queries, 10) == 1


ODD_IDS = {
    "integers": [-(1 << 63), -1, 0, (1 << 53) + 1, (1 << 63) - 1],
    "highest run": list(range((1 << 63) - 5, 1 << 63)),
    "strings": ["", "007", "naïve 🙂", "a\0", "\ud800" + "x" * 600],
}


@schemes
@pytest.mark.parametrize("kind", ODD_IDS)
def test_any_id_comes_back_exactly(index_path, scheme, kind):
    ids, items = ODD_IDS[kind], np.arange(5, 0, -1)[:, None]
    diskmips.build(index_path, items, ids=ids, scheme=scheme)
    index = diskmips.open(index_path)
    assert index.search([1]).ids.tolist() == ids
    assert index.search([[1]], exclude=[[ids[4], ids[0]]])[0].ids.tolist() == ids[1:4]
    assert index.search([1], allow=ids[::2]).ids.tolist() == ids[::2]
    assert index.get(ids).tolist() == items.tolist()


@pytest.mark.parametrize("ids", [[5, 41, 6, 41], ["a", "41", "b", "41"]])
def test_an_id_given_twice_is_named(index_path, ids):
    with pytest.raises(diskmips.DuplicateIdError, match="41"):
        diskmips.build(index_path, np.eye(4), ids=ids)


def test_a_url_is_no_index_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="is a URL"):
        diskmips.build("s3://bucket/x", np.eye(2))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"k": 2.0}, TypeError, "k must be a whole number"),
        ({"k": True}, TypeError, "k must be a whole number"),
        ({"k": [1]}, TypeError, "k must be a whole number"),
        ({"k": None}, ValueError, "k, min_score, or both"),
        ({"recall": 95}, ValueError, "such as 0.95"),
        ({"recall": 0}, ValueError, "above 0"),
        ({"recall": np.nan}, ValueError, "NaN"),
        ({"recall": "high"}, TypeError, "recall must be a number"),
        ({"probe": 0}, ValueError, "probe must be at least 1"),
        ({"probe": 0.1}, TypeError, "probe must be a whole number"),
        ({"recall": 0.9, "probe": 5}, ValueError, "one of recall, probe and exact"),
        ({"exact": True, "probe": 5}, ValueError, "one of recall, probe and exact"),
        ({"exact": "false"}, TypeError, "True or False"),
        ({"exact": np.ones(2)}, TypeError, "True or False"),
        ({"min_score": np.nan}, ValueError, "NaN"),
        ({"min_score": 10**400}, ValueError, "too large"),
        ({"threads": -1}, ValueError, "threads must be at least 1"),
        ({"allow": ["a"]}, TypeError, "ids are integers"),
        ({"allow": np.ones(10, bool)}, TypeError, "bool"),
        ({"where": "year > 1"}, ValueError, "no column 'year'"),
        ({"where": {"year": 1}}, ValueError, "has no metadata"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_argument_is_explained(ladder, options, error, words):
    for method in (ladder.search, ladder.search_batches):
        with pytest.raises(error, match=words) as caught:
            method(np.eye(2), **options)
        assert isinstance(caught.value, DiskMipsError)


@pytest.mark.parametrize(
    "queries",
    [
        None,
        3.0,
        "jazz",
        [],
        [[1, 0], [1]],
        [1, None],
        np.ones((2, 2, 2), "f4"),
        np.ones(2, complex),
    ],
    ids=str,
)
def test_what_is_no_query_is_refused(ladder, queries):
    with pytest.raises(InputError, match="quer"):
        ladder.search(queries)


def test_numpy_scalars_and_huge_numbers_serve_as_arguments(ladder):
    query = [1, 0]
    assert ladder.search(query, np.int8(2), recall=np.float32(0.5)).ids.tolist() == [9, 8]
    assert ladder.search(query, 2, exact=np.True_, min_score=np.int64(9)).ids.tolist() == [9]
    assert ladder.search([query], 10**30, probe=10**30).ids.shape == (1, 10)


@pytest.mark.parametrize(
    "options", [{"metric": "l2"}, {"dtype": "int4"}, {"scheme": "hnsw"}, {"seed": -1}], ids=str
)
def test_a_bad_build_option_is_named(index_path, options):
    with pytest.raises(InputError, match=next(iter(options))):
        diskmips.build(index_path, np.eye(2), **options)


def test_errors_are_also_the_fitting_built_in(index_path):
    index = diskmips.build(index_path, np.eye(2))
    closed = diskmips.open(index_path)
    closed.close()
    for call, own, built_in in [
        (lambda: diskmips.open(index_path / "x"), diskmips.IndexNotFoundError, FileNotFoundError),
        (lambda: diskmips.build(index_path, np.eye(2)), diskmips.IndexExistsError, FileExistsError),
        (lambda: index.add(index_path / "x.npy"), diskmips.SourceNotFoundError, FileNotFoundError),
        (lambda: index.add(np.eye(2), ids=[1, 2]), diskmips.DuplicateIdError, ValueError),
        (lambda: index.get("a"), InputTypeError, TypeError),
        (lambda: index.metadata([0, 2]), diskmips.UnknownIdError, KeyError),
        (lambda: closed.search([1, 0]), ClosedIndexError, ValueError),
    ]:
        with pytest.raises(own) as caught:
            call()
        assert isinstance(caught.value, built_in) and isinstance(caught.value, DiskMipsError)
