"""The command that simulates."""

from skm_infer.cli.command import ModelPath
from skm_infer.jobs.settings import Settings


def simulate(model: ModelPath, settings: Settings) -> None:
    """Simulate paths of a model, as CSV."""
    raise NotImplementedError
