"""The loop of a long run: warm up, sample until the stopping rule is met, and checkpoint on the way.

Every decision that affects the draws is taken at a sweep count that the seed fixes. The clock decides only how the sweeps
are split into calls, so a run that is killed and resumed gives the draws of an unbroken one.
"""

import secrets
import signal
import time
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from allopp_ppl.claims.histories import Histories, Statements
from allopp_ppl.claims.precision import Verdict
from allopp_ppl.configuration.choice import model_in_words
from allopp_ppl.errors import FileInUse, InputError
from allopp_ppl.machine import return_freed_memory
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.plan.memory import draw_capacity, lack_of_memory
from allopp_ppl.runs import convergence, scouting, storage
from allopp_ppl.runs.engine import Engine
from allopp_ppl.runs.interrupts import Interrupts
from allopp_ppl.runs.progress import Progress
from allopp_ppl.runs.resuming import check_identity, identity_of, resumed_chains, resumed_draws
from allopp_ppl.sampler import pooling, umbrella
from allopp_ppl.settings import Settings
from allopp_ppl.thresholds import AVERAGING_LOCI, BLOCK, PATIENCE_SEQUENCES, PATIENCE_SWEEPS

WARMUP_STAGES = (240, 440, 840, 1640, 3240)  # each ends 40 sweeps after a window of adaptation
SHORT_WARMUP = 120  # a stage before those, for superchains and for a start at an earlier result
CHAINS_COMPARED = 840  # chains that have each settled by then, but apart, would be no nearer after the longest warm-up
FIRST_CHECK = 100
FEWEST_BETWEEN_CHECKS = 20  # sweeps; superchains have their first check after so many
CHECK_GROWTH = 1.06
FEWEST_DRAWS = 10  # a run that is stopped goes on until it has so many to show
CALL_SECONDS = 1.0
CHECKPOINT_SECONDS = 4.0
CHECKPOINT_SHARE = 0.05  # of the time at most, which matters with many chains
FASTEST_FALL = 0.5
OVERDUE = 4  # times the patience


@dataclass
class Position:
    """How far a run has come."""

    warmup: int
    warming_up: bool
    thin: int = 1
    next_check: int = FIRST_CHECK  # in sweeps after warm-up
    converged_for: int = 0  # the target that the last draws met
    stuck_at: int = 0  # the sweeps after warm-up at which the run was last found stuck
    scouts: list[dict[str, Any]] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: {"compile": 0.0, "warmup": 0.0, "sampling": 0.0})


class Driver:
    def __init__(
        self, engine: Engine, settings: Settings, folder: Path, progress: Progress, resume: bool = False
    ) -> None:
        began = time.monotonic()
        spec = engine.model.spec
        self.engine = engine
        self.settings = settings = replace(settings, chains=engine.chains)
        self.progress = progress
        if lack := lack_of_memory(spec, engine.plan, settings):
            raise InputError(lack)

        # The seed and the position: a checkpoint's, which must be of this same analysis, or new ones.
        record, arrays = storage.read_checkpoint(folder) if resume else ({}, {})
        seed = settings.seed
        if seed is None:
            seed = record["identity"]["settings"]["seed"] if record else engine.agree(secrets.randbelow(2**31))[0]
        self.identity = identity_of(engine.model, engine.data, settings, int(seed))
        if record:
            check_identity(record, self.identity, str(folder.parent))
        self.draws = storage.DrawFile(folder, **record.get("draws", {"chains": engine.chains}))
        self._first_stage = SHORT_WARMUP if engine.plan.pooled or engine.earlier else WARMUP_STAGES[0]
        warmup = self._first_stage if settings.warmup is None else settings.warmup
        first_check = FEWEST_BETWEEN_CHECKS if engine.plan.pooled else FIRST_CHECK
        fresh = Position(warmup, warmup > 0, max(1, warmup // 400), first_check)
        self.position = Position(**record["position"]) if record else fresh

        # The chains and the compiled sweep. A resumed run begins chains too, which give the shapes to read into.
        progress.say(f"Model: {model_in_words(self.identity['settings'])}. Seed {seed}.")
        progress.say("Compiling the sampler (this is cached for data of the same shape) ...")
        self.chains = engine.start_prepared(seed, engine.chains)
        return_freed_memory()
        if record:
            self.chains = resumed_chains(engine, self.chains, record, arrays, str(folder.parent))
            resumed_draws(self.draws, spec.taxa, record["format"])
            progress.say(f"Resuming after sweep {self.sweeps}.")
        self.position.seconds["compile"] += time.monotonic() - began

        # What the stopping rule needs.
        self.capacity = draw_capacity(spec, engine.plan.packing, settings)
        with jax.enable_x64(True):
            self.is_calibrated = engine.model.is_calibrated(self.chains[0].state.topology, self.chains[0].state.sites)
        # A calibration is stated at the reference locus, and so is the answer then.
        self.is_averaged = len(spec.loci) >= AVERAGING_LOCI and not self.is_calibrated
        self.verdict: Verdict | None = None
        self._judged_at = 0
        sequences = sum(len(locus.samples) for locus in engine.data.loci)
        patience = int(np.clip(PATIENCE_SEQUENCES / sequences, *PATIENCE_SWEEPS))
        self._patience = max(patience, 2 * self.position.stuck_at)
        self._is_stuck = False
        self._statements: dict[bytes, Statements] = {}
        self._sweep_seconds = CALL_SECONDS / 2
        # The run may have met the weaker rule of an earlier release, or one that did not have to watch dates.
        if self.position.converged_for and not convergence.has_converged(self.evidence(), settings.target):
            self.position.converged_for = 0

    @property
    def sweeps(self) -> int:
        return int(self.chains[0].sweeps)

    def evidence(self, skipped: int = 0) -> convergence.Evidence:
        model = self.engine.model
        draws = {name: values[:, skipped:] for name, values in self.draws.read(convergence.FIELDS).items()}
        histories = Histories(model.spec.taxa, model.species, draws, None if skipped else self._statements)
        rates = draws.get("site:rate", draws["height"][..., :0])  # the reference locus's is 1
        mean_rate = (1 + rates.sum(-1)) / len(model.spec.loci)
        units = convergence.stated_units(mean_rate, self.is_averaged, self.settings.mutation_rate is not None)
        own = convergence.own_rates(model.spec.taxa, draws) if model.spec.taxa.lineage_rates else None
        return convergence.Evidence(
            histories, convergence.scalars(draws), model.priors.scenarios is None, units, own, draws.get("flow_share")
        )

    def _is_done(self) -> bool:
        if self.position.warming_up:
            return False
        return (
            self.draws.count >= self.settings.draws
            if self.settings.draws
            else self.position.converged_for >= self.settings.target
        )

    def _draws_until_decision(self) -> int:
        at = self.position
        if at.warming_up:
            return -(-(at.warmup - self.sweeps) // at.thin)
        until_check = -(-(at.warmup + at.next_check - self.sweeps) // at.thin)
        return max(1, min(until_check, self.capacity - self.draws.count))

    def _end_stage_of_warmup(self) -> None:
        at = self.position
        later = [stage for stage in WARMUP_STAGES if stage > self.position.warmup]
        # A high target repays finer tuning, and with very many loci a short window sees too little of the valleys.
        fewest = WARMUP_STAGES[1] if self.settings.target >= 400 else SHORT_WARMUP
        fewest = WARMUP_STAGES[2] if self.engine.plan.long_warmup else fewest
        wants_fine_tuning = at.warmup < fewest and not self.engine.plan.pooled
        compare_chains = at.warmup < CHAINS_COMPARED
        began_settled = bool(self.engine.earlier) and at.warmup == SHORT_WARMUP
        if (
            self.settings.warmup is None
            and later
            and (
                wants_fine_tuning
                or convergence.is_still_drifting(self.draws.read(convergence.FIELDS), compare_chains, began_settled)
            )
        ):
            at.warmup, at.thin = later[0], max((later[0] - at.warmup) // 200, 1)
        else:
            at.warming_up = False
            at.warmup = self.sweeps
            at.thin = 1
            if self.engine.plan.umbrella:
                self.chains = umbrella.pooled(self.chains)
            if self.engine.plan.pooled:
                self.chains = self.engine.by_superchain(pooling.with_mean_steps, self.chains)
        self.draws.clear()

    def _check_whether_stuck(self) -> None:
        whole = self.verdict or convergence.judge(self.evidence())
        later_half = (
            whole if whole.r_hat < convergence.APART else convergence.judge(self.evidence(self.draws.count // 2))
        )
        self._is_stuck = convergence.is_stuck(whole, later_half, self._judged_at >= OVERDUE * self._patience)
        if self._is_stuck:
            self.position.stuck_at = self._judged_at

    def _step(self, most: int) -> None:
        at = self.position
        began = time.monotonic()
        draws = min(most, self._draws_until_decision())
        phase = "warmup" if at.warming_up else "sampling"
        is_full = self.draws.count >= self.capacity and self.draws.count % 2 == 0
        if is_full and not at.warming_up and not self.settings.draws:
            self.draws.halve()
            at.thin *= 2

        self.chains, kept = self.engine.advance(self.chains, at.warmup, draws, at.thin)
        # Draws that were worked out in advance come at once, so the estimate falls slowly.
        self._sweep_seconds = max((time.monotonic() - began) / (draws * at.thin), FASTEST_FALL * self._sweep_seconds)
        self.draws.append(kept)
        at.converged_for = 0

        # Decide, if this is a sweep at which warm-up may end or the stopping rule is applied.
        if at.warming_up and self.sweeps >= at.warmup:
            self._end_stage_of_warmup()
        elif not at.warming_up and self.sweeps >= at.warmup + at.next_check:
            self._judged_at = self.sweeps - at.warmup
            at.next_check = max(self._judged_at + FEWEST_BETWEEN_CHECKS, int(self._judged_at * CHECK_GROWTH))
            target = self.settings.target
            if self.progress.shown:
                self.verdict = convergence.judge(self.evidence())
                at.converged_for = target * self.verdict.meets(target)
            elif not self.settings.draws:
                at.converged_for = target * convergence.has_converged(self.evidence(), target)
            if not at.converged_for and not self.settings.draws and self._judged_at >= self._patience:
                self._check_whether_stuck()
        at.seconds[phase] += time.monotonic() - began

    def _show(self, time_allowed: float) -> None:
        at = self.position
        verdict = self.verdict
        if at.warming_up:
            return self.progress.update(
                self.sweeps / at.warmup, f"warming up, sweep {self.sweeps} of {at.warmup} or more", None
            )
        done = self.sweeps - at.warmup
        if verdict is None:
            return self.progress.update(0.0, f"sampling, sweep {done}", None)
        needed = self._judged_at * max(self.settings.target / max(verdict.ess, 1.0), CHECK_GROWTH)
        needed = self.settings.draws * at.thin if self.settings.draws else needed
        text = f"sampling, smallest ESS {verdict.ess:.0f} ({verdict.slowest}), R-hat {verdict.r_hat:.3f}"
        if verdict.r_hat >= convergence.APART and not self.settings.draws:  # the ESS then foretells nothing
            text += f"; the chains disagree, and get until sweep {self._patience} to meet"
            return self.progress.update(min(done / self._patience, 1.0), text, None)
        self.progress.update(done / needed, text, max(0.0, min((needed - done) * self._sweep_seconds, time_allowed)))

    def _checkpoint(self) -> None:
        record = {"identity": self.identity, "position": asdict(self.position), "moves": list(MOVES)}
        try:
            storage.save_checkpoint(self.draws, self.chains, record)
        except FileInUse:  # the last one is still whole
            self.progress.say("Another program has the checkpoint open, so it was not renewed.")

    def _scout(self, deadline: float, interrupts: Interrupts) -> bool:
        """Put the chosen scouts in place of chains that have not begun. False if the run was stopped first."""
        at = self.position
        wants_scouts = self.engine.plan.scouts and not self.engine.earlier
        if self.sweeps or not wants_scouts or self.settings.prior_only or at.warmup < self._first_stage:
            return True
        began = time.monotonic()
        self._checkpoint()

        def goes_on(done: float) -> bool:
            self.progress.update(done, "trying several starts", None)
            return not self.engine.agree(interrupts.first or -(time.monotonic() >= deadline))[0]

        found = scouting.scouted(self.engine, self.identity["settings"]["seed"], len(self.chains), at.warmup, goes_on)
        self.chains, at.scouts = found or (self.chains, [])
        at.seconds["warmup"] += time.monotonic() - began
        return found is not None

    def run(self, deadline: float, interrupts: Interrupts | None = None) -> str:
        """Returns why it stopped: "converged", "draws", "stuck", "time", "SIGINT" or "SIGTERM"."""
        interrupts = interrupts or Interrupts()
        next_checkpoint = -np.inf
        stop = 0
        with interrupts.noted(), ExitStack() as stack:
            # If scouting is cut short, the few draws that are shown get no checkpoint, and a resumed run scouts again.
            checkpoint = self._checkpoint if self._scout(deadline, interrupts) else lambda: None
            stack.enter_context(self.engine.running_ahead(len(self.chains)))
            while not self._is_done() and not self._is_stuck:
                now = time.monotonic()
                most = int(np.clip(CALL_SECONDS / (self._sweep_seconds * self.position.thin), 1, BLOCK))
                most, stop = self.engine.agree(most, interrupts.first or -(now >= deadline))
                if stop and self.draws.count >= FEWEST_DRAWS:
                    break
                if now >= next_checkpoint:
                    checkpoint()
                    saved = time.monotonic()
                    next_checkpoint = saved + max(CHECKPOINT_SECONDS, (saved - now) / CHECKPOINT_SHARE)
                self._step(min(most, FEWEST_DRAWS) if stop else most)
                self._show(deadline - now)
            checkpoint()
        self.progress.close()
        if self._is_done():
            return "draws" if self.settings.draws else "converged"
        if self._is_stuck:
            return "stuck"
        return signal.Signals(stop).name if stop > 0 else "time"

    def kept_draws(self) -> dict[str, np.ndarray]:
        """With the axes chain and draw. In warm-up the sweeps leave the umbrella's weights in, so they are undone here."""
        draws = self.draws.read()
        if not (self.position.warming_up and self.engine.plan.umbrella):
            return draws
        numbers = convergence.scalars(draws)["hybridizations"]
        rows = [umbrella.resampled(chain.tuning.umbrella, own) for chain, own in zip(self.chains, numbers, strict=True)]
        chain = np.arange(len(rows))[:, None]
        return {name: values[chain, np.stack(rows)] for name, values in draws.items()} | {"sweep": draws["sweep"]}

    def moves(self) -> dict[str, dict[str, float]]:
        tried, accepted, broken = np.sum([chain.tally for chain in self.chains], 0)
        return {
            name: {"tried": int(tried[i]), "acceptance": float(accepted[i] / tried[i]), "not_a_number": int(broken[i])}
            for i, name in enumerate(MOVES)
            if tried[i]
        }
