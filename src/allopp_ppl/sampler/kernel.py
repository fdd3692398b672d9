"""The sampler as a NumPyro kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.mcmc import MCMCKernel

from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.configuration.priors_file import resolve_priors
from allopp_ppl.data.dataset import Dataset
from allopp_ppl.data.packing import pack, packing_for, without_sequences
from allopp_ppl.errors import InputError
from allopp_ppl.model.priors import Priors
from allopp_ppl.moves.chain import Chain
from allopp_ppl.sampler.draws import draw_of
from allopp_ppl.sampler.schedule import default_schedule
from allopp_ppl.sampler.starts.start import begin, draw_start
from allopp_ppl.sampler.sweep import sweep
from allopp_ppl.settings import Settings

KERNEL_STARTS = 8


class KernelState(NamedTuple):
    z: dict[str, Array]
    chain: Chain
    num_warmup: Array


class AlloppKernel(MCMCKernel):
    """One sweep for each step of `numpyro.infer.MCMC`. It takes the model settings of `allopp_ppl.run`.

    Run it inside `with jax.enable_x64(True):`. The samples hold the model's sites, `root_height`, `log_likelihood` for
    each locus, and the MUL-tree as `parent`, `twin` and `height`. Entries that a topology does not use are NaN.
    """

    def __init__(self, data: Dataset, *, priors: Priors | str | None = None, **settings: Any) -> None:
        chosen = Settings(**settings)
        model, packing = choose_model(data, chosen, resolve_priors(priors)), packing_for(data)
        self._model = model.computed(batched=jax.default_backend() != "cpu")
        self._loci = without_sequences(pack(data, packing)) if chosen.prior_only else pack(data, packing)
        self._schedule = default_schedule(model, packing.sequences)
        # `init` may be traced, so it picks one of these and gives it a seed of its own.
        starts = [draw_start(np.random.default_rng(k), model, data, self._loci) for k in range(KERNEL_STARTS)]
        self._starts = jax.tree.map(lambda *leaves: np.stack(leaves), *starts)
        self._init = jax.jit(self._begin)

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z",)

    def _state(self, chain: Chain, num_warmup: Array) -> KernelState:
        draw = draw_of(self._model, chain)
        z = {name.removeprefix("site:"): value for name, value in draw.items() if name.startswith("site:")}
        z |= {name: draw[name] for name in ("parent", "twin", "height", "log_likelihood", "gene_root_height")}
        return KernelState({**z, "root_height": draw["height"][-1]}, chain, num_warmup)

    def _begin(self, rng_key: Array, num_warmup: Array) -> KernelState:
        seed = jax.random.bits(rng_key, dtype=jnp.uint64)
        start = jax.tree.map(lambda leaf: jnp.asarray(leaf)[(seed % KERNEL_STARTS).astype(int)], self._starts)
        return self._state(
            begin(self._model, jax.tree.map(jnp.asarray, self._loci), start._replace(seed=seed)), num_warmup
        )

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any = None, model_args: Any = (), model_kwargs: Any = None
    ) -> KernelState:
        if jnp.zeros(()).dtype != jnp.float64:
            raise InputError("The sampler needs float64. Run it inside `with jax.enable_x64(True):`.")
        if jax.random.key_data(rng_key).ndim > 1:
            raise InputError(
                'Give MCMC chain_method="sequential" or "parallel". `allopp_ppl.run` batches chains on a GPU.'
            )
        return self._init(rng_key, np.array(num_warmup))

    def sample(self, state: KernelState, model_args: Any = (), model_kwargs: Any = None) -> KernelState:
        loci, schedule = jax.tree.map(jnp.asarray, (self._loci, self._schedule))
        return self._state(sweep(state.chain, self._model, loci, schedule, state.num_warmup), state.num_warmup)
