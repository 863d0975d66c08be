"""A Gaussian move x = m + G z, z ~ N(0, I), twisted towards the data.

Everything is done to z, whose covariance is never singular, whatever G is. That covers
conservation laws and extinct species without a special case.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from skm_infer.codegen.frame import Shock, Vector, difference, total
from skm_infer.tracing.matrices import Algebra, Matrix, Rows
from skm_infer.tracing.special import LOG_TWO_PI
from skm_infer.tracing.values import (
    Number,
    dot,
    is_varying,
    is_zero,
    maximum,
    minimum,
    sqrt,
    where,
)

_NO_VARIANCE = 1e-16  # an exact column with less is decided already, and is only checked


@dataclass(frozen=True)
class Quadratic:
    """log psi(m + d) = gradient' d - d' precision d / 2, about some point m."""

    precision: Matrix
    gradient: Matrix

    def moved(self, algebra: Algebra, offset: Vector) -> "Quadratic":
        """The same function about m + offset."""
        pull = algebra.product(self.precision, algebra.vector(offset))
        return Quadratic(self.precision, algebra.combine(self.gradient, pull, -1))

    def raised(self, algebra: Algebra, exponent: Number) -> "Quadratic":
        """For a power of psi."""
        return Quadratic(*(algebra.scaled(m, exponent) for m in (self.precision, self.gradient)))

    def curvature(self, direction: Vector) -> Number:
        """Along a direction, at a cost set by its entries that are not zero."""
        moved = [(i, x) for i, x in enumerate(direction) if not is_zero(x)]
        return sum(x * y * self.precision[i, k] for i, x in moved for k, y in moved)

    def averaged(self, algebra: Algebra, shocks: Sequence[Shock], root: Number = 1) -> "Quadratic":
        """log E psi(m + noise) as a function of m: one step of the backward information filter.

        Taking the independent shocks one at a time needs no factorisation and no square root.
        With a `root` it is that of psi^(1 / root), and the shocks need not wait for that division.
        """
        varying = self.precision.varying or any(
            is_varying(*way, size, root) for way, size in shocks
        )
        precision, gradient = algebra.copy(self.precision, varying), self.gradient.column()
        for direction, variance in shocks:
            pull = algebra.sparse_product(precision, direction)
            gain = variance / (root + variance * maximum(dot(direction, pull.column()), 0))
            algebra.subtract_outer(precision, pull, gain)
            along = gain * dot(direction, gradient)
            gradient = [g - along * x for g, x in zip(gradient, pull.column(), strict=True)]
        averaged = Quadratic(precision, algebra.vector(gradient))
        return averaged if root == 1 else averaged.raised(algebra, 1 / root)

    def pulled_back(self, algebra: Algebra, slopes: Rows | Matrix) -> "Quadratic":
        """As a function of e, where d = slopes e."""
        if isinstance(slopes, Matrix):
            gradient = algebra.inner(slopes, self.gradient)
        else:
            gradient = algebra.apply(list(zip(*slopes, strict=True)), self.gradient)
        return Quadratic(algebra.sandwich(slopes, self.precision), gradient)


@dataclass(frozen=True)
class Constraint:
    """An exact observation: slopes . G z = gap. Both sides are zero if the value is missing."""

    slopes: Vector
    gap: Number


@dataclass(frozen=True)
class Weight:
    """An importance weight, scale * exp(exponent). Scales multiply up and share one log."""

    exponent: Number = 0
    scale: Number = 1

    def __mul__(self, other: "Weight") -> "Weight":
        return Weight(self.exponent + other.exponent, self.scale * other.scale)


class TwistedGaussian:
    """The distribution of z that is proportional to N(0, I) psi(m + G z).

    Its precision is I + G' H G = L L', and z = L'^-1 (shift + e) for e ~ N(0, I). A `curvature`
    stands in for G' H G.
    """

    def __init__(
        self,
        algebra: Algebra,
        noise: Matrix,
        psi: Quadratic | None,
        curvature: Matrix | None = None,
    ) -> None:
        self._algebra, self._noise = algebra, noise
        psi = psi or Quadratic(
            algebra.zeros(noise.rows, noise.rows, False), algebra.zeros(noise.rows, 1, False)
        )
        if curvature is None:
            pull = algebra.product(psi.precision, noise, lower=True)
            curvature = algebra.inner(noise, pull, lower=True, symmetric=True)
        self._factor = algebra.cholesky(curvature, plus_identity=True)
        self._shift = self._whiten(psi.gradient)

    def mode(self) -> Vector:
        return self._algebra.solve_transposed(self._factor, self._shift).column()

    def displacement(self, z: Vector) -> Vector:
        """G z."""
        return self._algebra.product(self._noise, self._algebra.vector(z)).column()

    def draw(self, innovations: Vector) -> tuple[Vector, Weight]:
        """z, and the ratio of its untilted density to its twisted one."""
        algebra = self._algebra
        shifted = algebra.vector(total(self._shift.column(), innovations))
        z = algebra.solve_transposed(self._factor, shifted).column()
        weight = Weight(0.5 * (dot(innovations, innovations) - dot(z, z)))
        for reciprocal in self._factor.reciprocals.column():
            weight *= Weight(scale=reciprocal)
        return z, weight

    def innovations_for(self, z: Vector) -> Vector:
        """Those from which `draw` makes z."""
        shifted = self._algebra.inner(self._factor.lower, self._algebra.vector(z), lower=True)
        return difference(shifted.column(), self._shift.column())

    def condition(
        self, innovations: Vector, constraints: Sequence[Constraint]
    ) -> tuple[Vector, Weight]:
        """Innovations whose draw meets the constraints, and the constraints' twisted density.

        Gram-Schmidt makes each constraint fix one coordinate of the innovations. One that
        follows from those before it, or that no noise can reach, fixes none.
        """
        weight = Weight()
        fixed: list[tuple[Vector, Number]] = []
        for constraint in constraints:
            normal = self._whiten(self._algebra.vector(constraint.slopes)).column()
            gap = constraint.gap - dot(normal, self._shift.column())
            for direction, coordinate in fixed:
                overlap = dot(normal, direction)
                normal = total(normal, [-overlap * x for x in direction])
                gap -= overlap * coordinate
            variance = dot(normal, normal)
            is_open = variance > _NO_VARIANCE * minimum(self._reach(constraint.slopes), 1)
            if is_open is False:
                continue
            scale = where(is_open, 1 / sqrt(variance), 0)
            direction, coordinate = [x * scale for x in normal], gap * scale
            fixed.append((direction, coordinate))
            change = coordinate - dot(direction, innovations)
            innovations = total(innovations, [change * x for x in direction])
            exponent = where(is_open, -0.5 * (coordinate * coordinate + LOG_TWO_PI), 0)
            weight *= Weight(exponent, where(is_open, scale, 1))
        return innovations, weight

    def _reach(self, slopes: Vector) -> Number:
        """The variance of slopes . G z if nothing cancelled, which sets the scale of rounding."""
        terms = [
            slope * self._noise[i, j]
            for i, slope in enumerate(slopes)
            if not is_zero(slope)
            for j in range(min(i + 1, self._noise.columns))
        ]
        return dot(terms, terms)

    def _whiten(self, column: Matrix) -> Matrix:
        """L^-1 G' column."""
        algebra = self._algebra
        return algebra.solve(self._factor, algebra.inner(self._noise, column, lower=True))
