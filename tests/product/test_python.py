import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from product.driving import DATA, MODEL

import skm_infer
from skm_infer import InputError
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.tables.options import TableOptions
from skm_infer.jobs import copies
from skm_infer.study.binding import bind

SETTLED = {"dynamics": "cle", "dt": 0.25, "seed": 1, "quiet": True}


def test_every_public_name_exists_and_is_documented():
    manual = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    for name in skm_infer.__all__:
        assert getattr(skm_infer, name).__doc__
        assert f"`{name}" in manual
    assert not hasattr(skm_infer, "sample")


def test_text_and_a_dataframe_give_the_commands_draws_and_a_folder_that_resumes(run):
    before = set(os.listdir())
    fitted = skm_infer.fit(MODEL, pd.DataFrame(DATA), **SETTLED)
    assert set(os.listdir()) == before
    assert fitted.summary().equals(skm_infer.load_run(run).summary())
    fitted.save("saved")
    longer, reference = (skm_infer.resume(each, target_ess=4000) for each in ("saved", run))
    assert longer.draws["b"].size > fitted.draws["b"].size
    assert np.array_equal(longer.draws["b"], reference.draws["b"])


@given(
    values=st.lists(st.floats(-1e300, 1e300) | st.just(np.nan) | st.just(1.234), min_size=1),
    decimal=st.sampled_from([None, "comma"]),
)
def test_the_copy_of_data_in_memory_reads_back_digit_for_digit(tmp_path_factory, values, decimal):
    network, options = parse_reactions(MODEL), TableOptions(decimal=decimal)
    data = {"time": np.arange(len(values)) / 7, "X": values}
    path = tmp_path_factory.getbasetemp() / "copy.csv"
    path.write_bytes(copies.of_data(data, options)["data.csv"])
    first, copy = (bind(network, each, options).dataset.experiments[0] for each in (data, path))
    assert np.array_equal(first.times, copy.times)
    assert np.array_equal(first.values, copy.values, equal_nan=True)


def test_a_loaded_model_is_not_touched_by_later_edits_to_its_file():
    model = skm_infer.load_model("model.rxn")
    Path("model.rxn").write_text("broken")
    assert (model.species, model.parameters) == (("X",), ("b", "d"))
    skm_infer.fit(model, DATA, iterations=20, out=Path("run"), **SETTLED)
    assert Path("run/model.rxn").read_text() == MODEL
    estimate = skm_infer.log_likelihood(model, DATA, repeats=10, **SETTLED)
    assert float(estimate) == estimate.to_dict()["loglik"] < 0


@pytest.mark.parametrize(("kind", "panels"), [("data", 1), ("posterior", 2), ("traces", 3)])
def test_plots_have_a_panel_for_each_quantity(run, kind, panels):
    assert len(skm_infer.load_run(run).plot(kind, "plot.svg").axes) == panels
    assert Path("plot.svg").stat().st_size > 0


def test_the_notebook_view_shows_the_verdict_and_the_table(run):
    view = skm_infer.load_run(run)._repr_html_()
    assert "The chains converged" in view and "</table>" in view


def test_compiled_functions_match_the_algebra_and_broadcast():
    model = skm_infer.compile_model("2 A -> B : k\nB -> 0 : m\nparam m = 3")
    a, k = np.array([[10.0], [0.5]]), np.array([1.0, 2.0, 4.0])
    first = k * a * np.maximum(a - 1, 0) / 2
    second = np.full_like(first, 3 * 7)
    arguments = ({"A": a, "B": 7}, {"k": k})
    assert np.allclose(model.hazards(*arguments), np.stack([first, second], axis=-1))
    assert np.allclose(model.drift(*arguments), np.stack([-2 * first, first - second], axis=-1))
    assert model.diffusion(*arguments).shape == (2, 3, 2, 2)
    assert np.allclose(model.diffusion([10, 7], {"k": 1}), [[180, -90], [-90, 66]])
    with pytest.raises(InputError, match="'k' has no value"):
        model.hazards([10, 7])
    with pytest.raises(InputError, match="length 2"):
        model.hazards([10, 7, 1], {"k": 1})


@pytest.mark.parametrize(
    "call",
    [
        lambda: skm_infer.fit(3, DATA),
        lambda: skm_infer.fit(MODEL, 3),
        lambda: skm_infer.fit(skm_infer.parse_model(MODEL), DATA, count_scale=10),
        lambda: skm_infer.load_run("nowhere"),
        lambda: skm_infer.predict(3, until=1),
    ],
)
def test_a_wrong_argument_is_an_input_error(call):
    with pytest.raises(InputError):
        call()


def test_hazards_need_no_value_for_the_noise_and_a_series_can_set_values():
    model = "X -> 0 : k\nspecies X = n\nobserve X ~ normal(X, sd)"
    functions = skm_infer.compile_model(model, set=pd.Series({"k": 0.5}))
    assert functions.hazards([10]).tolist() == [5]


def test_sbml_given_as_text_is_sent_to_load_model():
    with pytest.raises(skm_infer.InputError, match="load_model"):
        skm_infer.parse_model('<?xml version="1.0"?>\n<sbml/>')
