"""Sorted systematic resampling.

Sorting first means that a small change in the weights swaps a particle for a near neighbour,
which keeps successive estimates correlated. Any order leaves the estimate unbiased.
"""

import math

import numpy as np

from skm_infer.codegen.cache import compiled

_MOST_SORTED_BY_DISTANCE = 16  # that sort costs the square of the count


@compiled()
def list_living(order: np.ndarray, weights: np.ndarray) -> int:
    """Fill `order` with the particles that have weight, and count them."""
    living = 0
    for i in range(len(weights)):
        order[living] = i
        living += weights[i] > 0
    return living


@compiled()
def sort(
    order: np.ndarray,
    living: int,
    particles: np.ndarray,
    rows: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Rearrange order[:living] by the states in some rows. `keys` and `counts` are work space."""
    if living <= _MOST_SORTED_BY_DISTANCE:
        _sort_by_distance(order, living, particles, rows)
    else:
        _project(keys, order, living, particles, rows)
        _sort_by_key(order, living, keys, counts)


@compiled()
def choose_ancestors(
    ancestors: np.ndarray,
    count: int,
    order: np.ndarray,
    living: int,
    weights: np.ndarray,
    total: float,
    innovation: float,
) -> None:
    """Fill ancestors[:count] from evenly spaced levels, offset by a standard normal's CDF."""
    offset, spacing = 0.5 * math.erfc(-innovation * math.sqrt(0.5)), total / count
    position, reached = 0, weights[order[0]]
    for i in range(count):
        while reached < (i + offset) * spacing and position < living - 1:
            position += 1
            reached += weights[order[position]]
        ancestors[i] = order[position]


@compiled()
def _sort_by_distance(
    order: np.ndarray, living: int, particles: np.ndarray, rows: np.ndarray
) -> None:
    """Begin with the least in the first state, and go on to the nearest that is left."""
    for position in range(living - 1):
        best, least = position, math.inf
        for candidate in range(position, living):
            distance = particles[rows[0], order[candidate]]
            if position > 0:
                distance = 0.0
                for row in rows:
                    gap = particles[row, order[candidate]] - particles[row, order[position - 1]]
                    distance += gap * gap
            best = candidate if distance < least else best
            least = min(least, distance)
        order[position], order[best] = order[best], order[position]


@compiled()
def _project(
    keys: np.ndarray, order: np.ndarray, living: int, particles: np.ndarray, rows: np.ndarray
) -> None:
    """Sum the standardised states, each signed so that it adds to the spread of the sum."""
    for i in range(living):
        keys[i] = 0.0
    for row in rows:
        first, total, squares, agreement = particles[row, order[0]], 0.0, 0.0, 0.0
        for i in range(living):
            x = particles[row, order[i]] - first
            total, squares, agreement = total + x, squares + x * x, agreement + x * keys[i]
        mean = total / living
        variance = squares / living - mean * mean
        if variance > 1e-12:
            weight = math.copysign(1 / math.sqrt(variance), agreement)
            for i in range(living):
                keys[i] += weight * (particles[row, order[i]] - first - mean)


@compiled()
def _sort_by_key(order: np.ndarray, living: int, keys: np.ndarray, counts: np.ndarray) -> None:
    """A counting sort into as many buckets as particles. `counts` has two rows."""
    reach = 1e-300
    for i in range(living):
        reach = max(reach, abs(keys[i]))
        counts[0, i], counts[1, i] = 0, order[i]
    for i in range(living):
        share = 0.5 + 0.5 * keys[i] / reach
        keys[i] = math.floor(share * (living - 1)) if 0 <= share <= 1 else 0
        counts[0, int(keys[i])] += 1
    taken = 0
    for bucket in range(living):
        counts[0, bucket], taken = taken, taken + counts[0, bucket]
    for i in range(living):
        order[counts[0, int(keys[i])]] = counts[1, i]
        counts[0, int(keys[i])] += 1
