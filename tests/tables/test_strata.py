"""Data for indexed models: a column for each member, or a column of labels."""

import numpy as np
import pytest

from skm_infer.errors import InputError
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.study.binding import bind

MODEL = """
index age = child, adult
X[a] -> 0 : k for a in age
species X[age] = 10
observe cases[a] ~ poisson(X[a]) for a in age
"""


def bound(tmp_path, table: str, model: str = MODEL):
    (tmp_path / "data.csv").write_text(table)
    return bind(parse_reactions(model), tmp_path / "data.csv")


@pytest.mark.parametrize(
    "table",
    [
        "day,cases[child],cases[adult]\n0,1,2\n1,3,4\n",
        "day,cases_adult,cases_child\n0,2,1\n1,4,3\n",
        "A title\nday,Cases.Child,cases.adult.\n0,1,2\n1,3,4\n",
        "day,age,cases\n0,child,1\n0,adult,2\n1,Adult,4\n1,child,3\n",
        "day,band,cases,size\n0,child,1,7\n0,adult,2,9\n1,adult,4,9\n1,child,3,7\n",
        "day,age,cases\n0,child,1\n0,adult,2\n0,all,3\n1,adult,4\n1,child,3\n",
        "day,age,name,value\n0,child,cases,1\n0,adult,cases,2\n1,adult,cases,4\n1,child,cases,3\n",
        "day,variable,value\n0,cases_child,1\n0,cases_adult,2\n1,cases_adult,4\n1,cases_child,3\n",
        "age,2020-03-01,2020-03-02\nchild,1,3\nadult,2,4\n",
    ],
)
def test_layouts(tmp_path, table):
    study = bound(tmp_path, table)
    (experiment,) = study.dataset.experiments
    assert experiment.values.tolist() == [[1, 2], [3, 4]]
    assert not study.network.warnings or "title" in table


def test_totals_inputs_and_experiments_beside_the_labels(tmp_path):
    model = MODEL.replace(": k", ": k * heat * dose[a]") + "input heat, dose[age]\n"
    model += "observe total ~ poisson(sum(X[a] for a in age))"
    head = "experiment,day,age,cases,total,heat,dose\n"
    rows = "{0},0,child,1,9,5,6\n{0},0,adult,2,,5,7\n{0},1,child,<3,,5,6\n{0},1,adult,4,8,5,7\n"
    experiments = bound(
        tmp_path, head + rows.format("a") + rows.format("b"), model
    ).dataset.experiments
    assert len(experiments) == 2
    np.testing.assert_array_equal(experiments[1].values, [[1, 2, 9], [np.nan, 4, 8]])
    assert experiments[1].inputs.tolist() == [[5, 6, 7]] * 2
    with pytest.raises(InputError, match=r"line 3.*'total' has a value for more than one 'age'"):
        bound(tmp_path, head + rows.format("a").replace("2,,5", "2,9,5"), model)


def test_two_subscripts_have_two_columns(tmp_path):
    model = "index age = 1..2\nindex sex = f, m\nX[a, s] -> 0 : k for a in age, s in sex"
    rows = "".join(
        f"{t},{s},{a},{a + 2 * (s == 'm')}\n" for t in (0, 1) for a in (1, 2) for s in "fm"
    )
    study = bound(tmp_path, "day,sex,age,X\n" + rows, model)
    assert study.dataset.experiments[0].values[1].tolist() == [1, 3, 2, 4]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("day,cases\n0,1\n", "such as 'age', beside 'cases'"),
        ("day,age,cases\n0,child,1\n0,adlt,2\n", "no variable 'cases[adult]'"),
        ("day,age,cases\n0,child,1\n0,adult,few\n", "line 3, column 'cases'"),
        ("day,age,cases\n0,child,1\n0,adult,1\n1,,2\n", "line 4, column 'age'"),
    ],
)
def test_refusals(tmp_path, table, words):
    with pytest.raises(InputError) as caught:
        bound(tmp_path, table)
    assert words in str(caught.value)
