"""The measures of an analysis from which each move works out its share of a sweep. They were tuned for ESS a second."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxtyping import Float, Int

TIPS_A_TURN, MOST_TURNS = 6, 10  # a move on one node of the species history gets a turn for each six tips
CROWDED = 12  # coalescences to a tip of the MUL-tree, over all loci, at which they hold a height as tightly as its data
LARGE_FAMILY = 24  # tips, above which phasings and gene trees are what holds the legs in place
FEW_LOCI = 6  # up to so many, a change of topology is cheap and often accepted
MANY_LOCI = 100  # from so many, the valleys are long enough for a second glide
OPEN_SCALES = 4  # turns for an overall scale at one locus; they fall as the loci pin it
SEQUENCES_A_CUT, FEWEST_CUTS, CUTS_IN_ALL = (
    5,
    2,
    8,
)  # for each turn of a gene-tree move, which has a fixed cost to repay
PATH_CUTS = 3  # times as many cuts in half the turns, where only the first of a turn prunes the whole tree
MANY_PATTERNS = 150  # at a locus: a cut is then dear, and the sequences leave little of the tree open
LEAPFROG_STEPS, GLIDE_STEPS = 6, 12  # twice as many in a large family, whose steps are shorter
SHIFTS_BESIDE_GLIDES = 4  # a shift visits every locus for one entry's sake, and a glide moves them all


class Effort(NamedTuple):
    """How hard the moves try in one turn. It is data, so it changes nothing that is compiled."""

    recoalescences: Int[Any, ""]
    leapfrog_steps: Int[Any, ""]
    glide_steps: Int[Any, ""]
    sequences_a_tip: Float[Any, ""]  # at a locus, on average


def between(low: int, value: float, high: int) -> int:
    return min(max(low, round(value)), high)


@dataclass(frozen=True)
class Workload:
    loci: int
    sequences: int  # at the largest locus
    patterns: float  # at a locus, on average
    tips: int
    gliding: bool
    by_path: bool
    nested: bool  # whether a species has more than two subgenomes

    @property
    def size(self) -> int:
        """Of the species history, in turns."""
        return between(1, self.tips / TIPS_A_TURN, MOST_TURNS)

    @property
    def crowding(self) -> float:
        """HMC is enough for the heights and θ until this nears 1, and many coalescences to a branch hem them in."""
        return self.loci * self.sequences / self.tips / CROWDED

    @property
    def shifts(self) -> int:
        return between(1, self.size * min(self.crowding, 2), SHIFTS_BESIDE_GLIDES if self.gliding else 2 * MOST_TURNS)

    @property
    def walks(self) -> int:
        """A glide does the work of half the shifts."""
        return max(1, self.shifts // 2) if self.gliding else self.shifts

    @property
    def scales(self) -> int:
        return between(0, OPEN_SCALES / self.loci, OPEN_SCALES)

    @property
    def breadth(self) -> int:
        return 2 if self.tips > LARGE_FAMILY else 1

    @property
    def rearrangements(self) -> int:
        return self.size * (2 if self.loci <= FEW_LOCI else 1)

    @property
    def jumps(self) -> int:
        """A nested origin can be untied in many ways, each of which needs its tries, and many loci seldom accept one."""
        return self.size * (6 if self.nested or self.gliding else 2)

    @property
    def recoalescences(self) -> int:
        cuts = max(FEWEST_CUTS, round(self.sequences / SEQUENCES_A_CUT), round(CUTS_IN_ALL / self.loci))
        is_resolved = self.gliding and self.patterns >= MANY_PATTERNS
        return cuts * PATH_CUTS // (1 + is_resolved) if self.by_path else cuts

    @property
    def gene_turns(self) -> int:
        return self.breadth if self.by_path else 2 * self.breadth

    @property
    def glides(self) -> int:
        return 2 if self.loci >= MANY_LOCI else 1

    @property
    def trajectories(self) -> int:
        """Without glides, HMC alone must shrink and stretch the branches of a large family, whose topology waits for that."""
        return self.glides if self.gliding else 2 * self.breadth - 1

    @property
    def leapfrog_steps(self) -> int:
        return LEAPFROG_STEPS * self.breadth

    @property
    def glide_steps(self) -> int:
        return GLIDE_STEPS * self.breadth
