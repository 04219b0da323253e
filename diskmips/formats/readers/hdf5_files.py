"""HDF5, such as ann-benchmarks writes: `train` holds the items and `test` the queries."""

from __future__ import annotations

from typing import Any

from diskmips.errors import InputError, import_extra
from diskmips.formats.options import Request
from diskmips.formats.streams import InputFile, reading
from diskmips.formats.tables.named_arrays import NamedArray, named_arrays_source
from diskmips.items.batch import Source

_FAULTS = (OSError, KeyError, RuntimeError, TypeError, ValueError)


def read_hdf5(file: InputFile, request: Request) -> Source:
    h5py = import_extra("h5py", "hdf5", f"Reading {file.origin}")
    arrays = []

    def collect(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape:
            is_text = h5py.check_string_dtype(node.dtype) is not None
            view = node.asstr("utf-8", "surrogateescape") if is_text else node

            def read(start: int, stop: int) -> Any:
                with reading(file.origin, *_FAULTS):
                    # HDF5 would make up zeros, for as many rows as the shape claims.
                    if node.size and not node.is_virtual and not node.id.get_storage_size():
                        raise InputError(f"{name!r} in {file.origin} has a shape but no data.")
                    return view[start:stop]

            arrays.append(NamedArray(name, node.shape, node.dtype, read))

    with reading(file.origin, *_FAULTS):
        file.resources.enter_context(h5py.File(file.seekable_path(), "r")).visititems(collect)
    return named_arrays_source(arrays, file.origin, request, "HDF5")
