"""The command that simulates."""

import sys

from skm_infer.cli.command import ModelPath
from skm_infer.cli.printing import print_table_json
from skm_infer.jobs.settings import Settings


def simulate(model: ModelPath, settings: Settings) -> None:
    """Simulate paths of a model, as CSV."""
    from skm_infer.jobs.simulate import run_simulation, write_simulation

    if settings.json:
        print_table_json(run_simulation(model, settings))
    else:
        write_simulation(model, settings, sys.stdout)
