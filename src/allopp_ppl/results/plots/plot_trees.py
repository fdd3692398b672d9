"""Drawings of the MUL-tree and the cloud of sampled trees."""

from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from allopp_ppl.results.plots.lettering import legible, name_ticks
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.summaries.summary_trees import SummaryTree

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
SKY = "#56B4E9"
INK = "#222222"
SUBGENOME_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, "#999999", "#8C7A00") * 2
CLOUD_TREES = 300
CROWDED = 0.12  # of the root's height
TICK_GAP = 0.11  # of the axis's length
HALO = [withStroke(linewidth=2.5, foreground="white")]


def size_for(rows: int) -> tuple[float, float]:
    return 7.5, max(3.2, 1.4 + 0.3 * rows)


def _rows(tree: SummaryTree) -> dict[int, float]:
    """The row of every node, with the smaller clade first."""
    row: dict[int, float] = {}
    tips: list[int] = []

    def visit(node: int) -> None:
        children = tree.children(node)
        for child in children:
            visit(child)
        if node < len(tree.labels):
            row[node] = len(tips)
            tips.append(node)
        else:
            row[node] = float(np.mean([row[child] for child in children]))

    visit(len(tree.parent) - 1)
    return row


def frame(
    ax: Axes, posterior: Posterior, labels: dict[float, tuple[str, str]], oldest: float, may_be_dated: bool = True
) -> None:
    heights = np.median(posterior.height[:, posterior.taxa.tips :] / posterior.height[:, -1:], 0)
    crowded = len(heights) > 4 and np.median(heights) < CROWDED  # recent splits would hide behind their own labels
    if crowded:
        ax.set_xscale("function", functions=(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x)))
        ticks = [0.0]
        for step in np.outer(10.0 ** np.arange(-9, 4), [1, 2, 5]).ravel():
            if step <= oldest and step**0.5 - ticks[-1] ** 0.5 > TICK_GAP * oldest**0.5:
                ticks.append(step)
        ax.set_xticks(ticks)
        ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(oldest * 1.04, -(1e-5 if crowded else 0.005) * oldest), ylim=(max(labels) + 0.7, -0.8))
    locus = "the average locus" if posterior.is_averaged else posterior.settings["reference_locus"]
    scale = ", square-root scale" * int(crowded)
    is_dated = may_be_dated and posterior.record.get("stated_ages")
    title = (
        f"Million years ago{scale}" if is_dated else f"Height (substitutions for each site at {legible(locus)}{scale})"
    )
    ax.set_xlabel(title, parse_math=False)
    if posterior.record["stopped"] == "quick":
        ax.set_title(
            "A first network from distances: no posterior. Numbers are bootstrap shares.", fontsize=9, color=VERMILION
        )
    ax.yaxis.tick_right()
    ax.tick_params(axis="y", length=0)
    name_ticks(ax.yaxis, list(labels), [name for name, _ in labels.values()], style="italic")
    for text, (_, colour) in zip(ax.get_yticklabels(), labels.values(), strict=True):
        text.set_color(colour)
    ax.spines[["left", "right", "top"]].set_visible(False)
    if units := posterior.record.get("units"):
        years = units["generation_time"] / units["mutation_rate"] / 1e6
        dates = ax.secondary_xaxis("top", functions=(lambda x: x * years, lambda x: x / years))
        dates.set_xlabel(f"Million years ago (if the mutation rate is that of {legible(locus)})", parse_math=False)


def interval_bar(ax: Axes, interval: np.ndarray | tuple[float, float], row: float, colour: str) -> None:
    ax.plot(interval, [row, row], color=colour, alpha=0.3, lw=6, solid_capstyle="butt", zorder=1)


def label_supports(ax: Axes, marks: list[tuple[float, float, float]]) -> None:
    """Each goes to the first corner of its node where it covers no other."""
    cast(Figure, ax.get_figure(root=True)).draw_without_rendering()
    taken: list = []
    for height, row, support in marks:
        text = ax.annotate(
            f"{support:.2f}", (height, row), (0, 0), textcoords="offset points", fontsize=7, ha="center", va="center"
        )
        text.set(path_effects=HALO, zorder=6, in_layout=False)
        for offset in [(-11, 7), (-11, -8), (-28, 7), (-28, -8), (11, 7), (11, -8), (-45, 7), (-45, -8)]:
            text.set_position(offset)
            box = text.get_window_extent().padded(1)
            if not any(box.overlaps(other) for other in taken) and box.x1 < ax.get_window_extent().x1:
                break
        taken.append(box)


def tip_colour(posterior: Posterior, tip: int) -> str:
    taxa = posterior.taxa
    return INK if tip < taxa.diploids else SUBGENOME_COLOURS[tip - taxa.first_tip[taxa.species_of_tip[tip]]]


def _named_tips(posterior: Posterior, row: dict[int, float]) -> dict[float, tuple[str, str]]:
    return {row[tip]: (name, tip_colour(posterior, tip)) for tip, name in enumerate(posterior.tips)}


def plot_mul_tree(posterior: Posterior, tree: SummaryTree, ax: Axes) -> Axes:
    row = _rows(tree)
    inner = range(len(tree.labels), len(tree.parent))
    colour = [tip_colour(posterior, tip) for tip in range(len(tree.labels))]
    for node in inner:
        own = {colour[child] for child in tree.children(node)}
        colour.append(own.pop() if len(own) == 1 else INK)
        interval_bar(ax, tree.interval[node], row[node], "grey")
    for node, above in enumerate(tree.parent[:-1]):
        ax.plot(tree.height[[node, above, above]], [row[node], row[node], row[above]], color=colour[node], lw=1.5)
    for origin in tree.origins:
        ax.plot(
            [origin.height] * len(origin.branches),
            [row[node] for node in origin.branches],
            "D",
            color=ORANGE,
            mec=INK,
            ms=5,
        )
    frame(ax, posterior, _named_tips(posterior, row), max(tree.interval.max(), tree.height[-1]))
    label_supports(ax, [(tree.height[node], row[node], tree.support[node]) for node in inner[:-1]])
    return ax


def plot_cloud(posterior: Posterior, tree: SummaryTree, ax: Axes) -> Axes:
    """Sampled MUL-trees on top of one another, with the tips in the order of the summary tree."""
    tips = posterior.taxa.tips
    at_tips = _rows(tree)
    chosen = np.unique(np.linspace(0, len(posterior.parent) - 1, CLOUD_TREES).astype(int))
    below = posterior.below[chosen]
    heights = posterior.height[chosen] * posterior.unit[chosen, None]
    points = np.stack([heights, below @ np.array([at_tips[tip] for tip in range(tips)]) / below.sum(2)], 2)
    ends = np.take_along_axis(points, posterior.parent[chosen][:, :, None], 1)
    lines = np.stack([points, ends], 2)[:, :-1].reshape(-1, 2, 2)
    ax.add_collection(
        LineCollection(list(lines), colors=BLUE, linewidths=0.6, alpha=min(1.0, 12 / len(chosen)), rasterized=True)
    )
    frame(ax, posterior, _named_tips(posterior, at_tips), float(np.quantile(heights[:, -1], 0.98)), False)
    return ax
