"""The least ESS per CPU second of default fits, as multiples of the yardstick's Y.

    python benchmarks/efficiency.py [--quick]

Each row is the median of three seeds. "With tuning" adds the search for a start, the pilot
runs, the warm-up, the checks and the evidence to the time of the kept iterations.
"""

import math
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from common import (
    NOISE_SDS,
    PROJECT,
    Files,
    Fit,
    begin,
    command_line,
    fit,
    measure_y,
    print_table,
    ratio,
    reference,
    typical_fit,
)

import skm_infer

CASES = {
    **{f"Lotka-Volterra, σ = {sd}": (f"lv_sigma{sd}", {"dt": 0.2}) for sd in NOISE_SDS},
    "boarding school": ("boarding_school", {"dynamics": "cle", "dt": 0.1}),
    "autoregulation": ("autoregulation", {"dynamics": "leap", "dt": 0.2}),
    "Eyam": ("eyam", {}),
}
SEIR = PROJECT / "model_library/seir/model.rxn"
SIZES = (20, 1000)  # reports that scatter by about 22%, and by 3% beyond Poisson noise
PLAIN = {"filter": "bootstrap", "sampler": "pmmh"}
HEADER = ["settings used", "converged", "ESS", "ESS/s", "times Y", "with tuning, times Y"]


def figures(found: Fit, y: float) -> list:
    with_tuning = found.ess / (found.seconds + found.tuning_seconds)
    speeds = [found.ess_per_second, found.ess_per_second / y, with_tuning / y]
    return [found.method, found.outcome.converged, found.ess, *speeds]


def reference_rows(y: float, quick: bool) -> Iterator[list]:
    for title, (name, settings) in CASES.items():
        yield [title, *figures(typical_fit(reference(name), quick, **settings), y)]


def seir_files(folder: Path, size: int) -> Files:
    """The library's model, with its data simulated anew at some size of the negative binomial."""
    model, data = folder / f"seir_{size}.rxn", folder / f"seir_{size}.csv"
    declared = f"param size = {size} ~ lognormal({math.log(size)}, 1)"
    model.write_text(re.sub(r"param size .*", declared, SEIR.read_text()))
    skm_infer.simulate(model, until=36, every=1, observe=True, seed=1).to_csv(data, index=False)
    return model, data


def seir_rows(folder: Path, y: float, quick: bool) -> Iterator[list]:
    for size in SIZES:
        files = seir_files(folder, size)
        default = typical_fit(files, quick)
        yield [size, "none", *figures(default, y), 1]
        for settings in (PLAIN, PLAIN | {"moves": "walk"}):
            found = typical_fit(files, quick, **settings)
            flags = " ".join(f"--{name} {value}" for name, value in settings.items())
            gain = ratio(default.ess_per_second, found.ess_per_second)
            yield [size, f"`{flags}`", *figures(found, y), gain]


def main() -> None:
    quick = begin(command_line(__doc__)).quick
    y = measure_y(quick)
    fit(reference("lv_sigma1"), dt=0.2)  # so that no row pays for loading libraries
    print_table("Default fits", ["data", *HEADER], reference_rows(y, quick))
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            "SEIR with weekly negative-binomial cases",
            ["size", "flags", *HEADER, "the default over this"],
            seir_rows(Path(folder), y, quick),
        )


if __name__ == "__main__":
    main()
