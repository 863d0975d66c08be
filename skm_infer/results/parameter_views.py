"""The charts of a posterior's parameters and derived quantities."""

import itertools
from collections.abc import Sequence

import numpy as np

from skm_infer.distributions.prior import Prior
from skm_infer.results.charts import (
    BLUE,
    INK,
    ORANGE,
    PALETTE,
    Band,
    Intervals,
    Line,
    Panel,
    Points,
    bars,
    spread,
    wants_log,
)
from skm_infer.results.families import MOST_LISTED, families, large_families, listed
from skm_infer.results.posterior import Posterior, pooled, quantiles
from skm_infer.results.priors import ByExperiment, prior_of, priors_of
from skm_infer.study.binding import Study

MOST_PAIRS = 15
MOST_TRACES = 8
_BINS = 36
_MOST_MEMBERS = 200  # side by side: a panel is little wider in pixels
_MOST_DRAWS = 2000  # place an interval to within a pixel
_POPULATION_DRAWS = 200


def marginal_panels(posterior: Posterior, priors: dict[str, Prior]) -> list[Panel]:
    """Each parameter's histogram under its prior's density, on one scale."""
    draws, names = pooled(posterior.draws), posterior.names
    return [_histogram(names[k], draws[:, k], prior_of(names[k], priors)) for k in listed(names)]


def family_panels(posterior: Posterior, study: Study) -> list[Panel]:
    """The members of each family of parameters side by side, and any population that was fitted."""
    draws, priors, panels = pooled(posterior.draws), priors_of(study.network), []
    for family, members in families(posterior.names).items():
        panels.append(_side_by_side(family, tuple(members), found := _intervals(draws, members)))
        laws = [prior_of(posterior.names[k], priors) for k in members.values()]
        if laws[0].given and len(set(map(str, laws))) == 1:
            panels.append(_population(family, laws[0], found, _parents(posterior, study)))
    return panels


def derived_panels(posterior: Posterior) -> list[Panel]:
    """A histogram of each that is uncertain, or the members of a family side by side."""
    names, draws = posterior.derived_names, pooled(posterior.derived)
    panels = []
    for k in listed(names, most=0):
        finite = draws[np.isfinite(draws[:, k]), k]
        if len(finite) and finite.max() > finite.min():
            panels.append(_histogram(names[k], finite))
    for family, members in families(names).items():
        panels.append(_side_by_side(family, tuple(members), _intervals(draws, members)))
    return panels


def pair_panels(posterior: Posterior) -> list[Panel]:
    """Scatter plots of the `MOST_PAIRS` pairs of parameters that depend most on each other."""
    chosen = listed(posterior.names)
    draws, names = pooled(posterior.draws)[:, chosen], [posterior.names[k] for k in chosen]
    if len(names) < 2 or len(draws) < 3:
        return []
    ranks = draws[spread(len(draws), 4000)].argsort(axis=0).argsort(axis=0)
    correlation = np.corrcoef(ranks.T)
    pairs = sorted(itertools.combinations(range(len(names)), 2), key=lambda p: -abs(correlation[p]))
    shown = draws[spread(len(draws), 600)]
    return [
        Panel(
            f"rank correlation {correlation[i, j]:.2f}",
            (Points(shown[:, i], shown[:, j], BLUE, opacity=0.4, width=3),),
            names[i],
            names[j],
            x_log=wants_log(shown[:, i]),
            y_log=wants_log(shown[:, j]),
        )
        for i, j in pairs[:MOST_PAIRS]
    ]


def trace_panels(posterior: Posterior, table: dict[str, dict]) -> list[Panel]:
    """Each parameter, and the likelihood estimate, along the first `MOST_TRACES` chains.

    A large family is represented by its member with the fewest effective draws in `table`.
    """
    names = posterior.names
    slowest = [
        min(own.values(), key=lambda k: table[names[k]]["ess_bulk"] or 0)
        for own in large_families(names).values()
    ]
    traced: Sequence[tuple[str, np.ndarray]] = [
        *((names[k], posterior.draws[..., k]) for k in listed(names) + slowest),
        ("log-likelihood estimate", posterior.log_likelihood),
    ]
    draws = spread(posterior.draws.shape[1], 200)
    panels = []
    for name, chains in traced:
        shown = chains[:MOST_TRACES, draws]
        colours = itertools.cycle(PALETTE)
        lines = tuple(Line(draws, chain, next(colours), 0.7, 0.8) for chain in shown)
        panels.append(Panel(name, lines, "draw", y_log=wants_log(shown)))
    return panels


def _intervals(draws: np.ndarray, members: dict[str, int]) -> np.ndarray:
    return quantiles(draws[spread(len(draws), _MOST_DRAWS)][:, list(members.values())])


def _parents(posterior: Posterior, study: Study) -> dict[str, np.ndarray]:
    """Some draws of every parameter. In each draw, grouped ones are a random experiment's."""
    draws, experiments = pooled(posterior.draws), study.dataset.experiments
    some = draws[spread(len(draws), _POPULATION_DRAWS)]
    own = ByExperiment(study.network, posterior.names, some).estimated
    owners = np.random.default_rng(0).integers(len(experiments), size=len(some))
    values = np.array([own(experiments[owner])[k] for k, owner in enumerate(owners)])
    return dict(zip(priors_of(study.network), values.T, strict=True))


def _population(
    family: str, prior: Prior, found: np.ndarray, parents: dict[str, np.ndarray]
) -> Panel:
    """The density of a new member, over the present ones' medians, from their `QUANTILES`."""
    law, rng = prior.member(parents), np.random.default_rng(0)
    new = law.from_normal(rng.standard_normal((_BINS, len(parents[prior.name]))))
    ends = np.append(np.nanquantile(new, [0.005, 0.995]), [found[2].min(), found[2].max()])
    is_log = wants_log(ends)
    x = (np.geomspace if is_log else np.linspace)(ends.min(), ends.max(), 120)
    with np.errstate(all="ignore"):
        density = np.nanmean(np.exp(law.log_density(x[:, None])), axis=1) * (x if is_log else 1)
    medians = np.sort(found[2])[spread(len(found[2]), _MOST_MEMBERS)]
    below = -np.nanmax(density) * rng.uniform(0.03, 0.15, len(medians))
    marks = (
        Band(x, 0 * x, density, ORANGE),
        Line(x, density, ORANGE),
        Points(medians, below, INK, 0.6),
    )
    legend = ("fitted population", ORANGE), ("medians", INK)
    return Panel(family, marks, str(prior), x_log=is_log, y_ticks=False, legend=legend)


def _side_by_side(family: str, names: tuple[str, ...], found: np.ndarray) -> Panel:
    """The members' intervals, from their `QUANTILES`. If too many to name, they are sorted."""
    count, label = len(names), ""
    if count > MOST_LISTED:
        found = found[:, np.argsort(found[2])[spread(count, _MOST_MEMBERS)]]
        names, label = (), f"the {count:,}, in order of their medians"
    x = np.linspace(1, count, found.shape[1])
    width = min(4, _MOST_MEMBERS / len(x))
    marks = (
        Intervals(x, found[0], found[4], opacity=0.35, width=width),
        Intervals(x, found[1], found[3], opacity=0.7, width=width),
        Points(x, found[2], width=1 + width),
    )
    return Panel(family, marks, label, y_log=wants_log(found), x_names=names)


def _histogram(name: str, draws: np.ndarray, prior: Prior | None = None) -> Panel:
    is_log = wants_log(draws)
    values = np.log(draws) if is_log else draws
    low, high = np.quantile(values, [0.001, 0.999], method="nearest")
    margin = 0.15 * (high - low) or 0.01 * abs(low) or 1.0
    grid = np.linspace(low - margin, high + margin, _BINS + 1)
    heights = np.histogram(values, grid)[0] / (len(values) * (grid[1] - grid[0]))
    fine = np.linspace(grid[0], grid[-1], 120)
    with np.errstate(all="ignore"):
        edges, x = (np.exp(grid), np.exp(fine)) if is_log else (grid, fine)
        if prior is None or prior.given:
            return Panel(name, (bars(edges, heights),), x_log=is_log, y_ticks=False)
        density = prior.density(x) * (x if is_log else 1)
    # A prior may have a pole, which would flatten the histogram.
    density[density > 1.5 * heights.max()] = np.nan
    marks = (bars(edges, heights), Line(x, density, ORANGE, width=2))
    return Panel(name, marks, f"prior {prior}", x_log=is_log, y_ticks=False)
