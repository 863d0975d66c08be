"""Draws depend on the seed alone: not on threads, interruptions, batches or thinning."""

import io
import pickle

import numpy as np
import pytest
from inference.cases import CASES, DT
from inference.driving import fit, load

from skm_infer.adaptation.interface import Monitor
from skm_infer.errors import InputError
from skm_infer.inference import run, trace

SETTINGS = [
    {"dynamics": "cle", "filter": "guided"},
    {"dynamics": "exact", "filter": "bridge", "rho": 0.9, "particles": 5},
    pytest.param({"dynamics": "cle", "sampler": "mis"}, marks=pytest.mark.slow),
]


def small_fit(name="two experiments", **settings):
    return fit(*load(CASES[name].model, CASES[name].table), dt=DT, **settings)


class Recorder(Monitor):
    """Keeps every checkpoint, as it would come back from a file."""

    def __init__(self):
        self.checkpoints = []

    def offer_checkpoint(self, make):
        file = io.BytesIO()
        np.savez(file, **make())
        file.seek(0)
        self.checkpoints.append(dict(np.load(file, allow_pickle=False)))


def assert_same(first, second):
    np.testing.assert_array_equal(first.draws, second.draws)
    np.testing.assert_array_equal(first.log_likelihood, second.log_likelihood)
    np.testing.assert_array_equal(first.path_parameters, second.path_parameters)
    for a, b in zip(first.paths, second.paths, strict=True):
        np.testing.assert_array_equal(a.states, b.states)
    assert (first.evidence, first.settings) == (second.evidence, second.settings)
    assert first.warnings == second.warnings


def test_the_seed_decides_the_draws_and_the_threads_do_not():
    alone = small_fit(jobs=1, target_ess=300)
    assert_same(alone, small_fit(jobs=3, target_ess=300))
    assert not np.isin(small_fit(seed=2, target_ess=300).draws, alone.draws).any()
    assert not np.isin(alone.draws[0], alone.draws[1]).any()


def test_a_pickled_model_gives_the_same_draws():
    model, dataset = load(CASES["inputs"].model.replace(": 0.5", ": k"), CASES["inputs"].table)
    copy = pickle.loads(pickle.dumps(model))
    assert_same(
        *(fit(each, dataset, dynamics="cle", dt=DT, iterations=200) for each in (model, copy))
    )


@pytest.mark.parametrize(
    "settings", SETTINGS, ids=lambda settings: "-".join(map(str, settings.values()))
)
def test_a_resumed_run_equals_an_unbroken_one(settings, monkeypatch):
    unbroken, recorder = small_fit(**settings), Recorder()
    monkeypatch.setattr(
        run, "segment_length", lambda kernel: 70
    )  # many more batches, each with its checkpoint
    assert_same(unbroken, small_fit(monitor=recorder, **settings))
    monkeypatch.undo()
    in_tuning = sum(b"Trace" not in each["tree"].item() for each in recorder.checkpoints)
    assert 6 < in_tuning < len(recorder.checkpoints) - 4
    for index in (0, 2, in_tuning - 1, in_tuning + 2, -1):
        assert_same(unbroken, small_fit(resume=recorder.checkpoints[index], **settings))


def test_an_extended_run_equals_a_longer_one_and_thinning_only_drops_draws(monkeypatch):
    settings = SETTINGS[0]
    whole = small_fit(iterations=1900, **settings)
    monkeypatch.setattr(trace, "_MOST_DRAWS", 300)
    thinned = small_fit(iterations=1900, **settings)
    assert (whole.thinning, thinned.thinning) == (1, 8)
    np.testing.assert_array_equal(thinned.draws, whole.draws[:, ::8])
    shorter = small_fit(iterations=333, **settings)
    assert_same(thinned, small_fit(iterations=1900, resume=shorter.checkpoint, **settings))


def test_another_models_checkpoint_is_refused():
    checkpoint = small_fit(iterations=100, **SETTINGS[0]).checkpoint
    with pytest.raises(InputError, match="does not belong"):
        small_fit("replicates", iterations=200, resume=checkpoint)
