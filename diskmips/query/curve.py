"""The measured effort that a recall takes, for any k."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

KS = (1, 2, 4, 10, 20, 50, 100, 300, 1000)
TARGETS = (0.1, 0.5, 0.7, 0.8, 0.9, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999)
_SLOPE_TARGETS, _STEEPEST = (0.8, 0.99), 3


def _logit(recall: float) -> float:
    return math.log(recall / (1 - recall))


def _neighbours(
    points: Sequence[float], value: float, scale: Callable[[float], float]
) -> list[tuple[int, float]]:
    """The places of the points on either side of a value, with their weights on that scale."""
    above = bisect.bisect(points, value)
    if above in (0, len(points)):
        return [(max(above - 1, 0), 1.0)]
    low, high = scale(points[above - 1]), scale(points[above])
    weight = (scale(value) - low) / (high - low)
    return [(above - 1, 1 - weight), (above, weight)]


@dataclass(frozen=True)
class Curve:
    """`probes` and `slacks` have a row for each k and a column for each target."""

    ks: list[int]
    targets: list[float]
    probes: list[list[int]]
    slacks: list[list[float]]

    @classmethod
    def stored(cls, fields: dict[str, Any]) -> Curve:
        """Format 1 has one field more, which nothing needs."""
        return cls(fields["ks"], fields["targets"], fields["probes"], fields["slacks"])

    def _at(self, table: Any, k: float, recall: float, scale: Callable[[float], float]) -> float:
        rows = _neighbours(self.ks, k, math.log)
        columns = _neighbours(self.targets, recall, _logit)
        return sum(a * b * scale(table[row][column]) for row, a in rows for column, b in columns)

    def probe(self, k: float, recall: float) -> int:
        # The probe grows more slowly than k, so beyond the last k in proportion is safe.
        beyond = max(1, k / self.ks[-1])
        return math.ceil(math.exp(self._at(self.probes, k, recall, math.log)) * beyond - 1e-6)

    def slack(self, k: float, recall: float) -> float:
        return self._at(self.slacks, k, recall, float)

    def slope(self, k: float, items: int) -> float:
        """How fast the recall rises with the share of items probed, both as normal quantiles."""
        quantile = NormalDist().inv_cdf
        low, high = (min(self.probe(k, target), items) for target in _SLOPE_TARGETS)
        # Where the first bucket is enough, as among copies, nothing is known of harder queries.
        if low == 1:
            return 1.0
        rise = quantile(_SLOPE_TARGETS[1]) - quantile(_SLOPE_TARGETS[0])
        run = quantile(high / (items + 1)) - quantile(low / (items + 1))
        return rise / max(run, rise / _STEEPEST)
