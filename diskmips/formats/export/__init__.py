"""Writes items to a file from which `build` gives the same items again."""

from __future__ import annotations

import gzip
import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from diskmips.errors import InputError
from diskmips.formats.atomic import atomic_output
from diskmips.formats.export.table import ExportTable, surveyed
from diskmips.formats.readers.detect import SUFFIX_FORMATS
from diskmips.formats.readers.numpy_files import METADATA_MEMBER
from diskmips.formats.streams import format_suffix
from diskmips.formats.tables.layout import JSON_SUFFIX
from diskmips.formats.tables.values import NESTED_METADATA
from diskmips.formats.text import tagged_json
from diskmips.items.batch import Batch, Source
from diskmips.items.ids import as_list

EXPORT_FORMATS = ("parquet", "arrow", "jsonl", "csv", "tsv", "npz", "npy")

_TEXT_SLICE_VALUES = 1 << 16
_ID_SLICE_BYTES = 8 << 20


def write_items(path: str | os.PathLike[str], source: Source, *, format: str | None = None) -> None:
    """Stream a source that has a count, a dimension and ids. The file is whole or absent."""
    name = os.fspath(path)
    format = format or SUFFIX_FORMATS.get(format_suffix(name))
    compressor = Path(name).suffix.lower()
    if format not in EXPORT_FORMATS or compressor in (".bz2", ".xz"):
        raise InputError(
            f"Can't export to {name} in that format. End the name with one of: "
            f"{', '.join(f'.{known}' for known in EXPORT_FORMATS)}."
        )
    if format in ("parquet", "arrow"):
        from diskmips.formats.export.arrow import write_arrow
    with ExitStack() as resources:
        file: Any = resources.enter_context(atomic_output(name))
        if compressor == ".gz":
            file = resources.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        if format == "npy":
            _write_vectors(file, source.batches, source)
        elif format == "jsonl":
            _write_json_lines(file, source.batches)
        else:
            scratch = Path(name).expanduser().resolve().parent
            table = resources.enter_context(surveyed(source, str(format), scratch))
            if format == "npz":
                _write_npz(file, table, source)
            elif format in ("csv", "tsv"):
                _write_delimited(file, table, "," if format == "csv" else "\t")
            else:
                write_arrow(file, table, source.dim or 1, is_parquet=format == "parquet")


def write_npy_header(file: IO[bytes], dtype: str, shape: tuple[int | None, ...]) -> None:
    np.lib.format.write_array_header_1_0(
        file, {"descr": dtype, "fortran_order": False, "shape": shape}
    )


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


def _write_json_lines(file: IO[bytes], batches: Iterator[Batch]) -> None:
    for batch in batches:
        assert batch.ids is not None
        rows = batch.metadata or [{}] * len(batch.vectors)
        for id_, vector, row in zip(
            as_list(batch.ids), _vector_texts(batch.vectors), rows, strict=True
        ):
            nested = f',"{NESTED_METADATA}":{tagged_json.dumps(row)}' if row else ""
            file.write(f'{{"id":{tagged_json.dumps(id_)},"vector":{vector}{nested}}}\n'.encode())


def delimited_cell(value: Any) -> str:
    """Quoted wherever a reader could take some of it for a delimiter or for padding."""
    text = "" if value is None else str(value)
    is_plain = text == text.strip() and not any(mark in text for mark in '"\r\n,;\t|')
    return text if is_plain else '"' + text.replace('"', '""') + '"'


def _write_delimited(file: IO[bytes], table: ExportTable, delimiter: str) -> None:
    def write_row(values: Any) -> None:
        file.write((delimiter.join(map(delimited_cell, values)) + "\n").encode())

    write_row([table.id_name, "vector", *table.column_types])
    for batch in table.batches():
        columns = table.metadata_columns(batch).values()
        for row in zip(table.ids(batch), _vector_texts(batch.vectors), *columns, strict=True):
            write_row(row)


def _write_npz(file: IO[bytes], table: ExportTable, source: Source) -> None:
    with zipfile.ZipFile(file, "w") as archive:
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
