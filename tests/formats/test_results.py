import csv
import datetime as dt
import io
import json
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from diskmips import InputError
from diskmips.formats.results import RESULT_FORMATS, result_format, save_results, write_results
from diskmips.formats.results.display import Grid, printable
from diskmips.formats.results.rows import Results, Schema

HOSTILE = ["[red]", "=1+1", " @a", "-2", "'x", "a,b", 'a"\nb', "a\tb\r", "\x1b[2J\x9b", "", "é日本"]
TEXT = Schema("str", "str")
# The middle query has no hit, and -1 is a real id as well as the filler.
PADDED = Results.without_padding(
    np.array([5, 6, 7]),
    np.array([2, 0, 1]),
    np.array([[7, -1], [-1, -1], [2**63 - 1, -1]]),
    np.array([[9.5, 0.1], [-np.inf, -np.inf], [-3, -np.inf]]),
)
HITS = [(5, 1, 7, 9.5), (5, 2, -1, 0.1), (7, 1, 2**63 - 1, -3.0)]


def named(ids):
    """Each id is a query whose one hit is itself."""
    return Results(ids, np.ones(len(ids), np.int64), ids, np.ones(len(ids)))


def written(batches, schema, format, **options):
    file = io.BytesIO()
    write_results(file, batches, schema, format, **options)
    return file.getvalue()


def hits_in(content, format):
    if format == "parquet":
        return [tuple(row.values()) for row in pq.read_table(io.BytesIO(content)).to_pylist()]
    if format == "npz":
        arrays = np.load(io.BytesIO(content))
        return list(zip(*(column.tolist() for column in arrays.values()), strict=True))
    if format == "jsonl":
        return [
            (row["query"], rank, *hit)
            for row in map(json.loads, content.splitlines())
            for rank, hit in enumerate(zip(row["ids"], row["scores"], strict=True), 1)
        ]
    text = io.StringIO(content.decode(), newline="")
    return list(map(tuple, csv.reader(text, delimiter="," if format == "csv" else "\t")))[1:]


@pytest.mark.parametrize("format", ["jsonl", "csv", "tsv", "parquet", "npz"])
@pytest.mark.parametrize("batches", [0, 2])
def test_every_format_holds_the_real_hits_only(format, batches):
    expected = [tuple(map(str, hit)) for hit in HITS] if format.endswith("sv") else HITS
    assert hits_in(written([PADDED] * batches, Schema(), format), format) == expected * batches


@pytest.mark.parametrize("format", ["jsonl", "csv", "tsv", "parquet", "npz"])
def test_any_id_comes_back(format):
    content = written([named(HOSTILE[:2]), named(HOSTILE[2:])], TEXT, format, raw=True)
    assert [(hit[0], hit[2]) for hit in hits_in(content, format)] == [(x, x) for x in HOSTILE]


@given(st.lists(st.text(st.sampled_from("=+-@'\" \t\r\n,;a1"), max_size=4), max_size=5))
def test_csv_holds_no_formula_and_the_guard_can_be_undone(ids):
    cells = [hit[2] for hit in hits_in(written([named(ids)], TEXT, "csv"), "csv")]
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
    assert [cell.removeprefix("'") for cell in cells] == ids


@pytest.mark.parametrize("format", ["table", "jsonl", "csv", "tsv"])
def test_a_terminal_sees_no_control_character(format):
    lines = written([named(HOSTILE)], TEXT, format, terminal_encoding="utf-8").decode().split("\n")
    assert all(line.replace("\t", "").isprintable() for line in lines)
    assert len(lines) - 1 == len(HOSTILE) + {"table": 2, "jsonl": 0}.get(format, 1)


def test_ids_that_utf8_and_numpy_cannot_hold():
    batch = named(["\ud800", "end\0"])
    assert [hit[2] for hit in hits_in(written([batch], TEXT, "jsonl"), "jsonl")] == batch.ids
    for format in ("parquet", "npz"):
        assert [hit[0] for hit in hits_in(written([batch], TEXT, format), format)] == [
            "\\ud800",
            "end\\x00",
        ]
    assert list(map(json.loads, np.load(io.BytesIO(written([batch], TEXT, "npz")))["id:json"])) == [
        *batch.ids
    ]


def test_the_table():
    assert written([PADDED], Schema(), "table").decode().splitlines() == [
        "query  rank                   id    score",
        "-----  ----  -------------------  -------",
        "    5     1                    7   9.5000",
        "    5     2                   -1   0.1000",
        "    6     -",
        "    7     1  9223372036854775807  -3.0000",
    ]
    assert b"9.5000e-09" in written(
        [replace(PADDED, scores=PADDED.scores / 1e9)], Schema(), "table"
    )


def test_wide_and_combining_characters_line_up():
    lines = Grid(["id", "n"]).lines([["日本", "1"], ["e\u0301", "2"]])
    assert lines[2:] == ["日本  1", "e\u0301     2"]
    assert printable("a\u200db\u202e") == "a\u200db\\u202e"


def test_metadata_in_each_format():
    rows = [{"score": -1, "day": dt.date(2024, 1, 31), "tags": ["a"]}, {"=t": "=1"}, {"score": 3}]
    batch, schema = replace(PADDED, metadata=rows), Schema(metadata_keys=["score", "=t", "tags"])
    assert written([batch], schema, "csv").decode().splitlines()[:3] == [
        "query,rank,id,score,metadata.score,'=t,tags",
        '5,1,7,9.5,-1,,"[""a""]"',
        "5,2,-1,0.1,,'=1,",
    ]
    lines = written([batch], schema, "jsonl").splitlines()
    assert [len(json.loads(line)["metadata"]) for line in lines] == [2, 0, 1]
    table = pq.read_table(io.BytesIO(written([batch], schema, "parquet")))
    assert table["metadata.score"].to_pylist() == [-1, None, 3]
    assert table["day"].to_pylist() == [dt.date(2024, 1, 31), None, None]
    member = np.load(io.BytesIO(written([batch], schema, "npz")))["metadata.jsonl"]
    assert list(map(json.loads, member.splitlines()))[1:] == rows[1:]


@pytest.mark.parametrize("format", ["table", "jsonl", "csv", "parquet"])
def test_a_batch_is_written_before_the_later_ones_are_asked_for(format):
    file, sizes = io.BytesIO(), []

    def batches():
        for _ in range(3):
            yield PADDED
            sizes.append(file.tell())

    write_results(file, batches(), Schema(), format)
    assert sizes[0] < sizes[1] < sizes[2]


@pytest.mark.parametrize("format", RESULT_FORMATS)
def test_a_file_is_whole_or_absent(tmp_path, format):
    def batches():
        yield PADDED
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        save_results(tmp_path / "hits", batches(), Schema(), format)
    assert not list(tmp_path.iterdir())


def test_the_format_of_a_name():
    names = ["a.CSV.gz", "a.ndjson", "a.pq", "a.txt"]
    assert list(map(result_format, names)) == ["csv", "jsonl", "parquet", "table"]
    for name in ("a", "a.json", "a.npy", "a.csv.xz", "a.parquet.gz"):
        with pytest.raises(InputError, match=name):
            result_format(name)
