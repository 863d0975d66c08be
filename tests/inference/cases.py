"""Small models, each written twice: as a reaction file, and as plain functions for the lattice."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from inference import lattice
from inference.driving import DYNAMICS, read_rows
from inference.lattice import Process, is_present
from scipy import stats

DT = 0.5  # coarse, so that the three dynamics differ


@dataclass(frozen=True, eq=False)
class Case:
    model: str
    table: str
    process: Process
    dynamics: tuple = DYNAMICS

    @cache  # noqa: B019  (the cases live as long as the module)
    def answer(self, dynamics):
        return lattice.log_likelihood(self.process, read_rows(self.table), dynamics, DT)

    def error(self, dynamics):
        """A bound on that of the answer."""
        return lattice.QUADRATURE_ERROR if dynamics == "cle" or self.process.variables else 2e-4


def seen(column, law):
    """A column whose scipy distribution is `law(x, row)`."""

    def density(row, x):
        if not is_present(row, column):
            return 1
        given = law(x, row)
        found = given.pmf(row[column]) if hasattr(given, "pmf") else given.pdf(row[column])
        return np.nan_to_num(found)

    return density


def normal(column, coordinate, sd):
    return seen(column, lambda x, row: stats.norm(x[coordinate], sd))


def plus(x):
    return np.maximum(x, 0)


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


def _pair(row, x):
    present = [is_present(row, "a"), is_present(row, "b")]
    if not any(present):
        return 1
    gaps = np.array([row["a"] - x[0], row["b"] - 2 * x[0]])[present]
    covariance = np.array([[4, -2], [-2, 9]])[np.ix_(present, present)]
    return stats.multivariate_normal(cov=covariance).pdf(gaps.T)


FLOW = """
arrive: 0 -> X : 4
leave: X -> 0 : k
param k = 0.5 ~ lognormal(0, 1)
start 0
"""
FROM_SIX = FLOW + "species X = 6\n"
SEEN = "observe y ~ normal(X, 1.5)\n"
TABLE = "time,y 1,8.5 2,6.1 3,9.2"

flow = Process([6], [[1], [-1]], lambda x, t, row: [4, 0.5 * x[0]], noisy=[normal("y", 0, 1.5)])


def like_flow(model, table=TABLE, dynamics=DYNAMICS, **changes):
    return Case(model, table, replace(flow, **changes), dynamics)


def _families():
    """One model has every family, so that the cases share its kernels."""
    model = (
        FROM_SIX
        + SEEN
        + """
        observe (a, b) ~ mvnormal([X, 2 * X], [[4, -2], [-2, 9]])
        observe glow ~ lognormal(log(3 * X), 0.3)
        observe wild ~ student_t(3, X, 2 * k)
        observe calls ~ poisson(1.5 * X)
        observe bursts ~ negbinomial(2 * X, 12 * k)
        observe caught ~ binomial(X, 0.6)
        """
    )
    noisy = [
        *flow.noisy,
        _pair,
        seen("glow", lambda x, row: stats.lognorm(0.3, scale=3 * plus(x[0]) + 1e-99)),
        seen("wild", lambda x, row: stats.t(3, x[0], 1)),
        seen("calls", lambda x, row: stats.poisson(1.5 * plus(x[0]))),
        seen("bursts", lambda x, row: negative_binomial(2 * plus(x[0]), 6)),
        seen("caught", lambda x, row: stats.binom(np.rint(plus(x[0])), 0.6)),
    ]
    columns = {
        "y": ["8.5", "", "4.2", "9"],
        "a": ["8.5", "", "", "9"],
        "b": ["13", "", "11", ""],
        "glow": ["25", "", "14.5", "27"],
        "wild": ["8.5", "", "-1", "9"],
        "calls": ["13", "", "5", "12"],
        "bursts": ["20", "", "4", "17"],
        "caught": ["5", "", "2", "6"],
    }

    def only(*kept):
        cells = [column if name in kept else [""] * 4 for name, column in columns.items()]
        lines = zip(["time", *"1234"], *([n, *c] for n, c in zip(columns, cells)), strict=True)  # noqa: B905
        return like_flow(model, " ".join(map(",".join, lines)), noisy=noisy)

    return {
        "normal": only("y"),
        "mvnormal": only("a", "b"),
        "lognormal": only("glow"),
        "student_t": only("wild"),
        "poisson": only("calls"),
        "negbinomial": only("bursts"),
        "binomial": only("caught"),
        "several families": only("y", "calls", "caught"),
        "exact": like_flow(
            FROM_SIX + "observe n = X", "time,n 0,6 1,8 2, 3,5 4,7", noisy=[], exact={"n": [1]}
        ),
    }


FAMILIES = _families()

DESIGNS = {
    "replicates": like_flow(FROM_SIX + SEEN, "time,y 1,8.5 1,7 1, 2,6.1 2,4.9 3,9.2"),
    "one observation": like_flow(FROM_SIX + SEEN, "time,y 1.7,10.5"),
    "an observation at the start": like_flow(FROM_SIX + SEEN, "time,y 0,4 1,8.5"),
    "uneven times": like_flow(FROM_SIX + SEEN, "time,y 0.1,6.5 0.8,9 0.85,8 2.6,5"),
    "two experiments": like_flow(
        FROM_SIX + SEEN, "experiment,time,y 1,1,8.5 1,2,6.1 2,0.7,3 2,2.5,9 2,3,11"
    ),
    "own starts": like_flow(
        FROM_SIX.replace("start 0", "") + SEEN,
        "experiment,time,y 1,1,5.5 1,2,8.1 2,-3,7 2,-1,4",
        start=None,
    ),
    "inputs": like_flow(
        "input u\n0 -> X : u\nX -> 0 : 0.5\nspecies X = 1.3 * u\nstart 0\n"
        "observe y ~ normal(X + u, 1.5)",
        "experiment,time,u,y 1,1,2,5 1,2,9,12 1,3,1,10 2,1,5,13 2,1.5,0, 2,3,3,6",
        initial=[lambda row: 1.3 * row["u"]],
        hazards=lambda x, t, row: [row["u"], 0.5 * x[0]],
        noisy=[seen("y", lambda x, row: stats.norm(x[0] + row["u"], 1.5))],
    ),
    "a curved observable": like_flow(
        FROM_SIX + "observe y ~ normal(X^2 / (20 + X^2), 0.05 + 0.01 * abs(X))",
        "time,y 1,0.8 2,0.5 3,0.7",
        noisy=[
            seen("y", lambda x, _: stats.norm(x[0] ** 2 / (20 + x[0] ** 2), 0.05 + abs(x[0]) / 100))
        ],
    ),
    "a curved exact observable": like_flow(
        FROM_SIX + "observe y = X^2",
        "time,y 1,64 2,36",
        ("leap", "exact"),
        noisy=[lambda row, x: x[0] ** 2 == row["y"]],
    ),
    "an exact column in tiny units": like_flow(
        FROM_SIX + "observe y = 1e-12 * X",
        "time,y 1,8e-12 2,5e-12",
        noisy=[],
        exact={"y": [1e-12]},
    ),
    "columns without states": like_flow(
        FROM_SIX + SEEN + "observe blank ~ normal(k, 2)\nobserve dark ~ poisson(3)",
        "time,y,blank,dark 1,8.5,1,2 2,,-1, 3,9.2,,5",
        noisy=[
            *flow.noisy,
            seen("blank", lambda x, row: stats.norm(0.5, 2)),
            seen("dark", lambda x, row: stats.poisson(3)),
        ],
    ),
    "no column with a state": like_flow(
        FROM_SIX + "observe y ~ normal(14 * k, 2)",
        noisy=[seen("y", lambda x, row: stats.norm(7, 2))],
    ),
}

_counted = replace(
    flow,
    initial=[6, 0],
    changes=[[1, 0], [-1, 1]],
    counters=[1],
    noisy=[seen("cases", lambda x, row: stats.poisson(0.8 * plus(x[1])))],
    spacing=1 / 4,
    largest=30,
)
_REPORTED = FROM_SIX + "observe cases ~ poisson(0.8 * count(leave))"

INCIDENCE = {
    "an empty row closes the window": Case(_REPORTED, "time,cases 1,2 2, 3,5", _counted),
    "an absent row lengthens it": Case(_REPORTED, "time,cases 1,2 3,5", _counted),
    "an event leaves it open": Case(
        _REPORTED + "\nat 1.5: X = 12",
        "time,cases 1,2 2,5",
        replace(_counted, timed={1.5: lambda x: [12, x[1]]}),
    ),
    "counted exactly": Case(
        FROM_SIX + "observe cases = count(leave)",
        "time,cases 1,2 2,5",
        replace(_counted, noisy=[], exact={"cases": [0, 1]}),
    ),
}


def _cull(x):
    return np.where(x >= 9, 3.0, x)


def _cull_once_a_crossing(x):
    """The second coordinate remembers whether the condition held. Firing does not end it."""
    holds = x[0] > 7.5
    return np.array([x[0] + 3 * (holds & (x[1] == 0)), holds], float)


EVENTS = {
    "timed events": like_flow(
        FROM_SIX + SEEN + "at -1: X = 0\nat 0: X = X + 3\nat 0.7: X = 0.6 * X\nat 2: X = X + 5",
        "time,y 0,8 1,6.5 2,12.1 3,9.2",
        timed={0: lambda x: x + 3, 0.7: lambda x: 0.6 * x, 2: lambda x: x + 5},
    ),
    "an event between exact rows": like_flow(
        FROM_SIX + "observe n = X\nat 1.5: X = X + 4",
        "time,n 1,8 2,11",
        noisy=[],
        exact={"n": [1]},
        timed={1.5: lambda x: x + 4},
    ),
    "a triggered event": like_flow(
        FROM_SIX + SEEN + "when X >= 9: X = 3", "time,y 1,7.5 2,3.1 3,6.2", settle=_cull
    ),
    "a condition that stays true": like_flow(
        FROM_SIX + SEEN + "when X > 7.5: X = X + 3",
        "time,y 1,10.5 2,7.1 3,11",
        initial=[6, 0],
        changes=[[1, 0], [-1, 0]],
        settle=_cull_once_a_crossing,
    ),
    "a trigger and exact rows": like_flow(
        FROM_SIX + "observe n = X\nwhen X >= 9: X = 3",
        "time,n 1,7 2,3",
        ("leap", "exact"),
        noisy=[],
        exact={"n": [1]},
        settle=_cull,
    ),
    "a condition on time": like_flow(
        FROM_SIX + SEEN + "when t > 1: X = 25",
        "time,y 1,8.5 1.25,23",
        ("exact",),
        timed={1 + 1e-9: lambda x: [25]},
    ),
    "an estimated time": like_flow(
        FROM_SIX + SEEN + "param due = 1.5 ~ normal(1, 1)\nat due: X = 15",
        "time,y 1,8.5 2,12",
        timed={1.5: lambda x: [15]},
    ),
    "a time that an input gives": like_flow(
        FROM_SIX + SEEN + "input due\nat due: X = 25",
        "time,due,y 1,1.05,8.5 1.25,1.05,23",
        ("exact",),
        timed={1.05: lambda x: [25]},
    ),
    "an estimated time before the start": like_flow(
        FROM_SIX + SEEN + "param due = -1 ~ normal(1, 1)\nat due: X = 15"
    ),
}

_SIR = """
S + I -> 2 I : beta
I -> R : 0.6
param beta = 0.08 ~ lognormal(0, 1)
species S = 14, I = 4, R = 0
start 0
"""
_sir = Process(
    [14, 4], [[-1, 1], [0, -1]], lambda x, t, row: [0.08 * x[0] * x[1], 0.6 * x[1]], spacing=1 / 8
)
_CONVERSION = "A <-> B : k, 0.3\nparam k = 0.5 ~ lognormal(0, 1)\nspecies A = 14, B = 2\nstart 0\n"
_conversion = Process([14], [[-1], [1]], lambda x, t, row: [0.5 * x[0], 0.3 * (16 - x[0])])
_PAIRS = "0 -> X : 4\n2 X -> 0 : k\nparam k = 0.2 ~ lognormal(0, 1)\nspecies X = 6\nstart 0\n"
_pairs = replace(
    flow, changes=[[1], [-2]], hazards=lambda x, t, row: [4, 0.1 * x[0] * plus(x[0] - 1)]
)
_DYING = "X -> 2 X : 0.3\nX -> 0 : k\nparam k = 0.9 ~ lognormal(0, 1)\nspecies X = 4\nstart 0\n"
_dying = replace(flow, initial=[4], hazards=lambda x, t, row: [0.3 * x[0], 0.9 * x[0]])

NETWORKS = {
    "a conservation law": Case(
        _CONVERSION + "observe y ~ normal(B, 1.5)",
        TABLE,
        replace(_conversion, noisy=[seen("y", lambda x, row: stats.norm(16 - x[0], 1.5))]),
    ),
    "redundant exact columns": Case(
        _CONVERSION + "observe a = A\nobserve b = B\nobserve total = A + B",
        "time,a,b,total 1,9,7,16 2,8,8, 3,,,16 4,5,,16",
        replace(_conversion, exact={"a": [1]}),
    ),
    "a second-order reaction": Case(_PAIRS + SEEN, "time,y 1,5.5 2,2 3,6", _pairs),
    "pairs seen exactly": Case(
        _PAIRS + "observe n = X", "time,n 1,5 2,2", replace(_pairs, noisy=[], exact={"n": [1]})
    ),
    "a species that dies out": Case(_DYING + SEEN, "time,y 1,2.5 2,-0.5 3,0.3 4,-1", _dying),
    "extinction seen exactly": Case(
        _DYING + "observe n = X",
        "time,n 1,2 2,0 3,0",
        replace(_dying, noisy=[], exact={"n": [1]}),
        ("leap", "exact"),
    ),
    "a hidden species": Case(
        _SIR + "observe y ~ normal(I, 1)",
        "time,y 1,6.5 2,5",
        replace(_sir, noisy=[normal("y", 1, 1)]),
    ),
    "every species seen exactly": Case(
        _SIR + "observe S = S\nobserve I = I\nobserve R = R",
        "time,S,I,R 1,10,5,3 2,6,6,6",
        replace(_sir, exact={"S": [1, 0], "I": [0, 1]}),
    ),
    "a sum seen exactly": Case(
        _SIR + "observe y = S + 3 * I",
        "time,y 1,26 2,21",
        replace(_sir, exact={"y": [1, 3]}),
    ),
    "a seasonal hazard": like_flow(
        FROM_SIX.replace(": 4", ": 4 * (1 + sin(2 * t))") + SEEN,
        hazards=lambda x, t, row: [4 * (1 + np.sin(2 * t)), 0.5 * x[0]],
    ),
    "a hazard that switches": like_flow(
        FROM_SIX.replace(": 4", ": ifelse(t < 1.3, 8, 1)") + SEEN,
        "time,y 1,9.5 2,8.1 3,4",
        hazards=lambda x, t, row: [8 if t < 1.3 else 1, 0.5 * x[0]],
    ),
    "a hazard that would be negative": like_flow(
        FROM_SIX.replace(": 4", "@ 2 * (8 - X)") + SEEN,
        hazards=lambda x, t, row: [2 * (8 - x[0]), 0.5 * x[0]],
    ),
    "a fractional species that no reaction changes": like_flow(
        FROM_SIX.replace(": 4", ": 10 * E") + SEEN + "species E = 0.4\nat 2: E = 0.75",
        hazards=lambda x, t, row: [4 if row["time"] < 2 else 7.5, 0.5 * x[0]],
        table="time,y 1,8.5 2,6.1 3,9.2",
    ),
}

_DRIVEN = FROM_SIX.replace(": 4", ": 4 * exp(v)") + "sde v = 0.25 : drift -k * v, noise 0.4\n"
_driven = replace(
    flow,
    initial=[6, 0.25],
    changes=[[1, 0], [-1, 0]],
    hazards=lambda x, t, row: [4 * np.exp(x[1]), 0.5 * x[0]],
    variables={1: lambda x, t: (-0.5 * x[1], 0.4)},
    spacing=[1 / 4, 1 / 32],
)
_ALONE = "sde v = 1 : drift -k * v, noise 0.8\nparam k = 0.5 ~ lognormal(0, 1)\nstart 0\n"
_alone = Process([1], variables={0: lambda x, t: (-0.5 * x[0], 0.8)}, spacing=1 / 256)

VARIABLES = {
    "a hidden sde": Case(_DRIVEN + SEEN, "time,y 1,10.5 1.5,12", _driven),
    "an sde seen exactly": Case(
        _DRIVEN + SEEN + "observe w = v",
        "time,y,w 1,9.5,0.5 2,7,-0.25",
        replace(_driven, exact={"w": [0, 1]}, spacing=[1 / 4, 1 / 512]),
    ),
    "a species plus an sde, seen exactly": Case(
        _DRIVEN + "observe w = X + 4 * v",
        "time,w 1,9.5 1.5,8.25",
        replace(_driven, noisy=[], exact={"w": [1, 4]}, spacing=[1 / 16, 1 / 64]),
    ),
    "no reactions": Case(
        _ALONE + "observe y ~ normal(v, 0.3)",
        "time,y 1,1.2 2,-0.4 3,0.1",
        replace(_alone, noisy=[normal("y", 0, 0.3)]),
    ),
    "an sde in tiny units": Case(
        _ALONE.replace("= 1 ", "= 1e-12 ").replace("0.8", "0.8e-12") + "observe y = v",
        "time,y 1,1.25e-12 2,-0.5e-12",
        Process(
            [1e-12],
            variables={0: lambda x, t: (-0.5 * x[0], 0.8e-12)},
            exact={"y": [1]},
            spacing=1e-12 / 256,
        ),
    ),
    "no noise at all": Case(
        _ALONE.replace(", noise 0.8", "") + "observe y ~ normal(v, 0.3)",
        "time,y 1,0.7 2,0.1",
        replace(_alone, variables={0: lambda x, t: (-0.5 * x[0], 0)}, noisy=[normal("y", 0, 0.3)]),
    ),
}

_STARTS = {
    "normal(4, 8 * k)": stats.norm(4, 4),
    "lognormal(1.7, k)": stats.lognorm(0.5, scale=np.exp(1.7)),
    "halfnormal(6)": stats.halfnorm(scale=6),
    "student_t(6, 6, 2)": stats.t(6, 6, 2),
    "exponential(0.25)": stats.expon(scale=4),
    "gamma(3, k)": stats.gamma(3, scale=2),
    "beta(2, 1.5)": stats.beta(2, 1.5),
    "uniform(2, 11)": stats.uniform(2, 9),
    "loguniform(1, 15)": stats.loguniform(1, 15),
    "poisson(12 * k)": stats.poisson(6),
    "binomial(12, k)": stats.binom(12, 0.5),
    "negbinomial(6, 3)": negative_binomial(6, 3),
}

STARTS = {
    f"a start from {law.split('(')[0]}": like_flow(
        f"{FLOW}{SEEN}species X ~ {law}", "time,y 0,3.5 0.5,6 1,5", initial=[distribution]
    )
    for law, distribution in _STARTS.items()
} | {
    "a start that rounds up to zero": Case(
        _DYING.replace("X = 4", "X ~ normal(0.5, 1)") + SEEN,
        "time,y 1,0.5",
        replace(_dying, initial=[stats.norm(0.5, 1)]),
    ),
    "a start that is seen exactly": like_flow(
        FLOW + "species X ~ poisson(6)\nobserve n = X",
        "time,n 0,8 1,7",
        initial=[stats.poisson(6)],
        noisy=[],
        exact={"n": [1]},
    ),
    "an uncertain sde": Case(
        _ALONE.replace("v = 1", "v ~ normal(-1, 2)") + "observe y ~ normal(v, 0.3)",
        "time,y 0.5,-2 1,-1.4",
        replace(_alone, initial=[stats.norm(-1, 2)], noisy=[normal("y", 0, 0.3)]),
    ),
}

# Ten more species, on which nothing observed depends.
BYSTANDERS = "".join(f"X -> X + Z{i} : 0.1\nspecies Z{i} = 0\n" for i in range(10))

LARGE = {
    "many states": like_flow(FROM_SIX + SEEN + BYSTANDERS),
    "many states, seen exactly": replace(
        FAMILIES["exact"], model=BYSTANDERS + FAMILIES["exact"].model
    ),
}

CASES = FAMILIES | DESIGNS | INCIDENCE | EVENTS | NETWORKS | VARIABLES | STARTS | LARGE
