"""The one way an index changes: write new files, then rename a new manifest into place."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import traceback
from collections.abc import Iterator
from pathlib import Path

from diskmips.errors import (
    DamagedIndexError,
    DiskMipsError,
    IndexExistsError,
    IndexNotFoundError,
    NewerFormatError,
)
from diskmips.items.arrays import Array
from diskmips.storage import disk
from diskmips.storage.arrays import save_array
from diskmips.storage.checksums import seal_file
from diskmips.storage.lock import LOCK, writer_lock
from diskmips.storage.manifest import (
    ARRAYS,
    MANIFEST,
    SEGMENTS,
    FileRecord,
    Manifest,
    decode_manifest,
    encode_manifest,
    read_manifest,
)

SPILL = "spill"
_NEXT_MANIFEST = "manifest.next"
_UNCHANGED = " Nothing was changed."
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
        data, pending = encode_manifest(manifest), self.root / _NEXT_MANIFEST
        try:
            decode_manifest(data, self.root)
        except DamagedIndexError as error:
            # Committing it would lose the index.
            raise AssertionError("the new manifest would not be read back") from error
        disk.remove(pending)
        disk.write(pending, data)
        disk.sync(pending)
        disk.rename(pending, self.root / MANIFEST)
        self.renamed = True
        self.confirm()
        return manifest

    def confirm(self) -> None:
        """Make the last rename durable, whoever made it: its writer may have died before that."""
        disk.sync(self.root)


@contextlib.contextmanager
def transaction(
    root: Path, lock_timeout: float, *, create: bool = False, overwrite: bool = False
) -> Iterator[Transaction]:
    """However the block ends, whatever the manifest on disk does not name is then removed."""

    def check() -> None:
        if create:
            _check_vacant(root, overwrite)
        else:
            read_manifest(root)

    current, owner = Transaction(root), os.getpid()
    try:
        check()
        with _locked(root, lock_timeout, create):
            # Again: another writer may have finished while this one waited.
            check()
            inherited = _entries(root)
            try:
                _remove_garbage(root, create, inherited)
                _make_folders(root, create)
                yield current
            finally:
                # A forked child that leaves through here holds no lock.
                if os.getpid() == owner:
                    _remove_garbage(root, create, inherited)
    except OSError as error:
        # An error of the caller's own source is not ours to reword.
        ours = isinstance(error.filename, str) and Path(error.filename).is_relative_to(root)
        if isinstance(error, DiskMipsError) or not ours:
            raise
        # The frames hold maps of the removed files, and with them their space.
        traceback.clear_frames(error.__traceback__)
        outcome = (
            " The change is in place, but may not survive a power cut."
            if current.renamed
            else _UNCHANGED
        )
        raise disk.refusal(error, "write", root, outcome) from error


def _check_vacant(root: Path, overwrite: bool) -> None:
    try:
        names = set(os.listdir(root))
    except FileNotFoundError:
        return
    except NotADirectoryError:
        raise IndexExistsError(
            f"{root} is a file, or lies under one, so it was left alone. Choose another path."
        ) from None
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
        return bool(read_manifest(root))
    return False


@contextlib.contextmanager
def _locked(root: Path, timeout: float, create: bool) -> Iterator[None]:
    """Holds the lock. A first build makes the folder, and takes it away again if it fails."""
    made: list[Path] = []
    owner = os.getpid()
    try:
        with contextlib.ExitStack() as held:
            while True:
                if create:
                    _make_path(root, made)
                try:
                    held.enter_context(writer_lock(root, timeout))
                    break
                except FileNotFoundError:
                    # The first build that this one waited for has failed, and taken its folder.
                    if not create or root.exists():
                        raise
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    if os.getpid() == owner and os.listdir(root) == [LOCK]:
                        (root / LOCK).unlink()
    finally:
        # Only empty folders go, so this undoes a failed first build and nothing else.
        for folder in reversed(made):
            with contextlib.suppress(OSError):
                folder.rmdir()


def _make_path(root: Path, made: list[Path]) -> None:
    for folder in reversed([root, *root.parents]):
        try:
            if not folder.exists():
                made.append(folder)
                disk.make_folder(folder)
        except OSError as error:
            raise disk.refusal(error, "create", folder, _UNCHANGED) from error


def _make_folders(root: Path, create: bool) -> None:
    # Some ways of copying an index drop its empty folders.
    incomplete = not all((root / name).is_dir() for name in (SEGMENTS, ARRAYS))
    for name in (SEGMENTS, ARRAYS, SPILL):
        disk.make_folder(root / name)
    if create or incomplete:
        disk.sync(root)
    # Any folder above may be as new as the index, made by this build or by one that was killed.
    for folder in root.parents if create else ():
        try:
            if folder.stat().st_dev == root.stat().st_dev and os.access(folder, os.R_OK | os.W_OK):
                disk.sync(folder)
        except OSError as error:
            raise disk.refusal(error, "sync", folder, _UNCHANGED) from error


def _entries(root: Path) -> set[Path]:
    return {path for name in (SEGMENTS, ARRAYS) for path in (root / name).glob("*")}


def _remove_garbage(root: Path, create: bool, inherited: set[Path]) -> None:
    """Never fails: garbage is harmless, and the next writer tries again."""
    garbage = [root / SPILL, root / _NEXT_MANIFEST]
    try:
        if unnamed := _unnamed_files(root, read_manifest(root)):
            # Until the last rename is durable, a power cut could bring back a manifest that
            # names them.
            disk.sync(root)
            garbage += unnamed
    except IndexNotFoundError:
        garbage += [root / SEGMENTS, root / ARRAYS] if create else []
    except (DamagedIndexError, NewerFormatError):
        # With no telling what the manifest needs, only this writer's own files go.
        garbage += _entries(root) - inherited
    except OSError:
        pass
    for path in garbage:
        with contextlib.suppress(OSError):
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
