"""Exact simulation against rebop: events per CPU second, on one thread, in one run.

    python benchmarks/simulation.py [--quick]

Both simulate the same network over the same span. The number of events in a run is its mean
over separate runs in which every reaction also makes a counting species, so neither simulator
pays for the count. Compilation is left out. Exits with status 1 if rebop is ever the faster.
"""

import math
import sys
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
from common import command_line, skip

from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.network.model import Network
from skm_infer.simulation.run import simulate_paths

ROWS = 50


@dataclass(frozen=True)
class Case:
    """Each reaction is its reactants, its products and its mass-action constant."""

    name: str
    reactions: list[tuple[str, str, float]]
    initial: dict[str, int]
    until: float
    runs: int

    def network(self, counter: str = "") -> Network:
        def side(names: str) -> str:
            return " + ".join(names.split()) or "0"

        lines = [f"{side(a)} -> {side(f'{b} {counter}')} : {c}" for a, b, c in self.reactions]
        initial = self.initial | ({counter: 0} if counter else {})
        lines += [f"species {name} = {count}" for name, count in initial.items()]
        return parse_reactions("\n".join(lines))

    def ours(self, network: Network) -> np.ndarray:
        times = np.linspace(0, self.until, ROWS + 1)
        return simulate_paths(network, times, dynamics="exact", runs=self.runs, seed=1).states

    def theirs(self, sparse: bool) -> Callable[[], list]:
        import rebop

        model = rebop.Gillespie()
        for left, right, c in self.reactions:
            # rebop's hazard for 2 X is c X (X - 1), without the half.
            orderings = math.prod(map(math.factorial, Counter(left.split()).values()))
            model.add_reaction(c / orderings, left.split(), right.split())
        core = model.gillespie  # its Rust core, without the cost of building an xarray

        def run() -> list:
            core.set_init(self.initial)
            return [core.run(self.until, ROWS, {}, seed=k, sparse=sparse) for k in range(self.runs)]

        return run


def gene_ring(genes: int) -> Case:
    """Genes in a ring, each repressed by the protein of the one before: six reactions a gene."""
    reactions, initial = [], {}
    for k in range(genes):
        gene, bound, mrna, protein = (f"{kind}{k}" for kind in "GBMP")
        repressor = f"P{(k - 1) % genes}"
        reactions += [
            (gene, f"{gene} {mrna}", 2.0),
            (mrna, f"{mrna} {protein}", 1.0),
            (mrna, "", 0.5),
            (protein, "", 0.2),
            (f"{gene} {repressor}", bound, 0.05),
            (bound, f"{gene} {repressor}", 2.0),
        ]
        initial |= {gene: 10, bound: 0, mrna: 10, protein: 50}
    return Case(f"ring of {genes} genes", reactions, initial, 10_000 / genes, 2)


CASES = [
    Case(
        "Lotka-Volterra",
        [("X", "X X", 0.5), ("X Y", "Y Y", 0.000025), ("Y", "", 0.3)],
        {"X": 10_000, "Y": 10_000},
        until=50,
        runs=5,
    ),
    Case(
        "dimerisation",
        [("P P", "D", 0.00166), ("D", "P P", 0.2)],
        {"P": 301, "D": 0},
        until=20_000,
        runs=5,
    ),
    Case(
        "gene with dimers",
        [("G", "G M", 25), ("M", "M P", 1000), ("P P", "D", 0.002), ("M", "", 0.1), ("P", "", 1)],
        {"G": 1, "M": 0, "P": 0, "D": 0},
        until=20,
        runs=5,
    ),
    gene_ring(2),
    gene_ring(8),
    gene_ring(50),
]


def measure(case: Case, rounds: int) -> tuple[float, float]:
    """Events a second, ours and then rebop's in the better of its two modes."""
    events = case.ours(case.network(counter="Events"))
    column = [species.name for species in case.network("Events").species].index("Events")
    network = case.network()
    contenders = [lambda: case.ours(network), case.theirs(sparse=True)]
    if len(case.reactions) <= 20:  # beyond that, its dense mode is far the slower
        contenders.append(case.theirs(sparse=False))
    seconds = np.empty((rounds, len(contenders)))
    for turn, k in np.ndindex(seconds.shape):
        began = time.process_time()
        contenders[k]()
        seconds[turn, k] = time.process_time() - began
    rates = events[:, -1, column].sum() / seconds.min(axis=0)
    return rates[0], rates[1:].max()


def main() -> int:
    rounds = 1 if command_line(__doc__).parse_args().quick else 5
    if find_spec("rebop") is None:
        skip("rebop is not installed; it comes with the extra `benchmark`")
    print(
        f"{'million events a second':24}{'reactions':>10}{'skm-infer':>11}{'rebop':>8}{'ratio':>8}"
    )
    ratios = []
    for case in CASES:
        ours, theirs = measure(case, rounds)
        ratios.append(ours / theirs)
        figures = f"{ours / 1e6:11.1f}{theirs / 1e6:8.1f}{ratios[-1]:8.2f}"
        print(f"{case.name:24}{len(case.reactions):10}{figures}", flush=True)
    return int(min(ratios) < 1)


if __name__ == "__main__":
    sys.exit(main())
