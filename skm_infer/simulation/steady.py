"""`start steady`: each run first relaxes from the stated counts, with time standing still."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy

from skm_infer.codegen.relaxation import Conditions, Relaxation, Rest
from skm_infer.network.model import TIME, Network
from skm_infer.simulation.plan import Plan
from skm_infer.simulation.starts import initial_states

# Times the relaxation time, which leaves a millionth of the start; or for the ODE, nothing to see.
_STOCHASTIC, _DETERMINISTIC = 2, 4
_MOST_PROBED = 16  # runs with parameters of their own
_JUST_BEFORE = 1e-9  # of the start, so that a rate that switches there has not yet


def starting_states(plan: Plan, runs: range, cancelled: np.ndarray | None = None) -> np.ndarray:
    """(runs, states) at the plan's start."""
    from skm_infer.simulation.run import simulate_block

    if not plan.relaxes:
        return initial_states(plan, runs)
    return simulate_block(relaxing(plan), runs, cancelled)[:, -1]


def relaxing(plan: Plan) -> Plan:
    """The plan whose runs end where this one's begin."""
    factor = _STOCHASTIC if plan.dynamics.is_stochastic else _DETERMINISTIC
    return replace(
        plan,
        network=_frozen(plan.network, plan.start),
        times=np.array([factor * rest_of(plan)[0].time]),
        start=0.0,
        seed=int(np.random.SeedSequence(plan.seed).spawn(1)[0].generate_state(1, np.uint64)[0]),
        input_times=np.zeros(1),
        input_values=plan.input_values[:1],
    )


def rest_of(plan: Plan) -> tuple[Rest, list[str]]:
    """The slowest among the runs with each parameter's extremes, and any warning about it."""
    parameters, network = plan.parameters, _frozen(plan.network, plan.start)
    rows = np.unique([0, *parameters.argmin(axis=0), *parameters.argmax(axis=0)])[:_MOST_PROBED]
    inputs = tuple(plan.input_values[0])
    found = (_rest(network, tuple(parameters[row]), inputs) for row in rows)
    return max(found, key=lambda each: each[0].time)


@lru_cache(maxsize=4 * _MOST_PROBED)
def _rest(network: Network, parameters: tuple, inputs: tuple) -> tuple[Rest, list[str]]:
    relaxation = Relaxation(network)
    rest = relaxation.rest(conditions := Conditions(np.array(parameters), 0.0, np.array(inputs)))
    if rest.time == math.inf:
        raise relaxation.refusal(rest)
    return rest, relaxation.doubts(rest, conditions)


@lru_cache(maxsize=16)
def _frozen(network: Network, time: float) -> Network:
    """Without timed events or observations, and as it is at one time."""
    before = sympy.Float(time - _JUST_BEFORE * (abs(time) or 1))

    def still(expression: sympy.Basic) -> sympy.Basic:
        written = network.inline(expression)
        tests = {test: test.xreplace({TIME: before}) for test in written.atoms(sympy.Rel)}
        return written.xreplace({TIME: sympy.Float(time)} | tests)

    return replace(
        network,
        reactions=tuple(r.with_rates(still) for r in network.reactions),
        variables=tuple(
            replace(v, drift=still(v.drift), noise=still(v.noise)) for v in network.variables
        ),
        events=tuple(
            replace(event, condition=still(event.condition))
            for event in network.events
            if event.condition is not None
        ),
        observations=(),
        is_steady=False,
    )
