"""A run in progress as named arrays, and back. Run folders store these, so names are for good."""

import json
from dataclasses import dataclass, fields

import numpy as np

from skm_infer.codegen.compiled import CompiledModel
from skm_infer.dataset import Dataset
from skm_infer.errors import InputError
from skm_infer.likelihoods.kalman import Reference
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.mcmc.chain import Chain
from skm_infer.mcmc.proposal import Moves
from skm_infer.samplers.interface import Checkpoint
from skm_infer.samplers.named import build_schedule
from skm_infer.samplers.plan import Plan
from skm_infer.samplers.trace import Trace

_CHAIN_FIELDS = [field.name for field in fields(Chain)]
_TRACE_ARRAYS = ("draws", "paths", "path_points")


@dataclass(frozen=True, eq=False)
class Run:
    """A run between two batches of iterations."""

    plan: Plan
    trace: Trace
    next_check: int  # the iteration at which convergence is next tested
    tuning_seconds: float


def to_checkpoint(run: Run) -> Checkpoint:
    plan, trace, estimator = run.plan, run.trace, run.plan.estimator
    scalars = {
        "dynamics": estimator.schedule.dynamics.name,
        "dt": estimator.schedule.dt,
        "estimator": [estimator.filter, estimator.particles, estimator.sweeps, estimator.tempering],
        "sampler": plan.sampler_name,
        "rho": plan.rho,
        "variance": plan.variance,
        "warm_up": plan.warm_up,
        "retunings": plan.retunings,
        "glides": plan.glides,
        "choices": plan.choices,
        "warnings": plan.warnings,
        "trace": [trace.thinning, trace.path_every, trace.seconds],
        "next_check": run.next_check,
        "tuning_seconds": run.tuning_seconds,
    }
    return {
        "scalars": np.array(json.dumps(scalars)),
        "reference_states": estimator.reference.states,
        "reference_hazards": estimator.reference.hazards,
        **{f"moves_{name}": array for name, array in plan.moves._asdict().items()},
        **{f"chain_{n}": np.stack([getattr(c, n) for c in trace.chains]) for n in _CHAIN_FIELDS},
        **{name: getattr(trace, name) for name in _TRACE_ARRAYS},
    }


def from_checkpoint(stored: Checkpoint, model: CompiledModel, dataset: Dataset) -> Run:
    try:
        return _restored(stored, model, dataset)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            "the checkpoint is damaged, or does not belong to this model and data",
            "Delete checkpoint.npz, and resuming starts the run again from its seed.",
        ) from error


def _restored(stored: Checkpoint, model: CompiledModel, dataset: Dataset) -> Run:
    scalars = json.loads(str(stored["scalars"]))
    schedule = build_schedule(model.structure, dataset, scalars["dynamics"], scalars["dt"])
    reference = Reference(
        np.array(stored["reference_states"]), np.array(stored["reference_hazards"])
    )
    moves = Moves(*(np.array(stored[f"moves_{name}"]) for name in Moves._fields))
    found = (*reference.states.shape, reference.hazards.shape[1], moves.means.shape[1])
    if found != (
        schedule.points,
        model.structure.states,
        model.structure.reactions,
        len(model.priors),
    ):
        raise ValueError(f"the stored arrays have the sizes {found}")
    plan = Plan(
        ParticleFilter(model, schedule, reference, *scalars["estimator"]),
        scalars["sampler"],
        scalars["rho"],
        moves,
        scalars["variance"],
        scalars["warm_up"],
        scalars["choices"],
        tuple(scalars["warnings"]),
        scalars["retunings"],
        scalars["glides"],
    )
    columns = [np.array(stored[f"chain_{name}"]) for name in _CHAIN_FIELDS]
    chains = tuple(Chain(*row) for row in zip(*columns, strict=True))
    draws, paths, path_points = (np.array(stored[name]) for name in _TRACE_ARRAYS)
    trace = Trace(chains, draws, paths, path_points, *scalars["trace"])
    return Run(plan, trace, scalars["next_check"], scalars["tuning_seconds"])
