"""Public tables, unedited, each fitted from a short reaction file."""

import pytest

import skm_infer

pytestmark = pytest.mark.slow

BOARDING_SCHOOL = """
S + I -> 2 I : beta / 763
I -> B : to_bed
B -> 0 : recovery
species S = 762, I = 1, B = 0
start 0
param reported ~ beta(8, 2)
observe B ~ poisson(reported * B + 0.01)
"""
GREAT_TITS = """
N -> 2 N : r
N -> 0 @ r * N^2 / K
param r ~ lognormal(0, 1)
param K ~ lognormal(5, 1)
param size ~ lognormal(3, 1)
observe pop ~ negbinomial(N, size)
"""
APHIDS = """
N -> 2 N + C : birth
N + C -> C : crowding
species C = 1
observe Aphids ~ negbinomial(N, size)
"""


def medians(model, data, **flags):
    run = skm_infer.fit(model, data, seed=1, quiet=True, **flags)
    assert run.converged
    return run.summary()["q50"]


def test_the_boarding_school_with_its_dates(shared):
    found = medians(BOARDING_SCHOOL, shared / "corpus/data/bsflu.csv")
    assert 1.5 < 1 / found["recovery"] < 3  # days in bed


def test_great_tits_with_comments_and_semicolons(shared):
    assert 170 < medians(GREAT_TITS, shared / "corpus/data/parus.csv")["K"] < 230


def test_aphids_in_27_plots(shared):
    """The step and the target are given only to keep the test short."""
    flags = {"group_by": "Water,Nitrogen,Block", "dt": 0.25, "target_ess": 300}
    found = medians(APHIDS, shared / "corpus/data/aphids.csv", **flags)
    assert 1.1 < found["birth"] < 2


def test_prey_alone_from_a_file_that_imports_sbml(shared, tmp_path):
    folder = shared / "corpus/data"
    model = tmp_path / "prey.rxn"
    model.write_text(f'import "{folder / "ch06-lv.xml"}"\nobserve x1 ~ normal(Prey, 10)\n')
    found = medians(model, folder / "LVpreyNoise10.csv")
    assert list(found[["c1", "c2", "c3"]]) == pytest.approx([1, 0.005, 0.6], rel=0.15)
