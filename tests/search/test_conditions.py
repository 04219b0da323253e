"""Conditions: trees, lists, nested keys, the text form, and comparisons that could mislead."""

import datetime as dt
import random
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from condition_model import as_text, meets, random_changes, random_condition, random_row

import diskmips
from diskmips import ConditionWarning, InputError, InputTypeError
from diskmips.query import selection
from diskmips.query.condition_text import MAX_CONDITION_LENGTH
from diskmips.storage import metadata, metadata_fields, metadata_writer
from diskmips.storage.metadata_values import Kind, cells_of

FROZEN = Path(__file__).parents[1] / "frozen" / "format-1"


def indexed(path, given):
    count = len(next(iter(given.values())) if isinstance(given, dict) else given)
    return diskmips.build(path, np.arange(count)[:, None], metadata=given)


@pytest.fixture
def as_format_1(monkeypatch):
    """Cells are written as format 1 had them: none inside values, and large integers rounded."""

    def rounded(values):
        cells = cells_of(values)
        large = cells.kinds == Kind.UNSIGNED
        cells.values[large] = cells.values[large].view(np.uint64).astype(float).view(np.int64)
        cells.kinds[large] = Kind.FLOAT
        return cells

    monkeypatch.setattr(metadata_writer, "cells_of", rounded)
    monkeypatch.setattr(metadata_fields.FieldWriter, "append", lambda *_: None)


@pytest.mark.filterwarnings("error::diskmips.ConditionWarning")
@pytest.mark.parametrize("old", [False, True], ids=["format 2", "format 1"])
def test_random_trees_agree_with_plain_python(index_path, monkeypatch, request, old):
    for module in (selection, metadata):
        monkeypatch.setattr(module, "SCANNED_AT_ONCE", 96)
    if old:
        request.getfixturevalue("as_format_1")
    rng = random.Random(old)
    rows = [random_row(rng) for _ in range(300)]
    index = indexed(index_path, rows[:250])
    index.add(np.arange(250, 300)[:, None], metadata=rows[250:])
    for size in (120, 30, 30, 5):
        ids = rng.sample(range(300), size)
        changes = [random_changes(rng) for _ in ids]
        index.update(ids, changes)
        for id_, change in zip(ids, changes, strict=True):
            rows[id_] = {k: v for k, v in (rows[id_] | change).items() if v is not None}
    assert index.metadata(range(300)) == rows
    for _ in range(120):
        where = random_condition(rng)
        expected = [id_ for id_, row in enumerate(rows) if meets(row, where)]
        assert index.ids(where).tolist() == expected, where
        assert index.search([-1], 300, where=as_text(where)).ids.tolist() == expected, where


ALBUMS = [
    {"year": 1959, "tags": ["live", "mono"], "a.b": 1, "$or": "x", "new": True},
    {"year": 1990, "tags": [], "a": {"b": 2, "c.d": 3}, "$not": 5, "made in": "fr"},
    {"year": 2001, "day": dt.date(2024, 6, 1), "name": "it's", "people": [{"name": "Ann"}]},
]


@pytest.fixture(scope="module")
def albums(tmp_path_factory):
    return indexed(tmp_path_factory.mktemp("albums") / "items.dmips", ALBUMS)


@pytest.mark.parametrize(
    ("where", "ids"),
    [
        ({"a.b": {">": 0}}, [0]),
        ({"a.c.d": 3}, [1]),
        ({"$or": "x"}, [0]),
        ({"$or": [{"$or": {"$eq": "x"}}, "year > 2000"]}, [0, 2]),
        ({"$not": {">": 4}}, [1]),
        ({"$not": {"year": 1990}}, [0, 2]),
        ({"$nor": [{"year": 1990}, {"new": True}]}, [2]),
        ({"year": {"$not": {"$gte": 1990}}}, [0]),
        ({"tags": {"$exists": False}}, [2]),
        ({"people.name": {"!=": None}}, [2]),
        ("year > 2000 or year < 1990 and new", [0, 2]),
        ("NOT new AND year BETWEEN 1959 AND 1990", [1]),
        ("year not between 1960 and 2000", [0, 2]),
        ("`made in` = fr or \"name\" = 'it''s'", [1, 2]),
        ("tags not contains 'live'", [1, 2]),
        ("day >= 2024-01-01 and day < '2024-06-01T00:00:01Z'", [2]),
        ("year in [1959, 2001,] and name is not missing", [2]),
        ("year<>1990", [0, 2]),
        ("year in ()", []),
    ],
    ids=str,
)
def test_forms(albums, where, ids):
    assert albums.ids(where).tolist() == ids


def nested(depth):
    return {"$not": nested(depth - 1)} if depth else {"year": 1}


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ("year => 1990", r"character 6: expected one of =.*year >>>=> 1990"),
        ("year > 1990 && new", r"character 13: expected 'and', 'or' or the end"),
        ("(year > 1990", r"expected 'and', 'or' or '\)', but it ends"),
        ("name = 'open", r"character 8: this quote is never closed"),
        ("name = rock and roll", "no column 'roll'"),
        ("name = ro*", "text in quotes"),
        ("year in 1, 2", "a list"),
        ("__import__('os').getcwd()", "character 11"),
        (" ", "is empty"),
        ("(" * 33 + "new" + ")" * 33, "nested more than 32 deep"),
        ("not " * 5000 + "new", "nested more than 32 deep"),
        ("new" + " " * MAX_CONDITION_LENGTH, "the limit is 100,000"),
        (nested(40), "nested more than 32 deep"),
        ({"$and": []}, "is empty"),
        ({"$and": {"year": 1}}, "takes a list"),
        ("a.bb = 1", r"no column 'a.bb'. Did you mean 'a.b'\?"),
        ({"a": {"b": 2}}, "write 'a.b'"),
        ("name contains 'it'", "does not search within a string"),
        ("people.name = 'Ann'", "use 'contains'"),
        ({"tags": {"contains": 5}}, "type string"),
        ({"tags": {"contains": ["live"]}}, "contains any"),
        ("year > day", "holds numbers"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mistake_is_explained(albums, where, words):
    with pytest.raises(InputError, match=words):
        albums.count(where)


def test_float32_values_compare_as_numpy_compares_them(index_path):
    ratings = np.float32([4.6, 4.7, 4.8, 0.1, 5, 19999.99, -2.3])
    index = indexed(index_path, {"rating": ratings})
    for value in (4.7, 4.8, 0.1, 5, 19999.99, -2.3, 4.75):
        for sign in ("<", "<=", "==", "!=", ">", ">="):
            expected = np.flatnonzero(eval(f"ratings {sign} value")).tolist()
            assert index.ids(f"rating {sign} {value}").tolist() == expected


def test_float64_values_are_not_taken_for_float32(index_path):
    index = indexed(index_path, {"x": [0.5, 4.6999999, 1700000128.0, 1048576.25]})
    assert index.ids({"x": {"in": [0.5000000001, 4.7, 1700000100.0, 1048576.2]}}).tolist() == []
    assert index.ids("x >= 4.7").tolist() == [2, 3]


@pytest.mark.parametrize("old", [False, True], ids=["format 2", "format 1"])
def test_integers_beyond_int64_stay_apart(index_path, request, old):
    if old:
        request.getfixturevalue("as_format_1")
    index = indexed(index_path, {"key": [2**63 + step for step in range(4)]})
    assert index.ids({"key": 2**63 + 1}).tolist() == [1]
    assert index.ids(f"key > {2**63 + 1}").tolist() == [2, 3]


def test_many_values_and_many_texts(index_path):
    names = [f"n{number * 7919 % 3000}x" for number in range(3000)]
    index = indexed(index_path, {"name": names, "row": range(3000)})
    assert index.ids({"row": {"in": range(0, 300_000, 3)}}).tolist() == list(range(0, 3000, 3))
    assert index.ids("name < n2").tolist() == [i for i, name in enumerate(names) if name < "n2"]


def test_a_bulky_column_gets_no_cells_and_still_answers(index_path):
    index = indexed(index_path, [{"seen": {f"user{row}": row}} for row in range(200)])
    assert index.ids({"seen.user150": 150}).tolist() == [150]
    assert not list(index_path.glob("segments/*/metadata_fields.npy"))


def test_a_column_outlives_its_last_item(index_path):
    rows = [{"year": 1}, {"promo": True, "year": "none", "info": {"tags": ["a"]}}]
    index = indexed(index_path, rows)
    index.delete([1])
    index.compact()
    for _ in ("with items", "emptied"):
        index = diskmips.open(index_path)
        for where in ({"promo": True}, {"year": "none"}, "info.tags contains a"):
            assert index.search([1], where=where).ids.tolist() == []
        with pytest.raises(InputError, match="no column 'prono'"):
            index.count({"prono": True})
        assert "promo" not in index.info()["columns"]
        index.delete([0])


@pytest.mark.parametrize(
    ("values", "where", "error", "warning"),
    [
        (["9.5", "n/a", "120"], "x > 50", "does not order numbers", None),
        (["$1,250.50", "$3.00"], "x > 50", "does not order numbers", None),
        (["01/02/2019", "05/12/2023"], "x >= 2023-01-01", "two ways", None),
        (["Mar 5, 2019"], "x >= 2023-01-01", "does not order dates", None),
        (["9.5", "120"], {"x": {">": 50}}, "type string", None),
        (["9.5", "120"], {"x": {">": "50"}}, None, "does not order numbers"),
        (["01/02/2019"], {"x": {">": "2023-01-01"}}, None, "does not order dates"),
        ([9.5] * 500 + ["120"], {"x": {">": 50}}, None, "text such as '120'"),
        ([10001, "10001"], "x = 10001", None, "text such as '10001'"),
        (["00501", "10001"], "x >= 10000", None, "as text"),
        (["00501", "10001"], "x >= '10000'", None, None),
        (["2019-01-31", "2023-12-05T10:00"], {"x": {">": "2023-01-01"}}, None, None),
        ([9.5, "unknown"], {"x": {">": 50}}, None, None),
        (["00501", "10001"], "x = 10001", None, None),
    ],
    ids=lambda value: str(value)[:24],
)
def test_text_that_looks_like_numbers_or_dates(index_path, values, where, error, warning):
    index = indexed(index_path, {"x": values})
    if error or warning:
        with (
            pytest.raises(InputTypeError, match=error)
            if error
            else pytest.warns(ConditionWarning, match=warning)
        ):
            index.count(where)
    else:
        with warnings.catch_warnings(action="error"):
            index.count(where)


def test_the_advice_to_update_such_text_works(index_path):
    index = indexed(index_path, {"price": ["9.5", "n/a", "120"]})
    with pytest.warns(diskmips.InputWarning, match="has numbers"):
        index.update([0, 1, 2], {"price": [9.5, None, 120]})
    with warnings.catch_warnings(action="error"):
        assert index.ids("price > 50").tolist() == [2]


def test_an_index_of_format_1_takes_every_edit(index_path):
    shutil.copytree(FROZEN / "string-ids-metadata-deletions.dmips", index_path)
    index = diskmips.open(index_path)
    assert index.info()["format_version"] == 1
    ids = index.ids().tolist()
    before = index.metadata(ids)
    assert index.update(ids[::2], {"sold": True, "shops": [[1, 2]] * len(ids[::2])}) == len(
        ids[::2]
    )
    assert index.metadata(ids[0]) == before[0] | {"sold": True, "shops": [1, 2]}
    assert index.delete(where="sold and shops contains 2") == len(ids[::2])
    assert index.info()["format_version"] == 2
    diskmips.open(index_path).verify()
    assert diskmips.open(index_path).metadata(index.ids()) == before[1::2]
