import contextlib
import shutil

import pytest
from product.driving import fit, write_study


@pytest.fixture(autouse=True)
def study_folder(tmp_path, monkeypatch):
    """Every test works in a folder of its own that holds model.rxn and data.csv."""
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path)


@pytest.fixture(scope="session")
def first_fit(tmp_path_factory):
    """One converged fit: its folder, and what it printed."""
    folder = tmp_path_factory.mktemp("fit")
    write_study(folder)
    with contextlib.chdir(folder):
        result = fit("--out", "run", "--jobs", "2", "--json")
    assert result.status == 0, result.err
    return folder / "run", result


@pytest.fixture
def run(first_fit, tmp_path):
    """A copy of that fit's folder, far from the files that it was made from."""
    return shutil.copytree(first_fit[0], tmp_path / "moved")
