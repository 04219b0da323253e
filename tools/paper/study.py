"""The measurements of one data set, each made when first asked for and then kept in a file."""

import json
import statistics
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from diskmips.evaluation.curves import ProbeCurve
from diskmips.schemes import SCHEMES
from diskmips.schemes.hashed.scheme import HashScheme
from diskmips.schemes.hashed.variants import RangeLSH
from diskmips.schemes.scheme import Scheme
from tools.bench import CACHE
from tools.bench.datasets import Dataset
from tools.bench.report import note

from . import TARGET, real
from .direct import Run, Workload, direct_runs

SEEDS = 5
RANGE_COUNTS = (4, 16, 32, 64, 128, 256)
EPSILONS = (0.0, 0.2, 0.4, 0.6)
# The paper's Figure 3 has 32 bits, and compares partitions at these numbers of ranges.
FIGURE_3_BITS, PARTITIONED = 32, (32, 128)


def hash_schemes(bits: int) -> list[HashScheme]:
    return [kind(bits=bits) for kind in SCHEMES.values() if issubclass(kind, HashScheme)]


def ranged(ranges: int, partition: str = "percentile") -> RangeLSH:
    return RangeLSH(bits=FIGURE_3_BITS, ranges=ranges, partition=partition)


class Study:
    def __init__(self, data: Dataset, resume: bool) -> None:
        self.name, self.work = data.name, Workload(data)
        self._path = CACHE / "paper" / f"{data.key}.json"
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._kept = json.loads(self._path.read_text()) if resume and self._path.exists() else {}

    def kept(self, key: str, measure: Callable[[], Any]) -> Any:
        if key not in self._kept:
            note(f"{self.name}: {key}")
            self._kept[key] = measure()
            partial = self._path.with_suffix(".partial")
            partial.write_text(json.dumps(self._kept))
            partial.replace(self._path)
        return self._kept[key]

    def runs(self, scheme: Scheme) -> list[Run]:
        """One for each seed, but `learned` gets one real index."""

        def measure() -> list[dict[str, Any]]:
            if isinstance(scheme, HashScheme):
                return [asdict(run) for run in direct_runs(self.work, scheme, range(SEEDS))]
            return [asdict(real.real_run(self.work, scheme))]

        return [
            Run(**{**run, "curve": ProbeCurve(**run["curve"])})
            for run in self.kept(f"{scheme}, {SEEDS} seeds", measure)
        ]

    def probed(self, scheme: Scheme) -> float:
        """Items probed for the target recall: the median over the seeds."""
        return statistics.median(run.curve.probed_at(TARGET) for run in self.runs(scheme))

    def curve(self, scheme: Scheme) -> ProbeCurve:
        """The median over the seeds at each budget."""
        points = np.median([(run.curve.probed, run.curve.recall) for run in self.runs(scheme)], 0)
        return ProbeCurve(*points.tolist())
