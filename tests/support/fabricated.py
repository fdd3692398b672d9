"""Results whose draws come straight from the simulator's prior, for tests of what is said about them."""

import json
from functools import partial

import jax
import numpy as np
from joint_draws import capacity, data_and_truth, moderate_priors, stack

import allopp_ppl as allopp
from allopp_ppl.configuration.choice import describe_model
from allopp_ppl.data.packing import Packing, pack
from allopp_ppl.results.inference_data import build
from allopp_ppl.sampler.draws import draw_of
from allopp_ppl.sampler.starts.start import begin
from allopp_ppl.simulation.from_prior import prior_model
from allopp_ppl.simulation.simulate import Design


def result_from_prior(like, ploidies, draws=100, **settings):
    """The record of the run is that of `like`."""
    model, rng = prior_model(ploidies, 1, "jc", moderate_priors(), settings), np.random.default_rng(1)
    pairs = [data_and_truth(rng, model, Design(), 8) for _ in range(2 * draws)]
    data = pairs[0][0]
    loci = pack(data, Packing(16, 1, capacity(model, Design())))
    with jax.enable_x64(True):
        describe = partial(jax.lax.map, lambda start: draw_of(model, begin(model, jax.device_put(loci), start)))
        drawn = jax.device_get(jax.jit(describe)(stack([start for _, start in pairs])))
    record = json.loads(like.idata.attrs["run"])
    of_run = {name: record["settings"][name] for name in ("chains", "seed", "prior_only", "target_ess")}
    record |= {
        "settings": describe_model(model, data) | of_run,
        "max_hybridizations": model.spec.taxa.max_hybridizations,
    }
    return allopp.Result(
        build(model.spec, data, {k: v.reshape(2, draws, *v.shape[1:]) for k, v in drawn.items()}, record)
    )
