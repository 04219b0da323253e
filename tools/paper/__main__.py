"""Prints the tables of docs/paper.md, and redraws its figures and those of docs/how-it-works.md."""

import argparse
from pathlib import Path

from tools.bench import ROOT, datasets
from tools.bench.report import Report, note

from . import TARGET, K, figures, tables
from .study import Study

TABLES = {
    "Direct curves against real indexes, 32 bits": tables.against_real_indexes,
    f"Items probed for recall@{K} = {TARGET}": tables.probed,
    "Items probed, simple-lsh / range-lsh": tables.gains,
    "Items probed by partition and number of ranges, 32 bits": tables.by_partition,
    "Items probed by number of ranges, 32 bits": tables.by_ranges,
    "Items probed by ε, 32 bits": tables.by_epsilon,
    "Bucket balance, 32 bits": tables.balance,
    "The paper's claims": tables.claims,
    f"Theorem 1, for the median best score and c = {tables.APPROXIMATION}": tables.theorem,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.paper", description=__doc__)
    datasets.add_sets_option(parser, ("glove", "tokens", "fashion", "books"))
    parser.add_argument("--images", type=Path, default=ROOT / "docs" / "images", metavar="FOLDER")
    parser.add_argument("--resume", action="store_true", help="keep an earlier run's counts")
    parser.add_argument("--untimed", action="store_true", help="leave out the table of speeds")
    options = parser.parse_args()
    studies = [Study(datasets.load(name), options.resume) for name in options.sets]
    report = Report("paper")
    for title, rows_of in TABLES.items():
        report.table(title, rows_of(studies))
    if not options.untimed:
        report.table("One query a call, one thread, 64 bits", tables.speed(studies))

    longest_tail = max(studies, key=lambda study: study.work.norms.max() / study.work.norms.mean())
    options.images.mkdir(parents=True, exist_ok=True)
    for name, figure in {
        "paper-figure-1": figures.figure_1(studies),
        "paper-figure-2": figures.figure_2(studies),
        "paper-figure-3": figures.figure_3(studies),
        "long-tail": figures.long_tail(longest_tail),
        "optimism": figures.optimism(longest_tail),
        "learned-codes": figures.learned_codes(),
    }.items():
        figures.save(figure, options.images / f"{name}.png")
    note(f"The figures are in {options.images}")


if __name__ == "__main__":
    main()
