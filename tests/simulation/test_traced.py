"""Simulating by a dynamics' own traced step, as `lna` does."""

import numpy as np
import pytest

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
    assert firings["make"] == pytest.approx(0.5 * rates, rel=1e-5)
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
