"""Every kernel, by the name that --moves or --sampler gives it. Light to import."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from skm_infer.mcmc.kernel import Kernel

MOVES = {
    "mixed": "metropolis:MixedMoves",
    "walk": "metropolis:RandomWalk",
    "hamiltonian": "hamiltonian:Hamiltonian",
}
_KERNELS = MOVES | {"mis": "innovation_scheme:InnovationScheme"}


def kernel_type(name: str) -> type["Kernel"]:
    return resolve_name(f"{__package__}.{_KERNELS[name]}")
