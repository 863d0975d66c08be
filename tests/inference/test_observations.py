"""Every family as an observation, measured or censored: each filter against the lattice.

One model has all the families and another all the censored columns, so that cases share code.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from inference import lattice
from inference.cases import DT, FROM_SIX, flow, negative_binomial, plus
from inference.driving import DYNAMICS, FILTERS, estimator_for, measure_likelihood, values_of
from inference.test_master_equation import log_likelihood
from scipy import stats

from skm_infer.codegen.compiler import compile_network
from skm_infer.dynamics import registry
from skm_infer.dynamics.base import Target
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.likelihoods.master.equation import project
from skm_infer.likelihoods.schedule import build_schedule
from skm_infer.study.binding import bind

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def density(law):
    return lambda y, x: law(x).pmf(y) if hasattr(law(x), "pmf") else law(x).pdf(y)


def inflated(y, x):
    return 0.3 * (y == 0) + 0.7 * negative_binomial(2 * plus(x), 6).pmf(y)


# Each column's law, its cells at the times 1, 2, 2 and 3, and the likelihood of a cell given X.
MEASURED = {
    "shape": ("gamma(X, 2 * k)", "8.5 3.1 6 9", density(lambda x: stats.gamma(plus(x)))),
    "scale": ("gamma(9, 9 / X)", "8.5 3.1 6 9", density(lambda x: stats.gamma(9, scale=x / 9))),
    "wait": ("exponential(1 / X)", "20 0 2 9", density(lambda x: stats.expon(scale=x))),
    "size": ("halfnormal(X)", "14 1 2 9", density(lambda x: stats.halfnorm(scale=x))),
    "share": ("beta(X, 5)", "0.7 0.3 0.5 0.6", density(lambda x: stats.beta(x, 5))),
    "flat": (
        "uniform(X - 3.01, X + 3.01)",
        "8.5 4 6 9",
        density(lambda x: stats.uniform(x - 3.01, 6.02)),
    ),
    "order": (
        "loguniform(X / 2, 2 * X)",
        "8.51 4.01 6.01 9.01",
        density(lambda x: stats.loguniform(x / 2, 2 * x)),
    ),
    "wild": ("cauchy(X, 2 * k)", "8.5 -20 6 9", density(lambda x: stats.cauchy(x, 1))),
    "sharp": ("laplace(X, 1)", "8.5 1 6 9", density(lambda x: stats.laplace(x, 1))),
    "noise": (
        "normal(1, exp(X / 4))",
        "-14 1 2.5 9",
        density(lambda x: stats.norm(1, np.exp(x / 4))),
    ),
    "caught": (
        "betabinomial(X, 0.6, 5)",
        "6 2 4 5",
        density(lambda x: stats.betabinom(np.rint(plus(x)), 3, 2)),
    ),
    "cut": (
        "truncated(normal(X, 3), 4, 12)",
        "8.5 4 6 11.5",
        density(lambda x: stats.truncnorm((4 - x) / 3, (12 - x) / 3, x, 3)),
    ),
    "seen": (
        "truncated(poisson(X / 2), 1)",
        "5 1 2 4",
        lambda y, x: stats.poisson(x / 2).pmf(y) / stats.poisson(x / 2).sf(0),
    ),
    "gaps": ("zero_inflated(negbinomial(2 * X, 6), 0.6 * k)", "0 0 11 20", inflated),
}


def tails(law):
    def likelihood(cell, x):
        limit = float(cell.lstrip("<>="))
        if cell[0] not in "<>":
            return density(law)(limit, x)
        limit -= 1e-9 * (cell.rstrip("0123456789.") in ("<", ">="))
        return law(x).cdf(limit) if "<" in cell else law(x).sf(limit)

    return likelihood


def exact_tails(cell, x):
    return {"<5": x < 5, ">=8": x >= 8, "<6": x < 6}[cell]


CENSORED = {
    "y": ("normal(X, 0.7)", ">8 <5 4.4 <9", tails(lambda x: stats.norm(x, 0.7))),
    "load": (
        "lognormal(log(3 * X), 0.3)",
        "25 <12 <12 30",
        tails(lambda x: stats.lognorm(0.3, scale=3 * plus(x) + 1e-99)),
    ),
    "calls": ("poisson(2 * X)", ">=18 <8 <=8 15", tails(lambda x: stats.poisson(2 * plus(x)))),
    "wild": ("student_t(3, X, 1)", ">9 <1 5 >7", tails(lambda x: stats.t(3, x, 1))),
    "n": (None, ">=8 <5 <6 >=8", exact_tails),
}
MODELS = {"measured": MEASURED, "censored": CENSORED}
TIMES = [1.0, 2.0, 2.0, 3.0]
DISCONTINUOUS = {"flat", "order", "n"}  # the lattice of the CLE places each edge to half a spacing


@cache
def compiled(kind):
    """The compiled model, and its data with every column filled."""
    columns = MODELS[kind]
    lines = (f"observe {c} {f'~ {law}' if law else '= X'}" for c, (law, *_) in columns.items())
    table = {"time": TIMES, **{c: cells.split() for c, (_, cells, _) in columns.items()}}
    study = bind(parse_reactions(FROM_SIX + "\n".join(lines)), table)
    return compile_network(study.network), study.dataset


def only(dataset, column):
    (whole,), k = dataset.experiments, dataset.columns.index(column)
    values = np.where(np.arange(len(dataset.columns)) == k, whole.values, np.nan)
    censored = {key: np.where(key[0] == k, x, np.nan) for key, x in whole.censored.items()}
    return replace(dataset, experiments=(replace(whole, values=values, censored=censored),))


def each_case():
    for kind, columns in MODELS.items():
        for column in columns:
            for dynamics in DYNAMICS:
                is_quick = dynamics == {"measured": "leap", "censored": "exact"}[kind]
                yield pytest.param(
                    kind, column, dynamics, marks=() if is_quick else pytest.mark.slow
                )


def answer(kind, column, dynamics):
    _, cells, likelihood = MODELS[kind][column]
    read = float if kind == "measured" else str
    rows = [{"time": t, "y": read(cell)} for t, cell in zip(TIMES, cells.split(), strict=True)]
    process = replace(flow, noisy=[lambda row, x: np.nan_to_num(likelihood(row["y"], x[0]))])
    if column in DISCONTINUOUS:
        process = replace(process, spacing=1 / 1024)
    return lattice.log_likelihood(process, rows, dynamics, DT)


@pytest.mark.parametrize(("kind", "column", "dynamics"), list(each_case()))
def test_each_filter_agrees_with_the_lattice(kind, column, dynamics):
    (model, dataset), exact = compiled(kind), answer(kind, column, dynamics)
    error = lattice.QUADRATURE_ERROR if dynamics == "cle" else 2e-4
    for filter in FILTERS:
        estimator = estimator_for(model, only(dataset, column), dynamics, filter, DT)
        measured = measure_likelihood(estimator, se=0.012)
        assert measured.agrees(exact, error), (filter, measured, exact)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "column"), [(k, c) for k in MODELS for c in MODELS[k]])
def test_the_master_equation_agrees_with_the_lattice(kind, column):
    model, whole = compiled(kind)
    dataset, target = only(whole, column), Target(registry.DYNAMICS["exact"], math.inf)
    schedule = build_schedule(model.structure, dataset, target)
    equation = project(model, dataset, schedule, values_of(model)[None], math.inf)
    assert log_likelihood(equation) == pytest.approx(answer(kind, column, "exact"), abs=2e-4)
