"""Tells URLs from paths, and keeps credentials out of everything that is shown."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from typing import Self
from urllib.parse import quote, unquote, unquote_to_bytes

from diskmips.errors import InputError, InputTypeError

StorageOptions = Mapping[str, object]
"""Keyword arguments for the fsspec file system of a URL, such as an endpoint or keys."""

_SCHEME = r"[A-Za-z][A-Za-z0-9+.-]+"
_URL = re.compile(rf"({_SCHEME})://")
# With one slash too, which is what a Path makes of a URL.
_URL_IN_TEXT = re.compile(rf"(?<![A-Za-z0-9+.-]){_SCHEME}:/[^\s'\"]+")
# A password may hold a slash, as AWS's secret keys do. Digits and a slash are a port.
_LOGIN = re.compile(r"(?:(?<=://)|(?<=:/)(?!/))(?:[^/@:]*:(?!\d*/)[^@]*@)?(?:[^/]*@)?")
# In an object's name a question mark is a wildcard, so only one with a value starts a query.
_QUERY = re.compile(r"\?[^?/]*=.*", re.DOTALL)
# Azure spells a container as if it were a user.
_CONTAINER = re.compile(r"(?:abfss?|wasbs?|az)://[a-z0-9$-]+@")
_SECRET_NAME = re.compile(r"key|secret|token|passw|credential|connection_string|auth|cookie", re.I)
_SHORTEST_SECRET = 4
_HIDDEN = "***"


def is_url(path: object) -> bool:
    return isinstance(path, str) and _URL.match(path) is not None


def local_path(path: str) -> str:
    """The path that a `file://` URL stands for. Anything else is returned as it is."""
    if path[:7].lower() != "file://":
        return path
    return os.fsdecode(unquote_to_bytes(os.fsencode(re.sub("^localhost/", "/", path[7:]))))


def located(path: str | os.PathLike[str], options: StorageOptions | None = None) -> str:
    """A `Url` for a store's URL, and a plain path for anything else, `file://` included."""
    name = local_path(os.fsdecode(path))
    return Url(name, options) if is_url(name) else name


def without_credentials(text: str) -> str:
    """A message, with the login and the query taken out of each URL in it.

    One in quotes is an id or a value from the user's data, and is left whole.
    """

    def cleaned(found: re.Match[str]) -> str:
        return found[0] if text.endswith("'", 0, found.start()) else _shown(found[0])

    return _URL_IN_TEXT.sub(cleaned, text)


def _shown(url: str) -> str:
    url = _QUERY.sub("", url)
    return url if _CONTAINER.match(url) else _LOGIN.sub("", url, count=1)


class Url(str):
    """As a string it holds no credentials, so it can go into any message. `full` does."""

    full: str
    options: dict[str, object]

    def __new__(cls, url: str, options: StorageOptions | None = None) -> Self:
        if isinstance(url, Url):
            options = url.options if options is None else options
            url = url.full
        if not isinstance(options, Mapping | None):
            raise InputTypeError(f"storage_options must be a dict, not {type(options).__name__}.")
        self = super().__new__(cls, _shown(url))
        self.full, self.options = url, dict(options or {})
        if "\0" in url or not self.partition("://")[2]:
            raise InputError(f"{self!r} names no place.")
        return self

    def __reduce__(self) -> tuple[type[Url], tuple[str, dict[str, object]]]:
        return Url, (self.full, self.options)

    def __truediv__(self, name: str) -> Url:
        """What lies at `name` below this URL. A query, such as a signature, is kept."""
        if not name:
            return self
        query = "".join(_QUERY.findall(self.full))
        name = quote(name) if self.is_http else name
        return Url(f"{self.full.removesuffix(query).rstrip('/')}/{name}{query}", self.options)

    @property
    def parent(self) -> Url | None:
        """None for a bucket or a host."""
        query = "".join(_QUERY.findall(self.full))
        above = self.full.removesuffix(query).rstrip("/").rpartition("/")[0]
        return Url(above + query, self.options) if self.rstrip("/").count("/") > 2 else None

    @property
    def scheme(self) -> str:
        return self.partition(":")[0].lower()

    @property
    def is_http(self) -> bool:
        return self.scheme in ("http", "https")

    def scrubbed(self, text: str) -> str:
        """Another library's message, without any credential that it may have been given."""
        text = _URL_IN_TEXT.sub(lambda found: _shown(found[0]), text)
        for secret in sorted(set(self._secrets()), key=len, reverse=True):
            if len(secret) >= _SHORTEST_SECRET:
                text = text.replace(secret, _HIDDEN)
        return text

    def _secrets(self) -> Iterator[str]:
        login = "" if _CONTAINER.match(self.full) else _LOGIN.findall(self.full)[0]
        query = "".join(_QUERY.findall(self.full))
        for part in [*re.split("[:@]", login), *re.findall("=([^&]*)", query)]:
            yield from (part, unquote(part))
        yield from _secret_values(self.options)
        yield from _secret_values(os.environ)


def _secret_values(value: object, is_secret: bool = False) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _secret_values(inner, is_secret or bool(_SECRET_NAME.search(str(name))))
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _secret_values(inner, is_secret)
    elif is_secret and isinstance(value, str):
        yield value
