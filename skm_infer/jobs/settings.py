"""Every setting, declared once: it is a flag, a key of a --config file and a Python keyword."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from skm_infer import limits
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.formats.tables.options import TableOptions
from skm_infer.jobs import values
from skm_infer.jobs.values import Reader, choice, number, positive, whole
from skm_infer.mcmc.registry import MOVES


@dataclass(frozen=True)
class Flag:
    """How a setting is read and explained. One without a `metavar` is a switch."""

    read: Reader
    metavar: str | None
    help: str
    repeatable: bool = False


def _flag(read: Reader, metavar: str | None, help: str, repeatable: bool = False) -> Any:
    return field(default=None, metadata={"flag": Flag(read, metavar, help, repeatable)})


def _choice(options: str, help: str) -> Any:
    return _flag(choice(*options.split("|")), options, help)


def _switch(help: str) -> Any:
    return field(default=False, metadata={"flag": Flag(values.switch, None, help)})


@dataclass(frozen=True)
class Settings:
    """Validated settings. None means not given: the job applies its default or chooses."""

    set: Mapping[str, float | str] | None = _flag(
        values.assignments,
        "NAME=VALUE",
        "A parameter's value or date, or a count. Repeatable.",
        True,
    )
    estimate: Sequence[str] | None = _flag(
        values.names, "A,B", "Estimate only these parameters, and fix the others.", True
    )
    count_scale: float | None = _flag(
        values.count_scale, "K", "For SBML: molecules per unit of substance, or avogadro."
    )

    column: Sequence[str] | None = _flag(
        values.formulas, "NAME=EXPRESSION", "What a data column measures. Repeatable.", True
    )
    time_column: str | None = _flag(values.text, "NAME", "The column that holds the times.")
    group_by: Sequence[str] | None = _flag(
        values.name_or_names, "A,B", "The columns that separate independent series.", True
    )
    value_column: str | None = _flag(
        values.text, "NAME", "In long format, the column that holds the measurements."
    )
    date_order: str | None = _choice("dmy|mdy|ymd", "How the table's dates are written.")
    decimal: str | None = _flag(values.text, "point|comma", "The table's decimal mark.")
    encoding: str | None = _flag(values.text, "NAME", "The table's text encoding, such as cp1252.")
    sheet: str | None = _flag(values.text, "NAME", "A workbook's sheet, by name or position.")
    wide: bool | None = _flag(values.switch, None, "Each column but the time is an experiment.")

    dynamics: str | None = _choice("|".join(DYNAMICS), "How states move.")
    dt: float | None = _flag(positive, "STEP", "The longest time step.")
    filter: str | None = _choice(
        "bootstrap|bridge|guided|fsp|kalman", "A particle filter, or a likelihood without noise."
    )
    particles: int | None = _flag(whole(1, limits.MAX_PARTICLES), "N", "The number of particles.")
    sampler: str | None = _choice("cpmmh|pmmh|mis", "The MCMC scheme.")
    moves: str | None = _choice("|".join(MOVES), "How the parameters are proposed.")
    rho: float | None = _flag(
        number("a number that is at least 0 and under 1, up to 0.9999", lambda r: 0 <= r <= 0.9999),
        "RHO",
        "The correlation of successive innovations.",
    )
    chains: int | None = _flag(whole(1, limits.MAX_CHAINS), "N", "The number of chains.")

    target_ess: float | None = _flag(
        positive, "N", "Stop at this least effective sample size, once R-hat is under 1.01."
    )
    iterations: int | None = _flag(
        whole(1, limits.MAX_ITERATIONS), "N", "Stop after so many kept iterations a chain."
    )
    max_iterations: int | None = _flag(
        whole(1, limits.MAX_ITERATIONS), "N", "Give up on --target-ess at this chain length."
    )
    repeats: int | None = _flag(whole(1, limits.MAX_REPEATS), "N", "How many estimates to make.")
    replicates: int | None = _flag(
        whole(20, limits.MAX_REPLICATES), "N", "How many data sets to simulate and fit."
    )

    until: float | str | None = _flag(values.moment, "T", "The last time.")
    every: float | None = _flag(positive, "D", "The time between rows of output.")
    runs: int | None = _flag(whole(1, limits.MAX_REPEATS), "N", "How many paths to simulate.")
    summary: bool = _switch("Give each time's mean and sd in place of the paths.")
    observe: bool = _switch("Give noisy observations, as a table that fit reads.")

    seed: int | None = _flag(whole(0, 2**63 - 1), "N", "The random seed; drawn if not given.")
    jobs: int | None = _flag(whole(1, limits.MAX_JOBS), "N", "Threads; results do not vary.")
    scheduler: object = _flag(values.scheduler, "ADDRESS", "Work on this dask.distributed cluster.")
    checkpoint_every: float | None = _flag(
        number("a number of seconds, 0 or more", lambda seconds: seconds >= 0),
        "SECONDS",
        "The time between checkpoints.",
    )

    out: str | None = _flag(values.path, "PATH", "Where to write the result.")
    overwrite: bool = _switch("Replace what is already there.")
    plot: str | None = _flag(values.path, "FILE.png", "Draw the result in this file.")
    latex: bool = _switch("Print LaTeX.")
    code: bool = _switch("Print the generated source.")
    json: bool = _switch("Print one JSON object and nothing else.")
    quiet: bool = _switch("Show no progress.")
    config: str | None = _flag(values.path, "FILE.yaml", "Any flags, as YAML keys.")

    def given(self, names: tuple[str, ...]) -> dict[str, Any]:
        """Those of the named settings that have a value."""
        found = {name: getattr(self, name) for name in names}
        return {name: value for name, value in found.items() if value is not None}

    def replace(self, **changes: Any) -> "Settings":
        """A copy with some settings changed."""
        return dataclasses.replace(self, **changes)

    def table_options(self) -> TableOptions:
        """The settings that say how to read the data."""
        return TableOptions(**self.given(TABLE))


FLAGS: dict[str, Flag] = {entry.name: entry.metadata["flag"] for entry in fields(Settings)}

MODEL = ("set", "count_scale")
TABLE = tuple(entry.name for entry in fields(TableOptions))
STUDY = (*MODEL, "estimate", "column", *TABLE)
FILTER = ("dynamics", "dt", "filter", "particles")
SAMPLER = (*FILTER, "sampler", "moves", "rho", "chains")
STOPPING = ("target_ess", "iterations", "max_iterations")
WORK = ("jobs", "scheduler", "quiet")
RECORDED = (*STUDY, *SAMPLER, *STOPPING, "seed")  # all that a run's draws depend on

COMMANDS: dict[str, tuple[str, ...]] = {
    "fit": (*RECORDED, *WORK, "checkpoint_every", "out", "overwrite", "json", "config"),
    "loglik": (*STUDY, *FILTER, "repeats", "seed", *WORK, "json", "config"),
    "simulate": (
        *(*MODEL, "dynamics", "dt", "until", "every", "runs", "summary", "observe"),
        *("seed", *WORK, "out", "plot", "json", "config"),
    ),
    "show": (*MODEL, "estimate", "latex", "code", "json", "config"),
    "convert": (*MODEL, "estimate", "overwrite", "json", "config"),
    "library": ("overwrite", "json"),
    "resume": (*STOPPING, *WORK, "checkpoint_every", "json", "config"),
    "report": ("out", "json"),
    "predict": (
        *("set", "dt", "until", "every", "runs", "seed", "jobs", "quiet"),
        *("out", "plot", "json", "config"),
    ),
    "compare": ("json",),
    "compile_model": MODEL,
    "calibrate": (*RECORDED, "replicates", *WORK, "out", "overwrite", "json", "config"),
}
