import pytest
from hypothesis import given
from hypothesis import strategies as st

from skm_infer.formats import text
from skm_infer.formats.text import decode, plain_characters, read_bytes


def read_text(path, encoding=None):
    return decode(read_bytes(path), str(path), encoding).text


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_every_saved_form_gives_the_same_text(saved, encoding, line_end):
    original = "# Zürich – été\nX -> 0 : k\n"
    assert read_text(saved(original.replace("\n", line_end).encode(encoding))) == original


@pytest.mark.parametrize(("name", "page"), [("β", "cp1253"), ("тля", "cp1251"), ("感染", "cp932")])
def test_expected_names_choose_the_code_page(name, page):
    decoded = decode(f"time,{name}\n0,1\n".encode(page), "file", names=[name])
    assert (decoded.text, decoded.guess) == (f"time,{name}\n0,1\n", page)


def test_a_stray_byte_does_not_garble_the_rest():
    decoded = decode("Zürich\n".encode() + "Zürich\n".encode("cp1252"), "file")
    assert decoded.text == "Zürich\nZürich\n" and decoded.guess


def test_what_cannot_be_read_is_explained(saved, refusal):
    path = saved("x", "model.rxn")
    assert "Did you mean 'model.rxn'" in refusal(read_text, path.with_name("modle.rxn"))
    assert "folder" in refusal(read_text, path.parent)
    assert "no text encoding called 'hex'" in refusal(read_text, path, "hex")
    assert "line 2: the byte 0xff" in refusal(read_text, saved(b"a\n\xff"), "utf-8")
    assert "PDF" in refusal(read_text, saved(b"%PDF-1.7"))


def test_a_file_past_the_limit_is_refused(saved, refusal, monkeypatch):
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 10)
    assert "limit" in refusal(read_text, saved("x" * 11))


def test_typography_is_undone():
    assert plain_characters("A\u00a0–> B : 2×10^−3 “ﬁt” ∼ １") == 'A -> B : 2*10^-3 "fit" ~ 1'


@given(st.text())
def test_typography_leaves_lines_where_they_are(typed):
    assert plain_characters(typed).count("\n") == typed.count("\n")
