"""Which models have paths that can be pinned at the nodes, as the sampler mis needs."""

import sympy

from skm_infer.codegen.system import System
from skm_infer.errors import InputError
from skm_infer.network.model import symbol

_OTHER_SAMPLER = "Use --sampler cpmmh"


def pinning_refusal(system: System) -> InputError | None:
    """Why the modified innovation scheme cannot sample this model, if so."""
    if system.rank == 0:
        cause = "the sampler mis needs a path with noise in it, and this model has none"
        return InputError(cause, f"{_OTHER_SAMPLER}.")
    if system.network.is_steady:
        cause = "the sampler mis cannot bridge the long relaxation of `start steady`"
        return InputError(cause, f"{_OTHER_SAMPLER}.", system.network.start_source)
    for event, name, _ in system.draws:
        cause = f"the sampler mis cannot bridge an event that gives '{name}' a random value"
        return InputError(cause, f"{_OTHER_SAMPLER}.", event.source)
    if system.triggered:
        if not system.triggered[-1].assignments and system.network.start_source:
            cause = "the sampler mis cannot bridge from an estimated start"
            return InputError(cause, f"{_OTHER_SAMPLER}.", system.network.start_source)
        return InputError(
            "the sampler mis cannot bridge an event that fires on a condition or at an estimated "
            "time, since the path jumps at a step that is not known beforehand",
            f"{_OTHER_SAMPLER}, or give the event a fixed time.",
            system.triggered[0].source,
        )
    for observation, found in zip(system.network.observations, system.measurements, strict=True):
        if found.family == "exact" and (obstacle := _obstacle(system, found.means[0])):
            return InputError(
                f"the sampler mis cannot pin paths to column '{observation.columns[0]}', which is "
                f"observed without error: {obstacle}",
                f"{_OTHER_SAMPLER}, or give the column noise: 'observe y ~ normal(..., sd)'.",
                observation.source,
            )
    return None


def _obstacle(system: System, mean: sympy.Expr) -> str | None:
    """An exact column must fix the same sum of a pin's entries whatever the path and parameters."""
    if mean.has(*system.parameters):
        return "it depends on an estimated parameter, which would then be unable to move"
    if not all(slope.is_number for slope in system.slopes([mean])[0].values()):
        return "it is not a fixed sum of states"
    for x in system.in_order(mean.free_symbols):
        if x not in system.noises and system.drifts.get(x, 0) != 0:
            return f"it measures '{x}', which has no noise"
    for event in system.timed:
        for name, value in event.assignments:
            if mean.has(symbol(name)) and (value - symbol(name)).has(*system.states):
                return f"an event does more to '{name}' than add an amount to it"
    return None
