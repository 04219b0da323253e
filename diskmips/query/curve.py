"""The measured effort that a recall takes, for any k."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

KS = (1, 2, 4, 10, 20, 50, 100, 300, 1000)
TARGETS = (0.1, 0.5, 0.7, 0.8, 0.9, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999)


def _logit(recall: Any) -> Any:
    return np.log(recall) - np.log1p(-np.asarray(recall))


@dataclass(frozen=True)
class Curve:
    """`probes` and `slacks` have a row for each k and a column for each target. `least_scores`
    has, for each k, the lowest k-th score of any of the unit queries that were measured."""

    ks: list[int]
    targets: list[float]
    probes: list[list[int]]
    slacks: list[list[float]]
    least_scores: list[float]

    def _at(self, table: Any, k: float, recall: float) -> float:
        by_k = [np.interp(_logit(recall), _logit(self.targets), row) for row in table]
        return float(np.interp(math.log(k), np.log(self.ks), by_k))

    def probe(self, k: float, recall: float) -> int:
        # The probe grows more slowly than k, so beyond the last k in proportion is safe.
        beyond = max(1, k / self.ks[-1])
        return math.ceil(math.exp(self._at(np.log(self.probes), k, recall)) * beyond - 1e-6)

    def slack(self, k: float, recall: float) -> float:
        return self._at(self.slacks, k, recall)

    def usual_score(self, k: float) -> float:
        """A unit query whose k-th score is below this is unlike all that the curve speaks for."""
        least = float(np.interp(math.log(k), np.log(self.ks), self.least_scores))
        return least - abs(least) / 2
