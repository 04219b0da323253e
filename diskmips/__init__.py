"""A persistent on-disk index for maximum inner product search.

>>> index = diskmips.build("items.dmips", vectors)  # doctest: +SKIP
>>> index.search(queries, k=10).ids  # doctest: +SKIP
"""

import importlib
from types import ModuleType

from diskmips.errors import (
    ClosedIndexError,
    ConditionWarning,
    DamagedIndexError,
    DiskMipsError,
    DuplicateIdError,
    IndexExistsError,
    IndexLockedError,
    IndexNotFoundError,
    InputError,
    InputTypeError,
    MissingExtraError,
    NewerFormatError,
    NoSuchQueryError,
    SourceNotFoundError,
    StorageError,
    UnknownIdError,
)
from diskmips.formats.options import ReadOptions
from diskmips.index import Index, build, open
from diskmips.items.hints import InputWarning
from diskmips.query.hits import Hits
from diskmips.remote.publication import Publication
from diskmips.schemes.hashed.variants import L2ALSH, RangeL2ALSH, RangeLSH, SignALSH, SimpleLSH
from diskmips.schemes.learned.scheme import Learned

__version__ = "0.1.0"

__all__ = [
    "L2ALSH",
    "ClosedIndexError",
    "ConditionWarning",
    "DamagedIndexError",
    "DiskMipsError",
    "DuplicateIdError",
    "Hits",
    "Index",
    "IndexExistsError",
    "IndexLockedError",
    "IndexNotFoundError",
    "InputError",
    "InputTypeError",
    "InputWarning",
    "Learned",
    "MissingExtraError",
    "NewerFormatError",
    "NoSuchQueryError",
    "Publication",
    "RangeL2ALSH",
    "RangeLSH",
    "ReadOptions",
    "SignALSH",
    "SimpleLSH",
    "SourceNotFoundError",
    "StorageError",
    "UnknownIdError",
    "build",
    "open",
]


def __getattr__(name: str) -> ModuleType:
    """`diskmips.spark` loads on first use, as it needs an extra."""
    if name in ("spark", "theory"):
        return importlib.import_module(f"diskmips.{name}")
    raise AttributeError(f"module 'diskmips' has no attribute {name!r}")
