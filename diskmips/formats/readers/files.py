"""Files to batches: each goes to the reader of its format, one after another."""

from __future__ import annotations

import importlib
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from diskmips.errors import InputError
from diskmips.formats.options import Request
from diskmips.formats.readers.detect import SPACED_TEXT, detect_format
from diskmips.formats.readers.paths import expand_paths
from diskmips.formats.streams import open_input
from diskmips.formats.text.cell_types import with_settled_types
from diskmips.items.batch import Batch, Source

# Named and not imported, so that a reader costs nothing until its format is met.
_READERS = {
    "npy": ("numpy_files", "read_npy"),
    "npz": ("numpy_files", "read_npz"),
    "parquet": ("arrow_files", "read_parquet"),
    "arrow": ("arrow_files", "read_arrow"),
    "safetensors": ("safetensors_files", "read_safetensors"),
    "hdf5": ("hdf5_files", "read_hdf5"),
    "word2vec-binary": ("word_files", "read_word_binary"),
    SPACED_TEXT: ("word_files", "read_spaced_text"),
    **dict.fromkeys(("word2vec", "glove"), ("word_files", "read_word_text")),
    **dict.fromkeys(("csv", "tsv"), ("csv_files", "read_csv")),
    **dict.fromkeys(("jsonl", "json"), ("json_files", "read_json")),
    **dict.fromkeys(("fvecs", "ivecs", "bvecs"), ("benchmark_files", "read_vecs")),
    **dict.fromkeys(("fbin", "u8bin", "i8bin"), ("benchmark_files", "read_bin")),
}


def files_source(patterns: Sequence[Any], request: Request) -> Source:
    paths = expand_paths(patterns)
    rereadable = all(path != "-" and os.path.isfile(path) for path in paths)
    if rereadable:
        # Spark and Hadoop write an empty shard for an empty partition.
        paths = [path for path in paths if os.path.getsize(path)] or paths[:1]
    with ExitStack() as resources:
        first = resources.enter_context(_open_file(paths[0], request))
        # The first shard's dimension settles the layout of one that is too short to show it.
        later = replace(request, dim=request.dim or first.dim)
        count = first.count if len(paths) == 1 else None
        if len(paths) > 1 and rereadable and first.count is not None:
            count = _total_count(first.count, paths[1:], later)
        first_file = resources.pop_all()

    def batches() -> Iterator[Batch]:
        with first_file:
            yield from first.batches
        yield from _read_all(paths[1:], later)

    def reread() -> Iterator[Batch]:
        yield from _read_all(paths[:1], replace(request, skip_numbers=True))
        yield from _read_all(paths[1:], replace(later, skip_numbers=True))

    id_type = request.options.id_type or request.id_type
    if request.ids_given or request.options.no_ids:
        id_type = "str"  # They will be dropped, so any spelling will do.
    typed = with_settled_types(batches(), id_type, reread if rereadable else None)
    description = f"{len(paths):,} files of " * (len(paths) > 1) + first.description
    return Source(typed, count, first.dim, description)


@contextmanager
def _open_file(path: str, request: Request) -> Iterator[Source]:
    with open_input(path) as file:
        if not file.head:
            raise InputError(f"{file.origin} is empty.")
        name = detect_format(file, request.options.format, request.options.encoding)
        module, function = _READERS[name]
        read = getattr(importlib.import_module(f"diskmips.formats.readers.{module}"), function)
        if name != SPACED_TEXT:
            request = replace(request, options=replace(request.options, format=name))
        yield read(file, request)


def _read_all(paths: Sequence[str], request: Request) -> Iterator[Batch]:
    for path in paths:
        with _open_file(path, request) as source:
            yield from source.batches


def _total_count(count: int, paths: Sequence[str], request: Request) -> int | None:
    for path in paths:
        with _open_file(path, request) as source:
            if source.count is None:
                return None
            count += source.count
    return count
