"""The one way an index changes: write new files, then rename a new manifest into place."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path

from diskmips.errors import (
    DiskMipsError,
    IndexExistsError,
    IndexLockedError,
    IndexNotFoundError,
)
from diskmips.kernels.interface import Array
from diskmips.storage import disk
from diskmips.storage.arrays import save_array
from diskmips.storage.checksums import seal_file
from diskmips.storage.manifest import (
    ARRAYS,
    MANIFEST,
    SEGMENTS,
    FileRecord,
    Manifest,
    decode_manifest,
    encode_manifest,
    read_manifest_bytes,
)

LOCK = "writer.lock"
SPILL = "spill"
_NEXT_MANIFEST = "manifest.next"
_OWN_NAMES = {LOCK, SPILL, SEGMENTS, ARRAYS, _NEXT_MANIFEST}


def unique_name() -> str:
    """Never used twice, so that a reader can't take a later file for the one its manifest means."""
    return os.urandom(8).hex()


class Transaction:
    """Exists while the writer's lock is held."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.renamed = False

    def save_array(self, purpose: str, array: Array) -> FileRecord:
        path = self.root / ARRAYS / f"{purpose}-{unique_name()}.npy"
        save_array(path, array)
        record = seal_file(path)
        disk.sync(path.parent)
        return record

    def commit(self, manifest: Manifest) -> Manifest:
        """Every file that the manifest names, and the folder it lies in, must be synced."""
        manifest = dataclasses.replace(manifest, generation=manifest.generation + 1)
        pending = self.root / _NEXT_MANIFEST
        disk.remove(pending)
        disk.write(pending, encode_manifest(manifest))
        disk.sync(pending)
        disk.rename(pending, self.root / MANIFEST)
        self.renamed = True
        disk.sync(self.root)
        return manifest


@contextlib.contextmanager
def transaction(
    root: Path, lock_timeout: float, *, create: bool = False, overwrite: bool = False
) -> Iterator[Transaction]:
    """However the block ends, whatever the manifest on disk does not name is then removed."""
    current = Transaction(root)
    try:
        if create:
            _check_vacant(root, overwrite)
        else:
            read_manifest_bytes(root)
        with _made(root, create), _locked(root, lock_timeout):
            try:
                if create:
                    # Again: another build may have finished while this one waited.
                    _check_vacant(root, overwrite)
                _remove_garbage(root)
                for name in (SEGMENTS, ARRAYS, SPILL):
                    disk.make_folder(root / name)
                if create:
                    disk.sync(root)
                yield current
            finally:
                # Garbage is harmless, and the next writer tries again.
                with contextlib.suppress(OSError):
                    _remove_garbage(root)
    except OSError as error:
        # An error of the caller's own source is not ours to reword.
        ours = error.filename is None or os.fsdecode(error.filename).startswith(str(root))
        if isinstance(error, DiskMipsError) or error.errno is None or not ours:
            raise
        outcome = (
            " The change is in place, but may not survive a power cut."
            if current.renamed
            else " Nothing was changed."
        )
        raise disk.refusal(error, "write", root, outcome) from error


def _check_vacant(root: Path, overwrite: bool) -> None:
    if not os.path.lexists(root):
        return
    names = set(os.listdir(root)) if root.is_dir() else {root.name}
    if MANIFEST in names and (LOCK in names or {SEGMENTS, ARRAYS} <= names or _holds_index(root)):
        if not overwrite:
            raise IndexExistsError(
                f"{root} already holds an index. Pass --overwrite (overwrite=True) to replace it."
            )
    # A build that was killed leaves its lock, which it makes first, and some of its folders.
    elif names and not (LOCK in names and names <= _OWN_NAMES):
        raise IndexExistsError(
            f"{root} exists and is not an index, so it was left alone. Choose another path."
        )


def _holds_index(root: Path) -> bool:
    with contextlib.suppress(DiskMipsError):
        return bool(decode_manifest(read_manifest_bytes(root), root))
    return False


@contextlib.contextmanager
def _made(root: Path, create: bool) -> Iterator[None]:
    missing = [folder for folder in (root, *root.parents) if create and not folder.exists()]
    try:
        for folder in reversed(missing):
            try:
                disk.make_folder(folder)
                disk.sync(folder.parent)
            except OSError as error:
                raise disk.refusal(error, "create", folder) from error
        yield
    finally:
        # Only empty folders go, so this undoes a failed first build and nothing else.
        with contextlib.suppress(OSError):
            for folder in missing:
                folder.rmdir()


@contextlib.contextmanager
def _locked(root: Path, timeout: float) -> Iterator[None]:
    import filelock

    lock = filelock.FileLock(root / LOCK)
    try:
        lock.acquire(timeout=timeout, poll_interval=0.01)
    except filelock.Timeout:
        raise IndexLockedError(
            f"Another writer has held {root} for over {timeout:g} s. Try again when it has "
            "finished, or wait longer with --lock-timeout (lock_timeout=)."
        ) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            if os.listdir(root) == [LOCK]:
                (root / LOCK).unlink()
        lock.release()


def _remove_garbage(root: Path) -> None:
    garbage = [root / SPILL, root / _NEXT_MANIFEST]
    try:
        manifest = decode_manifest(read_manifest_bytes(root), root)
    except IndexNotFoundError:
        garbage += [root / SEGMENTS, root / ARRAYS]
    except DiskMipsError:
        pass  # With no telling what the manifest needs, everything it might need stays.
    else:
        unnamed = _unnamed_files(root, manifest)
        if unnamed:
            # Until the last rename is durable, a power cut could bring back a manifest that
            # names them.
            disk.sync(root)
        garbage += unnamed
    for path in garbage:
        disk.remove(path)


def _unnamed_files(root: Path, manifest: Manifest) -> list[Path]:
    needed = {
        root / SEGMENTS: {segment.name for segment in manifest.segments},
        root / ARRAYS: {file.name for file in (manifest.transform, manifest.queries) if file},
    }
    for segment in manifest.segments:
        needed[root / SEGMENTS / segment.name] = {file.name for file in segment.all_files}
    return [
        folder / name
        for folder, names in needed.items()
        if folder.is_dir()
        for name in os.listdir(folder)
        if name not in names
    ]
