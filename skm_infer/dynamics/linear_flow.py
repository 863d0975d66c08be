"""The solution of dy = (a + J y) dt + noise from y = 0, however stiff J is.

It is found by scaling and squaring: Taylor series cover a piece of the duration so short that J
does little in it, and the piece is then doubled until it is the whole. No rational function of J
both damps fast modes and keeps their stationary variance; this does, at a cost that grows with
the logarithm of the stiffness.
"""

from collections.abc import Iterator
from functools import reduce

from skm_infer.codegen.frame import Frame
from skm_infer.tracing.looped import LoopedAlgebra, MatrixCell
from skm_infer.tracing.matrices import Algebra, Matrix, Rows
from skm_infer.tracing.program import Program
from skm_infer.tracing.values import (
    Number,
    any_lane,
    from_bits,
    is_varying,
    is_zero,
    maximum,
    minimum,
    to_bits,
    where,
)

# With these the series are good to 3e-6 in the mean and 2e-4 in the variance.
_LONGEST_PIECE = 0.5  # times 1 / |J|
_DEGREE = 5

_MOST_PIECES = 2.0**52  # beyond this, rounding has erased the slow modes
_EXPONENT_BITS = 0x7FF0000000000000  # keeping these rounds down to a power of two

_LARGEST_UNROLLED = 7  # dimensions; a step has a dozen dense products to compile


def algebra_for(frame: Frame, size: int) -> Algebra:
    """The one in which to follow a flow of so many dimensions."""
    return (
        LoopedAlgebra(frame.program, frame.allocate) if size > _LARGEST_UNROLLED else frame.algebra
    )


class LinearFlow:
    """The response is the integral of e^(J s) over the duration, so y ends at response times a."""

    def __init__(self, program: Program, algebra: Algebra, slopes: Rows, duration: Number) -> None:
        self._program, self._algebra, self._slopes = program, algebra, slopes
        norm = reduce(maximum, (sum(map(abs, row)) for row in slopes), 0)
        needed = minimum(maximum(norm * duration * (2 / _LONGEST_PIECE), 1), _MOST_PIECES)
        self._pieces = 1 if is_zero(norm) else from_bits(to_bits(needed) & _EXPONENT_BITS)
        self._piece = duration / self._pieces

        # By Horner's rule, (e^z - 1) / z and on the way 2 (e^z - 1 - z) / z^2.
        self._series = identity = algebra.identity(len(slopes))
        for power in range(_DEGREE, 0, -1):
            self._next_series = self._series
            term = algebra.apply(slopes, self._series)
            self._series = algebra.combine(identity, term, self._piece * (1 / (power + 1)))

    def with_average(self, drift: Matrix) -> tuple[Matrix, Matrix]:
        """The response, and the mean of y averaged over the duration."""
        algebra = self._algebra
        first = algebra.scaled(algebra.product(self._next_series, drift), 0.5 * self._piece)
        average, response = self._cell(first), self._cell(algebra.scaled(self._series, self._piece))
        for goes_on, growth, half in self._doublings(response):
            early = average.value
            late = algebra.combine(algebra.product(half, drift), algebra.product(growth, early))
            average.value = algebra.combine(early, algebra.combine(late, early, -1), 0.5 * goes_on)
        return response.value, average.value

    def with_covariance(self, diffusion: Matrix) -> tuple[Matrix, Matrix]:
        """The response, and the integral of e^(J s) B e^(J' s) for the diffusion matrix B.

        Over a piece that is two terms of a Legendre series, which unlike Taylor's stays positive.
        """
        algebra, piece = self._algebra, self._piece
        level = algebra.carried(self._series, algebra.scaled(diffusion, piece))
        tilt = algebra.carried(self._slopes, level)
        covariance = self._cell(algebra.combine(level, tilt, piece * piece * (1 / 12)), True)
        response = self._cell(algebra.scaled(self._series, piece))
        for goes_on, growth, _ in self._doublings(response):
            early = covariance.value
            covariance.value = algebra.combine(early, algebra.carried(growth, early), goes_on)
        return response.value, covariance.value

    def exponential(self) -> Matrix:
        """e^(J t) over the duration."""
        response = self._cell(self._algebra.scaled(self._series, self._piece))
        for _ in self._doublings(response):
            pass
        return self.growth(response.value)

    def growth(self, response: Matrix) -> Matrix:
        """e^(J t), from the response over t."""
        algebra = self._algebra
        return algebra.combine(
            algebra.identity(response.rows), algebra.apply(self._slopes, response)
        )

    def _doublings(self, response: MatrixCell) -> Iterator[tuple[Number, Matrix, Matrix]]:
        """A run-time loop that doubles the response.

        It gives 1 in the lanes that are still doubling, else 0; and the growth and response so far.
        """
        algebra = self._algebra
        pieces = self._program.cell(self._pieces, varying=is_varying(self._piece))
        for _ in self._program.repeat(lambda: any_lane(pieces.value > 1)):
            goes_on, half = where(pieces.value > 1, 1, 0), response.value
            growth = self.growth(half)
            yield goes_on, growth, half
            # The two commute, but only in this order do rounding errors die away.
            response.value = algebra.combine(half, algebra.product(half, growth), goes_on)
            pieces.value *= 0.5

    def _cell(self, first: Matrix, symmetric: bool = False) -> MatrixCell:
        return MatrixCell(self._program, self._algebra, first, symmetric)
