"""Compiles the loops that all models share. That happens once after installing."""

import math
import time

import numpy as np

from skm_infer.codegen.cache import is_cached
from skm_infer.codegen.compiled import CompiledModel
from skm_infer.dataset import Dataset
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.particle.loop import log_likelihoods
from skm_infer.likelihoods.streams import new_stream
from skm_infer.mcmc.chain import Stretch
from skm_infer.mcmc.metropolis import iterate
from skm_infer.mcmc.mixture import Mixture
from skm_infer.mcmc.proposal import Moves
from skm_infer.samplers.interface import Monitor
from skm_infer.samplers.named import build_schedule
from skm_infer.samplers.plan import make_sampler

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
        from skm_infer.mcmc.innovation_scheme import iterate as loop
    if is_cached(log_likelihoods) and (is_cached(loop) or not with_chain):
        return 0.0
    monitor.progress(STAGE, None)
    began = time.perf_counter() - model.compile_seconds
    point, stream = np.ones(len(model.priors)), new_stream(0, STAGE)
    schedule = build_schedule(model.structure, dataset, "cle", math.inf)
    reference = KalmanFilter(model, schedule).filtered(point)
    estimator = ParticleFilter(model, schedule, reference, "bootstrap", 1)
    estimator.estimates(point[None], stream)
    if with_chain:
        sampler = make_sampler("mis" if with_mis else "pmmh", estimator, 0.0)
        moves = Moves.of(Mixture.single(point, np.diag(point), 5), np.ones(3), np.ones(3))
        sampler.run(Stretch(sampler.begin(point, stream), moves, 0))
    return time.perf_counter() - model.compile_seconds - began
