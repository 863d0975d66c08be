"""From the settings of `simulate` to a plan, with a word on all that was chosen."""

import math
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

from skm_infer.dynamics.base import Simulator
from skm_infer.errors import InputError, suggest
from skm_infer.jobs.advice import followable_errors
from skm_infer.jobs.models import ModelLike, left_out_by_ode, prepare_network
from skm_infer.jobs.notices import log, mention_assumptions, warn
from skm_infer.jobs.resolve import seed_of
from skm_infer.jobs.settings import Settings
from skm_infer.network import dates
from skm_infer.network.checks import check
from skm_infer.network.edits import (
    by_member,
    excuse_idle_parameters,
    set_values,
    without_assumptions,
)
from skm_infer.network.hierarchy import EXPERIMENT
from skm_infer.network.model import FIRST, Law, Network
from skm_infer.network.usage import start_symbols
from skm_infer.simulation.plan import Plan, check_rows, make_plan, usual_dynamics
from skm_infer.simulation.population import awaiting_draws, drawn_names, with_draws
from skm_infer.simulation.starts import event_timings, initial_states, rounded_counts
from skm_infer.simulation.steady import relaxing, rest_of

_DEFAULT_INTERVALS = 100


def plan_simulation(model: ModelLike, settings: Settings, inputs: Any = None) -> Plan:
    """Read the model and settle everything that its runs depend on."""
    if settings.until is None:
        raise InputError("simulate needs to know when to stop", "Add --until T.")
    network = prepare_network(model, settings.replace(set=None))
    values = by_member(network, settings.set or {})
    constant_inputs = {name: values.pop(name) for name in network.inputs if name in values}
    network = set_values(network, values)
    network, origin, until = _on_calendar(network, settings.until)
    simulated = network if settings.observe else replace(network, observations=())
    drawn = drawn_names(network)
    read = tuple(p for p in network.parameters if p.name in drawn)  # their priors are used
    network = excuse_idle_parameters(network, replace(simulated, parameters=read))
    network = awaiting_draws(network, drawn)
    mention_assumptions([*_not_of_priors(network), *_of_the_population(network, drawn)])
    with followable_errors(network):
        plan = make_plan(
            network,
            _output_times(network, until, settings.every),
            dynamics=settings.dynamics or usual_dynamics(network),
            runs=settings.runs or 1,
            seed=0,
            dt=settings.dt,
            inputs=_input_table(network, inputs, constant_inputs),
        )
        if drawn:
            plan = with_draws(replace(plan, seed=seed_of(settings)), drawn)
        _check_start(plan := replace(plan, origin=origin))
    if settings.dynamics is None and plan.is_traced:
        why = "since a rate has noise; --dynamics changes that"
        mention_assumptions([f"the {plan.dynamics.name} dynamics, {why}"])
    if is_random(plan, settings.observe) and not drawn:
        plan = replace(plan, seed=seed_of(settings))
    if plan.dynamics.simulator is not Simulator.SOLVER and settings.scheduler is None:
        _mention_compiling(plan)
    return _with_step(plan)


def is_random(plan: Plan, observe: bool) -> bool:
    """Whether runs can differ from each other."""
    is_drawn = any(isinstance(state.initial, Law) for state in plan.network.states)
    is_drawn |= len(plan.parameters) > 1
    return plan.dynamics.is_stochastic or is_drawn or (observe and bool(plan.network.observations))


def _not_of_priors(network: Network) -> list[str]:
    """The assumptions that bear on a simulation."""
    assumed = without_assumptions(network.assumed, [p.name for p in network.parameters])
    return [assumption for assumption in assumed if "--estimate" not in assumption]


def _of_the_population(network: Network, drawn: list[str]) -> list[str]:
    return [
        f"each run draws its own {p.name} from its prior; --set {p.name}=VALUE gives all one value"
        if p.name in drawn
        else f"every run has {p.name} = {p.value:g}; without a value, each would draw its own"
        for p in network.parameters
        if p.group == EXPERIMENT and p.prior and (p.name in drawn or not math.isnan(p.value or 0))
    ]


def _on_calendar(network: Network, until: float | str) -> tuple[Network, float | None, float]:
    """Without data, time 0 is the start's date. Gives its day number, and `until` as a time."""
    date, origin = dates.first_date(network), dates.start_day(network)
    if origin is None:
        example = "the start as a date, as in: start 2021-03-01"
        if date is not None:
            cause = "the model has a date, but without data only its start can say which day it is"
            raise InputError(cause, f"Give {example}", date.source)
        if isinstance(until, str):
            cause = "--until is a date, but this model has no calendar"
            raise InputError(cause, f"Give a number, on the model's scale of time, or {example}")
        return network, None, until
    mention_assumptions([f"time is in days from the start, {dates.date_text(origin)}"])
    check(network := dates.on_calendar(network, origin))
    return network, origin, dates.day_number(until) - origin if isinstance(until, str) else until


def _output_times(network: Network, until: float, every: float | None) -> np.ndarray:
    start = dates.start_time(network)
    if FIRST in start_symbols(network) and start < 0:
        mention_assumptions([f"the first row is at time 0, so the start is at {start:g}"])
        start = 0.0
    if until < start:
        cause = f"--until {until:g} is before the model's start, {start:g}"
        raise InputError(cause, "Give a later time, or change the model's 'start' line.")
    if until == start:
        return np.array([start])
    if every is None:
        every = float(f"{(until - start) / _DEFAULT_INTERVALS:.15g}")
        mention_assumptions([f"a row every {every:g}; --every D changes that"])
    intervals = (until - start) / every
    check_rows(intervals + 1, len(network.states))
    times = start + every * np.arange(math.floor(intervals * (1 + 1e-9)) + 1.0)
    # An event at 0.3 belongs in the row for 0.3, which 3 * 0.1 would miss by a hair.
    decimals = max(-int(Decimal(repr(float(x))).as_tuple().exponent) for x in (start, every))
    if decimals <= 22 and max(abs(start), abs(until)) * 10.0**decimals < 1e15:
        times = np.round(times, max(decimals, 0))
    if len(times) - 1 >= intervals * (1 - 1e-9):
        times[-1] = until
    else:
        log.info("the last row is at time %g, as the next would be after --until", times[-1])
    return times


def _input_table(
    network: Network, inputs: Any, constants: Mapping[str, float | str]
) -> tuple[np.ndarray, np.ndarray] | None:
    """`inputs` maps each input to a number or, beside a column "time", to a column."""
    if inputs is not None and not hasattr(inputs, "keys"):
        raise InputError("inputs must be a mapping or a DataFrame", "Give {'name': value}.")
    given = {**({} if inputs is None else inputs), **constants}
    times = given.pop("time", [0.0]) if "time" not in network.inputs else [0.0]
    for name in given:
        if name not in network.inputs:
            remedy = f"{suggest(str(name), network.inputs)}Declare it with: input {name}"
            raise InputError(f"the model has no input called '{name}'", remedy)
    for name in network.inputs:
        if name not in given:
            remedy = f"Add --set {name}=VALUE. In Python, `inputs` also takes a table."
            raise InputError(f"there is no value for the input '{name}'", remedy)
    if not network.inputs:
        return None
    try:
        times = np.asarray(times, dtype=float).reshape(-1)
        columns = [np.asarray(given[name], dtype=float) for name in network.inputs]
        return times, np.column_stack([np.broadcast_to(c, times.shape) for c in columns])
    except (TypeError, ValueError):
        remedy = "Give each input a number, or as many numbers as a column called 'time' has."
        raise InputError("the inputs do not make a table of numbers", remedy) from None


def _check_start(plan: Plan) -> None:
    """Refuse a bad initial state before anything is compiled, and say what will not be obeyed."""
    initial_states(plan, range(1))
    if plan.relaxes:
        span = relaxing(plan).times[0]
        mention_assumptions([f"each run comes to rest for a time of {span:g} before the start"])
        warn(rest_of(plan)[1] if plan.dynamics.is_stochastic else ())
    for name, value in rounded_counts(plan).items():
        log.warning(
            "'%s' would start at %g, and is rounded to a count. "
            "For SBML, --count-scale K says how many molecules one unit is.",
            *(name, value),
        )
    for timing in event_timings(plan).values():
        timing.between(plan.start, plan.times[-1])  # which refuses a bad period
        if timing.last < plan.start:
            log.warning("the event at time %g is before the start, and never fires", timing.first)
    if not plan.dynamics.is_stochastic:
        mention_assumptions(left_out_by_ode(plan.network))


def _mention_compiling(plan: Plan) -> None:
    from skm_infer.simulation.stochastic import needs_long_compile

    if needs_long_compile(plan):
        log.info("compiling the simulator; later runs on this machine will find it ready")


def _with_step(plan: Plan) -> Plan:
    if not plan.takes_steps:
        if plan.dt is not None:
            log.info("--dt has no effect: nothing in this simulation moves by fixed steps")
        return plan
    if plan.dt is not None:
        return plan
    from skm_infer.simulation.step_size import choose_step

    step = choose_step(plan)
    mention_assumptions([f"a step of {step.dt:g}, since {step.reason}; --dt STEP changes that"])
    if not step.is_accurate:
        log.warning("that step may still be too long; compare the result with a smaller --dt")
    return replace(plan, dt=step.dt)
