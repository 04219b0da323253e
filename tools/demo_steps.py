"""What tools/demo runs once diskmips is installed: the real commands, in a temporary folder."""

import contextlib
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import diskmips
from diskmips.formats.sources import open_source
from diskmips.formats.text import tagged_json
from diskmips.items.ids import as_list
from diskmips.storage.snapshot import Snapshot

SAMPLE_ITEMS, SAMPLE_DIM = 100_000, 64
HELD_OUT, SHOWN = 500, 2


def missing_extra(file: str) -> str:
    """The reader knows best what a file needs. Any other fault is left for the build to report."""
    try:
        open_source(file)
    except diskmips.MissingExtraError as error:
        return re.findall(r"diskmips\[(\w+)\]", str(error))[0]
    except diskmips.DiskMipsError:
        pass
    return ""


def run(folder: Path, *arguments: str | Path) -> None:
    shown = shlex.join(str(argument).removeprefix(f"{folder}/") for argument in arguments)
    print(f"\n$ diskmips {shown}", flush=True)
    subprocess.run([sys.executable, "-m", "diskmips", *arguments], check=True)


def write_sample(items: Path, queries: Path) -> None:
    """Clustered directions with long-tailed norms, like the factors of a recommender."""
    rng, count = np.random.default_rng(0), SAMPLE_ITEMS + HELD_OUT
    centres = rng.standard_normal((256, SAMPLE_DIM))
    vectors = centres[rng.integers(256, size=count)] + rng.standard_normal((count, SAMPLE_DIM))
    vectors = (vectors * rng.lognormal(0, 0.2, (count, 1)) / 8).astype(np.float32)
    np.save(items, vectors[HELD_OUT:])
    np.save(queries, vectors[:HELD_OUT])


def hold_out(folder: Path, index: Path, queries: Path) -> None:
    """Move a random few items from the index to `queries`, so that no query can find itself."""
    snapshot = Snapshot.latest(index)
    if snapshot.count < 2:
        sys.exit("Error: The demo needs two items or more.")
    count = min(HELD_OUT, max(1, snapshot.count // 10))
    chosen = np.random.default_rng(0).choice(snapshot.count, count, replace=False)
    held_out, start = folder / "held_out.jsonl", 0
    with held_out.open("w", encoding="utf-8") as file:
        for batch in snapshot.live_items(8 << 20):
            ids = as_list(batch.ids)
            for row in chosen[(chosen >= start) & (chosen < start + len(ids))] - start:
                print(tagged_json.dumps({"id": ids[row]}), file=file)
            start += len(ids)
    print(f"\nHolding out {count:,} of the items as queries.", flush=True)
    run(folder, "get", index, "--ids", held_out, "-o", queries)
    run(folder, "delete", index, "--ids", held_out)


def demo(folder: Path, file_and_options: list[str]) -> None:
    index, queries, few = folder / "demo.dmips", folder / "queries.npz", folder / "few.npz"
    if file_and_options:
        run(folder, "build", index, *file_and_options)
        hold_out(folder, index, queries)
        with np.load(queries) as arrays:
            names = [name for name in arrays.files if name.startswith(("vectors", "ids"))]
            np.savez(few, **{name: arrays[name][:SHOWN] for name in names})
    else:
        print(f"Generating {SAMPLE_ITEMS:,} items, and {HELD_OUT} queries that are not among them.")
        queries = folder / "queries.npy"
        write_sample(folder / "items.npy", queries)
        np.savez(few, vectors=np.load(queries)[:SHOWN])
        run(folder, "build", index, folder / "items.npy")
    run(folder, "info", index)
    run(folder, "query", index, few, "-k", "5", "--metadata", "--format", "table")
    run(folder, "evaluate", index, queries)


def main(arguments: list[str]) -> int:
    if arguments[:1] == ["--missing-extra"]:
        print(missing_extra(arguments[1]))
        return 0
    with contextlib.suppress(KeyboardInterrupt, BrokenPipeError):
        try:
            with tempfile.TemporaryDirectory(prefix="diskmips-demo-") as folder:
                demo(Path(folder), arguments)
        except subprocess.CalledProcessError as error:
            return error.returncode
        return 0
    return 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
