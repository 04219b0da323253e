"""Writes whose input is many times their memory budget."""

import fnmatch
import os
import signal

import numpy as np
import pytest
from life.writes import in_child, no_fsync  # noqa: F401
from oracle import SCHEMES, factors, recall

import diskmips
from diskmips.storage import disk
from diskmips.storage import ids as stored_ids
from diskmips.storage.sorting import sorted_stream
from diskmips.write import id_lookup, merging, segment_writer
from tools.soak import garbage

pytestmark = pytest.mark.usefixtures("no_fsync")
TINY = "64KiB"
COUNT = 4_000
VECTORS, QUERIES = factors(COUNT), factors(200, seed=1)
NAMES = [f"ñ{row * 7919 % COUNT}" for row in range(COUNT)]


@pytest.fixture
def spilled(monkeypatch):
    """The names of the files written under spill/."""
    names, write = set(), disk.write

    def noting(path, *args):
        if "spill" in path.parts[-3:]:
            names.add(path.name)
        write(path, *args)

    monkeypatch.setattr(disk, "write", noting)
    return names


def once(ids=NAMES, vectors=VECTORS):
    return ((ids[at : at + 333], vectors[at : at + 333]) for at in range(0, len(ids), 333))


def check(index, vectors, ids):
    assert not garbage(index.path)
    index.verify()
    assert len(index) == len(vectors)
    assert np.array_equal(index.get(ids), vectors)
    assert recall(index.search(QUERIES, exact=True), vectors, QUERIES, 10, ids) == 1
    assert recall(index.search(QUERIES), vectors, QUERIES, 10, ids) >= 0.94
    # So small an index is scanned whole unless told otherwise. Buckets that meant nothing would
    # give half the hits here.
    assert recall(index.search(QUERIES, probe=len(ids) // 2), vectors, QUERIES, 10, ids) >= 0.7


def check_spilled(names):
    for stage in ("chunk", "part"):
        assert len(fnmatch.filter(names, f"{stage}-*.vectors")) >= 3


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_memmap(tmp_path, index_path, spilled, scheme):
    np.save(tmp_path / "items.npy", VECTORS)
    source = np.load(tmp_path / "items.npy", mmap_mode="r")
    check(diskmips.build(index_path, source, scheme=scheme, memory=TINY), VECTORS, range(COUNT))
    check_spilled(spilled)


@pytest.mark.parametrize("scheme", ["learned", diskmips.RangeLSH(tables=2)], ids=str)
@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_a_one_shot_source_with_string_ids_and_metadata_then_a_compaction(
    index_path, spilled, scheme, dtype
):
    rows = [
        {"row": row, "tag": "x" * (row % 5)} if row % 1_000 > 300 else {} for row in range(COUNT)
    ]
    index = diskmips.build(
        index_path, once(), metadata=rows, scheme=scheme, dtype=dtype, memory=TINY
    )
    vectors = VECTORS.astype(dtype).astype(np.float32)
    check(index, vectors, NAMES)
    check_spilled(spilled)
    assert index.metadata(NAMES) == rows

    spilled.clear()
    index.delete(NAMES[::4])
    index.compact(memory=TINY)
    kept = np.flatnonzero(np.arange(COUNT) % 4)
    names = [NAMES[row] for row in kept]
    check(index, vectors[kept], names)
    check_spilled(spilled)
    assert index.metadata(names) == [rows[row] for row in kept]
    hits = index.search(QUERIES, where={"row": {">=": 3_500}}, exact=True)
    assert recall(hits, vectors[kept], QUERIES, 10, names, kept >= 3_500) == 1


def test_the_budget_does_not_change_a_hashed_index(tmp_path):
    files = []
    for memory in (TINY, "1GiB"):
        index = diskmips.build(tmp_path / memory, once(), scheme="range-lsh", memory=memory)
        arrays = index.path.glob("segments/*/*.npy")
        files.append({f.name: f.read_bytes() for f in arrays if f.name != "directory.npy"})
    assert "codes.npy" in files[0] and files[0] == files[1]


@pytest.mark.parametrize("ids", [NAMES, list(range(COUNT, 0, -1))], ids=["str", "int"])
def test_a_duplicate_is_found_across_spilled_runs_and_leaves_nothing(index_path, ids):
    ids = [*ids[:-2], ids[3], ids[-1]]
    with pytest.raises(diskmips.DuplicateIdError, match=f"{ids[3]!r} .* rows 3 and {COUNT - 2} "):
        diskmips.build(index_path, once(ids), memory=TINY)
    assert not index_path.exists()


def test_ids_whose_hashes_collide_stay_apart(index_path, monkeypatch):
    hash_ids = stored_ids.hash_ids
    for module in (id_lookup, diskmips.storage.snapshot):
        monkeypatch.setattr(module, "hash_ids", lambda ids: hash_ids(ids) >> 57 << 57)
    index = diskmips.build(index_path, once(NAMES[:2_000], VECTORS[:2_000]), memory=TINY)
    assert np.array_equal(index.get(NAMES[:2_000]), VECTORS[:2_000])
    assert NAMES[-1] not in index
    with pytest.raises(diskmips.DuplicateIdError, match="rows 5 and 3999"):
        index.upsert(once([*NAMES[:-1], NAMES[5]]), memory=TINY)


def test_no_spill_outlives_a_failure_or_the_write_after_a_kill(index_path):
    index = diskmips.build(index_path, VECTORS[:2], ids=["a", "b"])
    spoiled = VECTORS.copy()
    spoiled[-1, 0] = np.nan
    with pytest.raises(diskmips.InputError, match="NaN"):
        index.add(once(vectors=spoiled), memory=TINY)
    assert not garbage(index_path)

    def dying():
        yield from once()
        os.kill(os.getpid(), signal.SIGKILL)

    assert in_child(lambda: index.add(dying(), memory=TINY)) == -signal.SIGKILL
    assert list(index_path.glob("spill/*/chunk-3.vectors"))
    assert index.delete(["a"]) == len(index) == 1
    assert not garbage(index_path)


@pytest.mark.parametrize("count", [0, 1, 129, 20_000])
@pytest.mark.parametrize("distinct", [1, 50, 1 << 60])
def test_the_external_sort_equals_a_plain_one(tmp_path, count, distinct):
    keys = np.random.default_rng(count).integers(distinct, size=count, dtype=np.uint64)
    pieces = list(sorted_stream(np.array_split(keys, 37), tmp_path, memory=8_192))
    assert np.array_equal(np.concatenate([keys[:0], *pieces]), np.sort(keys))
    assert max(map(len, pieces), default=0) <= 10_000
    assert not list(tmp_path.iterdir())


@pytest.fixture
def small_segments(monkeypatch):
    for module in (segment_writer, merging):
        monkeypatch.setattr(module, "SEGMENT_ITEMS", 900)


@pytest.mark.usefixtures("small_segments")
@pytest.mark.parametrize("ids", [None, NAMES], ids=["automatic", "str"])
def test_one_source_can_fill_several_segments(index_path, ids):
    index = diskmips.build(index_path, VECTORS, ids=ids, scheme="range-lsh", memory=TINY)
    ids = ids or list(range(COUNT))
    assert index.info()["segments"] == 5
    check(index, VECTORS, ids)
    assert index.upsert(VECTORS[::-1], ids=ids, memory=TINY).tolist() == ids
    index.delete(ids[::2])
    index.compact(memory=TINY)
    assert index.info()["segments"] == 3
    check(index, VECTORS[::-1][1::2], ids[1::2])


@pytest.mark.usefixtures("small_segments")
@pytest.mark.parametrize("method", ["add", "upsert"])
def test_a_duplicate_is_found_across_the_segments_of_one_source(index_path, method):
    index = diskmips.build(index_path, VECTORS[:1], ids=["a"])
    with pytest.raises(diskmips.DuplicateIdError, match="given twice, in rows 1000 and 3999 "):
        getattr(index, method)(once([*NAMES[:-1], NAMES[1_000]]), memory=TINY)
    assert len(diskmips.open(index_path)) == 1
    assert not garbage(index_path)
