import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skm_infer import limits
from skm_infer.errors import InputError
from skm_infer.formats.reactions.reader import parse_reactions

BASE = "birth: Prey -> 2 Prey : beta\nPrey + Predator -> 2 Predator : c2\n"


def refusal(text):
    with pytest.raises(InputError) as caught:
        parse_reactions(BASE + text, "model.rxn")
    return caught.value


# The bar marks where the message must point.
@pytest.mark.parametrize(
    ("marked", "words"),
    [
        ("X -> 0|", "has no rate"),
        ("X -> 0|; k", "semicolons"),
        ("X -> 0 : 2 |k", "such as '*'"),
        ("X -> 0 : (k|  # open", "bracket is still open"),
        ("X -> 0 @ X|²", "power with '^'"),
        ("X -> 0 : |0,5", "decimal point"),
        ("X <-> Y : |k", "two rates"),
        ("X -> |2 : k", "no species"),
        ("X -> Y |-> Z : k", "one reaction a line"),
        ("X -> 0 : |exq(k)", "Did you mean 'exp'"),
        ("X -> 0 : |hill(Prey, 1)", "hill(x, v, K, n)"),
        ("X -> 0 : k [|fast]", "only_ode"),
        ("X -> 0 : k [|noise]", "[noise 0.1]"),
        ("X -> 0 : k [noise |t]", "parameters and inputs"),
        ("|X -> 0 : k [noise -1]", "0 or more"),
        ("X -> 0 : k [noise 1, |noise 2]", "twice"),
        ("X -> 0 : k [only_ode |2]", "takes no value"),
        ("|\x1b[1mparam k = 2", "U+001B"),
        ("|parm k = 2", "Did you mean 'param'"),
        ("|k = 2", "'param', 'species' or 'let'"),
        ("species Prey = 1,|000", "without separators"),
        ("species |Prey = -1", "negative"),
        ("species Prey = 9 - |Predator", "share a parameter"),
        ("observe total |cases = Prey", '"total cases"'),
        ('observe |"total = Prey', "never closed"),
        ("when Prey |= 3: Prey = 0", "'=='"),
        ("when |25: Prey = 0", "write 'at'"),
        ("at |Prey: Prey = 0", "which is a species"),
        ("at 3: |beta = 0", "sde beta = VALUE"),
        ("start |2020-3-1", "a finite number or a date"),
        ('param |"time()" = 1', "cannot be a name"),
        # Duplicates and circles
        ("param c2 = 1\nparam |c2 ~ gamma(1, 1)", "declared twice, first on line 3"),
        ("param a = 1\nlet |a = 2", "both a parameter and a named expression"),
        ("param X = 1\n0 -> |X : k", "but a parameter in model.rxn, line 3"),
        ("|birth: 0 -> Prey : k", "declared twice"),
        ("start 0\nstart |1", "declared twice"),
        ("observe y = Prey\nobserve |y = Predator", "given twice"),
        ("at |1: Prey = 0, Prey = 1", "given twice"),
        ("let |a = b + 1\nlet b = 2 * a", "'a' needs 'b' needs 'a'"),
        # count()
        ("X -> 0 : |count(birth)", "only observations"),
        ("let n = count(birth)\nwhen |n > 1: Prey = 0", "only observations"),
        ("observe y = count(|brith)", "Did you mean 'birth'"),
        ("observe y = |count(2 * birth)", "name of one reaction"),
        ("b: X <-> Y : f, r\nobserve y = count(|b)", "b_forward or b_reverse"),
        ("observe y ~ poisson(|birth)", "write count(birth)"),
        # Distributions
        ("observe y ~ |Normal(Prey, 1)", "Did you mean 'normal'"),
        ("observe y ~ |normal(Prey)", "normal(mean, sd)"),
        ("observe y = |normal(Prey, 1)", "follows '~'"),
        ("param s = 0\nobserve y ~ |normal(Prey, s)", "must be above 0"),
        ("observe y ~ |binomial(Prey, 1.5)", "between 0 and 1"),
        ("observe (|a, b) ~ normal(Prey, 1)", "only mvnormal"),
        ("observe (a, b) ~ |mvnormal([Prey], [[1]])", "2 by 2"),
        ("observe (a, b) ~ |mvnormal([Prey, Predator], [[4, 1], [2, 4]])", "not symmetric"),
        ("observe (a, b) ~ |mvnormal([Prey, Predator], [[1, 2], [2, 1]])", "positive definite"),
        ("param c2 ~ |uniform(2, 1)", "lower end first"),
        ("param c2 ~ |poisson(3)", "must be continuous"),
        ("param c2 ~ gamma(|Prey, 1)", "a species"),
        ("param |c2 ~ gamma(a, 1), a ~ gamma(c2, 1)", "'c2' needs 'a' needs 'c2'"),
        ("param c2 ~ gamma(|a, 1), a[strain] ~ gamma(2, 1)", "a value for each strain"),
        ("param |c2 = 2 ~ beta(1, 1)", "outside its beta prior"),
        ("param c2 = |2 * beta", "let c2 ="),
        # Near misses
        ("observe y ~ normal(|Pery, 1)", "Did you mean 'Prey'"),
        ("observe y ~ student_t(4, |Z, s)", "Prey, Predator"),
        ("observe y ~ normal(Prey + |Predatr, s)", "Did you mean 'Predator'"),
        ("Prey -> 0 @ k * |prey", "Did you mean 'Prey'"),
        ("param |bta ~ gamma(1, 1)", "Did you mean 'beta'"),
        ("param |C2 = 1", "Did you mean 'c2'"),
        ("species |Pery = 4", "Did you mean 'Prey'"),
        # Constants
        ("X -> 0 : k |/ (1 - 1)", "division by zero"),
        ("|X -> 0 : k / N\nparam N = 0", "no finite value"),
        ("|X -> 0 @ X / N\nlet N = 0", "no finite value"),
        ("X -> 0 : |log(0)", "no finite value"),
        ("X -> 0 : |sqrt(-1)", "not a real number"),
        ("X -> 0 : |1e999", "too large"),
        ("X -> 0 : |1e-999", "too small"),
        ("|X -> 0 : -1", "negative"),
    ],
)
def test_a_refusal_gives_the_place_the_cause_and_the_remedy(marked, words):
    error = refusal(marked.replace("|", ""))
    *above, before = (BASE + marked).partition("|")[0].split("\n")
    assert words in str(error)
    assert (error.source.line, error.source.column) == (len(above) + 1, len(before) + 1)
    assert error.source.file == "model.rxn"
    assert error.source.text.startswith(before)
    assert error.remedy


@pytest.mark.parametrize("rate", ["b * S * I", "force\nlet force = b * S * I"])
def test_a_constant_that_holds_its_reactants_is_refused_with_both_spellings(rate):
    remedy = refusal(f"S + I -> 2 I : {rate}").remedy
    assert "S + I -> 2 I : b\n" in remedy
    assert f"S + I -> 2 I @ {rate.splitlines()[0]}\n" in remedy


def test_an_empty_file_is_refused():
    with pytest.raises(InputError, match="no species"):
        parse_reactions("# nothing\n")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("param spare ~ gamma(1, 1)", "nothing in the model uses 'spare'"),
        ("species Spare = 1", "takes part in nothing"),
        ("Pery -> 0 : k", "new species. Did you mean 'Prey'"),
        ("0 -> Prey : bta", "new parameter. Did you mean 'beta'"),
        ("0 -> Prey @ k * time", "Time is written t"),
        ("0 -> Prey : pi", "param pi"),
        ("Prey -> 0 @ k", "'R3' when Prey is 0"),
        ("2 Prey -> 0 @ k * Prey^2", "'R3' when Prey is 1"),
        ("Prey -> 0 @ ifelse(t > 100, k, Prey)", "'R3' when Prey is 0"),
        ("Prey -> Prey + X @ k", "'R3' when Prey is 0"),
    ],
)
def test_warnings(text, words):
    (warning,) = parse_reactions(BASE + text).warnings
    assert words in warning


@pytest.mark.parametrize(
    "text",
    [
        "Prey -> 0 @ hill(Prey, v, K, n)\n2 Prey -> 0 @ k * Prey * (Prey - 1)",
        "let h = k * Prey\nPrey -> 0 @ h\nPrey -> 0 @ ifelse(Prey > 0, k, 0)",
        "S -> E : s\nE <-> I : k_on, k_off\nI -> 0 : k1 * k2 * K * k\nparam K = 1",
        "mRNA -> tRNA : kRNA\nMAPK -> MAPKK : alpha + alpha0\nS1 -> S12 : rate1 + rate12",
        "species Prey = Prey0\nobserve y ~ normal(scale * Prey + offset, sigma_Prey)",
        "param Pery ~ normal(0, 1)\nobserve y ~ normal(Pery, sigma)",
    ],
)
def test_ordinary_models_draw_no_warning(text):
    assert parse_reactions(BASE + text).warnings == ()


def tower(step, height):
    return "let a0 = Prey\n" + "".join(
        f"let a{i + 1} = {step.replace('@', f'a{i}')}\n" for i in range(height)
    )


PAST_A_LIMIT = {
    "brackets": ("X -> 0 : " + "(" * 50_000 + "k" + ")" * 50_000, "nested more than"),
    "signs": ("X -> 0 : " + "-" * 2_000 + "k", "nested more than"),
    "powers": ("X -> 0 : " + "k^" * 2_000 + "k", "nested more than"),
    "roots": ("X -> 0 : " + "sqrt(1 + " * 20 + "k" + ")" * 20, "nested more than"),
    "long line": ("X -> 0 : " + "+".join(["k"] * 100_000), "line is longer"),
    "long sum": ("X -> 0 : " + "+".join(["k"] * 10_001), "10,000 parts"),
    "long file": ("#\n" * limits.MAX_REACTION_FILE_LENGTH, "file is longer"),
    "long name": (f"X -> 0 : {'k' * 1_000}", "characters"),
    "long number": (f"X -> 0 : {'9' * 5_000}", "too large"),
    "tower": ("X -> 0 : 9^9^9^9", "too large"),
    "tower by let": ("X -> 0 : 9^a\nlet a = 9^9", "too large"),
    "tower by param": ("X -> 0 : a^a^a^a\nparam a = 9", "too large"),
    "tower by exp": ("X -> 0 : exp(k + 10^9 * log(9))", "too large"),
    "factorial": ("X -> 0 : factorial(10^9)", "too large"),
    "exponent": ("X -> 0 : (k^100)^100", "exponent 10000"),
    "doubling lets": (tower("@ * sin(@)", 100), "written out"),
    "deepening lets": (tower("sin(@)", 100), "written out"),
    "choices": (
        f"let a = ifelse({'+'.join(f'(t > {i})' for i in range(30))} > k, 1, 2)",
        "choices",
    ),
    "wide max": (f"let a = max({', '.join(f'k{i}' for i in range(100))})", "at most"),
    "coefficient": (f"{10**30} X -> 0 @ k", "coefficient"),
    "order": ("1000 X -> 0 : k", "mass action"),
    "reactions": ("->X:k\n" * limits.MAX_REACTIONS, "more reactions"),
    "species": ("species " + ",".join(f"X{i}" for i in range(limits.MAX_STATES)), "the limit is"),
}


@pytest.mark.parametrize("case", PAST_A_LIMIT)
def test_input_past_a_limit_is_refused(case):
    text, words = PAST_A_LIMIT[case]
    error = refusal(text)
    assert words in error.cause
    assert len(str(error)) < 600


WORDS = (
    'Prey k t 0 1 2.5 -> <-> : @ = ~ , ( ) [ ] + - * / ^ > == and not " # normal( mvnormal( '
    "count( ifelse( max( log( inf() nan() drift noise birth"
)
OPENINGS = ["", "X -> 0 :", "X -> 0 @", "let a =", "param k", "species X", "sde x = 1 :", "at 1:"]


@settings(max_examples=400)
@given(
    st.sampled_from([*OPENINGS, "when", "observe y", "observe (a, b) ~", "start", "input"]),
    st.lists(st.sampled_from(WORDS.split()) | st.text(max_size=2), max_size=8),
)
def test_any_line_is_read_or_refused(opening, words):
    with contextlib.suppress(InputError):
        assert parse_reactions(BASE + " ".join([opening, *words])).species
