"""safetensors: a JSON header, then raw tensors. Read here because its NumPy loader lacks BF16."""

from __future__ import annotations

import math
import os
from typing import IO, Any

import numpy as np

from diskmips.errors import InputError
from diskmips.formats.options import ReadRequest
from diskmips.formats.streams import InputFile, check_size, read_exactly
from diskmips.formats.tables.named_arrays import NamedArray, named_arrays_table
from diskmips.formats.tables.table import Table
from diskmips.formats.text import tagged_json
from diskmips.limits import MAX_LINE_BYTES

_STORED_TYPES = {
    "BF16": "<u2",
    "BOOL": "?",
    **{f"F{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    **{f"{kind.upper()}{8 * size}": f"<{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)},
}


def read_safetensors(file: InputFile, request: ReadRequest) -> Table:
    origin, path = file.origin, file.seekable_path()
    stream = file.resources.enter_context(open(path, "rb"))  # noqa: SIM115
    length = int.from_bytes(read_exactly(stream, 8, origin), "little")
    body = range(8 + length, os.path.getsize(path))
    if length > MAX_LINE_BYTES or body.start > body.stop:
        raise InputError(
            f"{origin} claims a header of {length:,} bytes. It is cut short, or not safetensors."
        )
    text = read_exactly(stream, length, origin).decode(errors="replace")
    header = tagged_json.loads(text, lambda _: f"the header of {origin}")
    if not isinstance(header, dict):
        raise InputError(f"The header of {origin} is not a JSON object. It is not safetensors.")
    header.pop("__metadata__", None)
    tensors = [_tensor(name, entry, stream, body, origin) for name, entry in header.items()]
    return named_arrays_table(tensors, origin, request, "safetensors")


def _tensor(name: str, entry: Any, stream: IO[bytes], body: range, origin: str) -> NamedArray:
    label = f"{name!r} in {origin}"
    match entry:
        case {"dtype": str(kind), "shape": [*sizes], "data_offsets": [int(begin), int(end)]} if all(
            isinstance(size, int) and size >= 0 for size in [*sizes, begin]
        ):
            shape = tuple(sizes)
        case _:
            raise InputError(f"The header entry of {label} is damaged.")
    if end > len(body):
        raise InputError(f"{origin} is cut short: {name!r} ends past the end of the file.")
    stored = np.dtype(_STORED_TYPES.get(kind, "<f4"))
    if kind in _STORED_TYPES:
        check_size(label, math.prod(shape) * stored.itemsize, end - begin, shape)
    row_bytes = math.prod(shape[1:]) * stored.itemsize

    def read(start: int, stop: int) -> Any:
        if kind not in _STORED_TYPES:
            raise InputError(f"{label} has the type {kind}. Save it as F32, F16 or BF16.")
        stream.seek(body.start + begin + start * row_bytes)
        values = np.frombuffer(read_exactly(stream, (stop - start) * row_bytes, label), stored)
        if kind == "BF16":  # The upper half of a float32.
            values = (values.astype(np.uint32) << 16).view(np.float32)
        return values.reshape(stop - start, *shape[1:])

    return NamedArray(name, shape, np.dtype(np.float32) if kind == "BF16" else stored, read)
