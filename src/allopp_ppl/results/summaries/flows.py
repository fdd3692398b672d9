"""The flows that the draws have, and the loci that took each."""

from typing import Any

import numpy as np

from allopp_ppl.claims.flows import LIKELY, NamedFlow, either_holds, pictures
from allopp_ppl.results.posterior import Posterior, hpd

FLOW_COLUMNS = [
    "from",
    "to",
    "probability",
    "mcse",
    "share",
    "hpd95",
    "height",
    "reverse_probability",
    "other_parent",
    "loci",
]


def _loci(posterior: Posterior, flow: NamedFlow) -> list[str]:
    """Those at which some lineage more likely took it than not, in the draws that have it."""
    takes = (posterior.trees("flows_taken")[flow.holds] >> flow.slot[flow.holds, None].astype(np.uint8)) & 1
    chance = np.maximum.reduceat(takes, posterior.sequence_start[:-1], 1).mean(0)
    return [locus.name for locus, own in zip(posterior.data.loci, chance, strict=True) if own >= LIKELY]


def flows(posterior: Posterior) -> list[dict[str, Any]]:
    trees = posterior.groups["trees"]
    holds = {flow.ends: flow.holds for flow in posterior.flows}
    rows = []
    for picture in pictures(posterior.taxa, posterior.species, posterior.parent, posterior.flows):
        flow, *exchanged = picture
        shares = trees["flow_share"].values
        share = np.concatenate([flow.of(shares), *(1 - each.of(shares)[~flow.holds[each.holds]] for each in exchanged)])
        rows.append(
            {
                "from": list(flow.ends[0]),
                "to": list(flow.ends[1]),
                **posterior.chance(either_holds(picture)),
                "share": float(np.median(share)),
                "hpd95": list(hpd(share)),
                "height": float(np.median(flow.of(trees["flow_height"].values) * posterior.unit[flow.holds])),
                "reverse_probability": float((holds.get(flow.ends[::-1], False) & ~flow.holds).mean()),
                "other_parent": list(exchanged[0].ends[0]) if exchanged else [],
                "loci": _loci(posterior, flow),
            }
        )
    return rows
