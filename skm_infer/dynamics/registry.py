"""Every dynamics, by name. The flags need only the names, so a module is imported when used."""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from skm_infer.dynamics.base import Dynamics

_CLASSES = {
    "cle": "skm_infer.dynamics.cle.Langevin",
    "lna": "skm_infer.dynamics.lna.LocallyLinearised",
    "leap": "skm_infer.dynamics.leap.PoissonLeap",
    "binomial": "skm_infer.dynamics.binomial.ChainBinomial",
    "exact": "skm_infer.dynamics.exact.JumpProcess",
    "ode": "skm_infer.dynamics.ode.RateEquations",
}


class _Registry(Mapping[str, "Dynamics"]):
    def __getitem__(self, name: str) -> "Dynamics":
        module, _, kind = _CLASSES[name].rpartition(".")
        return getattr(import_module(module), kind)()

    def __iter__(self) -> Iterator[str]:
        return iter(_CLASSES)

    def __len__(self) -> int:
        return len(_CLASSES)


DYNAMICS = _Registry()
