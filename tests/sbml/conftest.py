import pytest
from sbml.building import document

from skm_infer.formats.sbml.reader import read_sbml


@pytest.fixture
def read_text(tmp_path):
    """Read SBML from a string."""

    def read(text, count_scale=None):
        path = tmp_path / "model.xml"
        path.write_text(text, encoding="utf-8")
        return read_sbml(path, count_scale)

    return read


@pytest.fixture
def read(read_text):
    """Read the SBML that `building.document` makes of its arguments."""
    return lambda *parts, count_scale=None: read_text(document(*parts), count_scale)
