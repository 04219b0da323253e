"""What a user can say about a source, and what a reader is asked for."""

from __future__ import annotations

import codecs
from dataclasses import dataclass
from typing import Literal

from diskmips.errors import InputError
from diskmips.items.batch import IdType

Role = Literal["items", "queries"]

INPUT_FORMATS = (
    "npy",
    "npz",
    "parquet",
    "arrow",
    "csv",
    "tsv",
    "jsonl",
    "json",
    "word2vec",
    "word2vec-binary",
    "glove",
    "fvecs",
    "ivecs",
    "bvecs",
    "fbin",
    "u8bin",
    "i8bin",
    "safetensors",
    "hdf5",
)


@dataclass(frozen=True)
class ReadOptions:
    """Settles what a file leaves open. Whatever is not given is detected."""

    format: str | None = None
    """The file format, one of INPUT_FORMATS (`--input-format`)."""
    id_column: str | None = None
    """The column or array of ids, by name or by position from 0 (`--id-column`)."""
    vector_column: str | None = None
    """The column or array of vectors, or several: `x,y`, `d0:d63`, `emb_*` (`--vector-column`)."""
    encoding: str | None = None
    """The encoding of text that has no byte-order mark, such as cp1251 (`--encoding`)."""
    delimiter: str | None = None
    """The character between the cells of a CSV file, or `tab` (`--delimiter`)."""
    header: bool | None = None
    """Whether a text file starts with a header line (`--header`, `--no-header`)."""
    no_ids: bool = False
    """No column holds ids: number the rows (`--no-ids`)."""
    id_type: IdType | None = None
    """Convert the ids to `int` or to `str` (`--id-type`)."""

    def __post_init__(self) -> None:
        if self.format is not None and self.format not in INPUT_FORMATS:
            raise InputError(
                f"Unknown input format {self.format!r}. Choose one of: {', '.join(INPUT_FORMATS)}."
            )
        if self.id_type not in (None, "int", "str"):
            raise InputError(f"Unknown id type {self.id_type!r}. Choose int or str.")
        if self.no_ids and self.id_column is not None:
            raise InputError("Give --id-column or --no-ids, not both.")
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"The delimiter must be one character or tab, not {self.delimiter!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"Unknown encoding {self.encoding!r}. Examples: utf-8, cp1252, shift_jis."
                ) from None


@dataclass(frozen=True)
class Request:
    """The user's options, and what the caller knows besides."""

    options: ReadOptions = ReadOptions()
    role: Role = "items"
    id_type: IdType | None = None
    dim: int | None = None
    batch_bytes: int = 8 << 20
    ids_given: bool = False
    skip_numbers: bool = False
    """Only ids and metadata are wanted, so a text reader may yield vectors of no dimensions."""

    def batch_rows(self, dim: int) -> int:
        # The floor stands for a row's Python objects, which outweigh a very short vector.
        return max(1, self.batch_bytes // max(4 * dim, 128))
