"""Inference and the simulators mean the same model."""

import math
from dataclasses import replace

import numpy as np
import pytest
import sympy
from inference import cases
from inference.cases import CASES, DT
from inference.driving import (
    Measured,
    estimator_for,
    normals_for,
    read_rows,
    run_filter,
    study_of,
)

from skm_infer.codegen.compiler import compile_network
from skm_infer.simulation.run import simulate_paths

# X, Y and E change by events alone, as the reaction's rate is 0. E takes part in no reaction.
STILL = """
X -> Y : 0
species X = 3, Y = 1, E = 0.4
sde clock = 0 : drift 1
param k = 1 ~ normal(0, 1)
input u
start 0
observe y ~ normal(X + k, 100)
"""
TABLE = "time,u,y 0,1,0 1,1,0 2,5,0 3,2,0"

EVENTS = {
    "in the order written": "at 1: X = 2 * X\nat 1: X = X + 1, Y = X\nat 0: Y = 7\nat -1: Y = 0",
    "rounding": "at 1: X = 2.5, Y = 3.5, E = 0.7\nat 2.2: X = X / 3, E = E / 2",
    "timed before triggered": "at 1: X = 10\nwhen t >= 1: X = X + 1\nat 1: X = 3 * X",
    "a cascade jumps the queue": "when X > 5: Y = 2 * Y\nat 1: X = 6\nat 1: Y = Y + 1",
    "a condition true for an instant": "at 1: X = 9\nat 1: X = 0\nwhen X > 5: Y = Y + 1",
    "not persistent": "at 1: X = 9\nwhen X > 5: X = 0\nwhen X > 5: Y = 8 [not_persistent]",
    "trigger values": (
        "at 1: X = 9\nat 1: Y = X [uses_trigger_values]\n"
        "when X > 5: X = 20\nwhen X > 5: E = X [uses_trigger_values]"
    ),
    "at the start": "when X > 1: Y = 5\nwhen X > 2: E = 2 [fires_at_start]\nat k - 1: X = X + 1",
    "inputs": "when u > 3: X = X + u\nat 2: Y = u\nat 1.5: E = u\nwhen u < 3: Y = 10 * u",
    "a strict comparison": "when t > 1: X = 9\nat 1.1: Y = 4\nat k - 2: Y = 0\nat 2 * k: E = 1",
}


def both_paths(network, dataset, dynamics):
    """(times, states) from the filter's history, and from the simulator."""
    model, (experiment,) = compile_network(network), dataset.experiments
    estimator = estimator_for(model, dataset, dynamics, "bootstrap", DT)
    history = run_filter(estimator, normals_for(estimator, 1))[1]
    filtered = history.states[estimator.schedule.reported, :, 0][:, model.structure.positions]
    inputs = experiment.times, experiment.inputs
    simulated = simulate_paths(
        network, experiment.times, dynamics=dynamics, dt=DT, runs=1, seed=1, inputs=inputs
    )
    return filtered, simulated.states[0]


@pytest.mark.parametrize(
    "dynamics", ["leap", *(pytest.param(d, marks=pytest.mark.slow) for d in ("cle", "exact"))]
)
@pytest.mark.parametrize("name", EVENTS)
def test_events_have_the_same_effect(name, dynamics):
    study = study_of(STILL + EVENTS[name], TABLE)
    filtered, simulated = both_paths(study.network, study.dataset, dynamics)
    np.testing.assert_allclose(filtered, simulated, atol=1e-7)
    assert (simulated[-1, :3] != [3, 1, 0.4]).any()


def test_an_event_just_after_a_row_follows_it():
    """That is how SBML's `time > 1` is read."""
    study = study_of(STILL + "at 1: X = 9", TABLE)
    event = replace(study.network.events[0], time=sympy.Float(math.nextafter(1, 2)))
    for path in both_paths(replace(study.network, events=(event,)), study.dataset, "leap"):
        assert path[:, 0].tolist() == [3, 3, 9, 9]


def test_an_event_belongs_to_a_row_that_rounding_has_moved():
    study = study_of(STILL + "at 0.8: X = 9", f"time,u,y 0,1,0 {sum([0.7, 0.1])!r},1,0")
    estimator = estimator_for(
        compile_network(study.network), study.dataset, "leap", "bootstrap", DT
    )
    assert estimator.schedule.nodes["fires"].tolist() == [[0], [1]]


SIMULATED = [
    "inputs",
    "uneven times",
    "a seasonal hazard",
    "a hazard that would be negative",
    "a second-order reaction",
    "a species that dies out",
    "a fractional species that no reaction changes",
    "a hidden sde",
    "a start from normal",
    "a start from negbinomial",
    *(name for name, case in (cases.INCIDENCE | cases.EVENTS).items() if case.process.noisy),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dynamics"), [(name, d) for name in SIMULATED for d in CASES[name].dynamics]
)
def test_simulated_paths_give_the_lattices_likelihood(name, dynamics):
    """The filters agree with the same lattice."""
    case, value, variance = CASES[name], 0.0, 0.0
    study, rows = study_of(case.model, case.table), iter(read_rows(case.table))
    for seed, experiment in enumerate(study.dataset.experiments):
        times, inputs = experiment.times, (experiment.times, experiment.inputs)
        paths = simulate_paths(
            study.network, times, dynamics=dynamics, dt=DT, runs=20_000, seed=seed, inputs=inputs
        )
        x = np.dstack([paths.states, *paths.firings.values()]).T
        weights = math.prod(case.process.noisy[0](next(rows), x[:, k]) for k in range(len(times)))
        found = Measured.log_mean(weights)
        value, variance = value + found.value, variance + found.se**2
    assert Measured(value, math.sqrt(variance)).agrees(case.answer(dynamics), case.error(dynamics))
