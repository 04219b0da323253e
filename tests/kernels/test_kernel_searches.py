"""Sketch, hash and exact searches, against their twins."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pytest
from kernel_cases import (
    DIMS,
    EDGE_SIZES,
    KERNELS,
    NATIVE,
    QUERY_COUNTS,
    TWIN,
    assert_same_hits,
    clustered,
    exclusions_of,
    hash_order,
    hashed_segment,
    learned_segment,
    masked,
    name_of,
    normal,
    plain_segment,
    random_codes,
    signs_for,
)

from diskmips.kernels.interface import (
    COUNT,
    PROBED,
    RERANKED,
    UNSETTLED,
    Frame,
    Plan,
    block_bytes,
)
from diskmips.kernels.stored import as_int8, dim_of
from diskmips.kernels.twin.transform import rotate

native_kernels = pytest.mark.parametrize("kernel", NATIVE, ids=name_of)
all_kernels = pytest.mark.parametrize("kernel", KERNELS, ids=name_of)
methods = pytest.mark.parametrize("method", ["sketch", "hash", "exact"])
MANY_SIZES = tuple(1 + size * 7 % 23 for size in range(150))


@dataclass(frozen=True)
class Case:
    method: str
    segments: list
    hashing: tuple = (1, 1, 1, 0)
    """Tables, words, bits a hash, required cells."""

    @property
    def dim(self):
        return dim_of(self.segments[0].vectors)

    def bind(self, kernel):
        signs = signs_for(self.dim) if self.method == "sketch" else None
        order = hash_order(self.segments, *self.hashing) if self.method == "hash" else None
        return kernel.bind(self.dim, self.segments, signs, order)

    def codes(self, count):
        return random_codes((count, *self.hashing[:2])) if self.method == "hash" else None

    def plan(self, budgets, slack=1.0, recall=0.0, witnesses=10):
        if self.method == "exact":
            return Plan()
        budgets = np.array([sum(budgets)] if self.method == "hash" else budgets)
        return Plan(budgets, slack, recall, np.full(len(budgets), 1.5), witnesses)

    def search(self, kernel, queries, k, plan, **filters):
        return self.bind(kernel).search(
            queries, k, plan, 1, codes=self.codes(len(queries)), **filters
        )

    def check(self, kernel, queries, k, plan, **filters):
        found, expected = (self.search(x, queries, k, plan, **filters) for x in (kernel, TWIN))
        assert_same_hits(found, expected, self.segments, queries)
        # An exact walk stops at the end of a chunk, and the twin's chunks are larger.
        columns = [COUNT] if self.method == "exact" else [COUNT, PROBED, UNSETTLED]
        np.testing.assert_array_equal(found.stats[:, columns], expected.stats[:, columns])
        return found, expected


@functools.cache
def segment_of(method, sizes, dim, dtype="float32", seed=0, scale=1):
    vectors = clustered(sizes, dim, dtype, seed) * scale
    if method == "sketch":
        return learned_segment(vectors, sizes)
    if method == "hash":
        return hashed_segment(vectors, [sizes[:2], (), sizes[2:]])
    return plain_segment(vectors)


def three_segments(method):
    """They differ in scale, storage and kind of label."""
    first = segment_of(method, MANY_SIZES, 24)
    second = segment_of(method, tuple(EDGE_SIZES), 24, "float16", seed=2)
    third = segment_of(method, (3, 30, 1), 24, seed=4, scale=2)
    ids = np.iinfo(np.int64).min + np.arange(len(second.vectors)) * (1 << 54)
    return Case(method, [first, replace(second, ids=ids), replace(third, first_label=-100)])


@native_kernels
@methods
@pytest.mark.parametrize("dim", DIMS)
def test_every_dimension_and_bucket_size(kernel, method, dim):
    sizes = tuple(EDGE_SIZES if dim < 1000 else EDGE_SIZES[:4])
    case = Case(method, [segment_of(method, sizes, dim)])
    for budget in (sum(sizes) // 3, sum(sizes)):
        case.check(kernel, normal(5, dim), 10, case.plan([budget]))


@native_kernels
@methods
@pytest.mark.parametrize("dim", [3, 9, 100])
def test_float16(kernel, method, dim):
    case = Case(method, [segment_of(method, tuple(EDGE_SIZES), dim, "float16")])
    for count in (1, 5):
        case.check(kernel, normal(count, dim), 10, case.plan([500]))


@native_kernels
@methods
@pytest.mark.parametrize("dim", [1, 4, 9, 300])
def test_int8(kernel, method, dim):
    segment = segment_of(method, tuple(EDGE_SIZES), dim)
    vectors = segment.vectors.copy()
    vectors[::50] = np.abs(np.rint(60 * vectors[::50])).clip(max=255)
    bounds = np.full(len(segment.norm_bounds), 256.0 * dim)
    case = Case(method, [replace(segment, vectors=as_int8(vectors), norm_bounds=bounds)])
    for count in (1, 5):
        case.check(kernel, normal(count, dim), 10, case.plan([500]))


@native_kernels
@pytest.mark.parametrize("recall", [0, 0.99])
@pytest.mark.parametrize("copies", [1, 400])
def test_a_long_round_of_one_query_is_shared_among_threads(kernel, recall, copies):
    sizes = (400,) * 60
    vectors = np.tile(clustered(sizes, 256)[::copies], (copies, 1))
    case, query = Case("sketch", [learned_segment(vectors, sizes)]), normal(1, 256)
    view, plan = case.bind(kernel), case.plan([20_000], 2.5, recall)
    alone = view.search(query, 10, plan, 1)
    np.testing.assert_allclose(alone.scores, case.search(TWIN, query, 10, plan).scores)
    for threads in (2, 9):
        for whole, shared in zip(alone, view.search(query, 10, plan, threads), strict=True):
            np.testing.assert_array_equal(whole, shared)


@all_kernels
@pytest.mark.parametrize("count", [1, 3])
def test_every_finite_float16_is_read_exactly(kernel, count):
    halves = np.arange(1 << 16, dtype=np.uint16).view(np.float16)
    halves = halves[np.isfinite(halves)].reshape(-1, 32)
    view = kernel.bind(32, [plain_segment(halves)])
    # A power of two for each column, so that the sums are exact too.
    queries = np.tile(np.float32(2) ** (np.arange(32, dtype=np.float32) % 7), (count, 1))
    found = view.search(queries, len(halves), Plan(), 1)
    np.testing.assert_array_equal(found.scores[0], np.sort(halves @ queries[0].astype(float))[::-1])


@native_kernels
@methods
@pytest.mark.parametrize("count", [0, *QUERY_COUNTS])
def test_every_number_of_queries(kernel, method, count):
    case = Case(method, [segment_of(method, MANY_SIZES, 24)])
    case.check(kernel, normal(count, 24), 10, case.plan([200]))


@native_kernels
@methods
@pytest.mark.parametrize("k", [1, 2, 16, 17, 192, 193, 500, 3000])
@pytest.mark.parametrize("budgets", [[1], [700], [300, 17, 5], [1 << 60]], ids=str)
def test_several_segments(kernel, method, k, budgets):
    case = three_segments(method)
    case.check(kernel, normal(5, 24), k, case.plan(budgets))


@native_kernels
@pytest.mark.parametrize("dim", DIMS[1:])
@pytest.mark.parametrize("slack", [0, 2.5])
def test_sketches_shortlist_the_same_items(kernel, dim, slack):
    """With no slack the hits are the k best estimates, so one wrong sum shows."""
    case = Case("sketch", [segment_of("sketch", (33, 49), dim)])
    for count in (1, 2, 3, 4):
        found, expected = case.check(kernel, normal(count, dim), 20, case.plan([82], slack))
        np.testing.assert_array_equal(found.stats[:, RERANKED], expected.stats[:, RERANKED])


@all_kernels
@pytest.mark.parametrize("dim", [8, 32, 40, 784])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_scan_does_not_saturate(kernel, dim, sign):
    """Every level of the query is ±127. One item's codes are all 15, and the others' all 14."""
    vectors = normal(16, dim)
    segment = learned_segment(vectors, [16])
    block = np.full(block_bytes(dim), 0xEE, np.uint8)
    block[: 8 * dim].reshape(-1, 16, 4)[:, 5] = 0xFF if sign > 0 else 0xDD
    block[8 * dim :] = np.ones(16, np.float32).view(np.uint8)
    segment = replace(segment, values=np.concatenate([segment.values[:3], block]), scale=1e-3)
    query = sign * rotate(np.eye(dim, dtype=np.float32), signs_for(dim)).sum(axis=1)
    levels, _ = TWIN.project(Frame(query * 0, 1, signs_for(dim)), query[None], np.arange(1), 1)
    assert np.all(levels == sign * 127)
    case = Case("sketch", [segment])
    for count in (1, 4):
        found = case.search(kernel, np.tile(query, (count, 1)), 1, case.plan([16], slack=0))
        assert np.all(found.labels == segment.ordinals[5])


@native_kernels
@methods
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_masks(kernel, method, share):
    case = three_segments(method)
    case = replace(case, segments=[masked(segment, share) for segment in case.segments])
    for budgets in [10], [300, 17, 5]:
        case.check(kernel, normal(5, 24), 10, case.plan(budgets))


@native_kernels
@methods
def test_exclusions(kernel, method):
    case, queries = three_segments(method), normal(6, 24)
    plan = case.plan([600])
    best = case.search(TWIN, queries, 100, plan).labels
    rows = [[], best[1, :1], best[2], best[3, 50:], [7, 7, 1 << 62], best[5, ::2]]
    found, _ = case.check(kernel, queries, 10, plan, exclusions=exclusions_of(rows))
    assert not any(
        np.isin(labels, row).any() for labels, row in zip(found.labels, rows, strict=True)
    )


probing_methods = pytest.mark.parametrize("method", ["sketch", "hash"])


@all_kernels
@probing_methods
def test_a_budget_grows_until_exclusions_leave_k_hits(kernel, method):
    case, queries = three_segments(method), normal(3, 24)
    everything = case.search(TWIN, queries, sum(len(s.vectors) for s in case.segments), Plan())
    hidden = exclusions_of(list(everything.labels[:, :-12]))
    found, _ = case.check(kernel, queries, 10, case.plan([50]), exclusions=hidden)
    assert np.all(found.stats[:, COUNT] == 10)


@native_kernels
@probing_methods
@pytest.mark.parametrize(("count", "recall"), [(3, 0.5), (9, 0.9), (70, 0.6), (70, 0.9)])
@pytest.mark.parametrize(("k", "witnesses"), [(1, 10), (10, 10), (40, 40)])
@pytest.mark.parametrize("budgets", [[20], [40, 17, 35]], ids=str)
def test_a_judged_search_takes_the_same_rounds(
    kernel, method, count, recall, k, witnesses, budgets
):
    """70 queries are judged as a pool, and fewer each alone."""
    case, queries = three_segments(method), normal(count, 24)
    case = replace(case, segments=[masked(segment, 0.7) for segment in case.segments])
    best = case.search(TWIN, queries, 5, Plan()).labels
    plan = case.plan(budgets, 1.5, recall, witnesses)
    found, _ = case.check(kernel, queries, k, plan, exclusions=exclusions_of(list(best)))
    assert found.stats[:, PROBED].mean() > 1.5 * sum(budgets)


@all_kernels
@probing_methods
@pytest.mark.parametrize("count", [3, 70])
def test_a_query_that_needs_more_than_the_limit_is_left_unsettled(kernel, method, count):
    case = three_segments(method)
    plan = case.plan([20], recall=0.9)._replace(limit=60)
    found, _ = case.check(kernel, normal(count, 24), 10, plan)
    assert found.stats[:, UNSETTLED].all()


@native_kernels
@pytest.mark.parametrize("count", [20, 300, 2500])
def test_a_judged_batch_does_not_depend_on_the_threads(kernel, count):
    case, queries = three_segments("sketch"), normal(count, 24)
    view, plan = case.bind(kernel), case.plan([40, 17, 35], recall=0.8)
    alone = view.search(queries, 10, plan, 1)
    for threads in (2, 3, 40):
        for whole, shared in zip(alone, view.search(queries, 10, plan, threads), strict=True):
            np.testing.assert_array_equal(whole, shared)


@all_kernels
def test_repeats_of_one_query_are_judged_as_that_query_alone(kernel):
    case, query = three_segments("sketch"), normal(1, 24)
    plan = case.plan([40, 17, 35], recall=0.8)
    alone, repeated = (case.search(kernel, x, 10, plan) for x in (query, query.repeat(70, axis=0)))
    assert np.all(repeated.labels == alone.labels) and np.all(repeated.stats == alone.stats)


@native_kernels
@methods
@pytest.mark.parametrize("min_score", [-1e300, -5, 0, 25, 1e300, np.inf])
def test_min_score(kernel, method, min_score):
    case = three_segments(method)
    found, _ = case.check(kernel, normal(5, 24), 400, case.plan([600]), min_score=min_score)
    assert np.all(found.scores[np.isfinite(found.scores)] >= min_score)


@native_kernels
@methods
@pytest.mark.parametrize("items", [1e-40, 1e-20, 1, 1e37])
@pytest.mark.parametrize("queries", [1e-40, 1, 1e37])
def test_the_ends_of_float32(kernel, method, items, queries):
    case = Case(method, [segment_of(method, (17, 40, 100), 9, scale=items)])
    case.check(kernel, normal(5, 9) * np.float32(queries), 10, case.plan([100]))


@native_kernels
@methods
def test_a_zero_query_and_repeated_items_tie_alike(kernel, method):
    vectors = np.tile(np.round(normal(2, 8) * 4), (300, 1))
    makers = {"sketch": (learned_segment, [600]), "hash": (hashed_segment, [[600]])}
    maker, *layout = makers.get(method, [plain_segment])
    case = Case(method, [maker(vectors, *layout)])
    queries = np.vstack([np.zeros((1, 8), np.float32), np.round(normal(3, 8) * 4)])
    case.check(kernel, queries, 10, case.plan([600]))


@all_kernels
@methods
@pytest.mark.parametrize("threads", [1, 2, 7])
def test_a_batch_equals_its_queries_one_by_one(kernel, method, threads):
    case, queries = three_segments(method), normal(65, 24)
    view, plan, codes = case.bind(kernel), case.plan([300, 100, 5]), case.codes(65)
    batch = view.search(queries, 10, plan, threads, codes=codes)
    for place in range(0, 65, 4 if kernel.name == "numpy" else 1):
        own = slice(place, place + 1)
        alone = view.search(queries[own], 10, plan, 1, codes=None if codes is None else codes[own])
        for whole, part in zip(batch, alone, strict=True):
            np.testing.assert_array_equal(whole[own], part)


@all_kernels
@pytest.mark.parametrize("count", [1, 5, 65])
def test_exact_search_separates_scores_that_float32_cannot(kernel, count):
    vectors = np.ones((700, 9), np.float32)
    vectors[:, 0], vectors[:, 1] = 1e9, np.arange(700) % 350 + np.arange(700) // 350 / 2
    segment = plain_segment(vectors)
    found = kernel.bind(9, [segment]).search(np.ones((count, 9), np.float32), 3, Plan(), 1)
    assert np.all(found.labels == segment.ordinals[[699, 349, 698]])


@native_kernels
def test_exact_search_stops_at_the_norm_bound(kernel):
    vectors = normal(3000, 8) * np.where(np.arange(3000) < 200, 100, 1).astype("f4")[:, None]
    case = Case("exact", [plain_segment(vectors)])
    found, _ = case.check(kernel, normal(5, 8), 10, Plan())
    assert found.stats[:, PROBED].max() < 1000


HASHINGS = [(1, 1, 1, 0), (1, 2, 1, 0), (3, 1, 1, 0), (1, 2, 4, 0), (2, 3, 4, 40), (1, 1, 1, 60)]


def hashed_case(hashing):
    """Ranges of 1 to 1,025 buckets: the ends of the kernels' vectors and stretches."""
    ranges = [[1] * 31, [2] * 32, [], [1] * 33, [300], [1] * 1025]
    vectors = normal(sum(map(sum, ranges)), 8)
    return Case("hash", [hashed_segment(vectors, ranges, *hashing[:2])], hashing)


@native_kernels
@pytest.mark.parametrize("hashing", HASHINGS, ids=str)
@pytest.mark.parametrize("budget", [1, 100, 1453])
def test_hash_tables_words_and_required_cells(kernel, hashing, budget):
    case = hashed_case(hashing)
    case.check(kernel, normal(3, 8), 200, case.plan([budget]))


@native_kernels
@pytest.mark.parametrize("hashing", HASHINGS, ids=str)
@pytest.mark.parametrize("step", [1, 97, 2000])
def test_locate(kernel, hashing, step):
    case = hashed_case(hashing)
    rows = np.tile(np.arange(0, 1453, step), (3, 1))
    found, expected = (case.bind(x).locate(case.codes(3), rows, 2) for x in (kernel, TWIN))
    np.testing.assert_array_equal(found, expected)


@all_kernels
def test_a_row_is_found_once_the_budget_passes_its_located_position(kernel):
    case = hashed_case(HASHINGS[2])
    view, rows = case.bind(kernel), np.arange(1453)
    (positions,) = view.locate(case.codes(1), rows[None], 1)
    found = case.search(kernel, normal(1, 8), np.sum(positions < 400), case.plan([400]))
    assert found.stats[0, PROBED] == found.stats[0, COUNT]
    assert set(found.labels[0]) == set(case.segments[0].ordinals[positions < 400])
