"""The master equation's sets of states, found for each unit of a study on the workers."""

from dataclasses import replace

import numpy as np

from skm_infer.adaptation.context import RunContext
from skm_infer.dataset import Dataset
from skm_infer.likelihoods.master.equation import MasterEquation, project
from skm_infer.likelihoods.master.sketch import sketch
from skm_infer.likelihoods.master.units import UnitEquations
from skm_infer.likelihoods.schedule import Schedule, build_schedule

_UNEVEN = 10  # times its share of the cost, which one unit may take
_AT_ONCE = 64  # units between two reports of progress


def least_cost(context: RunContext, schedule: Schedule, point: np.ndarray) -> float:
    """Of one evaluation, by `sketch`."""
    layout = context.layout
    return len(layout.units) * sketch(context.model, schedule, point[layout.sources[0]]).cost


def project_units(
    context: RunContext, schedule: Schedule, points: np.ndarray, most_cost: float
) -> MasterEquation | UnitEquations:
    """As `project`, for points that may give experiments parameters of their own."""
    model, dataset, layout = context.model, context.dataset, context.layout
    if len(layout.units) == 1:
        return project(model, dataset, schedule, points, most_cost)
    shared = model, schedule.target, most_cost * min(_UNEVEN / len(layout.units), 1)
    tasks = [
        (layout.unit_data(dataset, unit), points[:, layout.sources[members[0]]])
        for unit, members in enumerate(layout.units)
    ]
    found: list[MasterEquation] = []
    while len(found) < len(tasks):
        context.report(len(found) / len(tasks))
        found += context.workers.map(_project, shared, tasks[len(found) : len(found) + _AT_ONCE])
    bare = tuple(replace(each, model=model, schedule=schedule) for each in found)
    return UnitEquations(model, schedule, dataset, bare)


def _project(shared: tuple, task: tuple[Dataset, np.ndarray]) -> MasterEquation:
    (model, target, most_cost), (dataset, points) = shared, task
    schedule = build_schedule(model.structure, dataset, target)
    return project(model, dataset, schedule, points, most_cost)
