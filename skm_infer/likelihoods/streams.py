"""Random numbers: counter-based streams, and the moves that refresh a filter's innovations.

A stream is one 64-bit counter, hashed by SplitMix64 (Steele, Lea and Flood 2014). Its whole
state fits in a checkpoint, and a loop over it has no dependencies and so vectorises.
"""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from skm_infer.codegen.cache import compiled

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SINGLE = np.float32
_FAST: dict[str, Any] = {"fastmath": {"contract"}}


class Purpose(IntEnum):
    """What a stream is for. The numbers decide the draws, so they never change."""

    SEARCH = 1
    EXPLORATION = 2
    DESIGN = 3
    PILOT = 4
    IMPORTANCE = 5
    VERIFICATION = 6
    WARM_UP = 7
    CHAINS = 8
    WEIGHT_CHECK = 9
    EVIDENCE = 10
    LIKELIHOOD = 11


def new_stream(seed: int, purpose: Purpose, *indices: int) -> np.ndarray:
    """Streams for different purposes or indices are independent."""
    return np.random.SeedSequence(seed, spawn_key=(purpose, *indices)).generate_state(1, np.uint64)


@compiled(**_FAST)
def _hashed(counter: np.uint64) -> np.uint64:
    bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@compiled(**_FAST)
def uniform(stream: np.ndarray) -> float:
    """Strictly between 0 and 1."""
    stream[0] += _GOLDEN
    return (np.int64(_hashed(stream[0]) >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled(**_FAST)
def normal(stream: np.ndarray) -> float:
    return math.sqrt(-2 * math.log(uniform(stream))) * math.cos(2 * math.pi * uniform(stream))


@compiled(**_FAST)
def refresh(new: np.ndarray, old: np.ndarray, rho: float, start: float, stream: np.ndarray) -> None:
    """A reversible move on standard normals (rows, width) whose correlation is rho.

    With a `start` from 0 to 1, the share 1 - rho of the rows from there on, taken as a ring, is
    drawn afresh. With a negative one, all take a Crank-Nicolson step.
    """
    if start < 0:
        _crank_nicolson(new, old, np.int64(0), new.size, rho, stream)
        return
    rows, width = new.shape
    for row in range(rows):
        if ((row + 0.5) / rows - start) % 1 < 1 - rho:
            _crank_nicolson(new, old, row * width, width, 0.0, stream)
        else:
            for i in range(width):
                new[row, i] = old[row, i]


@compiled(**_FAST)
def _crank_nicolson(
    new: np.ndarray, old: np.ndarray, first: int, size: int, rho: float, stream: np.ndarray
) -> None:
    """Box-Muller in single precision, with series in place of library calls."""
    kept = _SINGLE(rho)
    added = _SINGLE(math.sqrt(1 - np.float64(kept) ** 2))
    half, counter = np.uint64(size // 2), stream[0]
    lower, upper = np.uint64(first), np.uint64(first) + half
    written, read = new.flat, old.flat
    for i in range(half):
        bits = _hashed(counter + (i + np.uint64(1)) * _GOLDEN)
        level = (_SINGLE(np.int32(bits >> np.uint64(33))) + _SINGLE(0.5)) * _SINGLE(2.0**-31)
        radius = added * np.sqrt(abs(_SINGLE(2) * _log(level)))
        sine, cosine = _on_circle(_SINGLE(np.int32(bits)) * _SINGLE(2.0**-32 * math.pi))
        written[lower + i] = kept * read[lower + i] + radius * sine
        written[upper + i] = kept * read[upper + i] + radius * cosine
    stream[0] = counter + half * _GOLDEN


@compiled(**_FAST, forceinline=True)
def _log(x: np.float32) -> np.float32:
    shifted = _SINGLE(x).view(np.int32) - 0x3F3504F3  # the bits of the square root of a half
    mantissa = np.int32((shifted & 0x7FFFFF) + 0x3F3504F3).view(np.float32)
    s = (mantissa - _SINGLE(1)) / (mantissa + _SINGLE(1))
    square = s * s
    series = _SINGLE(2 / 3) + square * (_SINGLE(2 / 5) + square * _SINGLE(2 / 7))
    return _SINGLE(np.int32(shifted >> 23)) * _SINGLE(math.log(2)) + s * (
        _SINGLE(2) + square * series
    )


@compiled(**_FAST, forceinline=True)
def _on_circle(half_angle: np.float32) -> tuple[np.float32, np.float32]:
    """The sine and cosine of twice an angle that lies within a quarter turn of 0."""
    square, sine, cosine = half_angle * half_angle, _SINGLE(1), _SINGLE(1)
    for k in (12, 10, 8, 6, 4, 2):
        sine = _SINGLE(1) - square * _SINGLE(1 / (k * (k + 1))) * sine
        cosine = _SINGLE(1) - square * _SINGLE(1 / (k * (k - 1))) * cosine
    sine *= half_angle
    return _SINGLE(2) * sine * cosine, cosine * cosine - sine * sine
