"""The likelihood of a small model by the forward algorithm, written from the model's definition.

The distribution of the state is a list of lattice points and their masses. The jump process
solves its master equation, the leap and the binomial step sum over every count,
noise on a rate is integrated by Gauss-Laguerre quadrature, and a Gaussian move is a quadrature
whose results are rounded to a fine lattice. Nothing here comes from the package.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy import integrate, special, stats

NEGLIGIBLE = 1e-11  # of the total mass
QUADRATURE_ERROR = 0.004  # in a log-likelihood that has Gaussian moves; test_lattice.py checks it

_BOOSTS = 40  # nodes of the quadrature over a gamma boost
_SUCCESSORS = 300_000  # that one Gaussian step aims to make


@dataclass(frozen=True)
class Process:
    """A state x is (coordinates, points). `row` maps a data row's headers to its values."""

    initial: Sequence  # for each coordinate a number, a scipy distribution or a function of `row`
    changes: Sequence = ()  # (reactions, coordinates)
    hazards: Callable = lambda x, t, row: []  # sees species floored at 0
    noises: Mapping = field(default_factory=dict)  # reaction: the s of its rate's noise
    variables: Mapping = field(default_factory=dict)  # coordinate: (x, t) -> drift, noise
    counters: Sequence = ()  # the coordinates that return to 0 after each data time
    noisy: Sequence = ()  # functions (row, x) -> density
    exact: Mapping = field(default_factory=dict)  # column: the weights of the coordinates
    timed: Mapping = field(default_factory=dict)  # time: x -> x
    settle: Callable = lambda x: x  # the events that have conditions
    start: float | None = 0.0
    spacing: float | Sequence = 1 / 64  # of the lattice, for coordinates that are not whole
    largest: int = 45  # count that the master equation follows

    @property
    def is_count(self):
        return np.array([i not in self.variables for i in range(len(self.initial))])


def log_likelihood(process, rows, dynamics, dt):
    """Rows are sorted by time within each experiment."""
    names = dict.fromkeys(row.get("experiment") for row in rows)
    series = ([row for row in rows if row.get("experiment") == name] for name in names)
    return sum(math.log(_Forward(process, dynamics, dt).run(each)) for each in series)


def smoothed_mean(process, rows, dynamics, dt, time, function):
    """E[function(x at a data time) | all the data], as a ratio of two forward passes."""
    weighted = _Forward(process, dynamics, dt).run(rows, {time: function})
    return weighted / _Forward(process, dynamics, dt).run(rows)


def is_present(row, column):
    return not math.isnan(row.get(column, math.nan))


class _Forward:
    def __init__(self, process, dynamics, dt):
        self.process, self.dynamics, self.dt = process, dynamics, dt
        self.is_whole = process.is_count & (dynamics != "cle")
        self.spacing = np.where(self.is_whole, 1, process.spacing)[:, None]

    def run(self, rows, factors=None):
        process, held = self.process, rows[0]
        now = rows[0]["time"] if process.start is None else process.start
        x, mass = self._initial(held)
        events = [time for time in process.timed if now <= time <= rows[-1]["time"]]
        for time in sorted({now, *events, *(row["time"] for row in rows)}):
            here = [row for row in rows if row["time"] == time]
            steps = math.ceil((time - now) / self.dt - 1e-9)
            for k in range(steps):
                length, aim = (time - now) / steps, here[0] if here and k == steps - 1 else {}
                x, mass = self._move(*self._merged(x, mass), now + k * length, length, held, aim)
                x = process.settle(x)
            if time in process.timed:
                x = np.array(np.broadcast_arrays(*process.timed[time](x), mass)[:-1], float)
                x = np.where(self.is_whole[:, None], np.rint(x), x)
            x = process.settle(x)
            for row in here:
                mass = mass * self._density(row, x)
            if factors and time in factors:
                mass = mass * factors[time](x)
            if here:
                x[list(process.counters)], held = 0, here[-1]
            now = time
        return mass.sum()

    def _density(self, row, x):
        density = math.prod(noisy(row, x) for noisy in self.process.noisy)
        for column, weights in self.process.exact.items():
            if is_present(row, column):
                gap = np.dot(weights, x) - row[column]
                density = density * (np.abs(gap) < 1e-9 * np.abs(weights).max())
        return density

    def _initial(self, row):
        x, mass = np.zeros((len(self.is_whole), 1)), np.ones(1)
        for i, initial in enumerate(self.process.initial):
            if hasattr(initial, "ppf"):
                values = initial.ppf((np.arange(20_000) + 0.5) / 20_000)
            else:
                values = np.array([initial(row) if callable(initial) else initial], float)
            values = np.maximum(values, 0) if self.process.is_count[i] else values
            values = np.rint(values / self.spacing[i]) * self.spacing[i]
            values, counts = np.unique(values, return_counts=True)
            x, mass = np.repeat(x, len(values), axis=1), np.outer(mass, counts / counts.sum())
            x[i], mass = np.resize(values, x.shape[1]), mass.ravel()
        return x, mass

    def _merged(self, x, mass):
        kept = np.abs(mass) > NEGLIGIBLE * np.abs(mass).sum()
        points, owners = _distinct(np.rint(x[:, kept] / self.spacing))
        return points * self.spacing, np.bincount(owners, mass[kept])

    def _hazards(self, x, time, row):
        floored = np.where(self.process.is_count[:, None], np.maximum(x, 0), x)
        hazards = self.process.hazards(floored, time, row)
        return [np.maximum(hazard, 0) + np.zeros(x.shape[1]) for hazard in hazards]

    def _move(self, x, mass, time, length, row, aim):
        """A step, summed over the boosts of any noisy rates."""
        rules = []
        for j, noise in self.process.noises.items() if self.dynamics != "cle" else ():
            nodes, weights = special.roots_genlaguerre(_BOOSTS, length / noise**2 - 1)
            pairs = zip(nodes * noise**2 / length, weights / weights.sum(), strict=True)
            rules.append([(j, boost, weight) for boost, weight in pairs if weight > 1e-9])
        parts = []
        for chosen in product(*rules):
            boosts, weight = {j: b for j, b, _ in chosen}, math.prod(w for *_, w in chosen)
            moved, masses = self._step(x, mass * weight, time, length, row, aim, boosts)
            parts.append(self._merged(moved, masses) if rules else (moved, masses))
        return np.hstack([part[0] for part in parts]), np.hstack([part[1] for part in parts])

    def _step(self, x, mass, time, length, row, aim, boosts):
        """Under the exact dynamics, the variables' drift and noise must not depend on species."""
        if self.dynamics == "exact" and len(self.process.changes):
            x, mass = self._merged(*self._master_equation(x, mass, time, length, row))
        counted, gaussian = [], []  # (change, mean) and (change, mean, variance)
        exits = defaultdict(list)
        for j, hazard in enumerate(self._hazards(x, time, row)):
            change, mean = np.array(self.process.changes[j]), hazard * length * boosts.get(j, 1)
            if self.dynamics == "binomial" and change.min() < 0:
                exits[change.argmin()].append((change, mean))
            elif self.dynamics in ("leap", "binomial"):
                counted.append((change, mean))
            elif self.dynamics == "cle":
                excess = (self.process.noises.get(j, 0) * hazard) ** 2 * length
                gaussian.append((change, mean, mean + excess))
        for i, law in self.process.variables.items():
            drift, noise = (part + np.zeros(len(mass)) for part in law(x, time))
            gaussian.append((np.eye(len(x))[i], drift * length, noise**2 * length))

        weights, values, solved = self._aimed_at(aim, [move[0] for move in gaussian])
        free = [move for k, move in enumerate(gaussian) if k not in solved]
        origin, before = np.arange(len(mass)), x
        for i, ways in exits.items():
            x, mass, origin = _left(x, mass, origin, before[i], ways)
        for change, mean in counted:
            counts = np.arange(stats.poisson.isf(1e-10, mean.max() + 1e-9) + 1)
            chances = stats.poisson.pmf(counts, mean[:, None])[origin]
            x, mass, origin = _branched(x, mass, origin, change, counts, chances)
        nodes = (_SUCCESSORS / len(mass)) ** (1 / max(sum(move[2].any() for move in free), 1))
        for change, mean, variance in free:
            z = np.linspace(-6, 6, int(np.clip(nodes, 15, 2000))) if variance.any() else np.zeros(1)
            amounts = mean[origin, None] + np.sqrt(variance[origin, None]) * z
            chances = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
            x, mass, origin = _branched(x, mass, origin, change, amounts, chances)
        if solved:
            changes = np.array([gaussian[k][0] for k in solved]).T
            amounts = np.linalg.solve(weights @ changes, values[:, None] - weights @ x)
            x, mass = x + changes @ amounts, mass / abs(np.linalg.det(weights @ changes))
            for amount, (_, mean, variance) in zip(
                amounts, (gaussian[k] for k in solved), strict=True
            ):
                sd = np.where(variance > 0, np.sqrt(variance), np.inf)
                mass = mass * stats.norm.pdf(amount, mean[origin], sd[origin])
        return x, mass

    def _aimed_at(self, row, changes):
        """The independent exact columns that Gaussian moves reach, and the moves that they fix."""
        columns = [column for column in self.process.exact if is_present(row, column)]
        if not columns or not changes:
            return None, None, []
        weights = np.array([self.process.exact[column] for column in columns], float)
        effects = weights @ np.array(changes).T
        kept = _independent(effects)
        values = np.array([row[column] for column in columns])
        return weights[kept], values[kept], _independent(effects[kept].T)

    def _master_equation(self, x, mass, time, length, row):
        process, size = self.process, 0
        reached = x
        while reached.shape[1] > size:
            size = reached.shape[1]
            moved = [process.settle(reached + np.c_[list(change)]) for change in process.changes]
            both = np.hstack([reached, *moved])
            counts = both[process.is_count]
            inside = ((counts >= 0) & (counts <= process.largest)).all(axis=0)
            reached = _distinct(np.rint(both[:, inside] / self.spacing))[0] * self.spacing
        moved = [process.settle(reached + np.c_[list(change)]) for change in process.changes]
        points, owners = _distinct(np.rint(np.hstack([x, reached, *moved]) / self.spacing))
        first, sources, targets = np.split(owners, [len(mass), len(mass) + size])

        def flow(now, p):
            flux = np.array(self._hazards(reached, now, row)) * p[sources]
            arriving = np.bincount(targets, flux.ravel(), len(p))
            return arriving - np.bincount(sources, flux.sum(axis=0), len(p))

        begun = np.bincount(first, mass / mass.sum(), points.shape[1])
        span = (time, time + length)
        ended = integrate.solve_ivp(flow, span, begun, rtol=1e-7, atol=1e-13).y[:, -1]
        return points * self.spacing, ended * mass.sum()


def _branched(x, mass, origin, change, amounts, chances):
    """Each point moves by every amount of a change. `origin` is where each began the step."""
    masses = mass[:, None] * chances
    parents, options = np.nonzero(np.abs(masses) > 1e-3 * NEGLIGIBLE * np.abs(mass).sum())
    moved = np.outer(change, np.broadcast_to(amounts, masses.shape)[parents, options])
    return x[:, parents] + moved, masses[parents, options], origin[parents]


def _left(x, mass, origin, present, ways):
    """Some of those present leave, and are shared among the ways out. A last row counts them."""
    counts, rest = np.arange(present.max() + 1), sum(mean for _, mean in ways)
    chance = -np.expm1(-rest / np.maximum(present, 1))
    chances = stats.binom.pmf(counts, present[:, None], chance[:, None])[origin]
    x = np.vstack([x, np.zeros(len(mass))])
    x, mass, origin = _branched(x, mass, origin, np.eye(len(x))[-1], counts, chances)
    for k, (change, mean) in enumerate(ways):
        share = mean / np.maximum(sum(later for _, later in ways[k:]), 1e-300)
        chances = stats.binom.pmf(counts, x[-1, :, None], share[origin, None])
        x, mass, origin = _branched(x, mass, origin, [*change, -1], counts, chances)
    return x[:-1], mass, origin


def _distinct(whole):
    """The distinct columns of an array of whole numbers, and which of them each column is."""
    shifted = (whole - whole.min(axis=1, keepdims=True)).astype(int)
    keys = np.ravel_multi_index(shifted, shifted.max(axis=1) + 1)
    _, first, owners = np.unique(keys, return_index=True, return_inverse=True)
    return whole[:, first], owners


def _independent(matrix):
    chosen = []
    for i in range(len(matrix)):
        if np.linalg.matrix_rank(matrix[[*chosen, i]]) > len(chosen):
            chosen.append(i)
    return chosen
