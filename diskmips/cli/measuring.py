"""`evaluate` and `compare`."""

from typing import TYPE_CHECKING, Annotated

import diskmips
from diskmips.cli.parameters import (
    AsJson,
    IndexPath,
    Queries,
    Quiet,
    Seed,
    Threads,
    argument,
    check_one_standard_input,
    option,
    takes_read_options,
    usage_checks,
)
from diskmips.cli.terminal import show, show_json, titled_table
from diskmips.query.request import thread_count, whole_number

if TYPE_CHECKING:
    from diskmips.evaluation.report import Report

K = Annotated[int, option("-k N", "Measure the recall of this many hits.")]
Plot = Annotated[str | None, option("--plot FILE", "Draw the curves in a .png, .svg or .pdf.")]


@takes_read_options
def evaluate(
    path: IndexPath,
    queries: Queries,
    *,
    k: K = 10,
    plot: Plot = None,
    as_json: AsJson = False,
    threads: Threads = None,
    read_options: diskmips.ReadOptions,
) -> None:
    """Measure recall and speed against exact search.

    \b
    Example:
      diskmips evaluate items.dmips queries.npy --plot recall.png
    """
    _check_first(k, threads, plot)
    index = diskmips.open(path)
    _report(index.evaluate(queries, k, threads=threads, read_options=read_options), as_json, plot)


@takes_read_options
def compare(
    source: Annotated[str, argument("SOURCE", "A file, folder or glob of vectors.")],
    queries: Queries,
    *,
    k: K = 10,
    bits: Annotated[int, option("--bits N", "The total code length of the hash schemes.")] = 32,
    plot: Plot = None,
    as_json: AsJson = False,
    threads: Threads = None,
    seed: Seed = 0,
    quiet: Quiet = False,
    read_options: diskmips.ReadOptions,
) -> None:
    """Compare all schemes on your data: probes against recall.

    \b
    Example:
      diskmips compare items.npy queries.npy --plot schemes.png
    """
    from diskmips.evaluation.compare import compare as compare_schemes

    check_one_standard_input(source, queries)
    with usage_checks():
        diskmips.RangeLSH(bits=bits)
        whole_number("seed", seed, least=0)
    _check_first(k, threads, plot)
    comparison = compare_schemes(
        source,
        queries,
        k=k,
        bits=bits,
        seed=seed,
        threads=threads,
        progress=not quiet,
        read_options=read_options,
    )
    _report(comparison, as_json, plot)


def _check_first(k: int, threads: int | None, plot: str | None) -> None:
    """Measuring can take minutes, so what would fail afterwards fails now."""
    from diskmips.evaluation.report import plot_format

    with usage_checks():
        whole_number("k", k)
        thread_count(threads)
        if plot is not None:
            plot_format(plot)


def _report(measured: "Report", as_json: bool, plot: str | None) -> None:
    if as_json:
        show_json(measured.to_dict())
    else:
        for number, table in enumerate(measured.tables()):
            show([""] * (number > 0) + titled_table(*table))
    if plot is not None:
        measured.plot(plot)
