"""What a convex model can know of a radial grid."""

import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.formulations.feeding import Arcs, Draw, series_currents, voltage_ceiling
from powerforms.formulations.on_off import between, rotated_cone
from powerforms.formulations.soc_branch_flow import SOCBranchFlow, impedance
from powerforms.model.model import Model


def add_spanning_forest(model: Model, integer: bool = False) -> None:
    """Require that each closed branch feeds one of its ends, and that each bus except the sources is fed once.

    The variable "feeds" has an entry for each branch towards its to end, then for each towards its from end. The two
    add up to z, and those towards a bus add up to 1 (Jabr, Singh and Pal).
    """
    if "feeds" in model.variables:
        return
    arcs, count = Arcs.of(model.network), len(model.network.branches)
    model.declared.in_formulation, before = True, model.declared.in_formulation
    feeds = model.variable("feeds", 2 * count, arcs.certain, arcs.possible, integer=integer)
    fed = selection(arcs.head, len(arcs.source)).T @ feeds
    model.add("spanning forest", feeds[:count] + feeds[count:] == model.z, fed == 1.0 * ~arcs.source)
    model.declared.in_formulation = before


class RadialBranchFlow(SOCBranchFlow):
    """The branch flow relaxation, disaggregated by feeding direction, with which `certify` bounds a radial problem.

    Branching on the direction halves the places where a loop can be open; branching on a status rules out only one.
    """

    def variable_voltage(self, model: Model, z: cp.Expression) -> None:
        """Create `w`, the feeding directions, and each direction's share of a branch's voltages, flows and current."""
        buses = model.network.buses
        add_spanning_forest(model, integer=True)
        arcs = model.cache["arcs"] = Arcs.of(model.network)
        model.cache["range"] = buses.vm_min**2, voltage_ceiling(model, arcs)
        model.w = model.variable("w", len(buses), *model.cache["range"])
        at = model.cache["at"] = np.flatnonzero(arcs.possible)
        most, typical = series_currents(model, arcs)
        size, ceiling = model.cache.setdefault("size", typical[at]), model.cache["range"][1].max()
        power = most[at] / size * np.sqrt(ceiling) / model.network.branches.tap[at % z.size]
        ranges = [(0, ceiling, 1)] * 2 + [(-power, power, size)] * 2 + [(0, (most[at] / size) ** 2, size**2)]
        shares = model.cache["shares"] = {
            name: cp.multiply(unit, model.variable(f"share of {name}", len(at), low, high))
            for name, (low, high, unit) in zip(_SHARED, ranges, strict=True)
        }
        gather = selection(at % z.size, z.size).T
        model.cache |= {name: gather @ share for name, share in shares.items()}
        model.cache["u"] = cp.multiply(1 / model.network.branches.tap**2, model.cache["w_from"])

    def variable_series_flow(self, model: Model) -> None:
        """Create nothing, because the series flows are the sums of the shares from `variable_voltage`."""

    def constraint_voltage(self, model: Model, z: cp.Expression) -> None:
        """Add the voltage drop and the cone for each direction's share of w_from, w_to, p, q and ℓ.

        A bus's w is the sum of its shares on the branches that feed it. Each share lies within the limits times its
        status, and what a branch's two shares leave of w lies within them times 1 - z: the hull of the three states.
        """
        arcs, at, (low, high), branches = (
            model.cache["arcs"],
            model.cache["at"],
            model.cache["range"],
            model.network.branches,
        )
        w_from, w_to, p, q, current = (model.cache["shares"][name] for name in _SHARED)
        branch, forward, status = at % z.size, 1.0 * (at < z.size), model.variables["feeds"][at]
        r, x, u = (
            impedance(model).real[branch],
            impedance(model).imag[branch],
            cp.multiply(1 / branches.tap[branch] ** 2, w_from),
        )
        model.add(
            "voltage drop", w_to == u - 2 * (cp.multiply(r, p) + cp.multiply(x, q)) + cp.multiply(r**2 + x**2, current)
        )
        scaled = [
            cp.multiply(model.cache["size"] ** -degree, share) for share, degree in ((current, 2), (p, 1), (q, 1))
        ]
        model.add("current cone", rotated_cone(u, *scaled), current[np.flatnonzero(branches.ideal[branch])] == 0)
        near = cp.multiply(forward, w_from) + cp.multiply(1 - forward, w_to)
        far, tail, head = w_from + w_to - near, arcs.tail[at], arcs.head[at]
        loose, sure = np.flatnonzero(~arcs.certain[at]), np.flatnonzero(arcs.certain[at])
        meeting = loose[np.bincount(head, minlength=len(low))[head[loose]] != 2]  # between two arcs, it is implied
        model.add(
            "voltage shares",
            (selection(head, len(low)).T @ far - model.w)[np.flatnonzero(~arcs.source)] == 0,
            near[sure] == model.w[tail[sure]],
            *between(near[loose], (low[tail[loose]], high[tail[loose]]), status[loose]),
            *between(far[meeting], (low[head[meeting]], high[head[meeting]]), status[meeting]),
        )
        on_loops = np.unique(branch[loose])
        for end, (bus, _) in zip(("w_from", "w_to"), branches.ends(), strict=True):
            rest, limits = (model.w[bus] - model.cache[end])[on_loops], (low[bus[on_loops]], high[bus[on_loops]])
            model.add("voltage shares", *between(rest, limits, 1 - z[on_loops]))
        draws = Draw.both(model, arcs, high)
        if not (low > 0).all():  # limits on both powers would then give the currents a box too wide for a safe bound
            draws[1] = None
        for power, loss, draw in zip((p, q), (r, x), draws, strict=True):
            sent = cp.multiply(2 * forward - 1, power) + cp.multiply((1 - forward) * loss, current)
            if draw is not None and len(loose):
                self._constraint_feeding(
                    model, at[loose], sent[loose], (sent - cp.multiply(loss, current))[loose], draw
                )

    def _constraint_feeding(
        self, model: Model, at: Array, sent: cp.Expression, arriving: cp.Expression, draw: Draw
    ) -> None:
        """Add surplus ≥ -G feeds, where surplus = arriving - feeds · the bus's draw and G is what the mesh can inject.

        What a bus sends on along a branch is at most the surplus that reaches it along its others, plus what the
        rest give back. In a chain there is no such rest, so each direction balances its own power.
        """
        arcs, buses, count = model.cache["arcs"], len(draw.at_bus), len(model.network.branches)
        tail, head, feeds = arcs.tail[at], arcs.head[at], model.variables["feeds"][at]
        surplus = arriving - cp.multiply(draw.at_bus[head], feeds)
        leaving, same_branch = selection(tail, buses), selection(at % count, count) @ selection(at % count, count).T
        into, beside = (
            both - both.multiply(same_branch) for both in (leaving @ selection(head, buses).T, leaving @ leaving.T)
        )
        inner = np.flatnonzero(~arcs.entry[tail])
        given_back = (draw.given_back[tail] * (np.bincount(head, minlength=buses)[tail] > 2))[inner]
        model.add(
            "feeding",
            surplus >= -cp.multiply(draw.given_back[head], feeds),
            sent[inner] <= into.tocsr()[inner] @ surplus + cp.multiply(given_back, beside.tocsr()[inner] @ feeds),
        )

    def constraint_angle_limits(self, model: Model, z: cp.Expression) -> None:
        """Add the angle limits unless all are only assumed.

        Assumed limits never bind on a feeder, and omitting them only relaxes the model.
        """
        if not model.network.branches.angle_assumed.all():
            super().constraint_angle_limits(model, z)

    def constraint_connected(self, model: Model, z: cp.Expression) -> None:
        """Omit the connectivity constraint, which only relaxes the model: `certify` closes bridges as it branches."""


_SHARED = ("w_from", "w_to", "p", "q", "current")
