"""There is one target: the moves, HMC and the NumPyro model all read it from the list of terms."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
from joint_draws import joint_draw
from move_experiment import Z_LIMIT, Case, experiment, is_caught, worst
from near_root import NEAR_ROOT, SCALE
from numpyro.infer.util import log_density

from allopp_ppl.model.terms.catalogue import TERMS
from allopp_ppl.model.terms.term import Input
from allopp_ppl.sampler.starts.start import begin
from allopp_ppl.simulation.simulate import Design

pytestmark = pytest.mark.usefixtures("x64")

EXTENDED = (*TERMS, NEAR_ROOT)  # the one line
# One move for each way in which a ratio is taken. The stray's SPR goes locus by locus, and the plain one on all at once.
KERNELS = ["recoalesce", "hmc", "all thetas, carry"]
MORE_KERNELS = ["stray, redraw", "stray depth", "stray outgroup", "glide", "rescale", "flip individual, redraw"]
CASES = {
    "plain": Case([2, 2, 4], {}, ["jc", "jc"], Design(1, 0.1), "|".join(KERNELS)),
    "strays": Case([2, 2, 4], {"strays": "on"}, ["jc", "jc"], Design(1, 0.1), "|".join(MORE_KERNELS), True),
}
CASE = CASES["plain"]


@pytest.mark.parametrize(
    "case",
    [
        Case([2, 2, 4, 6], {"strays": "on"}, ["gtr+g4+relaxed", "hky"], Design(1, 0.2, alleles=True)),
        Case([2, 4], {"model": "mul"}, ["jc"], Design(2, 0.2)),
    ],
    ids=["net", "mul"],
)
def test_the_numpyro_model_is_the_sum_of_the_terms(case):
    model, rng = case.model(EXTENDED), np.random.default_rng(1)

    @jax.jit
    def both(loci, start):
        state = begin(model, loci, start).state
        values = state.sites | {"gene_height": state.genes.height, "branch_deviate": state.genes.deviate}
        return log_density(model, (loci, state.topology, state.genes), {}, values)[0], state.terms

    for _ in range(5):
        whole, terms = jax.device_get(both(*joint_draw(rng, model, case.design)))
        assert terms.keys() == {term.name for term in model.terms} >= {"prior", "coalescent", "likelihood", "near_root"}
        assert np.isfinite(whole) and whole == pytest.approx(sum(value.sum() for value in terms.values()), abs=1e-8)


def test_a_term_cannot_read_what_it_does_not_declare():
    model = CASE.model((*TERMS, replace(NEAR_ROOT, reads=Input.GENE_TREES)))
    with pytest.raises(AttributeError, match="bottom"):
        jax.eval_shape(lambda draw: begin(model, *draw), joint_draw(np.random.default_rng(1), model, CASE.design))


def passes_the_factor(rng, start):
    """Rejection sampling, in NumPy: the factor is at most 1."""
    roots = start.genes.height[np.arange(len(start.genes.size)), start.genes.size - 2]
    return rng.exponential() > abs(roots - start.history.height.max()).sum() / SCALE


@cache
def prepared(name):
    case = CASES[name]
    with_factor, without = case.draws(1200, passes_the_factor), case.draws(1200)
    return experiment(case.model(EXTENDED).planned(path_chunks=2), without[0]), with_factor, without


@pytest.mark.xdist_group("terms")
@pytest.mark.parametrize(
    ("name", "move"),
    [("plain", move) for move in KERNELS] + [pytest.param("strays", x, marks=pytest.mark.long) for x in MORE_KERNELS],
)
def test_every_kernel_heeds_a_new_factor(name, move):
    z_scores, with_factor, without = prepared(name)
    *_, scores = z_scores(with_factor, move, 10)
    assert worst(scores) < Z_LIMIT, scores
    assert is_caught(z_scores(without, move, 10)), "draws that lack the factor must drift towards it"
