"""Diagnose a problem that has no solution: try to prove it infeasible, and find the limits to relax."""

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
from powerforms.studies.insecurity import with_remaining_violations
from powerforms.studies.least_violation import LeastViolation, least_violations

_SOLVE_SHARE = 0.75  # of the time limit, for the solve that precedes the diagnosis
_BEST_EFFORT_SHARE = 0.8  # of the time left, for the plan with the smallest post-contingency violations
_SETUP_SECONDS_PER_BRANCH = 5e-4  # a generous estimate for building one model, which cannot be interrupted
_MOST_BUSES_FOR_SDP = 500  # the semidefinite relaxation is slow on larger grids


def diagnose(network: Any, *, time_limit: float | None = None, work_limit: float | None = None) -> Solution:
    """Solve the AC-OPF, and if that fails, try to prove it infeasible and list the limits to relax.

    Parameters
    ----------
    network : Network, path, str, pandapower net, pypowsybl network or dict
        The grid, as anything that `powerforms.load` takes.
    time_limit : float, optional
        Seconds of wall clock for the solve and the diagnosis together. By default there is no limit.
    work_limit : float, optional
        A limit in units of counted work, each about a second. The run then repeats exactly.

    Returns
    -------
    Solution
        The solution of the AC-OPF, if one was found. Otherwise `violations` lists limits whose relaxation admits an
        AC operating point, and the `status` is "infeasible" only if that has been proven.

    Examples
    --------
    >>> import powerforms as pf
    >>> overloaded = pf.load("pglib_opf_case5_pjm").with_load(2)
    >>> solution = pf.diagnose(overloaded)
    >>> solution.status, len(solution.violations) > 0
    ('infeasible', True)
    """
    with limited(time_limit, work_limit) as clock:
        return explained(OPF(network), clock)


def explained(problem: Problem, clock: Clock, **options: Any) -> Solution:
    """Solve a problem, and add a diagnosis to the result if it has no operating point."""
    with routing.working(workers=1):
        solution = problem.solve(time_limit=_SOLVE_SHARE * clock.left if clock.limit < np.inf else None, **options)
        return with_diagnosis(ModelSpec(problem), solution, clock)


def with_diagnosis(spec: ModelSpec, solution: Solution, clock: Clock, model: Model | None = None) -> Solution:
    """Add the limits to relax to a result without an operating point, and try to prove the problem infeasible.

    Any other result is returned unchanged, as is one whose run was interrupted, unbounded or has no time left.
    `model` is the spec's complete model, if the caller has already built it.
    """
    if solution.objective is not None or solution.status == "interrupted" or "unbounded" in solution.note_codes:
        return solution
    begun = clock.wall_seconds
    setup = _SETUP_SECONDS_PER_BRANCH * len(spec.problem.network.branches)
    if clock.left <= setup:
        return solution
    with routing.working(workers=1):
        posed = spec
        is_complete = model is not None
        model = model or spec.declare()
        may_split = bool(model.declared.splittable) or model.network.given.busbars == ()
        if may_split:  # the limits to relax are sought with no bus split, but a proof must hold for every split
            spec = spec.reduced_by(Couplers(notes=tuple(model.declared.notes)))
            model = spec.build()
        elif not is_complete:
            model = spec.complete(model)
        spec = with_baseline(spec, model, clock)
        grids = model.declared.posed_grids
        secure = with_remaining_violations(
            spec, model, attrs.evolve(solution, notes=[]), Clock(_BEST_EFFORT_SHARE * clock.left)
        )
        found, notes = secure.violations, secure.notes
        if found.empty and not notes:
            for grid in grids:
                if clock.left > setup:
                    # Half of the time is kept for the proof, unless there is one already.
                    seconds = clock.left if solution.status == "infeasible" else clock.left / 2
                    found = _joined(found, _limits_to_relax(grid, Clock(seconds)))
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
    if clock.left <= 2 * setup:
        return False
    light, strong = usual_relaxations(model)
    formulations = [light, SOC()] if light else []  # plain SOC copes best with near-zero impedances
    is_small = sum(len(grid.posed.buses) for grid in model.declared.grids) <= _MOST_BUSES_FOR_SDP
    if light and is_small and strong is not None:
        formulations.append(strong)
    for formulation in formulations:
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


def _limits_to_relax(grid: Grid, clock: Clock) -> pd.DataFrame:
    """Return the limits to relax in one state, with the state's levers free within their ranges."""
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
    """Return the state's levers that inject power and may move before a contingency."""
    return [lever for lever in injection_levers(grid.levers) if lever.settings.preventive]


def _notes_on_levers(grids: Sequence[Grid]) -> list[str]:
    """Return a note on how the search for the limits to relax has treated the levers, if there are any."""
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
    """Concatenate two tables, either of which may be empty."""
    if first.empty:
        return second
    if second.empty:
        return first
    return pd.concat([first, second])
