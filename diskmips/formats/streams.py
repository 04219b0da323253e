"""One input file as bytes, whether it is plain, compressed, a pipe or standard input."""

from __future__ import annotations

import importlib
import io
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from diskmips.errors import DiskMipsError, InputError, SourceNotFoundError

_HEAD_BYTES = 64 << 10
_READ_BYTES = 8 << 20
_COMPRESSORS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_GZIP_MAGIC = b"\x1f\x8b\x08"


def format_suffix(path: str) -> str:
    """The extension in lower case, that of a compressor aside: `.csv` for `A.CSV.gz`."""
    name = Path(path.lower())
    return (name.with_suffix("") if name.suffix in _COMPRESSORS else name).suffix


class InputFile:
    """A stream that is read once, with its first bytes on show.

    `size` is None unless the bytes lie in a regular file just as they are read.
    """

    def __init__(self, path: str, resources: ExitStack) -> None:
        self.origin = "standard input" if path == "-" else path
        self.suffix = format_suffix(path)
        self.resources = resources
        self.size: int | None = None
        self._path = path
        stream: IO[bytes]
        if path == "-":
            stream = sys.stdin.buffer
        else:
            stream = resources.enter_context(open(path, "rb"))  # noqa: SIM115
            self.size = os.path.getsize(path) if os.path.isfile(path) else None
        self._start(stream)
        compressor = _COMPRESSORS.get(Path(path).suffix.lower())
        if compressor in (None, "gzip"):
            # A row count at the start of an .fbin file can spell gzip's magic number.
            is_gzip = self.head.startswith(_GZIP_MAGIC) and not path.endswith("bin")
            compressor = "gzip" if is_gzip else None
        if compressor is not None:
            self.size = None
            self._start(
                resources.enter_context(importlib.import_module(compressor).open(self.stream))
            )

    def _start(self, stream: IO[bytes]) -> None:
        self.head = stream.read(_HEAD_BYTES)
        self.stream = io.BufferedReader(_Replay(self.head, stream))

    def seekable_path(self) -> str:
        """A regular file with these bytes, for formats that can't be read front to back."""
        return self._path if self.size is not None else self.spool(self.stream)

    def spool(self, stream: IO[bytes]) -> str:
        """Copy a stream to a temporary file that lasts as long as this one is open."""
        copy = self.resources.enter_context(tempfile.NamedTemporaryFile(prefix="diskmips-"))  # noqa: SIM115
        shutil.copyfileobj(stream, copy)
        copy.flush()
        return copy.name


@contextmanager
def open_input(path: str) -> Iterator[InputFile]:
    origin = "standard input" if path == "-" else path
    with ExitStack() as resources, reading(origin, OSError, EOFError, zlib.error):
        try:
            file = InputFile(path, resources)
        except FileNotFoundError:
            raise SourceNotFoundError(f"{path} does not exist. Check the path.") from None
        yield file


@contextmanager
def reading(origin: str, *faults: type[Exception]) -> Iterator[None]:
    """Turn these errors of another library into ours."""
    try:
        yield
    except DiskMipsError:
        raise
    except Exception as error:
        if not isinstance(error, faults) and type(error).__name__ != "LZMAError":
            raise
        reason = " ".join(str(getattr(error, "strerror", None) or error).split())[:300].rstrip(".")
        advice = "" if getattr(error, "errno", None) else " It may be damaged or cut short."
        raise InputError(f"Can't read {origin}: {reason}.{advice}") from error


def read_exactly(stream: IO[bytes], size: int, origin: str) -> bytes:
    """Read in steps, so that a size that a header made up costs no memory."""
    parts = []
    while size:
        parts.append(stream.read(min(size, _READ_BYTES)))
        if not parts[-1]:
            raise InputError(f"{origin} is cut short: it holds less than its header says.")
        size -= len(parts[-1])
    return b"".join(parts)


def check_size(origin: str, claimed: int, held: int | None, shape: tuple[int, ...]) -> None:
    if held is not None and claimed != held:
        verdict = "cut short" if held < claimed else "longer than its header says"
        raise InputError(
            f"{origin} is {verdict}: shape {shape} takes {claimed:,} bytes, and it holds "
            f"{held:,}. Copy or write it again."
        )


class _Replay(io.RawIOBase):
    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head = io.BytesIO(head)
        self._rest: Any = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._head.readinto(buffer) or int(self._rest.readinto(buffer))
