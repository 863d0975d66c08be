"""Which reactions' counts the leap solves for, so as to land on exact data."""

import numpy as np

from skm_infer.codegen.compiled import Structure, independent_rows
from skm_infer.likelihoods.kalman import Reference
from skm_infer.likelihoods.schedule import Schedule


def choose_pivots(structure: Structure, schedule: Schedule, reference: Reference) -> np.ndarray:
    """(nodes, reactions, columns): the extra firings that each unit of shortfall calls for.

    The busiest reactions are solved for, as their counts are the hardest to hit by chance.
    Where an event may change the state after the step, several counts could fit the data and
    solving would leave some out, so those nodes have no pivots.
    """
    nodes = schedule.nodes
    pivots = np.zeros((len(nodes), structure.reactions, structure.columns))
    effects = structure.exact_weights @ structure.changes
    if structure.triggers or not effects.any():
        return pivots
    known: dict[tuple, np.ndarray] = {}
    for index in np.flatnonzero((nodes["is_start"] == 0) & ~nodes["fires"].any(axis=1)):
        busiest = np.argsort(-reference.hazards[nodes["last_point"][index]], kind="stable")
        present = np.flatnonzero(nodes["replicates"][index])
        key = (*busiest, -1, *present)
        if key not in known:
            known[key] = _solved(effects, present, busiest)
        pivots[index] = known[key]
    return pivots


def _solved(effects: np.ndarray, present: np.ndarray, busiest: np.ndarray) -> np.ndarray:
    columns = independent_rows(effects, present)
    reactions = independent_rows(effects[columns].T, busiest)
    solved = np.zeros(effects.T.shape)
    solved[np.ix_(reactions, columns)] = np.linalg.inv(effects[np.ix_(columns, reactions)])
    return solved
