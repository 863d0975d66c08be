"""What cannot be fitted is refused with its cause and its place, never answered wrongly."""

import pytest
from inference.cases import FROM_SIX, SEEN, TABLE
from inference.driving import DYNAMICS, FILTERS, fit, load

from skm_infer import limits
from skm_infer.adaptation.interface import Monitor, Request, Threads
from skm_infer.codegen.compiler import compile_network
from skm_infer.errors import InputError
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.inference.loglik import estimate_likelihood
from skm_infer.study.binding import bind

DECAY = "X -> 0 : k\nparam k = 0.5 ~ lognormal(0, 1)\nspecies X = 9\nstart 0\n"


def likelihood(model, dataset, **settings):
    return estimate_likelihood(model, dataset, Request(1, **settings), 20, Threads(1), Monitor())


def from_file(tmp_path, model, table):
    (tmp_path / "counts.csv").write_text(table.replace(" ", "\n"))
    study = bind(parse_reactions(model), tmp_path / "counts.csv")
    return compile_network(study.network), study.dataset


@pytest.mark.parametrize("dynamics", DYNAMICS[1:])
@pytest.mark.parametrize("filter", FILTERS)
def test_a_rise_under_pure_decay_is_named_by_row_and_column(tmp_path, dynamics, filter):
    model, dataset = from_file(
        tmp_path, DECAY + "observe n = X\n" + SEEN, "time,y,n 1,6.2,6 2,4.5,4 3,5,5 4,2,2"
    )
    with pytest.raises(InputError, match="no path") as refusal:
        likelihood(model, dataset, dynamics=dynamics, filter=filter, dt=0.5, particles=200)
    assert str(refusal.value.source).endswith("counts.csv, line 4, column 'n'")


def test_a_fit_names_the_row_of_a_later_experiment(tmp_path):
    model, dataset = from_file(
        tmp_path,
        DECAY + "observe caught ~ binomial(X, 0.6)",
        "experiment,time,caught a,1,4 a,2,2 b,1,3 b,2,10",
    )
    with pytest.raises(InputError, match="no path") as refusal:
        fit(model, dataset, dynamics="exact", particles=64)
    assert str(refusal.value.source).endswith("counts.csv, line 5, column 'caught'")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"dt": 1e-9}, "limit.*larger --dt"),
        ({"particles": limits.MAX_PARTICLES + 1, "dt": 0.5}, "limits.*fewer --particles"),
        ({"particles": limits.MAX_PARTICLES, "dt": 0.001}, "limits.*fewer --particles"),
        ({"sampler": "pmmh", "rho": 0.9}, "cannot have rho"),
        ({"sampler": "mis", "dynamics": "leap"}, "CLE only"),
    ],
)
def test_settings_past_a_limit_or_at_odds(settings, words):
    with pytest.raises(InputError, match=f"(?s){words}"):
        fit(*load(FROM_SIX + SEEN, TABLE), **settings)


@pytest.mark.parametrize(
    ("lines", "dynamics", "words"),
    [
        ("observe y = X^2", "cle", "not linear"),
        ("observe y = floor(X)", "cle", "not linear"),
        ("observe y = X\nat 1: X = X^2", "cle", "not linear"),
        ("observe y = X\nwhen X > 9: X = 0", "cle", "event with a condition"),
        ("observe y = exp(v)\nsde v = 0 : noise 1", "exact", "not linear"),
        (SEEN + "Z -> 0 : 1\nspecies Z = 2.5", "leap", "'Z' starts at 2.5"),
    ],
)
def test_a_model_that_the_dynamics_cannot_serve(lines, dynamics, words):
    with pytest.raises(InputError, match=words) as refusal:
        fit(*load(FROM_SIX + lines, "time,y 1,9 2,4"), dynamics=dynamics)
    assert refusal.value.source.line is not None


def test_a_continuous_draw_cannot_be_met_exactly(tmp_path):
    model = "sde v ~ normal(0, 1) : noise k\nparam k = 1 ~ gamma(2, 2)\nobserve y = v"
    with pytest.raises(InputError, match="continuous distribution") as refusal:
        fit(*from_file(tmp_path, model, "time,y 0,0.3 1,1"))
    assert str(refusal.value.source).endswith("line 2, column 'y'")


def test_a_rate_that_is_not_real():
    model = FROM_SIX.replace(": 4", "@ 4 + X * sqrt(K)") + "param K = -1\n" + SEEN
    with pytest.raises(InputError):
        likelihood(*load(model, TABLE), dynamics="cle", dt=0.5, particles=8)


def test_too_many_states():
    species = "".join(f"species Z{i} = 0\n" for i in range(limits.MAX_FITTED_STATES))
    with pytest.raises(InputError, match=f"at most {limits.MAX_FITTED_STATES}"):
        load(FROM_SIX + SEEN + species, TABLE)


def test_nothing_to_estimate_or_no_value_to_use():
    with pytest.raises(InputError, match="no parameter to estimate"):
        fit(*load(FROM_SIX.replace("~ lognormal(0, 1)", "") + SEEN, TABLE))
    with pytest.raises(InputError, match="'k' has no value"):
        likelihood(*load(FROM_SIX.replace("k = 0.5", "k") + SEEN, TABLE))


def test_weights_that_are_not_numbers_are_reported():
    model, dataset = load(FROM_SIX + "observe y ~ normal(sqrt(X - 5), 1)", "time,y 1,1 2,2")
    found = likelihood(model, dataset, dynamics="leap", filter="bootstrap", dt=0.5, particles=64)
    assert any("not a number" in warning for warning in found.warnings)


def test_events_that_set_each_other_off_without_end():
    lines = "sde v = 0\nat 0.5: v = 1\nwhen v > 0: v = -1\nwhen v < 0: v = 1\n"
    with pytest.raises(InputError):
        likelihood(*load(FROM_SIX + SEEN + lines, TABLE), dynamics="leap", dt=0.5, particles=8)
