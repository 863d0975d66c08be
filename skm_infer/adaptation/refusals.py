"""Refusals: settings that contradict each other, and data that no particle can explain."""

import math

import numpy as np

from skm_infer import limits
from skm_infer.adaptation.context import RunContext
from skm_infer.adaptation.interface import Request
from skm_infer.dataset import Dataset
from skm_infer.dynamics.base import Dynamics, Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.errors import InputError
from skm_infer.likelihoods.base import Likelihood
from skm_infer.likelihoods.kalman import Reference
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.schedule import start_refusal

_NOISELESS = {"fsp": "the master equation", "kalman": "the Kalman filter"}


def check_request(context: RunContext) -> None:
    """Refuse settings that are at odds or past the limits, before any work is done."""
    request, model = context.request, context.model
    if request.sampler == "pmmh" and request.rho:
        raise InputError(
            f"the sampler pmmh draws fresh innovations, so it cannot have rho = {request.rho:g}",
            "Leave out --rho, or use --sampler cpmmh.",
        )
    noiseless = _NOISELESS.get(request.filter or "")
    if noiseless and (request.particles or request.rho or request.sampler == "mis"):
        raise InputError(
            f"{noiseless} has no particles, so --particles, --rho and --sampler mis cannot "
            f"go with --filter {request.filter}",
            "Leave them out.",
        )
    if request.filter == "fsp" and request.dynamics not in (None, "exact"):
        raise InputError(
            f"--filter fsp solves the jump process itself, not the {request.dynamics} dynamics",
            "Leave out --dynamics, or choose another --filter.",
        )
    if request.filter == "kalman" and request.dynamics not in (None, "lna", "cle"):
        raise InputError(
            f"--filter kalman approximates a diffusion, not the {request.dynamics} dynamics",
            "Leave out --dynamics, or choose another --filter.",
        )
    if context.layout.is_hierarchical and (flag := request.kernel):
        raise InputError(
            f"--{'sampler' if flag == 'mis' else 'moves'} {flag} cannot sample parameters that "
            "differ between experiments, or whose priors have estimated arguments",
            "Leave it out: such a model has a blocked sampler of its own.",
        )
    if request.sampler == "mis" and request.dynamics not in (None, "cle"):
        raise InputError(
            f"the sampler mis works under the CLE only, not the {request.dynamics} dynamics",
            "Use --dynamics cle, or another --sampler.",
        )
    if request.sampler == "mis" and request.moves not in (None, "walk"):
        raise InputError(
            "the sampler mis moves the parameters by a random walk only",
            "Leave out --moves, or use --sampler cpmmh.",
        )
    if request.sampler == "mis" and (
        refusal := DYNAMICS["cle"].refusal(model) or model.pinning_refusal()
    ):
        raise refusal
    if request.dt or request.particles:
        target = Target(DYNAMICS[request.dynamics or "cle"], request.dt or math.inf)
        no_path = Reference(np.zeros(0), np.zeros(0))
        ParticleFilter(
            model, context.schedule(target), no_path, "bootstrap", request.particles or 1
        )


def unused_by_mis(request: Request) -> list[str]:
    """Only a warning, so that one settings file can serve every sampler."""
    given = [f"--{n}" for n in ("filter", "particles", "rho") if getattr(request, n) is not None]
    warning = (
        f"The sampler mis runs no particle filter in its chain, so {' and '.join(given)} can "
        "affect only its start, the check of the step and the evidence."
    )
    return [warning] if given and request.sampler == "mis" else []


def check_memory(likelihood: Likelihood, chains: int) -> None:
    if (
        isinstance(likelihood, ParticleFilter)
        and likelihood.numbers * chains > limits.MAX_CHAIN_NUMBERS
    ):
        raise InputError(
            f"{chains} chains of {likelihood.particles:,} particles need "
            f"{likelihood.numbers * chains:,} stored numbers, and the limit is "
            f"{limits.MAX_CHAIN_NUMBERS:,}",
            "Use fewer --chains or --particles, or a larger --dt.",
        )


def dynamics_refusal(context: RunContext, dynamics: Dynamics) -> InputError | None:
    """Why the model or the data rule these dynamics out, if they do."""
    structure, dataset = context.model.structure, context.dataset
    refusal = dynamics.refusal(context.model)
    refusal = refusal or start_refusal(structure, dataset, whole=dynamics.is_discrete)
    if refusal or not dynamics.is_discrete:
        return refusal
    weights, is_whole = structure.exact_weights, structure.changes.any(axis=1)
    sums = weights.any(axis=1) & ~weights[:, ~is_whole].any(axis=1) & (weights % 1 == 0).all(axis=1)
    for experiment in dataset.merged.experiments:
        for row, column in np.argwhere((experiment.values % 1 > 0) & sums[: len(dataset.columns)]):
            return InputError(
                f"{experiment.values[row, column]:g} is not a whole number, but it is observed "
                f"without error and the {dynamics.name} dynamics count whole molecules",
                "Give the column noise, as in 'observe y ~ normal(y, sd)', or use --dynamics cle.",
                dataset.cell(int(experiment.lines[row]), [column]),
            )
    return None


def no_survivors(likelihood: Likelihood, dataset: Dataset, node: int, where: str) -> InputError:
    """For a likelihood that falls to zero, at the latest at a node.

    `where` says at which parameter values.
    """
    schedule, structure = likelihood.schedule, likelihood.model.structure
    nodes = schedule.nodes[max(node, 0) :]
    nodes = nodes[nodes["end_row"] > nodes["first_row"]]
    present = nodes["replicates"][0] > 0
    exact = present & structure.is_exact
    columns = np.flatnonzero(exact if exact.any() else present).tolist()
    remedies = ["Check this row against the one before it and against the reactions"]
    if exact.any():
        remedies.append("if the counts can be wrong, give them noise: 'observe y ~ normal(y, sd)'")
    cause = f"no path of the model reaches the data at {dataset.time_label} {nodes['time'][0]:g}"
    if particles := likelihood.is_noisy and likelihood.settings["particles"]:
        cause += f": all {particles:,} particles died there"
        cure = (
            "--filter guided"
            if likelihood.settings["filter"] == "bootstrap"
            else "more --particles"
        )
        remedies.append(f"if the row is possible but unlikely, try {cure}")
    return InputError(
        f"{cause} under the {schedule.dynamics.name} dynamics, {where}",
        "; ".join(remedies) + ".",
        dataset.cell(int(schedule.lines[nodes["first_row"][0]]), columns),
    )
