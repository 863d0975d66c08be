"""From a bound network to a `CompiledModel`: derive, trace, and hand the trace to LLVM."""

import threading
import time
from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache

import numpy as np
import sympy

from skm_infer import limits
from skm_infer.codegen import machine
from skm_infer.codegen.compiled import MachineCode, Structure
from skm_infer.codegen.frame import Frame
from skm_infer.codegen.lattice import Lattice
from skm_infer.codegen.pinning import pinning_refusal
from skm_infer.codegen.priors import priors
from skm_infer.codegen.relaxation import Relaxation
from skm_infer.codegen.system import System
from skm_infer.distributions.families import distribution
from skm_infer.distributions.prior import Prior
from skm_infer.errors import InputError
from skm_infer.network.model import Network, symbol
from skm_infer.timetable import Counter

_compiling = threading.RLock()


def compile_network(network: Network) -> "TracedModel":
    """The network must be bound to its data. No kernel is compiled until it is needed."""
    if len(network.states) > limits.MAX_FITTED_STATES:
        raise InputError(
            f"the model has {len(network.states)} states, and inference takes at most "
            f"{limits.MAX_FITTED_STATES}",
            "Reduce the model, for example by merging fast intermediate steps.",
        )
    return TracedModel(network)


class TracedModel:
    """The `CompiledModel` of a network. It pickles as the network alone."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._kernels: dict[tuple, MachineCode] = {}
        self.compile_seconds = 0.0

    def __reduce__(self) -> tuple:
        return _unpickled, (self._network,)

    @cached_property
    def priors(self) -> tuple[Prior, ...]:
        return priors(self._network)

    @cached_property
    def structure(self) -> Structure:
        return _structure(self._system)

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self._system)

    @cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation(self._network)

    def refusal(
        self, dynamics: str, is_discrete: bool, require: Callable[[Network], None]
    ) -> InputError | None:
        try:
            require(self._network)
            if is_discrete:
                _require_whole_counts(self._system, dynamics)
            _require_exact_data_to_have_a_density(self._system, dynamics, is_discrete)
        except InputError as error:
            return error
        return None

    def pinning_refusal(self) -> InputError | None:
        return pinning_refusal(self._system)

    @cached_property
    def _system(self) -> System:
        return System(self._network)

    def compile(self, algorithm: Callable[..., None], *options: Hashable) -> MachineCode:
        key = (algorithm, *options)
        with _compiling:
            if key not in self._kernels:
                began = time.perf_counter()
                frame = Frame(self._system, self.structure)
                algorithm(frame, *options)
                self._kernels[key] = MachineCode(machine.load(frame.module()), frame.scratch)
                self.compile_seconds += time.perf_counter() - began
            return self._kernels[key]


@lru_cache(maxsize=8)
def _unpickled(network: Network) -> TracedModel:
    """A worker is sent the same model many times, and traces it once."""
    return TracedModel(network)


def _structure(system: System) -> Structure:
    network = system.network
    columns = range(len(network.columns) + len(network.censored) + len(network.row_inputs))
    noises = {m.columns[0]: m.noise for m in system.measurements if m.noise is not None}
    exact_weights = np.zeros((len(columns), len(system.states)))
    for column, mean in system.exact_columns.items():
        slopes = system.slopes([mean])[0]
        # No one count is implied by the sum of a species and a variable that moves in a step.
        is_mixed = any(any(system.changes[i]) for i in slopes) and mean.has(*system.moving)
        if system.is_affine(mean) and all(s.is_number for s in slopes.values()) and not is_mixed:
            exact_weights[column, list(slopes)] = [float(slope) for slope in slopes.values()]
    return Structure(
        state_names=tuple(x.name for x in system.declared),
        positions=np.array([system.position[x] for x in system.declared], dtype=int),
        is_species=np.array(system.is_species),
        is_active=np.array(system.is_active),
        changes=np.array(system.changes).reshape(len(system.states), len(network.reactions)),
        rank=system.rank,
        bursts=tuple(burst.reaction for burst in system.bursts),
        draws=len(system.draws),
        noisy_reactions=len(system.rate_noises),
        noisy_variables=len(system.noises),
        drifting_variables=len(system.moving) - len(system.noises),
        uncertain_states=len(system.uncertain),
        inputs=len(network.inputs),
        triggers=len(system.triggered),
        has_unshared_events=bool(system.unshared),
        is_steady=network.is_steady,
        splits_steps=bool(system.settled.foreseen),
        has_defensive_particles=system.defensive_share(system.triggered) > 0,
        has_normal_errors=system.has_normal_errors,
        counters=tuple(Counter(x.span, columns) for x, columns in network.counters.items()),
        timings=system.timings,
        switch_times=np.array(sorted(system.switches.values())),
        varies_between_jumps=bool(system.moving)
        or system.varies_with_time([*system.hazards, *system.conditions]),
        is_exact=np.array([c in system.exact_columns for c in columns], bool),
        has_extra_zeros=np.array(
            [c in noises and noises[c].has_extra_zeros for c in columns], bool
        ),
        continuous_starts=_continuous_starts(system, len(columns)),
        exact_weights=exact_weights,
    )


def _continuous_starts(system: System, columns: int) -> np.ndarray:
    found = np.zeros((columns, len(system.states)), bool)
    starts = {i: system.initials[i] for i in system.uncertain}
    drawn = [
        i for i, law in starts.items() if not distribution(law.family, law.arguments).is_discrete
    ]
    for column, mean in system.exact_columns.items():
        if system.is_affine(mean):
            found[column, drawn] = [mean.has(system.states[i]) for i in drawn]
    return found


def _require_whole_counts(system: System, dynamics: str) -> None:
    for species in system.network.species:
        i = system.position[symbol(species.name)]
        initial = system.initials[i]
        if system.reacts[i] and isinstance(initial, sympy.Expr) and initial.is_number:
            count = float(initial)
            if abs(count - round(count)) > 1e-9 * abs(count):
                raise InputError(
                    f"the {dynamics} dynamics count whole molecules, but '{species.name}' starts "
                    f"at {count:g}",
                    "Give a whole number, use --dynamics cle, or for SBML say how many molecules "
                    "one unit is with --count-scale.",
                    species.source,
                )


def _require_exact_data_to_have_a_density(system: System, dynamics: str, is_discrete: bool) -> None:
    """An exact observation of something continuous is met by solving for the last step's noise."""
    continuous = set(system.noises if is_discrete else system.states)
    triggered = {symbol(name) for event in system.triggered for name, _ in event.assignments}
    for observation, measurement in zip(
        system.network.observations, system.measurements, strict=True
    ):
        if measurement.family != "exact":
            continue
        parts = [measurement.means[0]]
        for event in reversed(system.timed):
            needed = {x for part in parts for x in part.free_symbols}
            parts += [value for name, value in event.assignments if symbol(name) in needed]
        needed = {x for part in parts for x in part.free_symbols}
        if not needed & continuous:
            continue
        if needed & triggered:
            cause = "an event with a condition changes it"
        elif any(symbol(name) in needed for _, name, _ in system.draws):
            cause = "an event gives it a random value"
        elif not all(map(system.is_affine, parts)):
            cause = "it is not linear in the states"
        else:
            continue
        raise InputError(
            f"column '{observation.columns[0]}' cannot be observed without error under the "
            f"{dynamics} dynamics: {cause}",
            "Give it some noise, as in 'observe y ~ normal(..., sd)'"
            + ("." if is_discrete else ", or use --dynamics leap or exact."),
            observation.source,
        )
