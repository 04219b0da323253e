"""Output files that appear whole or not at all."""

from __future__ import annotations

import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from diskmips.errors import DiskMipsError, StorageError
from diskmips.remote.urls import Url, located


@contextmanager
def atomic_output(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` when the block ends without an error."""
    path = located(path)
    if isinstance(path, Url):
        from diskmips.remote.files import url_output

        with url_output(path) as stream:
            yield stream
        return
    target = Path(path).expanduser()
    try:
        if target.exists() and not target.is_file():
            # A pipe or a device has to be written in place: a rename would destroy it.
            with target.open("wb") as file:
                yield file
        else:
            with _replacing(target.resolve()) as file:
                yield file
    except (DiskMipsError, BrokenPipeError):
        raise
    except OSError as error:
        raise StorageError(f"Can't write {path}: {error.strerror or error}.") from error


def scratch_folder(path: str | os.PathLike[str]) -> Path:
    """Beside the output, since the temporary folder may be in memory and too small for it."""
    path = located(path)
    target = Path(path).expanduser()
    has_no_folder = isinstance(path, Url) or (target.exists() and not target.is_file())
    return Path(tempfile.gettempdir()) if has_no_folder else target.resolve().parent


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    partial = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():
                partial.chmod(stat.S_IMODE(target.stat().st_mode))
            # A writer may close the file that it is handed, so it gets a second descriptor.
            with os.fdopen(os.dup(file.fileno()), "wb") as handed:
                yield handed
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
