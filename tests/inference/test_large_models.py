"""A model too large to unroll, all of whose states matter. It is linear, so the answer is known."""

import numpy as np
import pytest
from inference.driving import FILTERS, estimator_for, load, measure_likelihood
from scipy import stats

from skm_infer.codegen import frame

SIZE = frame._LARGEST_UNROLLED + 1
RING = "".join(
    f"sde v{i} = {i % 3} : drift k * (v{(i + 1) % SIZE} - v{i}), noise 0.5\n" for i in range(SIZE)
)
MODEL = (
    f"{RING}param k = 0.8 ~ gamma(2, 2)\nstart 0\nobserve first = v0\n"
    f"observe odd ~ normal({' + '.join(f'v{i}' for i in range(1, SIZE, 2))} - {SIZE // 2}, 1.5)"
)
DATA = np.array([[0.9, 1.5], [np.nan, -1], [1.2, 0.5]])
TABLE = "time,first,odd 1,0.9,1.5 2,,-1 3,1.2,0.5"


def kalman_log_likelihood(dt, sd=0):
    identity = np.eye(SIZE)
    step = identity + 0.8 * dt * (np.roll(identity, 1, axis=1) - identity)
    seen, noise = np.array([identity[0], np.arange(SIZE) % 2]), np.array([sd**2, 1.5**2])
    mean, covariance, total = np.arange(SIZE) % 3.0, 0 * identity, 0.0
    for row in DATA + np.array([0, SIZE // 2]):
        for _ in range(round(1 / dt)):
            mean, covariance = step @ mean, step @ covariance @ step.T + 0.5**2 * dt * identity
        present = np.isfinite(row)
        slopes = seen[present]
        spread = slopes @ covariance @ slopes.T + np.diag(noise[present])
        total += stats.multivariate_normal.logpdf(row[present], slopes @ mean, spread)
        gain = covariance @ slopes.T @ np.linalg.inv(spread)
        mean = mean + gain @ (row[present] - slopes @ mean)
        covariance = covariance - gain @ spread @ gain.T
    return total


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", ["cle", "leap"])
@pytest.mark.parametrize("filter", FILTERS)
def test_the_likelihood_is_the_kalman_filters(dynamics, filter):
    measured = measure_likelihood(estimator_for(*load(MODEL, TABLE), dynamics, filter, 0.5))
    assert measured.agrees(kalman_log_likelihood(0.5))
    assert not measured.agrees(kalman_log_likelihood(1))


@pytest.mark.slow
def test_and_so_it_is_where_some_steps_twist_only_the_diagonal():
    """With no exact column. The last step before a row is tight, and the first are loose."""
    model = MODEL.replace("first = v0", "first ~ normal(v0, 0.2)")
    measured = measure_likelihood(estimator_for(*load(model, TABLE), "cle", "guided", 0.25))
    assert measured.agrees(kalman_log_likelihood(0.25, 0.2))
    assert not measured.agrees(kalman_log_likelihood(1, 0.2))
