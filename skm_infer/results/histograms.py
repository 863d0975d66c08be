"""The charts of a population, whose experiments are too many to look at one by one."""

from collections.abc import Iterator, Sequence

import numpy as np

from skm_infer.dataset import with_limits
from skm_infer.results.charts import BLUE, GREEN, GREY, INK, Line, Panel, bars, wants_log
from skm_infer.results.posterior import ONE_STEP, Posterior, pooled
from skm_infer.results.text import short, time_text
from skm_infer.study.binding import Study

_MOST_GROUPS = 36  # of snapshots, that each get a histogram
_FEWEST_CELLS = 10  # in the median group
_MOST_BINS, _RANK_BINS = 40, 10
_LEGEND = (("observed", GREY), ("predicted", BLUE))


def observed_panels(posterior: Posterior, study: Study) -> list[Panel]:
    """Each column of the snapshots against new cells. A censored value is in no bar."""
    rows, panels = posterior.rows, []
    is_present = ~np.isnan(with_limits(rows.observed, rows.censored))
    predicted = np.concatenate([pooled(each.predicted) for each in posterior.series], axis=1)
    is_followed = _is_followed(posterior)
    for title, is_member in _groups(posterior, study):
        for k, column in enumerate(posterior.columns):
            if (chosen := is_member & is_present[:, k]).any():
                seen, new = rows.observed[chosen, k], predicted[:, chosen[is_followed], k].ravel()
                new = new[np.isfinite(new)]
                edges, is_log = _edges(np.append(seen, new), len(seen))
                outline = bars(edges, _shares(new, edges))
                marks = bars(edges, _shares(seen, edges), GREY), Line(outline.x, outline.high)
                labels = f"{len(seen):,} values", "share"
                panels.append(Panel(column + title, marks, *labels, is_log, legend=_LEGEND))
    return panels


def hidden_panels(
    posterior: Posterior, study: Study, field: str, names: Sequence[str]
) -> list[Panel]:
    """How the snapshots' smoothed states, or their varying `let`s, are spread over the cells."""
    if not names:
        return []
    last = np.stack([pooled(getattr(each, field))[:, -1] for each in posterior.series])
    firsts = np.cumsum([0, *(len(each.data_times) for each in posterior.series[:-1])])
    panels, rows = [], np.flatnonzero(_is_followed(posterior))[firsts]
    for title, is_member in _groups(posterior, study):
        for k, name in enumerate(names):
            if (values := last[is_member[rows], :, k].ravel()).size:
                edges, is_log = _edges(values, len(values))
                marks = (bars(edges, _shares(values, edges), GREEN),)
                panels.append(Panel(name + title, marks, "", "share", is_log))
    return panels


def rank_panels(posterior: Posterior) -> list[Panel]:
    """Where each column's values fall within their predictions: evenly, if the model is true."""
    checked = [each.one_step for each in posterior.series if each.one_step is not None]
    ranks = np.concatenate(checked)[..., ONE_STEP.index("pit")]
    edges, panels = np.linspace(0, 1, _RANK_BINS + 1), []
    even = Line(edges, np.full(len(edges), 1 / _RANK_BINS), INK, width=1)
    for column, own in zip(posterior.columns, ranks.T, strict=True):
        if len(own := own[~np.isnan(own)]):
            marks, label = (bars(edges, _shares(own, edges)), even), "rank within the prediction"
            panels.append(Panel(f"{column} · {len(own):,} values", marks, label, "share"))
    return panels


def _groups(posterior: Posterior, study: Study) -> Iterator[tuple[str, np.ndarray]]:
    """The end of a title and a mask of the rows, for each time and input that many cells share."""
    dataset, times = study.dataset, posterior.rows.times
    inputs = np.concatenate([each.inputs for each in dataset.experiments])
    group, titles = np.zeros(len(times), int), [""]
    named = zip((dataset.time_label, *study.network.inputs), (times, *inputs.T), strict=True)
    for position, (name, values) in enumerate(named):
        levels, level = np.unique(values, return_inverse=True)
        kinds, finer, sizes = np.unique(
            group * len(levels) + level, return_inverse=True, return_counts=True
        )
        if len(titles) < len(kinds) <= _MOST_GROUPS and np.median(sizes) >= _FEWEST_CELLS:
            own = levels[kinds % len(levels)].tolist()
            texts = [short(x) if position else time_text(x, dataset.first_date) for x in own]
            pairs = zip(kinds // len(levels), texts, strict=True)
            group, titles = finer, [f"{titles[k]} · {name} {text}" for k, text in pairs]
    return ((title, group == k) for k, title in enumerate(titles))


def _is_followed(posterior: Posterior) -> np.ndarray:
    """(rows,) whether the row's experiment is among the series."""
    names = {each.name for each in posterior.series}
    return np.array([name in names for name in posterior.rows.experiments])


def _edges(values: np.ndarray, count: int) -> tuple[np.ndarray, bool]:
    """Bins for so many values, and whether on a log scale. Counts get bins of whole numbers."""
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    ends = np.quantile(values, [0.001, 0.999], method="nearest")
    bins = int(np.clip(2 * np.sqrt(count), _RANK_BINS, _MOST_BINS))
    if (values % 1 == 0).all():
        width = np.ceil((np.ptp(ends) + 1) / bins)
        return ends[0] - 0.5 + width * np.arange(np.ptp(ends) // width + 2), False
    low, high = ends
    if wants_log(ends):
        return np.geomspace(low, high, bins + 1), True
    margin = 0.5 * (low == high)
    return np.linspace(low - margin, high + margin, bins + 1), False


def _shares(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.histogram(values[~np.isnan(values)], edges)[0] / len(values)
