import numpy as np
import pytest
from scipy import linalg, stats

from skm_infer.simulation.plan import make_plan
from skm_infer.simulation.run import simulate_paths
from skm_infer.simulation.step_size import choose_step

IMMIGRATION = "0 -> X : 40; X -> 0 : 0.5; species X = 200"
TIMES = np.array([0.5, 2.0, 4.0])
NEVER = "; when X > 1e9: X = 0"  # a condition brings in the loop for networks of any size


def immigration_moments(times):
    alive = np.exp(-0.5 * times)
    arrived = 80 * (1 - alive)
    return 200 * alive + arrived, 200 * alive * (1 - alive) + arrived


@pytest.mark.parametrize("extra", ["", NEVER, "; when t > 99: X = 0"])
def test_immigration_and_death_under_each_exact_method(paths, agrees, extra):
    counts = paths(IMMIGRATION + extra, TIMES, runs=3000)["X"]
    mean, variance = immigration_moments(TIMES)
    assert agrees(counts, mean, variance)
    assert not agrees(counts, 1.01 * mean, variance)


@pytest.mark.parametrize("dynamics", ["leap", "cle"])
def test_steps_have_the_moments_of_the_euler_recursion(paths, agrees, dynamics):
    mean, variance = 200.0, 0.0
    for _ in range(4):  # the gap of 1 is cut into ceil(1 / 0.3) equal steps
        variance = (1 - 0.125) ** 2 * variance + 0.25 * (40 + 0.5 * mean)
        mean += 0.25 * (40 - 0.5 * mean)
    assert agrees(paths(IMMIGRATION, [1], dynamics, 50_000, dt=0.3)["X"], mean, variance)


@pytest.mark.parametrize("dynamics", ["leap", "cle"])
def test_the_chosen_step_gives_the_jump_processes_moments(paths, agrees, dynamics):
    assert agrees(paths(IMMIGRATION, TIMES, dynamics, 2000)["X"], *immigration_moments(TIMES))


def test_the_chosen_step_resolves_fast_relaxation_and_pulses(read):
    def step(text):
        return choose_step(make_plan(read(text), [10], dynamics="cle", runs=1, seed=0)).dt

    assert step("0 -> X : 1e4; X -> 0 : 100; species X = 100") <= 0.02 / 100
    assert step("0 -> X @ ifelse(t > 3.3331 and t < 3.3361, 1e5, 0); species X = 0") <= 0.003


@pytest.mark.parametrize("extra", ["", NEVER])
def test_dimerisation_has_the_master_equations_distribution(paths, extra):
    dimers = np.arange(6)
    up, down = 0.1 * (10 - 2 * dimers) * (9 - 2 * dimers) / 2, 0.7 * dimers
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    expected = 20_000 * linalg.expm(0.8 * generator)[0]
    found = paths("2 X <-> D : 0.1, 0.7; species X = 10, D = 0" + extra, [0.8], runs=20_000)["D"]
    assert stats.chisquare(np.bincount(found[:, 0].astype(int)), expected).pvalue > 1e-3


def test_a_long_chain_of_conversions_is_poisson_along_its_length(paths, agrees):
    text = ";".join(f"X{k} -> X{k + 1} : 2; species X{k + 1} = 0" for k in range(70))
    found = paths(text + "; species X0 = 20", [20], runs=1000)
    for k in (30, 40, 50):
        share = stats.poisson.pmf(k, 40)
        assert agrees(found[f"X{k}"], 20 * share, 20 * share * (1 - share))
    assert (sum(found.values()) == 20).all()


@pytest.mark.parametrize(
    ("hazard", "integral"),
    [
        ("3 * (1 + sin(2 * t))", 30 + 1.5 * (1 - np.cos(20))),
        ("t - 6", 8),
        ("1e4 * exp(-(t - 7.3)^2 / 2e-6)", 10 * np.sqrt(2 * np.pi)),
        ("1e7 * t * exp(-1000 * t)", 10),
        ("ifelse(t > 2 and t < 2.0001, 1e5, 0)", 10),
        ("ifelse(t - 3 * floor(t / 3) < 0.001, 2e3, 0)", 8),
        ("ifelse(sin(t) > 0.999999, 2e3, 0)", 8e3 * np.arccos(0.999999)),
        ("ifelse(t^2 - 14.2 * t + 50.409999 < 0, 5e3, 0)", 10),
        ("20 * v; sde v = 1 : drift -v", 20 * (1 - np.exp(-10))),
        ("ifelse(abs(v - 0.5) < 1e-4, 2e4, 0); sde v = 1 : drift -v", 2e4 * np.log(5001 / 4999)),
        ("1e4 * exp(-(v - 4.1)^2 / 2e-6); sde v = 0 : drift 2", 5 * np.sqrt(2 * np.pi)),
    ],
)
def test_a_hazard_that_flows_gives_a_poisson_count_of_its_integral(paths, agrees, hazard, integral):
    text = f"species X = 0; 0 -> X @ {hazard}"
    assert agrees(paths(text, [10], runs=500)["X"], integral, integral)
    net = integral if hazard != "t - 6" else -10  # the ODE does not floor its rates
    assert paths(text, [10], "ode")["X"][0, 0] == pytest.approx(net, rel=1e-6)


def test_a_variable_integrates_a_jumping_species(paths, agrees):
    found = paths("0 -> X : 3; species X = 0; sde area = 0 : drift X", [2], runs=5000)["area"]
    assert agrees(found, 3 * 2**2 / 2, 3 * 2**3 / 3)


@pytest.mark.parametrize("dynamics", ["exact", "leap", "cle"])
def test_a_noisy_variable_takes_euler_steps(paths, agrees, dynamics):
    text = "0 -> X : 5; species X = 0; sde v = 2 : drift -v, noise 3"
    found = paths(text, [1], dynamics, 20_000, dt=0.5)["v"]
    assert agrees(found, 2 / 4, 9 * 0.5 * (1 + 1 / 4))


@pytest.mark.parametrize("mean", [1e-3, 0.7, 9.9, 10.0, 45.0, 130.0, 1e6, 1e15])
def test_leaps_are_poisson(paths, mean):
    draws = paths(f"0 -> X : {mean}; species X = 0", [1], "leap", 100_000, dt=1)["X"][:, 0]
    law = stats.poisson(mean) if mean < 1e9 else stats.norm(mean, np.sqrt(mean))
    assert fits(draws, law)


def test_langevin_noise_is_normal_and_waits_are_exponential(paths):
    draws = paths("0 -> X : 1; species X = 0", [1], "cle", 400_000, dt=1)["X"][:, 0]
    assert fits(draws, stats.norm(1, 1))
    times = np.linspace(0, 9, 19)
    alive = paths("X -> 0 : 1; species X = 1", times, runs=100_000)["X"].sum(axis=0)
    expected = -np.diff(100_000 * np.exp(-times), append=0)
    assert stats.chisquare(-np.diff(alive, append=0), expected).pvalue > 1e-3


def fits(draws, law):
    edges = np.unique(law.ppf(stats.norm.cdf(np.linspace(-3.75, 3.75, 31))))
    edges = edges[law.sf(edges) * len(draws) > 5]
    found = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    return stats.chisquare(found, len(draws) * np.diff([0, *law.cdf(edges), 1])).pvalue > 1e-3


@pytest.mark.parametrize("dynamics", ["exact", "leap", "cle"])
def test_a_run_depends_on_the_seed_and_its_index_alone(paths, dynamics):
    def run(runs, seed, jobs):
        text = "0 -> X : 40; X -> 0 : 0.5; species X ~ poisson(50)"
        return paths(text, [0, 1, 2], dynamics, runs, seed, dt=0.1, jobs=jobs)["X"]

    assert (run(300, 5, 3)[:70] == run(70, 5, 1)).all()
    assert (run(70, 6, 1) != run(70, 5, 1)).any()


@pytest.mark.parametrize("dynamics", ["exact", "leap", "cle", "ode"])
def test_runs_take_their_own_parameters_and_initial_states(paths, dynamics):
    own = {"parameters": [[0.0], [5.0]], "initial": [[7], [100_000]], "start": 2.0, "dt": 1e-4}
    found = paths("X -> 0 : k", [2, 2.2], dynamics, 2, **own)["X"]
    assert found[0].tolist() == [7, 7]
    assert abs(found[1, 1] - 1e5 / np.e) < 4 * np.sqrt(1e5 / np.e * (1 - 1 / np.e))


@pytest.mark.parametrize("dynamics", ["exact", "leap", "cle", "ode"])
def test_inputs_hold_and_firings_are_counted_between_distinct_times(read, dynamics):
    network = read("r: 0 -> X : u; species X = 0; input u; observe y ~ poisson(count(r))")
    inputs = ([0.5, 1.5, 3], [[0], [1e4], [0]])
    options = {"dynamics": dynamics, "runs": 1, "seed": 1, "dt": 0.7, "inputs": inputs}
    states, firings = simulate_paths(network, [1, 2, 2, 4], **options)
    expected = np.array([0, 5000, 5000, 10_000])
    assert (np.abs(firings["count(r)"][0] - expected) <= 4 * np.sqrt(expected)).all()
    assert states[0, -1, 0] == pytest.approx(firings["count(r)"][0, [1, 3]].sum())


@pytest.mark.parametrize("scale", [1e-21, 1.0, 1e21])
def test_the_ode_is_accurate_at_any_scale(paths, scale):
    found = paths(f"0 -> X : {scale}; X -> 0 : 3; species X = 0", TIMES, "ode")["X"][0]
    assert found / scale == pytest.approx((1 - np.exp(-3 * TIMES)) / 3, rel=1e-8)


def test_the_ode_solves_a_stiff_chain(paths):
    found = paths("A -> B : 1e-3; B -> 0 : 1e7; species A = 1, B = 0", [2000], "ode")
    assert found["B"][0, 0] * 1e10 == pytest.approx(np.exp(-2), rel=1e-6)


def test_the_ode_empties_a_species_whose_rate_is_a_root(paths):
    found = paths("X -> 0 @ sqrt(X); species X = 4", [2, 9], "ode")["X"][0]
    assert found == pytest.approx([1, 0], abs=1e-6)


def test_an_absent_species_that_makes_itself_stays_absent_in_a_stiff_ode(paths):
    text = "X -> 2 X : 50; X + A -> X + B : 1e9; A <-> B : 1e6, 2e6; B -> 0 : 1"
    found = paths(text + "; species X = 0, A = 100, B = 0", [10], "ode")
    assert found["X"][0, 0] == 0
