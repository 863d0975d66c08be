"""The chain-binomial step, and noise on rates: every filter against the lattice."""

from dataclasses import replace

import numpy as np
import pytest
from inference.cases import CASES, DT, FROM_SIX, SEEN, Case, like_flow, normal, seen
from inference.driving import FILTERS, estimator_for, load, measure_likelihood, stream, values_of
from inference.lattice import Process
from scipy import stats

import skm_infer
from skm_infer.errors import InputError
from skm_infer.likelihoods.kalman import KalmanFilter

_RIVALS = """
infection: S + I -> 2 I : 0.15 [noise s]
S -> 0 : 0.3
recovery: I -> 0 : 0.6
param s = 0.9 ~ lognormal(0, 1)
species S = 12, I = 4
start 0
"""
_rivals = Process(
    [12, 4],
    [[-1, 1], [-1, 0], [0, -1]],
    lambda x, t, row: [0.15 * x[0] * x[1], 0.3 * x[0], 0.6 * x[1]],
    noises={0: 0.9},
)
_NOISY_FLOW = FROM_SIX.replace("X -> 0 : k", "X -> 0 : k [noise k]")

OWN = {
    "competing exits": Case(
        _RIVALS + "observe y ~ normal(I, 1)",
        "time,y 1,7.5 2,3.1",
        replace(_rivals, noisy=[normal("y", 1, 1)]),
    ),
    "competing exits, seen exactly": Case(
        _RIVALS + "observe n = S\nobserve m = I",
        "time,n,m 1,6,6 1.5,3, 2,2,4",
        replace(_rivals, exact={"n": [1, 0], "m": [0, 1]}),
    ),
    "a noisy exit": like_flow(_NOISY_FLOW + SEEN, noises={1: 0.5}),
    "a noisy exit, with outliers": like_flow(
        _NOISY_FLOW + "observe y ~ student_t(3, X, 1)",
        "time,y 1,2 2,7",
        noises={1: 0.5},
        noisy=[seen("y", lambda x, row: stats.t(3, x[0], 1))],
    ),
    "two noisy rates": like_flow(
        _NOISY_FLOW.replace("X : 4", "X : 4 [noise 0.4]") + SEEN,
        "time,y 0.5,10.5",
        noises={0: 0.4, 1: 0.5},
    ),
}
QUICK = [("competing exits, seen exactly", "binomial"), ("a noisy exit, with outliers", "leap")]
SLOW = [
    ("competing exits", "binomial"),
    ("two noisy rates", "binomial"),
    ("a noisy exit", "cle"),
    *((name, "binomial") for name in ("exact", "counted exactly", "a triggered event")),
    *((name, "binomial") for name in ("an estimated time", "inputs", "a hidden sde")),
]


@pytest.mark.parametrize(
    ("name", "dynamics"), [*QUICK, *(pytest.param(*pair, marks=pytest.mark.slow) for pair in SLOW)]
)
def test_each_filter_agrees_with_the_lattice(name, dynamics):
    case = (CASES | OWN)[name]
    estimators = (estimator_for(*load(case.model, case.table), dynamics, f, DT) for f in FILTERS)
    found = [measure_likelihood(estimator, se=0.01) for estimator in estimators]
    exact, error = case.answer(dynamics), case.error(dynamics)
    assert all(measured.agrees(exact, error) for measured in found), (exact, found)


def test_the_cases_tell_the_meanings_apart():
    case = OWN["a noisy exit, with outliers"]
    steady = replace(case, process=replace(case.process, noises={}))
    assert abs(case.answer("leap") - steady.answer("leap")) > 0.1
    assert abs(case.answer("leap") - case.answer("binomial")) > 0.1


_BUSY = """
ill: S -> 0 : 0.02 [noise s]
param s = 0.5 ~ lognormal(0, 1)
species S = 100000
start 0
observe cases ~ poisson(count(ill))
"""
_BUSY_TABLE = "time,cases 1,900 2,4100 3,1500 4,2600"


def test_the_guide_steers_the_noise():
    """The data fix each boost to a twentieth of its own spread."""
    variances = {}
    for filter in ("bootstrap", "guided"):
        estimator = estimator_for(*load(_BUSY, _BUSY_TABLE), "binomial", filter, 1, 32)
        variances[filter] = estimator.estimates(np.full((200, 1), 0.5), stream(1)).values.var()
    assert 100 * variances["guided"] < variances["bootstrap"]


def test_correlated_innovations_give_correlated_estimates():
    estimator = estimator_for(*load(_BUSY, _BUSY_TABLE), "binomial", "bootstrap", 1, 400)
    points = np.full((400, 1), 0.5)
    fresh, linked = (
        np.diff(estimator.estimates(points, stream(1), np.full(400, rho)).values).var()
        for rho in (0, 0.9999)
    )
    assert linked < 0.4 * fresh


def test_the_kalman_filter_follows_the_binomial_step_and_not_eulers():
    model, dataset = load(
        _RIVALS.replace(" [noise s]", "") + "observe y ~ normal(I, s)", "time,y 2,"
    )
    schedule = estimator_for(model, dataset, "binomial", "bootstrap", 2).schedule
    state = KalmanFilter(model, schedule).filtered(values_of(model)).states[-2]
    staying, infected = 12 * np.exp(-1.8), 12 * -np.expm1(-1.8) * 2 / 3
    assert state[model.structure.positions] == pytest.approx([staying, infected + 4 * np.exp(-1.2)])


def test_a_noisy_rate_chooses_the_binomial_step_and_rules_out_the_exact_dynamics():
    data = {"time": [1, 2], "y": [7.5, 3.1]}
    model = OWN["competing exits"].model
    found = skm_infer.log_likelihood(model, data, dt=DT, seed=1, repeats=100, jobs=1)
    assert found.to_dict()["settings"]["dynamics"] == "binomial"
    assert abs(found.loglik - OWN["competing exits"].answer("binomial")) < 4.5 * found.se
    for flags in ({"dynamics": "exact"}, {"filter": "fsp"}):
        with pytest.raises(InputError, match="'infection' has noise"):
            skm_infer.log_likelihood(model, data, **flags)
    with pytest.raises(InputError, match="'pair' uses up 2"):
        skm_infer.log_likelihood(model + "\npair: S + I -> 0 : 0.1", data, dynamics="binomial")
