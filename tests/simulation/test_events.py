from dataclasses import replace

import numpy as np
import pytest

from skm_infer.simulation.run import simulate_paths

EVERY = ["exact", "leap", "cle", "ode"]
STILL = "0 -> X : 0; species X = 0; sde a = 0; sde b = 0;"


@pytest.mark.parametrize("dynamics", EVERY)
def test_timed_events_fire_in_order_before_their_row(paths, dynamics):
    text = STILL + "at 0: a = 1; at 0.37: a = a + 1, b = a; at 1: a = 10 * a; at 1: a = a + 3"
    found = paths(text, [0, 0.5, 1], dynamics, dt=1)
    assert found["a"][0].tolist() == [1, 2, 23]
    assert found["b"][0].tolist() == [0, 1, 1]


@pytest.mark.parametrize("dynamics", EVERY)
@pytest.mark.parametrize(
    ("changes", "expected"),
    [({}, 12), ({"uses_trigger_values": True}, 2), ({"persistent": False}, 1)],
)
def test_a_cascade_follows_sbmls_rules(read, dynamics, changes, expected):
    network = read(STILL + "at 1: a = 1; when a > 0: b = 1, a = 0; when a > 0: b = 10 * b + 2")
    plain = {"uses_trigger_values": False, "persistent": True}
    events = (*network.events[:2], replace(network.events[2], **plain | changes))
    options = {"dynamics": dynamics, "runs": 1, "seed": 0, "dt": 1}
    assert (
        simulate_paths(replace(network, events=events), [1], **options).states[0, 0, 2] == expected
    )


@pytest.mark.parametrize("dynamics", EVERY)
@pytest.mark.parametrize("fires", [False, True])
def test_a_condition_that_holds_at_the_start(read, dynamics, fires):
    network = read(STILL + "when X < 1: a = a + 1")
    network = replace(network, events=(replace(network.events[0], fires_at_start=fires),))
    states = simulate_paths(network, [0, 2], dynamics=dynamics, runs=1, seed=0, dt=1).states
    assert states[0, :, 1].tolist() == [fires, fires]


def test_a_condition_is_tested_after_each_jump(paths, agrees):
    text = "0 -> X : 2; species X = 0; sde a = 0; when X == 3: a = t"
    assert agrees(paths(text, [30], runs=4000)["a"], 3 / 2, 3 / 4)


def firings_by_10(paths, dynamics, condition, dt):
    """How often the event has fired, and when it last did."""
    test, _, rest = condition.partition(";")
    found = paths(f"{STILL} when {test}: a = a + 1, b = t; {rest}", [10], dynamics, dt=dt)
    return found["a"][0, 0], found["b"][0, 0]


@pytest.mark.parametrize("dynamics", EVERY)
@pytest.mark.parametrize(
    ("condition", "count", "last"),
    [
        ("t == 3.3", 1, 3.3),
        ("t > 4 and t < 4.00001", 1, 4),
        ("t^2 - t >= 6", 1, 3),
        ("t - 3 * floor(t / 3) == 0", 3, 9),
        ("sin(t) >= 0.5", 2, 2 * np.pi + np.pi / 6),
        ("t > b + 2", 4, 8),
        ("t == b + 0.3", 33, 9.9),
        ("v == 0.5; sde v = 0 : drift 0.2", 1, 2.5),
    ],
)
def test_triggers_on_time_fire_once_and_on_time(paths, dynamics, condition, count, last):
    assert firings_by_10(paths, dynamics, condition, 2) == pytest.approx((count, last), rel=1e-7)


@pytest.mark.parametrize("dynamics", EVERY)
@pytest.mark.parametrize(
    ("condition", "count", "last"),
    [
        ("v < 0.25; sde v = 1 : drift -v", 1, np.log(4)),
        ("v > 0.5 and v < 0.50001; sde v = 1 : drift -v", 1, -np.log(0.50001)),
        ("v == 0; sde v = 1 : drift w; sde w = 0 : drift -v", 3, 2.5 * np.pi),
        ("v >= w; sde v = 1 : drift v; sde w = 3 : drift w / 2", 1, 2 * np.log(3)),
    ],
)
def test_triggers_on_what_flows_are_not_stepped_over(paths, dynamics, condition, count, last):
    error = 0.03 if dynamics in ("leap", "cle") else 1e-7 * last  # a step, and Euler's own error
    assert firings_by_10(paths, dynamics, condition, 0.01) == pytest.approx(
        (count, last), abs=error
    )


@pytest.mark.parametrize("dynamics", ["leap", "cle"])
def test_a_count_that_steps_past_a_value_has_met_it(paths, dynamics):
    text = "0 -> X : 1000; species X = 0; sde a = 0; when X == 777: a = a + 1"
    assert (paths(text, [2], dynamics, dt=0.5, runs=50)["a"] == 1).all()


@pytest.mark.parametrize(("dynamics", "expected"), [("exact", 3), ("leap", 3), ("cle", 2.7)])
def test_an_event_keeps_counts_whole(paths, dynamics, expected):
    assert paths(STILL + "at 1: X = 2.7", [1], dynamics, dt=1)["X"][0, 0] == expected
