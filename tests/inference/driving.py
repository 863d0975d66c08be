"""Short ways to run the inference core, and to compare what it gives with an exact answer."""

import csv
import math
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np

from skm_infer.adaptation.interface import Monitor, Request, Threads
from skm_infer.codegen.calling import aligned_zeros
from skm_infer.codegen.compiler import compile_network
from skm_infer.dynamics import registry
from skm_infer.dynamics.base import Target
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.inference.run import sample
from skm_infer.likelihoods.base import Terms
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.schedule import build_schedule
from skm_infer.study.binding import bind

DYNAMICS = ("cle", "leap", "exact")
FILTERS = ("bootstrap", "bridge", "guided")

STANDARD_ERRORS = 4.5  # among a thousand honest comparisons, one suite in 150 has one further out


def read_rows(table):
    """The rows of a CSV text in which white space ends a line. Empty cells are NaN."""
    rows = csv.DictReader(table.split())
    return [{name: float(cell or "nan") for name, cell in row.items()} for row in rows]


def study_of(model, table):
    rows = read_rows(table)
    return bind(parse_reactions(model), {name: [row[name] for row in rows] for name in rows[0]})


_compiled = cache(compile_network)


def load(model, table):
    """The compiled model and its dataset. Tables that share a model share its kernels."""
    study = study_of(model, table)
    return _compiled(study.network), study.dataset


def values_of(model):
    return np.array([prior.value for prior in model.priors], dtype=float)


def estimator_for(model, dataset, dynamics, filter, dt, particles=13):
    if refusal := registry.DYNAMICS[dynamics].refusal(model):
        raise refusal
    schedule = build_schedule(model.structure, dataset, Target(registry.DYNAMICS[dynamics], dt))
    approximation = KalmanFilter(model, schedule)
    find = approximation.smoothed if filter == "guided" else approximation.filtered
    return ParticleFilter(model, schedule, find(values_of(model)), filter, particles)


def normals_for(estimator, seed):
    innovations = aligned_zeros(estimator.innovation_shape, np.float32)
    innovations[:] = np.random.default_rng(seed).standard_normal(innovations.shape)
    return innovations


def run_filter(estimator, innovations, point=None):
    """One log estimate on given innovations, and the particles at each node."""
    terms = Terms.of(estimator)
    terms.parameters[:] = values_of(estimator.model) if point is None else point
    with estimator.workspace(innovations, with_paths=True) as work:
        estimate = estimator.routines.evaluate(work, terms, 1.0, stream(1))
        return estimate, SimpleNamespace(states=work.states[1])


def stream(seed):
    return np.random.SeedSequence(seed).generate_state(1, np.uint64)


def fit(model, dataset, *, jobs=2, monitor=None, resume=None, seed=1, **settings):
    request = Request(seed=seed, **settings)
    return sample(model, dataset, request, Threads(jobs), monitor or Monitor(), resume)


@dataclass(frozen=True)
class Measured:
    """A Monte Carlo result and its standard error."""

    value: float
    se: float

    @classmethod
    def log_mean(cls, weights, log_scale=0.0):
        se = weights.std() / weights.mean() / math.sqrt(len(weights))
        return cls(log_scale + math.log(weights.mean()), se)

    def agrees(self, exact, error=0.0):
        """`error` bounds that of the exact answer itself."""
        return abs(self.value - exact) <= STANDARD_ERRORS * self.se + error + 1e-6


def measure_likelihood(estimator, se=0.008):
    """The log of the mean estimate. A first batch, which is then discarded, sets the repeats."""

    def batch(repeats, seed):
        points = np.tile(values_of(estimator.model), (repeats, 1))
        found = estimator.estimates(points, stream(seed))
        assert found.broken == 0, "some weights were not numbers"
        assert np.isfinite(found.values).any(), "every particle died"
        return Measured.log_mean(np.exp(found.values - found.values.max()), found.values.max())

    fewest = max(26_000 // estimator.particles, 400)
    repeats = fewest * (batch(fewest, 1).se / se) ** 2
    measured = batch(int(np.clip(repeats, 1.5 * fewest, 100 * fewest)), 2)
    assert measured.se < 4 * se, "too noisy to show a bias"
    return measured
