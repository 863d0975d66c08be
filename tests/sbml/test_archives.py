"""SBML that is compressed, archived or piped."""

import contextlib
import gzip
import io
import os
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st
from sbml.building import document, parameter, reaction, species

import skm_infer
from skm_infer.errors import InputError
from skm_infer.formats import archives
from skm_infer.formats.model_file import read_model
from skm_infer.jobs import copies

MODEL = document(species("A", 4), parameter("k", 0.5), reaction("R", "A ->", "k * A")).encode()
OTHER = MODEL.replace(b"0.5", b"0.7")
MANIFEST = b"""<omexManifest><content location="./b.xml" format="sbml"/>
<content master='true' location="./models/a.sbml" format="sbml"/></omexManifest>"""


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


PACKED = {
    "m.xml.gz": gzip.compress(MODEL),
    "m.zip": zipped({"m/": b"", "m/a": MODEL, "__MACOSX/a": OTHER, "m/read me": b"Use <sbml>"}),
    "utf16.zip": zipped({"a.xml": MODEL.decode().encode("utf-16")}),
    "remark.zip": zipped({"a.xml": MODEL.replace(b"<sbml", b"<!-- <by> hand --><sbml")}),
    "m.omex": zipped({"manifest.xml": MANIFEST, "b.xml": OTHER, "models/a.sbml": MODEL}),
    "run.omex": zipped({"manifest.xml": b"<omexManifest/>", "s.xml": b"<sedML/>", "a": MODEL}),
}


@pytest.mark.parametrize("name", PACKED)
@pytest.mark.parametrize("imported", [False, True])
def test_an_archive_and_a_run_s_copy_of_it_hold_the_model(read_text, tmp_path, name, imported):
    expected = read_text(MODEL.decode())
    (path := tmp_path / name).write_bytes(PACKED[name])
    if imported:
        (path := tmp_path / "own.rxn").write_text(f'import "{name}"')
    files = copies.of_model_file(path)
    (run := tmp_path / "run").mkdir()
    for copy, content in files.items():
        (run / copy).write_bytes(content)
    assert read_model(path) == read_model(run / next(iter(files))) == expected
    assert PACKED[name] in files.values()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (zipped({"a.xml": MODEL, "b.xml": OTHER}), "several SBML models: a.xml, b.xml"),
        (zipped({"data.csv": b"t,X"}), "no SBML file: it has data.csv"),
        (zipped({"[Content_Types].xml": b"<Types/>"}), "office document"),
        (zipped({"a.xml": MODEL}, zipfile.ZIP_BZIP2), "compression"),
        (zipped({"a.xml": MODEL + b" " * 5000}), "larger than the limit"),
        (gzip.compress(MODEL + b" " * 5000), "larger than the limit"),
        (PACKED["m.xml.gz"][:-20], "damaged"),
        (PACKED["m.zip"][:-20], "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_archives_that_are_refused(monkeypatch, content, words):
    monkeypatch.setattr(archives, "MAX_FILE_BYTES", 5000)
    with pytest.raises(InputError, match=words):
        archives.unpacked(content, "m")


@given(st.sampled_from(["m.xml.gz", "m.zip", "m.omex"]), st.integers(4, 10**6), st.integers(1, 255))
def test_a_corrupted_archive_gives_a_model_in_it_or_a_refusal(name, position, flipped):
    content = bytearray(PACKED[name])
    content[4 + position % (len(content) - 4)] ^= flipped
    with contextlib.suppress(InputError):
        assert archives.unpacked(bytes(content), name) in (MODEL, OTHER)


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="pipes have no paths here")
@pytest.mark.parametrize("content", [MODEL, PACKED["m.omex"]], ids=["plain", "omex"])
def test_a_pipe_is_read_once(content):
    reading, writing = os.pipe()
    os.write(writing, content)
    os.close(writing)
    model = skm_infer.load_model(f"/dev/fd/{reading}")
    os.close(reading)
    assert model.species == ("A",) and list(model._files.values()) == [content]
