"""Inputs that only observations use, of which each measurement may have its own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.network.model import Law, symbol
from skm_infer.study.binding import bind

FLOW = "A -> B : k\nspecies A = 500, B = 0\nstart 0\n"
OWN = FLOW + "input sd_A, sd_B\nobserve A ~ normal(A, sd_A)\nobserve B ~ normal(B, sd_B)\n"
SHARED = FLOW + "input sd\nobserve A ~ normal(A, sd)\nobserve B ~ normal(B, sd)\n"


@pytest.fixture(scope="session")
def study(saved):
    return lambda model, table: bind(parse_reactions(model), saved(table.replace(" ", "\n")))


def measurements(made):
    """Each value with its time, its column and the sd that the model gives it."""
    network, (data,) = made.network, made.dataset.experiments
    sds = [network.inputs.index(o.distribution.arguments[1].name) for o in network.observations]
    return sorted(
        (data.times[row], "AB"[k], data.values[row, k], data.inputs[row, sds[k]])
        for row, k in np.argwhere(data.is_present)
    )


measured = st.tuples(st.integers(1, 3), st.sampled_from("AB"), st.integers(0, 9), st.integers(1, 3))


@given(st.lists(measured, max_size=8), st.randoms())
def test_each_value_keeps_its_own_error_bar_in_wide_and_long_tables(study, rows, random):
    rows = [(1, "A", 371, 20), (2, "B", 218, 12), *rows]
    random.shuffle(rows)
    long = "time,variable,value,sd " + " ".join(",".join(map(str, row)) for row in rows)
    cells = (f"{t},{y},{sd},," if name == "A" else f"{t},,,{y},{sd}" for t, name, y, sd in rows)
    for made in (study(SHARED, long), study(OWN, "time,A,sd_A,B,sd_B " + " ".join(cells))):
        assert measurements(made) == sorted(rows)
        (data,) = made.dataset.experiments
        assert np.isfinite(data.inputs).all() and not any(
            "keeps" in a for a in made.network.assumed
        )
        # Whatever does not travel with its row must hold for the whole time.
        common = np.delete(data.inputs, list(data.row_inputs), axis=1)
        last = np.searchsorted(data.times, data.times, "right") - 1
        np.testing.assert_array_equal(common, common[last])


def test_an_empty_cell_keeps_the_last_value_unless_rows_have_their_own(study, refusal):
    made = study(SHARED, "time,A,B,sd 1,9,1,4 2,8,2, 3,,,5 4,7,3,")
    assert [sd for *_, sd in measurements(made)] == [4, 4, 4, 4, 5, 5]
    assert any("'sd' keeps its last value on lines 3, 5" in note for note in made.network.assumed)
    message = refusal(study, SHARED, "time,variable,value,sd 1,A,9,4 1,B,1,2 2,B,2,")
    assert "line 4, column 'sd'" in message and "the value of 'B'" in message
    assert "line 2, column 'sd_B'" in refusal(study, OWN, "time,A,sd_A,B,sd_B 1,9,4,1, 2,8,4,2,3")


def test_an_error_bar_of_0_is_refused_where_it_is_used(study, refusal):
    assert "line 3, column 'sd'" in refusal(study, SHARED, "time,A,B,sd 1,,,0 2,8,2,0")


def test_other_inputs_still_have_one_value_at_a_time(study, refusal):
    table = "time,variable,value,sd 1,A,9,4 1,B,1,2"
    assert "same time" in refusal(study, SHARED + "B -> A : sd", table)
    joint = "input sd\nobserve (A, B) ~ mvnormal([A, B], [[sd, 1], [1, sd]])"
    assert "same time" in refusal(study, FLOW + joint, table)
    assert "exact column" in refusal(study, FLOW + "input sd\nobserve A = A / sd", table)


def test_an_initial_count_takes_the_error_bar_of_the_cell_that_it_reads(study):
    model = "A -> 0 : k\ninput sd\nobserve A ~ normal(A, sd)"
    table = "experiment,time,A,sd a,0,9,1 a,0,10,2 a,0,11,3 a,1,5,1"
    assert study(model, table).network.species[0].initial == Law("normal", (10, 2))
    made = study(model, table + " b,0,10,7 b,1,4,1")
    assert made.network.species[0].initial == Law("normal", (10, symbol("first(A, sd)")))
    assert [data.inputs[0, 1] for data in made.dataset.experiments] == [2, 7]


def test_a_forecast_gets_each_column_s_last_error_bar(study):
    made = study(SHARED, "time,variable,value,sd 1,A,9,4 1,B,1,2 2,B,2,3")
    assert made.dataset.experiments[0].last_inputs.tolist() == [[4], [3]]
