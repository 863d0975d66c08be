"""Cells such as <20, from the file to the dataset."""

import numpy as np
import pytest

from skm_infer.formats.tables.options import TableOptions
from skm_infer.formats.tables.reader import read_table
from skm_infer.formats.tables.roles import Wanted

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


def test_an_input_cannot_be_censored(saved, refusal):
    wanted = Wanted(("A",), inputs=("u",))
    said = refusal(read_table, saved("time,A,u\n0,1,<3\n"), wanted, TableOptions())
    assert "line 2, column 'u'" in said
    assert "Only an observed cell" in said
