"""A part of the problem, and the solves that bound it from below."""

import copy

import attrs
import numpy as np

from powerforms.arrays import Array
from powerforms.bounds.prober import Prober
from powerforms.clock import Clock
from powerforms.formulations.base import ACTIVE_BALANCE, REACTIVE_BALANCE
from powerforms.modelling.bounds import Bounds
from powerforms.parallel import Shared
from powerforms.solvers.branching import Brancher, Tree, rounded_bound


@attrs.frozen(eq=False)
class Survey:
    """The continuous relaxation of a region."""

    bound: float
    seconds: float  # of one solve
    whole: bool  # the objective takes whole values only
    root: Tree
    status_columns: Array  # which of the integer columns are the branches' status
    integers: Array | None = None  # the values of the integer columns
    error: Array | None = None  # per branch: what the relaxed point gains there by not being an AC one


@attrs.define(eq=False)
class Region:
    """`bound` holds for every point within `bounds` that costs no more than their cutoff."""

    bounds: Bounds
    bound: float
    strong: bool = False  # uses the semidefinite relaxation
    survey: Survey = attrs.field(init=False)  # the latest one
    gains: Array | None = None  # pseudocosts, which outlive a tree


def survey(source: Shared, clock: Clock) -> Survey:
    prober: Prober = source.get()
    conic, pairs, branches = prober.conic, prober.model.pairs, prober.model.network.branches
    begun = clock.elapsed
    result = prober.workspace.solve(None, None, clock)
    own = np.isin(conic.integers, prober.columns("z"))
    found = Survey(
        rounded_bound(conic, result.bound), clock.elapsed - begun, conic.whole_objective, Tree.root(conic), own
    )
    if result.x is None or result.duals is None:
        return found
    prober.model.assign(conic.columns, result.x)
    if not len(pairs):
        return found
    products, status = prober.model.pair_products, np.maximum(prober.pair_status(result.x), 1e-6)
    product = products.real.value + 1j * products.imag.value
    magnitude = np.sqrt(abs(products.w_from.value * products.w_to.value))
    angle = prober.model.angle.value / status
    # A product that is too short absorbs power that no branch does. One that points elsewhere is a phase shifter.
    # Each matters as far as the prices at the branch's ends reward it.
    short = (magnitude - abs(product))[pairs.of_branch]
    turned = (magnitude * abs(np.angle(product * np.exp(-1j * angle))))[pairs.of_branch]
    active, reactive = (
        result.duals[conic.rows[prober.model.constraints[name][0].id]] for name in (ACTIVE_BALANCE, REACTIVE_BALANCE)
    )
    price = active + 1j * reactive
    near, far = price[branches.from_bus] * branches.y_ft, price[branches.to_bus] * branches.y_tf
    floor = 1e-4 * abs(price).mean() * abs(branches.y_ft)
    error = short * (abs((near + far).real) + floor) + turned * (abs((near - far).imag) + floor)
    return attrs.evolve(found, integers=result.x[conic.integers], error=error)


def grow(source: Shared, tree: Tree, cutoff: float, seconds: float, clock: Clock) -> Tree:
    """Branch for about `seconds`, on a copy: if this fails midway, the caller's tree must still be whole."""
    tree = copy.deepcopy(tree)
    prober: Prober = source.get()
    brancher, pause = Brancher(prober.workspace, tree, clock, cutoff, prober.propagate), Clock(seconds)
    while tree.nodes and not clock.expired and not pause.expired:
        brancher.step()
    return tree
