"""The sampler as a NumPyro kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers
from numpyro.infer.mcmc import MCMCKernel

from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.configuration.priors_file import resolve_priors
from allopp_ppl.configuration.reads import readings_for
from allopp_ppl.data.dataset import Dataset
from allopp_ppl.data.packing import without_sequences
from allopp_ppl.data.reads.haplotypes import with_haplotypes
from allopp_ppl.errors import InputError
from allopp_ppl.moves.chain import Chain
from allopp_ppl.options import described
from allopp_ppl.sampler.draws import draw_of
from allopp_ppl.sampler.schedule import schedule_of
from allopp_ppl.sampler.starts.start import begin, draw_start
from allopp_ppl.sampler.sweep import sweep
from allopp_ppl.settings import Settings
from allopp_ppl.trees.arrays import hints_for

KERNEL_STARTS = 8


class KernelState(NamedTuple):
    z: dict[str, Array]
    chain: Chain
    num_warmup: Array
    rng_key: Array  # NumPyro replaces it when a run goes on from a warm-up


@described(Settings)
class AlloppKernel(MCMCKernel):
    """One sweep for each step of `numpyro.infer.MCMC`. Run it inside `with jax.enable_x64(True):`.

    The samples hold the model's sites, `root_height`, `log_likelihood` for each locus, and the history as `parent`, `height`,
    `twin`, `up` and `lineage`. Entries that a topology does not use are NaN.

    `data` comes from `load`. The keywords are those of `run`, of which it heeds the model's and leaves the rest to `MCMC`.
    """

    def __init__(self, data: Dataset, **keywords: Any) -> None:
        settings = Settings(**keywords)
        priors = resolve_priors(settings.priors)
        data = with_haplotypes(data, readings_for(data, settings, priors.preset))
        model = choose_model(data, settings, priors)
        self._model = model.with_plan(data, device=jax.default_backend())
        loci = self._model.plan.pack(data)
        self._loci = without_sequences(loci) if settings.prior_only else loci
        self._schedule = schedule_of(self._model.plan)
        # `init` may be traced, so it picks one of these and gives it a seed of its own.
        starts = [draw_start(np.random.default_rng(k), model, data, self._loci) for k in range(KERNEL_STARTS)]
        self._starts = jax.tree.map(lambda *leaves: np.stack(leaves), *starts)
        self._init = jax.jit(self._begin)

    @property
    def model(self) -> Callable[[], Any]:
        """The model above the gene trees, at a starting state. ArviZ traces it to find the sites' dimensions."""

        def at_start() -> Any:
            with jax.enable_x64(True):
                state = self._init(jax.random.key(0), np.array(0)).chain.state
                return handlers.substitute(self._model.parameters, state.sites)(state.topology)

        return at_start

    @property
    def sample_field(self) -> str:
        """The field of the state that holds the samples."""
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        """The fields of the state that `MCMC` collects."""
        return ("z",)

    def _state(self, chain: Chain, num_warmup: Array, rng_key: Array) -> KernelState:
        draw = draw_of(self._model, chain)
        z = {name.removeprefix("site:"): value for name, value in draw.items() if name.startswith("site:")}
        z |= {name: draw[name] for name in ("parent", "height", "up", "lineage", "log_likelihood", "gene_root_height")}
        node = jnp.arange(len(draw["parent"]))
        lineage = draw["lineage"][: len(draw["parent"])]
        later = (lineage[:, None] == lineage[None, :]) & (node[:, None] < node[None, :])
        twin = jnp.where(later.any(1), later.argmax(1), lineage).astype(lineage.dtype)
        return KernelState({**z, "twin": twin, "root_height": draw["height"][-1]}, chain, num_warmup, rng_key)

    def _begin(self, rng_key: Array, num_warmup: Array) -> KernelState:
        seed = jax.random.bits(rng_key, dtype=jnp.uint64)
        start = jax.tree.map(lambda leaf: jnp.asarray(leaf)[(seed % KERNEL_STARTS).astype(int)], self._starts)
        return self._state(
            begin(self._model, jax.tree.map(jnp.asarray, self._loci), start._replace(seed=seed)), num_warmup, rng_key
        )

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any = None, model_args: Any = (), model_kwargs: Any = None
    ) -> KernelState:
        """A starting state. The first `num_warmup` steps from it adapt."""
        if jnp.zeros(()).dtype != jnp.float64:
            raise InputError("The sampler needs float64. Run it inside `with jax.enable_x64(True):`.")
        if jax.random.key_data(rng_key).ndim > 1:
            raise InputError(
                'Give MCMC chain_method="sequential" or "parallel". `allopp_ppl.run` batches chains on a GPU.'
            )
        return self._init(rng_key, np.array(num_warmup))

    def sample(self, state: KernelState, model_args: Any = (), model_kwargs: Any = None) -> KernelState:
        """One sweep."""
        loci = jax.tree.map(jnp.asarray, self._loci)
        chain = state.chain._replace(seed=jax.random.bits(state.rng_key, dtype=jnp.uint64))
        with hints_for(self._model.plan.on_gpu):
            chain = sweep(chain, self._model, loci, self._schedule, state.num_warmup)
        return self._state(chain, state.num_warmup, state.rng_key)
