"""Turn what the engines found into a `Solution` that claims no more than they have proven."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import reduce_by
from powerforms.basics.notes import Note, with_code
from powerforms.building.authorship import posed_as
from powerforms.building.build import options_of
from powerforms.engine.bounding.copper_plate import copper_plate_bound
from powerforms.engine.bounding.plan_check import CheckedBound
from powerforms.engine.heuristics.job import FirstSolve
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.secure import security_fields, security_notes
from powerforms.engine.skipped_outages import skipped_outage_notes
from powerforms.engine.verify import VerifiedPlan
from powerforms.errors import some
from powerforms.levers.in_model import lever_rows
from powerforms.levers.injections import injection_levers
from powerforms.levers.tap_equations import tap_notes
from powerforms.limits.record import limit_fields
from powerforms.model.declarations import Grid
from powerforms.model.model import Model
from powerforms.model.values import GridValues, Values
from powerforms.network import graph
from powerforms.network.actions import Action, switching_to
from powerforms.network.caveats import Topic, notes_on
from powerforms.network.choices import fused_couplers
from powerforms.network.stations import Stations
from powerforms.powerflow.connection import Dependants
from powerforms.reductions.carry_back import Bound, carry_back
from powerforms.reductions.spec import ModelSpec
from powerforms.results.actions import table_of_actions
from powerforms.results.columns import as_rows, from_rows
from powerforms.results.names import with_names
from powerforms.results.options import recorded
from powerforms.results.solution import Solution, StateTables, Status, relative_gap
from powerforms.results.tables import injections_of, moves_of, tables_of
from powerforms.results.taps import tables_of_setting
from powerforms.results.wording import counted
from powerforms.runtime.clock import Clock, interrupted, limit_name

UNSETTLED: str = Note(
    "The secure dispatch was stopped before it had settled. More time may lower its cost, and its nodal prices do "
    "not hold.",
    "unsettled",
)
UNBOUNDED: str = Note(
    "The problem seems to be unbounded: its objective falls without end. Give the dispatch finite limits.", "unbounded"
)


@attrs.frozen(eq=False, kw_only=True)
class Findings:
    """What a solve has found and proven, before it is put in the ids and units of the source."""

    values: Values | None = None
    bound: Bound = attrs.Factory(Bound)  # The bound on the posed AC problem.
    model_bound: float = -np.inf  # The bound on the convex model that was solved, whatever that model represents.
    is_certified: bool = False  # Whether a relaxation was solved alongside the AC model.
    gap: float = 0.0  # The point counts as optimal within this gap.
    as_given: float | None = None  # The objective of the grid as given, where the model does not allow that topology.
    ac_plan: VerifiedPlan | None = None  # A verified plan that is known in addition to the solution of a convex model.
    # The worth of each action, by its position in the status vector of all topologies.
    worths: dict[int, float] = attrs.Factory(dict)
    notes: list[str] = attrs.Factory(list)
    fields: dict[str, Any] = attrs.Factory(dict)  # Further fields of the `Solution`.

    def with_model_bound(self, value: float, spec: ModelSpec, model: Model) -> "Findings":
        """Return the findings with a bound on the optimum of this model, and with what that proves."""
        return attrs.evolve(self, model_bound=value, bound=carry_back(value, spec, model))

    def with_checked(self, checked: CheckedBound) -> "Findings":
        """Replace the bound by its checked value. A bound that was dropped also leaves the history."""
        notes = [*self.notes, *checked.notes]
        if checked.value > -np.inf:
            return attrs.evolve(self, bound=attrs.evolve(self.bound, value=checked.value), notes=notes)
        fields = dict(self.fields)
        if "history" in fields:
            fields["history"] = [[seconds, cost, None] for seconds, cost, _ in fields["history"]]
        return attrs.evolve(self, bound=Bound(), model_bound=-np.inf, notes=notes, fields=fields)


def violated_before(first: FirstSolve | None) -> dict[str, Any]:
    """Return the result's count of the outages that are violated where the first solve began, if it has one."""
    outcome = first.plan.values.outcome if first and first.plan else None
    return {"outages_violated_before": outcome.violated_before} if outcome else {}


def solution_of(spec: ModelSpec, model: Model, found: Findings, clock: Clock) -> Solution:
    """Describe what was found in a model, in the ids and units of the source."""
    problem, declared, values = spec.problem, model.declared, found.values
    found = _with_copper_plate_bound(spec, model, found)
    notes = [*standing_notes(spec, model), *found.notes]
    fields = dict(found.fields)
    bound = found.bound
    if bound.is_cutoff:
        notes.append(Note("No plan is cheaper than the cutoff of the bounds.", "cutoff"))
    if values and values.outcome and not values.outcome.is_settled:
        notes.append(UNSETTLED)
    notes += skipped_outage_notes(model, values, spec.baseline)
    if found.model_bound == np.inf and not bound.proves_infeasibility and not bound.is_cutoff:
        notes.append(
            Note(
                "This model is infeasible, which proves nothing about the AC problem as it was posed.",
                "model_infeasible",
            )
        )
    elif bound.restrictions and bound.value > -np.inf:
        notes.append(Note(f"The bound holds only with {' and '.join(bound.restrictions)}.", "bound_restricted"))
    is_unproven = values and found.is_certified and bound.value == -np.inf
    if is_unproven and clock.expired and not (interrupted.is_set() or with_code(notes, "bound_dropped")):
        text = f"The {limit_name()} ran out before a lower bound was proven, so the gap is not known."
        notes.append(Note(text, "out_of_time"))
    if np.isfinite(bound.value):
        fields["restricted_bound" if bound.restrictions else "lower_bound"] = float(bound.value)
    if values is None and declared.is_radial and (couplers := fused_couplers(declared.main_grid.posed)):
        notes.append(Note(f"These switches between buses were kept closed: {some(couplers)}.", "couplers_closed"))
    if not _starts_as_given(model) or declared.moves_settings or fields.get("all_closed") is None:
        fields["all_closed"] = found.as_given
    fields |= {"radial": declared.is_radial, **security_fields(spec, model, values)}
    if declared.topologies and not (declared.may_split or declared.is_radial):
        fields["splittable_stations"] = Stations(declared.main_grid.posed).count()
    fields = (_described(model, values, found.worths) if values else {}) | fields
    if values and declared.levers:
        fields["levers"] = from_rows("levers", [*lever_rows(declared, values.variables), *_corrective_rows(fields)])
    if values:
        fields |= limit_fields(declared.posed_grids, values)
    solution = Solution(
        case=problem.network.name,
        problem=type(problem).__name__,
        formulation=type(declared.formulation).__name__,
        status=_status(found),
        **fields,
        posed_as=posed_as(model),
        options=recorded(options_of(model)),
        notes=notes,
        seconds=clock.wall_seconds,
    )
    return with_names(solution, problem.network)


def _corrective_rows(fields: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the rows of `Solution.levers` for the moves that the remedies make."""
    remedies = as_rows(fields["remedies"]) if "remedies" in fields else []
    return [
        {name: value for name, value in move.items() if name != "move"} | {"outage": row["id"], "state": row["state"]}
        for row in remedies
        for move in row["levers"]
    ]


def _status(found: Findings) -> Status:
    """Return the status that the findings justify."""
    if found.bound.proves_infeasibility:
        return "infeasible"
    bound = max(found.model_bound, found.bound.value)
    if found.values is not None and relative_gap(found.values.objective, bound) <= found.gap:
        return "optimal"
    if interrupted.is_set():
        return "interrupted"
    return "feasible" if found.values else "unknown"


def _with_copper_plate_bound(spec: ModelSpec, model: Model, found: Findings) -> Findings:
    """Raise a solver's bound to the one that needs no solve. Without a solver's bound, only a floor of 0 is stated."""
    if not (found.is_certified or model.declared.formulation.kind == "relaxation"):
        return found
    if model.declared.restrictions and not found.bound.restrictions:
        spec = spec.unrestricted(model)
        model = spec.build()
    floor = copper_plate_bound(model)
    if found.bound.value >= floor or (found.bound.value == -np.inf and floor != 0):
        return found
    if found.values and floor != 0:
        floor = min(floor, found.values.objective)
    bound = carry_back(floor, spec, model)
    if bound.value < found.bound.value:
        return found
    fields = dict(found.fields)
    if "history" in fields:
        fields["history"] = [
            [seconds, cost, None if proven is None else max(proven, bound.value)]
            for seconds, cost, proven in fields["history"]
        ]
    return attrs.evolve(found, bound=bound, fields=fields)


def _starts_as_given(model: Model) -> bool:
    """Return whether the problem allows the topology as given, so that the first solve is of that topology."""
    switching, topologies = Switching.of(model), model.declared.topologies
    if switching is None:
        return True
    given = [topology.network.closed_as_given for topology in topologies]
    return bool((switching.start == np.concatenate(given)).all()) and all(
        shape.holds(closed) for topology, closed in zip(topologies, given, strict=True) for shape in topology.shapes
    )


def standing_notes(spec: ModelSpec, model: Model) -> list[str]:
    """Return the notes on what was assumed in reading and posing the problem, whatever the outcome."""
    declared, network = model.declared, model.declared.grids[0].posed
    notes = [
        *network.notes,
        *declared.notes,
        *(declared.schedule.notes if declared.schedule else ()),
        *security_notes(spec, model),
        *tap_notes(model),
        *notes_on(network.given.caveats, _topics(model)),
    ]
    if declared.topologies and (spare := network.given.out_of_service) and not network.given.open:
        notes.append(Note(f"Left {counted(len(spare), 'branch')} out of service, as in the source.", "out_of_service"))
    if unbuilt := network.given.construction_cost.keys() - network.given.open:
        notes.append(f"Left out {len(unbuilt)} candidates of the table ne_branch.")
    notes += [note for grid in declared.posed_grids for note in _islanding_notes(grid)]
    return list(dict.fromkeys(notes))


def _topics(model: Model) -> list[Topic]:
    """Return the topics that the problem involves, which decide which of the reader's caveats are shown."""
    declared = model.declared
    horizon = declared.schedule.horizon if declared.schedule else None
    involved: dict[Topic, Any] = {
        "periods": horizon and horizon.periods,
        "commitment": horizon and horizon.commitment,
        "outages": declared.security.level != "none",
        "taps": declared.taps and declared.taps.taps,
        "shunts": declared.taps and declared.taps.shunts,
        "splits": declared.may_split or declared.split_by_remedies,
        "switching": declared.topologies,
    }
    return [topic for topic, is_involved in involved.items() if is_involved]


def _islanding_notes(grid: Grid) -> list[str]:
    """Return a note if a fixed status islands some buses."""
    if grid.fixed is None or not grid.fixed.any():
        return []
    buses, branches, closed = grid.posed.buses, grid.posed.branches, grid.posed.closed_as_given
    before, island = (
        graph.islands(len(buses), branches.from_bus[kept], branches.to_bus[kept])[1]
        for kept in (closed | grid.fixed, closed)
    )
    # Among islands of equal size, the first counts as the largest.
    size = np.bincount(island)[island] - island / len(buses)
    if not len(apart := buses.id[size < reduce_by(np.maximum, before, size, len(buses), 0)[before]]):
        return []
    where = f" in {grid.name}" if grid.name else ""
    return [
        Note(
            f"The status{where} islands these buses: {some(apart)}. "
            "Each island must balance its own power, within its voltage limits.",
            "islands",
        )
    ]


def why_no_plan(first: FirstSolve | None, clock: Clock) -> list[str]:
    """Return the notes on a search that has ended without a plan."""
    if interrupted.is_set():
        return []
    if first is None or first.timed_out:
        return [out_of_time_note()] if first or clock.expired else []
    if first.unbounded:
        return [UNBOUNDED]
    notes: list[str] = [
        Note("The local solver found no feasible point, which does not prove that there is none.", "no_point_found")
    ]
    if first.faults:
        found = ", ".join(f"{kind} by {value:.3g}" for kind, value in first.faults.items())
        notes.append(f"The point that it took for one fails the AC check: it violates {found}.")
    if clock.expired and first.free_integers > 0:
        notes.append(out_of_time_note())
    return notes


def _described(model: Model, values: Values, worths: dict[int, float]) -> dict[str, Any]:
    """Return the fields of a `Solution` that describe a point: its objective, tables, actions and variables."""
    declared, main = model.declared, model.declared.main_grid
    states = {grid.name: _state(grid, values.grids[grid.name]) for grid in declared.posed_grids}
    scheduled = declared.schedule.described(states, values) if declared.schedule else {}
    variables = {name: values.variables[name] for name in model.variables if name in values.variables}
    ours = [("variables", name) for name in variables.keys() - declared.users_variables]
    ours += [("duals", name) for name in values.duals.keys() - declared.users_groups]
    return {
        "objective": values.objective,
        "ac_feasible": values.verified,
        **attrs.asdict(states[main.name], recurse=False),
        "actions": table_of_actions(_actions(model, values, worths)),
        "redispatch": moves_of(main.posed, values.grids[main.name].point),
        "states": {name: tables for name, tables in states.items() if name},
        "variables": variables,
        "duals": values.duals,
        "unsaved": frozenset(ours),
        **scheduled,
        **{field: make(variables) for field, make in declared.reports.items()},
    }


def _actions(model: Model, values: Values, worths: dict[int, float]) -> Iterator[tuple[Action, float, str | None]]:
    """Yield each action with its worth and its state. An action that all states share is listed once, without one."""
    first = 0
    states = len(model.declared.posed_grids)
    for topology in model.declared.topologies:
        shared = 1 < len(topology.grids) == states
        for grid in topology.grids[:1] if shared else topology.grids:
            for row, action in switching_to(grid.posed, values.grids[grid.name].point.closed).items():
                yield action, worths.get(first + row, np.nan), None if shared else grid.name or None
        first += topology.status.size


def _state(grid: Grid, values: GridValues) -> StateTables:
    """Return the tables of one state, with the branches that it switches and the new bridges that this creates."""
    network, closed = grid.posed, values.point.closed
    ids, given = network.branches.id, network.closed_as_given
    tables = tables_of(network, values.point, values.flows, values.prices)
    tables = attrs.evolve(tables, fixed_branches=[] if grid.fixed is None else ids[grid.fixed].tolist())
    tables = attrs.evolve(tables, **tables_of_setting(values.point.setting))
    if injection_levers(grid.levers):
        tables = attrs.evolve(tables, injections=injections_of(network, values.point))
    if (closed == given).all():
        return tables
    dependants = Dependants(network, closed)
    new = dependants.bridges & ~Dependants(network, given).bridges
    return attrs.evolve(
        tables,
        open_branches=ids[given & ~closed].tolist(),
        closed_branches=ids[closed & ~given].tolist(),
        new_bridges=ids[new].tolist(),
        exposed_mw=float(network.base_mva * network.buses.load.real.clip(min=0) @ dependants.behind_any(new)),
    )


def out_of_time_note() -> Note:
    """Return the note for a run whose time or work limit ended it before it had a point."""
    return Note(f"The {limit_name()} ran out before a feasible point was found.", "out_of_time")
