"""Searches of outlined buckets and their guests, against the twin and against plain buckets."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from kernel_cases import (
    DIMS,
    EDGE_SIZES,
    KERNELS,
    NATIVE,
    TWIN,
    assert_same_hits,
    clustered,
    exclusions_of,
    frame_for,
    learned_segment,
    masked,
    name_of,
    normal,
    outlined_segment,
    signs_for,
)

from diskmips.kernels.interface import (
    OUTLINE_ERROR,
    PROBED,
    RERANKED,
    WIDEST_OUTLINES,
    KernelFault,
    Plan,
    Problem,
    width_of,
)
from diskmips.kernels.outlines import outline_block_bytes, unpack_outlined
from diskmips.kernels.stored import dim_of
from diskmips.kernels.twin.plan import SketchPlanner
from diskmips.kernels.twin.transform import in_frame, rotate

native_kernels = pytest.mark.parametrize("kernel", NATIVE, ids=name_of)
all_kernels = pytest.mark.parametrize("kernel", KERNELS, ids=name_of)
SCANS = {
    "swept": (1 << 40, False),
    "outlines": (0, True),
    "both": (40, True),
    "sketches": (0, False),
}
heads = pytest.mark.parametrize("head", SCANS)
MANY_SIZES = tuple(1 + size * 7 % 23 for size in range(60))


@functools.cache
def segment_of(sizes, dim, with_guests=True):
    return outlined_segment(clustered(sizes, dim), sizes, with_guests)


@functools.cache
def all_ones_when_rotated(dim):
    axes = (np.eye(min(dim, 64), dim, start, dtype=np.float32) for start in range(0, dim, 64))
    return np.concatenate([rotate(some, signs_for(dim)).sum(axis=1) for some in axes])[:dim]


def search(kernel, segments, queries, k, plan, threads=1, warmth=None, **filters):
    dim = dim_of(segments[0].vectors)
    view = kernel.bind(dim, segments, signs_for(dim), None, warmth)
    return view.search(queries, k, plan, threads, **filters)


def lenient(budget, head, slack=6.0):
    """Every outline passes."""
    return Plan(np.array([budget]), slack, 0.0, None, 0, np.inf, 1000, *SCANS[head])


@pytest.mark.parametrize("dim", [64, 100, 384])
def test_outlines_are_unbiased_and_have_the_stated_error(dim):
    vectors, queries = normal(600, dim), normal(50, dim)
    segment, frame = outlined_segment(vectors, [600]), frame_for(vectors)
    signs, factors, *_ = unpack_outlined(segment, 0, width_of(dim))
    turned = rotate(queries / np.linalg.norm(queries, axis=1, keepdims=True), frame.signs)
    truth = in_frame(vectors, frame) @ turned.T
    estimates = factors[:, None] * ((2.0 * signs - 1) @ turned.T)
    assert np.sum(estimates * truth) / np.sum(truth**2) == pytest.approx(1, abs=0.03)
    assert np.std((estimates - truth) / factors[:, None]) == pytest.approx(OUTLINE_ERROR, rel=0.05)


@pytest.mark.parametrize("cosine", [0.0, 0.7, -0.95])
def test_leans_leave_only_the_error_across_the_axis(cosine):
    vectors = normal(600, 128) + 2
    segment, mean = outlined_segment(vectors, [600]), vectors.mean(axis=0)
    axis, across = mean / np.linalg.norm(mean), normal(20, 128)
    across -= np.outer(across @ axis, axis)
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    planner, errors = SketchPlanner([segment], signs_for(128)), []
    for query in cosine * axis + np.sqrt(1 - cosine**2) * across:
        rounded = planner.rounded(query)
        order = planner.order(query, rounded, [0])
        seen = planner.scan(0, order.buckets, order.bases, rounded)
        errors.append((seen.outlines.estimates - vectors @ query) / seen.outlines.errors)
    assert np.std(errors) == pytest.approx(1, abs=0.08) and abs(np.mean(errors)) < 0.05


@native_kernels
@heads
@pytest.mark.parametrize("dim", [*DIMS[1:], 256, 384, 512])
def test_with_no_slack_the_hits_are_those_of_plain_buckets(kernel, dim, head):
    """They are the k best sketches, so one wrong sum shows."""
    sizes = tuple(EDGE_SIZES if dim < 500 else EDGE_SIZES[:4])
    outlined = segment_of(sizes, dim, with_guests=False)
    plain, plan = learned_segment(outlined.vectors, sizes), lenient(sum(sizes), head, slack=0)
    for count in (1, 6):
        found, expected = (
            search(kernel, [x], normal(count, dim), 20, plan) for x in (outlined, plain)
        )
        assert_same_hits(found, expected, [plain], normal(count, dim))


@native_kernels
@pytest.mark.parametrize("head", [1, 1 << 40], ids=["shared", "swept"])
@pytest.mark.parametrize("dim", [*DIMS[3:], 40, 136, 256, 384, 512, WIDEST_OUTLINES])
def test_the_same_outlines_pass(kernel, dim, head):
    """A plain segment sets a bar amid the outlines' scores, and then nothing changes it. Every
    sketch that is read is reranked, so the count of those shows which outlines passed."""
    vectors = normal(20, dim) + 0.3
    outlined = outlined_segment(vectors, [11, 9], with_guests=False)
    outlined = replace(outlined, statistics=outlined.statistics * np.float32([[1], [1], [0]]))
    plain = learned_segment(np.float32(1e-9) * normal(2, dim), [2], first_label=-2)
    segments = [replace(plain, optimism=0.0), replace(outlined, optimism=-100.0)]
    plan = Plan(np.array([22]), 500, outline_slack=0, head=head, shares_outlines=True)
    for count in (1, 2, 3, 32):
        found, expected = (search(x, segments, normal(count, dim), 1, plan) for x in (kernel, TWIN))
        np.testing.assert_array_equal(found.stats[:, RERANKED], expected.stats[:, RERANKED])
    assert len(set(found.stats[:, RERANKED])) > 2


@all_kernels
@pytest.mark.parametrize("dim", [8, 128, 784, WIDEST_OUTLINES])
def test_the_outline_scan_does_not_saturate(kernel, dim):
    """Every level of the query is the largest, and one item has every sign in common with it."""
    query = all_ones_when_rotated(dim)
    vectors = np.vstack([np.tile(0.9 * query, (11, 1)), query, -query])
    segment = replace(outlined_segment(vectors, [11, 2], with_guests=False), optimism=0.0)
    plan = Plan(np.array([13]), 0, outline_slack=0, head=1, shares_outlines=True)
    for count in (1, 4):
        found = search(kernel, [segment], np.tile(query, (count, 1)), 1, plan)
        assert np.all(found.labels == segment.ordinals[11])


@native_kernels
@heads
@pytest.mark.parametrize("count", [1, 3, 5, 64])
@pytest.mark.parametrize("k", [1, 10, 200])
def test_guests_are_found_and_counted_once(kernel, head, count, k):
    segments, queries = [segment_of(MANY_SIZES, 24)], normal(count, 24)
    found, expected = (search(x, segments, queries, k, lenient(250, head)) for x in (kernel, TWIN))
    assert_same_hits(found, expected, segments, queries)
    np.testing.assert_array_equal(found.stats[:, PROBED], expected.stats[:, PROBED])
    assert all(len(set(labels)) == k for labels in found.labels)


@all_kernels
def test_guests_add_hits_from_unread_buckets(kernel):
    queries = normal(20, 24)
    without, found = (
        search(kernel, [segment_of(MANY_SIZES, 24, guests)], queries, 10, lenient(30, "outlines"))
        for guests in (False, True)
    )
    assert np.all(found.scores >= without.scores) and np.mean(found.scores > without.scores) > 0.1


@native_kernels
@heads
@pytest.mark.parametrize("share", [0.05, 0.5])
def test_guests_obey_masks_and_exclusions_beside_plain_buckets(kernel, head, share):
    plain = replace(learned_segment(clustered([30, 5], 24, seed=3), [30, 5]), first_label=-100)
    segments, queries = [masked(segment_of(MANY_SIZES, 24), share), plain], normal(9, 24)
    best = search(TWIN, segments, queries, 12, Plan()).labels
    options = {"exclusions": exclusions_of(list(best[:, ::2]))}
    plan = lenient(int(400 * share), head)
    found, expected = (search(x, segments, queries, 10, plan, **options) for x in (kernel, TWIN))
    assert_same_hits(found, expected, segments, queries)


@all_kernels
@heads
def test_an_item_among_many_ties_is_returned_once(kernel, head):
    sizes = (50,) * 20
    segment = outlined_segment(np.tile(normal(2, 16), (500, 1)), sizes)
    for count in (1, 5):
        found = search(kernel, [segment], normal(count, 16), 10, lenient(1000, head, slack=2))
        assert all(len(set(labels)) == 10 for labels in found.labels)


@native_kernels
@pytest.mark.parametrize("recall", [0, 0.99])
@pytest.mark.parametrize("count", [1, 100])
def test_the_answer_is_the_same_on_any_threads_cold_or_warm(kernel, recall, count):
    segments, queries = [segment_of((900,) * 60, 256)], normal(count, 256)
    plan = Plan(
        np.array([54_000 if count == 1 else 3000]),
        1.0,
        recall,
        np.ones(1),
        20,
        np.inf,
        1.0,
        50,
        True,
    )
    first = search(kernel, segments, queries, 10, plan)
    for threads, warm in ((2, 0), (1, 99), (9, 99)):
        again = search(kernel, segments, queries, 10, plan, threads, np.array([warm], np.uintp))
        for one, other in zip(first, again, strict=True):
            np.testing.assert_array_equal(one, other)


@native_kernels
@heads
def test_a_lone_query_is_judged_about_as_the_twin_judges_it(kernel, head):
    segments = [segment_of(MANY_SIZES * 4, 64)]
    plan = Plan(np.array([100]), 2.0, 0.9, np.full(1, 1.5), 20, np.inf, 2.0, *SCANS[head])
    probed, expected = (
        search(x, segments, normal(19, 64), 10, plan).stats[:, PROBED] for x in (kernel, TWIN)
    )
    assert np.median(np.abs(probed / expected - 1)) < 0.05 and probed.min() > 100


@all_kernels
@heads
def test_a_guest_outside_the_segment_is_refused(kernel, head):
    segment = segment_of((17, 20), 9)
    (offset, count, _), guests = segment.directory[0].tolist(), int(segment.guests[0])
    start, values = (
        offset + -(-(count + guests) // 16) * outline_block_bytes(16),
        segment.values.copy(),
    )
    values[start : start + 4] = 255
    with pytest.raises(KernelFault) as fault:
        search(kernel, [replace(segment, values=values)], normal(3, 9), 37, lenient(37, head))
    assert fault.value.problem == Problem.BUCKET


@all_kernels
@pytest.mark.parametrize("more", [1, 0xFFFF0000])
def test_guests_that_outrun_the_file_are_refused(kernel, more):
    segment = segment_of((17, 20), 9)
    with pytest.raises(KernelFault) as fault:
        kernel.bind(9, [replace(segment, guests=segment.guests + np.uint32(more))], signs_for(9))
    assert fault.value.problem == Problem.DIRECTORY


@native_kernels
def test_encode_takes_given_centroids(kernel):
    vectors = normal(40, 24)
    given = np.random.default_rng(0).integers(-63, 64, (2, 24), np.int8), np.float32([0.001, 0.002])
    arguments = frame_for(vectors), vectors, np.arange(40), np.array([0, 17, 40]), 1, given
    sketches, expected = kernel.encode(*arguments), TWIN.encode(*arguments)
    np.testing.assert_array_equal(sketches.centroids, given[0])
    np.testing.assert_allclose(sketches.statistics, expected.statistics, rtol=1e-5)
    assert np.mean(sketches.blocks[:, :192] == expected.blocks[:, :192]) > 0.99
