"""How often the model check warns: of a true model, and of a contact rate that halves midway.

    python benchmarks/model_check.py [--quick]

Each data set is 40 days of an exact SIR epidemic, and is fitted with a constant contact rate.
"""

import logging

from common import begin, command_line, print_table

import skm_infer

EPIDEMIC = """
infection: S + I -> 2 I : beta * {contact} / N
recovery: I -> R : gamma
species S = N - 10, I = 10, R = 0
param N = {people}, beta = 0.6 ~ lognormal(-0.5, 1), gamma = 0.25 ~ lognormal(-1.5, 1)
start 0
observe y ~ {law}
"""
REPORTS = "negbinomial(0.5 * count(infection), k)\nparam k = 30 ~ lognormal(3, 1)"
DESIGNS = (  # people, the day of the halving, and what is measured
    (10_000, 16, "poisson(I)"),
    (10_000, 16, "poisson(count(infection))"),
    (10_000, 16, REPORTS),
    (1_000, 8, "poisson(I)"),
)
BRIEF = {"dynamics": "leap", "dt": 0.25, "particles": 32, "chains": 2, "iterations": 300}


def warned(people: int, law: str, contact: str, sets: int) -> int:
    truth, model = (EPIDEMIC.format(people=people, law=law, contact=c) for c in (contact, 1))
    tables = skm_infer.simulate(truth, until=40, every=1, observe=True, runs=sets, seed=2)
    runs = (
        skm_infer.fit(model, table[["time", "y"]][1:], seed=1, jobs=1, quiet=True, **BRIEF)
        for _, table in tables.groupby(tables.columns[0])
    )
    return sum(any("does not follow" in text for text in run.warnings) for run in runs)


def main() -> None:
    sets = 2 if begin(command_line(__doc__)).quick else 20
    logging.disable(logging.WARNING)
    rows = (
        [
            people,
            law.partition("\n")[0],
            *(warned(people, law, c, sets) for c in ("1", f"ifelse(t < {day}, 1, 0.5)")),
        ]
        for people, day, law in DESIGNS
    )
    header = ["people", "measured", "true model", "rate halves"]
    print_table(f"Warnings of misfit, in {sets} data sets", header, rows)


if __name__ == "__main__":
    main()
