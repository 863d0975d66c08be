"""The Poisson leap."""

import math
from functools import reduce
from operator import or_

import numpy as np

from skm_infer.codegen.compiled import Structure
from skm_infer.codegen.frame import Frame, Node, Rates, Step, Vector, difference
from skm_infer.distributions.count_quantiles import log_poisson, may_be_positive, poisson_quantile
from skm_infer.dynamics import events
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


class PoissonLeap(Jumps):
    """x + S r, where r is Poisson with mean h dt."""

    name = "leap"
    simulator = Simulator.LEAP

    def innovations(self, structure: Structure) -> int:
        return structure.noisy_variables + structure.reactions

    def cost(self, structure: Structure, jumps: np.ndarray, lookahead: float) -> float:
        return len(jumps) * (48 * structure.reactions + lookahead)

    def fire_reactions(self, block: Block, step: Step, rates: Rates, innovations: Vector) -> None:
        """Poisson counts by inversion, so that they move little when the innovations do."""
        frame, x = block.frame, block.state.values
        means = [hazard * step.dt for hazard in rates.hazards]
        psi = block.lookahead.psi_before(step, x, rates, step.dt)
        factors = hazard_factors(frame, psi)
        counts = Cells(frame.program, [0] * len(means))
        ratios = Cells(frame.program, [m * (f - 1) for m, f in zip(means, factors, strict=True)])
        for j, (mean, factor, z) in enumerate(zip(means, factors, innovations, strict=True)):
            proposed = mean * where(block.is_defensive, 1, factor)
            with frame.program.when(any_lane(may_be_positive(proposed, z))):
                counts[j].value = poisson_quantile(proposed, z)
                ratios[j].value -= counts[j].value * log(factor)
        # Where an event may follow, several counts could fit the data, and solving would miss some.
        if psi and frame.structure.exact_weights.any() and not frame.structure.triggers:
            with frame.program.when(step.is_last & negate(reduce(or_, block.node.fires, False))):
                guided = [mean * factor for mean, factor in zip(means, factors, strict=True)]
                equations = _shortfalls(frame, block.node, after_firing(frame, x, counts.values))
                for chosen, extra in _solve(equations, guided):
                    count = nearest(dot(chosen, counts.values) + extra)
                    chance = log_poisson(maximum(count, 0), dot(chosen, means))
                    block.weigh(Weight(where(count < 0, -math.inf, chance)))
                    for j, is_chosen in enumerate(flag > 0 for flag in chosen):
                        counts[j].value = where(is_chosen, count, counts[j].value)
                        ratios[j].value = where(is_chosen, 0, ratios[j].value)
        block.weigh_guidance(Weight(sum(ratios.values)))
        block.state.values = after_firing(frame, x, counts.values)


def _shortfalls(frame: Frame, node: Node, x: Vector) -> list[Vector]:
    """For each exact column, what each reaction adds to it and then what x lacks; 0 if missing."""
    structure = frame.structure
    effects = structure.exact_weights @ structure.changes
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
