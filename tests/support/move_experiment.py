"""Does a move leave the joint distribution of parameters and data unchanged?

Each replicate starts at an exact draw from the simulator, which shares no density with the sampler, and repeats one move.
A right move is reversible, so the change d in any statistic is symmetric about 0, and Σd/√Σd² exceeds z with probability
at most 2·exp(−z²/2), whatever the statistic's distribution.
"""

import re
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from joint_draws import joint_draw, moderate_priors, stack, with_unphased

from allopp_ppl.model.flows import shares_of
from allopp_ppl.model.placement import place
from allopp_ppl.model.terms.catalogue import TERMS
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.entries import in_use, relative_values, site_of_entry
from allopp_ppl.plan.plan import Plan
from allopp_ppl.plan.turns import Workload, turns_for
from allopp_ppl.runs.compiled import compile_once
from allopp_ppl.sampler.schedule import schedule_of
from allopp_ppl.sampler.starts.start import begin
from allopp_ppl.sampler.sweep import sweep
from allopp_ppl.simulation.from_prior import prior_model
from allopp_ppl.simulation.simulate import Design
from allopp_ppl.spec import FLOW_SITES, parse_locus_model
from allopp_ppl.trees.anchors import anchored, no_anchors, renewed
from allopp_ppl.trees.species_tree import arrange, free_values, spread

Z_LIMIT = 4.5
BLOCK = 300  # replicates
BATCH = 30


class Case(NamedTuple):
    ploidies: list
    settings: dict
    loci: list  # a substitution model for each
    design: Design
    moves: str = ".*"  # of those that the model allows
    ancestral_bases: bool = False
    by_path: bool = False
    batched: bool = False
    readings: tuple = ()  # of the last individuals

    def model(self, catalogue=TERMS):
        model = prior_model(self.ploidies, len(self.loci), "hky", moderate_priors(), self.settings)
        model, _ = with_unphased(model, self.design, self.readings)
        loci = tuple(parse_locus_model(text, model.spec.loci[0]) for text in self.loci)
        spec = replace(model.spec, loci=loci, alleles=self.design.alleles)
        allowed = turns_for(Workload(spec, 8, 8, 30, True, self.by_path, True))
        plan = Plan(
            batched=self.batched,
            one_kernel=not self.batched,
            ancestral_bases=self.ancestral_bases,
            path_chunks=2 * self.by_path,
            cuts_by_path=self.by_path,
            moves=tuple(name for name in allowed if re.fullmatch(self.moves, name)),
            anchored=True,
            umbrella=spec.number_varies and not self.batched,
            screens_jumps=not self.batched,
            rates_by_length=len(loci) > 1,
            dense_rates=len(loci) > 1,
            refit_candidates=96,
        )
        return replace(model, spec=spec, plan=plan, catalogue=catalogue)

    def draws(self, replicates, is_kept=lambda rng, start: True):
        """In blocks."""
        model, rng = self.model(), np.random.default_rng(1)
        unphased = with_unphased(model, self.design, self.readings)[1]
        draws = iter(lambda: joint_draw(rng, model, self.design, self.ancestral_bases, unphased), None)
        kept = (draw for draw in draws if is_kept(rng, draw[1]))
        return [stack([next(kept) for _ in range(BLOCK)]) for _ in range(replicates // BLOCK)]


def _of_haplotypes(haplotypes):
    return {
        "differences": ((haplotypes[:, 1:] ^ haplotypes[:, :-1]) & 15 > 0).sum(),
        "switches": ((haplotypes[..., 1:] ^ haplotypes[..., :-1]) >> 4 > 0).sum(),
    }


def _of_flows(state):
    present = state.sites["flow_ends"][:, 0] >= 0
    return {
        "flows": present.sum(),
        "takers": (state.genes.route > 0).sum(),
        "flows' heights": (present * jnp.log(state.sites["flow_height"])).sum(),
        "flows' shares": (present * jnp.log(shares_of(state.sites))).sum(),
        "flows' ends": (present * (state.sites["flow_ends"] @ jnp.array([1.0, -0.4]))).sum(),
    }


def statistics(model, state):
    taxa, genes, topology = model.spec.taxa, state.genes, state.topology
    history, logs, used, site = (
        spread(taxa, topology, state.sites),
        relative_values(taxa, state),
        in_use(taxa, state),
        site_of_entry(taxa),
    )
    to_first_diploid, sizes = history.height[topology.ancestor[0]], topology.above[: taxa.tips].sum(0)
    segment = place(model.segments(topology, state.sites), genes).segment
    rise = history.height[topology.up] - history.height
    rate = 1.0 if history.rate is None else history.rate
    in_leg = (segment >= taxa.nodes) | (topology.up[segment] >= taxa.nodes)
    return {
        **{
            name: jnp.where(used & (site == name), logs, 0.0).sum() / (used & (site == name)).sum()
            for name in set(site.tolist())
        },
        **{
            name: jnp.log(value.reshape(-1)[0])
            for name, value in state.sites.items()
            if name not in (*site, *FLOW_SITES)
        },
        **{f"the last {name}": jnp.log(value[-1]) for name, value in state.sites.items() if name == "switch_rate"},
        "root": jnp.log(state.sites["node_height"][0]),
        "hybridizations near a bound": jnp.where(used & (site == "hybrid_height"), abs(logs), 0.0).sum(),
        "spread of thetas": jnp.where(used & np.char.startswith(site, "theta"), logs, 0.0).var(),
        "spread of lineage rates": jnp.where(used & (site == "lineage_rate"), logs**2, 0.0).sum(),
        "rates of short branches": jnp.where(rise > 0, jnp.log(rate) * jnp.log(rise / rise.max()), 0.0).sum(),
        "hybridizations": topology.hybridizations,
        "balance": sizes.sum(),
        "unsampled nodes": (~topology.sampled).sum(),
        "passages": (topology.up[taxa.nodes :] != np.arange(taxa.nodes, taxa.segments)).sum(),
        "ties": (topology.strands**2).sum(),
        "leg lengths": (history.height[topology.up] - history.height)[taxa.nodes :].sum()
        / state.sites["node_height"][0],
        "shortest branch": jnp.log(jnp.where(rise > 0, rise, 1.0).min()),
        "paralogues": (genes.tip_of == taxa.tips).sum(),
        "pendants": genes.pendant.sum(),
        "polyploid to diploid": jnp.log(to_first_diploid[-1] * to_first_diploid[-2]),
        "assignment": jnp.where(genes.real_sequence, to_first_diploid[genes.tip_of], 0.0).sum()
        / state.sites["node_height"][0],
        "shared tips": ((genes.tip_of[:, :, None] == genes.tip_of[:, None, :]) & genes.real_sequence[:, :, None]).sum(),
        "gene root": jnp.log(genes.root_height).sum(),
        "gene heights": jnp.where(genes.real, jnp.log(genes.height), 0.0).sum(),
        "coalescences in legs": (in_leg & genes.real).sum(),
        "cherries": ((genes.children < genes.capacity).all(2) & genes.real).sum(),
        "rates times lengths": (jnp.log(state.sites["rate"]) * jnp.log(genes.length[1:] / history.height.max())).sum(),
        "deviates": (genes.deviate**2).sum(),
        **({} if state.haplotypes is None else _of_haplotypes(state.haplotypes)),
        **(_of_flows(state) if model.spec.flows else {}),
        **{f"the term {name}": value.sum() for name, value in state.terms.items()},
    }


def experiment(model, example):
    """Returns a function that yields each statistic's z for a move, over ever more blocks like the `example`. It may replace
    the log Hastings ratio h by scale·h + bias."""
    rng = np.random.default_rng(1)
    decide, entries = metropolis.decide, len(site_of_entry(model.spec.taxa))
    ridges = 0.3 * rng.normal(size=(entries, entries)) + 0.2
    ridges[:, 0] = 0  # a ridge leaves the root alone

    taxa = model.spec.taxa  # one draw's slots serve as the anchors of all
    anchors = jax.jit(lambda history: renewed(taxa, arrange(taxa, history)[0], no_anchors(taxa)))(
        jax.tree.map(lambda x: x[0], example[1].history)
    )

    def changes(draws, schedule, scale, bias):
        def altered(uniform, change, hastings):
            return decide(uniform, change, jnp.where(jnp.isfinite(hastings), scale * hastings + bias, hastings))

        def one(draw):
            chain = begin(model, *draw)
            state, history = chain.state, spread(taxa, chain.state.topology, chain.state.sites)
            topology = anchored(taxa, state.topology, anchors)
            state = state._replace(topology=topology, sites=state.sites | free_values(taxa, topology, history))
            chain = chain._replace(state=state)
            tuning = chain.tuning._replace(
                anchors=anchors,
                ridges=jnp.asarray(ridges),
                log_step_size=jnp.log(1.2),
                log_glide_step=jnp.log(0.8),
            )
            after = sweep(chain._replace(tuning=tuning), model, draw[0], schedule, 0)
            fresh = metropolis.evaluate(model, draw[0], after.state)
            stale = sum(jnp.abs(value - after.state.terms[name]).sum() for name, value in fresh.terms.items())
            return (
                jax.tree.map(jnp.subtract, statistics(model, after.state), statistics(model, chain.state)),
                after.tally.accepted.sum(),
                stale,
            )

        with mock.patch.object(metropolis, "decide", altered):
            return jax.lax.map(one, draws, batch_size=BATCH if model.plan.batched else None)

    compiled = compile_once(changes, (example, schedule_of(model.plan), np.ones(()), np.ones(())), None, jax.devices())

    def z_scores(blocks, move, turns, scale=1.0, bias=0.0):
        schedule, sums, moved = schedule_of(replace(model.plan, turns={move: turns})), defaultdict(float), 0
        for block in blocks:
            with jax.enable_x64(True):
                differences, accepted, stale = jax.device_get(
                    compiled(block, schedule, np.array(scale), np.array(bias))
                )
            # Pruning by paths is in float32.
            assert stale.max() < (1e-3 if model.plan.path_chunks and MOVES[move].kernel.rewires else 1e-6), (
                "the densities that the state carries are not those of the state"
            )
            for name, d in differences.items():
                sums[name] += np.array([np.round(d, 9).sum(), (np.round(d, 9) ** 2.0).sum()])
            moved += (accepted > 0).sum()
            yield {name: float(total / squares**0.5) for name, (total, squares) in sums.items() if squares != 0}
        assert moved >= 40, "too few replicates moved to tell anything"

    return z_scores


def worst(scores):
    return np.abs([0.0, *scores.values()]).max()


def is_caught(z_scores):
    """A wrong ratio mostly shows in the first block. Twenty looks make a false alarm at most twenty times as likely."""
    return any(worst(scores) > Z_LIMIT for scores in z_scores)
