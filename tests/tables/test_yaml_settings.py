import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from skm_infer.errors import InputError
from skm_infer.formats.yaml_settings import read_settings, write_settings

BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_settings_as_people_type_them(saved, encoding):
    typed = (
        "# réglages\r\nTarget-ESS:\t4e3\r\n--dt: 1e–3\t# fine\r\nseed: 010\r\nout: “2020-01-01”\r\n"
        "set:\r\n\tk_on: -.5\r\n  on: 2\r\nsheet: 2020-01-01\r\njson: Yes\r\n"
    )
    assert read_settings(saved(typed.encode(encoding))) == {
        **{"target_ess": 4000, "dt": 0.001, "seed": 10, "out": "2020-01-01"},
        **{"set": {"k_on": -0.5, "on": 2}, "sheet": "2020-01-01", "json": True},
    }


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            "target_ess: 1\ntarget-ess: 2\n",
            "line 2, column 1: 'target_ess' is already set on line 1",
        ),
        ("set:\n  a: 1\n  a: 2\n", "line 3"),
        ("dt: 1\nseed:2\nrho: 3\n", "line 2"),
        ("dt: 1\nout: 'a\n", "line 2"),
        ("dt=1\n", "name: value"),
        ("dt: !!python/tuple [1]\n", "line 1"),
        ("dt: !!int many\n", "line 1"),
        ("dt: 1\nout: \x07\n", "line 2"),
        ("out: Zürich\n".encode("cp1252"), "Save it as UTF-8"),
        pytest.param(BOMB, "aliases", id="bomb"),
        ("a: &a [*a]\n", "aliases"),
        pytest.param("a: " + "[" * 50_000, "levels", id="deep"),
        pytest.param("#" * 300_000, "KiB", id="large"),
    ],
)
def test_faults_are_placed(saved, refusal, content, words):
    assert words in refusal(read_settings, saved(content))


def test_an_empty_file_sets_nothing(saved):
    assert read_settings(saved("# nothing\n")) == {}


scalars = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False)
    | st.text()
    | st.sampled_from(["1e-3", "010", "oN", "a–b", "“a”", "e\u0301", "a:\tb", "x\n```", "\u2028"])
)
values = scalars | st.lists(scalars, max_size=3) | st.dictionaries(st.text(max_size=9), scalars)


@given(st.dictionaries(st.from_regex(r"[a-z]+(_[a-z]+)?", fullmatch=True), values, max_size=4))
def test_written_settings_read_back(saved, settings):
    assert read_settings(saved(write_settings(settings))) == settings


@given(st.text("ab1: -\n\t[]{}&*!'\"#?,<|%", max_size=30))
def test_any_text_is_read_or_refused(saved, content):
    with contextlib.suppress(InputError):
        assert isinstance(read_settings(saved(content)), dict)
