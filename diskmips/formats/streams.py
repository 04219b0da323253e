"""One input file as bytes, whether it is plain, compressed, a pipe or standard input."""

from __future__ import annotations

import importlib
import io
import os
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from diskmips.errors import DiskMipsError, InputError, SourceNotFoundError
from diskmips.remote.urls import Url

_HEAD_BYTES = 64 << 10
_READ_BYTES = 8 << 20
_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_COMPRESSORS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma", ".zst": _ZSTD, ".zstd": _ZSTD}
_COMPRESSOR_MAGIC = {
    rb"\x1f\x8b\x08": "gzip",
    rb"BZh[1-9]1AY&SY": "bz2",
    rb"\xfd7zXZ\0": "lzma",
    rb"\x28\xb5\x2f\xfd": _ZSTD,
}
# What zipfile raises for a damaged archive. RuntimeError is for an encrypted member.
ZIP_FAULTS = (zipfile.BadZipFile, NotImplementedError, RuntimeError, ValueError)
# Spark's markers and checksums, hidden files, and the papers that come with a data set.
_NOT_DATA = re.compile(r"[._].*|(readme|licen[cs]e)(\.\w+)?|.*\.(md|crc)", re.I | re.S)


def is_data(path: str) -> bool:
    return _NOT_DATA.fullmatch(os.path.basename(path.rstrip("/"))) is None


def is_compressed_name(path: str) -> bool:
    return Path(path.lower()).suffix in (*_COMPRESSORS, ".zip")


def format_suffix(path: str) -> str:
    """The extension in lower case, that of a compressor aside: `.csv` for `A.CSV.gz`."""
    name = Path(path.lower())
    return (name.with_suffix("") if is_compressed_name(path) else name).suffix


class InputFile:
    """A stream that is read once, with its first bytes on show.

    `size` is None unless a regular file, or a store's object, holds the bytes as they are read.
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
        elif isinstance(path, Url):
            stream, self.size = self._open_url(path)
        else:
            stream = resources.enter_context(open(path, "rb"))  # noqa: SIM115
            self.size = os.path.getsize(path) if os.path.isfile(path) else None
        self._start(stream)
        self.members: list[str] = []
        """The files inside, if this is a zip file that was left as it is."""
        self._decompress(path)
        if self.head.startswith(b"PK\x03\x04") and not _starts_with_count(path):
            with reading(self.origin, *ZIP_FAULTS):
                self._unzip()

    def _open_url(self, url: Url, scattered: bool = False) -> tuple[IO[bytes], int | None]:
        from diskmips.remote.files import open_url

        stream, size = open_url(url, scattered=scattered)
        return self.resources.enter_context(stream), size

    def _decompress(self, name: str) -> None:
        found = (
            module for magic, module in _COMPRESSOR_MAGIC.items() if re.match(magic, self.head)
        )
        module = None if _starts_with_count(name) else next(found, None)
        # Browsers unpack a .gz file and keep its name. The others have rarer forms with no magic.
        if module is None and not (name.lower().endswith(".gz") or self.head[:1].isalpha()):
            module = _COMPRESSORS.get(Path(name).suffix.lower())
        if module is not None:
            self.size = None
            unpacked = importlib.import_module(module).open(self.stream)
            self._start(self.resources.enter_context(unpacked))

    def _unzip(self) -> None:
        """Go on with the only file inside. NumPy's and Excel's own zip files have their readers."""
        self._path = self.seekable_path()
        self.size = os.path.getsize(self._path)
        archive = self.resources.enter_context(zipfile.ZipFile(self._path))
        self.members = [name for name in archive.namelist() if not name.endswith("/")]
        names = list(filter(is_data, self.members))
        if len(names) == 1 and self.suffix != ".npz" and not names[0].endswith(".npy"):
            self.size, self.members = None, []
            self.suffix = format_suffix(names[0]) or self.suffix
            self._start(self.resources.enter_context(archive.open(names[0])))
            self._decompress(names[0])

    def _start(self, stream: IO[bytes]) -> None:
        self.head = stream.read(_HEAD_BYTES)
        self.stream = io.BufferedReader(_Replay(self.head, stream))

    def seekable_path(self) -> str:
        """A regular file with these bytes, for formats that can't be read front to back."""
        if self.size is not None and isinstance(self._path, Url):
            self._path = self.spool(self._open_url(self._path)[0])
        return self._path if self.size is not None else self.spool(self.stream)

    def seekable(self) -> str | IO[bytes]:
        """Like `seekable_path`, but an object in a store is read in ranges and not copied."""
        if self.size is not None and isinstance(self._path, Url):
            return self._open_url(self._path, scattered=True)[0]
        return self.seekable_path()

    def spool(self, stream: IO[bytes]) -> str:
        """Copy a stream to a temporary file that lasts as long as this one is open."""
        copy = self.resources.enter_context(tempfile.NamedTemporaryFile(prefix="diskmips-"))  # noqa: SIM115
        shutil.copyfileobj(stream, copy)
        copy.flush()
        return copy.name


def _starts_with_count(name: str) -> bool:
    """A row count at the start of an .fbin file can spell any magic number."""
    return name.endswith(("fbin", "8bin"))


@contextmanager
def open_input(path: str) -> Iterator[InputFile]:
    origin = "standard input" if path == "-" else path
    with (
        ExitStack() as resources,
        reading(origin, OSError, EOFError, zlib.error, zipfile.BadZipFile),
    ):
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
        if not isinstance(error, faults) and type(error).__name__ not in ("LZMAError", "ZstdError"):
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
