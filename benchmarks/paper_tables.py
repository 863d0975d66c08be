"""The paper's four efficiency tables, each with the default fit as a last row.

    python benchmarks/paper_tables.py [--quick]

The paper's schemes run as one chain with its N and ρ and a random walk, but for fewer
iterations, and on the reference data, which were simulated anew at its settings. "Relative" is
ESS per CPU second over that of the table's plainest scheme. An ESS under 100 is only a rough guide.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from common import Fit, begin, command_line, fit, print_table, ratio, reference

from skm_infer import InputError


@dataclass(frozen=True)
class Scheme:
    """A row of the paper's, with the relative efficiency that it reports."""

    relative: float
    sampler: str
    particles: int | None = None
    rho: float | None = None
    filter: str | None = "bridge"


@dataclass(frozen=True)
class Table:
    """The last scheme that runs is the one that the others are compared with."""

    title: str
    data: str
    dynamics: str
    dt: float
    iterations: int
    schemes: list[Scheme]


def mis(relative: float) -> Scheme:
    return Scheme(relative, "mis", filter=None)


def lotka_volterra(sd: int, *schemes: Scheme) -> Table:
    return Table(f"Lotka-Volterra, σ = {sd}", f"lv_sigma{sd}", "cle", 0.2, 50_000, list(schemes))


TABLES = [
    Table(
        "Immigration-death",
        "immigration_death",
        "cle",
        dt=0.2,
        iterations=20_000,
        schemes=[
            mis(90),
            Scheme(210, "cpmmh", 1, 0.99),
            Scheme(150, "cpmmh", 2, 0.99),
            Scheme(90, "cpmmh", 1, 0.9),
            Scheme(1, "pmmh", 50),
        ],
    ),
    lotka_volterra(1, mis(13.5), Scheme(16.3, "cpmmh", 3, 0.99), Scheme(1, "pmmh", 16)),
    lotka_volterra(5, mis(14.3), Scheme(3.2, "cpmmh", 8, 0.99), Scheme(1, "pmmh", 20)),
    lotka_volterra(10, mis(15.3), Scheme(1.7, "cpmmh", 19, 0.99), Scheme(1, "pmmh", 28)),
    Table(
        "Autoregulatory network",
        "autoregulation",
        "leap",
        dt=0.2,
        iterations=10_000,
        schemes=[
            Scheme(6.2, "cpmmh", 20, 0.996),
            Scheme(2.4, "pmmh", 55),
            Scheme(1, "pmmh", 200, filter="bootstrap"),
        ],
    ),
    Table(
        "Boarding school",
        "boarding_school",
        "cle",
        dt=0.1,
        iterations=25_000,
        schemes=[Scheme(7.2, "cpmmh", 90, 0.99), Scheme(1, "pmmh", 600)],
    ),
]
HEADER = ["scheme", "filter", "N", "ρ", "iterations", "CPU s", "ESS", "ESS/s", "relative", "paper"]


def run(table: Table, scheme: Scheme | None, quick: bool) -> Fit:
    """With no scheme, the default fit."""
    settings: dict = {"dynamics": table.dynamics, "dt": table.dt}
    if scheme is not None:
        settings |= {name: getattr(scheme, name) for name in ("sampler", "particles", "rho")}
        settings |= {"filter": scheme.filter, "moves": "walk", "draws_only": True}
        settings |= {"chains": 1, "iterations": table.iterations}
    if quick:
        settings |= {"chains": 1, "iterations": 100}
    return fit(reference(table.data), **settings)


def rows(table: Table, quick: bool) -> Iterator[list]:
    """A scheme that is refused, as when all its particles die, is left out with the reason."""
    fits = {}
    for scheme in table.schemes:
        try:
            fits[scheme] = run(table, scheme, quick)
        except InputError as error:
            named = [scheme.sampler.upper(), scheme.filter, scheme.particles, scheme.rho]
            yield [*named, f"refused: {error.cause}", *[None] * 4, scheme.relative]
    plainest = list(fits.values())[-1].ess_per_second
    for scheme, found in [*fits.items(), (None, run(table, None, quick))]:
        yield [
            scheme.sampler.upper() if scheme else "default",
            *(found.outcome.settings[name] for name in ("filter", "particles", "rho")),
            found.iterations,
            found.seconds,
            found.ess,
            found.ess_per_second,
            ratio(found.ess_per_second, plainest),
            scheme and scheme.relative,
        ]


def main() -> None:
    quick = begin(command_line(__doc__)).quick
    for table in TABLES:
        print_table(table.title, HEADER, rows(table, quick))


if __name__ == "__main__":
    main()
