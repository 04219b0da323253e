"""The metadata columns of a whole index, for a driver and for tasks that have only a part of it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import msgpack

from diskmips.query.condition_checks import field_named
from diskmips.remote.published import Published
from diskmips.storage.arrays import HEADER_BYTES
from diskmips.storage.columns import Columns, PastField
from diskmips.storage.manifest import SEGMENTS, FileRecord, Manifest
from diskmips.storage.metadata_values import Kind


def published_columns(home: Published, manifest: Manifest) -> Columns:
    """From the manifest, and from the small files that list the keys inside nested columns."""
    layers = list(_layers(manifest))
    contents = home.contents([listing for _, listing in layers if listing])
    types: dict[str, list[str]] = {}
    inner: list[PastField] = []
    all_listed = True
    for columns, listing in layers:
        packed = contents[listing[0]][HEADER_BYTES:] if listing else msgpack.packb({})
        listed = msgpack.unpackb(packed, unicode_errors="surrogatepass")
        for name, held in columns.items():
            types[name] = sorted({*types.get(name, ()), *held})
            all_listed &= name in listed or Kind.OTHER.type_name not in held
            inner += [(name, path, in_list, own) for path, in_list, _, own in listed.get(name, ())]
    # An empty list of segments says that there are no fields but these, and None that there may be.
    is_complete = all_listed and bool(types or not manifest.segments)
    return Columns(types, _united(manifest.past_fields, inner), () if is_complete else None)


def _layers(
    manifest: Manifest,
) -> Iterator[tuple[dict[str, list[str]], tuple[Path, FileRecord] | None]]:
    for record in manifest.segments:
        updates = ((update.columns, update.files) for update in record.updates)
        for columns, files in ((record.columns, record.files), *updates):
            file = next((file for file in files if file.name.endswith("_fields.npy")), None)
            yield columns, file and (Path(SEGMENTS, record.name, file.name), file)


def knowing(part: Manifest, whole: Columns, names: Iterable[str]) -> Manifest:
    """The part, told of those fields as if only deleted items had them, so that it takes their
    names even if none of its own items has one."""
    told: list[PastField] = []
    for field in (field_named(name, whole) for name in names):
        told.append((field.column, "", False, sorted(whole.ever_held(field.column))))
        told += [(*inner, sorted(types)) for inner, types in whole.fields(field).items()]
    return replace(part, past_fields=_united(part.past_fields, told))


def _united(*parts: Iterable[PastField]) -> list[PastField]:
    types: dict[tuple[str, str, bool], set[str]] = {}
    for column, path, in_list, held in (field for part in parts for field in part):
        types.setdefault((column, path, in_list), set()).update(held)
    return [(*field, sorted(held)) for field, held in types.items()]
