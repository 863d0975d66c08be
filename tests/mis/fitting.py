"""Runs the samplers on small models, and compares their draws with known answers."""

import numpy as np

from skm_infer.adaptation.interface import Monitor, Request, Threads
from skm_infer.codegen.compiler import compile_network
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.inference.run import sample
from skm_infer.mcmc.diagnostics import bulk_ess
from skm_infer.study.binding import bind

NA = np.nan


def fit(text, data, jobs=1, resume=None, **settings):
    study = bind(parse_reactions(text), data)
    request = Request(**{"seed": 1, "sampler": "mis", "dynamics": "cle", "dt": 0.25, **settings})
    model = compile_network(study.network)
    return sample(model, study.dataset, request, Threads(jobs), Monitor(), resume)


def mean_and_error(draws):
    """Of each quantity in (chains, draws, quantities)."""
    draws = np.asarray(draws, dtype=float)
    return draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / np.sqrt(bulk_ess(draws))


def moments(draws):
    """The means of the draws and of their squared distances from the mean, with errors."""
    return mean_and_error(np.concatenate([draws, (draws - draws.mean(axis=(0, 1))) ** 2], axis=2))


def errors_apart(found, expected):
    """The largest gap between two (values, standard errors), in combined standard errors."""
    return np.max(np.abs(found[0] - expected[0]) / np.hypot(found[1], expected[1]))
