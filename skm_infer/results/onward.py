"""Simulating under a fit's own dynamics: on from a posterior state, or a whole data set."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skm_infer.dataset import Dataset, Experiment
from skm_infer.errors import InputError
from skm_infer.network.model import Network
from skm_infer.simulation.observe import draw_observations
from skm_infer.simulation.plan import Plan, make_plan
from skm_infer.simulation.run import as_paths, on_threads, simulate_block, simulate_paths
from skm_infer.simulation.stochastic import needs_long_compile
from skm_infer.study.binding import Study


@dataclass(frozen=True)
class Stepping:
    """How states are moved."""

    dynamics: str
    dt: float | None
    jobs: int | None = None  # None for work so brief that threads would cost more than it


def continue_paths(
    network: Network,
    stepping: Stepping,
    times: np.ndarray,
    states: np.ndarray,
    parameters: np.ndarray,
    inputs: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """From `states` at times[0], the states (runs, later times, states) and the counted firings.

    `states` and `parameters` have a row for each run, and the (inputs,) hold throughout.
    """
    start = float(times[0])
    plan = make_plan(
        network,
        times[1:],
        dynamics=stepping.dynamics,
        dt=stepping.dt,
        runs=len(states),
        seed=int(rng.integers(2**62)),
        parameters=parameters,
        initial=states,
        start=start,
        inputs=([start], [inputs]),
    )
    return _simulated(replace(plan, resumes=True), stepping.jobs)


def new_paths(
    network: Network,
    stepping: Stepping,
    times: np.ndarray,
    start: float,
    inputs: tuple[np.ndarray, np.ndarray],
    parameters: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Likewise from the model's own initial state, with inputs that change at the times given."""
    plan = make_plan(
        network,
        times,
        dynamics=stepping.dynamics,
        dt=stepping.dt,
        runs=len(parameters),
        seed=int(rng.integers(2**62)),
        parameters=parameters,
        start=start,
        inputs=inputs,
    )
    return _simulated(plan, stepping.jobs)


def _simulated(plan: Plan, jobs: int | None) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    if needs_long_compile(plan):
        logging.getLogger(__name__).info("compiling the simulator, which later runs will reuse")
    if jobs is None:
        return as_paths(plan.network, simulate_block(plan, range(plan.runs)))
    blocks = on_threads(partial(simulate_block, plan), plan, jobs)
    return as_paths(plan.network, np.concatenate(list(blocks)))


def simulate_dataset(
    study: Study, stepping: Stepping, parameters: np.ndarray, rng: np.random.Generator
) -> Dataset:
    """New values, at (experiments, all parameters), for the cells of the data that hold one."""

    def simulated(experiment: Experiment, parameters: np.ndarray) -> Experiment:
        times, inputs = experiment.times, experiment.inputs
        states, firings = simulate_paths(
            study.network,
            times,
            dynamics=stepping.dynamics,
            dt=stepping.dt,
            runs=1,
            seed=int(rng.integers(2**62)),
            parameters=parameters,
            start=experiment.start,
            inputs=(times, inputs),
        )
        values = draw_observations(study.network, states, parameters, times, inputs, firings, rng)
        is_missing = ~experiment.is_present
        if not np.isfinite(values[0][~is_missing]).all():
            raise InputError("an observation's distribution is undefined", "Narrow the priors.")
        return experiment.censored_alike(np.where(is_missing, np.nan, values[0]))

    experiments = map(simulated, study.dataset.experiments, parameters)
    return replace(study.dataset, experiments=tuple(experiments))
