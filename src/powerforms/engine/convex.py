"""Constraint generation on one convex model: solve it, add the limits that its solution breaks, and solve again."""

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

_NEARLY_OVER = 0.25  # a solve that ends with less time left than this share of what it took was stopped by the clock


def solve_convex(
    spec: ModelSpec, model: Model, solver: str | None, gap: float, tuning: Tuning, clock: Clock
) -> Findings:
    declared = model.declared
    criterion = Requirement(model, spec.baseline) if declared.security.limits_flows else None
    bound, found, notes = -np.inf, Findings(), list[str]()
    while True:
        planes = CuttingPlanes(model, clock, tuning)
        result = first = planes.at(planes.start, solver)
        integer = len(planes.conic.integers) > 0
        if integer and first.x is not None and not clock.expired and _add_violated(planes, criterion, first):
            continue  # these come cheaper than after a whole integer solve
        as_given, worths = _as_given(planes, first, solver, gap), dict[int, float]()
        if integer:
            result, worths = _tidied(planes, planes.solve(first, solver, gap))
        bound = max(bound, result.bound)
        log.info("Solve of the %s model: %s.", type(declared.formulation).__name__, _in_words(result))
        if result.x is None:
            reason: list[str] = []
            if result.unbounded:
                reason = [UNBOUNDED]
            elif clock.expired and not interrupted.is_set():
                reason = [out_of_time_note()]
            found, notes = Findings(), reason * (bound < np.inf)
            break
        values = planes.values(result)
        found = Findings(values=values, worths=worths, fields={"all_closed": as_given})
        if not _add_violated(planes, criterion, result):
            break
        if clock.expired:
            found, notes = (
                Findings(),
                [Note(f"The {limit_name()} ran out before a point met every outage.", "out_of_time")],
            )
            if declared.security.level == "best-effort":  # any point will do there
                found = Findings(values=values, worths=worths, fields={"all_closed": as_given})
                notes = [
                    Note(
                        f"The {limit_name()} ran out, so the objective lacks the violations of some outages.",
                        "out_of_time",
                    )
                ]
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
    """With what the topology costs in AC."""
    if found.values is None or (switching := Switching.of(model)) is None:
        return found
    try:
        ac = compile_ac(spec.in_ac())
    except InputError as error:  # the problem may be written for convex models alone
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
    if result.x is not None:
        return f"a cost of {result.value:.8g}, and none below {result.bound:.8g}"
    if result.unbounded:
        return "the cost falls without end"
    return "it is infeasible" if result.status == "infeasible" else "no feasible point was found"


def _add_violated(planes: CuttingPlanes, criterion: Requirement | None, result: Result) -> bool:
    """Add rows against a topology that is not allowed, or else the worst outages' states. True if there are any."""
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
    """True at the other integer columns that are the problem's. A formulation's follow from the status."""
    variables = planes.model.integer_variables()
    own = [variable.id not in planes.model.declared.of_formulation for variable in variables]
    return switching.others & np.repeat(own, [variable.size for variable in variables])


def _as_given(planes: CuttingPlanes, first: Result, solver: str | None, gap: float) -> float | None:
    switching = Switching.of(planes.model)
    if switching and _own_others(planes, switching).any():
        within = planes.conic.within(
            *planes.conic.bounds_with(*switching.integer_bounds(switching.start, switching.start))
        )
        first = selection.solve(within, solver, planes.clock.left / 4, gap, first, Tuning())[0]
    return first.value if planes.model.declared.topologies and first.x is not None else None


def _tidied(planes: CuttingPlanes, result: Result) -> tuple[Result, dict[int, float]]:
    """Without the actions that save nothing in this model, and what each of the others is worth."""
    switching = Switching.of(planes.model)
    if result.x is None or switching is None:
        return result, {}
    best, values, kept = result, dict[bytes, float](), _own_others(planes, switching)
    integers, ceiling = result.x[planes.conic.integers].round(), result.value + SEARCH.least_saving * abs(result.value)

    def adopt(closed: Array) -> bool:
        nonlocal best
        lower, upper = switching.integer_bounds(closed, closed)
        trial = planes.at(np.where(lower == upper, lower, np.where(kept, integers, np.nan)))
        values[closed.tobytes()], best = trial.value, trial if trial.value <= ceiling else best
        return best is trial

    def rise(closed: Array) -> float:
        return values.get(closed.tobytes(), np.inf) - best.value

    closed = undo_useless(switching, integers[switching.columns] > 0.5, planes.clock, adopt)
    worths = worths_by(switching, closed, switching.actions_in(closed), rise)
    return attrs.evolve(best, bound=min(result.bound, best.value)), worths
