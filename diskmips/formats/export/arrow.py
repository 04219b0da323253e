"""Items to Parquet and Arrow files."""

from __future__ import annotations

import datetime as dt
from typing import IO

from diskmips.errors import import_extra
from diskmips.formats.export.table import Destination, ExportTable, surveyed
from diskmips.formats.tables.arrow import pa
from diskmips.items.batch import Source

ARROW_TYPES = {
    bool: pa.bool_(),
    int: pa.int64(),
    float: pa.float64(),
    str: pa.string(),
    bytes: pa.binary(),
    dt.date: pa.date32(),
    dt.datetime: pa.timestamp("us"),
}


def write_arrow(file: IO[bytes], source: Source, target: Destination) -> None:
    with surveyed(source, target.format, target.scratch) as table:
        _write(file, table, source.dim or 1, target.format == "parquet")


def _write(file: IO[bytes], table: ExportTable, dim: int, is_parquet: bool) -> None:
    schema = pa.schema(
        [
            (table.id_name, pa.int64() if table.id_type == "int" else pa.string()),
            ("vector", pa.list_(pa.float32(), dim)),
            *((name, ARROW_TYPES[kind]) for name, kind in table.column_types.items()),
        ]
    )
    if is_parquet:
        parquet = import_extra("pyarrow.parquet", "arrow", "Writing Parquet")
        # A dictionary of the vectors' values would only cost time.
        writer = parquet.ParquetWriter(
            file, schema, use_dictionary=list(table.column_types), write_page_checksum=True
        )
    else:
        writer = pa.ipc.new_file(file, schema)
    with writer:
        for batch in table.batches():
            vectors = pa.FixedSizeListArray.from_arrays(pa.array(batch.vectors.ravel()), dim)
            columns = [table.ids(batch), vectors, *table.metadata_columns(batch).values()]
            writer.write_batch(pa.record_batch(columns, schema=schema))
