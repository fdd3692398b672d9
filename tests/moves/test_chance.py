"""The moves' own random numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from allopp_ppl.moves.chance import fold, uniforms

pytestmark = pytest.mark.usefixtures("x64")


def test_random_numbers_are_uniform_and_independent_between_keys():
    draws = np.asarray(jax.vmap(lambda key: uniforms(key, 50))(fold(jnp.uint64(0), jnp.arange(20_000))))
    assert scipy.stats.kstest(draws.ravel(), "uniform").pvalue > 1e-4
    correlations = np.corrcoef(np.hstack([draws[1:], draws[:-1]]).T)[np.triu_indices(100, 1)]
    assert np.abs(correlations).max() < 5 / len(draws) ** 0.5
