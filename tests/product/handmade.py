"""Runs made from chosen draws, for testing what becomes of an outcome apart from the samplers."""

import dataclasses
from html.parser import HTMLParser
from pathlib import Path

import numpy as np

from skm_infer.groups import Layout
from skm_infer.inference.outcome import Evidence, Outcome, Paths
from skm_infer.jobs import copies
from skm_infer.jobs.models import parse_model, prepare_study
from skm_infer.jobs.run import Run
from skm_infer.jobs.settings import Settings
from skm_infer.mcmc.diagnostics import diagnose
from skm_infer.results.predictive import assemble_posterior
from skm_infer.results.priors import ByExperiment, priors_of
from skm_infer.results.record import new_record
from skm_infer.results.summary import summarise
from skm_infer.simulation.run import simulate_paths

CHAINS, DRAWS, PATHS = 4, 500, 50


def handmade_run(text, data, edit=lambda outcome: {}, dynamics="cle", spread=0.05):
    """Independent draws about the model's values, with free paths. `edit` changes fields."""
    model = parse_model(text)
    study = prepare_study(model, data, Settings())
    outcome = _outcome(study, dynamics, spread)
    outcome = dataclasses.replace(outcome, **edit(outcome))
    data_files = copies.of_data(data, Settings().table_options())
    record = new_record("a test", model._files, data_files, {"seed": 1})
    posterior = assemble_posterior(outcome, study)
    return Run(
        summarise(outcome, posterior, study),
        posterior,
        dataclasses.replace(record, finished=True),
        model._files | data_files,
        lambda: study,
        None,
    )


def _outcome(study, dynamics, spread):
    network, rng = study.network, np.random.default_rng(1)
    layout = Layout.of(list(priors_of(network).values()), study.dataset)
    names, centre = layout.names, np.log([layout.priors[k].value or 1.0 for k in layout.columns])
    logs = centre + spread * rng.standard_normal((CHAINS, DRAWS, len(names)))
    path_parameters = np.exp(logs[:, :PATHS])
    parameters = ByExperiment(network, names, path_parameters.reshape(CHAINS * PATHS, -1))
    paths, counted, snapshots = [], [], {}
    for seed, experiment in enumerate(study.dataset.experiments):
        times = np.union1d(experiment.start, experiment.times)
        if len(experiment.times) == 1 and times[-1] in snapshots:  # which saves much time
            paths.append(snapshots[times[-1]])
            continue
        states, firings = simulate_paths(
            network,
            times,
            dynamics=dynamics,
            dt=0.1,
            runs=CHAINS * PATHS,
            seed=seed,
            parameters=parameters.every(experiment),
            start=experiment.start,
            inputs=(experiment.times, experiment.inputs),
        )
        counted = list(firings)
        values = np.dstack([states, *firings.values()])
        paths.append(Paths(times, values.reshape(CHAINS, PATHS, len(times), -1)))
        if len(experiment.times) == 1:
            snapshots[times[-1]] = paths[-1]
    return Outcome(
        names=names,
        draws=np.exp(logs),
        unconstrained=logs,
        diagnostics=diagnose(logs),
        log_likelihood=rng.normal(-50, 1, (CHAINS, DRAWS)),
        thinning=1,
        acceptance=np.full(CHAINS, 0.5),
        longest_stay=np.full(CHAINS, 9),
        converged=True,
        reason=None,
        settings={"dynamics": dynamics, "dt": 0.1, "chains": CHAINS, "seed": 1},
        choices={"dt": "halving it changes nothing"},
        warnings=(),
        broken_estimates=0,
        state_names=(*(state.name for state in network.states), *counted),
        paths=tuple(paths),
        path_draws=np.arange(PATHS),
        evidence=Evidence(-50.0, 0.03),
        seconds={"compile": 0.1, "tune": 0.1, "sample": 0.1},
        checkpoint={},
    )


def cascade(species=20, experiments=1):
    """A chain of conversions with two parameters a species, three of them observed, and data."""
    lines = ["0 -> X0 : k0", *(f"X{i - 1} -> X{i} : k{i}" for i in range(1, species))]
    lines += [f"X{i} -> 0 : d{i}" for i in range(species)]
    lines += [f"species X{i} = 200" for i in range(species)]
    lines += [f"param k{i} = {1 if i else 300} ~ lognormal(0, 3)" for i in range(species)]
    lines += [f"param d{i} = 0.05 ~ lognormal(-3, 1)" for i in range(species)]
    seen = sorted({0, species // 2, species - 1})
    lines += [f"observe X{i} ~ normal(X{i}, 10)" for i in seen]
    rng, times = np.random.default_rng(2), np.tile(np.arange(12.0), experiments)
    data = {"experiment": np.repeat([f"plot {k}" for k in range(experiments)], 12), "time": times}
    return "\n".join(lines), data | {f"X{i}": rng.normal(200, 15, len(times)) for i in seen}


class Page(HTMLParser):
    """Each section's text and number of charts, and everything that the page refers to."""

    def __init__(self, run):
        super().__init__()
        self.text, self.charts, self.links, self.section = {}, {}, [], None
        run.report("report.html")
        self.source = Path("report.html").read_text(encoding="utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.links += [value for name, value in attributes if name in ("href", "src")]
        if tag == "section":
            self.section = dict(attributes)["id"]
            self.text[self.section], self.charts[self.section] = "", 0
        elif tag == "svg":
            self.charts[self.section] += 1

    def handle_data(self, data):
        if self.section:
            self.text[self.section] += f"{data} "
