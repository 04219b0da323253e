"""Recall against items probed: the curve on which the paper compares schemes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from diskmips.evaluation.truth import recalls
from diskmips.formats.sources import open_source
from diskmips.items.arrays import Array
from diskmips.query.hits import Hits
from diskmips.query.request import check_request
from diskmips.query.searcher import Searcher
from diskmips.schemes import SCHEMES
from diskmips.schemes.scheme import Scheme
from diskmips.settings import Settings
from diskmips.write import operations
from diskmips.write.operations import checked_choices

_GROWTH = 1.5
# Past this recall a step costs as much as a scan, and adds little to the picture.
_ENOUGH_RECALL = 0.98
_COLOURS = ("black", "C3", "C0", "C2", "C1", "C4")


def colour_of(scheme: str) -> str:
    return _COLOURS[list(SCHEMES).index(scheme) % len(_COLOURS)]


@dataclass(frozen=True)
class ProbeCurve:
    """Mean items probed and mean recall, at rising budgets. It ends at recall 1."""

    probed: list[float]
    recall: list[float]

    def probed_at(self, target: float) -> float:
        """Interpolated between the budgets on either side, on a logarithmic scale."""
        last = next(place for place, recall in enumerate(self.recall) if recall >= target)
        span = slice(max(last - 1, 0), last + 1)
        return math.exp(np.interp(target, self.recall[span], np.log(self.probed[span])))

    def draw(self, axes: Any, label: str, **style: Any) -> None:
        shown = slice(int(np.searchsorted(self.recall, _ENOUGH_RECALL)) + 1)
        axes.plot(self.probed[shown], self.recall[shown], label=label, **style)
        axes.set(xscale="log", ylim=(0, 1.02))
        axes.grid(True, alpha=0.3)


def build_for_probing(
    path: Path, vectors: Array, scheme: Scheme, seed: int = 0, threads: int | None = None
) -> Searcher:
    """Like `build`, less any calibration that `probe` never looks at."""
    settings = replace(Settings.checked(threads=threads), calibrated=scheme.calibration_sets_order)
    choices = checked_choices("ip", "float32", scheme, seed)
    with operations.creating(
        path, settings, dim=vectors.shape[1], overwrite=False, **choices
    ) as draft:
        draft.insert(open_source(vectors, batch_bytes=settings.batch_bytes))
        return Searcher(draft.commit(), settings.kernel)


def true_hits(searcher: Searcher, queries: Array, k: int, threads: int | None) -> Hits:
    return searcher.search(queries, check_request(k, None, None, True, None, threads))


def budgets(k: int, count: int) -> list[int]:
    """From k up to, but short of, all the items."""
    steps = math.ceil(math.log(count / k, _GROWTH))
    return sorted({int(k * _GROWTH**step) for step in range(steps)} - {count})


def probe_curve(searcher: Searcher, queries: Array, truth: Hits, threads: int | None) -> ProbeCurve:
    """A bucket is probed whole, so a search can probe many more items than its budget."""
    k, probed, recall = truth.scores.shape[1], [], []
    for budget in budgets(k, count := searcher.snapshot.count):
        hits = searcher.search(queries, check_request(k, None, budget, False, None, threads))
        probed.append(float(hits.probed.mean()))
        recall.append(float(recalls(hits, truth).mean()))
        if recall[-1] >= _ENOUGH_RECALL:
            break
    return ProbeCurve([*probed, float(count)], [*recall, 1.0])
