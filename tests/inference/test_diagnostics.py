"""The effective sample sizes and R-hat, against ArviZ's."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from skm_infer.mcmc.diagnostics import diagnose


@pytest.mark.parametrize("shape", [(4, 1000), (3, 77), (2, 9), (4, 4)])
@pytest.mark.parametrize("memory", [-0.5, 0, 0.7, 0.995])
def test_they_agree_with_arviz_on_chains_that_repeat_draws(shape, memory):
    generator = np.random.default_rng(1)
    draws = lfilter([1], [1, -memory], generator.standard_cauchy((*shape, 5)), axis=1)
    draws[:, 1::3] = draws[:, :-1:3]
    axes, found = {"chain_axis": 0, "draw_axis": 1}, diagnose(draws)
    expected = {
        "ess_bulk": array_stats.ess(draws, method="bulk", **axes),
        "ess_tail": array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes),
        "r_hat": array_stats.rhat(draws, method="rank", **axes),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, err_msg=name)


def test_a_parameter_that_never_moved_has_none():
    draws = np.random.default_rng(1).normal(size=(1, 100, 2)) * [1, 0]
    for values in diagnose(draws).values():
        assert np.isnan(values).tolist() == [False, True]
