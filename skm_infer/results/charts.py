"""Charts as plain values. The report draws them as SVG, and matplotlib draws the same ones."""

from dataclasses import dataclass

import numpy as np

# Okabe and Ito's colours, which readers with a colour-vision deficiency can tell apart.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#c4b700")
BLUE, ORANGE, GREEN, PINK = PALETTE[:4]
INK, GREY = "#1c2430", "#7b8594"
_LOG_SCALE_RATIO = 30


@dataclass(frozen=True, eq=False)
class Band:
    """The area between two curves."""

    x: np.ndarray
    low: np.ndarray
    high: np.ndarray
    colour: str = BLUE
    opacity: float = 0.2


@dataclass(frozen=True, eq=False)
class Line:
    """A curve."""

    x: np.ndarray
    y: np.ndarray
    colour: str = BLUE
    opacity: float = 1.0
    width: float = 1.6


@dataclass(frozen=True, eq=False)
class Points:
    """Dots. `width` is their diameter."""

    x: np.ndarray
    y: np.ndarray
    colour: str = INK
    opacity: float = 1.0
    width: float = 4.0


@dataclass(frozen=True, eq=False)
class Intervals:
    """Upright strokes."""

    x: np.ndarray
    low: np.ndarray
    high: np.ndarray
    colour: str = BLUE
    opacity: float = 1.0
    width: float = 1.6


Mark = Band | Line | Points | Intervals


@dataclass(frozen=True, eq=False)
class Panel:
    """One pair of axes. Marks are drawn in order, and values that are not finite are skipped."""

    title: str
    marks: tuple[Mark, ...]
    x_label: str = ""
    y_label: str = ""
    x_log: bool = False
    y_log: bool = False
    y_ticks: bool = True
    x_names: tuple[str, ...] = ()  # of the places 1, 2, 3, ..., instead of numbers
    legend: tuple[tuple[str, str], ...] = ()  # labels and their colours


def fan(times: np.ndarray, quantiles: np.ndarray, colour: str = BLUE) -> tuple[Mark, ...]:
    """The 90% and 50% bands and the median, from the (5, times) quantiles 5, 25, 50, 75, 95."""
    has_value = ~np.isnan(quantiles).all(axis=0)
    times, quantiles = times[has_value], quantiles[:, has_value]
    if len(times) == 1:  # a band needs a width
        times = times + np.array([-0.1, 0.1])
        quantiles = np.repeat(quantiles, 2, axis=1)
    return (
        Band(times, quantiles[0], quantiles[4], colour, 0.16),
        Band(times, quantiles[1], quantiles[3], colour, 0.26),
        Line(times, quantiles[2], colour),
    )


def bars(edges: np.ndarray, heights: np.ndarray, colour: str = BLUE) -> Band:
    """A histogram."""
    x = np.repeat(edges, 2)[1:-1]
    return Band(x, np.zeros_like(x), np.repeat(heights, 2), colour, 0.55)


def wants_log(values: np.ndarray) -> bool:
    """Whether they are positive, and range too widely for a linear axis."""
    return bool(values.min() > 0 and values.max() / _LOG_SCALE_RATIO > values.min())


def spread(count: int, most: int) -> np.ndarray:
    """The indices of at most `most` of `count` things, evenly spaced, with both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
