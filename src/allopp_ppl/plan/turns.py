"""How often a sweep makes each move, and how hard each turn tries. The counts are tuned for effective draws a second."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxtyping import Float, Int

from allopp_ppl import thresholds
from allopp_ppl.spec import ModelSpec


class Effort(NamedTuple):
    """It reaches the sweep as data, so it changes nothing that is compiled."""

    cuts: Int[Any, ""] | int = 2  # SPRs of each gene tree in one turn
    leapfrog_steps: Int[Any, ""] | int = 3
    glide_steps: Int[Any, ""] | int = 4
    sequences_a_tip: Float[Any, ""] | float = 1.5  # at a locus, on average


def between(low: int, value: float, high: int) -> int:
    return min(max(low, round(value)), high)


@dataclass(frozen=True)
class Workload:
    """The measures of an analysis from which the turns follow."""

    spec: ModelSpec
    sequences: int  # at the largest locus
    mean_sequences: float  # at a locus
    patterns: float  # at a locus, on average
    many_loci: bool  # whether the gene trees pin the species history
    cuts_by_path: bool
    plain_priors: bool  # whether no code of the user's ties the clock rates together
    batched: bool = False

    def seldom_accepted(self, turns: int) -> int:
        """With many loci, warm-up takes most turns from such a move. A batch's turns are fixed, so it gets few from the start."""
        return max(1, turns // 4) if self.batched and self.many_loci else turns

    @property
    def loci(self) -> int:
        return len(self.spec.loci)

    @property
    def size(self) -> int:
        """The turns of a move on one node of the species history: one for each six tips."""
        return between(1, self.spec.taxa.tips / 6, 10)

    @property
    def breadth(self) -> int:
        return 2 if self.spec.taxa.tips > thresholds.LARGE_FAMILY else 1

    @property
    def is_resolved(self) -> bool:
        """Whether the sequences leave so little of the gene trees open that more SPRs gain nothing."""
        return self.many_loci and self.patterns >= thresholds.MANY_PATTERNS

    @property
    def crowding(self) -> float:
        """HMC is enough for the heights and θ until this nears 1, and many coalescences to a branch hem them in."""
        return self.loci * self.sequences / self.spec.taxa.tips / thresholds.CROWDED

    @property
    def glides(self) -> int:
        """With many loci, a short branch shrinks only as glides and HMC take turns, and the topology waits for that."""
        return self.many_loci * (1 if self.batched and self.loci < thresholds.SECOND_GLIDE_LOCI else 2)


def effort_for(work: Workload) -> Effort:
    """A turn on the gene trees has a fixed cost, which several cuts must repay. A large family's leapfrog steps are short."""
    cuts = max(2, round(work.sequences / 5), round(8 / work.loci))
    # Only the first cut of a turn prunes the whole tree, so there are more of them in fewer turns.
    if work.cuts_by_path:
        cuts = 3 * cuts // (2 if work.is_resolved else 1)
    cuts *= 1 + work.batched  # a batch has half the turns, too
    return Effort(cuts, 6 * work.breadth, 12, work.mean_sequences / work.spec.taxa.tips)


def _on_gene_trees(work: Workload) -> dict[str, int]:
    turns = (1 if work.is_resolved else work.breadth) * (1 if work.cuts_by_path or work.batched else 2)
    exchanges = turns * (work.breadth if work.loci <= thresholds.FEW_LOCI else 1)
    exchanges //= 2 if work.sequences <= thresholds.SMALL_TREE else 1
    counts = {"recoalesce": turns, "exchange": max(exchanges, work.batched)}
    if work.spec.taxa.is_network:
        # The next glide gets no further than the last until the coalescences in the legs have been drawn anew.
        leg_cuts = min(work.loci / 8, 16)
        counts["recoalesce in legs"] = work.glides * between(1, leg_cuts // effort_for(work).cuts, 8)
    return counts


def _on_assignments(work: Workload) -> dict[str, int]:
    if not work.spec.taxa.polyploids:
        return {}
    turns = between(1, work.sequences / 16, 6) * work.breadth
    counts = {
        "flip individual": turns,
        "flip individual, trade": work.seldom_accepted(turns),
        "flip individual, redraw": work.seldom_accepted(turns),
        "flip gene clade": turns,
        "flip species clade": turns,
        "flip species clade, redraw": work.seldom_accepted(turns),
    }
    # With few loci, the topology waits for a rare change of phase at one of them.
    allele_turns = between(2, 48 / work.loci, 12)
    if work.spec.alleles:
        counts |= {"flip allele": allele_turns, "flip allele, redraw": turns}
    if work.spec.alleles or work.spec.strays:  # either gives a subgenome room for two of an individual's sequences
        counts["flip allele clade"] = allele_turns
    return counts


def _on_strays(work: Workload) -> dict[str, int]:
    spec = work.spec
    if not spec.strays:
        return {}
    singles = between(1, work.sequences / 12, 4)
    clades = between(2, 40 / work.loci, 12)
    counts = {
        "stray": singles,
        "stray, carry": singles,
        "stray, redraw": 1,
        "stray clade": clades,
        "stray clade, carry": clades,
        "stray clade, redraw": 1,
        "stray depth": 2,
    }
    if spec.uses("rate") and not spec.uses("clock_sd") and work.plain_priors:
        counts["stray outgroup"] = 16 * (work.sequences <= thresholds.TINY_TREE)
    return counts


def _on_heights_and_thetas(work: Workload) -> dict[str, int]:
    # A random walk visits every locus for one value's sake, and a glide moves all values. So glides leave them few turns.
    shifts = between(1, work.size * min(work.crowding, 2), 4 if work.many_loci else 20)
    walks = max(1, shifts // 2) if work.many_loci else shifts
    pairs = walks if work.many_loci else 2 * walks
    scales = between(0, 4 / work.loci, 4)  # the overall scales are open only with very few loci
    counts = {
        # Without glides, HMC alone must shrink and stretch the branches of a large family, whose topology waits for that.
        "hmc": work.glides or 2 * work.breadth - 1,
        "glide": work.glides,
        "rescale": 3 * work.many_loci,  # about as many as make one independent draw
        "height": shifts,
        "theta": pairs,
        "ridge": walks,
        "ridge, carry": pairs,
        "all heights": scales,
        "all heights, carry": scales // 2,
        "all thetas, carry": 1 if work.many_loci else max(1, scales, (work.size + 1) // 2),
        "heights for thetas, carry": scales,
    }
    taxa = work.spec.taxa
    if taxa.is_network:
        counts |= {
            # It is cheap, but its steps are short.
            "hybridization": between(1, 6 * work.crowding, 2 if work.many_loci else 16),
            "origin, same depths" if taxa.lineage_rates else "origin": 2 * work.size * work.many_loci,
        }
    if taxa.lineage_rates:
        counts["retime"] = 1 if work.batched else 2
    return counts


def _on_the_topology(work: Workload) -> dict[str, int]:
    taxa = work.spec.taxa
    turns = work.size * (2 if work.loci <= thresholds.FEW_LOCI else 1)
    hops = 0 if work.batched and work.many_loci else turns  # `leap` reaches all that they do
    counts = {
        "hop": hops,
        "hop, reattach": hops,
        "slide": turns,
        "slide, carry": turns,
        "leap, redraw": work.seldom_accepted(turns),
        "interchange, carry": work.size * (4 if work.many_loci else 2),  # with many loci, no other is accepted
    }
    if taxa.is_nested:
        counts |= {"rotate": turns, "split and merge, carry": turns}
    if work.spec.number_varies:
        # A nested origin can be untied in many ways, each of which needs its tries, and many loci seldom accept one.
        jumps = work.size * (6 if taxa.is_nested or work.many_loci else 2)
        counts |= {
            "split or merge": 0 if work.many_loci else max(2, jumps // 4),
            "split or merge, carry": jumps,
            "birth or death": 0 if work.many_loci else jumps,
        }
    return counts


def _on_flows(work: Workload) -> dict[str, int]:
    """All but a birth cost next to nothing while there is no flow."""
    if not work.spec.flows:
        return {}
    turns = 1 if work.batched else 2 if work.many_loci else 4
    counts = {
        "flow's birth or death": turns,
        "flow's share": turns,
        "flow's place": 2 * turns,
        "flow for branch": turns,
        "flows tossed": turns,
        "flow taken or left": 1,
    }
    if work.spec.infer_flows:
        counts["flow between sisters"] = max(1, turns // 2)
    return counts | ({"flow or stray": min(turns, 2)} if work.spec.strays else {})


def _on_phases(work: Workload) -> dict[str, int]:
    """Each turn prunes every site twice. With many loci no leap is accepted, and phases hold no branch of a gene tree for long."""
    spec = work.spec
    if not spec.is_unphased:
        return {}
    pairs = (spec.mosaics + spec.consensuses) * (max(spec.taxa.subgenomes) * (1 + spec.alleles) - 1)
    fewest = 1 if not spec.consensuses else 2 if work.many_loci else 6  # missed bases hold their rate in place
    return {
        "rephase": between(fewest, pairs, 4 if work.many_loci else 12),
        "rephase, redraw": 0 if work.many_loci else 4,
        "rephase and leap, redraw": 0 if work.many_loci else 4,
    }


def turns_for(work: Workload) -> dict[str, int]:
    """Every move that the model allows. One that would not pay on these data has no turns, and is not compiled."""
    families = (
        _on_gene_trees,
        _on_assignments,
        _on_strays,
        _on_heights_and_thetas,
        _on_the_topology,
        _on_phases,
        _on_flows,
    )
    return {name: count for family in families for name, count in family(work).items()}
