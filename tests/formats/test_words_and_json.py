"""Word-vector files, and the shapes that JSON comes in."""

import json

import numpy as np
import pandas as pd
import pytest
from format_samples import read, written

from diskmips.errors import InputError


def test_odd_tokens_survive(tmp_path):
    tokens = ["#", '"', ",", ". . .", "route 66", "\xa0", "\x85", "\u2028", " ", "1.5", "nan", "a"]
    text = "".join(f"{token} 0.5 {row}.5\n" for row, token in enumerate(tokens))
    rows = read(written(tmp_path / "glove.txt", text))
    assert rows.ids == tokens
    assert rows.vectors[:, 1].tolist() == [row + 0.5 for row in range(len(tokens))]


@pytest.mark.parametrize("vector", [b"0.5\n", np.float32(0.5).tobytes()])
def test_a_token_cut_inside_a_character_stays_distinct(tmp_path, vector):
    tokens = ["é".encode(), b"caf\xc3", b"caf\xc4"]
    path = written(tmp_path / "w.bin", b"3 1\n" + b"".join(t + b" " + vector for t in tokens))
    assert [token.encode(errors="surrogateescape") for token in read(path).ids] == tokens


def test_tabs_and_runs_of_spaces_separate_too(tmp_path):
    rows = read(written(tmp_path / "a.vec", "2 2\r\n a\t0.5   1.5 \r\n\r\nb  2.5\t3.5\r\n"))
    assert (rows.ids, rows.vectors.tolist()) == (["a", "b"], [[0.5, 1.5], [2.5, 3.5]])


def test_integers_before_the_numbers_are_ambiguous(tmp_path):
    path = written(tmp_path / "a.txt", "3 0.5 1.5\n9 2.5 3.5\n")
    with pytest.raises(InputError, match="ids or a dimension"):
        read(path)
    assert read(path, options={"id_column": "0"}).ids == [3, 9]
    assert read(path, options={"format": "glove"}).ids == [3, 9]
    assert read(path, options={"no_ids": True}).vectors[1].tolist() == [9, 2.5, 3.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3 2\na 0.5 1.5\nb 0.5 1.5\n", "says 3 vectors, but the file holds 2"),
        ("1 2\na 0.5 1.5\nb 0.5 1.5\n", "says 1 vectors, but the file holds 2"),
        ("a 0.5 1.5\nb 0.5 1.5\nc 0.5\n", r"line 3\) has 1 dimensions"),
        ("a 0.5 1.5\nb 0.5 1.5\nc 0.5 1.5 2.5\n", r"line 3\) has 3 dimensions"),
        ("a 0.5\nb 0.5 1.5\nc 0.5 1.5\n", r"line 1\) has 1 dimensions"),
    ],
)
def test_word_faults_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(written(tmp_path / "a.txt", text))


ROWS = [{"id": "7", "values": [1, 2.5], "tag": '],"{'}, {"id": "8", "values": [3, 4], "tag": "b"}]
NESTED = [{"id": r["id"], "metadata": {"tag": r["tag"]}, "values": r["values"]} for r in ROWS]
SHAPES = {
    "lines": "\n\n".join(map(json.dumps, ROWS)),
    "array": json.dumps(ROWS),
    "indented": json.dumps(ROWS, indent=2).replace("\n", "\r\n"),
    "nested metadata": "\n".join(map(json.dumps, NESTED)),
    "wrapped": json.dumps({"model": "m", "data": ROWS}),
    "pandas": pd.DataFrame(ROWS).to_json(),
    "vector as text": json.dumps([row | {"values": str(row["values"])} for row in ROWS]),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", ["a.json", "a.jsonl"])
def test_json_shapes(tmp_path, shape, name):
    rows = read(written(tmp_path / name, SHAPES[shape]))
    assert (rows.ids, rows.vectors.tolist()) == (["7", "8"], [[1, 2.5], [3, 4]])
    assert rows.metadata == [{"tag": row["tag"]} for row in ROWS]


def test_a_long_array_is_cut_into_rows_across_chunks(tmp_path):
    rows = [{"id": n, "v": [n], "text": '\\"[,' * 5000} for n in range(100)]
    assert read(written(tmp_path / "a.json", json.dumps(rows))).ids == list(range(100))


def test_a_nested_key_is_not_taken_for_the_vector(tmp_path):
    rows = read(written(tmp_path / "a.jsonl", '{"old": {"vector": [9]}, "vector": [1]}\n'))
    assert (rows.vectors.tolist(), rows.metadata) == ([[1]], [{"old": {"vector": [9]}}])


def test_keys_may_appear_late(tmp_path):
    text = '{"v": [1]}\n' * 300 + '{"v": [1], "late": true}\n'
    assert read(written(tmp_path / "a.jsonl", text)).metadata[-1] == {"late": True}


def test_one_query_in_json(tmp_path):
    for text in ("[1, 2]", '{"vector": [1, 2]}', "[\n 1,\n 2\n]"):
        assert read(written(tmp_path / "q.json", text), role="queries").vectors.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ('{"id": 2, "v": [1, 2]', r"Invalid JSON in row 1 .*line 2"),
        ('{"id": 2, "v": null}', "row 1 .* missing"),
        ('{"id": 2, "v": [1, null]}', "row 1 .*None"),
        ('{"id": 2, "v": [1]}', "row 1 .* 1 dimensions"),
        ('{"id": 2, "v": [1, 1e300]}', "row 1 .* too large"),
        ('{"v": [1, 2]}', "id in row 1 .* missing"),
        ('{"id": "2", "v": [1, 2]}', "all integers or all strings"),
        ("[1, 2]", "object .* row 1"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_json_faults_are_named(tmp_path, last, message):
    with pytest.raises(InputError, match=message):
        read(written(tmp_path / "a.jsonl", '{"id": 1, "v": [1, 2]}\n' + last))
