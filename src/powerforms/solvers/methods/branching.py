"""Best-first branch and bound on Clarabel. It takes every cone, and each node's bound is a checked dual bound."""

import heapq
from collections.abc import Callable

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.runtime.clock import Clock
from powerforms.solvers import workspace
from powerforms.solvers.compilers.conic import Conic
from powerforms.solvers.program import Result
from powerforms.solvers.workspace import Workspace

Propagate = Callable[[Array, Array], tuple[Array, Array]]

_WHOLE = 1e-5
TOLERANCE = 1e-6
_LOOKAHEAD = 4  # candidates without a history that a node tries out before it branches


@attrs.frozen(order=True)
class Node:
    """A node of the branch-and-bound tree, ordered by its bound."""

    bound: float
    lower: Array = attrs.field(order=False, eq=False)  # of the integer columns
    upper: Array = attrs.field(order=False, eq=False)
    values: Array | None = attrs.field(default=None, order=False, eq=False)  # the relaxation's, once it is solved


@attrs.define
class Tree:
    """A search that can be paused, split between workers and joined again."""

    nodes: list[Node]  # a heap
    pseudocosts: Array  # [total or count, down or up, column]: what branching has added to the bound, per unit moved
    leaves: list[Node] = attrs.Factory(list)  # integer points: branching cannot raise their bound
    dropped: float = np.inf  # the least bound among the parts that were cut off
    solves: int = 0

    @classmethod
    def root(cls, conic: Conic) -> "Tree":
        """Return a tree whose only node is the model with its own integer bounds."""
        node = Node(-np.inf, np.ceil(conic.lower[conic.integers]), np.floor(conic.upper[conic.integers]))
        return cls([node], np.zeros((2, 2, len(conic.integers))))

    @property
    def bound(self) -> float:
        """The least bound among the open nodes, the leaves and the pruned parts."""
        return min(self.dropped, *(node.bound for node in (*self.nodes[:1], *self.leaves)), np.inf)

    def take(self, parts: int, each: int) -> list["Tree"]:
        """Remove the best nodes, and return them as up to `parts` trees of up to `each` nodes."""
        best = [heapq.heappop(self.nodes) for _ in range(min(parts * each, len(self.nodes)))]
        return [Tree(best[part::parts], self.pseudocosts.copy()) for part in range(min(parts, len(best)))]

    def join(self, parts: list["Tree"]) -> None:
        """Merge the nodes, pseudocosts and counts of trees from `take` back into this one."""
        self.pseudocosts = self.pseudocosts + sum(part.pseudocosts - self.pseudocosts for part in parts)
        for part in parts:
            for node in part.nodes:
                heapq.heappush(self.nodes, node)
            self.leaves += part.leaves
            self.dropped, self.solves = min(self.dropped, part.dropped), self.solves + part.solves


@attrs.define
class Brancher:
    """The branching on a tree. Nodes whose bound reaches `cutoff` are pruned."""

    workspace: Workspace
    tree: Tree
    clock: Clock
    cutoff: float = np.inf
    propagate: Propagate | None = None  # narrows bounds by what the caller knows of the integer points

    @property
    def conic(self) -> Conic:
        """The model that is branched on."""
        return self.workspace.conic

    def step(self) -> None:
        """Take the best node, and solve it or branch on it."""
        node = heapq.heappop(self.tree.nodes)
        if node.bound >= self.cutoff:
            children = [node]
        elif node.values is None:
            solved = self.solve(node.bound, node.lower, node.upper)
            children = [solved] if solved.values is not None or self.clock.expired else self._bisect(solved)
        else:
            children = self._branch(node)
        for child in children:
            if child.bound >= self.cutoff:
                self.tree.dropped = min(self.tree.dropped, child.bound)
            else:
                heapq.heappush(self.tree.nodes, child)

    def solve(self, bound: float, lower: Array, upper: Array) -> Node:
        """Solve the relaxation within these integer bounds, and return its node after reduced-cost fixing."""
        # The tree may be older than the model's bounds, and reduced costs refer to the bounds in force.
        lower = np.maximum(lower, self.conic.lower[self.conic.integers])
        upper = np.minimum(upper, self.conic.upper[self.conic.integers])
        if self.propagate:
            lower, upper = self.propagate(lower, upper)
        result = self.workspace.solve(self.conic.bounds_with(lower, upper), None, self.clock, enough=self.cutoff)
        self.tree.solves += 1
        bound = max(bound, rounded_bound(self.conic, result.bound))
        if result.x is None or result.reduced is None:
            return Node(bound, lower, upper)
        if result.bound < self.cutoff < np.inf:  # reduced-cost fixing
            reduced = result.reduced[self.conic.integers]
            steps = np.floor((self.cutoff - result.bound) / np.maximum(abs(reduced), 1e-300))
            narrowed = steps < upper - lower
            if narrowed.any():
                self.tree.dropped = min(self.tree.dropped, self.cutoff)
                lower, upper = (
                    np.where(narrowed & (reduced < 0), upper - steps, lower),
                    np.where(narrowed & (reduced > 0), lower + steps, upper),
                )
        return Node(bound, lower, upper, result.x[self.conic.integers].clip(lower, upper))

    def _branch(self, node: Node) -> list[Node]:
        """Branch by pseudocosts and return the children. Columns without a history get strong branching first."""
        assert node.values is not None
        moves = np.array([node.values - np.floor(node.values), np.ceil(node.values) - node.values])
        fractional = np.flatnonzero(moves.min(axis=0) > _WHOLE)
        if not len(fractional):
            if (node.lower < node.upper).any() and self.cutoff < np.inf:
                return self._bisect(node)
            self.tree.leaves.append(node)
            return []
        total, count = self.tree.pseudocosts
        mean = total.sum(axis=1, keepdims=True) / np.maximum(count.sum(axis=1, keepdims=True), 1) + 1e-12
        floor = 1e-7 * max(abs(node.bound), 1e-9)
        expected = np.maximum(np.where(count > 0, total / np.maximum(count, 1), mean) * moves, floor).prod(axis=0)
        order = fractional[np.argsort(-expected[fractional], kind="stable")]
        known = count[:, order].min(axis=0) > 0
        best, best_score = [node], -1.0
        for column in (*order[known][:1], *order[~known][:_LOOKAHEAD]):
            children = self._split(node, column, np.floor(node.values[column]))
            children = [self.solve(child.bound, child.lower, child.upper) for child in children]
            room = min(self.cutoff - node.bound, abs(node.bound) + 1)
            gains = np.minimum([child.bound - node.bound for child in children], room)
            total[:, column] += gains / np.maximum(moves[:, column], 0.02)
            count[:, column] += 1
            score = np.maximum(gains, floor).prod()
            if score > best_score:
                best, best_score = children, score
            if max(child.bound for child in children) >= self.cutoff:
                return children
            if self.clock.expired:
                break
        return best

    def _bisect(self, node: Node) -> list[Node]:
        """Branch without guidance from the relaxation."""
        free = np.flatnonzero(node.lower < node.upper)
        if node.bound >= self.cutoff:
            return [node]
        if not len(free):
            self.tree.leaves.append(node)
            return []
        return self._split(node, free[0], min(max(node.lower[free[0]], 0), node.upper[free[0]] - 1))

    @staticmethod
    def _split(node: Node, column: int, below: float) -> list[Node]:
        lower, upper = node.lower.copy(), node.upper.copy()
        upper[column], lower[column] = below, below + 1
        return [Node(node.bound, node.lower, upper), Node(node.bound, lower, node.upper)]


def rounded_bound(conic: Conic, bound: float) -> float:
    """Return the bound, rounded up if the objective is a whole number at every integer point."""
    return float(np.ceil(bound - 1e-6)) if conic.whole_objective else bound


def at_integers(conic: Conic, values: Array, seconds: float = np.inf) -> Result:
    """Return the best point with these integer values, where NaN leaves one free. Its bound holds for them alone."""
    bounds = conic.bounds_with(np.fmax(values.round(), -np.inf), np.fmin(values.round(), np.inf))
    return workspace.solve(conic, bounds, seconds=seconds)


def solve(conic: Conic, seconds: float, gap: float, start: Result) -> Result:
    """Solve an integer model to a relative `gap`. `start` is a known integer point, or an empty result."""
    clock, tree, best = Clock(seconds), Tree.root(conic), start
    brancher = Brancher(Workspace(conic, TOLERANCE), tree, clock)
    if start.unbounded:
        return start
    tried: set[bytes] = set()
    next_dive = 1
    while tree.nodes and not clock.expired:
        brancher.cutoff = best.value - max(gap * abs(best.value), 1e-9) if best.x is not None else np.inf
        top = tree.nodes[0]
        candidates = [leaf.lower if leaf.values is None else leaf.values for leaf in tree.leaves[-1:]]
        if top.values is not None and top.bound < brancher.cutoff:
            if abs(top.values - top.values.round()).max() <= _WHOLE:
                candidates.append(top.values)
            elif tree.solves >= next_dive:
                before = tree.solves
                candidates += _dive(brancher, top)
                next_dive = tree.solves + 6 * (tree.solves - before)
        fresh = [values for values in candidates if (values.round() + 0.0).tobytes() not in tried]
        for values in fresh:
            tried.add((values.round() + 0.0).tobytes())
            best = min(best, at_integers(conic, values, clock.left), key=lambda result: result.value)
        if not fresh:
            brancher.step()
    for at, leaf in enumerate(tree.leaves):
        if (leaf.lower == leaf.upper).all() and leaf.bound < brancher.cutoff and not clock.expired:
            accurate = at_integers(conic, leaf.lower, clock.left)  # the tree's own solves are too rough for this gap
            best = min(best, accurate, key=lambda result: result.value)
            tree.leaves[at] = attrs.evolve(leaf, bound=max(leaf.bound, accurate.bound))
        elif leaf.values is not None and leaf.bound < best.value and (leaf.values.round() + 0.0).tobytes() not in tried:
            best = min(best, at_integers(conic, leaf.values, clock.left), key=lambda result: result.value)
    return attrs.evolve(best, bound=min(tree.bound, best.value))


def _dive(brancher: Brancher, node: Node) -> list[Array]:
    """Dive for an integer point, and return a list with its values if one is found.

    Each step rounds up the quarter of the fractional columns that are nearest to their ceiling, and solves again.
    """
    while node.values is not None and node.bound < brancher.cutoff and not brancher.clock.expired:
        missing = np.ceil(node.values - _WHOLE) - node.values
        fractional = np.flatnonzero(missing > _WHOLE)
        if not len(fractional):
            return [node.values]
        chosen = fractional[np.argsort(missing[fractional])][: max(1, len(fractional) // 4)]
        chosen = chosen[: max(1, (missing[chosen] < 0.5).sum())]
        lower, upper = node.lower.copy(), node.upper.copy()
        lower[chosen], upper[chosen[0]] = np.ceil(node.values[chosen]), np.floor(node.values[chosen[0]])
        up = brancher.solve(node.bound, lower, node.upper)
        if up.values is None or up.bound >= brancher.cutoff or missing[chosen[0]] >= 0.5:
            up = min(up, brancher.solve(node.bound, node.lower, upper))
        node = up
    return []
