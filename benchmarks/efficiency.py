"""The least ESS per CPU second of default fits, as multiples of the yardstick's Y.

    python benchmarks/efficiency.py [--quick]

Each row is the median of three seeds. "With tuning" adds the search for a start, the pilot
runs, the warm-up, the checks and the evidence to the time of the kept iterations.
"""

from collections.abc import Iterator

from common import (
    NOISE_SDS,
    PROJECT,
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

CASES = {
    **{f"Lotka-Volterra, σ = {sd}": (f"lv_sigma{sd}", {"dt": 0.2}) for sd in NOISE_SDS},
    "boarding school": ("boarding_school", {"dynamics": "cle", "dt": 0.1}),
    "autoregulation": ("autoregulation", {"dynamics": "leap", "dt": 0.2}),
    "Eyam": ("eyam", {}),
}
SEIR = PROJECT / "model_library/seir/model.rxn", PROJECT / "model_library/seir/data.csv"
PLAIN = {"filter": "bootstrap", "sampler": "pmmh"}
HEADER = ["settings used", "converged", "ESS", "ESS/s", "times Y", "with tuning, times Y"]


def figures(found: Fit, y: float) -> list:
    with_tuning = found.ess / (found.seconds + found.tuning_seconds)
    speeds = [found.ess_per_second, found.ess_per_second / y, with_tuning / y]
    return [found.method, found.outcome.converged, found.ess, *speeds]


def reference_rows(y: float, quick: bool) -> Iterator[list]:
    for title, (name, settings) in CASES.items():
        yield [title, *figures(typical_fit(reference(name), quick, **settings), y)]


def seir_rows(y: float, quick: bool) -> Iterator[list]:
    default = typical_fit(SEIR, quick)
    yield ["none", *figures(default, y), 1]
    for settings in (PLAIN, PLAIN | {"moves": "walk"}):
        found = typical_fit(SEIR, quick, **settings)
        flags = " ".join(f"--{name} {value}" for name, value in settings.items())
        gain = ratio(default.ess_per_second, found.ess_per_second)
        yield [f"`{flags}`", *figures(found, y), gain]


def main() -> None:
    quick = begin(command_line(__doc__)).quick
    y = measure_y(quick)
    fit(reference("lv_sigma1"), dt=0.2)  # so that no row pays for loading libraries
    print_table("Default fits", ["data", *HEADER], reference_rows(y, quick))
    print_table(
        "SEIR with weekly negative-binomial cases",
        ["flags", *HEADER, "the default over this"],
        seir_rows(y, quick),
    )


if __name__ == "__main__":
    main()
