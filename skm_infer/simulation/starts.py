"""How runs begin: their initial states and the times of their timed events."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from skm_infer import limits
from skm_infer.codegen.numpy_functions import numpy_function
from skm_infer.codegen.simulation_program import net_changes
from skm_infer.distributions.families import distribution, of_counts
from skm_infer.errors import InputError
from skm_infer.network.algebra import with_burst_flows
from skm_infer.network.events import settle_events, timing
from skm_infer.network.model import Law, Network, Species, Variable, symbol
from skm_infer.simulation.plan import Plan, rows_of
from skm_infer.simulation.randomness import INITIAL_STATE, generator
from skm_infer.timetable import Timing, occurrences

_ROUNDING_DUST = 1e-9


class _Recipe(NamedTuple):
    arguments: Callable[..., np.ndarray]  # each state's value or its distribution's arguments
    first_argument: np.ndarray  # (states + 1,)
    timings: Callable[..., np.ndarray]  # of each `at` event in turn
    timed: list[int]  # the events that are
    held: Callable[..., np.ndarray]
    is_uncertain: np.ndarray  # (species,) drawn, or computed from estimated parameters or inputs
    reacts: np.ndarray  # (species,)


def initial_states(plan: Plan, runs: range) -> np.ndarray:
    """(runs, states), with species floored and rounded as inference has them."""
    network, recipe = plan.network, _recipe(plan.network)
    states = np.empty((len(runs), len(network.states)))
    species = states[:, : len(network.species)]
    if plan.initial is not None:
        states[:] = rows_of(plan.initial, runs)
    else:
        states[:] = _as_written(plan, runs)
        floored = recipe.is_uncertain if plan.dynamics.is_stochastic else _is_drawn(network)
        species[:, floored] = np.maximum(species[:, floored], 0.0)
        if plan.dynamics.is_discrete:
            species[:, floored] = np.rint(species[:, floored])
    for run, i in np.argwhere(~np.isfinite(states))[:1]:
        raise InputError(
            f"'{network.states[i].name}' starts at {states[run, i]}",
            "Check the expression of its initial value and the parameters in it.",
            network.states[i].source,
        )
    if plan.dynamics.is_discrete:
        _require_whole(plan, species, recipe.reacts)
        species[:, recipe.reacts] = np.rint(species[:, recipe.reacts])
    return states


def rounded_counts(plan: Plan) -> dict[str, float]:
    """The initial counts that are worked out from parameters or inputs and then rounded."""
    if not plan.dynamics.is_discrete or plan.initial is not None:
        return {}
    values = _as_written(plan, range(1))[0, : len(plan.network.species)]
    computed = _recipe(plan.network).is_uncertain & ~_is_drawn(plan.network)
    rounded = np.flatnonzero(computed & (_is_fractional(values) | (values < 0)))
    return {plan.network.species[i].name: values[i] for i in rounded}


def event_timings(plan: Plan, run: int = 0) -> dict[int, Timing]:
    """Those of the `at` events in one run, by their place among all the events."""
    values = iter(
        _at_start(_recipe(plan.network).timings, plan, range(run, run + 1)).reshape(-1, 3)
    )
    found = {}
    for k, event in enumerate(plan.network.events):
        if event.time is not None:
            first, every, last = next(values)
            if np.isnan([first, every, last]).any():
                remedy = "Check its expression and the parameters in it."
                raise InputError("this event's time is not a number", remedy, event.source)
            found[k] = Timing(first, every, last, event.source)
    return found


def timed_events(plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Each firing of a timed event, in order: its time and which event. All runs share them."""
    timings, timed, stops = event_timings(plan), _recipe(plan.network).timed, plan.stops
    each = [occurrences([timings[k]], stops) for k in timed]
    times, events = np.concatenate([[], *each]), np.repeat(timed, list(map(len, each))).astype(int)
    order = np.argsort(times, kind="stable")
    order = order[times[order] > plan.start] if plan.resumes else order
    return times[order], events[order]


def first_truths(plan: Plan, runs: range) -> np.ndarray:
    """(runs, events): what each condition counts as having been before the start."""
    return (_at_start(_recipe(plan.network).held, plan, runs) != 0) | plan.resumes


def _at_start(function: Callable[..., np.ndarray], plan: Plan, runs: range) -> np.ndarray:
    unknown = np.full((len(runs), len(plan.network.states)), np.nan)
    return function(unknown, rows_of(plan.parameters, runs), plan.start, plan.input_values[0])


def _as_written(plan: Plan, runs: range) -> np.ndarray:
    recipe = _recipe(plan.network)
    arguments = _at_start(recipe.arguments, plan, runs)
    states = arguments[:, recipe.first_argument[:-1]]
    drawn = []
    for i, state in enumerate(plan.network.states):
        if isinstance(state.initial, Law):
            own = arguments[:, recipe.first_argument[i] : recipe.first_argument[i + 1]]
            own = np.column_stack(of_counts(state.initial.family, list(own.T)).arguments)
            _check_arguments(state, state.initial.family, own)
            drawn.append((i, state.initial.family, own))
    for row, run in enumerate(runs if drawn else ()):
        rng = generator(plan.seed, run, INITIAL_STATE)
        for i, family, own in drawn:
            states[row, i] = distribution(family, own[row]).draw(rng)
    return states


def _check_arguments(state: Species | Variable, family: str, arguments: np.ndarray) -> None:
    for row in arguments[~distribution(family, list(arguments.T)).can_draw()][:1]:
        faulty = distribution(family, row)
        ranges = (pair for layer in faulty.layers for pair in layer.ranges().items())
        raise InputError(
            f"'{state.name}' cannot start from {faulty.text('{:g}'.format)}",
            " ".join(f"Its {name} must be {allowed.words}." for name, allowed in ranges),
            state.source,
        )


def _require_whole(plan: Plan, counts: np.ndarray, reacts: np.ndarray) -> None:
    for run, i in np.argwhere(_is_fractional(counts) & reacts)[:1]:
        species = plan.network.species[i]
        raise InputError(
            f"the {plan.dynamics.name} dynamics count whole molecules, "
            f"but '{species.name}' starts at {counts[run, i]:.12g}",
            "For SBML, say how many molecules one unit of substance is with --count-scale K. "
            f"Or give a whole number with --set {species.name}=N, or use --dynamics cle or ode.",
            species.source,
        )
    for run, i in np.argwhere((counts > limits.MAX_COUNT) & reacts)[:1]:
        species = plan.network.species[i]
        raise InputError(
            f"'{species.name}' starts at {counts[run, i]:.3g}, which is too many to count singly",
            "Use --dynamics cle or ode, or for SBML a smaller --count-scale.",
            species.source,
        )


def _is_fractional(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.rint(values)) > _ROUNDING_DUST * np.abs(values)


def _is_drawn(network: Network) -> np.ndarray:
    return np.array([isinstance(s.initial, Law) for s in network.species], dtype=bool)


@lru_cache(maxsize=16)
def _recipe(network: Network) -> _Recipe:
    parts = [_arguments_of(state) for state in network.states]
    estimated = (parameter.name for parameter in network.parameters if parameter.prior is not None)
    uncertain = {symbol(name) for name in (*estimated, *network.inputs)}
    is_computed = [bool(network.inline(part[0]).free_symbols & uncertain) for part in parts]
    reacts = np.zeros(len(network.species), dtype=bool)
    reacts[[i for change in net_changes(with_burst_flows(network)) for i in change]] = True
    settled = settle_events(network)
    return _Recipe(
        numpy_function(network, [argument for part in parts for argument in part]),
        np.cumsum([0, *map(len, parts)]),
        numpy_function(network, [part for event in network.events for part in timing(event)]),
        [k for k, event in enumerate(settled.events) if event.time is not None],
        numpy_function(network, settled.held),
        np.array(is_computed[: len(network.species)], dtype=bool) | _is_drawn(network),
        reacts,
    )


def _arguments_of(state: Species | Variable) -> tuple[sympy.Expr, ...]:
    if isinstance(state.initial, Law):
        return state.initial.arguments
    return (sympy.nan if state.initial is None else state.initial,)
