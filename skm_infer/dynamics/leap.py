"""The Poisson leap."""

import math

import numpy as np

from skm_infer.codegen.compiled import Slot, Structure
from skm_infer.codegen.frame import Rates, Step, Vector
from skm_infer.distributions.poisson_quantile import log_poisson, may_be_positive, poisson_quantile
from skm_infer.dynamics import events
from skm_infer.dynamics.gaussian import Weight
from skm_infer.dynamics.jumps import Jumps, after_firing, hazard_factors
from skm_infer.dynamics.particles import Block
from skm_infer.tracing.program import Cells
from skm_infer.tracing.special import log
from skm_infer.tracing.values import (
    any_lane,
    dot,
    maximum,
    nearest,
    where,
)


class PoissonLeap(Jumps):
    """x + S r, where r is Poisson with mean h dt."""

    name = "leap"
    solves_for_counts = True

    def innovations(self, structure: Structure) -> int:
        return structure.noisy_variables + structure.reactions

    def cost(self, structure: Structure, jumps: np.ndarray, lookahead: float) -> float:
        return len(jumps) * (48 * structure.reactions + lookahead)

    def fire_reactions(self, block: Block, step: Step, rates: Rates, innovations: Vector) -> None:
        """Poisson counts by inversion, so that they move little when the innovations do."""
        frame, x = block.frame, block.state.values
        means = [hazard * step.dt for hazard in rates.hazards]
        factors = hazard_factors(frame, block.lookahead.psi_before(step, x, rates, step.dt))
        counts = Cells(frame.program, [0] * len(means))
        ratios = Cells(frame.program, [m * (f - 1) for m, f in zip(means, factors, strict=True)])
        for j, (mean, factor, z) in enumerate(zip(means, factors, innovations, strict=True)):
            proposed = mean * where(block.is_defensive, 1, factor)
            with frame.program.when(any_lane(may_be_positive(proposed, z))):
                counts[j].value = poisson_quantile(proposed, z)
                ratios[j].value -= counts[j].value * log(factor)
        if frame.structure.exact_weights.any():
            with frame.program.when(step.is_last & block.node.flag("has_pivots")):
                _solve_for_counts(
                    block, after_firing(frame, x, counts.values), means, counts, ratios
                )
        block.weigh_guidance(Weight(sum(ratios.values)))
        block.state.values = after_firing(frame, x, counts.values)


def _solve_for_counts(block: Block, x: Vector, means: Vector, counts: Cells, ratios: Cells) -> None:
    """Exact data fix some reactions' counts once the others are drawn: no need to hit them."""
    frame, node, structure = block.frame, block.node, block.frame.structure
    columns = [c for c in frame.system.exact_columns if structure.exact_weights[c].any()]
    exact = [frame.system.exact_columns[column] for column in columns]
    reached = frame.evaluate(exact, x, events.moment_of(node))
    gaps = [node["means"][column] - value for column, value in zip(columns, reached, strict=True)]
    for j, mean in enumerate(means):
        row = frame.row(Slot.PIVOTS, node.index * structure.reactions + j, structure.columns)
        row = [row[column] for column in columns]
        with frame.program.when(dot(row, row) > 0):
            count = nearest(counts[j].value + dot(row, gaps))
            counts[j].value = count
            ratios[j].value = 0
            block.weigh(Weight(where(count < 0, -math.inf, log_poisson(maximum(count, 0), mean))))
