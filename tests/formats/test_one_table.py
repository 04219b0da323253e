"""One seeded table, written in every format and layout by its own library, reads the same."""

import bz2
import gzip
import importlib
import json
import lzma
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from format_samples import read, read_lists, written
from hypothesis import example, given, settings
from hypothesis import strategies as st

from diskmips.formats.sources import read_ids
from diskmips.items.ids import as_list

zstd = importlib.import_module(
    "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
)
pytestmark = pytest.mark.filterwarnings("error::diskmips.InputWarning")
seeded = settings(max_examples=3, derandomize=True, deadline=None, database=None)

WORDS = ["café", "Lamp, blue", '12" disk', "日本", "007", "a;b", "it's", "x y"]


def seeded_columns(seed, has_string_ids, count=None):
    rng = np.random.default_rng(seed)
    count, dim = count or rng.integers(2, 30), rng.integers(2, 13)
    numbers = (rng.permutation(1000)[:count] + 1).tolist()
    return {
        "id": [f"{WORDS[n % 8]} {n}" for n in numbers] if has_string_ids else numbers,
        "genre": rng.choice(["jazz", "folk, live"], count).tolist(),
        "year": rng.integers(1950, 2025, count).tolist(),
        # Sixteenths survive pandas' ten digits of JSON, and odd ones are never whole.
        "embedding": ((2 * rng.integers(-40, 40, (count, dim)) + 1) / 16).tolist(),
    }


def wide(columns):
    """A column for each dimension, sorted as text: d0, d1, d10, d11, d2."""
    rest = {name: values for name, values in columns.items() if name != "embedding"}
    dimensions = {f"d{n}": list(d) for n, d in enumerate(zip(*columns["embedding"], strict=True))}
    return rest | dict(sorted(dimensions.items()))


def rows_of(columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def dumped(shape):
    return lambda columns, path: written(path, json.dumps(shape(columns)))


def lines_of(shape):
    return lambda columns, path: written(
        path, "".join(json.dumps(shape(row)) + "\n" for row in rows_of(columns))
    )


def without(row, *names):
    return {name: value for name, value in row.items() if name not in names}


def described(columns):
    return [without(row, "id", "embedding") for row in rows_of(columns)]


def packed(compress):
    return lambda columns, path: written(path, compress(pd.DataFrame(columns).to_csv().encode()))


def zipped(columns, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "About the data")
        archive.writestr("data/rows.parquet", pd.DataFrame(columns).to_parquet())


def stream(columns, path):
    table = pa.table(columns)
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table, max_chunksize=3)


def shards(columns, path):
    """Every other shard has its columns in another order."""
    frame = pd.DataFrame(columns)
    path.mkdir()
    for start in range(0, len(frame), 100):
        frame[start : start + 1].to_csv(path / f"{start}.csv", index=False)
        frame.iloc[start + 1 : start + 100, ::-1].to_csv(path / f"{start + 1}.csv", index=False)


def hdf5(columns, path):
    with h5py.File(path, "w") as file:
        file.update(columns)


def by_pandas(method, *, index=False, **options):
    """With `index`, the first column is the frame's index: named so, or if "unnamed", not."""

    def write(columns, path):
        frame = pd.DataFrame(columns)
        if index:
            frame = frame.set_index(next(iter(columns)))
        getattr(frame.rename_axis(None) if index == "unnamed" else frame, method)(path, **options)

    return write


def by_polars(method, **options):
    return lambda columns, path: getattr(pl.DataFrame(columns), method)(path, **options)


# These take any columns. Those in FLAT take no lists.
TABLES = {
    "pandas.parquet": by_pandas("to_parquet"),
    "pandas index.parquet": by_pandas("to_parquet", index=True),
    "pandas.feather": by_pandas("to_feather"),
    "pandas.csv": by_pandas("to_csv"),
    "pandas index.csv": by_pandas("to_csv", index=True),
    "pandas.tsv": by_pandas("to_csv", sep="\t"),
    "pandas utf-16.csv": by_pandas("to_csv", index=True, sep=";", encoding="utf-16"),
    "pandas.xlsx": by_pandas("to_excel", index=True),
    "pandas.jsonl": by_pandas("to_json", orient="records", lines=True),
    **{
        f"pandas {orient}.json": by_pandas("to_json", orient=orient)
        for orient in ("records", "columns", "index", "split")
    },
    "pandas table.json": by_pandas("to_json", index=True, orient="table"),
    "polars.parquet": by_polars("write_parquet"),
    "polars.arrow": by_polars("write_ipc"),
    "polars.arrows": by_polars("write_ipc_stream"),
    "polars.jsonl": by_polars("write_ndjson"),
    "polars.json": by_polars("write_json"),
    "arrow.parquet": lambda c, path: pq.write_table(pa.table(c), path, row_group_size=4),
    "arrow.feather": lambda c, path: pa.feather.write_feather(pa.table(c), path),
    "arrow.arrows": stream,
    "rows.json": dumped(rows_of),
    "columns.json": dumped(dict),
    "wrapped.json": dumped(lambda c: {"result": {"points": rows_of(c)}, "time": 0.5}),
    "rows.jsonl": lines_of(dict),
    "a.csv.gz": packed(gzip.compress),
    "a.csv.bz2": packed(bz2.compress),
    "a.csv.xz": packed(lzma.compress),
    "a.csv.zst": packed(zstd.compress),
    "a.zip": zipped,
    "shards": shards,
}
FLAT = {
    "polars.csv": by_polars("write_csv"),
    "polars.tsv": by_polars("write_csv", separator="\t"),
    "arrow.csv": lambda columns, path: pa.csv.write_csv(pa.table(columns), path),
    "pandas commas.csv": by_pandas("to_csv", sep=";", decimal=","),
}
ARRAYS = {"a.npz": lambda columns, path: np.savez(path, **columns), "a.h5": hdf5}
LABELLED = {
    f"labels {orient}.json": by_pandas("to_json", index="unnamed", orient=orient)
    for orient in ("columns", "index", "split")
} | {"labels.parquet": by_pandas("to_parquet", index="unnamed")}
DOCUMENTS = {
    "map.json": dumped(lambda c: {row["id"]: without(row, "id") for row in rows_of(c)}),
    "chroma.json": dumped(
        lambda c: {"ids": c["id"], "embeddings": c["embedding"], "metadatas": described(c)}
    ),
    "llama.json": dumped(
        lambda c: {
            "embedding_dict": dict(zip(c["id"], c["embedding"], strict=True)),
            "metadata_dict": dict(zip(c["id"], described(c), strict=True)),
        }
    ),
    "elastic.jsonl": lines_of(lambda row: {"_id": row["id"], "_source": without(row, "id")}),
}
IN_MEMORY = {
    "pandas": lambda columns, _: pd.DataFrame(columns),
    "pandas index": lambda columns, _: pd.DataFrame(columns).set_index(next(iter(columns))),
    "polars": lambda columns, _: pl.DataFrame(columns),
    "arrow": lambda columns, _: pa.table(columns),
}
ITEM_LAYOUTS = [
    *((name, dict) for name in TABLES | ARRAYS | LABELLED | DOCUMENTS | IN_MEMORY),
    *((name, wide) for name in TABLES | FLAT | LABELLED | IN_MEMORY),
]
WRITERS = TABLES | FLAT | ARRAYS | LABELLED | DOCUMENTS | IN_MEMORY


def saved(name, columns, folders):
    path = folders.mktemp("table") / name
    made = WRITERS[name](columns, path)
    return made if name in IN_MEMORY else path


@pytest.mark.parametrize(("name", "layout"), ITEM_LAYOUTS, ids=lambda x: getattr(x, "__name__", x))
@seeded
@given(seed=st.integers(0, 1 << 32), has_string_ids=st.booleans())
@example(seed=1, has_string_ids=True)
def test_items_in_every_role(tmp_path_factory, name, layout, seed, has_string_ids):
    columns = seeded_columns(seed, has_string_ids)
    source = saved(name, layout(columns), tmp_path_factory)
    ids, id_type = columns["id"], "str" if has_string_ids else "int"

    items = read(source, batch_bytes=1000)
    assert (items.ids, items.vectors.tolist()) == (ids, columns["embedding"])
    assert items.metadata == described(columns)

    queries = read(source, role="queries", dim=items.vectors.shape[1], keep_columns=["year"])
    assert (queries.ids, queries.vectors.tolist()) == (ids, columns["embedding"])
    assert queries.metadata == [{"year": year} for year in columns["year"]]

    assert as_list(read_ids(source, None)) == ids
    assert read_lists(source, id_type, known=set(ids)) == ids


@pytest.mark.parametrize("name", TABLES | FLAT | ARRAYS | LABELLED | IN_MEMORY)
@seeded
@given(seed=st.integers(0, 1 << 32), has_string_ids=st.booleans())
def test_metadata_alone(tmp_path_factory, name, seed, has_string_ids):
    columns = without(seeded_columns(seed, has_string_ids), "embedding")
    rows = read(saved(name, columns, tmp_path_factory), role="metadata")
    assert (rows.ids, rows.metadata) == (columns["id"], described(columns))


@pytest.mark.parametrize(
    ("name", "as_lists"),
    [
        *((name, False) for name in TABLES | FLAT | ARRAYS | IN_MEMORY),
        *((name, True) for name in TABLES | IN_MEMORY),
    ],
)
@seeded
@given(seed=st.integers(0, 1 << 32), has_string_ids=st.booleans())
@example(seed=1, has_string_ids=True)
def test_ids_for_each_query(tmp_path_factory, name, as_lists, seed, has_string_ids):
    ids = seeded_columns(seed, has_string_ids, count=12)["id"]
    users = ["ann", "Bo, Jr", "@cy"] if has_string_ids else [7, 3, 5]
    seen = dict(zip(users, (ids[:1], ids[1:5], ids[5:]), strict=True))
    columns = {"user_id": users, "item_id": list(seen.values())}
    if not as_lists:
        pairs = pd.DataFrame(columns).explode("item_id").sample(frac=1, random_state=seed % 99)
        columns = pairs.to_dict("list")
    id_type = "str" if has_string_ids else "int"
    lists = read_lists(saved(name, columns, tmp_path_factory), id_type, id_type, set(ids))
    assert lists == {user: sorted(own) for user, own in seen.items()}
