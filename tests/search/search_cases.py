"""Data that the search tests share, and indexes on it that are built once."""

import numpy as np
from oracle import factors, recall

import diskmips

COUNT = 20_000
ITEMS, QUERIES = factors(COUNT), factors(200, seed=1)
LAYOUTS = ["fresh", "changed"]


def measured(index, k=10, qualifying=None, queries=QUERIES, **options):
    """The recall of a search of a catalogue."""
    return recall(index.search(queries, k, **options), ITEMS, queries, k, qualifying=qualifying)


def _part(start, stop, doomed=0):
    """Those rows, and some longer vectors with ids from COUNT on, which are to be deleted."""
    ids = np.concatenate([np.arange(start, stop), COUNT + start + np.arange(doomed)])
    vectors = np.vstack([ITEMS[start:stop], 2 * factors(doomed, seed=start + 5)])
    return {"source": vectors, "ids": ids, "metadata": {"row": ids}}


def build_catalogue(path, scheme, layout):
    """An index whose live items are ITEMS, with their row numbers as ids."""
    if layout == "fresh":
        return diskmips.build(path, **_part(0, COUNT), scheme=scheme)
    index = diskmips.build(path, **_part(0, 16_000, 300), scheme=scheme)
    index.add(**_part(16_000, 19_500, 100))
    index.add(**_part(19_500, COUNT, 20))
    index.upsert(**_part(100, 150))
    index.delete(range(COUNT, 3 * COUNT))
    assert index.info()["segments"] >= 3 and len(index) == COUNT
    return index


def ranked(queries, items=ITEMS):
    """Each query's rows, best first."""
    return np.argsort(-(queries.astype(float) @ items.T.astype(float)), axis=-1, kind="stable")


def without(rows_by_query, count=COUNT):
    """A mask by query and item."""
    mask = np.ones((len(rows_by_query), count), bool)
    for own, rows in zip(mask, rows_by_query, strict=True):
        own[np.asarray(rows, int)] = False
    return mask
