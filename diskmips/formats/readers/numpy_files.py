"""NumPy's .npy and .npz, streamed. Pickles are never loaded."""

from __future__ import annotations

import io
import math
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import IO, Any

import numpy as np

from diskmips.errors import InputError
from diskmips.formats.arrays import array_table, matrix_table
from diskmips.formats.options import ReadRequest
from diskmips.formats.streams import ZIP_FAULTS, InputFile, check_size, read_exactly, reading
from diskmips.formats.tables.named_arrays import NamedArray, named_arrays_table
from diskmips.formats.tables.names import JSON_SUFFIX, NESTED_METADATA, listed
from diskmips.formats.tables.table import Column, ColumnLayout, Part, Table
from diskmips.formats.text.decoding import too_long
from diskmips.limits import MAX_DIMENSION, MAX_ID_BYTES, MAX_METADATA_BYTES

METADATA_MEMBER = "metadata.jsonl"
"""The member of an .npz file with a line of JSON for each row. np.load gives it as bytes."""

_MAX_HEADER_BYTES = 10_000


def read_npy(file: InputFile, request: ReadRequest) -> Table:
    array = open_npy(file, file.stream, file.size, file.origin)
    kind = f"NumPy array of {array.dtype.name}"
    if not request.wants_vectors:
        table = named_arrays_table([array], file.origin, request, kind)
    elif array.dtype.kind not in "fiub":
        array.read(0, 0)  # Says more, if they are pickled.
        raise InputError(f"{file.origin} holds values of type {array.dtype}, not real numbers.")
    elif len(array.shape) == 1 and request.role == "queries" and array.shape[0] <= MAX_DIMENSION:
        table = array_table(array.read(0, array.shape[0]), file.origin, request)
    else:
        table = matrix_table(array.read, array.shape, file.origin, kind)
    # A count that could not be checked is not passed on.
    return replace(table, kind=kind, count=None if file.size is None else table.count)


def read_npz(file: InputFile, request: ReadRequest) -> Table:
    origin = file.origin
    with reading(origin, *ZIP_FAULTS):
        archive = file.resources.enter_context(zipfile.ZipFile(file.seekable_path()))
        table = named_arrays_table(npz_arrays(file, archive), origin, request, "NumPy archive")
    has_lines = METADATA_MEMBER in archive.namelist() and not request.wants_only_ids

    def parts(layout: ColumnLayout, step: int) -> Iterator[Part]:
        with reading(origin, *ZIP_FAULTS):
            own = table.parts(layout, step)
            if has_lines:
                member = file.resources.enter_context(archive.open(METADATA_MEMBER))
                own = _with_metadata_lines(own, len(table.columns), member, origin)
            yield from own

    lines = [Column(NESTED_METADATA + JSON_SUFFIX, "other")] * has_lines
    return replace(table, columns=[*table.columns, *lines], parts=parts)


def npz_arrays(file: InputFile, archive: zipfile.ZipFile) -> list[NamedArray]:
    arrays = []
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            name = member.filename.removesuffix(".npy")
            stream = file.resources.enter_context(archive.open(member))
            array = open_npy(file, stream, member.file_size, f"{name!r} in {file.origin}")
            arrays.append(replace(array, name=name))
        elif member.filename != METADATA_MEMBER:
            archive.open(member).close()  # Finds out an array whose name was damaged.
    if not arrays:
        raise InputError(
            f"{file.origin} is a zip file of {listed(archive.namelist())}. Only one that holds a "
            "single file, or NumPy arrays, is read as it is. Unzip it, and give the file or folder."
        )
    return arrays


def open_npy(file: InputFile, stream: IO[bytes], size: int | None, origin: str) -> NamedArray:
    shape, is_fortran, dtype, offset = _read_header(stream, origin)
    if not dtype.hasobject:
        held = None if size is None else size - offset
        check_size(origin, math.prod(shape) * dtype.itemsize, held, shape)
    row_bytes = math.prod(shape[1:]) * dtype.itemsize
    mapped: list[Any] = []

    def read(start: int, stop: int) -> Any:
        if dtype.hasobject:
            raise InputError(
                f"{origin} holds pickled Python objects, which are not safe to load. Save strings "
                "with .astype(str), and vectors with np.stack(rows)."
            )
        if is_fortran and len(shape) > 1 and 0 not in shape:
            if not mapped:
                in_place = stream is file.stream and size is not None
                path = file.seekable_path() if in_place else file.spool(stream)
                with reading(origin, ValueError, OverflowError):
                    mapped.append(np.memmap(path, dtype, "r", offset * in_place, shape, "F"))
            return mapped[0][start:stop]
        data = read_exactly(stream, (stop - start) * row_bytes, origin)
        if stop == shape[0] and stream.read(1):
            raise InputError(f"{origin} is longer than its header says. Save one array a file.")
        if dtype.kind == "U" and data and np.frombuffer(data, dtype.str[0] + "u4").max() > 0x10FFFF:
            raise InputError(f"{origin} is damaged: its strings are not Unicode.")
        return np.frombuffer(data, dtype).reshape(stop - start, *shape[1:])

    return NamedArray("", shape, dtype, read)


def _read_header(
    stream: IO[bytes], origin: str
) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    magic = stream.read(np.lib.format.MAGIC_LEN)
    if magic[:-2] != np.lib.format.MAGIC_PREFIX:
        raise InputError(f"{origin} is not a .npy file. Write it with np.save.")
    is_first_version = magic[-2] == 1
    length_field = read_exactly(stream, 2 if is_first_version else 4, origin)
    length = int.from_bytes(length_field, "little")
    if length > _MAX_HEADER_BYTES:
        raise InputError(f"{origin} is damaged: its header claims to be {length:,} bytes long.")
    header = io.BytesIO(length_field + read_exactly(stream, length, origin))
    # The header is Python source, and NumPy lets every error of the parser through.
    with reading(origin, Exception), warnings.catch_warnings(action="ignore"):
        if is_first_version:
            shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(header)
        else:
            shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(header)
    if min(shape, default=0) < 0 or not 0 < dtype.itemsize <= 4 * MAX_ID_BYTES or dtype.shape:
        raise InputError(f"{origin} is damaged: its header gives shape {shape} and type {dtype}.")
    return shape, is_fortran, dtype, len(magic) + header.tell()


def _with_metadata_lines(
    parts: Iterator[Part], position: int, member: IO[bytes], origin: str
) -> Iterator[Part]:
    # JSON spells a byte of text with up to six.
    longest, done = 6 * MAX_METADATA_BYTES, 0
    lines = iter(lambda: member.readline(longest), b"")
    for part in parts:
        cells: list[str] = []
        for line in islice(lines, part.size):
            if len(line) == longest:
                raise too_long(done + len(cells) + 1, f"{METADATA_MEMBER} in {origin}")
            cells.append(line.decode())
        if len(cells) < part.size:
            raise InputError(
                f"{METADATA_MEMBER} in {origin} has fewer lines than there are vectors."
            )
        yield Part(part.size, [*map(part.column, range(position)), cells].__getitem__)
        done += part.size
    if member.read(1):
        raise InputError(f"{METADATA_MEMBER} in {origin} has more lines than there are vectors.")
