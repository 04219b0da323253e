"""The handle that a build to a URL returns. The index may be far too large for the driver."""

from __future__ import annotations

import functools

from diskmips.index import Index
from diskmips.kernels.interface import Kernel
from diskmips.query.searcher import Searcher
from diskmips.remote.published import Published
from diskmips.storage.manifest import Manifest


class UnfetchedIndex(Index):
    """It knows its `path` and its length. Any other use fetches the index, as `open` would."""

    def __init__(self, home: Published, manifest: Manifest, kernel: Kernel) -> None:
        self._home, self.path = home, home.place()
        self._kernel, self._lock_timeout = kernel, 0.0
        self._count = sum(record.live for record in manifest.segments)

    @functools.cached_property
    def _current(self) -> Searcher | None:  # type: ignore[override]
        return Searcher(self._home.latest(), self._kernel)

    @property
    def _is_fetched(self) -> bool:
        return "_current" in vars(self)

    def __len__(self) -> int:
        return super().__len__() if self._is_fetched else self._count

    def __repr__(self) -> str:
        unfetched = f"<diskmips.Index {self.path}: {self._count:,} items, not fetched yet>"
        return super().__repr__() if self._is_fetched else unfetched
