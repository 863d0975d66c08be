"""What tuning chose and why, for the summary and for a user who is waiting."""

import math
from typing import Any

from skm_infer.adaptation.base import Tuning
from skm_infer.adaptation.context import SECOND, RunContext
from skm_infer.adaptation.interface import Request
from skm_infer.likelihoods.base import Likelihood
from skm_infer.likelihoods.schedule import Schedule
from skm_infer.tracing.values import LANES

_LONG = 180 * SECOND  # sampling that is expected to take more is explained
_MANY_STEPS = 16  # from one row to the next
_MANY_PARTICLES = 16 * LANES
_USUAL_MIXING, _SLOW_MIXING = 0.15, 0.02  # effective draws an iteration


def target_settings(schedule: Schedule) -> dict[str, Any]:
    dt = schedule.dt if math.isfinite(schedule.dt) else None
    return {"dynamics": schedule.dynamics.name, "dt": dt}


def settings_of(tuning: Tuning, request: Request) -> dict[str, Any]:
    found = target_settings(tuning.choice.likelihood.schedule) | tuning.kernel.settings
    found["sampler"] = request.sampler or "cpmmh"
    order = ("dynamics", "filter", "sampler", "moves", "dt", "particles", "rho")
    return {name: found[name] for name in order}


def reasons_of(tuning: Tuning, request: Request) -> dict[str, str]:
    """For each setting that the user left open, and that the run has a use for."""
    reasons = tuning.reasons | ({} if request.sampler == "mis" else tuning.choice.reasons)
    if request.sampler == "pmmh":
        reasons.pop("rho", None)
    return {
        k: why for k, why in reasons.items() if k == "iterations" or getattr(request, k) is None
    }


def announce_target(tuning: Tuning, context: RunContext) -> None:
    """A dear likelihood makes tuning long too, so the user hears of it at once."""
    likelihood = tuning.choice.likelihood
    _announce_cost(context, likelihood, likelihood.cost, _USUAL_MIXING)


def announce_settings(tuning: Tuning, context: RunContext) -> None:
    settings = settings_of(tuning, context.request)
    used = ", ".join(f"{name} {value}" for name, value in settings.items() if value is not None)
    context.monitor.announce(f"settings: {used}")
    _announce_cost(context, tuning.choice.likelihood, tuning.kernel.cost, tuning.efficiency)


def _announce_cost(
    context: RunContext, likelihood: Likelihood, each: float, efficiency: float
) -> None:
    """If sampling will be long: why, from an iteration's cost and its effective draws."""
    request = context.request
    iterations = request.chains * (request.iterations or 0) or request.wanted_ess / efficiency
    if (cost := iterations * each) < _LONG:
        return
    causes, schedule = [], likelihood.schedule
    if (particles := likelihood.settings["particles"] or 0) >= _MANY_PARTICLES:
        causes.append(
            f"each estimate needs {particles:,} particles, as the data are precise or surprising "
            "(check the stated noise, and any outlying rows)"
        )
    if (steps := schedule.steps.mean()) >= _MANY_STEPS:
        causes.append(
            f"each row takes about {steps:,.0f} steps, as some reactions are fast (merge those "
            "that the data cannot resolve)"
        )
    if efficiency < _SLOW_MIXING:
        causes.append(
            f"an effective draw takes about {1 / efficiency:,.0f} iterations, as the data "
            "leave the parameters tangled (narrow the priors, or fix what is known)"
        )
    causes = causes or [f"each likelihood takes about {likelihood.cost / SECOND:.2g} s"]
    context.monitor.announce(
        f"sampling may take some {cost / (60 * SECOND):,.0f} CPU minutes: {'; '.join(causes)}. "
        "A lower --target-ess gives a first look sooner, and `skm-infer resume` extends it."
    )
