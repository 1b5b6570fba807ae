"""Smooth CVXPY expressions as a few stages, each a sparse matrix followed by functions of single entries."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import attrs
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.solvers.compilers.affine import CONSTANT, Reader, Terms, stacked
from powerforms.solvers.compilers.expressions import flat

Kind = str | float  # the name of a function, "product", or a power
_ENDLESS = 1e12  # stands for an infinite constant, as in x ≤ ∞


@attrs.frozen(eq=False)
class Stage:
    """One stage of a tape.

    `matrix` gives the arguments of the `functions`, in their order, and then the first and the second factors.
    """

    matrix: sp.csr_array
    functions: list[tuple[Kind, slice]]
    products: int
    span: slice  # of its results among the values


@attrs.frozen(eq=False)
class Tape:
    """The stages that evaluate some expressions.

    The values are x, then 1, then the results of the stages. `outputs` maps them to the expressions' entries.
    """

    size: int  # of x
    stages: list[Stage]
    outputs: sp.csr_array

    def with_linear(self, matrix: sp.sparray, constant: Array) -> "Tape":
        """Add `matrix @ x + constant` to the outputs. It may have more rows than they, and more columns than x."""
        rows, size = matrix.shape
        extra, width = size - self.size, self.outputs.shape[1] + size - self.size

        def widened(old: sp.csr_array, height: int) -> sp.csr_array:
            starts = np.pad(old.indptr, (0, height - old.shape[0]), "edge")
            return sp.csr_array((old.data, old.indices + extra * (old.indices >= self.size), starts), (height, width))

        stages = [
            attrs.evolve(
                stage,
                matrix=widened(stage.matrix, stage.matrix.shape[0]),
                span=slice(stage.span.start + extra, stage.span.stop + extra),
            )
            for stage in self.stages
        ]
        added = sp.hstack([matrix, sp.csr_array(constant[:, None]), sp.csr_array((rows, width - size - 1))])
        return Tape(size, stages, sp.csr_array(widened(self.outputs, rows) + added))


def record(variables: Sequence[cp.Variable], expressions: Sequence[cp.Expression]) -> Tape:
    """Record a tape whose input x is the concatenated variables, and whose outputs are the expressions."""
    read = _Recorder(variables)
    outputs = stacked([read(item) for item in expressions], [item.size for item in expressions])
    place, first, layouts = np.r_[np.arange(read.size), read.inputs], read.inputs + 1, []  # the last is the constant
    for depth in sorted(read.nodes):
        begin, functions, products = first, [], read.nodes[depth].pop("product", [])
        for kind, nodes in [*read.nodes[depth].items(), ("product", products)]:
            own = np.concatenate([np.arange(0), *(columns for columns, _ in nodes)])
            place[own] = first + np.arange(len(own))
            functions.append((kind, slice(first - begin, first - begin + len(own))))
            first += len(own)
        unary = [node for nodes in read.nodes[depth].values() for node in nodes]
        arguments = [
            (terms[side], len(own)) for side, nodes in ((0, unary + products), (1, products)) for own, terms in nodes
        ]
        layouts.append((arguments, functions, slice(begin, first)))

    def matrix(terms: Terms, height: int) -> sp.csr_array:
        result = sp.csr_array((terms.value, (terms.row, place[terms.column])), (height, first))
        result.eliminate_zeros()
        return result

    stages = []
    for arguments, (*functions, (_, factors)), span in layouts:
        parts, sizes = map(list, zip(*arguments, strict=True))
        stages.append(Stage(matrix(stacked(parts, sizes), sum(sizes)), functions, factors.stop - factors.start, span))
    return Tape(read.inputs, stages, matrix(outputs, sum(item.size for item in expressions)))


class _Recorder(Reader):
    """A reader that treats each entry of a nonlinear atom as one more column."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        super().__init__()
        for variable in variables:
            self(variable)
        self.inputs, self._depth = self.size, np.zeros(self.size, int)
        self.nodes: dict[int, dict[Kind, list[tuple[Array, tuple[Terms, ...]]]]] = defaultdict(
            lambda: defaultdict(list)
        )

    def _read(self, node: cp.Expression) -> Terms:
        if not node.size or isinstance(node, cp.Variable):
            return super()._read(node)
        if node.is_constant():
            values = flat(node.value).clip(-_ENDLESS, _ENDLESS)
            return Terms(np.arange(node.size), np.full(node.size, CONSTANT), values).scaled(1.0)
        kind, scaled = type(node).__name__, node.args[-1].is_constant()
        if kind in ("multiply", "MulExpression"):
            scaled |= node.args[0].is_constant()
        if kind in _RULES and not (scaled and kind in ("multiply", "MulExpression", "DivExpression")):
            return _RULES[kind](self, node)
        if not node.is_atom_affine():
            raise InputError(f"the AC solver cannot take CVXPY's {kind}: use smooth terms")
        return super()._read(node)

    def apply(self, kind: Kind, size: int, *arguments: Terms) -> Terms:
        used = np.concatenate([terms.column for terms in arguments])
        depth, columns = self._depth[used[used != CONSTANT]].max(initial=0) + 1, self.size + np.arange(size)
        self.nodes[depth][kind].append((columns, arguments))
        self.size += size
        if self.size > len(self._depth):  # by doubling, or a model of many states would take quadratic time
            self._depth = np.pad(self._depth, (0, self.size))
        self._depth[columns] = depth
        return Terms(np.arange(size), columns, np.ones(size))

    def arguments(self, node: cp.Expression) -> list[Terms]:
        return [self._broadcast(argument, node) for argument in node.args]


def _entry_by_entry(kind: Kind) -> Callable[[_Recorder, cp.Expression], Terms]:
    return lambda read, node: read.apply(kind, node.size, *read.arguments(node))


def _power(read: _Recorder, node: cp.Expression) -> Terms:
    power = float(node.p.value)
    return read(node.args[0]) if power == 1 else read.apply(power, node.size, read(node.args[0]))


def _quotient(read: _Recorder, node: cp.Expression) -> Terms:
    above, below = read.arguments(node)
    return read.apply("product", node.size, above, read.apply(-1.0, node.size, below))


def _maximum(read: _Recorder, node: cp.Expression) -> Terms:
    """Record a maximum as max(a, b) = (a + b + |a - b|) / 2."""
    first, *others = read.arguments(node)
    for other in others:
        first = stacked([first, other, read.apply("abs", node.size, stacked([first, other.scaled(-1.0)]))]).scaled(0.5)
    return first


def _matrix_product(read: _Recorder, node: cp.Expression) -> Terms:
    left, right = node.args
    inner = right.shape[0]
    if not inner:
        return stacked([])
    height = left.size // inner
    row, step, column = np.indices((height, inner, right.size // inner)).reshape(3, -1)
    factors = read(left).mapped(row + height * step), read(right).mapped(step + inner * column)
    return read.apply("product", len(row), *factors).mapped(np.arange(len(row)), row + height * column)


def _quad_over_lin(read: _Recorder, node: cp.Expression) -> Terms:
    body, divisor = node.args
    return read(cp.sum(cp.square(body), axis=None if node.size == 1 else node.axis) / divisor)


_RULES: dict[str, Callable[[_Recorder, cp.Expression], Terms]] = {
    **{name: _entry_by_entry(name) for name in ("sin", "cos", "tan", "exp", "log", "abs")},
    "multiply": _entry_by_entry("product"),
    "DivExpression": _quotient,
    "maximum": _maximum,
    "MulExpression": _matrix_product,
    "Power": _power,
    "PowerApprox": _power,
    "quad_over_lin": _quad_over_lin,
}
