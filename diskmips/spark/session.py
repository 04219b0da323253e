"""What the driver needs of a session, be it Spark 3.5 or 4, classic or Connect."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame

from diskmips.arguments import parse_size

Value = TypeVar("Value", covariant=True)


def is_frame(value: object) -> bool:
    # Under Spark 3.5 the two kinds of DataFrame share no class.
    return isinstance(value, DataFrame) or _is_remote(value)


def _is_remote(value: object) -> bool:
    connect = sys.modules.get("pyspark.sql.connect.dataframe")
    return connect is not None and isinstance(value, connect.DataFrame)


def setting(df: DataFrame, name: str) -> str | None:
    try:
        return df.sparkSession.conf.get(name, None)
    except Exception:  # A managed service may hide the cluster's settings.
        return None


def spark_size(text: str) -> int:
    """Bytes, from a memory setting of Spark's: all its units are binary, and the default is MiB."""
    text = text.strip().lower()
    return parse_size(f"{text}m" if text.isdigit() else text.removesuffix("b").removesuffix("i"))


def address_limit(df: DataFrame) -> int | None:
    """The address space that a Python worker may have. Mapped files count towards it."""
    given = setting(df, "spark.executor.pyspark.memory")
    if not given or not any(digit in given for digit in "123456789"):
        return None
    return spark_size(given) // int(setting(df, "spark.executor.cores") or 1)


def parallelism(df: DataFrame) -> int:
    if not _is_remote(df):
        return df.sparkSession.sparkContext.defaultParallelism
    if given := setting(df, "spark.default.parallelism") or setting(df, "spark.cores.max"):
        return int(given)
    executors, cores = (setting(df, f"spark.executor.{name}") for name in ("instances", "cores"))
    return int(executors or 2) * int(cores or 1)


class Shared(Protocol[Value]):
    """A value that every task needs."""

    @property
    def value(self) -> Value: ...


@dataclass(frozen=True)
class _Enclosed(Generic[Value]):
    value: Value


def shared(df: DataFrame, value: Any) -> Shared[Any]:
    """Connect has no broadcast variables, so there the value travels inside the task."""
    return _Enclosed(value) if _is_remote(df) else df.sparkSession.sparkContext.broadcast(value)


def collected(df: DataFrame) -> pa.Table:
    """The rows on the driver."""
    if hasattr(df, "toArrow"):
        return df.toArrow()
    rows = df.mapInArrow(_serialized, "data binary").collect()
    tables = [pa.ipc.open_stream(bytes(data)).read_all() for (data,) in rows]
    if tables:
        return pa.concat_tables(tables)
    from pyspark.sql.pandas.types import to_arrow_schema

    return to_arrow_schema(df.schema).empty_table()


def binary_row(name: str, data: bytes) -> pa.RecordBatch:
    return pa.RecordBatch.from_pydict({name: [data]})


def _serialized(parts: Iterable[Any]) -> Iterator[Any]:
    for part in parts:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, part.schema) as writer:
            writer.write_batch(part)
        yield binary_row("data", sink.getvalue().to_pybytes())
