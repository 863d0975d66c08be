"""Every dynamics, by name."""

from skm_infer.dynamics.base import Dynamics
from skm_infer.dynamics.cle import Langevin
from skm_infer.dynamics.exact import JumpProcess
from skm_infer.dynamics.leap import PoissonLeap
from skm_infer.dynamics.lna import LocallyLinearised

DYNAMICS: dict[str, Dynamics] = {
    each.name: each
    for each in (
        Langevin(),
        LocallyLinearised(),
        PoissonLeap(),
        JumpProcess(),
    )
}
