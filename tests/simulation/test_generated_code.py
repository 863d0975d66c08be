import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from skm_infer.codegen.numpy_functions import generated_source, numpy_function
from skm_infer.network import algebra
from skm_infer.network.model import TIME, Event, FiringCount, Network, Parameter, Variable, symbol
from skm_infer.simulation.run import simulate_paths

X, Y, K = map(symbol, "xyk")
POINT = {X: 0.7, Y: 1.9, K: -2.5, TIME: 0.0}
STATES = (Variable("x", sympy.Float(0.7)), Variable("y", sympy.Float(1.9)))
PLAIN = Network((), (), (Parameter("k", -2.5),), STATES)

FUNCTIONS = "exp log Abs floor ceiling sign gamma factorial sin cos tan sec csc cot sinh cosh tanh"
FUNCTIONS += " sech csch coth asin acos atan acot asinh atanh asech acsch"
EXPRESSIONS = [
    *(getattr(sympy, name)(X) for name in FUNCTIONS.split()),
    *(getattr(sympy, name)(Y) for name in ("asec", "acsc", "acosh", "acoth")),
    *(sympy.Min(X, Y, K), sympy.Max(X, K * Y, 1), sympy.Mod(K * Y, X), algebra.Positive(K * X)),
    *(X**K, 2**X, -(X**2), (-X) ** 3, 1 / sympy.sqrt(X + Y), X / (Y * K), X - (Y - K) / 3, Y**-2.5),
    sympy.Piecewise(
        (X, (X > Y) | (K > 0)), (Y, sympy.Xor(X > 0, Y < 0) & sympy.Ne(X, 1)), (K, True)
    ),
    sympy.Piecewise((1, sympy.ITE(X > 1, Y > 1, K < 1)), (2, True)) * sympy.pi,
]
EXPECTED = [float(expression.subs(POINT)) for expression in EXPRESSIONS]

trees = st.recursive(
    st.sampled_from([X, Y, K, sympy.Integer(-1), sympy.Rational(-2, 3), sympy.Float(2.5)]),
    lambda inner: st.builds(
        lambda operate, a, b: operate(a, b),
        st.sampled_from(
            [sympy.Add, sympy.Mul, lambda a, b: a - b**2, lambda a, b: a / (b + 0.123)]
        ),
        inner,
        inner,
    ),
)


def test_every_function_has_sympys_value_in_numpy():
    found = numpy_function(PLAIN, EXPRESSIONS)([0.7, 1.9], [-2.5])
    assert found == pytest.approx(EXPECTED, rel=1e-12)


def test_every_function_has_sympys_value_in_the_kernels():
    outputs = tuple(Variable(f"v{k}", sympy.S.Zero) for k in range(len(EXPRESSIONS)))
    event = Event(tuple(zip((v.name for v in outputs), EXPRESSIONS, strict=True)), sympy.S.Zero)
    network = Network((), (), PLAIN.parameters, STATES + outputs, events=(event,))
    found = simulate_paths(network, [0], dynamics="cle", dt=1, runs=1, seed=0).states[0, 0, 2:]
    assert found == pytest.approx(EXPECTED, rel=1e-12)


@given(trees)
def test_brackets_and_signs_survive_printing(tree):
    found = numpy_function(PLAIN, [tree, -tree, tree**2])([0.7, 1.9], [-2.5])
    value = float(tree.subs(POINT))
    assert found == pytest.approx([value, -value, value**2], rel=1e-9, abs=1e-12)


def test_a_very_long_sum_stays_within_pythons_limits():
    total = sympy.Add(*(sympy.sin(k * X, evaluate=False) for k in range(1, 3000)))
    expected = np.sin(0.7 * np.arange(1, 3000)).sum()
    assert numpy_function(PLAIN, [total])([0.7, 1.9], [0])[0] == pytest.approx(expected)


def test_leading_axes_broadcast(read):
    network = read("r: A -> 0 : k * u; input u; let twice = 2 * A; observe y = count(r)")
    function = numpy_function(
        network, [symbol("twice") * K + TIME, symbol("u"), FiringCount("r"), 7]
    )
    found = function(
        np.ones((4, 1, 1)), [[1], [2], [3]], [0, 10, 20], [5], {"count(r)": np.ones((4, 3))}
    )
    assert found.shape == (4, 3, 4)
    assert found[2].tolist() == [[2, 5, 1, 7], [14, 5, 1, 7], [26, 5, 1, 7]]


def test_the_listing_has_the_drift_and_diffusion_derived_by_hand(read):
    text = "2 Mono -> Dimer : bind; Dimer -> 2 Mono : part; sde level = 0 : drift -level, noise 3"
    source, namespace = generated_source(read(text)), {}
    exec(source, namespace)
    x, p = np.array([10.0, 4.0, 0.5]), np.array([0.2, 0.7])
    up, down = 0.2 * 10 * 9 / 2, 0.7 * 4
    assert namespace["hazards"](x, p) == pytest.approx([up, down])
    assert namespace["drift"](x, p) == pytest.approx([2 * (down - up), up - down, -0.5])
    both = up + down
    expected = [[4 * both, -2 * both, 0], [-2 * both, both, 0], [0, 0, 9]]
    np.testing.assert_allclose(namespace["diffusion"](x, p), expected)
    assert not any(name in source for name in ("Mono", "Dimer", "bind", "level"))
