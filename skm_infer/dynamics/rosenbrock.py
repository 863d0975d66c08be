"""One step of RODAS, the stiffly accurate Rosenbrock method of order 4 (Hairer and Wanner 1996).

It solves linear systems in place of iterating, so every lane does the same work, and it keeps
conservation laws to rounding.
"""

from collections.abc import Callable

from skm_infer.codegen.frame import Vector, total
from skm_infer.tracing.matrices import Algebra, Rows
from skm_infer.tracing.values import Number, dot

_DIAGONAL = 0.25
_TIMES = (0, 0.386, 0.21, 0.63, 1, 1)
_TIME_WEIGHTS = (0.25, -0.1043, 0.1035, -0.0362, 0, 0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_STATE_WEIGHTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1),
)
_STAGE_WEIGHTS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)  # fmt: skip


def rosenbrock_step(
    algebra: Algebra,
    drift: Callable[[Vector, Number], Vector],
    slopes: Rows,
    trend: Vector,
    x: Vector,
    length: Number,
) -> tuple[Vector, Vector]:
    """The state after a time `length`, and an estimate of its error that goes as length^4.

    `drift(state, elapsed)` has, at the beginning, these slopes in the state and this trend in time.
    """
    rate = 1 / length
    rows = [
        [rate * (i == k) * (1 / _DIAGONAL) - s for k, s in enumerate(row)]
        for i, row in enumerate(slopes)
    ]
    lower, upper = algebra.triangular_factors(algebra.matrix(rows))
    stages: list[Vector] = [[] for _ in x]  # by state
    for time, on_trend, on_state, on_stages in zip(
        _TIMES, _TIME_WEIGHTS, _STATE_WEIGHTS, _STAGE_WEIGHTS, strict=True
    ):
        state = total(x, [dot(on_state, earlier) for earlier in stages])
        pairs = zip(stages, trend, strict=True)
        known = [rate * dot(on_stages, earlier) + on_trend * length * t for earlier, t in pairs]
        given = algebra.vector(total(drift(state, time * length), known))
        last = algebra.solve_transposed(upper, algebra.solve(lower, given)).column()
        stages = [[*earlier, new] for earlier, new in zip(stages, last, strict=True)]
    return total(state, last), last
