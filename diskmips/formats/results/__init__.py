"""Writes search results, a batch at a time."""

from __future__ import annotations

import gzip
import locale
import os
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from diskmips.errors import InputError
from diskmips.formats.atomic import atomic_output, scratch_folder
from diskmips.formats.registry import format_of_suffix
from diskmips.formats.results import columnar, text
from diskmips.formats.results.rows import Results, Schema
from diskmips.formats.streams import format_suffix, is_compressed_name
from diskmips.items.overlap import write_behind
from diskmips.remote.urls import located

TEXT_FORMATS = ("table", "jsonl", "csv", "tsv")
RESULT_FORMATS = (*TEXT_FORMATS, "parquet", "npz")
_TEXT_HITS = 1 << 15


def result_format(path: str | os.PathLike[str], given: str | None = None) -> str:
    """The format that is given, else the one that the file's extension names."""
    name = located(path)
    if given not in (None, *RESULT_FORMATS):
        raise InputError(f"Unknown format {given!r}. Choose one of: {', '.join(RESULT_FORMATS)}.")
    known = format_of_suffix(format_suffix(name))
    format = given or (known.name if known else {".txt": "table"}.get(format_suffix(name)))
    if format not in RESULT_FORMATS:
        raise InputError(
            f"Can't tell the format from the name {name}. End it with .jsonl, .csv, .tsv, "
            ".parquet, .npz or .txt, or pass --format."
        )
    if is_compressed_name(name) and not (name.lower().endswith(".gz") and format in TEXT_FORMATS):
        raise InputError(f"Can't compress {name} that way. Only text formats take .gz.")
    return format


def save_results(
    path: str | os.PathLike[str],
    batches: Iterable[Results],
    schema: Schema,
    format: str | None = None,
    *,
    raw: bool = False,
) -> None:
    """The file appears whole or not at all."""
    format, is_gzip = result_format(path, format), located(path).lower().endswith(".gz")
    with ExitStack() as resources:
        file: Any = resources.enter_context(atomic_output(path))
        encoding = locale.getpreferredencoding(False) if file.isatty() else None
        if encoding and (is_gzip or format not in TEXT_FORMATS):
            raise InputError(f"{path} is a terminal, and that format is not text. Name a file.")
        if is_gzip:
            file = resources.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        scratch = scratch_folder(path)

        def write(batches: Iterable[Results]) -> None:
            write_results(
                file, batches, schema, format, raw=raw, terminal_encoding=encoding, scratch=scratch
            )

        # A pipe may block for ever, and only the main thread can be interrupted.
        if os.path.exists(path) and not os.path.isfile(path):
            write(batches)
        else:
            write_behind(write, batches)


def write_results(
    file: IO[bytes],
    batches: Iterable[Results],
    schema: Schema,
    format: str,
    *,
    raw: bool = False,
    terminal_encoding: str | None = None,
    scratch: Path | None = None,
) -> None:
    """`raw` drops CSV's guard against formulas. A terminal is shown no control character."""
    if format not in TEXT_FORMATS:
        write = columnar.write_parquet if format == "parquet" else columnar.write_npz
        write(file, batches, schema, scratch or Path(tempfile.gettempdir()))
        return
    # Text takes many times the room of the arrays that it is made from.
    batches = (piece for batch in batches for piece in batch.pieces(_TEXT_HITS))
    if format == "table":
        pieces = text.table_lines(batches, schema)
    elif format == "jsonl":
        pieces = text.json_lines(batches)
    else:
        delimiter, for_terminal = "," if format == "csv" else "\t", terminal_encoding is not None
        pieces = text.delimited_lines(
            batches, schema, delimiter, raw=raw, for_terminal=for_terminal
        )
    for piece in pieces:
        file.write(piece.encode(terminal_encoding or "utf-8", "backslashreplace"))
        file.flush()
