"""URLs of folders and patterns to the objects that they stand for."""

from __future__ import annotations

import fnmatch
from collections.abc import Collection, Iterator

from diskmips.errors import SourceNotFoundError
from diskmips.formats.streams import is_data
from diskmips.remote.files import Listing, listing_of, matches_under
from diskmips.remote.urls import Url


def data_at(url: Url) -> Listing:
    """Without markers, checksums and hidden files, as in a local folder."""
    listing = listing_of(url)
    files = {name: file for name, file in listing.files.items() if _is_data(name)}
    if not files:
        raise SourceNotFoundError(f"There is no data file at {url}. Check the URL.")
    return listing._replace(files=files, hidden=sorted(listing.files.keys() - files.keys()))


def _is_data(name: str) -> bool:
    *folders, last = name.split("/")
    return not name or (is_data(last) and all(is_data(x) or "=" in x for x in folders))


def table_markers(listing: Listing, markers: Collection[str]) -> Iterator[tuple[str, str]]:
    """Each folder in or around the listing that holds one of those patterns, with the pattern."""
    if "" in listing.files:
        return
    for name in [*listing.files, *listing.hidden]:
        for marker in markers:
            if fnmatch.fnmatchcase(f"/{name}/", f"*/{marker}/*"):
                inner = f"/{name}".partition(f"/{marker.partition('/')[0]}/")[0]
                yield listing.root / inner.lstrip("/"), marker
    folder: Url | None = listing.root
    while folder is not None:
        yield from ((folder, marker) for marker in markers if matches_under(folder, marker))
        last = folder.rstrip("/").rpartition("/")[2]
        folder = folder.parent if last == "data" or "=" in last else None
