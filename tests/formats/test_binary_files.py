"""The traps of Arrow, Parquet, NumPy, safetensors, HDF5 and the benchmark formats."""

import json
import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from format_samples import INT_IDS, VECTORS, read, sample_file, write_bin, write_vecs, written

from diskmips.errors import InputError
from diskmips.formats.sources import open_source


def parquet(folder, **columns):
    pq.write_table(pa.table(columns), folder / "a.parquet", row_group_size=16)
    return folder / "a.parquet"


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float64()), pa.large_list(pa.float32()), pa.list_(pa.float32(), 5)]
)
def test_list_types_and_slices(tmp_path, kind):
    vectors = pa.array(VECTORS.tolist(), kind)
    np.testing.assert_array_equal(read(parquet(tmp_path, v=vectors)).vectors, VECTORS)
    rows = read(pa.table({"id": INT_IDS, "v": vectors}).slice(7, 20), batch_bytes=1000)
    np.testing.assert_array_equal(rows.vectors, VECTORS[7:27])
    assert rows.ids == INT_IDS[7:27]


@pytest.mark.parametrize(
    ("bad", "message"),
    [(None, "missing"), ([], "missing"), ([1.0], "1 dimensions"), ([1.0, None], "null")],
)
def test_a_null_or_short_row_is_named(tmp_path, bad, message):
    with pytest.raises(InputError, match=rf"row 20 of .*a\.parquet.* {message}"):
        read(parquet(tmp_path, v=[[1.0, 2.0]] * 20 + [bad] + [[1.0, 2.0]] * 5))


def test_spark_vectors_dense_and_sparse(tmp_path):
    dense = {"type": 1, "size": None, "indices": None, "values": [1.0, 2.0, 3.0]}
    sparse = {"type": 0, "size": 3, "indices": [2], "values": [5.0]}
    rows = read(parquet(tmp_path, id=range(17), features=[dense] * 16 + [sparse]))
    assert rows.vectors[-2:].tolist() == [[1, 2, 3], [0, 0, 5]]


def test_a_pandas_index_in_parquet_gives_the_ids(tmp_path):
    for name in (None, "isbn"):
        frame = pd.DataFrame({"genre": "x", "v": list(VECTORS)}, pd.Index(INT_IDS, name=name))
        frame.to_parquet(tmp_path / "a.parquet")
        rows = read(tmp_path / "a.parquet")
        assert (rows.ids, rows.metadata[0]) == (INT_IDS, {"genre": "x"})


def test_typed_ids_change_type_only_on_request(tmp_path):
    path = parquet(tmp_path, id=["7"], v=[[1.0]])
    assert read(path).ids == ["7"]
    assert read(path, options={"id_type": "int"}).ids == [7]
    with pytest.raises(InputError, match="index's ids are integers"):
        read(path, id_type="int")


@pytest.mark.parametrize(
    ("suffix", "dtype"), [("ivecs", "<i4"), ("bvecs", "u1"), ("u8bin", "u1"), ("i8bin", "i1")]
)
def test_integer_benchmark_formats(tmp_path, suffix, dtype):
    vectors = np.array([[1, 200, 3], [4, 5, 255]]).astype(dtype)
    (write_vecs if "vecs" in suffix else write_bin)(tmp_path / f"a.{suffix}", None, vectors)
    assert read(tmp_path / f"a.{suffix}").vectors.tolist() == vectors.tolist()


def test_a_row_count_that_spells_gzip_is_still_a_count(tmp_path):
    write_bin(tmp_path / "a.u8bin", None, np.ones((0x088B1F, 1), np.uint8))
    assert open_source(tmp_path / "a.u8bin").count == 0x088B1F


def test_bfloat16_safetensors(tmp_path):
    header = json.dumps({"w": {"dtype": "BF16", "shape": [1, 2], "data_offsets": [0, 4]}}).encode()
    data = struct.pack("<Q", len(header)) + header + struct.pack("<HH", 0x3FC0, 0xC120)
    assert read(written(tmp_path / "a.safetensors", data)).vectors.tolist() == [[1.5, -10]]


def test_hdf5_queries_are_the_test_set(tmp_path):
    rows = read(sample_file(tmp_path, "a.h5"), role="queries")
    np.testing.assert_array_equal(rows.vectors, VECTORS[:3] + 1)
    assert rows.ids is None


def test_npz_arrays_are_chosen_or_asked_for(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, a=VECTORS, b=VECTORS[:2], ids=INT_IDS, year=np.full(40, 1990))
    with pytest.raises(InputError, match=r"a \(40, 5\).*b \(2, 5\).*--vector-column"):
        read(path)
    rows = read(path, options={"vector_column": "a"}, batch_bytes=1000)
    assert (rows.ids, rows.metadata[39]) == (INT_IDS, {"year": 1990})


def test_npz_ids_of_another_length_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", vectors=VECTORS, ids=INT_IDS[1:])
    with pytest.raises(InputError, match=r"'ids' has shape \(39,\)"):
        read(tmp_path / "a.npz")


def test_pickled_arrays_are_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", vectors=VECTORS, ids=np.array(INT_IDS, object))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "a.npz")
