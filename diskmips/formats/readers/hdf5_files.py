"""HDF5, such as ann-benchmarks writes: `train` holds the items and `test` the queries."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from diskmips.errors import InputError, import_extra
from diskmips.formats.options import ReadRequest
from diskmips.formats.streams import InputFile, reading
from diskmips.formats.tables.named_arrays import ROLE_NAMES, NamedArray, named_arrays_table
from diskmips.formats.tables.names import id_name_rank, is_vector_name
from diskmips.formats.tables.table import Table
from diskmips.items.hints import warn

_FAULTS = (OSError, KeyError, RuntimeError, TypeError, ValueError)


def read_hdf5(file: InputFile, request: ReadRequest) -> Table:
    h5py = import_extra("h5py", "hdf5", f"Reading {file.origin}")

    def is_wanted(name: str) -> bool:
        named = (*ROLE_NAMES.get(request.role, ()), request.options.vector_column)
        return name in named or is_vector_name(name) or id_name_rank(name) == 0

    def datasets(group: Any, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Any]]:
        """Links are followed. What has several names is met once, by the likeliest of them."""
        for key in sorted(group, key=lambda key: not is_wanted(prefix + key)):
            name, node = prefix + key, group.get(key)
            if node is None and is_wanted(name):
                link = group.get(key, getlink=True)
                raise InputError(
                    f"{name!r} in {file.origin} is a link to something that can't be found: "
                    f"{getattr(link, 'filename', link.path)}. Keep the files together."
                )
            if node is not None and node.id not in seen:
                seen.add(node.id)
                if isinstance(node, h5py.Group):
                    yield from datasets(node, f"{name}/", seen)
                elif isinstance(node, h5py.Dataset) and node.shape:
                    yield name, node

    with reading(file.origin, *_FAULTS):
        root = file.resources.enter_context(h5py.File(file.seekable_path(), "r"))
        arrays = [
            _array(name, node, h5py.check_string_dtype(node.dtype) is not None, file.origin)
            for name, node in datasets(root, "", {root["/"].id})
        ]
    return named_arrays_table(sorted(arrays, key=lambda a: a.name), file.origin, request, "HDF5")


def _array(name: str, node: Any, is_text: bool, origin: str) -> NamedArray:
    view = node.asstr("utf-8", "surrogateescape") if is_text else node

    def read(start: int, stop: int) -> Any:
        with reading(origin, *_FAULTS):
            # HDF5 makes up zeros for whatever was never written.
            if start == 0 and node.size and not node.is_virtual:
                if not node.id.get_storage_size():
                    raise InputError(f"{name!r} in {origin} has a shape but no data.")
                if node.chunks and (rows := _unwritten_rows(node)):
                    warn(
                        f"{rows:,} of the {len(node):,} rows of {name!r} in {origin} were never "
                        f"written, in whole or in part, and are read as {node.fillvalue}."
                    )
            return view[start:stop]

    return NamedArray(name, node.shape, node.dtype, read)


def _unwritten_rows(node: Any) -> int:
    bands, *across = (-(-size // step) for size, step in zip(node.shape, node.chunks, strict=True))
    if node.id.get_num_chunks() == bands * math.prod(across):
        return 0
    starts: Counter[int] = Counter()
    node.id.chunk_iter(lambda chunk: starts.update([chunk.chunk_offset[0]]))
    whole = [start for start, found in starts.items() if found == math.prod(across)]
    return len(node) - sum(min(node.chunks[0], len(node) - start) for start in whole)
