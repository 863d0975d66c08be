"""Compiles the loops that all models share. That happens once after installing."""

import math
import time

import numpy as np

from skm_infer.codegen.cache import is_cached
from skm_infer.codegen.compiled import CompiledModel
from skm_infer.dataset import Dataset
from skm_infer.filters.approximation import Approximation
from skm_infer.filters.estimator import Estimator
from skm_infer.filters.innovations import new_stream
from skm_infer.filters.particle_filter import log_likelihoods
from skm_infer.filters.schedule import build_schedule
from skm_infer.samplers.chain import Stretch
from skm_infer.samplers.interface import Monitor
from skm_infer.samplers.mixture import Mixture
from skm_infer.samplers.moves import Moves
from skm_infer.samplers.plan import make_sampler
from skm_infer.samplers.pseudo_marginal import iterate

STAGE = "compiling the filter and sampler, which later runs will reuse"


def compile_shared_loops(
    model: CompiledModel,
    dataset: Dataset,
    monitor: Monitor,
    with_chain: bool,
    with_mis: bool = False,
) -> float:
    """By running them on nothing, so that the wait can be announced. Returns the seconds taken."""
    loop = iterate
    if with_mis:
        from skm_infer.samplers.innovation_scheme import iterate as loop
    if is_cached(log_likelihoods) and (is_cached(loop) or not with_chain):
        return 0.0
    monitor.progress(STAGE, None)
    began = time.perf_counter() - model.compile_seconds
    point, stream = np.ones(len(model.priors)), new_stream(0, STAGE)
    schedule = build_schedule(model.shape, dataset, "cle", math.inf)
    reference = Approximation(model, schedule).filtered(point)
    estimator = Estimator(model, schedule, reference, "bootstrap", 1)
    estimator.estimates(point[None], stream)
    if with_chain:
        sampler = make_sampler("mis" if with_mis else "pmmh", estimator, 0.0)
        moves = Moves.of(Mixture.single(point, np.diag(point), 5), np.ones(3), np.ones(3))
        sampler.run(Stretch(sampler.begin(point, stream), moves, 0))
    return time.perf_counter() - model.compile_seconds - began
