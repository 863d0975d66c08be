import math

import pytest
from sbml import building
from sbml.building import compartment, event, parameter, reaction, species, tag, value

from skm_infer.errors import InputError

SETTING = species("A", 1), species("B", 1), parameter("T", 5), parameter("k", 1, constant=False)


@pytest.mark.parametrize(
    ("trigger", "initially", "time"),
    [
        ("time >= 2", True, 2),
        ("2 <= time", False, 2),
        ("time >= 2 * T", True, 10),
        ("time == 2", True, 2),
        ("time > 2", True, math.nextafter(2, 3)),
        ("T < time", True, math.nextafter(5, 6)),
        ("time > 0", True, 1e-300),
        ("time >= 0", False, 0),
        ("true", False, 0),
    ],
)
def test_a_trigger_on_time_alone_is_a_timed_event(read, trigger, initially, time):
    network = read(*SETTING, event(trigger, initially=initially, A="3"))
    (timed,) = network.events
    assert timed.condition is None and value(network, timed.time) == time


@pytest.mark.parametrize(
    "trigger",
    ["time >= 0", "time >= -1", "time < 2", "time >= A", "time >= k", "time > 1 && A > 1"],
)
def test_any_other_trigger_stays_a_condition(read, trigger):
    (triggered,) = read(*SETTING, event(trigger, k="3")).events
    assert triggered.time is None and not triggered.fires_at_start


def test_flags_are_kept_where_another_event_makes_them_matter(read):
    first = event("A > 2", id="E1", initially=False, persistent=False, B="A")
    (alone,) = read(*SETTING, first).events
    assert (alone.fires_at_start, alone.persistent, alone.uses_trigger_values) == (
        True,
        True,
        False,
    )
    shared, _ = read(*SETTING, first, event("A > 2", id="E2", A="0")).events
    assert (shared.persistent, shared.uses_trigger_values) == (False, True)


def test_a_concentration_is_set_by_the_size_before_the_event(read):
    network = read(
        compartment("V", 0.5, constant=False),
        species("S", 1, "V"),
        event("time >= 1", V="7", S="4"),
    )
    assert {x: value(network, new) for x, new in network.events[0].assignments} == {"V": 7, "S": 2}
    assert [variable.name for variable in network.variables] == ["V"]


def test_the_time_of_an_event_is_not_estimated(read):
    network = read(*SETTING, reaction("R", "A ->", "A / T"), event("time >= T", A="3"))
    assert not any(item.prior for item in network.parameters)


@pytest.mark.parametrize("delay", ["0", "0.0", None])
def test_a_delay_of_zero_is_none(read, delay):
    network = read(*SETTING, event("time >= 1", extra=tag("delay", building.math(delay)), A="3"))
    assert network.events[0].time == 1


@pytest.mark.parametrize("kind", ["delay", "priority"])
def test_delays_and_priorities_are_refused_by_id(read, kind):
    with pytest.raises(InputError, match=f"event 'dose': .*{kind[:5]}"):
        read(*SETTING, event("time >= 1", id="dose", extra=tag(kind, building.math("1")), A="3"))
