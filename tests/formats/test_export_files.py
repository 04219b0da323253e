"""What is exported reads back the same, and an output file is whole or absent."""

import datetime as dt
import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from format_samples import VECTORS, read, written
from hypothesis import given, settings
from hypothesis import strategies as st

from diskmips.errors import InputError, StorageError
from diskmips.formats.atomic import atomic_output
from diskmips.formats.export import write_items
from diskmips.formats.sources import open_source

SUFFIXES = ["parquet", "arrow", "jsonl", "csv", "tsv", "npz", "csv.gz"]
ID_SETS = {
    "int": [-(1 << 63), 0, (1 << 63) - 1],
    "digits": ["1", "2", "3"],
    "awkward": [" a ", 'b,"c"\n\td', "=1+1"],
    "unprintable": ["", "a\0", "\ud83d\ude00\r"],
    "numbers": ["0.5", "[1, 2]", "nan"],
}
METADATA = [
    {"year": 1990, "mixed": 1, "zip": "123", "day": dt.date(2024, 2, 29), "id": "own", "": 0},
    {"mixed": "1", "raw": b"\xff", "deep": {1: [None, {"$date": "2024-01-01"}]}, "vector": [1]},
    {"late": True, "at": dt.datetime(2024, 1, 1, tzinfo=dt.UTC), "far": np.inf, "d0": 1, "d1": 2},
]


def round_trip(path, ids, metadata):
    vectors = VECTORS[: len(ids)]
    write_items(path, open_source(vectors, ids=ids, metadata=metadata, batch_bytes=256))
    rows = read(path)
    np.testing.assert_array_equal(rows.vectors, vectors)
    assert rows.ids == ids
    expected = metadata or [{}] * len(ids)
    # repr tells 1 from 1.0 and True.
    assert [repr(sorted(row.items())) for row in rows.metadata] == [
        repr(sorted(row.items())) for row in expected
    ]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("ids", ID_SETS)
@pytest.mark.parametrize("metadata", [None, METADATA], ids=["bare", "metadata"])
def test_round_trip(tmp_path, suffix, ids, metadata):
    round_trip(tmp_path / f"items.{suffix}", ID_SETS[ids], metadata)
    assert len(os.listdir(tmp_path)) == 1


TEXTS = st.text(max_size=4) | st.sampled_from(["7", "1.5", "true", "NA", "1,5", "[1]", "id", "x1"])
SCALARS = st.one_of(
    TEXTS,
    st.booleans(),
    st.integers(-(1 << 63), (1 << 64) - 1),
    st.floats(allow_nan=False),
    st.binary(max_size=3),
    st.dates(),
    st.datetimes().map(lambda moment: moment.replace(fold=0)),
)
KEYS = TEXTS | st.sampled_from(["a", "A", "a_id", "x2", "metadata", "a:json"])
ROW = st.dictionaries(KEYS, SCALARS | st.lists(SCALARS, max_size=2), max_size=3)


@pytest.mark.parametrize("suffix", SUFFIXES[:-1])
@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(items=st.dictionaries(TEXTS, ROW, min_size=1, max_size=5))
def test_any_items_round_trip(tmp_path_factory, suffix, items):
    round_trip(tmp_path_factory.getbasetemp() / f"any.{suffix}", list(items), list(items.values()))


@pytest.mark.parametrize(("suffix", "load"), [("parquet", pd.read_parquet), ("csv", pd.read_csv)])
def test_ordinary_metadata_gets_ordinary_columns(tmp_path, suffix, load):
    path = tmp_path / f"items.{suffix}"
    round_trip(path, ["a", "b"], [{"genre": "jazz", "year": 1990}, {"year": 2000, "price": 0.5}])
    assert list(load(path).columns) == ["id", "vector", "genre", "year", "price"]


@pytest.mark.parametrize("suffix", ["npy", "npz", "parquet", "arrow"])
def test_no_items_keep_their_dimension(tmp_path, suffix):
    write_items(tmp_path / f"a.{suffix}", open_source(np.empty((0, 3)), ids=[]))
    assert read(tmp_path / f"a.{suffix}").vectors.shape == (0, 3)


def test_npy_holds_the_vectors(tmp_path):
    write_items(tmp_path / "out", open_source(VECTORS, ids=range(40)), format="npy")
    np.testing.assert_array_equal(np.load(tmp_path / "out"), VECTORS)


def test_an_unknown_extension_lists_the_known(tmp_path):
    with pytest.raises(InputError, match=r"\.parquet, \.arrow"):
        write_items(tmp_path / "a.xlsx", open_source(VECTORS, ids=range(40)))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failed_export_leaves_the_old_file(tmp_path, suffix):
    path = written(tmp_path / f"a.{suffix}", "old")
    source = open_source(VECTORS, ids=range(40), batch_bytes=1000)

    def interrupted():
        yield next(source.batches)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_items(path, replace(source, batches=interrupted()))
    assert (os.listdir(tmp_path), path.read_text()) == ([path.name], "old")


def test_output_goes_through_a_link_and_keeps_the_mode(tmp_path):
    target = written(tmp_path / "target", "old")
    target.chmod(0o600)
    (tmp_path / "link").symlink_to(target)
    with atomic_output(tmp_path / "link") as file:
        file.write(b"new")
        file.close()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)


def test_an_unwritable_place_is_named(tmp_path):
    with pytest.raises(StorageError, match="missing"), atomic_output(tmp_path / "missing" / "a"):
        pass
