"""The chemical Langevin equation, by Euler-Maruyama steps."""

import numpy as np

from skm_infer.codegen.compiled import Structure
from skm_infer.codegen.frame import Step
from skm_infer.dynamics.base import Dynamics, Simulator, factoring_cost
from skm_infer.dynamics.particles import Block


class Langevin(Dynamics):
    """x + a dt + N(0, B dt), for the drift a and the diffusion matrix B at x."""

    name = "cle"
    simulator = Simulator.LANGEVIN

    def innovations(self, structure: Structure) -> int:
        return structure.rank

    def step(self, block: Block, step: Step) -> None:
        frame, x = block.frame, block.state.values
        rates = frame.rates(x, step.begins)
        noise = frame.noise_factor(rates, step.dt)
        block.diffuse(step, rates, rates.euler_mean(x, step.dt), noise, block.innovations(step))

    def costs(self, structure: Structure, jumps: np.ndarray, lookahead: float) -> np.ndarray:
        return np.full(len(jumps), 3 * structure.reactions + lookahead + factoring_cost(structure))
