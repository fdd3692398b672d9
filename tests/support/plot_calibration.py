"""Draw docs/calibration.png from the last run of test_calibration.py."""

import json

import matplotlib.pyplot as plt
import numpy as np
from calibration import RANKED, REPLICATES, RESULTS, band, cumulative_counts, outside_band, reliability
from helpers import ROOT

TITLES = {
    "birth-death": "AlloppNET, birth-death",
    "events": "AlloppNET, events",
    "inferred": "AlloppNET, number inferred",
    "hexaploid": "AlloppMUL, a hexaploid",
    "nested": "A hexaploid, and strays",
    "wrong": "A wrong Hastings ratio",
}


def main():
    figure, axes = plt.subplots(2, len(TITLES), figsize=(16, 6.6), sharey="row", layout="constrained")
    share, lines = np.arange(RANKED + 2) / (RANKED + 1), {}

    def excess(counts):
        return np.r_[0, counts / REPLICATES, 1] - share

    for (case, title), ranks, claims in zip(TITLES.items(), *axes, strict=True):
        rows = json.loads((RESULTS / f"{case}.json").read_text())
        ranks.fill_between(share, *map(excess, band()), color="0.9")
        for name, counts in cumulative_counts(rows).items():
            index = list(lines).index(name) if name in lines else len(lines)
            colour = ["#0072b2", "#d55e00", "#009e73", "#000000"][index % 4]
            (lines[name],) = ranks.plot(share, excess(counts), ["-", "--", ":", "-."][index // 4], color=colour, lw=1.1)
        ranks.set(title=title, xlabel="rank of the truth, as a share")
        claims.plot([0, 1], [0, 1], color="0.7", lw=1)
        for kind, style, colour in (
            ("topologies", "o", "#0072b2"),
            ("assignments", "s", "#d55e00"),
            ("strays", "^", "#009e73"),
        ):
            if kind not in rows[0]:
                continue
            claimed, true, error = reliability(rows, kind)
            claims.errorbar(claimed, true, 2 * error, fmt=style, color=colour, ms=4, label=kind)
            print(f"{case}, {kind}: the largest |z| is {np.abs((true - claimed) / error).max():.1f}")
        claims.set(xlabel="posterior probability", ylim=(-0.03, 1.03))
        print(f"{case}: outside the band are {outside_band(rows)}")
    axes[0, 0].set_ylabel("cumulative share, less the uniform's")
    axes[1, 0].set_ylabel("share that is true (± 2 standard errors)")
    axes[1, -2].legend(frameon=False)
    figure.legend(lines.values(), lines.keys(), loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(ROOT / "docs" / "calibration.png", dpi=100)


if __name__ == "__main__":
    main()
