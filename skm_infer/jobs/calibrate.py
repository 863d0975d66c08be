"""Simulation-based calibration on the design of the user's own table.

Parameters are drawn from the priors, data simulated from them, and the data fitted. If the
fits are right, each true value's rank among its posterior draws is uniform.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from skm_infer.adaptation.interface import Monitor, Request, Threads, Workers
from skm_infer.codegen.compiled import CompiledModel
from skm_infer.codegen.compiler import compile_network
from skm_infer.dataset import Dataset
from skm_infer.distributions.prior import Prior, draw_jointly
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.errors import InputError
from skm_infer.groups import Layout
from skm_infer.inference.explanation import reasons_of, target_settings
from skm_infer.inference.run import sample, settle_target
from skm_infer.jobs.advice import followable_errors
from skm_infer.jobs.models import ModelLike, prepare_study
from skm_infer.jobs.notices import mention_assumptions, warn
from skm_infer.jobs.progress import showing_progress
from skm_infer.jobs.resolve import resolve
from skm_infer.jobs.sampling import request_of
from skm_infer.jobs.settings import Settings
from skm_infer.jobs.workers import open_workers, thread_count
from skm_infer.results.calibration import MOST_FAILED, RANKED_DRAWS, Calibration, Replicate
from skm_infer.results.charts import spread
from skm_infer.results.files import check_writable, json_text, refuse_existing, write_file
from skm_infer.results.onward import Stepping, simulate_dataset
from skm_infer.results.posterior import pooled
from skm_infer.results.priors import priors_of, with_fixed
from skm_infer.results.text import quoted
from skm_infer.study.binding import Study

_DEFAULT_REPLICATES = 100
_DEFAULT_ESS = 400  # so that the ranked draws are nearly independent
_EXPLOSION = 1e6
_FILES = ("calibration.json", "ranks.csv", "ranks.png")
_NARROW = (
    "Calibration simulates from the priors, so state ones that you believe, "
    "as in `param k ~ lognormal(0, 0.5)`."
)


@dataclass(frozen=True, eq=False)
class _Design:
    """What every replicate shares."""

    study: Study
    model: CompiledModel
    request: Request  # with the dynamics and the step settled
    layout: Layout
    ranked: np.ndarray  # its entries: the shared ones, and each grouped parameter's first


@dataclass(frozen=True, eq=False)
class _Case:
    """True values with the data that they gave, or with the reason that they gave none."""

    truth: np.ndarray
    seed: int
    dataset: Dataset | None
    failure: str | None = None


def calibrate(model: ModelLike, data: Any, **keywords: Any) -> Calibration:
    """Check that fits of this model, at the times and gaps of `data`, give right posteriors.

    The arguments are as for `fit`, and the keywords are the flags of `skm-infer calibrate`.
    """
    return run_calibration(model, data, resolve("calibrate", keywords))


def run_calibration(model: ModelLike, data: Any, settings: Settings) -> Calibration:
    """`calibrate`, from validated settings."""
    paths = [] if settings.out is None else [Path(settings.out, name) for name in _FILES]
    refuse_existing(paths, settings.overwrite)
    for path in paths:
        check_writable(path)
    study = prepare_study(model, data, settings)
    mention_assumptions(study.network.assumed)
    warn(study.network.warnings)
    with followable_errors(study.network):
        layout = Layout.of(list(_usable_priors(study).values()), study.dataset)
    ranked = np.unique(layout.columns, return_index=True)[1]
    request = _request(settings)
    count = settings.replicates or _DEFAULT_REPLICATES
    # Locally the replicates go in batches, between which progress is shown.
    batch = count if settings.scheduler is not None else 8 * thread_count(settings)

    with (
        followable_errors(study.network),
        open_workers(settings) as workers,
        showing_progress(settings) as monitor,
    ):
        compiled = compile_network(study.network)
        request, choices = _settle_dynamics(compiled, study, request, workers, monitor)
        design = _Design(study, compiled, request, layout, ranked)

        def for_each(stage: str, task: Callable[[_Design, Any], Any], items: Sequence) -> list:
            done: list = []
            while len(done) < count:
                monitor.progress(stage, len(done) / count, f"{len(done)} of {count}")
                done += workers.map(task, design, items[len(done) : len(done) + batch])
            return done

        cases = for_each("simulating replicates", _simulate, list(range(count)))
        _require_tame(cases)
        replicates = for_each("fitting replicates", _fit_and_rank, cases)

    used = {name: value for name, value in vars(request).items() if name != "draws_only"}
    calibration = Calibration([layout.names[k] for k in ranked], replicates, used, choices)
    if paths:
        write_file(paths[0], json_text(calibration.to_dict()).encode())
        write_file(paths[1], calibration._ranks_csv())
        calibration.plot(paths[2])
    return calibration


def _usable_priors(study: Study) -> dict[str, Prior]:
    priors = priors_of(study.network)
    if not priors:
        raise InputError("the model estimates nothing, so there is nothing to calibrate", _NARROW)
    if vague := [name for name, prior in priors.items() if prior.is_vague]:
        cause = (
            f"the priors of {quoted(vague)} are too vague to simulate from: they reach a million "
            "times past their medians, where populations explode or vanish at once"
        )
        raise InputError(cause, _NARROW)
    return priors


def _request(settings: Settings) -> Request:
    request = request_of(settings.replace(target_ess=settings.target_ess or _DEFAULT_ESS))
    length = request.iterations or request.max_iterations
    if length is not None and length * request.chains < RANKED_DRAWS:
        cause = f"a rank needs {RANKED_DRAWS} draws, and the chains would be too short for that"
        raise InputError(cause, "Allow more iterations.")
    return replace(request, draws_only=True)


def _settle_dynamics(
    model: CompiledModel, study: Study, request: Request, workers: Workers, monitor: Monitor
) -> tuple[Request, dict[str, str]]:
    """Simulation and fit must share one process: the one that a fit of the real data chooses."""
    if request.dynamics is not None and request.dt is not None:
        if (refusal := DYNAMICS[request.dynamics].refusal(model)) is not None:
            raise refusal
        return request, {}
    tuning = settle_target(model, study.dataset, request, workers, monitor)
    settled = target_settings(tuning.choice.likelihood.schedule)
    reasons = {name: why for name, why in reasons_of(tuning, request).items() if name in settled}
    return replace(request, **settled), reasons


def _simulate(design: _Design, index: int) -> _Case:
    rng = np.random.default_rng([design.request.seed, index])
    layout = design.layout
    values = draw_jointly(layout.priors, {}, rng.standard_normal(len(layout.names))[layout.sources])
    own = np.column_stack([values[prior.name] for prior in layout.priors])
    parameters = with_fixed(design.study.network, tuple(p.name for p in layout.priors), own)
    truth = own[0]  # the first experiment has the first label of every group
    seed = int(rng.integers(2**62))
    stepping = Stepping(str(design.request.dynamics), design.request.dt)
    try:
        dataset = simulate_dataset(design.study, stepping, parameters, rng)
    except InputError as error:
        return _Case(truth, seed, None, f"the simulation stopped: {error.cause}")
    # Such a table takes minutes to fit. Leaving it out for its data alone biases no rank.
    if _largest(dataset) > _EXPLOSION * _largest(design.study.dataset):
        return _Case(truth, seed, None, "the data explode to over a million times the table's")
    return _Case(truth, seed, dataset)


def _largest(dataset: Dataset) -> float:
    return max(np.nanmax(np.abs(each.cells), initial=1) for each in dataset.experiments)


def _require_tame(cases: Sequence[_Case]) -> None:
    failures = [case.failure for case in cases if case.dataset is None]
    if len(failures) > MOST_FAILED * len(cases):
        cause = (
            f"{len(failures)} of {len(cases)} draws from the priors give no usable data. For one,"
        )
        raise InputError(f"{cause} {failures[0]}", _NARROW)


def _fit_and_rank(design: _Design, case: _Case) -> Replicate:
    if case.dataset is None:
        return Replicate(failure=case.failure)
    request = replace(design.request, seed=case.seed)
    try:
        outcome = sample(design.model, case.dataset, request, Threads(1), Monitor())
    except InputError as error:
        return Replicate(failure=f"the fit stopped: {error.cause}")
    draws = pooled(outcome.draws)
    if len(draws) < RANKED_DRAWS:
        return Replicate(failure=f"the fit kept fewer than {RANKED_DRAWS} draws")
    ranked = draws[spread(len(draws), RANKED_DRAWS)][:, design.ranked]
    return Replicate((ranked < case.truth).sum(axis=0), outcome.converged)
