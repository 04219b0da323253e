import csv
import gzip
import io
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cli_samples import GENRES, ITEMS, QUERIES, RANKED, USERS, YEARS, write_lines
from oracle import true_scores

import diskmips
from diskmips.query import searcher

pytestmark = pytest.mark.usefixtures("catalogue")


def best(qualifies=lambda item: True, k=10):
    return [[item for item in row if qualifies(item)][:k] for row in RANKED.tolist()]


def test_a_pipe_gets_a_json_line_a_query(cli):
    np.save("tiny.npy", [[1, 0], [10, 1], [0, 1]])
    cli("build tiny.dmips tiny.npy")
    outcome = cli("query tiny.dmips --vector 1,0 --vector -1,0")
    assert (
        outcome.out.splitlines()[0] == '{"query": 0, "ids": [1, 0, 2], "scores": [10.0, 1.0, 0.0]}'
    )
    assert outcome.ids[1] == [2, 0, 1]
    assert outcome.err == ""


@pytest.mark.parametrize("effort", ["", "--recall 0.99", "--probe 300", "--exact --threads 1"])
def test_queries_keep_their_own_ids(cli, effort):
    outcome = cli(f"query items.dmips users.csv -k 3 {effort}")
    assert [row["query"] for row in outcome.rows] == USERS
    assert outcome.ids == best(k=3)


def test_queries_from_standard_input(cli):
    assert cli("query items.dmips -", stdin=Path("queries.npy").read_bytes()).ids == best()


def test_a_stored_item_is_left_out_of_its_own_hits(cli):
    longest = int(np.linalg.norm(ITEMS, axis=1).argmax())
    ranked = np.argsort(-true_scores(ITEMS, ITEMS[longest])[0]).tolist()
    assert ranked[0] == longest
    (row,) = cli(f"query items.dmips --id {longest}").rows
    assert (row["query"], row["ids"]) == (longest, ranked[1:11])
    for line in (ranked[1], f"{longest},{ranked[1]}"):
        write_lines("also.txt", [line])
        assert cli(f"query items.dmips --id {longest} --exclude also.txt").ids == [ranked[2:12]]


def test_min_score_gives_all_hits_unless_k_is_given(cli):
    counts = (true_scores(ITEMS, QUERIES) >= 3).sum(axis=1)
    assert counts.max() > 10
    assert list(map(len, cli("query items.dmips queries.npy --min-score 3").ids)) == list(counts)
    limited = cli("query items.dmips queries.npy --min-score 3 -k 2").ids
    assert list(map(len, limited)) == list(np.minimum(counts, 2))


def test_exclusions_by_query_name_and_by_row(cli):
    assert cli("query items.dmips users.csv --exclude seen.csv").ids == RANKED[:, 1:11].tolist()
    pairs = [(2, RANKED[2, 1]), (0, RANKED[0, 0]), (2, RANKED[2, 0]), (0, 99999), (500, 1)]
    np.save("pairs.npy", pairs)
    ids = cli("query items.dmips queries.npy --exclude pairs.npy -k 1").ids
    assert ids[:3] == [[RANKED[0, 1]], [RANKED[1, 0]], [RANKED[2, 2]]]


def test_plain_exclusions_hold_for_every_query(cli):
    expected = best(lambda item: not 100 <= item < 200)
    assert cli("query items.dmips users.csv --exclude stock.txt").ids == expected
    piped = Path("stock.txt").read_bytes()
    assert cli("query items.dmips users.csv --exclude -", stdin=piped).ids == expected
    write_lines("nothing.txt", [])
    assert cli("query items.dmips users.csv --exclude nothing.txt").ids == best()


def test_exclusions_among_string_ids(cli):
    cli("build names.dmips items.npy --ids names.txt")
    first, second = (f"item {item}" for item in RANKED[0, :2])
    write_lines("pairs.csv", [f"user1,{second}", f"user0,{first}", "user1,other"])
    write_lines("plain.txt", [first])
    for file in ("pairs.csv", "plain.txt"):
        assert cli(f"query names.dmips users.csv --exclude {file}").ids[0][0] == second
    write_lines("odd.txt", [f"user0:{first}"])
    assert "If these are pairs" in cli("query names.dmips users.csv --exclude odd.txt").err


@pytest.mark.parametrize("extension", ["jsonl", "csv", "parquet", "npz"])
def test_results_serve_as_exclusions(cli, extension):
    cli(f"query items.dmips users.csv -o first.{extension}")
    outcome = cli(f"query items.dmips users.csv --exclude first.{extension}")
    assert outcome.ids == RANKED[:, 10:20].tolist()


def test_pairs_that_name_no_query_bring_a_warning(cli):
    write_lines("strangers.csv", ["nobody,1"])
    assert "excluded nothing" in cli("query items.dmips users.csv --exclude strangers.csv").err


def test_filters_combine(cli):
    outcome = cli("query items.dmips users.csv --allow stock.txt --where 'year>=1990' --metadata")
    assert outcome.ids == best(lambda item: 100 <= item < 200 and YEARS[item] >= 1990)
    for row in outcome.rows:
        assert row["metadata"] == [{"year": YEARS[i], "genre": GENRES[i]} for i in row["ids"]]


@pytest.mark.parametrize("allowed", [[], [4, 5]])
def test_no_filler_is_printed(cli, allowed):
    write_lines("few.txt", allowed)
    command = "query items.dmips queries.npy --allow few.txt --metadata"
    assert [sorted(ids) for ids in cli(command).ids] == [allowed] * len(QUERIES)
    rows = list(csv.DictReader(io.StringIO(cli(f"{command} --format csv").out)))
    assert sorted(int(row["id"]) for row in rows) == sorted(allowed * len(QUERIES))
    assert "inf" not in cli(f"{command} --format table").out


def test_the_extension_or_the_flag_gives_the_format(cli):
    outcome = cli("query items.dmips users.csv -o hits.parquet")
    assert outcome.out == "" and "120 hits for 12 queries" in outcome.err
    assert pq.read_table("hits.parquet")["id"].to_pylist() == RANKED[:, :10].ravel().tolist()
    assert cli("query items.dmips users.csv -o hits.out.gz --format tsv -q").err == ""
    assert gzip.decompress(Path("hits.out.gz").read_bytes()).startswith(b"query\trank\tid\tscore\n")


def test_rows_are_numbered_across_batches(cli):
    np.save("many.npy", np.tile(QUERIES, (200, 1)))
    cli("query items.dmips many.npy --min-score 15 -o hits.npz")
    rows, _ = np.nonzero(np.tile(true_scores(ITEMS, QUERIES) >= 15, (200, 1)))
    assert len(rows) and np.array_equal(np.load("hits.npz")["query"], rows)


def test_a_late_failure_leaves_the_old_output(cli):
    np.save("part-1.npy", QUERIES)
    np.save("part-2.npy", QUERIES * np.nan)
    Path("hits.csv").write_text("old")
    assert "part-2.npy" in cli("query items.dmips 'part-*.npy' -o hits.csv", code=1).err
    assert [path.name for path in Path().glob("*hits*")] == ["hits.csv"]
    assert Path("hits.csv").read_text() == "old"


def test_an_empty_index_gives_no_hits(cli):
    diskmips.build("empty.dmips", np.empty((0, 4))).close()
    assert cli("query empty.dmips users.csv --exclude seen.csv").ids == [[]] * len(USERS)
    cli("query empty.dmips users.csv --metadata -o none.parquet")
    assert pq.read_table("none.parquet").shape == (0, 4)


@pytest.mark.parametrize("slots", [30, 1 << 20], ids=["several runs", "one run"])
@pytest.mark.parametrize("odd_id", ["", "\ud800"], ids=["empty", "surrogate"])
def test_string_ids_from_parquet_to_parquet(cli, monkeypatch, slots, odd_id):
    """Two queries share a name, and one is left with fewer hits than the others."""
    monkeypatch.setattr(searcher, "SLOTS_AT_ONCE", slots)
    names, users = [f"item {row}" for row in range(len(ITEMS))], [*USERS[:-1], USERS[-2]]
    names[RANKED[7, 0]] = odd_id
    diskmips.build("named.dmips", ITEMS, ids=names).close()
    seen = {user: RANKED[row, 1:6].tolist() for row, user in enumerate(users)}
    seen[users[2]] = RANKED[2, 3:].tolist()
    pairs = [(user, names[item]) for user in seen for item in seen[user] if names[item] != odd_id]
    pq.write_table(pa.table({"id": users, "vector": QUERIES.tolist()}), "users.parquet")
    pq.write_table(pa.table(list(zip(*pairs, strict=True)), ["user_id", "item_id"]), "seen.parquet")
    cli("query named.dmips users.parquet --exclude seen.parquet -o hits.parquet")
    table, hidden = pq.read_table("hits.parquet"), set(pairs)
    assert table.schema.types == [pa.string(), pa.int64(), pa.string(), pa.float64()]
    ids = table.column(2).to_pylist()
    ids = list(map(json.loads, ids)) if odd_id else ids
    assert list(zip(table["query"].to_pylist(), ids, strict=True)) == [
        (user, name)
        for user, row in zip(users, RANKED, strict=True)
        for name in [names[item] for item in row if (user, names[item]) not in hidden][:10]
    ]
