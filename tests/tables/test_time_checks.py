"""Warnings about the rows' times, and data that no path of the network can produce."""

from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.tables.options import TableOptions
from skm_infer.study.binding import bind

SIR = "infection: S + I -> 2 I : b\ndeath: I -> D : g\n"
SEEDED = SIR + "species S = 900, I = 9, D = 0\n"
CASES = "observe cases ~ poisson(count(infection))\n"
DEATHS = "let shown = 0.5 * count(death)\nobserve deaths ~ poisson(shown)\n"
WEEKS = [7, 14, 21, 28, 35, 42, 49, 56]


def warnings(model, **columns):
    return bind(parse_reactions(model), columns, TableOptions()).network.warnings


def of_cases(times, cases=None, start=0):
    cases = cases or [5 + i % 3 for i in range(len(times))]
    return warnings(f"{SEEDED}{CASES}start {start}", time=times, cases=cases)


@pytest.mark.parametrize(
    ("times", "start", "words"),
    [
        (WEEKS, -30, ["37, from -30 to 7 (line 1)", "a row of NA at 0"]),
        (WEEKS, 4, ["3, from 4 to 7", "earlier `start`"]),
        ([7, 14, 21, 35, 42, 49], 0, ["14, from 21 to 35 (line 4)", "a row of NA at 28"]),
        ([1, 2, 4, 5, 6, 9, 10], 0, ["2, from 2 to 4", "3, from 6 to 9"]),
        ([1, 2, 3, 4, 11, 18, 25, 39, 46], 0, ["7 for most rows but of 14, from 25 to 39"]),
        (["2021-03-08", "2021-03-15", "2021-03-29", "2021-04-05"], -7, ["NA at 2021-03-22"]),
    ],
)
def test_an_odd_span_is_quoted(times, start, words):
    (warning,) = of_cases(times, start=start)
    assert all(word in warning for word in words)


def test_a_row_of_another_column_cuts_a_span_short():
    (warning,) = warnings(
        SEEDED + CASES + "observe D ~ poisson(D)\nstart 0",
        time=[7, 14, 17, 21, 28],
        cases=[3, 9, None, 4, 5],
        D=[None, None, 2, None, None],
    )
    assert "4, from 17 to 21" in warning
    assert "`observe cases ~ poisson(count(infection, 7))`" in warning


@pytest.mark.parametrize(
    ("times", "cases", "start"),
    [
        ([f"2021-{month:02}" for month in range(1, 13)], None, -31),
        ([1, 2, 4, 8, 16, 32, 64, 128, 256], [1, 2, 5, 9, 15, 33, 60, 130, 250], 0),
        ([1, 2, 3, 4, 5, 12, 19, 26], None, 0),  # daily, and then weekly
        (WEEKS, None, 1),
        ([0, *WEEKS], [None, 3, 9, 8, None, 7, 4, 5, 1], -30),
        (WEEKS[:6], [1, 3, 8, 20, 55, 140], 0),
        (WEEKS, [0, 0, 0, 0, 1, 1, 1, 2], 0),
        (sorted(WEEKS * 2), None, 0),
        ([7, 7, 7, *WEEKS[1:]], None, 0),
    ],
)
def test_ordinary_designs_get_no_warning(times, cases, start):
    assert of_cases(times, cases, start) == ()


def daily(has_value, days=29):
    time = list(range(1, days))
    deaths = [day % 3 if has_value(day) else None for day in time]
    model = f"{SEEDED}{CASES}{DEATHS}start 0"
    return warnings(model, time=time, cases=[day % 4 for day in time], deaths=deaths)


@pytest.mark.parametrize("first", [0, 1, 3])
def test_weekly_deaths_among_daily_cases_get_the_line_to_write(first):
    (warning,) = daily(lambda day: day % 7 == first)
    assert "`observe deaths ~ poisson(0.5 * count(death, 7))`" in warning


def test_other_gaps():
    (weekends,) = daily(lambda day: day % 7 not in (0, 6))
    assert "values at 8, 15, 22" in weekends and "without the rows between" in weekends
    (months,) = daily(lambda day: (date(2021, 1, 1) + timedelta(day)).day == 1, 130)
    assert "count(death, 28))`, which is approximate" in months
    assert daily(lambda day: day not in (3, 4, 11, 26)) == daily(lambda day: day > 9) == ()


def test_a_running_total_points_to_total():
    totals = np.cumsum([3, 9, 20, 31, 18, 7, 2, 1]).tolist()
    (warning,) = of_cases(WEEKS, totals)
    assert "never falls (from 3 at 7 to 91 at 56)" in warning
    assert "`observe cases ~ poisson(total(infection))`" in warning
    assert "at the start is left out" in of_cases(WEEKS, totals, start=7)[0]
    revised = [*range(1, 20), 17, *range(21, 40)]
    assert "almost never falls" in of_cases(list(range(1, 40)), revised)[0]


def test_an_isolated_repeated_time_is_quoted():
    times = [7, 14, 21, 28, 28, 42, 49, 56]
    assert "lines 4 and 5 both have the time 28" in of_cases(times)[0]
    model = SEEDED + "observe D ~ poisson(D)\nobserve I ~ poisson(I)\nstart 0"
    assert len(warnings(model, time=times, D=[1] * 8, I=[2] * 8)) == 1
    cultures = {"experiment": list("aaaaabbbb"), "D": [1] * 9, "I": [2] * 9}
    assert warnings(model, time=[1, 2, 4, 4, 8, 1, 2, 4, 8], **cultures) == ()
    assert len(warnings(model, time=[1, 2, 4, 4, 8, 1, 2, 6, 8], **cultures)) == 1
    halves = {"D": [1, 1, 1, None, 1, 1, 1, 1], "I": [1, 1, 1, 1, None, 1, 1, 1]}
    assert warnings(model, time=times, **halves) == ()


@given(st.integers(5, 30), st.floats(0.01, 100), st.data())
def test_any_absent_row_is_found_and_its_na_row_settles_it(rows, step, data):
    lost = data.draw(st.integers(0, rows - 2))
    times = [step * (i + 1) for i in range(rows)]
    cases = [None if i == lost else 5 + i % 2 for i in range(rows)]
    assert of_cases(times, cases) == ()
    (warning,) = of_cases(times[:lost] + times[lost + 1 :], cases[:lost] + cases[lost + 1 :])
    assert f"(line {lost + 1})" in warning


NOBODY = SIR + "species S = 900, I = 0, D = 0\nstart 0\n"
TABLE = {"time": [7, 14, 21], "cases": [0, 4, 2], "u": [0, 0, 1], "v": [0, 1, 0]}


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (NOBODY + CASES, "line 2, column 'cases': 4 is impossible: with I = 0, the reaction 'inf"),
        (NOBODY + "observe cases ~ binomial(D, p)", "'death', 'infection' can never fire"),
        (NOBODY + "observe cases = D", "--set I=VALUE"),
        (NOBODY + "observe cases = 900 - S", "can only be 0 at time 14"),
        (NOBODY + CASES + "at 15: I = 3", "at time 14"),
        (NOBODY + CASES + "at 3: I = 2 * I\nwhen D > 0: I = 5", "with I = 0"),
        (NOBODY + CASES + "input u\n0 -> I : u", "I = 0, u = 0"),
        (NOBODY + CASES + "S -> I : b * I^a\nparam a ~ beta(9, 1)", "with I = 0"),
        (SEEDED + CASES + "param b = 0\nstart 0", "with b = 0"),
        ("infection: 2 A -> 0 : k\nspecies A = 1\nstart 0\n" + CASES, "with A = 1"),
    ],
)
def test_data_that_need_a_reaction_that_cannot_fire(refusal, model, words):
    assert words in refusal(warnings, model, **TABLE)


@pytest.mark.parametrize(
    "model",
    [
        NOBODY + CASES + "at 10: I = 3",
        NOBODY + "observe cases ~ truncated(normal(count(infection), 3), 0)",
        NOBODY + CASES + "at seeding: I = 3",
        NOBODY + CASES + "when t > 2: I = 3",
        NOBODY + CASES + "0 -> E : k\nE -> I : k\nspecies E = 0",
        NOBODY + CASES + "sde x = 0 : drift 0, noise 1\n0 -> I : x",
        NOBODY + "input v\nobserve cases ~ poisson(D + v)",
        NOBODY + "observe cases ~ poisson(count(infection) + background)",
        NOBODY + "observe cases ~ normal(count(infection), 3)",
        SIR + "species S = 900, I ~ poisson(1), D = 0\nstart 0\n" + CASES,
        SIR + "species S = 900, I = seeds, D = 0\nstart 0\n" + CASES,
    ],
)
def test_possible_data_are_not_refused(model):
    (experiment,) = bind(parse_reactions(model), TABLE).dataset.experiments
    assert experiment.values[:, 0].tolist() == TABLE["cases"]
