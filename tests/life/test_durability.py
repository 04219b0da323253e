"""What a power cut would keep: only what a file or a folder held when it was last synced."""

import errno
import os
import shutil
import stat

import numpy as np
import pytest
from life.writes import WRITES, arguments, items

import diskmips
from diskmips.storage import disk
from diskmips.storage.manifest import decode_manifest


class Platter:
    """Watches the system calls, so it sees LMDB's files as it does the others."""

    def __init__(self, monkeypatch, top, root):
        self.top, self.root = top, root
        self.synced, self.paths, self.renames = {}, {}, 0
        real_open, replace, remove = os.open, os.replace, disk.remove

        def opening(path, *args, **options):
            descriptor = real_open(path, *args, **options)
            self.paths[descriptor] = path
            return descriptor

        def renaming(source, target):
            self.check_durable(source, with_manifest_name=False)
            self.renames += 1
            replace(source, target)

        def removing(path):
            for file in self.durably_named():
                assert not file.is_relative_to(path)
            remove(path)

        monkeypatch.setattr(os, "open", opening)
        monkeypatch.setattr(disk, "_flush", self.flush)
        monkeypatch.setattr(os, "replace", renaming)
        monkeypatch.setattr(disk, "remove", removing)

    def flush(self, descriptor):
        status, path = os.fstat(descriptor), self.paths[descriptor]
        if stat.S_ISDIR(status.st_mode):
            self.synced[status.st_ino] = {entry.name: entry.inode() for entry in os.scandir(path)}
        else:
            self.synced[status.st_ino] = path.read_bytes()

    def named_by(self, data):
        return [self.root / file for file, _ in decode_manifest(data, self.root).files()]

    def durably_named(self):
        inode = self.synced.get(self.root.stat().st_ino, {}).get("manifest.msgpack")
        return self.named_by(self.synced[inode]) if inode else []

    def check_durable(self, manifest, *, with_manifest_name=True):
        files = self.named_by(manifest.read_bytes())
        for file in [manifest, *files]:
            assert self.synced.get(file.stat().st_ino) == file.read_bytes(), file
        for file in [manifest, *files] if with_manifest_name else files:
            for entry in (file, *file.parents):
                if entry == self.top:
                    break
                names = self.synced.get(entry.parent.stat().st_ino, {})
                assert names.get(entry.name) == entry.stat().st_ino, entry


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new" / "folders" / "items.dmips"


@pytest.fixture
def platter(monkeypatch, tmp_path, path):
    return Platter(monkeypatch, tmp_path, path)


@pytest.mark.parametrize("scheme", ["learned", "range-lsh"])
@pytest.mark.parametrize("kind", WRITES)
def test_all_that_a_manifest_names_is_synced_before_the_rename(platter, path, kind, scheme):
    WRITES[kind].prepare(path, scheme)
    before = platter.renames
    WRITES[kind].run(path, scheme)
    assert platter.renames == before + 1
    platter.check_durable(path / "manifest.msgpack")


def test_a_build_syncs_the_folders_that_a_killed_build_made(platter, path):
    path.mkdir(parents=True)
    WRITES["build"].run(path, "learned")
    platter.check_durable(path / "manifest.msgpack")


def test_a_copy_that_lost_its_empty_folders_takes_a_durable_add(platter, path):
    index = diskmips.build(path, np.empty((0, 6)))
    (path / "segments").rmdir()
    disk.sync(path)
    index.add(**arguments(items(range(3))))
    platter.check_durable(path / "manifest.msgpack")


def test_a_rerun_with_nothing_left_to_do_still_makes_the_change_durable(platter, path):
    index = diskmips.build(path, np.eye(3))
    synced = dict(platter.synced[path.stat().st_ino])
    index.delete([1])
    # As if that writer had died between its rename and its last sync.
    platter.synced[path.stat().st_ino] = {**synced, "manifest.msgpack": None}
    assert index.delete([1]) == 0
    platter.check_durable(path / "manifest.msgpack")


def test_a_sync_that_fails_in_the_background_fails_the_commit(index_path, monkeypatch):
    failures = [OSError(errno.EIO, "Input/output error")]
    sync = disk.sync

    def failing_once(path):
        with disk.naming(path):
            if path.name == "vectors.npy" and failures:
                raise failures.pop()
        sync(path)

    monkeypatch.setattr(disk.Flusher, "_STRIDE", 1024)
    monkeypatch.setattr(disk, "sync", failing_once)
    with pytest.raises(diskmips.StorageError, match=r"vectors\.npy: Input/output error"):
        diskmips.build(index_path, np.ones((100, 8)))
    assert not index_path.exists()


def test_garbage_that_will_not_go_does_not_stop_a_writer(index_path, monkeypatch):
    index = diskmips.build(index_path, np.eye(3))
    (index_path / "segments" / "busy").mkdir()
    rmtree = shutil.rmtree

    def refusing(path):
        if path.name == "busy":
            raise OSError(errno.EBUSY, "Device or resource busy")
        rmtree(path)

    monkeypatch.setattr(shutil, "rmtree", refusing)
    assert index.add(np.eye(3)).tolist() == [3, 4, 5]
