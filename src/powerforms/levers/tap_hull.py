"""A convex relaxation of taps and shunts that holds at every step, whatever its impedance.

Each has a few corners, whose convex hull holds all its admittances: the steps themselves, or a polygon around a
continuous range. The voltage products are split into a share for each corner, with weights that add up to the status.
That is Balas' hull of a disjunction. Each share obeys the voltage limits, the angle limits and Jabr's cone.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.formulations.on_off import between, rotated_cone
from powerforms.levers.splitting import squared_voltage_of_elements
from powerforms.network.adjustable import RATIO_STEP, SHIFT_STEP, Adjustable

Terms = tuple[cp.Expression, cp.Expression, cp.Expression, cp.Expression]  # z times w_i, w_j, Re W and Im W

_STRETCH = 30.0  # as in `lifted`
_ARC = np.pi / 3  # of shift, for each pair of a polygon's sides


def changed_flows(change: list[Any], terms: Terms) -> list[cp.Expression]:
    """Return Δp_from, Δq_from, Δp_to and Δq_to, from the real and imaginary parts of Δy_ff, Δy_ft, Δy_tf, Δy_tt."""
    (near, far, real, imag), times, flows = terms, cp.multiply, []
    for (g, b), (mutual_g, mutual_b), w, sine in (
        (change[0:2], change[2:4], near, imag),
        (change[6:8], change[4:6], far, -imag),
    ):
        flows.append(times(g, w) + times(mutual_g, real) + times(mutual_b, sine))
        flows.append(times(mutual_g, sine) - times(b, w) - times(mutual_b, real))
    return flows


def hull_of_branches(model: Any, adjustable: Adjustable, moves: cp.Variable, terms: Terms) -> list[cp.Expression]:
    """Add the convex hull of each branch's tap positions, and return the changes in the four flows."""
    rows, count, buses = adjustable.rows, adjustable.continuous, model.network.buses
    factors, spans = zip(*(_corners(adjustable, at) for at in range(len(rows))), strict=True)
    owner = np.repeat(np.arange(len(rows)), [part.shape[1] for part in factors])
    factor, span, total = np.hstack(factors), np.hstack(spans), selection(owner, len(rows)).T.tocsr()
    branches, z = model.network.branches.rows(rows[owner]), model.z[rows]
    weight = model.variable("tap weights", len(owner), 0, 1)
    limits = [(buses.vm_min[bus] ** 2, buses.vm_max[bus] ** 2) for bus in (branches.from_bus, branches.to_bus)]
    most = np.sqrt(limits[0][1] * limits[1][1])
    near, far = (model.variable(f"tap share of w_{end}", len(owner), 0, limits[at][1]) for at, end in enumerate("ij"))
    real, imag = (model.variable(f"tap share of {name}", len(owner), -most, most) for name in ("wr", "wi"))
    shares = near, far, real, imag
    model.add(
        "tap shares",
        total @ weight == z,
        *(total @ share == term for share, term in zip(shares, terms, strict=True)),
        *between(near, limits[0], weight),
        *between(far, limits[1], weight),
        _cone(shares, branches.shift),
        *_within_angles(shares, branches.angle_min, branches.angle_max),
    )
    for part, first in enumerate((0, count)):  # of the ratio or the steps, and of a continuous shift
        at = np.arange(count if part else len(rows))
        own = at + first + (at >= count) * count
        low, high = adjustable.lower[own], adjustable.upper[own]
        if len(at):
            least, greatest = (total[at] @ cp.multiply(side, weight) for side in span[2 * part : 2 * part + 2])
            model.add("tap shares", moves[own] >= least + cp.multiply(low, 1 - z[at]))
            model.add("tap shares", moves[own] <= greatest + cp.multiply(high, 1 - z[at]))
    if count:  # a polygon's corners are no transformers, so the cone must also hold behind the ratio
        (a, turn), ranged = factor[:2], total[:count]
        along = cp.multiply(turn.real, real) + cp.multiply(turn.imag, imag)
        across = cp.multiply(turn.real, imag) - cp.multiply(turn.imag, real)
        inner = ranged @ cp.multiply(a.real, near), terms[1][:count], ranged @ along, ranged @ across
        model.add("tap shares", _cone(inner, model.network.branches.shift[rows[:count]]))
    change = adjustable.admittances[:, owner] * (factor - 1)
    return [total @ flow for flow in changed_flows([part(y) for y in change for part in (np.real, np.imag)], shares)]


def _corners(adjustable: Adjustable, at: int) -> tuple[Array, Array]:
    """Return the factors on the four admittances at each corner, and the ranges of moves that it stands for.

    The ranges are the least and the greatest first move (ratio or step), and then those of the second (shift).


    With a = old ratio / new ratio, (a, a²) lies in the triangle of its two ends and the meeting of their tangents.
    The move is convex in a, so it lies below its chord, and above its tangent at a = 1.
    """
    count = adjustable.continuous
    if at >= count:
        table = adjustable.tables[at - count]
        return 1 + table.change / adjustable.admittances[:, [at]], np.tile(table.moves, (4, 1))
    steps = adjustable.network.branches.tap[adjustable.rows[at]] / RATIO_STEP
    ends = np.array([adjustable.lower[at], adjustable.upper[at]])
    first, last = 1 / (1 + ends / steps)
    a, squared = np.array([[first, last, (first + last) / 2], [first**2, last**2, first * last]])
    rise = np.array([a, squared, steps * (1 - a), [*ends, ends.mean()]])[:, : 1 if first == last else 3]
    low, high = SHIFT_STEP * adjustable.lower[count + at], SHIFT_STEP * adjustable.upper[count + at]
    angle = np.linspace(low, high, 2 * int(np.ceil((high - low) / _ARC - 1e-9)) + 1)
    half = (high - low) / max(len(angle) - 1, 1)
    turn = np.exp(1j * angle) / np.where(np.arange(len(angle)) % 2, np.cos(half), 1)
    slack = np.tan(half) - half  # by which the weights can misplace the angle
    a, squared, least, greatest = np.repeat(rise, len(angle), axis=1)
    turn, angle = np.tile(turn, rise.shape[1]), np.tile(angle, rise.shape[1])
    spans = [least, greatest, (angle - slack) / SHIFT_STEP, (angle + slack) / SHIFT_STEP]
    return np.array([squared, a * turn, a * turn.conj(), np.ones_like(a)]), np.array(spans)


def _cone(terms: Terms, shift: Array) -> cp.Constraint:
    """Return the constraint |W|² ≤ w_i w_j, in the form of `Lifted.constraint_product_cone`."""
    near, far, real, imag = terms
    along = cp.multiply(np.cos(shift), real) + cp.multiply(np.sin(shift), imag)
    across, mean = cp.multiply(np.cos(shift), imag) - cp.multiply(np.sin(shift), real), (near + far) / 2
    return rotated_cone((mean + along) / _STRETCH, (mean - along) * _STRETCH, across, (near - far) / 2)


def _within_angles(terms: Terms, low: Array, high: Array) -> list[cp.Constraint]:
    """Return the constraints |W| sin(θ - low) ≥ 0 ≥ |W| sin(θ - high), where the limits span at most 180°."""
    at = np.flatnonzero(high - low <= np.pi + 1e-12)
    return [
        sign * (cp.multiply(np.cos(limit[at]), terms[3][at]) - cp.multiply(np.sin(limit[at]), terms[2][at])) >= 0
        for sign, limit in ((1, low), (-1, high))
        if len(at)
    ]


def hull_of_shunts(model: Any, adjustable: Adjustable, moves: cp.Variable) -> list[cp.Expression]:
    """Return the active and reactive power that the shunts' moves draw, by the convex hull of their steps."""
    count = len(adjustable.buses)
    tables = adjustable.tables[-count:]
    owner = np.repeat(np.arange(count), [len(table.moves) for table in tables])
    total = selection(owner, count).T
    w, w_min, w_max = squared_voltage_of_elements(model, "w of a switched shunt", adjustable.buses)
    change = np.concatenate([table.change[0] for table in tables])
    weight = model.variable("shunt weights", len(owner), 0, 1)
    share = model.variable("shunt share of w", len(owner), 0, w_max[owner])
    model.add(
        "shunt shares",
        total @ weight == 1,
        total @ share == w,
        total @ cp.multiply(np.concatenate([table.moves for table in tables]), weight) == moves[-count:],
        *between(share, (w_min[owner], w_max[owner]), weight),
    )
    return [total @ cp.multiply(change.real, share), -total @ cp.multiply(change.imag, share)]
