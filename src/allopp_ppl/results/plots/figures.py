"""Each plot of a result on a figure of the right size."""

import base64
import io
import warnings
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from allopp_ppl.results.plots import plot_tables, plot_trees
from allopp_ppl.results.plots.plot_network import plot_network
from allopp_ppl.results.plots.plot_support import bars, plot_support
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.summaries.summary_trees import SummaryTree


class Figures:
    def __init__(
        self, posterior: Posterior, tree: SummaryTree, assignments: list[dict[str, Any]], support: list[dict[str, Any]]
    ) -> None:
        self.posterior = posterior
        self.tree = tree
        self.assignments = assignments
        self.support = support
        rows = min(len(set(plot_tables.assignment_rows(assignments).values())), plot_tables.MOST_LABELS)
        traced, compared = (
            len(plot_tables.present(posterior, list(names))) for names in (plot_tables.TRACED, plot_tables.COMPARED)
        )
        label = min(max(len(locus.name) for locus in posterior.data.loci), plot_tables.LONGEST_LABEL)
        by_tip = plot_trees.size_for(posterior.taxa.tips)
        self._plots: dict[str, tuple[Any, tuple[float, float], int]] = {  # what draws it, its size, its panels
            "network": (
                partial(plot_network, posterior, tree),
                plot_trees.size_for(posterior.taxa.populations + 2),
                1,
            ),
            "mul_tree": (partial(plot_trees.plot_mul_tree, posterior, tree), by_tip, 1),
            "cloud": (partial(plot_trees.plot_cloud, posterior, tree), by_tip, 1),
            "assignments": (
                partial(plot_tables.plot_assignments, posterior, assignments),
                (7.5, 1.8 + 0.07 * label + 0.2 * rows),
                1,
            ),
            "support": (partial(plot_support, support), (7.5, 1.2 + 0.22 * len(bars(support))), 1),
            "prior": (partial(plot_tables.plot_prior, posterior), (7.5, 4.0), compared),
            "trace": (partial(plot_tables.plot_chains, posterior, "trace"), (7.5, 4.5), traced),
            "rank": (partial(plot_tables.plot_chains, posterior, "rank"), (7.5, 4.5), traced),
        }
        self._drawn: dict[str, Figure] = {}

    @property
    def available(self) -> list[str]:
        lacking = {
            "network": not self.tree.origins,
            "assignments": not self.assignments,
            "support": not self.support,
            "prior": "prior" not in self.posterior.groups,
            "trace": self.posterior.shape[1] < 10,
            "rank": self.posterior.shape[1] < 10 or self.posterior.shape[0] < 2,
        }
        return [name for name in self._plots if not lacking.get(name)]

    def draw(self, name: str, axes: Any = None, new_figure: Any = None) -> Any:
        plot, size, panels = self._plots[name]
        if axes is None:
            if new_figure is None:
                from matplotlib.pyplot import figure as new_figure
            figure = new_figure(figsize=size, layout="constrained")
            axes = (
                np.array([figure.add_subplot(-(-panels // 2), 2, k + 1) for k in range(panels)])
                if panels > 1
                else figure.add_subplot()
            )
        return plot(axes)

    def image(self, name: str, format: str) -> bytes:
        """Drawn without pyplot, so that no window opens and no global state changes."""
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            if name not in self._drawn:
                self._drawn[name] = np.ravel(self.draw(name, new_figure=Figure))[0].figure
            self._drawn[name].savefig(buffer, format=format, dpi=150)
        return buffer.getvalue()

    def data_url(self, name: str) -> str:
        return "data:image/png;base64," + base64.b64encode(self.image(name, "png")).decode()
