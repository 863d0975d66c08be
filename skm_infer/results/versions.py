"""The versions that a result depends on."""

import platform
from functools import cache

_LIBRARIES = ("numpy", "scipy", "sympy", "numba", "llvmlite")


@cache
def own_version() -> str:
    """The installed version of skm-infer."""
    from importlib.metadata import version

    return version("skm-infer")


def versions() -> dict[str, str]:
    """Of skm-infer, Python and the numerical libraries, found without importing those."""
    from importlib.metadata import version

    found = {"skm-infer": own_version(), "python": platform.python_version()}
    return found | {name: version(name) for name in _LIBRARIES}
