"""Parameters for each group, and priors with estimated arguments, against exact posteriors."""

import numpy as np
import pytest
from inference.chains import LEVELS, chain_mean, has_quantiles
from inference.driving import Measured, fit, load, stream
from inference.test_repeatability import Recorder, assert_same
from scipy import stats
from scipy.special import logsumexp

from skm_infer.adaptation.context import RunContext
from skm_infer.adaptation.interface import Monitor, Request, Threads
from skm_infer.adaptation.population import initialise_population
from skm_infer.dynamics.base import Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.errors import InputError
from skm_infer.likelihoods.base import Terms
from skm_infer.likelihoods.master.equation import project
from skm_infer.mcmc.transport import Collapsed

DRIFTS = """
sde x = 0 : drift a, noise 0.5
start 0
observe y ~ normal(x + shift, 1)
param a[experiment] ~ normal(mu, tau), shift[strain] ~ normal(0, 1)
param mu ~ normal(0, 2), tau ~ halfnormal(1)
"""
BIRTHS = """
0 -> X : rate
species X = 0
start 0
observe X = X
param rate[experiment] = 2 ~ gamma(3, b), b = 1 ~ gamma(2, 2)
"""
COUNTS = np.array([2, 11, 5, 0, 7])  # by time 2
COUNTED = "experiment,time,X " + " ".join(f"{e},2,{n}" for e, n in enumerate(COUNTS, 1))
GRID = np.linspace(0, 8, 2001)[1:] - 0.002

DOSED = """
0 -> P : k * M
species P = 0, M = 0
start 0
at t0: M = 200 * dose
observe y ~ lognormal(log(P + 7), sigma)
param t0[experiment] ~ lognormal(0, 0.5), sigma ~ halfnormal(0.1)
param dose[experiment] ~ lognormal(0, 0.5), k ~ lognormal(0, 0.5)
"""
ONSETS = np.array([0.49, 0.76, 0.99, 1.1, 1.49, 0.6])  # some are just before a row

CELL, TIME = np.repeat(np.arange(8), 3), np.tile([1.0, 2, 3], 8)


def drift_table(spread):
    rng = np.random.default_rng(1)
    y = ((1 + spread * rng.normal(size=8))[CELL] * TIME + CELL % 2 + rng.normal(size=24)).round(2)
    rows = (f"{e + 1},{e % 2},{t},{value}" for e, t, value in zip(CELL, TIME, y, strict=True))
    return y, "experiment,strain,time,y " + " ".join(rows)


def dosed_table():
    rng, times = np.random.default_rng(1), np.arange(1, 9) / 4
    counts = rng.poisson(200 * (times - ONSETS[:, None]).clip(0, 0.25)).cumsum(axis=1)
    y = (counts + 7) * rng.lognormal(0, 0.02, counts.shape)
    return "experiment,time,y " + " ".join(f"{e},{times[k]},{x}" for (e, k), x in np.ndenumerate(y))


def on_grid(log_posterior):
    """The weights of `GRID`, the quantiles at `LEVELS`, and the log evidence."""
    total = logsumexp(log_posterior)
    weights = np.exp(log_posterior - total)
    quantiles = np.interp(LEVELS, weights.cumsum() - weights / 2, GRID)
    return weights, quantiles, total + np.log(GRID[1] - GRID[0])


def has_evidence(outcome, exact):
    return Measured(outcome.evidence.value, outcome.evidence.se).agrees(exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spread", "settings"),
    [
        (0, {"dynamics": "cle", "dt": 1.0, "filter": "bootstrap", "particles": 16}),
        (1, {"dynamics": "ode"}),
        (1, {"dynamics": "cle", "dt": 1.0, "filter": "kalman"}),
    ],
    ids=["a funnel and a noisy filter", "a wide spread and the ODE", "the Kalman filter"],
)
def test_a_linear_population_has_its_gaussian_posterior(spread, settings):
    y, table = drift_table(spread)
    same, alike = (np.equal.outer(labels, labels) for labels in (CELL, CELL % 2))
    wander = 0.25 * same * np.minimum.outer(TIME, TIME) * (settings["dynamics"] != "ode")
    slopes = np.outer(TIME, TIME) * (4 + same * GRID[:, None, None] ** 2)
    covariances = slopes + alike + wander + np.eye(len(y))
    solved = np.linalg.solve(covariances, y)
    log_likelihood = -(solved @ y + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2
    weights, quantiles, evidence = on_grid(log_likelihood + stats.halfnorm.logpdf(GRID))
    means = {
        "mu": 4 * solved @ TIME,
        "a[1]": 4 * solved @ TIME + GRID**2 * (solved @ (TIME * (CELL == 0))),
        "shift[1]": solved @ (CELL % 2),
    }

    outcome = fit(*load(DRIFTS, table), jobs=1, iterations=600, **settings)
    draws = dict(zip(outcome.names, np.moveaxis(outcome.draws, -1, 0), strict=True))
    assert has_quantiles(draws["tau"], quantiles)
    assert all(chain_mean(draws[name]).agrees(weights @ mean) for name, mean in means.items())
    assert outcome.evidence.value is None or has_evidence(outcome, evidence)


def gamma_poisson():
    """`on_grid` for b, given `COUNTS`."""
    terms = stats.nbinom.logpmf(COUNTS[:, None], 3, GRID / (GRID + 2)).sum(axis=0)
    return on_grid(terms + stats.gamma.logpdf(GRID, 2, scale=0.5))


def test_births_at_rates_of_their_own_have_the_gamma_poisson_posterior():
    weights, quantiles, evidence = gamma_poisson()
    outcome = fit(*load(BIRTHS, COUNTED), jobs=1, target_ess=400)
    assert outcome.settings["filter"] == "fsp"
    assert outcome.names == (*(f"rate[{e}]" for e in range(1, 6)), "b")
    assert has_quantiles(outcome.draws[..., -1], quantiles)
    assert chain_mean(outcome.draws[..., 1]).agrees(weights @ ((3 + COUNTS[1]) / (GRID + 2)))
    assert has_evidence(outcome, evidence)
    assert [paths.states[0, 0, -1, 0] for paths in outcome.paths] == COUNTS.tolist()


@pytest.mark.slow
def test_a_bound_may_be_estimated_in_a_model_without_groups():
    model = BIRTHS.replace("[experiment] = 2 ~ gamma(3, b)", " ~ uniform(0, b)")
    outcome = fit(*load(model, "time,X 2,5"), jobs=1, iterations=600)
    reached = stats.gamma.logcdf(2 * GRID, 6) - np.log(2 * GRID)
    _, quantiles, _ = on_grid(reached + stats.gamma.logpdf(GRID, 2, scale=0.5))
    assert (outcome.draws[..., 0] < outcome.draws[..., 1]).all()
    assert has_quantiles(outcome.draws[..., 1], quantiles)


def test_a_model_may_have_no_shared_parameter():
    model = BIRTHS.replace("b), b = 1 ~ gamma(2, 2)", "1)")
    outcome = fit(*load(model, COUNTED), jobs=1, chains=2, iterations=200)
    assert has_quantiles(outcome.draws[..., 1], stats.gamma.ppf(LEVELS, 3 + COUNTS[1], scale=1 / 3))


def test_the_start_finds_event_times_beside_cliffs_and_a_ridge_that_crosses_them():
    model, dataset = load(DOSED, dosed_table())
    context = RunContext(model, dataset, Request(0), Threads(1), Monitor(), 0)
    tuning = initialise_population(context)
    natural = Collapsed(tuning.transport).natural(tuning.sample.points)
    names = context.layout.names
    onsets = natural[:, [name.startswith("t0") for name in names]].mean(axis=0)
    assert onsets == pytest.approx(ONSETS, abs=0.1)  # 3 sds
    # Only the product of k and the doses matters, so its sd comes from their seven priors.
    assert np.log(natural[:, names.index("k")]).std() == pytest.approx(0.5 / 7**0.5, rel=0.2)


def test_each_experiment_has_its_own_term_and_an_impossible_one_spoils_no_other():
    model, dataset = load(BIRTHS, COUNTED)
    context = RunContext(model, dataset, Request(0), Threads(1), Monitor(), 0)
    schedule = context.schedule(Target(DYNAMICS["exact"], np.inf))
    point = np.array([1.0, 4, 2, 0.5, 3, 1])
    equation = project(model, dataset, schedule, point[None])
    terms, point[1] = Terms.of(equation), 0
    terms.parameters[:] = point
    with equation.workspace(np.zeros(0), with_paths=False) as work:
        equation.routines.evaluate(work, terms, 0.0, stream(1))
    assert terms.values[1] == pytest.approx(stats.poisson.logpmf(COUNTS, 2 * point[:5]), abs=1e-3)


@pytest.mark.slow
def test_a_hierarchical_run_has_the_same_draws_on_threads_and_after_a_resume():
    def run(**settings):
        return fit(*load(BIRTHS, COUNTED), chains=2, iterations=120, **settings)

    recorder = Recorder()
    whole = run(jobs=1, monitor=recorder)
    in_tuning = sum(b"Trace" not in each["tree"].item() for each in recorder.checkpoints)
    assert_same(whole, run(jobs=2, resume=recorder.checkpoints[in_tuning - 2]))
    shorter = fit(*load(BIRTHS, COUNTED), chains=2, iterations=45, jobs=1)
    assert_same(whole, run(jobs=1, resume=shorter.checkpoint))


@pytest.mark.parametrize("settings", [{"sampler": "mis"}, {"moves": "walk"}])
def test_other_samplers_are_refused(settings):
    with pytest.raises(InputError, match="blocked sampler"):
        fit(*load(BIRTHS, COUNTED), **settings)


def test_a_spread_that_may_be_negative_is_refused():
    model, _ = load(DRIFTS.replace("halfnormal(1)", "normal(0, 1)"), drift_table(0)[1])
    with pytest.raises(InputError, match="'a' impossible arguments"):
        assert model.priors
