"""Results as Parquet and .npz: a row a hit, so that there is never a spare slot to fill."""

from __future__ import annotations

import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.typing import NDArray

from diskmips.errors import import_extra
from diskmips.formats.export import write_npy_header
from diskmips.formats.export.table import ExportTable, surveyed
from diskmips.formats.readers.numpy_files import METADATA_MEMBER
from diskmips.formats.results.rows import HIT_COLUMNS, Results, Schema, metadata_headers
from diskmips.formats.text import tagged_json
from diskmips.items.batch import Batch, Ids, Source

_SLICE_BYTES = 8 << 20


@dataclass(frozen=True, kw_only=True)
class _HitRows(Batch):
    """Hits as items of no dimensions, so that their ids and metadata are typed as in an export."""

    queries: Ids
    ranks: NDArray[np.int64]
    scores: NDArray[np.float64]


def write_parquet(
    file: IO[bytes], batches: Iterable[Results], schema: Schema, scratch: Path
) -> None:
    parquet = import_extra("pyarrow.parquet", "arrow", "Writing Parquet")
    if schema.metadata_keys is not None:
        _write_surveyed(file, _hit_rows(batches), schema, scratch)
        return
    # Nearly always the hits can be written as they come. But Arrow refuses an id with a lone
    # surrogate, and all the ids must then be written again, as JSON.
    with tempfile.TemporaryFile(dir=scratch) as draft:
        rest = iter(batches)
        refused = _write_plain(draft if schema.id_type == "str" else file, rest, schema)
        draft.seek(0)
        if refused is None:
            shutil.copyfileobj(draft, file, 1 << 20)
            return
        written = map(_read_back, parquet.ParquetFile(draft).iter_batches())
        _write_surveyed(file, chain(written, _hit_rows(chain([refused], rest))), schema, scratch)


def _write_plain(file: IO[bytes], batches: Iterator[Results], schema: Schema) -> Results | None:
    """Stops at the first batch whose ids Arrow refuses, and returns it."""
    import pyarrow.parquet as parquet

    from diskmips.formats.tables.arrow import pa

    # Strings go in numbered, as Parquet stores them. With no Arrow schema they read back as plain.
    types = {"int": pa.int64(), "str": pa.dictionary(pa.int32(), pa.string())}
    kinds = [types[schema.query_type], pa.int64(), types[schema.id_type], pa.float64()]
    fields = pa.schema(zip(HIT_COLUMNS, kinds, strict=True))

    def column(distinct: Any, codes: Any) -> Any:
        return pa.DictionaryArray.from_arrays(
            codes.astype(np.int32, copy=False), pa.array(distinct, pa.string()).fill_null("")
        )

    # Scores neither repeat nor compress, and the attempt would take longer than all the rest.
    repeating = list(HIT_COLUMNS[:3])
    packing = {name: "snappy" if name in repeating else "none" for name in HIT_COLUMNS}
    with parquet.ParquetWriter(
        file,
        fields,
        use_dictionary=repeating,
        compression=packing,
        write_statistics=["query"],
        store_schema=False,
    ) as writer:
        for batch in batches:
            try:
                ids = column(*batch.coded) if batch.coded else pa.array(batch.hit_ids, kinds[2])
            except UnicodeError:
                return batch
            owners = np.repeat(np.arange(len(batch.counts)), batch.counts)
            names = _storable(batch.queries)
            queries = (
                column(names, owners)
                if schema.query_type == "str"
                else np.asarray(names, np.int64)[owners]
            )
            if len(ids):
                writer.write_table(
                    pa.table([queries, batch.ranks(), ids, batch.scores], schema=fields)
                )
    return None


def _read_back(part: Any) -> _HitRows:
    queries, ranks, ids, scores = (column.to_numpy(zero_copy_only=False) for column in part.columns)
    queries = queries.tolist() if queries.dtype == object else queries
    no_vectors = np.empty((len(part), 0), np.float32)
    return _HitRows(no_vectors, ids.tolist(), queries=queries, ranks=ranks, scores=scores)


def _write_surveyed(
    file: IO[bytes], batches: Iterator[_HitRows], schema: Schema, scratch: Path
) -> None:
    import pyarrow.parquet as parquet

    from diskmips.formats.export.arrow import ARROW_TYPES
    from diskmips.formats.tables.arrow import pa

    id_types = {"int": pa.int64(), "str": pa.string()}
    with surveyed(Source(batches), "parquet", scratch) as table:
        kinds = [ARROW_TYPES[kind] for kind in table.column_types.values()]
        fields = pa.schema(
            [
                ("query", id_types[schema.query_type]),
                ("rank", pa.int64()),
                (table.id_name, id_types[schema.id_type]),
                ("score", pa.float64()),
                *zip(metadata_headers(list(table.column_types)), kinds, strict=True),
            ]
        )
        with parquet.ParquetWriter(file, fields) as writer:
            for rows in _rows_of(table):
                ids = table.ids(rows) if schema.id_type == "str" else rows.ids
                metadata = table.metadata_columns(rows).values() if kinds else ()
                columns = [rows.queries, rows.ranks, ids, rows.scores, *metadata]
                writer.write_batch(pa.record_batch(columns, schema=fields))


def write_npz(file: IO[bytes], batches: Iterable[Results], schema: Schema, scratch: Path) -> None:
    source = Source(_hit_rows(batches))
    with surveyed(source, "npz", scratch) as table, zipfile.ZipFile(file, "w") as archive:
        columns: dict[str, tuple[str, Callable[[_HitRows], Any]]] = {
            "query": (schema.query_type, attrgetter("queries")),
            "rank": ("int", attrgetter("ranks")),
            table.id_name: (schema.id_type, table.ids),
            "score": ("float", attrgetter("scores")),
        }
        count = sum(len(rows.ranks) for rows in _rows_of(table))
        for name, (kind, values_of) in columns.items():
            dtype = np.dtype("<f8" if kind == "float" else "<i8")
            if kind == "str":
                lengths = (max(map(len, values_of(rows))) for rows in _rows_of(table))
                dtype = np.dtype(f"<U{max([1, *lengths])}")
            step = max(1, _SLICE_BYTES // dtype.itemsize)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                write_npy_header(member, dtype.str, (count,))
                for values in map(values_of, _rows_of(table)):
                    for start in range(0, len(values), step):
                        member.write(np.asarray(values[start : start + step], dtype).tobytes())
        if schema.metadata_keys is not None:
            with archive.open(METADATA_MEMBER, "w", force_zip64=True) as member:
                for rows in _rows_of(table):
                    lines = (tagged_json.dumps(row) + "\n" for row in rows.metadata or ())
                    member.write("".join(lines).encode())


def _hit_rows(batches: Iterable[Results]) -> Iterator[_HitRows]:
    return (
        _HitRows(
            np.empty((len(batch.scores), 0), np.float32),
            batch.ids,
            batch.metadata,
            queries=batch.for_each_hit(_storable(batch.queries)),
            ranks=batch.ranks(),
            scores=batch.scores,
        )
        for batch in batches
        if len(batch.scores)
    )


def _rows_of(table: ExportTable) -> Iterator[_HitRows]:
    return cast(Iterator[_HitRows], table.batches())


def _storable(queries: Ids) -> Ids:
    """Arrow refuses a lone surrogate, and NumPy drops the zeros that end a string."""
    if not isinstance(queries, list) or "".join(queries).isprintable():
        return queries
    return [
        query.encode(errors="backslashreplace").decode().replace("\0", "\\x00") for query in queries
    ]
