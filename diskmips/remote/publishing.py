"""Puts one state of an index in a store: the files that it lacks, and then the manifest."""

from __future__ import annotations

import contextlib
import numbers
import os
import re
import tempfile
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path

from diskmips.errors import (
    DamagedIndexError,
    IndexExistsError,
    IndexLockedError,
    InputError,
    InputTypeError,
    NewerFormatError,
    StorageError,
)
from diskmips.progress import Advance, stage
from diskmips.remote.download import RANGE_BYTES, request_pool
from diskmips.remote.publication import DEFAULT_GRACE, Publication
from diskmips.remote.published import decoded
from diskmips.remote.retiring import RETIRED, Retired
from diskmips.remote.store import PARTIAL, Store
from diskmips.remote.stores import store_at
from diskmips.remote.urls import StorageOptions, Url, is_url, local_path
from diskmips.storage import disk
from diskmips.storage.arrays import MappedFile
from diskmips.storage.checksums import check_contents
from diskmips.storage.lock import LOCK
from diskmips.storage.manifest import ARRAYS, MANIFEST, SEGMENTS, Manifest, encode_manifest
from diskmips.storage.snapshot import Snapshot
from diskmips.storage.transaction import SPILL

_FOLDERS = (SEGMENTS, ARRAYS, SPILL)
# Only an object with a name of our making is ever removed.
_OWN_OBJECT = re.compile(
    rf"{SEGMENTS}/[0-9a-f]{{16}}/[^/]+|(?:{ARRAYS}|{SPILL})/\w+-[0-9a-f]{{16}}(?:\.[^/]*)?"
)


class _PlainPath(Url):
    """A folder that was not given as a URL, and so may hold the only copy of another index."""


def target_url(target: str | os.PathLike[str], options: StorageOptions | None) -> Url:
    """A plain path stands for its `file://` URL."""
    if not isinstance(target, str | os.PathLike):
        raise InputTypeError(f"Publish to a URL or a path, not to {type(target).__name__}.")
    text = os.fsdecode(target)
    if is_url(text):
        return Url(text, options)
    if not text or "\0" in text or re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", text):
        raise InputError("That is neither a URL nor a path. Give a URL as a string, with its ://.")
    return _PlainPath(Path(text).expanduser().absolute().as_uri(), options)


def publish(
    snapshot: Snapshot, url: Url, *, grace: float, overwrite: bool, progress: bool
) -> Publication:
    manifest = snapshot.manifest
    with publishing(store_at(url), grace) as target:
        if not overwrite:
            target.check_replaceable_by(manifest)
        mapped = snapshot.mapped_files()
        lacking = {
            str(name): (mapped[snapshot.root / name], record)
            for name, record in manifest.files()
            if target.objects.get(str(name)) != record.size
        }
        size = sum(record.size for _, record in lacking.values())
        with stage(progress, "Checking", size, "bytes") as advance:
            for file, record in lacking.values():
                check_contents(file, record, advance)
        with stage(progress, "Uploading", size, "bytes") as advance:
            upload(target.store, {name: file for name, (file, _) in lacking.items()}, advance)
        written = target.commit(manifest)
        total = sum(record.size for _, record in manifest.files()) + len(encode_manifest(manifest))
        return Publication(
            str(url), len(lacking) + bool(written), size + written, total, target.sweep(manifest)
        )


def upload(store: Store, files: dict[str, MappedFile], advance: Advance = lambda _: None) -> None:
    """Small files go side by side. A large one goes alone, as the store's client splits it."""

    def send(name: str) -> None:
        file = files[name]
        if file.copied:
            store.write(name, bytes(file.view))
        else:
            _upload_mapped(store, name, file)
        advance(len(file.view))

    small = {name for name, file in files.items() if len(file.view) <= RANGE_BYTES}
    with request_pool() as pool:
        list(pool.map(send, sorted(small)))
    for name in sorted(files.keys() - small):
        send(name)


def _upload_mapped(store: Store, name: str, file: MappedFile) -> None:
    try:
        store.upload(file.path, name)
    except OSError:
        if file.path.exists():
            raise
        # A later commit has removed the file, but the map still has its bytes.
        with tempfile.TemporaryDirectory(prefix="diskmips-") as folder:
            disk.write(Path(folder, "copy"), file.view)
            store.upload(Path(folder, "copy"), name)


@contextlib.contextmanager
def publishing(store: Store, grace: float = DEFAULT_GRACE) -> Iterator[Target]:
    if isinstance(grace, bool) or not (isinstance(grace, numbers.Real) and float(grace) >= 0):
        raise InputError(f"grace must be 0 or more seconds, not {grace!r}.")
    if store.url.is_http:
        raise InputError(f"{store.url} can only be read. Publish to the store behind it.")
    if not _is_ours(store):
        raise IndexExistsError(
            f"{store.url} exists and is not an index, so it was left alone. Choose another place."
        )
    with store.exclusive():
        yield Target(store, float(grace))


def _is_ours(store: Store) -> bool:
    """Whether it holds an index, nothing, or what a first publish left when it was cut off."""
    names = store.top_names()
    if MANIFEST in names:
        return ARRAYS in names or SEGMENTS in names
    own = all(name in (*_FOLDERS, LOCK, RETIRED) or name.endswith(PARTIAL) for name in names)
    return own and (not names or all(map(_OWN_OBJECT.fullmatch, _objects_in(store))))


def _objects_in(store: Store) -> dict[str, int]:
    return {name: size for folder in _FOLDERS for name, size in store.sizes_under(folder).items()}


class Target:
    """A store as one publisher found it."""

    def __init__(self, store: Store, grace: float) -> None:
        self.store, self._grace = store, grace
        self.found = store.read_if_there(MANIFEST)
        self.objects = _objects_in(store)
        self._retired = Retired(store)

    def _readable(self) -> Manifest | None:
        with contextlib.suppress(DamagedIndexError, NewerFormatError):
            return decoded(self.found or b"", self.store.url)
        return None

    def check_replaceable_by(self, manifest: Manifest) -> None:
        """Refuses to undo what another copy has published, or to destroy a working folder."""
        try:
            there = decoded(self.found or b"", self.store.url)
        except DamagedIndexError:
            return
        # Each build names its transform anew, and nothing else changes that name.
        related = there.transform == manifest.transform
        if not related and isinstance(self.store.url, _PlainPath):
            raise IndexExistsError(
                f"{local_path(self.store.url.full)} already holds another index. "
                "Pass --overwrite (overwrite=True) to replace it."
            )
        if related and there.generation >= manifest.generation and there != manifest:
            raise IndexExistsError(
                f"{self.store.url} holds commit {there.generation} of this index, with changes "
                f"that this copy, at commit {manifest.generation}, lacks. Another copy has been "
                "published. Pass --overwrite (overwrite=True) to replace it all the same."
            )

    def commit(self, manifest: Manifest) -> int:
        """Make it the store's state, and return how many bytes that took."""
        sizes = {str(name): record.size for name, record in manifest.files()}
        self.objects = _objects_in(self.store)
        for name, size in sizes.items():
            if self.objects.get(name) != size:
                raise StorageError(
                    f"{self.store.url / name} did not arrive whole, or has been removed since. "
                    "Readers still see the old state. Try again."
                )
        self._retired.reinstate(sizes)
        # The bytes of one manifest may differ from one release to the next.
        data = self.found if self._readable() == manifest else encode_manifest(manifest)
        assert data
        if data == self.found:
            unchallenged = self.store.read_if_there(MANIFEST) == data
        else:
            unchallenged = self.store.swap(MANIFEST, self.found, data)
        if not unchallenged:
            raise IndexLockedError(
                f"Another publisher changed {self.store.url} in the meantime, and its state was "
                "left in place. An index must have one publisher at a time."
            )
        return 0 if data == self.found else len(data)

    def sweep(self, manifest: Manifest) -> int:
        """After the commit. A failure is only a warning, since the next publish tries again."""
        named: Collection[str] = {str(name) for name, _ in manifest.files()}
        unnamed = [x for x in self.objects if x not in named and _OWN_OBJECT.fullmatch(x)]
        try:
            return self._retired.sweep(unnamed, self._grace)
        except StorageError as error:
            message = f"The index is published, but old files remain. {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return 0
