"""Break the symmetry of identical parallel circuits, which would give every plan an equivalent twin."""

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.model.model import Model
from powerforms.reductions.base import Kind, Reduction
from powerforms.solvers.compilers.affine import Reader


class OrderedCircuits(Reduction):
    """Of two identical parallel circuits, let the later one open first."""

    kind = Kind.EQUIVALENT

    def modify(self, model: Model) -> None:
        """Add z_first ≥ z_second for each such pair."""
        first, second = twins(model)
        if len(first):
            z = model.declared.topologies[0].status
            model.add("symmetry", z[first] >= z[second])


def twins(model: Model) -> tuple[Array, Array]:
    """Return the pairs of branches that neither the data nor the problem's own terms distinguish, as two arrays.

    Call it before the model is settled, so that the answer does not depend on tightened limits.
    """
    declared = model.declared
    none = np.arange(0), np.arange(0)
    grid, security = declared.grids[0], declared.security
    if not declared.topologies or len(declared.grids) > 1 or security.limits_flows or security.outages is not None:
        return none
    if grid.levers:  # they add their own terms only when the model is settled
        return none
    state, z = grid.model, grid.model.z
    columns = attrs.asdict(grid.posed.branches, filter=lambda field, _: field.name not in ("id", "origin")).values()
    domain = model.domain(z)
    traits = (
        np.array([*columns, domain.lower, domain.upper, grid.posed.closed_as_given, *grid.posed.idle])
        .T.copy()
        .view(float)
    )
    kind = np.unique(traits, axis=0, return_inverse=True)[1]
    order = np.argsort(kind, kind="stable")
    same = np.flatnonzero(np.diff(kind[order]) == 0)
    first, second = order[same], order[same + 1]
    if not len(first):
        return none

    per_bus = [state.variables[name] for name in ("pg", "qg", "w", "vm", "va") if name in state.variables]
    per_branch = declared.of_formulation - {variable.id for variable in per_bus}
    extras = [item for item in (state.p_extra, state.q_extra) if isinstance(item, cp.Expression)]
    read = Reader()
    read(z)
    for term in [model.objective, *extras, *(side for row in declared.own_constraints for side in row.args)]:
        held = {variable.id for variable in term.variables()}
        if held & per_branch or (z.id in held and not term.is_affine()):
            return none
        if z.id in held:
            matrix = read.rows(term)[0].tocsc()
            alike = abs(matrix[:, first] - matrix[:, second]).sum(axis=0) == 0
            first, second = first[alike], second[alike]
    return first, second
