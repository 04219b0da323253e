"""Cut, corrupt and oversized files give a clear error or a right read, in little memory."""

import gzip
import struct
import tracemalloc

import numpy as np
import pytest
from format_samples import STR_IDS, VECTORS, WRITERS, read, read_lists, sample_file, written
from hypothesis import given, settings
from hypothesis import strategies as st

from diskmips.errors import InputError
from diskmips.formats.sources import read_ids
from diskmips.formats.text.decimals import parse_plain_decimals
from diskmips.limits import MAX_LINE_BYTES

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)

ROWS = 8
# The HDF5 library can itself crash on a corrupt file.
OUR_PARSERS = [name for name in WRITERS if name != "a.h5"]
ONE_ROW_A_LINE = ["wide.csv", "cell.csv", "cell.tsv", "a.jsonl", "a.vec", "a.glove", "savetxt.csv"]
JUNK = st.binary(max_size=3) | st.sampled_from([bytes([byte]) for byte in b'",;\t\n []{}.-e9\0'])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged")


@pytest.fixture(scope="module")
def intact(folder):
    return {n: sample_file(folder, n, STR_IDS[:ROWS], VECTORS[:ROWS]).read_bytes() for n in WRITERS}


def read_or_refusal(path):
    try:
        return read(path)
    except InputError as error:
        assert path.name in str(error)
        return None


def corrupted(data, draw):
    start = draw(st.integers(0, len(data) - 1))
    return data[:start] + draw(JUNK) + data[start + draw(st.integers(0, 2)) :]


@pytest.mark.parametrize("name", WRITERS)
@seeded
@given(data=st.data())
def test_a_cut_file_is_refused_or_gives_its_first_rows(folder, intact, name, data):
    cut = data.draw(st.integers(0, len(intact[name]) - 1))
    rows = read_or_refusal(written(folder / name, intact[name][:cut]))
    # Text has no end mark, so a cut inside the last number can't be seen.
    whole = 0 if rows is None else max(0, len(rows.vectors) - 1)
    if whole:
        np.testing.assert_array_equal(rows.vectors[:whole], VECTORS[:whole])
        assert rows.ids is None or rows.ids[:whole] == STR_IDS[:whole]


@pytest.mark.parametrize("name", OUR_PARSERS)
@seeded
@given(data=st.data())
def test_a_corrupt_file_is_refused_or_keeps_its_other_rows(folder, intact, name, data):
    rows = read_or_refusal(written(folder / name, corrupted(intact[name], data.draw)))
    if rows is not None and name in ONE_ROW_A_LINE and rows.vectors.shape[1] == VECTORS.shape[1]:
        assert len(rows.vectors) == ROWS
        assert (rows.vectors != VECTORS[:ROWS]).any(axis=1).sum() <= 2


@pytest.mark.parametrize(
    ("name", "text"),
    [("p.csv", b'query,id\n0,"a"\n1,b\n'), ("p.jsonl", b'{"query":0,"id":"a"}\n[1,"b"]\n')],
)
@pytest.mark.filterwarnings("ignore::diskmips.InputWarning")
@seeded
@given(data=st.data())
def test_a_corrupt_id_file_is_refused_or_read(folder, name, text, data):
    path = written(folder / name, corrupted(text, data.draw))
    try:
        lists = read_lists(path, "str")
        assert sum(map(len, lists.values())) <= 3 if isinstance(lists, dict) else len(lists) <= 4
        assert len(read_ids(path, None)) <= 4
    except InputError as error:
        assert name in str(error)


def npy_header(shape):
    header = f"{{'descr': '<f4', 'fortran_order': False, 'shape': {shape}}}\n".encode()
    return b"\x93NUMPY\1\0" + struct.pack("<H", len(header)) + header


OVERSIZED = {
    "rows.npy": lambda: npy_header((10**12, 100)) + bytes(400),
    "rows.npy.gz": lambda: gzip.compress(npy_header((10**12, 100)) + bytes(400)),
    "header.npy": lambda: b"\x93NUMPY\2\0\xff\xff\xff\xff",
    "rows.fbin": lambda: struct.pack("<II", 2**32 - 1, 100) + bytes(400),
    "dim.fvecs": lambda: struct.pack("<i", 2**31 - 1) + bytes(400),
    "header.safetensors": lambda: struct.pack("<Q", 2**60) + b"{}",
    "rows.vec": lambda: b"1000000000000 2\na 1 2\n",
    "rows.bin": lambda: b"1000000000000 2\na " + bytes(8),
    "dim.vec": lambda: b"0 1000000000\n",
    "dim.csv": lambda: b"0.5," * 100_000,
    "id.csv": lambda: b"id,v\n" + b"a" * 70_000 + b",[1]\n",
    "line.txt.gz": lambda: gzip.compress(b"1" * (1 << 20)) * 1000,
    "quote.csv.gz": lambda: gzip.compress(b'id,v\n"') + gzip.compress(b"a" * 9999 + b"\n") * 20_000,
    "string.json.gz": lambda: gzip.compress(b'["') + gzip.compress(b"a" * (1 << 20)) * 1000,
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_a_file_past_a_limit_is_refused_in_little_memory(tmp_path, name):
    path = written(tmp_path / name, OVERSIZED[name]())
    tracemalloc.start()
    try:
        assert read_or_refusal(path) is None
        assert tracemalloc.get_traced_memory()[1] < 4 * MAX_LINE_BYTES
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("spelling", ["%.9g", "%r", "%.18e", "%.5f", "%10.3E", "%d"])
@pytest.mark.parametrize("separator", [" ", ","])
def test_the_fast_parser_agrees_with_python(spelling, separator):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(200, 7)) * 10.0 ** rng.integers(-30, 7, (200, 7))).tolist()
    cells = [[spelling % value for value in row] for row in values]
    parsed = parse_plain_decimals([separator.join(row) for row in cells], 7, separator)
    np.testing.assert_allclose(parsed, [list(map(float, row)) for row in cells], rtol=1e-15)


@settings(seeded, max_examples=300)
@given(st.lists(st.text("0123456789.-+eE ,x", max_size=6), min_size=1, max_size=3))
def test_the_fast_parser_takes_nothing_that_python_refuses(cells):
    parsed = parse_plain_decimals([",".join(cells)], len(cells), ",")
    if parsed is not None:
        np.testing.assert_allclose(parsed[0], list(map(float, cells)), rtol=1e-15)
