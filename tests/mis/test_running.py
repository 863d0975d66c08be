"""What the modified innovation scheme refuses and reports, and that its runs repeat."""

import numpy as np
import pytest
from mis.fitting import fit

from skm_infer.errors import InputError
from skm_infer.mcmc.diagnostics import bulk_ess

MODEL = """
0 -> X : a
X -> 0 : 0.5
species X = 50
param a ~ lognormal(3, 0.5)
start 0
"""
NOISY = MODEL + "observe y ~ normal(X, 3)\n"
DATA = {"time": [1, 2, 3, 4], "y": [45, 42, 50, 41]}


@pytest.mark.parametrize(
    ("text", "cause", "line"),
    [
        (NOISY + "when X > 60: X = 40", "fires on a condition", 8),
        (MODEL + "observe y = X + a", "depends on an estimated parameter", 7),
        (MODEL + "observe y = X * (1 + t)", "not a fixed sum", 7),
        (MODEL + "observe y = X\nat 2: X = X / 2", "does more to 'X'", 7),
        (MODEL + "observe y = X + w\nsde w = 0 : drift X, noise 0", "'w', which has no noise", 7),
    ],
)
def test_refuses_a_path_that_cannot_be_pinned(text, cause, line):
    with pytest.raises(InputError, match=cause) as caught:
        fit(text, DATA)
    assert "--sampler cpmmh" in caught.value.remedy
    assert caught.value.source.line == line


def test_refuses_a_model_without_noise():
    text = "sde w = 50 : drift -a, noise 0\nparam a ~ normal(0, 1)\nobserve y ~ normal(w, 3)"
    with pytest.raises(InputError, match="needs a path with noise"):
        fit(text, DATA)


@pytest.mark.parametrize(
    ("settings", "cause"), [({"dynamics": "leap"}, "CLE only"), ({"moves": "mixed"}, "random walk")]
)
def test_refuses_settings_that_contradict_it(settings, cause):
    with pytest.raises(InputError, match=cause):
        fit(NOISY, DATA, **settings)


def test_reports_no_filter_and_says_what_a_given_one_is_used_for():
    outcome = fit(NOISY, DATA, dynamics=None, particles=16, iterations=200)

    assert [outcome.settings[name] for name in ("filter", "particles", "rho")] == [None] * 3
    assert (outcome.settings["dynamics"], outcome.settings["moves"]) == ("cle", "walk")
    assert set(outcome.choices) == {"dynamics"}
    assert any("--particles can affect only" in warning for warning in outcome.warnings)


def test_an_extended_run_on_two_threads_equals_an_unbroken_one():
    whole = fit(NOISY, DATA, iterations=900)
    part = fit(NOISY, DATA, jobs=2, iterations=333)
    extended = fit(NOISY, DATA, jobs=2, iterations=900, resume=part.checkpoint)

    assert np.array_equal(extended.draws, whole.draws)
    assert np.allclose(extended.paths[0].states, whole.paths[0].states, rtol=1e-9)


def test_a_finer_step_does_not_slow_the_parameters_down():
    """Given the path itself, a hundred steps would all but fix the size of the noise."""
    text = "sde v = 44 : drift 0, noise s\nparam s ~ lognormal(1, 1)\nstart 0\nobserve y = v"
    outcome = fit(text, DATA, dt=0.01, iterations=2000, draws_only=True)

    assert bulk_ess(outcome.unconstrained)[0] > 0.1 * outcome.draws.size
