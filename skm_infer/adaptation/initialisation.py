"""The first stage of tuning: explore the surrogate posterior, before any filter runs.

Under vague priors much of the mass may lie far from any mode, along a ridge where a rate has
stopped mattering. A few chains can miss such a ridge and still agree. So each parameter's profile
is followed outwards, and importance sampling from along those profiles weighs them.
"""

from dataclasses import replace

from skm_infer.adaptation import step_size
from skm_infer.adaptation.base import LATER, Tuning
from skm_infer.adaptation.context import SECOND, RunContext
from skm_infer.adaptation.exploration import explored
from skm_infer.adaptation.importance import ImportanceSampler
from skm_infer.adaptation.options import EULER, STABLE
from skm_infer.adaptation.sample import Sample
from skm_infer.adaptation.surrogate import Mode, Surrogate, as_mixture
from skm_infer.adaptation.target import surrogate_dynamics
from skm_infer.dynamics.base import Target
from skm_infer.errors import InputError
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.streams import Purpose
from skm_infer.mcmc.mixture import Mixture

_BUDGET = 2 * SECOND  # for the profiles, and again for weighing them
_PROFILE_EVALUATIONS = 400  # for each parameter and each evaluation of a gradient
_DRAWS, _MOST_ROUNDS, _ENOUGH = 2000, 6, 1000  # a round's; and the effective draws that will do
_LAPLACE_DRAWS = 256
_LARGEST_DENSE = 10  # dimensions, at which a stable step costs as much as ten of Euler's


def initialise(context: RunContext) -> Tuning:
    tuning, modes = find_modes(context)
    if tuning.kernel:  # chains have explored it
        return tuning
    target = tuning.surrogate
    surrogate, size = Surrogate(context, target), len(modes[0].point)
    if _PROFILE_EVALUATIONS * size * (size + 4) * surrogate.kalman.cost < _BUDGET:
        modes = surrogate.with_ridges(modes)
    laplace, places = as_mixture(modes[:1]), as_mixture(modes)
    sampler = ImportanceSampler(laplace, places, places, sample=drawn(context, places))
    rounds = min(int(_BUDGET / (_DRAWS * surrogate.kalman.cost)), _MOST_ROUNDS)
    generator = context.generator(Purpose.EXPLORATION)
    while len(modes) > 1 and len(sampler.used) < rounds and sampler.sample.effective < _ENOUGH:
        context.report()
        points = sampler.draw(generator, _DRAWS)
        sampler = sampler.extended(points, surrogate(points)).refitted(generator)
    return Tuning(target, sampler.sample, laplace, sampler.mixture)


def find_modes(context: RunContext) -> tuple[Tuning, list[Mode]]:
    """On a coarse grid first, and again on finer ones until the step no longer matters.

    The tuning has that grid, and the draws about the best mode by which it was judged.
    """
    first, modes = step_size.coarsest(context, surrogate_dynamics(context)), list[Mode]()
    # A large network is sparse, and so are its Euler steps. Unless it is stiff, they cost far less.
    is_large = first.dynamics == STABLE and context.model.structure.rank > _LARGEST_DENSE
    target, tuning = replace(first, dynamics=EULER) if is_large else first, LATER
    while True:
        surrogate = Surrogate(context, target)
        if modes := (modes and surrogate.refind(modes)) or surrogate.search():
            laplace = as_mixture(modes[:1])
            tuning = Tuning(target, drawn(context, laplace), laplace, laplace)
            tuning = explored(tuning, surrogate, context)
            finer = step_size.Steps(context, tuning.sample).refined(target)
        else:
            finer = step_size.halved(context, step_size.halved(context, target))
        if finer.dynamics != first.dynamics and _cost(context, finer) > 2 * _cost(context, first):
            finer, modes = first, []
        if finer == target:
            break
        target = finer
    if not modes:
        raise InputError(
            "no parameter values were found at which the model's path and likelihood are finite",
            "Check the rates and observations for a division by zero or the log of zero, or give "
            "starting values, as with --set k=0.5.",
        )
    return tuning, modes


def _cost(context: RunContext, target: Target) -> float:
    return KalmanFilter(context.model, context.schedule(target)).cost


def drawn(context: RunContext, mixture: Mixture) -> Sample:
    generator = context.generator(Purpose.DESIGN)
    return Sample.drawn(mixture, generator, _LAPLACE_DRAWS, _LAPLACE_DRAWS)
