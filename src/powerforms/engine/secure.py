"""The baseline that a security level needs before a solve, and the notes and fields that describe it afterwards."""

import logging
from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.notes import Note, code_of
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.rounding import rounded
from powerforms.engine.heuristics.starts import Start, solve_from
from powerforms.engine.verify import VerifiedPlan
from powerforms.errors import InputError, some
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.setpoints import moved_setpoints
from powerforms.model.model import Model
from powerforms.model.values import Values
from powerforms.network.contingency import notes_of
from powerforms.powerflow.selection import coverage_notes, slack_units, unrated_branches
from powerforms.reductions.spec import ModelSpec
from powerforms.reductions.standard import GridAsGiven, WithoutSecurity
from powerforms.results.columns import from_rows, table
from powerforms.runtime.clock import Clock
from powerforms.security.baseline import Baseline, Uninterrupted, cheapest_point
from powerforms.security.corrective.listing import trimmed
from powerforms.security.pricing import violation_cost
from powerforms.security.requirement import Requirement
from powerforms.security.scope import Scope

logger = logging.getLogger("powerforms")

_BASELINE_SECONDS = 30.0  # Under "best-effort", the baseline may take this many seconds, whatever the time limit.
# The corrective actions of the final plan are reduced to the least redispatch within this many seconds.
_TRIMMING_SECONDS = 3.0


def with_baseline(spec: ModelSpec, model: Model, clock: Clock) -> ModelSpec:
    """Return the specification with a baseline, if its security level needs one.

    The baseline is found once, here, so that every worker holds its plans to the same limits.
    """
    level = model.declared.security.level
    if level not in ("no-worse", "best-effort") or spec.baseline is not None:
        return spec
    return attrs.evolve(spec, baseline=baseline_of(spec, model, clock))


def baseline_of(spec: ModelSpec, model: Model, clock: Clock) -> Baseline | None:
    """Return the problem's own optimum without security or switching, as a baseline.

    If the problem has no such optimum, the cheapest dispatch at the grid's own costs is used. If there is none either,
    return None.
    """
    is_a_plan = model.declared.security.level == "best-effort"
    clock = Uninterrupted(max(clock.left, _BASELINE_SECONDS)) if is_a_plan else clock
    plan, is_plain = _optimum_as_given(spec, clock)
    if plan is not None:
        logger.info("Baseline: the grid as given costs %.8g without security.", plan.value)
        return Baseline(
            {name: grid.point for name, grid in plan.values.grids.items()}, plan.values.variables, is_a_plan
        )
    found = {} if is_plain else {grid.name: cheapest_point(grid.posed, clock) for grid in model.declared.posed_grids}
    points = {name: point for name, point in found.items() if point is not None}
    logger.info("Baseline: %s.", "the cheapest dispatch of the grid as given" if points else "none was found")
    return Baseline(points) if points else None


def _optimum_as_given(spec: ModelSpec, clock: Clock) -> tuple[VerifiedPlan | None, bool]:
    """Solve the problem without security or switching.

    Return the plan or None, and whether the problem is free of own constraints that could exclude the grid's own
    optimum.
    """
    stated = spec.problem.formulation
    plain = spec.in_ac().varied(formulation=stated if stated.kind == "exact" else ACPolar(), outages=())
    plain = plain.reduced_by(GridAsGiven(), WithoutSecurity())
    try:
        ac = ACModel(plain.build())
    except InputError:  # The problem is written for convex models only.
        return None, False
    ac.clock = clock
    plan = solve_from(ac, Start())[0]
    if ac.switching is None and (ac.lower < ac.upper).any() and (root := ac.solve(ac.lower, ac.upper)).x is not None:
        other = ac.plan(rounded(ac, ac.lower, ac.upper, root, np.inf, np.random.default_rng(0), careful=True))
        plan = min(filter(None, (plan, other)), key=lambda found: found.value, default=None)
    return plan, not ac.model.declared.own_constraints


def security_notes(spec: ModelSpec, model: Model) -> list[str]:
    """Return the notes on what the security level has checked, and on any missing baseline."""
    security = model.declared.security
    if security.level == "none":
        return []
    grids = model.declared.posed_grids
    states_by_note: dict[str, list[str]] = {}
    for grid in grids:
        for note in _coverage_in(Scope.of(grid), security.limits_flows):
            states_by_note.setdefault(note, []).append(grid.name)
    notes = list(notes_of(security.outages))
    for note, states in states_by_note.items():
        named = some((name or "the main state" for name in states), 5)
        notes.append(note if len(states) == len(grids) else Note(f"{note} This applies to {named}.", code_of(note)))
    if security.has_remedies and model.declared.formulation.kind == "approximation":
        notes.append("This model counts on remedies, but only an AC-feasible plan lists them.")
    if security.level == "no-worse" and spec.baseline is None:
        notes.append(
            Note(
                "No AC-OPF solution of the grid as given was found, so there is no baseline and the limits are strict.",
                "no_baseline",
            )
        )
    if security.level == "best-effort" and spec.baseline is None:
        notes.append(
            Note(
                "No AC-OPF solution of the grid as given was found, so there is no baseline. Each outage must have a "
                "power flow, unless it lacks one at the grid's own setpoints.",
                "no_baseline",
            )
        )
    return list(dict.fromkeys(notes))


def _coverage_in(scope: Scope, limits_flows: bool) -> list[str]:
    """Return the notes on what was checked in one state."""
    given = scope.counted(scope.network.closed_as_given)
    notes = coverage_notes(scope.network, (len(given), scope.selection.passed_over), scope.response, scope.limits)
    if len(given) < len(scope.outages):
        if not len(given):
            notes = notes[1:]  # The first note would say that no contingency was checked.
        notes = [*notes, "The loss of each branch that the plan closes is checked too."]
    if not limits_flows and len(given):
        notes[0] = Note(
            f"Checked for {len(given):,} outages that the grid stays supplied. No power flow was solved.",
            "contingencies_checked",
        )
    return notes


def security_fields(spec: ModelSpec, model: Model, values: Values | None) -> dict[str, Any]:
    """Return the fields of a `Solution` that describe its security.

    With several states, the contingencies of all are counted, and the settings reported are those of the first.
    """
    security, grids = model.declared.security, model.declared.posed_grids
    fields: dict[str, Any] = {"security": security.level}
    if values is not None and values.verified:
        fields["voltage_setpoints"] = table("voltage_setpoints", *moved_setpoints(grids[0].posed, values.point))
    if security.level == "none":
        return fields
    scopes = [Scope.of(grid) for grid in grids]
    closed = [
        values.grids[grid.name].point.closed if values else scope.network.closed_as_given
        for grid, scope in zip(grids, scopes, strict=True)
    ]
    first = scopes[0]
    outcome = values.outcome if values else None
    skipped = {label: reason for scope in scopes for label, reason in scope.selection.passed_over.items()}
    running = first.running(values.point) if values and values.verified else None
    return fields | {
        "outages_checked": sum(len(scope.counted(each)) for scope, each in zip(scopes, closed, strict=True)),
        "outages_passed_over": table("outages_passed_over", skipped, [list(skipped.values())] if skipped else None),
        "unrated_branches": unrated_branches(first.network, first.limits),
        "slack": first.response.slack,
        "slack_units": slack_units(first.network, running) if first.response.slack == "single" else [],
        "enforce_q_limits": first.response.enforce_q_limits,
        "units_off": [] if running is None else first.network.generators.id[~running].tolist(),
        "violation_cost": violation_cost(model) or None,
        "violation_mva": outcome.violation_mva if outcome and security.level == "best-effort" else None,
        "remaining": outcome.remaining if outcome else table("remaining"),
        "remedies": _remedies(spec, model, values) if values and security.has_remedies else table("remedies"),
        "short_term_factor": first.levers and first.levers.short_term_factor,
    }


def _remedies(spec: ModelSpec, model: Model, values: Values) -> pd.DataFrame:
    """Return the table of corrective actions, each reduced to the least redispatch."""
    if not values.outcome:
        return table("remedies")
    requirement = Requirement(model, spec.baseline)
    clock = Clock(_TRIMMING_SECONDS)
    rows = [
        row | {"state": grid.name or None}
        for grid, criterion in zip(requirement.grids, requirement.criteria, strict=True)
        for row in trimmed(criterion, values.grids[grid.name].point, values.outcome.remedies[grid.name], clock)
    ]
    return from_rows("remedies", rows)
