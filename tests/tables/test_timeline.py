"""Dates, starts and lists of times, from the reaction file to the bound study and to `simulate`."""

import pytest

import skm_infer
from skm_infer.codegen.compiler import compile_network
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.reactions.writer import write_reactions
from skm_infer.study.binding import bind

MODEL = "0 -> X : 1\nspecies X = 0\nobserve y ~ normal(X, 1)\n"
DATED = {"date": ["2021-03-08", "2021-03-15", "2021-03-22"], "y": [1, 2, 3]}
NUMBERED = {"time": [0, 7, 14], "y": [1, 2, 3]}


def study(lines, table=DATED):
    return bind(parse_reactions(MODEL + lines), table)


@pytest.mark.parametrize(
    "lines",
    [
        "at 2021-03-12: X = 0",
        "at 2021-03-10 + 2: X = 0",
        "let shut = 2021-03-12\nat shut: X = 0",
        "param shut = 2021-02-28 + 12\nat shut: X = 0",
        "at 2021-03-20 - 2021-03-16: X = 0",
    ],
)
def test_a_date_is_a_time_on_the_tables_scale(lines):
    found = study(lines).network
    assert compile_network(found).structure.timings[0][0].first == 4
    assert found.warnings == ()


def test_set_takes_a_date(refusal):
    model, options = MODEL + "start 2021-03-01\nat shut: X = 0", {"until": 3, "dynamics": "ode"}
    table = skm_infer.simulate(model, set="shut=2021-03-03", **options)
    assert table["X"].iloc[-1] == pytest.approx(1)
    assert "not a parameter" in refusal(skm_infer.simulate, model, set="X=2021-03-03", **options)


def test_a_date_beyond_the_calendar_is_refused(refusal):
    dated, options = MODEL + "start 2021-03-01", {"dynamics": "ode", "observe": True}
    assert "years 1 to 9999" in refusal(skm_infer.simulate, dated, until=1e7, **options)


def test_dates_in_a_prior():
    found = study("param d = 2021-03-10 ~ uniform(2021-03-09, 2021-03-19)\nat d: X = 0")
    (prior,) = compile_network(found.network).priors
    assert (prior.value, *prior.distribution.bounds) == (2, 1, 11)


@pytest.mark.parametrize(
    ("lines", "starts"),
    [
        ("start 2021-03-01", [-7, -7]),
        ("start first - 7", [-7, 0]),
        ("param first = 3\nstart -first", [-3, -3]),
        ("param lead ~ uniform(1, 9)\nstart first - lead", [-9, -2]),
    ],
)
def test_starts(lines, starts):
    found = study(lines, DATED | {"experiment": ["a", "b", "b"]})
    assert [experiment.start for experiment in found.dataset.experiments] == starts


@pytest.mark.parametrize(
    ("lines", "table", "words"),
    [
        ("at 2021-03-12: X = 0", NUMBERED, "has a date, but the times in 'time' are numbers"),
        ("at 2021-02-30: X = 0", DATED, "there is no date 2021-02-30"),
        ("start 2021-3-1", DATED, "a date as in: start 2021-03-01"),
        ("start 2021-03-09", DATED, "Write `start 2021-03-08`"),
        ("start X", DATED, "the start cannot depend on 'X'"),
        ("start t0", DATED, "prior allows times after the first time, 2021-03-08"),
        ("start first - lead", DATED, "prior reaches back"),
        ("param a ~ uniform(1, 2)\nstart -a^2", DATED, "cannot be worked out"),
        ("param d = 2021-03-01 ~ uniform(0, 9)\nat d: X = 0", DATED, "-7 of 'd' lies outside"),
        ("at 1 every 0: X = 0", DATED, "repeats every 0"),
        ("at 1 every 1e-9: X = 0", DATED, "the limit is 1,000,000"),
        ("at 1 until 5: X = 0", DATED, "'until' ends a repetition"),
        ("at 1, 2, 1: X = 0", DATED, "listed twice"),
        ("at 2,5: X = 0", DATED, "one time or two"),
    ],
)
def test_refusals(refusal, lines, table, words):
    assert words in refusal(study, lines, table)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("at 2020-03-12: X = 0", "line 4, column 4: the event at 2020-03-12 never falls"),
        ("at 3, 20, 30: X = 0", "the event at 2021-03-28 never falls"),
        ("at -9 every 30: X = 0", "never falls within the data"),
        ("at -9 every 2 until -1: X = 0", "never falls within the data"),
        ("when t > 2021-04-01: X = 0", "the event at 2021-04-01 never falls"),
        ("param d ~ uniform(20, 30)\nat d: X = 0", "between 2021-03-28 and 2021-04-07"),
        ("Y -> 0 : t > 2021-3-9\nspecies Y = 1", "2021-3-9 is taken as arithmetic"),
        ("at 0, 14: X = 0\nat -9 every 20: X = 1\nat late: X = 2", None),
    ],
)
def test_warnings(lines, words):
    warnings = study(lines).network.warnings
    assert [words in warning for warning in warnings] == [True] * bool(words)


def test_an_unbounded_prior_of_the_start_is_cut_and_said_to_be():
    found = study("param t0 ~ truncated(normal(-5, 1), -inf, 0)\nstart t0")
    assert found.dataset.experiments[0].start == pytest.approx(-9.753, abs=1e-3)
    assert "whose prior probability is 1e-06" in found.network.assumed[-1]


def test_listed_and_repeated_times_share_their_code():
    listed = ", ".join(str(k / 50) for k in range(500))
    found = study(f"at {listed}: X = X + 1\nat 0 every 0.01: X = X / 2")
    assert list(map(len, compile_network(found.network).structure.timings)) == [500, 1]


def test_the_new_words_are_still_names():
    network = parse_reactions("every -> until : first\nat first every first: every = until")
    assert [species.name for species in network.species] == ["every", "until"]
    assert parse_reactions(write_reactions(network)) == network


def test_the_writer_keeps_dates_and_starts():
    lines = "param d = 2021-03-01 + 0.5\nstart first - 7\nat d every 2 until 2021-04-01: X = 0"
    network = parse_reactions(MODEL + lines)
    assert set(lines.splitlines()) <= set(write_reactions(network).splitlines())


def test_simulate_counts_days_from_the_start():
    lines = "start 2021-03-01\nat 2021-03-02, 2021-03-03 every 2 until 2021-03-04: X = X + 10"
    options = {"until": "2021-03-05", "every": 1, "dynamics": "ode", "seed": 1}
    table = skm_infer.simulate(MODEL + lines, **options)
    assert table["X"].tolist() == pytest.approx([0, 11, 22, 33, 34])
    observed = skm_infer.simulate(MODEL + lines, observe=True, **options)
    assert observed["date"].iloc[-1] == "2021-03-05"
    assert study(lines, observed).network.warnings == ()


def test_simulate_without_a_calendar_or_a_first_row(refusal):
    options = {"until": 2, "every": 1, "dynamics": "ode"}
    assert skm_infer.simulate(MODEL + "start first - 3", **options)["X"][0] == pytest.approx(3)
    message = refusal(skm_infer.simulate, MODEL + "at 2021-03-02: X = 0", **options)
    assert "start 2021-03-01" in message


COUNTED = "made: 0 -> X : 1\nspecies X = 0\nobserve y ~ poisson(count(made, {}))\nstart {}"


def test_counting_spans_that_overlap_or_are_cut_short(refusal):
    message = refusal(bind, parse_reactions(COUNTED.format(8, -8)), DATED)
    assert "values at 2021-03-08 and at 2021-03-15, only 7 apart" in message
    (warning,) = bind(parse_reactions(COUNTED.format(7, -2)), DATED).network.warnings
    assert "firings of 2 alone" in warning and "`start first - 7`" in warning
    estimated = COUNTED.format(7, "t0\nparam t0 ~ uniform(-3, -1)")
    assert bind(parse_reactions(estimated), DATED).network.warnings == ()


@pytest.mark.parametrize("span", ["0", "-1", "k", "1, 2", "inf()"])
def test_a_span_is_one_positive_number(refusal, span):
    assert "count(" in refusal(parse_reactions, COUNTED.format(span, 0))


def test_simulated_spans_follow_one_another(caplog):
    model = COUNTED.format(3, 0) + "\nobserve a = count(made, 1.5)\nobserve b = total(made)"
    table = skm_infer.simulate(model, until=7, every=1, observe=True, dynamics="ode", seed=1)
    assert table["time"][table["y"].notna()].tolist() == [3, 6]
    assert table["a"].dropna().tolist() == pytest.approx([1.5] * 3)
    assert table["b"].tolist() == pytest.approx(range(8))
    assert "undefined" not in caplog.text


@pytest.mark.parametrize("name", ["2021-03-12", "2021-13-45", "first()"])
def test_a_quoted_name_is_only_a_name(name, refusal):
    lines = f'at "{name}": X = 0\nat 2021-03-12: X = 1\n'
    network = parse_reactions(MODEL + lines + f'param "{name}" = 9')
    assert parse_reactions(write_reactions(network)) == network
    timings = compile_network(bind(network, DATED).network).structure.timings
    assert [timing.first for (timing,) in timings] == [9, 4]
    assert skm_infer.parse_model(MODEL + lines).parameters == (name,)
    assert "must be a number" in refusal(parse_reactions, MODEL + f'param k = "{name}"')


def test_columns_that_the_model_names_are_not_dates_across_the_table(saved):
    network = parse_reactions('"2021-03-08" -> "2021-03-09" : 1')
    table = saved("age,2021-03-08,2021-03-09\n0,90,10\n2,40,60\n")
    assert bind(network, table).dataset.experiments[0].times.tolist() == [0, 2]
