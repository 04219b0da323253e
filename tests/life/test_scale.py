"""What a large index meets: many segments, merges beyond the memory, and a small machine."""

import os
import pickle
import re
import resource
import shutil
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from life.writes import in_child, no_fsync  # noqa: F401
from oracle import factors

import diskmips
from diskmips import cores
from diskmips.storage import buckets
from diskmips.storage.manifest import FileRecord, SegmentRecord, read_manifest
from diskmips.storage.transaction import transaction
from diskmips.write import merging, operations

pytestmark = pytest.mark.usefixtures("no_fsync")


def record_of(name, count):
    return SegmentRecord(str(name), count, files=[FileRecord("vectors.npy", 400 * count, 0)])


def after_adds(sizes, adds):
    """Yields, for each add, its size, the items that it rewrote, and the segments then held."""
    records = [record_of(f"built-{place}", size) for place, size in enumerate(sizes)]
    for number, size in enumerate(adds):
        records.append(record_of(number, size))
        due = merging.due_for_merging(records)
        rewritten = sum(record.count for record in records if record.name in due)
        records = [record for record in records if record.name not in due]
        records += [record_of(f"merged-{number}", rewritten)] * bool(due)
        yield size, rewritten, len(records)


@pytest.mark.parametrize("segments", [2, 3, 20, 100])
@pytest.mark.parametrize("size", [3_000, 50_000, 10_000_000])
def test_an_add_leaves_equal_segments_alone(segments, size):
    assert list(after_adds([size] * segments, [1])) == [(1, 0, segments + 1)]
    ((_, rewritten, _),) = after_adds([size] * segments, [size])
    assert rewritten == 2 * size


@pytest.mark.parametrize("built", [[], [20_000] * 20])
@pytest.mark.parametrize("largest", [10, 1_000, 30_000])
def test_merges_are_bounded_and_segments_stay_few(built, largest):
    adds = np.random.default_rng(0).integers(1, largest, 400).tolist()
    steps = list(after_adds(built, adds))
    assert all(400 * rewritten <= max(128 << 20, 1600 * size) for size, rewritten, _ in steps)
    waiting_for_compact = 400 * sum(adds) // (64 << 20)
    assert max(count for _, _, count in steps) <= len(built) + waiting_for_compact + 10


def test_one_item_joins_equal_segments_without_rewriting_them(index_path, monkeypatch):
    index = diskmips.build(index_path, factors(2_100))
    with monkeypatch.context() as patch:
        patch.setattr(operations, "due_for_merging", lambda records: set())
        for seed in (1, 2):
            index.add(factors(2_100, seed=seed))
    before = set(os.listdir(index_path / "segments"))
    index.add(factors(1))
    assert len(before) == 3 and before < set(os.listdir(index_path / "segments"))


def test_a_thousand_segments_open_under_a_limit_of_256_files(index_path, monkeypatch):
    # So that even these small files are mapped.
    monkeypatch.setattr("diskmips.storage.checksums._CHECKED_AT_OPEN", 0)
    diskmips.build(index_path, np.eye(3), ids=list("abc"), metadata={"n": [1, 2, 3]})
    manifest = read_manifest(index_path)
    (record,) = manifest.segments
    copies = [replace(record, name=f"{number:016x}") for number in range(1_000)]
    with transaction(index_path, 0) as current:
        for copy in copies:
            source, target = (index_path / "segments" / each.name for each in (record, copy))
            shutil.copytree(source, target, copy_function=os.link)
        current.commit(replace(manifest, segments=copies))

    def use():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
        index = diskmips.open(index_path)
        hits = index.search([0, 1, 0], k=1_001, where={"n": {">": 1}})
        assert hits.ids.tolist() == ["b"] * 1_000 + ["c"]

    assert in_child(use) == 0


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_compacting_beyond_the_memory_keeps_the_order_of_arrival(index_path, tmp_path, dtype):
    vectors = factors(3_000).astype(dtype).astype(np.float32)
    index = diskmips.build(index_path, vectors, dtype=dtype, metadata={"row": range(3_000)})
    index.delete(range(100))
    index.compact(memory="64KiB")
    assert not list(index_path.glob("segments/*/ids.npy"))
    index.export(tmp_path / "items.npy")
    assert np.array_equal(np.load(tmp_path / "items.npy"), vectors[100:])
    assert index.metadata(range(100, 3_000)) == [{"row": row} for row in range(100, 3_000)]


def test_the_space_check_counts_ids_and_metadata(tmp_path, monkeypatch):
    items = {
        "source": factors(2_000),
        "ids": [f"{row:0200}" for row in range(2_000)],
        "metadata": [{"text": "x" * 1_000, "row": row} for row in range(2_000)],
    }
    index = diskmips.build(tmp_path / "roomy", **items)
    index.delete(items["ids"][:1])
    size, usage = index.info()["bytes"], shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=0.95 * size))
    for write in (index.compact, lambda: diskmips.build(tmp_path / "tight", **items)):
        with pytest.raises(diskmips.StorageError, match="items needs about"):
            write()
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=1.2 * size))
    assert len(diskmips.build(tmp_path / "tight", **items)) == 2_000


@pytest.mark.parametrize("dim", [4_096, 16_384])
def test_too_little_memory_is_refused_with_the_least_that_would_do(index_path, dim):
    vectors = np.broadcast_to(np.float32(1), (3_000, dim))
    for source in (vectors, iter(np.split(vectors, 30))):
        with pytest.raises(diskmips.InputError, match=r"memory is 16MiB.* at least \d+MiB"):
            diskmips.build(index_path, source, memory="16MiB")
    assert len(diskmips.build(index_path, vectors[:10], memory="16MiB")) == 10


def test_the_least_memory_that_is_asked_for_does(index_path):
    vectors = np.random.default_rng(0).random((2_100, 2_048), np.float32) - 0.5
    with pytest.raises(diskmips.InputError) as caught:
        diskmips.build(index_path, vectors, memory="16MiB")
    least = int(re.search(r"at least (\d+)MiB", str(caught.value))[1]) << 20
    tracemalloc.start()
    try:
        diskmips.build(index_path, vectors, memory=least)
        assert 0.7 * least < tracemalloc.get_traced_memory()[1] <= least
    finally:
        tracemalloc.stop()


def test_sealing_is_not_misled_by_a_stale_anchor(tmp_path, monkeypatch):
    writer = buckets.BucketWriter(tmp_path / "buckets.lmdb")
    values = [b"%d" % number * 700 for number in range(50)]
    writer.put((b"%02d" % number, value) for number, value in enumerate(values))
    with (tmp_path / "buckets.lmdb").open("r+b") as file:
        file.seek(1_000)  # The unused part of LMDB's first page.
        file.write(writer._anchor)
    (places,) = writer.seal()
    data = (tmp_path / "buckets.lmdb").read_bytes()
    assert [data[offset : offset + size] for offset, size in places] == values

    monkeypatch.setattr(buckets, "_occurrences", lambda file, text: [1_000])
    with pytest.raises(OSError, match="does not hold the values"):
        list(writer.seal())


def test_a_folder_whose_name_is_not_utf_8(tmp_path):
    path = tmp_path / os.fsdecode(b"caf\xe9.dmips")
    diskmips.build(path, np.eye(3)).add(np.eye(3))
    index = diskmips.open(path)
    index.compact()
    index.verify()
    assert sorted(index.search([0, 1, 0], k=2).ids) == [1, 4]


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/pod/job", {"pod/cpu.max": "50000 100000", "pod/job/cpu.max": "400000 100000"}, 1),
        ("0::/seen/from/the/host", {"cpu.max": "300000 100000"}, 3),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "4000", "cpu/cpu.cfs_period_us": "1000"}, 4),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "1000"}, None),
        ("nonsense", {}, None),
    ],
)
def test_a_cpu_quota_is_read(tmp_path, membership, files, expected):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cores.quota_cores(tmp_path, tmp_path / "membership") == expected


@pytest.mark.parametrize(
    ("quota", "variable", "expected"),
    [(None, "", 64), (4, "", 4), (4, "1", 1), (4, "8", 4), (None, "3,2", 3), (None, "0", 64)],
)
def test_a_quota_and_omp_num_threads_cap_the_default(monkeypatch, quota, variable, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    monkeypatch.setattr(cores, "quota_cores", lambda: quota)
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert cores.usable_cores() == expected


def test_refresh_follows_a_link_and_a_write_stays_with_what_was_read(tmp_path):
    old, new = (diskmips.build(tmp_path / name, np.eye(3)[:n]) for name, n in (("a", 1), ("b", 2)))
    link = tmp_path / "current"
    link.symlink_to("a")
    index = diskmips.open(link)
    link.unlink()
    link.symlink_to("b")
    index.add(np.eye(3))
    loaded = pickle.loads(pickle.dumps(index))
    assert (len(loaded), len(diskmips.open(old.path)), len(diskmips.open(new.path))) == (4, 4, 2)
    for handle in (index, loaded):
        handle.refresh()
        assert (len(handle), handle.path) == (2, new.path)
    index.delete([0])
    assert (len(diskmips.open(old.path)), len(diskmips.open(new.path))) == (4, 1)


def test_a_write_is_refused_when_another_folder_has_taken_the_path(tmp_path, index_path):
    index = diskmips.build(index_path, np.eye(3))
    diskmips.build(index_path, np.eye(3), overwrite=True)
    assert index.delete([0]) == 1
    index_path.rename(tmp_path / "old")
    diskmips.build(index_path, np.eye(3))
    with pytest.raises(diskmips.StorageError, match="Another index has taken the place"):
        index.delete([1])
    index.refresh()
    assert len(index) == 3 and index.delete([1]) == 1
