"""Parameters for each experiment or group: from the model's text and the table to each command."""

import numpy as np
import pytest
from scipy import stats

import skm_infer
from skm_infer.codegen.priors import priors
from skm_infer.errors import InputError
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.reactions.writer import write_reactions
from skm_infer.formats.sbml.writer import export_warnings
from skm_infer.groups import Layout
from skm_infer.study.binding import bind

MODEL = """
0 -> X : make
species X = 0
start 0
observe X = X
param make[experiment] ~ lognormal(mu, tau)
param mu[strain] ~ normal(1, 0.5), tau ~ halfnormal(0.5)
"""
DATA = {
    "experiment": [10, 10, 2, 3],
    "Strain": ["K12", "", "B", "K12"],
    "time": [1, 2, 1, 1],
    "X": [3, 5, 1, 2],
}


def test_values_are_named_after_the_labels_in_the_table():
    study = bind(parse_reactions(MODEL), DATA)
    layout = Layout.of(priors(study.network), study.dataset)
    assert layout.names == ("make[2]", "make[3]", "make[10]", "mu[B]", "mu[K12]", "tau")
    assert layout.sources.tolist() == [[0, 3, 5], [1, 4, 5], [2, 4, 5]]
    assert layout.record()["make"]["prior"] == "lognormal(mu, tau)"
    assert not study.network.assumed


def test_each_snapshot_has_a_label_of_its_own():
    model = "0 -> X : k\nX -> 0 : 1\nspecies X = 0\nstart steady\nobserve X = X\nparam k[strain]"
    cells = bind(parse_reactions(model), {"strain": ["a", "b", "a"], "X": [1, 1, 2]}).dataset
    assert [each.labels["strain"] for each in cells.experiments] == ["a", "b", "a"]


def test_snapshots_that_share_a_label_are_said_not_to_share_its_parameter():
    model = "0 -> X : k\nX -> 0 : 1\nspecies X = 0\nstart steady\nparam k[experiment]"
    for labels, count in ("aba", 1), ("abc", 0):
        study = bind(parse_reactions(model), {"experiment": [*labels], "X": [1, 1, 2]})
        assert sum("k[batch]" in line for line in study.network.warnings) == count


def test_groups_are_written_back_and_their_loss_in_sbml_is_said():
    network = parse_reactions(MODEL + 'param "per cell"["plate id"]\nlet z = "per cell" [reported]')
    assert parse_reactions(write_reactions(network)) == network
    assert any("not one for each group, of make" in line for line in export_warnings(network))


@pytest.mark.parametrize(
    ("model", "changes", "words"),
    [
        (MODEL, {"Strain": ["K12", "B", "B", "B"]}, "'Strain' changes within experiment '10'"),
        (MODEL, {"Strain": ["K12", "", "", "B"]}, "has no 'Strain'"),
        (MODEL, {"Strain": None}, "no column 'strain'"),
        (MODEL, {"experiment": None, "Strain": ["B"] * 4, "time": [1, 2, 3, 4]}, "--group-by"),
        (MODEL.replace("e[experiment]", "e[strain]").replace("u[strain]", "u[experiment]"), {},
         "could use 'mu[3]' or 'mu[10]'"),
        (MODEL.replace(": make", ": make[experiment]"), {}, "Write make alone"),
    ],
)  # fmt: skip
def test_a_group_without_one_meaning_is_refused(model, changes, words):
    data = {name: column for name, column in (DATA | changes).items() if column is not None}
    with pytest.raises(InputError) as caught:
        bind(parse_reactions(model), data)
    assert words in str(caught.value)


def test_each_simulated_run_draws_its_own_parameters():
    def rates(runs, **values):
        flags = {"dynamics": "ode", "until": 1, "every": 1, "seed": 1}
        return skm_infer.simulate(MODEL, runs=runs, set=values, **flags)["X"].to_numpy()[1::2]

    drawn = rates(200, mu=1, tau=0.5)
    assert stats.kstest(np.log(drawn), stats.norm(1, 0.5).cdf).pvalue > 1e-3
    assert rates(3, mu=1, tau=0.5) == pytest.approx(drawn[:3])
    assert rates(3, make=4) == pytest.approx(4)
    with pytest.raises(InputError, match="no value for 'tau'"):
        rates(3, mu=1)


def test_loglik_needs_one_value_for_all_groups():
    found = skm_infer.log_likelihood(MODEL, DATA, set={"make": 2}, seed=1)
    assert found.loglik == pytest.approx(stats.poisson.logpmf([3, 2, 1, 2], 2).sum(), abs=1e-3)
    with pytest.raises(InputError, match="does not average over them"):
        skm_infer.log_likelihood(MODEL, DATA, seed=1)


GROUPED = "0 -> X : k\nX -> 0 : 0.5\nspecies X = 10\nobserve y ~ normal(X, 1)\n"


@pytest.mark.parametrize(
    ("lines", "table"),
    [
        ("", {"strain": ["p", "q"], "2020-03-01": [1, 3], "2020-03-02": [4, 6]}),
        ("start steady", {"day": ["p", "p", "q", "q"], "y": [1, 2, 3, 4]}),
    ],
)
def test_a_group_column_is_kept_in_every_layout(lines, table):
    column = next(iter(table))
    study = bind(parse_reactions(f"{GROUPED}param k[{column}] ~ lognormal(1, 1)\n{lines}"), table)
    assert {dict(each.labels)[column] for each in study.dataset.experiments} == {"p", "q"}


def test_a_start_for_each_experiment_must_be_set_to_simulate():
    model = "0 -> X : 5\nspecies X = 0\nparam t0[experiment] ~ uniform(-3, 0)\nstart t0"
    with pytest.raises(InputError, match="--set t0"):
        skm_infer.simulate(model, until=4, every=1, dynamics="ode", seed=1)


def test_a_new_experiment_is_forecast_once_in_each_counting_span():
    model = (
        "b: 0 -> X : k\nspecies X = 0\nstart 0\nobserve y ~ poisson(count(b, 7))\n"
        "param k[experiment] ~ lognormal(mu, 0.05), mu ~ normal(4.6, 0.05)"
    )
    table = {"experiment": list("aabb"), "time": [7, 14] * 2, "y": [700, 690, 710, 700]}
    run = skm_infer.fit(model, table, dynamics="ode", iterations=50, chains=2, seed=1, quiet=True)
    rows = skm_infer.predict(run, until=21, every=1, runs=20).table()
    assert list(rows.time[(rows.name == "y") & (rows.experiment == "(new)")]) == [7, 14, 21]
