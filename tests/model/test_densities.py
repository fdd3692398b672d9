"""The NumPyro model against BEAST's values, plain references and finite differences."""

import jax
import numpy as np
import pytest
from beast_states import CASES, arrays_of, model_of
from jax.flatten_util import ravel_pytree

from allopp_ppl.model.joint import log_terms, traced
from allopp_ppl.moves.hmc.coordinates import from_coordinates, to_coordinates
from allopp_ppl.moves.state import State, evaluate
from allopp_ppl.trees.species_tree import arrange, free_values

pytestmark = pytest.mark.usefixtures("x64")


def state_of(model, loci, history, genes, sites):
    topology, history = arrange(model.spec.taxa, history)
    return evaluate(model, loci, State(topology, sites | free_values(model.spec.taxa, topology, history), genes, {}))


@pytest.mark.parametrize("case", CASES, ids=[f"{case['model']}-{len(case['samples'])}" for case in CASES])
def test_densities_are_beasts(case):
    data, model, loci = model_of(case)

    @jax.jit
    def terms(loci, *arrays):
        state = state_of(model, loci, *arrays)
        values = state.sites | {"gene_height": state.genes.height}
        return log_terms(traced(model, lambda site: values[site["name"]], loci, state.topology, state.genes)), state

    for theirs in case["states"]:
        ours, state = jax.device_get(terms(loci, *arrays_of(data, model, theirs)))
        assert ours["likelihood"] == pytest.approx([locus["log_likelihood"] for locus in theirs["loci"]], abs=1e-7)
        assert ours["coalescent"].sum() == pytest.approx(theirs["log_coalescent"], abs=1e-7)
        if case["model"] == "mul":
            assert ours["species_history"] == pytest.approx(theirs["log_yule"], abs=1e-7)
        else:
            thetas = sum(value.sum() for name, value in ours.items() if name.startswith("theta"))
            assert ours["species_history"] + thetas == pytest.approx(theirs["log_network_and_theta_prior"], abs=1e-7)
        carried = sum(value.sum() for value in state.terms.values())
        assert carried == pytest.approx(sum(value.sum() for value in ours.values()), abs=1e-9)


def test_gradient_agrees_with_finite_differences():
    case = next(case for case in CASES if case["model"] == "net-free")
    data, model, loci = model_of(case, locus_models={"locus1": "gtr+g4+i+relaxed"})
    history, genes, sites = arrays_of(data, model, case["states"][-1])
    rng = np.random.default_rng(1)
    sites |= {"kappa": sites["kappa"][:1], "exchangeabilities": rng.dirichlet([5] * 6, 1)}
    sites |= {name: np.array([0.4]) for name in ("gamma_shape", "invariant_share", "clock_sd")}
    genes = genes._replace(deviate=rng.normal(size=(2, 2 * genes.capacity - 1)))
    state = jax.jit(lambda *arrays: state_of(model, *arrays))(loci, history, genes, sites)
    coordinates, frame = jax.jit(lambda *arrays: to_coordinates(model, *arrays))(loci, state)
    point, unravel = ravel_pytree(coordinates)
    density = jax.jit(
        jax.value_and_grad(lambda x, loci: from_coordinates(model, loci, state, frame, unravel(x)), has_aux=True)
    )

    (_, same), gradient = density(point, loci)
    for there, back in zip(jax.tree.leaves(state), jax.tree.leaves(same), strict=True):
        np.testing.assert_allclose(back, there, rtol=1e-9)
    steps = 1e-5 * np.eye(len(point))
    differences = [(density(point + step, loci)[0][0] - density(point - step, loci)[0][0]) / 2e-5 for step in steps]
    np.testing.assert_allclose(gradient, differences, atol=1e-5)
