"""How long a network takes to forget its stated counts, for `start steady`.

The rate equations are followed until they rest. There, fluctuations die away at the rates that
are the Jacobian's eigenvalues, as in the linear noise approximation.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import sympy

from skm_infer.codegen.numpy_functions import numpy_function
from skm_infer.errors import InputError
from skm_infer.network import algebra, laws
from skm_infer.network.model import Law, Network

_MEMORY = 1e-3  # what is left of the start: this share of an amount, and of a count's Poisson sd
_TIMES = np.append(0, np.geomspace(1e-9, 1e12, 240))  # which span any choice of units
_LONGEST = 1e10  # what is still moving then never rests
_STIFFEST = 1e9  # an amount or a rate of decay this much less than the greatest is rounding error
_PROBES, _PROBE_SIZE = 2, 10  # pairs of other starts, and how many times the resting amounts away
_DISTINCT = 0.1  # of an amount, between two resting states


class Conditions(NamedTuple):
    """What is held while the state relaxes."""

    parameters: np.ndarray  # all of the network's
    time: float
    inputs: np.ndarray


class Rest(NamedTuple):
    """Where the rate equations end, and when the start has been forgotten."""

    time: float  # infinite if it never is
    state: np.ndarray
    slowest: int  # the state that takes longest


class Relaxation:
    """A network's rate equations, with no events and with time and the inputs standing still."""

    def __init__(self, network: Network) -> None:
        network = algebra.with_burst_flows(network)
        self._network, variables = network, network.variables
        flows = [*algebra.rates(network), *(v.drift for v in variables)]
        self._flows = numpy_function(network, flows)
        self._noises = numpy_function(network, [v.noise for v in variables])
        initials = (state.initial for state in network.states)
        typical = [laws.typical_value(x) if isinstance(x, Law) else x for x in initials]
        self._initial = numpy_function(network, typical)
        changes = sympy.diag(algebra.stoichiometry(network), sympy.eye(len(variables)))
        self._changes = np.array(changes, float).reshape(len(typical), len(flows))

    def filled(self, estimated: np.ndarray) -> np.ndarray:
        """All the parameters, given those that have priors."""
        given = iter(estimated)
        return np.array([next(given) if p.prior else p.value for p in self._network.parameters])

    def rest(self, conditions: Conditions) -> Rest:
        path = self._path(self._initial(np.zeros(len(self._changes)), *conditions), conditions)
        if not np.isfinite(path).all():
            last = path[np.isfinite(path).all(axis=1)][-1:]
            return Rest(math.inf, path[-1], int(np.abs(last).sum(axis=0).argmax()))
        path[np.abs(path) * _STIFFEST < np.abs(path).max()] = 0
        state, sizes = path[-1], np.abs(path[-1]) + _MEMORY * np.abs(path).max(axis=0)
        is_away = np.abs(path - state) > _MEMORY * np.minimum(sizes, np.sqrt(1 + np.abs(state)))
        times = np.where(is_away[:-1], _TIMES[1:, None], 0).max(axis=0)
        if times.max() > _LONGEST:
            return Rest(math.inf, state, int(times.argmax()))
        moving, nudges = self._moving(state, conditions), 1e-6 * np.where(sizes > 0, sizes, 1)
        flows = self._flows(np.vstack([state, state + np.diag(nudges)]), *conditions)
        jacobian = np.nan_to_num(self._changes @ (flows[1:] - flows[0]).T / nudges)
        exponents, modes = np.linalg.eig(moving.T @ jacobian @ moving)
        for k in np.argsort(-exponents.real)[:1]:
            rate, slowest = -exponents[k].real, np.abs(moving @ modes[:, k]).argmax()
            is_decaying = rate * _STIFFEST > np.abs(exponents).max()
            times[slowest] = (
                max(times[slowest], -math.log(_MEMORY) / rate) if is_decaying else np.inf
            )
        return Rest(float(f"{times.max() or 1:.2g}"), state, int(times.argmax()))

    def refusal(self, rest: Rest) -> InputError:
        """For one whose time is infinite."""
        return InputError(
            f"`start steady` needs a model that comes to rest, but "
            f"'{self._network.states[rest.slowest].name}' keeps growing, wandering or oscillating",
            "Give it a way to decay, or leave it out. Or say when the stated counts held, as in: "
            "start first - 100",
            self._network.start_source,
        )

    def doubts(self, rest: Rest, conditions: Conditions) -> list[str]:
        """A warning if starts far to either side come to rest elsewhere."""
        moving, sizes = self._moving(rest.state, conditions), np.abs(rest.state) + 1
        is_species = np.arange(len(sizes)) < len(self._network.species)
        directions = np.random.default_rng(0).normal(size=(_PROBES, len(sizes))) * sizes
        for move in np.vstack([directions, -directions]) @ moving @ moving.T:
            # Short of 0, where a species may stay for want of any to begin with.
            room = np.where(is_species & (move < 0), 0.95 * rest.state, _PROBE_SIZE * sizes.max())
            with np.errstate(all="ignore"):
                start = rest.state + move * np.nan_to_num(np.nanmin(room / np.abs(move)))
            ended = self._path(start, conditions)[-1]
            for i in np.flatnonzero(np.abs(ended - rest.state) > _DISTINCT * sizes):
                return [
                    f"'{self._network.states[i].name}' can rest near {ended[i]:.3g} as well as "
                    f"near {rest.state[i]:.3g}, where the stated counts lead. `start steady` does "
                    "not wait for slow switches between the two, except under --filter fsp."
                ]
        return []

    def _path(self, start: np.ndarray, conditions: Conditions) -> np.ndarray:
        """(times, states), NaN from where the integrator gives up."""
        from scipy.integrate import odeint

        def drift(x: np.ndarray, _: float) -> np.ndarray:
            return self._changes @ self._flows(x, *conditions)

        least = 1e-12 * (np.abs(start).max() or 1)
        with warnings.catch_warnings(action="ignore"):
            path, notes = odeint(drift, start, _TIMES, rtol=1e-7, atol=least, full_output=True)
        path[1:][~np.logical_and.accumulate(notes["tcur"] >= _TIMES[1:])] = np.nan
        return path

    def _moving(self, state: np.ndarray, conditions: Conditions) -> np.ndarray:
        """(states, any number) an orthonormal basis of the ways that a resting state fluctuates."""
        fires = self._flows(state, *conditions)[: len(self._network.reactions)] != 0
        changes = self._changes * np.append(fires, self._noises(state, *conditions) != 0)
        basis, lengths, _ = np.linalg.svd(changes, full_matrices=False)
        return basis[:, lengths > 1e-9]
