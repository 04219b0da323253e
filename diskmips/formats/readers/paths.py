"""Folders and globs to the files that they stand for, in natural order."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

from diskmips.errors import InputError, SourceNotFoundError
from diskmips.formats.streams import format_suffix

# Spark's markers and checksums, hidden files, and the papers that come with a data set.
_NOT_DATA = re.compile(r"[._].*|(readme|licen[cs]e)(\.\w+)?|.*\.(md|crc)", re.I | re.S)
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")


def expand_paths(paths: Iterable[Any]) -> list[str]:
    """Files that are named one by one keep their order."""
    return [file for path in paths for file in _expand(checked_path(path))]


def checked_path(path: str | os.PathLike[str]) -> str:
    name = os.fsdecode(path)
    if _URL.match(name):
        raise InputError(f"{name} is a URL. Download it first, or pipe it to standard input (-).")
    if "\0" in name:
        raise InputError(f"{name!r} is not a path.")
    return name if os.path.exists(name) else os.path.expanduser(name)


def _expand(path: str) -> list[str]:
    if os.path.isdir(path):
        return _folder_files(path)
    if path == "-" or os.path.exists(path):
        return [path]
    if not re.search(r"[*?[]", path):
        raise SourceNotFoundError(f"{path} does not exist. Check the path.")
    matches = sorted(filter(_is_data, glob.glob(path, recursive=True)), key=_natural_key)
    files = [
        file for match in matches for file in (_walk(match) if os.path.isdir(match) else [match])
    ]
    if not files:
        raise SourceNotFoundError(f"No file matches {path}. Check the pattern.")
    return list(dict.fromkeys(files))


def _folder_files(folder: str) -> list[str]:
    files = list(_walk(folder))
    if not files:
        raise SourceNotFoundError(f"The folder {folder} holds no data files.")
    suffixes = sorted({re.sub(r"\.[0-9]+$", "", format_suffix(file)) for file in files})
    if len(suffixes) > 1:
        raise InputError(
            f"The folder {folder} holds several kinds of file "
            f"({', '.join(suffix or 'no extension' for suffix in suffixes)}). Choose one with a "
            f"pattern in quotes, such as '{os.path.join(folder, '*' + suffixes[-1])}'."
        )
    return files


def _walk(folder: str) -> Iterator[str]:
    try:
        names = sorted(filter(_is_data, os.listdir(folder)), key=_natural_key)
    except OSError as error:
        raise InputError(f"Can't list {folder}: {error.strerror}.") from error
    for name in names:
        path = os.path.join(folder, name)
        yield from _walk(path) if os.path.isdir(path) else [path]


def _is_data(path: str) -> bool:
    return _NOT_DATA.fullmatch(os.path.basename(path.rstrip(os.sep))) is None


def _natural_key(path: str) -> list[Any]:
    """part-2 before part-10. The split puts the numbers at the odd positions."""
    parts = re.split(r"([0-9]+)", path)
    return [[int(part) if n % 2 else part for n, part in enumerate(parts)], path]
