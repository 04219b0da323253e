"""The command that puts an index in an object store: `publish`."""

from typing import Annotated

import diskmips
from diskmips.cli.parameters import IndexPath, Quiet, UsageError, argument, option
from diskmips.cli.terminal import counted, note, size_text
from diskmips.remote.publication import DEFAULT_GRACE
from diskmips.remote.urls import is_url


def publish(
    path: IndexPath,
    url: Annotated[str, argument("URL", "Where to: s3://, gs://, az://, hdfs:// or a folder.")],
    *,
    grace: Annotated[
        float, option("--grace SECONDS", "How long the files of earlier states are kept.")
    ] = DEFAULT_GRACE,
    overwrite: Annotated[
        bool, option("--overwrite", "Replace later commits, or another index in a folder.")
    ] = False,
    quiet: Quiet = False,
) -> None:
    """Upload an index, or what has changed in it.

    The URL is usually like s3://bucket/items.dmips. INDEX may be a URL too, and a folder in
    place of the URL gets an ordinary copy, which can be changed.

    \b
    Example:
      diskmips publish items.dmips mirror.dmips
    """
    if not grace >= 0:
        raise UsageError(f"--grace must be 0 or more seconds, not {grace:g}.")
    index = diskmips.open(path, progress=not quiet)
    done = index.publish(url, grace=grace, overwrite=overwrite, progress=not quiet)
    removed = f" Removed {counted(done.removed_files, 'old file')}." * bool(done.removed_files)
    note(
        f"Published {counted(len(index), 'item')} to {done.url if is_url(url) else url}: sent "
        f"{counted(done.uploaded_files, 'file')}, {size_text(done.uploaded_bytes)} of "
        f"{size_text(done.total_bytes)}.{removed}",
        quiet,
    )
