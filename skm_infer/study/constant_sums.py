"""Sums of linearly observed columns that cannot change, and the first row at which one does."""

from dataclasses import dataclass

import numpy as np

TOLERANCE = 1e-8  # relative; it lets through values that were rounded to ten digits
_NEGLIGIBLE = 1e-9  # of a singular value, beside others of about 1


@dataclass(frozen=True, eq=False)
class Breach:
    """At `row`, the sum of the columns with these weights is not what it must be."""

    row: int
    weights: np.ndarray  # (columns,) the first is positive and the smallest has size 1
    expected: np.ndarray  # (columns,) values that would give the right sum


def find_breach(
    slopes: np.ndarray, observed: np.ndarray, moves: np.ndarray, initial: np.ndarray
) -> Breach | None:
    """A row that no state can explain, where observed = slopes (initial + moves u) for some u.

    `slopes` is (columns, states), `observed` (rows, columns), `moves` (states, directions) and
    `initial` (states,); NaN marks what is not known. Rows with other gaps show other sums, so
    what they reveal of the initial state is carried from one pattern of gaps to the next.
    """
    sizes = np.abs(slopes).max(axis=1)
    sizes[sizes == 0] = 1
    state = np.nan_to_num(initial)
    unsettled = np.eye(len(state))[:, np.isnan(initial)]
    patterns, firsts, pattern_of = np.unique(
        ~np.isnan(observed), axis=0, return_index=True, return_inverse=True
    )
    for p in np.argsort(firsts):
        present, rows = patterns[p], np.flatnonzero(pattern_of.ravel() == p)
        seen = slopes[present] / sizes[present, None]
        sums = _left_null_space(seen @ moves)
        if not len(sums):
            continue
        values = observed[np.ix_(rows, present)] / sizes[present]
        revealed = sums @ seen @ unsettled
        state = state + unsettled @ _least_squares(revealed, sums @ (values[0] - seen @ state))
        unsettled = unsettled @ _left_null_space(revealed.T).T
        excess = (values - seen @ state) @ sums.T @ sums
        scale = np.abs(values).max(axis=1) + np.abs(state).max()
        for i in np.flatnonzero(np.abs(excess).max(axis=1) > TOLERANCE * scale):
            weights = np.zeros(len(slopes))
            weights[present] = np.round(excess[i] / np.abs(excess[i]).max(), 9) / sizes[present]
            return Breach(int(rows[i]), _tidied(weights), slopes @ state)
    return None


def _tidied(weights: np.ndarray) -> np.ndarray:
    used = weights[weights != 0]
    return np.round(weights / np.abs(used).min() * np.sign(used[0]), 6)


def _left_null_space(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal rows w with w matrix = 0."""
    left, singular, _ = np.linalg.svd(matrix, full_matrices=matrix.shape[0] > matrix.shape[1])
    return left.T[np.count_nonzero(singular > _NEGLIGIBLE) :]


def _least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """NumPy's own has a relative cut-off, and would invert a matrix of rounding errors."""
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    kept = singular > _NEGLIGIBLE
    return right[kept].T @ (left[:, kept].T @ target / singular[kept])
