"""Constraint generation on one convex model: solve it, add the limits that its solution violates, and solve again."""

import logging

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.basics.notes import Note
from powerforms.engine.bounding.cutting import CuttingPlanes
from powerforms.engine.findings import UNBOUNDED, Findings, out_of_time_note
from powerforms.engine.heuristics.finishing import undo_useless, worths_by
from powerforms.engine.heuristics.secure_model import compile_ac
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.heuristics.trials import Trials
from powerforms.errors import InputError, one_line
from powerforms.formulations.own_hooks import has_own
from powerforms.model.model import Model
from powerforms.reductions.spec import ModelSpec
from powerforms.results.solution import relative_gap
from powerforms.runtime.clock import Clock, interrupted, limit_name
from powerforms.security.requirement import Requirement
from powerforms.solvers import selection
from powerforms.solvers.program import Result, Tuning

log = logging.getLogger("powerforms")

# A solve counts as stopped by the clock if the time left is less than this share of the time it took.
_NEARLY_OVER = 0.25


def solve_convex(
    spec: ModelSpec, model: Model, solver: str | None, gap: float, tuning: Tuning, clock: Clock
) -> Findings:
    """Solve a convex model, adding topology cuts and contingency states until its solution violates none."""
    declared = model.declared
    criterion = Requirement(model, spec.baseline) if declared.security.limits_flows else None
    bound = -np.inf
    found = Findings()
    notes: list[str] = []
    while True:
        planes = CuttingPlanes(model, clock, tuning)
        result = first = planes.at(planes.start, solver)
        integer = len(planes.conic.integers) > 0
        if integer and first.x is not None and not clock.expired and _add_violated(planes, criterion, first):
            continue  # These are cheaper to find now than after a whole mixed-integer solve.
        as_given = _as_given(planes, first, solver, gap)
        worths: dict[int, float] = {}
        if integer:
            result, worths = _tidied(planes, planes.solve(first, solver, gap))
        bound = max(bound, result.bound)
        log.info("Solve of the %s model: %s.", type(declared.formulation).__name__, _in_words(result))
        if result.x is None:
            found = Findings()
            if bound < np.inf and result.unbounded:
                notes = [UNBOUNDED]
            elif bound < np.inf and clock.expired and not interrupted.is_set():
                notes = [out_of_time_note()]
            break
        values = planes.values(result)
        found = Findings(values=values, worths=worths, fields={"all_closed": as_given})
        if not _add_violated(planes, criterion, result):
            break
        if clock.expired:
            if declared.security.level == "best-effort":  # That level accepts any point.
                text = f"The {limit_name()} ran out, so the objective lacks the violations of some outages."
            else:
                found = Findings()
                text = f"The {limit_name()} ran out before a point met every outage."
            notes = [Note(text, "out_of_time")]
            break
    accepted_gap = max(gap, 1e-5) * 1.01
    if found.values:
        notes += _why_unfinished(planes, relative_gap(found.values.objective, bound) <= accepted_gap)
    return attrs.evolve(found, gap=accepted_gap, notes=planes.notes + notes).with_model_bound(bound, spec, model)


def _why_unfinished(planes: CuttingPlanes, is_within_gap: bool) -> list[str]:
    """Return a note if a user's cuts were left unfinished, or if the solver gave up on the gap with time to spare."""
    formulation, clock = planes.model.declared.formulation, planes.clock
    if planes.stopped_early and has_own(formulation, "separate"):
        cause = f"The {limit_name()} ran out" if clock.expired else "The value stopped rising"
        text = (
            f"{cause} before {type(formulation).__name__}.separate had run out of cuts, so the solution may violate "
            "some that it has yet to add."
        )
        return [Note(text, "out_of_time") if clock.expired else text]
    has_time_to_spare = clock.left > _NEARLY_OVER * clock.elapsed + 0.1
    if len(planes.conic.integers) and has_time_to_spare and not is_within_gap:
        return [
            "The solver ended before it reached the gap, as its accuracy or its options allow no better bound. "
            "Tighter bounds on the problem's own variables, or another solver, may close it."
        ]
    return []


def priced_in_ac(spec: ModelSpec, model: Model, found: Findings, clock: Clock) -> Findings:
    """Solve the AC model for the topology that was found, and return the findings with its cost or a note."""
    if found.values is None or (switching := Switching.of(model)) is None:
        return found
    try:
        ac = compile_ac(spec.in_ac())
    except InputError as error:  # The problem may be written for convex models only.
        return attrs.evolve(
            found, notes=[*found.notes, Note(f"The topology was not priced in AC: {one_line(error)}", "no_ac_cost")]
        )
    ac.clock = Clock(clock.left + min(1.0, 0.05 * clock.limit))
    closed = switching.closed_in(found.values.as_guess().points)
    plan = ac.plan(Trials(ac).solve(closed).result)
    log.info("AC solve of its topology: %s.", f"a cost of {plan.value:.8g}" if plan else "no feasible point was found")
    if plan and has_own(formulation := spec.problem.formulation, "cost"):
        note = f"The AC cost of the topology is by the grid's own costs, and not by {type(formulation).__name__}.cost."
        found = attrs.evolve(found, notes=[*found.notes, note])
    if plan:
        return attrs.evolve(found, ac_plan=plan, fields=found.fields | {"ac_objective": plan.value})
    return attrs.evolve(
        found, notes=[*found.notes, Note("No AC-feasible dispatch was found for this topology.", "no_ac_cost")]
    )


def _in_words(result: Result) -> str:
    """Describe the result of a solve for the log."""
    if result.x is not None:
        return f"a cost of {result.value:.8g}, and none below {result.bound:.8g}"
    if result.unbounded:
        return "the cost falls without end"
    return "it is infeasible" if result.status == "infeasible" else "no feasible point was found"


def _add_violated(planes: CuttingPlanes, criterion: Requirement | None, result: Result) -> bool:
    """Add cuts against a disallowed topology, or else the worst contingency states. Return whether any were added."""
    model, declared = planes.model, planes.model.declared
    if declared.security.level == "none":
        return False
    points = planes.values(result).as_guess().points
    for topology in declared.topologies:
        closed = points[topology.grids[0].name].closed
        for shape in topology.shapes:
            if not shape.holds(closed):
                matrix, floor = shape.cuts(closed)
                model.add("topology cuts", matrix @ topology.status >= floor)
                log.info("Its topology is not allowed: solving again with constraints that exclude it.")
                return True
    added = criterion is not None and criterion.add_violated_states(points)
    if added:
        log.info("Its solution breaks limits after outages: solving again with the worst of those in the model.")
    return added


def _own_others(planes: CuttingPlanes, switching: Switching) -> Array:
    """Return a mask of the problem's own integer columns that follow no status.

    The formulation's integer columns are left out, because the status determines them.
    """
    variables = planes.model.integer_variables()
    own = [variable.id not in planes.model.declared.of_formulation for variable in variables]
    return switching.others & np.repeat(own, [variable.size for variable in variables])


def _as_given(planes: CuttingPlanes, first: Result, solver: str | None, gap: float) -> float | None:
    """Return this model's optimum with the initial topology, or None if it has no solution or does not switch."""
    switching = Switching.of(planes.model)
    if switching and _own_others(planes, switching).any():
        within = planes.conic.within(
            *planes.conic.bounds_with(*switching.integer_bounds(switching.start, switching.start))
        )
        first = selection.solve(within, solver, planes.clock.left / 4, gap, first, Tuning())[0]
    return first.value if planes.model.declared.topologies and first.x is not None else None


def _tidied(planes: CuttingPlanes, result: Result) -> tuple[Result, dict[int, float]]:
    """Undo the actions that save nothing in this model. Return the result, and the worth of each remaining action."""
    switching = Switching.of(planes.model)
    if result.x is None or switching is None:
        return result, {}
    best = result
    values: dict[bytes, float] = {}
    kept = _own_others(planes, switching)
    integers = result.x[planes.conic.integers].round()
    ceiling = result.value + SEARCH.least_saving * abs(result.value)

    def adopt(closed: Array) -> bool:
        nonlocal best
        lower, upper = switching.integer_bounds(closed, closed)
        trial = planes.at(np.where(lower == upper, lower, np.where(kept, integers, np.nan)))
        values[closed.tobytes()] = trial.value
        if trial.value <= ceiling:
            best = trial
        return best is trial

    def rise(closed: Array) -> float:
        return values.get(closed.tobytes(), np.inf) - best.value

    closed = undo_useless(switching, integers[switching.columns] > 0.5, planes.clock, adopt)
    worths = worths_by(switching, closed, switching.actions_in(closed), rise)
    return attrs.evolve(best, bound=min(result.bound, best.value)), worths
