"""Restart from the plan of an earlier result, after verifying it against the network."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.basics.files import PathLike
from powerforms.basics.notes import Note
from powerforms.building.build import options_of
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.secure_model import compile_ac
from powerforms.engine.search_space import SearchSpace
from powerforms.engine.verify import VerifiedPlan
from powerforms.errors import InputError, warn_of_no_effect
from powerforms.levers.tap_equations import TRAVEL
from powerforms.model.declarations import Grid
from powerforms.model.plan import Plan, with_station_flows
from powerforms.model.values import read_values
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.network.point import Point
from powerforms.results.actions import splits_in_any_state
from powerforms.results.options import recorded
from powerforms.results.solution import Solution
from powerforms.results.splits import with_couplers_for_splits
from powerforms.results.tables import devices_by_bus, point_of
from powerforms.results.taps import at_taps_of
from powerforms.runtime.clock import Clock, limit_name
from powerforms.security.baseline import Uninterrupted
from powerforms.solvers.program import Result

_SWITCHING_OPTIONS = ("switchable", "closable", "max_open", "max_splits", "max_actions", "max_changes", "radial")


def _with_rows_of(network: Network, solution: Solution) -> Solution:
    """Align the result's branch table with the network, which may have more or fewer closable branches.

    The result is returned unchanged if the two differ in any branch other than a closable one that stays open.
    """
    table, ids = solution.branch, network.branches.id.tolist()
    spare = {*network.given.out_of_service, *network.given.construction_cost, *network.given.open_couplers}
    if table.empty or table.index.tolist() == ids or ({*table.index} ^ {*ids}) - (spare - {*solution.closed_branches}):
        return solution
    return attrs.evolve(solution, branch=table.astype(float).reindex(ids, fill_value=0.0))


def _at_references(network: Network, point: Point) -> Point:
    """Shift the angles of each island so that its reference bus has the angle that the network fixes.

    If the source names no reference bus, the choice depends on the order of its rows and may differ from the result's.
    """
    fixed, branches = network.buses.va_fixed, network.branches.rows(point.closed)
    island, roots = graph.rooted_islands(branches.from_bus, branches.to_bus, ~np.isnan(fixed))
    return attrs.evolve(point, va=point.va + np.nan_to_num(fixed - point.va)[roots][island])


def _point_in(grid: Grid, solution: Solution) -> Point:
    """Read the operating point of one state from a result, with the positions of its taps and shunts."""
    tables = solution.states.get(grid.name, solution)
    tapped = at_taps_of(grid.posed, tables)
    point = point_of(tapped, solution, grid.name)
    adjustable = grid.adjustable
    setting = adjustable.setting(adjustable.moves_to(tapped)) if adjustable else None
    if not adjustable and tapped is not grid.posed and point.violations(grid.posed):
        raise InputError("the saved result moves taps or shunts that this problem does not: see taps and shunts")
    return attrs.evolve(point, setting=setting)


def _completed(ac: ACModel, x: Array, points: Mapping[str, Point]) -> Array:
    """Fill in the variables that no table of a result holds, so that the point can be checked without a solve."""
    x = x.copy()

    def put(grid: Grid, name: str, value: Array | float) -> None:
        variable = grid.model.variables.get(name)
        if variable is not None and variable.id in ac.nonlinear.columns:
            x[ac.nonlinear.columns[variable.id]] = value

    if ac.taps is not None:
        columns, values = ac.taps.fixing(x[ac.taps.moves])
        x[columns] = values
    for grid in ac.model.declared.posed_grids:
        for name, value in _flow_variables(grid, points[grid.name]).items():
            put(grid, name, value)
        put(grid, TRAVEL, 0.0)
    # The travel of each tap is the least that its constraints allow, which is by how much they reject a travel of zero.
    read_values(ac.model, ac.nonlinear, Result(x, 0.0))
    for grid in ac.model.declared.posed_grids:
        if constraints := grid.model.constraints.get(TRAVEL):
            put(grid, TRAVEL, np.max([constraint.violation() for constraint in constraints], axis=0))
    return x


def _flow_variables(grid: Grid, point: Point) -> dict[str, Array]:
    """Return the values of the variables for the flows in one state, by their names.

    The model has the flow of each closed branch at its given tap, and a further variable for what a move changes in
    it. The flow through a switch and the charging of an open line have variables of their own too.
    """
    point = attrs.evolve(point, through=np.zeros(len(point.closed), complex))
    adjustable = grid.adjustable
    known: dict[str, Array] = {}
    at_given_taps = attrs.evolve(point, setting=None).flows(grid.posed)
    for end, given, moved in zip(("from", "to"), at_given_taps, point.flows(grid.posed), strict=True):
        known |= {f"p_{end}": given.real * point.closed, f"q_{end}": given.imag * point.closed}
        if adjustable:
            change = (moved - given)[adjustable.rows]
            known |= {f"tap change of p_{end}": change.real, f"tap change of q_{end}": change.imag}
    if adjustable and point.setting is not None:
        moves = point.setting.moves
        first_shunt = len(adjustable.tables) - len(adjustable.buses)
        steps = zip(adjustable.tables[first_shunt:], moves[len(moves) - len(adjustable.buses) :], strict=True)
        drawn = np.conj([table.at(move)[0] for table, move in steps]) * point.vm[adjustable.buses] ** 2
        known |= {"shunt change of p": drawn.real, "shunt change of q": drawn.imag}
    return known


def plan_from(space: SearchSpace, start: Solution | PathLike, clock: Clock, notes: list[str]) -> Any:
    """Return the plan of an earlier result as the start of a run, or return None and add the reason to `notes`.

    Only the actions and the operating points are read. The cost is computed again, and the status and the bound in
    the file are ignored. The point is verified even if the time has run out.
    """
    solution = start if isinstance(start, Solution) else Solution.load(start)
    spec = space.spec_for(splits_in_any_state(solution))
    ac = compile_ac(spec)
    ac.clock = clock
    verified = _verified(ac, _read_plan(ac, with_couplers_for_splits(solution, spec.problem.network)), notes)
    return space.start_from(verified, spec) if verified else None


def _read_plan(ac: ACModel, solution: Solution) -> Plan:
    """Read a result's plan. Refuse one that breaks the network's limits, or has a topology that is not allowed."""
    declared = ac.model.declared
    points = {}
    for grid in declared.posed_grids:
        solution = solution if grid.name else _with_rows_of(grid.posed, solution)
        points[grid.name] = _at_references(grid.posed, _point_in(grid, solution))
        _check_limits(grid, points[grid.name])
    status = {grid.name: grid.posed.closed_as_given for grid in declared.posed_grids}
    for topology in declared.topologies:  # all the states of one topology have the same branch statuses
        status |= {grid.name: points[topology.grids[0].name].closed for grid in topology.grids}
    fits = all(np.array_equal(points[name].closed, wanted) for name, wanted in status.items())
    if not fits or (ac.switching and not ac.switching.allows(ac.switching.closed_in(points))):
        hint = _changed_switching_options(ac, solution)
        raise InputError(f"the saved result has a topology that this problem does not allow{hint}")
    main = declared.main_grid
    placed = devices_by_bus(main.posed, solution)
    devices = {
        "device q": np.imag(points[main.name].extra),
        "capacitors": placed.capacitors,
        "inductors": placed.inductors,
    }
    variables = {name: np.asarray(value, float) for name, value in (devices | solution.variables).items()}
    return Plan.of(points, {grid.name: grid.posed for grid in declared.posed_grids}, variables)


def _changed_switching_options(ac: ACModel, solution: Solution) -> str:
    """Return a clause that names the options on switching that differ from those of the result, if there are any."""
    options = recorded(options_of(ac.model))
    changed = [name for name in _SWITCHING_OPTIONS if options.get(name) != solution.options.get(name)]
    return f"; check {', '.join(changed)}, or leave out the start" if changed else ""


def _check_limits(grid: Grid, point: Point) -> None:
    """Raise an `InputError` if the point violates the power balance or a limit of the state's network."""
    broken = with_station_flows(point, grid.posed).violations(grid.posed)
    extras = grid.model.p_extra, grid.model.q_extra
    if any(np.any(extra) if isinstance(extra, float | int | np.ndarray) else True for extra in extras):
        broken.pop("balance", None)  # the tables do not show what the problem injects; the plan's own check does
    if broken:
        found = ", ".join(f"{kind} by {value:.3g}" for kind, value in broken.items())
        raise InputError(f"the saved result is no feasible point of {grid.posed.name}: it violates {found}")


def _verified(ac: ACModel, saved: Plan, notes: list[str]) -> VerifiedPlan | None:
    """Verify a plan, or else the nearest point that the solver finds. Add a note if neither passes."""
    x = ac.vector_of(saved)
    clock = ac.clock
    if (plan := ac.plan_near(x)) is None and not clock.expired:
        plan = ac.plan(ac.solve(x[ac.integers], warm=Result(x)))
    if plan is None:  # This also leaves the faults of the saved point, in place of those of the solver's last one.
        ac.clock = Uninterrupted()
        plan = ac.plan_at(_completed(ac, x, saved.guess_for(ac.model).points))
    if plan is None:
        found = ", ".join(f"{kind} by {value:.3g}" for kind, value in ac.faults.items())
        search = f"the {limit_name()} ran out before one was found" if clock.expired else "none was found"
        text = f"The start was not used: it is no plan of this problem, and {search} near it."
        if found:
            text += f" It violates {found}."
        notes.append(Note(text, "start_rejected"))
        warn_of_no_effect(notes[-1:], stacklevel=4)
    return plan
