"""The binary formats of the ANN benchmarks: TEXMEX's .fvecs family and big-ann's .fbin family."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from diskmips.errors import InputError
from diskmips.formats.arrays import matrix_part, matrix_table, vector_column
from diskmips.formats.options import ReadRequest
from diskmips.formats.streams import InputFile, check_size, read_exactly
from diskmips.formats.tables.table import ColumnLayout, Part, Table
from diskmips.items.vectors import check_shape, wrong_length

_VALUE_TYPES = {
    "fvecs": "<f4",
    "ivecs": "<i4",
    "bvecs": "u1",
    "fbin": "<f4",
    "u8bin": "u1",
    "i8bin": "i1",
}


def read_vecs(file: InputFile, request: ReadRequest) -> Table:
    """Each row is an int32 dimension, then that many values."""
    name, origin = str(request.options.format), file.origin
    dim = int.from_bytes(file.head[:4], "little", signed=True)
    check_shape((0, dim), f"{origin}, read as .{name},")
    row = np.dtype([("dim", "<i4"), ("values", _VALUE_TYPES[name], (dim,))])
    cut_short = InputError(
        f"{origin} does not hold a whole number of {row.itemsize:,}-byte rows. "
        f"It is cut short, or not a .{name} file."
    )
    if file.size is not None and file.size % row.itemsize:
        raise cut_short

    def parts(_: ColumnLayout, step: int) -> Iterator[Part]:
        done = 0
        while data := file.stream.read(step * row.itemsize):
            if len(data) % row.itemsize:
                raise cut_short
            rows = np.frombuffer(data, row)
            for odd in np.flatnonzero(rows["dim"] != dim)[:1]:
                raise wrong_length(f"row {done + odd} of {origin}", rows["dim"][odd], dim)
            yield matrix_part(rows["values"], len(rows), dim, origin)
            done += len(rows)

    count = None if file.size is None else file.size // row.itemsize
    return Table(origin, name, [vector_column(dim)], parts, count)


def read_bin(file: InputFile, request: ReadRequest) -> Table:
    """A uint32 count and a uint32 dimension, then the rows."""
    name, origin = str(request.options.format), file.origin
    dtype = np.dtype(_VALUE_TYPES[name])
    count, dim = struct.unpack("<II", read_exactly(file.stream, 8, origin))
    held = None if file.size is None else file.size - 8
    check_size(origin, count * dim * dtype.itemsize, held, (count, dim))

    def read(start: int, stop: int) -> Any:
        data = read_exactly(file.stream, (stop - start) * dim * dtype.itemsize, origin)
        if stop == count and file.stream.read(1):
            raise InputError(f"{origin} holds more than the {count:,} rows that its header says.")
        return np.frombuffer(data, dtype).reshape(-1, dim)

    table = matrix_table(read, (count, dim), origin, name)
    return replace(table, count=None) if held is None else table
