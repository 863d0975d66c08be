"""A generated reaction network with simulated data, for measuring how fits scale.

    python benchmarks/networks.py FOLDER [--species 20] [--reactions 40] [--estimated 8]

writes FOLDER/model.rxn and FOLDER/data.csv. The species form a chain that is fed at one end.
The other reactions are losses, catalysed conversions and bindings between random species.
"""

import argparse
from pathlib import Path

import numpy as np

import skm_infer

TYPICAL_COUNT = 100
OBSERVED = 3


def reaction_list(species: int, reactions: int, seed: int) -> list[tuple[str, float]]:
    """Each reaction with its constant. Every species is made from the one before it."""
    generator = np.random.default_rng(seed)
    found = [("0 -> X1", 2.0 * TYPICAL_COUNT)]
    found += [(f"X{i} -> X{i + 1}", 1.0) for i in range(1, species)]
    found += [(f"X{species} -> 0", 1.0)]
    while len(found) < reactions:
        a, b, c = (f"X{i + 1}" for i in generator.choice(species, 3, replace=False))
        kinds = [
            (f"{a} -> 0", 0.1),
            (f"{a} + {b} -> {c} + {b}", 0.2 / TYPICAL_COUNT),
            (f"{a} + {b} -> {c}", 0.1 / TYPICAL_COUNT),
        ]
        found.append(kinds[len(found) % len(kinds)])
    return [(text, constant * generator.lognormal(0, 0.2)) for text, constant in found]


def model_text(species: int, reactions: int, estimated: int, seed: int = 1) -> str:
    """The estimated constants and the observed species are spread evenly over their lists."""
    listed = reaction_list(species, reactions, seed)
    chosen = np.linspace(0, len(listed), estimated, endpoint=False).astype(int)
    lines = [f"{text} : k{j + 1}" for j, (text, _) in enumerate(listed)]
    lines += [f"species X{i + 1} = {TYPICAL_COUNT}" for i in range(species)]
    for j, (_, constant) in enumerate(listed):
        prior = f" ~ lognormal({np.log(constant):.0f}, 1)" if j in chosen else ""
        lines.append(f"param k{j + 1} = {constant:.3g}{prior}")
    for i in np.linspace(0, species, OBSERVED + 1)[1:].astype(int):
        lines.append(f"observe X{i} ~ normal(X{i}, 5)")
    return "\n".join(lines) + "\n"


def write_network(
    folder: Path, species: int = 20, reactions: int = 40, estimated: int = 8
) -> tuple[Path, Path]:
    """Returns the model's file and the data's, which has 41 rows."""
    folder.mkdir(parents=True, exist_ok=True)
    model, data = folder / "model.rxn", folder / "data.csv"
    model.write_text(model_text(species, reactions, estimated))
    skm_infer.simulate(model, until=20, every=0.5, observe=True, seed=1).to_csv(data, index=False)
    return model, data


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    for name, default in (("species", 20), ("reactions", 40), ("estimated", 8)):
        parser.add_argument(f"--{name}", type=int, default=default)
    print(*write_network(**vars(parser.parse_args())), sep="\n")
