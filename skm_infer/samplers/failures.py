"""Refusals: settings that contradict each other, and data that no particle can explain."""

import math

import numpy as np

from skm_infer import limits
from skm_infer.codegen.compiled import CompiledModel
from skm_infer.dataset import Dataset
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.errors import InputError
from skm_infer.likelihoods.kalman import Reference
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.samplers.interface import Request
from skm_infer.samplers.named import build_schedule


def check_request(request: Request, model: CompiledModel) -> None:
    if request.sampler == "pmmh" and request.rho:
        raise InputError(
            f"the sampler pmmh draws fresh innovations, so it cannot have rho = {request.rho:g}",
            "Leave out --rho, or use --sampler cpmmh.",
        )
    if request.sampler == "mis" and request.dynamics not in (None, "cle"):
        raise InputError(
            f"the sampler mis works under the CLE only, not the {request.dynamics} dynamics",
            "Use --dynamics cle, or another --sampler.",
        )
    if request.sampler == "mis" and request.moves == "mixed":
        raise InputError(
            "the sampler mis moves the parameters by a random walk only",
            "Leave out --moves, or use --sampler cpmmh.",
        )
    if request.sampler == "mis" and (
        refusal := DYNAMICS["cle"].refusal(model) or model.pinning_refusal()
    ):
        raise refusal


def unused_by_mis(request: Request) -> list[str]:
    """Only a warning, so that one settings file can serve every sampler."""
    given = [f"--{n}" for n in ("filter", "particles", "rho") if getattr(request, n) is not None]
    warning = (
        f"The sampler mis runs no particle filter in its chain, so {' and '.join(given)} can "
        "affect only its start, the check of the step and the evidence."
    )
    return [warning] if given else []


def check_size(request: Request, model: CompiledModel, dataset: Dataset) -> None:
    """Refuse a given step or particle count that is past the limits, before any work is done."""
    if request.dt or request.particles:
        dynamics, dt = request.dynamics or "cle", request.dt or math.inf
        schedule = build_schedule(model.structure, dataset, dynamics, dt)
        no_path = Reference(np.zeros(0), np.zeros(0))
        ParticleFilter(model, schedule, no_path, "bootstrap", request.particles or 1)


def check_memory(estimator: ParticleFilter, chains: int) -> None:
    if estimator.numbers * chains > limits.MAX_CHAIN_NUMBERS:
        raise InputError(
            f"{chains} chains of {estimator.particles:,} particles need "
            f"{estimator.numbers * chains:,} stored numbers, and the limit is "
            f"{limits.MAX_CHAIN_NUMBERS:,}",
            "Use fewer --chains or --particles, or a larger --dt.",
        )


def no_survivors(estimator: ParticleFilter, dataset: Dataset, node: int, where: str) -> InputError:
    """For an estimator whose particles all die, at the latest at a node.

    `where` completes "with 100 particles" by saying at which parameter values.
    """
    schedule, structure = estimator.schedule, estimator.model.structure
    nodes = schedule.nodes[max(node, 0) :]
    nodes = nodes[nodes["end_row"] > nodes["first_row"]]
    present = nodes["replicates"][0] > 0
    exact = present & structure.is_exact
    columns = np.flatnonzero(exact if exact.any() else present).tolist()
    remedies = ["Check this row against the one before it and against the reactions"]
    if exact.any():
        remedies.append("if the counts can be wrong, give them noise: 'observe y ~ normal(y, sd)'")
    if estimator.filter == "bootstrap":
        remedies.append("try --filter guided")
    remedies.append("try more --particles, a smaller --dt or other parameter values")
    return InputError(
        f"no path of the model reaches the data at {dataset.time_label} {nodes['time'][0]:g}: all "
        f"{estimator.particles:,} particles died there under the {schedule.dynamics.name} "
        f"dynamics, {where}",
        "; ".join(remedies) + ".",
        dataset.cell(int(schedule.lines[nodes["first_row"][0]]), columns),
    )
