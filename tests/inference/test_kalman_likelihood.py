"""The Kalman filter as a likelihood: its lanes, when it is chosen, and what is said of it."""

import numpy as np
import pytest
from inference.driving import fit, load, stream
from inference.test_hierarchies import DOSED, DRIFTS

from skm_infer.adaptation.context import RunContext
from skm_infer.adaptation.interface import Monitor, Request, Threads
from skm_infer.dynamics.base import Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.errors import InputError
from skm_infer.inference.loglik import estimate_likelihood
from skm_infer.inference.run import settle_target
from skm_infer.inference.tuning import Stage, Tuner
from skm_infer.likelihoods.base import Terms
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.kalman_likelihood import KalmanLikelihood
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.traced.kalman import StrictBelief

OUTLYING = """
sde x = 0 : drift a, noise 1
start 0
observe y ~ laplace(x, 0.3)
param a = 0 ~ normal(0, 2)
"""


def ragged_doses():
    """Twelve experiments on three grids, one of which needs two blocks. Some cells are empty."""
    rng = np.random.default_rng(1)
    grids = [[0.5, 1, 1.5]] * 5 + [[0.5, 1], [0.25, 1, 1.5]] + [[0.5, 1, 1.5]] * 5
    rows = [
        f"{e},{t},{'' if (e + k) % 7 == 3 and k else rng.uniform(7, 100)}"
        for e, grid in enumerate(grids)
        for k, t in enumerate(grid)
    ]
    model, dataset = load(DOSED, "experiment,time,y " + " ".join(rows))
    context = RunContext(model, dataset, Request(0), Threads(1), Monitor(), 0)
    schedule, names = context.schedule(Target(DYNAMICS["lna"], 0.25)), context.layout.names
    point = rng.uniform(0.1, 0.4, len(names))
    particles = ParticleFilter.about(model, schedule, point, "bootstrap", 8)
    return KalmanLikelihood.beside(particles), point, names


def test_experiments_that_share_a_block_have_the_terms_that_they_would_alone():
    likelihood, point, _ = ragged_doses()
    terms = Terms.of(likelihood)
    terms.parameters[:], terms.kept[::2] = point, 1
    with likelihood.workspace(np.zeros(0), with_paths=False) as work:
        likelihood.routines.evaluate(work, terms, 0.0, stream(1))
    (alone,) = KalmanFilter(likelihood.model, likelihood.schedule).terms(point[None])[1]
    assert np.where(terms.kept, *terms.values) == pytest.approx(alone, rel=1e-4)


def test_no_rate_makes_anything_of_a_species_that_is_absent():
    likelihood, point, names = ragged_doses()
    points = np.tile(np.where([name.startswith("t0") for name in names], 9, point), (2, 1))
    points[1, names.index("k")] = 1e9
    slow, fast = likelihood.estimates(points, stream(1)).values
    assert fast == pytest.approx(slow)


@pytest.mark.parametrize(("reading", "is_possible"), [(7.3, False), (8, True), (20.3, True)])
def test_a_start_is_marked_down_if_the_data_pin_a_fraction_of_a_molecule(reading, is_possible):
    model, dataset = load(DOSED, f"experiment,time,y 1,1,{reading} 2,1,{reading}")
    context = RunContext(model, dataset, Request(0), Threads(1), Monitor(), 0)
    values = {"t0": 0.5, "sigma": 0.001, "dose": 0.01, "k": 1}
    point = np.array([[values[name.partition("[")[0]] for name in context.layout.names]])
    schedule = context.schedule(Target(DYNAMICS["lna"], 0.25))
    plain, strict = (
        KalmanFilter(model, schedule, kind).log_likelihoods(point) for kind in (None, StrictBelief)
    )
    assert strict == pytest.approx(plain, abs=0.1) if is_possible else strict < plain - 1000


@pytest.mark.slow
def test_a_large_linear_population_takes_it_unasked_once_particles_have_vouched_for_it():
    rng, times = np.random.default_rng(1), np.arange(1, 801)
    y = rng.normal(rng.normal(size=(16, 1)), 0.5, (16, 800)).cumsum(1) + rng.normal(size=(16, 800))
    rows = [f"{e},0,{times[k]},{value:.2f}" for (e, k), value in np.ndenumerate(y)]
    model, dataset = load(DRIFTS, "experiment,strain,time,y " + " ".join(rows))
    tuning = settle_target(model, dataset, Request(1), Threads(1), Monitor())
    assert tuning.choice.likelihood.settings["filter"] == "kalman"
    assert any("against the guided filter" in line for line in tuning.checked)
    assert not tuning.warnings

    outlying = DRIFTS.replace("y ~ normal(", "y ~ student_t(3, ")
    model, dataset = load(outlying, "experiment,strain,time,y " + " ".join(rows))
    context = RunContext(model, dataset, Request(1), Threads(1), Monitor(), 1)
    tuning = Tuner.begin(context).run_to(Stage.IMPORTANCE, context).tuning
    assert tuning.choice.likelihood.settings["filter"] != "kalman"


@pytest.mark.slow
def test_a_shift_that_it_causes_is_a_warning():
    rows = "time,y 1,1.1 2,1.9 3,3.0 4,4.1 5,15"
    outcome = fit(*load(OUTLYING, rows), filter="kalman", jobs=1, iterations=200)
    assert any("Gaussian approximation" in warning for warning in outcome.warnings)


def test_asking_for_it_is_the_stated_reason_for_a_diffusion():
    model, dataset = load(OUTLYING, "time,y 1,1")
    tuning = settle_target(model, dataset, Request(1, filter="kalman"), Threads(1), Monitor())
    assert "needs a diffusion" in tuning.reasons["dynamics"]


@pytest.mark.parametrize("settings", [{"dynamics": "exact"}, {"particles": 8}, {"sampler": "mis"}])
def test_settings_that_it_cannot_obey_are_refused(settings):
    with pytest.raises(InputError, match="--filter kalman"):
        fit(*load(OUTLYING, "time,y 1,1"), filter="kalman", **settings)


def test_loglik_refuses_it():
    request = Request(1, filter="kalman")
    with pytest.raises(InputError, match="up to a constant"):
        estimate_likelihood(*load(OUTLYING, "time,y 1,1"), request, 1, Threads(1), Monitor())
