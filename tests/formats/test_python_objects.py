"""What Python programs hand to `build` and `search`: labels, tensors and UUIDs."""

import uuid

import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pytest
from format_samples import VECTORS, read, written

import diskmips
from diskmips import InputError, InputWarning, ReadOptions
from diskmips.items import packed_lists

pytestmark = pytest.mark.filterwarnings("error::diskmips.InputWarning")

FOUR = pd.DataFrame({"v": list(VECTORS[:4])}, pd.RangeIndex(1, 5, name="item_id"))


@pytest.fixture(scope="module")
def ladder(tmp_path_factory):
    """The best items for [1] are 9, 8, 7, ..."""
    return diskmips.build(tmp_path_factory.mktemp("ladder") / "index", np.arange(10.0)[:, None])


@pytest.mark.parametrize("name", ["item_id", "isbn", None])
def test_an_index_that_is_only_a_range(tmp_path, name):
    frame = FOUR.rename_axis(name)
    frame.to_parquet(tmp_path / "a.parquet")
    pa.feather.write_feather(pa.table(frame), tmp_path / "a.arrow", chunksize=3)
    for source in (frame, frame["v"], pa.table(frame), *tmp_path.iterdir()):
        assert read(source, batch_bytes=1).ids == [1, 2, 3, 4]


def test_a_range_that_no_longer_fits_is_announced():
    with pytest.warns(InputWarning, match="labels are lost"):
        read(pa.table(FOUR).slice(1))


def test_slices_of_a_frame_that_only_count_its_rows(tmp_path):
    frame = pd.DataFrame({"v": list(VECTORS)})
    for start in (0, 25):
        frame[start : start + 25].to_parquet(tmp_path / f"{start}.parquet")
    assert read(tmp_path).ids is read([frame[:25], frame[25:]]).ids is None


def test_the_levels_of_an_index_are_columns(tmp_path):
    frame = pd.DataFrame(VECTORS[:2, :2], columns=["x", "y"]).assign(shop=7, sku=["a", "b"])
    frame = frame.set_index(["shop", "sku"])
    frame.to_parquet(tmp_path / "a.parquet")
    for rows in map(read, (frame, tmp_path / "a.parquet")):
        assert (rows.ids, rows.metadata) == (["a", "b"], [{"shop": 7}] * 2)


def test_labelled_metadata_and_ids_go_by_label():
    shuffled = pd.DataFrame({"n": [3, 1, 4, 2]}, pd.Index([3, 1, 4, 2], name="item_id"))
    expected = [{"n": n} for n in (1, 2, 3, 4)]
    assert read(FOUR, metadata=shuffled).metadata == expected
    assert read(VECTORS[:4], ids=[1, 2, 3, 4], metadata={"n": shuffled["n"]}).metadata == expected
    assert read(FOUR, ids=10 * shuffled["n"]).ids == [10, 20, 30, 40]
    # What a shuffle leaves of a frame's row numbers names nothing.
    by_position = read(VECTORS[:4], ids=[1, 2, 3, 4], metadata=shuffled.rename_axis(None))
    assert by_position.metadata == [{"n": n} for n in (3, 1, 4, 2)]


SEEN = pd.DataFrame({"user": ["cy", "ann", "cy", "zed"], "item": [9, 8, 8, 7]})
USERS = pd.DataFrame({"d0": [1.0] * 3}, pd.Index(["cy", "bo", "ann"], name="user"))
LABELLED = {
    "series of lists": SEEN.groupby("user")["item"].apply(list),
    "series of sets": SEEN.groupby("user")["item"].apply(set),
    "series of ids": SEEN.set_index("user")["item"],
    "mapping": {"ann": [8], "cy": [9, 8], "zed": [7]},
    "pairs": SEEN,
    "frame of lists": SEEN.groupby("user").agg(list),
    "polars": pl.from_pandas(SEEN).group_by("user").agg("item"),
    "arrow": pa.table(SEEN),
}


@pytest.mark.parametrize("form", LABELLED)
def test_exclusions_go_by_label(ladder, form):
    expected = [[7, 6], [9, 8], [9, 7]]
    hits = ladder.search(USERS, 2, exclude=LABELLED[form])
    assert (hits.query_ids, hits.ids.tolist()) == (["cy", "bo", "ann"], expected)
    batches = ladder.search_batches([USERS[:1], USERS[1:]], 2, exclude=LABELLED[form])
    assert [row for hits in batches for row in hits.ids.tolist()] == expected


def test_labels_are_rows_where_the_queries_have_no_ids(ladder, tmp_path):
    by_row = pd.Series([[9], [8]], pd.Index([2, 0], name="user"))
    for exclude in (by_row, {"2": [9], "0": [8]}, written(tmp_path / "a.csv", "2,9\n0,8\n")):
        assert ladder.search([[1]] * 3, 2, exclude=exclude).ids.tolist() == [[9, 7], [9, 8], [8, 7]]
    with pytest.warns(InputWarning, match="taken in order"):
        hits = ladder.search([[1]] * 2, 1, exclude=by_row.set_axis(["bo", "ann"]))
    assert hits.ids.tolist() == [[8], [9]]
    assert ladder.search(USERS, 1, exclude={1: [9]}).ids.tolist() == [[9], [8], [9]]
    with pytest.warns(InputWarning, match="excluded nothing"):
        list(ladder.search_batches(USERS, exclude={1: [9]}))


def test_allow_takes_a_list_for_each_query(ladder):
    hits = ladder.search([[1]] * 3, allow={0: [2, 3], 1: [4, 5]})
    assert [one.ids.tolist() for one in hits] == [[3, 2], [5, 4], []]
    assert ladder.search([1], allow=pd.DataFrame({"id": [2, 3], "title": "x"})).ids.tolist() == [
        3,
        2,
    ]


def test_string_ids_that_were_packed_away(index_path, tmp_path, monkeypatch):
    monkeypatch.setattr(packed_lists, "_OPEN_STRINGS", 1)
    index = diskmips.build(index_path, [[3], [2], [1]], ids=["a", "b", "c"])
    (tmp_path / "seen").mkdir()
    for number, text in enumerate(["1,a\n0,b\n", "0,a\n1,x\n", "2,c\n"]):
        written(tmp_path / "seen" / f"{number}.csv", "user,id\n" + text)
    hits = index.search([[1]] * 3, exclude=tmp_path / "seen")
    assert [one.ids.tolist() for one in hits] == [["c"], ["b", "c"], ["a", "b"]]


@pytest.mark.parametrize("table", [pd.DataFrame, pl.from_pandas, pa.table])
def test_search_reads_a_frame_as_build_does(index_path, table):
    frame = pd.DataFrame(np.eye(12), columns=sorted(f"d{n}" for n in range(12)))
    index = diskmips.build(index_path, table(frame))
    assert index.search(table(frame), 1).ids.ravel().tolist() == list(range(12))
    assert index.search(frame.iloc[2], 1).ids.tolist() == [2]
    assert index.search(frame.assign(user=list("abcdefghijkl")), 1).query_ids[:2] == ["a", "b"]
    dated = frame.set_axis(pd.date_range("2024-01-01", periods=12, name="day"))
    assert index.search(dated, 1).ids.ravel().tolist() == list(range(12))


class Tensor:
    """What diskmips uses of a PyTorch tensor, which NumPy refuses in bfloat16 or with gradients."""

    def __init__(self, values, requires_grad=True):
        self._values, self._requires_grad = np.asarray(values), requires_grad
        self.shape, self.ndim = self._values.shape, self._values.ndim

    def __array__(self, dtype=None, copy=None):
        if self._requires_grad or self._values.dtype == ml_dtypes.bfloat16:
            raise RuntimeError("Can't call numpy() on this Tensor.")
        return self._values

    def __getitem__(self, rows):
        return Tensor(self._values[rows], self._requires_grad)

    def __len__(self):
        return len(self._values)

    def detach(self):
        return Tensor(self._values, False)

    def cpu(self):
        return self

    def float(self):
        return Tensor(self._values.astype(np.float32), self._requires_grad)

    def is_floating_point(self):
        return self._values.dtype.kind != "i"

    def element_size(self):
        return self._values.itemsize


EYE = np.eye(3).astype(ml_dtypes.bfloat16)


@pytest.mark.parametrize(
    "vectors",
    [EYE, EYE.astype(ml_dtypes.float8_e4m3fn), list(EYE), Tensor(EYE), list(map(Tensor, EYE))],
    ids=["bfloat16", "float8", "rows", "tensor", "tensors"],
)
def test_tensors_are_converted(index_path, vectors):
    metadata = {"score": vectors[0], "row": vectors}
    index = diskmips.build(index_path, vectors, ids=Tensor([5, 6, 7]), metadata=metadata)
    assert index.search(vectors, 1).ids.tolist() == [[5], [6], [7]]
    assert index.search(vectors[1], 1, exclude=Tensor([5])).ids.tolist() == [6]
    assert index.metadata(5) == {"score": 1.0, "row": [1.0, 0.0, 0.0]}


def test_uuids_are_strings(index_path):
    ids = [uuid.UUID(int=n) for n in range(3)]
    index = diskmips.build(index_path, np.eye(3), ids=ids)
    assert index.get(ids[1]).tolist() == [0, 1, 0]
    assert (index.delete(ids[0]), ids[0] in index, ids[1] in index) == (1, False, True)
    assert index.search([1, 1, 1], exclude=[ids[1]]).ids.tolist() == [str(ids[2])]


def test_integers_beyond_int64_become_strings_on_request(tmp_path):
    ids = np.array([1, (1 << 63) + 1], np.uint64)
    pd.DataFrame({"id": ids, "v": [[1.0], [2.0]]}).to_parquet(path := tmp_path / "a.parquet")
    for source, given in (path, None), ([[1], [2]], ids), ([[1], [2]], path):
        with pytest.raises(InputError, match="--id-type str"):
            read(source, ids=given)
        assert read(source, ids=given, options={"id_type": "str"}).ids == list(map(str, ids))


@pytest.mark.parametrize("form", [list, iter, np.array, pd.Series, pl.Series, pa.array])
def test_texts_are_not_vectors(index_path, form):
    with pytest.raises(InputError, match="these are texts"):
        diskmips.build(index_path, form(["a cat", "A dog."]), read_options=ReadOptions())
