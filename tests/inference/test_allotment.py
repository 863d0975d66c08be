"""Particles that are shared out unevenly among the rows."""

from dataclasses import replace

import numpy as np
import pytest
from inference import lattice
from inference.cases import CASES, DT
from inference.chains import chain_mean, run_chain
from inference.driving import estimator_for, load, measure_likelihood, read_rows, stream, values_of

from skm_infer.mcmc.mixture import Mixture

CASE = CASES["two experiments"]


def uneven(model, dynamics, filter):
    estimator = estimator_for(*load(model, CASE.table), dynamics, filter, DT, particles=16)
    return replace(estimator, shares=np.resize([0.5, 3, 1, 1, 0.5], len(estimator.schedule.nodes)))


@pytest.mark.parametrize(("dynamics", "filter"), [("leap", "guided"), ("exact", "bridge")])
def test_the_estimate_stays_unbiased(dynamics, filter):
    exact = lattice.log_likelihood(CASE.process, read_rows(CASE.table), dynamics, DT)
    assert measure_likelihood(uneven(CASE.model, dynamics, filter)).agrees(exact)


def test_paths_follow_the_smoothing_distribution():
    narrow = CASE.model.replace("lognormal(0, 1)", "lognormal(log(0.5), 1e-5)")
    estimator, rows = uneven(narrow, "leap", "bootstrap"), read_rows(CASE.table)
    mixture = Mixture.single(np.log([0.5]), np.array([[1e-10]]), 10)
    paths = run_chain(estimator, mixture, [1, 0, 0], 20_000, rho=0.5, path_every=1).paths
    own = [row for row in rows if row["experiment"] == rows[-1]["experiment"]]
    for back in (-1, -2, -3):
        exact = lattice.smoothed_mean(
            CASE.process, own, "leap", DT, own[back]["time"], lambda x: x[0]
        )
        assert chain_mean(paths[:, estimator.schedule.reported[back], 0]).agrees(exact)


def test_they_go_where_the_data_surprise():
    counts = [*[5] * 20, 16, *[5] * 9]
    model, dataset = load(
        "0 -> X : a\nX -> 0 : 2\nspecies X = 5\nparam a = 10 ~ lognormal(2, 1)\n"
        "observe y ~ normal(X, 3)",
        "time,y " + " ".join(f"{t},{y}" for t, y in enumerate(counts)),
    )
    even = estimator_for(model, dataset, "leap", "bootstrap", 0.25, 32)
    points = np.tile(values_of(model), (1000, 1))
    allotted = even.allotted(points[:32], stream(1))
    assert allotted.sizes_with(32).argmax() == counts.index(16)
    assert allotted.cost < 1.15 * even.cost
    variances = [each.estimates(points, stream(2)).values.var() for each in (allotted, even)]
    assert variances[0] < 0.7 * variances[1]
