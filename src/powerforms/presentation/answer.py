"""The first page of a report, in words: what to do, what that gives, and what was and was not checked."""

from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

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
from powerforms.results.steps_summary import VOLTAGE_ON_THE_WAY, verdict

UNSAFE = ("violated", "splits", "diverged")

_PERIODS = 4  # whose redispatch the first page lists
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
    name: str
    value: str
    remark: str = ""


@attrs.frozen
class Answer:
    headline: str
    figures: list[Figure]
    warnings: list[str]
    to_do: list[str]  # besides the actions
    checked: list[str]
    unchecked: list[str]


def answer_of(contents: Contents) -> Answer:
    checked, unchecked = list[str](), list[str]()
    for holds, text in _coverage(contents):
        (checked if holds else unchecked).append(text)
    to_do = list(_to_do(contents, contents.plan)) if contents.plan is not None else []
    return Answer(_headline(contents), list(_figures(contents)), list(_warnings(contents)), to_do, checked, unchecked)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("es" if noun.endswith(("s", "ch")) else "s") * (count != 1)


def amount(value: float) -> str:
    """For the eye: four figures or whole units."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 6) + 0.0:.4g}"


def in_words(network: Network, action: Action) -> str:
    """With the names that the source has."""
    text, row = str(action), action.as_row()
    if action.kind == "split":
        name = network.given.bus_names.get(row["id"])
        return text.replace(",", f" ({name}),", 1) if name else text
    if action.kind not in ("open", "close", "tap") or row["from_bus"] is None:
        return text
    setting = f":{text.rpartition(':')[2]}" * (action.kind == "tap")
    verb = "move the tap of" if action.kind == "tap" else action.kind
    return f"{verb} {branch_in_words(row['id'], row['name'], network, row['from_bus'], row['to_bus'])}{setting}"


def branch_in_words(label: Any, name: str | None, network: Network, *ends: Any) -> str:
    names = network.given.bus_names
    near, far = (bare(end) + f" ({names.get(end)})" * (names.get(end, bare(end)) != bare(end)) for end in ends)
    return f"{called('branch', label)}{f' ({name})' * bool(name)}, bus {near} to {far}"


def unit_in_words(network: Network, label: Id) -> str:
    name = network.given.unit_names.get(label)
    return called("generator", label) + (f" ({name})" if name else "")


def _headline(contents: Contents) -> str:
    result, plan, table = contents.result, contents.plan, contents.outages
    if result is None:
        if table is None or table.empty:
            return "There is no outage to check."
        unsafe = table.status.isin(UNSAFE).sum()
        verb = "breaks a limit or cuts" if unsafe <= 1 else "break a limit or cut"
        return f"{f'{unsafe:,}' if unsafe else 'None'} of {counted(len(table), 'outage')} {verb} a bus off."
    if plan is None:
        return _NO_PLAN.get(result.status, "No plan was found, but none is ruled out.")
    if not plan.ac_feasible:
        return f"This is no plan to carry out: the point of the model {plan.formulation} is not AC-feasible."
    if changes := changes_between(result):
        return f"Switch at the start of {len(changes):,} of {counted(len(result.periods), 'period')}."
    kinds = [action.kind for action in contents.scene.actions]
    parts = [f"{verb} {counted(kinds.count(kind), noun)}" for kind, (verb, noun) in _VERBS.items() if kind in kinds]
    if len(plan.devices):
        parts.append(f"place {counted(round(plan.devices[['capacitors', 'inductors']].sum().sum()), 'device')}")
    whole = result if contents.periods else plan
    moves, setpoints = noticed_moves(whole), whole.in_all_states("voltage_setpoints")
    if len(moves) and contents.periods:
        energy = sum(period.hours * (period.redispatch_mw or 0) for period in contents.periods)
        parts.append(
            f"redispatch {amount(energy)} MWh in {moves.state.nunique():,} of {len(contents.periods):,} periods"
        )
    elif len(moves):
        parts.append(f"redispatch {amount(plan.redispatch.move_mw.abs().sum())} MW")
    elif len(setpoints) and len(plan.redispatch):
        parts.append(f"change {counted(setpoints.index.nunique(), 'voltage setpoint')}")
    varies = len({(*state.open_branches, *state.closed_branches) for state in result.states.values()}) > 1
    if not (parts or varies):
        is_known = bool(contents.periods) and all(period.redispatch_mw is not None for period in contents.periods)
        stays = is_known or (len(plan.redispatch) > 0 and len(result.states) <= 1)
        return "Nothing needs to change." if stays else "Switch nothing, and run the dispatch below."
    parts = parts or ["switch nothing"]
    sentence = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    is_of_one = varies or (len(result.states) > 1 and len(moves) > 0 and not contents.periods)
    where = f" in {contents.state or 'the main state'}" if is_of_one else ""
    return f"{sentence[0].upper()}{sentence[1:]}{where}."


def _figures(contents: Contents) -> Iterator[Figure]:
    result, table = contents.result, contents.outages
    outages = list(_outage_figures(table, contents.remedies)) if table is not None and len(table) else []
    if result is None or contents.plan is None:
        yield from outages
        if result is not None and result.lower_bound is not None:
            yield Figure("Lower bound", amount(result.lower_bound), "proven: no plan is better")
        return
    if len(result.states) > 1 and contents.state:
        outages = [attrs.evolve(figure, name=f"{figure.name} in {contents.state}") for figure in outages]
    yield from outages * (result.security == "best-effort")
    yield from _money(result)
    yield from outages[:1] * (result.security != "best-effort")
    if result.gap is not None and result.lower_bound is not None:
        yield Figure("Gap", f"{result.gap:.2%}", f"proven: no objective is below {amount(result.lower_bound)}")
    elif result.lower_bound is not None:
        yield Figure("Lower bound", amount(result.lower_bound), "proven: no plan is better")
    else:
        yield Figure("Gap", "not known", "no bound was proven")


def _money(result: Solution) -> Iterator[Figure]:
    objective, value = result.options.get("objective"), result.objective or 0.0
    name, unit = {"losses": ("Losses", " MW"), "redispatch": ("Redispatch", " MW")}.get(
        str(objective), ("Objective", "")
    )
    unit += "h" * bool(unit and len(result.periods))
    paid = (result.violation_mva or 0) * (result.violation_cost or 0)
    remark = ""
    if paid > 1e-6 * abs(value):
        name, unit, remark = "Objective", "", f"{amount(paid)} of it for the violation"
    elif result.options.keys() & {"open_cost", "tap_cost"}:
        name, unit, remark = "Objective", "", "with the cost of the actions"
    if not result.ac_feasible:
        remark = "of the model" + (f"; in AC {amount(result.ac_objective)}" if result.ac_objective is not None else "")
    if (
        result.saving is None
        or result.all_closed is None
        or not (len(result.actions) + len(result.taps) + len(result.shunts) or result.open_branches)
    ):
        yield Figure(name, amount(value) + unit, remark)
        return
    share = f" ({result.saving / abs(result.all_closed):.2%})" if result.all_closed else ""
    saved = (
        f"{'saves' if result.saving >= 0 else 'changes by'} {amount(result.saving)}{unit}{share} over dispatch alone"
    )
    yield Figure(name, f"{amount(result.all_closed)} → {amount(value)}{unit}", "; ".join(filter(None, [saved, remark])))


def _outage_figures(table: pd.DataFrame, remedies: Mapping[Id, dict[str, Any]]) -> Iterator[Figure]:
    unsafe, violation = table.status.isin(UNSAFE), amount(table.violation_mva.sum())
    remark, remedied = f"of {len(table):,} checked", f"; {len(remedies):,} with a remedy" * bool(remedies)
    if partly := sum(row.get("status") == "remains" for row in remedies.values()):
        remedied += f", which does not clear {partly:,} of them"
    how = "of all outages with a power flow; 0.001 pu counts as 1 MVA"
    if "change" not in table:
        yield Figure("Outages beyond limits", f"{unsafe.sum():,}", remark + remedied)
        yield Figure("Violation", f"{violation} MVA", how)
        if table.loading_percent.notna().any():
            worst = table.loc[table.loading_percent.idxmax()]
            where = f"{called('branch', worst.loading_branch)}, after the loss of {worst.id}"
            yield Figure("Worst loading", f"{worst.loading_percent:.1f}%", where)
        if table.vm_min_pu.notna().any():
            worst = table.loc[table.vm_min_pu.idxmin()]
            where = f"{called('bus', worst.vm_min_bus)}, after the loss of {worst.id}"
            yield Figure("Lowest voltage", f"{worst.vm_min_pu:.3f} pu", where)
        return
    changes = [f"{count:,} {name}" for name in ("cleared", "new", "worse") if (count := (table.change == name).sum())]
    remark += f": {', '.join(changes)}" * bool(changes) + remedied
    before = ", before remedies" * bool(remedied)
    yield Figure(
        f"Outages beyond limits{before}", f"{table.given_status.isin(UNSAFE).sum():,} → {unsafe.sum():,}", remark
    )
    yield Figure(f"Violation{before}", f"{amount(table.given_violation_mva.sum())} → {violation} MVA", how)


def _warnings(contents: Contents) -> Iterator[str]:
    plan, table = contents.plan, contents.outages
    where = f" in {contents.state}" if contents.periods else ""
    if contents.steps is not None and contents.steps.breaks_limits.any():
        yield verdict(as_rows(contents.steps))
    if plan is not None:
        yield from (note for note in (*plan.notes, *contents.rules) if note.startswith(VOLTAGE_ON_THE_WAY))
    if table is not None:
        if len(unsolved := table.id[table.limit == "power flow"]):
            outages = counted(len(unsolved), "outage")
            yield f"No power flow was found after {outages}{where}: the loss of {some(unsolved, 5)}."
        if (missed := (table.status == "interrupted").sum()) > 0:
            yield f"The analysis was interrupted, with {counted(missed, 'outage')} not checked."
    if plan is not None and plan.new_bridges and not plan.radial:
        exposed = f"{amount(plan.exposed_mw)} MW of load" if plan.exposed_mw else "a part of the grid without load"
        yield (
            f"With the plan{where}, {exposed} hangs on a single branch where it did not before: "
            f"{some((called('branch', label) for label in plan.new_bridges), 5)}."
        )
    if contents.result is not None and contents.periods:
        yield from _warnings_on_periods(contents, contents.result)
    elif contents.intact.given is not None and (beyond := beyond_limits(contents.scene, contents.intact.given)):
        count = None if plan is None else plan.outages_violated_before
        rest = f" Mending only that, without security, would leave {counted(count or 0, 'outage')} violated."
        yield f"As given, beyond a limit even without an outage: {some(beyond, 5)}." + rest * bool(count)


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
    network = scene.network
    branches, buses = network.branches.id[view.overloaded], network.buses.id[view.outside]
    return [called("branch", label) for label in branches] + [called("bus", label) for label in buses]


def _to_do(contents: Contents, plan: Solution) -> Iterator[str]:
    if contents.steps is not None and contents.steps.objective.iloc[:-1].notna().any() and len(plan.gen) > 1:
        yield "Redispatch between the steps too: their loadings count on it."
    for row in plan.devices.itertuples():
        kind = "capacitor" if row.capacitors else "inductor"
        yield f"Place {counted(round(row.capacitors or row.inductors), kind)} at bus {bare(row.Index)}."
    whole = contents.result if contents.result is not None and contents.periods else plan
    moves, setpoints = noticed_moves(whole), whole.in_all_states("voltage_setpoints")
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
        count, where = counted(whole.remedies.index.nunique(), "outage"), states_in_words(whole, whole.remedies.state)
        yield f"Keep the remedies for {count} at hand in {where}."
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
    yield from (f"In period {name}, redispatch {in_words(rows)}" for name, rows in by_period[:_PERIODS])
    if len(by_period) > _PERIODS:
        yield f"Redispatch in {counted(len(by_period) - _PERIODS, 'more period')}, as listed below."


def _coverage(contents: Contents) -> Iterator[tuple[bool, str]]:
    """Each sentence, and whether it says what was checked."""
    plan, table = contents.plan, contents.outages
    if plan is not None and plan.ac_feasible:
        when = ", in every period" if contents.periods else ""
        yield True, f"The plan meets the AC power flow equations, and every limit of the grid without an outage{when}."
        count = "each outage" if plan.outages_checked is None else f"each of {counted(plan.outages_checked, 'outage')}"
        if contents.periods and plan.outages_checked is not None:
            count += f", summed over {len(contents.periods):,} periods,"
        if plan.security == "none":
            yield False, "The plan was not required to withstand any outage."
        elif plan.outages_checked != 0:
            remedy = ", once its remedy is applied" * (plan.short_term_factor is not None)
            yield True, f"Security “{plan.security}”: {count} {_PROMISES.get(plan.security, '')}{remedy}."
        if plan.security == "meshed":
            yield False, "The plan was not required to keep any limit after an outage."
    if table is not None:
        for note in table.attrs["notes"]:
            if note.startswith(("Checked", "Passed over", "No branch", "Without a rating", "There is no outage")):
                yield note.startswith("Checked"), note.replace("Checked", "An AC power flow for", 1)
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
