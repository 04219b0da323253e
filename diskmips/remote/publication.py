"""The public side of publishing, apart from the work so that it costs nothing to import."""

from __future__ import annotations

from dataclasses import dataclass

DEFAULT_GRACE = 24 * 3600.0
"""Seconds for which the files of an earlier state stay in the store."""


@dataclass(frozen=True)
class Publication:
    """What one call of `Index.publish` did.

    Attributes:
        url: Where the index now is, without any credentials.
        uploaded_files: How many files the store lacked, the manifest included.
        uploaded_bytes: Their size.
        total_bytes: The size of the whole index.
        removed_files: How many files of earlier states had outlived their grace period.

    Example:
        >>> first, again = index.publish("copy.dmips"), index.publish("copy.dmips")
        >>> first.uploaded_bytes > again.uploaded_bytes
        True
    """

    url: str
    uploaded_files: int
    uploaded_bytes: int
    total_bytes: int
    removed_files: int
