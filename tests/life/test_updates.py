"""`update` and `delete(where=...)`. test_model.py has them among the other writes."""

import numpy as np
import pandas as pd
import pytest
from life.writes import no_fsync, tree  # noqa: F401

import diskmips
from diskmips import DuplicateIdError, InputError, UnknownIdError
from diskmips.limits import MAX_METADATA_BYTES
from diskmips.storage.manifest import read_manifest

pytestmark = pytest.mark.usefixtures("no_fsync")
ROWS = [{"price": 1, "info": {"year": 1959, "label": "x"}}, {"price": 2, "info": [1]}, {}]


@pytest.fixture
def index(index_path):
    return diskmips.build(index_path, np.eye(3), ids=list("abc"), metadata=ROWS)


@pytest.mark.parametrize(
    ("ids", "metadata", "prices"),
    [
        ("b", {"price": 7}, [1, 7, None]),
        (["c", "a"], {"price": 7}, [7, 2, 7]),
        (["c", "a"], {"price": [7, None], "new": True}, [None, 2, 7]),
        (["c", "a", "b"], [{"price": np.int8(7)}, {}, None], [1, 2, 7]),
        (["c", "a"], pd.DataFrame({"price": [7, np.nan]}), [None, 2, 7]),
        (["c", "a"], pd.DataFrame({"price": [5, 7]}, index=["a", "c"]), [5, 2, 7]),
        ([], {"price": []}, [1, 2, None]),
    ],
)
def test_the_forms_of_an_update(index, ids, metadata, prices):
    assert index.update(ids, metadata=metadata) == len(ids)
    rows = diskmips.open(index.path).metadata(list("abc"))
    assert [row.get("price") for row in rows] == prices
    assert [row.get("info") for row in rows] == [row.get("info") for row in ROWS]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("changes.csv", "price,id\n7,c\n,a\n"),
        ("changes.jsonl", '{"id": "c", "price": 7}\n{"id": "a", "price": null}\n{"id": "b"}\n'),
    ],
)
def test_an_update_from_a_file(index, tmp_path, name, text):
    (tmp_path / name).write_text(text)
    index.update(tmp_path / name)
    assert [row.get("price") for row in index.metadata(list("abc"))] == [None, 2, 7]


def test_a_dotted_key_changes_a_nested_one(index):
    index.update(["a", "c"], {"info.year": 2000, "info.label": None, "other.key": 1})
    changed = {"info": {"year": 2000}, "other.key": 1}
    assert index.metadata(["a", "c"]) == [{"price": 1, **changed}, changed]


@pytest.mark.parametrize(
    ("ids", "metadata", "error", "words"),
    [
        (["a", "z"], {"price": 5}, UnknownIdError, "'z', in row 1 .*skip_unknown"),
        (["a", "b", "a"], {"price": 5}, DuplicateIdError, "'a', in row 2"),
        (["a", "b"], {"price": [5]}, InputError, "1 values for 2 ids"),
        (["a"], {"tags": ["x", "y"]}, InputError, "a list of its own"),
        (["b", "a"], {"price": [5, {1}]}, InputError, "row 1 of the update: it holds a set"),
        (["b"], {"info.year": 5}, InputError, "other than a map"),
        ({"a", "b"}, {"price": [5, 6]}, InputError, "no order"),
        ([1, 2], None, InputError, "metadata="),
        (pd.DataFrame({"id": ["a"]}), None, InputError, "only ids"),
        (pd.DataFrame({"id": ["a"], "vector": [[1.0, 2, 3]]}), None, InputError, "upsert"),
        ([1], {"price": 5}, InputError, "strings"),
    ],
)
def test_a_refused_update_changes_nothing(index, ids, metadata, error, words):
    before = tree(index.path)
    with pytest.raises(error, match=words):
        index.update(ids, metadata)
    assert tree(index.path) == before


def test_unknown_ids_can_be_passed_over(index):
    assert index.update(["z", "a"], {"price": [8, 9]}, skip_unknown=True) == 1
    assert index.metadata("a")["price"] == 9


def test_an_item_cannot_outgrow_the_limit_in_steps(index):
    half = bytes(MAX_METADATA_BYTES // 2)
    index.update("a", {"first": half})
    index.update("a", {"first": half})
    with pytest.raises(InputError, match="limit"):
        index.update("a", {"second": half})


def test_updates_leave_the_sealed_files_alone_and_stay_few(index_path):
    index = diskmips.build(index_path, np.ones((50, 2)), metadata={"secret": ["old"] * 50})
    earlier, (sealed,) = diskmips.open(index_path), read_manifest(index_path).segments
    for number in range(50):
        index.update(number, {"secret": None, "day": number})
    (record,) = read_manifest(index_path).segments
    assert record.files == sealed.files and len(record.updates) <= 8
    assert index.metadata(range(50)) == [{"day": number} for number in range(50)]
    assert earlier.count("secret = old") == 50
    index.compact()
    assert index.ids("day >= 48").tolist() == [48, 49]
    assert not any(b"old" in data for name, data in tree(index_path).items() if "metadata" in name)


def test_an_update_larger_than_its_memory_finds_a_distant_repeat(index_path, monkeypatch):
    monkeypatch.setattr("diskmips.formats.changes._BATCH_ROWS", 300)
    index = diskmips.build(index_path, np.ones((2_000, 1)), scheme="simple-lsh")
    ids = np.random.default_rng(0).permutation(2_000)
    with pytest.raises(DuplicateIdError, match="row 2000"):
        index.update([*ids, ids[0]], {"x": 1}, memory="1MiB")
    index.update(ids, {"x": ids}, memory="1MiB")
    assert index.ids("x < 3").tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"where": {}},
        {"where": " "},
        {"where": []},
        {"where": {"$and": [{}]}},
        {"where": {"$or": [{"price": 1}, {}]}},
        {"where": {"info": {"contains all": []}}},
        {"ids": ["a"], "where": {"price": 2}},
    ],
    ids=str,
)
def test_a_delete_that_names_nothing_is_refused(index, arguments):
    with pytest.raises(InputError):
        index.delete(**arguments)
    assert len(index) == 3


def test_a_delete_judges_the_latest_state(index):
    diskmips.open(index.path).update("c", {"price": 1})
    assert index.delete(where={"price": 1}) == 2
    assert (index.ids().tolist(), index.count(), index.count("price > 5")) == (["b"], 1, 0)
