import dataclasses
import errno
import shutil

import numpy as np
import pytest
from life.writes import no_fsync, tree  # noqa: F401
from oracle import SCHEMES, factors, recall

import diskmips
from diskmips.storage.manifest import read_manifest
from diskmips.storage.transaction import transaction
from diskmips.write import draft

pytestmark = pytest.mark.usefixtures("no_fsync")
QUERIES = factors(300, seed=9)
BOTH = pytest.mark.parametrize("scheme", ["learned", "range-lsh"])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_add_delete_add_upsert_compact_reopen(index_path, scheme):
    vectors = factors(106)
    index = diskmips.build(index_path, np.empty((0, 24)), scheme=scheme)
    assert index.add(vectors[:100]).tolist() == list(range(100))
    assert index.delete(range(5)) == 5
    assert index.add(vectors[100:105]).tolist() == [100, 101, 102, 103, 104]
    index.upsert(vectors[105:], ids=[50])
    index.compact()

    index, vectors[50] = diskmips.open(index_path), vectors[105]
    assert sorted(index.search(QUERIES[0], k=200).ids) == list(range(5, 105))
    assert np.array_equal(index.get(range(5, 105)), vectors[5:105])
    assert recall(index.search(QUERIES), vectors[5:105], QUERIES, 10, range(5, 105)) == 1


def test_an_automatic_id_is_never_reused(index_path):
    index = diskmips.build(index_path, np.eye(3))
    index.add(np.eye(3)[:1], ids=[70])
    assert index.delete([0, 1, 2, 2, 70, 99]) == 4
    index.compact()
    assert diskmips.open(index_path).add(np.eye(3)).tolist() == [71, 72, 73]
    index.add(np.eye(3)[:1], ids=[2**63 - 1])
    with pytest.raises(diskmips.InputError, match="No automatic id is left"):
        index.add(np.eye(3))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("add", {"ids": ["x", "b", "y"]}, "'b', in row 1 of the input, is already in the index"),
        ("add", {"ids": ["x", "y", "x"]}, "'x' is given twice, in rows 0 and 2"),
        ("upsert", {"ids": ["a", "a", "x"]}, "'a' is given twice, in rows 0 and 1"),
        ("add", {}, "need ids"),
        ("upsert", {}, "upsert needs ids"),
        ("add", {"ids": ["x", "y", "z"], "memory": "lots"}, "memory must be a size"),
        ("add", {"ids": ["x", "y", "z"], "memory": -np.inf}, "memory must be a size"),
        ("add", {"ids": ["x", "y", "z"], "memory": 512}, "Add a unit"),
    ],
)
def test_a_refused_write_changes_no_byte(index_path, method, options, message):
    index = diskmips.build(index_path, np.eye(3), ids=["a", "b", "c"])
    before = tree(index_path)
    with pytest.raises(diskmips.InputError, match=message):
        getattr(index, method)(np.ones((3, 3)), **options)
    assert tree(index_path) == before


@pytest.mark.parametrize("timeout", [-1, np.nan, "soon", None])
def test_a_lock_timeout_must_be_a_number_of_seconds(index_path, timeout):
    with pytest.raises(diskmips.InputError, match="lock_timeout"):
        diskmips.build(index_path, np.eye(3), lock_timeout=timeout)


def test_a_manifest_that_would_not_be_read_back_is_not_committed(index_path):
    diskmips.build(index_path, np.eye(3))
    before = tree(index_path)
    with pytest.raises(AssertionError, match="read back"), transaction(index_path, 0) as current:
        current.commit(dataclasses.replace(read_manifest(index_path), dim=0))
    assert tree(index_path) == before


def test_an_add_cannot_take_the_index_past_the_limit_on_columns(index_path, monkeypatch):
    monkeypatch.setattr(draft, "MAX_METADATA_COLUMNS", 2)
    index = diskmips.build(index_path, np.eye(2), metadata=[{"a": 1}, {"b": 2}])
    with pytest.raises(diskmips.InputError, match="would have 3 metadata columns"):
        index.add(np.eye(2), metadata=[{"a": 1}, {"c": 2}])
    assert len(diskmips.open(index_path)) == 2


def test_an_error_of_the_source_reaches_the_caller_as_it_was(index_path):
    def batches(error):
        yield np.eye(3)
        raise error

    beside = FileNotFoundError(errno.ENOENT, "No such file", f"{index_path}.npy")
    for error in (ConnectionResetError(errno.ECONNRESET, "Connection reset"), beside):
        with pytest.raises(OSError) as caught:
            diskmips.build(index_path, batches(error))
        assert caught.value is error
        assert not index_path.exists()


@BOTH
def test_deleting_nine_tenths_with_the_largest_norms(tmp_path, scheme):
    vectors = factors(25_000)
    index = diskmips.build(tmp_path / "old", vectors, ids=np.arange(25_000) * 3, scheme=scheme)
    shorter = np.argsort(np.linalg.norm(vectors, axis=1))[:12_500]
    kept = np.sort(np.random.default_rng(0).choice(shorter, 2_500, replace=False))
    assert index.delete(np.setdiff1d(np.arange(25_000), kept) * 3) == 22_500
    assert recall(index.search(QUERIES), vectors[kept], QUERIES, 10, kept * 3) >= 0.94
    assert index.info()["compaction_helps"]

    index.compact()
    assert recall(index.search(QUERIES), vectors[kept], QUERIES, 10, kept * 3) >= 0.94
    diskmips.build(tmp_path / "fresh", vectors[kept], ids=kept * 3, scheme=scheme)
    compacted, fresh = (
        sum(len(data or b"") for data in tree(tmp_path / name).values())
        for name in ("old", "fresh")
    )
    assert compacted == pytest.approx(fresh, rel=0.02)


@pytest.fixture(scope="module", params=["learned", "range-lsh"])
def built(request, tmp_path_factory):
    vectors = factors(16_000)
    path = tmp_path_factory.mktemp("built") / "items.dmips"
    diskmips.build(path, vectors, scheme=request.param)
    return path, vectors


@pytest.fixture
def base(built, index_path):
    shutil.copytree(built[0], index_path)
    return diskmips.open(index_path), built[1]


def turned(vectors):
    rotation, _ = np.linalg.qr(np.random.default_rng(1).standard_normal((24, 24)))
    return (vectors @ rotation).astype(np.float32)


def check_promise(index, vectors, queries):
    hits = index.search(queries)
    assert recall(hits, vectors, queries, 10) >= 0.94
    # Scoring every item would keep the promise too.
    if index.info()["scheme"] == "learned":
        assert hits.probed.mean() < 0.6 * len(index)


@pytest.mark.parametrize(
    "alter",
    [lambda x: x, lambda x: 20 * x, lambda x: x / 20, turned],
    ids=["alike", "longer", "shorter", "turned"],
)
def test_recall_holds_when_added_items_differ(base, alter):
    index, vectors = base
    added = alter(factors(4_000, seed=1))
    index.add(added)
    assert index.info()["segments"] == 2
    for queries in (QUERIES, alter(QUERIES)):
        check_promise(index, np.concatenate([vectors, added]), queries)


@pytest.mark.parametrize("doomed", ["random", "largest", "best hits"])
def test_recall_holds_after_deletions(base, doomed):
    index, vectors = base
    ids = {
        "random": np.random.default_rng(0).choice(len(vectors), 4_000, replace=False),
        "largest": np.argsort(np.linalg.norm(vectors, axis=1))[-1_200:],
        "best hits": np.unique(index.search(QUERIES, exact=True).ids),
    }[doomed]
    index.delete(ids)
    hits, live = index.search(QUERIES), ~np.isin(np.arange(len(vectors)), ids)
    assert recall(hits, vectors, QUERIES, 10, qualifying=live) >= 0.94


def test_many_small_adds_leave_few_segments_and_keep_the_recall(base):
    index, vectors = base
    added, most = factors(3_000, seed=2), 0
    for batch in np.split(added, 30):
        index.add(batch)
        most = max(most, index.info()["segments"])
    assert 3 <= most <= 7
    check_promise(index, np.concatenate([vectors, added]), QUERIES)


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    "names", [["notes.txt"], ["segments/mine.txt"], ["manifest.msgpack"], ["writer.lock", "a.txt"]]
)
def test_a_folder_that_is_not_an_index_is_left_alone(index_path, names, overwrite):
    for name in names:
        (index_path / name).parent.mkdir(parents=True, exist_ok=True)
        (index_path / name).write_text("precious")
    before = tree(index_path)
    for target in (index_path, index_path / names[0], index_path / names[0] / "below"):
        with pytest.raises(diskmips.IndexExistsError, match="left alone"):
            diskmips.build(target, np.eye(3), overwrite=overwrite)
    assert tree(index_path) == before


def test_overwrite_must_be_asked_for_and_spares_the_users_files(index_path):
    diskmips.build(index_path, np.eye(3))
    (index_path / "notes.txt").write_text("precious")
    with pytest.raises(diskmips.IndexExistsError, match="--overwrite"):
        diskmips.build(index_path, np.eye(4))
    assert diskmips.build(index_path, np.eye(4), overwrite=True).dim == 4
    assert (index_path / "notes.txt").read_text() == "precious"


def with_free_bytes(monkeypatch, free):
    usage = shutil.disk_usage("/")._replace(free=free)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)


def test_a_build_that_cannot_fit_is_refused_before_it_starts(index_path, monkeypatch):
    with_free_bytes(monkeypatch, 100_000)
    with pytest.raises(diskmips.StorageError, match=r"2,000 items needs .* 0\.1 MB free") as caught:
        diskmips.build(index_path, factors(2_000))
    assert caught.value.errno == errno.ENOSPC
    assert not index_path.exists()


def test_an_add_puts_off_a_merge_that_cannot_fit(index_path, monkeypatch):
    index = diskmips.build(index_path, factors(1_300))
    with monkeypatch.context() as patch:
        with_free_bytes(patch, 300_000)
        index.add(factors(900))
        assert index.info()["segments"] == 2
        with pytest.raises(diskmips.StorageError, match="2,200 items needs"):
            index.compact()
    index.add(factors(1))
    assert index.info()["segments"] == 1
