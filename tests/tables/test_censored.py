"""Cells such as <20, from the file to the dataset."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.tables.options import TableOptions
from skm_infer.formats.tables.reader import read_table
from skm_infer.formats.tables.roles import Wanted
from skm_infer.study.binding import bind

NAN = np.nan


@pytest.mark.parametrize(
    "content",
    [
        "time,A,B\n0,<2.5,1\n1,3,>=1000\n2,<=4,<NA>\n",
        "time;A;B\n2;≤4;\n0;< 2,5;1\n1;3;≥ 1 000\n",
        "time,variable,value\n0,B,1\n0,A,<2.5\n1,A,3\n1,B,>=1e3\n2,A,<=4\n2,C,<LOD\n",
    ],
)
def test_a_limit_never_passes_for_a_measured_value(saved, content):
    (series,) = read_table(saved(content), Wanted(("A", "B")), TableOptions()).series
    np.testing.assert_equal(series.values, [[NAN, 1], [3, NAN], [NAN, NAN]])
    limits = {(0, "<"): [2.5, NAN, NAN], (0, "<="): [NAN, NAN, 4], (1, ">="): [NAN, 1000, NAN]}
    np.testing.assert_equal(series.censored, limits)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.sampled_from(["<", "<=", ">", ">="]), st.sampled_from(["", " "]), st.floats(-1e30, 1e30))
def test_any_limit_is_read_as_its_number_would_be(saved, relation, blank, limit):
    path = saved(f"time,A\n0,1\n1,{relation}{blank}{limit!r}\n")
    (series,) = read_table(path, Wanted(("A",)), TableOptions()).series
    np.testing.assert_equal(series.censored, {(0, relation): [NAN, limit]})


def test_an_input_cannot_be_censored(saved, refusal):
    wanted = Wanted(("A",), inputs=("u",))
    said = refusal(read_table, saved("time,A,u\n0,1,<3\n"), wanted, TableOptions())
    assert "line 2, column 'u'" in said
    assert "Only an observed cell" in said


def study(saved, observe, cells, initial="species X = 9"):
    rows = "".join(f"{time},{cell}\n" for time, cell in enumerate(cells.split()))
    return bind(parse_reactions(f"X -> 0 : 0.1\n{initial}\n{observe}"), saved("time,X\n" + rows))


@pytest.mark.parametrize(
    ("observe", "cells", "words"),
    [
        ("observe X ~ poisson(X)", "9 <0", "line 3, column 'X': <0 is impossible"),
        ("observe X = X", "9 <0", "<0 is impossible"),
        ("observe X ~ lognormal(log(X), 1)", "9 <=0", "<=0 is impossible"),
        ("observe X ~ binomial(12, X / 9)", "9 >12", "ends at 12"),
        ("observe X ~ gamma(X, 1)", "9 0", "write the detection limit"),
        ("observe X ~ truncated(normal(X, 1), 2)", "9 1.5", "1.5 is below 2"),
        ("observe (X) ~ mvnormal([X], [[1]])", "9 <3", "mvnormal cannot take"),
    ],
)
def test_a_cell_that_can_have_no_likelihood_is_refused(saved, refusal, observe, cells, words):
    assert words in refusal(study, saved, observe, cells)


def test_a_censored_first_row_gives_no_initial_count(saved, refusal):
    assert "a censored cell gives no value" in refusal(study, saved, "", ">20 15", "")


def test_simulated_values_are_censored_at_the_tables_limits(saved):
    (common,) = study(saved, "", "9 7 <5 <5").dataset.experiments
    found = common.censored_alike(np.c_[[8.0, 4, 6, 1]])
    np.testing.assert_equal(found.cells, [[8, NAN], [NAN, 5], [6, NAN], [NAN, 5]])

    (own,) = study(saved, "", "9 2 <5 <5").dataset.experiments
    found = own.censored_alike(np.c_[[8.0, 4, 6, 1]])
    np.testing.assert_equal(found.cells, [[8, NAN], [4, NAN], [6, NAN], [NAN, 5]])
