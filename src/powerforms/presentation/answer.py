"""The first page of a report, in words: what to do, what that gives, and what was and was not checked."""

from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.notes import code_of, with_code
from powerforms.errors import some
from powerforms.network.actions import Action, bare
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.presentation.changes import changes_between
from powerforms.presentation.contents import Contents
from powerforms.presentation.scene import Scene, View, called
from powerforms.results.columns import as_rows
from powerforms.results.power_digits import noticed_moves, power_digits
from powerforms.results.solution import Solution
from powerforms.results.state_lines import states_in_words
from powerforms.results.steps_summary import verdict
from powerforms.results.wording import counted

UNSAFE = ("violated", "splits", "diverged")

_PERIODS_SHOWN = 4  # whose redispatch the first page lists
_NOT_COVERED = ("no_contingencies", "contingencies_skipped", "unrated_branches")  # the codes of notes
_OBJECTIVE_NAMES = {"losses": "Losses", "redispatch": "Redispatch"}
_VERBS = {
    "close": ("close", "branch"),
    "open": ("open", "branch"),
    "split": ("split", "bus"),
    "tap": ("move", "tap"),
    "shunt": ("switch", "shunt"),
}
_PROMISES = {
    "meshed": "cuts no bus off",
    "no-worse": "cuts no bus off, and breaks no limit by more than at the AC-OPF of the grid as given, plus 2% of a "
    "rating or 0.01 pu",
    "strict": "cuts no bus off, and breaks no limit",
    "best-effort": "cuts no bus off; whatever is beyond a limit is paid for in the objective",
}
_NO_PLAN = {
    "infeasible": "There is no plan: it is proven that none meets the limits.",
    "interrupted": "There is no plan: the run was interrupted before it had one.",
}


@attrs.frozen
class Figure:
    """A key figure on the first page, such as the saving or the gap."""

    name: str
    value: str
    remark: str = ""


@attrs.frozen
class Answer:
    """The text of the first page."""

    headline: str
    figures: list[Figure]
    warnings: list[str]
    to_do: list[str]  # besides the actions
    checked: list[str]
    unchecked: list[str]


def answer_of(contents: Contents) -> Answer:
    """Write the first page of a report."""
    coverage = list(_coverage(contents))
    return Answer(
        headline=_headline(contents),
        figures=list(_figures(contents)),
        warnings=list(_warnings(contents)),
        to_do=[] if contents.plan is None else list(_to_do(contents, contents.plan)),
        checked=[text for is_checked, text in coverage if is_checked],
        unchecked=[text for is_checked, text in coverage if not is_checked],
    )


def amount(value: float) -> str:
    """Format a number with four significant digits, or in whole units from 1,000 upwards."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 6) + 0.0:.4g}"


def in_words(network: Network, action: Action) -> str:
    """Describe an action, with the names that the source gives its elements."""
    text = str(action)
    row = action.as_row()
    if action.kind == "split":
        name = network.given.bus_names.get(row["id"])
        return text.replace(",", f" ({name}),", 1) if name else text
    if action.kind not in ("open", "close", "tap") or row["from_bus"] is None:
        return text
    branch = branch_in_words(row["id"], row["name"], network, row["from_bus"], row["to_bus"])
    if action.kind == "tap":
        setting = text.rpartition(":")[2]
        return f"move the tap of {branch}:{setting}"
    return f"{action.kind} {branch}"


def branch_in_words(label: Any, name: str | None, network: Network, from_bus: Any, to_bus: Any) -> str:
    """Return words such as "branch 3 (North), bus 1 (Alder) to 2"."""

    def bus_in_words(bus: Any) -> str:
        bus_name = network.given.bus_names.get(bus, bare(bus))
        return bare(bus) if bus_name == bare(bus) else f"{bare(bus)} ({bus_name})"

    branch = called("branch", label) + (f" ({name})" if name else "")
    return f"{branch}, bus {bus_in_words(from_bus)} to {bus_in_words(to_bus)}"


def unit_in_words(network: Network, label: Id) -> str:
    """Return words such as "generator 3 (Cedar)"."""
    name = network.given.unit_names.get(label)
    return called("generator", label) + (f" ({name})" if name else "")


def _headline(contents: Contents) -> str:
    result, plan = contents.result, contents.plan
    if result is None:
        return _headline_of_outages(contents.outages)
    if plan is None:
        return _NO_PLAN.get(result.status, "No plan was found, but none is ruled out.")
    if not plan.ac_feasible:
        return f"This is no plan to carry out: the point of the model {plan.formulation} is not AC-feasible."
    if changes := changes_between(result):
        return f"Switch at the start of {len(changes):,} of {counted(len(result.periods), 'period')}."
    return _headline_of_plan(contents, result, plan)


def _headline_of_outages(table: pd.DataFrame | None) -> str:
    if table is None or table.empty:
        return "There is no outage to check."
    unsafe = table.status.isin(UNSAFE).sum()
    count = f"{unsafe:,}" if unsafe else "None"
    verb = "breaks a limit or cuts" if unsafe <= 1 else "break a limit or cut"
    return f"{count} of {counted(len(table), 'outage')} {verb} a bus off."


def _headline_of_plan(contents: Contents, result: Solution, plan: Solution) -> str:
    whole = result if contents.periods else plan
    parts = list(_changes_in_brief(contents, plan, whole))
    topologies = {(*state.open_branches, *state.closed_branches) for state in result.states.values()}
    states_differ = len(topologies) > 1
    if not (parts or states_differ):
        if contents.periods:
            keeps_dispatch = all(period.redispatch_mw is not None for period in contents.periods)
        else:
            keeps_dispatch = len(plan.redispatch) > 0 and len(result.states) <= 1
        return "Nothing needs to change." if keeps_dispatch else "Switch nothing, and run the dispatch below."
    *others, last = parts or ["switch nothing"]
    sentence = f"{', '.join(others)} and {last}" if others else last
    moves_in_one_state = len(result.states) > 1 and not contents.periods and len(noticed_moves(whole)) > 0
    if states_differ or moves_in_one_state:
        sentence += f" in {contents.state or 'the main state'}"
    return f"{sentence[0].upper()}{sentence[1:]}."


def _changes_in_brief(contents: Contents, plan: Solution, whole: Solution) -> Iterator[str]:
    """Yield clauses such as "open 2 branches". `whole` is the result with all the periods that are reported."""
    kinds = [action.kind for action in contents.scene.actions]
    for kind, (verb, noun) in _VERBS.items():
        if kind in kinds:
            yield f"{verb} {counted(kinds.count(kind), noun)}"
    if len(plan.devices):
        devices = round(plan.devices[["capacitors", "inductors"]].sum().sum())
        yield f"place {counted(devices, 'device')}"
    if levers := _preventive_levers(whole):
        yield f"use {counted(len(levers), 'lever')}"
    moves = noticed_moves(whole)
    setpoints = whole.in_all_states("voltage_setpoints")
    if len(moves) and contents.periods:
        energy = sum(period.hours * (period.redispatch_mw or 0) for period in contents.periods)
        yield f"redispatch {amount(energy)} MWh in {moves.state.nunique():,} of {len(contents.periods):,} periods"
    elif len(moves):
        yield f"redispatch {amount(plan.redispatch.move_mw.abs().sum())} MW"
    elif len(setpoints) and len(plan.redispatch):
        yield f"change {counted(setpoints.index.nunique(), 'voltage setpoint')}"


def _preventive_levers(plan: Solution) -> list[str]:
    """Return the names of the levers that change something before any contingency."""
    levers = plan.levers
    return list(levers.lever[levers.outage.isna() & (levers.value != levers.given)].unique())


def _figures(contents: Contents) -> Iterator[Figure]:
    result, table = contents.result, contents.outages
    outages = list(_outage_figures(table, contents.remedies)) if table is not None and len(table) else []
    if result is None or contents.plan is None:
        yield from outages
        if result is not None and result.lower_bound is not None:
            yield _bound_figure(result)
        return
    if len(result.states) > 1 and contents.state:
        outages = [attrs.evolve(figure, name=f"{figure.name} in {contents.state}") for figure in outages]
    if result.security == "best-effort":  # the violations are what such a plan is about
        yield from (*outages, _objective_figure(result))
    else:
        yield from (_objective_figure(result), *outages[:1])
    yield _bound_figure(result)


def _bound_figure(result: Solution) -> Figure:
    if result.lower_bound is None:
        return Figure("Gap", "not known", "no bound was proven")
    if result.gap is None:
        return Figure("Lower bound", amount(result.lower_bound), "proven: no plan is better")
    return Figure("Gap", f"{result.gap:.2%}", f"proven: no objective is below {amount(result.lower_bound)}")


def _objective_figure(result: Solution) -> Figure:
    """State the objective, and the saving if the plan has any action."""
    value = result.objective or 0.0
    paid = (result.violation_mva or 0) * (result.violation_cost or 0)
    name, unit, remark = "Objective", "", ""
    if paid > 1e-6 * abs(value):
        remark = f"{amount(paid)} of it for the violation"
    elif result.options.keys() & {"open_cost", "tap_cost"}:
        remark = "with the cost of the actions"
    elif (objective := str(result.options.get("objective"))) in _OBJECTIVE_NAMES and "levers" not in result.options:
        name = _OBJECTIVE_NAMES[objective]
        unit = " MWh" if len(result.periods) else " MW"
    if not result.ac_feasible:
        remark = "of the model" + (f"; in AC {amount(result.ac_objective)}" if result.ac_objective is not None else "")
    moved = result.in_all_states("taps"), result.in_all_states("shunts")
    actions = (result.actions, *moved, result.levers, result.open_branches)
    has_actions = any(len(rows) for rows in actions)
    if result.saving is None or result.all_closed is None or not has_actions:
        return Figure(name, amount(value) + unit, remark)
    verb = "saves" if result.saving >= 0 else "changes by"
    share = f" ({result.saving / abs(result.all_closed):.2%})" if result.all_closed else ""
    saved = f"{verb} {amount(result.saving)}{unit}{share} over dispatch alone"
    before_and_after = f"{amount(result.all_closed)} → {amount(value)}{unit}"
    return Figure(name, before_and_after, f"{saved}; {remark}" if remark else saved)


def _outage_figures(table: pd.DataFrame, remedies: Mapping[Id, dict[str, Any]]) -> Iterator[Figure]:
    """State how many contingencies are unsafe and by how much, beside the grid as given if the table has that."""
    unsafe = table.status.isin(UNSAFE).sum()
    violation = amount(table.violation_mva.sum())
    checked = f"of {len(table):,} checked"
    remedied = f"; {len(remedies):,} with a remedy" if remedies else ""
    if partly := sum(row.get("status") == "remains" for row in remedies.values()):
        remedied += f", which does not clear {partly:,} of them"
    how = "of all outages with a power flow; 0.001 pu counts as 1 MVA"
    if "change" not in table:
        yield Figure("Outages beyond limits", f"{unsafe:,}", checked + remedied)
        yield Figure("Violation", f"{violation} MVA", how)
        yield from _extremes(table)
        return
    counts = table.change.value_counts()
    if changes := [f"{counts[name]:,} {name}" for name in ("cleared", "new", "worse") if name in counts]:
        checked += f": {', '.join(changes)}"
    when = ", before remedies" if remedies else ""
    unsafe_as_given = table.given_status.isin(UNSAFE).sum()
    yield Figure(f"Outages beyond limits{when}", f"{unsafe_as_given:,} → {unsafe:,}", checked + remedied)
    yield Figure(f"Violation{when}", f"{amount(table.given_violation_mva.sum())} → {violation} MVA", how)


def _extremes(table: pd.DataFrame) -> Iterator[Figure]:
    """State the worst loading and the lowest voltage after any contingency."""
    if table.loading_percent.notna().any():
        worst = table.loc[table.loading_percent.idxmax()]
        where = f"{called('branch', worst.loading_branch)}, after the loss of {worst.id}"
        yield Figure("Worst loading", f"{worst.loading_percent:.1f}%", where)
    if table.vm_min_pu.notna().any():
        worst = table.loc[table.vm_min_pu.idxmin()]
        where = f"{called('bus', worst.vm_min_bus)}, after the loss of {worst.id}"
        yield Figure("Lowest voltage", f"{worst.vm_min_pu:.3f} pu", where)


def _warnings(contents: Contents) -> Iterator[str]:
    plan, table = contents.plan, contents.outages
    where = f" in {contents.state}" if contents.periods else ""
    if contents.steps is not None and contents.steps.breaks_limits.any():
        yield verdict(as_rows(contents.steps))
    if plan is not None:
        yield from with_code([*plan.notes, *contents.rules], "steps_voltage")
    if table is not None:
        if len(unsolved := table.id[table.limit == "power flow"]):
            outages = counted(len(unsolved), "outage")
            yield f"No power flow was found after {outages}{where}: the loss of {some(unsolved, 5)}."
        if (missed := (table.status == "interrupted").sum()) > 0:
            yield f"The analysis was interrupted, with {counted(missed, 'outage')} not checked."
    if plan is not None and plan.new_bridges and not plan.radial:
        exposed = f"{amount(plan.exposed_mw)} MW of load" if plan.exposed_mw else "a part of the grid without load"
        yield (
            f"With the plan{where}, {exposed} depends on a single branch where it did not before: "
            f"{some((called('branch', label) for label in plan.new_bridges), 5)}."
        )
    if contents.result is not None and contents.periods:
        yield from _warnings_on_periods(contents, contents.result)
    elif contents.intact.given is not None and (beyond := beyond_limits(contents.scene, contents.intact.given)):
        warning = f"As given, beyond a limit even without an outage: {some(beyond, 5)}."
        if plan is not None and plan.outages_violated_before:
            violated = counted(plan.outages_violated_before, "outage")
            warning += f" Fixing only that, without security, would leave {violated} violated."
        yield warning


def _warnings_on_periods(contents: Contents, result: Solution) -> Iterator[str]:
    """Warn of the schedule's congestion in any period, and of unsafe outages in the periods that are not drawn."""
    periods = contents.periods
    congested: dict[str, list[str]] = {}
    for period in periods:
        for element in period.given_beyond:
            congested.setdefault(element, []).append(period.name)
    if congested:
        listed = [f"{element} in {states_in_words(result, names)}" for element, names in congested.items()]
        rest = f"; and {len(listed) - 5} more" if len(listed) > 5 else ""
        yield f"As given, beyond a limit even without an outage: {'; '.join(listed[:5])}{rest}."
    if unsolved := [period.name for period in periods if period.has_no_power_flow_as_given]:
        yield f"As given, the grid has no power flow in {states_in_words(result, unsolved)}."
    unsafe = [period.name for period in periods if period.unsafe_outages]
    if any(f"period {name}" != contents.state for name in unsafe):
        remedy = ", before any remedy" if len(result.remedies) else ""
        yield f"With the plan, outages break a limit or cut a bus off in {states_in_words(result, unsafe)}{remedy}."


def beyond_limits(scene: Scene, view: View) -> list[str]:
    """Return the branches and buses that are beyond a limit in this view, in words."""
    branches = scene.network.branches.id[view.overloaded]
    buses = scene.network.buses.id[view.outside]
    return [called("branch", label) for label in branches] + [called("bus", label) for label in buses]


def _to_do(contents: Contents, plan: Solution) -> Iterator[str]:
    """List what the operator must do besides the switching actions."""
    if contents.steps is not None and contents.steps.objective.iloc[:-1].notna().any() and len(plan.gen) > 1:
        yield "Redispatch between the steps too: their loadings count on it."
    for row in plan.devices.itertuples():
        kind = "capacitor" if row.capacitors else "inductor"
        yield f"Place {counted(round(row.capacitors or row.inductors), kind)} at bus {bare(row.Index)}."
    whole = contents.result if contents.result is not None and contents.periods else plan
    if levers := _preventive_levers(whole):
        yield f"Set these levers as listed below: {some(levers, 5)}."
    moves = noticed_moves(whole)
    setpoints = whole.in_all_states("voltage_setpoints")
    if len(moves):
        yield from _moves_to_make(contents, moves)
    elif plan.redispatch.empty and (len(plan.gen) > 1 or not contents.scene.actions):
        yield "Run the units at the dispatch below."
    if stopped := [period.name for period in contents.periods if period.units_off]:
        yield f"Stop units in {states_in_words(whole, stopped)}, as listed below."
    if len(setpoints):
        where = f" in {states_in_words(whole, setpoints.state)}" if contents.periods else ""
        yield f"Change the voltage setpoints of {counted(setpoints.index.nunique(), 'unit')}{where}, as listed below."
    if contents.periods and len(whole.remedies):
        outages = counted(whole.remedies.index.nunique(), "outage")
        yield f"Keep the remedies for {outages} at hand in {states_in_words(whole, whole.remedies.state)}."
    elif contents.remedies:
        yield f"Keep the remedies for {counted(len(contents.remedies), 'outage')} at hand."


def _moves_to_make(contents: Contents, moves: pd.DataFrame) -> Iterator[str]:
    def in_words(rows: pd.DataFrame) -> str:
        network, digits = contents.scene.network, power_digits(contents.result)
        each = (f"{unit_in_words(network, label)} {move:+,.{digits}f} MW" for label, move in rows.move_mw.items())
        largest = some(each, 3)
        return f"{counted(len(rows), 'unit')}: {largest}."

    if not contents.periods:
        yield f"Redispatch {in_words(moves)}"
        return
    by_period = list(moves.groupby("state", sort=False))
    yield from (f"In period {name}, redispatch {in_words(rows)}" for name, rows in by_period[:_PERIODS_SHOWN])
    if len(by_period) > _PERIODS_SHOWN:
        yield f"Redispatch in {counted(len(by_period) - _PERIODS_SHOWN, 'more period')}, as listed below."


def _coverage(contents: Contents) -> Iterator[tuple[bool, str]]:
    """Yield the sentences for the lists "Checked", marked True, and "Not checked", marked False."""
    plan, table = contents.plan, contents.outages
    if plan is not None and plan.ac_feasible:
        yield from _coverage_of_plan(plan, len(contents.periods))
    if table is not None:
        for note in with_code(table.attrs["notes"], "contingencies_checked", *_NOT_COVERED):
            if code_of(note) in _NOT_COVERED:
                yield False, note
            else:
                yield True, f"{note} Each has its own AC power flow."
    elif contents.intact.planned is not None and np.isnan(contents.intact.planned.loading).all():
        yield False, "Loadings, since no branch has a rating."
    if table is not None and contents.emergency_factor != 1:
        yield True, f"After an outage, the ratings are multiplied by {contents.emergency_factor:g}."
    if contents.steps is not None and len(contents.steps):
        if contents.steps.vm_min_pu.notna().all():
            yield True, "An AC power flow after each step, with every bus supplied."
        else:
            yield False, "The flows after some steps, since no power flow was found."
        yield False, "Outages between the steps."
    if contents.result is not None and changes_between(contents.result):
        yield False, "The order of the switching between periods, and the flows on the way."
    yield from ((False, text) for text in contents.omissions)
    yield from ((False, period.omission) for period in contents.periods if period.omission)
    yield False, "Stability, short-circuit currents and protection."


def _coverage_of_plan(plan: Solution, periods: int) -> Iterator[tuple[bool, str]]:
    """Say what the solve itself has verified, by the plan's security level."""
    when = ", in every period" if periods else ""
    yield True, f"The plan meets the AC power flow equations, and every limit of the grid without an outage{when}."
    if plan.security == "none":
        yield False, "The plan was not required to withstand any outage."
    elif plan.outages_checked != 0:
        outages = "each outage"
        if plan.outages_checked is not None:
            outages = f"each of {counted(plan.outages_checked, 'outage')}"
            if periods:
                outages += f", summed over {periods:,} periods,"
        remedy = "" if plan.short_term_factor is None else ", once its remedy is applied"
        yield True, f"Security “{plan.security}”: {outages} {_PROMISES.get(plan.security, '')}{remedy}."
    if plan.security == "meshed":
        yield False, "The plan was not required to keep any limit after an outage."
