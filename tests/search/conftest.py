import functools

import numpy as np
import pytest
from search_cases import build_catalogue

import diskmips


@pytest.fixture(scope="session")
def catalogues(tmp_path_factory):
    """Gives the catalogue of a scheme and a layout. Tests must not change it."""

    @functools.cache
    def catalogue(scheme="learned", layout="fresh"):
        return build_catalogue(tmp_path_factory.mktemp(layout) / "items.dmips", scheme, layout)

    return catalogue


@pytest.fixture(scope="session")
def ladder(tmp_path_factory):
    """Ids 0 to 9. The query (1, 0) scores each at its id, and (-1, 0) at minus its id."""
    vectors = np.column_stack([np.arange(10), np.ones(10)])
    return diskmips.build(tmp_path_factory.mktemp("ladder") / "items.dmips", vectors)
