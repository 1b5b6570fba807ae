"""Explain why a grid has no secure dispatch, by the violations that remain at the security level "best-effort"."""

import attrs
import pandas as pd

from powerforms.basics.notes import Note
from powerforms.engine.heuristics.secure_model import compile_ac, fallback_plan
from powerforms.engine.heuristics.starts import Start, solve_from
from powerforms.engine.secure import baseline_of
from powerforms.errors import some
from powerforms.model.model import Model
from powerforms.reductions.spec import ModelSpec
from powerforms.results.names import element_of_limit
from powerforms.results.solution import Solution, table
from powerforms.runtime.clock import Clock, limit_name

FOUND_BY_BEST_EFFORT = Note(
    'The security level "best-effort" found a dispatch that survives every outage: use that level.',
    "secure_dispatch_exists",
)


def with_remaining_violations(spec: ModelSpec, model: Model, solution: Solution, clock: Clock) -> Solution:
    """Add to a result the post-contingency violations of the best-effort dispatch, on the topology as given.

    If that dispatch turns out to be secure, only a note is added. The result is returned unchanged if the problem has
    no post-contingency limits, is already "best-effort", or has no dispatch even for the intact grid.
    """
    security = model.declared.security
    if not security.limits_flows or security.level == "best-effort":
        return solution
    spec = spec.in_ac()
    best_effort = spec.build()
    best_effort.declared.security = attrs.evolve(security, level="best-effort")
    if (baseline := baseline_of(spec, best_effort, clock)) is None:
        return solution
    spec = attrs.evolve(spec, baseline=baseline)
    ac = compile_ac(spec, model=best_effort)
    ac.clock = clock
    plan = solve_from(ac, Start())[0]
    while plan is not None and plan.unfinished and not clock.expired:
        plan = ac.resume(plan) or attrs.evolve(plan, progress=None)
    is_nearest = plan is not None and not plan.unfinished
    if (plan := plan or fallback_plan(spec, best_effort)) is None:
        return solution
    remaining = plan.values.outcome.remaining
    advice = 'The security level "best-effort" returns that plan'
    if remaining.empty:
        return attrs.evolve(solution, notes=[*solution.notes, FOUND_BY_BEST_EFFORT])
    if security.level == "strict":
        advice += ', and "no-worse" asks only that a plan be as safe as the grid is now'
    within = "" if is_nearest else f" within the {limit_name()}"
    note = (
        "The grid has a dispatch, but none was found that survives every outage. The nearest"
        f"{within} fails on: {some(remaining.outage.unique(), 5)}. {advice}."
    )
    return attrs.evolve(
        solution, violations=_violated_limits(remaining), remaining=remaining, notes=[*solution.notes, note]
    )


def _violated_limits(remaining: pd.DataFrame) -> pd.DataFrame:
    """Return a table of violations that lists each limit once, with the outage that violates it most."""
    rows = []
    for row in remaining[~remaining.duplicated(["element", "limit"]) | remaining.element.isna()].itertuples():
        lost = row.outage if isinstance(row.outage, str) else f"branch {row.outage}"
        state = f" in {row.state}" if isinstance(row.state, str) else ""
        if row.limit == "power flow":
            rows.append((row.outage, "branch", f"its outage has no power flow{state}", row.allowed, row.value, ""))
        else:
            kind = element_of_limit(row.limit) or "limit"
            rows.append(
                (row.element, kind, f"{row.limit} after the outage of {lost}{state}", row.allowed, row.value, row.unit)
            )
    ids, *columns = zip(*rows, strict=True)
    return table("violations", ids, columns)
