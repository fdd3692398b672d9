"""The loci of one chain, dealt out in turn to the devices of a `jax.shard_map`.

A device holds the gene trees and the sequences of its own loci. All else, the sites of every locus included, is the same on
each. Where the loci do not divide evenly, the last of a device is empty. With one shard every function here does nothing.
"""

from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

AXIS = "loci"
Tree = TypeVar("Tree")


@dataclass(frozen=True)
class Shards:
    loci: int
    count: int

    def own(self, values: Tree) -> Tree:
        """This device's part of arrays over all loci. An empty locus gets zeros."""

        def part(array: Array) -> Array:
            padded = jnp.pad(array, [(0, -self.loci % self.count), *[(0, 0)] * (array.ndim - 1)])
            return padded.reshape(len(padded) // self.count, self.count, *array.shape[1:])[:, jax.lax.axis_index(AXIS)]

        return values if self.count == 1 else jax.tree.map(part, values)

    def own_or_first(self, values: Tree) -> Tree:
        """As `own`, but an empty locus gets the first one's values, so that what is computed from them stays finite."""
        if self.count == 1:
            return values
        index = self.own(jnp.arange(self.loci))
        return jax.tree.map(lambda array: array[index], values)

    def whole(self, values: Tree) -> Tree:
        """The inverse of `own`."""

        def joined(array: Array) -> Array:
            if not array.size:
                return jnp.zeros((self.loci, *array.shape[1:]), array.dtype)
            return jax.lax.all_gather(array, AXIS, axis=1).reshape(-1, *array.shape[1:])[: self.loci]

        return values if self.count == 1 else jax.tree.map(joined, values)

    def total(self, values: Tree) -> Tree:
        """The sum over the devices."""
        return values if self.count == 1 else jax.lax.psum(values, AXIS)

    def mean(self, values: Tree) -> Tree:
        """Of the gradients of a function that every device computes alike, this is the whole gradient."""
        return values if self.count == 1 else jax.lax.pmean(values, AXIS)

    def all(self, holds: Bool[Array, " locus"]) -> Bool[Array, ""]:
        return holds.all() if self.count == 1 else self.total((~holds).sum()) == 0
