"""A task's part of a build: it writes its rows as a segment that no manifest names yet.

Each attempt writes under a name of its own and takes no lock, so attempts can't harm each other,
or an index that has been committed. The driver's transaction removes the ones it does not adopt.
"""

from __future__ import annotations

import errno
import pickle
import socket
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from diskmips.errors import DiskMipsError, DuplicateIdError, InputError, StorageError
from diskmips.formats.options import Request
from diskmips.formats.tables.arrow import plain_values
from diskmips.formats.tables.values import column_metadata
from diskmips.items.batch import Batch, Source
from diskmips.items.ids import as_list, checked_ids
from diskmips.spark.columns import ID, ORIGIN, checked_batch
from diskmips.spark.executor import SHARING_ADVICE, task_cores
from diskmips.storage import disk
from diskmips.storage.manifest import Manifest
from diskmips.storage.snapshot import Snapshot
from diskmips.storage.transaction import SPILL, Transaction, unique_name
from diskmips.write.draft import Draft
from diskmips.write.id_lookup import show_id
from diskmips.write.settings import Settings

OUTCOME_SCHEMA = "outcome binary"
# Another attempt would meet these again.
_LASTING_ERRORS = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EDQUOT)


@dataclass(frozen=True)
class BuildTask:
    root: Path
    permit: Path
    """A file that exists only while the driver wants this build's segments."""
    manifest: Manifest
    memory: int
    metadata_names: list[str]

    @classmethod
    def permitted(cls, draft: Draft, metadata_names: list[str]) -> BuildTask:
        """On the driver. The permit goes with the spill, when the draft's transaction ends."""
        root, manifest = draft.snapshot.root, draft.snapshot.manifest
        permit = root / SPILL / f"permit-{unique_name()}"
        disk.write(permit, b"")
        return cls(root, permit, manifest, draft.settings.memory, metadata_names)

    def run(self, parts: Iterable[Any]) -> Iterator[Any]:
        """Takes rows in order of id. Gives one row: a manifest of its segments, or an error.

        An error that is returned reaches the user as itself. One that is raised makes Spark retry.
        """
        outcome: Manifest | DiskMipsError
        try:
            outcome = self._write(parts)
        except InputError as error:
            disk.remove(self.permit)  # The build is lost, so the other tasks can stop.
            outcome = error
        except DiskMipsError as error:
            outcome = error
        except OSError as error:
            if error.errno not in _LASTING_ERRORS:
                raise
            where = f" The executor on {socket.gethostname()} has to write there."
            outcome = disk.refusal(error, "write", self.root, where)
        yield pa.record_batch({"outcome": [pickle.dumps(outcome)]})

    def _write(self, parts: Iterable[Any]) -> Manifest:
        self._check_permit()
        settings = Settings.checked(self.memory, task_cores())
        draft = Draft(Transaction(self.root), Snapshot(self.root, self.manifest), settings)
        size = Request(batch_bytes=settings.batch_bytes).batch_rows(self.manifest.dim)
        pieces = (part.slice(at, size) for part in parts for at in range(0, len(part), size))
        draft.insert(Source(_distinct(map(self._batch, pieces))))
        return draft.snapshot.manifest

    def _check_permit(self) -> None:
        """Stops an attempt that has outlived its build, and one that sees another folder."""
        if not self.permit.exists():
            raise StorageError(
                f"The executor on {socket.gethostname()} sees no build in progress at {self.root}. "
                f"{SHARING_ADVICE}"
            )

    def _batch(self, part: Any) -> Batch:
        self._check_permit()
        batch = checked_batch(part, self.manifest)
        described = dict(zip(self.metadata_names, map(plain_values, part.columns[2:]), strict=True))
        return replace(
            batch,
            ids=checked_ids(plain_values(part.column(ID)), None, batch.place),
            metadata=column_metadata(described, batch.place) if described else None,
        )


def _distinct(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Sorted ids show a repeat at once. The builder would find it later, and give row numbers."""
    last: list[Any] = []
    for batch in batches:
        assert batch.ids is not None
        ids = np.array(last + as_list(batch.ids), object)
        for repeated in ids[1:][ids[1:] == ids[:-1]]:
            raise DuplicateIdError(
                f"The id {show_id(repeated)} is in more than one row of {ORIGIN}. "
                "Give each item its own id, or drop the repeats with dropDuplicates."
            )
        last = [ids[-1]]
        yield batch
