"""What a noisy filter learns: tilts, nodes at which to resample, and shares of its particles."""

from dataclasses import replace

import numpy as np
import pytest
from inference import lattice
from inference.cases import CASES, DT
from inference.chains import chain_mean, run_chain
from inference.driving import estimator_for, load, measure_likelihood, read_rows, stream, values_of

from skm_infer.adaptation.training import trained
from skm_infer.mcmc.mixture import Mixture

CASE = CASES["two experiments"]


def uneven(model, dynamics, filter):
    estimator = estimator_for(*load(model, CASE.table), dynamics, filter, DT, particles=16)
    nodes, states = len(estimator.schedule.nodes), estimator.model.structure.states
    return replace(
        estimator,
        shares=np.resize([0.5, 3, 1, 1, 0.5], nodes),
        appointed=np.resize([False, False, True], nodes),
        tilts=np.resize([0.2, -0.1, -0.2], (nodes, states)),
        by_stretches=True,
    )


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
    allotted = trained(even, points[:32], stream(1))
    assert allotted.sizes_with(32).argmax() == counts.index(16)
    assert allotted.cost < 1.15 * even.cost
    variances = [each.estimates(points, stream(2)).values.var() for each in (allotted, even)]
    assert variances[0] < 0.7 * variances[1]


@pytest.mark.parametrize("error", [0, 0.7])
def test_training_mends_a_guide_and_leaves_a_perfect_one_alone(error):
    values = np.random.default_rng(2).normal(0, 2, 40)
    model, dataset = load(
        "sde X = 0 : drift -a * X, noise 1\nparam a = 0.3 ~ lognormal(-1, 1)\n"
        "observe y ~ normal(X, 2)",
        "time,y " + " ".join(f"{t},{y:.2f}" for t, y in enumerate(values)),
    )
    perfect = estimator_for(model, dataset, "cle", "guided", 0.5, 8)
    wrong = replace(perfect, tilts=np.full((len(values), 1), float(error)))
    mended = trained(wrong, np.tile(values_of(model), (256, 1)), stream(1))
    assert np.abs(mended.tilts[2:]).mean() <= error / 5


def test_stretches_and_appointed_nodes_keep_a_long_series_correlated():
    generator, x, rows = np.random.default_rng(1), 300, []
    for step in range(1, 401):
        x += generator.poisson(60 * generator.gamma(0.25, 4)) - generator.binomial(x, 0.2)
        rows += [f"{step},{x + generator.normal(0, 60):.0f}"] * (step % 4 == 0)
    model, dataset = load(
        "0 -> X : a [noise 2]\nX -> 0 : 0.223\nspecies X = 300\nstart 0\n"
        "param a = 60 ~ lognormal(4, 1)\nobserve y ~ normal(X, 60)",
        "time,y " + " ".join(rows),
    )
    points = np.tile(values_of(model), (600, 1))
    plain = estimator_for(model, dataset, "binomial", "guided", 1, 16)
    learned = trained(plain, points[:32], stream(1))
    both = replace(learned, by_stretches=True), replace(learned, appointed=None)
    linked = [each.estimates(points, stream(2), np.full(len(points), 0.9)) for each in both]
    jitters = [np.diff(each.values).var() for each in linked]
    assert jitters[0] < 0.5 * jitters[1]
