"""The choice of the relaxations with which `certify` bounds a problem."""

import functools

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.basics.notes import Note
from powerforms.engine.bounding.narrowing import widest_bounds
from powerforms.engine.bounding.settings import BOUND
from powerforms.engine.heuristics.switching import Switching
from powerforms.errors import InputError, one_line
from powerforms.formulations.arctangent import Arctangent, ArctangentSDP
from powerforms.formulations.base import Formulation
from powerforms.formulations.own_hooks import free_cost, has_own, with_cost
from powerforms.formulations.qc_mccormick import QCRecursiveMcCormick
from powerforms.formulations.radial import RadialBranchFlow
from powerforms.formulations.sdp import SDP
from powerforms.model.bounds import Bounds
from powerforms.model.model import Model
from powerforms.network import graph
from powerforms.reductions.spec import ModelSpec
from powerforms.solvers.compilers.compile_conic import compile_conic

_COMMON = ("pg", "qg", "w", "p_from", "q_from", "p_to", "q_to")  # the quantities that every relaxation has

Region = tuple[Array, int]  # Groups of the status vector, and the maximum number of actions among them.


@attrs.frozen(eq=False)
class FewActions:
    """The topologies of a model that allows only a few actions in all."""

    switching: Switching
    # For each branch of all states, the index of its status in the status vector, or -1 if that is constant.
    position: Array

    @classmethod
    def of(cls, model: Model) -> "FewActions | None":
        """Describe the model's topologies, or return None unless it limits the actions to a few."""
        if (switching := Switching.of(model)) is None or not 0 < switching.most_actions <= BOUND.few_actions:
            return None
        positions = {name: np.r_[part.branches] for part in switching.parts for name in part.states}
        grids = model.declared.grids
        if any(grid.name not in positions and (grid.lower < grid.upper).any() for grid in grids):
            return None  # A status varies, but is not an integer variable.
        return cls(
            switching, np.concatenate([positions.get(grid.name, np.full(len(grid.lower), -1)) for grid in grids])
        )

    def free_groups(self, bounds: Bounds) -> Array:
        """Return the switching groups whose status the bounds have not fixed."""
        return np.unique(self.switching.group[self.position[~bounds.closed & ~bounds.opened]])

    def moved(self, status: Array) -> Array:
        """Return how far each entry of the status vector is from its start, given the status of every branch."""
        moved = np.zeros(len(self.switching.start))
        varies = self.position >= 0
        moved[self.position[varies]] = abs(status - self.switching.start[self.position])[varies]
        return moved

    def without_actions(self, bounds: Bounds, groups: Array) -> Bounds:
        """Return the bounds with those of the `groups` that are still free fixed at their initial status."""
        start = self.switching.start[self.position]
        settled = ~bounds.closed & ~bounds.opened & np.isin(self.switching.group[self.position], groups)
        return attrs.evolve(bounds, closed=bounds.closed | settled & start, opened=bounds.opened | settled & ~start)


@attrs.frozen(eq=False)
class Relaxation:
    """The relaxations that bound a problem, and its widest bounds. The spec has no heuristic restrictions."""

    spec: ModelSpec
    widest: Bounds
    light: Formulation
    strong: Formulation | None  # Used when the light relaxation stalls.
    secure: bool = False  # Whether the problem has post-contingency limits.
    exact_at_leaves: bool = False  # Whether it is exact once the integers are fixed, so that branching suffices.
    few_actions: FewActions | None = None

    @functools.cached_property
    def clique_cost(self) -> float:
        """The approximate cost that the semidefinite blocks add to a solve, as a multiple of a light solve.

        A clique of k buses gives a dense block of order k², whose factorisation takes the cube of that.
        """
        branches = self.widest.network.branches
        _, _, count = self.widest.parts[0]
        cliques = graph.chordal_cliques(branches.from_bus[:count], branches.to_bus[:count])
        return sum(len(clique) ** 6 for clique in cliques) / (BOUND.light_work * max(count, 1))


class _McCormickSDP(QCRecursiveMcCormick, SDP):
    pass


def relaxation_for(spec: ModelSpec, model: Model, chosen: Formulation | None = None) -> Relaxation:
    """Choose the relaxations for a problem, unless the user has `chosen` one.

    `model` is the model of `spec` in an exact formulation.
    """
    free = spec.unrestricted(model)
    notes = model.declared.notes
    model = model if free is spec else free.build()
    light, strong = (chosen, None) if chosen else usual_relaxations(model)
    light = priced_as_posed(light, free, notes)
    if strong is not None and has_own(free.problem.formulation, "cost"):
        strong = with_cost(strong, light.cost)
    return Relaxation(
        free,
        widest_bounds(free.problem, model, np.inf),
        light,
        strong,
        model.declared.security.limits_flows,
        isinstance(light, RadialBranchFlow) and not model.declared.taps,
        FewActions.of(model),
    )


def priced_as_posed(relaxation: Formulation, spec: ModelSpec, notes: list[str]) -> Formulation:
    """Return the relaxation with the cost that the spec's exact formulation states, adding to `notes` if it cannot.

    With the grid's own costs in place of a user's hook, the bound would belong to another problem.
    """
    exact = spec.problem.formulation
    if has_own(relaxation, "cost"):
        notes.append(
            f"{type(relaxation).__name__}.cost prices the bound but not the plan. The bound holds only if that cost "
            "never exceeds the plan's."
        )
        return relaxation
    if not has_own(exact, "cost"):
        return relaxation
    priced = with_cost(relaxation, exact.cost)
    try:
        compile_conic(spec.varied(formulation=priced).build())
    except (InputError, KeyError) as error:
        hook = f"{type(exact).__name__}.cost"
        notes.append(
            Note(
                f"No bound on the cost can be proven, as a relaxation cannot state {hook}: {one_line(error)}",
                "no_bound",
            )
        )
        return with_cost(relaxation, free_cost)
    return priced


def usual_relaxations(model: Model) -> tuple[Formulation, Formulation | None]:
    """Return the lightest relaxation that has every quantity that the problem uses, and its strong form if any."""
    declared = model.declared
    used = _voltages_used(model)
    radial = [grid for topology in declared.topologies if topology.is_radial for grid in topology.grids]
    if "vm" in used:
        return QCRecursiveMcCormick(), _McCormickSDP()
    if "va" not in used and len(radial) == len(declared.grids):
        return RadialBranchFlow(), None
    return Arctangent(), ArctangentSDP()


def _voltages_used(model: Model) -> set[str]:
    """Return which of `vm` and `va` the problem's objective, injections and constraints use, other than through `w`."""
    states = [vars(grid.model) for grid in model.declared.grids]
    names = {id(state[name]): name for state in states for name in (*_COMMON, "vm", "va") if name in state}
    waiting = [model.objective, *model.declared.own_constraints]
    waiting += [state.get(name) for state in states for name in ("p_extra", "q_extra")]
    seen: set[int] = set()
    while waiting:
        if isinstance(item := waiting.pop(), cp.Expression | cp.Constraint) and id(item) not in seen:
            seen.add(id(item))
            if id(item) not in names:
                waiting += item.args
    return {names[key] for key in seen & names.keys()} - set(_COMMON)
