"""An index at a URL, as a reader sees it: fetched into the cache, and mapped from there."""

from __future__ import annotations

import contextlib
import errno
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, TypeVar, cast

from diskmips.errors import DamagedIndexError, DiskMipsError, IndexNotFoundError, StorageError
from diskmips.progress import stage
from diskmips.remote.cache import CacheEntry, Files
from diskmips.remote.download import Download, fetched
from diskmips.remote.store import Store
from diskmips.remote.stores import store_at
from diskmips.remote.urls import Url
from diskmips.storage import disk
from diskmips.storage.checksums import check_contents, map_checked
from diskmips.storage.manifest import MANIFEST, Manifest, decode_manifest
from diskmips.storage.snapshot import Snapshot

Opened = TypeVar("Opened")


def decoded(data: bytes, url: Url | Path) -> Manifest:
    """This refuses any name that is not a plain one, so no name leads out of the cache."""
    # The folder serves only to name the manifest in an error.
    return decode_manifest(data, cast(Path, url))


class Published:
    """The `Home` of a handle that was opened from a URL."""

    def __init__(self, url: Url, progress: bool = False) -> None:
        self._url, self._progress = url, progress
        self._store: Store = store_at(url)

    def __reduce__(self) -> tuple[type[Published], tuple[Url]]:
        return Published, (self._url,)

    def place(self, snapshot: Snapshot | None = None) -> str:
        return str(self._url)

    def manifest(self) -> Manifest:
        data = self._store.read_if_there(MANIFEST)
        if data is None:
            raise IndexNotFoundError(
                f"{self._url} is not an index: it has no {MANIFEST}. "
                "Check the URL, or publish an index there."
            )
        return decoded(data, self._url)

    def contents(self, files: Files) -> dict[Path, bytes]:
        """Some small files, checked, without the rest of their segments."""
        with tempfile.TemporaryDirectory(prefix="diskmips-") as folder:
            copies = [Download(*file, Path(folder, str(n))) for n, file in enumerate(files)]
            done = fetched(self._store, copies, lambda size: None)
            return {copy.name: copy.partial.read_bytes() for copy in done if copy.partial}

    def latest(self, previous: Snapshot | None = None) -> Snapshot:
        def opened(manifest: Manifest) -> Snapshot:
            if previous and manifest == previous.manifest:
                return previous

            def mapped(root: Path) -> Snapshot:
                earlier = previous if previous and previous.root == root else None
                return Snapshot(root, manifest, earlier, earlier.segments if earlier else ())

            return self.with_files(manifest, mapped, whole=True)

        return self._on_latest(opened)

    def reopened(self, place: str) -> Snapshot:
        return self.latest()

    def _on_latest(self, work: Callable[[Manifest], Opened]) -> Opened:
        manifest = self.manifest()
        while True:
            try:
                return work(manifest)
            except DamagedIndexError:
                # A later state may have been published, and this one removed, in the meantime.
                tried, manifest = manifest, self.manifest()
                if manifest == tried:
                    raise

    def with_files(
        self, manifest: Manifest, map_files: Callable[[Path], Opened], *, whole: bool = False
    ) -> Opened:
        """Call `map_files` on a folder that holds the manifest's files, before any can go.

        `whole` says that the manifest is the latest, with all its segments, so other files can go.
        """
        entry, files = CacheEntry(self._store), list(manifest.files())
        try:
            # Without the lock, so that what is here opens while another process fetches more.
            if not entry.missing(files):
                with contextlib.suppress(DamagedIndexError):
                    return map_files(entry.root)
                self._forget_damaged(entry, manifest)
            with entry.locked():
                if whole:
                    entry.keep_only(files)
                entry.fetch(files, self._progress)
                return map_files(entry.root)
        except DiskMipsError:
            raise
        except OSError as error:
            raise disk.refusal(error, "use", entry.root, " It is in DISKMIPS_CACHE.") from error

    @staticmethod
    def _forget_damaged(entry: CacheEntry, manifest: Manifest) -> None:
        with entry.locked():
            for name, record in manifest.files():
                try:
                    check_contents(map_checked(entry.root / name.parent, record), record)
                except DamagedIndexError:
                    entry.forget([name])

    def verify(self, snapshot: Snapshot, progress: bool) -> None:
        """Reads every object in the store again, and then the handle's own copy."""

        def check_objects(manifest: Manifest) -> None:
            downloads = [Download(name, record) for name, record in manifest.files()]
            total = sum(download.record.size for download in downloads)
            with stage(progress, "Verifying", total, "bytes") as advance:
                for _ in fetched(self._store, downloads, advance):
                    pass

        self._on_latest(check_objects)
        try:
            snapshot.verify(progress)
        except DamagedIndexError as error:
            self._forget_damaged(CacheEntry(self._store), snapshot.manifest)
            raise DamagedIndexError(
                f"{str(error).rpartition('. ')[0]}. That is the cached copy, which has been "
                f"dropped. {self._url} is intact: open it again."
            ) from None

    def before_write(self) -> NoReturn:
        error = StorageError(
            f"{self._url} is read-only. Work on a local copy and publish it. "
            f"To get a copy: diskmips publish {self._url} FOLDER"
        )
        error.errno = errno.EROFS
        raise error

    def check_same(self, read: Snapshot, found: Snapshot) -> None:
        self.before_write()
