"""Sources and outputs at URLs, as streams."""

from __future__ import annotations

import contextlib
import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, BinaryIO, NamedTuple

from diskmips.errors import SourceNotFoundError
from diskmips.remote.object_store import ObjectStore
from diskmips.remote.urls import Url

_BLOCK_BYTES = 8 << 20
_PART_BYTES = 32 << 20


class Listing(NamedTuple):
    """`files` are keyed by their path from `root`, which is "" where the URL names one file."""

    root: Url
    files: dict[str, ListedFile]
    is_folder: bool = False
    hidden: Sequence[str] = ()


class ListedFile(Url):
    size: int | None = None
    """Unknown over HTTP."""


def listing_of(url: Url) -> Listing:
    """What a URL stands for: one file, all below a folder, or all that match a pattern."""
    if url.is_http:
        return _listing(url, {"": None})
    store = ObjectStore(url)
    with contextlib.suppress(FileNotFoundError):
        details = store.details()
        if details["type"] == "file" and (details["size"] or not url.endswith("/")):
            return _listing(url, {"": details["size"]})
        return _listing(url, store.sizes_under(""))._replace(is_folder=True)
    wildcard = re.search(r"/([^/]*[*?[].*)", url[url.index("://") + 3 :], re.DOTALL)
    if wildcard is None:
        raise SourceNotFoundError(f"{url} does not exist. Check the URL.")
    root = Url(url.full.replace(wildcard[0], "", 1), url.options)
    return _listing(root, matches_under(root, wildcard[1]))


def matches_under(folder: Url, pattern: str) -> dict[str, int]:
    """The size of each file that matches, or that lies in a folder that does."""
    store = ObjectStore(folder)
    sizes: dict[str, int] = {}
    with contextlib.suppress(FileNotFoundError), store.trying("list"):
        store.files.invalidate_cache()
        for key, details in store.files.glob(store.key(pattern), detail=True).items():
            name = key.strip("/").removeprefix(store.key().strip("/")).lstrip("/")
            sizes |= (
                {name: details["size"]} if details["type"] == "file" else store.sizes_under(name)
            )
    return sizes


def _listing(root: Url, sizes: Mapping[str, int | None]) -> Listing:
    files = {name: ListedFile(root / name) for name in sizes}
    for name, file in files.items():
        file.size = sizes[name]
    return Listing(root, files)


def open_url(url: Url, *, scattered: bool = False) -> tuple[BinaryIO, int | None]:
    """A stream of the file, and its size. It can seek if, and only if, the size is known.

    A `scattered` reader gets no read-ahead, which it would throw away.
    """
    store = ObjectStore(url)
    options: dict[str, Any] = {"cache_type": "none"} if scattered else {}
    # Not every web server takes ranges, so one request streams the whole file.
    options["block_size"] = 0 if url.is_http else _BLOCK_BYTES
    try:
        size = None if url.is_http else store.size("")
        with store.trying("read"):
            file = store.files.open(store.key(), "rb", **options)
    except FileNotFoundError:
        raise SourceNotFoundError(f"{url} does not exist. Check the URL.") from None
    return io.BufferedReader(_Reader(store, file, size is not None)), size


class _Reader(io.RawIOBase):
    def __init__(self, store: ObjectStore, file: Any, seekable: bool) -> None:
        self._store, self._file, self._seekable = store, file, seekable

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._seekable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        with self._store.trying("read"):
            if offset or whence != os.SEEK_CUR:
                self._file.seek(offset, whence)
            return int(self._file.tell())

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        with self._store.trying("read"):
            data = self._file.read(len(view))
        view[: len(data)] = data
        return len(data)

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._file.close()
        super().close()


@contextlib.contextmanager
def url_output(url: Url) -> Iterator[BinaryIO]:
    """Yields a stream that can't seek. The object appears when the block ends without an error."""
    store = ObjectStore(url)
    with store.whole("") as key:
        with store.trying("write"):
            file = store.files.open(key, "wb", block_size=_PART_BYTES)
        try:
            with io.BufferedWriter(_Writer(store, file)) as stream:
                yield stream
        except BaseException:
            _abandon(file)
            raise
        with store.trying("write"):
            file.close()


def _abandon(file: Any) -> None:
    """Closing the file, even by dropping it, would complete the upload."""
    with contextlib.suppress(Exception):
        file.discard()
    with contextlib.suppress(AttributeError):
        file.closed = True


class _Writer(io.RawIOBase):
    """Its user may close it, which completes nothing."""

    def __init__(self, store: ObjectStore, file: Any) -> None:
        self._store, self._file, self._written = store, file, 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._written

    def write(self, data: Any) -> int:
        piece = bytes(memoryview(data).cast("B")[:_PART_BYTES])
        with self._store.trying("write"):
            self._file.write(piece)
        self._written += len(piece)
        return len(piece)
