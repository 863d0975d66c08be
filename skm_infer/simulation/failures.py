"""Why a run had to stop, in the model's own terms."""

from dataclasses import dataclass

import numpy as np

from skm_infer import limits
from skm_infer.codegen.numpy_functions import numpy_function
from skm_infer.errors import InputError
from skm_infer.network import algebra
from skm_infer.simulation.plan import Plan, rows_of
from skm_infer.simulation.steady import starting_states

_CHECK_GROWTH = "Check the rates of the reactions that make and remove it, or stop earlier"
_CHECK_DOMAIN = (
    "Look for a division by zero, 0/0, or the log or root of a negative number; "
    "ifelse() can guard against them."
)


@dataclass(frozen=True, eq=False)
class Scene:
    """A run at the moment that it stopped."""

    plan: Plan
    run: int
    time: float
    states: np.ndarray
    inputs: np.ndarray

    def __str__(self) -> str:
        run = f" in run {self.run + 1}" if self.plan.runs > 1 else ""
        return f"at time {self.time:.6g}{run}"

    def evaluate(self, expressions: list) -> np.ndarray:
        """The expressions' values at this moment."""
        parameters = rows_of(self.plan.parameters, range(self.run, self.run + 1))[0]
        function = numpy_function(self.plan.network, expressions)
        return function(self.states, parameters, self.time, self.inputs)

    def most_grown(self) -> tuple[int, float]:
        """The state that has grown the most since the start, and by what factor."""
        initial = starting_states(self.plan, range(self.run, self.run + 1))[0]
        growth = np.nan_to_num(np.abs(self.states)) / np.maximum(np.abs(initial), 1.0)
        return (int(np.argmax(growth)), growth.max()) if len(growth) else (0, 0.0)


def explosion(scene: Scene, state: int) -> InputError:
    """A state has passed all bounds."""
    culprit = scene.plan.network.states[state]
    step = " A smaller --dt helps if the step is unstable." if scene.plan.takes_steps else ""
    return InputError(
        f"'{culprit.name}' explodes: it reaches {scene.states[state]:.3g} {scene}",
        f"{_CHECK_GROWTH} with --until.{step}",
        culprit.source,
    )


def too_many_jumps(scene: Scene, taken: float) -> InputError:
    """The jump process would not reach the end in any reasonable time."""
    network = scene.plan.network
    outlook = (
        f"the run has taken {taken:.2g} steps, and reaching time {scene.plan.times[-1]:g} "
        f"would take more than the limit of {limits.MAX_RUN_STEPS:.0e}"
    )
    state, growth = scene.most_grown()
    if growth > 1e4:
        culprit = network.states[state]
        return InputError(
            f"'{culprit.name}' explodes: it reaches {scene.states[state]:.3g} {scene}; {outlook}",
            f"{_CHECK_GROWTH} with --until. If such counts are meant, use --dynamics cle or ode.",
            culprit.source,
        )
    remedy = "Use --dynamics leap, cle or ode, or stop earlier with --until."
    hazards = scene.evaluate(algebra.hazards(network))
    if hazards.sum() * (scene.plan.times[-1] - scene.plan.start) < taken:
        cause = "a variable, a condition or a function of time changes too fast to follow"
        return InputError(f"{cause} {scene}; {outlook}", remedy)
    busiest = network.reactions[np.argmax(hazards)]
    species = ", ".join(dict(busiest.reactants + busiest.products))
    return InputError(
        f"reaction '{busiest.name}' ({species}) fires {hazards.max():.3g} times "
        f"per unit of time {scene}; {outlook}",
        remedy,
        busiest.source,
    )


def stalled(scene: Scene, reason: str) -> InputError:
    """The ODE solver can get no further."""
    state, growth = scene.most_grown()
    if growth > 1e9:
        return explosion(scene, state)
    return _undefined_rate(scene) or InputError(
        f"the ODE cannot be followed past where it is {scene}: {reason}",
        "Look for a rate that becomes infinite or switches back and forth at a threshold, "
        "and for events that come ever faster. Or stop earlier with --until.",
    )


def not_finite(scene: Scene) -> InputError:
    """A rate or a state is infinite or NaN."""
    state, growth = scene.most_grown()
    if growth > 1e12:
        return explosion(scene, state)
    if error := _undefined_rate(scene):
        return error
    for i in np.flatnonzero(~np.isfinite(scene.states))[:1]:
        culprit = scene.plan.network.states[i]
        cause = f"'{culprit.name}' becomes {scene.states[i]} {scene}"
        return InputError(cause, _CHECK_DOMAIN, culprit.source)
    return InputError(f"a rate becomes infinite or undefined {scene}", _CHECK_DOMAIN)


def endless_cascade(scene: Scene, event: int) -> InputError:
    """Events keep setting each other off."""
    culprit = scene.plan.network.events[event]
    names = ", ".join(f"'{name}'" for name, _ in culprit.assignments)
    return InputError(
        f"events set each other off without end {scene}: "
        f"after {limits.MAX_CASCADE:,} of them, one is still setting {names}",
        "Change the conditions or the new values so that no event undoes what another has done.",
        culprit.source,
    )


def bad_assignment(scene: Scene, event: int) -> InputError:
    """An event has made a state infinite or NaN."""
    network, i = scene.plan.network, np.argmin(np.isfinite(scene.states))
    cause = f"an event sets '{network.states[i].name}' to {scene.states[i]} {scene}"
    return InputError(cause, _CHECK_DOMAIN, network.events[event].source)


def _undefined_rate(scene: Scene) -> InputError | None:
    network = scene.plan.network
    if not np.isfinite(scene.states).all():
        return None
    rates = (algebra.hazards if scene.plan.dynamics.is_stochastic else algebra.rates)(network)
    rates += [network.inline(variable.drift) for variable in network.variables]
    values = scene.evaluate(rates)
    for k in np.flatnonzero(~np.isfinite(values))[:1]:
        culprit = (network.reactions + network.variables)[k]
        used = {str(symbol) for symbol in rates[k].free_symbols}
        pairs = zip(network.states, scene.states, strict=True)
        where = ", ".join(f"{state.name} = {x:.6g}" for state, x in pairs if state.name in used)
        cause = f"the rate of '{culprit.name}' is {values[k]} {scene}"
        cause += f", where {where}" if where else ""
        return InputError(cause, _CHECK_DOMAIN, culprit.source)
    return None
