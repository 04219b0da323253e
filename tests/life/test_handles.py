"""Handles in threads and in processes."""

import itertools
import multiprocessing
import os
import pickle
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from life.writes import FORK, in_child, no_fsync, tree  # noqa: F401
from oracle import factors

import diskmips
from diskmips.storage import snapshot
from diskmips.storage.lock import writer_lock
from tools import soak

pytestmark = pytest.mark.usefixtures("no_fsync")
VECTORS, QUERIES = factors(3_000), factors(8, seed=1)
PATIENCE = 120


@pytest.fixture(scope="module", params=["learned", "range-lsh"])
def original(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "items.dmips"
    ids = [f"item-{row}" for row in range(len(VECTORS))]
    diskmips.build(path, VECTORS, ids=ids, scheme=request.param).delete(ids[:10])
    return path


@pytest.fixture
def index(original, index_path):
    shutil.copytree(original, index_path)
    return diskmips.open(index_path)


def answers(index, queries=QUERIES):
    hits = index.search(queries, probe=500, threads=2)
    return hits.ids.tolist(), hits.scores.tolist()


def test_closing_one_handle_leaves_another_through_a_symlink_working(index, tmp_path):
    expected = answers(index)
    (tmp_path / "link").symlink_to(index.path)
    other = diskmips.open(tmp_path / "link")
    index.close()
    assert answers(other) == expected
    assert other.delete(["item-10"]) == 1
    with pytest.raises(diskmips.ClosedIndexError):
        answers(index)


def test_a_handle_keeps_its_snapshot_while_another_process_compacts_and_rebuilds(index):
    expected, folders = answers(index), list((index.path / "segments").iterdir())
    unused = diskmips.open(index.path)
    assert in_child(index.compact) == 0
    assert not any(folder.exists() for folder in folders)
    assert in_child(lambda: diskmips.build(index.path, np.eye(5), overwrite=True)) == 0
    assert answers(index) == answers(unused) == expected
    assert np.array_equal(unused.get("item-99"), VECTORS[99])
    index.refresh()
    assert (len(index), index.dim, index.id_type) == (5, 5, "int")


def test_a_stale_handle_writes_on_top_of_the_latest_commit(index_path):
    first, second = diskmips.build(index_path, np.eye(3)), diskmips.open(index_path)
    first.add(np.eye(3))
    first.delete([0])
    assert len(second) == 3
    assert second.add(np.eye(3)).tolist() == [6, 7, 8]
    assert len(second) == 8 and 0 not in second


def test_open_starts_again_when_a_commit_removes_the_files_under_it(index, monkeypatch):
    stale = [(index.path / "manifest.msgpack").read_bytes()]
    index.upsert(VECTORS[:1], ids=["new"])
    index.delete(["item-10"])
    read = snapshot.read_manifest_bytes
    monkeypatch.setattr(
        snapshot, "read_manifest_bytes", lambda root: stale.pop() if stale else read(root)
    )
    assert "new" in diskmips.open(index.path)
    assert not stale


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_pools_give_the_serial_answers(index, method):
    tasks = [(index, queries) for queries in np.split(QUERIES, 4)]
    expected = list(itertools.starmap(answers, tasks))
    with multiprocessing.get_context(method).Pool(2) as pool:
        assert pool.starmap_async(answers, tasks).get(PATIENCE) == expected


def test_a_handle_inherited_by_a_fork_searches_and_writes(index):
    expected = answers(index)

    def use():
        assert answers(index) == expected
        index.add(VECTORS[:1], ids=["new"])
        index.close()

    assert in_child(use) == 0
    assert answers(index) == expected
    index.refresh()
    assert "new" in index


def test_a_pickle_holds_the_path_and_loads_in_another_working_folder(index, monkeypatch):
    monkeypatch.chdir(index.path.parent)
    data = pickle.dumps(diskmips.open(index.path.name))
    monkeypatch.chdir(index.path / "arrays")
    assert len(data) < 500
    assert answers(pickle.loads(data)) == answers(index)


def test_an_index_can_be_moved_under_an_open_handle(index, tmp_path):
    expected = answers(index)
    moved = index.path.rename(tmp_path / "moved")
    assert not any(str(tmp_path).encode() in data for data in tree(moved).values() if data)
    assert answers(diskmips.open(moved)) == answers(index) == expected
    assert diskmips.open(moved).delete(["item-10"]) == 1
    with pytest.raises(diskmips.IndexNotFoundError):
        index.delete(["item-11"])
    assert not index.path.exists()


def test_a_read_only_folder_can_be_read_and_refuses_writes_clearly(index):
    expected = answers(index)
    (index.path / "writer.lock").unlink()
    before = tree(index.path)
    for path in (index.path, *index.path.rglob("*")):
        path.chmod(0o555)

    def as_ordinary_user():
        path = index.path
        if os.geteuid() == 0:
            # Root may write anywhere, and other users can't reach the folders above this one.
            os.chdir(path)
            os.seteuid(65534)
            path = type(path)()
        reader = diskmips.Index(snapshot.Snapshot.latest(path), index._kernel, 0)
        reader.verify()
        assert answers(reader) == expected
        with pytest.raises(diskmips.StorageError, match=r"Permission denied\. Nothing was changed"):
            reader.delete(["item-10"])

    try:
        assert in_child(as_ordinary_user) == 0
    finally:
        for path in (index.path, *index.path.rglob("*")):
            path.chmod(0o755)
    assert tree(index.path) == before


def test_closing_during_searches_gives_an_answer_or_an_error(index):
    expected = answers(index)

    def search_until_closed(handle, searching):
        with pytest.raises(diskmips.ClosedIndexError):
            while True:
                assert answers(handle) == expected
                searching.set()

    with ThreadPoolExecutor(3) as pool:
        for _ in range(20):
            handle, searching = diskmips.open(index.path), threading.Event()
            searches = [pool.submit(search_until_closed, handle, searching) for _ in range(3)]
            searching.wait(PATIENCE)
            handle.close()
            for search in searches:
                search.result(PATIENCE)


def test_returned_arrays_outlive_the_handle_and_its_files(index):
    hits, vectors = index.search(QUERIES), index.get(["item-20", "item-21"])
    scores = hits.scores.copy()
    index.close()
    for file in index.path.rglob("*.npy"):
        os.truncate(file, 0)
    assert np.array_equal(hits.scores, scores)
    assert np.array_equal(vectors, VECTORS[20:22])


def test_handles_take_few_descriptors_and_give_them_back(index):
    def open_many():
        in_use = len(os.listdir("/dev/fd"))
        resource.setrlimit(resource.RLIMIT_NOFILE, (in_use + 64, in_use + 64))
        for _ in range(4):
            handles = [diskmips.open(index.path) for _ in range(20)]
            for handle in handles:
                answers(handle)
                handle.close()

    assert in_child(open_many) == 0


@pytest.mark.parametrize("shared", [True, False], ids=["one handle", "a handle each"])
def test_writers_in_threads_take_turns_and_see_their_own_writes(index_path, shared):
    index = diskmips.build(index_path, np.empty((0, 24)))

    def add(row):
        handle = index if shared else diskmips.open(index_path)
        handle.refresh()
        (id_,) = handle.add(VECTORS[row : row + 1])
        assert id_ in handle
        return id_

    with ThreadPoolExecutor(4) as pool:
        ids = list(pool.map(add, range(24)))
    index.refresh()
    assert sorted(ids) == list(range(24))
    assert np.array_equal(index.get(ids), VECTORS[:24])


def pausing(reached, resume):
    return lambda: (reached.set(), resume.wait(PATIENCE))


def with_midpoint(*actions):
    """A source that does these things half way, when its writer holds the lock."""
    yield np.ones((1_000, 3))
    yield np.ones((500, 3))
    for action in actions:
        action()
    yield np.ones((500, 3))


def test_a_second_writer_is_refused_or_waits_while_readers_go_on(index_path):
    diskmips.build(index_path, np.eye(3))
    reached, resume = FORK.Event(), FORK.Event()
    source = with_midpoint(pausing(reached, resume))
    first = FORK.Process(target=lambda: diskmips.open(index_path).add(source, memory="64KiB"))
    first.start()
    assert reached.wait(PATIENCE)
    try:
        impatient = diskmips.open(index_path, lock_timeout=0.02)
        with pytest.raises(diskmips.IndexLockedError, match="Another writer"):
            impatient.delete([0])
        with pytest.raises(diskmips.IndexLockedError):
            diskmips.build(index_path, np.eye(3), overwrite=True, lock_timeout=0)
        assert impatient.search([0, 1, 0], k=1).ids.tolist() == [1]
    finally:
        resume.set()
    assert diskmips.open(index_path, lock_timeout=PATIENCE).add(np.eye(3))[0] == 2_003
    first.join()
    assert first.exitcode == 0


@pytest.mark.parametrize("first_fails", [False, True])
def test_a_build_that_waited_for_another_looks_again(index_path, monkeypatch, first_fails):
    reached, resume = FORK.Event(), FORK.Event()
    source = with_midpoint(pausing(reached, resume), lambda: first_fails and sys.exit(3))
    first = FORK.Process(target=lambda: diskmips.build(index_path, source, memory="64KiB"))
    first.start()
    assert reached.wait(PATIENCE)
    # Only a writer that finds the lock taken sleeps.
    monkeypatch.setattr(time, "sleep", lambda seconds: (resume.set(), first.join()))
    if first_fails:
        assert len(diskmips.build(index_path, np.eye(3))) == 3
    else:
        with pytest.raises(diskmips.IndexExistsError):
            diskmips.build(index_path, np.eye(3))
        assert len(diskmips.open(index_path)) == 2_000
    assert first.exitcode == (3 if first_fails else 0)


def test_a_lock_taken_on_a_removed_file_does_not_count(tmp_path, monkeypatch):
    real_open, removals = os.open, [(tmp_path / "writer.lock").unlink]

    def open_then_lose(*args):
        descriptor = real_open(*args)
        if removals:
            removals.pop()()
        return descriptor

    monkeypatch.setattr(os, "open", open_then_lose)
    with (
        writer_lock(tmp_path, PATIENCE),
        pytest.raises(diskmips.IndexLockedError),
        writer_lock(tmp_path, 0),
    ):
        pass


def test_a_worker_that_outlives_its_killed_writer_does_not_keep_the_lock(index_path):
    diskmips.build(index_path, np.eye(3))
    reached, finished = FORK.Event(), FORK.Event()

    def fork_and_die():
        if os.fork():
            os.kill(os.getpid(), signal.SIGKILL)
        reached.set()
        finished.wait(PATIENCE)
        os._exit(0)

    source = with_midpoint(fork_and_die)
    code = in_child(lambda: diskmips.open(index_path).add(source, memory="64KiB"))
    try:
        assert code == -signal.SIGKILL and reached.wait(PATIENCE)
        assert diskmips.open(index_path, lock_timeout=0).delete([0]) == 1
    finally:
        finished.set()


def test_a_forked_child_that_exits_through_the_write_spoils_nothing(index_path):
    def fork_and_exit():
        if not (child := os.fork()):
            sys.exit()
        os.waitpid(child, 0)
        with pytest.raises(diskmips.IndexLockedError), writer_lock(index_path, 0):
            pass

    source = with_midpoint(fork_and_exit)
    assert in_child(lambda: diskmips.build(index_path, source, memory="64KiB")) == 0
    assert len(diskmips.open(index_path)) == 2_000


@pytest.mark.parametrize("overwrite", [False, True])
def test_ctrl_c_during_a_build_leaves_nothing_behind(tmp_path, overwrite):
    path = tmp_path / "new folder" / "items.dmips"
    if overwrite:
        diskmips.build(path, np.eye(3))
    before, reached = tree(tmp_path), FORK.Event()

    def build():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        endless = (reached.set() or np.ones((500, 3)) for _ in itertools.count())
        source = itertools.chain([np.ones((5_000, 3))], endless)
        with pytest.raises(KeyboardInterrupt):
            diskmips.build(path, source, memory="64KiB", overwrite=overwrite)

    child = FORK.Process(target=build)
    child.start()
    assert reached.wait(PATIENCE)
    os.kill(child.pid, signal.SIGINT)
    child.join(PATIENCE)
    child.kill()
    assert child.exitcode == 0
    assert tree(tmp_path) == before


def test_a_reader_matches_one_commit_while_writers_change_rebuild_and_die(tmp_path):
    command = [sys.executable, soak.__file__, "--kills", "12", "--folder", tmp_path]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    assert "12 kills\n" in run.stdout
