"""Compare the contingency analysis of a plan with that of the grid as given."""

import logging
import math
from typing import Literal

import attrs
import numpy as np
import pandas as pd

from powerforms.errors import InputError
from powerforms.network.data import Network
from powerforms.network.given import looked_up
from powerforms.network.periods import with_period
from powerforms.powerflow.operation import at_setpoints
from powerforms.powerflow.rules import Response
from powerforms.powerflow.units import Units
from powerforms.problems.opf import OPF
from powerforms.results.options import built_in_problem, restored
from powerforms.results.solution import Solution
from powerforms.studies.contingencies import Findings, OutageStudy, limits_of

_GIVEN_COLUMNS = ["status", "loading_percent", "vm_min_pu", "violation_mva"]
_SAME_WITHIN = 0.01  # violations that differ by less than this share, or this many MVA, count as the same
# Setpoints are no realistic operating point if they take the slack beyond its limits by this share of the load.
_MOST_SLACK_EXCESS = 0.05


@attrs.frozen(eq=False)
class AsGiven:
    """The operating point of the grid without the plan: its own "setpoints", its "opf", or None if it has neither."""

    network: Network  # if the plan is for one period, this has the loads of that period
    runs_at: Literal["setpoints", "opf"] | None
    note: str
    optimum: Solution | None = None


def has_known_objective(plan: Solution) -> bool:
    """Return whether the result says enough to pose an OPF with the same objective and limits."""
    return built_in_problem(plan) in ("OPF", "OTS") and not not_restorable(plan)


def not_restorable(plan: Solution) -> list[str]:
    """Return the options that the OPF of the grid as given needs, but of which the result holds only a description.

    Levers are never among them, since they inject nothing in the grid as given.
    """
    return ["limits"] if limits_of(plan)[1] else []


def unsecured(network: Network, plan: Solution) -> OPF:
    """Return the AC-OPF without security that has the plan's objective, prices and limits."""
    options = restored(plan.options)
    objective = options["objective"]
    if "objective" not in plan.options and (plan.posed_as is None or not has_known_objective(plan)):
        objective = _objective_shown(network, plan)
    costs = options["costs"] if objective == "cost" else None
    return OPF(network, objective=objective, costs=costs, limits=limits_of(plan)[0])


def _objective_shown(network: Network, plan: Solution) -> Literal["cost", "losses", "redispatch"]:
    """Infer the objective of a result that does not state it: one of an earlier release, or of a user's problem."""
    dispatch = plan.gen.p_mw.reindex(network.generators.id)
    losses = network.generators.sign @ dispatch - network.base_mva * network.buses.load.real.sum()
    if len(plan.redispatch):
        return "redispatch"
    return "losses" if not plan.options and math.isclose(losses, plan.objective or 0, rel_tol=1e-4) else "cost"


def as_given(network: Network, plan: Solution, response: Response, optimised: bool = False) -> AsGiven:
    """Choose the operating point of the grid as given that a plan is compared with.

    It is the grid's own setpoints if those are a realistic operating point, and otherwise its AC-OPF.

    If `optimised` is true, a plan that minimises costs or losses is always compared with the AC-OPF, from which its
    saving is measured. If it is false, a redispatch plan is compared with the setpoints that it moves, even if they
    are only placeholders.
    """
    network = with_period(network, plan.loads, plan.offers)
    is_period = len(plan.periods) > 0
    if not is_period:
        flaw = _flaw_of_setpoints(network, response, len(plan.redispatch) > 0 and not optimised)
    elif len(plan.redispatch):
        network = at_schedule(network, plan)
        flaw = _flaw_of_setpoints(network, response, moved_from=True)
    else:
        flaw = "are not those of this period"
    optimised = optimised and has_known_objective(plan) and plan.redispatch.empty and not is_period
    if not (flaw or optimised):
        whose = f"the setpoints of period {plan.periods.index[0]}" if is_period else "its own setpoints"
        return AsGiven(network, "setpoints", f"As given, the grid runs at {whose}.")
    why = "for the same objective, without security" if optimised else f"since its own setpoints {flaw}"
    logging.getLogger("powerforms").info("Solving the AC-OPF of the grid as given, %s", why)
    try:
        optimum = unsecured(network, plan).solve(workers=1)
    except InputError:  # there is no power flow to measure a redispatch from
        optimum = OPF(network).solve(workers=1)
    if optimum.ac_feasible:
        return AsGiven(network, "opf", f"As given, the grid runs at its AC-OPF, {why}.", optimum)
    if not flaw:
        return AsGiven(network, "setpoints", "As given, the grid runs at its own setpoints, since no AC-OPF was found.")
    note = f"The plan has nothing to be compared with: the grid's own setpoints {flaw}, and no AC-OPF was found."
    return AsGiven(network, None, note)


def at_schedule(network: Network, plan: Solution) -> Network:
    """Return a period's network with the setpoints from which the plan's redispatch in that period is measured."""
    units, dispatch = network.generators, dict(network.given.dispatch)
    per_unit = dict(zip(units.id, units.sign / network.base_mva, strict=True))
    for label, setpoint in plan.redispatch.setpoint_mw.items():
        if label in per_unit:
            dispatch[label] = complex(per_unit[label] * setpoint, dispatch.get(label, 0j).imag)
    return attrs.evolve(network, given=attrs.evolve(network.given, dispatch=dispatch))


def beside_given(study: OutageStudy, findings: Findings, how: AsGiven) -> Findings:
    """Add the contingency analysis of the grid as given to the findings of a plan, under the same rules.

    The table gains the `change` of each outage, and some of its columns again with the prefix `given_`.
    `attrs["as_given"]` says how the grid was run for those. If it could not be run, that is None and nothing is added.
    """
    table = findings.table.copy()
    response = findings.response
    found = None
    if how.runs_at:
        limits = [posed.limit for posed in findings.analysis.own_limits]
        study = attrs.evolve(study, enforce_q_limits=response.enforce_q_limits, slack=response.slack, limits=limits)
        found = study.of(how.network, how.optimum)
        given = found.table.set_index("id").reindex(table.id)
        table.insert(2, "change", _changes(given, table))
        for name in _GIVEN_COLUMNS:
            table[f"given_{name}"] = given[name].to_numpy()
    table.attrs |= {"as_given": how.runs_at, "notes": [how.note, *table.attrs["notes"]]}
    return attrs.evolve(findings, table=table, as_given=found)


def _flaw_of_setpoints(network: Network, response: Response, moved_from: bool) -> str | None:
    """Return why the setpoints are no realistic operating point, as the end of a sentence, or None if they are.

    If the plan's redispatch is measured from the setpoints (`moved_from`), they only need to have a power flow.
    """
    generators, units = network.generators, Units.of(network)
    try:
        power = at_setpoints(network, response).generation.real
    except InputError:
        return "have no power flow"
    if moved_from:
        return None
    at = np.flatnonzero(np.isfinite(generators.p_max - generators.p_min) & (generators.p_max > generators.p_min))
    middle = (generators.p_min[at] + generators.p_max[at]) / 2
    if len(at) > 1 and np.allclose(looked_up(network.given.dispatch, generators.id[at], 0j).real, middle, 1e-3, 1e-4):
        return "only put each unit at the middle of its range"
    beyond = abs(power - power.clip(units.p_min, units.p_max))[units.slacks(~units.off) & ~units.named].sum()
    return (
        "take the slack far beyond its limits"
        if beyond > _MOST_SLACK_EXCESS * abs(network.buses.load.real).sum()
        else None
    )


def _changes(given: pd.DataFrame, planned: pd.DataFrame) -> np.ndarray:
    """Label the effect of the plan on each outage as "cleared", "new", "better", "worse" or "the same".

    The label is None if the outage is harmless in both tables, or was not analysed in one. Severity is compared first
    by whether a power flow exists, then by the load cut off, then by islanding, and last by the size of the violations.
    """
    was_bad, is_bad = (table.status.isin(["violated", "splits", "diverged"]).to_numpy() for table in (given, planned))
    rise = np.zeros(len(planned))
    for measure in (
        lambda table: table.limit == "power flow",
        lambda table: table.cut_off_mw,
        lambda table: table.status == "splits",
        lambda table: table.violation_mva,
    ):
        before, after = (measure(table).astype(float).fillna(0).to_numpy() for table in (given, planned))
        rise = np.where((rise == 0) & ~np.isclose(after, before, _SAME_WITHIN, _SAME_WITHIN), after - before, rise)
    known = (given.status != "interrupted").to_numpy() & (planned.status != "interrupted").to_numpy()
    cases = [~is_bad, ~was_bad, rise < 0, rise > 0]
    named = np.select(cases, ["cleared", "new", "better", "worse"], "the same").astype(object)
    return np.where(known & (was_bad | is_bad), named, None)  # type: ignore[call-overload]
