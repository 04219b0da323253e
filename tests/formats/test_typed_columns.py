"""A column has one type: in text, across an add, in typed files, and on the way out to CSV."""

import csv
import datetime as dt
import os
import pty
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from format_samples import VECTORS, read, written

import diskmips
from diskmips import InputError, InputWarning
from diskmips.cli import run
from diskmips.formats.results import save_results
from diskmips.formats.results.rows import Results, Schema
from diskmips.formats.sources import read_ids


def column_file(path, cells, first_id=0):
    rows = (f'{n},"{cell}",1,0.5\n' for n, cell in enumerate(cells, first_id))
    return written(path, "id,value,d0,d1\n" + "".join(rows))


def found(index, operator, value):
    return sorted(index.search([1, 1], where={"value": {operator: value}}).ids.tolist())


@pytest.mark.parametrize(
    ("cells", "operand", "expected"),
    [
        *((["9.5", gap, "120", "1000"], 50, [2, 3]) for gap in ("n/a", "N/A", "-", "none", "<NA>")),
        (["31/01/2019", "05/12/2023", "14/07/2024"], "2023-06-01", [1, 2]),
        (["1/31/2019", "5/12/2023", "7/14/2024 1:30 PM"], "2023-06-01", [2]),
        (["9.5", "1,250.5", "inf"], 50, [1, 2]),
        (["31 Jan 2019", "December 5, 2023"], "2023-06-01", [1]),
        (["01.02.2019", "05.12.2023"], "2023-06-01", [1]),
        (["2019-01-31", "2024-07-14 10:00"], "2023-06-01", [1]),
    ],
)
def test_built_then_filtered(tmp_path, index_path, cells, operand, expected):
    index = diskmips.build(index_path, column_file(tmp_path / "a.csv", cells))
    assert found(index, ">", operand) == expected


@pytest.mark.parametrize(
    ("cells", "operand", "cause"),
    [
        (["01/02/2019", "05/12/2023"], "2023-01-01", "two ways"),
        (["9.5", "ask us", "120"], 50, "(?i)text|string"),
    ],
)
def test_text_is_not_ordered_as_a_number_or_a_date(tmp_path, index_path, cells, operand, cause):
    index = diskmips.build(index_path, column_file(tmp_path / "a.csv", cells))
    with pytest.raises(InputError, match=cause):
        index.search([1, 1], where=f"value > {operand}")


def test_a_late_row_settles_the_order_of_dates(tmp_path):
    path = column_file(tmp_path / "a.csv", ["01/02/2024"] * 300 + ["13/02/2024"])
    assert read(path, batch_bytes=1000).metadata[0] == {"value": dt.date(2024, 2, 1)}


@pytest.mark.parametrize("delimiter", [",", "\t"])
@pytest.mark.parametrize("last", ["7", "2.5", "", "n/a", "007", "ask us", "1,250.5", str(10**17)])
def test_many_numeric_columns_are_typed_as_one_is(tmp_path, delimiter, last):
    counts = {
        f"{name}_count": [str(row + n) for row in range(300)] for n, name in enumerate("abcdefg")
    }
    counts["d_count"][-1] = last
    frame = pd.DataFrame({"id": range(300), "tag": "a, b", **counts, "v": "[1, 2]", "end": "x"})
    frame.to_csv(tmp_path / "all.csv", sep=delimiter, index=False)
    frame[["id", "d_count", "v"]].to_csv(tmp_path / "one.csv", sep=delimiter, index=False)
    rows, alone = (
        read(tmp_path / name, batch_bytes=1 << 15).metadata for name in ("all.csv", "one.csv")
    )
    assert repr([row.get("d_count") for row in rows]) == repr([row.get("d_count") for row in alone])
    assert list(rows[5].items())[-3:] == [("f_count", 10), ("g_count", 11), ("end", "x")]
    assert (next(iter(rows[5].items())), None in rows[-1].values()) == (("tag", "a, b"), False)


def test_an_add_follows_the_types_of_the_index(tmp_path, index_path):
    index = diskmips.build(index_path, column_file(tmp_path / "a.csv", ["00501", "10001"]))
    index.add(column_file(tmp_path / "b.csv", ["10001"], 2))
    assert found(index, "==", "10001") == [1, 2]
    with pytest.warns(InputWarning, match="'value' holds strings, and .* has numbers"):
        index.add([[1, 1]], metadata={"value": [10001]})


@pytest.mark.parametrize(
    ("stored", "cells", "message"),
    [
        ("number", ["7", "ask us"], r"'value' holds numbers, but has 'ask us' in row 1"),
        ("date", ["01/02/2024"], "day or the month"),
    ],
)
def test_an_add_that_does_not_fit_is_refused(tmp_path, stored, cells, message):
    with pytest.raises(InputError, match=message):
        read(column_file(tmp_path / "a.csv", cells), column_types={"value": [stored]})
    gaps = column_file(tmp_path / "b.csv", ["NA"])
    assert read(gaps, column_types={"value": [stored]}).metadata == [{}]


def test_whole_numbers_with_a_point_as_ids(tmp_path):
    path = written(tmp_path / "a.csv", "id,v\n7.0,[1]\n8.0,[2]\n")
    with pytest.warns(InputWarning, match="--id-type int"):
        assert read(path).ids == ["7.0", "8.0"]
    assert read(path, options={"id_type": "int"}).ids == read_ids(path, "int").tolist() == [7, 8]


def test_a_table_of_changes_keeps_its_empty_cells(tmp_path):
    path = written(tmp_path / "a.csv", "id,price,note\n7,,x\n8,2,\n")
    expected = [{"price": None, "note": "x"}, {"price": 2, "note": None}]
    assert read(path, role="metadata").metadata == expected
    records = [{"id": 7, "price": None}, {"id": 8, "tags": [1]}]
    assert read(records, role="metadata").metadata == [{"price": None}, {"tags": [1]}]


@pytest.mark.parametrize(
    ("marker", "data", "kind"),
    [
        ("_delta_log/0.json", "day=1/a.parquet", "Delta"),
        ("metadata/v1.metadata.json", "data/day=1/a.parquet", "Iceberg"),
        (".hoodie/hoodie.properties", "a.parquet", "Hudi"),
    ],
)
def test_a_table_with_a_log_is_refused(tmp_path, marker, data, kind):
    for name in (marker, data):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(VECTORS).rename(columns=str).to_parquet(tmp_path / name)
    for source in (tmp_path, (tmp_path / data).parent, tmp_path / "**/*.parquet"):
        with pytest.raises(InputError, match=f"{kind} table.*In Python, pass"):
            read(source)
    with pytest.warns(InputWarning, match=kind):
        assert len(read(tmp_path / data).vectors) == len(VECTORS)


def test_sparks_timestamps_reach_the_year_9999(tmp_path):
    table = pa.table({"v": [[1.0]], "until": [dt.datetime(9999, 12, 31)]})
    pq.write_table(table, tmp_path / "a.parquet", flavor="spark", store_schema=False)
    assert read(tmp_path / "a.parquet").metadata == [{"until": dt.datetime(9999, 12, 31)}]


def test_maps_periods_and_list_views(tmp_path):
    counts = pa.array([[("a", 1)]], pa.map_(pa.string(), pa.int64()))
    frame = pd.DataFrame({"v": [[1.0]], "month": pd.period_range("2020-02", periods=1, freq="M")})
    frame = frame.set_axis(["a"])
    table = pa.table(frame).append_column("counts", counts)
    table = table.append_column("deep", pa.StructArray.from_arrays([counts], ["inner"]))
    expected = [{"month": "2020-02", "counts": {"a": 1}, "deep": {"inner": {"a": 1}}}]
    pq.write_table(table, tmp_path / "a.parquet")
    assert read(table).metadata == read(tmp_path / "a.parquet").metadata == expected
    assert read([[1.0]], metadata=table.select(["month", "counts", "deep"])).metadata == expected
    assert read([[1.0]], metadata={"counts": counts}).metadata == [{"counts": {"a": 1}}]
    assert read(frame).metadata == [{"month": "2020-02"}]
    views = pa.array(VECTORS.tolist(), pa.list_view(pa.float32()))
    np.testing.assert_array_equal(read(pa.table({"v": views}).slice(3)).vectors, VECTORS[3:])


def test_hdf5_chunks_that_were_never_written(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("train", (45, 5), "f4", chunks=(10, 3))[:20] = VECTORS[:20]
    with pytest.warns(InputWarning, match="25 of the 45 rows"):
        read(tmp_path / "a.h5")


def test_hdf5_links_are_followed(tmp_path):
    with h5py.File(tmp_path / "big.h5", "w") as file:
        file["rows"] = VECTORS
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["train"], file["test"] = h5py.ExternalLink("big.h5", "rows"), VECTORS[:2]
        file["loop"] = h5py.SoftLink("/")
    np.testing.assert_array_equal(read(tmp_path / "a.h5").vectors, VECTORS)
    (tmp_path / "big.h5").unlink()
    with pytest.raises(InputError, match=r"'train' .* link .* big\.h5"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.index", b"IxFI\x40\0\0\0" + bytes(40), "a FAISS index"),
        ("a.mat", b"MATLAB 5.0 MAT-file, Platform" + bytes(200), "a MATLAB file"),
        *((f"a.{suffix}", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer")
          for suffix in ("fvecs", "fbin", "safetensors", "npy", "parquet", "csv.gz", "zst")),
        ("a.csv", b"<!DOCTYPE html>\n<html>", "a web page"),
        ("a.csv.zst", b"\x28\xb5\x2f\xfd\x00\x58\x99", "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)  # fmt: skip
def test_a_file_of_another_kind_is_named(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        read(written(tmp_path / name, content))


FORMULAS = ["=1+1", "'=2", "'tis", "-x", " @a", "b"]


@pytest.mark.parametrize("suffix", ["csv", "tsv"])
def test_exported_text_stays_text(tmp_path, index_path, suffix):
    metadata = [{"note": text, "change": -1} for text in FORMULAS]
    index = diskmips.build(index_path, VECTORS[:6], ids=FORMULAS, metadata=metadata)
    for raw, ids in (False, ["'=1+1", "''=2", "''tis", "'-x", "' @a", "b"]), (True, FORMULAS):
        index.export(path := tmp_path / f"a.{suffix}", raw=raw)
        with path.open(newline="") as file:
            rows = list(csv.DictReader(file, delimiter="," if suffix == "csv" else "\t"))
        assert [(row["id"], row["note"], row["change"]) for row in rows] == [
            (id_, id_, "-1") for id_ in ids
        ]
        assert (read(path).ids, read(path).metadata) == (FORMULAS, metadata)


def test_from_the_shell(tmp_path, monkeypatch, capsys):
    def cli(command):
        assert run(command.split()) == 0
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    written(tmp_path / "a.csv", "id,zip,d0,d1\n=a,00501,3,0.5\nb,10001,2,0.5\n")
    written(tmp_path / "b.csv", "id,zip,d0,d1\nc,10001,1,0.5\n")
    written(tmp_path / "block.csv", ",item_id\n0,b\n")
    cli("build index a.csv")
    cli("add index b.csv")
    assert '["b", "c"]' in cli("query index --vector 1,0 --where zip=10001")
    assert '["=a", "c"]' in cli("query index --vector 1,0 --exclude block.csv")
    for command in ("export index out.csv", "get index =a -o out.csv"):
        for flag, start in ("", "\n'=a,"), ("--raw", "\n=a,"):
            cli(f"{command} {flag}")
            assert start in (tmp_path / "out.csv").read_text()


def test_guarded_results_serve_as_ids(tmp_path):
    hits = Results(np.arange(1), np.array([6]), FORMULAS, np.ones(6))
    save_results(tmp_path / "a.csv", [hits], Schema("int", "str"))
    assert read_ids(tmp_path / "a.csv", "str") == FORMULAS


@pytest.mark.parametrize("command", ["query --vector 1 -o", "export"])
def test_csv_on_a_terminal_has_its_escapes_spelled_out(index_path, command):
    diskmips.build(index_path, [[1]], ids=["\x1b[2Ja"])
    name, *rest = command.split()
    arguments = [name, index_path, *rest, "/dev/stdout", "--format", "csv", "-q"]
    screen, terminal = pty.openpty()
    subprocess.run([sys.executable, "-m", "diskmips", *arguments], stdout=terminal, check=True)
    shown = os.read(screen, 1000)
    os.close(screen)
    os.close(terminal)
    assert b"\x1b" not in shown
    assert rb"\x1b[2Ja" in shown
