import pytest

from skm_infer.errors import InputError


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """Write text or bytes to a file, and give its path."""
    folder = tmp_path_factory.mktemp("tables")

    def save(content, name="data.csv"):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture(scope="session")
def refusal():
    """The message with which a call is refused."""

    def message(function, *arguments, **keywords):
        with pytest.raises(InputError) as caught:
            function(*arguments, **keywords)
        return str(caught.value)

    return message
