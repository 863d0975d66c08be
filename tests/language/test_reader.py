import math

import pytest
import sympy

from skm_infer.errors import InputError
from skm_infer.formats.model_file import read_model
from skm_infer.formats.reactions.reader import parse_column, parse_reactions
from skm_infer.network import algebra
from skm_infer.network.model import TIME, Event, FiringCount, Law, Parameter, symbol

X, Y, k = map(symbol, "XYk")

WHOLE = """
infection: S + I -> 2 I : beta / N   # it's "named"
recovery: I -> R : gamma
species S = 763 - I0, I = I0
species R ~ poisson(5)
param I0 = 2
param beta = 3 ~ gamma(2, I0)
let N = S + infected
let infected = I + R
sde x = -6 : drift a * (temperature - x), noise s
input temperature
start -1.5
at 25: I = 50
when I > 30 and t >= 2: S = 100, I = 0
observe R = R
observe "new cases" ~ negbinomial(rho * count(infection), 4)
observe (a, b) ~ mvnormal([S, I], [[4, 1], [1, 9]])
"""


def hazard(text):
    return algebra.rates(parse_reactions(text))[0]


def test_every_kind_of_statement():
    network = parse_reactions(WHOLE)
    infected, i0 = symbol("I"), symbol("I0")
    assert [(s.name, s.initial) for s in network.species] == [
        ("S", 763 - i0),
        ("I", i0),
        ("R", Law("poisson", (5,))),
    ]
    assert network.parameters == (
        Parameter("beta", 3, Law("gamma", (2, i0))),
        Parameter("gamma"),
        Parameter("I0", 2),
        *map(Parameter, ["a", "s", "rho"]),
    )
    assert [definition.name for definition in network.definitions] == ["infected", "N"]
    (x,) = network.variables
    assert (x.initial, x.noise) == (-6, symbol("s"))
    assert x.drift == symbol("a") * (symbol("temperature") - symbol("x"))
    assert (network.inputs, network.start) == (("temperature",), -1.5)
    assert network.events == (
        Event((("I", 50),), time=25),
        Event((("S", 100), ("I", 0)), condition=(infected > 30) & (TIME >= 2)),
    )
    assert network.columns == ("R", "new cases", "a", "b")
    assert [one.distribution for one in network.observations] == [
        Law("exact", (symbol("R"),)),
        Law("negbinomial", (symbol("rho") * FiringCount("infection"), 4)),
        Law("mvnormal", (symbol("S"), infected, 4, 1, 1, 9)),
    ]
    assert network.warnings == network.assumed == ()


def test_a_bare_list_leaves_the_defaults_open():
    network = parse_reactions("X -> 2 X : c1\nX + Y -> 2 Y : c2\nY -> 0 : c3")
    assert network.parameters == tuple(map(Parameter, ["c1", "c2", "c3"]))
    assert [species.initial for species in network.species] == [None, None]
    assert [reaction.name for reaction in network.reactions] == ["R1", "R2", "R3"]
    assert (network.start, network.observations) == (None, ())


def test_statements_may_stand_in_any_order():
    forwards = parse_reactions(WHOLE)
    backwards = parse_reactions("\n".join(reversed(WHOLE.splitlines())))
    for part in ("species", "parameters", "reactions", "definitions", "events", "observations"):
        assert set(getattr(backwards, part)) == set(getattr(forwards, part))


@pytest.mark.parametrize("left", ["2 X", "2X", "2*X", "X + X", "2.0 X", '2 "X"'])
@pytest.mark.parametrize("right", ["-> 0", "--> ∅", "=>", "→ 0", "–> 0"])
def test_spellings_of_one_reaction(left, right):
    assert parse_reactions(f"{left} {right}: k") == parse_reactions("2 X -> 0 : k")


@pytest.mark.parametrize("arrow", ["<->", "<-->", "<=>", "⇌"])
def test_a_two_way_arrow_is_two_reactions(arrow):
    expected = parse_reactions("b_forward: X + Y -> C : on\nb_reverse: C -> X + Y : off")
    assert parse_reactions(f"b: X+Y{arrow}C : on, off") == expected


def test_mass_action_counts_combinations():
    assert hazard("2 X + Y -> 0 : k") == k * X * (X - 1) * Y / 2


def test_a_coefficient_has_no_exponent_but_a_rate_has():
    (reaction,) = parse_reactions("2E1 -> 3e2 : 2E1").reactions
    assert (reaction.reactants, reaction.products) == ((("E1", 2),), (("e2", 3),))
    assert float(reaction.rate) == 20


def test_a_fractional_coefficient_has_a_meaning_only_as_an_ode():
    with pytest.raises(InputError, match="no stochastic meaning"):
        algebra.require_stochastic(parse_reactions("X -> 0.5 Y : k"))


def test_an_automatic_name_avoids_a_given_one():
    network = parse_reactions("X -> 0 : k\nR1: 0 -> X : k")
    assert [reaction.name for reaction in network.reactions] == ["R1_2", "R1"]


AWKWARD = (
    "S I E N beta gamma lambda β t pi e time species param let sde input start at when observe "
    "import drift noise and or not exp count normal min inf nan k₁ _x None"
)


@pytest.mark.parametrize("name", AWKWARD.split())
def test_no_name_is_reserved(name):
    x = symbol(name)
    as_species = parse_reactions(
        f"{name}: {name} -> 2 {name} @ {name} * k\n{name} + X -> {name} : k\nspecies {name} = 1\n"
        f"when {name} > 3 and X < {name} or not X > 1: {name} = {name} + 1\n"
        f"observe {name} ~ normal({name} + count({name}), 1)"
    )
    assert algebra.rates(as_species) == [k * x, k * x * X]
    assert as_species.events[0].condition == ((x > 3) & sympy.Lt(X, x)) | (X <= 1)
    as_parameter = parse_reactions(
        f"X -> 0 : {name}\nparam {name} = 2\nsde v = {name} : drift {name}, noise {name}"
    )
    assert as_parameter.parameters == (Parameter(name, 2),)
    assert as_parameter.reactions[0].rate == as_parameter.variables[0].noise == x


@pytest.mark.parametrize("name", ["total cases", "<script>", "=1+1", "a.b", "a -> b # c", "it's"])
def test_any_name_can_be_quoted(name):
    network = parse_reactions(f'"{name}" -> 0 : k\nobserve "{name}" = "{name}"  # "')
    assert network.columns == (name,)
    assert network.observations[0].distribution.arguments == (symbol(name),)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("-X^2", -9),
        ("2^3**2", 512),
        ("2^-X", 0.125),
        ("X / 2 / 3 * 4", 2),
        ("X - 1 - 1", 1),
        ("exp(log(X)) + sqrt(X^2) + abs(1 - X) + log10(1000) + log10(X / 3)", 11),
        ("min(X, 5, 4) + max(X, 5) + floor(X / 2) + ceil(X / 2) + mod(-X, 5)", 13),
        ("sin(pi * t / 4) + cos(0) + tanh(X)", 2 + math.tanh(3)),
        ("hill(X, 10, 1, 2)", 9),
        ("mm(X, 8, 1)", 6),
        ("ifelse(X > 3, 1, X == 3, 2, 4)", 2),
        ("ifelse(not X < 1 and X != 2 or X >= 9, 1, 0)", 1),
        ("5 * (1 < X <= 3) + (t > 2)", 5),
        ("ifelse(X - 3, 1, 7)", 7),
    ],
)
def test_expressions(text, value):
    expression = parse_reactions(f"species X = 1\nlet a = {text}").definitions[0].expression
    assert float(expression.subs({X: 3, TIME: 2})) == pytest.approx(value, rel=1e-14)


def test_constants_are_rounded_once():
    network = parse_reactions("X -> 0 : a * b\nparam a = 0.7 / 0.3, b = 0.1234567890123456789")
    assert [p.value for p in network.parameters] == [0.7 / 0.3, 0.1234567890123456789]


def test_time_and_pi_give_way_to_declarations():
    assert hazard("0 -> X @ t * pi") == TIME * sympy.pi
    shadowed = hazard("0 -> t @ t * pi + time() * pi()\nparam pi")
    assert shadowed == symbol("t") * symbol("pi") + TIME * sympy.pi


def test_a_total_may_hold_the_reactants():
    assert hazard("X + Y -> 2 Y : k / N\nlet N = X + Y") == k * X * Y / (X + Y)


PLAIN = 'X + Y -> 2 Y : 2 * μ - 1\r\n# côté\r\nobserve "y 1" ~ normal(Y, 1)\r\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_however_they_are_saved_and_typed(tmp_path, encoding):
    typed = "X\u00a0+\tY —> 2 Y : 2 × µ – 1\r# côté\r\nObserve “y 1” ~ normal(Y, 1)"
    (tmp_path / "model.txt").write_bytes(typed.encode(encoding))
    assert read_model(tmp_path / "model.txt") == parse_reactions(PLAIN)
    assert bool(read_model(tmp_path / "model.txt").warnings) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("text", "name", "expression"),
    [
        ("total=X + 2*Y", "total", X + 2 * Y),
        ("new cases = count(R1)", "new cases", FiringCount("R1")),
        ("=1+1=X", "=1+1", X),
        ('"a ""b"""=X', 'a "b"', X),
        ("y=ifelse(X >= 1, k, 0)", "y", sympy.Piecewise((k, X >= 1), (0, True))),
        ("y=ifelse(X == 1, k, 0)", "y", sympy.Piecewise((k, sympy.Eq(X, 1)), (0, True))),
    ],
)
def test_columns(text, name, expression):
    assert parse_column(parse_reactions("X -> Y : k"), text) == (name, expression)


@pytest.mark.parametrize(
    ("text", "message"),
    [("y", "NAME=EXPRESSION"), ("y=Pery", "Did you mean 'Prey'"), ("y=Prey +", "line ends")],
)
def test_bad_columns(text, message):
    with pytest.raises(InputError, match=message):
        parse_column(parse_reactions("Prey -> 0 : k"), text)
