"""Signs of trouble that can be read from a finished run, each with what to do about it."""

import numpy as np

from skm_infer.distributions.prior import Prior
from skm_infer.dynamics.base import Simulator
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.inference.outcome import Outcome
from skm_infer.mcmc.diagnostics import LARGEST_R_HAT
from skm_infer.network.model import Network
from skm_infer.results.families import large_families, split_name
from skm_infer.results.misfit import misfit_warning
from skm_infer.results.posterior import MANY_EXPERIMENTS, Posterior, pooled
from skm_infer.results.priors import prior_of
from skm_infer.results.text import quoted
from skm_infer.study.binding import Study

_STUCK_ITERATIONS, _STUCK_SHARE = 100, 0.05
_UNINFORMED_MASS = 0.75  # of the prior, inside the posterior's 90% interval
_OPEN_RATIO = 1e3  # of that interval's ends
_NEGATIVE_SHARE = 0.05


def findings(
    outcome: Outcome,
    posterior: Posterior,
    table: dict[str, dict],
    study: Study,
    priors: dict[str, Prior],
) -> list[str]:
    """The warnings for a run whose parameters have the statistics in `table`."""
    found = [
        _stuck_chains(outcome),
        _disagreeing_chains(table),
        *_uninformed_parameters(table, priors),
        _negative_posterior_paths(outcome, posterior, study.network),
        misfit_warning(posterior, study.dataset),
    ]
    return [finding for finding in found if finding is not None]


def _stuck_chains(outcome: Outcome) -> str | None:
    iterations = outcome.draws.shape[1] * outcome.thinning
    stuck = np.flatnonzero(outcome.longest_stay > max(_STUCK_ITERATIONS, _STUCK_SHARE * iterations))
    if not len(stuck):
        return None
    worst = int(np.argmax(outcome.longest_stay))
    advice = "The likelihood estimate is too noisy there; fit again with more --particles."
    is_exact = outcome.likelihood and not outcome.likelihood.is_noisy
    if is_exact or outcome.settings.get("sampler") == "mis":
        advice = "The moves do not suit the posterior there; narrow the priors, or fix a parameter."
    return (
        f"{len(stuck)} of {len(outcome.longest_stay)} chains got stuck: chain {worst} stayed at "
        f"one point for {int(outcome.longest_stay[worst]):,} of {iterations:,} iterations. "
        + advice
    )


def _disagreeing_chains(table: dict[str, dict]) -> str | None:
    r_hats = {name: row["r_hat"] for name, row in table.items() if row["r_hat"] >= LARGEST_R_HAT}
    if not r_hats:
        return None
    return (
        f"the chains disagree about {quoted(r_hats)} (R-hat up to {max(r_hats.values()):.3f}). "
        "Sample for longer with `skm-infer resume`. If they stay apart, the posterior has "
        "several modes, and the priors must say which is meant."
    )


def _uninformed_parameters(table: dict[str, dict], priors: dict[str, Prior]) -> list[str]:
    """A large family is named if most of its members are. Fitted populations are not judged."""
    like_prior, open_ended = [], []
    for name, row in table.items():
        prior = prior_of(name, priors)
        if not prior.given and prior.mass(row["q5"], row["q95"]) > _UNINFORMED_MASS:
            like_prior.append(name)
        elif prior.is_positive and row["q95"] > _OPEN_RATIO * row["q5"]:
            open_ended.append(name)
    for family, members in large_families(table).items():
        for names in (like_prior, open_ended):
            others = [name for name in names if split_name(name)[0] != family]
            names[:] = others + [family] * (len(names) - len(others) > len(members) / 2)
    remedy = "Fix what is known from elsewhere, or observe more of the system."
    causes = [
        (like_prior, "the data do not inform {}: the posterior is about as wide as the prior."),
        (open_ended, "the data barely inform {}: the 90% interval spans over a thousandfold."),
    ]
    return [f"{cause.format(quoted(names))} {remedy}" for names, cause in causes if names]


def _negative_posterior_paths(
    outcome: Outcome, posterior: Posterior, network: Network
) -> str | None:
    lowest = np.stack([pooled(each.states).min(axis=1) for each in posterior.series])
    may_jump = "dynamics" in outcome.choices and outcome.settings.get("sampler") != "mis"
    found = negative_paths(network, lowest, outcome.settings["dynamics"], may_jump)
    return found and f"posterior {found}"


def negative_paths(
    network: Network, lowest: np.ndarray, dynamics: str, may_jump: bool = False
) -> str | None:
    """A sentence on the species that often go negative, given (experiments, paths, states) minima.

    Less than one molecule below zero is how a diffusion says that a species has died out.
    """
    lowest = lowest[..., : len(network.species)]
    shares = (lowest <= -1).mean(axis=1)
    shares = shares.mean(axis=0) if len(shares) >= MANY_EXPERIMENTS else shares.max(axis=0)
    negative = np.flatnonzero(shares > _NEGATIVE_SHARE)
    if not len(negative):
        return None
    advice = "The approximate dynamics are poor at these counts: try a smaller --dt"
    advice += ", or --dynamics exact." if may_jump else "."
    if DYNAMICS[dynamics].simulator in (Simulator.JUMPS, Simulator.SOLVER):
        advice = "Make each rate vanish with the species that its reaction uses up."
    return (
        f"paths of {quoted(network.species[i].name for i in negative)} go negative "
        f"(up to {shares.max():.0%} of them, down to {lowest.min():.3g}). {advice}"
    )
