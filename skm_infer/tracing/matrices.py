"""Dense linear algebra on traced values.

Each algorithm is written once, over an `Algebra` that supplies its loops and storage. Small
matrices are unrolled into straight-line code, where zeros vanish. Unrolled code grows as the
cube of the size, so large matrices live in memory and their loops stay loops (`looped.py`).
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

from skm_infer.tracing.program import Memory
from skm_infer.tracing.values import LANES, Number, is_varying, is_zero, maximum, sqrt, where

Rows = Sequence[Sequence[Number]]

_SPARSE = 0.25  # the share of entries that are not zero, up to which they are taken one by one
_ZERO_PIVOT = 1e-13  # of its diagonal entry: below this a pivot is rounding error


@dataclass(frozen=True)
class Matrix:
    """Entries by `matrix[i, j]`."""

    rows: int
    columns: int
    varying: bool
    entries: Any  # a dict when unrolled, else a `Memory`
    steps: tuple[int, int] | None = None  # in memory, from row to row and from column to column
    given: Rows | None = None  # the values that it was made of, if it was

    def __getitem__(self, index: tuple[Number, Number]) -> Number:
        if isinstance(self.entries, dict):
            return self.entries.get(index, 0)
        return self.entries[self.offset(*index)]

    def __setitem__(self, index: tuple[Number, Number], x: Number) -> None:
        self.entries[index if isinstance(self.entries, dict) else self.offset(*index)] = x

    def column(self, j: int = 0) -> list[Number]:
        return [self[i, j] for i in range(self.rows)]

    def offset(self, i: Number, j: Number) -> Number:
        down, across = self.spacing
        return i * down + j * across

    @property
    def sparse_rows(self) -> Rows | None:
        """`given`, if it lives in memory and has zeros enough to be worth skipping."""
        if isinstance(self.entries, dict) or not self.given or min(self.rows, self.columns) < 2:
            return None
        filled = sum(not is_zero(x) for row in self.given for x in row)
        return self.given if filled <= _SPARSE * self.rows * self.columns else None

    @property
    def spacing(self) -> tuple[int, int]:
        """`steps`, which by default leave no gaps."""
        size = LANES if self.varying else 1
        return self.steps or (self.columns * size, size)


@dataclass(frozen=True)
class Factor:
    """A Cholesky factor and the reciprocals of its diagonal, which are 0 at zero pivots."""

    lower: Matrix
    reciprocals: Matrix


class Algebra:
    """The algorithms, unrolled."""

    def range(self, start: Number, stop: Number, step: int = 1) -> Iterable[Number]:
        return range(start, stop, step)

    def sum(self, start: Number, stop: Number, term: Callable, varying: bool) -> Number:
        return sum(term(k) for k in range(start, stop))

    def zeros(self, rows: int, columns: int, varying: bool) -> Matrix:
        return Matrix(rows, columns, varying, {})

    def load_symmetric(self, memory: Memory, kept: Sequence[bool]) -> Matrix:
        """A stored square matrix whose rows and columns are zero unless `kept`."""
        stored = Matrix(len(kept), len(kept), memory.varying, memory)
        matrix = self.zeros(len(kept), len(kept), memory.varying)
        for i, j in _lower_pairs(kept):
            matrix[i, j] = matrix[j, i] = stored[i, j]
        return matrix

    def store_symmetric(
        self, memory: Memory, kept: Sequence[bool], a: Matrix, is_sound: Number = True
    ) -> None:
        """For `load_symmetric`: the matrix if it `is_sound`, else zeros."""
        stored = Matrix(len(kept), len(kept), memory.varying, memory)
        for i, j in _lower_pairs(kept):
            stored[i, j] = where(is_sound, a[i, j], 0)

    def matrix(self, rows: Rows) -> Matrix:
        varying = any(is_varying(*row) for row in rows)
        matrix = self.zeros(len(rows), len(rows[0]) if rows else 0, varying)
        for i, j in product(range(matrix.rows), range(matrix.columns)):
            if not is_zero(rows[i][j]):
                matrix[i, j] = rows[i][j]
        return replace(matrix, given=rows)

    def vector(self, entries: Sequence[Number]) -> Matrix:
        return self.matrix([[x] for x in entries]) if entries else self.zeros(0, 1, False)

    def identity(self, size: int) -> Matrix:
        out = self.zeros(size, size, False)
        for i in self.range(0, size):
            out[i, i] = 1
        return out

    def product(self, a: Matrix, b: Matrix, lower: bool = False) -> Matrix:
        """A B. If B is `lower` triangular, its zeros are skipped."""
        out = self.zeros(a.rows, b.columns, a.varying or b.varying)
        for i in self.range(0, a.rows):
            for j in self.range(0, b.columns):
                out[i, j] = self.sum(
                    j if lower else 0, b.rows, lambda k, i=i, j=j: a[i, k] * b[k, j], out.varying
                )
        return out

    def inner(self, a: Matrix, b: Matrix, lower: bool = False, symmetric: bool = False) -> Matrix:
        """A' B. If A is `lower` triangular, its zeros are skipped."""
        out = self.zeros(a.columns, b.columns, a.varying or b.varying)
        for i in self.range(0, a.columns):
            for j in self.range(0, i + 1 if symmetric else b.columns):
                out[i, j] = entry = self.sum(
                    i if lower else 0, a.rows, lambda k, i=i, j=j: a[k, i] * b[k, j], out.varying
                )
                if symmetric:
                    out[j, i] = entry
        return out

    def transpose(self, a: Matrix) -> Matrix:
        out = self._result(a.columns, a.rows, a.varying)
        for i in self.range(0, a.rows):
            for j in self.range(0, a.columns):
                out[j, i] = a[i, j]
        return out

    def combine(self, a: Matrix, b: Matrix, weight: Number = 1) -> Matrix:
        """A + weight B."""
        return self._entrywise(lambda x, y: x + weight * y, is_varying(weight), a, b)

    def choose(self, mask: Number, a: Matrix, b: Matrix) -> Matrix:
        """A in the lanes where the mask holds, B in the others."""
        return self._entrywise(partial(where, mask), is_varying(mask), a, b)

    def scaled(self, a: Matrix, weight: Number) -> Matrix:
        return self._entrywise(lambda x: weight * x, is_varying(weight), a)

    def copy(self, a: Matrix, varying: bool) -> Matrix:
        return self._entrywise(lambda x: x, varying, a)

    def _entrywise(self, function: Callable, varying: bool, a: Matrix, *others: Matrix) -> Matrix:
        out = self._result(a.rows, a.columns, varying or any(m.varying for m in (a, *others)))
        self.assign(out, function, a, *others)
        return out

    def assign(self, out: Matrix, function: Callable, *given: Matrix) -> None:
        """Set each entry to a function of the same entries of some others."""
        for i, j in product(range(out.rows), range(out.columns)):
            out[i, j] = function(*(matrix[i, j] for matrix in given))

    def _result(self, rows: int, columns: int, varying: bool) -> Matrix:
        """A matrix all of whose entries are about to be set."""
        return self.zeros(rows, columns, varying)

    def sparse_product(self, a: Matrix, sparse: Sequence[Number]) -> Matrix:
        """A v for symmetric A, at a cost set by the entries of v that are not zero."""
        return self._transposed(self.apply([sparse], a))

    def _transposed(self, a: Matrix) -> Matrix:
        """The transpose of a matrix that will not change, so that it need not be a copy."""
        return self.transpose(a)

    def apply(self, sparse: Rows, b: Matrix) -> Matrix:
        """A B, at a cost set by the entries of A that are not zero."""
        out = self.zeros(len(sparse), b.columns, b.varying or any(is_varying(*r) for r in sparse))
        for j in self.range(0, b.columns):
            for i, row in enumerate(sparse):
                out[i, j] = sum(a * b[k, j] for k, a in enumerate(row) if not is_zero(a))
        return out

    def subtract_outer(self, a: Matrix, v: Matrix, weight: Number) -> None:
        """Take weight v v' from a symmetric matrix, in place."""
        for i in self.range(0, a.rows):
            weighted = weight * v[i, 0]
            for j in self.range(0, i + 1):
                a[i, j] = a[j, i] = a[i, j] - weighted * v[j, 0]

    def carried(self, a: Rows | Matrix, middle: Matrix) -> Matrix:
        """A M A' for symmetric M. Rows cost only as much as their entries that are not zero."""
        if isinstance(a, Matrix):
            return self.sandwich(self.transpose(a), middle)
        return self.apply(a, self.transpose(self.apply(a, middle)))

    def sandwich(self, a: Rows | Matrix, middle: Matrix) -> Matrix:
        """A' M A, likewise."""
        if isinstance(a, Matrix):
            return self.inner(a, self.product(middle, a), symmetric=True)
        return self.carried(list(zip(*a, strict=True)), middle)

    def cholesky(self, a: Matrix, rank: int | None = None, plus_identity: bool = False) -> Factor:
        """The first `rank` columns of the factor of A, or of I + A. A may be singular."""
        rank = a.rows if rank is None else rank
        lower, reciprocals = self.zeros(a.rows, rank, a.varying), self.zeros(rank, 1, a.varying)

        for j in self.range(0, rank):
            pivot = a[j, j] - self.sum(0, j, lambda k, j=j: lower[j, k] * lower[j, k], a.varying)
            if plus_identity:
                pivot = maximum(pivot, 0) + 1
                reciprocal = 1 / sqrt(pivot)
            elif is_zero(pivot):
                continue
            else:
                reciprocal = where(pivot <= _ZERO_PIVOT * a[j, j], 0, 1 / sqrt(pivot))
            lower[j, j], reciprocals[j, 0] = pivot * reciprocal, reciprocal
            self._finish_column(a, lower, j, reciprocal)
        return Factor(lower, reciprocals)

    def _finish_column(self, a: Matrix, lower: Matrix, j: Number, reciprocal: Number) -> None:
        for i in self.range(j + 1, a.rows):
            known = self.sum(0, j, lambda k, i=i: lower[i, k] * lower[j, k], a.varying)
            lower[i, j] = (a[i, j] - known) * reciprocal

    def triangular_factors(self, a: Matrix) -> tuple[Factor, Factor]:
        """L and M such that A = L M'. Nothing is pivoted, so the diagonal of A must be strong."""
        lower, other = (self.zeros(a.rows, a.rows, a.varying) for _ in range(2))
        reciprocals = self.zeros(a.rows, 1, a.varying)

        def remainder(i: Number, j: Number, known: Number) -> Number:
            return a[i, j] - self.sum(0, known, lambda k: lower[i, k] * other[j, k], a.varying)

        for j in self.range(0, a.rows):
            reciprocals[j, 0] = 1 / remainder(j, j, j)
            for i in self.range(j + 1, a.rows):
                other[i, j] = remainder(j, i, j)
                lower[i, j] = remainder(i, j, j) * reciprocals[j, 0]
        return Factor(lower, self.vector([1] * a.rows)), Factor(other, reciprocals)

    def solve(self, factor: Factor, b: Matrix) -> Matrix:
        """The solution X of L X = B."""
        out = self.zeros(b.rows, b.columns, factor.lower.varying or b.varying)
        for i in self.range(0, b.rows):
            for j in self.range(0, b.columns):
                known = self.sum(
                    0, i, lambda k, i=i, j=j: factor.lower[i, k] * out[k, j], out.varying
                )
                out[i, j] = (b[i, j] - known) * factor.reciprocals[i, 0]
        return out

    def solve_transposed(self, factor: Factor, b: Matrix) -> Matrix:
        """The solution x of L' x = b, for one column b."""
        out = self.zeros(b.rows, 1, factor.lower.varying or b.varying)
        for i in self.range(b.rows - 1, -1, -1):
            known = self.sum(
                i + 1, b.rows, lambda k, i=i: factor.lower[k, i] * out[k, 0], out.varying
            )
            out[i, 0] = (b[i, 0] - known) * factor.reciprocals[i, 0]
        return out


def _lower_pairs(kept: Sequence[bool]) -> list[tuple[int, int]]:
    return [(i, j) for i in range(len(kept)) for j in range(i + 1) if kept[i] and kept[j]]
