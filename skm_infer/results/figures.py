"""Charts drawn by matplotlib, for image files and for Python."""

import io
import logging
import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from skm_infer.errors import InputError, Source
from skm_infer.results.charts import GREY, Band, Intervals, Line, Mark, Panel
from skm_infer.results.files import write_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
_MOST_PANELS = 120


def draw_figure(panels: Sequence[Panel], path: str | os.PathLike | None = None) -> "Figure":
    """The panels in a grid, saved to `path` if given. Without one, `pyplot.show` shows it."""
    if path is not None:
        return save_figure(panels, path)
    from matplotlib import pyplot

    return _fill(pyplot.figure(), panels)


def save_figure(panels: Sequence[Panel], path: str | os.PathLike) -> "Figure":
    """Draw the panels in a file, with no need of a screen."""
    from matplotlib.figure import Figure

    kind = image_format(path)
    figure = _fill(Figure(), panels)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=130)
    write_file(path, buffer.getvalue())
    return figure


def image_format(path: str | os.PathLike) -> str:
    """The format that a file's name asks for."""
    kind = Path(path).suffix[1:].lower()
    if kind not in _FORMATS:
        remedy = "End it in .png, .pdf, .svg or .jpg."
        raise InputError("the name does not say which kind of image", remedy, Source(str(path)))
    return kind


def _fill(figure: "Figure", panels: Sequence[Panel]) -> "Figure":
    if len(panels) > _MOST_PANELS:
        logging.getLogger(__name__).warning(
            "the plot shows the first %d of %d panels", _MOST_PANELS, len(panels)
        )
        panels = panels[:_MOST_PANELS]
    count = max(len(panels), 1)
    across = count if count <= 3 else math.ceil(math.sqrt(count))
    down = math.ceil(count / across)
    width, height = (6.4, 4.0) if count == 1 else (4.0, 2.9)
    figure.set_size_inches(width * across, height * down)
    figure.set_layout_engine("tight")
    for position, panel in enumerate(panels, 1):
        _draw_panel(figure.add_subplot(down, across, position), panel)
    return figure


def _draw_panel(axes: "Axes", panel: Panel) -> None:
    for mark in panel.marks:
        _draw_mark(axes, mark)
    # A user's dollar signs are not TeX.
    axes.set_title(panel.title, loc="left", fontsize=11, parse_math=False)
    axes.set_xlabel(panel.x_label, parse_math=False)
    axes.set_ylabel(panel.y_label, parse_math=False)
    if panel.x_log:
        axes.set_xscale("log")
    if panel.y_log:
        axes.set_yscale("log")
    if not panel.y_ticks:
        axes.set_yticks([])
    if names := panel.x_names:
        axes.set_xticks(range(1, len(names) + 1), names, parse_math=False)
    if panel.legend:
        keys = [axes.plot([], [], color=colour)[0] for _, colour in panel.legend]
        legend = axes.legend(keys, [label for label, _ in panel.legend], frameon=False, fontsize=8)
        for text in legend.get_texts():
            text.set_parse_math(False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)


def _draw_mark(axes: "Axes", mark: Mark) -> None:
    colour, alpha = mark.colour, mark.opacity
    if isinstance(mark, Band):
        axes.fill_between(mark.x, mark.low, mark.high, color=colour, alpha=alpha, linewidth=0)
    elif isinstance(mark, Intervals):
        axes.vlines(mark.x, mark.low, mark.high, color=colour, alpha=alpha, linewidth=mark.width)
    elif isinstance(mark, Line):
        axes.plot(mark.x, mark.y, color=colour, alpha=alpha, linewidth=mark.width)
    else:
        size = mark.width
        axes.plot(mark.x, mark.y, "o", color=colour, alpha=alpha, markersize=size, mew=0)
