"""The time step, where none is given."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skm_infer.codegen.numpy_functions import numpy_function
from skm_infer.codegen.simulation_program import net_changes
from skm_infer.dynamics.base import Simulator
from skm_infer.errors import InputError
from skm_infer.network import algebra
from skm_infer.simulation.plan import Plan
from skm_infer.simulation.starts import initial_states
from skm_infer.simulation.steady import relaxing, rest_of
from skm_infer.simulation.stochastic import stochastic_runs

_FEWEST_STEPS = 1_000
_MOST_STEPS = 1_000_000  # at first order; a higher one gains as much with fewer
_MOST_PILOT_WORK = 100_000_000  # steps times reactions
_PATH_ERROR = 0.005  # of a state's largest value, on average over time
_SHARE_OF_RELAXATION = 0.02  # Euler's stationary variance is too large by half of this
_PILOT_RUNS = 4


class StepChoice(NamedTuple):
    """A chosen step, why it was chosen, and whether it meets the aims."""

    dt: float
    reason: str
    is_accurate: bool = True


def choose_step(plan: Plan) -> StepChoice:
    """The longest round step that follows the mean path closely and resolves every relaxation.

    It depends on the model, the parameters of the first few runs and the span, not on the seed.
    """
    span = plan.times[-1] - plan.start
    if plan.relaxes:
        rest = rest_of(plan)[0].state
        onward = replace(plan, initial=np.rint([rest]) if plan.dynamics.is_discrete else rest[None])
        return min(choose_step(each) for each in ([relaxing(plan), onward][: 1 + (span > 0)]))
    if span == 0:
        return StepChoice(1.0, "no time passes")
    size = len(plan.network.reactions) + len(plan.network.variables) + 1
    most = _FEWEST_STEPS * (_MOST_STEPS / _FEWEST_STEPS) ** (1 / plan.dynamics.order)
    finest = _round_down(span / min(most, _MOST_PILOT_WORK / size))
    pilot = replace(plan, seed=0, times=np.linspace(plan.start, plan.times[-1], 101))
    rows = max(len(plan.parameters), 0 if plan.initial is None else len(plan.initial))
    runs = range(min(rows, _PILOT_RUNS))
    reference = (
        None if plan.dynamics.simulator is Simulator.JUMPS else _mean_paths(pilot, runs, finest)
    )
    # A stable step of first order still misjudges a fast state's variance.
    is_spared = plan.dynamics.order > 1 and plan.dynamics.linearised.is_stable
    rate, name = (0.0, "") if is_spared else _fastest_relaxation(pilot, runs, reference)
    if rate * finest > 1:
        raise InputError(
            f"'{name}' relaxes in a time of {1 / rate:.2g}, too fast for a step to be chosen "
            f"for a span of {span:g}",
            f"Give --dt {_round_down(_SHARE_OF_RELAXATION / rate):g} if so many steps are "
            "affordable, or use --dynamics lna, exact or ode.",
        )
    dt, reason = _round_down(span / _FEWEST_STEPS), f"a run takes at least {_FEWEST_STEPS:,} steps"
    if rate * dt > _SHARE_OF_RELAXATION:
        dt = _round_down(_SHARE_OF_RELAXATION / rate)
        reason = f"'{name}' relaxes in a time of {1 / rate:.2g}"
    while dt > finest and reference is not None and not _follows(pilot, runs, dt, reference):
        dt = _round_down(0.9 * dt)
        reason = f"longer steps stray over {_PATH_ERROR:.1%} from the noise-free path"
    return StepChoice(max(dt, finest), reason, dt > finest)


def _round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    exponent = math.floor(math.log10(value) + 1e-9)
    digit = max(d for d in (1, 2, 5) if d == 1 or d * 10.0**exponent <= value * (1 + 1e-9))
    return float(f"{digit}e{exponent}")


def _mean_paths(pilot: Plan, runs: range, dt: float) -> np.ndarray | None:
    try:
        paths = stochastic_runs(replace(pilot, dt=dt), runs, noiseless=True)
    except InputError:  # if the fault is not the step's, the real run will meet it and say so
        return None
    return paths[..., : len(pilot.network.states)]


def _follows(pilot: Plan, runs: range, dt: float, reference: np.ndarray) -> bool:
    paths = _mean_paths(pilot, runs, dt)
    sizes = np.abs(reference).max(axis=1)
    species = sizes[:, : len(pilot.network.species)]
    np.maximum(species, 1.0, out=species)  # a sliver of a molecule matters to nobody
    return paths is not None and (np.abs(paths - reference).mean(1) <= _PATH_ERROR * sizes).all()


def _fastest_relaxation(pilot: Plan, runs: range, paths: np.ndarray | None) -> tuple[float, str]:
    """The largest diagonal entry, in size, of the drift's Jacobian, and the state that has it."""
    network = algebra.with_burst_flows(pilot.network)
    drifts = [algebra.floor_species(network, network.inline(v.drift)) for v in network.variables]
    rates = numpy_function(network, algebra.hazards(network) + drifts)
    changes = np.zeros((len(network.states), len(network.reactions) + len(drifts)))
    for j, change in enumerate(
        net_changes(network) if pilot.dynamics.simulator is not Simulator.JUMPS else ()
    ):
        changes[list(change), j] = list(change.values())
    for i, variable in enumerate(network.variables):
        is_stepped = pilot.dynamics.simulator is not Simulator.JUMPS or not variable.noise.is_zero
        changes[len(network.species) + i, len(network.reactions) + i] = is_stepped
    if paths is None:
        paths = initial_states(pilot, runs)[:, None]
    fastest = np.zeros(len(network.states))
    for run, path in zip(runs, paths, strict=True):
        parameters = pilot.parameters[min(run, len(pilot.parameters) - 1)]
        for time, x in list(zip(pilot.times, path, strict=False))[::10]:
            nudges = np.maximum(1e-3 * np.abs(path).max(axis=0), 1e-9)
            nudges[: len(network.species)] = np.maximum(nudges[: len(network.species)], 1.0)
            points = np.vstack([x, x + np.diag(nudges)])
            values = rates(points, parameters, time, pilot.inputs_at(time))
            with np.errstate(all="ignore"):
                slopes = ((values[1:] - values[0]) * changes).sum(axis=1) / nudges
            fastest = np.maximum(fastest, np.where(np.isfinite(slopes), np.abs(slopes), 0.0))
    return (fastest.max(), network.states[fastest.argmax()].name) if len(fastest) else (0.0, "")
