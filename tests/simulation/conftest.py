import numpy as np
import pytest

from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.simulation.run import simulate_paths


@pytest.fixture(scope="session")
def read():
    """A network from statements that semicolons separate."""
    return lambda text: parse_reactions(text.replace(";", "\n"))


@pytest.fixture(scope="session")
def paths(read):
    """Each state's (runs, times) values, by name."""

    def simulate(text, times, dynamics="exact", runs=1, seed=1, **options):
        network = read(text)
        states, _ = simulate_paths(
            network, times, dynamics=dynamics, runs=runs, seed=seed, **options
        )
        return {state.name: states[..., i] for i, state in enumerate(network.states)}

    return simulate


@pytest.fixture(scope="session")
def agrees():
    """Whether draws have a mean and a variance, each within four Monte Carlo standard errors."""

    def check(draws, mean, variance):
        squares = (draws - mean) ** 2
        errors = np.array([draws.mean(0) - mean, squares.mean(0) - variance])
        standard_errors = np.array([draws.std(0), squares.std(0)]) / np.sqrt(len(draws))
        return bool((np.abs(errors) <= 4 * standard_errors).all())

    return check
