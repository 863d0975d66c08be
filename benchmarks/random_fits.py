"""Default fits of small random networks, against quadrature on the tests' own lattice.

    python benchmarks/random_fits.py [--count 54] [--first 0] [--quick]

A fit is right if each quantile is within 0.3 posterior sd of the answer (0.4 for the 5% and 95%
ones), and the log evidence within 0.5. Most of the time goes to the answers.
"""

import sys
import time
from collections import Counter
from collections.abc import Iterator

import numpy as np
from common import PROJECT, command_line, method_of, print_table

import skm_infer

sys.path.insert(0, str(PROJECT / "tests"))

from inference.random_networks import RandomNetwork


def rows(seeds: range, verdicts: Counter, seconds: list[float]) -> Iterator[list]:
    for seed in seeds:
        network, began = RandomNetwork(seed), time.process_time()
        run = skm_infer.fit(network.model, network.table, seed=1, jobs=1, quiet=True)
        seconds.append(time.process_time() - began)
        summary, names = run.to_dict(), [f"k{j}" for j in network.estimated]
        error = network.error(np.column_stack([np.ravel(run.draws[name]) for name in names]))
        evidence = summary["log_evidence"]["value"]
        gap = None if evidence is None else evidence - network.answer[1]
        verdict = "wrong, with a warning" if summary["warnings"] else "silently wrong"
        verdict = "right" if error <= 1 and abs(gap or 0) <= 0.5 else verdict
        verdict = verdict if summary["converged"] else "unconverged"
        verdicts[verdict] += 1
        method = method_of(summary["settings"])
        yield [seed, network.title, verdict, error, gap, seconds[-1], method]


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--count", type=int, default=54)
    parser.add_argument("--first", type=int, default=0, help="the first network's seed")
    flags, verdicts, seconds = parser.parse_args(), Counter[str](), list[float]()
    seeds = range(flags.first, flags.first + (1 if flags.quick else flags.count))
    header = ["seed", "network", "verdict", "error over tolerance", "evidence off by", "CPU s"]
    print_table("Random networks", [*header, "settings used"], rows(seeds, verdicts, seconds))
    tally = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items())
    middle, longest = np.median(seconds), max(seconds)
    print(f"\n{tally}. The median fit took {middle:.1f} s, and the longest {longest:.1f} s.")


if __name__ == "__main__":
    main()
