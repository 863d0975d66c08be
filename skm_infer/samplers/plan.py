"""What tuning settles: the sampler, its moves, and how long it may run."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.mcmc.chain import Sampler
from skm_infer.mcmc.hamiltonian import Gliding
from skm_infer.mcmc.metropolis import PseudoMarginal
from skm_infer.mcmc.proposal import Moves
from skm_infer.samplers.batches import SECOND
from skm_infer.samplers.interface import Request


@dataclass(frozen=True, eq=False)
class Plan:
    """All that stays fixed while the kept draws are made."""

    estimator: ParticleFilter
    sampler_name: str
    rho: float
    moves: Moves
    variance: float  # of the log-likelihood estimates, in the pilot
    warm_up: int  # the iterations that each chain spent on it
    choices: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    retunings: int = 0
    glides: bool = False

    @cached_property
    def sampler(self) -> Sampler:
        return make_sampler(self.sampler_name, self.estimator, self.rho, self.glides)


def make_sampler(name: str, estimator: ParticleFilter, rho: float, glides: bool = False) -> Sampler:
    if name == "mis":
        from skm_infer.mcmc.innovation_scheme import InnovationScheme  # few fits need it

        return InnovationScheme(estimator)
    return (Gliding if glides else PseudoMarginal)(estimator, float(rho))


def iteration_cap(request: Request, cost: float) -> int:
    """A chain's limit: about ten minutes of modelled CPU time for each 1000 effective draws."""
    if request.max_iterations is not None:
        return request.max_iterations
    thousands = max(request.wanted_ess / 1000, 1)
    in_all = np.clip(600 * SECOND / cost, 20_000, 1_000_000) * thousands
    return int(float(f"{in_all / request.chains:.2g}"))
