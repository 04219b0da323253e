"""Every file format, described once: how it is known, and what reads and writes it."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Handler = str | Callable[..., Any]
"""A function, or its name within this package: a format then costs nothing until it is met."""


@dataclass(frozen=True)
class Format:
    """`reader(file, request)` gives a Table. `writer(file, source, target)` exports items."""

    name: str
    suffixes: tuple[str, ...]
    reader: Handler
    magic: tuple[bytes, ...] = ()
    writer: Handler | None = None
    starts_with_count: bool = False
    """The first bytes are a number, which could spell anything, so the extension decides."""


def _counted(name: str, reader: str) -> Format:
    return Format(name, (f".{name}",), f"readers.{reader}", starts_with_count=True)


# fmt: off
FORMATS = [
    Format("npy", (".npy",), "readers.numpy_files:read_npy", (b"\x93NUMPY",), "export:write_npy"),
    Format("npz", (".npz",), "readers.numpy_files:read_npz", (b"PK\x03\x04",), "export:write_npz"),
    Format("parquet", (".parquet", ".pq"), "readers.arrow_files:read_parquet",
           (b"PAR1\x15",), "export.arrow:write_arrow"),
    Format("arrow", (".arrow", ".arrows", ".feather", ".ipc"), "readers.arrow_files:read_arrow",
           (b"ARROW1\0\0", b"\xff\xff\xff\xff"), "export.arrow:write_arrow"),
    Format("csv", (".csv",), "readers.csv_files:read_csv", (), "export:write_delimited"),
    Format("tsv", (".tsv", ".tab"), "readers.csv_files:read_csv", (), "export:write_delimited"),
    Format("xlsx", (".xlsx", ".xlsm"), "readers.excel_files:read_xlsx"),
    Format("jsonl", (".jsonl", ".ndjson"), "readers.json_files:read_json",
           (), "export:write_jsonl"),
    Format("json", (".json",), "readers.json_files:read_json"),
    Format("word2vec", (".vec", ".word2vec"), "readers.word_files:read_word_text"),
    Format("word2vec-binary", (), "readers.word_files:read_word_binary"),
    Format("glove", (".glove",), "readers.word_files:read_word_text"),
    *(_counted(name, "benchmark_files:read_vecs") for name in ("fvecs", "ivecs", "bvecs")),
    *(_counted(name, "benchmark_files:read_bin") for name in ("fbin", "u8bin", "i8bin")),
    _counted("safetensors", "safetensors_files:read_safetensors"),
    Format("hdf5", (".h5", ".hdf5"), "readers.hdf5_files:read_hdf5", (b"\x89HDF\r\n",)),
]
# fmt: on


def format_named(name: str | None) -> Format | None:
    return next((known for known in FORMATS if known.name == name), None)


def format_of_suffix(suffix: str) -> Format | None:
    return next((known for known in FORMATS if suffix in known.suffixes), None)


def format_of_magic(head: bytes) -> Format | None:
    return next((known for known in FORMATS if head.startswith(known.magic)), None)


def load(handler: Handler) -> Callable[..., Any]:
    return handler if callable(handler) else pkgutil.resolve_name(f"{__package__}.{handler}")
