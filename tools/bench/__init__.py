"""Data sets and benchmarks. Run each from the repository root: `python -m tools.bench.NAME`."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / ".cache"
