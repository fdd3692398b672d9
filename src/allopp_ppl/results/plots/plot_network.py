"""A drawing of the network. Each polyploid hangs under one of its legs, and the other leg is an arrow."""

from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from allopp_ppl.claims.parentage import parentage
from allopp_ppl.results.plots.plot_trees import (
    BLUE,
    GREEN,
    HALO,
    INK,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    frame,
    interval_bar,
    label_supports,
    plot_mul_tree,
    tip_colour,
)
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.summaries.strays import LIKELY
from allopp_ppl.results.summaries.summary_trees import SummaryTree
from allopp_ppl.trees.network import Network

LIKELY_MOTHER = 0.7
FLOW = "#6B6B6B"
BY_SUBGENOMES = (INK, GREEN, PURPLE, VERMILION, SKY, "#8C7A00")


def _layout(network: Network) -> tuple[dict[int, float], set[int]]:
    """The row of each lineage, and those that are drawn as curves: the arrows, and what only leads to arrows."""

    def below(lineage: int) -> list[int]:
        return [int(network.lineage[child]) for child in network.under(lineage)]

    def claim(leg: int) -> tuple:
        """The leg with more subgenomes bears the polyploid, and else the one that joins lower."""
        return len(network.strands(leg)), -network.height[network.up[leg]], -leg

    arrows = {min(network.legs(lineage), key=claim) for lineage in network.hybridizations}

    @cache
    def is_curve(lineage: int) -> bool:
        return lineage in arrows or (bool(below(lineage)) and all(map(is_curve, below(lineage))))

    def species_under(lineage: int) -> list[int]:
        parts = sorted((species_under(child) for child in below(lineage) if not is_curve(child)), key=len)
        return sum(parts, []) if parts else [lineage]

    order = species_under(network.root)

    @cache
    def row(lineage: int) -> float:
        if lineage in order:
            return order.index(lineage)
        if network.is_leg(lineage):  # an unsampled polyploid needs a row between the others
            return row(below(lineage)[0]) + (0.5 if lineage in arrows and network.legs(lineage) else 0.0)
        straight = [child for child in below(lineage) if not is_curve(child)]
        return float(np.mean([row(child) for child in straight or below(lineage)])) + (0.0 if straight else 0.4)

    lineages = {
        int(network.lineage[node]) for node in range(len(network.up)) if node <= network.root or network.under(node)
    }
    return {lineage: row(lineage) for lineage in sorted(lineages)}, set(filter(is_curve, lineages))


def _row_at(network: Network, row: dict[int, float], curves: set[int], tip: int, height: float) -> float:
    """Of the lineage above a tip. On a curve it is that of the straight line between its ends."""
    lineage = int(network.lineage[network.segment_at(tip, height)])
    own = row[int(network.lineage[network.under(lineage)[0]])] if network.is_leg(lineage) else row[lineage]
    if lineage not in curves:
        return own
    end = row[lineage] if network.legs(lineage) else row[int(network.lineage[network.up[lineage]])]
    return float(np.interp(height, network.height[[lineage, network.up[lineage]]], [own, end]))


def _colour(subgenomes: int) -> str:
    return BY_SUBGENOMES[min(subgenomes, len(BY_SUBGENOMES)) - 1]


def _legend(ax: Axes, posterior: Posterior, counts: set[int], has_mothers: bool, has_flows: bool) -> None:
    key = {f"{count} subgenomes" if count > 1 else "diploid": _colour(count) for count in sorted(counts)}
    key |= (
        {"diploid parent": BLUE}
        if posterior.taxa.is_nested
        else {"leg of subgenome A": BLUE, "leg of subgenome B": VERMILION}
    )
    handles = [Line2D([], [], color=colour, label=name) for name, colour in key.items()]
    handles.append(Line2D([], [], color="grey", alpha=0.3, lw=6, label="95% HPD"))
    handles.append(
        Line2D([], [], marker="D", ls="", color=ORANGE, mec=INK, label="hybridization (height only loosely bounded)")
    )
    if has_flows:
        handles.append(Line2D([], [], color=FLOW, ls=(0, (2, 1.5)), label="gene flow, with its share"))
    if has_mothers:
        handles.append(Line2D([], [], ls="", label=f"♀ the mother, where p ≥ {LIKELY_MOTHER}"))
    if posterior.taxa.lineage_rates:
        handles.append(Line2D([], [], color=INK, lw=3, label="width, and [number]: relative rate"))
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=5,
        ncols=3,
        frameon=False,
        fontsize=8,
    )


def _maternal_legs(posterior: Posterior, network: Network) -> set[int]:
    """Those that are likely. Two parents that have one name cannot be told apart."""
    legs = set()
    plastid = posterior.record.get("plastid", {})
    in_doubt = {row["species"] for row in plastid.get("strays", ()) if row["probability"] >= LIKELY}
    for name, (mother, *_) in plastid.get("mothers", {}).items():
        parents = parentage(posterior.taxa, network, posterior.species_of_tips, name).parents
        named = [parent.leg for parent in parents if list(parent.lineage) == mother["lineage"]]
        if len(named) == 1 and mother["probability"] >= LIKELY_MOTHER and name not in in_doubt:
            legs.add(named[0])
    return legs


def plot_network(posterior: Posterior, tree: SummaryTree, ax: Axes) -> Axes:
    if not tree.origins or (network := tree.network) is None:
        return plot_mul_tree(posterior, tree, ax)
    row, curves = _layout(network)
    marks = []
    labels = {}
    maternal = _maternal_legs(posterior, network)

    # Each lineage is one branch: an elbow, or a curve where it must cross others.
    for lineage, own in row.items():
        count = len(network.strands(lineage))
        foot = network.height[lineage]
        top = network.height[network.up[lineage]]
        colour = _colour(count)
        rate = 1.0 if network.rate is None else float(network.rate[lineage])
        width = np.clip(rate, 0.3, 4.0)
        end = own if network.legs(lineage) else row[int(network.lineage[network.up[lineage]])]
        if network.is_leg(lineage):
            own = row[int(network.lineage[network.under(lineage)[0]])]
            if count == 1:
                colour = BLUE if posterior.taxa.is_nested else tip_colour(posterior, network.tips_below(lineage)[0])
        elif lineage >= posterior.taxa.tips:
            interval_bar(ax, tree.interval[lineage], own, "grey")
            marks += [(foot, own, tree.support[lineage])] if lineage != network.root else []
        else:
            name = posterior.species_of_tips[lineage]
            label = f"{name} ({posterior.data.species[name]}x)" if count > 1 else name
            labels[own] = label if network.rate is None else f"{label}  [{rate:.2f}]", colour
        if lineage in maternal:
            start = top, end if lineage in curves else own
            ax.annotate("♀", start, (3, 3), textcoords="offset points", color=colour, path_effects=HALO, zorder=6)
        if lineage in curves:
            bend = 0.35 if own == end else 0.12 * np.sign(own - end)
            style: dict[str, Any] = {
                "arrowstyle": "-|>" if network.is_leg(lineage) else "-",
                "connectionstyle": f"arc3,rad={bend}",
            }
            ax.add_patch(
                FancyArrowPatch(
                    (top, end),
                    (foot, own),
                    color=colour,
                    lw=1.3 * width,
                    shrinkA=0,
                    shrinkB=3,
                    zorder=3,
                    mutation_scale=10,
                    **style,
                )
            )
            ax.plot(top, end, "o", color=colour, ms=3.5, zorder=4)
        else:
            ax.plot([foot, top, top], [own, own, end], color=colour, lw=1.5 * width)

    # The flows, the hybridizations, and the frame.
    for flow in network.flows:
        donor, receiver = (_row_at(network, row, curves, tip, flow.height) for tip in flow[:2])
        arrow: dict[str, Any] = {
            "arrowstyle": "-|>",
            "linestyle": (0, (2, 1.5)),
            "mutation_scale": 11,
            "shrinkA": 0,
            "shrinkB": 0,
        }
        ax.add_patch(
            FancyArrowPatch((flow.height, donor), (flow.height, receiver), color=FLOW, lw=1.4, zorder=4, **arrow)
        )
        middle = flow.height, receiver + np.sign(donor - receiver) / 2
        ax.annotate(
            f"{flow.share:.0%}",
            middle,
            (3, 0),
            textcoords="offset points",
            color=FLOW,
            fontsize=8,
            path_effects=HALO,
            zorder=6,
        )
    for origin in tree.origins:
        interval_bar(ax, origin.interval, row[origin.lineage], ORANGE)
        ax.plot(origin.height, row[origin.lineage], "D", color=ORANGE, mec=INK, ms=6, zorder=5)
    frame(ax, posterior, labels, max(tree.interval.max(), tree.height[-1]))
    _legend(ax, posterior, {len(network.strands(lineage)) for lineage in row}, bool(maternal), bool(network.flows))
    label_supports(ax, marks)
    return ax
