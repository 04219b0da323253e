"""The loops of a learned build, against their twins."""

import numpy as np
import pytest
from kernel_cases import (
    DIMS,
    EDGE_SIZES,
    EPSILON,
    KERNELS,
    NATIVE,
    QUERY_COUNTS,
    TWIN,
    clustered,
    frame_for,
    name_of,
    normal,
    signs_for,
)

from diskmips.kernels.interface import (
    BLOCK,
    SKETCH_ERROR,
    SKETCH_STEP,
    Frame,
    blocks_for,
    pack_centroids,
    unpack_centroids,
    width_of,
)
from diskmips.kernels.twin.transform import in_frame, pack_sketches, rotate, unpack_sketches

native_kernels = pytest.mark.parametrize("kernel", NATIVE, ids=name_of)
all_kernels = pytest.mark.parametrize("kernel", KERNELS, ids=name_of)
dtypes = pytest.mark.parametrize("dtype", ["float32", "float16"])
# A rotation is a few dozen float32 sums deep.
ROUNDING = 16 * EPSILON


def assert_rounds_alike(levels, expected, unrounded, doubt):
    """Levels may differ by one, and only where the value lay on the edge between two."""
    differing = levels != expected
    assert np.all(np.abs(levels.astype(int) - expected) <= 1)
    assert np.all((np.abs(unrounded - np.round(unrounded)) <= doubt)[differing])


@pytest.mark.parametrize("dim", DIMS)
def test_the_rotation_keeps_inner_products(dim):
    vectors = normal(5, dim) / np.float32(dim**0.5)
    turned = rotate(vectors, signs_for(dim))
    np.testing.assert_allclose(turned @ turned.T, vectors @ vectors.T, atol=4 * ROUNDING)


@pytest.mark.parametrize("dim", [100, 128, 784, 1016])
def test_the_rotation_spreads_any_axis_over_all_dimensions(dim):
    assert np.abs(rotate(np.eye(dim, dtype=np.float32), signs_for(dim))).max() < 6 / dim**0.5


def test_sketches_are_unbiased_and_have_the_stated_error():
    residuals, queries = normal(400, 128), normal(50, 128)
    queries /= np.linalg.norm(queries, axis=1, keepdims=True)
    codes, factors = unpack_sketches(pack_sketches(residuals), 128)
    truth = residuals @ queries.T
    estimates = factors[:, None] * ((codes - 7.5) @ queries.T)
    assert np.sum(estimates * truth) / np.sum(truth**2) == pytest.approx(1, abs=0.005)
    assert np.std((estimates - truth) / factors[:, None]) == pytest.approx(SKETCH_ERROR, rel=0.05)


@native_kernels
@dtypes
@pytest.mark.parametrize("dim", DIMS)
def test_project(kernel, dim, dtype):
    vectors = normal(30, dim).astype(dtype)
    frame, rows = frame_for(vectors), np.arange(60)[::-1] % 30
    levels, steps = kernel.project(frame, vectors, rows, 1)
    expected, expected_steps = TWIN.project(frame, vectors, rows, 1)
    np.testing.assert_allclose(steps, expected_steps, rtol=ROUNDING)
    unrounded = in_frame(vectors[rows], frame) / expected_steps[:, None] + 0.5
    assert_rounds_alike(levels, expected, unrounded, 127 * ROUNDING)


@all_kernels
@pytest.mark.parametrize("count", [0, 1, 255, 256, 257, 1000])
def test_project_takes_any_number_of_rows_on_any_number_of_threads(kernel, count):
    vectors = normal(1000, 9)
    frame = frame_for(vectors)
    whole = kernel.project(frame, vectors, np.arange(1000), 1)
    for part, expected in zip(
        kernel.project(frame, vectors, np.arange(count), 3), whole, strict=True
    ):
        np.testing.assert_array_equal(part, expected[:count])


@all_kernels
def test_a_row_at_the_centre_projects_to_zero(kernel):
    frame = Frame(np.float32([1, 2, 3]), 0.5, signs_for(3))
    levels, steps = kernel.project(frame, np.float32([[2, 4, 6]]), np.arange(1), 1)
    assert not levels.any() and steps.tolist() == [0]


def assert_assigns_as_the_twin(kernel, levels, centroid_levels, threads=1):
    rng = np.random.default_rng(0)
    points = levels, rng.uniform(0.5, 2, len(levels)).astype(np.float32)
    centroids = pack_centroids(centroid_levels)
    steps = rng.uniform(0.5, 2, len(centroids) * BLOCK).astype(np.float32)
    biases = rng.normal(0, 1000, len(steps)).astype(np.float32)
    biases[len(centroid_levels) :] = -np.inf
    scores = levels @ unpack_centroids(centroids).T.astype(float) * points[1][:, None] * steps
    reached, expected = (
        (scores + biases)[
            np.arange(len(levels)), k.assign(points, centroids, steps, biases, threads)
        ]
        for k in (kernel, TWIN)
    )
    np.testing.assert_allclose(reached, expected, rtol=4 * EPSILON)


def random_levels(count, width, limit):
    return np.random.default_rng(limit).integers(-limit, limit + 1, (count, width), np.int8)


@native_kernels
@pytest.mark.parametrize("dim", DIMS)
@pytest.mark.parametrize("centroids", [1, 15, 16, 17, 48])
def test_assign(kernel, dim, centroids):
    width = width_of(dim)
    points = random_levels(23, width, 127)
    assert_assigns_as_the_twin(kernel, points, random_levels(centroids, width, 63))


@native_kernels
@pytest.mark.parametrize("count", [*QUERY_COUNTS, 255, 256, 257, 1000])
def test_assign_takes_any_number_of_points(kernel, count):
    points, centroids = random_levels(count, 24, 127), random_levels(257, 24, 63)
    assert_assigns_as_the_twin(kernel, points, centroids, threads=3)


@all_kernels
@pytest.mark.parametrize("width", [8, 784, 4104, 65536])
def test_assign_does_not_saturate(kernel, width):
    points = np.repeat(np.int8([[127], [-127]]), width, axis=1), np.ones(2, np.float32)
    levels = np.repeat(np.int8([[0], [62], [63], [-62], [-63]]), width, axis=1)
    ones = np.ones(BLOCK, np.float32)
    assert kernel.assign(points, pack_centroids(levels), ones, ones, 1).tolist() == [2, 4]


@all_kernels
@pytest.mark.parametrize("dim", DIMS)
def test_accumulate(kernel, dim):
    levels = random_levels(40, width_of(dim), 127)
    # Quarters add up without rounding.
    weights = np.arange(-20, 20, dtype=np.float32) / 4
    labels = np.arange(40, dtype=np.int32) % 3 * 2
    sums = np.ones((6, levels.shape[1]), np.float32)
    expected = sums.copy()
    np.add.at(expected, labels, weights[:, None] * levels)
    kernel.accumulate(levels, weights, labels, sums)
    np.testing.assert_array_equal(sums, expected)


def assert_encodes_as_the_twin(kernel, vectors, sizes, frame):
    rows, starts = np.arange(len(vectors))[::-1].copy(), np.cumsum([0, *sizes])
    sketches = kernel.encode(frame, vectors, rows, starts, 3)
    expected = TWIN.encode(frame, vectors, rows, starts, 1)
    width = frame.signs.shape[1]
    for bucket, size in enumerate(sizes):
        items = in_frame(vectors[rows[starts[bucket] : starts[bucket + 1]]], frame)
        step, spread, length = sketches.statistics[bucket]
        doubt = ROUNDING * float(np.abs(items).max())
        assert step == pytest.approx(expected.statistics[bucket, 0], abs=doubt / 63)
        levels, unrounded = sketches.centroids[bucket], items.mean(axis=0) / step + 0.5
        assert_rounds_alike(levels, expected.centroids[bucket], unrounded, 2 * doubt / step)
        assert length == pytest.approx(np.linalg.norm(levels * float(step)), rel=ROUNDING)

        # From the kernel's own centroid, so that one level's rounding does not spread.
        residuals = items - levels * step
        lengths = np.linalg.norm(residuals.astype(np.float64), axis=1, keepdims=True)
        assert spread == pytest.approx(np.sqrt(np.mean(lengths**2) / vectors.shape[1]), abs=doubt)
        blocks = sketches.blocks[sketches.first_blocks[bucket] :][: blocks_for(size)]
        codes, factors = unpack_sketches(blocks, width)
        twin_codes, twin_factors = unpack_sketches(pack_sketches(residuals), width)
        steps = np.maximum(lengths, 1e-30) * SKETCH_STEP / width**0.5
        assert_rounds_alike(codes[:size], twin_codes[:size], residuals / steps, doubt / steps)
        alike = (codes == twin_codes).all(axis=1)
        np.testing.assert_allclose(factors[alike], twin_factors[alike], rtol=0, atol=doubt)
        assert not codes[size:].any() and not factors[size:].any()


@native_kernels
@dtypes
@pytest.mark.parametrize("dim", DIMS)
def test_encode(kernel, dim, dtype):
    sizes = EDGE_SIZES if dim < 500 else EDGE_SIZES[:4]
    vectors = clustered(sizes[::-1], dim, dtype)
    assert_encodes_as_the_twin(kernel, vectors, sizes, frame_for(vectors))


@native_kernels
@pytest.mark.parametrize("magnitude", [1e-42, 1e-30, 1e30, 5e37])
def test_encode_at_the_ends_of_float32(kernel, magnitude):
    vectors = (normal(40, 9).astype(np.float64) * magnitude).astype(np.float32)
    assert_encodes_as_the_twin(kernel, vectors, [17, 23], frame_for(vectors))


@native_kernels
def test_encode_clips_a_residual_that_lies_on_one_axis(kernel):
    signs = signs_for(128)
    spikes = rotate(np.eye(128, dtype=np.float32), signs).T[:8]
    vectors = np.vstack([spikes, -spikes]) + normal(16, 128) / 1000
    assert_encodes_as_the_twin(kernel, vectors, [16], Frame(np.zeros(128, "f4"), 1.0, signs))


@all_kernels
def test_zero_vectors_encode_without_nan(kernel):
    frame = Frame(np.zeros(9, np.float32), 1.0, signs_for(9))
    sketches = kernel.encode(frame, np.zeros((3, 9), np.float32), np.arange(3), np.array([0, 3]), 1)
    assert not sketches.statistics.any() and not unpack_sketches(sketches.blocks, 16)[1].any()
