"""Indexed models: what they stand for, their tables of values, and what is refused."""

import shutil
from pathlib import Path

import openpyxl
import pytest

from skm_infer import log_likelihood
from skm_infer.errors import InputError
from skm_infer.formats.description import describe_latex, describe_text
from skm_infer.formats.model_file import read_model
from skm_infer.formats.reactions.reader import parse_column, parse_reactions
from skm_infer.formats.reactions.writer import write_reactions
from skm_infer.formats.sbml.reader import parse_sbml
from skm_infer.formats.sbml.writer import write_sbml
from skm_infer.jobs import copies, values
from skm_infer.network.edits import estimate_only, set_values

AGE = "index age = child, adult\n"

INDEXED = """
index age = 0-17, 18+
index stage = 1..2
param N[age] = [100, 300]
param contact[age, age] = [[3, 1],    # rows
                           [2, 4]]
param beta[age] = 0.1 ~ lognormal(-2, 1)
species S[a] = N[a] - 5 for a in age
species I[age, stage] = 2
infection[a]: S[a] -> I[a, 1] : beta[a] * sum(contact[a, b] * I[b, 2] / N[b] for b in age) for a in age
I[a, k] -> I[a, k + 1] : k / 2 for a in age for k in stage if k < 2
S[a] -> S[a + 1] : ifelse(a == "0-17", 0.01, 7) for a in age if a < "18+"
let infected = sum(I[a, k] for a in age, k in stage)[reported]
observe cases[a] ~ poisson(count(infection[a])) for a in age
"""  # noqa: E501

WRITTEN_OUT = """
param "N[0-17]" = 100, "N[18+]" = 300
param "contact[0-17,0-17]" = 3, "contact[0-17,18+]" = 1
param "contact[18+,0-17]" = 2, "contact[18+,18+]" = 4
param "beta[0-17]" = 0.1 ~ lognormal(-2, 1), "beta[18+]" = 0.1 ~ lognormal(-2, 1)
species S[0-17] = N[0-17] - 5, S[18+] = N[18+] - 5
species I[0-17, 1] = 2, I[0-17, 2] = 2, I[18+, 1] = 2, I[18+, 2] = 2
infection[0-17]: S[0-17] -> I[0-17,1] : beta[0-17] * (contact[0-17,0-17] * I[0-17,2] / N[0-17] + contact[0-17,18+] * I[18+,2] / N[18+])
infection[18+]: S[18+] -> I[18+,1] : beta[18+] * (contact[18+,0-17] * I[0-17,2] / N[0-17] + contact[18+,18+] * I[18+,2] / N[18+])
I[0-17,1] -> I[0-17,2] : 1 / 2
I[18+,1] -> I[18+,2] : 1 / 2
S[0-17] -> S[18+] : 0.01
let infected = I[0-17,1] + I[0-17,2] + I[18+,1] + I[18+,2] [reported]
observe cases[0-17] ~ poisson(count(infection[0-17]))
observe cases[18+] ~ poisson(count(infection[18+]))
"""  # noqa: E501


def test_an_indexed_model_is_its_written_out_twin():
    network = parse_reactions(INDEXED)
    assert network == parse_reactions(WRITTEN_OUT)
    assert not network.warnings


@pytest.mark.parametrize("text", [INDEXED, WRITTEN_OUT])
def test_it_is_written_and_goes_to_sbml_and_back(text):
    network = parse_reactions(text)
    for back in parse_reactions(write_reactions(network)), parse_sbml(write_sbml(network), "m"):
        assert back.indices == network.indices
        assert describe_text(back) == describe_text(network)


def test_a_bracket_is_an_option_unless_it_holds_a_label():
    (option,) = parse_reactions("X -> 0 : k\nlet y = X[reported]").definitions
    assert option.reported
    text = "index kind = reported, hidden\nX[c] -> 0 : k for c in kind\nlet y = X[reported]"
    network = parse_reactions(text + "\nlet z = y [reported]")
    assert [(str(d.expression), d.reported) for d in network.definitions] == [
        ("X[reported]", False),
        ("y", True),
    ]
    assert parse_reactions(write_reactions(network)) == network


def test_no_word_is_reserved():
    text = "index: for -> in : if * sum * index"
    assert len(parse_reactions(text).parameters) == 3
    network = parse_reactions("index in = for, if\nfor[sum] <-> 0 : if, in for sum in in")
    assert [species.name for species in network.species] == ["for[for]", "for[if]"]


def test_flags_take_members_and_families():
    network = parse_reactions(INDEXED)
    given = values.assignments("contact[18+, 0-17]=9,beta[18+]=0.3,beta=0.2")
    found = {p.name: p.value for p in set_values(network, given).parameters}
    assert (found["contact[18+,0-17]"], found["beta[0-17]"], found["beta[18+]"]) == (9, 0.2, 0.3)
    edited = estimate_only(network, values.names("N,contact[18+, 18+]"))
    estimated = [p.name for p in edited.parameters if p.prior]
    assert estimated == ["N[0-17]", "N[18+]", "contact[18+,18+]"]
    assert len(parse_column(network, "all=sum(S[a] for a in age)")[1].free_symbols) == 2


def test_show_does_not_grow_with_the_labels():
    text = "index g = 1..{}\nparam k[g] = 2\nspecies A[g] = 9\nA[i] -> B[i] : k[i] for i in g"
    few, many = (describe_text(parse_reactions(text.format(n))) for n in (25, 60))
    assert few.count("\n") == many.count("\n")
    assert "param k[g] = [2, 2, " in many
    assert r"A_{\text{2}}" in describe_latex(parse_reactions(text.format(2)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("S[a] -> 0 : k", ["line 2", "'a' is neither a label", "for a in age"]),
        ("S[chlid] -> 0 : k", ["Did you mean 'child'?"]),
        ("S[age] -> 0 : k", ["whole index"]),
        ("S[a] -> 0 : k for a in aeg", ["no index 'aeg'", "'age'"]),
        ("S[a] -> S[a + 1] : k for a in age", ["with a = adult", "'adult +1'"]),
        ("index s = 1..2\nindex n = 1..5\nE[k] -> E[k + 1] : r for k in s", ["k = 2", "'E[3]'"]),
        ("S[a] -> 0 : a for a in age", ["with a = child", "not a number"]),
        ("index s = 1..2\nparam k = 3\nE[k] -> 0 : k for k in s", ["both a variable"]),
        ("param b[age] = 1\nS[a] -> 0 : b for a in age", ["'b' has no subscript"]),
        ("param b = 1\nS[a] -> 0 : b[a] for a in age", ["declared without a subscript"]),
        ("param b[age] = 1\nS[a] -> 0 : b[a, a] for a in age", ["'b[child,child]'"]),
        ("param b[age] = [1, 2, 3]", ["a list of 2", "has 3"]),
        ("param b[age, age] = [1, 2]", ["a list of 2", "a single value"]),
        ("param b[age] = [[1, 2], [3, 4]]", ["a list cannot stand here"]),
        ('param b[age] = "absent.csv"', ["no file", "line 2"]),
        ("species S[a] = -1 for a in age", ["with a = child"]),
        ("death: S[a] -> 0 : k for a in age", ["with a = adult", "declared twice"]),
        ("S[a] -> 0 : k for a in age if k > 1", ["'k' is neither a label"]),
        ("S[a] -> 0 : k for a in age if a > 1", ["cannot be worked out"]),
        ("d[a]: S[a] -> 0 : k for a in age\nobserve y = count(d)", ["d[child]"]),
        ("index x = 1, 2, 1", ["twice"]),
        ("index x = 1..999999999", ["limit of 10,000"]),
        ("index x = 1..9999\nA[i] -> 0 : k for i, j, l in x", ["combinations", "500,000"]),
        ("index x = 1..99\nA[i] -> A[j] : k for i, j in x", ["9,801 'reaction'", "5,000"]),
        ("index x = 1..999\nparam m[x, x] = 1", ["'parameter'", "10,000"]),
        ("index x = 1..999\nA -> 0 : sum(sum(k for i in x) for j in x)", ["parts", "500,000"]),
    ],
)
def test_slips_are_refused_with_their_line_and_labels(text, words):
    with pytest.raises(InputError) as caught:
        parse_reactions(AGE + text)
    assert all(word in str(caught.value) for word in words), str(caught.value)


def read_values(folder: Path, declared: str, content: str | None, index: str = AGE) -> list:
    if content is not None:
        (folder / "m.csv").write_text(content, encoding="utf-8")
    network = parse_reactions(f'{index}param {declared} = "m.csv"\nX -> 0 : 1', folder=folder)
    return [parameter.value for parameter in network.parameters]


@pytest.mark.parametrize(
    "content",
    [
        "age,child,adult\nchild,1.5,2\nadult,3,4\n",
        ",Adult,Child\nAdult,4,3\nChild,2,1.5\n",
        '"child" "adult"\n"child" 1.5 2\n"adult" 3 4\n',
        "\ufeffContacts a day;;\n;child;adult\nchild;1,5;2\nadult;3;4\n;;\n",
        "child,adult\n1.5,2\n3,4\n",
        "adult,child,age\n4,3,adult\n2,1.5,child\n",
        '"","adult","child"\n"1",4,3\n"2",2,1.5\n',
        "1.5\t2\n3\t4\n",
        "V1,V2\n1.5,2\n3,4\n",
        ",0,1\n0,1.5,2\n1,3,4\n",
        "from,to,n\nadult,adult,4\nchild,adult,2\nchild,child,1.5\nadult,child,3\n",
        ",child,adult,Total\nchild,1.5,2,3.5\nadult,3,4,7\nTotal,4.5,6,10.5\n",
    ],
)
def test_matrices_as_people_save_them(tmp_path, content):
    assert read_values(tmp_path, "m[age, age]", content) == [1.5, 2, 3, 4]


@pytest.mark.parametrize(
    "content",
    ["age,1,2\n2,2,1\n1,1,2\n", "X1,X2\n1,2\n2,1\n", "1,2\n2,1\n", "1,1,1\n1,2,2\n2,1,2\n2,2,1\n"],
)
def test_whole_number_labels_are_told_from_values(tmp_path, content):
    assert read_values(tmp_path, "m[age, age]", content, "index age = 1..2\n") == [1, 2, 2, 1]


@pytest.mark.parametrize(
    "content",
    [
        "age,size\nadult,30\nchild,10\n",
        "child,10\nadult,30\n",
        "age,deaths,N\nchild,1,10\nadult,2,30\n",
        '"","age","size"\n"1","child",10\n"2","adult",30\n',
        "adult,child\n30,10\n",
        "10\n30\n",
        "N\n10\n30\n",
        "10 30\n",
    ],
)
def test_vectors_as_people_save_them(tmp_path, content):
    assert read_values(tmp_path, "N[age]", content) == [10, 30]


def test_a_matrix_over_two_indices_is_read_either_way_round_and_from_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in ([None, "child", "adult"], [1, 1, 4], [2, 2, 5], [3, 3, 6]):
        book.active.append(row)
    book.save(tmp_path / "m.csv")
    assert read_values(tmp_path, "m[age, s]", None, AGE + "index s = 1..3\n") == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (",child,adult\nchild,1,2\nadlt,3,4\n", "no entry for m[adult,child], m[adult,adult]"),
        (",child,adult\nchild,1,2\nadult,NA,4\n", "'m[adult,child]' has no value"),
        (",child,adult\nchild,1,2\nadult,3,4\nchild,1,2\n", "given twice"),
        (",child,adult\nchild,1,2\nadult,3,many\n", "'many' is not a number"),
        (",young,old\nyoung,1,2\nold,3,4\n", "not a table of 2 by 2"),
        ("1,2,3\n4,5,6\n7,8,9\n", "not a table of 2 by 2"),
        ("", "not a table of 2 by 2"),
    ],
)
def test_a_faulty_matrix_is_refused(tmp_path, content, words):
    with pytest.raises(InputError) as caught:
        read_values(tmp_path, "m[age, age]", content)
    assert words in str(caught.value)


def test_the_copies_of_a_model_stand_without_its_folder(tmp_path):
    for name, content in (("a/data.csv", "1\n2\n"), ("b/data.csv", "3\n4\n")):
        (tmp_path / "own" / name).parent.mkdir(parents=True)
        (tmp_path / "own" / name).write_text(content)
    model = tmp_path / "own" / "m.rxn"
    lines = (
        "param k[age] = “a/data.csv”\nspecies X[age] = 'b\\data.csv'\nX[a] -> 0 : k[a] for a in age"
    )
    model.write_text(AGE + lines, encoding="utf-8")
    network, files = read_model(model), copies.of_model_file(model)
    shutil.rmtree(model.parent)
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    assert read_model(tmp_path / "model.rxn") == network


def test_the_twins_have_one_likelihood():
    data = {"day": [0, 1, 2, 3], "cases_0-17": [0, 1, 0, 2], "cases_18+": [0, 1, 2, 1]}
    settings = {"dynamics": "leap", "dt": 0.5, "filter": "bootstrap", "particles": 64, "seed": 1}
    indexed, twin = (
        log_likelihood(text, data, repeats=2, **settings) for text in (INDEXED, WRITTEN_OUT)
    )
    assert -50 < indexed.loglik == twin.loglik
