"""Schedules by the name of their dynamics."""

from skm_infer.codegen.compiled import Structure
from skm_infer.dataset import Dataset
from skm_infer.dynamics.base import Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.likelihoods import schedule


def build_schedule(
    structure: Structure, dataset: Dataset, dynamics: str, dt: float
) -> schedule.Schedule:
    return schedule.build_schedule(structure, dataset, Target(DYNAMICS[dynamics], dt))
