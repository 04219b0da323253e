"""Ids from Python collections, from id files and from files of pairs."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from format_samples import read, read_lists, written

from diskmips.errors import InputError
from diskmips.formats.sources import read_ids
from diskmips.items.ids import as_ids, as_list

EXTREMES = [-(1 << 63), (1 << 63) - 1]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (EXTREMES, EXTREMES),
        ({3}, [3]),
        (range(9, 0, -4), [9, 5, 1]),
        (np.array([3], np.uint64), [3]),
        ([np.int8(3), 4], [3, 4]),
        (pa.chunked_array([[1], [2]]), [1, 2]),
        (np.int64(7), [7]),
        ("abc", ["abc"]),
        (np.array(["a", "7"]), ["a", "7"]),
        (["", "\ud800", "\0"], ["", "\ud800", "\0"]),
    ],
)
def test_collections(values, expected):
    assert repr(as_list(as_ids(values))) == repr(expected)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, True], "row 1 .* bool"),
        ([1.0], "float"),
        (["a", None], "row 1 .* missing"),
        (pa.array([1, None]), "row 1 .* missing"),
        ([1, "a"], "all integers or all strings"),
        ([1 << 63], "64-bit"),
        (np.array([1 << 63], np.uint64), "64-bit"),
        (np.array([1], "datetime64[ns]"), "datetime64"),
        (["é" * 32_769], "limit of 65,536 bytes"),
        (np.ones((2, 2), int), "flat"),
    ],
)
def test_what_is_not_an_id(values, message):
    with pytest.raises(InputError, match=message):
        as_ids(values)


@pytest.mark.parametrize(
    "odd", ["007", "+7", "-0", "7.0", "1_0", "1 0", "٧", str(1 << 63), "9" * 5000]
)
def test_only_plain_integers_become_integers(odd):
    assert as_ids(["7", odd], from_text=True) == ["7", odd]
    with pytest.raises(InputError, match="not a plain integer"):
        as_ids([odd], "int", from_text=True)


@pytest.mark.parametrize(
    ("name", "text", "id_type", "expected"),
    [
        ("ids.txt", "\ufeff7\r\n\r\n 8 \r\n", None, [7, 8]),
        ("ids.txt", "7\n8", "str", ["7", "8"]),
        ("ids.txt", 'id\na,b\n"c\n', None, ["id", "a,b", '"c']),
        ("ids.txt", "id\n7\n", "int", [7]),
        ("ids.txt", "", "str", []),
        ("ids.csv", 'ID\n"a,b"\n007\n', None, ["a,b", "007"]),
        ("ids.csv", "a\nb\n", "str", ["a", "b"]),
        ("ids.csv", "movie\n7\n", "int", [7]),
        ("ids.csv", "name;item_id\nx;7\n", "int", [7]),
        ("ids.json", '["7", "8"]', None, ["7", "8"]),
        ("ids.jsonl", '{"id": 7}\n{"id": 8}\n', None, [7, 8]),
    ],
)
def test_id_files(tmp_path, name, text, id_type, expected):
    assert as_list(read_ids(written(tmp_path / name, text), id_type)) == expected


def test_typed_id_files(tmp_path):
    np.save(tmp_path / "ids.npy", ["7", "b"])
    pd.DataFrame({"name": ["7", "b"]}).to_parquet(tmp_path / "ids.parquet")
    for path in tmp_path.iterdir():
        assert read_ids(path, "str") == ["7", "b"]
        with pytest.raises(InputError, match="index's ids are integers"):
            read_ids(path, "int")


def test_a_long_id_file_is_typed_by_its_last_line(tmp_path):
    ids = [*map(str, range(70_000)), "007"]
    path = written(tmp_path / "ids.txt", "\n".join(ids))
    assert read(np.ones((len(ids), 1)), ids=path).ids == ids


def test_the_id_column_of_an_id_file(tmp_path):
    path = written(tmp_path / "items.csv", "title,isbn\nx,007\n")
    assert read([[1.0]], ids=path, options={"id_column": "isbn"}).ids == ["007"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p.csv", "0,7\n1,8\n"),
        ("p.csv", "who,what\n0,7\n1,8\n"),
        ("p.csv", "ID;Query\n7;0\n8;1\n"),
        ("p.tsv", "query\trank\tid\tscore\n0\t1\t7\t0.5\n1\t1\t8\t0.5\n"),
        ("p.csv", ",user_id,item_id\n0,0,7\n1,1,8\n"),
        ("p.txt", "0 7\n1 8\n"),
        ("p.jsonl", '{"id": "7", "query": 0}\n{"query": 1, "id": "8"}\n'),
        ("p.jsonl", '[0, "7"]\n[1, "8"]\n'),
        ("p.jsonl", '{"query": 0, "ids": ["7"]}\n{"query": 1, "ids": ["8"], "scores": [1]}\n'),
    ],
)
def test_pair_files(tmp_path, name, text):
    assert read_lists(written(tmp_path / name, text), "str") == {0: ["7"], 1: ["8"]}


def test_json_lines_of_one_line(tmp_path):
    assert read_ids(written(tmp_path / "ids.jsonl", '{"id": "a"}\n'), "str") == ["a"]
    results = written(tmp_path / "hits.jsonl", '{"query": "q", "ids": ["a", "b"]}\n')
    assert read_lists(results, "str", "str") == {"q": ["a", "b"]}


def test_typed_pair_files(tmp_path):
    np.save(tmp_path / "p.npy", [[0, 7], [1, 8]])
    pd.DataFrame({"item": [7, 8], "user": [0, 1]}).to_parquet(tmp_path / "p.parquet")
    for path in tmp_path.iterdir():
        assert read_lists(path) == {0: [7], 1: [8]}


def test_a_pair_file_needs_one_or_two_columns(tmp_path):
    plain = written(tmp_path / "p.txt", "new york\nsan jose\n\n")
    assert read_lists(plain, "str", "str") == ["new york", "san jose"]
    with pytest.raises(InputError, match="two columns"):
        read_lists(written(tmp_path / "p.csv", "7,1,2\n8,3,4\n"))


@pytest.mark.parametrize("kind", ["int", "str"])
@pytest.mark.parametrize("seed", range(6))
def test_parts_that_are_grouped_by_query_by_item_or_not_at_all(tmp_path, kind, seed):
    rng, spell = np.random.default_rng(seed), {"int": int, "str": "n{}".format}[kind]
    expected, parts = {}, []
    for column in rng.permutation([0, 0, 1, None, None]):
        pairs = rng.integers(12, size=(100, 2))
        pairs = pairs if column is None else pairs[pairs[:, column].argsort()]
        users, items = ([spell(n) for n in side] for side in pairs.T.tolist())
        parts.append(pa.table({"user_id": users, "item_id": items}))
        for user, item in zip(users, items, strict=True):
            expected.setdefault(user, []).append(item)
    pq.write_table(pa.concat_tables(parts), tmp_path / "seen.parquet", row_group_size=100)
    found = read_lists(tmp_path / "seen.parquet", kind, kind)
    assert found == {user: sorted(items) for user, items in expected.items()}


def test_a_query_may_have_several_rows_of_lists():
    table = pa.table({"user_id": ["a"] * 8 + ["b"] * 8, "seen": [[n, 99] for n in range(16)]})
    assert read_lists(table, "int", "str") == {
        "a": [*range(8), *[99] * 8],
        "b": [*range(8, 16), *[99] * 8],
    }


@pytest.mark.parametrize("users", [["1"] * 9 + ["x"] * 9, ["1", "2", "3"] * 3 + ["x", "1"] * 4])
def test_a_bad_query_among_repeats_is_placed(users):
    with pytest.raises(InputError, match="row 9 "):
        read_lists(pa.table({"user_id": users, "item_id": range(len(users))}))
