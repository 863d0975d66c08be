"""Simulating by a dynamics' own traced step, as `lna` does."""

import numpy as np
import pytest
from scipy import stats

from skm_infer.errors import InputError
from skm_infer.simulation.run import simulate_paths

EXCHANGE = "A <-> B : 1e4, 3e4; species A = 2000, B = 0"


def test_a_fast_exchange_is_binomial_after_one_long_step(paths, agrees):
    found = paths(EXCHANGE, [1, 2], "lna", 4000, dt=1)
    assert agrees(found["B"], 500, 2000 * 3 / 16)
    assert found["A"] + found["B"] == pytest.approx(2000)


def test_a_run_depends_on_its_index_alone(paths):
    few, many = (paths(EXCHANGE, [1], "lna", runs, dt=0.5)["B"] for runs in (3, 200))
    assert (few == many[:3]).all()


def test_the_chosen_step_is_not_held_back_by_stiffness(paths, agrees):
    assert agrees(paths(EXCHANGE, [100], "lna", 300)["B"], 500, 2000 * 3 / 16)


def test_parameters_inputs_switches_events_and_counters(read):
    network = read(
        "make: 0 -> X @ ifelse(t < 0.3, k * u, 0); species X = 0; param k = 1; input u;"
        "at 0.5: X = 2 * X; observe y ~ poisson(count(make))"
    )
    rates = np.array([[1e12], [3e12]])
    inputs = [0, 0.1], [[1], [2]]
    states, firings = simulate_paths(
        network, [1], dynamics="lna", dt=1, runs=2, seed=1, parameters=rates, inputs=inputs
    )
    assert firings["count(make)"] == pytest.approx(0.5 * rates, rel=1e-5)
    assert states[..., 0] == pytest.approx(rates, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("X -> 2 X : 5; species X = 100", "'X' explodes"),
        ("0 -> X @ sqrt(2 - t); species X = 0", "the rate of .* is nan"),
    ],
)
def test_failures_name_their_cause(paths, text, message):
    with pytest.raises(InputError, match=message):
        paths(text, [100], "lna", dt=0.1)


def test_competing_exits_are_multinomial_and_nobody_moves_twice_in_a_step(paths, agrees):
    text = "A -> B : 1; A -> C : 3; B -> C : 50; 0 -> D : 7; species A = 40, B = 0, C = 0, D = 0"
    found, left = paths(text, [0.5], "binomial", 4000, dt=0.5), -np.expm1(-2)
    for name, chance in (("A", 1 - left), ("B", left / 4), ("C", 3 * left / 4)):
        assert agrees(found[name], 40 * chance, 40 * chance * (1 - chance))
    assert agrees(found["D"], 3.5, 3.5)


@pytest.mark.parametrize("dynamics", ["leap", "cle", "lna"])
def test_a_noisy_rate_adds_its_variance_at_any_step(paths, agrees, dynamics):
    found = paths("0 -> X : 30 [noise 0.2]; species X = 0", [2], dynamics, 4000, dt=0.25)
    assert agrees(found["X"], 60, 60 + 2 * 6**2)


def test_a_boost_is_gamma_whatever_its_shape(read):
    network = read("0 -> X : 1e14 [noise s]; species X = 0; param s = 1")
    noises, runs = np.array([3, 1.7, 0.5, 0.01]), 20_000
    given = np.repeat(noises, runs)[:, None]
    states, _ = simulate_paths(
        network, [1], dynamics="binomial", dt=1, runs=len(given), seed=1, parameters=given
    )
    levels = np.array([0.2, 0.35, 0.5, 0.7, 0.9, 0.99])
    for noise, boosts in zip(noises, states.reshape(-1, runs) / 1e14, strict=True):
        found = (boosts[:, None] < stats.gamma.ppf(levels, noise**-2, scale=noise**2)).mean(axis=0)
        assert (abs(found - levels) < 4 * np.sqrt(levels * (1 - levels) / runs)).all()


def test_the_step_chosen_for_the_binomial_dynamics_follows_a_single_individual(paths, agrees):
    found, arrived = (
        paths("A -> B : 1; B -> 0 : 1; species A = 1, B = 0", [1], "binomial", 500),
        0.368,
    )
    assert agrees(found["B"], arrived, arrived * (1 - arrived))
