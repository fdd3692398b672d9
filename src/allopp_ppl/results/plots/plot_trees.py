"""Drawings of the network, the MUL-tree and the cloud of sampled trees."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.patheffects import withStroke

from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.summaries.summary_trees import SummaryTree

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INK = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#222222",
)
SUBGENOME_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, "#999999", "#8C7A00")
CLOUD_TREES = 300
CROWDED = 0.12  # of the root's height
TICK_GAP = 0.11  # of the axis's length
HALO = [withStroke(linewidth=2.5, foreground="white")]


def size_for(rows: int) -> tuple[float, float]:
    return 7.5, max(3.2, 1.4 + 0.3 * rows)


def _rows(tree: SummaryTree, shown: Callable[[int], bool] = lambda _: True) -> dict[int, float]:
    """The row of every node, with the smaller clade first. A node with one child shown lies on that child's row."""
    row: dict[int, float] = {}
    tips: list[int] = []

    def visit(node: int) -> None:
        children = [child for child in tree.children(node) if shown(child)]
        for child in children:
            visit(child)
        if node < len(tree.labels):
            row[node] = len(tips)
            tips.append(node)
        else:
            row[node] = float(np.mean([row[child] for child in children]))

    visit(len(tree.parent) - 1)
    return row


def _frame(ax: Axes, posterior: Posterior, labels: dict[float, tuple[str, str]], oldest: float) -> None:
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
    scale = ", square-root scale" * int(crowded)
    ax.set_xlabel(
        f"Height (substitutions for each site at {posterior.settings['reference_locus']}{scale})", parse_math=False
    )
    ax.yaxis.tick_right()
    ax.tick_params(axis="y", length=0)
    ax.set_yticks(list(labels), [name for name, _ in labels.values()], parse_math=False, style="italic")
    for text, (_, colour) in zip(ax.get_yticklabels(), labels.values(), strict=True):
        text.set_color(colour)
    ax.spines[["left", "right", "top"]].set_visible(False)
    if units := posterior.record.get("units"):
        years = units["generation_time"] / units["mutation_rate"] / 1e6
        ax.secondary_xaxis("top", functions=(lambda x: x * years, lambda x: x / years)).set_xlabel("Million years ago")


def _bar(ax: Axes, interval: np.ndarray | tuple[float, float], row: float, colour: str) -> None:
    ax.plot(interval, [row, row], color=colour, alpha=0.3, lw=6, solid_capstyle="butt", zorder=1)


def _label_supports(ax: Axes, marks: list[tuple[float, float, float]]) -> None:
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


def _tip_colour(posterior: Posterior, tip: int) -> str:
    taxa = posterior.taxa
    return INK if tip < taxa.diploids else SUBGENOME_COLOURS[tip - taxa.first_tip[taxa.species_of_tip[tip]]]


def _named_tips(posterior: Posterior, row: dict[int, float]) -> dict[float, tuple[str, str]]:
    return {row[tip]: (name, _tip_colour(posterior, tip)) for tip, name in enumerate(posterior.tips)}


def plot_mul_tree(posterior: Posterior, tree: SummaryTree, ax: Axes) -> Axes:
    row, inner = _rows(tree), range(len(tree.labels), len(tree.parent))
    colour = [_tip_colour(posterior, tip) for tip in range(len(tree.labels))]
    for node in inner:
        own = {colour[child] for child in tree.children(node)}
        colour.append(own.pop() if len(own) == 1 else INK)
        _bar(ax, tree.interval[node], row[node], "grey")
    for node, above in enumerate(tree.parent[:-1]):
        ax.plot(tree.height[[node, above, above]], [row[node], row[node], row[above]], color=colour[node], lw=1.5)
    for origin in tree.origins:
        ax.plot([origin.height] * 2, [row[leg] for leg in origin.legs], "D", color=ORANGE, mec=INK, ms=5)
    _frame(ax, posterior, _named_tips(posterior, row), max(tree.interval.max(), tree.height[-1]))
    _label_supports(ax, [(tree.height[node], row[node], tree.support[node]) for node in inner[:-1]])
    return ax


def plot_network(posterior: Posterior, tree: SummaryTree, ax: Axes) -> Axes:
    """Each tetraploid subtree hangs under the leg that joins lower. The other leg is an arrow."""
    if not tree.origins:
        return plot_mul_tree(posterior, tree, ax)
    far = {max(origin.legs, key=lambda leg: (tree.height[tree.parent[leg]], leg)): origin for origin in tree.origins}
    hidden = set(far)
    for node in range(len(tree.labels), len(tree.parent)):
        if hidden.issuperset(tree.children(node)):
            hidden.add(node)
    row = _rows(tree, lambda node: node not in hidden)
    for leg, origin in far.items():
        row[leg] = row[sum(origin.legs) - leg]
    for node in sorted(hidden - far.keys()):  # an unsampled lineage that only gave rise to such legs
        if node not in row and all(child in row for child in tree.children(node)):
            row[node] = float(np.mean([row[child] for child in tree.children(node)])) + 0.4

    first_tip, is_hybrid = (
        list(range(len(tree.labels))),
        [tip >= posterior.taxa.diploids for tip in range(len(tree.labels))],
    )
    for node in range(len(tree.labels), len(tree.parent)):
        first_tip.append(first_tip[tree.children(node)[0]])
        is_hybrid.append(all(is_hybrid[child] for child in tree.children(node)))
    origin_of = {leg: origin for origin in tree.origins for leg in origin.legs}
    in_subtree = set(origin_of)
    for node in reversed(range(len(tree.parent))):
        if tree.parent[node] in in_subtree:
            in_subtree.add(node)

    marks = []
    for node in sorted(row.keys() - {len(tree.parent) - 1}):
        above = tree.parent[node]
        colour = GREEN if above in in_subtree else "grey" if is_hybrid[node] else INK
        bottom, top = tree.height[node], tree.height[above]
        if node in origin_of:
            bottom, colour = origin_of[node].height, _tip_colour(posterior, first_tip[node])
        if node in hidden:
            bend = 0.35 if row[node] == row[above] else 0.12 * np.sign(row[node] - row[above])
            style: dict[str, Any] = {
                "arrowstyle": "-|>" if node in far else "-",
                "connectionstyle": f"arc3,rad={bend}",
                "mutation_scale": 10,
            }
            ax.add_patch(
                FancyArrowPatch(
                    (top, row[above]),
                    (bottom, row[node]),
                    color=colour,
                    lw=1.3,
                    shrinkA=0,
                    shrinkB=3,
                    zorder=3,
                    **style,
                )
            )
            ax.plot(top, row[above], "o", color=colour, ms=3.5, zorder=4)
        else:
            ax.plot([bottom, top, top], [row[node], row[node], row[above]], color=colour, lw=1.5)
        if node >= len(tree.labels) and node not in far:
            _bar(ax, tree.interval[node], row[node], "grey")
            marks.append((tree.height[node], row[node], tree.support[node]))
    _bar(ax, tree.interval[-1], row[len(tree.parent) - 1], "grey")
    for leg, origin in far.items():
        ax.plot([tree.height[leg], origin.height], [row[leg]] * 2, color=GREEN, lw=1.5)
        _bar(ax, origin.interval, row[leg], ORANGE)
        ax.plot(origin.height, row[leg], "D", color=ORANGE, mec=INK, ms=6, zorder=5)

    tips = [tip for tip in range(len(tree.labels)) if tip in row and tip not in far]
    labels = {row[tip]: (posterior.species_of_tips[tip], GREEN if is_hybrid[tip] else INK) for tip in tips}
    _frame(ax, posterior, labels, max(tree.interval.max(), tree.height[-1]))
    key = {"diploid": INK, "tetraploid": GREEN, "leg of subgenome A": BLUE, "leg of subgenome B": VERMILION}
    handles = [Line2D([], [], color=colour, label=name) for name, colour in key.items()]
    handles.append(Line2D([], [], color="grey", alpha=0.3, lw=6, label="95% HPD"))
    handles.append(
        Line2D([], [], marker="D", ls="", color=ORANGE, mec=INK, label="hybridization (height only loosely bounded)")
    )
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=5,
        ncols=3,
        frameon=False,
        fontsize=8,
    )
    _label_supports(ax, marks)
    return ax


def plot_cloud(posterior: Posterior, tree: SummaryTree, ax: Axes) -> Axes:
    """Sampled MUL-trees on top of one another, with the tips in the order of the summary tree."""
    tips, at_tips = posterior.taxa.tips, _rows(tree)
    chosen = np.unique(np.linspace(0, len(posterior.parent) - 1, CLOUD_TREES).astype(int))
    below = posterior.below[chosen]
    points = np.stack(
        [posterior.height[chosen], below @ np.array([at_tips[tip] for tip in range(tips)]) / below.sum(2)], 2
    )
    ends = np.take_along_axis(points, posterior.parent[chosen][:, :, None], 1)
    lines = np.stack([points, ends], 2)[:, :-1].reshape(-1, 2, 2)
    ax.add_collection(
        LineCollection(list(lines), colors=BLUE, linewidths=0.6, alpha=min(1.0, 12 / len(chosen)), rasterized=True)
    )
    _frame(ax, posterior, _named_tips(posterior, at_tips), float(np.quantile(posterior.height[chosen, -1], 0.98)))
    return ax
