"""A kernel refuses what it can't trust: buffers of the wrong size, and values from files."""

from dataclasses import replace

import numpy as np
import pytest
from kernel_cases import (
    KERNELS,
    NATIVE,
    clustered,
    frame_for,
    hash_order,
    hashed_segment,
    learned_segment,
    name_of,
    normal,
    random_codes,
    signs_for,
)

from diskmips.kernels import native
from diskmips.kernels.interface import STATS, Exclusions, KernelFault, Plan, Problem, blank_sketches

native_kernels = pytest.mark.parametrize("kernel", NATIVE, ids=name_of)
all_kernels = pytest.mark.parametrize("kernel", KERNELS, ids=name_of)
# The bindings are the same code under every kernel.
bindings = pytest.mark.parametrize("kernel", NATIVE[:1], ids=name_of)

DIM, SIZES, COUNT = 9, [17, 3, 20], 40
VECTORS, QUERIES, CODES = clustered(SIZES, DIM), normal(5, DIM), random_codes((5, 1, 1))
FRAME, SIGNS, ROWS = frame_for(VECTORS), signs_for(DIM), np.arange(COUNT)
EXTRAS = {"ids": ROWS * 7, "live": np.full(COUNT // 8, 255, np.uint8)}
LEARNED = learned_segment(VECTORS, SIZES, **EXTRAS)
HASHED = hashed_segment(VECTORS, [SIZES[:1], SIZES[1:]], **EXTRAS)
ORDER = hash_order([HASHED, HASHED])
EVERYTHING = Plan(np.array([2 * COUNT]), 2.0)
JUDGED = Plan(np.array([5, 5]), 1.0, 0.9, np.ones(2), 2 * COUNT)


def refused():
    return pytest.raises((ValueError, TypeError, BufferError))


def misfits(array):
    """Too short, too long, of another item size, strided, unaligned, and no array at all."""
    flat = array.ravel()
    yield flat[:-1]
    yield np.concatenate([flat, flat[:1]])
    yield np.zeros(len(flat), "u8" if flat.itemsize < 8 else "u4")
    yield np.repeat(flat, 2)[::2]
    if flat.itemsize > 1:
        yield np.zeros(flat.nbytes + 1, np.uint8)[1:].view(flat.dtype)
    yield "text"


def changed(array, place, value):
    copy = array.copy()
    copy[place] = value
    return copy


def search(kernel, segment, plan=EVERYTHING, order=ORDER, queries=QUERIES, **options):
    """The segment goes second, so that a fault has to name its place."""
    if segment.codes is None:
        view = kernel.bind(DIM, [LEARNED, segment], SIGNS)
    else:
        view = kernel.bind(DIM, [HASHED, segment], order=order)
    return view.search(queries, 2 * COUNT, plan, 2, codes=CODES, **options)


def fault_of(*arguments, **options):
    with pytest.raises(KernelFault) as caught:
        search(*arguments, **options)
    return caught.value.problem, caught.value.where


@all_kernels
@pytest.mark.parametrize("segment", [LEARNED, HASHED], ids=["learned", "hashed"])
def test_the_undamaged_segments_answer(kernel, segment):
    assert np.isfinite(search(kernel, segment).scores).all()


@bindings
@pytest.mark.parametrize(
    "field",
    [
        "vectors",
        "ordinals",
        "ids",
        "live",
        "directory",
        "centroids",
        "statistics",
        "centre",
        "codes",
    ],
)
def test_a_segment_array_of_the_wrong_size(kernel, field):
    segment = HASHED if field == "codes" else LEARNED
    for misfit in misfits(getattr(segment, field)):
        with refused():
            search(kernel, replace(segment, **{field: misfit}))


@bindings
@pytest.mark.parametrize(
    "fields",
    [
        {"norm_bounds": np.ones(0)},
        {"norm_bounds": np.ones(2)},
        {"scale": 0.0},
        {"scale": np.nan},
        {"scale": None},
        {"optimism": np.inf},
        {"first_label": None},
    ],
    ids=str,
)
def test_a_bad_segment_field(kernel, fields):
    with refused():
        search(kernel, replace(LEARNED, **fields))


@bindings
@pytest.mark.parametrize("dim", [-1, 0, DIM - 1, DIM + 1, 1 << 17, 1 << 62])
def test_a_wrong_dimension(kernel, dim):
    with refused():
        kernel.bind(dim, [LEARNED], SIGNS)


@bindings
def test_a_bad_hash_order(kernel):
    cells = [changed(ORDER.cells, (9, column), bad) for column, bad in enumerate([2, 2, 65])]
    for field, values in {
        "cells": [*cells, *misfits(ORDER.cells)],
        "required": [-1, len(ORDER.cells) + 1],
        "tables": [-1, 0, 2, 3],
        "words": [-1, 0, 2, 1 << 61],
        "hash_bits": [0, 2],
    }.items():
        for value in values:
            with refused():
                search(kernel, HASHED, order=replace(ORDER, **{field: value}))


@all_kernels
@pytest.mark.parametrize("segment", [LEARNED, HASHED], ids=["learned", "hashed"])
@pytest.mark.parametrize(
    ("field", "excess"),
    [("offset", 1), ("offset", 1 << 63), ("offset", None), ("count", 13), ("count", None)],
)
def test_a_bucket_that_leaves_its_file(kernel, segment, field, excess):
    directory = segment.directory.copy()
    column = directory[field]
    column[-1] = np.iinfo(column.dtype).max if excess is None else int(column[-1]) + excess
    assert fault_of(kernel, replace(segment, directory=directory)) == (Problem.DIRECTORY, 1)


@all_kernels
@pytest.mark.parametrize("first_row", [21, (1 << 32) - 1])
def test_a_bucket_that_leaves_the_rows(kernel, first_row):
    directory = LEARNED.directory.copy()
    directory["first_row"][-1] = first_row
    assert fault_of(kernel, replace(LEARNED, directory=directory)) == (Problem.DIRECTORY, 1)


@all_kernels
@pytest.mark.parametrize(
    "starts", [[0, 1, 4], [0, 4, 3], [2, 1, 3], [0, 1, (1 << 64) - 1]], ids=str
)
def test_a_group_that_leaves_the_directory(kernel, starts):
    segment = replace(HASHED, group_starts=np.array(starts, np.uint64))
    assert fault_of(kernel, segment) == (Problem.DIRECTORY, 1)


@all_kernels
@pytest.mark.parametrize("row", [COUNT, (1 << 32) - 1])
def test_a_bucket_that_names_no_row(kernel, row):
    values = changed(HASHED.values, slice(-4, None), np.array([row], "<u4").view(np.uint8))
    assert fault_of(kernel, replace(HASHED, values=values)) == (Problem.BUCKET, 1)


@all_kernels
@pytest.mark.parametrize("segment", [LEARNED, HASHED], ids=["learned", "hashed"])
@pytest.mark.parametrize("plan", [EVERYTHING, Plan()], ids=["probed", "exact"])
@pytest.mark.parametrize("ordinal", [COUNT, (1 << 32) - 1])
def test_an_ordinal_that_names_no_item(kernel, segment, plan, ordinal):
    segment = replace(segment, ordinals=changed(segment.ordinals, 7, ordinal))
    for exclusions in (None, Exclusions(np.tile([0, 1], (5, 1)), np.array([7]))):
        assert fault_of(kernel, segment, plan, exclusions=exclusions) == (Problem.ORDINAL, 1)


@all_kernels
@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30])
def test_a_centroid_that_is_no_modest_number(kernel, value):
    segments = [
        replace(LEARNED, statistics=changed(LEARNED.statistics, (row, 2), value))
        for row in range(3)
    ]
    for segment in [*segments, replace(LEARNED, centre=changed(LEARNED.centre, -1, value))]:
        assert fault_of(kernel, segment) == (Problem.CENTROID, 1)


@native_kernels
@pytest.mark.parametrize("field", ["values", "centroids", "vectors", "norm_bounds", "live"])
def test_random_bytes_in_unchecked_files_still_give_real_ids(kernel, field):
    """Only `verify` can tell such damage, but a search has to stay inside its buffers."""
    rng, array = np.random.default_rng(0), getattr(LEARNED, field)
    for plan in [EVERYTHING, Plan(np.array([5, 5]), 1.0), JUDGED, Plan()] * 10:
        noise = rng.integers(256, size=array.nbytes, dtype=np.uint8).view(array.dtype)
        found = search(kernel, replace(LEARNED, **{field: noise}), plan)
        assert np.isin(found.labels, [-1, *EXTRAS["ids"]]).all()


@all_kernels
@pytest.mark.parametrize("segment", [LEARNED, HASHED], ids=["learned", "hashed"])
@pytest.mark.parametrize("plan", [EVERYTHING, Plan()], ids=["probed", "exact"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_query_that_is_not_finite(kernel, segment, plan, value):
    queries = changed(QUERIES, (3, -1), value)
    assert fault_of(kernel, segment, plan, queries=queries) == (Problem.QUERY, 3)


@bindings
def test_a_bad_plan_or_span(kernel):
    for budgets in ([], [0], [5, -1], [5, 5, 5]):
        with refused():
            search(kernel, LEARNED, Plan(np.array(budgets, np.int64)))
    for slack in (-1, np.nan, np.inf):
        with refused():
            search(kernel, LEARNED, EVERYTHING._replace(slack=slack))
    for field, values in {"recall": (-1, 1, np.nan), "witnesses": (1, 1 << 40)}.items():
        for value in values:
            with refused():
                search(kernel, LEARNED, JUDGED._replace(**{field: value}))
    for slopes in ([1], [1, -1], [1, np.nan]):
        with refused():
            search(kernel, LEARNED, JUDGED._replace(slopes=np.array(slopes, float)))
    with refused():
        search(kernel, HASHED, JUDGED)
    for span in ([-1, 0], [2, 1], [0, 4], [4, 4]):
        with refused():
            search(kernel, LEARNED, exclusions=Exclusions(np.tile(span, (5, 1)), np.arange(3)))
    with refused():
        kernel.bind(DIM, [LEARNED]).search(QUERIES, 1, EVERYTHING, 1)


@bindings
@pytest.mark.parametrize("rows", [[-1, 2], [2, COUNT], [3, 2], [2, 2], []], ids=str)
def test_locate_takes_rising_rows_of_the_segment(kernel, rows):
    view = kernel.bind(DIM, [HASHED], order=hash_order([HASHED]))
    with refused():
        view.locate(CODES, np.tile(rows, (5, 1)), 1)


@bindings
@pytest.mark.parametrize("row", [-1, COUNT, 1 << 62])
def test_a_build_takes_no_row_or_label_out_of_range(kernel, row):
    rows = changed(ROWS, -1, row)
    with refused():
        kernel.project(FRAME, VECTORS, rows, 1)
    with refused():
        kernel.encode(FRAME, VECTORS, rows, np.array([0, COUNT]), 1)
    labels, sums = np.int32([min(row, (1 << 31) - 1)]), np.zeros((COUNT, 8), np.float32)
    with refused():
        kernel.accumulate(np.ones((1, 8), np.int8), np.ones(1, np.float32), labels, sums)


@bindings
@pytest.mark.parametrize("starts", [[-1, 5], [0, 0, 5], [0, 9, 5], [0, COUNT + 1]], ids=str)
def test_encode_takes_rising_starts_inside_the_rows(kernel, starts):
    with refused():
        kernel.encode(FRAME, VECTORS, ROWS, np.array(starts), 1)


@bindings
def test_a_shortcut_checks_its_plan_once_and_each_query(kernel):
    view = kernel.bind(DIM, [LEARNED], FRAME.signs)
    for k, plan, threads in [
        (0, EVERYTHING, 1),
        (3, EVERYTHING, 0),
        (3, EVERYTHING._replace(head=-1), 1),
        *((3, EVERYTHING._replace(budgets=x), 1) for x in (np.array([0]), np.int32([9]))),
    ]:
        with refused():
            view.shortcut(k, plan, threads)
    with refused():
        kernel.bind(DIM, [HASHED], order=hash_order([HASHED])).shortcut(3, EVERYTHING, 1)
    shortcut, expected = view.shortcut(3, EVERYTHING, 1), view.search(QUERIES[:1], 3, EVERYTHING, 1)
    del view
    for part, whole in zip(shortcut(QUERIES[0]), expected, strict=True):
        np.testing.assert_array_equal(part, whole[0, :3])
    for query in [*list(misfits(QUERIES[0]))[:-1], QUERIES[0] * np.nan]:
        assert shortcut(query) is None


def raw_calls(name):
    """For each function of the extension: arguments that fit, and how many are outputs."""
    view = native._native.view(name, DIM, (HASHED,), None, hash_order([HASHED]))
    levels, floats = np.ones((COUNT, 16), np.int8), np.ones(COUNT, np.float32)
    labels, starts = np.zeros(COUNT, np.int32), np.cumsum([0, *SIZES])
    blocks, first_blocks, *summaries = blank_sketches(starts, 16, None)
    centroids = np.ones(256, np.uint8), floats[:16], floats[:16]
    how = view, 3, 1, *Plan(np.array([9]), 0.0, 0.9, np.ones(1), 3)
    filters = 0.0, CODES, np.zeros((5, 2), int), memoryview(ROWS)
    found = np.empty((5, 3), int), np.empty((5, 3)), np.empty((5, STATS), int)
    encoding = VECTORS, memoryview(ROWS), starts, first_blocks, 1, False, blocks, *summaries
    return {
        "search": ([how, QUERIES, *filters, *found], 3),
        "project": ([name, FRAME, VECTORS, ROWS, 1, levels, floats], 2),
        "assign": ([name, 16, levels, floats, *centroids, 1, labels], 1),
        "accumulate": ([name, 16, levels, floats, labels, memoryview(floats[:16].copy())], 1),
        "encode": ([name, FRAME, *encoding], 3),
    }


@bindings
@pytest.mark.parametrize("function", ["search", "project", "assign", "accumulate", "encode"])
def test_each_argument_of_the_extension_is_checked(kernel, function):
    """Arguments that may have any length are given as memoryviews, which the loop passes over."""
    call, (arguments, outputs) = getattr(native._native, function), raw_calls(kernel.name)[function]
    assert call(*arguments) is None
    for place, argument in enumerate(arguments):
        wrong = []
        if isinstance(argument, np.ndarray):
            wrong = [x for x in misfits(argument) if argument.size > 1 or len(x) != 1]
        elif type(argument) is int:
            wrong = [0, -1]
        elif argument is FRAME:
            wrong = [replace(FRAME, centre=x) for x in misfits(FRAME.centre)]
            wrong += [replace(FRAME, signs=x) for x in misfits(FRAME.signs)]
        elif type(argument) is str:
            wrong = ["no-such-kernel"]
        if place >= len(arguments) - outputs:
            wrong.append(memoryview(argument).toreadonly())
        for value in wrong:
            with refused():
                call(*arguments[:place], value, *arguments[place + 1 :])
