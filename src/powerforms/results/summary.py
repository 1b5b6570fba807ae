"""A solution in words, for a terminal and for a notebook."""

import html
from collections.abc import Iterator
from typing import Any

from powerforms.errors import printable, some
from powerforms.network.actions import bare
from powerforms.results.actions import actions_in
from powerforms.results.columns import as_rows
from powerforms.results.names import Names
from powerforms.results.power_digits import noticed_moves, power_digits
from powerforms.results.security_summary import what_remains, what_was_asked
from powerforms.results.state_lines import lines_by_state, states_in_words, table_lines
from powerforms.results.steps_summary import what_order
from powerforms.results.taps import what_moves

Fact = tuple[str, str]

_VIOLATIONS, _ACTIONS = 8, 10  # rows shown


def as_text(solution: Any) -> str:
    facts = list(_facts(solution))
    width = max(len(label) for label, _ in facts)
    return "\n".join(map(printable, [_title(solution), *(f"  {label:{width}}  {text}" for label, text in facts)]))


def as_html(solution: Any) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    rows = (
        f"<tr>{cell('th', html.escape(label))}{cell('td', html.escape(text))}</tr>" for label, text in _facts(solution)
    )
    return f"<table><caption>{html.escape(_title(solution))}</caption>{''.join(rows)}</table>"


def number(value: float) -> str:
    if abs(value) >= 100:
        return f"{value:.2f}"
    return f"{round(value, 9) + 0.0:.6g}"


def _title(solution: Any) -> str:
    proof = " (proven)" if solution.status == "infeasible" else ""
    return f"{solution.case}: {solution.problem} with {solution.formulation}, {solution.status}{proof}"


def _facts(solution: Any) -> Iterator[Fact]:
    yield from _periods(solution)
    yield from what_was_asked(solution)
    if solution.all_closed is not None:
        whole = all(
            state.branch.closed.sum() + len(state.open_branches) - len(state.closed_branches) == len(state.branch)
            for state in _by_state(solution).values()
        )
        whole = whole and solution.in_all_states("taps").empty and solution.in_all_states("shunts").empty
        yield "All lines closed" if whole else "As given", number(solution.all_closed)
    if solution.objective is not None:
        yield from _plan(solution)
    values = {"Its cost in AC": solution.ac_objective, "Lower bound": solution.lower_bound}
    values["Restricted bound"] = solution.restricted_bound
    yield from ((label, number(value)) for label, value in values.items() if value is not None)
    if solution.gap is not None:
        yield "Gap", f"{solution.gap:.3%}"
    yield from _actions(solution)
    yield from what_moves(solution)
    yield from what_order(solution, number)
    yield from _units_off(solution)
    yield from _redispatch(solution)
    yield from what_remains(solution)
    for label, row in solution.violations.head(_VIOLATIONS).iterrows():
        name = label if isinstance(label, str) else f"{row.element} {label}"
        change = f" from {row.value:.6g} to {row.needed:.6g} {row.unit}" if row.unit else ""
        yield "Would have to give", f"{name}: {row.limit}{change}"
    yield from _rest(solution.violations, _VIOLATIONS)
    if count := solution.splittable_stations:
        yield "Not tried", f"{count} station{'s' * (count > 1)} could be split, by ots --splittable all"
    yield "Time", f"{solution.seconds:.1f} s"
    yield from (("Note", note) for note in solution.notes)


def _periods(solution: Any) -> Iterator[Fact]:
    """Say so if this is one period of a longer result, whose objective it still has."""
    if len(solution.periods) and not solution.states:
        yield "Period", f"{solution.periods.index[0]}; the objective, bounds and totals are those of all periods"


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
    names, digits = Names(solution), power_digits(solution)

    def in_words(row: Any) -> str:
        return f"{names.of('generator', row.Index)}: {row.move_mw:+.{digits}f} MW, to {row.p_mw:.{digits}f}"

    yield from table_lines(solution, "Redispatch", noticed_moves(solution), in_words, _ACTIONS)


def _plan(solution: Any) -> Iterator[Fact]:
    kind = "AC-feasible, verified" if solution.ac_feasible else "of this model; not an AC-feasible point"
    yield "Devices" if len(solution.devices) else "Objective", f"{number(solution.objective)}  ({kind})"
    if (opened := _lines(solution, "open_branches")) or solution.all_closed is not None:
        yield "Lines to open", opened or "none"
    if closed := _lines(solution, "closed_branches"):
        yield "Lines to close", closed
    if len(solution.splits):
        yield "Buses to split", ", ".join(map(bare, solution.splits.bus))
    if solution.saving is not None:
        share = f"  ({round(solution.saving / abs(solution.all_closed), 4) + 0.0:.2%})" if solution.all_closed else ""
        yield "Saving", number(solution.saving) + share
    for bus, row in solution.devices.iterrows():
        kind = "capacitors" if row.capacitors else "inductors"
        yield f"At bus {bare(bus)}", f"{kind}: {row[kind]:.0f}, {row.q_mvar:+.1f} Mvar"


def _by_state(solution: Any) -> dict[str, Any]:
    """The result itself under no name, or its states if they do not all take the same actions."""
    plans = {(*state.open_branches, *state.closed_branches) for state in solution.states.values()}
    own = (*solution.open_branches, *solution.closed_branches)
    if "state" not in solution.actions or plans <= {own}:
        return {"": solution}
    unnamed = {"": solution} if solution.actions.state.isna().any() else {}
    return unnamed | solution.states


def _lines(solution: Any, field: str) -> str:
    listed = {name: ", ".join(map(str, getattr(state, field))) for name, state in _by_state(solution).items()}
    return "; ".join(f"{ids} in {name}" if name else ids for name, ids in listed.items() if ids)


def _actions(solution: Any) -> Iterator[Fact]:
    states = _by_state(solution)
    for place, (row, action) in enumerate(
        zip(as_rows(solution.actions.head(_ACTIONS)), actions_in(solution), strict=False)
    ):
        state = f"in {row['state']}: " if len(states) > 1 and row["state"] else ""
        worth = "" if row["worth"] is None else f", worth {number(row['worth'])}"
        yield "" if place else "Actions", f"{state}{action}{worth}"
    yield from _rest(solution.actions, _ACTIONS)
    advice = "; --security meshed avoids that" * (solution.security == "none" and not solution.radial)
    exposed = _most_exposed(solution, states)
    for place, (name, state) in enumerate(exposed.items()):
        count = len(state.new_bridges)
        found = f"{count} branch{'es' * (count > 1)} whose loss would now island {number(state.exposed_mw)} MW of load"
        yield "" if place else "Islanding risk", f"in {name}: " * bool(name) + found + advice


def _most_exposed(solution: Any, states: dict[str, Any]) -> dict[str, Any]:
    """Return the states with new bridges. Of periods that share a topology, return that with most load at risk."""
    if len(states) == 1 and solution.new_bridges and len(solution.periods) > 1 and solution.states:
        worst = max(solution.periods.index, key=lambda name: solution.states[name].exposed_mw)
        return {f"{states_in_words(solution, [worst])}, the worst": solution.states[worst]}
    return {name: state for name, state in states.items() if state.new_bridges}


def _rest(rows: Any, shown: int) -> Iterator[Fact]:
    if len(rows) > shown:
        yield "", f"and {len(rows) - shown} more"
