"""Any store that fsspec knows. The only importer of it, and the place where its errors end."""

from __future__ import annotations

import contextlib
import errno
import os
import posixpath
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from diskmips.errors import (
    DiskMipsError,
    InputError,
    MissingExtraError,
    StorageError,
    import_extra,
)
from diskmips.remote.store import PARTIAL, Store
from diskmips.remote.urls import Url
from diskmips.storage.transaction import unique_name

_EXTRAS = {
    **dict.fromkeys(("s3", "s3a"), "s3"),
    **dict.fromkeys(("gs", "gcs"), "gcs"),
    **dict.fromkeys(("az", "abfs", "abfss"), "azure"),
}
# An upload to S3 has 10,000 parts at most, and several are in memory at once.
_PART_BYTES, _MOST_PARTS = 16 << 20, 9_000
_VALIDATION = "response_checksum_validation"
_ACCESS_ADVICE = " Check the credentials, and what they allow."


class ObjectStore(Store):
    def __init__(self, url: Url) -> None:
        super().__init__(url)
        self._kind = _EXTRAS.get(url.scheme)
        self._connections: dict[tuple[int, int], tuple[Any, str]] = {}

    @property
    def files(self) -> Any:
        """The fsspec file system. Use it inside `trying`."""
        return self._connected()[0]

    def _connected(self) -> tuple[Any, str]:
        # No client survives a fork, and some serve one thread only. fsspec shares the others.
        user = os.getpid(), threading.get_ident()
        if user not in self._connections:
            fsspec = import_extra("fsspec", self._kind or "remote", f"Reaching {self.url}")
            if self.url.scheme not in {*fsspec.available_protocols(), *fsspec.registry}:
                raise InputError(
                    f"{self.url} names no kind of store that fsspec knows. "
                    "Start it with s3://, gs://, az://, hdfs://, https:// or file://."
                )
            full = self.url.scheme + self.url.full[len(self.url.scheme) :]
            options = self.url.options
            if self._kind == "s3":
                options = _for_s3({**fsspec.config.conf.get("s3", {}), **options})
            self._connections[user] = fsspec.core.url_to_fs(full, **options)
        return self._connections[user]

    def key(self, name: str = "") -> str:
        """What the file system calls an object."""
        if self.url.is_http:
            return (self.url / name).full
        base = self._connected()[1]
        return posixpath.join(base, name) if name else base

    @contextlib.contextmanager
    def trying(self, action: str, name: str = "") -> Iterator[None]:
        """The library's error is dropped, as its text and its frames may hold credentials."""
        try:
            yield
        except (DiskMipsError, MemoryError):
            raise
        except Exception as error:
            raise self._own_error(error, action, self.url / name) from None

    def _own_error(self, error: Exception, action: str, place: Url) -> Exception:
        # Over HTTP, a server that can't be reached is reported as a missing file.
        cause = error.__cause__ if self.url.is_http and error.__cause__ else error
        status = getattr(cause, "status", None)
        if status == 404 or (isinstance(cause, FileNotFoundError) and action != "write"):
            return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(place))
        reason = getattr(cause, "strerror", None) or str(cause) or type(cause).__name__
        reason = " ".join(self.url.scrubbed(str(reason)).split())[:300].rstrip(".")
        if isinstance(cause, ImportError):
            remedy = f"pip install 'diskmips[{self._kind}]'" if self._kind else reason
            return MissingExtraError(
                f"Reaching {self.url} needs a package that is not installed: {remedy}"
            )
        denied = isinstance(cause, PermissionError) or status in (401, 403)
        refused = StorageError(f"Can't {action} {place}: {reason}.{_ACCESS_ADVICE * denied}")
        refused.errno = errno.EACCES if denied else errno.EIO
        return refused

    def read(self, name: str, start: int | None = None, end: int | None = None) -> bytes:
        with self.trying("read", name):
            if self._kind or self.url.is_http or end is None:
                return bytes(self.files.cat_file(self.key(name), start=start, end=end))
            # For Arrow's file systems, HDFS among them, `cat_file` fails on a range from 0.
            with self.files.open(self.key(name), "rb") as file:
                file.seek(start or 0)
                return bytes(file.read(end - (start or 0)))

    def details(self, name: str = "") -> dict[str, Any]:
        """What the store says of an object or a folder now, and not when it was last listed."""
        with self.trying("read", name):
            self.files.invalidate_cache()
            return dict(self.files.info(self.key(name)))

    def size(self, name: str) -> int | None:
        return self.details(name).get("size")

    def top_names(self) -> set[str]:
        with contextlib.suppress(FileNotFoundError), self.trying("list"):
            self.files.invalidate_cache()
            base = self.key().strip("/")
            entries = self.files.ls(self.key(), detail=True)
            # A console makes a folder by storing an empty object of its name.
            keys = (entry["name"].strip("/") for entry in entries if _is_content(entry, base))
            return set(map(posixpath.basename, keys))
        return set()

    def sizes_under(self, folder: str) -> dict[str, int]:
        with contextlib.suppress(FileNotFoundError), self.trying("list", folder):
            self.files.invalidate_cache()
            start = len(self.key().strip("/"))
            return {
                key.lstrip("/")[start:].lstrip("/"): entry["size"]
                for key, entry in self.files.find(self.key(folder), detail=True).items()
                if entry["type"] == "file" and not key.endswith("/")
            }
        return {}

    def upload(self, path: Path, name: str) -> None:
        part = max(_PART_BYTES, path.stat().st_size // _MOST_PARTS)
        options = {"chunksize": part} if self._kind == "s3" else {}
        with self.whole(name) as key, self.trying("write", name):
            self.files.put_file(str(path), key, **options)

    def write(self, name: str, data: bytes) -> None:
        with self.whole(name) as key, self.trying("write", name):
            self.files.pipe_file(key, data)

    @contextlib.contextmanager
    def whole(self, name: str) -> Iterator[str]:
        """Yields the key to write to, so that the object is never seen in part."""
        if self.url.is_http:
            raise InputError(f"{self.url} can only be read. Write to the store behind it.")
        with self.trying("write", name):
            key = self.key(name)
            if not self._kind:
                self.files.makedirs(posixpath.dirname(key), exist_ok=True)
        if self._kind:  # These stores show an object only once it is complete.
            yield key
            return
        partial = f"{key}.{unique_name()}{PARTIAL}"
        try:
            yield partial
            with self.trying("write", name):
                self._rename(partial, key)
        except BaseException:
            with contextlib.suppress(Exception):
                self.files.rm_file(partial)
            raise

    def _rename(self, source: str, target: str) -> None:
        try:
            self.files.mv(source, target)
        except OSError:
            if not (self.files.isfile(source) and self.files.isfile(target)):
                raise
            # HDFS, for one, does not rename onto a file.
            self.files.rm_file(target)
            self.files.mv(source, target)

    def remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError), self.trying("remove", name):
            self.files.rm_file(self.key(name))

    def swap(self, name: str, old: bytes | None, new: bytes) -> bool:
        condition = self._condition(name, old)
        if condition and self.read_if_there(name) == old:
            # Stores word a failed condition in many ways, and some refuse any condition. So a
            # refusal is judged by what the object then holds.
            with contextlib.suppress(StorageError), self.trying("write", name):
                self.files.pipe_file(self.key(name), new, **condition)
        return super().swap(name, old, new)

    def _condition(self, name: str, old: bytes | None) -> dict[str, str]:
        """What makes a write fail if the object has changed since this call."""
        if old is None:
            return {"mode": "create"} if self._kind else {}
        with contextlib.suppress(FileNotFoundError):
            if self._kind == "s3" and (tag := self.details(name).get("ETag")):
                return {"IfMatch": tag}
        return {}


def _for_s3(options: dict[str, Any]) -> dict[str, Any]:
    """Some servers send the whole object's checksum with a range of it, which botocore would take
    for damage. An index's files are checked against its manifest in any case."""
    from botocore.config import Config

    if _VALIDATION not in Config.OPTION_DEFAULTS:
        return options
    config = {_VALIDATION: "when_required", **(options.get("config_kwargs") or {})}
    return {**options, "config_kwargs": config}


def _is_content(entry: dict[str, Any], base: str) -> bool:
    return bool(entry["name"].strip("/") != base or (entry["type"] == "file" and entry["size"]))
