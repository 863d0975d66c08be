"""Each kind of move leaves the target invariant, even when the mixture behind it fits badly."""

import numpy as np
import pytest
from inference.chains import LEVELS, has_quantiles, run_chain
from inference.driving import estimator_for, load, stream
from scipy import stats

from skm_infer.mcmc.chain import Segment
from skm_infer.mcmc.hamiltonian import Hamiltonian
from skm_infer.mcmc.leapfrog import Metric
from skm_infer.mcmc.mixture import Mixture
from skm_infer.mcmc.proposal import Proposal

# The posterior is normal: (a, b) has prior N(0, I) and the data are linear in it.
MODEL = """
sde v = 0 : drift a, noise 1
param a = 0 ~ normal(0, 1), b = 0 ~ normal(0, 1)
start 0
observe y ~ normal(v + b, 0.7)
"""
TIMES, DATA = np.array([1.0, 2, 3]), np.array([2.1, 2.4, 4.5])
TABLE = "time,y 1,2.1 2,2.4 3,4.5"

MIXTURE = Mixture(
    weights=np.array([0.7, 0.3]),
    means=np.array([[0.3, 0.9], [1.6, -0.5]]),
    factors=np.array([[[0.5, 0], [0.3, 0.8]], [[0.9, 0], [-0.2, 0.5]]]),
    degrees=np.array([4, 7]),
)


WIENER = np.minimum.outer(TIMES, TIMES)


def posterior(direction, wandering=WIENER):
    design = np.column_stack([TIMES, np.ones(3)])
    weighted = np.linalg.solve(wandering + 0.7**2 * np.eye(3), design)
    covariance = np.linalg.inv(np.eye(2) + design.T @ weighted)
    mean = covariance @ weighted.T @ DATA
    return stats.norm(direction @ mean, np.sqrt(direction @ covariance @ direction))


@pytest.mark.parametrize("rho", [0, 0.9])
@pytest.mark.parametrize("kind", [0, 1, 2, None])
def test_a_noisy_chain_has_the_exact_posterior(kind, rho):
    estimator = estimator_for(*load(MODEL, TABLE), "cle", "bootstrap", 1, particles=5)
    chances = np.full(3, 1 / 3) if kind is None else np.eye(3)[kind]
    draws = run_chain(estimator, MIXTURE, chances, 150_000, rho).draws[:, :2]
    for direction in np.array([[1.0, 0], [0, 1], [1, 1]]):
        assert has_quantiles(draws @ direction, posterior(direction).ppf(LEVELS))
    wrong = posterior(direction).ppf(LEVELS) + 0.1 * posterior(direction).std()
    assert not has_quantiles(draws @ direction, wrong)


def test_experiments_refreshed_one_by_one_keep_the_exact_posterior():
    """Each of three experiments holds one of the rows, so the rows are independent."""
    table = "experiment,time,y 1,1,2.1 2,2,2.4 3,3,4.5"
    estimator = estimator_for(*load(MODEL, table), "cle", "bootstrap", 1, particles=3)
    draws = run_chain(estimator, MIXTURE, np.full(3, 1 / 3), 100_000, 0.99, refresh_every=2).draws
    for direction in np.eye(2):
        exact = posterior(direction, np.diag(TIMES))
        assert has_quantiles(draws[:, :2] @ direction, exact.ppf(LEVELS))
    assert not has_quantiles(draws[:, 1], exact.ppf(LEVELS) + 0.1 * exact.std())


@pytest.mark.parametrize("held_at", [None, np.ones(1)])
def test_hamiltonian_moves_are_exact_although_their_forces_are_not(held_at):
    """The Kalman filter takes these counts for normal. The exact posterior is a gamma."""
    model, dataset = load(
        "X -> 0 : 1\nspecies X = 50\nparam rate = 1 ~ gamma(1, 1)\nobserve y ~ poisson(rate)",
        "time,y 0,0 1,2 2,0",
    )
    estimator = estimator_for(model, dataset, "cle", "bootstrap", 1.0, 8)
    skewed = Metric(np.zeros(1), np.ones(1), np.array([-0.6]), np.eye(1))
    kernel = Hamiltonian(estimator, 0.9, step=0.6, metric=skewed, held_at=held_at)
    proposal = Proposal.of(Mixture.single(np.zeros(1), np.eye(1), 5), [1], [0.4])
    begun = kernel.begin(np.zeros(1), stream(1))
    draws = kernel.run(Segment(begun, proposal, 2000)).buffer.draws
    assert has_quantiles(np.exp(draws[:, 0]), stats.gamma(3, scale=1 / 4).ppf(LEVELS))
    assert not has_quantiles(np.exp(draws[:, 0]), stats.gamma(4, scale=1 / 4).ppf(LEVELS))

    paused = kernel.run(Segment(begun, proposal, 7, path_every=2)).chain
    assert np.array_equal(kernel.run(Segment(paused, proposal, 13)).buffer.draws, draws[7:20])


def test_the_mixtures_density_is_scipys_and_that_of_its_draws():
    points = MIXTURE.draw(np.random.default_rng(1), 50_000)
    parts = zip(MIXTURE.weights, MIXTURE.means, MIXTURE.factors, MIXTURE.degrees, strict=True)
    density = sum(w * stats.multivariate_t(m, f @ f.T, df).pdf(points) for w, m, f, df in parts)
    np.testing.assert_allclose(MIXTURE.log_density(points), np.log(density), rtol=1e-10)
    ratios = stats.multivariate_normal([0.5, 0.5], 0.5).pdf(points) / density
    assert abs(ratios.mean() - 1) < 4.5 * stats.sem(ratios)
