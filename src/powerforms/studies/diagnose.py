"""When there is no solution: is that proven, and which limits would have to give?"""

import contextlib
from collections.abc import Sequence
from typing import Any

import attrs
import cvxpy as cp
import numpy as np
import pandas as pd
from cvxpy.atoms.affine.add_expr import AddExpression

from powerforms.basics.notes import Note, with_code
from powerforms.engine import routing
from powerforms.engine.bounding.choice import usual_relaxations
from powerforms.engine.bounding.splits import cone_bound, cone_spec, has_few_feeders
from powerforms.engine.findings import standing_notes
from powerforms.engine.secure import with_baseline
from powerforms.errors import InputError, some
from powerforms.formulations.soc import SOC
from powerforms.levers.base import Lever
from powerforms.levers.injections import PlacedInjections, injection_levers
from powerforms.limits.constraints import limits_in
from powerforms.model.declarations import Grid
from powerforms.model.model import Model
from powerforms.problems.base import Problem
from powerforms.problems.opf import OPF
from powerforms.reductions.couplers import Couplers
from powerforms.reductions.spec import ModelSpec
from powerforms.reductions.standard import AnyCost
from powerforms.results.solution import Solution
from powerforms.runtime.clock import Clock, limit_name, limited
from powerforms.studies.insecurity import with_remainder
from powerforms.studies.least_violation import LeastViolation, least_violations

_FOR_SOLVING = 0.75  # of the time limit
_FOR_REMAINDER = 0.8  # of the time left, for the plan that breaks the limits after outages least
_SECONDS_A_BRANCH = 5e-4  # to set up one model of a diagnosis, which cannot be cut short, with room to spare
_SEMIDEFINITE_UP_TO = 500  # buses; it is slow beyond


def diagnose(network: Any, *, time_limit: float | None = None, work_limit: float | None = None) -> Solution:
    """Solve the AC-OPF. If that fails, try to prove it infeasible, and list the limits that would have to give."""
    with limited(time_limit, work_limit) as clock:
        return explained(OPF(network), clock)


def explained(problem: Problem, clock: Clock, **options: Any) -> Solution:
    """The problem's solution, with a diagnosis if there is none."""
    with routing.working(workers=1):
        solution = problem.solve(time_limit=_FOR_SOLVING * clock.left if clock.limit < np.inf else None, **options)
        return with_diagnosis(ModelSpec(problem), solution, clock)


def with_diagnosis(spec: ModelSpec, solution: Solution, clock: Clock, model: Model | None = None) -> Solution:
    """If the solution has no point, add the limits that would have to give, and a proof if one is found."""
    if solution.objective is not None or solution.status == "interrupted" or "unbounded" in solution.note_codes:
        return solution
    begun, setup = clock.wall_seconds, _SECONDS_A_BRANCH * len(spec.problem.network.branches)
    if clock.left <= setup:
        return solution
    with routing.working(workers=1):
        posed, is_complete, model = spec, model is not None, model or spec.declare()
        may_split = bool(model.declared.splittable) or model.network.given.busbars == ()
        if may_split:  # the limits to relax are sought with no bus split, but a proof must hold for every split
            spec = spec.reduced_by(Couplers(notes=tuple(model.declared.notes)))
            model = spec.build()
        elif not is_complete:
            model = spec.complete(model)
        spec, grids = with_baseline(spec, model, clock), model.declared.posed_grids
        secure = with_remainder(spec, model, attrs.evolve(solution, notes=[]), Clock(_FOR_REMAINDER * clock.left))
        found, notes = secure.violations, secure.notes
        for grid in grids if found.empty and not notes else ():
            if clock.left > setup:
                found = _joined(
                    found, _limits_in(grid, Clock(clock.left / 2 if solution.status != "infeasible" else clock.left))
                )
        if secure.violations.empty and not secure.notes:
            notes = [*notes, *_notes_on_levers(grids)]
        if may_split and not found.empty:
            notes = [*notes, "The limits to relax are those of the grid with no bus split."]
        if with_code(notes, "secure_dispatch_exists"):
            if solution.status == "infeasible":
                solution = attrs.evolve(solution, status="unknown")
                notes = [
                    *notes,
                    Note(
                        "The proof of infeasibility was dropped, because that dispatch contradicts it.", "bound_dropped"
                    ),
                ]
        elif solution.status != "infeasible" and _is_infeasible(
            posed.varied(baseline=spec.baseline), model, clock, setup * len(grids), may_split
        ):
            solution = attrs.evolve(solution, status="infeasible", lower_bound=None, notes=standing_notes(spec, model))
    notes = [*solution.notes, *notes]
    if clock.expired and found.empty and not with_code(notes, "out_of_time"):
        notes.append(Note(f"The {limit_name()} ran out during the diagnosis.", "out_of_time"))
    seconds = solution.seconds + clock.wall_seconds - begun
    return attrs.evolve(solution, violations=found, remaining=secure.remaining, notes=notes, seconds=seconds)


def _is_infeasible(spec: ModelSpec, model: Model, clock: Clock, setup: float, may_split: bool) -> bool:
    """Try to prove that the problem as posed has no plan. The proof rests on checked dual bounds alone."""
    posed = spec.varied(restricted=False, bounds=None).reduced_by(AnyCost())
    if may_split and clock.left > 2 * setup:
        with contextlib.suppress(InputError):
            if cone_bound(cone_spec(posed, []), Clock(clock.left / 2), None)[0] == np.inf:
                return True
        if not has_few_feeders(posed.declare().declared.splittable.stations):
            return False
    light, strong = usual_relaxations(model) if clock.left > 2 * setup else (None, None)
    small = sum(len(grid.posed.buses) for grid in model.declared.grids) <= _SEMIDEFINITE_UP_TO
    # SOC alone copes best with near-zero impedances.
    for formulation in (light, SOC(), strong)[: 2 + (small and strong is not None)] if light else ():
        # A problem need not be convex, nor have a statement in every formulation.
        with contextlib.suppress(InputError):
            relaxed = posed.varied(formulation=formulation)
            if (
                clock.left > setup
                and routing.solve(relaxed, Clock(clock.left / 2), solver="clarabel", gap=0.99, workers=1).status
                == "infeasible"
            ):
                return True
    return False


def _limits_in(grid: Grid, clock: Clock) -> pd.DataFrame:
    """Return the limits of one state that would have to give, with the state's levers put to their best use."""
    network = attrs.evolve(grid.posed, branches=grid.posed.branches.rows(grid.upper > 0))
    kept = np.flatnonzero(grid.upper > 0)
    problem = LeastViolation(
        network,
        free_reactive=_has_free_reactive_power(grid),
        own_limits=limits_in(grid),
        kept_branches=kept,
        levers=_preventive_levers(grid),
    )
    found = least_violations(problem, clock)
    return found.assign(limit=[f"{limit} in {grid.name}" for limit in found.limit]) if grid.name else found


def _has_free_reactive_power(grid: Grid) -> bool:
    """Return whether the problem itself may inject any reactive power at every bus, as CAP does."""
    q = grid.model.q_extra
    terms = q.args if grid.levers and isinstance(q, AddExpression) else [q]  # levers add their own terms
    domains = (grid.model.domain(term) for term in terms if isinstance(term, cp.Variable))
    return any(np.isinf([domain.lower, domain.upper]).all() for domain in domains)


def _preventive_levers(grid: Grid) -> list[PlacedInjections]:
    return [lever for lever in injection_levers(grid.levers) if lever.settings.preventive]


def _notes_on_levers(grids: Sequence[Grid]) -> list[str]:
    """Say how the search for the limits to relax has treated the levers."""
    levers = [lever for grid in grids for lever in _preventive_levers(grid)]
    if not levers:
        return []
    names = some(dict.fromkeys(lever.name for lever in levers))
    text = f"The limits to relax were sought with these levers free within their ranges: {names}."
    if any(type(lever.lever).add_to_state is not Lever.add_to_state for lever in levers):
        text += " The constraints of add_to_state were left out."
    if any(lever.settings.integer for lever in levers):
        text += " Integer settings were allowed to take fractions."
    return [text]


def _joined(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return second if first.empty else first if second.empty else pd.concat([first, second])
