"""Every filter's estimate is unbiased under every dynamics: the kernels against the lattice.

The filters run with 13 particles: few, so that a bias would show, and not a whole block.
"""

from dataclasses import replace

import numpy as np
import pytest
from inference import cases, lattice
from inference.cases import CASES, DT
from inference.driving import (
    DYNAMICS,
    FILTERS,
    estimator_for,
    load,
    measure_likelihood,
    normals_for,
    read_rows,
    run_filter,
)

QUICK_UNDER_ALL = ["several families", "exact", "a triggered event"]
SLOW_UNDER_ALL = [
    "a hidden sde",
    "an sde seen exactly",
    "many states, seen exactly",
    *(f"a start from {family}" for family in ("beta", "negbinomial", "student_t", "loguniform")),
    *(f"a start from {family}" for family in ("halfnormal", "exponential", "lognormal", "uniform")),
]
QUICK_UNDER = {  # where the case is hardest; any other takes its turn
    "a species plus an sde, seen exactly": "leap",
    "a start that rounds up to zero": "exact",
    "a fractional species that no reaction changes": "leap",
    "an exact column in tiny units": "exact",
    "a curved observable": "cle",
    "redundant exact columns": "cle",
    "a sum seen exactly": "leap",
    "many states": "cle",
    "a hidden species": "leap",
    "a start from binomial": "cle",
}


def each_case():
    for turn, (name, case) in enumerate(CASES.items()):
        quick = QUICK_UNDER.get(name, case.dynamics[turn % len(case.dynamics)])
        for dynamics in case.dynamics:
            is_quick = name in QUICK_UNDER_ALL or (dynamics == quick and name not in SLOW_UNDER_ALL)
            yield pytest.param(name, dynamics, marks=() if is_quick else pytest.mark.slow)


def estimator_of(case, dynamics, filter, particles=13):
    return estimator_for(*load(case.model, case.table), dynamics, filter, DT, particles)


@pytest.mark.parametrize(("name", "dynamics"), list(each_case()))
def test_each_filter_agrees_with_the_lattice(name, dynamics):
    case = CASES[name]
    found = {filter: measure_likelihood(estimator_of(case, dynamics, filter)) for filter in FILTERS}
    exact, error = case.answer(dynamics), case.error(dynamics)
    assert all(measured.agrees(exact, error) for measured in found.values()), (exact, found)


@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.parametrize("filter", FILTERS)
def test_a_wrong_target_fails(dynamics, filter):
    case = CASES["normal"]
    wrong = replace(case, process=replace(case.process, initial=[5]))
    measured = measure_likelihood(estimator_of(case, dynamics, filter))
    assert not measured.agrees(wrong.answer(dynamics), wrong.error(dynamics))


def test_the_cases_tell_the_meanings_apart():
    """Else agreeing with the lattice would not show which of them the kernels have."""
    closed, lengthened = (CASES[name].answer("leap") for name in list(cases.INCIDENCE)[:2])
    assert abs(closed - lengthened) > 0.2
    pairs = CASES["a second-order reaction"]
    assert abs(pairs.answer("leap") - pairs.answer("exact")) > 0.2


@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.parametrize("particles", [1, 2, 8, 17, 100])
@pytest.mark.slow
def test_any_number_of_particles_will_do(dynamics, particles):
    case = CASES["normal"]
    for filter in FILTERS:
        measured = measure_likelihood(estimator_of(case, dynamics, filter, particles))
        assert measured.agrees(case.answer(dynamics), case.error(dynamics)), filter


@pytest.mark.parametrize("dynamics", DYNAMICS)
def test_a_poor_guide_leaves_the_estimate_unbiased(dynamics):
    case = CASES["poisson"]
    estimator = estimator_of(case, dynamics, "guided")
    poor = replace(estimator.reference, states=1.5 * estimator.reference.states + 2)
    for sweeps in (0, 2):
        measured = measure_likelihood(replace(estimator, reference=poor, sweeps=sweeps))
        assert measured.agrees(case.answer(dynamics), case.error(dynamics))


@pytest.mark.parametrize(("reaction", "last"), [("X -> 0", 0), ("2 X -> 0", 1)])
@pytest.mark.parametrize("filter", ["bootstrap", "bridge"])
def test_a_count_that_can_no_longer_change_is_certain_under_the_cle(reaction, last, filter):
    model = f"{reaction} : k\nparam k = 0.7 ~ gamma(2, 2)\nspecies X = 4\nstart 0\nobserve n = X"
    short, long = (
        estimator_for(*load(model, f"time,n 1,{last} 2,{n} 3,{n}"), "cle", filter, DT)
        for n in ("", last)
    )
    for seed in range(20):
        without, with_them = (
            run_filter(each, normals_for(each, seed))[0] for each in (short, long)
        )
        assert with_them == pytest.approx(without, abs=1e-8)


@pytest.mark.parametrize("filter", FILTERS)
def test_an_estimate_is_a_pure_function_of_its_innovations(filter):
    estimator = estimator_of(CASES["several families"], "exact", filter)
    first, other, again = (run_filter(estimator, normals_for(estimator, s))[0] for s in (1, 2, 1))
    assert first == again != other


def _long_series(column, draw):
    """Twenty rows of the jump process, whose transitions are a binomial plus a Poisson."""
    rng, x, kept = np.random.default_rng(3), 6, np.exp(-0.5)
    headers = CASES["normal"].table.split()[0].split(",")
    lines = [",".join(headers)]
    for time in range(1, 21):
        x = rng.binomial(x, kept) + rng.poisson(8 * (1 - kept))
        cells = {"time": time, column: draw(rng, x)}
        lines.append(",".join(str(cells.get(header, "")) for header in headers))
    return " ".join(lines)


LONG_SERIES = {
    "y": lambda rng, x: rng.normal(x, 1.5),
    "glow": lambda rng, x: rng.lognormal(np.log(3 * x), 0.3),
    "wild": lambda rng, x: x + rng.standard_t(3),
    "calls": lambda rng, x: rng.poisson(1.5 * x),
    "bursts": lambda rng, x: rng.negative_binomial(6, 6 / (6 + 2 * x)),
    "caught": lambda rng, x: rng.binomial(x, 0.6),
}


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.parametrize("column", LONG_SERIES)
def test_small_biases_do_not_add_up_over_a_long_series(column, dynamics):
    case = replace(CASES["normal"], table=_long_series(column, LONG_SERIES[column]))
    exact = lattice.log_likelihood(case.process, read_rows(case.table), dynamics, DT)
    for filter in FILTERS:
        measured = measure_likelihood(estimator_of(case, dynamics, filter, 100), se=0.03)
        assert measured.agrees(exact, case.error(dynamics)), (filter, measured, exact)
