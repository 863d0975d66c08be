"""The master equation against the lattice and closed forms."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from inference import lattice
from inference.cases import CASES, DT, FROM_SIX, SEEN, TABLE
from inference.driving import Measured, load, read_rows, values_of
from scipy import stats

from skm_infer.dynamics.base import Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.errors import InputError
from skm_infer.likelihoods.base import BROKEN, DEATH_NODE, Terms
from skm_infer.likelihoods.master.equation import project
from skm_infer.likelihoods.master.stages import MOVE
from skm_infer.likelihoods.schedule import build_schedule
from skm_infer.likelihoods.streams import Purpose, new_stream

REFUSED = {"a seasonal hazard": "changes with time"} | {
    name: "continuous values" for name, case in CASES.items() if case.process.variables
}
TAKEN = [name for name, case in CASES.items() if name not in REFUSED and "exact" in case.dynamics]
QUICK = {
    "several families",
    "inputs",
    "an empty row closes the window",
    "timed events",
    "a triggered event",
    "a sum seen exactly",
    "a start from poisson",
    "many states",
}


def equation_for(model, table, points=None, most_cost=math.inf):
    model, dataset = load(model, table)
    schedule = build_schedule(model.structure, dataset, Target(DYNAMICS["exact"], math.inf))
    points = values_of(model)[None] if points is None else np.array(points, float)
    return project(model, dataset, schedule, points, most_cost)


def log_likelihood(equation, point=None):
    point = values_of(equation.model) if point is None else np.array(point, float)
    return equation.estimates(point[None], new_stream(1, Purpose.LIKELIHOOD)).values[0]


def paths_of(equation, count):
    """(draws, start and data times, states), in the order that the model declares them."""
    structure, terms, stream = (
        equation.model.structure,
        Terms.of(equation),
        new_stream(1, Purpose.LIKELIHOOD),
    )
    terms.parameters[:] = values_of(equation.model)
    paths = np.zeros((count, len(equation.schedule.nodes), structure.states))
    with equation.workspace(np.zeros(0), with_paths=True) as work:
        for path in paths:
            equation.routines.draw_path(work, terms, stream, path)
    return paths[:, equation.schedule.reported][..., structure.positions]


def mean_of(draws):
    return Measured(draws.mean(), draws.std() / math.sqrt(len(draws)))


def immigration_death(after, before, gap, arrive, leave):
    """The log probability of a count: survivors are binomial, and newcomers Poisson."""
    kept, survivors = math.exp(-leave * gap), np.arange(before + 1)
    newcomers = stats.poisson.pmf(after - survivors, arrive / leave * (1 - kept))
    return math.log(stats.binom.pmf(survivors, before, kept) @ newcomers)


EXACT_FLOW = """
0 -> X : arrive
X -> 0 : leave
param arrive = 10 ~ lognormal(0, 3), leave = 0.5 ~ lognormal(0, 3)
species X = 20
observe n = X
start 0
"""
COUNTS = [20, 17, 25, 22, 14, 19, 30, 21]
SERIES = "time,n " + " ".join(f"{time},{count}" for time, count in enumerate(COUNTS))


def series_answer(point):
    return sum(immigration_death(b, a, 1, *point) for a, b in zip(COUNTS, COUNTS[1:]))  # noqa: B905, RUF007


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in TAKEN]
)
def test_the_likelihood_is_the_lattices(name):
    case = CASES[name]
    found = log_likelihood(equation_for(case.model, case.table))
    assert found == pytest.approx(case.answer("exact"), abs=case.error("exact"))


@pytest.mark.parametrize("name", REFUSED)
def test_what_it_cannot_do_exactly_is_refused_with_the_reason(name):
    with pytest.raises(InputError, match=REFUSED[name]):
        equation_for(CASES[name].model, CASES[name].table)


@pytest.mark.parametrize("point", [(10, 0.5), (2e6, 1e5), (0.01, 0.001), (60, 0.1)])
def test_stiff_rates_and_very_unlikely_data_are_as_accurate(point):
    found = log_likelihood(equation_for(EXACT_FLOW, SERIES, [point]), point)
    assert found == pytest.approx(series_answer(point), abs=1e-3)


@pytest.mark.parametrize("y", [7, 60])
def test_densities_that_are_kept_are_those_worked_out_afresh(y):
    """At 60 the data are so far out that the kept ones have underflowed where the state is."""
    model = "X -> 0 : k\nparam k = 0.5 ~ lognormal(0, 1)\nspecies X = 10\nstart 0\n"
    equation = equation_for(model + "observe y ~ normal(X, 1)", f"time,y 1,{y}")
    wide = replace(equation, ranges=equation.ranges + np.array([[0], [70]]))
    x, points = np.arange(11), np.array([[0.5], [0.2]])
    exact = stats.binom.logpmf(x, 10, np.exp(-points)) + stats.norm.logpdf(y, x)
    found = wide.estimates(points, new_stream(1, Purpose.LIKELIHOOD)).values
    assert found == pytest.approx(np.logaddexp.reduce(exact, axis=1), abs=1e-3)


def test_the_truncation_error_tells_where_the_sets_are_too_small():
    equation = equation_for(EXACT_FLOW, SERIES, [(1, 0.05)])
    points = np.array([(1, 0.05), (3, 0.15), (10, 0.5), (40, 2), (100, 5)])
    actual = np.array([series_answer(p) - log_likelihood(equation, p) for p in points])
    errors = equation.truncation_error(points)
    assert actual.min() > -1e-9 and actual[0] < 1e-4 and actual.max() > 0.05
    assert (errors >= 0.5 * actual - 1e-6).all()

    grown = equation_for(EXACT_FLOW, SERIES, points)
    assert grown.states > equation.states and grown.truncation_error(points).max() < 1e-3
    for point in points:
        assert log_likelihood(grown, point) == pytest.approx(series_answer(point), abs=1e-3)


def test_an_event_that_lands_far_outside_the_sets_is_noticed():
    model = FROM_SIX + "observe y ~ normal(X, 60)\nparam kick = 1 ~ lognormal(0, 9)\n"
    equation = equation_for(model + "when X >= 9: X = X + kick", "time,y 1,150")
    assert equation.truncation_error(np.array([[0.5, 200]]))[0] > 0.5


@pytest.mark.parametrize("due", [-1, 0, 0.4, 1, 2.5, 3, 7])
def test_a_switch_at_an_estimated_time_is_one_at_that_fixed_time(due):
    model = FROM_SIX.replace(": 4", ": E * ifelse(t < {0}, 8, 1)") + SEEN
    model += "species E = 1\nat {0}: X = X + 3\nat 0.5 * {0}: E = 0.6\n"
    estimated = model.format("due") + "param due = 1 ~ normal(1, 2)"
    point = [{"k": 0.5, "due": due}[prior.name] for prior in load(estimated, TABLE)[0].priors]
    found = log_likelihood(equation_for(estimated, TABLE, [point]), point)
    exact = log_likelihood(equation_for(model.format(f"({due})"), TABLE))
    assert found == pytest.approx(exact, abs=2e-4)


def test_a_proposal_far_out_ends_at_once_and_is_flagged():
    equation, points = equation_for(EXACT_FLOW, SERIES), np.array([[1e300, 1e300], [1e15, 1e14]])
    assert (equation.estimates(points, new_stream(1, Purpose.LIKELIHOOD)).values == -math.inf).all()
    assert (equation.truncation_error(points) == math.inf).all()


def test_the_value_depends_on_the_parameters_alone():
    equation = equation_for(EXACT_FLOW, SERIES)
    points = np.exp(np.random.default_rng(1).normal([2, 0], 3, (30, 2)))
    forwards = equation.estimates(points, new_stream(1, Purpose.LIKELIHOOD)).values
    backwards = pickle.loads(pickle.dumps(equation)).estimates(
        points[::-1], new_stream(2, Purpose.LIKELIHOOD)
    )
    assert np.array_equal(forwards, backwards.values[::-1])


def test_snapshots_share_one_solution():
    rng = np.random.default_rng(1)
    times, counts = rng.choice([1, 2, 4], 600), rng.poisson(20, 600)
    rows = " ".join(f"{e},{t},{n}" for e, (t, n) in enumerate(zip(times, counts, strict=True)))
    equation = equation_for(EXACT_FLOW, "experiment,time,n " + rows)
    assert (equation.tree.kinds == MOVE).sum() == 3

    terms = Terms.of(equation)
    terms.parameters[:], terms.kept[::2] = (10, 0.5), 1
    with equation.workspace(np.zeros(0), with_paths=False) as work:
        equation.routines.evaluate(work, terms, 0.0, new_stream(1, Purpose.LIKELIHOOD))
    exact = [immigration_death(n, 20, t, 10, 0.5) for t, n in zip(times, counts, strict=True)]
    assert terms.values[1 - terms.kept, np.arange(600)] == pytest.approx(exact, abs=1e-5)
    assert (paths_of(equation, 1)[0, :, 0] == np.column_stack([[20] * 600, counts]).ravel()).all()


def test_a_path_costs_about_one_evaluation_where_the_state_is_known():
    """However wide the box of the start is, one cell holds it."""
    rows = " ".join(f"{e},4,{10 + e}" for e in range(30))
    equation = equation_for(EXACT_FLOW, "experiment,time,n " + rows)
    wide = replace(equation, ranges=equation.ranges + np.array([[-5], [5]]))
    assert wide.path_cost < 3 * wide.cost


def test_impossible_data_name_their_node():
    model = "0 -> 2 X : k\nparam k = 0.5 ~ lognormal(0, 1)\nspecies X = 3\nobserve n = X\nstart 0"
    equation = equation_for(model, "time,n 1,5 2,8 3,9")
    terms = Terms.of(equation)
    terms.parameters[:] = 0.5
    with equation.workspace(np.zeros(0), with_paths=False) as work:
        assert (
            equation.routines.evaluate(work, terms, 0.0, new_stream(1, Purpose.LIKELIHOOD))
            == -math.inf
        )
    assert (terms.notes[DEATH_NODE], terms.notes[BROKEN]) == (2, 0)


def test_a_hazard_that_is_not_a_number_matters_only_if_it_is_reached():
    model = FROM_SIX + SEEN + "0 -> X @ sqrt(X - 4)"
    with pytest.raises(InputError, match="not a finite number"):
        equation_for(model, TABLE)
    floored = model.replace("X -> 0 : k", "X -> 0 @ k * (X - 4)")
    guarded = floored.replace("sqrt(X - 4)", "sqrt(abs(X - 4))")
    found, exact = (log_likelihood(equation_for(each, TABLE)) for each in (floored, guarded))
    assert found == pytest.approx(exact, abs=1e-4)


def test_a_hopeless_model_is_refused_before_anything_is_compiled():
    model = """
    S + I -> E + I : k / 100000
    E -> I : 0.3
    infect: I -> R : 0.2
    param k = 0.5 ~ lognormal(0, 1)
    species S = 100000, E = 300, I = 200, R = 0
    observe y ~ poisson(count(infect))
    start 0
    """
    compiled, _ = load(model, table := "time,y 7,400 14,900 21,2500")
    with pytest.raises(InputError, match=r"needs [\d,]+ states"):
        equation_for(model, table)
    assert compiled.compile_seconds == 0


def test_the_cost_that_is_allowed_is_kept_to():
    cost = equation_for(EXACT_FLOW, SERIES).cost
    assert equation_for(EXACT_FLOW, SERIES, most_cost=3 * cost).cost == cost
    with pytest.raises(InputError, match=r"needs \d+ states"):
        equation_for(EXACT_FLOW, SERIES, most_cost=0.9 * cost)


def test_a_random_state_that_is_not_whole_is_refused():
    model = FROM_SIX.replace(": 4", ": 4 * E") + SEEN + "species E = 1\nwhen X > 8: E = 0.4"
    with pytest.raises(InputError, match="not a whole number"):
        equation_for(model, TABLE)


@pytest.mark.parametrize(
    ("name", "coordinates"),
    [
        ("a start from poisson", [0]),
        ("timed events", [0]),
        ("two experiments", [0]),
        ("a triggered event", [0]),
        ("an empty row closes the window", [0, 1]),
        pytest.param("a hidden species", [0, 1], marks=pytest.mark.slow),
    ],
)
def test_paths_match_the_lattice_smoother(name, coordinates):
    case = CASES[name]
    paths, rows = paths_of(equation_for(case.model, case.table), 4_000), read_rows(case.table)
    own = [row for row in rows if row.get("experiment") == rows[-1].get("experiment")]
    for column in range(-min(len(own), 3), 0):
        for i in coordinates:
            exact = lattice.smoothed_mean(
                case.process, own, "exact", DT, own[column]["time"], lambda x, i=i: x[i] ** 2
            )
            assert mean_of(paths[:, column, i] ** 2).agrees(exact, case.error("exact") * exact)


@pytest.mark.parametrize(
    "event", ["", "when X >= 9: X = 3\n", "at 1.5: Z = 0\n", "at 3 * k: X = X + 4\n"]
)
def test_bystanders_are_drawn_as_if_the_sets_held_them(event):
    """A column that says next to nothing brings them into the sets."""
    model = FROM_SIX + SEEN + event
    model += "X -> Z : 0.3\nX -> X + Z : 0.2\nZ -> 0 : 0.7\nspecies Z ~ poisson(2)\n"
    apart = equation_for(model, TABLE)
    held = equation_for(model + "observe z ~ normal(Z, 1e4)", "time,y,z 1,8.5,0 2,6.1,0 3,9.2,0")
    assert 5 * apart.states < held.states
    found, exact = (paths_of(equation, 3_000) for equation in (apart, held))
    for a, b in ((found[..., 1], exact[..., 1]), (found.prod(axis=2), exact.prod(axis=2))):
        for column in range(4):
            assert mean_of(a[:, column] - b[:, column]).agrees(0)
