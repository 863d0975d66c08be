"""Geometric bursts and random assignments, against the transition matrices written out."""

import math

import numpy as np
import pytest
from inference.driving import Measured, estimator_for, load, measure_likelihood, study_of
from inference.test_master_equation import equation_for, log_likelihood, paths_of
from scipy import linalg, stats

import skm_infer
from skm_infer.errors import InputError
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.reactions.writer import write_reactions
from skm_infer.simulation.run import simulate_paths

slow = pytest.mark.slow
MODEL = """
0 -> geometric(b) P : 2
P -> 0 : 0.3
species P = 20
param b = 4 ~ gamma(4, 1)
start 0
{}: P ~ binomial(P, 0.5)
observe y ~ normal(P, 2)
"""
TIMED, TRIGGERED = MODEL.format("at 1.5 every 1.5"), MODEL.format("at b - 2.5 every 1.5")
TABLE, TIMES, VALUES = "time,y 1,27 2,12 3,11", [1, 2, 3], [27, 12, 11]
DT = 0.5
COUNTS = np.arange(200)
GAINS = COUNTS - COUNTS[:, None]


def half_step(dynamics):
    """The matrix for a time of 0.5."""
    if dynamics == "exact":
        rates = 2 * stats.nbinom.pmf(GAINS, 1, 0.2) + np.diag(0.3 * COUNTS[1:], -1)
        return linalg.expm(DT * (rates - np.diag(2 + 0.3 * COUNTS)))
    made = sum(stats.poisson.pmf(n, 1) * stats.nbinom.pmf(GAINS, n, 0.2) for n in range(1, 25))
    if dynamics == "leap":
        lost = stats.poisson.pmf(-GAINS, 0.3 * DT * COUNTS[:, None])
    else:
        lost = stats.binom.pmf(COUNTS, COUNTS[:, None], math.exp(-0.3 * DT))
    return lost @ (made + math.exp(-1) * (GAINS == 0))


def exact_log_likelihood(dynamics):
    step, halving = half_step(dynamics), stats.binom.pmf(COUNTS, COUNTS[:, None], 0.5)
    mass, values = (COUNTS == 20) * 1.0, iter(VALUES)
    for k in range(1, 7):
        mass = mass @ step @ halving if k % 3 == 0 else mass @ step
        mass = mass * stats.norm.pdf(next(values), COUNTS, 2) if k % 2 == 0 else mass
    return math.log(mass.sum())


@pytest.mark.parametrize(
    ("model", "dynamics", "filter"),
    [
        (TIMED, "exact", "guided"),
        pytest.param(TIMED, "leap", "bridge", marks=slow),
        pytest.param(TIMED, "binomial", "guided", marks=slow),
        pytest.param(TRIGGERED, "exact", "bootstrap", marks=slow),
    ],
    ids=["exact", "leap", "binomial", "estimated times"],
)
def test_the_filters_are_unbiased(model, dynamics, filter):
    found = measure_likelihood(estimator_for(*load(model, TABLE), dynamics, filter, DT), se=0.015)
    assert found.agrees(exact_log_likelihood(dynamics))


@pytest.mark.parametrize(
    ("model", "dynamics"),
    [(TIMED, "exact"), pytest.param(TRIGGERED, "leap", marks=slow)],
    ids=["exact", "leap"],
)
def test_the_simulators_agree(model, dynamics):
    network = study_of(model, TABLE).network
    paths = simulate_paths(network, TIMES, dynamics=dynamics, dt=DT, runs=60_000, seed=1).states
    weights = stats.norm.pdf(VALUES, paths[..., 0], 2).prod(axis=1)
    assert Measured.log_mean(weights).agrees(exact_log_likelihood(dynamics))


@slow
@pytest.mark.parametrize("dynamics", ["cle", "lna", "leap"])
def test_the_approximations_agree_at_large_counts(dynamics):
    """After six lifetimes the law is negative binomial, and so it is after a division."""
    model = "0 -> geometric(b) P : 300\nP -> 0 : 1\nspecies P = 1500\nparam b = 5 ~ gamma(5, 1)\n"
    model += "start 0\nat 6: P ~ binomial(P, 0.1)\nobserve y ~ normal(P, 4)"
    counts = np.arange(400)
    exact = math.log(stats.nbinom.pmf(counts, 300, 1 / 1.5) @ stats.norm.pdf(160, counts, 4))
    estimator = estimator_for(*load(model, "time,y 6,160"), dynamics, "guided", 0.05)
    assert measure_likelihood(estimator, se=0.02).agrees(exact, 0.04)


@slow
def test_bursts_that_feed_back_and_set_off_draws():
    model = """
    made: A -> geometric(b / (1 + P / 10)) P + geometric(1 + sin(t)) Q : 0.3
    species A = 10, P = 5, Q = 1
    param b = 3 ~ gamma(2, 1)
    start 0
    when P > 12: P ~ binomial(P, 0.4), Q ~ poisson(Q)
    observe y ~ normal(P + Q, 2)
    """
    table = "time,y 1,12 2,17"
    paths = simulate_paths(
        study_of(model, table).network, [1, 2], dynamics="exact", runs=20_000, seed=1
    )
    weights = stats.norm.pdf([12, 17], paths.states[..., 1:].sum(axis=-1), 2).prod(axis=1)
    simulated = Measured.log_mean(weights)
    found = measure_likelihood(estimator_for(*load(model, table), "exact", "guided", DT), se=0.02)
    assert Measured(found.value, math.hypot(found.se, simulated.se)).agrees(simulated.value)


def test_the_master_equation_is_exact():
    assert log_likelihood(equation_for(TIMED, TABLE)) == pytest.approx(
        exact_log_likelihood("exact"), abs=2e-4
    )


def test_the_master_equation_draws_paths_through_bursts_and_divisions():
    """The mean of the first count, given all the data."""
    step, halving = half_step("exact"), stats.binom.pmf(COUNTS, COUNTS[:, None], 0.5)
    first, second, third = (stats.norm.pdf(y, COUNTS, 2) for y in VALUES)
    later = step @ halving @ step @ (second * (step @ step @ halving @ third))
    posterior = (step @ step)[20] * first * later
    counts = paths_of(equation_for(TIMED, TABLE), 1500)[:, 1, 0]
    found = Measured(counts.mean(), counts.std() / math.sqrt(len(counts)))
    assert found.agrees(posterior @ COUNTS / posterior.sum())


@slow
@pytest.mark.parametrize("filter", ["fsp", "guided"])
def test_bursts_at_rest_are_negative_binomial(filter):
    model = "0 -> geometric(b) P : 3\nP -> 0 : 1.2\nspecies P = 0\nparam b = 6 ~ gamma(6, 1)\n"
    model += "start steady\nobserve P = P"
    counts = [0, 7, 12, 31]
    found = skm_infer.log_likelihood(model, {"P": counts}, dynamics="exact", filter=filter, seed=1)
    exact = stats.nbinom.logpmf(counts, 3 / 1.2, 1 / 7).sum()
    assert Measured(found.loglik, found.se).agrees(exact, 1e-3)


def test_division_alone_is_binomial():
    model = (
        "species P = 40\nP -> 0 : 0\nstart 0\nat 30 every 30: P ~ binomial(P, 0.5)\nobserve P = P"
    )
    table = "time,P 30,22 60,9 90,5"
    found = measure_likelihood(estimator_for(*load(model, table), "exact", "guided", 30), se=0.02)
    assert found.agrees(stats.binom.logpmf([22, 9, 5], [40, 22, 9], 0.5).sum())


@slow
def test_two_species_that_burst_and_divide():
    """They are independent, so the likelihood is a product."""
    other = "0 -> geometric(b) Q : 2\nQ -> 0 : 0.3\nspecies Q = 20\nobserve z ~ normal(Q, 2)\n"
    both = other + TIMED.replace("0.5)", "0.5), Q ~ binomial(Q, 0.5)")
    equation = equation_for(both, "time,y,z 1,27,27 2,12,12 3,11,11")
    assert log_likelihood(equation) == pytest.approx(2 * exact_log_likelihood("exact"), abs=4e-4)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (TRIGGERED, "not a count drawn at a fixed time"),
        (TIMED + "at 3: P = P + 1", "may share its instant"),
        (TIMED.replace("geometric(b)", "geometric(b / (1 + P))"), "depends on what it changes"),
        (TIMED + "P -> P + Q : 1\nspecies Q = 0", "no data bear on"),
    ],
    ids=["estimated", "shared", "feedback", "bystander"],
)
def test_what_the_master_equation_leaves_to_particles(model, words):
    with pytest.raises(InputError, match=words):
        equation_for(model, TABLE)


def test_show_has_the_bursts_true_moments():
    functions = skm_infer.compile_model("A -> 2 B + geometric(b) B : 3\nparam b = 4")
    assert functions.drift([1, 0]).tolist() == [-3, 3 * 6]
    assert functions.diffusion([1, 0]).tolist() == [[3, -3 * 6], [-3 * 6, 3 * (36 + 20)]]
    network = parse_reactions(TIMED)
    assert parse_reactions(write_reactions(network)) == network
    assert "0 -> geometric(b) P" in str(skm_infer.parse_model(TIMED))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("geometric(b) P -> 0 : k", "made, but not used up"),
        ("0 <-> geometric(b) P : k, d", "made, but not used up"),
        ("0 -> poisson(b) P : k", r"geometric\(MEAN\)"),
        ("0 -> geometric(-1) P : k", "mean burst of 'P' is -1"),
        ("P -> 0 : k\nat 1: P ~ binomial(P)", "takes 2 arguments"),
        ("P -> 0 : k\nat 1: P ~ binomial(P, 2)", "the p of binomial"),
    ],
)
def test_refusals(line, words):
    with pytest.raises(InputError, match=words):
        parse_reactions(line)
