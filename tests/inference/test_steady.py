"""`start steady` against stationary laws that are known, and identical experiments."""

import math
from dataclasses import replace

import numpy as np
import pytest
from inference.driving import Measured, fit, load, measure_likelihood, study_of, values_of
from inference.test_master_equation import immigration_death, log_likelihood, mean_of, paths_of
from scipy import integrate, stats

import skm_infer
from skm_infer.adaptation.interface import Monitor, Request, Threads
from skm_infer.codegen.relaxation import Conditions, Relaxation
from skm_infer.dynamics.base import Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.errors import InputError
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.reactions.writer import write_reactions
from skm_infer.formats.sbml.writer import write_sbml
from skm_infer.inference.loglik import estimate_likelihood
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.master.equation import project
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.schedule import build_schedule
from skm_infer.study.binding import bind

FLOW = """
0 -> X : arrive
X -> 0 : 0.5
param arrive = 10 ~ lognormal(2, 1)
species X = 0
start steady
"""
COUNTED = FLOW + "observe n = X\n"
TELEGRAPH = """
Off <-> On : on, 1.5
On -> On + M : 30
M -> 0 : 1
param on = 0.7 ~ lognormal(0, 1)
species Off = 1, On = 0, M = 0
start steady
"""
BISTABLE = "0 -> X @ k + hill(X, 50, 30, 4)\nX -> 0 : 1\nparam k = 10 ~ lognormal(2, 1)\n"
BISTABLE += "species X = 8\nstart steady\n"


def schedule_of(model, dataset, dynamics="exact", dt=math.inf):
    return build_schedule(model.structure, dataset, Target(DYNAMICS[dynamics], dt, 20.0))


def equation_for(model, table):
    model, dataset = load(model, table)
    return project(model, dataset, schedule_of(model, dataset.merged), values_of(model)[None])


def loglik(model, table, **settings):
    request = Request(seed=1, **settings)
    return estimate_likelihood(*load(model, table), request, 200, Threads(1), Monitor())


def test_a_telegraph_gene_rests_at_the_poisson_beta_law():
    counts = [0, 0, 3, 9, 9, 9, 26, 70]
    exact = sum(
        math.log(
            integrate.quad(
                lambda p, n=n: stats.poisson.pmf(n, 30 * p) * stats.beta.pdf(p, 0.7, 1.5),
                *(0, 1),
                epsabs=0,
            )[0]
        )
        for n in counts
    )
    equation = equation_for(TELEGRAPH + "observe n = M", "n " + " ".join(map(str, counts)))
    assert len(equation.schedule.copies) == 5
    assert log_likelihood(equation) == pytest.approx(exact, abs=2e-4)


def test_both_wells_are_weighed_however_slow_the_switch():
    x = np.arange(300)
    weights = np.cumprod([1, *((10 + 50 * x**4 / (30**4 + x**4)) / (x + 1))])
    exact = np.log(weights[[9, 55]] / weights.sum()).sum()
    found = log_likelihood(equation_for(BISTABLE + "observe n = X", "n 9 55"))
    assert found == pytest.approx(exact, abs=2e-4)


def test_a_relaxation_warns_that_it_sees_one_well():
    two, one = parse_reactions(BISTABLE), parse_reactions(TELEGRAPH)
    assert "near 56" in Relaxation(two).doubts(*rest_of(two))[0]
    assert not Relaxation(one).doubts(*rest_of(one))


def test_an_event_with_a_condition_shapes_the_law():
    """From 0 up to 3 and back to 0, at rates 1, 2 and 3: each state is held for 1 / rate."""
    model = "0 -> X @ k * (X + 1)\nwhen X > 2: X = 0\nparam k = 1 ~ lognormal(0, 1)\n"
    equation = equation_for(model + "species X = 0\nstart steady\nobserve n = X", "n 2")
    assert log_likelihood(equation) == pytest.approx(math.log(2 / 11), abs=1e-6)


def test_drawn_counts_lead_each_to_its_own_law():
    model = "A <-> B : k, 2\nparam k = 1 ~ lognormal(0, 1)\nspecies A ~ poisson(9), B = 0\n"
    equation = equation_for(model + "start steady\nobserve n = B", "n 5")
    assert log_likelihood(equation) == pytest.approx(stats.poisson.logpmf(5, 3), abs=2e-4)
    assert mean_of(paths_of(equation, 600)[:, 0, 0]).agrees(6)


def test_species_that_no_data_depend_on_are_at_rest_too():
    model = COUNTED + "X -> X + P : 2\nP -> 0 : 1\nspecies P = 0"
    # P is linear in the past of X, whose mean given X = 26 decays to 20 at the rate 0.5.
    assert mean_of(paths_of(equation_for(model, "n 26"), 600)[:, 0, 1]).agrees(40 + 2 * 6 / 1.5)


STIMULI = {
    "an input": ("input u", "arrive * u", "time,n,u 3,17,1 4,26,1"),
    "a switch at the first row": ("", "ifelse(t < 3, arrive, 30)", "time,n 3,17 4,26"),
    "an earlier switch": ("", "ifelse(t < 2, 1, arrive)", "time,n 3,17 4,26"),
    "an earlier event": ("at 2: X = 90", "arrive", "time,n 3,17 4,26"),
    "an event of estimated time": ("at arrive / 5: X = 90", "arrive", "time,n 3,17 4,26"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STIMULI)
def test_time_stands_still_until_the_first_row(name):
    line, rate, table = STIMULI[name]
    found = loglik(COUNTED.replace(": arrive", f": {rate}") + line, table, dynamics="exact")
    later = immigration_death(26, 17, 1, 30 if "first row" in name else 10, 0.5)
    assert Measured(found.loglik, found.se).agrees(stats.poisson.logpmf(17, 20) + later, 0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dynamics", "filter"),
    [("lna", "guided"), ("cle", "bridge"), ("leap", "bootstrap"), ("exact", "guided")],
)
def test_every_filter_relaxes_to_the_stationary_law(dynamics, filter):
    model, dataset = load(FLOW + "observe y ~ normal(X, 6)", "y 15 26")
    schedule = schedule_of(model, dataset, dynamics, 0.05)
    x = np.arange(80)[:, None]
    exact = np.log(stats.poisson.pmf(x.T, 20) @ stats.norm.pdf([15, 26], x, 6)).sum()
    found = measure_likelihood(ParticleFilter.about(model, schedule, values_of(model), filter, 32))
    assert found.agrees(exact, 0.002 if dynamics == "exact" else 0.05)


def test_firings_are_counted_from_the_first_row():
    model = FLOW.replace("0 -> X", "made: 0 -> X") + "observe y = total(made)"
    found = loglik(model, "time,y 0, 1,8")
    assert Measured(found.loglik, found.se).agrees(stats.poisson.logpmf(8, 10))
    with pytest.raises(InputError, match="counting begins at this row"):
        load(model, "time,y 0,3 1,8")


def test_the_kalman_filter_and_its_gradient_count_each_identical_experiment():
    model, dataset = load(FLOW + "observe y ~ poisson(X)", "y 15 26 15 15")
    whole, merged = (
        KalmanFilter(model, schedule_of(model, each, "cle", 1))
        for each in (dataset, dataset.merged)
    )
    point = np.array([8.0])
    assert merged.cost < whole.cost
    assert merged.log_likelihoods(point[None]) == pytest.approx(whole.log_likelihoods(point[None]))
    assert merged.gradient(point) == pytest.approx(whole.gradient(point))


def test_a_fit_to_snapshots_has_the_conjugate_posterior_and_resumes():
    counts = np.random.default_rng(1).poisson(20, 400)
    model = COUNTED.replace("lognormal(2, 1)", "gamma(2, 0.2)")
    model, dataset = load(model, "n " + " ".join(map(str, counts)))
    begun = fit(model, dataset, jobs=1, iterations=200)
    outcome = fit(model, dataset, jobs=1, iterations=400, resume=begun.checkpoint)
    exact = stats.gamma(2 + counts.sum(), scale=1 / (0.2 + 2 * len(counts)))
    assert outcome.settings["filter"] == "fsp" and not outcome.warnings
    assert np.array_equal(outcome.draws[:, :200], begun.draws)
    assert Measured(outcome.draws.mean(), exact.std() / math.sqrt(400)).agrees(exact.mean())
    assert [paths.states[0, 0, 0, 0] for paths in outcome.paths] == counts.tolist()


@pytest.mark.parametrize("filter", ["fsp", pytest.param("guided", marks=pytest.mark.slow)])
def test_a_relaxation_that_is_too_short_is_lengthened(filter, monkeypatch):
    def too_short(initialise, context):
        found = initialise(replace(context, relaxation=20.0))
        return replace(found, surrogate=replace(found.surrogate, relaxation=1.0))

    monkeypatch.setattr("skm_infer.inference.tuning.with_relaxation", too_short)
    model, dataset = load(FLOW + "observe y ~ normal(X, 6)", "y 15 26")
    outcome = fit(model, dataset, jobs=1, iterations=100, dynamics="exact", filter=filter)
    assert outcome.likelihood.schedule.target.relaxation > 12
    assert not any("rest" in warning for warning in outcome.warnings)


def rest_of(network):
    conditions = Conditions(np.array([p.value for p in network.parameters]), 0.0, np.zeros(0))
    return Relaxation(network).rest(conditions), conditions


@pytest.mark.parametrize(
    ("model", "rate"),
    [
        ("0 -> X : 1e-3\nX -> 0 : 1e-5\nspecies X = 100", 1e-5),
        ("A <-> B : 1e4, 1e4\nB <-> C : 0.02, 0.01\nspecies A = 100, B = 0, C = 0", 0.02),
        ("S + I -> 2 I : 0.003\nI -> S : 1\nspecies S = 999, I = 1", 2),
        ("sde z = 0 : drift 6 - 3 * z, noise 1", 3),
    ],
)
def test_the_relaxation_follows_the_slowest_decay(model, rate):
    assert 6 < rest_of(parse_reactions(model))[0].time * rate < 25


@pytest.mark.parametrize(
    "model", ["0 -> X : k", "0 -> X : k\nX -> 0 @ k", "0 -> Y : k\nY -> X : 1\nspecies Y = 0"]
)
def test_a_model_that_never_rests_is_refused(model):
    model += "\nparam k = 1 ~ lognormal(0, 1)\nspecies X = 5\nstart steady\nobserve n = X"
    with pytest.raises(InputError, match="'X' keeps growing"):
        skm_infer.simulate(model, until=1, seed=1)
    with pytest.raises(InputError, match="'X' keeps growing"):
        loglik(model, "n 4")


def test_the_innovation_scheme_refuses_it():
    with pytest.raises(InputError, match="cannot bridge the long relaxation"):
        fit(*load(COUNTED, "n 20"), sampler="mis")


def test_the_master_equation_refuses_what_can_die_out():
    model = "S + I -> 2 I : k\nI -> S : 1\nparam k = 0.1 ~ lognormal(0, 1)\n"
    model += "species S = 29, I = 1\nstart steady\nobserve n = I\n"
    with pytest.raises(InputError, match="'I' can die out"):
        equation_for(model, "n 20")
    assert load(model + "S -> I : 0.01", "n 20")[0].lattice.obstacle is None


@pytest.mark.parametrize("dynamics", ["exact", pytest.param("lna", marks=pytest.mark.slow), "ode"])
def test_simulations_begin_at_rest(dynamics):
    model = FLOW.replace(": arrive", ": ifelse(t < 0, arrive, 0)") + "at 0: X = X + 100"
    runs = 1 if dynamics == "ode" else 500
    x = skm_infer.simulate(model, until=0, runs=runs, seed=1, dynamics=dynamics)["X"].to_numpy()
    assert mean_of(x).agrees(120) and (runs == 1 or mean_of((x - 120) ** 2).agrees(20))


def test_the_line_is_written_and_exported(tmp_path):
    network = parse_reactions(COUNTED)
    assert network.is_steady and parse_reactions(write_reactions(network)) == network
    (path := tmp_path / "model.xml").write_text(write_sbml(network))
    assert "start steady" in str(skm_infer.load_model(path))
    assert not parse_reactions(COUNTED + "param steady = 3").is_steady
    with pytest.raises(InputError, match="takes no time"):
        parse_reactions(COUNTED.replace("steady", "steady - 3"))


@pytest.mark.parametrize(
    ("table", "names"),
    [
        ("n 4 7 4", ["1", "2", "3"]),
        ("size,n 9,4 8,7", ["1", "2"]),
        ("experiment,n 5,4 3,7", ["3", "5"]),
        ("experiment,n 5,4 3,7 5,4", ["3, 1", "5, 1", "5, 2"]),
        ("time,n 0,4 1,7", [""]),
    ],
)
def test_without_a_time_each_row_is_a_cell(table, names):
    assert [each.name for each in study_of(COUNTED, table).dataset.experiments] == names


def test_a_table_of_one_column_is_read_as_it_stands(tmp_path):
    (path := tmp_path / "cells.csv").write_text("n\n<3\n5\n")
    assert len(bind(parse_reactions(COUNTED), path).dataset.experiments) == 2
    with pytest.raises(InputError, match=r"The columns are 'm'\."):
        study_of(COUNTED, "m 4 5")


def test_a_stimulus_that_some_first_rows_come_after_is_warned_of():
    table = "experiment,time,n 1,0,20 2,5,40"
    assert not study_of(COUNTED, table).network.warnings
    assert "empty row" in study_of(COUNTED + "at 0: X = 90", table).network.warnings[0]
