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


@pytest.mark.parametrize("dynamics", ["exact", "ode"])
@pytest.mark.parametrize(
    ("condition", "count", "last"),
    [
        ("t == 3.3", 1, 3.3),
        ("t > 4 and t < 4.00001", 1, 4),
        ("t^2 - t >= 6", 1, 3),
        ("t - 3 * floor(t / 3) == 0", 3, 9),
        ("sin(t) >= 0.5", 2, 2 * np.pi + np.pi / 6),
        ("t > b + 2", 4, 8),
        ("v < 0.25; sde v = 1 : drift -v", 1, np.log(4)),
        ("v == 0; sde v = 1 : drift w; sde w = 0 : drift -v", 3, 2.5 * np.pi),
        ("v >= w; sde v = 1 : drift v; sde w = 3 : drift w / 2", 1, 2 * np.log(3)),
    ],
)
def test_triggers_between_jumps_fire_once_and_on_time(paths, dynamics, condition, count, last):
    test, _, rest = condition.partition(";")
    found = paths(f"{STILL} when {test}: a = a + 1, b = t; {rest}", [10], dynamics)
    assert found["a"][0, 0] == count
    assert found["b"][0, 0] == pytest.approx(last, rel=1e-7)


@pytest.mark.parametrize(("dynamics", "expected"), [("exact", 3), ("leap", 3), ("cle", 2.7)])
def test_an_event_keeps_counts_whole(paths, dynamics, expected):
    assert paths(STILL + "at 1: X = 2.7", [1], dynamics, dt=1)["X"][0, 0] == expected
