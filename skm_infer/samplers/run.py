"""A whole run: tune, sample until the stopping rule is met, then check and sum up."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from skm_infer.codegen.compiled import CompiledModel
from skm_infer.dataset import Dataset
from skm_infer.errors import InputError
from skm_infer.mcmc.chain import ACCEPTED, LONGEST_STAY, Chain, Stretch, run_stretch
from skm_infer.mcmc.priors import Priors
from skm_infer.mcmc.proposal import WALK
from skm_infer.samplers import health
from skm_infer.samplers.batches import SECOND, Bench
from skm_infer.samplers.checkpoint import Run, from_checkpoint, to_checkpoint
from skm_infer.samplers.evidence import estimate_evidence
from skm_infer.samplers.failures import check_request, check_size
from skm_infer.samplers.first_use import compile_shared_loops
from skm_infer.samplers.interface import (
    Checkpoint,
    Evidence,
    Monitor,
    Outcome,
    Paths,
    Request,
    Workers,
)
from skm_infer.samplers.plan import Plan, iteration_cap
from skm_infer.samplers.stopping import Verdict, first_check
from skm_infer.samplers.trace import Trace
from skm_infer.samplers.tuning import Tuner, retune

_MOST_RETUNINGS = 2


def sample(
    model: CompiledModel,
    dataset: Dataset,
    request: Request,
    workers: Workers,
    monitor: Monitor,
    resume: Checkpoint | None = None,
) -> Outcome:
    """The draws depend on the model, the data and the request, and on nothing else."""
    check_request(request, model)
    if not model.priors:
        raise InputError(
            "the model has no parameter to estimate",
            "Give one a prior, as in 'param k ~ lognormal(0, 2)', or use `skm-infer loglik`.",
        )
    check_size(request, model, dataset)
    bench = Bench(request.seed, workers, monitor)
    compile_seconds = compile_shared_loops(
        model, dataset, monitor, with_chain=True, with_mis=request.sampler == "mis"
    )
    if resume is None:
        run = _tuned(Tuner(model, dataset, request, bench).tune, request)
    else:
        run = from_checkpoint(resume, model, dataset)
    run, verdict = _sample_until_done(run, request, bench)
    return _outcome(run, verdict, request, bench, compile_seconds)


def _tuned(
    tune: Callable[[], tuple[Plan, list[Chain]]], request: Request, before: Run | None = None
) -> Run:
    """A run that has no kept draws yet. An earlier attempt's time counts as tuning."""
    began = time.perf_counter()
    plan, chains = tune()
    seconds = time.perf_counter() - began
    if before is None:
        seconds = max(seconds - plan.estimator.model.compile_seconds, 0)
    else:
        seconds += before.tuning_seconds + before.trace.seconds
    trace = Trace.empty(chains, plan.estimator, with_paths=not request.draws_only)
    return Run(plan, trace, first_check(request), seconds)


def _sample_until_done(run: Run, request: Request, bench: Bench) -> tuple[Run, Verdict]:
    names = [prior.name for prior in run.plan.estimator.model.priors]
    cap = request.iterations or iteration_cap(request, run.plan.sampler.cost)
    if request.iterations is not None and request.iterations < run.trace.iterations:
        raise InputError(
            f"the run has {run.trace.iterations:,} iterations a chain already",
            "Ask for more --iterations than that.",
        )
    verdict = None
    while True:
        # A check that was set under a larger target, before a resume, may be too far off.
        soonest = max(first_check(request), 3 * run.trace.iterations + 1)
        goal = request.iterations or min(run.next_check, soonest, cap)
        run = _sample_up_to(run, goal, verdict, bench)
        verdict, done = Verdict.of(run.trace.points, names, request), run.trace.iterations
        may_give_up = request.max_iterations is None and verdict.is_hopeless(done, cap)
        if verdict.converged or done >= cap or may_give_up:
            return run, verdict
        if verdict.is_stalled(done, run.plan.warm_up, cap) and run.plan.retunings < _MOST_RETUNINGS:
            run = _tuned(partial(retune, run.plan, run.trace, request, bench), request, run)
        else:
            run = replace(run, next_check=verdict.next_check(done))


def _sample_up_to(run: Run, goal: int, verdict: Verdict | None, bench: Bench) -> Run:
    sampler = run.plan.sampler
    at_once = max(int(0.4 * SECOND / sampler.cost), 4)
    expected = max(goal, run.trace.iterations * verdict.shortfall) if verdict else goal
    while (done := run.trace.iterations) < goal:
        bench.monitor.progress("sampling", done / expected, str(verdict or ""))
        bench.monitor.offer_checkpoint(partial(to_checkpoint, run))
        count = min(at_once, goal - done)
        trace = run.trace.with_room_for(done + count)
        todo = [
            Stretch(chain, run.plan.moves, count, trace.thinning, trace.path_every)
            for chain in trace.chains
        ]
        run = replace(run, trace=trace.extended(bench.workers.map(run_stretch, sampler, todo)))
    bench.monitor.offer_checkpoint(partial(to_checkpoint, run))
    return run


def _outcome(
    run: Run, verdict: Verdict, request: Request, bench: Bench, compile_seconds: float
) -> Outcome:
    plan, trace, estimator = run.plan, run.trace, run.plan.estimator
    model, priors = estimator.model, Priors(estimator.model.priors)
    total, broken = trace.iterations * len(trace.chains), health.count_broken(trace)
    warnings = [*plan.warnings, *health.broken_chain_warning(plan, trace, bench)]
    evidence = Evidence(None, None, "the chains have not converged")
    if request.draws_only:
        evidence = Evidence(None, None, "it was not asked for")
    else:
        warnings += (heavy := health.heavy_tail_warning(plan, trace, bench))
        if heavy:
            evidence = Evidence(None, None, "the filter's weights are heavy-tailed")
        elif verdict.converged:
            evidence = estimate_evidence(plan, total, bench)

    is_filtered = plan.sampler_name != "mis"
    return Outcome(
        names=tuple(prior.name for prior in model.priors),
        draws=priors.natural(trace.points),
        unconstrained=trace.points,
        log_likelihood=trace.draws[..., -1],
        thinning=trace.thinning,
        acceptance=np.array([c.moves[:, ACCEPTED].sum() / trace.iterations for c in trace.chains]),
        longest_stay=np.array([chain.tallies[LONGEST_STAY] for chain in trace.chains]),
        converged=verdict.converged,
        reason=verdict.reason(trace.iterations, iteration_cap(request, plan.sampler.cost), request),
        settings={
            "dynamics": estimator.schedule.dynamics.name,
            "filter": estimator.filter if is_filtered else None,
            "sampler": plan.sampler_name,
            "moves": "walk" if plan.moves.chances[WALK] == 1 else "mixed",
            "dt": estimator.schedule.dt,
            "particles": estimator.particles if is_filtered else None,
            "rho": plan.rho if is_filtered else None,
            "chains": len(trace.chains),
            "iterations": trace.iterations,
            "seed": request.seed,
        },
        choices=plan.choices,
        warnings=tuple(warnings),
        broken_estimates=broken,
        state_names=model.structure.state_names,
        paths=_paths(run),
        path_parameters=priors.natural(trace.path_points),
        evidence=evidence,
        seconds={
            "compile": compile_seconds + model.compile_seconds,
            "tune": run.tuning_seconds,
            "sample": trace.seconds,
        },
        checkpoint=to_checkpoint(run),
    )


def _paths(run: Run) -> tuple[Paths, ...]:
    schedule, positions = run.plan.estimator.schedule, run.plan.estimator.model.structure.positions
    reported = schedule.reported
    by_experiment = np.split(reported, np.flatnonzero(schedule.nodes["is_start"][reported])[1:])
    return tuple(
        Paths(schedule.nodes["time"][nodes], run.trace.paths[:, :, nodes][..., positions])
        for nodes in by_experiment
    )
