"""A chain's paths follow the smoothing distribution, however few its particles are."""

import numpy as np
import pytest
from inference import lattice
from inference.cases import CASES, DT
from inference.chains import chain_mean, run_chain
from inference.driving import DYNAMICS, FILTERS, estimator_for, load, read_rows

from skm_infer.mcmc.mixture import Mixture

# A prior so narrow that the lattice need not be averaged over it.
_PRIOR = "lognormal(0, 1)", "lognormal(log(0.5), 1e-5)"


def sampled_paths(case, dynamics, filter):
    """(draws, start and data times, states), in the order that the model declares them."""
    model, dataset = load(case.model.replace(*_PRIOR), case.table)
    estimator = estimator_for(model, dataset, dynamics, filter, DT, particles=6)
    mixture = Mixture.single(np.log([0.5]), np.array([[1e-10]]), 10)
    paths = run_chain(estimator, mixture, [1, 0, 0], 20_000, rho=0.5, path_every=1).paths
    return paths[:, estimator.schedule.reported][..., model.structure.positions]


def assert_smoothed(draws, case, rows, dynamics, time, coordinate):
    for power in (1, 2):
        exact = lattice.smoothed_mean(
            case.process, rows, dynamics, DT, time, lambda x, power=power: x[coordinate] ** power
        )
        assert chain_mean(draws**power).agrees(exact, case.error(dynamics) * exact), (time, power)


@pytest.mark.parametrize(
    "dynamics", ["leap", *(pytest.param(d, marks=pytest.mark.slow) for d in ("cle", "exact"))]
)
@pytest.mark.parametrize(
    "name", ["a start from poisson", "timed events", "two experiments", "a triggered event"]
)
def test_paths_match_the_lattice_smoother(name, dynamics):
    case = CASES[name]
    paths = np.stack([sampled_paths(case, dynamics, filter)[..., 0] for filter in FILTERS])
    rows = read_rows(case.table)
    for column in (-1, -2, -3):  # the last experiment's rows
        own = [row for row in rows if row.get("experiment") == rows[-1].get("experiment")]
        for draws in paths[..., column]:
            assert_smoothed(draws, case, own, dynamics, own[column]["time"], 0)


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", DYNAMICS[1:])
def test_hidden_species_and_counts_match_too(dynamics):
    case = CASES["an empty row closes the window"]
    paths, rows = sampled_paths(case, dynamics, "guided"), read_rows(case.table)
    for time, coordinate in [(1, 0), (2, 0), (2, 1), (3, 1)]:
        assert_smoothed(paths[:, time, coordinate], case, rows, dynamics, time, coordinate)


def test_the_filtering_distribution_would_not_pass():
    case = CASES["a start from poisson"]
    rows = read_rows(case.table)[:1]
    filtered = lattice.smoothed_mean(case.process, rows, "leap", DT, 0, lambda x: x[0])
    assert not chain_mean(sampled_paths(case, "leap", "guided")[:, 0, 0]).agrees(filtered)
