"""Maximises a function that is cheap in batches, from many starts at once.

The function maps (points, dimensions) to values, which are -inf over much of the space. scipy's
optimisers take one point at a time and give up at the first such value.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np

Objective = Callable[[np.ndarray], np.ndarray]

_SCAN = np.array([0, 0.5, -0.5, 1, -1, 1.7, -1.7, 2.5, -2.5, 4, -4, 6, -6, 9, -9, -14])
_LINE = np.array([4, 2, 1, 0.4, 0.1, 0.02, 3e-3, 2e-4])
_LONGEST_MOVE = 1.5
_FLAT = 0.1  # a slope at which one fruitless step ends a climb; a steeper one gets three
_PROFILE_STEPS = 12
_DIFFERENCE = 1e-5


def scan(objective: Objective, points: np.ndarray) -> np.ndarray:
    """Try long moves along each axis in turn. They leave plateaus that a gradient cannot."""
    for axis in np.eye(points.shape[1]):
        points = _best(objective, points[:, None] + _SCAN[:, None] * axis)[0]
    return points


def climb(
    objective: Objective,
    points: np.ndarray,
    steps: int,
    free: np.ndarray | None = None,
    gradients: Objective | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """BFGS from each point, in its `free` coordinates. Returns the ends and the values there."""
    gradients = gradients or partial(_differences, objective)
    points, values = points.copy(), objective(points)
    free = np.ones(points.shape) if free is None else free
    identity = np.eye(points.shape[1])
    inverses, slopes = np.tile(identity, (len(points), 1, 1)), free * gradients(points)
    stalls = np.where(np.isfinite(values), 0, 3)
    for _ in range(steps):
        live = np.flatnonzero(stalls < 3)
        if not len(live):
            break
        moves = np.einsum("pij,pj->pi", inverses[live], slopes[live])
        moves /= np.maximum(np.abs(moves).max(axis=1, keepdims=True) / _LONGEST_MOVE, 1)
        found, reached = _best(objective, points[live, None] + _LINE[:, None] * moves[:, None])
        gains = reached - values[live]
        stalls[live] = np.where(gains > 1e-4, 0, stalls[live] + 1)
        stalls[live[(gains <= 1e-4) & (np.abs(slopes[live]).max(axis=1) < _FLAT)]] = 3
        inverses[live[gains <= 0]] = identity
        live, found, reached = live[gains > 0], found[gains > 0], reached[gains > 0]
        if len(live):
            new = free[live] * gradients(found)
            inverses[live] = _updated(inverses[live], found - points[live], slopes[live] - new)
            points[live], values[live], slopes[live] = found, reached, new
    return points, values


def follow_ridges(
    objective: Objective,
    gradients: Objective,
    mode: np.ndarray,
    covariance: np.ndarray,
    depth: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Profiles: push each coordinate both ways and climb in the rest, until `depth` is lost.

    Returns the points on the way and the values there.
    """
    free = np.tile(1 - np.eye(len(mode)), (2, 1))
    moves = covariance / np.sqrt(np.diag(covariance))[:, None]
    moves, points = np.vstack([moves, -moves]), np.tile(mode, (len(free), 1))
    lowest = objective(mode[None])[0] - depth
    passed, levels = [mode[None]], [np.array([lowest + depth])]
    for _ in range(_PROFILE_STEPS):
        # A ridge may bend, so the step along it competes with one along the axis alone.
        guesses = points[:, None] + np.stack([moves, moves * (1 - free)], axis=1)
        found, values = climb(objective, _best(objective, guesses)[0], 25, free, gradients)
        going = values > lowest
        moves, points, free = 1.3 * (found - points)[going], found[going], free[going]
        if not going.any():
            break
        passed.append(points)
        levels.append(values[going])
    return np.vstack(passed), np.concatenate(levels)


def _differences(objective: Objective, points: np.ndarray) -> np.ndarray:
    offsets = _DIFFERENCE * np.eye(points.shape[1])
    values = _values(objective, points[:, None, None] + np.stack([offsets, -offsets]))
    with np.errstate(invalid="ignore", over="ignore"):
        slopes = (values[:, 0] - values[:, 1]) / (2 * _DIFFERENCE)
    return np.where(np.abs(slopes) < 1e100, slopes, 0)


def covariance_at(objective: Objective, mode: np.ndarray) -> np.ndarray:
    """The inverse curvature, with no sd above 1.

    It is measured three times, each over about one sd of the last, so that it describes the
    peak as a whole and not a kink at its top.
    """
    size = len(mode)
    axes = 0.01 * np.eye(size)
    first, second = np.array(list(combinations(range(size), 2)), dtype=int).reshape(-1, 2).T
    for _ in range(3):
        offsets = 0.5 * np.vstack([axes, axes[first] + axes[second]])
        ends = _values(objective, mode + np.stack([offsets, -offsets])).sum(axis=0)
        bends = 4 * np.minimum(2 * objective(mode[None])[0] - ends, 1e3)
        curvature = np.diag(bends[:size])
        mixed = 0.5 * (bends[size:] - bends[first] - bends[second])
        curvature[first, second] = curvature[second, first] = mixed
        sizes, directions = np.linalg.eigh(curvature)
        axes = (directions / np.sqrt(np.maximum(np.abs(sizes), 1e-3))).T @ axes
        _, lengths, directions = np.linalg.svd(axes)
        axes = np.minimum(lengths, 1)[:, None] * directions
    return axes.T @ axes


def _values(objective: Objective, points: np.ndarray) -> np.ndarray:
    return objective(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])


def _best(objective: Objective, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of (starts, trials, dimensions), the best trial and its value."""
    values = _values(objective, trials)
    chosen = np.arange(len(trials)), values.argmax(axis=1)
    return trials[chosen], values[chosen]


def _updated(inverses: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    bends = np.einsum("pi,pi->p", moves, changes)
    weights = np.where(bends > 1e-12, 1 / np.maximum(bends, 1e-12), 0)[:, None, None]
    turn = np.eye(moves.shape[1]) - weights * moves[:, :, None] * changes[:, None]
    return turn @ inverses @ turn.mT + weights * moves[:, :, None] * moves[:, None]
