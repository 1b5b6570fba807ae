"""From what the engines found to a `Solution` that says no more than they have proven."""

from typing import Any

import attrs
import numpy as np

from powerforms.driver.secure import security_fields, security_notes
from powerforms.formulations.declarations import Grid
from powerforms.formulations.model import Model
from powerforms.modelling.recipe import Recipe
from powerforms.modelling.values import Values
from powerforms.results.solution import Solution, Status, relative_gap
from powerforms.results.tables import actions_of, moves_of, tables_of
from powerforms.runtime.clock import Clock, interrupted
from powerforms.search.job import Search
from powerforms.security.outages import Dependants, bridges_in

OUT_OF_TIME = "The time limit ran out before a feasible point was found."
UNBOUNDED = "The problem seems to be unbounded: its objective falls without end. Give the dispatch finite limits."


@attrs.frozen(eq=False, kw_only=True)
class Findings:
    values: Values | None = None
    bound: float = -np.inf  # the dual side of the model that was solved
    restricted: bool = False  # the bound rests on the model's heuristic restrictions
    gap: float = 0.0  # within which the point counts as optimal
    as_given: float | None = None  # the objective of the grid as given, where the model does not allow that topology
    worths: dict[int, float] = attrs.Factory(dict)  # of the actions, by branch
    notes: list[str] = attrs.Factory(list)
    fields: dict[str, Any] = attrs.Factory(dict)

    @classmethod
    def of_search(cls, search: Search, clock: Clock, notes: list[str], history: list, **more: Any) -> "Findings":
        first = search.first
        if search.best is None and more.get("bound") != np.inf:
            notes = [*notes, *_why_no_plan(search, clock)]
        given = search.as_given.value if search.as_given and first else None
        return cls(
            values=search.best.values if search.best else None,
            worths=search.worths,
            notes=notes,
            fields={"history": history, "all_closed": given},
            **more,
        )


def solution_of(recipe: Recipe, model: Model, found: Findings, clock: Clock) -> Solution:
    problem, declared, values, bound = recipe.problem, model.declared, found.values, found.bound
    notes, fields = [*standing_notes(recipe, model), *found.notes], dict(found.fields)
    within_gap = values is not None and relative_gap(values.objective, bound) <= found.gap
    if problem.bounds is not None and bound > problem.bounds.cutoff:
        bound = problem.bounds.cutoff
        notes.append("No plan is cheaper than the cutoff of the bounds.")
    restriction = " and ".join(declared.restrictions) if found.restricted else ""
    approximate = declared.formulation.kind == "approximation"
    if bound == np.inf and (approximate or restriction):
        notes.append("This model is infeasible, which proves nothing about the AC problem as it was posed.")
    elif restriction and bound > -np.inf and not approximate:
        notes.append(f"The bound holds only with {restriction}.")
    status: Status = "optimal" if within_gap else "feasible" if values else "unknown"
    if bound == np.inf and not approximate and not restriction:
        status = "infeasible"
    elif interrupted.is_set() and not within_gap:
        status = "interrupted"
    if np.isfinite(bound) and not approximate:
        fields["restricted_bound" if restriction else "lower_bound"] = float(bound)
    if not _starts_as_given(model) or fields.get("all_closed") is None:
        fields["all_closed"] = found.as_given
    return Solution(
        case=problem.network.name,
        problem=type(problem).__name__,
        formulation=type(declared.formulation).__name__,
        status=status,
        **security_fields(recipe, model, values),
        radial=declared.is_radial,
        **(_described(model, values, found.worths) if values else {}),
        **fields,
        notes=notes,
        seconds=clock.elapsed,
    )


def _starts_as_given(model: Model) -> bool:
    if (grid := model.declared.switched) is None:
        return True
    given = grid.posed.closed_as_given
    return bool(
        (model.domain(grid.model.z).start == given).all() and all(shape.holds(given) for shape in model.declared.shapes)
    )


def standing_notes(recipe: Recipe, model: Model) -> list[str]:
    """What was assumed in reading and in posing the problem, whatever came of it."""
    declared, network = model.declared, model.declared.grids[0].posed
    notes = [*network.notes, *security_notes(recipe, model)]
    if declared.switched and (spare := {*network.given.out_of_service} - network.given.open) and not network.given.open:
        notes.append(f"Left {len(spare)} branches out of service, as they are; --closable lets a plan close them.")
    if unbuilt := network.given.construction_cost.keys() - network.given.open:
        notes.append(f"Left out {len(unbuilt)} candidates of the table ne_branch.")
    return notes


def _why_no_plan(search: Search, clock: Clock) -> list[str]:
    first = search.first
    if interrupted.is_set():
        return []
    if first is None or first.timed_out:
        return [OUT_OF_TIME] if first or clock.expired else []
    if first.unbounded:
        return [UNBOUNDED]
    notes = ["The local solver found no feasible point, which does not prove that there is none."]
    if first.faults:
        found = ", ".join(f"{kind} by {value:.3g}" for kind, value in first.faults.items())
        notes.append(f"The point that it took for one fails the AC check: it violates {found}.")
    return notes + [OUT_OF_TIME] * (clock.expired and first.free_integers > 0)


def _described(model: Model, values: Values, worths: dict[int, float]) -> dict[str, Any]:
    declared = model.declared
    states = {
        grid.name: tables_of(grid.posed, *attrs.astuple(values.grids[grid.name], recurse=False))
        for grid in declared.posed_grids
    }
    main = declared.switched or declared.grids[0]
    variables = {name: values.variables[name] for name in model.variables if name in values.variables}
    ours = [("variables", name) for name in variables.keys() - declared.users_variables]
    ours += [("duals", name) for name in values.duals.keys() - declared.users_groups]
    return {
        "objective": values.objective,
        "ac_feasible": values.verified,
        **attrs.asdict(states[main.name], recurse=False),
        **_switching(main, values, worths),
        "redispatch": moves_of(main.posed, values.grids[main.name].point),
        "states": {name: tables for name, tables in states.items() if name},
        "variables": variables,
        "duals": values.duals,
        "unsaved": frozenset(ours),
        **{field: make(variables) for field, make in declared.reports.items()},
    }


def _switching(grid: Grid, values: Values, worths: dict[int, float]) -> dict[str, Any]:
    network, closed = grid.posed, values.grids[grid.name].point.closed
    ids, given = network.branches.id, network.closed_as_given
    if (closed == given).all():
        return {}
    dependants = Dependants(network, closed)
    new = dependants.bridges & given & ~bridges_in(network, given)
    exposed = network.base_mva * network.buses.load.real.clip(min=0) @ dependants.behind_any(new)
    return {
        "open_branches": ids[given & ~closed].tolist(),
        "closed_branches": ids[closed & ~given].tolist(),
        "actions": actions_of(network, closed, worths),
        "new_bridges": ids[new].tolist(),
        "exposed_mw": float(exposed),
    }
