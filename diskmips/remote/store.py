"""What publishing and fetching need of the place at a URL."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from pathlib import Path

from diskmips.remote.urls import Url

PARTIAL = ".partial"
"""Ends the name under which an object is written, where it would not otherwise appear whole."""


class Store(ABC):
    """Objects are named by their path from the URL, and each appears whole or not at all.

    A missing object raises FileNotFoundError, and any other fault one of our own errors.
    """

    def __init__(self, url: Url) -> None:
        self.url = url

    @abstractmethod
    def read(self, name: str, start: int | None = None, end: int | None = None) -> bytes: ...

    @abstractmethod
    def size(self, name: str) -> int | None: ...

    @abstractmethod
    def top_names(self) -> set[str]:
        """The objects and folders that lie directly under the URL."""

    @abstractmethod
    def sizes_under(self, folder: str) -> dict[str, int]:
        """Every object below a folder, which need not exist."""

    @abstractmethod
    def upload(self, path: Path, name: str) -> None: ...

    @abstractmethod
    def write(self, name: str, data: bytes) -> None: ...

    @abstractmethod
    def remove(self, name: str) -> None:
        """An object that is already gone is passed over."""

    def exclusive(self) -> contextlib.AbstractContextManager[object]:
        """Keeps other writers out, where the store has locks."""
        return contextlib.nullcontext()

    def read_if_there(self, name: str) -> bytes | None:
        try:
            return self.read(name)
        except FileNotFoundError:
            return None

    def swap(self, name: str, old: bytes | None, new: bytes) -> bool:
        """Write `new` if the object still holds `old`, and return whether it then holds `new`.

        This version leaves a moment between looking and writing. A store may be able to close it.
        """
        if self.read_if_there(name) == old:
            self.write(name, new)
        return self.read_if_there(name) == new
