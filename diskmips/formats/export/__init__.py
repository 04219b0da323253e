"""Writes items to a file from which `build` gives the same items again."""

from __future__ import annotations

import gzip
import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from diskmips.errors import InputError
from diskmips.formats.atomic import atomic_output, scratch_folder
from diskmips.formats.export.table import Destination, surveyed
from diskmips.formats.readers.numpy_files import METADATA_MEMBER
from diskmips.formats.registry import FORMATS, format_named, format_of_suffix, load
from diskmips.formats.streams import format_suffix, is_compressed_name
from diskmips.formats.tables.names import JSON_SUFFIX, NESTED_METADATA
from diskmips.formats.text import tagged_json
from diskmips.formats.text.csv_cells import quoted
from diskmips.formats.text.escapes import printable, printable_json
from diskmips.formats.text.formulas import guarded
from diskmips.items.batch import Batch, Source
from diskmips.items.ids import as_list
from diskmips.remote.urls import located

EXPORT_FORMATS = tuple(known.name for known in FORMATS if known.writer)

_TEXT_SLICE_VALUES = 1 << 16
_ID_SLICE_BYTES = 8 << 20


def write_items(
    path: str | os.PathLike[str], source: Source, *, format: str | None = None, raw: bool = False
) -> None:
    """Stream a source that has a count, a dimension and ids. The file is whole or absent.

    `raw` drops CSV's guard against formulas.
    """
    name = located(path)
    known = format_named(format) if format else format_of_suffix(format_suffix(name))
    is_gzip = name.lower().endswith(".gz")
    if known is None or known.writer is None or (is_compressed_name(name) and not is_gzip):
        raise InputError(
            f"Can't export to {name} in that format. End the name with one of: "
            f"{', '.join(f'.{known}' for known in EXPORT_FORMATS)}."
        )
    write = load(known.writer)
    with ExitStack() as resources:
        file: Any = resources.enter_context(atomic_output(name))
        for_terminal = file.isatty()
        if for_terminal and (is_gzip or known.magic):
            raise InputError(f"{name} is a terminal, and that format is not text. Name a file.")
        if is_gzip:
            file = resources.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        write(file, source, Destination(known.name, scratch_folder(name), raw, for_terminal))


def write_npy_header(file: IO[bytes], dtype: str, shape: tuple[int | None, ...]) -> None:
    np.lib.format.write_array_header_1_0(
        file, {"descr": dtype, "fortran_order": False, "shape": shape}
    )


def write_npy(file: IO[bytes], source: Source, target: Destination) -> None:
    _write_vectors(file, source.batches, source)


def _write_vectors(file: IO[bytes], batches: Iterator[Batch], source: Source) -> None:
    write_npy_header(file, "<f4", (source.count, source.dim))
    for batch in batches:
        file.write(batch.vectors.astype("<f4", copy=False).tobytes())


def _vector_texts(vectors: NDArray[np.float32]) -> Iterator[str]:
    """Nine significant digits, which is what any float32 needs to come back the same."""
    template = "[" + ",".join(["%.9g"] * vectors.shape[1]) + "]"
    step = max(1, _TEXT_SLICE_VALUES // vectors.shape[1])
    for start in range(0, len(vectors), step):
        for row in vectors[start : start + step].tolist():
            yield template % tuple(row)


def write_jsonl(file: IO[bytes], source: Source, target: Destination) -> None:
    for batch in source.batches:
        assert batch.ids is not None
        rows = batch.metadata or [{}] * len(batch.vectors)
        for id_, vector, row in zip(
            as_list(batch.ids), _vector_texts(batch.vectors), rows, strict=True
        ):
            nested = f',"{NESTED_METADATA}":{tagged_json.dumps(row)}' if row else ""
            # JSON takes -0 for an integer, which has no sign.
            vector = vector.replace("-0,", "-0.0,").replace("-0]", "-0.0]")
            line = f'{{"id":{tagged_json.dumps(id_)},"vector":{vector}{nested}}}\n'
            file.write((printable_json(line) if target.is_terminal else line).encode())


def delimited_cell(value: Any) -> str:
    """Quoted wherever a reader could take some of it for a delimiter or for padding."""
    text = "" if value is None else str(value)
    is_plain = text == text.strip() and not any(mark in text for mark in '"\r\n,;\t|')
    return text if is_plain else quoted(text)


def write_delimited(file: IO[bytes], source: Source, target: Destination) -> None:
    delimiter = "," if target.format == "csv" else "\t"
    with surveyed(source, target.format, target.scratch) as table:
        guards = table.has_formulas and not target.raw

        def cell(value: Any) -> str:
            if isinstance(value, str):
                value = guarded(value) if guards else value
                value = printable(value) if target.is_terminal else value
            return delimited_cell(value)

        # The quotes tell a reader that the text is guarded: see text/formulas.py.
        header = [quoted(table.id_name) if guards else table.id_name, "vector"]
        file.write((delimiter.join([*header, *map(cell, table.column_types)]) + "\n").encode())
        for batch in table.batches():
            columns = table.metadata_columns(batch).values()
            for row in zip(table.ids(batch), _vector_texts(batch.vectors), *columns, strict=True):
                file.write((delimiter.join(map(cell, row)) + "\n").encode())


def write_npz(file: IO[bytes], source: Source, target: Destination) -> None:
    with surveyed(source, "npz", target.scratch) as table, zipfile.ZipFile(file, "w") as archive:
        with archive.open("vectors.npy", "w", force_zip64=True) as member:
            _write_vectors(member, table.batches(), source)
        id_type = np.dtype("<i8" if table.id_type == "int" else f"<U{table.longest_id}")
        suffix = JSON_SUFFIX if table.id_name.endswith(JSON_SUFFIX) else ""
        with archive.open(f"ids{suffix}.npy", "w", force_zip64=True) as member:
            write_npy_header(member, id_type.str, (source.count,))
            step = max(1, _ID_SLICE_BYTES // id_type.itemsize)
            for ids in map(table.ids, table.batches()):
                for start in range(0, len(ids), step):
                    member.write(np.array(ids[start : start + step], id_type).tobytes())
        if table.column_types:
            with archive.open(METADATA_MEMBER, "w", force_zip64=True) as member:
                for batch in table.batches():
                    for row in batch.metadata or [{}] * len(batch.vectors):
                        member.write(f"{tagged_json.dumps(row)}\n".encode())
