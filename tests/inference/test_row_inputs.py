"""Each measurement's own error bar, in the filters and in what follows a fit."""

import numpy as np
import pytest
from inference.cases import DT, FROM_SIX, like_flow, seen
from inference.driving import DYNAMICS, estimator_for, load, measure_likelihood, stream, values_of
from inference.test_master_equation import equation_for
from scipy import stats

BARS = like_flow(
    FROM_SIX + "input sd, n\nobserve y ~ normal(X, sd)\nobserve m ~ binomial(n, X / (X + 9))",
    "time,y,sd,m,n 1,8.5,0.7,, 1,3,6,2,3 1,,,11,20 2,,,, 3,14,9,, 3,9.2,1,,",
    noisy=[
        seen("y", lambda x, row: stats.norm(x[0], row["sd"])),
        seen("m", lambda x, row: stats.binom(row["n"], 1 - 9 / (np.maximum(x[0], 0) + 9))),
    ],
)


@pytest.mark.parametrize(
    ("dynamics", "filter"), list(zip(DYNAMICS, ("guided", "bridge", "bootstrap"), strict=True))
)
def test_filters_agree_with_the_lattice(dynamics, filter):
    estimator = estimator_for(*load(BARS.model, BARS.table), dynamics, filter, DT)
    assert measure_likelihood(estimator).agrees(BARS.answer(dynamics), BARS.error(dynamics))


def test_the_master_equation_agrees_with_the_lattice():
    equation = equation_for(BARS.model, BARS.table)
    (found,) = equation.estimates(values_of(equation.model)[None], stream(1)).values
    assert found == pytest.approx(BARS.answer("exact"), abs=BARS.error("exact"))


@pytest.mark.parametrize("filter", ["bridge", "guided"])
def test_proposals_weigh_replicates_by_their_error_bars(filter):
    """Two values with sds 0.3 and 0.4 say what their weighted mean does with sd 0.24."""
    model = FROM_SIX + "input sd\nobserve y ~ normal(X, sd)"
    spreads = []
    for table in ("1,8,0.3 1,9,0.4 2,6,0.24", "1,8.36,0.24 2,6,0.24"):
        estimator = estimator_for(*load(model, f"time,y,sd {table}"), "cle", filter, DT)
        points = np.tile(values_of(estimator.model), (20, 1))
        found = estimator.estimates(points, stream(1)).values
        spreads.append(found - found.mean())
    np.testing.assert_allclose(*spreads, atol=1e-5)
