"""Counts over spans and since the start, against sums of independent Poisson counts."""

import numpy as np
import pytest
from inference.driving import estimator_for, load, measure_likelihood
from scipy import stats

import skm_infer

MODEL = """
made: 0 -> X : k
species X = 0
param k = 3 ~ gamma(3, 1)
start 0
observe each = count(made)
observe span ~ poisson(count(made, 1.5) + 0.5)
observe all ~ poisson(total(made) + 0.5)
"""
TABLE = "time,each,span,all 1,2,,3 2,5,4, 3,1,, 4,4,6,10"


def exact_log_likelihood():
    """Given each row's count, that in its last half is binomial."""
    rows = (
        stats.poisson.logpmf([2, 5, 1, 4], 3).sum()
        + stats.poisson.logpmf([3, 10], [2.5, 12.5]).sum()
    )
    for value, half, whole in (4, 2, 5), (6, 1, 4):
        k = np.arange(half + 1)
        rows += np.log(stats.binom.pmf(k, half, 0.5) @ stats.poisson.pmf(value, k + whole + 0.5))
    return rows


@pytest.mark.parametrize(
    ("dynamics", "filter"),
    [("leap", "guided"), pytest.param("exact", "bridge", marks=pytest.mark.slow)],
)
def test_each_count_has_its_own_span(dynamics, filter):
    found = measure_likelihood(estimator_for(*load(MODEL, TABLE), dynamics, filter, 0.5), se=0.02)
    assert found.agrees(exact_log_likelihood())


@pytest.mark.slow
def test_the_master_equation_agrees(tmp_path):
    (tmp_path / "data.csv").write_text(TABLE.replace(" ", "\n"))
    found = skm_infer.log_likelihood(MODEL, tmp_path / "data.csv", filter="fsp", seed=1)
    assert found.loglik == pytest.approx(exact_log_likelihood(), abs=1e-3)
