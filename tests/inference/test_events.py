"""`simulate` and the filters describe one process, whatever its events."""

import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from inference.driving import (
    Measured,
    estimator_for,
    load,
    measure_likelihood,
    normals_for,
    run_filter,
    study_of,
)
from inference.test_master_equation import equation_for, log_likelihood
from scipy import stats

import skm_infer
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.simulation.run import simulate_paths

DT = 0.4
TIMES = [1, 2, 3]
FLOW = """
0 -> X : 8
X -> 0 : 0.5
species X = 10
sde n = 0
sde next = 0.3
sde clock = 0 : drift 2
param tau = 1.3 ~ normal(1, 1)
start 0
observe y ~ normal(X + 4 * n, 4)
"""
moments = st.sampled_from(["0.7", "1", "tau", "2 * tau - 0.6", "next"])
conditions = st.one_of(
    st.builds("t {} {}".format, st.sampled_from(["==", ">", ">="]), moments),
    st.builds("t > {0} and t < {0} + 0.01".format, moments),
    st.sampled_from(["mod(t, 0.9) == 0", "clock == 3.3", "X == 13", "X > 12 and X < 14", "X < 9"]),
)
heads = st.builds("when {}".format, conditions) | st.sampled_from(
    ["at tau", "at 1", "at 1.5", "at 0.5, 2", "at 0.2 every 0.9", "at 0 every tau until 2"]
)
effects = st.sampled_from(
    ["X = X + 6", "X = X / 2", "X = 11", "next = next + 0.7", "next = t + 0.1"]
)
events = st.lists(st.builds("{}: n = n + 1, {}".format, heads, effects), min_size=1, max_size=3)


def weigh_simulated_paths(model, dynamics):
    """A table that follows one simulated path, and its likelihood by weighing the others."""
    options = {"dynamics": dynamics, "dt": DT, "seed": 1}
    states = simulate_paths(
        study_of(model, "time,y 1,0").network, TIMES, runs=8000, **options
    ).states
    means = states[..., 0] + 4 * states[..., 1]
    table = "time,y " + " ".join(f"{t},{y}" for t, y in zip(TIMES, means[0], strict=True))
    return table, Measured.log_mean(stats.norm.pdf(means[0], means[1:], 4).prod(axis=1))


def check_one_process(lines, dynamics, filter):
    model = FLOW + "\n".join(lines)
    table, simulated = weigh_simulated_paths(model, dynamics)
    filtered = measure_likelihood(estimator_for(*load(model, table), dynamics, filter, DT), se=0.02)
    assert Measured(filtered.value, math.hypot(filtered.se, simulated.se)).agrees(simulated.value)


@settings(max_examples=4, phases=[Phase.generate])
@given(events, st.sampled_from(["leap", "cle"]))
def test_drawn_events_give_one_process(lines, dynamics):
    check_one_process(lines, dynamics, "bootstrap")


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", ["exact", "leap", "cle"])
@settings(max_examples=5, phases=[Phase.generate])
@given(lines=events, filter=st.sampled_from(["guided", "bridge"]))
def test_drawn_events_give_one_process_under_guidance(lines, dynamics, filter):
    check_one_process(lines, dynamics, filter)


COUNTED = FLOW.replace("sde next = 0.3\nsde clock = 0 : drift 2\n", "")
counted_heads = st.sampled_from(
    [
        "at tau",
        "at 1",
        "at 0.5, 2",
        "at 0.2 every 0.9",
        "when t > 0.7",
        "when X == 13",
        "when X < 9",
    ]
)
counted_effects = st.sampled_from(["X = X + 6", "X = X / 2", "X = 11"])
counted_events = st.lists(
    st.builds("{}: n = min(n + 1, 3), {}".format, counted_heads, counted_effects),
    min_size=1,
    max_size=2,
)


@pytest.mark.slow
@settings(max_examples=6, phases=[Phase.generate])
@given(counted_events)
def test_drawn_events_give_one_process_in_the_master_equation(lines):
    model = COUNTED + "\n".join(lines)
    table, simulated = weigh_simulated_paths(model, "exact")
    assert simulated.agrees(log_likelihood(equation_for(model, table)), 1e-3)


@pytest.mark.parametrize(
    "dynamics", ["cle", *(pytest.param(d, marks=pytest.mark.slow) for d in ("leap", "exact"))]
)
def test_a_dose_whenever_time_equals_next(dynamics):
    """The data are the mean path, so the likelihood is near that of ten residuals of 0."""
    folder = Path(__file__).parent / "time_equals"
    found = skm_infer.log_likelihood(
        folder / "model.rxn", folder / "data.csv", dynamics=dynamics, dt=0.02, seed=1
    )
    assert found.loglik == pytest.approx(-41.7, abs=0.3)


DOSED = """
0 -> X : 200
X -> 0 : 0.5
species X = 400
param tau = 1.3 ~ normal(1, 1)
start 0
at tau: X = X + 300
observe y ~ normal(X, 2)
"""
DOSED_TABLE = "time,y 1,395 2,620 3,530"


@pytest.mark.parametrize("dynamics", ["cle", pytest.param("lna", marks=pytest.mark.slow)])
def test_likelihoods_are_smooth_in_an_estimated_time(dynamics):
    """Across the ends of steps too."""
    estimator = estimator_for(*load(DOSED, DOSED_TABLE), dynamics, "guided", 0.25)
    taus, innovations = np.linspace(1.2, 1.55, 71)[:, None], normals_for(estimator, 1)
    kalman = KalmanFilter(estimator.model, estimator.schedule).log_likelihoods(taus)
    filtered = np.array([run_filter(estimator, innovations, tau)[0] for tau in taus])
    for curve in kalman, filtered:
        assert np.ptp(curve) > 0.5
        assert np.abs(np.diff(curve, 2)).max() < 0.02
    assert np.ptp(kalman - filtered) < 0.1


def test_the_guide_sees_through_an_event_at_an_estimated_time():
    """The estimate is then about as precise as when the time is known."""

    def noise(model):
        estimator = estimator_for(*load(model, DOSED_TABLE), "cle", "guided", 0.25)
        return np.std([run_filter(estimator, normals_for(estimator, k))[0] for k in range(100)])

    assert noise(DOSED) < 1.5 * noise(DOSED.replace("at tau", "at 1.3"))


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", ["exact", "leap"])
def test_an_alarm_that_a_path_sets_for_itself(dynamics):
    lines = ["when X == 12: next = t + 0.05", "when t == next: n = n + 1, X = X - 3"]
    check_one_process(lines, dynamics, "guided")


WAITING = """
0 -> X : 6
X -> 0 : 0.5
species X = 30
at -2.5, -0.6: X = X + 9
at -2.9 every 1.25: X = X + 2
when t > -2: X = 0
observe y ~ normal(X, 3)
"""


@pytest.mark.parametrize(
    "dynamics", ["ode", *(pytest.param(d, marks=pytest.mark.slow) for d in ("lna", "exact"))]
)
def test_an_estimated_start_has_the_likelihood_of_that_start(dynamics):
    """Whatever would have happened before it does not."""
    table, filter = "time,y 0,33 1,27", "bootstrap" if dynamics == "ode" else "guided"
    known, estimated = (
        measure_likelihood(estimator_for(*load(WAITING + start, table), dynamics, filter, 0.25))
        for start in ("start -1.3", "param t0 = -1.3 ~ uniform(-3, 0)\nstart t0")
    )
    assert Measured(known.value, math.hypot(known.se, estimated.se)).agrees(estimated.value, 1e-4)
