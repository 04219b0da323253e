"""Figures 1 to 3 of the paper on our data, and the pictures of docs/how-it-works.md."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from diskmips import Learned, RangeLSH, SimpleLSH, theory
from diskmips.evaluation.curves import colour_of
from diskmips.evaluation.report import new_figure
from diskmips.schemes.hashed.scheme import PARTITIONS

from . import BITS, TARGET, K
from .study import PARTITIONED, RANGE_COUNTS, Study, hash_schemes, ranged

FIGURE_1_RANGES = 32
UNIT_BINS = np.linspace(0, 1, 41)


def save(figure: Figure, path: Path) -> None:
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=90)
    # A small palette keeps the file light. The octree keeps the colours of thin lines.
    Image.open(drawn).convert("RGB").quantize(96, Image.Quantize.FASTOCTREE).save(
        path, optimize=True
    )


def figure_1(studies: Sequence[Study]) -> Figure:
    figure = new_figure(12, 3)
    rho, norms, simple, ranging = figure.subplots(1, 4)
    scores = np.linspace(0.01, 0.99, 99)
    for c, style in ((0.9, "-"), (0.7, "--"), (0.5, ":")):
        rhos = [theory.simple_lsh_rho(s0, c) for s0 in scores]
        rho.plot(scores, rhos, style, color="black", label=f"c = {c}")
    rho.set(title="(a) Simple-LSH's ρ", xlabel="$S_0$", ylim=(0, 1))
    for study in studies:
        work = study.work
        numbers, largest_norms = work.ranges(FIGURE_1_RANGES)
        for axes, values in (
            (norms, work.norms / work.norms.max()),
            (simple, work.best_scores / work.norms.max()),
            (ranging, work.best_scores / largest_norms[numbers[work.truth.ids[:, 0]]]),
        ):
            shares = np.histogram(values.clip(0, 1), UNIT_BINS)[0] / len(values)
            axes.stairs(shares, UNIT_BINS, label=study.name, linewidth=1.5)
    norms.set(title="(b) Norms", xlabel="norm / U", ylabel="share of items")
    simple.set(title="(c) Best score, one range", xlabel="score / U", ylabel="share of queries")
    ranging.set(title=f"(d) Best score, {FIGURE_1_RANGES} ranges", xlabel="score / $U_j$")
    ranging.sharey(simple)
    simple.autoscale()
    rho.legend()
    norms.legend()
    return figure


def _label_curves(figure: Figure, panels: np.ndarray) -> None:
    for axes in panels.flat:
        axes.axhline(TARGET, color="grey", linewidth=0.8, linestyle=":")
    figure.supxlabel("items probed")
    figure.supylabel(f"recall@{K}")


def figure_2(studies: Sequence[Study]) -> Figure:
    figure = new_figure(11, 2.3 * len(studies) + 0.8)
    panels = figure.subplots(len(studies), len(BITS), sharex="row", sharey=True, squeeze=False)
    for study, row in zip(studies, panels, strict=True):
        for bits, axes in zip(BITS, row, strict=True):
            for scheme in (Learned(), *hash_schemes(bits)):
                study.curve(scheme).draw(axes, scheme.name, color=colour_of(scheme.name))
            axes.set_title(f"{study.name}, {bits} bits")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    _label_curves(figure, panels)
    return figure


def figure_3(studies: Sequence[Study]) -> Figure:
    figure = new_figure(2.6 * len(studies) + 2, 5.6)
    panels = figure.subplots(2, len(studies), sharex="col", sharey=True, squeeze=False)
    for study, (partitions, counts) in zip(studies, panels.T, strict=True):
        for axes in (partitions, counts):
            study.curve(SimpleLSH()).draw(axes, "simple-lsh", color="grey")
        for partition, colour in zip(PARTITIONS, ("C3", "C0", "C2"), strict=True):
            for count, style in zip(PARTITIONED, ("--", "-"), strict=True):
                curve = study.curve(ranged(count, partition))
                curve.draw(partitions, f"{partition}, {count}", color=colour, linestyle=style)
        for count in RANGE_COUNTS:
            study.curve(ranged(count)).draw(counts, f"{count} ranges")
        partitions.set_title(f"(a) {study.name}")
        counts.set_title(f"(b) {study.name}")
    for axes in panels[:, -1]:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    _label_curves(figure, panels)
    return figure


def long_tail(study: Study) -> Figure:
    """What scaling by the largest norm does to the items, with one range and with several."""
    figure, work, count = new_figure(11, 3), study.work, 8
    tail, one, several = figure.subplots(1, 3)
    numbers, largest_norms = work.ranges(count)
    largest = largest_norms[0]
    parts = [numbers == number for number in range(count)]
    colours = ["C3", *["C0", "lightsteelblue"] * count][:count]
    tail.hist([work.norms[part] for part in parts], 100, stacked=True, color=colours)
    tail.annotate("largest norm, U", (largest, 0), (-80, 40), textcoords="offset points",
                  arrowprops={"arrowstyle": "->"})  # fmt: skip
    tail.set(title=f"{study.name}, in {count} percentile ranges", xlabel="norm", ylabel="items")
    shown = np.random.default_rng(0).choice(len(numbers), 400)
    for axes, bounds, title in (
        (one, largest, "Divided by U"),
        (several, largest_norms[numbers[shown]], "Divided by each range's $U_j$"),
    ):
        kept = np.minimum(work.norms[shown] / bounds, 1) * np.resize([1, -1], len(shown))
        turn = np.linspace(0, np.pi)
        axes.plot(np.cos(turn), np.sin(turn), color="grey", linewidth=0.8, zorder=0)
        axes.scatter(kept, np.sqrt(1 - kept**2), 30, np.array(colours)[numbers[shown]], alpha=0.4)
        axes.set(title=title, xlabel="the item's own coordinates", aspect="equal", ylim=(0, 1.1))
        axes.set_ylabel("added coordinate")
    return figure


def optimism(study: Study) -> Figure:
    """ŝ by matching hashes for a long and a short range, and what ε does to the probe."""
    figure = new_figure(11, 3.2)
    *orders, curves = figure.subplots(1, 3)
    for axes, epsilon in zip(orders, (0, RangeLSH().epsilon), strict=True):
        scheme = RangeLSH(epsilon=epsilon)
        estimates = scheme.estimates_by_matches()
        for norm, colour in ((1, "C3"), (0.2, "C0")):
            axes.plot(norm * estimates, ".-", color=colour, label=f"$U_j$ = {norm}")
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.set(title=f"ε = {epsilon}", xlabel=f"matching hashes, of {scheme.hashes}", ylabel="ŝ")
        axes.set_ylim(-1.05, 1.05)
        study.curve(scheme).draw(
            curves, f"ε = {epsilon}", color="black", ls="-" if epsilon else ":"
        )
    study.curve(SimpleLSH()).draw(curves, "one range", color="grey")
    curves.set(title=study.name, xlabel="items probed", ylabel=f"recall@{K}")
    orders[0].legend()
    curves.legend()
    return figure


def learned_codes() -> Figure:
    """A synthetic sketch in two dimensions: random cuts against cuts that follow the items."""
    figure, rng = new_figure(8, 3.9), np.random.default_rng(4)
    centres = np.array([0.3, 0.8, 1.25, 1.9, 2.45, 4.4])
    groups = rng.integers(len(centres), size=900)
    angles = centres[groups] + rng.normal(0, 0.09, len(groups))
    norms = np.minimum(rng.lognormal(-0.65, 0.27, len(groups)), 1)
    points = norms[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    edges = 1.4 ** -np.arange(3.0)
    numbers = np.searchsorted(-edges[1:], -norms)
    normals = rng.standard_normal((3, 2))
    hashed, learned = figure.subplots(1, 2)
    signs = (points @ normals.T > 0) @ [1, 2, 4]
    for axes, codes, title in (
        (hashed, signs, "range-lsh: random cuts"),
        (learned, groups, "learned: trained directions"),
    ):
        axes.scatter(*points.T, 6, (codes + 3 * numbers) % 10, cmap="tab10")
        turn = np.linspace(0, 2 * np.pi, 100)
        axes.plot(np.outer(np.cos(turn), edges), np.outer(np.sin(turn), edges), "grey", lw=0.8)
        axes.set(title=title, aspect="equal", xlim=(-1.05, 1.05), ylim=(-1.05, 1.05))
        axes.axis("off")
    for x, y in normals:
        hashed.axline((0, 0), (-y, x), color="black", linewidth=0.8)
    buckets = groups * len(edges) + numbers
    means = [points[buckets == bucket].mean(axis=0) for bucket in np.unique(buckets)]
    learned.plot(*np.transpose(means), "k+", markersize=9, label="bucket mean, μ")
    learned.legend(loc="lower right")
    return figure
