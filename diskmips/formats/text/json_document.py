"""A JSON object of any size as Python values. Its long lists and maps wait in a scratch file."""

from __future__ import annotations

import marshal
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from itertools import islice
from typing import IO, Any

from diskmips.errors import InputError
from diskmips.formats.text import tagged_json
from diskmips.formats.text.decoding import Line
from diskmips.formats.text.json_scan import LongMember
from diskmips.limits import MAX_LINE_BYTES

_HEAD = 200
_PIECE_CHARS = 64 << 10


class _Long:
    """Holds only its first entries, which show its shape. `pieces` gives them all."""

    size: int
    pieces: Any


class LongList(_Long, list[Any]):
    pass


class LongMap(_Long, dict[str, Any]):
    pass


def size_of(collection: Any) -> int:
    return collection.size if isinstance(collection, _Long) else len(collection)


def entries(collection: Any) -> Iterator[tuple[Any, Any]]:
    """Every key of a map, or None for a list, with its value."""
    for piece in collection.pieces() if isinstance(collection, _Long) else [collection]:
        yield from piece.items() if isinstance(piece, dict) else ((None, v) for v in piece)


def too_wide(origin: str) -> InputError:
    return InputError(
        f"{origin} is one JSON object with more than {MAX_LINE_BYTES >> 20} MiB outside its long "
        "lists, which can't be read row by row. Save it as JSON Lines, or as an array of objects."
    )


class DocumentReader:
    def __init__(self, origin: str, resources: ExitStack) -> None:
        self._origin, self._resources = origin, resources
        self._held = 0

    @cached_property
    def _scratch(self) -> IO[bytes]:
        return self._resources.enter_context(tempfile.TemporaryFile(prefix="diskmips-"))

    def read(self, members: Iterator[Line | LongMember], is_object: bool = True) -> Any:
        pieces: list[str | int] = []  # Each is the text of some members, or its place in the file.
        long: dict[str, Any] = {}
        texts: list[str] = []
        count = size = total = 0
        for member in members:
            if isinstance(member, LongMember):
                long[member.key] = self.read(member.members, member.is_object)
                continue
            texts.append(member[1])
            count, size = count + 1, size + len(member[1])
            if size >= _PIECE_CHARS:
                pieces.append(self._kept(",".join(texts)))
                texts, size, total = [], 0, total + size
        pieces += [",".join(texts)] * bool(texts)

        def parsed() -> Iterator[Any]:
            for piece in pieces:
                text = piece if isinstance(piece, str) else self._fetched(piece)
                yield tagged_json.loads(f"{{{text}}}" if is_object else f"[{text}]", self._place)

        if long or all(isinstance(piece, str) for piece in pieces):
            if total > MAX_LINE_BYTES:
                raise too_wide(self._origin)
            return self._whole(parsed(), count, is_object, long)
        collection: Any = LongMap() if is_object else LongList()
        for piece in islice(parsed(), 24):
            (collection.update if is_object else collection.extend)(piece)
            if len(collection) >= _HEAD:
                break
        collection.size, collection.pieces = count, parsed
        return collection

    def _whole(self, pieces: Iterator[Any], count: int, is_object: bool, long: Any) -> Any:
        if not is_object:
            return [value for piece in pieces for value in piece]
        whole = {
            key: value
            for piece in pieces
            if isinstance(piece, dict)
            for key, value in piece.items()
        }
        if len(whole) < count:
            raise InputError(f"An object in {self._origin} has the same key twice. Drop one.")
        return whole | long

    def _kept(self, text: str) -> str | int:
        self._held += len(text)
        if self._held <= MAX_LINE_BYTES:
            return text
        place = self._scratch.seek(0, 2)
        marshal.dump(text, self._scratch)
        return place

    def _fetched(self, place: int) -> str:
        self._scratch.seek(place)
        return str(marshal.load(self._scratch))

    def _place(self, _: int) -> str:
        return self._origin
