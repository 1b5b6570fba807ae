"""What a result must say about a user's own hooks and status variables, where an engine does not follow them."""

import copy
from collections.abc import Callable

import cvxpy as cp

from powerforms import compat
from powerforms.basics.notes import Note
from powerforms.formulations.base import Formulation
from powerforms.model.declarations import Declarations, Topology
from powerforms.model.model import Model
from powerforms.network.shapes import Connected


def has_own(formulation: Formulation, hook: str) -> bool:
    """Return whether a class from outside this package overrides the hook."""
    return compat.overrides(formulation, hook)


def with_cost(formulation: Formulation, cost: Callable[[Model], cp.Expression]) -> Formulation:
    """Return a copy of the formulation with another cost hook."""
    priced = copy.copy(formulation)
    object.__setattr__(priced, "cost", cost)
    return priced


def free_cost(model: Model) -> cp.Expression:
    """Return a cost that may take any value, which relaxes every cost hook."""
    if "free cost" not in model.variables:
        model.variable("free cost", 1)
    return cp.sum(model.variables["free cost"])


def ignored_hooks(formulation: Formulation) -> list[str]:
    """Return a note if the formulation overrides a hook that no engine will call."""
    if formulation.kind != "exact" or not has_own(formulation, "separate"):
        return []
    return [
        Note(
            f"The hook {type(formulation).__name__}.separate has no effect, as only convex models are solved with "
            "cuts. Add those constraints in constraint_voltage instead.",
            "no_effect",
        )
    ]


def connectivity_notes(declared: Declarations) -> list[str]:
    """Return a note on the rule against islands, where a user's problem or formulation may not expect it."""
    topologies = [topology for topology in declared.topologies if not topology.is_radial]
    if not topologies:
        return []
    formulation = declared.formulation
    if has_own(formulation, "constraint_connected"):
        hook = f"{type(formulation).__name__}.constraint_connected"
        if formulation.kind == "exact":
            return [f"The AC search visits connected topologies only, whatever {hook} allows: no plan has an island."]
        return [f"A branch whose opening alone would leave an island stays closed, whatever {hook} allows."]
    usual = {status.variable.id for status in declared.statuses if status.choices is not None}  # of `branch_status`
    if all(topology.status.id in usual and _can_be_connected(topology) for topology in topologies):
        return []
    return [
        "A variable branch status is held connected. Topologies with an island are not searched, and neither the "
        "bound nor a proof of infeasibility covers them. To study one, pass it as a constant z."
    ]


def _can_be_connected(topology: Topology) -> bool:
    """Return whether the branches that the problem leaves usable connect the grid."""
    return Connected(topology.network).holds(topology.grids[0].upper > 0.5)
