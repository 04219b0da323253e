"""Every kind of commit, stopped at each of its file operations in turn."""

import contextlib
import errno
import itertools
import os
import resource
import shutil
import signal

import lmdb
import pytest
from life.writes import WRITES, in_child, no_fsync, stored, tree  # noqa: F401

import diskmips
from diskmips.storage import disk
from diskmips.storage.manifest import read_manifest
from tools.soak import garbage

pytestmark = pytest.mark.usefixtures("no_fsync")
HASHED = diskmips.RangeLSH(bits=8, ranges=2, tables=2)
CASES = [
    *((kind, "learned") for kind in WRITES),
    pytest.param("overwrite", HASHED, id="overwrite-hashed"),
]


@contextlib.contextmanager
def before_each_operation(hook):
    """Calls hook(name) at each change to the disk. A write has by then put down its first byte."""

    def hooked(name, operation):
        def run(path, *args):
            if name == "write" and not path.exists():
                operation(path, b"?", 0)
                hook(name)
                path.unlink()
            else:
                hook(name)
            return operation(path, *args)

        return run

    class Environment:
        def __init__(self, *args, **options):
            hook("lmdb")
            self.real = real_open(*args, **options)

        def __getattr__(self, name):
            return getattr(self.real, name)

        @contextlib.contextmanager
        def begin(self, *args, write=False, **options):
            with self.real.begin(*args, write=write, **options) as transaction:
                yield transaction
                if write:
                    hook("lmdb")

    real_open = lmdb.open
    with pytest.MonkeyPatch.context() as patch:
        for name in ("make_folder", "write", "sync", "rename", "remove"):
            patch.setattr(disk, name, hooked(name, getattr(disk, name)))
        patch.setattr(lmdb, "open", Environment)
        yield


class Trial:
    """One write, on a fresh copy of the old state each time."""

    def __init__(self, tmp_path, kind, scheme):
        self.write, self.scheme = WRITES[kind], scheme
        self.original, self.path = tmp_path / "original", tmp_path / "index"
        self.write.prepare(self.original, scheme)
        self.steps = []
        self.reset()
        self.run(self.steps.append)
        self.commit_point = self.steps.index("rename")

    def reset(self):
        shutil.rmtree(self.path, ignore_errors=True)
        if self.write.old:
            shutil.copytree(self.original, self.path, copy_function=os.link)

    def run(self, hook=lambda name: None):
        with before_each_operation(hook):
            self.write.run(self.path, self.scheme)

    def run_until(self, step, stop):
        counter = itertools.count()
        self.run(lambda name: next(counter) == step and stop(name))

    def check_old(self):
        assert stored(self.path) == self.write.old

    def check_untouched(self):
        assert self.path.exists() == self.original.exists()
        assert tree(self.path) == tree(self.original)

    def check_new(self):
        assert stored(self.path) == self.write.new
        if self.write.old:
            assert read_manifest(self.path) != read_manifest(self.original)


@pytest.mark.parametrize(("kind", "scheme"), CASES)
def test_a_full_disk_at_any_operation_leaves_one_whole_state(tmp_path, kind, scheme):
    trial = Trial(tmp_path, kind, scheme)

    def fill(name):
        if name == "lmdb":
            error = lmdb.DiskError("mdb_txn_commit: No space left on device")
            error.code = errno.ENOSPC
            raise error
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(trial.path / "some-file"))

    trial.reset()
    for step, name in enumerate(trial.steps):
        try:
            trial.run_until(step, fill)
        except diskmips.StorageError as error:
            assert error.errno == errno.ENOSPC and "the disk is full" in str(error)
            if step <= trial.commit_point:
                assert "Nothing was changed" in str(error)
                trial.check_untouched()
                continue
            assert step == trial.commit_point + 1 and "The change is in place" in str(error)
        else:
            # Only clearing up may fail in silence.
            assert name == "remove" or step > trial.commit_point + 1
        trial.check_new()
        trial.reset()


@pytest.mark.parametrize(("kind", "scheme"), CASES)
def test_a_kill_at_any_step_leaves_one_whole_state(tmp_path, kind, scheme):
    trial = Trial(tmp_path, kind, scheme)
    for step, name in enumerate(trial.steps):
        # Steps on files that no manifest names yet are much alike, so a sample will do.
        if name in ("write", "sync", "lmdb") and step < trial.commit_point - 3 and step % 8:
            continue
        trial.reset()
        code = in_child(trial.run_until, step, lambda name: os.kill(os.getpid(), signal.SIGKILL))
        assert code == -signal.SIGKILL
        if step <= trial.commit_point:
            trial.check_old()
            trial.run()
        else:
            diskmips.open(trial.path).delete(["no such id"])
        trial.check_new()
        assert not garbage(trial.path)


@pytest.mark.parametrize("kind", ["build", "delete", "update"])
def test_ctrl_c_at_any_operation_before_the_commit_leaves_nothing(tmp_path, kind):
    trial = Trial(tmp_path, kind, "learned")
    for step in range(trial.commit_point + 1):
        trial.reset()
        with pytest.raises(KeyboardInterrupt):
            trial.run_until(step, lambda name: signal.default_int_handler(signal.SIGINT, None))
        trial.check_untouched()


@pytest.mark.parametrize(("kind", "scheme"), CASES)
def test_writes_that_the_system_cuts_short_leave_the_old_state(tmp_path, kind, scheme):
    trial = Trial(tmp_path, kind, scheme)

    def under_rising_limits():
        refused = set()
        for limit in (100, 600, 8_192, 13_000, 1 << 20):
            trial.reset()
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, 1 << 20))
            try:
                trial.write.run(trial.path, scheme)
            except diskmips.StorageError as error:
                assert "Nothing was changed" in str(error)
                refused.add(os.path.basename(error.__cause__.filename))
                trial.check_untouched()
            else:
                trial.check_new()
        trial.check_new()
        assert ("buckets.lmdb" if "lmdb" in trial.steps else "manifest.next") in refused

    assert in_child(under_rising_limits) == 0


def test_the_merging_add_merges(tmp_path):
    trial = Trial(tmp_path, "merging add", "learned")
    assert len(read_manifest(trial.path).segments) < len(read_manifest(trial.original).segments)


def test_the_merging_update_merges(tmp_path):
    trial = Trial(tmp_path, "merging update", "learned")
    assert [update.items for update in read_manifest(trial.path).segments[0].updates] == [3]
