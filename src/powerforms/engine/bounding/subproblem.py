"""A part of the problem, and the solves that bound it from below."""

import copy

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.bounding.narrowing import widest_bounds
from powerforms.engine.bounding.priorities import TighteningQueue
from powerforms.engine.bounding.prober import Columns, Prober
from powerforms.engine.bounding.settings import BOUND
from powerforms.formulations.base import ACTIVE_BALANCE, REACTIVE_BALANCE
from powerforms.model.bounds import Bounds
from powerforms.model.values import Guess, read_values
from powerforms.runtime.clock import Clock
from powerforms.runtime.shipping import Shared
from powerforms.security.requirement import Requirement
from powerforms.solvers.compilers.conic import Conic
from powerforms.solvers.methods.branching import Brancher, Tree, rounded_bound
from powerforms.solvers.program import Result


@attrs.frozen(eq=False)
class RootSolve:
    """The solve of a subproblem's continuous relaxation."""

    bound: float
    seconds: float  # The duration of one solve.
    whole_objective: bool  # Whether the objective takes integer values only.
    columns: int
    tree: Tree  # A tree with one node, which is not solved yet.
    own: dict[str, slice]  # The positions of the problem's own integer variables among the integer columns.
    status: Array  # For each branch, the position of its status among the integer columns, or -1.
    guess: Guess | None = None  # The relaxed solution.
    integers: Array | None = None  # The values of the integer columns in that solution.
    error: Array | None = None  # For each branch, the relaxation error weighted by the duals.

    @property
    def has_choices(self) -> bool:
        """Whether any of the problem's own integer variables is still free."""
        node = self.tree.nodes[0]
        return any((node.lower < node.upper)[span].any() for span in self.own.values())

    def named(self, integers: Array) -> dict[str, Array]:
        """Return the values of the problem's own integer variables by name, given those of all integer columns."""
        return {name: integers[span] for name, span in self.own.items()}


@attrs.define(eq=False)
class Subproblem:
    """A part of the feasible set.

    `bound` holds for every point within `bounds` that costs no more than their cutoff.
    """

    bounds: Bounds
    bound: float
    strong: bool = False  # Whether it uses the semidefinite relaxation.
    outages: tuple[int, ...] = ()  # The contingencies that have a state in its model.
    root: RootSolve = attrs.field(init=False)  # The latest root solve.
    queue: TighteningQueue | None = None
    pseudocosts: Array | None = None  # These are kept from one tree to the next.

    def new_tree(self) -> Tree:
        """Return a new tree, in which each pseudocost of the earlier trees counts as one observation."""
        tree, known = self.root.tree, self.pseudocosts
        return Tree(list(tree.nodes), tree.pseudocosts if known is None else known / np.maximum(known[1], 1))

    def halves(self) -> list["Subproblem"]:
        """Bisect one range, and return the two subproblems.

        The range is the angle of the branch with the largest error, or the voltage at one of its ends if that is wider.
        """
        assert self.root.error is not None
        bounds = self.bounds
        at = int(np.argmax(self.root.error * ~bounds.opened))
        branches = bounds.network.branches
        widths = bounds.vm_max - bounds.vm_min
        bus = max(branches.from_bus[at], branches.to_bus[at], key=lambda end: widths[end])
        name, index = ("angle", at) if bounds.angle_max[at] - bounds.angle_min[at] > widths[bus] else ("vm", bus)
        low, high = getattr(bounds, f"{name}_min").copy(), getattr(bounds, f"{name}_max").copy()
        low[index] = high[index] = (low[index] + high[index]) / 2
        limits = {f"{name}_min": low}, {f"{name}_max": high}
        return [Subproblem(attrs.evolve(bounds, **half), self.bound, self.strong, self.outages) for half in limits]


def solve_root(source: Shared, clock: Clock) -> RootSolve:
    """Solve a subproblem's continuous relaxation in a worker, and collect what the later phases need from it."""
    prober: Prober = source.get()
    conic, model = prober.conic, prober.model
    begun = clock.elapsed
    result = prober.optimum(clock)
    own = {
        name: prober.place[variable.id]
        for name, variable in model.keyed_variables().items()
        if variable.id in prober.place and variable.id not in model.declared.of_formulation
    }
    place = np.full(len(conic.c), -1)
    place[conic.integers] = np.arange(len(conic.integers))
    status = [place[state.z] if len(state.z) else np.full(state.state.z.size, -1) for state in prober.states]
    bound = rounded_bound(conic, result.bound)
    root = RootSolve(
        bound, clock.elapsed - begun, conic.whole_objective, len(conic.c), Tree.root(conic), own, np.concatenate(status)
    )
    if result.x is None or result.duals is None:
        return root
    guess = read_values(model, conic, attrs.evolve(result, duals=None)).as_guess()
    known = all(state.pairs is not None and hasattr(state.state, "pair_products") for state in prober.states)
    error = np.concatenate([_error(state, conic, result) for state in prober.states]) if known else np.zeros(0)
    return attrs.evolve(root, guess=guess, integers=result.x[conic.integers], error=error if len(error) else None)


def first_bound(source: Shared, cutoff: float, clock: Clock) -> float:
    """Return a valid bound from a low-accuracy solve, which stops early once it reaches the cutoff."""
    workspace = source.get().workspace
    precision = BOUND.rough_precision * abs(cutoff) if cutoff < np.inf else 0
    result = workspace.solve(None, None, clock, precision=precision, enough=cutoff)
    return rounded_bound(workspace.conic, result.bound)


def grow(source: Shared, tree: Tree, cutoff: float, seconds: float, clock: Clock) -> Tree:
    """Branch for about `seconds` on a copy of the tree, so that a failure leaves the caller's intact. Return it."""
    tree = copy.deepcopy(tree)
    prober: Prober = source.get()
    brancher = Brancher(prober.workspace, tree, clock, cutoff, prober.propagate)
    pause = Clock(seconds)
    while tree.nodes and not clock.expired and not pause.expired:
        brancher.step()
    return tree


def bounds_for_all_states(source: Shared) -> Bounds:
    """Return the subproblem's bounds, extended to any states that have been added to its model."""
    prober: Prober = source.get()
    return widest_bounds(prober.spec.problem, prober.model, np.inf)


def violated_outages(source: Shared, guess: Guess) -> list[int]:
    """Return the contingencies that are violated at a relaxed solution's setpoints, with its topology if allowed."""
    prober: Prober = source.get()
    return Requirement(prober.model, prober.spec.baseline).violated(guess.points)


def _error(columns: Columns, conic: Conic, result: Result) -> Array:
    """Return the relaxation error of each branch, weighted by the duals.

    A voltage product whose magnitude is too small absorbs power that no real branch does. One whose angle is wrong acts
    as a phase shifter. Each error matters to the extent that the prices at the branch's ends reward it.
    """
    assert result.x is not None and result.duals is not None
    state, pairs, branches = columns.state, columns.state.pairs, columns.state.network.branches
    if not len(pairs):
        return np.zeros(0)
    products = state.pair_products
    status = np.maximum(columns.pair_status(result.x), 1e-6)
    product = products.real.value + 1j * products.imag.value
    magnitude = np.sqrt(abs(products.w_from.value * products.w_to.value))
    angle = state.angle.value / status if hasattr(state, "angle") and not len(conic.cones.psd) else np.angle(product)
    magnitude_error = (magnitude - abs(product))[pairs.of_branch]
    angle_error = (magnitude * abs(np.angle(product * np.exp(-1j * angle))))[pairs.of_branch]
    active, reactive = (
        result.duals[conic.rows[state.constraints[name][0].id]] for name in (ACTIVE_BALANCE, REACTIVE_BALANCE)
    )
    price = active + 1j * reactive
    near, far = price[branches.from_bus] * branches.y_ft, price[branches.to_bus] * branches.y_tf
    floor = 1e-4 * abs(price).mean() * abs(branches.y_ft)
    return magnitude_error * (abs((near + far).real) + floor) + angle_error * (abs((near - far).imag) + floor)
