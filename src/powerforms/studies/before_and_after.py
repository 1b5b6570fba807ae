"""The outages of a plan beside those of the grid as given."""

import logging

import attrs
import numpy as np
import pandas as pd

from powerforms.errors import InputError
from powerforms.network.data import Network
from powerforms.network.given import looked_up
from powerforms.outages.operation import at_setpoints
from powerforms.outages.rules import Response
from powerforms.outages.units import Units
from powerforms.problems.opf import OPF
from powerforms.results.solution import Solution
from powerforms.studies.contingencies import Findings, OutageStudy

_AS_GIVEN = ["status", "loading_percent", "vm_min_pu", "violation_mva"]
_ALIKE = 0.01  # violations that differ by less than this share, or this many MVA, are the same
_UNBALANCED = 0.05  # of the load: setpoints that take the slack further beyond its limits are no operating point


def beside_given(study: OutageStudy, network: Network, plan: Solution, findings: Findings) -> pd.DataFrame:
    """The plan's table with the `change` of each outage, and some columns again as `given_...`, by the same rules.

    `attrs["as_given"]` says how the grid was run for those: at its own "setpoints", or by its "opf". It is None, and
    the columns are lacking, if it has neither.
    """
    table, response = findings.table.copy(), findings.response
    study = attrs.evolve(study, enforce_q_limits=response.enforce_q_limits, slack=response.slack)
    baseline, note = None, "As given, the grid runs at its own setpoints."
    if flaw := _flaw_of_setpoints(network, response, moved_from=len(plan.redispatch) > 0):
        logging.getLogger("powerforms").info("Solving the AC-OPF of the grid as given, since its setpoints %s", flaw)
        baseline = OPF(network).solve(workers=1)
        note = f"As given, the grid runs at its AC-OPF, since its own setpoints {flaw}."
        if not baseline.ac_feasible:
            note = f"There is nothing to set the plan beside: the grid's own setpoints {flaw}, and no AC-OPF was found."
            table.attrs |= {"as_given": None, "notes": [note, *table.attrs["notes"]]}
            return table
    given = study.of(network, baseline).table.set_index("id").reindex(table.id)
    table.insert(2, "change", _changes(given, table))
    for name in _AS_GIVEN:
        table[f"given_{name}"] = given[name].to_numpy()
    table.attrs |= {"as_given": "opf" if flaw else "setpoints", "notes": [note, *table.attrs["notes"]]}
    return table


def _flaw_of_setpoints(network: Network, response: Response, moved_from: bool) -> str | None:
    """A plan that was `moved_from` the setpoints is set beside them, if only they have a power flow."""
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
    return "take the slack far beyond its limits" if beyond > _UNBALANCED * abs(network.buses.load.real).sum() else None


def _changes(given: pd.DataFrame, planned: pd.DataFrame) -> np.ndarray:
    """None where an outage is harmless in both. No power flow is the worst, then load cut off, then violations."""
    was_bad, is_bad = (table.status.isin(["violated", "splits", "diverged"]).to_numpy() for table in (given, planned))
    rise = np.zeros(len(planned))
    for measure in (
        lambda table: table.limit == "power flow",
        lambda table: table.cut_off_mw,
        lambda table: table.status == "splits",
        lambda table: table.violation_mva,
    ):
        before, after = (measure(table).astype(float).fillna(0).to_numpy() for table in (given, planned))
        rise = np.where((rise == 0) & ~np.isclose(after, before, _ALIKE, _ALIKE), after - before, rise)
    known = (given.status != "interrupted").to_numpy() & (planned.status != "interrupted").to_numpy()
    cases = [~is_bad, ~was_bad, rise < 0, rise > 0]
    named = np.select(cases, ["cleared", "new", "better", "worse"], "the same").astype(object)
    return np.where(known & (was_bad | is_bad), named, None)  # type: ignore[call-overload]
