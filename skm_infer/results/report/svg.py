"""The geometry of a chart, for the template to write as SVG.

A fit must not wait for matplotlib, which takes longer to import than this takes to draw.
"""

import math
from dataclasses import dataclass

import numpy as np

from skm_infer.results.charts import Band, Intervals, Line, Mark, Panel

WIDTH, HEIGHT = 340, 210
_RIGHT, _TOP, _BOTTOM = WIDTH - 12, 8, HEIGHT - 38
_PIXELS_A_CHARACTER = 7
_LARGEST = 1e300  # beyond which a range may overflow


@dataclass(frozen=True)
class Element:
    """A path: an area if `width` is 0, else a stroke."""

    path: str
    colour: str
    opacity: float
    width: float


@dataclass(frozen=True)
class Drawing:
    """A panel in pixels. A tick is a position and a label."""

    panel: Panel
    shapes: list[Element]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    left: float
    right: float = _RIGHT
    top: float = _TOP
    bottom: float = _BOTTOM
    width: int = WIDTH
    height: int = HEIGHT

    @property
    def is_crowded(self) -> bool:
        """Whether the names along the x axis must be slanted."""
        names = self.panel.x_names
        return _PIXELS_A_CHARACTER * max(map(len, names), default=0) * len(names) > self.width


class _Axis:
    """A range that holds some values, with round ticks."""

    def __init__(self, values: list[np.ndarray], is_log: bool, margin: float) -> None:
        self._is_log = is_log
        scaled = self._scaled(np.concatenate(values))
        scaled = scaled[~np.isnan(scaled)]
        low, high = (float(scaled.min()), float(scaled.max())) if len(scaled) else (0.0, 1.0)
        is_flat = high - low <= max(1e-9 * abs(high), 1 / _LARGEST)
        padding = (0.05 * abs(high) + 1 / _LARGEST if high else 1) if is_flat else 0
        padding += margin * (high - low)
        self._low, self._high = low - padding, high + padding
        self.ticks = self._log_ticks() if is_log else _round_ticks(self._low, self._high)

    def pixels(self, values: np.ndarray, start: float, end: float) -> np.ndarray:
        """NaN for whatever cannot be drawn."""
        share = (self._scaled(values) - self._low) / (self._high - self._low)
        return np.round(start + share * (end - start), 1)

    def placed_ticks(self, start: float, end: float) -> list[tuple[float, str]]:
        """Each tick's position and label."""
        positions = self.pixels(np.array(self.ticks), start, end).tolist()
        return list(zip(positions, _labels(self.ticks), strict=True))

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            scaled = np.log10(values) if self._is_log else np.asarray(values, dtype=float)
        return np.where(np.abs(scaled) < _LARGEST, scaled, np.nan)

    def _log_ticks(self) -> list[float]:
        first, last = math.ceil(max(self._low, -300)), math.floor(min(self._high, 300))
        if last - first >= 2:
            step = math.ceil((last - first + 1) / 5)
            return [10.0**power for power in range(first, last + 1) if power % step == 0]
        candidates = [lead * 10.0**power for power in range(first - 1, last + 1) for lead in (1, 3)]
        return [tick for tick in candidates if self._low <= math.log10(tick) <= self._high]


def draw(panel: Panel) -> Drawing:
    """Lay a panel out."""
    heights = [values for mark in panel.marks for values in _heights(mark)]
    margin = 0.5 / max(len(panel.x_names) - 1, 1) if panel.x_names else 0.02
    x_axis = _Axis([mark.x for mark in panel.marks], panel.x_log, margin=margin)
    y_axis = _Axis(heights, panel.y_log, margin=0.05 if panel.y_ticks else 0)
    y_ticks = y_axis.placed_ticks(_BOTTOM, _TOP) if panel.y_ticks else []
    widest = max((len(label) for _, label in y_ticks), default=0)
    left = round(12 + _PIXELS_A_CHARACTER * widest + (16 if panel.y_label else 0))
    shapes = []
    for mark in panel.marks:
        x = x_axis.pixels(mark.x, left, _RIGHT)
        shapes.append(_shape(mark, x, [y_axis.pixels(y, _BOTTOM, _TOP) for y in _heights(mark)]))
    x_ticks = x_axis.placed_ticks(left, _RIGHT)
    if names := panel.x_names:
        places = x_axis.pixels(np.arange(1, len(names) + 1), left, _RIGHT).tolist()
        x_ticks = list(zip(places, names, strict=True))
    return Drawing(panel, shapes, x_ticks, y_ticks, left)


def _heights(mark: Mark) -> list[np.ndarray]:
    return [mark.low, mark.high] if isinstance(mark, Band | Intervals) else [mark.y]


def _shape(mark: Mark, x: np.ndarray, heights: list[np.ndarray]) -> Element:
    kept = ~np.isnan(x + sum(heights))
    curves = [list(map("{},{}".format, x[kept].tolist(), y[kept].tolist())) for y in heights]
    if isinstance(mark, Band):
        outline = " ".join(curves[0] + curves[1][::-1])
        return Element(f"M{outline}z" if outline else "", mark.colour, mark.opacity, 0)
    if isinstance(mark, Intervals):
        path = "".join(f"M{low} {high}" for low, high in zip(*curves, strict=True))
    elif isinstance(mark, Line):
        path = f"M{' '.join(curves[0])}" if curves[0] else ""
    else:  # a stroke of no length with round ends is a dot
        path = "".join(f"M{point}h0" for point in curves[0])
    return Element(path, mark.colour, mark.opacity, mark.width)


def _round_ticks(low: float, high: float) -> list[float]:
    """Some three to six multiples of 1, 2 or 5 times a power of ten."""
    rough = (high - low) / 6
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(lead * power for lead in (1, 2, 5, 10, 20) if lead * power >= rough)
    return [count * step for count in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _labels(ticks: list[float]) -> list[str]:
    labels = [f"{tick:.12g}" if abs(tick) < 1e6 else f"{tick:.12e}" for tick in ticks]
    return [_tidy(*label.split("e")).replace("-", "−") for label in labels]


def _tidy(digits: str, exponent: str | None = None) -> str:
    if exponent is None:
        return digits
    return f"{digits.rstrip('0').rstrip('.')}e{int(exponent)}"
