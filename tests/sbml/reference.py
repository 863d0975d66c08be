"""Paths from this project's simulators and from libRoadRunner, in comparable form."""

import csv

import numpy as np
import pytest

from skm_infer.codegen.numpy_functions import numpy_function
from skm_infer.network.model import symbol
from skm_infer.simulation.run import simulate_paths


def simulated(network, times, expressions, dynamics="ode", runs=1, seed=1, dt=None):
    """(runs, times, expressions). A string names a species, parameter or definition."""
    states = simulate_paths(network, times, dynamics=dynamics, runs=runs, seed=seed, dt=dt).states
    values = np.array([parameter.value for parameter in network.parameters], dtype=float)
    expressions = [symbol(x) if isinstance(x, str) else x for x in expressions]
    return numpy_function(network, expressions)(states, values, np.asarray(times))


def roadrunner_paths(text, times):
    """The ids of all species and rule-driven parameters, and their values (species as amounts)."""
    roadrunner = pytest.importorskip("roadrunner")
    runner = roadrunner.RoadRunner(text)
    runner.integrator.relative_tolerance = 1e-10
    runner.integrator.absolute_tolerance = 1e-14
    runner.integrator.maximum_num_steps = 1_000_000
    model = runner.model
    ruled = runner.getAssignmentRuleIds() + runner.getRateRuleIds()
    names = [*model.getFloatingSpeciesIds(), *model.getBoundarySpeciesIds()]
    names += [name for name in ruled if name not in names]
    return names, np.array(runner.simulate(times=list(times), selections=names))


def assert_close_paths(ours, theirs, names):
    """Within 1e-4 of each quantity's largest value."""
    largest = np.abs(theirs).max(axis=0)
    errors = np.abs(ours - theirs).max(axis=0)
    allowed = 1e-4 * largest + 1e-12 * largest.max()
    assert {x: e for x, e, most in zip(names, errors, allowed, strict=True) if not e <= most} == {}


def case_settings(folder):
    """A test-suite case's settings, each as a list of words."""
    lines = (folder / f"{folder.name}-settings.txt").read_text().splitlines()
    pairs = (line.split(":") for line in lines if ":" in line)
    return {key.strip(): text.replace(",", " ").split() for key, text in pairs}


def case_results(folder):
    """A test-suite case's times, and its expected columns by name."""
    with open(folder / f"{folder.name}-results.csv", newline="") as stream:
        header, *rows = filter(None, csv.reader(stream))
    times, *columns = np.array(rows, dtype=float).T
    return times, dict(zip(map(str.strip, header[1:]), columns, strict=True))
