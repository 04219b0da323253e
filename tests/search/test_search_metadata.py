"""Metadata: what is stored, and `where`."""

import datetime as dt
import functools
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import diskmips
from diskmips import InputError, InputTypeError
from diskmips.limits import MAX_METADATA_BYTES, MAX_METADATA_COLUMNS, MAX_METADATA_DEPTH

KEY = uuid.UUID(int=7)
NEW_YEAR = dt.datetime(2024, 1, 1)
TOKYO = dt.timezone(dt.timedelta(hours=9))
BIG = (1 << 53) + 1
ROWS = [
    {"genre": "jazz", "year": 1959, "stock": True, "added": NEW_YEAR.date(), "mixed": 1},
    {"genre": "rock", "year": 1990.5, "stock": False, "added": NEW_YEAR, "mixed": "1"},
    {"genre": "", "year": -0.0, "added": NEW_YEAR.replace(tzinfo=TOKYO), "mixed": True},
    {"genre": None, "year": np.nan, "mixed": [1], "key": KEY, "tags": ["a"]},
    {"genre": "jazz", "year": BIG, "added": dt.date(1900, 5, 5), "late": "é"},
    {"genre": "soul", "year": BIG - 1, "length": dt.timedelta(minutes=3)},
    {},
]


def column(count):
    """Vectors that the query [-1] returns in the order of their ids."""
    return np.arange(count)[:, None]


@pytest.fixture(scope="module", params=["three segments", "compacted"])
def records(request, tmp_path_factory):
    """The last segment has no metadata, and a deleted item meets many of the conditions."""
    vectors, path = column(8), tmp_path_factory.mktemp("records") / "items.dmips"
    first = [0, 1, 2, 3, 7]
    index = diskmips.build(path, vectors[first], ids=first, metadata=[*ROWS[:4], ROWS[0]])
    index.add(vectors[4:6], ids=[4, 5], metadata=ROWS[4:6])
    index.add(vectors[6:7], ids=[6])
    index.delete(7)
    if request.param == "compacted":
        index.compact()
    return index


@pytest.mark.parametrize(
    ("where", "ids"),
    [
        ({}, [0, 1, 2, 3, 4, 5, 6]),
        ({"genre": "jazz"}, [0, 4]),
        ({"genre": np.str_("jazz"), "year": {"<": np.int16(2000)}}, [0]),
        ({"genre": ""}, [2]),
        ({"genre": "Jazz"}, []),
        ({"genre": {"!=": "jazz"}}, [1, 2, 5]),
        ({"genre": {"in": {"rock", "soul", "folk"}}}, [1, 5]),
        ({"genre": {"in": []}}, []),
        ({"genre": {"not in": ["jazz", ""]}}, [1, 5]),
        ({"genre": {">": "jazz", "<=": "rock"}}, [1]),
        ({"genre": None}, [3, 6]),
        ({"genre": pd.NA}, [3, 6]),
        ({"genre": {"!=": None}}, [0, 1, 2, 4, 5]),
        ({"genre": {"in": ["rock", None]}}, [1, 3, 6]),
        ({"year": 1959.0}, [0]),
        ({"year": 0}, [2]),
        ({"year": Decimal("1990.5")}, [1]),
        ({"year": {">=": 1959, "<": 1990.6}}, [0, 1]),
        ({"year": {"<": 1 << 70}}, [0, 1, 2, 4, 5]),
        ({"year": {">": -np.inf}}, [0, 1, 2, 4, 5]),
        ({"year": {">": BIG - 1}}, [4]),
        ({"year": {"in": [BIG, 1990.5]}}, [1, 4]),
        ({"year": {"in": np.array([1959, 3])}}, [0]),
        ({"year": np.nan}, [3, 6]),
        ({"stock": True}, [0]),
        ({"stock": {"=": np.False_}}, [1]),
        ({"added": NEW_YEAR.date()}, [0, 1]),
        ({"added": {">=": "2024-01-01"}}, [0, 1]),
        ({"added": "2023-12-31T15:00:00Z"}, [2]),
        ({"added": {"<": np.datetime64("2024-01-01T00:00:00", "ns")}}, [2, 4]),
        ({"added": {"<": pd.Timestamp("1950-01-01")}}, [4]),
        ({"added": pd.NaT}, [3, 5, 6]),
        ({"mixed": 1}, [0]),
        ({"mixed": "1"}, [1]),
        ({"mixed": True}, [2]),
        ({"mixed": {">=": 0}}, [0]),
        ({"mixed": {"!=": 1}}, [1, 2, 3]),
        ({"late": "é"}, [4]),
        ({"key": KEY}, [3]),
        ({"length": {">": dt.timedelta(minutes=2)}}, [5]),
        ({"tags": {"!=": None}}, [3]),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::diskmips.ConditionWarning")
def test_where(records, where, ids):
    assert records.search([-1], where=where).ids.tolist() == ids


@pytest.mark.parametrize(
    ("where", "error", "words"),
    [
        ({"gerne": "jazz"}, InputError, r"Did you mean 'genre'\?.*year \(number\)"),
        ({3: "jazz"}, InputError, r"no column 3.*genre \(string\)"),
        ({"year": "1959"}, InputTypeError, r"string '1959'.*year \(number\)"),
        ({"genre": {"in": ["jazz", 5]}}, InputTypeError, r"number 5.*genre \(string\)"),
        ({"stock": 1}, InputTypeError, r"stock \(boolean\)"),
        ({"tags": "a"}, InputTypeError, "holds lists.*'contains'"),
        ({"genre": ["jazz"]}, InputTypeError, r"\{'in': \[\.\.\.\]\}"),
        ({"genre": {"in": "jazz"}}, InputTypeError, "takes a list"),
        ({"added": "last week"}, InputTypeError, "like 2024-12-31"),
        ({"year": {"=>": 1}}, InputError, "operators are: ==, !=, <"),
        ({"year": {"<": None}}, InputTypeError, "needs a value"),
        ({"year": {}}, InputError, "is empty"),
        ({"year": 10**400}, InputError, "too large"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_condition_is_explained(records, where, error, words):
    with pytest.raises(error, match=words):
        records.search([-1], where=where)


def test_a_filter_sees_the_latest_write(index_path):
    index = diskmips.build(index_path, column(3), metadata={"stock": [True, True, False]})
    assert index.search([-1], where={"stock": True}).ids.tolist() == [0, 1]
    index.upsert([[0], [2]], ids=[0, 2], metadata={"stock": [False, True]})
    assert index.search([-1], where={"stock": True}).ids.tolist() == [1, 2]


def test_columns_stay_aligned_when_they_start_and_stop_between_batches(index_path):
    rows = [{"a": n} if 700 <= n < 900 else {"b": n} if n == 2000 else None for n in range(3000)]
    index = diskmips.build(index_path, iter(np.split(column(3000), 10)), metadata=rows)
    assert index.metadata(range(3000)) == [row or {} for row in rows]
    assert index.search([-1], where={"a": {">": 896}}).ids.tolist() == [897, 898, 899]
    assert index.search([-1], where={"b": {"!=": None}}).ids.tolist() == [2000]


def nested(depth):
    return functools.reduce(lambda inner, _: [inner], range(depth), 0)


def test_values_come_back_as_given(index_path):
    row = {
        "": "naïve \0 \ud800",
        "integers": [-(1 << 63), (1 << 64) - 1],
        "floats": [0.1, -np.inf, 1.0],
        "bytes": b"\xff\0",
        "flag": False,
        "nested": {"a": [None, {1: NEW_YEAR.date()}], 2: {}},
        "naive": NEW_YEAR.replace(microsecond=7),
        "zoned": NEW_YEAR.replace(tzinfo=TOKYO),
        "ends": [dt.date.min, dt.datetime.max],
        "deep": nested(MAX_METADATA_DEPTH - 1),
    }
    index = diskmips.build(index_path, column(3), metadata=[row, {}, {"flag": True}])
    index.delete(2)
    index.compact()
    assert repr(diskmips.open(index_path).metadata([1, 0, 0])) == repr([{}, row, row])
    assert index.metadata(0) == row and index.metadata([]) == []


def test_a_data_frame_gives_plain_values_without_the_missing_ones(index_path):
    frame = pd.DataFrame(
        {
            "count": pd.array([1, None], "Int64"),
            "kind": pd.Categorical(["a", None]),
            "when": pd.to_datetime([NEW_YEAR, None]),
            "price": np.float32([0.5, np.nan]),
        },
        index=[9, 4],
    )
    rows = diskmips.build(index_path, column(2), metadata=frame).metadata([0, 1])
    assert repr(rows) == repr([{"count": 1, "kind": "a", "when": NEW_YEAR, "price": 0.5}, {}])


@pytest.mark.parametrize(
    ("make_row", "words"),
    [
        (lambda: {"a": {1, 2}}, "a set"),
        (lambda: {"a": 1 << 64}, "more than 64 bits"),
        (lambda: {"a": {(1, 2): 3}}, "tuple as a key"),
        (lambda: {"a": nested(MAX_METADATA_DEPTH + 1)}, "nested"),
        (lambda: {"a": bytes(MAX_METADATA_BYTES)}, "limit"),
        (lambda: {f"c{n}": n for n in range(MAX_METADATA_COLUMNS + 1)}, "limit"),
        (lambda: {5: "a"}, "strings"),
    ],
)
def test_what_cannot_be_stored_names_its_row(index_path, make_row, words):
    with pytest.raises(InputError, match=rf"row 1\b.*{words}"):
        diskmips.build(index_path, column(2), metadata=[{}, make_row()])
    assert not index_path.exists()


@pytest.mark.parametrize("metadata", [{"a": [1]}, {"a": [1, 2, 3]}, {"a": [1, 2], "b": [1]}])
def test_metadata_of_the_wrong_length(index_path, metadata):
    with pytest.raises(InputError, match="metadata"):
        diskmips.build(index_path, column(2), metadata=metadata)


def test_a_condition_on_an_emptied_index_gives_no_hits(index_path):
    index = diskmips.build(index_path, [[1, 0]], metadata={"year": [1959]})
    index.delete([0])
    assert index.search([1, 0], where={"year": 1959}).ids.tolist() == []
