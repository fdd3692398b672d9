"""Random numbers for the moves: SplitMix64 (Steele, Lea & Flood 2014), used as a counter-based generator.

On a CPU, XLA runs JAX's own generator as a loop of many small steps, and those were half of all steps in a sweep. This one
fuses into whatever uses it. A key is one unsigned 64-bit number.
"""

from math import prod

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt64

from allopp_ppl.model.shards import Shards

Key = UInt64[Array, "..."]
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
OTHER_STRIDE = np.uint64(0xD1B54A32D192ED03)


def _mix(bits: Array) -> Array:
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def fold(key: Key, index: Array | int) -> Key:
    """A key of its own for each index."""
    return _mix(_mix(key) + (jnp.asarray(index).astype(jnp.uint64) + 1) * OTHER_STRIDE)


def locus_keys(key: Key, shards: Shards) -> Key:
    return fold(key, shards.own(jnp.arange(shards.loci)))


def uniforms(key: Key, *shape: int) -> Float[Array, "..."]:
    """Strictly between 0 and 1."""
    bits = _mix(key + jnp.arange(1, prod(shape) + 1, dtype=jnp.uint64).reshape(shape) * GOLDEN)
    return ((bits >> 12).astype(jnp.int64) + 0.5) * 2.0**-52


def logistic(uniform: Array) -> Array:
    """A symmetric variate with variance 1."""
    return jnp.log(uniform / (1 - uniform)) * (3**0.5 / jnp.pi)


def log_logistic_density(value: Array) -> Array:
    distance = jnp.abs(value) * (jnp.pi / 3**0.5)
    return -distance - 2 * jnp.log1p(jnp.exp(-distance)) + np.log(np.pi / 3**0.5)


def index_below(uniform: Array, count: Array | int) -> Int[Array, "..."]:
    return jnp.floor(uniform * count).astype(int)


def other_index_below(uniform: Array, count: Array | int, index: Array) -> Int[Array, "..."]:
    """Any but `index`, unless that is the only one."""
    return (index + 1 + index_below(uniform, count - 1)) % count


def two_humped(key: Key) -> Float[Array, ""]:
    """A symmetric step that is seldom tiny (Yang & Rodríguez's Bactrian), since that costs as much as a useful one."""
    uniform = uniforms(key, 2)
    return jnp.sign(uniform[0] - 0.5) * 0.9 + 0.44 * logistic(uniform[1])
