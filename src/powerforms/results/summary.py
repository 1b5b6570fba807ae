"""The summary of a result, as text for a terminal and as HTML for a notebook."""

import html
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from powerforms.errors import printable, some
from powerforms.network.actions import bare
from powerforms.results.actions import actions_in
from powerforms.results.advice import FrontEnd, with_advice
from powerforms.results.columns import as_rows
from powerforms.results.lever_summary import lever_facts, limit_facts
from powerforms.results.names import Names
from powerforms.results.power_digits import noticed_moves, power_digits
from powerforms.results.security_summary import contingency_facts, security_level_facts
from powerforms.results.state_lines import lines_by_state, states_in_words, table_lines
from powerforms.results.steps_summary import step_facts
from powerforms.results.taps import tap_facts
from powerforms.results.wording import Fact, counted, labelled, number, rows_left_out

_LIMITS_SHOWN = 8
_SETPOINTS_SHOWN = 8
_ROWS_SHOWN = 10


def as_text(solution: Any, front_end: FrontEnd = "python") -> str:
    """Return the summary as aligned lines, with advice in the words of the front end."""
    facts = list(_facts(solution, front_end))
    width = max(len(label) for label, _ in facts)
    lines = [_title(solution), *(f"  {label:{width}}  {text}" for label, text in facts)]
    return "\n".join(printable(line) for line in lines)


def as_html(solution: Any) -> str:
    """Return the summary as an HTML table for a notebook."""
    left = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
        for label, text in _facts(solution, "python")
    )
    return f"<table><caption>{html.escape(_title(solution))}</caption>{rows}</table>"


def _title(solution: Any) -> str:
    proof = " (proven)" if solution.status == "infeasible" else ""
    return f"{solution.case}: {solution.problem} with {solution.formulation}, {solution.status}{proof}"


def _facts(solution: Any, front_end: FrontEnd) -> Iterator[Fact]:
    yield from _single_period(solution)
    yield from security_level_facts(solution)
    yield from _objective_as_given(solution)
    yield from _plan(solution)
    yield from _bounds(solution)
    yield from _actions(solution)
    yield from _islanding_risk(solution, front_end)
    yield from tap_facts(solution)
    yield from step_facts(solution)
    yield from _units_off(solution)
    yield from _redispatch(solution)
    yield from _voltage_setpoints(solution)
    yield from lever_facts(solution)
    yield from limit_facts(solution)
    yield from contingency_facts(solution)
    yield from _limits_to_relax(solution)
    if solution.splittable_stations:
        text = f"{counted(solution.splittable_stations, 'station')} could be split."
        yield "Not tried", with_advice(text, front_end, "splittable_stations")
    yield "Time", f"{solution.seconds:.1f} s"
    for note in solution.notes:
        yield "Note", with_advice(note, front_end)


def _single_period(solution: Any) -> Iterator[Fact]:
    """Say so if this is one period of a longer result, whose objective it still has."""
    if len(solution.periods) and not solution.states:
        yield "Period", f"{solution.periods.index[0]}; the objective, bounds and totals are those of all periods"


def _objective_as_given(solution: Any) -> Iterator[Fact]:
    if solution.all_closed is None:
        return
    was_all_closed = all(
        state.branch.closed.sum() + len(state.open_branches) - len(state.closed_branches) == len(state.branch)
        for state in _distinct_topologies(solution).values()
    )
    other_actions = (solution.in_all_states("taps"), solution.in_all_states("shunts"), solution.levers)
    only_switches = all(rows.empty for rows in other_actions)
    label = "All lines closed" if was_all_closed and only_switches else "As given"
    yield label, number(solution.all_closed)


def _plan(solution: Any) -> Iterator[Fact]:
    if solution.objective is None:
        return
    label = "Devices" if len(solution.devices) else "Objective"
    kind = "AC-feasible, verified" if solution.ac_feasible else "of this model; not an AC-feasible point"
    yield label, f"{number(solution.objective)}  ({kind})"
    opened = _branch_ids(solution, "open_branches")
    if opened or solution.all_closed is not None:
        yield "Lines to open", opened or "none"
    if closed := _branch_ids(solution, "closed_branches"):
        yield "Lines to close", closed
    if buses := _by_topology(solution, lambda state: map(bare, state.splits.bus)):
        yield "Buses to split", buses
    if solution.saving is not None:
        saving = number(solution.saving)
        if solution.all_closed:
            share = round(solution.saving / abs(solution.all_closed), 4) + 0.0
            saving += f"  ({share:.2%})"
        yield "Saving", saving
    for bus, row in solution.devices.iterrows():
        kind = "capacitors" if row.capacitors else "inductors"
        yield f"At bus {bare(bus)}", f"{kind}: {row[kind]:.0f}, {row.q_mvar:+.1f} Mvar"


def _bounds(solution: Any) -> Iterator[Fact]:
    values = {
        "Its cost in AC": solution.ac_objective,
        "Lower bound": solution.lower_bound,
        "Restricted bound": solution.restricted_bound,
    }
    for label, value in values.items():
        if value is not None:
            yield label, number(value)
    if solution.gap is not None:
        yield "Gap", f"{solution.gap:.3%}"


def _distinct_topologies(solution: Any) -> dict[str, Any]:
    """Return the states by name if they take different actions, and otherwise the result itself under no name."""
    own, *others = (
        (tuple(state.open_branches), tuple(state.closed_branches), tuple(state.splits.bus))
        for state in (solution, *solution.states.values())
    )
    if "state" not in solution.actions or set(others) <= {own}:
        return {"": solution}
    unnamed = {"": solution} if solution.actions.state.isna().any() else {}
    return unnamed | solution.states


def _branch_ids(solution: Any, key: str) -> str:
    """List the ids in `open_branches` or `closed_branches`, by state where the states differ."""
    return _by_topology(solution, lambda state: getattr(state, key))


def _by_topology(solution: Any, ids_of: Callable[[Any], Iterable[Any]]) -> str:
    """List some ids of a result, by state where the states differ."""
    parts = []
    for name, state in _distinct_topologies(solution).items():
        if ids := ", ".join(map(str, ids_of(state))):
            parts.append(f"{ids} in {_state_name(solution, name)}" if name else ids)
    return "; ".join(parts)


def _state_name(solution: Any, name: str) -> str:
    """Return the name of a state. A period's bare number gets its noun, so that it is not taken for an element's id."""
    return f"period {name}" if len(solution.periods) and name.isdigit() else name


def _actions(solution: Any) -> Iterator[Fact]:
    # An action that every state takes may still have a row for each of them, with its worth in that state.
    names_states = len(_distinct_topologies(solution)) > 1 or solution.actions.index.has_duplicates
    lines = []
    for row, action in zip(as_rows(solution.actions.head(_ROWS_SHOWN)), actions_in(solution), strict=False):
        state = f"in {_state_name(solution, row['state'])}: " if names_states and row.get("state") else ""
        worth = "" if row["worth"] is None else f", worth {number(row['worth'])}"
        lines.append(f"{state}{action}{worth}")
    yield from labelled("Actions", lines)
    yield from rows_left_out(len(solution.actions), _ROWS_SHOWN)


def _islanding_risk(solution: Any, front_end: FrontEnd) -> Iterator[Fact]:
    lines = []
    for name, state in _most_exposed(solution).items():
        where = f"in {_state_name(solution, name)}: " if name else ""
        branches = counted(len(state.new_bridges), "branch")
        text = f"{where}{branches} whose loss would now island {number(state.exposed_mw)} MW of load."
        if solution.security == "none" and not solution.radial:
            text = with_advice(text, front_end, "new_bridges")
        lines.append(text)
    return labelled("Islanding risk", lines)


def _most_exposed(solution: Any) -> dict[str, Any]:
    """Return the states with new bridges. Of periods that share a topology, return that with most load at risk."""
    states = _distinct_topologies(solution)
    if len(states) == 1 and solution.new_bridges and len(solution.periods) > 1 and solution.states:
        worst = max(solution.periods.index, key=lambda name: solution.states[name].exposed_mw)
        return {f"{states_in_words(solution, [worst])}, the worst": solution.states[worst]}
    return {name: state for name, state in states.items() if state.new_bridges}


def _units_off(solution: Any) -> Iterator[Fact]:
    if not solution.options.get("commitment"):
        return
    names = Names(solution)
    if solution.states and len(solution.periods):
        off = {
            name: [names.of("generator", label) for label in solution.states[name].units_off]
            for name in solution.periods.index
        }
        yield from lines_by_state(solution, "Units off", off)
    elif solution.units_off:
        yield "Units off", some(names.of("generator", label) for label in solution.units_off)


def _redispatch(solution: Any) -> Iterator[Fact]:
    names = Names(solution)
    digits = power_digits(solution)

    def in_words(row: Any) -> str:
        return f"{names.of('generator', row.Index)}: {row.move_mw:+.{digits}f} MW, to {row.p_mw:.{digits}f}"

    return table_lines(solution, "Redispatch", noticed_moves(solution), in_words, _ROWS_SHOWN)


def _voltage_setpoints(solution: Any) -> Iterator[Fact]:
    names = Names(solution)

    def in_words(row: Any) -> str:
        return f"{names.of('generator', row.Index)}: from {row.setpoint_pu:.4f} to {row.vm_pu:.4f} pu"

    rows = solution.in_all_states("voltage_setpoints")
    return table_lines(solution, "Voltage setpoints", rows, in_words, _SETPOINTS_SHOWN)


def _limits_to_relax(solution: Any) -> Iterator[Fact]:
    lines = []
    for label, row in solution.violations.head(_LIMITS_SHOWN).iterrows():
        name = label if isinstance(label, str) else f"{row.element} {label}"
        change = f" from {row.value:.6g} to {row.needed:.6g} {row.unit}" if row.unit else ""
        lines.append(f"{name}: {row.limit}{change}")
    yield from labelled("Limits to relax", lines)
    yield from rows_left_out(len(solution.violations), _LIMITS_SHOWN)
