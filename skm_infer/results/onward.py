"""Simulating under a fit's own dynamics: on from a posterior state, or a whole data set."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from skm_infer.dataset import Dataset, Experiment
from skm_infer.errors import InputError
from skm_infer.network.model import Network
from skm_infer.simulation.observe import draw_observations
from skm_infer.simulation.plan import make_plan
from skm_infer.simulation.run import Paths, as_paths, on_threads, simulate_block, simulate_paths
from skm_infer.simulation.stochastic import needs_long_compile
from skm_infer.study.binding import Study


@dataclass(frozen=True)
class Stepping:
    """How states are moved."""

    dynamics: str
    dt: float | None
    jobs: int | None = None  # None for work so brief that threads would cost more than it


def simulate_forward(
    network: Network,
    stepping: Stepping,
    times: np.ndarray,
    start: float,
    inputs: tuple[ArrayLike, ArrayLike],
    parameters: np.ndarray,
    rng: np.random.Generator,
    states: np.ndarray | None = None,
) -> Paths:
    """A run for each row of `parameters`, on from its `states` or else from the model's own start.

    `inputs` pairs the times at which they change with their (changes, inputs) values.
    """
    plan = make_plan(
        network,
        times,
        dynamics=stepping.dynamics,
        dt=stepping.dt,
        runs=len(parameters),
        seed=int(rng.integers(2**62)),
        parameters=parameters,
        initial=states,
        start=start,
        inputs=inputs,
    )
    plan = replace(plan, resumes=states is not None)
    if needs_long_compile(plan):
        logging.getLogger(__name__).info("compiling the simulator, which later runs will reuse")
    if stepping.jobs is None:
        return as_paths(network, simulate_block(plan, range(plan.runs)))
    blocks = on_threads(partial(simulate_block, plan), plan, stepping.jobs)
    return as_paths(network, np.concatenate(list(blocks)))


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
