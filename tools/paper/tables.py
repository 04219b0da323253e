"""The tables of docs/paper.md. Each function gives the rows of one."""

import statistics
from collections.abc import Callable, Sequence

import numpy as np

from diskmips import L2ALSH, Learned, RangeL2ALSH, RangeLSH, SimpleLSH, theory
from diskmips.schemes.hashed.scheme import HashScheme
from tools.bench.report import Row

from . import BITS, published, real
from .study import EPSILONS, PARTITIONED, RANGE_COUNTS, Study, hash_schemes, ranged

Studies = Sequence[Study]
# A ratio nearer to 1 than this counts as no difference.
ALIKE = 1.25
APPROXIMATION = 0.5


def probed(studies: Studies) -> list[Row]:
    return [
        {
            "set": study.name,
            "bits": bits,
            **{scheme.name: study.probed(scheme) for scheme in hash_schemes(bits)},
            "learned": study.probed(Learned()),
        }
        for study in studies
        for bits in BITS
    ]


def _gains(study: Study, plain: type[HashScheme], ranging: type[HashScheme]) -> list[float]:
    return [study.probed(plain(bits=bits)) / study.probed(ranging(bits=bits)) for bits in BITS]


def gains(studies: Studies) -> list[Row]:
    by_set = {study.name: _gains(study, SimpleLSH, RangeLSH) for study in studies}
    for name, pairs in published.PAPER.items():
        by_set[f"{name} (the paper)"] = [simple / ranging for simple, ranging in pairs]
    return [
        {"set": name, **{f"{bits} bits": f"{g:.1f}x" for bits, g in zip(BITS, own, strict=True)}}
        for name, own in by_set.items()
    ]


def by_ranges(studies: Studies) -> list[Row]:
    counts = (1, *RANGE_COUNTS)
    return [
        {
            "set": study.name,
            **{str(n): study.probed(ranged(n) if n > 1 else SimpleLSH()) for n in counts},
        }
        for study in studies
    ]


def by_partition(studies: Studies) -> list[Row]:
    return [
        {
            "set": study.name,
            **{
                f"{partition}, {count}": study.probed(ranged(count, partition))
                for count in PARTITIONED
                for partition in ("percentile", "uniform", "geometric")
            },
        }
        for study in studies
    ]


def by_epsilon(studies: Studies) -> list[Row]:
    return [
        {"set": study.name, **{f"ε = {e:g}": study.probed(RangeLSH(epsilon=e)) for e in EPSILONS}}
        for study in studies
    ]


def _balance(study: Study, scheme: HashScheme) -> tuple[int, int]:
    runs = study.runs(scheme)
    return (
        statistics.median_low(run.buckets for run in runs),
        statistics.median_low(run.largest_bucket for run in runs),
    )


def balance(studies: Studies) -> list[Row]:
    return [
        {
            "set": study.name,
            "items": len(study.work.norms),
            **{
                f"{scheme.name}: {label}": value
                for scheme in (SimpleLSH(), RangeLSH())
                for label, value in zip(
                    ("buckets", "largest"), _balance(study, scheme), strict=True
                )
            },
        }
        for study in studies
    ]


# Each claim: what is measured, the ratios that it gives on a set, and what all of them must pass.
CLAIMS: dict[str, tuple[str, Callable[[Study], list[float]], Callable[[float], bool]]] = {
    "Ranging beats Simple-LSH": (
        "simple-lsh / range-lsh",
        lambda s: _gains(s, SimpleLSH, RangeLSH),
        lambda ratio: ratio > ALIKE,
    ),
    "Ranging helps L2-ALSH": (
        "l2-alsh / range-l2-alsh",
        lambda s: _gains(s, L2ALSH, RangeL2ALSH),
        lambda ratio: ratio > ALIKE,
    ),
    "Uniform is about as good as percentile": (
        "uniform / percentile",
        lambda s: [s.probed(ranged(n, "uniform")) / s.probed(ranged(n)) for n in PARTITIONED],
        lambda ratio: ratio < ALIKE,
    ),
    "Gains level off with more ranges": (
        "128 ranges / 256 ranges",
        lambda s: [s.probed(ranged(128)) / s.probed(ranged(256))],
        lambda ratio: ratio < ALIKE,
    ),
    "Buckets are better balanced": (
        "largest bucket, simple-lsh / range-lsh",
        lambda s: [_balance(s, SimpleLSH())[1] / _balance(s, RangeLSH())[1]],
        lambda ratio: ratio > ALIKE,
    ),
}


def claims(studies: Studies) -> list[Row]:
    rows = []
    for claim, (measure, ratios_of, passes) in CLAIMS.items():
        row = {"claim": claim, "ratio": measure}
        for study in studies:
            ratios = ratios_of(study)
            ends = dict.fromkeys(
                f"{ratio:,.{0 if ratio >= 10 else 2}f}" for ratio in (min(ratios), max(ratios))
            )
            verdict = "holds" if all(map(passes, ratios)) else "**does not hold**"
            row[study.name] = f"{verdict}: {' to '.join(ends)}"
        rows.append(row)
    return rows


def theorem(studies: Studies) -> list[Row]:
    rows = []
    for study in studies:
        s0 = float(np.median(study.work.best_scores))
        for count in (4, 64):
            found = theory.theorem_conditions(study.work.norms, count, s0, APPROXIMATION)
            rows.append(
                {
                    "set": study.name,
                    "ranges": count,
                    "ρ": found.rho,
                    "ρ*": found.rho_star,
                    "α": found.alpha,
                    "limit on α": found.alpha_limit,
                    "conditions met": "yes" if found.holds else "no",
                }
            )
    return rows


def against_real_indexes(studies: Studies) -> list[Row]:
    study = min(studies, key=lambda study: study.work.data.vectors.size)
    return [
        {
            "set": study.name,
            "scheme": f"{scheme.name}, {getattr(scheme, 'partition', 'one range')}",
            **study.kept(f"check {scheme}", lambda s=scheme: real.check_direct(study.work, s)),
        }
        for scheme in (*hash_schemes(32), ranged(32, "uniform"), ranged(32, "geometric"))
    ]


def speed(studies: Studies) -> list[Row]:
    rows = []
    for study in studies:
        timed = real.single_query_speed(study.work)
        rows.append(
            {
                "set": study.name,
                "probe": timed["probe"],
                "recall": timed["recall"],
                "range-lsh, µs": timed["range-lsh"],
                "NumPy scan, µs": timed["scan"],
                "faster by": f"{timed['scan'] / timed['range-lsh']:.1f}x",
                "than the product alone": f"{timed['product'] / timed['range-lsh']:.1f}x",
            }
        )
    return rows
