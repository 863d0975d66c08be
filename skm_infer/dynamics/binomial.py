"""The chain-binomial step, which pomp calls Euler-multinomial.

A reaction that takes one individual from one species is an exit of that species, at the rate
r = h / x for each. Binomial(x, 1 - exp(-dt sum r)) leave in a step, and are split among the exits
in proportion to r. A reaction that takes nothing is Poisson. So no count goes below zero.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from skm_infer.codegen.frame import Frame, Rates, Step, Vector, total
from skm_infer.distributions.count_quantiles import binomial_quantile, log_binomial, may_be_positive
from skm_infer.dynamics.base import Simulator
from skm_infer.dynamics.gaussian import Quadratic
from skm_infer.dynamics.leap import Firings, PoissonLeap
from skm_infer.dynamics.linear_step import EulerStep
from skm_infer.dynamics.rate_noise import likely_boosts
from skm_infer.network.algebra import require_single_exits
from skm_infer.network.model import Network
from skm_infer.tracing.program import Cells
from skm_infer.tracing.special import exp, log
from skm_infer.tracing.values import Number, any_lane, maximum, minimum, where

_SERIES_BELOW = 1e-4  # of dt sum r, where the formulas would lose more digits than their series
_MOST_LEANED = 10.0  # a boost; data that call for more are far from the reference path


class Exits(Firings):
    """Multinomial counts for each species' exits, and Poisson ones for the other reactions."""

    cost = 100

    def __init__(
        self, frame: Frame, x: Vector, step: Step, boosts: Mapping[int, Number] | None = None
    ) -> None:
        super().__init__(frame, x, step, boosts)
        self._x, self._step, self._exits = x, step, frame.system.exits
        self._formulas, dt = frame.system.exit_rates(averages_noise=boosts is None), step.dt
        found = frame.evaluate(self._formulas.values(), x, step.begins)
        pairs = zip(self._formulas, found, strict=True)
        self._each = each = {j: rate * (boosts or {}).get(j, 1) for j, rate in pairs}
        self._present = {i: maximum(x[i], 0) for i in self._exits}
        self._chances, self._shares, hazards = {}, {}, list(self.rates.hazards)
        responses = list(hazards)
        for i, reactions in self._exits.items():
            self._shares[i] = share, slope = _share_present(dt * sum(each[j] for j in reactions))
            for j in reactions:
                self._chances[j] = each[j] * dt * share
                hazards[j] = self._present[i] * (each[j] * share)
                responses[j] = self._present[i] * (each[j] * (share + each[j] * dt * slope))
                self.means[j], self.responses[j] = hazards[j] * dt, responses[j] * dt
        excess = frame.excess(responses, step.begins)
        for j, chance in self._chances.items():
            excess[j] = excess.get(j, 0) - hazards[j] * chance
        self.rates = replace(self.rates, hazards=hazards, excess=excess)

    def draw(self, factors: Vector, is_unguided: Number, z: Vector) -> tuple[Cells, Number]:
        """Each exit is binomial among those whom the earlier ones have left."""
        program, counts = self._frame.program, Cells(self._frame.program, [0] * len(factors))
        others = (j for j in range(len(factors)) if j not in self._chances)
        log_normaliser = self._draw_poisson(others, counts, factors, is_unguided, z)
        for i, reactions in self._exits.items():
            left = self._present[i]
            surplus = sum(self._chances[j] * (factors[j] - 1) for j in reactions)
            log_normaliser += where(left > 0, left * log(1 + surplus), 0)
            rest = where(is_unguided, 1, 1 + surplus)
            for j in reactions:
                weight = self._chances[j] * where(is_unguided, 1, factors[j])
                chance = _quotient(weight, rest)
                with program.when(any_lane(may_be_positive(left * chance, z[j]))):
                    counts[j].value = binomial_quantile(left, chance, z[j])
                left, rest = left - counts[j].value, rest - weight
        return counts, log_normaliser

    def log_chance(self, chosen: Vector, count: Number, counts: Vector, hidden: Vector) -> Number:
        trials = chance = 0
        for i, reactions in self._exits.items():
            left = self._present[i] - sum((1 - hidden[j]) * counts[j] for j in reactions)
            rest = 1 - sum((1 - hidden[j]) * self._chances[j] for j in reactions)
            trials += left * sum(chosen[j] for j in reactions)
            chance += sum(chosen[j] * _quotient(self._chances[j], rest) for j in reactions)
        binomial = where(count > trials, -math.inf, log_binomial(count, trials, chance))
        is_exit = sum(chosen[j] for j in self._chances) > 0
        return where(is_exit, binomial, super().log_chance(chosen, count, counts, hidden))

    def hazard_slopes(self) -> list[Vector]:
        """The Jacobian of `rates.hazards`."""
        frame, x, step, each = self._frame, self._x, self._step, self._each
        rows = frame.jacobian(frame.system.hazard_slopes, x, step.begins)
        found = frame.jacobian(frame.system.slopes(self._formulas.values()), x, step.begins)
        own = dict(zip(self._formulas, found, strict=True))
        for i, reactions in self._exits.items():
            share, slope = self._shares[i]
            summed = [sum(column) for column in zip(*(own[j] for j in reactions), strict=True)]
            for j in reactions:
                crowding = [each[j] * slope * step.dt * entry for entry in summed]
                both = total([share * entry for entry in own[j]], crowding)
                rows[j] = [self._present[i] * entry for entry in both]
                rows[j][i] += each[j] * share
        return rows


def _share_present(a: Number) -> tuple[Number, Number]:
    """(1 - exp(-a)) / a, the share of a step for which an individual is there, and its slope."""
    stays, inverse = exp(-a), 1 / maximum(a, _SERIES_BELOW)
    share, is_small = (1 - stays) * inverse, a < _SERIES_BELOW
    series = 1 - a * (0.5 - a * (1 / 6))
    return where(is_small, series, share), where(is_small, -0.5, (stays - share) * inverse)


def _quotient(part: Number, whole: Number) -> Number:
    """A chance, though rounding may have left the whole no larger than its part."""
    return where(part >= whole, where(part > 0, 1, 0), part / whole)


class BinomialStep(EulerStep):
    """It has the step's own mean. That one exit leaves fewer for another is ignored."""

    is_stable = True

    def __init__(self, frame: Frame, x: Vector, step: Step, least_count: float = 0) -> None:
        self._boosts: dict[int, Number] = {}
        super().__init__(frame, x, step, least_count)

    def lean(self, psi: Quadratic) -> None:
        """A boost cannot fall below 0 and easily rises, so its variance is scaled by its value.

        The normal that stands in for it then moves as far as the gamma itself would.
        """
        frame, step, rates = self._frame, self._step, self._rates
        likely = likely_boosts(frame, step, Exits(frame, self._x, step).responses, psi)
        self._boosts = {j: minimum(boost, _MOST_LEANED) for j, boost in likely.items()}
        scaled = {j: rates.variances[j] * g - rates.hazards[j] for j, g in self._boosts.items()}
        self._rates = replace(rates, excess={**rates.excess, **scaled})

    def _rates_at(self, x: Vector) -> Rates:
        return Exits(self._frame, x, self._step).rates

    def _drift_slopes(self) -> list[Vector]:
        rows = Exits(self._frame, self._x, self._step).hazard_slopes()
        of_hazards = [[self._boosts.get(j, 1) * r for r in row] for j, row in enumerate(rows)]
        return self._frame.drift_slopes(self._x, self._step.begins, of_hazards)


class ChainBinomial(PoissonLeap):
    """As the leap, but those who leave a species are drawn from those who are there."""

    name = "binomial"
    simulator = Simulator.TRACED
    linearised = BinomialStep
    firings = Exits

    def require(self, network: Network) -> None:
        super().require(network)
        require_single_exits(network)
