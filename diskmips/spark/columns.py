"""A DataFrame's columns: checked by type on the driver, and by value in the tasks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame, functions, types

from diskmips.errors import InputTypeError
from diskmips.formats.tables.arrow import vector_values
from diskmips.formats.tables.names import find_column
from diskmips.formats.tables.values import packed_vectors
from diskmips.items.batch import Batch, IdType
from diskmips.spark.session import is_frame
from diskmips.storage.manifest import Manifest
from diskmips.write.id_lookup import show_id

# The names under which tasks get the user's columns.
ID, VECTOR = "id", "vector"
ID_TYPES: dict[IdType, types.DataType] = {"int": types.LongType(), "str": types.StringType()}
ORIGIN = "the DataFrame"


def check_frame(df: Any) -> None:
    if not is_frame(df):
        raise InputTypeError(
            f"Expected a Spark DataFrame, not {type(df).__module__}.{type(df).__name__}. "
            "For data on one machine, use diskmips.build and Index.search."
        )


def field_of(df: DataFrame, name: Any) -> types.StructField:
    if not isinstance(name, str):
        raise InputTypeError(f"A column is given by its name, not as {name!r}.")
    return df.schema[find_column(df.columns, name, ORIGIN)]


def column_of(field: types.StructField) -> Column:
    # Unquoted, a dot would reach into a struct.
    return functions.col("`{}`".format(field.name.replace("`", "``")))


def wrong_type(field: types.StructField, wanted: str) -> InputTypeError:
    return InputTypeError(
        f"The column {field.name!r} is of type {field.dataType.simpleString()}, but must hold "
        f"{wanted}. Cast it, or name another column."
    )


def id_type_of(kind: types.DataType) -> IdType | None:
    if isinstance(kind, types.IntegralType):
        return "int"
    return "str" if isinstance(kind, types.StringType) else None


def id_column(field: types.StructField) -> Column:
    id_type = id_type_of(field.dataType)
    if id_type is None:
        raise wrong_type(field, "integers or strings")
    return column_of(field).cast(ID_TYPES[id_type]).alias(ID)


def vector_column(field: types.StructField) -> Column:
    """An array of numbers, or the struct inside an ML vector, which keeps a sparse one small."""
    kind = field.dataType
    if isinstance(kind, types.ArrayType) and isinstance(kind.elementType, types.NumericType):
        return column_of(field).alias(VECTOR)
    if isinstance(kind, types.UserDefinedType) and kind.simpleString() == "vector":
        return functions.unwrap_udt(column_of(field)).alias(VECTOR)
    raise wrong_type(field, "arrays of numbers or Spark ML vectors")


def first_dimension(rows: DataFrame) -> int | None:
    """The length of the first vector that has one. The vector itself stays on its executor."""
    vector = rows[VECTOR]
    if isinstance(rows.schema[VECTOR].dataType, types.ArrayType):
        length = functions.size(vector)
    else:
        length = functions.coalesce(vector["size"], functions.size(vector["values"]))
    first = rows.where(length > 0).select(length).first()
    return None if first is None else int(first[0])


@dataclass(frozen=True)
class NamedBatch(Batch):
    """Its errors name a row by id, since a row's number means nothing after a shuffle."""

    names: Any = None

    def place(self, row: int) -> str:
        return _place(self.names, row)


def _place(names: Any, row: int) -> str:
    return f"the row with id {show_id(names[row].as_py())} of {ORIGIN}"


def checked_batch(part: Any, manifest: Manifest) -> NamedBatch:
    """The vectors of an Arrow record batch that has rows."""
    names = part.column(ID)
    if names.null_count:
        raise InputTypeError(
            f"The id in a row of {ORIGIN} is missing (null). Fix or drop that row."
        )

    def place(row: int) -> str:
        return _place(names, row)

    def vectors(column: Any) -> Any:
        return packed_vectors(vector_values(column, ORIGIN, place), ORIGIN, place)

    # The other rows are held to the first, so that one has to be right.
    manifest.check_dimension(vectors(part.column(VECTOR).slice(0, 1)).shape[1], place(0))
    return NamedBatch(vectors(part.column(VECTOR)), origin=ORIGIN, names=names)
