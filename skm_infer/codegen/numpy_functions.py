"""A network's expressions as generated NumPy functions."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike

from skm_infer.codegen.printing import print_expressions
from skm_infer.network import algebra
from skm_infer.network.model import TIME, Network, symbol

_PREAMBLE = """\
import numpy as np


def positive(x):
    return np.maximum(x, 0.0)


def where(test, a, b):
    return np.where(test, a, b)[()]


def gamma(x):
    import scipy.special

    return scipy.special.gamma(x)
"""

_LEGEND = """\
# x[i] is the i-th state (species, then variables), p[i] the i-th parameter, u[i] the i-th input,
# n[j] the j-th count of firings and t the time. Each is a NumPy number or array.
"""


def numpy_function(network: Network, expressions: Sequence[Any]) -> Callable[..., np.ndarray]:
    """`f(states, parameters, time=0.0, inputs=None, firings=None) -> (..., len(expressions))`.

    `states` is (..., states), `parameters` (..., all parameters), `time` (...), `inputs`
    (..., inputs), and `firings` maps a name such as "count(death)" to (...).
    The leading axes broadcast. Definitions are written out,
    a condition gives 0 or 1, and what is undefined gives NaN.
    """
    evaluate = tuple_function(network, expressions)
    counted = [x.name for x in network.counters]

    def function(
        states: ArrayLike,
        parameters: ArrayLike,
        time: ArrayLike = 0.0,
        inputs: ArrayLike | None = None,
        firings: Mapping[str, ArrayLike] | None = None,
    ) -> np.ndarray:
        if inputs is None:
            inputs = np.full(len(network.inputs), np.nan)
        x = _columns(states, len(network.states), "states")
        p = _columns(parameters, len(network.parameters), "parameters")
        u = _columns(inputs, len(network.inputs), "inputs")
        t = np.asarray(time, dtype=float)
        n = {j: np.asarray(firings[name], float) for j, name in enumerate(counted) if firings}
        leading = (x.shape[1:], p.shape[1:], u.shape[1:], t.shape, *(c.shape for c in n.values()))
        with np.errstate(all="ignore"):
            values = evaluate(x, p, t, u, n)
        result = np.empty((*np.broadcast_shapes(*leading), len(values)))
        for k, value in enumerate(values):
            result[..., k] = value
        return result

    return function


def tuple_function(network: Network, expressions: Sequence[Any]) -> Callable[..., tuple]:
    """The generated `f(x, p, t, u, n=None)` itself, which indexes each argument's first axis.

    It gives a tuple, and on one point is many times faster than `numpy_function`.
    """
    return _define(_function_source("function", network, expressions))


def generated_source(network: Network) -> str:
    """The NumPy functions for hazards, drift and diffusion, and the simulator's Numba kernels."""
    from skm_infer.codegen.simulation_source import kernel_listing

    only_ode = any(reaction.only_ode is not None for reaction in network.reactions)
    hazards = algebra.rates(network) if only_ode else algebra.hazards(network)
    drift = list(algebra.drift(network, hazards))
    if only_ode:
        functions = {"rates": hazards, "drift": drift}
    else:
        diffusion = algebra.diffusion(network, hazards).tolist()
        functions = {"hazards": hazards, "drift": drift, "diffusion": diffusion}
    parts = [_LEGEND + _PREAMBLE]
    parts += [_function_source(name, network, values) for name, values in functions.items()]
    return "\n\n".join(parts if only_ode else [*parts, kernel_listing(network)])


def _function_source(name: str, network: Network, entries: Sequence[Any]) -> str:
    """`entries` holds expressions, or the rows of a matrix as lists."""
    rows = [entry if isinstance(entry, list) else [entry] for entry in entries]
    expressions = [_expression(network, value) for row in rows for value in row]
    statements, results = print_expressions(expressions, _names(network).get)
    remaining = iter(results)
    lines = [f"def {name}(x, p, t=0.0, u=None, n=None):", *statements, "return ("]
    for entry, row in zip(entries, rows, strict=True):
        text = ", ".join(next(remaining) for _ in row)
        lines.append(f"    [{text}]," if isinstance(entry, list) else f"    {text},")
    return "\n    ".join([*lines, ")"]) + "\n"


def _expression(network: Network, value: Any) -> sympy.Basic:
    if not isinstance(value, sympy.Basic):
        return sympy.Float(float(value))
    return network.inline(value) if network.definitions else value


def _names(network: Network) -> dict[sympy.Basic, str]:
    return {
        TIME: "t",
        **{symbol(state.name): f"x[{i}]" for i, state in enumerate(network.states)},
        **{symbol(parameter.name): f"p[{i}]" for i, parameter in enumerate(network.parameters)},
        **{symbol(name): f"u[{i}]" for i, name in enumerate(network.inputs)},
        **{x: f"n[{j}]" for j, x in enumerate(network.counters)},
    }


@lru_cache(maxsize=256)
def _define(source: str) -> Callable[..., tuple]:
    namespace: dict[str, Any] = {}
    exec(compile(f"{_PREAMBLE}\n\n{source}", "<generated>", "exec"), namespace)
    return namespace["function"]


def _columns(values: ArrayLike, count: int, what: str) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    if array.shape[-1:] != (count,):
        raise ValueError(f"{what} must have shape (..., {count}), not {array.shape}")
    return np.moveaxis(array, -1, 0)
