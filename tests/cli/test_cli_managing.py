import json
from pathlib import Path

import numpy as np
import pytest
from cli_samples import ITEMS, QUERIES, write_lines

import diskmips

pytestmark = pytest.mark.usefixtures("catalogue")


def test_build_says_what_it_read_and_what_it_built(cli):
    outcome = cli("build new.dmips items.parquet")
    reading, built = outcome.err.splitlines()
    assert all(word in reading for word in ("id", "vector", "year", "genre"))
    assert "300 items of dimension 4, scheme learned" in built
    assert outcome.out == ""
    assert cli("build new.dmips items.npy --overwrite --quiet").err == ""


def test_build_passes_every_choice_on(cli):
    cli(
        "build new.dmips items.npy --metric cosine --dtype float16 --sample-queries users.csv "
        "--scheme range-l2-alsh --bits 16 --ranges 4 --partition uniform --epsilon 0.1 --tables 2 "
        "--probing once --m 2 --U 0.5 --r 1.5 --memory 8MiB --threads 1"
    )
    info = json.loads(cli("info new.dmips --json").out)
    assert info == diskmips.open("new.dmips").info()
    assert (info["metric"], info["dtype"], info["tuned_on"]) == ("cosine", "float16", len(QUERIES))
    options = {"bits": 16, "ranges": 4, "partition": "uniform", "epsilon": 0.1, "tables": 2}
    assert info["scheme_options"] == options | {"probing": "once", "m": 2, "U": 0.5, "r": 1.5}


def test_the_seed_decides_the_index(cli):
    def transform(seed):
        cli(f"build new.dmips items.npy --scheme simple-lsh --overwrite --seed {seed}")
        return next(Path("new.dmips").rglob("transform*")).read_bytes()

    assert transform(1) == transform(1) != transform(2)


def test_read_options_settle_an_odd_file(cli):
    text = "1|0.5|2|Привет\n2|1.5|3|мир\n".encode("cp1251")
    cli(
        "build new.dmips - --input-format csv --delimiter '|' --no-header --encoding cp1251 "
        "--id-column 0 --vector-column 1,2 --id-type str",
        stdin=text,
    )
    (item,) = cli("get new.dmips 2").rows
    assert (item["id"], item["vector"], [*item["metadata"].values()]) == ("2", [1.5, 3], ["мир"])
    cli("build rows.dmips users.csv --no-ids")
    assert diskmips.open("rows.dmips").id_type == "int"


def test_an_index_through_its_life(cli):
    assert "numbered 300 to 311. items.dmips holds 312." in cli("add items.dmips queries.npy").err
    assert "Added 2 items." in cli("add items.dmips new.parquet").err
    assert "1000" in cli("add items.dmips new.parquet", code=1).err
    assert "holds 315" in cli("upsert items.dmips changed.parquet").err
    assert np.array_equal(np.float32(cli("get items.dmips 5").rows[0]["vector"]), ITEMS[0])
    deleted = cli("delete items.dmips 7 7 99999 --ids stock.txt").err
    assert "Deleted 101 items and passed over 1 unknown id." in deleted
    page = cli("info items.dmips").out
    assert "214, and 102 deleted" in page and "would help" in page
    assert "in 1 segment." in cli("compact items.dmips").err
    assert "compact already" in cli("compact items.dmips").err
    assert "on 12 queries" in cli("tune items.dmips users.csv").err
    page = cli("info items.dmips").out
    assert "not needed" in page and "12 real queries" in page
    assert "intact: 214 items" in cli("verify items.dmips").err


def test_negative_ids_are_not_options(cli):
    write_lines("ids.txt", [-(2**63), -5, *range(10)])
    cli("build new.dmips queries.npy --ids ids.txt")
    assert [row["id"] for row in cli(f"get new.dmips -5 --format jsonl {-(2**63)}").rows] == [
        -5,
        -(2**63),
    ]
    assert cli("query new.dmips --id -5").rows[0]["query"] == -5
    assert "Deleted 2 items" in cli("delete new.dmips -5 3").err


def test_ids_follow_the_type_of_the_index(cli):
    diskmips.build("text.dmips", ITEMS[:4], ids=["7", "007", "-5", "--ids"]).close()
    rows = cli("get text.dmips 7 007 -5 -- --ids").rows
    assert [row["id"] for row in rows] == ["7", "007", "-5", "--ids"]
    write_lines("ids.txt", [8, 9])
    cli("add text.dmips - --ids ids.txt --input-format csv", stdin=b"1.5,2,3,4\n5,6,7,8\n")
    assert "9" in diskmips.open("text.dmips")
    assert "are integers, and '007' is not" in cli("get items.dmips 007", code=1).err


def test_export_and_get_give_files_that_build_reads(cli):
    piped = cli("export items.dmips -").out.encode()
    cli("export items.dmips all.data --format parquet")
    cli("get items.dmips 42 3 -o some.csv")
    for source in ("-", "all.data", "some.csv"):
        cli(f"build copy.dmips {source} --overwrite", stdin=piped)
        assert cli("get copy.dmips 3 42").out == cli("get items.dmips 3 42").out


def test_the_info_page(cli):
    cli("build paper.dmips items.parquet --scheme range-lsh --ranges 60")
    page = cli("info paper.dmips").out
    assert diskmips.open("paper.dmips").info()["kernel"] in page
    assert "range-lsh (bits 32" in page and "genre   string" in page
    ranges = next(part for part in page.split("\n\n") if part.startswith("Norm")).splitlines()[3:]
    assert len(ranges) <= 16
    assert sum(int(line.split()[3]) for line in ranges) == len(ITEMS)


def test_the_info_page_of_an_empty_index(cli):
    diskmips.build("empty.dmips", np.empty((0, 4))).close()
    assert "none yet" in cli("info empty.dmips").out


def test_verify_names_a_damaged_file(cli):
    damaged = next(Path("items.dmips").rglob("vectors*"))
    content = bytearray(damaged.read_bytes())
    content[-1] ^= 1
    damaged.write_bytes(content)
    assert damaged.name in cli("verify items.dmips", code=1).err


def test_evaluate_as_tables_and_as_json(cli):
    expected = diskmips.open("items.dmips").evaluate("users.csv", 3)
    assert expected.tables()[0][0] in cli("evaluate items.dmips users.csv -k 3").out
    printed = json.loads(cli("evaluate items.dmips users.csv -k 3 --json --plot recall.svg").out)
    assert printed.keys() == expected.to_dict().keys() and printed["k"] == 3
    assert "<svg" in Path("recall.svg").read_text()
