"""Random numbers whose generator lives in registers: each draw returns the new state.

xoshiro256++ (Blackman and Vigna 2021), the ziggurat (Marsaglia and Tsang 2000), and for large
Poisson means the transformed rejection of Hörmann (1993).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from skm_infer.codegen.cache import compiled

State = tuple[Any, Any, Any, Any]  # four unsigned 64-bit words

_LAYERS = 256
_EXPONENTIAL_TAIL = 7.69711747013104972
_NORMAL_TAIL = 3.6541528853610088


def _ziggurat(density: Callable, inverse: Callable, tail: float, beyond: float) -> np.ndarray:
    """The widths of layers of equal area, from the base, which includes the tail, upwards."""
    area = tail * density(tail) + beyond
    widths = [area / density(tail), tail]
    while len(widths) < _LAYERS:
        widths.append(inverse(density(widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_EXPONENTIAL_WIDTHS = _ziggurat(
    lambda x: math.exp(-x), lambda y: -math.log(y), _EXPONENTIAL_TAIL, math.exp(-_EXPONENTIAL_TAIL)
)
_EXPONENTIAL_HEIGHTS = np.exp(-_EXPONENTIAL_WIDTHS)
_NORMAL_WIDTHS = _ziggurat(
    lambda x: math.exp(-x * x / 2),
    lambda y: math.sqrt(-2 * math.log(y)),
    _NORMAL_TAIL,
    math.sqrt(math.pi / 2) * math.erfc(_NORMAL_TAIL / math.sqrt(2)),
)
_NORMAL_HEIGHTS = np.exp(-(_NORMAL_WIDTHS**2) / 2)


@compiled(forceinline=True)
def load_state(words: Any) -> State:
    """The state that four words of memory hold."""
    return words[0], words[1], words[2], words[3]


@compiled(forceinline=True)
def store_state(state: State, words: Any) -> None:
    """The inverse of `load_state`."""
    words[0], words[1], words[2], words[3] = state


@compiled(forceinline=True)
def _bits(state: State) -> tuple[Any, State]:
    a, b, c, d = state
    total = a + d
    bits = ((total << np.uint64(23)) | (total >> np.uint64(41))) + a
    c ^= a
    d ^= b
    rotated = (d << np.uint64(45)) | (d >> np.uint64(19))
    return bits, (a ^ d, b ^ c, c ^ (b << np.uint64(17)), rotated)


@compiled(forceinline=True)
def _fraction(bits: Any) -> Any:
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


@compiled(forceinline=True)
def uniform(state: State) -> tuple[float, State]:
    """A draw from [0, 1)."""
    bits, state = _bits(state)
    return _fraction(bits), state


@compiled(forceinline=True)
def _small_exp(x: float) -> float:
    """For x in [0, 1]. A call to exp, however rare, would drive a loop's state from registers."""
    value = 1.0
    for k in range(18, 0, -1):
        value = 1.0 + value * (x * (1.0 / k))
    return value


@compiled(forceinline=True)
def exponential(state: State) -> tuple[float, State]:
    """A draw with mean 1."""
    passed = 0.0
    while True:
        bits, state = _bits(state)
        layer = np.int64(bits) & (_LAYERS - 1)
        x = _fraction(bits) * _EXPONENTIAL_WIDTHS[layer]
        if x < _EXPONENTIAL_WIDTHS[layer + 1]:
            return passed + x, state
        if layer == 0:
            passed += _EXPONENTIAL_TAIL  # the tail is the same distribution, shifted
            continue
        u, state = uniform(state)
        low, high = _EXPONENTIAL_HEIGHTS[layer], _EXPONENTIAL_HEIGHTS[layer + 1]
        if low + u * (high - low) < low * _small_exp(_EXPONENTIAL_WIDTHS[layer] - x):
            return passed + x, state


@compiled()
def _normal_tail(state: State) -> tuple[float, State]:
    while True:
        x, state = exponential(state)
        y, state = exponential(state)
        if 2.0 * y > (x / _NORMAL_TAIL) ** 2:
            return _NORMAL_TAIL + x / _NORMAL_TAIL, state


@compiled(forceinline=True)
def normal(state: State) -> tuple[float, State]:
    """A draw with mean 0 and variance 1."""
    while True:
        bits, state = _bits(state)
        layer = np.int64(bits) & (_LAYERS - 1)
        sign = 1.0 - (np.int64(bits) >> 7 & 2)
        x = _fraction(bits) * _NORMAL_WIDTHS[layer]
        if x < _NORMAL_WIDTHS[layer + 1]:
            return sign * x, state
        if layer == 0:
            x, state = _normal_tail(state)
            return sign * x, state
        u, state = uniform(state)
        low, high = _NORMAL_HEIGHTS[layer], _NORMAL_HEIGHTS[layer + 1]
        if low + u * (high - low) < math.exp(-0.5 * x * x):
            return sign * x, state


@compiled()
def _log_poisson(k: float, mean: float) -> float:
    if k < 100.0:
        return k * math.log(mean) - mean - math.lgamma(k + 1.0)
    # Stirling's series, arranged so that nothing huge cancels when the mean is 1e15.
    correction = (1.0 / 12.0 - 1.0 / (360.0 * k * k)) / k
    deviance = k * math.log1p((k - mean) / mean) - (k - mean)
    return -deviance - 0.5 * math.log(2.0 * math.pi * k) - correction


@compiled()
def _large_poisson(mean: float, state: State) -> tuple[float, State]:
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, state = uniform(state)
        v, state = uniform(state)
        margin = 0.5 - abs(u - 0.5)
        k = np.floor((2.0 * a / margin + b) * (u - 0.5) + mean + 0.43)
        if margin >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0):
            return k, state
        if k >= 0.0 and (margin >= 0.013 or v <= margin):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / margin**2 + b)
            if math.log(height) <= _log_poisson(k, mean):
                return k, state


@compiled(forceinline=True)
def poisson(mean: float, state: State) -> tuple[float, State]:
    """A draw for any finite mean that is 0 or more."""
    if mean >= 10.0:
        return _large_poisson(mean, state)
    u, state = uniform(state)
    if u < 1.0 - mean:  # which is under exp(-mean), and saves working that out
        return 0.0, state
    k, term = 0.0, math.exp(-mean)
    while u >= term and term > 1e-30:
        u -= term
        k += 1.0
        term *= mean / k
    return k, state
