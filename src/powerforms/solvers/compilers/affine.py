"""The coefficients of affine CVXPY expressions.

CVXPY's own compiler visits a shared subexpression once for every use. Visiting it once is ten times as fast on
these models, and tightening compiles a new model for every round.
"""

import functools
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.solvers.compilers.expressions import MOVES, broadcast_positions, flat, moved_positions, real

CONSTANT = -1


class Terms(NamedTuple):
    """The sparse coefficients of an affine expression.

    Entry `row` of the expression has `value` times the variable in `column`. Repeated terms add up.
    """

    row: Array
    column: Array
    value: Array

    def scaled(self, factor: Array | float) -> "Terms":
        """Return the terms multiplied by a number, or by one number for each entry."""
        value = self.value * (factor[self.row] if isinstance(factor, np.ndarray) else factor)
        kept = value != 0
        return Terms(self.row[kept], self.column[kept], value[kept])

    def mapped(self, source: Array, target: Array | None = None, weight: Array | None = None) -> "Terms":
        """Add `weight[k]` times entry `source[k]` to entry `target[k]` of a new expression, by default entry k."""
        order = np.argsort(self.row, kind="stable")
        counts = np.bincount(self.row, minlength=source.max(initial=0) + 1)
        taken = counts[source]
        link = np.repeat(np.arange(len(source)), taken)
        term = order[np.arange(len(link)) + (np.cumsum(counts)[source] - np.cumsum(taken))[link]]
        value = self.value[term] if weight is None else self.value[term] * weight[link]
        return Terms(link if target is None else target[link], self.column[term], value)

    def times(self, matrix: sp.sparray) -> "Terms":
        """Return the terms of `matrix` times the expression."""
        entries = sp.coo_array(matrix)
        return self.mapped(entries.col, entries.row.astype(int), entries.data)


def stacked(parts: list[Terms], sizes: list[int] | None = None) -> Terms:
    """Return the parts concatenated if their sizes are given, and otherwise their sum."""
    firsts = np.cumsum([0, *(sizes or [0] * len(parts))])
    rows = [part.row + first for part, first in zip(parts, firsts, strict=False)]
    none = np.arange(0)
    return Terms(
        *(np.concatenate([none, *side]) for side in (rows, [p.column for p in parts], [p.value for p in parts]))
    )


class Reader:
    """A reader of affine expressions, which assigns each variable its columns when it first meets it."""

    def __init__(self) -> None:
        self.variables: list[cp.Variable] = []
        self.columns: dict[int, slice] = {}
        self.size = 0
        self._known: dict[int, tuple[cp.Expression, Terms]] = {}

    def __call__(self, node: cp.Expression) -> Terms:
        """Return the terms of an expression, reading each shared subexpression only once."""
        if id(node) not in self._known:
            self._known[id(node)] = node, self._read(node)  # holding the node keeps its id from being reused
        return self._known[id(node)][1]

    def rows(self, node: cp.Expression) -> tuple[sp.csr_array, Array]:
        """Return the matrix and the constant of an expression, over the columns met so far."""
        terms = self(node)
        varies = terms.column != CONSTANT
        matrix = sp.csr_array((terms.value[varies], (terms.row[varies], terms.column[varies])), (node.size, self.size))
        matrix.eliminate_zeros()
        return matrix, np.bincount(terms.row[~varies], terms.value[~varies], node.size) + 0.0

    def _read(self, node: cp.Expression) -> Terms:
        entries, kind = np.arange(node.size), type(node).__name__
        if not node.size:
            return stacked([])
        if isinstance(node, cp.Variable):
            if node.id not in self.columns:
                self.variables.append(node)
                self.columns[node.id], self.size = slice(self.size, self.size + node.size), self.size + node.size
            return Terms(entries, entries + self.columns[node.id].start, np.ones(node.size))
        if node.is_constant():
            return Terms(entries, np.full(node.size, CONSTANT), flat(node.value)).scaled(1.0)
        if kind in MOVES:
            parts = stacked([self(argument) for argument in node.args], [argument.size for argument in node.args])
            return parts.mapped(moved_positions(node))
        if kind == "NegExpression":
            return self(node.args[0]).scaled(-1.0)
        if kind == "AddExpression":
            return stacked([self._broadcast(argument, node) for argument in node.args])
        if kind in ("multiply", "DivExpression"):
            variable, constant = sorted(node.args, key=lambda argument: argument.is_constant())
            factor = flat(constant.value)[broadcast_positions(constant, node)]
            return self._broadcast(variable, node).scaled(factor if kind == "multiply" else 1 / factor)
        if kind == "MulExpression" and node.args[0].is_constant() and node.args[1].ndim == 1:
            matrix = real(node.args[0].value)
            return self(node.args[1]).times(matrix.reshape(node.size, -1)) if node.args[1].size else stacked([])
        if kind == "Sum" and node.size == 1:
            terms = self(node.args[0])
            return terms._replace(row=0 * terms.row)
        return self._by_gradient(node)

    def _broadcast(self, argument: cp.Expression, node: cp.Expression) -> Terms:
        terms = self(argument)
        return terms if argument.size == node.size else terms.mapped(broadcast_positions(argument, node))

    def _by_gradient(self, node: cp.Expression) -> Terms:
        """Return the terms of an affine atom that has no rule of its own, from its value at zero and its gradient."""
        for item in node.args:
            self(item)  # refuses complex numbers before CVXPY differentiates through them
        stand_in = functools.partial(cp.Variable, name="stand-in")
        arguments = [
            item if item.is_constant() else stand_in(item.shape, value=np.zeros(item.shape)) for item in node.args
        ]
        copy = node.copy(arguments)
        gradients = copy.grad
        parts = [
            self(item).times(
                sp.coo_array(
                    gradients[proxy].reshape(item.size, -1) if np.ndim(gradients[proxy]) else [[gradients[proxy]]]
                ).T
            )
            for item, proxy in zip(node.args, arguments, strict=True)
            if proxy is not item
        ]
        return stacked([*parts, self(cp.Constant(copy.value))])
