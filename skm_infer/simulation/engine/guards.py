"""Reasons to stop a run early. They depend on the path alone, never on the clock."""

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.simulation.engine.structures import (
    DONE,
    EXPLODED,
    HOPELESS,
    NOT_FINITE,
    Tables,
    Work,
)

_LONG_GROWTH = 3e7  # steps; a large epidemic grows freely for fewer, and then turns


@compiled(forceinline=True)
def check_states(tables: Tables, work: Work) -> int:
    """Whether every state is a number within its bounds."""
    for slot in range(len(tables.bounds)):
        if not abs(work.values[slot]) <= tables.bounds[slot]:
            return NOT_FINITE if np.isnan(work.values[slot]) else EXPLODED
    return DONE


@compiled(forceinline=True)
def check_outlook(work: Work, time: float, patience: float) -> int:
    """Give up on a run that has taken `patience` steps and is heading for far too many.

    The outlook is judged each time the number of steps has doubled. Where each doubling takes as
    long as the last, a population is growing without check and is expected to go on so.
    """
    meter = work.meter[0]
    if meter.steps < meter.review:
        return DONE
    doubling = time - meter.reviewed_at
    doublings_left = (meter.until - time) / doubling
    is_unchecked = meter.steps > _LONG_GROWTH and 0.9 < doubling / meter.doubling < 1.02
    expected = meter.steps * (2.0**doublings_left if is_unchecked else 1.0 + doublings_left / 2.0)
    meter.review, meter.reviewed_at, meter.doubling = 2.0 * meter.steps, time, doubling
    return HOPELESS if meter.steps >= patience and expected > meter.most_steps else DONE
