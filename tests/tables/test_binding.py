import math

import numpy as np
import pytest

from skm_infer.formats.model_file import read_model
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.tables.options import TableOptions
from skm_infer.network.checks import check
from skm_infer.network.model import Law, symbol
from skm_infer.study.binding import bind

DECAY = "decay: X -> 0 : k\n"
SIR = "infection: S + I -> 2 I : b\nI -> R : g\n"
EXACT = "observe S = S\nobserve I = I\nobserve R = R\n"
KNOWN = "species S = 9, I = 1, R = 0\n"
NAN = math.nan


@pytest.fixture
def study(saved):
    def make(model, table, *columns, **options):
        path = saved(table.replace(" ", "\n"))
        made = bind(parse_reactions(model), path, TableOptions(**options), columns)
        check(made.network)
        return made

    return make


def initials(made):
    return {species.name: species.initial for species in made.network.species}


def values(made, experiment=0):
    return made.dataset.experiments[experiment].values


def test_a_bare_list_gets_every_default(study):
    made = study(DECAY, "time,x 2,100 3,60 4,20")
    k, sd = made.network.parameters
    assert (k.value, k.prior) == (None, Law("lognormal", (0, 10)))
    assert (sd.name, sd.value, sd.prior.family) == ("sd_X", 8.25, "truncated halfnormal")
    assert list(map(float, sd.prior.arguments)) == [33, 0.5, np.inf]
    fractional = study(DECAY, "time,x 2,100 3,60.5 4,20").network.parameters[1]
    assert fractional.prior == Law("halfnormal", (33,))
    assert initials(made) == {"X": Law("normal", (100, symbol("sd_X")))}
    assert made.dataset.experiments[0].start == 2
    np.testing.assert_array_equal(values(made), [[NAN], [60], [20]])


def test_the_assumed_statements_make_the_same_model(study):
    table = "time,X 2,100 3,60 4,20"
    made = study(DECAY, table)
    statements = [line.split(": ")[-1].replace(" with ", "\n") for line in made.network.assumed]
    written = study(DECAY + "\n".join(statements), table).network
    assert written.assumed == () and written.start == 2
    assert (written.species, written.observations) == (
        made.network.species,
        made.network.observations,
    )
    assert set(written.parameters) == set(made.network.parameters)


def test_columns_add_to_the_observations(study, refusal):
    model = SIR + KNOWN + "param sd_sick = 1\nobserve S ~ normal(S, sd_sick)"
    table = "time,S,sick,R 1,9,1,0 2,8,2,0"
    made = study(model, table, "sick=2*I")
    assert made.dataset.columns == ("S", "sick")
    noise = Law("normal", (2 * symbol("I"), symbol("sd_sick_2")))
    assert made.network.observations[1].distribution == noise
    assert "columns not used: 'R'" in made.network.assumed
    assert "`observe` line" in refusal(study, model, table, "S=I")
    assert "another --column" in refusal(study, model, table, "sick=I", "sick=R")
    assert study(SIR + KNOWN, table, "R=I").dataset.columns == ("S", "R")


@pytest.mark.parametrize(
    ("noise", "seen", "family", "arguments"),
    [
        ("normal(2 * X + 4, 6)", 24, "normal", (10, 3)),
        ("normal(X, X / 10)", 50, "normal", (50, 5)),
        ("student_t(4, X, 1)", 5, "normal", (5, math.sqrt(2))),
        ("student_t(1, X, 3)", 5, "student_t", (1, 5, 3)),
        ("lognormal(log(2 * X), 0.5)", 20, "lognormal", (math.log(10), 0.5)),
        ("lognormal(log(X + 1), 0.5)", 20, "normal", (19, 10)),
        ("poisson(X)", 0, "normal", (0, 1)),
        ("poisson(X / 2)", 8, "normal", (16, 6)),
        ("negbinomial(X, 3)", 2, "normal", (2, math.sqrt(6))),
        ("binomial(X, 0.75)", 3, "normal", (4, 4 / 3)),
        ("binomial(2, X / 100)", 1, "normal", (50, 50 * math.sqrt(0.5))),
    ],
)
def test_a_noisy_first_row_gives_a_distribution(study, noise, seen, family, arguments):
    made = study(f"{DECAY}observe y ~ {noise}", f"time,y 0,{seen} 1,1")
    assert initials(made)["X"].family == family
    assert [float(a) for a in initials(made)["X"].arguments] == pytest.approx(arguments)
    np.testing.assert_array_equal(values(made), [[NAN], [1]])


def test_only_one_replicate_is_used_up(study):
    made = study(DECAY + "observe X ~ normal(X, 2)", "time,X 0,12 0,9 0,10")
    assert initials(made)["X"] == Law("normal", (10, 2))
    np.testing.assert_array_equal(values(made), [[9], [NAN], [12]])


def test_correlated_columns_give_their_marginals(study):
    made = study("X -> Y : k\nobserve (a, b) ~ mvnormal([X, Y], [[4, 1], [1, 9]])", "t,a,b 0,5,6")
    assert [initial.arguments for initial in initials(made).values()] == [(5, 2), (6, 3)]
    assert any("correlation" in warning for warning in made.network.warnings)


def test_exact_combinations_are_solved(study):
    model = SIR + "species R = r0\nobserve all = S + I + R\nobserve gap = 0.1 * (S - I)"
    made, r0 = study(model, "time,all,gap 0,10,0.8"), symbol("r0")
    assert initials(made) == {"S": 9 - r0 / 2, "I": 1 - r0 / 2, "R": r0}
    np.testing.assert_array_equal(values(made), [[10, 0.8]])


def test_first_values_that_differ_become_hidden_inputs(study):
    model = "X -> Y : k * dose\ninput dose\nobserve X = X\nobserve Y ~ normal(Y, 2)"
    made = study(model, "experiment,time,X,Y,dose b,3,7,1,2 a,0,9,4,1 a,1,8,2, a,2,8,2,5")
    first, second = made.dataset.experiments
    assert made.network.inputs == ("dose", "first(X)", "first(Y)")
    assert initials(made) == {
        "X": symbol("first(X)"),
        "Y": Law("normal", (symbol("first(Y)"), 2)),
    }
    assert first.inputs.tolist() == [[1, 9, 4], [1, 9, 4], [5, 9, 4]]
    assert (second.start, second.inputs.tolist(), second.lines.tolist()) == (3, [[2, 7, 1]], [2])


def test_inputs_in_long_format_and_as_the_grouping(study):
    model = DECAY + "input dose, heat\nspecies X = dose * heat\nobserve X ~ poisson(X)"
    table = "dose,t,variable,value 2,0,X,5 2,0,heat,20 2,1,X,4 3,0,heat,30 3,1,X,2"
    first, second = study(model, table, group_by="dose").dataset.experiments
    assert (first.inputs.tolist(), second.inputs.tolist()) == ([[2, 20]] * 2, [[3, 30]] * 2)


@pytest.mark.parametrize(
    ("model", "table", "words"),
    [
        (SIR, "time,S,I 0,9,1", "`species R = 100`"),
        (DECAY + "start 0", "time,X 1,5", "comes after the start"),
        (DECAY, "experiment,time,X a,0,5 b,0,NA b,1,3", "experiment 'b' (line 3)"),
        (DECAY + "observe y ~ normal(X^2, 1)", "time,y 0,4", "does not determine it"),
        (DECAY + "observe y ~ normal(X, cv * X)", "time,y 0,0", "does not determine it"),
        (DECAY + "at 0: X = X + 5", "time,X 0,8", "before any event"),
        (DECAY + "start 2", "time,X 3,4 1,5", "line 3, column 'time': the first time, 1,"),
        (DECAY, "time,Z 0,1", "--column NAME=X"),
        (DECAY + "observe cases = X", "time,casse 0,1", "Did you mean 'casse'"),
        (DECAY + "input u", "time,X 0,1", "takes as an input"),
        ("X -> 0 : u\ninput u", "time,X,u 0,1, 1,1,2", "line 2, column 'u'"),
        ("X -> 0 : u\ninput u", "time,X,u 0,1,2 0,1,3", "3 here and 2 on line 2"),
        (DECAY + "observe X ~ poisson(X)", "t,X 0,1 1,-1", "line 3, column 'X': -1 is negative"),
        (DECAY + "observe X ~ negbinomial(X, 2)", "t,X 0,1 1,2.5", "2.5 is not a whole number"),
        (DECAY + "observe X ~ lognormal(log(X), 1)", "t,X 0,1 1,0", "line 3, column 'X': 0 is"),
        (DECAY + "param n = 5\nobserve X ~ binomial(n, X / 9)", "t,X 0,1 1,6", "6 is above 5"),
        (DECAY + "input n\nobserve X ~ binomial(n, X / 9)", "t,X,n 0,6,7 1,6,4", "line 3"),
        (DECAY + "observe X = X", "t,X 0,1 1,-1", "line 3, column 'X': -1 is negative"),
        (DECAY + "observe X = X", "t,X 0,3 1,2 1,1", "2 here and 1 on line 4"),
        (SIR + KNOWN + EXACT, "t,S,I,R 0,9,2,0", "line 2, column 'I': 'I' is exactly 2"),
        (SIR + KNOWN + "observe y = S * I", "t,y 0,8", "makes it 9"),
        (SIR + EXACT, "t,S,I,R 0,9,1,0 1,7,2,2",
         "S + I + R is 11 here, but the reactions conserve it at 10"),
        (SIR + KNOWN + EXACT + "start 0", "t,S,I,R 1,7,,1 2,7,1,1", "line 3, column 'S' and 'I'"),
        (SIR + EXACT + "observe N = S + I + R", "t,S,I,R,N 0,9,1,0, 1,,,,11", "N is 11 here"),
        (SIR + EXACT + "observe y = S + 2 * I", "t,S,I,R,y 0,9,1,0,12", "S + 2 I - y is -1"),
        (SIR + "species I = 5, R = 0\nobserve y = S + I", "t,y 0,3", "'S' negative: -2"),
        (SIR + KNOWN + "observe y ~ poisson(p * count(infection))", "t,y 7,3 14,5", "`start 0`"),
        (SIR + KNOWN + "observe y = count(infection)", "t,y 1,3 2,5", "line 2, column 'y'"),
        (SIR + KNOWN + "observe S ~ poisson(S)\nobserve I ~ poisson(I)",
         "t,name,value 0,S,9 0,I,0.5", "line 3, column 'I'"),
    ],
)  # fmt: skip
def test_data_that_the_model_cannot_produce(study, refusal, model, table, words):
    assert words in refusal(study, model, table)


@pytest.mark.parametrize(
    ("model", "table"),
    [
        (SIR + KNOWN + EXACT + "at 0.5: S = S + 5", "t,S,I,R 0,9,1,0 1,12,2,1"),
        (SIR + KNOWN + EXACT + "at 0: I = 4", "t,S,I,R 0,9,4,0 1,8,4,1"),
        (SIR + "species S ~ poisson(9), I = 1, R = 0\n" + EXACT, "t,S,I,R 0,12,1,0 1,9,3,1"),
        (SIR + KNOWN + EXACT, "t,S,I,R 0,9,1,0 0,9,,0 1,,, 2,7.1,2.2,0.7"),
        (SIR + KNOWN + "observe y = I - S", "t,y 0,-8 1,-6"),
        (SIR + KNOWN + EXACT + "observe y = count(infection)", "t,S,I,R,y 0,9,1,0,0 1,7,3,0,2"),
        (DECAY + "param k = 1\nobserve X = X", "t,X 0,3 1,5"),
    ],
)
def test_data_that_are_left_to_the_filters(study, model, table):
    assert len(values(study(model, table))) == table.count(" ")


@pytest.mark.parametrize(
    ("model", "table", "words"),
    [
        (DECAY + "species X = 5", "t,X 0,NA 1,NA", "the posterior is the prior"),
        (DECAY, "t,X 0,5", "keep their priors"),
        (DECAY + "species X = 5\nstart 0", "t,X 1,4", "single row"),
        (DECAY + "species X = 5\nobserve y ~ normal(count(decay), 1)", "t,y 0,2 1,1", "start -1"),
    ],
)
def test_doubtful_data_get_a_warning(study, model, table, words):
    assert any(words in warning for warning in study(model, table).network.warnings)


def test_the_reference_tables_bind_to_their_models(shared):
    for model in (shared / "reference").glob("*.rxn"):
        table = np.loadtxt(model.with_suffix(".csv"), delimiter=",", skiprows=1)
        (experiment,) = bind(read_model(model), model.with_suffix(".csv")).dataset.experiments
        np.testing.assert_array_equal(np.c_[experiment.times, experiment.values], table)


def test_public_tables_read_unedited(shared):
    def bound(name, column, **options):
        network = parse_reactions(f"{DECAY}observe {column} ~ poisson(X)")
        return bind(network, shared / "corpus/data" / name, TableOptions(**options))

    assert bound("bsflu.csv", "B").dataset.experiments[0].times.tolist() == list(range(1, 15))
    assert values(bound("parus.csv", "pop"))[1:3, 0].tolist() == [258, 185]
    assert "--group-by Water,Nitrogen,Block" in bound("aphids.csv", "Aphids").network.warnings[0]
    plots = bound("aphids.csv", "Aphids", group_by="Water,Nitrogen,Block").dataset.experiments
    assert [len(plot.times) for plot in plots] == [7] * 27
