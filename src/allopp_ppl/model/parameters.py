"""What a user's own prior sees."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.errors import InputError
from allopp_ppl.spec import ModelSpec
from allopp_ppl.trees.hybridizations import origin_heights
from allopp_ppl.trees.species_tree import History, Sites, Topology


@dataclass(frozen=True)
class Parameters:
    """The current state, as `Priors.extra` receives it. Heights are in substitutions a site at the reference locus."""

    sites: Sites  # every sample site by name: eta, lambda, rate, kappa, theta_tip, theta_rootward, ...
    species: tuple[str, ...]
    _spec: ModelSpec
    _topology: Topology
    _history: History

    def _tips(self, names: tuple[str, ...]) -> Bool[np.ndarray, " tip"]:
        if unknown := set(names) - set(self.species):
            raise InputError(f"The prior names the species {min(unknown)!r}. The data have {', '.join(self.species)}.")
        return np.isin(self._spec.taxa.species_of_tip, [self.species.index(name) for name in names])

    @property
    def root_height(self) -> Float[Array, ""]:
        """The height of the oldest speciation."""
        return self.sites["node_height"][0]

    @property
    def hybridizations(self) -> Int[Array, ""]:
        """Their number, nested ones included."""
        return self._topology.hybridizations

    @property
    def hybridization_height(self) -> Float[Array, ""]:
        """Of the only hybridization. With several, use `origin_height`."""
        if self._spec.taxa.max_hybridizations != 1:
            raise InputError("The prior uses hybridization_height, which needs a network with one hybridization.")
        return self.sites["hybrid_height"][0]

    def origin_height(self, tetraploid: str, step: int = 0) -> Float[Array, ""]:
        """The height of a hybridization from which a polyploid (of any ploidy) descends. A species with k subgenomes
        descends from k − 1 of them: `step` 0 is the latest, 1 the one before, and so on."""
        taxa = self._spec.taxa
        origin = (int(self._spec.taxa.species_of_tip[self._tips((tetraploid,)).argmax()]), step)
        if not taxa.is_network or origin not in taxa.origins:
            raise InputError(
                f"The prior asks for step {step} of the origin of {tetraploid!r}. That needs a network, and a species with at "
                f"least {step + 2} subgenomes."
            )
        return origin_heights(taxa, self._topology, self.sites)[taxa.origins.index(origin)]

    def ancestor_height(self, *species: str) -> Float[Array, ""]:
        """The height of the most recent common ancestor of all subgenomes of these species."""
        tips = np.flatnonzero(self._tips(species))
        return jnp.max(self._history.height[self._topology.ancestor[tips[0], tips]])

    def lineage_rate(self, species: str) -> Float[Array, ""]:
        """That of a species' own lineage: under AlloppMUL, the mean over its subgenomes. It is 1 without lineage rates."""
        tips = np.flatnonzero(self._tips((species,)))
        return jnp.ones(()) if self._history.rate is None else self._history.rate[tips].mean()

    def theta(self, species: str) -> Float[Array, ""]:
        """A species' θ today: under AlloppMUL, the mean over its subgenomes."""
        return self._history.theta_tip[np.flatnonzero(self._tips((species,)))].mean()
