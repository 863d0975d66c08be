"""A whole run: tune, sample until the stopping rule is met, then check and sum up."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skm_infer.adaptation.base import Tuning
from skm_infer.adaptation.context import SECOND, RunContext
from skm_infer.adaptation.interface import Checkpoint, Monitor, Request, Workers
from skm_infer.adaptation.refusals import check_request, unused_by_mis
from skm_infer.adaptation.sample import Sample
from skm_infer.adaptation.shift import Check
from skm_infer.adaptation.verification import truncation_warning
from skm_infer.adaptation.warm_up import iteration_cap, run_chains, segment_length
from skm_infer.codegen.compiled import CompiledModel
from skm_infer.dataset import Dataset
from skm_infer.errors import InputError
from skm_infer.inference import health
from skm_infer.inference.checkpoint import from_checkpoint, is_current, to_checkpoint
from skm_infer.inference.compiling import watching_compiler
from skm_infer.inference.evidence import estimate_evidence
from skm_infer.inference.explanation import (
    announce_settings,
    announce_target,
    reasons_of,
    settings_of,
)
from skm_infer.inference.outcome import Evidence, Outcome, Paths
from skm_infer.inference.population_evidence import estimate_population_evidence
from skm_infer.inference.stopping import Convergence, first_check
from skm_infer.inference.trace import Trace
from skm_infer.inference.tuning import Stage, Tuner
from skm_infer.likelihoods.base import Likelihood
from skm_infer.mcmc.chain import ACCEPTED, BROKEN_ESTIMATES, LONGEST_STAY, Segment
from skm_infer.mcmc.transport import Collapsed
from skm_infer.tracing.values import LANES

_MOST_RETUNINGS = 2
_UNMIXED = 1.1  # an R-hat that a run which is merely short does not have
_MORE_PARTICLES = 3  # times, for chains that stick at rare, huge estimates
_SHARPENING = SECOND  # of sampling, up to which a default run goes on to sharpen its quantiles

_RESTARTED = "the checkpoint is from another release, so the run was tuned and sampled afresh"


@dataclass(frozen=True, eq=False)
class State:
    """A run between two rounds of tuning or two segments of sampling."""

    tuner: Tuner
    trace: Trace | None = None  # until tuning ends
    next_check: int = 0  # the iteration at which convergence is next tested
    tuning_seconds: float = 0.0


def sample(
    model: CompiledModel,
    dataset: Dataset,
    request: Request,
    workers: Workers,
    monitor: Monitor,
    resume: Checkpoint | None = None,
) -> Outcome:
    """The draws depend on the model, the data and the request, and on nothing else."""
    context = _context(model, dataset, request, workers, monitor)
    with watching_compiler(monitor) as watch:

        def clock() -> float:
            """It stands still while compiling."""
            return time.perf_counter() - watch.seconds - model.compile_seconds

        state = _first_state(context, resume, clock)
        while True:
            state = _tuned(state, context, clock)
            state, convergence, is_stalled = _sampled(state, replace(context, stage="sampling"))
            assert state.trace is not None
            checking = replace(context, stage="checking the run")
            drawn = Sample.of_chains(state.trace.points, 1)
            missing = health.missing_states(checking, state.tuner.tuning.choice.likelihood, drawn)
            is_cut_off = truncation_warning(missing) and state.tuner.retunings < _MOST_RETUNINGS
            if not is_stalled and not is_cut_off:
                return _outcome(state, convergence, drawn, missing, checking, watch.seconds)
            state = _for_retuning(state, convergence, checking, bool(is_cut_off))


def settle_target(
    model: CompiledModel, dataset: Dataset, request: Request, workers: Workers, monitor: Monitor
) -> Tuning:
    """As far as a fit goes before its seed matters."""
    context = _context(model, dataset, request, workers, monitor)
    with watching_compiler(monitor):
        return Tuner.begin(context).run_to(Stage.PARTICLES, context).tuning


def _context(
    model: CompiledModel, dataset: Dataset, request: Request, workers: Workers, monitor: Monitor
) -> RunContext:
    context = RunContext(model, dataset, request, workers, monitor, request.seed)
    check_request(context)
    if not model.priors:
        raise InputError(
            "the model has no parameter to estimate",
            "Give one a prior, as in 'param k ~ lognormal(0, 2)', or use `skm-infer loglik`.",
        )
    return context


def _first_state(context: RunContext, resume: Checkpoint | None, clock: Callable) -> State:
    if resume is not None and is_current(resume):
        return from_checkpoint(resume, context)
    if resume is not None:
        context.monitor.announce(_RESTARTED.replace("was", "is being"))
    began, tuner = clock(), Tuner.begin(context)
    if resume is not None:
        tuner = replace(tuner, tuning=tuner.tuning.updated({}, {"iterations": _RESTARTED}))
    return State(tuner, tuning_seconds=clock() - began)


def _tuned(state: State, context: RunContext, clock: Callable) -> State:
    if state.trace is not None:
        return state
    began = clock() - state.tuning_seconds

    def pause(tuner: Tuner) -> None:
        if tuner.stage == Stage.IMPORTANCE and tuner.adapter is None:
            announce_target(tuner.tuning, context)
        paused = State(tuner, tuning_seconds=clock() - began)
        context.monitor.offer_checkpoint(partial(to_checkpoint, paused, context))

    tuner = state.tuner.run_to(Stage.SAMPLING, context, pause)
    tuning, request = tuner.tuning, context.request
    announce_settings(tuning, context)
    trace = Trace.empty(tuning.chains, tuning.kernel, with_paths=not request.draws_only)
    tuner = replace(tuner, tuning=replace(tuning, chains=()))
    return State(tuner, trace, first_check(request, tuning.kernel.cost), clock() - began)


def _sampled(state: State, context: RunContext) -> tuple[State, Convergence, bool]:
    """Until the run converges, gives up, or stalls so that tuning again should pay."""
    request, tuning, trace = context.request, state.tuner.tuning, state.trace
    assert trace is not None
    if request.iterations is not None and request.iterations < trace.iterations:
        raise InputError(
            f"the run has {trace.iterations:,} iterations a chain already",
            "Ask for more --iterations than that.",
        )
    names = list(context.layout.names)
    cap = request.iterations or iteration_cap(context, tuning.kernel)
    expected, detail = request.wanted_ess / (request.chains * tuning.efficiency), ""
    cost = tuning.kernel.cost
    sharpest = int(_SHARPENING / (request.chains * cost)) if request.may_run_on else 0
    while True:
        # A check that was set under a larger target, before a resume, may be too far off.
        soonest = max(first_check(request, cost), 3 * trace.iterations + 1)
        goal = request.iterations or min(state.next_check, soonest, cap)
        while (done := trace.iterations) < goal:
            context.monitor.offer_checkpoint(partial(to_checkpoint, state, context))
            context.report(done / min(max(goal, expected), cap), detail)
            count = min(segment_length(tuning.kernel), goal - done)
            trace = trace.with_room_for(done + count)
            kept = trace.thinning, trace.path_every
            segments = [Segment(chain, tuning.proposal, count, *kept) for chain in trace.chains]
            trace = trace.extended(run_chains(context, tuning.kernel, segments))
            state = replace(state, trace=trace)
        context.monitor.offer_checkpoint(partial(to_checkpoint, state, context))
        found = Convergence.of(trace.points, names, request)
        may_give_up = request.max_iterations is None and found.is_hopeless(done, cap)
        is_finished = found.converged and (found.is_sharp or done >= sharpest)
        if is_finished or done >= cap or may_give_up:
            return state, found, False
        if found.is_stalled(done, tuning.warm_up, cap) and state.tuner.retunings < _MOST_RETUNINGS:
            return state, found, True
        next_check = found.next_check(done, request.chains * cost)
        next_check = min(next_check, sharpest) if found.converged else next_check
        state = replace(state, next_check=next_check)
        expected, detail = done * found.shortfall, str(found)


def _for_retuning(state: State, found: Convergence, context: RunContext, is_cut_off: bool) -> State:
    """The draws become more warm-up, and the states or the particles are chosen where they lie."""
    tuner, trace = state.tuner, state.trace
    assert trace is not None
    fault = "went beyond the master equation's states" if is_cut_off else "mixed too slowly"
    slow = f"{trace.iterations:,} iterations {fault}, and were discarded"
    context.monitor.announce(f"{slow}; tuning again")
    points, transport = trace.points, tuner.tuning.transport
    points = Collapsed(transport).collapsed(points) if transport else points
    sample = tuner.tuning.sample.joined(Sample.of_chains(points, found.ess).for_fitting)
    tuning = tuner.tuning.updated({"sample": sample}, {"iterations": f"an earlier {slow}"})
    is_stuck = health.has_stuck_by_luck(context, tuning.choice.likelihood, trace.draws)
    fewest = tuning.choice.likelihood.settings["particles"] or 0
    fewest *= _MORE_PARTICLES if is_stuck else 1
    tuner = Tuner(tuning, Stage.PARTICLES, None, tuner.retunings + 1, max(fewest, LANES))
    if is_cut_off:
        check = Check(tuning.choice.likelihood.schedule.target, "states", sample.extremes)
        tuning = replace(tuning, failed=(*tuning.failed, check))
        tuner = replace(tuner, tuning=tuning, stage=Stage.TARGET)
    return State(tuner, tuning_seconds=state.tuning_seconds + trace.seconds)


def _paths(trace: Trace, likelihood: Likelihood, dataset: Dataset) -> tuple[Paths, ...]:
    """Experiments that were computed once share theirs."""
    schedule, structure = likelihood.schedule, likelihood.model.structure
    reported, paths = schedule.reported, trace.paths[..., structure.positions]
    if structure.is_steady:  # what fired on the way to rest is no part of a path
        paths[:, :, schedule.bounds[:-1] + 1, structure.states - len(structure.counters) :] = 0
    by_experiment = np.split(reported, np.searchsorted(reported, schedule.bounds[1:-1]))
    own = [Paths(schedule.nodes["time"][n], paths[:, :, n]) for n in by_experiment]
    return tuple(map(own.__getitem__, dataset.kinds.tolist()) if schedule.is_merged else own)


def _outcome(
    state: State,
    found: Convergence,
    sample: Sample,
    missing: np.ndarray,
    context: RunContext,
    compiling: float,
) -> Outcome:
    tuning, trace, request, model = state.tuner.tuning, state.trace, context.request, context.model
    assert trace is not None
    likelihood, total = tuning.choice.likelihood, trace.iterations * len(trace.chains)
    broken = int(sum(chain.tallies[BROKEN_ESTIMATES] for chain in trace.chains))
    warnings = [*tuning.warnings, *unused_by_mis(request)]
    warnings += health.broken_chain_warning(context, likelihood, sample, broken, total)
    warnings += truncation_warning(missing)
    is_filtered = not request.draws_only and request.sampler != "mis"
    has_mixed = found.r_hat < _UNMIXED
    if heavy := is_filtered and health.heavy_tail_warning(
        context, tuning.choice, sample, has_mixed
    ):
        warnings += heavy
        evidence = Evidence(None, None, "the filter's weights are heavy-tailed")
    elif request.draws_only or not found.converged:
        why = "it was not asked for" if request.draws_only else "the chains have not converged"
        evidence = Evidence(None, None, why)
    else:
        estimate = estimate_population_evidence if tuning.transport else estimate_evidence
        evidence = estimate(tuning, total, replace(context, stage="estimating the evidence"))

    length = {"chains": len(trace.chains), "iterations": trace.iterations, "seed": request.seed}
    return Outcome(
        names=context.layout.names,
        draws=context.priors.natural(trace.points),
        unconstrained=trace.points,
        diagnostics=found.diagnostics,
        log_likelihood=trace.draws[..., -1],
        thinning=trace.thinning,
        acceptance=np.array([c.moves[:, ACCEPTED].sum() / trace.iterations for c in trace.chains]),
        longest_stay=np.array([chain.tallies[LONGEST_STAY] for chain in trace.chains]),
        converged=found.converged,
        reason=found.reason(trace.iterations, iteration_cap(context, tuning.kernel), request),
        settings=settings_of(tuning, request) | length,
        choices=reasons_of(tuning, request),
        checked=tuning.checked,
        warnings=tuple(warnings),
        broken_estimates=broken,
        state_names=model.structure.state_names,
        paths=_paths(trace, likelihood, context.dataset),
        path_draws=trace.path_draws,
        likelihood=likelihood,
        layout=context.layout,
        evidence=evidence,
        seconds={
            "compile": compiling + model.compile_seconds,
            "tune": state.tuning_seconds,
            "sample": trace.seconds,
        },
        checkpoint=to_checkpoint(state, context),
    )
