"""The diploids as a panel of references, from which a polyploid's reads are painted. No gene tree is needed, and none of this is
the model: it only decides how reads are taken, and where chains start."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt8
from scipy.cluster.hierarchy import linkage

from allopp_ppl.data.dataset import ANY_BASE, BASES_IN, Dataset, Individual, encode

OWN_CHANGES = 0.04  # the share of the variable sites at which a haplotype has left its nearest reference
MOST_SITES = 4000  # by which parents are chosen
RESTARTS = 4
TELLING = 4.0  # a site tells parents apart if it is so many times as likely from one of them
SWITCH_RATES = np.geomspace(1e-6, 0.9, 20)
MISLEADING = np.array([0.02, 0.1, 0.3])  # shares of the telling sites that may be noise


class Painting(NamedTuple):
    switch_rate: float  # NaN if no site tells the parents apart
    chance: Float[np.ndarray, "site parent"]  # that the read follows each parent there


def _predictions(emission: np.ndarray, stays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The forward algorithm along the first axis: each state's chance given the sites before, and the log likelihood."""
    parents = emission.shape[-1]
    belief = np.full(parents, 1 / parents)
    predictions = []
    total = np.zeros(())
    for seen, stay in zip(emission, stays, strict=True):
        predictions.append(stay[..., None] * belief + (1 - stay[..., None]) / parents)
        belief = predictions[-1] * seen
        total = total + np.log(belief.sum(-1)).sum(-1)
        belief = belief / belief.sum(-1, keepdims=True)
    return np.array(np.broadcast_arrays(*predictions)), total


class Panel:
    """It holds the variable sites of all loci in a row. A *profile* is the bases' shares in a diploid, or in a clade of them."""

    def __init__(self, data: Dataset) -> None:
        self.data = data
        codes = [np.where((own := encode(locus.sequences)) == ANY_BASE, 0, own) for locus in data.loci]
        variable = [np.flatnonzero(BASES_IN[np.bitwise_or.reduce(own)].sum(1) > 1) for own in codes]
        self.codes = [own[:, sites] for own, sites in zip(codes, variable, strict=True)]
        self.position = np.concatenate(variable)
        self.start = np.cumsum([0, *map(len, variable)])
        self.locus = np.repeat(np.arange(len(codes)), np.diff(self.start))
        self.profiles = self._profiles()

    def _profiles(self) -> Float[np.ndarray, "clade site 4"]:
        diploids = [name for name, count in self.data.subgenomes.items() if count == 1]
        counts = np.zeros((max(len(diploids), 1), len(self.position), 4), np.float32)
        for locus, codes, start in zip(self.data.loci, self.codes, self.start, strict=False):
            for sample, row in zip(locus.samples, codes, strict=True):
                if sample.species in diploids:
                    counts[diploids.index(sample.species), start : start + len(row)] += BASES_IN[row]
        shares = counts / np.maximum(counts.sum(2, keepdims=True), 1)

        # Cluster the diploids. A clade without a base at some site takes those of the clade above it.
        flat = shares.reshape(len(shares), -1)
        known = shares.sum(2)
        distance = 1 - (flat @ flat.T + 0.5) / (known @ known.T + 1)
        joins = (
            linkage(distance[np.triu_indices(len(flat), 1)], "average")[:, :2] if len(flat) > 1 else np.zeros((0, 2))
        )
        clades = list(shares)
        for left, right in joins.astype(int):
            clades.append(clades[left] + clades[right])
        clades[-1] = clades[-1] + 1e-6
        for node, children in reversed(list(enumerate(joins.astype(int), len(shares)))):
            for child in children:
                clades[child] = np.where(clades[child].any(1, keepdims=True), clades[child], clades[node])
        profiles = np.array(clades)
        return (1 - OWN_CHANGES) * profiles / profiles.sum(2, keepdims=True) + OWN_CHANGES / 4

    def reads_of(self, who: Individual) -> UInt8[np.ndarray, "read site"]:
        """0 stands for no base."""
        own = [codes[locus.rows_of(who)] for locus, codes in zip(self.data.loci, self.codes, strict=True)]
        most = max(map(len, own))
        return np.hstack([np.pad(codes, ((0, most - len(codes)), (0, 0))) for codes in own])

    def parents(self, rng: np.random.Generator, who: Individual, is_consensus: bool) -> Int[np.ndarray, " subgenome"]:
        """The profiles that explain an individual's reads best, site by site, in a bootstrap replicate of the loci."""
        reads = self.reads_of(who)
        row, site = np.nonzero(reads)
        kept = rng.permutation(len(site))[:MOST_SITES]
        site = site[kept]
        bases = BASES_IN[reads[row[kept], site]]
        weight = rng.exponential(size=len(self.codes))[self.locus[site]]
        # A clade's shares would explain a mosaic by themselves, and leave few sites that tell its parents apart.
        profiles = self.profiles[: None if is_consensus else (len(self.profiles) + 1) // 2, site]
        first = profiles[:, np.arange(len(site)), bases.argmax(1)]
        either = (profiles * bases[None]).sum(2)
        is_mixed = bases.sum(1) > 1

        def scores(others: np.ndarray) -> Float[np.ndarray, " clade"]:
            if not is_consensus:
                return np.log(either + either[others].sum(0)) @ weight
            within, only_first, only_rest = (each * each[others].prod(0) for each in (either, first, either - first))
            return np.log(np.maximum(within - is_mixed * (only_first + only_rest), 1e-9)) @ weight

        def climbed() -> tuple[float, np.ndarray]:
            chosen = rng.integers(len(profiles), size=self.data.subgenomes[who[0]])
            for slot in np.tile(np.arange(len(chosen)), 3):
                score = scores(np.delete(chosen, slot))
                chosen[slot] = score.argmax()
            return score.max(), np.sort(chosen)

        return max((climbed() for _ in range(RESTARTS)), key=lambda tried: tried[0])[1]

    def paint(self, read: UInt8[np.ndarray, " site"], parents: np.ndarray) -> Painting:
        """Fit a hidden Markov chain over the parents, on the sites that tell them apart. Other sites go with the last such."""
        emission = (self.profiles[parents] * BASES_IN[read][None]).sum(2).T
        is_telling = emission.max(1) > TELLING * emission.min(1)
        if not is_telling.any():
            return Painting(np.nan, np.full(emission.shape, 1 / len(parents)))

        # Lay the telling sites out with the axes step and locus, after a step that says nothing.
        before = np.cumsum(is_telling)
        step = before - np.append(0, before)[self.start[self.locus]]
        place = step[is_telling], self.locus[is_telling]
        seen = np.full((step.max() + 1, len(self.codes), len(parents)), 1 / len(parents))
        seen[place] = emission[is_telling] / emission[is_telling].sum(1, keepdims=True)
        position = np.zeros(seen.shape[:2])
        position[place] = self.position[is_telling]
        gap = np.diff(np.maximum.accumulate(position), axis=0, prepend=0)

        def noisy(share: np.ndarray) -> np.ndarray:
            return (1 - share) * seen[:, None, None] + share / len(parents)

        stays = (1 - SWITCH_RATES[None, None, :, None]) ** gap[:, None, None, :]
        fit = _predictions(noisy(MISLEADING[None, :, None, None, None]), stays)[1]
        noise, rate = np.unravel_index(fit.argmax(), fit.shape)
        seen = noisy(MISLEADING[noise])[:, 0, 0]
        stays = stays[:, 0, rate]
        ahead = _predictions(seen, stays)[0]
        behind = _predictions(seen[::-1], np.roll(stays, -1, 0)[::-1])[0][::-1]
        chance = (ahead * seen * behind)[np.maximum(step, 1), self.locus]
        return Painting(float(SWITCH_RATES[rate]), chance / chance.sum(1, keepdims=True))
