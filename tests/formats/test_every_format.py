"""The same data in every format: from files, from standard input, in shards."""

import gzip
import io
import sys

import numpy as np
import pytest
from format_samples import (
    INT_IDS,
    STR_IDS,
    VECTORS,
    WRITERS,
    WRITERS_WITH_IDS,
    read,
    sample_file,
    written,
)

from diskmips.errors import InputError, MissingExtraError, SourceNotFoundError
from diskmips.formats.sources import open_source

NEED_A_NAME = {"a.fvecs": "fvecs", "a.fbin": "fbin"}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("ids", [INT_IDS, STR_IDS], ids=["int", "str"])
def test_every_format_gives_the_same_rows(tmp_path, name, ids):
    path = sample_file(tmp_path, name, ids)
    for batch_bytes in (1, 1000, 1 << 20):
        rows = read(path, batch_bytes=batch_bytes)
        np.testing.assert_array_equal(rows.vectors, VECTORS)
        assert rows.ids == (ids if name in WRITERS_WITH_IDS else None)
        assert not any(rows.metadata)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_standard_input_is_detected_from_its_content(tmp_path, monkeypatch, name, pack):
    data = sample_file(tmp_path, name).read_bytes()
    data = data if name.endswith(".gz") else pack(data)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    rows = read("-", options={"format": NEED_A_NAME.get(name)})
    np.testing.assert_array_equal(rows.vectors, VECTORS)
    assert rows.ids == (STR_IDS if name in WRITERS_WITH_IDS else None)


@pytest.mark.parametrize("name", WRITERS)
def test_a_nan_names_the_file_and_the_row(tmp_path, name):
    vectors = VECTORS.copy()
    vectors[27, 2] = np.nan
    with pytest.raises(InputError, match=rf"Dimension 2 in row 27 of .*{name}.* is NaN"):
        read(sample_file(tmp_path, name, vectors=vectors), batch_bytes=1000)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (2, 1), (3, 4097)])
def test_extreme_shapes(tmp_path, name, shape):
    vectors = np.random.default_rng(1).normal(size=shape).astype(np.float32)
    if name == "cell.tsv" and shape[1] == 1:
        name = "wide.csv"  # A bare number in a cell is a column of its own.
    rows = read(sample_file(tmp_path, name, STR_IDS[: shape[0]], vectors))
    np.testing.assert_array_equal(rows.vectors, vectors)


def test_shards_are_read_in_natural_order_without_markers(tmp_path):
    for number in (10, 2, 1):
        np.save(tmp_path / f"part-{number}.npy", np.full((2, 3), number))
    for name in ("_SUCCESS", ".part-1.npy.crc", "README.md"):
        written(tmp_path / name, "not data")
    written(tmp_path / "part-3.npy", "")
    for source in (tmp_path, tmp_path / "*", [tmp_path / "part-?.npy", tmp_path / "part-10.npy"]):
        assert read(source).vectors[::2, 0].tolist() == [1, 2, 10]
    assert open_source(tmp_path).count == 6


def test_a_folder_of_several_kinds_asks_for_a_pattern(tmp_path):
    sample_file(tmp_path, "a.npy")
    written(tmp_path / "ids.txt", "1\n")
    with pytest.raises(InputError, match=r"several kinds of file \(.npy, .txt\)"):
        read(tmp_path)


def test_shards_must_agree(tmp_path):
    first = sample_file(tmp_path, "a.npz")
    with pytest.raises(InputError, match=r"row 0 of .*a\.fbin has 2 dimensions.*have 5"):
        read([first, sample_file(tmp_path, "a.fbin", vectors=VECTORS[:, :2].copy())])
    with pytest.raises(InputError, match=r"no ids from row 0 of .*a\.npy"):
        read([first, sample_file(tmp_path, "a.npy")])


@pytest.mark.parametrize("name", ["missing.npy", "missing-*.npy", "."])
def test_nothing_to_read(tmp_path, name):
    with pytest.raises(SourceNotFoundError):
        read(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        ((793712314).to_bytes(4, "little") + bytes(40), r"fastText model.*\.vec"),
        (b"\x80\x04\x95", "pickle"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (bytes(range(256)), "--input-format"),
    ],
)
def test_files_that_are_not_vectors(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(written(tmp_path / "model.bin", content))


def test_a_url_of_no_known_kind_is_refused():
    with pytest.raises(InputError, match="no kind of store"):
        read("nowhere://bucket/vectors.npy")


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    path = sample_file(tmp_path, "a.h5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(MissingExtraError, match=r"pip install 'diskmips\[hdf5\]'"):
        read(path)
