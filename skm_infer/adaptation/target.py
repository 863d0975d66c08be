"""The one place that chooses the target, and the likelihood that will compute it.

Unless `--dynamics` is given the user has asked about the jump process, and every way of
computing or approximating it is one of the `Options`.
"""

from skm_infer.adaptation.base import Tuning
from skm_infer.adaptation.context import RunContext
from skm_infer.adaptation.options import BINOMIAL, EULER, EXACT, LEAP, STABLE, Options
from skm_infer.adaptation.refusals import dynamics_refusal, no_survivors
from skm_infer.dynamics.base import Dynamics
from skm_infer.dynamics.registry import DYNAMICS


def jump_dynamics(context: RunContext) -> list[Dynamics]:
    """Those that tend to the jump process as their step shrinks, and can take the model and data.

    The boost of a noisy rate stays large in the shortest step, so only the binomial's does then,
    and the leap is what is left where that cannot take the model.
    """
    if context.model.structure.noisy_reactions and not dynamics_refusal(context, BINOMIAL):
        return [BINOMIAL]
    return [dynamics for dynamics in (LEAP, EXACT) if not dynamics_refusal(context, dynamics)]


def allowed_dynamics(context: RunContext) -> list[Dynamics]:
    """Those that the request, the model and the data permit. Raises if there is none."""
    request = context.request
    if request.dynamics:
        candidates = [DYNAMICS[request.dynamics]]
    elif request.sampler == "mis" or request.filter == "fsp":
        candidates = [EULER if request.sampler == "mis" else EXACT]
    elif request.filter == "kalman":
        candidates = [STABLE, EULER]
    elif jump_dynamics(context) == [BINOMIAL]:  # it costs the same at any count
        candidates = [BINOMIAL]
    else:  # a given step is that of the paper's Euler schemes
        candidates = [EULER, LEAP, EXACT] if request.dt else [STABLE, EULER, LEAP, EXACT]
    refusals = {dynamics: dynamics_refusal(context, dynamics) for dynamics in candidates}
    if all(refusals.values()):
        raise next(refusal for refusal in refusals.values() if refusal)
    return [dynamics for dynamics, refusal in refusals.items() if refusal is None]


def surrogate_dynamics(context: RunContext) -> Dynamics:
    """The one whose linearised step the Kalman filter takes, before a target is chosen."""
    first, request = allowed_dynamics(context)[0], context.request
    is_named = request.dt or request.dynamics or request.sampler == "mis" or first == BINOMIAL
    return first if is_named and first != EXACT else STABLE


def choose_target(tuning: Tuning, context: RunContext) -> Tuning:
    request, allowed = context.request, allowed_dynamics(context)
    wants_particles = request.filter or request.particles or request.rho or request.dt
    if request.filter == "fsp":
        found = Options(tuning, context).cheapest([], True)
    elif request.filter == "kalman":
        found = Options(tuning, context).cheapest([], False, allowed)
    else:
        is_open = {request.filter, request.particles, request.rho, request.sampler} == {None}
        suits = context.model.structure.has_normal_errors and len(context.layout.units) > 1
        may_approximate = is_open and suits and not request.draws_only
        found = Options(tuning, context).cheapest(
            allowed,
            EXACT in allowed and not wants_particles,
            [each for each in allowed if may_approximate and each in (STABLE, EULER)],
        )
    assert found is not None
    choice, reasons = found
    if not choice.alive:
        where = "at the likeliest parameter values" if tuning.laplace else "at the model's values"
        raise no_survivors(choice.likelihood, context.dataset, choice.death_node, where)
    if len(allowed) == 1 and allowed != [BINOMIAL]:
        need = "mis" if request.sampler == "mis" else "fsp" if request.filter == "fsp" else None
        reasons["dynamics"] = f"{need} needs it" if need else "the model and data allow no other"
    return tuning.updated({"choice": choice}, reasons)
