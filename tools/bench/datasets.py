"""Makes the real data sets into `.cache/data/`, and loads them or any vectors given by path.

python -m tools.bench.datasets [SET...] [--books FOLDER]
"""

import argparse
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xxhash

from . import CACHE, ROOT, sources, text_sets

DATA = CACHE / "data"
QUERY_COUNT = 2000
SIFT_COUNT = 1_000_000
WIDE_DIM = 1536
BOOKS_VARIABLE = "DISKMIPS_BOOKS"

Split = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Dataset:
    """Items (n, d) and held-out queries (m, d), both float32."""

    name: str
    vectors: np.ndarray
    queries: np.ndarray

    @property
    def key(self) -> str:
        """Names the contents, so that nothing cached for other data is taken for this."""
        digest = xxhash.xxh3_64(self.vectors.data)
        digest.update(self.queries.data)
        return f"{self.name}-{digest.hexdigest()[:8]}"


def files(name: str) -> tuple[Path, Path]:
    """The `.npy` files of a named set's items and queries, made on first use."""
    paths = DATA / f"{name}.npy", DATA / f"{name}_queries.npy"
    if not all(path.exists() for path in paths):
        _save(MAKERS[name](), paths)
    return paths


def load(name: str) -> Dataset:
    """A set by name, or `VECTORS.npy[,QUERIES.npy]` by path."""
    if name in MAKERS:
        paths = files(name)
    else:
        paths = tuple(Path(part) for part in name.split(",", 1))
        if not all(path.is_file() for path in paths):
            raise SystemExit(
                f"No data set {name!r}: give one of {', '.join(NAMES)}, "
                "or VECTORS.npy[,QUERIES.npy]."
            )
    arrays = [np.ascontiguousarray(np.load(path), dtype=np.float32) for path in paths]
    vectors, queries = arrays if len(arrays) == 2 else _hold_out(arrays[0])
    return Dataset(paths[0].stem, vectors, queries)


def add_sets_option(parser: argparse.ArgumentParser, default: tuple[str, ...] = ()) -> None:
    parser.add_argument(
        "--sets",
        nargs="+",
        default=default or NAMES,
        metavar="SET",
        help=f"any of {', '.join(NAMES)}, or VECTORS.npy[,QUERIES.npy] "
        f"(default: {', '.join(default) or 'all eight'})",
    )


def _hold_out(rows: np.ndarray, most_items: int | None = None) -> Split:
    """Seeded random rows become the queries; the items keep their order."""
    order = np.random.default_rng(0).permutation(len(rows))
    count = min(QUERY_COUNT, len(rows) // 2)
    return rows[np.sort(order[count:][:most_items])], rows[order[:count]]


def _fashion() -> Split:
    return sources.fashion_images("train"), sources.fashion_images("t10k")[:QUERY_COUNT]


def _wide() -> Split:
    """glosses, lifted to 1,536 dimensions by a random layer. Its tanh keeps the rank full."""
    layer = np.random.default_rng(0).standard_normal((384, WIDE_DIM), np.float32)
    items, queries = (np.tanh(2 * np.load(path) @ layer) for path in files("glosses"))
    for rows in (items, queries):
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return items, queries


def _books_file(name: str) -> np.ndarray:
    folder = Path(os.environ.get(BOOKS_VARIABLE, ROOT.parent / "shared" / "data"))
    try:
        return np.load(folder / name)
    except FileNotFoundError:
        raise SystemExit(
            f"books is in no public package, and {folder} does not hold {name}. Set "
            f"{BOOKS_VARIABLE} to the folder of books.npy (item factors), books_queries.npy (user "
            "factors) and books_seen.npy (pairs of a user and an item), or name only other sets."
        ) from None


def books_seen() -> np.ndarray:
    """(query, item) pairs, (n, 2): the items that each of books' users really had."""
    return _books_file("books_seen.npy")


def _save(split: Split, paths: tuple[Path, Path]) -> None:
    DATA.mkdir(parents=True, exist_ok=True)
    for rows, path in zip(split, paths, strict=True):
        partial = path.with_suffix(f".{os.getpid()}.npy")
        np.save(partial, rows.astype(np.float32, copy=False))
        partial.replace(path)


MAKERS: dict[str, Callable[[], Split]] = {
    "glove": lambda: _hold_out(sources.glove_words()),
    "tokens": lambda: _hold_out(sources.token_embeddings()),
    "fashion": _fashion,
    "books": lambda: (_books_file("books.npy"), _books_file("books_queries.npy")),
    "sift": lambda: _hold_out(sources.sift_descriptors(), SIFT_COUNT),
    "glosses": lambda: text_sets.glosses(QUERY_COUNT),
    "context": lambda: text_sets.context(QUERY_COUNT),
    "attention": lambda: text_sets.attention(QUERY_COUNT),
}
NAMES = tuple(MAKERS)
# It is made from another set, so it is not one of the real ones.
MAKERS["wide"] = _wide


def main() -> None:
    parser = argparse.ArgumentParser(description=f"Make the real data sets into {DATA}.")
    parser.add_argument("sets", nargs="*", default=NAMES, metavar="SET", help=", ".join(NAMES))
    parser.add_argument("--books", metavar="FOLDER", help=f"overrides ${BOOKS_VARIABLE}")
    options = parser.parse_args()
    if options.books:
        os.environ[BOOKS_VARIABLE] = options.books
    print("| set | items | dimensions | queries | largest norm / median |\n|---|---|---|---|---|")
    for name in options.sets:
        data = load(name)
        norms = np.linalg.norm(data.vectors, axis=1)
        count, dim = data.vectors.shape
        spread = norms.max() / np.median(norms)
        print(f"| {data.name} | {count:,} | {dim} | {len(data.queries):,} | {spread:.1f} |")


if __name__ == "__main__":
    main()
