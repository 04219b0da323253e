"""Which kernel runs, and that an index does not depend on the one that built it."""

import warnings

import numpy as np
import pytest
from kernel_cases import KERNELS, name_of
from oracle import factors, recall

import diskmips
from diskmips import kernels
from diskmips.kernels import available_kernels, native, select_kernel


@pytest.fixture
def unforced(monkeypatch):
    monkeypatch.delenv("DISKMIPS_KERNEL", raising=False)


@pytest.fixture
def no_extension(monkeypatch, unforced):
    monkeypatch.setattr(native, "_native", None)
    kernels._warn_of_slow_path.cache_clear()


def test_the_fastest_kernel_is_the_default(unforced):
    assert available_kernels()[-2:] == ["portable", "numpy"], "the extension is not built"
    assert select_kernel().name == available_kernels()[0]


@pytest.mark.parametrize("name", available_kernels())
def test_the_environment_forces_a_kernel(name, index_path, monkeypatch):
    monkeypatch.setenv("DISKMIPS_KERNEL", f" {name.upper()} ")
    assert diskmips.build(index_path, np.eye(3)).info()["kernel"] == name
    assert diskmips.open(index_path).info()["kernel"] == name


def test_an_unknown_kernel_is_refused_with_the_choices(index_path, monkeypatch):
    monkeypatch.setenv("DISKMIPS_KERNEL", "quantum")
    with pytest.raises(diskmips.InputError, match=r"DISKMIPS_KERNEL is 'quantum'.*portable, numpy"):
        diskmips.build(index_path, np.eye(3))
    assert not index_path.exists()


def test_the_slow_path_is_announced_once(no_extension, index_path):
    with pytest.warns(RuntimeWarning, match="slow NumPy path") as caught:
        diskmips.build(index_path, np.eye(3))
        hits = diskmips.open(index_path).search([0, 1, 0], k=1)
    assert len(caught) == 1
    assert hits.ids.tolist() == [1]


def test_choosing_the_slow_path_silences_the_warning(no_extension, monkeypatch):
    monkeypatch.setenv("DISKMIPS_KERNEL", "numpy")
    with warnings.catch_warnings(action="error"):
        assert select_kernel().name == "numpy"


@pytest.mark.parametrize("scheme", ["learned", "range-lsh"])
@pytest.mark.parametrize("builder", KERNELS, ids=name_of)
def test_any_kernel_reads_what_another_built(builder, scheme, index_path, monkeypatch):
    items, queries = factors(3000), factors(100, seed=1)
    monkeypatch.setenv("DISKMIPS_KERNEL", builder.name)
    built = diskmips.build(index_path, items, scheme=scheme, sample_queries=factors(200, seed=2))
    assert recall(built.search(queries), items, queries, 10) >= 0.93
    expected = built.search(queries[:20], probe=300).ids
    for name in available_kernels():
        monkeypatch.setenv("DISKMIPS_KERNEL", name)
        found = diskmips.open(index_path).search(queries[:20], probe=300).ids
        np.testing.assert_array_equal(found, expected)
