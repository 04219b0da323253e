"""How a search is split: by queries alone, or by segments too. Manifests in, manifests out."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from diskmips.errors import InputError
from diskmips.query.request import Request
from diskmips.storage.manifest import Manifest, SegmentRecord

PLANS = ("auto", "queries", "segments")


def split(manifest: Manifest, plan: Any, cache: int) -> list[Manifest]:
    """The parts of an index that are searched apart. With one part there is nothing to merge."""
    if plan not in PLANS:
        raise InputError(f"plan must be one of {', '.join(map(repr, PLANS))}, not {plan!r}.")
    fits = size_of(manifest) <= cache
    if plan == "queries" or (plan == "auto" and fits) or not manifest.segments:
        return [manifest]
    # Each part costs a pass over the queries, so small segments share one.
    ranked = sorted(manifest.segments, key=_size, reverse=True)
    groups: list[list[SegmentRecord]] = []
    for record in ranked:
        if groups and sum(map(_size, [*groups[-1], record])) <= _size(ranked[0]):
            groups[-1].append(record)
        else:
            groups.append([record])
    return [replace(manifest, segments=group) for group in groups]


def request_for(part: Manifest, whole: Manifest, request: Request) -> Request:
    """A recall holds for each segment by itself, but a probe is a budget for all of them."""
    if request.probe is None or part is whole:
        return request
    own, total = (sum(record.live for record in each.segments) for each in (part, whole))
    return request._replace(probe=math.ceil(request.probe * own / total))


def size_of(manifest: Manifest) -> int:
    return sum(map(_size, manifest.segments))


def _size(record: SegmentRecord) -> int:
    return sum(file.size for file in record.all_files)
