"""The epigraph reformulation of absolute values and maxima, at whose kinks a smooth solver would stall.

Where a larger value of such a term can only make the objective or an inequality worse, the term may be replaced by a
new variable that lies above each of its smooth pieces. The optimal points stay the same.
"""

import cvxpy as cp
from cvxpy.atoms.atom import Atom


class Epigraphs:
    """A rewriter of expressions, which collects the new `variables` and the `rows`, each of which must be ≤ 0."""

    def __init__(self) -> None:
        self.variables: list[cp.Variable] = []
        self.rows: list[cp.Expression] = []
        self._kinked: dict[int, bool] = {}  # by the id of a node, which the caller must keep alive
        self._rewritten: dict[tuple[int, int], cp.Expression] = {}

    def smoothed(self, node: cp.Expression, sign: int = 1) -> cp.Expression:
        """Return a smooth replacement for an expression, given that a smaller `sign` times its value is better."""
        if not self._has_kink(node):
            return node
        key = id(node), sign
        if key not in self._rewritten:
            self._rewritten[key] = self._rewrite(node, sign)
        return self._rewritten[key]

    def _rewrite(self, node: cp.Expression, sign: int) -> cp.Expression:
        if node.is_constant() or not node.size:
            return node
        if isinstance(node, cp.abs) and sign > 0:
            return self._beyond(node, [node.args[0], -node.args[0]], sign)
        if isinstance(node, cp.maximum if sign > 0 else cp.minimum):
            return self._beyond(node, [self.smoothed(piece, sign) for piece in node.args], sign)
        assert isinstance(node, Atom)
        is_linear = node.is_atom_convex() and node.is_atom_concave()
        if not (is_linear or (node.is_convex() if sign > 0 else node.is_concave())):
            return node  # it need not stay monotone where the new variable exceeds the term
        arguments = list(node.args)
        for at in range(len(arguments)):
            if node.is_incr(at):
                arguments[at] = self.smoothed(arguments[at], sign)
            elif node.is_decr(at):
                arguments[at] = self.smoothed(arguments[at], -sign)
        return node.copy(arguments)

    def _beyond(self, node: cp.Expression, pieces: list[cp.Expression], sign: int) -> cp.Variable:
        variable = cp.Variable(node.shape)
        self.variables.append(variable)
        self.rows += [sign * (piece - variable) for piece in pieces]
        return variable

    def _has_kink(self, node: cp.Expression) -> bool:
        if id(node) not in self._kinked:
            is_kink = isinstance(node, cp.abs | cp.maximum | cp.minimum)
            self._kinked[id(node)] = is_kink or any(self._has_kink(argument) for argument in node.args)
        return self._kinked[id(node)]
