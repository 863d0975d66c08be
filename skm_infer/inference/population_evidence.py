"""The evidence of a hierarchical model, by importance sampling within importance sampling.

At each draw of the shared parameters, every unit's own are integrated out by a few draws of
their own. The product of those means is unbiased (Tran, Scharth, Pitt and Kohn 2014).
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from skm_infer.adaptation.base import Tuning
from skm_infer.adaptation.context import RunContext
from skm_infer.inference.evidence import judged, log_mean
from skm_infer.inference.outcome import Evidence
from skm_infer.likelihoods.base import Terms
from skm_infer.likelihoods.streams import Purpose
from skm_infer.mcmc.blocked import Blocked
from skm_infer.mcmc.mixture import Mixture

_DEGREES = 20  # of the t for the deviates: what it wastes is multiplied by the number of units
_PILOT = 24  # repeats, which show how many are needed
_VARIANCE = 0.7  # that the repeats should leave in a log weight
_BATCH, _FEWEST_BATCHES, _TASKS = 40, 4, 4
_SHARE, _UNNOTICED = 1 / 3, 2e9  # of the cost of sampling at most, or else these nanoseconds
_WANTED_ERROR = 0.1


def estimate_population_evidence(tuning: Tuning, iterations: int, context: RunContext) -> Evidence:
    """After so many `iterations` of all the chains."""
    kernel, generator = tuning.kernel, context.generator(Purpose.EVIDENCE)
    assert isinstance(kernel, Blocked)
    budget = max(_SHARE * iterations * kernel.cost, _UNNOTICED)
    kernel = replace(kernel, likelihood=kernel.likelihood.unbiased)
    mixture = tuning.proposal.mixture.leading(len(kernel.transport.hierarchy.shared))
    centre = tuning.sample.centre[None, : mixture.means.shape[1]]
    (pilot,) = _unit_weights(kernel, (centre, _PILOT, context.stream(Purpose.EVIDENCE, 0)))
    variance = sum(_PILOT * log_mean(unit)[1] ** 2 for unit in pilot.T)
    each = kernel.cost / 2 * max(variance / _VARIANCE, 1)
    batches = int(budget / (_BATCH * each))
    if batches < _FEWEST_BATCHES:
        why = "integrating out every experiment's own parameters would take longer than the fit did"
        return Evidence(None, None, f"{why}; a longer run may help")
    weights, repeats = np.zeros(0), max(math.ceil(variance / _VARIANCE), 1)
    for batch in range(1, batches + 1):
        context.report()
        points = mixture.draw(generator, _BATCH)
        tasks = [
            (some, repeats, context.stream(Purpose.EVIDENCE, batch, k))
            for k, some in enumerate(np.split(points, _TASKS))
        ]
        found = np.concatenate(context.workers.map(_unit_weights, kernel, tasks))
        totals = logsumexp(found, axis=1, b=1 / repeats).sum(axis=1)
        weights = np.append(weights, totals - mixture.log_density(points))
        if batch >= _FEWEST_BATCHES and log_mean(weights)[1] < _WANTED_ERROR:
            break
    return judged(weights)


def _unit_weights(kernel: Blocked, task: tuple[np.ndarray, int, np.ndarray]) -> np.ndarray:
    """(points, repeats, units) log weights, each with its share of the shared parameters' prior."""
    (points, repeats, stream), transport, likelihood = task, kernel.transport, kernel.likelihood
    hierarchy, generator, stream = transport.hierarchy, np.random.default_rng(stream), stream.copy()
    (units, size), terms = hierarchy.own.shape, Terms.of(likelihood)
    student = Mixture.single(np.zeros(size), np.eye(size), _DEGREES + size)
    weights = np.empty((len(points), repeats, units))
    with (
        likelihood.workspace(likelihood.new_auxiliary(stream), with_paths=False) as work,
        np.errstate(all="ignore"),
    ):
        for shared, rows in zip(points, weights, strict=True):
            normals = transport.given(shared)
            for row in rows:
                draws = student.draw(generator, units)
                point = transport.joined(shared, normals.values(kernel.deviates.values(draws)))
                terms.parameters[:], row[:] = hierarchy.by_unit(point)
                likelihood.routines.evaluate(work, terms, 0.0, stream)
                row += np.bincount(hierarchy.unit_of, terms.values[1]) - student.log_density(draws)
            rows += (normals.log_volume + kernel.deviates.log_volume) / units
    return np.where(np.isfinite(weights), weights, -np.inf)
