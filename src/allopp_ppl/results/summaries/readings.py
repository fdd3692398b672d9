"""Chains that disagree: each one's reading of the data, what they share, and the loci that favour each."""

from typing import Any

import numpy as np
from jaxtyping import Float

from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.summaries.concordance import Concordance, least_meetings
from allopp_ppl.results.summaries.frequencies import clade_name, classify
from allopp_ppl.trees.clades import clade_codes, clade_shares

AGREED = 0.9  # a chain holds what it gives at least this probability, and rejects what it gives at most the rest
FAVOURS = 0.2  # of a locus's votes, the lead of one reading over the next
CHAINS_APART = 2.0  # standard deviations within a chain


def doubtful_loci(posterior: Posterior) -> list[dict[str, Any]]:
    """Those at which the chains keep to different gene trees or strays, the furthest apart in log likelihood first."""
    values = posterior.groups["log_likelihood"]["alignment"].values
    apart = np.ptp(values.mean(1), axis=0)
    spread = values.var(1).mean(0) ** 0.5
    return [
        {"locus": posterior.data.loci[index].name, "log_likelihood_apart": float(apart[index])}
        for index in np.argsort(-apart)
        if apart[index] > CHAINS_APART * spread[index]
    ]


def clades_by_chain(posterior: Posterior) -> dict[str, Float[np.ndarray, " chain"]]:
    """The probability in each chain of every clade that one of them holds."""
    codes = clade_codes(posterior.parent, posterior.taxa.species_of_tip)[:, posterior.taxa.tips : -1]
    shares = {}
    for code, share in zip(*clade_shares(codes), strict=True) if codes.size else ():
        if share * posterior.shape[0] >= AGREED:
            found = codes == code
            shares[clade_name(posterior, found)] = found.any(1).reshape(posterior.shape).mean(1)
    return {name: own for name, own in shares.items() if own.max() >= AGREED}


def _resolutions(posterior: Posterior, draw: int) -> np.ndarray:
    """For every three species, whether this draw's MUL-tree joins the first two before either meets the third."""
    taxa = posterior.taxa
    children = np.argsort(posterior.parent[draw, :-1], kind="stable").reshape(1, -1, 2)
    holds = taxa.species_of_tip[None, :, None] == np.arange(len(posterior.species))
    least = least_meetings(children, posterior.height[None, draw, taxa.tips :], holds)[0]
    first = (least[:, :, None] < least[:, None, :]) & (least[:, :, None] < least[None, :, :])
    one, other, third = np.indices(first.shape)
    return first & (one < other) & (third != one) & (third != other)


def _loci_favouring(concordance: Concordance, examples: list[int], chains: list[list[int]]) -> list[list[str]]:
    """By their votes on the triplets of species that the readings resolve differently, less the strays that each needs.
    Where the readings resolve them alike, by their likelihoods."""
    posterior = concordance.posterior
    names = np.array([locus.name for locus in posterior.data.loci])
    resolved = np.array([_resolutions(posterior, draw) for draw in examples])
    disputed = resolved & ~resolved.all(0)
    if disputed.any((1, 2, 3)).all():
        scores = np.array([concordance.votes(*np.nonzero(own)).mean(1) for own in disputed])
        scores -= [np.minimum(_strays(posterior, own), 1) for own in chains]
        needed = np.full(len(names), FAVOURS)
    else:
        values = posterior.groups["log_likelihood"]["alignment"].values
        scores = np.array([values[own].mean((0, 1)) for own in chains])
        needed = CHAINS_APART * values.var(1).mean(0) ** 0.5
    leads = [own - np.delete(scores, k, 0).max(0) for k, own in enumerate(scores)]
    return [[str(names[k]) for k in np.argsort(-lead, kind="stable") if lead[k] > needed[k]] for lead in leads]


def _strays(posterior: Posterior, chains: list[int]) -> Float[np.ndarray, " locus"]:
    """The mean number of sequences that these chains take for another species' or for paralogues."""
    species = [posterior.species.index(each.species) for locus in posterior.data.loci for each in locus.samples]
    source = np.append(posterior.taxa.species_of_tip, -1)[posterior.groups["trees"]["tip_of"].values[chains]]
    return np.add.reduceat((source != species).mean((0, 1)), posterior.sequence_start[:-1])


def readings(concordance: Concordance) -> list[dict[str, Any]]:
    """Chains have one reading if their likeliest networks are the same. Empty if all have one, and one set of gene trees."""
    posterior = concordance.posterior
    texts, kind = classify(posterior, posterior.taxa.is_network)
    kind = kind.reshape(posterior.shape)
    likeliest = [int(np.bincount(own).argmax()) for own in kind]
    chains = [[k for k, own in enumerate(likeliest) if own == each] for each in dict.fromkeys(likeliest)]
    if len(chains) == 1 and doubtful_loci(posterior):
        chains = [[k] for k in range(len(kind))]
    if len(chains) == 1:
        return []

    clades = clades_by_chain(posterior)
    examples = [
        own[0] * posterior.shape[1] + int(np.flatnonzero(kind[own[0]] == likeliest[own[0]])[-1]) for own in chains
    ]
    return [
        {
            "chains": [k + 1 for k in own],
            "history": texts[likeliest[own[0]]],
            "probability": float((kind[own] == likeliest[own[0]]).mean()),
            "own_clades": [name for name, p in clades.items() if p[own].min() >= AGREED and p.min() <= 1 - AGREED],
            "strays": round(_strays(posterior, own).sum()),
            "log_likelihood": float(posterior.groups["posterior"]["likelihood"].values[own].mean()),
            "loci": loci,
        }
        for own, loci in zip(chains, _loci_favouring(concordance, examples, chains), strict=True)
    ]


def agreed_clades(posterior: Posterior) -> list[str]:
    """Those that every chain holds."""
    return [name for name, own in clades_by_chain(posterior).items() if own.min() >= AGREED]
