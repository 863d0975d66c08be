"""Chains with moves that were fixed by hand, and Monte Carlo errors for what any chain gives."""

import numpy as np
from inference.driving import Measured, stream
from scipy import stats

from skm_infer.mcmc.chain import Segment
from skm_infer.mcmc.metropolis import MixedMoves
from skm_infer.mcmc.proposal import Proposal

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def run_chain(estimator, mixture, chances, iterations, rho=0.9, path_every=0, refresh_every=0):
    """The draw buffer of one chain, after a tenth as many iterations that are discarded."""
    kernel = MixedMoves(estimator, rho, refresh_every)
    proposal = Proposal.of(mixture, chances, [1, 0.6, 1.2])
    chain = kernel.begin(mixture.means[0], stream(1))
    chain = kernel.run(Segment(chain, proposal, iterations // 10)).chain.recounted()
    return kernel.run(Segment(chain, proposal, iterations, 1, path_every)).buffer


def chain_mean(values, batches=40):
    """With its standard error by batch means. Chains, if there are several, come first."""
    means = [batch.mean() for batch in np.array_split(np.ravel(values), batches)]
    return Measured(np.mean(means), stats.sem(means))


def has_quantiles(draws, quantiles):
    """Whether the shares of the draws below the true quantiles at `LEVELS` are those levels."""
    pairs = zip(quantiles, LEVELS, strict=True)
    return all(chain_mean(draws <= quantile).agrees(level) for quantile, level in pairs)
