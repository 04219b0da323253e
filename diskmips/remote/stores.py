"""Which store serves a URL."""

from __future__ import annotations

from diskmips.remote.folder_store import FolderStore
from diskmips.remote.object_store import ObjectStore
from diskmips.remote.store import Store
from diskmips.remote.urls import Url


def store_at(url: Url) -> Store:
    return FolderStore(url) if url.scheme == "file" else ObjectStore(url)
