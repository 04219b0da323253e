"""Arrays, tables and iterables, and the ids and metadata that are given beside them."""

import datetime as dt
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from format_samples import INT_IDS, STR_IDS, VECTORS, read

from diskmips.errors import InputError, InputTypeError
from diskmips.formats.sources import open_source
from diskmips.items.batch import Batch
from diskmips.items.vectors import as_vectors


class OnlyArray:
    def __array__(self, dtype=None, copy=None):
        return VECTORS


ARRAYS = {
    "float64": lambda: VECTORS.astype(np.float64),
    "fortran": lambda: np.asfortranarray(VECTORS),
    "strided": lambda: np.repeat(VECTORS, 2, axis=1)[:, ::2],
    "big-endian": lambda: VECTORS.astype(">f4"),
    "lists": VECTORS.tolist,
    "list of rows": lambda: list(VECTORS),
    "generator of rows": lambda: iter(VECTORS),
    "list of batches": lambda: [VECTORS[:9], VECTORS[9:9], VECTORS[9:]],
    "two batches": lambda: (VECTORS[:9], VECTORS[9:]),
    "__array__": OnlyArray,
    "sparse": lambda: scipy.sparse.coo_array(VECTORS),
    "pandas": lambda: pd.DataFrame(VECTORS),
    "pandas series": lambda: pd.Series(list(VECTORS)),
    "polars": lambda: pl.DataFrame(VECTORS),
    "polars series": lambda: pl.Series(VECTORS),
    "arrow lists": lambda: pa.array(list(VECTORS)),
    "arrow tensors": lambda: pa.FixedShapeTensorArray.from_numpy_ndarray(VECTORS),
}
COLUMNS = {"id": STR_IDS, "embedding": VECTORS.tolist()}
WITH_IDS = {
    "pair": lambda: (STR_IDS, VECTORS),
    "pairs": lambda: ((STR_IDS[n : n + 9], VECTORS[n : n + 9]) for n in range(0, 40, 9)),
    "pairs of rows": lambda: zip(STR_IDS, VECTORS, strict=True),
    "list of pairs": lambda: [(STR_IDS[:9], VECTORS[:9]), (STR_IDS[9:], VECTORS[9:])],
    "pairs as lists": lambda: iter([[STR_IDS, VECTORS], ([], [])]),
    "two tables": lambda: [pa.table(COLUMNS)[:9], pa.table(COLUMNS)[9:]],
    "batches": lambda: [Batch(VECTORS, STR_IDS)],
    "source": lambda: open_source(VECTORS, ids=STR_IDS),
    "dict": lambda: COLUMNS,
    "dicts": lambda: pa.table(COLUMNS).to_pylist(),
    "arrow": lambda: pa.table(COLUMNS),
    "arrow batches": lambda: iter(pa.table(COLUMNS).to_batches(7)),
    "arrow reader": lambda: pa.table(COLUMNS).to_reader(7),
    "pandas": lambda: pd.DataFrame(COLUMNS),
    "pandas index": lambda: pd.DataFrame(VECTORS, index=STR_IDS),
    "pandas text": lambda: pd.DataFrame(COLUMNS).astype(str),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "polars lazy": lambda: pl.LazyFrame(COLUMNS),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_array_likes(name):
    rows = read(ARRAYS[name](), batch_bytes=1000)
    np.testing.assert_array_equal(rows.vectors, VECTORS)
    assert rows.ids is None


@pytest.mark.parametrize("name", WITH_IDS)
def test_sources_with_their_own_ids(name):
    rows = read(WITH_IDS[name](), batch_bytes=1000)
    np.testing.assert_array_equal(rows.vectors, VECTORS)
    assert rows.ids == STR_IDS


def test_a_memmap_is_converted_a_batch_at_a_time(tmp_path):
    mapped = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.float64, (20_000, 100))
    tracemalloc.start()
    count = sum(len(b.vectors) for b in open_source(iter([mapped]), batch_bytes=1 << 16).batches)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == len(mapped)
    assert peak < mapped.nbytes / 20


def test_a_generator_may_reuse_its_buffer():
    def rows():
        buffer = np.empty(5, np.float32)
        for buffer[:] in VECTORS:
            yield buffer

    np.testing.assert_array_equal(read(rows()).vectors, VECTORS)


def test_an_empty_array_keeps_its_dimension():
    source = open_source(np.empty((0, 7)), ids=[])
    assert (list(source.batches), source.count, source.dim) == ([], 0, 7)


def test_a_flat_array_is_one_query_but_not_an_item():
    assert read([1, 2, 3], role="queries").vectors.tolist() == [[1, 2, 3]]
    assert as_vectors(np.arange(3), "the query").shape == (1, 3)
    with pytest.raises(InputError, match="2-D"):
        read(np.arange(3))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([[1, 2], [3, 1e300]], "row 1 .* too large for float32"),
        ([[1, 2], [3, 10**400]], "row 1 .* too large for float32"),
        ([[1, 2], [3, -np.inf]], "row 1 .* infinity"),
        ([[1, 2], [3, 4], [5]], "row 2 .* 1 dimensions.*have 2"),
        ([[1, 2], None], "row 1 .* missing"),
        ([[1, 2], [3, "4"]], "row 1 .*'4'"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 4), "row 1 .* NaN"),
        (np.ones((2, 2), complex), "real numbers"),
        (np.ones((2, 2, 2)), r"\(2, 2, 2\)"),
        (np.ones((2, 0)), "from 1 to"),
        (np.ones((1, 65_537)), "from 1 to 65,536"),
        (iter([np.ones((1, 2)), np.ones((1, 3))]), "batch 1 .* 3 dimensions"),
        (iter([([1], np.ones((1, 2))), (["a"], np.ones((1, 2)))]), "str ids from row 0 of batch 1"),
        (iter([([1, 2], np.ones((1, 2)))]), "2 ids .* 1 vectors"),
        (pd.DataFrame({"id": [1, None], "v": [[1.0], [2.0]]}), "id in row 1 .* missing"),
        (None, "Give an array"),
    ],
)
def test_faults_are_named(source, message):
    with pytest.raises(InputError, match=message):
        read(source)


@pytest.mark.parametrize("form", [list, iter, np.array, pd.Series, pl.Series, pa.array])
@pytest.mark.parametrize("ids", [INT_IDS, STR_IDS], ids=["int", "str"])
def test_ids_beside_the_vectors(form, ids):
    assert read(VECTORS, ids=form(ids), batch_bytes=1000).ids == ids


@pytest.mark.parametrize("count", [0, 39, 41])
@pytest.mark.parametrize("form", [list, iter])
def test_a_length_mismatch_is_refused(count, form):
    with pytest.raises(InputError, match="one for each vector"):
        read(VECTORS, ids=form(range(count)))
    with pytest.raises(InputError, match="one for each vector"):
        read(VECTORS, metadata=form([{}] * count))
    with pytest.raises(InputError, match="for each vector"):
        read(VECTORS, metadata={"a": form(range(count)), "b": range(40)})


def test_ids_without_an_order_or_of_the_wrong_type_are_refused():
    with pytest.raises(InputTypeError, match="row order"):
        read(VECTORS, ids=set(INT_IDS))
    with pytest.raises(InputTypeError, match="index's ids are strings"):
        read(VECTORS, ids=INT_IDS, id_type="str")


def test_metadata_becomes_plain_python():
    columns = {
        "n": pd.array([1, None], "Int64"),
        "x": np.array([np.nan, 0.5], np.float32),
        "day": np.array(["2024-02-29", "NaT"], "datetime64[D]"),
        "at": pd.to_datetime(["2024-02-29 10:00", None]).as_unit("ns"),
        "tags": [np.array(["a"]), ("b", np.int8(2))],
    }
    at = dt.datetime(2024, 2, 29, 10)
    expected = [{"n": 1, "day": at.date(), "at": at, "tags": ["a"]}, {"x": 0.5, "tags": ["b", 2]}]
    assert repr(read(VECTORS[:2], metadata=columns).metadata) == repr(expected)
    assert repr(read(VECTORS[:2], metadata=expected).metadata) == repr(expected)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_other_columns_become_metadata(table):
    extra = {"genre": ["jazz", None], "day": [dt.date(2024, 1, 2)] * 2, "tags": [[1], [2, 3]]}
    expected = read(VECTORS[:2], metadata=extra).metadata
    source = table({"id": [5, 6], "vector": [[1.0], [2.0]], **extra})
    assert read(source).metadata == expected
    assert read(VECTORS[:2], metadata=table(extra)).metadata == expected
    assert read(source, metadata={"genre": ["pop"] * 2}).metadata[1]["genre"] == "pop"
    assert read(source, role="queries").metadata == [{}, {}]


def test_metadata_that_holds_itself_is_refused():
    loop = []
    loop.append(loop)
    with pytest.raises(InputError, match="nested deeper"):
        read([[1.0]], metadata=[{"loop": loop}])
