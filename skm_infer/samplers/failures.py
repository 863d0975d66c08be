"""Refusals: settings that contradict each other, and data that no particle can explain."""

import numpy as np

from skm_infer.dataset import Dataset
from skm_infer.errors import InputError
from skm_infer.filters.estimator import Estimator
from skm_infer.samplers.interface import Request


def check_request(request: Request) -> None:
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


def no_survivors(estimator: Estimator, dataset: Dataset, node: int, where: str) -> InputError:
    """For an estimator whose particles all die, at the latest at a node.

    `where` completes "with 100 particles" by saying at which parameter values.
    """
    schedule, shape = estimator.schedule, estimator.model.shape
    nodes = schedule.nodes[max(node, 0) :]
    nodes = nodes[nodes["end_row"] > nodes["first_row"]]
    present = nodes["replicates"][0] > 0
    exact = present & shape.is_exact
    columns = np.flatnonzero(exact if exact.any() else present).tolist()
    remedies = ["Check this row against the one before it and against the reactions"]
    if exact.any():
        remedies.append("if the counts can be wrong, give them noise: 'observe y ~ normal(y, sd)'")
    if estimator.filter == "bootstrap":
        remedies.append("try --filter guided")
    remedies.append("try more --particles, a smaller --dt or other parameter values")
    return InputError(
        f"no path of the model reaches the data at {dataset.time_label} {nodes['time'][0]:g}: all "
        f"{estimator.particles:,} particles died there under the {schedule.dynamics} dynamics, "
        f"{where}",
        "; ".join(remedies) + ".",
        dataset.cell(int(schedule.lines[nodes["first_row"][0]]), columns),
    )
