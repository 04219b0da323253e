"""The checked arguments of a search."""

from __future__ import annotations

import functools
import math
import os
from typing import Any, NamedTuple

import numpy as np

from diskmips.arguments import real_number, thread_count, whole_number
from diskmips.errors import InputError, InputTypeError

DEFAULT_RECALL = 0.95


class Request(NamedTuple):
    """One of `recall` and `probe` is set, or neither for an exact search."""

    k: int | None
    recall: float | None
    probe: int | None
    min_score: float
    threads: int


def check_request(
    k: Any, recall: Any, probe: Any, exact: Any, min_score: Any, threads: Any
) -> Request:
    try:
        return _remembered(k, recall, probe, exact, min_score, threads)
    except InputError:
        raise
    except TypeError:  # An argument that can't be hashed; the checks say which.
        return _checked(k, recall, probe, exact, min_score, threads)


def _checked(k: Any, recall: Any, probe: Any, exact: Any, min_score: Any, threads: Any) -> Request:
    if exact is not None and not isinstance(exact, bool | np.bool_):
        raise InputTypeError(f"exact must be True or False, not {exact!r}.")
    if (recall is not None) + (probe is not None) + bool(exact) > 1:
        raise InputError("Give one of recall, probe and exact at most.")
    if k is None and min_score is None:
        raise InputError("Without k there is no end to the hits. Give k, min_score, or both.")
    if recall is not None and not 0 < real_number("recall", recall) <= 1:
        raise InputError(f"recall must be above 0 and at most 1, such as 0.95, not {recall}.")
    by_recall = probe is None and not exact
    return Request(
        None if k is None else whole_number("k", k),
        float(recall or DEFAULT_RECALL) if by_recall else None,
        None if probe is None else whole_number("probe", probe),
        -math.inf if min_score is None else real_number("min_score", min_score),
        thread_count(threads),
    )


# The checks take longer than a small search.
_remembered = functools.lru_cache(256, typed=True)(_checked)
# A forked worker may be given other cores.
os.register_at_fork(after_in_child=_remembered.cache_clear)
