"""The linear algebra of `matrices.py` for large matrices, which live in memory.

A matrix that was made of mostly zeros, as those of a stratified network are, costs only its other
entries. Products are summed in tiles, which stay in registers. A matrix that is the same in every
lane uses the lanes for its columns instead. And results reuse memory, so that they stay in cache.
"""

import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from skm_infer.tracing.matrices import Algebra, Factor, Matrix, Rows
from skm_infer.tracing.program import Cells, Memory, Program
from skm_infer.tracing.values import (
    LANES,
    Number,
    is_varying,
    is_zero,
    minimum,
    transpose_lanes,
    where,
)

_TILE = 4  # rows and columns: 16 sums hide the latency of a multiply-add, and fit the registers
_MOST_UNROLLED = 4000  # multiplications in the factorisation of a sparse matrix


@dataclass(frozen=True)
class _Chunks(Matrix):
    """A uniform matrix with `LANES` of its columns in each entry. The last two may overlap."""

    last: int = 0  # the column at which the last begins

    def offset(self, i: Number, j: Number) -> Number:
        first = j * LANES
        return i * self.spacing[0] + (minimum(first, self.last) if self.last % LANES else first)


class LoopedAlgebra(Algebra):
    """The same algorithms with run-time loops, on matrices that `allocate(size)` makes room for."""

    def __init__(self, program: Program, allocate: Callable[[int, bool], Memory]) -> None:
        self._program, self._allocate = program, allocate
        self._results: dict[tuple, list[tuple[object, Matrix, weakref.WeakSet]]] = {}

    def range(self, start: Number, stop: Number, step: int = 1) -> Iterable[Number]:
        return self._program.loop(start, stop, step)

    def sum(self, start: Number, stop: Number, term: Callable, varying: bool) -> Number:
        return self._sums(start, stop, lambda k: [term(k)], 1, varying)[0]

    def zeros(self, rows: int, columns: int, varying: bool) -> Matrix:
        """The scratch space starts as zeros, and each matrix keeps its own place and pattern.

        Rows begin on cache lines. An odd number of those keeps a column from crowding the cache.
        """
        across = LANES if varying else 1
        down = across if columns < 2 else (-(-columns * across // LANES) | varying) * LANES
        memory = self._allocate(rows * down // across, varying)
        return Matrix(rows, columns, varying, memory, (down, across))

    def _result(self, rows: int, columns: int, varying: bool) -> Matrix:
        """In the memory of an earlier result that the tracing code has let go of, if there is one.

        That must be of the same scope: a loop would come back to one from outside it.
        """
        scope, shape = self._program.scope, (rows, columns, varying)
        alike = self._results.setdefault(shape, [])
        spare = [result for result in alike if result[0] is scope and not result[2]]
        if not spare:
            alike.append((scope, self.zeros(*shape), weakref.WeakSet()))
        _, place, holders = (spare or alike)[-1]
        holders.add(memory := replace(place.entries))
        return replace(place, entries=memory)

    def load_symmetric(self, memory: Memory, kept: Sequence[bool]) -> Matrix:
        return Matrix(len(kept), len(kept), memory.varying, memory)

    def store_symmetric(
        self, memory: Memory, kept: Sequence[bool], a: Matrix, is_sound: Number = True
    ) -> None:
        stored = self.load_symmetric(memory, kept)
        if _widest(stored, a)[0] is not stored:
            turned = self.transpose(a)
            self.assign(stored, lambda x, y: where(is_sound, 0.5 * (x + y), 0), a, turned)
            return
        for i in self.range(0, len(kept)):
            for j in self.range(0, i + 1):
                stored[i, j] = stored[j, i] = where(is_sound, a[i, j], 0)

    def product(self, a: Matrix, b: Matrix, lower: bool = False) -> Matrix:
        return self._product(a, b, lambda i, j: j if lower else 0)

    def inner(self, a: Matrix, b: Matrix, lower: bool = False, symmetric: bool = False) -> Matrix:
        return self._product(_turned(a), b, lambda i, j: i if lower else 0, symmetric)

    def transpose(self, a: Matrix) -> Matrix:
        if a.varying or min(a.rows, a.columns) < LANES or a.spacing[1] != 1:
            return super().transpose(a)
        out = self._result(a.columns, a.rows, False)
        for down in self._tiles(0, a.rows, LANES):
            for across in self._tiles(0, a.columns, LANES):
                square = [a.entries.at(a.offset(i, across[0]), varying=True)[0] for i in down]
                for j, row in zip(across, transpose_lanes(square), strict=True):
                    out.entries.at(out.offset(j, down[0]), varying=True)[0] = row
        return out

    def assign(self, out: Matrix, function: Callable, *given: Matrix) -> None:
        result, *sources = _widest(out, *given)
        for i in self.range(0, out.rows):
            for j in self._columns(result):
                result[i, j] = function(*(matrix[i, j] for matrix in sources))

    def apply(self, sparse: Rows, b: Matrix) -> Matrix:
        varying = b.varying or any(is_varying(*row) for row in sparse)
        out = self._result(len(sparse), b.columns, varying)
        self._apply(sparse, b, out)
        return out

    def carried(self, a: Rows | Matrix, middle: Matrix) -> Matrix:
        if isinstance(a, Matrix):
            return self._product(self.product(a, middle), self._transposed(a), symmetric=True)
        return self.apply(a, self._transposed(self.apply(a, middle)))

    def subtract_outer(self, a: Matrix, v: Matrix, weight: Number) -> None:
        rows, across = _widest(a, replace(_turned(v), steps=(0, v.spacing[0])))
        if rows is a:
            super().subtract_outer(a, v, weight)
            return
        chunks = [across[0, j] for j in range(across.columns)]
        for i in self.range(0, a.rows):
            weighted = weight * v[i, 0]
            for j, entry in enumerate([rows[i, j] - weighted * x for j, x in enumerate(chunks)]):
                rows[i, j] = entry

    def cholesky(self, a: Matrix, rank: int | None = None, plus_identity: bool = False) -> Factor:
        rows = a.sparse_rows
        if rows is None or _factoring_work(rows, rank) > _MOST_UNROLLED:
            return super().cholesky(a, rank, plus_identity)
        found = Algebra().cholesky(Algebra().matrix(rows), rank, plus_identity)
        lower = [[found.lower[i, j] for j in range(found.lower.columns)] for i in range(a.rows)]
        return Factor(self.matrix(lower), self.vector(found.reciprocals.column()))

    def _finish_column(self, a: Matrix, lower: Matrix, j: Number, reciprocal: Number) -> None:
        for tile in self._tiles(j + 1, a.rows, min(_TILE, a.rows)):
            terms = self._terms(lower, _turned(lower), tile, [j])
            for i, known in zip(tile, self._sums(0, j, terms, len(tile), a.varying), strict=True):
                lower[i, j] = where(i > j, (a[i, j] - known) * reciprocal, lower[i, j])

    def _product(
        self, a: Matrix, b: Matrix, first: Callable = lambda i, j: 0, symmetric: bool = False
    ) -> Matrix:
        """A B, where the terms before number `first(i, j)` are zero, from that i and j on."""
        shape = a.rows, b.columns, a.varying or b.varying
        if not (a.rows and a.columns and b.columns):
            return self.zeros(*shape)
        out = self._result(*shape)
        if rows := a.sparse_rows:
            self._apply(rows, b, out)
            return out
        if rows := _turned(b).sparse_rows:
            self._apply(rows, _turned(a), _turned(out))
            return out
        right, result = _widest(b, out)
        is_half = symmetric and result is out
        for down in self._tiles(0, a.rows, _tile(a.rows)):
            end = down[-1] + 1 if is_half else result.columns
            for across in self._tiles(0, result.columns, _tile(result.columns), end):
                terms, places = self._terms(a, right, down, across), list(product(down, across))
                start = first(down[0], across[0])
                sums = self._sums(start, a.columns, terms, len(places), result.varying)
                for (i, j), entry in zip(places, sums, strict=True):
                    result[i, j] = entry
                    if is_half:
                        result[j, i] = entry
        return out

    def _apply(self, sparse: Rows, b: Matrix, out: Matrix) -> None:
        b, out = _widest(b, out)
        for j in self.range(0, b.columns):
            source, target = _from(b, 0, j), _from(out, 0, j)
            for i, row in enumerate(sparse):
                target[i, 0] = sum(a * source[k, 0] for k, a in enumerate(row) if not is_zero(a))

    def _transposed(self, a: Matrix) -> Matrix:
        """A uniform matrix is copied, since lanes can only run along rows."""
        return _turned(a) if a.varying or a.rows == 1 or a.sparse_rows else self.transpose(a)

    def _columns(self, a: Matrix) -> Iterable[Number]:
        return range(a.columns) if a.columns <= _TILE else self.range(0, a.columns)

    def _tiles(self, start: Number, count: int, size: int, end: Number = None) -> Iterator[list]:
        """Runs of `size` of some indices, until `end`. The last is moved back to fit them."""
        for first in self.range(start, count if end is None else end, size):
            first = minimum(first, count - size)
            yield [first + k for k in range(size)]

    def _terms(self, a: Matrix, b: Matrix, down: list, across: list) -> Callable:
        """The k-th term of each entry in a tile of A B."""
        rows, columns = [_from(a, i, 0) for i in down], [_from(b, 0, j) for j in across]

        def terms(k: Number) -> list[Number]:
            pairs = product([row[0, k] for row in rows], [column[k, 0] for column in columns])
            return [x * y for x, y in pairs]

        return terms

    def _sums(
        self, start: Number, stop: Number, terms: Callable, count: int, varying: bool
    ) -> list[Number]:
        totals = Cells(self._program, [0] * count, varying)
        for k in self.range(start, stop):
            totals.values = [a + b for a, b in zip(totals.values, terms(k), strict=True)]
        return totals.values


class MatrixCell:
    """A matrix that can be changed inside run-time loops. It varies if its first value does."""

    def __init__(
        self, program: Program, algebra: Algebra, first: Matrix, symmetric: bool = False
    ) -> None:
        self._algebra, self._symmetric = algebra, symmetric
        self._matrix = algebra.zeros(first.rows, first.columns, first.varying)
        self._places: list[tuple[int, int]] = []
        if not isinstance(algebra, LoopedAlgebra):
            places = product(range(first.rows), range(first.columns))
            self._places = [(i, j) for i, j in places if j <= i or not symmetric]
        self._cells = Cells(program, [0] * len(self._places), first.varying)
        self.value = first

    @property
    def value(self) -> Matrix:
        out = self._algebra.copy(self._matrix, self._matrix.varying)
        for (i, j), x in zip(self._places, self._cells.values, strict=True):
            out[i, j] = x
            if self._symmetric:
                out[j, i] = x
        return out

    @value.setter
    def value(self, new: Matrix) -> None:
        self._cells.values = [new[place] for place in self._places]
        if not self._places:
            self._algebra.assign(self._matrix, lambda x: x, new)


def _tile(count: int) -> int:
    """The size of the fewest tiles that cover a count, with the least overlap."""
    return -(-count // -(-count // _TILE))


def _turned(a: Matrix) -> Matrix:
    """The transpose, in the same memory."""
    given = a.given and list(zip(*a.given, strict=True))
    return Matrix(a.columns, a.rows, a.varying, a.entries, a.spacing[::-1], given)


def _from(a: Matrix, i: Number, j: Number) -> Matrix:
    """The entries from one on."""
    memory = a.entries.at(a.offset(i, j), varying=a.varying)
    return Matrix(a.rows, a.columns, a.varying, memory, a.spacing)


def _widest(*matrices: Matrix) -> Sequence[Matrix]:
    """Matrices of one width: in chunks, if all are uniform and lie in memory row by row."""
    if any(a.varying or a.columns < LANES or a.spacing[1] != 1 for a in matrices):
        return matrices
    count, last = -(-matrices[0].columns // LANES), matrices[0].columns - LANES
    return [
        _Chunks(a.rows, count, True, a.entries.at(0, varying=True), a.spacing, last=last)
        for a in matrices
    ]


def _factoring_work(rows: Rows, rank: int | None) -> int:
    """The multiplications in a Cholesky factorisation, with the entries that it fills in."""
    filled, work = np.array([[not is_zero(x) for x in row] for row in rows]), 0
    for j in range(len(rows) if rank is None else rank):
        below = j + 1 + np.flatnonzero(filled[j + 1 :, j])
        filled[np.ix_(below, below)] = True
        work += len(below) * (len(below) + 1) // 2
    return work
