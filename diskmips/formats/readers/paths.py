"""Folders and globs to the files that they stand for, in natural order."""

from __future__ import annotations

import glob
import json
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from diskmips.errors import InputError, SourceNotFoundError
from diskmips.formats.options import Role
from diskmips.formats.registry import format_of_suffix
from diskmips.formats.streams import format_suffix, is_data
from diskmips.items.hints import warn
from diskmips.remote.urls import StorageOptions, Url, located

_WILDCARD = re.compile(r"[*?[]")
_PARTITION = re.compile(r"([^=]+)=(.*)", re.S)
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# What marks a table whose folder keeps deleted rows, and how to get at its live ones.
_LOGGED_TABLES = {
    "_delta_log": ("a Delta", "deltalake.DeltaTable(path).to_pyarrow_dataset()"),
    "metadata/*.metadata.json": ("an Iceberg", "pyiceberg's table.scan().to_arrow_batch_reader()"),
    ".hoodie": ("a Hudi", "the record batches of hudi.HudiTable(path).read_snapshot()"),
}


class Shard(NamedTuple):
    """`partition` has the columns that folders such as `lang=en` stand for. "" is missing."""

    path: str
    partition: dict[str, str]


def expand_paths(paths: Iterable[Any], role: Role, options: StorageOptions | None) -> list[Shard]:
    """Files that are named one by one keep their order."""
    names = [checked_path(path, options) for path in paths]
    files = [name for name in names if os.path.isfile(name)]
    # A shell expands a pattern before we see it, so these files may be partitions too.
    common = os.path.commonpath(list(map(os.path.abspath, files))) if len(files) > 1 else None
    if found := next(filter(None, map(cache(_logged_table), map(os.path.dirname, files))), None):
        warn(found)
    return [shard for name in names for shard in _expand(name, common, role)]


def checked_path(path: str | os.PathLike[str], options: StorageOptions | None = None) -> str:
    name = located(path, options)
    if isinstance(name, Url):
        return name
    if "\0" in name:
        raise InputError(f"{name!r} is not a path.")
    return name if os.path.exists(name) else os.path.expanduser(name)


def _expand(path: str, root: str | None, role: Role) -> list[Shard]:
    if isinstance(path, Url):
        return _expand_url(path)
    if os.path.isdir(path):
        files, root = _folder_files(path, role), path
    elif path == "-" or os.path.exists(path):
        return [Shard(path, {} if root is None or path == "-" else _partition(path, root))]
    elif not _WILDCARD.search(path):
        raise SourceNotFoundError(f"{path} does not exist. Check the path.")
    else:
        matches = sorted(filter(is_data, glob.glob(path, recursive=True)), key=_natural_key)
        walked = (_walk(match) if os.path.isdir(match) else [match] for match in matches)
        files = list(dict.fromkeys(file for found in walked for file in found))
        root = str(Path(*takewhile(lambda part: not _WILDCARD.search(part), Path(path).parts)))
        if not files:
            raise SourceNotFoundError(f"No file matches {path}. Check the pattern.")
    for folder in dict.fromkeys(map(os.path.dirname, files)):
        if found := _logged_table(folder):
            raise InputError(found)
    return [Shard(file, _partition(file, root)) for file in files]


def _expand_url(url: Url) -> list[Shard]:
    from diskmips.formats.readers.url_paths import data_at, table_markers

    listing = data_at(url)
    for table, marker in table_markers(listing, _LOGGED_TABLES):
        raise InputError(_why_not_files(table, marker))
    if "" in listing.files:
        return [Shard(listing.files[""], {})]
    if listing.is_folder:
        _check_one_kind(listing.root, {file: file.size or 0 for file in listing.files.values()})
    files = sorted(listing.files.values(), key=_natural_key)
    return [Shard(file, _partition(file, listing.root)) for file in files]


def _partition(file: str, root: str) -> dict[str, str]:
    """The folders below the root, and those that the root itself lies in if they are all such."""
    own = Path(os.path.abspath(root)).parts
    above = list(takewhile(_PARTITION.fullmatch, reversed(own)))[::-1]
    below = Path(os.path.abspath(file)).parent.parts[len(own) :]
    found = filter(None, map(_PARTITION.fullmatch, [*above, *below]))
    return {unquote(m[1]): "" if m[2] == _NULL_PARTITION else unquote(m[2]) for m in found}


def _logged_table(folder: str) -> str | None:
    """Why the files of this folder can't be taken for the table that it is or lies in."""
    inner = Path(os.path.abspath(folder))
    for table in [inner, *inner.parents]:
        for marker in _LOGGED_TABLES:
            if any(table.glob(marker)):
                return _why_not_files(table, marker)
        if table != inner and table.name != "data" and not _PARTITION.fullmatch(table.name):
            break
    return None


def _why_not_files(table: Path | str, marker: str) -> str:
    kind, reading = _LOGGED_TABLES[marker]
    return (
        f"{table} is {kind} table, whose files still hold rows that were deleted or "
        f"replaced. In Python, pass {reading} as the source, or give its Spark "
        "DataFrame to diskmips.spark.build."
    )


def _folder_files(folder: str, role: Role) -> list[str]:
    if found := _logged_table(folder):
        raise InputError(found)
    if files := _saved_data_set(folder):
        return files
    factors = os.path.join(folder, "userFactors" if role == "queries" else "itemFactors")
    if os.path.isdir(factors):
        raise InputError(f"The folder {folder} is a Spark ALS model. Give {factors} instead.")
    files = list(_walk(folder))
    if not files:
        raise SourceNotFoundError(f"The folder {folder} holds no data files.")
    _check_one_kind(folder, {file: size_of(file) or 0 for file in files})
    return files


def size_of(path: str) -> int | None:
    """None for what can be read only once, and for a file on a web server."""
    if isinstance(path, Url):
        return getattr(path, "size", None)
    return os.path.getsize(path) if path != "-" and os.path.isfile(path) else None


def _check_one_kind(folder: str, files: dict[str, int]) -> None:
    sizes: Counter[str] = Counter()
    for file, size in files.items():
        sizes[_kind(file)] += size
    if len(sizes) > 1:
        likeliest = max(sizes, key=lambda kind: (format_of_suffix(kind) is not None, sizes[kind]))
        own = [Path(file).relative_to(folder) for file in files if _kind(file) == likeliest]
        ending = own[0].name[own[0].name.lower().rfind(likeliest) :]
        pattern = os.path.join("**" * any(len(file.parts) > 1 for file in own), f"*{ending}")
        raise InputError(
            f"The folder {folder} holds several kinds of file "
            f"({', '.join(kind or 'no extension' for kind in sorted(sizes))}). Choose one with a "
            f"pattern in quotes, such as '{os.path.join(glob.escape(folder), pattern)}'."
        )


def _kind(file: str) -> str:
    return re.sub(r"\.[0-9]+$", "", format_suffix(file))


def _saved_data_set(folder: str) -> list[str] | None:
    """The files of what Hugging Face's save_to_disk wrote, without the caches beside them."""
    splits = []
    with suppress(OSError, ValueError, LookupError, TypeError):
        state = json.loads(Path(folder, "state.json").read_bytes())
        return [os.path.join(folder, file["filename"]) for file in state["_data_files"]]
    with suppress(OSError, ValueError, LookupError, TypeError):
        names = json.loads(Path(folder, "dataset_dict.json").read_bytes())["splits"]
        splits = [os.path.join(folder, name) for name in names]
    if len(splits) > 1:
        raise InputError(
            f"The folder {folder} holds several splits. Give one: {', '.join(splits)}."
        )
    return _saved_data_set(splits[0]) if splits else None


def _walk(folder: str) -> Iterator[str]:
    try:
        names = sorted(os.listdir(folder), key=_natural_key)
    except OSError as error:
        raise InputError(f"Can't list {folder}: {error.strerror}.") from error
    for name in names:
        path = os.path.join(folder, name)
        if os.path.isdir(path):
            yield from _walk(path) if is_data(name) or _PARTITION.fullmatch(name) else ()
        elif is_data(name):
            yield path


def _natural_key(path: str) -> list[Any]:
    """part-2 before part-10. The split puts the numbers at the odd positions."""
    parts = re.split(r"([0-9]+)", path)
    return [[int(part) if n % 2 else part for n, part in enumerate(parts)], path]
