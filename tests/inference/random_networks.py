"""Small random networks with data, and their posteriors by quadrature on a lattice.

The data and the answer come from matrix exponentials of the generator. Nothing here comes from
the package.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, sparse, special, stats

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
TOLERANCES = np.array([0.4, 0.3, 0.3, 0.3, 0.4])  # posterior sds: over four standard errors
_DEPTH = 14.0  # below the highest log density, where the quadrature ends


def _negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


@dataclass(frozen=True)
class _Inflated:
    mean: np.ndarray

    def rvs(self, random_state):
        return random_state.poisson(self.mean) * (random_state.random(np.shape(self.mean)) > 0.2)

    def pmf(self, y):
        return 0.8 * stats.poisson.pmf(y, self.mean) + 0.2 * (y == 0)


FAMILIES = {  # of a column that measures the count x
    "= {x}": lambda x: stats.randint(x, x + 1),
    "~ normal({x}, 1.5)": lambda x: stats.norm(x, 1.5),
    "~ lognormal(log({x} + 1), 0.2)": lambda x: stats.lognorm(0.2, scale=x + 1),
    "~ student_t(3, {x}, 1)": lambda x: stats.t(3, x, 1),
    "~ cauchy({x}, 0.7)": lambda x: stats.cauchy(x, 0.7),
    "~ laplace({x}, 1)": lambda x: stats.laplace(x, 1),
    "~ gamma(4 * {x} + 1, 4)": lambda x: stats.gamma(4 * x + 1, scale=1 / 4),
    "~ exponential(1 / ({x} + 1))": lambda x: stats.expon(scale=x + 1),
    "~ halfnormal({x} + 1)": lambda x: stats.halfnorm(scale=x + 1),
    "~ beta({x} + 1, 10)": lambda x: stats.beta(x + 1, 10),
    "~ uniform({x} - 2.5, {x} + 2.5)": lambda x: stats.uniform(x - 2.5, 5),
    "~ loguniform(({x} + 1) / 2, 2 * {x} + 2)": lambda x: stats.loguniform((x + 1) / 2, 2 * x + 2),
    "~ poisson(2 * {x})": lambda x: stats.poisson(2 * x),
    "~ negbinomial({x}, 15)": lambda x: _negative_binomial(x, 15),
    "~ binomial({x}, 0.7)": lambda x: stats.binom(x, 0.7),
    "~ betabinomial({x} + 1, 0.6, 30)": lambda x: stats.betabinom(x + 1, 18, 12),
    "~ truncated(normal({x}, 2), 0)": lambda x: stats.truncnorm(-x / 2, np.inf, x, 2),
    "~ zero_inflated(poisson({x}), 0.2)": _Inflated,
}


# Each motif gives reactions (reactants, products, rate), initial counts and the observed species.
def _bursts(draw):
    size, level, decay = int(draw(1.5, 14)), draw(8, 70), draw(0.1, 0.6)
    loss = ("X", "", decay) if draw(0.5, 2) > 1 else ("XX", "", decay / level)
    return [("", "X" * size, level * decay / size), loss], {"X": int(level / draw(1, 4))}, "X"


def _extinction(draw):
    birth, room = draw(0.3, 1), draw(10, 60)
    reactions = [("X", "XX", birth), ("X", "", birth * draw(0.5, 1.4)), ("XX", "X", birth / room)]
    return reactions, {"X": int(draw(1, 12))}, "X"


def _switch(draw):
    speed, decay = draw(0.1, 300), draw(0.2, 1)
    gene = [("G", "H", speed * draw(0.5, 2)), ("H", "G", speed)]
    reactions = [*gene, ("H", "HX", decay * draw(6, 35)), ("X", "", decay)]
    return reactions, {"G": 1, "H": 0, "X": 0}, "X"


def _epidemic(draw):
    recovery, cases, is_endemic = draw(0.1, 0.5), int(draw(1, 4)), draw(0.5, 2) > 1
    size = int(draw(30, 220) if is_endemic else draw(12, 21))
    reactions = [("SI", "II", recovery * draw(1.3, 4) / size), ("I", "RS"[is_endemic], recovery)]
    counts = {"S": size - cases, "I": cases} | ({} if is_endemic else {"R": 0})
    return reactions, counts, "I" if is_endemic or draw(0.5, 2) > 1 else "R"


def _dimers(draw):
    total, speed = int(draw(20, 400)), draw(0.05, 1)
    reactions = [("AA", "D", speed * draw(0.5, 4) / total), ("D", "AA", speed)]
    return reactions, {"A": total, "D": 0}, "D"


def _enzyme(draw):
    substrate, enzymes, speed = int(draw(15, 60)), int(draw(1, 4)), draw(3, 2000)
    binding = [("SE", "C", speed * draw(0.5, 4) / substrate), ("C", "SE", speed)]
    reactions = [*binding, ("C", "PE", substrate / enzymes * draw(0.1, 0.3))]
    return reactions, {"S": substrate, "E": enzymes, "C": 0, "P": 0}, "P"


MOTIFS = (_bursts, _extinction, _switch, _epidemic, _dimers, _enzyme)


class RandomNetwork:
    """Motifs and families take turns, out of step. Two of the rates are estimated."""

    def __init__(self, seed):
        generator = np.random.default_rng(seed)

        def draw(low, high):
            return float(f"{np.exp(generator.uniform(np.log(low), np.log(high))):.3g}")

        motif = MOTIFS[seed % len(MOTIFS)]
        self.reactions, self.counts, self.seen = motif(draw)
        self.family = list(FAMILIES)[(seed + seed // len(FAMILIES)) % len(FAMILIES)]
        self.title = f"{motif.__name__[1:]}, y {self.family.format(x=self.seen)}"
        self.rates = np.array([float(f"{rate:.3g}") for *_, rate in self.reactions])
        self.estimated = np.sort(generator.choice(len(self.rates), 2, replace=False))
        self.spread = generator.choice([0.7, 1.0, 1.5])
        self.centres = np.log(self.rates[self.estimated]) + generator.normal(0, self.spread / 2, 2)
        experiments = int(generator.choice([1, 1, 3, 8]))
        self.gap, rows = draw(0.5, 2), int(draw(20, 60) / experiments**0.5)
        self._build_lattice()
        self.values = self._simulated(generator, experiments, rows)

    @property
    def model(self):
        def side(names):
            return " + ".join(f"{names.count(name)} {name}" for name in dict.fromkeys(names)) or "0"

        lines = [f"{side(a)} -> {side(b)} : k{j}" for j, (a, b, _) in enumerate(self.reactions)]
        lines += [f"species {name} = {count}" for name, count in self.counts.items()]
        priors = dict(zip(self.estimated, self.centres, strict=True))
        for j, rate in enumerate(self.rates):
            said = f"~ lognormal({priors[j]}, {self.spread})" if j in priors else f"= {rate}"
            lines.append(f"param k{j} {said}")
        return "\n".join([*lines, "start 0", f"observe y {self.family.format(x=self.seen)}", ""])

    @property
    def table(self):
        experiments, rows = np.indices(self.values.shape).reshape(2, -1) + 1
        return {"experiment": experiments, "time": rows * self.gap, "y": self.values.ravel()}

    def error(self, draws):
        """The worst miss of a quantile of (draws, 2) rates, as a share of its tolerance."""
        exact = self.answer[0]
        sds = (exact[-1] - exact[0]) / 3.29
        misses = np.abs(np.quantile(np.log(draws), LEVELS, axis=0) - exact) / sds
        return float((misses / TOLERANCES[:, None]).max())

    @cached_property
    def answer(self):
        """The quantiles (levels, 2) of the log rates, and the log evidence.

        A spline through a grid, which closes in on the posterior and is refined until it agrees
        with the lattice at the posterior's own draws.
        """
        outer = self.centres[:, None] + 5 * self.spread * np.array([-1, 1])
        box, size = outer, 9
        while True:
            axes = [np.linspace(*ends, size) for ends in box]
            grid = np.array([[self._log_density([a, b]) for b in axes[1]] for a in axes[0]])
            drop = np.log1p(
                (grid.max() - grid).clip(0, 1e4) / (3 * _DEPTH)
            )  # tames the far corners
            spline = interpolate.RectBivariateSpline(*axes, drop, kx=5, ky=5)
            fine = [np.linspace(*ends, 400) for ends in box]
            logs = grid.max() - 3 * _DEPTH * np.expm1(spline(*fine))
            inside = np.argwhere(logs > min(logs.max(), grid.max()) - _DEPTH).T
            held = np.array([at[[i.min(), i.max()]] for at, i in zip(fine, inside, strict=True)])
            reach = np.diff(box) * [-1, 1]
            is_cut = (held == box) & (box != outer)
            held = np.where(is_cut, held + reach / 2, held + reach / size)
            held = held.clip(outer[:, :1], outer[:, 1:])
            if is_cut.any() or np.prod(np.diff(held)) < 0.6 * np.prod(np.diff(box)):
                box, size = held, size + 2
                continue
            mass = np.exp(logs - logs.max())
            cells = np.searchsorted(mass.cumsum(), (np.arange(12) + 0.5) / 12 * mass.sum())
            cells = np.column_stack(np.unravel_index(cells, mass.shape))
            gaps = [logs[i, j] - self._log_density([fine[0][i], fine[1][j]]) for i, j in cells]
            if np.abs(gaps).max() < 0.05:
                break
            size = int(1.6 * size)
            assert size < 100, "the quadrature does not settle"
        margins = [mass.sum(axis=1) / mass.sum(), mass.sum(axis=0) / mass.sum()]
        found = [
            np.interp(LEVELS, m.cumsum() - m / 2, x) for m, x in zip(margins, fine, strict=True)
        ]
        return np.array(found).T, logs.max() + np.log(mass.sum() * np.prod(np.diff(box) / 399))

    def _build_lattice(self):
        """All the states within reach; for an open species, up to far beyond its usual level."""
        names = list(self.counts)
        taken, made = (
            np.array([[reaction[side].count(n) for n in names] for reaction in self.reactions])
            for side in (0, 1)
        )
        ceiling = (240 if len(names) == 1 else 90) if "X" in names else np.inf
        index, moves = {tuple(self.counts.values()): 0}, []
        states = list(index)
        for source, state in enumerate(states):
            for j, ways in enumerate(special.comb(state, taken).prod(axis=1)):
                after = tuple(state + made[j] - taken[j])
                if ways and after not in index and max(after) <= ceiling:
                    index[after] = len(states)
                    states.append(after)
                moves += [(j, source, source, -ways), (j, source, index.get(after, -1), ways)]
        self._generators = np.zeros((len(self.rates), len(states), len(states)))
        for j, source, target, ways in moves:
            self._generators[j, source, target] += ways * (target >= 0)
        self._seen = np.array(states)[:, names.index(self.seen)]

    def _transitions(self, rates):
        """Scaling and squaring. Tiny entries are dropped, since subnormal numbers are slow."""
        generator = self.gap * np.tensordot(rates, self._generators, 1)
        squarings = max(int(np.log2(-generator.min())) + 2, 4)
        small, identity = sparse.csr_array(generator / 2**squarings), np.eye(len(generator))
        moved = identity
        for order in range(12, 0, -1):
            moved = identity + small @ moved / order
        for _ in range(squarings):
            moved = moved @ moved
            moved[moved < 1e-100] = 0
        return moved

    def _simulated(self, generator, experiments, rows):
        transitions, states = self._transitions(self.rates), np.zeros((experiments, rows + 1), int)
        for experiment, row in np.ndindex(experiments, rows):
            chances = transitions[states[experiment, row]]
            states[experiment, row + 1] = generator.choice(len(chances), p=chances / chances.sum())
        values = FAMILIES[self.family](self._seen[states[:, 1:]]).rvs(random_state=generator)
        return np.reshape(values, (experiments, rows)).astype(float)

    @cached_property
    def _emissions(self):
        """(rows, experiments, states)."""
        law, y = FAMILIES[self.family](self._seen), self.values.T[..., None]
        return np.nan_to_num(law.pmf(y) if hasattr(law, "pmf") else law.pdf(y))

    def _log_density(self, point):
        rates, total = self.rates.copy(), stats.norm.logpdf(point, self.centres, self.spread).sum()
        rates[self.estimated] = np.exp(point)
        transitions = self._transitions(rates)
        mass = np.tile(np.eye(len(transitions))[0], (len(self.values), 1))
        for emission in self._emissions:
            mass = mass @ transitions * emission
            sums = mass.sum(axis=1, keepdims=True) + 1e-300
            total, mass = total + np.log(sums).sum(), mass / sums
        return total
