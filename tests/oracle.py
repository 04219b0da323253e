"""Float64 brute force, which judges every answer in the tests, and data to try it on."""

import numpy as np

SCHEMES = ["learned", "range-lsh", "simple-lsh", "l2-alsh", "range-l2-alsh", "sign-alsh"]


def factors(count, dim=24, seed=0):
    """Clustered directions with long-tailed norms, like a recommender's items."""
    centres = np.random.default_rng(dim).standard_normal((32, dim))
    rng = np.random.default_rng([seed, count])
    vectors = centres[rng.integers(32, size=count)] + rng.standard_normal((count, dim))
    return (vectors * rng.lognormal(0, 0.3, (count, 1))).astype(np.float32)


def true_scores(items, queries):
    return np.atleast_2d(np.asarray(queries, np.float64)) @ np.asarray(items, np.float64).T


def recall(hits, items, queries, k, ids=None, qualifying=None):
    """Mean recall@k of a batch, with ties judged by score.

    Also asserts what holds at any effort: the right number of distinct, qualifying hits, with
    their exact scores, in descending order. `qualifying` is a mask by item, or by query and item.
    """
    scores = true_scores(items, queries)
    lengths = np.linalg.norm(np.asarray(items, np.float64), axis=1)
    masks = np.broadcast_to(True if qualifying is None else qualifying, scores.shape)
    row_of = {id_: row for row, id_ in enumerate(range(len(items)) if ids is None else ids)}
    recalls = []
    for query, row_scores, mask, own in zip(queries, scores, masks, hits, strict=True):
        rows = np.array([row_of[id_] for id_ in own.ids.tolist()], int)
        rounding = 1e-12 * np.linalg.norm(np.asarray(query, np.float64)) * lengths[rows]
        assert len(set(rows)) == len(rows) == min(k, mask.sum())
        assert mask[rows].all()
        assert np.all(np.abs(own.scores - row_scores[rows]) <= rounding)
        assert np.all(np.diff(own.scores) <= 0)
        if len(rows):
            kth = np.partition(row_scores[mask], -len(rows))[-len(rows)]
            recalls.append(np.mean(row_scores[rows] >= kth - rounding))
    return float(np.mean(recalls)) if recalls else 1.0
