"""A simulation as one checked value, from which any of its runs can be made anywhere."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skm_infer import limits
from skm_infer.dynamics.base import Dynamics, Simulator
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.errors import InputError, listed
from skm_infer.network.algebra import noisy_reactions
from skm_infer.network.dates import start_time
from skm_infer.network.model import Network


class Paths(NamedTuple):
    """What a simulation gives."""

    states: np.ndarray  # (runs, times, states)
    firings: dict[str, np.ndarray]  # (runs, times) by the name of each of `Network.counters`


@dataclass(frozen=True, eq=False)
class Plan:
    """An array by run has one row if that serves every run."""

    network: Network
    dynamics: Dynamics
    times: np.ndarray  # increasing
    start: float
    dt: float | None
    runs: int
    seed: int
    parameters: np.ndarray  # by run
    initial: np.ndarray | None  # by run; None for the network's own
    input_times: np.ndarray  # (changes,) increasing; the first is the start
    input_values: np.ndarray  # (changes, inputs)
    resumes: bool = False  # the initial state already shows the events of its instant
    origin: float | None = None  # the day number of time 0, if the model has dates

    @property
    def stops(self) -> np.ndarray:
        """The start, the times of output and those at which inputs change."""
        return np.union1d(self.times, self.input_times[self.input_times <= self.times[-1]])

    @property
    def relaxes(self) -> bool:
        """Whether runs begin by coming to rest."""
        return self.network.is_steady and self.initial is None

    @property
    def takes_steps(self) -> bool:
        """Whether the path depends on `dt`."""
        if self.dynamics.simulator is Simulator.JUMPS:
            return not all(variable.noise.is_zero for variable in self.network.variables)
        return self.dynamics.simulator is not Simulator.SOLVER

    @property
    def is_traced(self) -> bool:
        """Whether the dynamics' own step moves the state. No other has noisy rates or bursts."""
        has_bursts = any(reaction.bursts for reaction in self.network.reactions)
        if has_bursts and self.dynamics.simulator in (Simulator.LANGEVIN, Simulator.LEAP):
            return True
        return self.dynamics.simulator is Simulator.TRACED or bool(noisy_reactions(self.network))

    def inputs_at(self, times: ArrayLike) -> np.ndarray:
        """(..., inputs) at times that are not before the start."""
        return self.input_values[np.searchsorted(self.input_times, times, side="right") - 1]


def rows_of(array: np.ndarray, runs: range) -> np.ndarray:
    """The rows, in an array by run, of these runs; or its only row."""
    return array if len(array) == 1 else array[runs.start : runs.stop]


def usual_dynamics(network: Network) -> str:
    """The truest that can take the network, where none is asked for."""
    for name in ("exact", "binomial"):
        with suppress(InputError):
            DYNAMICS[name].require(network)
            return name
    return "leap"


def make_plan(
    network: Network,
    times: ArrayLike,
    *,
    dynamics: str,
    runs: int,
    seed: int,
    dt: float | None = None,
    parameters: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    start: float | None = None,
    inputs: tuple[ArrayLike, ArrayLike] | None = None,
) -> Plan:
    """Check a request. Times are made distinct.

    `parameters` is (runs, all parameters) and `initial` (runs, states); one row serves every run,
    and None means the network's own. `inputs` pairs (rows,) times with (rows, inputs) values, each
    of which holds until the next; the first also holds from the start.
    """
    if dynamics not in DYNAMICS:
        raise InputError(f"there are no dynamics '{dynamics}'", f"Give {', '.join(DYNAMICS)}.")
    chosen = DYNAMICS[dynamics]
    chosen.require(network)
    start = float(start_time(network) if start is None else start)
    times = _distinct_times(network, times, start)
    if dt is not None and chosen.simulator is not Simulator.SOLVER:
        _check_step(dt, times[-1] - start)
    if parameters is None:
        parameters = _own_parameters(network)
    if initial is None:
        _require_initial_counts(network)
    return Plan(
        network,
        chosen,
        times,
        start,
        dt,
        runs,
        seed,
        _by_run(parameters, runs, len(network.parameters)),
        None if initial is None else _by_run(initial, runs, len(network.states)),
        *_input_changes(network, inputs, start),
    )


def check_rows(rows: float, columns: int) -> None:
    """Refuse a run that is too long to hold in memory."""
    if rows * (columns + 1) > limits.MAX_RUN_VALUES:
        raise InputError(
            f"a run would have {rows:.3g} rows of {columns + 1} numbers, "
            f"and the limit is {limits.MAX_RUN_VALUES:,} numbers",
            "Give a larger --every or an earlier --until.",
        )


def _distinct_times(network: Network, times: ArrayLike, start: float) -> np.ndarray:
    distinct = np.unique(np.asarray(times, dtype=float))
    if len(distinct) == 0 or not np.isfinite(distinct).all():
        raise InputError("the times must be finite numbers", "Give at least one, and no NaN.")
    if distinct[0] < start:
        raise InputError(
            f"time {distinct[0]:g} is before the model's start, {start:g}",
            "Ask for later times, or change the model's 'start' line.",
        )
    check_rows(len(distinct), len(network.states))
    return distinct


def _check_step(dt: float, span: float) -> None:
    if not dt > 0 or span / dt > limits.MAX_RUN_STEPS:
        raise InputError(
            f"--dt {dt:g} cannot cover a time of {span:g} "
            f"within the limit of {limits.MAX_RUN_STEPS:,} steps a run",
            "Give a larger --dt.",
        )


def _own_parameters(network: Network) -> np.ndarray:
    if missing := [parameter for parameter in network.parameters if parameter.value is None]:
        raise InputError(
            f"there is no value for {listed(repr(parameter.name) for parameter in missing)}",
            f"Simulation needs one for every parameter. Add --set {missing[0].name}=VALUE, "
            f"or write: param {missing[0].name} = VALUE",
            missing[0].source,
        )
    return np.array([parameter.value for parameter in network.parameters], dtype=float)


def _require_initial_counts(network: Network) -> None:
    if missing := [species for species in network.species if species.initial is None]:
        raise InputError(
            f"there is no initial count for {listed(repr(species.name) for species in missing)}",
            f"Simulation needs one for every species. Add --set {missing[0].name}=COUNT, "
            f"or write: species {missing[0].name} = COUNT",
            missing[0].source,
        )


def _by_run(values: object, runs: int, width: int) -> np.ndarray:
    array = np.atleast_2d(np.asarray(values, dtype=float))
    if array.shape not in ((1, width), (runs, width)):
        raise ValueError(f"expected shape ({runs}, {width}) or ({width},), not {array.shape}")
    return array


def _input_changes(
    network: Network, inputs: tuple[ArrayLike, ArrayLike] | None, start: float
) -> tuple[np.ndarray, np.ndarray]:
    if not network.inputs:
        return np.array([start]), np.empty((1, 0))
    if inputs is None:
        raise InputError(
            f"there is no value for the input {listed(map(repr, network.inputs))}",
            f"Add --set {network.inputs[0]}=VALUE. In Python, `inputs` also takes a table.",
        )
    times = np.asarray(inputs[0], dtype=float)
    values = np.asarray(inputs[1], dtype=float).reshape(len(times), len(network.inputs))
    if len(times) == 0 or not (np.isfinite(times).all() and np.isfinite(values).all()):
        raise InputError("the inputs have a gap", "Give every input a number at every time.")
    order = np.argsort(times, kind="stable")
    times, values = np.maximum(times[order], start), values[order]
    is_last_of_its_time = np.append(times[1:] > times[:-1], True)
    times, values = times[is_last_of_its_time], values[is_last_of_its_time]
    times[0] = start
    is_change = np.append(True, (values[1:] != values[:-1]).any(axis=1))
    return times[is_change], values[is_change]
