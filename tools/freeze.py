"""Freezes tiny indexes of the current format, with their expected answers, in tests/frozen/.

Run it once for each new format version: `python -m tools.freeze`. A frozen folder is never
written again, since it stands for what users have on their disks.
"""

import datetime as dt
import json
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import diskmips
from diskmips.schemes.learned import layout
from diskmips.schemes.learned.trial import Verdict
from diskmips.storage.manifest import FORMAT_VERSION

FOLDER = Path(__file__).parents[1] / "tests" / "frozen" / f"format-{FORMAT_VERSION}"
DIM, K, QUERIES = 6, 5, 20
# Just enough items for a segment to get real buckets and a calibrated curve.
BUCKETED, SMALL = 2100, 150
WHERE = {"year": {">=": 2010}, "genre": {"in": ["jazz", "folk"]}, "added": {"<": "2020-04-01"}}

CASES: dict[str, tuple[int, dict[str, Any]]] = {
    "learned": (BUCKETED, {}),
    "outlined": (BUCKETED, {}),
    "range-lsh": (BUCKETED, {"scheme": diskmips.RangeLSH(bits=8, ranges=4, tables=2)}),
    "simple-lsh": (SMALL, {"scheme": "simple-lsh"}),
    "l2-alsh": (SMALL, {"scheme": "l2-alsh"}),
    "range-l2-alsh": (SMALL, {"scheme": diskmips.RangeL2ALSH(bits=16, ranges=4)}),
    "sign-alsh": (SMALL, {"scheme": diskmips.SignALSH(bits=72, probing="once")}),
    "int8": (SMALL, {"dtype": "int8"}),
    "float16-cosine": (SMALL, {"dtype": "float16", "metric": "cosine"}),
    "integer-ids": (SMALL, {}),
    "string-ids-metadata-deletions": (SMALL, {}),
}


def described(row: int) -> dict[str, Any]:
    genre = {"genre": ["jazz", "folk", "rock"][row % 3]} if row % 7 else {}
    added = dt.date(2020, 1, 1) + dt.timedelta(row)
    return {"year": 2000 + row % 20, "added": added, "tags": [row, {"new": row % 2 == 0}], **genre}


def build(name: str, vectors: np.ndarray, queries: np.ndarray, options: dict[str, Any]) -> Any:
    """The index, and the id and metadata of each row; None for the id of a deleted row."""
    path, count = FOLDER / f"{name}.dmips", len(vectors)
    ids: list[Any] = list(range(count))
    metadata: list[dict[str, Any]] = [{} for _ in ids]
    if name == "integer-ids":
        ids = [(row * 7919 % 1009 - 500) << 40 for row in ids]
    if name != "string-ids-metadata-deletions":
        sample = queries if name == "learned" else None
        index = diskmips.build(path, vectors, ids=ids, sample_queries=sample, **options)
        return index, ids, metadata
    ids, metadata = [f"é{row}" for row in ids], list(map(described, range(count)))
    index = diskmips.build(path, vectors[:100], ids=ids[:100], metadata=metadata[:100])
    index.add(vectors[100:], ids=ids[100:], metadata=metadata[100:])
    # Two rows of the first segment make a list of deletions, and ten of the second a bitmap.
    deleted = {3, 4, *range(110, 120)}
    index.delete([ids[row] for row in deleted])
    return index, [None if row in deleted else id_ for row, id_ in enumerate(ids)], metadata


def freeze(name: str, count: int, options: dict[str, Any]) -> None:
    rng = np.random.default_rng(count)
    # Small whole numbers are exact in JSON and in every stored type.
    vectors = rng.integers(-60, 61, (count, DIM))
    queries = rng.integers(-60, 61, (QUERIES, DIM))
    # No index this small would get outlines and guests of its own accord.
    verdict = Verdict(outlined=True, least_distance=0) if name == "outlined" else Verdict()
    with mock.patch.object(layout, "try_out", return_value=verdict):
        index, ids, metadata = build(name, vectors, queries, options)
    live = [row for row, id_ in enumerate(ids) if id_ is not None]
    searches = [{"exact": True}, {}, {"probe": count // 3}]
    if any(metadata):
        searches.append({"where": WHERE})
    expected = {
        "ids": [ids[row] for row in live],
        "vectors": vectors[live].tolist(),
        "metadata": [repr(metadata[row]) for row in live] if any(metadata) else None,
        "queries": queries.tolist(),
        "searches": [
            {"options": search, "scores": index.search(queries, K, **search).scores.tolist()}
            for search in searches
        ],
    }
    (FOLDER / f"{name}.json").write_text(json.dumps(expected, separators=(",", ":")) + "\n")


def main() -> None:
    if FOLDER.exists():
        raise SystemExit(f"Format {FORMAT_VERSION} is frozen already, in {FOLDER}.")
    for name, (count, options) in CASES.items():
        freeze(name, count, options)


if __name__ == "__main__":
    main()
