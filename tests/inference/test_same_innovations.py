"""The same innovations give the same number, to rounding, however the filter is written."""

from dataclasses import replace

import numpy as np
import pytest
from inference import plain_filter as plain
from inference.cases import CASES, DT
from inference.driving import (
    DYNAMICS,
    FILTERS,
    estimator_for,
    load,
    normals_for,
    run_filter,
    study_of,
    values_of,
)

from skm_infer.codegen import frame
from skm_infer.codegen.compiler import compile_network
from skm_infer.likelihoods.kalman import KalmanFilter


def plain_estimate(estimator, innovations):
    schedule, rows = estimator.schedule, len(plain.DATA)
    if estimator.filter == "guided":
        path = estimator.reference.states[schedule.nodes["first_point"][1] : -1]
        proposer = plain.Guided(path.reshape(rows, plain.STEPS + 1, 2))
    else:
        proposer = plain.Bridge() if estimator.filter == "bridge" else plain.Bootstrap()
    for_steps = innovations[: schedule.innovation_rows, : estimator.particles].astype(float)
    normals = for_steps.reshape(rows, plain.STEPS, -1, estimator.particles).swapaxes(2, 3)
    move = plain.diffuse if schedule.dynamics.name == "cle" else plain.leap
    return plain.log_likelihood(
        proposer, move, normals, innovations.ravel()[::-1][1:].astype(float)
    )


@pytest.mark.parametrize(
    ("dynamics", "filter"),
    [*(("cle", filter) for filter in FILTERS), ("leap", "bootstrap"), ("leap", "bridge")],
)
def test_the_fast_filter_equals_a_plain_one(dynamics, filter):
    estimator = estimator_for(*load(plain.MODEL, plain.TABLE), dynamics, filter, plain.DT)
    if filter == "guided":  # a good guide would never resample
        poor = replace(estimator.reference, states=1.6 * estimator.reference.states)
        estimator = replace(estimator, reference=poor)
    resamplings = 0
    for seed, particles in enumerate([5, 13, 16]):
        estimator = replace(estimator, particles=particles)
        innovations = normals_for(estimator, seed)
        expected, resampled = plain_estimate(estimator, innovations)
        assert run_filter(estimator, innovations)[0] == pytest.approx(expected, abs=1e-8)
        resamplings += resampled
    assert 0 < resamplings < 3 * len(plain.DATA)


def results_of(case, dynamics):
    study = study_of(case.model, case.table)
    model, found = compile_network(study.network), []
    for filter in FILTERS:
        estimator = estimator_for(model, study.dataset, dynamics, filter, DT, 40)
        found += [run_filter(estimator, normals_for(estimator, seed))[0] for seed in range(3)]
    approximation = KalmanFilter(model, estimator.schedule)
    return [*found, *approximation.log_likelihoods(values_of(model)[None])]


ALGEBRAIC = [
    "several families",
    "every species seen exactly",
    "an event leaves it open",
    "an sde seen exactly",
    "a start from gamma",
    "a triggered event",
    "no noise at all",
]
QUICK = [(1, "cle"), (6, "cle")]


@pytest.mark.parametrize(
    ("name", "dynamics"),
    [
        pytest.param(name, dynamics, marks=() if (i, dynamics) in QUICK else pytest.mark.slow)
        for i, name in enumerate(ALGEBRAIC)
        for dynamics in DYNAMICS
    ],
)
def test_looped_algebra_equals_unrolled(name, dynamics, monkeypatch):
    unrolled = results_of(CASES[name], dynamics)
    monkeypatch.setattr(frame, "_LARGEST_UNROLLED", 0)
    assert np.isfinite(unrolled).sum() > 6
    assert results_of(CASES[name], dynamics) == pytest.approx(unrolled, abs=1e-6)
