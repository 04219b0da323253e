"""Kinds of query that a set's calibration has not seen."""

import numpy as np

from .datasets import Dataset

KINDS = ("own", "centred", "negated", "random", "difference", "sum of five")


def queries_of(data: Dataset, kind: str, count: int) -> np.ndarray:
    own, random = data.queries[:count], np.random.default_rng(KINDS.index(kind))
    items = data.vectors[random.integers(len(data.vectors), size=(5, len(own)))]
    makers = {
        "own": lambda: own,
        "centred": lambda: own - data.queries.mean(axis=0),
        "negated": lambda: -own,
        "random": lambda: random.standard_normal(own.shape, np.float32),
        "difference": lambda: items[0] - items[1],
        "sum of five": lambda: items.sum(axis=0),
    }
    return np.ascontiguousarray(makers[kind](), np.float32)
