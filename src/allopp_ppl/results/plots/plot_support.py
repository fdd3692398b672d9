"""A plot of which loci support which parentage."""

from collections import Counter
from typing import Any

from matplotlib.axes import Axes
from matplotlib.patches import Patch

from allopp_ppl.results.plots.lettering import name_ticks
from allopp_ppl.results.plots.plot_trees import BLUE, ORANGE

MOST_PATTERNS = 4
MOST_BARS = 60


def bars(support: list[dict[str, Any]]) -> list[tuple[str, int, bool]]:
    """A label, a number of loci and whether they agree, for each polyploid's commonest patterns. A locus has its likeliest."""
    likeliest = {(row["species"], row["locus"]): row for row in reversed(support)}
    species = dict.fromkeys(row["species"] for row in support)
    most = max(1, min(MOST_PATTERNS, MOST_BARS // max(len(species), 1) - 2))
    found = []
    for name in species:
        counts = Counter(
            (row["nearest"], row["agrees"]) for key, row in likeliest.items() if key[0] == name
        ).most_common()
        found += [(f"{name}: {nearest}", count, agrees) for (nearest, agrees), count in counts[:most]]
        for agrees in (True, False):
            if rest := sum(count for (_, own), count in counts[most:] if own == agrees):
                found.append((f"{name}: rarer patterns", rest, agrees))
    return found


def plot_support(support: list[dict[str, Any]], ax: Axes) -> Axes:
    found = bars(support)
    drawn = ax.barh(range(len(found)), [bar[1] for bar in found], color=[BLUE if bar[2] else ORANGE for bar in found])
    ax.bar_label(drawn, padding=2, fontsize=8)
    name_ticks(ax.yaxis, range(len(found)), [label for label, _, _ in found], 60, fontsize=8)
    ax.set(xlabel="loci with these diploids nearest to the polyploid's sequences", ylim=(len(found) - 0.4, -0.6))
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.spines[["right", "top"]].set_visible(False)
    handles = [Patch(color=BLUE, label="within the inferred parents"), Patch(color=ORANGE, label="not within them")]
    ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=8)
    return ax
