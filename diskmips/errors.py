"""Every error the package raises. Each also derives from the built-in that fits."""

from __future__ import annotations

import importlib
from types import ModuleType


class DiskMipsError(Exception):
    """Base of all errors. The message names the cause, the place and the remedy."""


class InputError(DiskMipsError, ValueError):
    """A value, row or file that can't be taken."""


class InputTypeError(InputError, TypeError):
    """An argument, id or condition of the wrong type."""


class DuplicateIdError(InputError):
    """An id that was given twice, or that the index already holds."""


class UnknownIdError(DiskMipsError, KeyError):
    """An id that the index does not hold."""

    def __str__(self) -> str:
        # KeyError would print the message's repr.
        return Exception.__str__(self)


class NoSuchQueryError(DiskMipsError, IndexError):
    """A place beyond the end of a batch of hits."""


class SourceNotFoundError(DiskMipsError, FileNotFoundError):
    """An input file or folder that does not exist."""


class IndexNotFoundError(DiskMipsError, FileNotFoundError):
    """A path that holds no index."""


class IndexExistsError(DiskMipsError, FileExistsError):
    """A path that a build would have to destroy."""


class IndexLockedError(DiskMipsError, TimeoutError):
    """Another writer holds the index."""


class ClosedIndexError(DiskMipsError, ValueError):
    """A handle used after `close`."""


class StorageError(DiskMipsError, OSError):
    """The file system refused: a full disk, a read-only folder, a failed sync."""


class DamagedIndexError(StorageError):
    """A file of the index is missing, cut short or changed."""


class NewerFormatError(DiskMipsError, ValueError):
    """An index written by a newer release."""


class MissingExtraError(DiskMipsError, ImportError):
    """An optional dependency that is not installed."""


class ConditionWarning(UserWarning):
    """A condition that runs, but may not mean what it seems to, as when text looks like numbers."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed. "
            f"Install it with: pip install 'diskmips[{extra}]'"
        ) from error
