"""The Numba source that simulation generates for a network. The algorithms are not generated.

Compile time is kept small in two ways. A product of a constant and up to two counts needs no
code at all, and formulas that differ only in the slots that they read share theirs.
"""

from dataclasses import dataclass

import sympy

from skm_infer.codegen.printing import print_expressions
from skm_infer.codegen.simulation_program import SimulationProgram, Slots, simulation_program
from skm_infer.network.algebra import Positive
from skm_infer.network.model import Network

SHAPES_PER_FUNCTION = 24  # Numba's time grows faster than a function's length

# Up to here it is quicker to work out every hazard in registers than to look up which changed.
_MOST_UNROLLED_REACTIONS = 20
_MOST_UNROLLED_SLOTS = 24


@dataclass(frozen=True)
class Formula:
    """One expression: the number of its shape, and the slots that the shape reads.

    Without a shape it is v[a] max(v[b], 0) max(v[c] - v[d], 0), for operands a, b, c and d.
    """

    shape: int | None
    operands: tuple[int, ...]


def formula_sections(program: SimulationProgram) -> dict[str, list[sympy.Basic]]:
    """The program's expressions, in the order in which they are numbered."""
    return {
        "hazards": program.hazards,
        "drifts": program.drifts,
        "noises": program.noises,
        "conditions": program.settled.conditions,
        "switches": program.switches,
        "foreseen": program.settled.foreseen,
        "watched": program.settled.watched,
        "assignments": [value for event in program.assignments for _, value in event],
        "bursts": [mean for reaction in program.bursts for _, mean in reaction],
        "arguments": [argument for law in program.laws if law for argument in law.arguments],
    }


def formula_sources(program: SimulationProgram) -> tuple[list[Formula], list[str]]:
    """Every formula, and a function `formula(shape, v, at)` for each batch of shapes."""
    shapes: dict[str, int] = {}
    formulas = []
    for section in formula_sections(program).values():
        for expression in section:
            if (operands := _product_operands(expression, program.slots)) is not None:
                formulas.append(Formula(None, operands))
            else:
                body, operands = _shape(expression, program.slots)
                formulas.append(Formula(shapes.setdefault(body, len(shapes)), operands))
    cases = [
        f"    if shape == {shape}:\n{body.replace('$', f'e{shape}_')}"
        for body, shape in shapes.items()
    ]
    batches = (
        cases[k : k + SHAPES_PER_FUNCTION] for k in range(0, len(cases), SHAPES_PER_FUNCTION)
    )
    return formulas, [
        f"def formula(shape, v, at):\n{''.join(batch)}    return np.nan\n" for batch in batches
    ]


def changed_slots(program: SimulationProgram) -> list[int]:
    """The slots that some reaction changes."""
    return sorted({slot for change in program.changes for slot in change})


def hazards_flow(program: SimulationProgram) -> bool:
    """Whether anything that matters to the jump process changes between its jumps."""
    unforeseen = (s for s in program.switches if s not in program.settled.foreseen)
    watched = [*program.hazards, *unforeseen, *(mean for own in program.bursts for _, mean in own)]
    uses_time = any(program.slots.time in program.slots.read_by(value) for value in watched)
    return uses_time or bool(program.flowing)


def unrolled_source(program: SimulationProgram) -> str | None:
    """The steps of the direct method for a small network without conditions, else None."""
    changed = changed_slots(program)
    if (
        not 0 < len(changed) <= _MOST_UNROLLED_SLOTS
        or len(program.hazards) > _MOST_UNROLLED_REACTIONS
        or any(event.condition is not None for event in program.settled.events)
        or any(program.bursts)
        or hazards_flow(program)
    ):
        return None
    return "\n\n".join(
        [
            f"def load(v):\n    return ({' '.join(f'v[{slot}],' for slot in changed)})\n",
            "def store(x, v):\n" + "".join(f"    v[{s}] = x[{i}]\n" for i, s in enumerate(changed)),
            _running_sums_source(program, changed),
            _fire_source(program, changed),
        ]
    )


def kernel_listing(network: Network) -> str:
    """The generated kernels, with the table that says which slots each formula reads."""
    program = simulation_program(network)
    formulas, sources = formula_sources(program)
    unrolled = unrolled_source(program)
    sections = formula_sections(program)
    labels = [f"{name}[{k}]" for name, section in sections.items() for k in range(len(section))]
    lines = [
        "# Numba kernels for simulation. v holds the states, the counted firings, the inputs,",
        f"# the time (v[{program.slots.time}]) and then constants, worked out from parameters.",
    ]
    for label, formula in zip(labels, formulas, strict=True):
        if formula.shape is None:
            product = "v[{}] * positive(v[{}]) * positive(v[{}] - v[{}])".format(*formula.operands)
            lines.append(f"# {label} = {product}")
        else:
            lines.append(f"# {label} = formula({formula.shape}, v, {list(formula.operands)})")
    return "\n\n".join(["\n".join(lines) + "\n", *sources, *filter(None, [unrolled])])


def _running_sums_source(program: SimulationProgram, changed: list[int]) -> str:
    slots = program.slots

    def name(node: sympy.Basic) -> str | None:
        if not slots.holds(node):
            return None
        slot = slots.of(node)
        return f"x[{changed.index(slot)}]" if slot in changed else f"v[{slot}]"

    statements, hazards = print_expressions(program.hazards, name, slots.operands)
    statements += [f"s{j} = s{j - 1} + ({h})" if j else f"s0 = {h}" for j, h in enumerate(hazards)]
    statements.append(f"return ({' '.join(f's{j},' for j in range(len(hazards)))})")
    return "\n    ".join(["def running_sums(x, v):", *statements]) + "\n"


def _fire_source(program: SimulationProgram, changed: list[int]) -> str:
    """Which reaction fires is random, so a branch would be mispredicted, and a table is slow.

    Instead each sum that the target has passed turns one reaction's change into the next one's.
    """
    passed = sympy.symbols(f"passed:{len(program.changes) - 1}", seq=True)
    lines = [f"{flag} = where(sums[{j}] <= target, 1.0, 0.0)" for j, flag in enumerate(passed)]
    moved = []
    for i, slot in enumerate(changed):
        first, *others = sizes = [int(change.get(slot, 0)) for change in program.changes]
        steps = (flag * (b - a) for flag, a, b in zip(passed, sizes, others, strict=False))
        moved.append(f"    x[{i}] + ({sympy.Add(first, *steps)}),")
    return "\n    ".join(["def fire(x, sums, target):", *lines, "return (", *moved, ")"]) + "\n"


def _shape(expression: sympy.Basic, slots: Slots) -> tuple[str, tuple[int, ...]]:
    """The statements that return an expression, with `$` opening their variables' names."""
    operands: dict[int, int] = {}

    def name(node: sympy.Basic) -> str | None:
        if not slots.holds(node):
            return None
        return f"v[at[{operands.setdefault(slots.of(node), len(operands))}]]"

    statements, (result,) = print_expressions([expression], name, slots.operands, prefix="$")
    if not isinstance(expression, sympy.Expr):
        result = f"where({result}, 1.0, 0.0)"
    body = "".join(f"        {line}\n" for line in [*statements, f"return {result}"])
    return body, tuple(operands)


def _product_operands(expression: sympy.Basic, slots: Slots) -> tuple[int, ...] | None:
    """The operands of a formula without a shape, if the expression is of that form."""
    if expression is sympy.false:
        expression = sympy.S.Zero
    if not isinstance(expression, sympy.Expr):
        return None
    factors = slots.operands(expression) if expression.is_Mul else [expression]
    scales = [factor for factor in factors if not slots.read_by(factor)] or [sympy.S.One]
    counts = []
    for factor in filter(slots.read_by, factors):
        if not isinstance(factor, Positive):
            return None
        shift, count = factor.args[0].as_coeff_Add()
        if not count.is_Symbol:
            return None
        counts.append((count, -shift))
    unused = [(sympy.S.One, sympy.S.Zero)] * (2 - len(counts))
    first, second, *others = sorted(counts + unused, key=lambda pair: pair[1] != 0)
    if others or first[1] != 0:
        return None
    return tuple(map(slots.of, (scales[0], first[0], *second)))
