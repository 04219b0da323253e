"""Removes the objects of earlier states, once readers have had time to finish fetching them.

An object's own date says when it was uploaded, not when it fell out of use. So the store keeps a
list of the objects that the manifest does not name, each with the time when that was first seen.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Collection

import msgpack

from diskmips.remote.download import request_pool
from diskmips.remote.store import Store

RETIRED = "retired.msgpack"


class Retired:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._since: dict[str, float] = {}
        # A list that is lost or damaged only makes the periods start again.
        with contextlib.suppress(ValueError, TypeError, AttributeError, msgpack.UnpackException):
            stored = msgpack.unpackb(store.read_if_there(RETIRED) or b"")
            self._since = {name: float(since) for name, since in stored.items()}

    def reinstate(self, names: Collection[str]) -> None:
        """Call before a manifest names them again, so that their next period starts afresh."""
        self._save({name: since for name, since in self._since.items() if name not in names})

    def sweep(self, unnamed: Collection[str], grace: float) -> int:
        """Note these objects, remove those whose period is over, and return how many went."""
        now = time.time()
        since = {name: min(self._since.get(name, now), now) for name in unnamed}
        due = {name for name in unnamed if now - since[name] >= grace}
        with request_pool() as pool:
            list(pool.map(self._store.remove, due))
        self._save({name: since[name] for name in unnamed if name not in due})
        return len(due)

    def _save(self, since: dict[str, float]) -> None:
        if since != self._since:
            self._store.write(RETIRED, msgpack.packb(since))
            self._since = since
