"""Signs that genes have passed between two species, which no history of the model allows.

Incomplete sorting makes the two rarer resolutions of three species equally frequent, and gene flow favours one of them. Or
the model absorbs the loci that passed as strays, and those then lie between the same two species."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import betainc

from allopp_ppl.results.summaries.concordance import LEVEL, Concordance, sign_test

TRIPLET = "number of loci that join them against the network"
STRAYS = "number of loci with a stray from one in the other"
SUGGESTIVE = 0.01  # a sign this unlikely can explain a misfit, though it is none by itself
FEWEST_LOCI = 3
LEAST_SHARE = 0.05  # of the loci: a smaller excess changes no conclusion
MISLABELLED = 0.8  # of the loci: so many are a wrong label, and no flow


class Sign(NamedTuple):
    pair: tuple[int, int]
    statistic: str
    loci: Float[np.ndarray, " locus"]  # how surely each shows it
    expected: float  # loci
    chance: float
    tests: int  # in its family

    @property
    def is_misfit(self) -> bool:
        return self.chance * self.tests < LEVEL / 2


def _in_triplets(concordance: Concordance) -> Iterator[Sign]:
    """For each pair, the third species that shows it best."""
    joined = concordance.triplets
    count = len(joined)
    with_third = joined.transpose(0, 2, 1), joined.transpose(2, 0, 1)
    rarest = np.minimum(*with_third)
    chance = np.where(joined < np.maximum(*with_third), sign_test(joined, rarest), 1.0)
    for one, other in np.argwhere(np.triu(chance.min(2, initial=1.0) < SUGGESTIVE, 1)).tolist():
        third = chance[one, other].argmin()
        place = one, other, third
        tests = count * (count - 1) * (count - 2) // 3
        yield Sign((one, other), TRIPLET, concordance.votes(*place), rarest[place], chance[place], tests)


def _in_strays(concordance: Concordance, relatives: Bool[np.ndarray, "tip diploid"]) -> Iterator[Sign]:
    """Chain by chain, as one may have strays where another has bent the history. A subgenome stands for its one nearest diploid."""
    posterior = concordance.posterior
    taxa = posterior.taxa
    count = len(posterior.species)
    loci = len(posterior.data.loci)
    donor = np.where(relatives.sum(1) == 1, relatives @ np.arange(taxa.diploids), taxa.species_of_tip)
    species = np.concatenate([concordance.species_of(k) for k in range(loci)])
    locus = np.repeat(np.arange(loci), np.diff(posterior.sequence_start))
    prior = np.outer(np.bincount(species, minlength=count), np.bincount(donor, minlength=count)) * (1 - np.eye(count))
    prior = (prior + prior.T) / max(prior.sum(), 1)

    for tip_of in posterior.groups["trees"]["tip_of"].values:
        draw, column = np.nonzero((tip_of < taxa.tips) & (np.append(taxa.species_of_tip, -1)[tip_of] != species))
        pairs = np.sort([species[column], donor[tip_of[draw, column]]], 0)
        _, where, one, other = np.unique(np.stack([draw, locus[column], *pairs]), axis=1)
        shown = np.zeros((count, count, loci))
        np.add.at(shown, (one, other, where), 1 / len(tip_of))
        found = np.triu(shown.sum(2), 1)
        for first, second in np.argwhere((found >= FEWEST_LOCI) & (found < MISLABELLED * loci)).tolist():
            place = first, second
            chance = betainc(found[place], found.sum() - found[place] + 1, prior[place])
            if chance < SUGGESTIVE:
                yield Sign(place, STRAYS, shown[place], prior[place] * found.sum(), chance, count * (count - 1) // 2)


def introgression(concordance: Concordance, relatives: Bool[np.ndarray, "tip diploid"]) -> list[Sign]:
    """One sign for each flow. The same loci also join the two species' relatives, so the pair that meets lowest stands for all."""
    loci = len(concordance.posterior.data.loci)
    signs = [*_in_triplets(concordance), *_in_strays(concordance, relatives)]
    signs = [sign for sign in signs if sign.loci.sum() - sign.expected >= LEAST_SHARE * loci]

    def precedence(sign: Sign) -> tuple[bool, float, float]:
        heights = np.nan_to_num(concordance.meetings[:, :, sign.pair[0], sign.pair[1]]).mean(1)
        return (
            max(sign.pair) >= concordance.posterior.taxa.diploids,
            np.average(heights, weights=sign.loci),
            sign.chance,
        )

    def explains(flow: Sign, sign: Sign) -> bool:
        """A polyploid inherits what its parent received."""
        parents = relatives[np.isin(concordance.posterior.taxa.species_of_tip, sign.pair)].any(0)
        return {*flow.pair} <= {*sign.pair, *np.flatnonzero(parents)} or flow.loci @ sign.loci > sign.loci.sum() / 2

    flows: list[Sign] = []
    for sign in sorted(signs, key=precedence):
        same = (k for k, flow in enumerate(flows) if explains(flow, sign))
        if (k := next(same, None)) is None:
            flows.append(sign)
        elif sign.pair == flows[k].pair and sign.chance * sign.tests < flows[k].chance * flows[k].tests:
            flows[k] = sign
    return flows
