"""What a security level asks of a model before any flow is solved."""

from powerforms.basics.notes import Note
from powerforms.errors import InputError, some
from powerforms.formulations.setpoints import prefer_given_setpoints
from powerforms.levers.injections import injection_levers
from powerforms.limits.base import name_of
from powerforms.model.model import Model
from powerforms.network.given import Id
from powerforms.security.meshed import Meshed
from powerforms.security.scope import Scope


def secure_topologies(model: Model) -> None:
    """Give each topology the shape in which no outage splits it."""
    declared, security = model.declared, model.declared.security
    if declared.formulation.kind == "exact":
        prefer_given_setpoints(model)
    if security.violation_cost is not None and security.level != "best-effort":
        raise InputError(f"violation_cost applies to the security level 'best-effort', not to {security.level!r}")
    if security.corrective_actions and declared.is_radial:
        raise InputError("corrective_actions do not apply to a radial grid")
    if security.corrective_actions and declared.formulation.kind == "approximation":
        raise InputError(
            f"{type(declared.formulation).__name__} has no state for a remedy that switches: leave out "
            "corrective_actions, or use an AC formulation or a relaxation"
        )
    if not security.limits_flows:
        declared.notes += _notes_on_unused_limits(model)
    if security.level == "none":
        return
    scopes = {grid.name: Scope.of(grid) for grid in declared.posed_grids}  # a bad list of outages is refused here
    if security.limits_flows:
        declared.notes += _notes_on_partly_lost_levers(model, scopes)
    convex = declared.formulation.kind != "exact"
    for topology in declared.topologies:
        outages = list(dict.fromkeys(outage for grid in topology.grids for outage in scopes[grid.name].outages))
        if not any(outage.opened for outage in outages):
            continue
        if len(topology.network.ties[0]):
            raise InputError(
                f"some closable branches join islands, so the security level {security.level!r} does not apply"
            )
        topology.shapes.append(meshed := Meshed(topology.network, outages))
        if convex and len((cuts := meshed.small_cuts())[1]):
            model.add("meshed", cuts[0] @ topology.status >= cuts[1])
    if convex and security.level == "best-effort":  # so that an objective that counts things is no longer whole
        model.objective += model.variable("violation elsewhere", 1, 0, 1)[0]


def _notes_on_partly_lost_levers(model: Model, scopes: dict[str, Scope]) -> list[Note]:
    """Name the levers that go on injecting at some buses after an outage has taken another of their buses away."""
    outages_by_lever: dict[str, dict[Id, None]] = {}
    for grid in model.declared.posed_grids:
        for lever in injection_levers(grid.levers):
            for outage in scopes[grid.name].outages:
                if outage.buses and lever.is_partly_lost(outage):
                    outages_by_lever.setdefault(lever.name, {})[outage.id] = None
    return [
        Note(
            f"The lever {name} loses one of its buses in these outages, and goes on injecting at its other buses: "
            f"{some(outages)}. A link would trip at both ends, and that case was not checked. To secure it, state the "
            "link as a DC line of the grid."
        )
        for name, outages in outages_by_lever.items()
    ]


def _notes_on_unused_limits(model: Model) -> list[Note]:
    """Name the limits that have values after an outage, at a level that limits nothing there."""
    names = [
        name_of(limit)
        for limit in model.declared.limits
        if limit.lower_after_outage is not None or limit.upper_after_outage is not None
    ]
    if not names:
        return []
    level = model.declared.security.level
    text = f"The security level {level!r} does not enforce these limits' values after an outage: {some(names)}."
    return [Note(text, "no_effect")]
