"""The last draws of an earlier result, laid over today's data."""

import numpy as np

from allopp_ppl.data.dataset import Dataset
from allopp_ppl.errors import InputError
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.sampler.starts.clustering import meeting_heights
from allopp_ppl.sampler.starts.earlier import Earlier
from allopp_ppl.spec import ModelSpec
from allopp_ppl.trees.clades import parents_from
from allopp_ppl.trees.taxa import species_order


def earlier_draws(posterior: Posterior, spec: ModelSpec, data: Dataset, source: str) -> list[Earlier]:
    """One from each of its chains. A species counts as the same if its name and its number of subgenomes are."""
    taxa = spec.taxa
    species = species_order(data.subgenomes)
    old_tip = np.full(taxa.tips, -1)
    for name, first, count in zip(species, taxa.first_tip, taxa.subgenomes, strict=True):
        if posterior.data.subgenomes.get(name) == count:
            old_tip[first : first + count] = posterior.taxa.first_tip[posterior.species.index(name)] + np.arange(count)
    old_locus = {locus.name: index for index, locus in enumerate(posterior.data.loci)}
    if len({species[k] for k in taxa.species_of_tip[old_tip >= 0]}) < min(2, len(species)):
        raise InputError(f"--start-from: {source} shares fewer than two species with these data. Leave the flag out.")
    new_tip = np.full(posterior.taxa.tips + 1, -1)
    new_tip[old_tip[old_tip >= 0]] = np.flatnonzero(old_tip >= 0)
    n = max(len(locus.samples) for locus in data.loci)

    def table(values: np.ndarray, places: np.ndarray) -> np.ndarray:
        return np.where((places[:, None] >= 0) & (places[None, :] >= 0), values[np.ix_(places, places)], np.nan)

    def of_chain(chain: int) -> Earlier:
        draw = (chain + 1) * posterior.shape[1] - 1
        last = posterior.groups["posterior"].isel(chain=chain, draw=-1)
        rates = np.array([float(last["rate"][old_locus[x.name]]) if x.name in old_locus else np.nan for x in data.loci])
        unit = np.nan_to_num(rates[spec.reference], nan=posterior.mean_rate[draw])
        tip_of = np.full((len(data.loci), n), -1)
        coalescences = np.full((len(data.loci), n, n), np.nan)
        for index, locus in enumerate(data.loci):
            if (before := old_locus.get(locus.name)) is None:
                continue
            columns = {sample: k for k, sample in enumerate(posterior.data.loci[before].samples)}
            places = np.array([columns.get(sample, -1) for sample in locus.samples])
            tips = new_tip[posterior.trees("tip_of")[draw, posterior.sequence_start[before] + np.maximum(places, 0)]]
            is_home = (tips >= 0) & (taxa.species_of_tip[tips] == [species.index(x.species) for x in locus.samples])
            tip_of[index, : len(places)] = np.where((places >= 0) & is_home, tips, -1)
            children, height = posterior.gene_trees(before, [draw])
            joins = meeting_heights(parents_from(children)[0], np.pad(height[0], (len(columns), 0)))
            coalescences[index, : len(places), : len(places)] = unit * table(joins, places)
        meetings = unit * table(meeting_heights(posterior.parent[draw], posterior.height[draw]), old_tip)
        theta = np.where(old_tip >= 0, unit * posterior.network(draw).theta_tip[old_tip], np.nan)
        return Earlier(meetings, theta, unit * float(last["eta"]), tip_of, coalescences, rates / unit)

    return [of_chain(chain) for chain in range(min(posterior.shape[0], 8))]
