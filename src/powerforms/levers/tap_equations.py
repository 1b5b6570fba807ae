"""Taps, phase shifters and switched shunts, in any formulation.

The formulation's hooks write each such branch at its given tap, without a rating. What a move changes in its flows,
and in a shunt's power, they see as an injection at its buses. So all that they state about the buses' voltages, such
as angle limits, cycles and cliques, stays true. Here the changes are tied to the voltages, and the true flows rated.
"""

from typing import Any

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.errors import InputError
from powerforms.formulations.on_off import replaced, rotated_cone, switched
from powerforms.levers.tap_hull import Terms, changed_flows, hull_of_branches, hull_of_shunts
from powerforms.model.declarations import Grid
from powerforms.network.adjustable import DEGREE, RATIO_STEP, SHIFT_STEP, Adjustable
from powerforms.network.assemble import VOLTAGE_CEILING
from powerforms.network.left_out import left_out_notes
from powerforms.network.regulation import shunts_left_out, taps_left_out

MOVES, TRAVEL, OFF_CURVE = "tap moves", "tap travel", "tap admittances off their curve"
_FLOWS = ("p_from", "q_from", "p_to", "q_to")


@attrs.frozen(eq=False)
class _Changes:
    flows: list[cp.Variable]  # as in _FLOWS, by branch
    drawn: list[cp.Variable]  # p and q, by shunt


def inject_changes(model: Any, grid: Grid) -> _Changes:
    """Create the moves and the changes that they cause in the flows, and inject those changes at the buses.

    This runs before the formulation's hooks. In a relaxation, the changes get bounds that no feasible point exceeds.
    """
    adjustable, network = grid.adjustable, grid.posed
    assert adjustable is not None
    counts = grid.formulation.has_reactive_power | (_turns(adjustable) != 0)
    model.variable(MOVES, len(adjustable), counts * adjustable.lower, counts * adjustable.upper)
    rows, buses, w_max = adjustable.rows, adjustable.buses, max(network.buses.vm_max.max(), VOLTAGE_CEILING) ** 2
    ends = network.branches.from_bus[rows], network.branches.to_bus[rows]
    most = w_max * _greatest_changes(adjustable) if grid.formulation.kind == "relaxation" else np.inf
    most = np.broadcast_to(most, len(rows) + len(buses))
    flows = [
        model.variable(f"tap change of {name}", len(rows), -most[: len(rows)], most[: len(rows)]) for name in _FLOWS
    ]
    drawn = [
        model.variable(f"shunt change of {name}", len(buses), -most[len(rows) :], most[len(rows) :]) for name in "pq"
    ]
    for part, name in enumerate(("p_extra", "q_extra")):
        for at, change in ((ends[0], flows[part]), (ends[1], flows[2 + part]), (buses, drawn[part])):
            if len(at):
                setattr(model, name, getattr(model, name) - selection(at, len(network.buses)).T @ change)
    return _Changes(flows, drawn)


def _turns(adjustable: Adjustable) -> Array:
    """Return the phase shift that one step of each move adds at the given position."""
    derivatives, y = adjustable.setting(np.zeros(len(adjustable))).derivatives, adjustable.admittances
    y = np.hstack([y, np.ones((4, len(adjustable.buses)))])[:, adjustable.owner]
    turns = (derivatives[1] / y[1] - derivatives[2] / y[2]).imag / 2
    return np.where(abs(turns) > 1e-6, turns, 0)


def _greatest_changes(adjustable: Adjustable) -> Array:
    """Return a bound on the total change in the admittances of each branch, and then of each shunt."""
    count, old = adjustable.continuous, abs(adjustable.admittances).sum(axis=0)
    tap = adjustable.network.branches.tap[adjustable.rows[:count]]
    ranged = old[:count] * (1 + (tap / (tap + RATIO_STEP * adjustable.lower[:count])) ** 2)
    return np.r_[ranged, [abs(table.change).sum(axis=0).max() for table in adjustable.tables]]


def tie_changes(model: Any, grid: Grid, changes: _Changes) -> None:
    """Add the constraints that tie the changes to the moves and voltages, and rate the true flows.

    This runs after the formulation's hooks, and leaves the true flows on the model.
    """
    adjustable, formulation, moves = grid.adjustable, grid.formulation, model.variables[MOVES]
    assert adjustable is not None
    rows, reactive = adjustable.rows, formulation.has_reactive_power
    if formulation.kind == "exact":
        flows, drawn = _exact(model, adjustable, moves)
    elif formulation.kind == "approximation":
        flows, drawn = _first_order(model, adjustable, moves, reactive)
    elif not reactive:
        raise InputError(f"taps and shunts need a relaxation with reactive power, not {type(formulation).__name__}")
    else:
        flows = hull_of_branches(model, adjustable, moves, _terms(model, adjustable)) if len(rows) else []
        drawn = hull_of_shunts(model, adjustable, moves) if len(adjustable.buses) else []
    pairs = [*zip(changes.flows, flows, strict=False), *zip(changes.drawn, drawn, strict=False)]
    model.add("taps and shunts", *(change == value for change, value in pairs))
    if len(rows):
        for name, change in list(zip(_FLOWS, changes.flows, strict=True))[:: 2 - reactive]:
            setattr(model, name, getattr(model, name) + selection(rows, len(grid.posed.branches)).T @ change)
        _constraint_ratings(model, grid, rows)


def _terms(model: Any, adjustable: Adjustable, exact: bool = False) -> Terms:
    """Return z w_i, z w_j and the real and imaginary parts of z V_i conj(V_j) for the adjustable branches.

    Unless the model has the product, it follows from S_from = conj(y_ff) z w_i + conj(y_ft) z V_i conj(V_j).
    """
    rows, buses = adjustable.rows, model.network.buses
    if not exact and hasattr(model, "branch_products"):
        own = model.branch_products
        return own.w_from[rows], own.w_to[rows], own.real[rows], own.imag[rows]
    branches, z = model.network.branches.rows(rows), model.z[rows]

    def while_closed(end: str, bus: Array) -> cp.Expression:
        if exact:
            return cp.multiply(z, model.w[bus])
        limits = buses.vm_min[bus] ** 2, buses.vm_max[bus] ** 2
        return switched(model, f"tap on/off w_{end}", model.w[bus], z, model.switchable[rows], limits, limits)

    near, far, inverse = while_closed("from", branches.from_bus), while_closed("to", branches.to_bus), 1 / branches.y_ft
    p = model.p_from[rows] - cp.multiply(branches.y_ff.real, near)
    q = model.q_from[rows] + cp.multiply(branches.y_ff.imag, near)
    real = cp.multiply(inverse.real, p) + cp.multiply(inverse.imag, q)
    return near, far, real, cp.multiply(inverse.real, q) - cp.multiply(inverse.imag, p)


def _exact(model: Any, adjustable: Adjustable, moves: cp.Variable) -> tuple[list, list]:
    """Return the exact changes in the branch flows and in the power that the shunts draw.

    A branch has ΔS_from = conj(Δy_ff) z w_i + conj(Δy_ft) z V_i conj(V_j), and likewise ΔS_to. A shunt has conj(Δy) w.
    """
    count, branches, parts = adjustable.continuous, len(adjustable.rows), []
    if count:
        parts.append(_behind_ratio(adjustable, moves[:count], moves[count : 2 * count]))
    if adjustable.tables:
        parts.append(_along_curves(model, adjustable, moves[2 * count :]))
    change = [cp.hstack(pieces) for pieces in zip(*parts, strict=True)]
    flows, drawn = [], []
    if branches:
        flows = changed_flows([part[:branches] for part in change], _terms(model, adjustable, exact=True))
    if len(adjustable.buses):
        w = model.w[adjustable.buses]
        drawn = [cp.multiply(change[0][branches:], w), -cp.multiply(change[1][branches:], w)]
    return flows, drawn


def _behind_ratio(adjustable: Adjustable, rise: cp.Expression, turn: cp.Expression) -> list[cp.Expression]:
    """Return the real and imaginary parts of the changes in the admittances of the continuous taps.

    With a = old ratio / new ratio and δ the added shift, the new admittances are a² y_ff, a exp(jδ) y_ft and a exp(-jδ)
    y_tf.
    """
    y, tap = adjustable.admittances[:, : rise.size], adjustable.network.branches.tap[adjustable.rows[: rise.size]]
    a = cp.power(1 + cp.multiply(RATIO_STEP / tap, rise), -1)
    real, imag = cp.multiply(a, cp.nlp.cos(SHIFT_STEP * turn)) - 1, cp.multiply(a, cp.nlp.sin(SHIFT_STEP * turn))
    change = [cp.multiply(part, cp.square(a) - 1) for part in (y[0].real, y[0].imag)]
    for own, sine in ((y[1], imag), (y[2], -imag)):
        change.append(cp.multiply(own.real, real) - cp.multiply(own.imag, sine))
        change.append(cp.multiply(own.imag, real) + cp.multiply(own.real, sine))
    return [*change, *[cp.Constant(np.zeros(rise.size))] * 2]


def _along_curves(model: Any, adjustable: Adjustable, moves: cp.Expression) -> list[cp.Expression]:
    """Return the real and imaginary parts of the changes in the admittances of the stepped taps and shunts.

    Each is a smooth curve through the steps, plus a variable that the caller fixes at the step's distance from that
    curve.
    """
    tables = adjustable.tables
    off = model.variable(OFF_CURVE, 8 * len(tables))
    x, curves = cp.multiply([1 / table.reach for table in tables], moves), np.array([table.curve for table in tables])
    powers = [x]
    while len(powers) < DEGREE:
        powers.append(cp.multiply(powers[-1], x))
    return [
        off[2 * entry + side :: 8] + sum(cp.multiply(part(curves[:, entry, at]), powers[at]) for at in range(DEGREE))
        for entry in range(4)
        for side, part in enumerate((np.real, np.imag))
    ]


def _first_order(model: Any, adjustable: Adjustable, moves: cp.Variable, reactive: bool) -> tuple[list, list]:
    """Return the changes in the flows and in the shunts' power, linearised in the moves at 1 pu and no load.

    Without reactive power only the shifts count: Δp = -b z Δshift.
    """
    rows, owner, count = adjustable.rows, adjustable.owner, len(adjustable.rows)
    derivatives, branches = (
        adjustable.setting(np.zeros(len(adjustable))).derivatives.conj(),
        adjustable.network.branches,
    )
    gather = selection(owner, count + len(adjustable.buses)).T.tocsr()
    parts = (derivatives[0].real, derivatives[0].imag) if len(adjustable.buses) else ()
    drawn = [gather[count:] @ cp.multiply(part, moves) for part in parts]
    if not count:
        return [], drawn
    at = np.flatnonzero(owner < count)
    row, derivatives, limits = rows[owner[at]], derivatives[:, at], (adjustable.lower[at], adjustable.upper[at])
    closed = switched(model, "tap on/off moves", moves[at], model.z[row], model.switchable[row], limits, limits)
    turn = np.exp(1j * branches.shift[row])
    near, far = derivatives[0] + derivatives[1] * turn, derivatives[3] + derivatives[2] / turn
    if not reactive:
        susceptance = model.cache.get("susceptance", -branches.series.imag)[row]
        far = susceptance * _turns(adjustable)[at]
        near = -far
    by_flow = near.real, near.imag, far.real, far.imag
    return [gather[:count][:, at] @ cp.multiply(part, closed) for part in by_flow], drawn


def _constraint_ratings(model: Any, grid: Grid, rows: Array) -> None:
    """Add p² + q² ≤ z² rating² on the true flows, or ≤ z w rating² where the rating limits current."""
    branches, formulation = grid.posed.branches.rows(rows), grid.formulation
    usable = 100 * abs(branches.y_ft)  # a larger rating stands for none
    for end, (bus, rating) in zip(("from", "to"), branches.ends(), strict=True):
        if not len(at := np.flatnonzero(rating < usable)):
            continue
        size, z, current = np.maximum(rating[at], 1e-6), model.z[rows[at]], 1.0 * branches.limits_current[at]
        p = cp.multiply(1 / size, getattr(model, f"p_{end}")[rows[at]])
        if not formulation.has_reactive_power:
            model.add("tap ratings", p <= z, -p <= z)
            continue
        q = cp.multiply(1 / size, getattr(model, f"q_{end}")[rows[at]])
        w = model.w[bus[at]]
        if formulation.kind == "exact":
            allowed = cp.multiply(current, w) + 1 - current
            model.add("tap ratings", cp.multiply(size, cp.square(p) + cp.square(q) - allowed) <= 0)
            continue
        if hasattr(model, "branch_products"):
            w = getattr(model.branch_products, f"w_{end}")[rows[at]]
        model.add("tap ratings", rotated_cone(z, replaced(z, np.flatnonzero(current), w[current > 0]), p, q))


def tap_notes(model: Any) -> list[str]:
    """Return what a result must say about its taps and shunts: what was assumed, and which were left out."""
    declared, notes = model.declared, list[str]()
    choice, grid = declared.taps, declared.grids[0]
    if choice is None or declared.as_given:
        return notes
    known, adjustable = grid.posed.given.regulators(), grid.adjustable
    if choice.taps:
        notes += known.notes if adjustable and len(adjustable.rows) else ["No branch has a tap that can move."]
    if choice.shunts and not (adjustable and len(adjustable.buses)):
        notes.append("No shunt has steps that can be switched.")
    if choice.taps == "all":
        notes += left_out_notes("The taps of these branches stay as they are", "taps", taps_left_out(grid.posed))
    if choice.shunts == "all":
        notes += left_out_notes("These shunts stay as they are", "shunts", shunts_left_out(grid.posed))
    if adjustable and adjustable.tables and grid.formulation.kind != "exact":
        notes.append("This model lets taps and shunts stand between their steps. The nearest steps are listed.")
    return notes
