"""A population's units are shared among workers, with the draws of a single thread."""

from dataclasses import replace

import numpy as np
import pytest
from inference.chains import chain_mean, has_quantiles
from inference.driving import fit, load, stream
from inference.test_hierarchies import BIRTHS, COUNTED, COUNTS, GRID, gamma_poisson
from inference.test_repeatability import Recorder, assert_same

from skm_infer.adaptation.context import RunContext
from skm_infer.adaptation.interface import Monitor, Request, Threads
from skm_infer.dynamics.base import Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.inference.run import sample
from skm_infer.jobs import cluster
from skm_infer.likelihoods import slices
from skm_infer.likelihoods.base import Terms
from skm_infer.likelihoods.kalman_likelihood import KalmanLikelihood
from skm_infer.likelihoods.master.equation import project
from skm_infer.likelihoods.particle.filter import ParticleFilter

NOISY = {"dynamics": "exact", "dt": 1.0, "filter": "bridge", "particles": 8, "rho": 0.5}
INTERLEAVED = "experiment,strain,time,X 1,1,1,2 1,1,2,3 2,2,3,9 3,1,1,2 4,3,1,0 4,3,4,1 5,2,1,4"


@pytest.fixture(autouse=True)
def two_slices(monkeypatch):
    monkeypatch.setattr(slices, "_UNIT_COST", 1)
    monkeypatch.setattr(slices, "_MOST_SLICES", 2)


@pytest.mark.parametrize("filter", ["fsp", "bridge"])
def test_the_slices_have_the_terms_of_the_whole(filter):
    model, dataset = load(BIRTHS.replace("experiment", "strain"), INTERLEAVED)
    context = RunContext(model, dataset, Request(0), Threads(1), Monitor(), 0)
    schedule, point = context.schedule(Target(DYNAMICS["exact"], 0.7)), np.array([1.5, 3, 0.4, 1])
    if filter == "fsp":
        whole = project(model, dataset, schedule, point[None])
    else:
        whole = ParticleFilter.about(model, schedule, point, filter, 8)
        whole = replace(whole, shares=1.0 + np.arange(len(schedule.nodes)) % 3)
    auxiliary, found = whole.new_auxiliary(stream(1)), []
    given = whole, auxiliary, True
    for work in slices.Evaluator(*given), slices.SlicedEvaluator(*given, slices.host_here):
        terms, path = Terms.of(whole), np.zeros((len(schedule.nodes), 1))
        terms.parameters[:] = point
        work.evaluate(terms, 1.0, stream(2))
        terms.kept[:] = 1
        work.draw_path(terms, stream(3), path)
        assert path[schedule.nodes["is_start"] == 0, 0].tolist() == [2, 3, 9, 2, 0, 1, 4]
        np.testing.assert_array_equal(work.kept_auxiliary(terms), auxiliary)
        found.append(terms.values[1])
    assert len(whole.slices) == 2 and np.isfinite(found).all()
    np.testing.assert_array_equal(*found)


def test_kalman_slices_fill_their_lanes_and_have_the_terms_of_the_whole():
    table = "experiment,time,X " + " ".join(f"{e},2,{20 + e}" for e in range(20))
    model, dataset = load(BIRTHS.replace("X = X", "X ~ normal(X, 2)"), table)
    context = RunContext(model, dataset, Request(0), Threads(1), Monitor(), 0)
    schedule, point = context.schedule(Target(DYNAMICS["lna"], 1.0)), np.linspace(9, 20, 21)
    whole = KalmanLikelihood.beside(ParticleFilter.about(model, schedule, point, "bootstrap", 8))
    given, found = (whole, np.zeros(0), False), []
    for work in slices.Evaluator(*given), slices.SlicedEvaluator(*given, slices.host_here):
        work.evaluate(terms := Terms.of(whole)._replace(parameters=point), 0.0, stream(1))
        found.append(terms.values[1])
    assert [len(each.sources) for each in whole.slices] == [12, 8] and np.isfinite(found).all()
    np.testing.assert_array_equal(*found)


@pytest.mark.slow
def test_sliced_filters_give_the_gamma_poisson_posterior():
    weights, quantiles, _ = gamma_poisson()
    outcome = fit(*load(BIRTHS, COUNTED), jobs=1, iterations=300, draws_only=True, **NOISY)
    assert has_quantiles(outcome.draws[..., -1], quantiles)
    assert chain_mean(outcome.draws[..., 1]).agrees(weights @ ((3 + COUNTS[1]) / (GRID + 2)))


@pytest.mark.slow
def test_one_chain_has_the_same_draws_on_threads_and_on_a_cluster_that_loses_touch(monkeypatch):
    distributed = pytest.importorskip("distributed")
    case, settings = load(BIRTHS, COUNTED), NOISY | {"chains": 1, "iterations": 30}
    recorder, helpers, ask_there = Recorder(), [], cluster._ask_there
    alone = fit(*case, jobs=1, monitor=recorder, **settings)
    assert_same(alone, fit(*case, jobs=2, **settings))

    def on_cluster():
        with cluster.connected(local.scheduler_address) as workers:
            request, tuned = Request(1, **settings), recorder.checkpoints[-2]
            return sample(*case, request, workers, Monitor(), tuned)

    def run(client, function, *arguments, workers):
        assert function is ask_there
        helpers.append(len(workers))
        if len(helpers) == fatal:
            raise distributed.comm.CommClosedError
        return plain_run(client, function, *arguments, workers=workers)

    plain_run, fatal = distributed.Client.run, 0
    monkeypatch.setattr(distributed.Client, "run", run)
    monkeypatch.setattr(cluster, "_ROUND_TRIP", 1)
    private = {"processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    private |= {"dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **private) as local:
        assert_same(alone, on_cluster())
        assert len(helpers) > 2 * 30 and set(helpers) == {2}
        fatal = len(helpers) + 10
        assert_same(alone, on_cluster())
        assert len(helpers) == fatal
