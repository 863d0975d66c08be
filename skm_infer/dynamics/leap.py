"""The Poisson leap."""

import math
from collections.abc import Iterable, Mapping
from functools import reduce
from operator import or_
from typing import ClassVar

import numpy as np

from skm_infer.codegen.compiled import Structure
from skm_infer.codegen.frame import Frame, Node, Rates, Step, Vector, difference, total
from skm_infer.distributions.count_quantiles import log_poisson, may_be_positive, poisson_quantile
from skm_infer.dynamics import bursts, events, rate_noise
from skm_infer.dynamics.base import Simulator
from skm_infer.dynamics.gaussian import Weight
from skm_infer.dynamics.jumps import Jumps, after_firing, hazard_factors
from skm_infer.dynamics.particles import Block
from skm_infer.tracing.program import Cells
from skm_infer.tracing.special import log
from skm_infer.tracing.values import (
    Number,
    any_lane,
    dot,
    maximum,
    nearest,
    negate,
    where,
)

_NO_EFFECT = 1e-9  # less than this is what rounding has left of an eliminated entry


class Firings:
    """The law of one step's firings from x: independent Poisson counts.

    `boosts` multiply the noisy reactions' hazards. Without them, the noise is averaged over.
    """

    cost: ClassVar[float] = 48  # nanoseconds for one block's counts of one reaction, roughly

    def __init__(
        self, frame: Frame, x: Vector, step: Step, boosts: Mapping[int, Number] | None = None
    ) -> None:
        self._frame, self.rates = frame, frame.rates(x, step.begins)  # on average over the step
        self.responses = [hazard * step.dt for hazard in self.rates.hazards]  # to a unit of boost
        self.means = [mean * (boosts or {}).get(j, 1) for j, mean in enumerate(self.responses)]
        self._waiting = [burst.flow for burst in frame.system.bursts]  # for `draw_flows`

    def draw(self, factors: Vector, is_unguided: Number, z: Vector) -> tuple[Cells, Number]:
        """Counts from the law tilted by a factor for each firing, and the log of its normaliser.

        They are drawn by inversion, so that they move little when the innovations do.
        """
        counts = Cells(self._frame.program, [0] * len(factors))
        return counts, self._draw_poisson(range(len(factors)), counts, factors, is_unguided, z)

    def draw_flows(
        self, means: Vector, counts: Cells, factors: Vector, is_unguided: Number, z: Vector
    ) -> Number:
        """After `draw`, the same for the molecules of the bursts, whose means it has settled."""
        flows, self._waiting = self._waiting, []
        self.means[len(factors) - len(flows) :] = means
        return self._draw_poisson(flows, counts, factors, is_unguided, z)

    def log_chance(self, chosen: Vector, count: Number, counts: Vector, hidden: Vector) -> Number:
        """Of the count of the reaction that is `chosen` by a 1, given those not `hidden` by one."""
        return log_poisson(count, dot(chosen, self.means))

    def _draw_poisson(
        self, reactions: Iterable[int], counts: Cells, factors: Vector, unguided: Number, z: Vector
    ) -> Number:
        log_normaliser = 0
        for j in (j for j in reactions if j not in self._waiting):
            mean = self.means[j] * where(unguided, 1, factors[j])
            with self._frame.program.when(any_lane(may_be_positive(mean, z[j]))):
                counts[j].value = poisson_quantile(mean, z[j])
            log_normaliser += self.means[j] * (factors[j] - 1)
        return log_normaliser


class PoissonLeap(Jumps):
    """x + S r, where r is Poisson with mean h dt."""

    name = "leap"
    simulator = Simulator.LEAP
    firings: ClassVar[type[Firings]] = Firings

    def innovations(self, structure: Structure) -> int:
        gammas = structure.noisy_reactions + len(structure.bursts)
        return structure.noisy_variables + structure.reactions + rate_noise.INNOVATIONS * gammas

    def costs(self, structure: Structure, jumps: np.ndarray, lookahead: float) -> np.ndarray:
        drawing = self.firings.cost * structure.reactions
        gammas = structure.noisy_reactions + len(structure.bursts)
        averaging = structure.reactions * structure.states**2 if lookahead else 0  # of psi
        return np.full(len(jumps), drawing + rate_noise.COST * gammas + max(lookahead, averaging))

    def fire_reactions(self, block: Block, step: Step, rates: Rates, innovations: Vector) -> None:
        frame, x, program = block.frame, block.state.values, block.frame.program
        law = self.firings(frame, x, step)
        psi = block.lookahead.psi_before(step, x, law.rates, step.dt)
        if frame.structure.noisy_reactions:
            z = innovations[frame.structure.reactions :]
            boosts, psi = rate_noise.draw_boosts(block, step, law.responses, psi, z)
            law = self.firings(frame, x, step, boosts)
        factors = hazard_factors(frame, psi, law.rates)
        guided = [mean * factor for mean, factor in zip(law.means, factors, strict=True)]

        def solutions(counts: Vector) -> list[tuple[Vector, Number]]:
            return _solve(_shortfalls(frame, block.node, after_firing(frame, x, counts)), guided)

        # Where an event may follow, several counts could fit the data, and solving would miss some.
        solves = psi and frame.structure.exact_weights.any() and not frame.structure.triggers
        if solves:
            lands = step.is_last & negate(reduce(or_, block.node.fires, False))
            solved = Cells(program, [0] * len(factors))
            with program.when(lands):
                solved.values = reduce(total, (c for c, _ in solutions(guided)), solved.values)
            factors = [where(s > 0, 1, f) for s, f in zip(solved.values, factors, strict=True)]
        counts, log_normaliser = law.draw(factors, block.is_defensive, innovations)
        if frame.system.bursts:
            z = innovations[-rate_noise.INNOVATIONS * len(frame.system.bursts) :]
            means = bursts.flow_means(frame, x, step.begins, counts.values, z)
            log_normaliser += law.draw_flows(
                means, counts, factors, block.is_defensive, innovations
            )
        if psi:
            block.weigh_guidance(Weight(log_normaliser - _log_tilt(frame, factors, counts.values)))
        if solves:
            with program.when(lands):
                _land(block, law, counts, solved.values, solutions(counts.values))
        block.state.values = after_firing(frame, x, counts.values)


def _log_tilt(frame: Frame, factors: Vector, counts: Vector) -> Number:
    found = frame.program.cell(0)
    for factor, count in zip(factors, counts, strict=True):
        with frame.program.when(any_lane(count > 0)):
            found.value += count * log(factor)
    return found.value


def _land(
    block: Block,
    law: Firings,
    counts: Cells,
    hidden: Vector,
    solutions: list[tuple[Vector, Number]],
) -> None:
    """Replace the counts that exact data fix, and weigh each by its chance."""
    for chosen, extra in solutions:
        count = nearest(dot(chosen, counts.values) + extra)
        chance = law.log_chance(chosen, maximum(count, 0), counts.values, hidden)
        block.weigh(Weight(where(count < 0, -math.inf, chance)))
        for j, flag in enumerate(chosen):
            counts[j].value = where(flag > 0, count, counts[j].value)
        hidden = difference(hidden, chosen)


def _shortfalls(frame: Frame, node: Node, x: Vector) -> list[Vector]:
    """For each exact column, what each reaction adds to it and then what x lacks; 0 if missing."""
    structure = frame.structure
    effects = structure.exact_weights @ structure.changes
    effects[:, list(structure.bursts)] = 0  # their counts have already set the bursts' means
    units = np.abs(effects).max(axis=1, initial=0)
    columns = [column for column in frame.system.exact_columns if units[column]]
    means = [frame.system.exact_columns[column] for column in columns]
    rows = []
    for c, value in zip(columns, frame.evaluate(means, x, events.moment_of(node)), strict=True):
        row = [*effects[c].tolist(), node["means"][c] - value]
        rows.append([where(node["replicates"][c] > 0, e / float(units[c]), 0) for e in row])
    return rows


def _solve(equations: list[Vector], expected: Vector) -> list[tuple[Vector, Number]]:
    """Exact data fix some reactions' counts once the others are drawn, so none need hit them.

    Gauss-Jordan elimination gives each equation the reaction that is expected to fire most, whose
    count is the hardest to hit and the least likely to come out negative. Returns a vector with 1
    at that reaction, and its extra firings. Both are 0 if the equation follows from the others.
    """
    rows, choices = list(equations), []
    for i in range(len(rows)):
        pairs = zip(rows[i][:-1], expected, strict=True)
        scores = [where(abs(effect) > _NO_EFFECT, score, -1) for effect, score in pairs]
        best, is_open, chosen = reduce(maximum, scores, 0), True, []
        for score in scores:
            chosen.append(where(is_open & (score >= best), 1, 0))
            is_open &= score < best
        scale = where(is_open, 0, 1 / dot(chosen, rows[i][:-1]))
        pivot = [entry * scale for entry in rows[i]]
        rows = [difference(row, [dot(chosen, row[:-1]) * p for p in pivot]) for row in rows]
        rows[i] = pivot
        choices.append(chosen)
    return [(chosen, row[-1]) for chosen, row in zip(choices, rows, strict=True)]
