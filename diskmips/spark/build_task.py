"""A task's part of a build: it writes its rows as a segment that no manifest names yet.

Each attempt writes under a name of its own and takes no lock, so attempts can't harm each other,
or an index that has been committed. Those that the driver does not adopt are removed.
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

from diskmips.errors import DiskMipsError, DuplicateIdError, InputError
from diskmips.formats.options import ReadRequest
from diskmips.formats.tables.arrow import plain_values
from diskmips.formats.tables.values import column_metadata
from diskmips.items.batch import Batch, Source
from diskmips.items.ids import as_list, checked_ids
from diskmips.settings import Settings
from diskmips.spark.columns import ID, ORIGIN, checked_batch
from diskmips.spark.executor import is_out_of_address_space, out_of_address_space, task_cores
from diskmips.spark.session import binary_row
from diskmips.spark.sites import Site
from diskmips.storage import disk
from diskmips.storage.manifest import Manifest
from diskmips.storage.snapshot import Snapshot
from diskmips.storage.transaction import Transaction
from diskmips.write.draft import Draft
from diskmips.write.id_lookup import show_id

OUTCOME_SCHEMA = "outcome binary"
# Another attempt would meet these again.
_LASTING_ERRORS = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EDQUOT)


@dataclass(frozen=True)
class BuildTask:
    site: Site
    manifest: Manifest
    memory: int
    metadata_names: list[str]

    def run(self, parts: Iterable[Any]) -> Iterator[Any]:
        """Takes rows in order of id. Gives one row: a manifest of its segments, or an error.

        An error that is returned reaches the user as itself. One that is raised makes Spark retry.
        """
        outcome: Manifest | DiskMipsError
        try:
            outcome = self._write(parts)
        except InputError as error:
            self.site.revoke()  # The build is lost, so the other tasks can stop.
            outcome = error
        except (DiskMipsError, OSError, MemoryError) as error:
            outcome = _lasting(error)
        yield binary_row("outcome", pickle.dumps(outcome))

    def _write(self, parts: Iterable[Any]) -> Manifest:
        self.site.check_permit()
        settings = Settings.checked(self.memory, task_cores())
        size = ReadRequest(batch_bytes=settings.batch_bytes).batch_rows(self.manifest.dim)
        pieces = (part.slice(at, size) for part in parts for at in range(0, len(part), size))
        with self.site.workspace(self.manifest) as root:
            draft = Draft(Transaction(root), Snapshot(root, self.manifest), settings)
            draft.insert(Source(_distinct(map(self._batch, pieces))))
            self.site.deliver(draft.snapshot)
            return draft.snapshot.manifest

    def _batch(self, part: Any) -> Batch:
        self.site.check_permit()
        batch = checked_batch(part, self.manifest)
        described = dict(zip(self.metadata_names, map(plain_values, part.columns[2:]), strict=True))
        return replace(
            batch,
            ids=checked_ids(plain_values(part.column(ID)), None, batch.place),
            metadata=column_metadata(described, batch.place) if described else None,
        )


def _lasting(error: Exception) -> DiskMipsError:
    """The error for the user. One that another attempt may not meet is raised instead."""
    code = getattr(error, "errno", None)
    if is_out_of_address_space(error):
        return out_of_address_space("Raise the limit, or lower memory, or ask for more segments.")
    if isinstance(error, DiskMipsError) and code != errno.EIO:
        return error
    if not isinstance(error, OSError) or code not in _LASTING_ERRORS:
        raise error
    where = f" The executor on {socket.gethostname()} has to write there."
    return disk.refusal(error, "write", Path("its segment"), where)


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
