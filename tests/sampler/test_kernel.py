"""The sampler under NumPyro's MCMC."""

import arviz_base
import jax
import pytest
from helpers import assert_same_posterior
from numpyro.infer import MCMC

import allopp_ppl as allopp


@pytest.mark.long
def test_numpyro_drives_the_kernel(x64, demo):
    mcmc = MCMC(allopp.AlloppKernel(allopp.demo_data()), num_warmup=240, num_samples=1000, progress_bar=False)
    mcmc.warmup(jax.random.key(1))
    mcmc.run(jax.random.key(2))
    assert_same_posterior(arviz_base.from_numpyro(mcmc)["posterior"], demo)


def test_the_kernel_has_what_numpyro_and_arviz_ask_of_it(x64):
    kernel = allopp.AlloppKernel(allopp.demo_data())
    state = jax.eval_shape(lambda key: kernel.init(key, 10), jax.random.key(1))
    assert state._replace(rng_key=None).rng_key is None and "root_height" in state.z and callable(kernel.model)
