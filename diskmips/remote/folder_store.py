"""The store behind `file://`: a local or mounted folder, with real locks and syncs."""

from __future__ import annotations

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from diskmips.errors import DiskMipsError
from diskmips.remote.store import PARTIAL, Store
from diskmips.remote.urls import Url, local_path
from diskmips.storage import disk
from diskmips.storage.lock import writer_lock
from diskmips.storage.transaction import unique_name

_LOCK_SECONDS = 30.0


class FolderStore(Store):
    def __init__(self, url: Url) -> None:
        super().__init__(url)
        self._root = Path(local_path(url.full)).expanduser()

    @contextlib.contextmanager
    def _trying(self, action: str) -> Iterator[None]:
        try:
            yield
        except (DiskMipsError, FileNotFoundError):
            raise
        except OSError as error:
            raise disk.refusal(error, action, self._root) from error

    def read(self, name: str, start: int | None = None, end: int | None = None) -> bytes:
        with self._trying("read"), (self._root / name).open("rb") as file:
            file.seek(start or 0)
            return file.read(None if end is None else end - file.tell())

    def size(self, name: str) -> int:
        with self._trying("read"):
            return (self._root / name).stat().st_size

    def top_names(self) -> set[str]:
        with self._trying("list"):
            return set(os.listdir(self._root)) if self._root.exists() else set()

    def sizes_under(self, folder: str) -> dict[str, int]:
        with self._trying("list"):
            files = filter(Path.is_file, (self._root / folder).rglob("*"))
            return {str(path.relative_to(self._root)): path.stat().st_size for path in files}

    def upload(self, path: Path, name: str) -> None:
        with self._replacing(name) as partial:
            shutil.copyfile(path, partial)

    def write(self, name: str, data: bytes) -> None:
        with self._replacing(name) as partial:
            disk.write(partial, data)

    @contextlib.contextmanager
    def _replacing(self, name: str) -> Iterator[Path]:
        target = self._root / name
        partial = target.with_name(f"{target.name}.{unique_name()}{PARTIAL}")
        with self._trying("write"):
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                yield partial
                disk.sync(partial)
                disk.rename(partial, target)
            finally:
                disk.remove(partial)
            for folder in Path(name).parents:
                disk.sync(self._root / folder)

    def remove(self, name: str) -> None:
        with self._trying("remove"):
            disk.remove(self._root / name)
        if "/" in name:
            with contextlib.suppress(OSError):
                (self._root / name).parent.rmdir()

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        with contextlib.ExitStack() as held:
            with self._trying("write"):
                self._root.mkdir(parents=True, exist_ok=True)
                held.enter_context(writer_lock(self._root, _LOCK_SECONDS))
            yield
