"""The paper's schemes, written out item by item with none of the product's scheme code."""

import functools
import math

import numpy as np

from diskmips import theory
from diskmips.storage.snapshot import Snapshot


def ranges_of(scheme, norms):
    count, partition = getattr(scheme, "ranges", 1), getattr(scheme, "partition", "percentile")
    if partition == "percentile":
        ranks = np.argsort(np.argsort(-norms, kind="stable"))
        return ranks * count // len(norms)
    space = np.linspace if partition == "uniform" else np.geomspace
    inner_edges = space(norms.max(), norms.min(), count + 1)[1:-1]
    return (norms[:, None] <= inner_edges).sum(axis=1)


def _transforms(scheme, x, q):
    if scheme.name in ("simple-lsh", "range-lsh"):
        return [*x, math.sqrt(max(1 - x @ x, 0))], [*q, 0]
    x = scheme.U * x
    powers = np.linalg.norm(x) ** (2.0 ** np.arange(1, scheme.m + 1))
    if scheme.name == "sign-alsh":
        return [*x, *(0.5 - powers)], [*q, *[0] * scheme.m]
    return [*x, *powers], [*q, *[0.5] * scheme.m]


@functools.cache
def _s_hat(scheme, share):
    """For U_j = 1, when that share of the hashes match."""
    missed = (1 - scheme.epsilon) * (1 - share)
    if scheme.name in ("simple-lsh", "range-lsh"):
        return math.cos(math.pi * missed)
    rest = scheme.m / 4 + scheme.U ** (2 ** (scheme.m + 1))
    if scheme.name == "sign-alsh":
        return math.cos(math.pi * missed) * math.sqrt(rest) / scheme.U
    return (1 + rest - theory.l2_distance(1 - missed, scheme.r) ** 2) / (2 * scheme.U)


def rank_items(path, scheme, segments, query):
    """Each item's best ŝ over the tables, its bucket in each, and whether one is the query's."""
    hashes = scheme.bits - math.ceil(math.log2(getattr(scheme, "ranges", 1)))
    drawn = Snapshot.latest(path).transform.array("<f4", (-1,))
    drawn = drawn.reshape(scheme.tables, hashes, -1).astype(float)
    normals, offsets = drawn[..., :-1], drawn[..., -1]

    def hashed(point):
        if "l2" in scheme.name:
            return np.floor((normals @ point + offsets) / scheme.r).astype(int)
        return normals @ point >= 0

    unit = query / np.linalg.norm(query.astype(float))
    estimates, buckets, collides = [], [], []
    for place, vectors in enumerate(segments):
        norms = np.linalg.norm(vectors.astype(float), axis=1)
        numbers = ranges_of(scheme, norms)
        for vector, number in zip(vectors, numbers, strict=True):
            largest = norms[numbers == number].max()
            codes, asked = map(hashed, _transforms(scheme, vector / largest, unit))
            share = (codes == asked).mean(axis=1).max()
            estimates.append(largest * _s_hat(scheme, share))
            buckets.append([(place, number, code.tobytes()) for code in codes])
            collides.append(share == 1)
    return np.array(estimates), buckets, np.array(collides)


def probing_steps(index, query):
    """The ids that the index probes, bucket by bucket, but for the last one."""
    steps, seen = [], set()
    while len(seen) + 1 < len(index):
        probed = index.search(query, len(seen) + 1, probe=1).probed
        if probed == len(index):
            break
        # With k as large as the probe, every probed item is a hit.
        ids = set(index.search(query, probed, probe=1).ids.tolist())
        assert seen < ids and len(ids) == probed
        steps.append(sorted(ids - seen))
        seen = ids
    return steps
