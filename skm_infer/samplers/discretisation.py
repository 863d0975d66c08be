"""Chooses the dynamics and the step, and measures what the step does to the posterior."""

from dataclasses import dataclass, replace

import numpy as np

from skm_infer.codegen.compiled import CompiledModel
from skm_infer.dataset import Dataset
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.errors import InputError
from skm_infer.likelihoods.kalman import KalmanFilter, Reference
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.schedule import Schedule, most_steps, start_refusal
from skm_infer.mcmc.priors import Priors
from skm_infer.samplers.batches import SECOND, Bench
from skm_infer.samplers.named import build_schedule

LARGEST_SHIFT = 0.2  # of a posterior median, in sds, when the step is halved
MOST_HALVINGS = 8
ONLY_PACES = "it only paces the proposals: the exact dynamics have no step"

_SMALLEST_CLE_COUNT = 10
_MOST_EXACT_JUMPS = 4000  # in one path through all the data


def first_step(dataset: Dataset) -> float:
    """A quarter of the usual gap between data times."""
    gaps = np.concatenate([np.diff(np.unique([e.start, *e.times])) for e in dataset.experiments])
    return float(f"{max(np.median(gaps), gaps.mean() / 4) / 4:.12g}") if len(gaps) else 1.0


def can_halve(model: CompiledModel, schedule: Schedule) -> bool:
    return 2 * schedule.steps.sum() <= most_steps(model.structure) / 4


def halved(schedule: Schedule) -> float:
    """Half the longest step taken, which is less than dt where the data are closer than that."""
    return min(schedule.dt, float(schedule.nodes["dt"].max()) or schedule.dt) / 2


def depends_on_step(model: CompiledModel, dynamics: str) -> bool:
    return dynamics != "exact" or model.structure.varies_between_jumps


def allowed_dynamics(model: CompiledModel, dataset: Dataset, given: str | None) -> list[str]:
    """Those that the model and data permit. Raises if the given one, or every one, is refused."""
    fractional = _fractional_count(model, dataset)
    refusals = {
        name: DYNAMICS[name].refusal(model)
        or start_refusal(model.structure, dataset, whole=name != "cle")
        or (None if name == "cle" else fractional)
        for name in ((given,) if given else DYNAMICS)
    }
    allowed = [name for name, refusal in refusals.items() if refusal is None]
    if not allowed:
        raise next(refusal for refusal in refusals.values() if refusal)
    return allowed


def rank_dynamics(
    model: CompiledModel, schedule: Schedule, reference: Reference, allowed: list[str]
) -> list[tuple[str, str]]:
    """The dynamics to try, each with the reason for it. Later ones are cheaper and rougher."""
    structure = model.structure
    if len(allowed) == 1:
        return [(allowed[0], "the model and data allow no other")]
    counted = structure.is_species & structure.is_active & structure.changes.any(axis=1)
    points = np.setdiff1d(np.arange(schedule.points - 1), schedule.nodes["first_point"])
    low = np.quantile(reference.states[points][:, counted], 0.05, axis=0).min(initial=np.inf)
    if low >= _SMALLEST_CLE_COUNT and "cle" in allowed:
        return [("cle", f"the counts that matter are seldom below {_SMALLEST_CLE_COUNT}")]

    jumps = ParticleFilter(model, schedule, reference, "bridge", 1).expected_jumps.sum()
    why = (
        f"some counts fall below {_SMALLEST_CLE_COUNT}"
        if "cle" in allowed
        else "the CLE is ruled out"
    )
    if structure.noisy_variables:
        return [("leap", f"{why}, and the sde states need steps in any case")]
    if jumps > max(_MOST_EXACT_JUMPS, schedule.steps.sum()):
        return [("leap", f"{why}, and about {jumps:,.0f} jumps a path are too many to follow")]
    return [
        ("exact", f"{why}, and a path has only about {jumps:,.0f} jumps"),
        ("leap", f"{why}, and the exact dynamics were too noisy in a pilot run"),
    ]


def step_for_guide(
    model: CompiledModel, dataset: Dataset, schedule: Schedule, reference: Reference
) -> float:
    """Under the exact dynamics a step only renews the guide, so a few jumps a step is enough."""
    jumps = ParticleFilter(model, schedule, reference, "bridge", 1).expected_jumps.sum()
    dt, steps = schedule.dt, schedule.steps.sum()
    fastest = (reference.hazards @ np.abs(model.structure.changes.T)) / (reference.states + 1)
    longest = min(first_step(dataset), 1 / max(np.quantile(fastest.max(axis=1), 0.9), 1e-300))
    while jumps < 2 * steps and 2 * dt <= longest * (1 + 1e-9):
        dt, steps = 2 * dt, steps / 2
    return dt


@dataclass(frozen=True)
class Shift:
    """How far halving the step moves the most sensitive parameter's median."""

    parameter: int
    sds: float

    @property
    def is_large(self) -> bool:
        return self.sds > LARGEST_SHIFT


def measure_shift(
    estimator: ParticleFilter, dataset: Dataset, draws: np.ndarray, bench: Bench
) -> Shift:
    """From posterior draws (draws, parameters) on the sampling scale.

    To first order, a small change in the log-likelihood moves a parameter by its covariance
    with that change. The Kalman filter gives the change without noise but only approximately,
    so its figure is used where the particle filter's own agrees with it.
    """
    model, coarse = estimator.model, estimator.schedule
    fine = build_schedule(model.structure, dataset, coarse.dynamics.name, halved(coarse))
    count = int(np.clip(0.5 * SECOND / estimator.cost, 100, 200))
    chosen = draws[np.linspace(0, len(draws) - 1, count).astype(int)]
    points = Priors(model.priors).natural(chosen)
    centre = Priors(model.priors).natural(central(draws))
    approximations = KalmanFilter(model, coarse), KalmanFilter(model, fine)
    reference = approximations[1].reference_for(estimator.filter, centre)
    finer = replace(estimator, schedule=fine, reference=reference)

    estimated = [
        bench.estimate(each, points, "checking the step", index).values
        for index, each in enumerate((estimator, finer))
    ]
    measured, error = _covariances(chosen, *estimated)
    predicted, _ = _covariances(chosen, *(a.log_likelihoods(points) for a in approximations))
    certain = np.maximum(np.abs(measured) - 2 * error, 0)
    sizes = np.where(np.abs(predicted - measured) < 2.5 * error, np.abs(predicted), certain)
    return Shift(int(sizes.argmax()), float(sizes.max()))


def central(draws: np.ndarray) -> np.ndarray:
    """The draw nearest the medians. Unlike they, it is sure to lie in the posterior's bulk."""
    ranks = draws.argsort(axis=0).argsort(axis=0) / len(draws)
    return draws[((ranks - 0.5) ** 2).sum(axis=1).argmin()]


def _covariances(
    draws: np.ndarray, coarse: np.ndarray, fine: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of each standardised parameter with the change, and their standard errors."""
    usable = np.isfinite(coarse) & np.isfinite(fine)
    if usable.sum() < 20:
        return np.zeros(draws.shape[1]), np.full(draws.shape[1], np.inf)
    change, scores = fine[usable] - coarse[usable], draws[usable]
    change, scores = (np.clip(x, *np.quantile(x, [0.02, 0.98], axis=0)) for x in (change, scores))
    scores = (scores - scores.mean(axis=0)) / np.maximum(scores.std(axis=0), 1e-300)
    products = scores * (change - change.mean())[:, None]
    return products.mean(axis=0), products.std(axis=0) / np.sqrt(len(change)) + 1e-9


def _fractional_count(model: CompiledModel, dataset: Dataset) -> InputError | None:
    """Why exact data rule out the dynamics that count whole molecules, if they do."""
    structure, weights = model.structure, model.structure.exact_weights
    is_whole = structure.changes.any(axis=1)
    sums = weights.any(axis=1) & ~weights[:, ~is_whole].any(axis=1) & (weights % 1 == 0).all(axis=1)
    for experiment in dataset.experiments:
        for row, column in np.argwhere((experiment.values % 1 > 0) & sums):
            return InputError(
                f"{experiment.values[row, column]:g} is not a whole number, but it is observed "
                "without error and the leap and exact dynamics count whole molecules",
                "Give the column noise, as in 'observe y ~ normal(y, sd)', or use --dynamics cle.",
                dataset.cell(int(experiment.lines[row]), [column]),
            )
    return None
