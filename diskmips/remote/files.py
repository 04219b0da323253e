"""Sources and outputs at URLs, as streams. Each function takes a path or a URL alike."""

from __future__ import annotations

import contextlib
import io
import os
import re
from collections.abc import Iterator
from typing import Any, BinaryIO, cast

from diskmips.errors import SourceNotFoundError
from diskmips.remote.object_store import ObjectStore
from diskmips.remote.urls import StorageOptions, Url, is_url, local_path

_BLOCK_BYTES = 8 << 20
_PART_BYTES = 32 << 20


def located(path: str | os.PathLike[str], options: StorageOptions | None = None) -> str:
    """A `Url` for a store's URL, and a plain path for anything else, `file://` included."""
    name = local_path(os.fsdecode(path))
    return Url(name, options) if is_url(name) else name


class RemoteFile(Url):
    """A file that a store has listed. Over HTTP its size is unknown."""

    size: int | None = None


def files_at(url: Url) -> tuple[list[tuple[RemoteFile, str]], bool]:
    """The files that a URL stands for, and whether it is a folder.

    It may name one file, a folder or a pattern. Each file comes with the part of its path that
    the URL does not spell out, by which hidden files and folders can be told.
    """
    if url.is_http:
        return [(RemoteFile(url), "")], False
    store = ObjectStore(url)
    with contextlib.suppress(FileNotFoundError):
        details = store.details()
        if details["type"] == "file" and (details["size"] or not url.endswith("/")):
            return [(_with_size(url, details["size"]), "")], False
        return _below(url, store.sizes_under("")), True
    wildcard = re.search(r"[^/]*[*?[]", url.partition("://")[2])
    if wildcard is None or not wildcard.start():
        raise SourceNotFoundError(f"{url} does not exist. Check the URL.")
    pattern = wildcard.string[wildcard.start() :]
    folder = ObjectStore(Url(url.full.replace(pattern, "", 1).rstrip("/"), url.options))
    sizes: dict[str, int] = {}
    with contextlib.suppress(FileNotFoundError), folder.trying("list"):
        for key, details in folder.files.glob(folder.key(pattern), detail=True).items():
            name = key.strip("/").removeprefix(folder.key().strip("/")).lstrip("/")
            is_file = details["type"] == "file"
            sizes |= {name: details["size"]} if is_file else folder.sizes_under(name)
    return _below(folder.url, sizes), False


def _below(folder: Url, sizes: dict[str, int]) -> list[tuple[RemoteFile, str]]:
    return [(_with_size(folder / name, size), name) for name, size in sizes.items()]


def _with_size(url: Url, size: int | None) -> RemoteFile:
    file = RemoteFile(url)
    file.size = size
    return cast(RemoteFile, file)


def open_url(url: Url) -> tuple[BinaryIO, int | None]:
    """A stream of the file, and its size. It can seek if, and only if, the size is known."""
    store = ObjectStore(url)
    try:
        with store.trying("read"):
            store.files.invalidate_cache()
            # Not every web server takes ranges, so one request streams the whole file.
            file = store.files.open(
                store.key(), "rb", block_size=0 if url.is_http else _BLOCK_BYTES
            )
            size = None if url.is_http else file.size
            if callable(size):  # Arrow's file systems, HDFS among them.
                size = size()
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
