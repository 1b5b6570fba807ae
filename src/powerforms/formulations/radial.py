"""What a convex model can know of a radial grid."""

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.formulations.model import Model
from powerforms.formulations.on_off import between, rotated_cone
from powerforms.formulations.soc_branch_flow import SOCBranchFlow, impedance
from powerforms.network import graph
from powerforms.network.given import among


def add_spanning_forest(model: Model, integer: bool = False) -> None:
    """Each closed branch feeds one of its ends, and each bus but a source is fed once. Jabr, Singh and Pal.

    "feeds" has an entry for each branch towards its to end, then for each towards its from end. The two add up to z,
    and those towards a bus add up to 1.
    """
    if "feeds" in model.variables:
        return
    arcs, count = _Arcs.of(model), len(model.network.branches)
    model.declared.in_formulation, before = True, model.declared.in_formulation
    feeds = model.variable("feeds", 2 * count, arcs.certain, arcs.possible, integer=integer)
    fed = selection(arcs.head, len(arcs.source)).T @ feeds
    model.add("spanning forest", feeds[:count] + feeds[count:] == model.z, fed == 1.0 * ~arcs.source)
    model.declared.in_formulation = before


@attrs.frozen(eq=False)
class _Arcs:
    """The two ways in which each branch could feed. A bridge has only one."""

    tail: Array
    head: Array
    source: Array  # per bus
    certain: Array
    possible: Array
    forest: graph.Forest  # of the bridges alone, each tree from its root in the meshed part or at a source

    @classmethod
    def of(cls, model: Model) -> "_Arcs":
        network, branches, buses = model.network, model.network.branches, len(model.network.buses)
        source, ties = among(network.given.anchors, network.buses.id), network.ties
        ends = np.r_[branches.from_bus, ties[0]], np.r_[branches.to_bus, ties[1]]
        bridge, parent = graph.bridges(buses, *ends)[: len(branches)], graph.Forest(buses, *ends, source).parent
        tail, head = np.r_[branches.from_bus, branches.to_bus], np.r_[branches.to_bus, branches.from_bus]
        certain = np.tile(bridge, 2) & (parent[head] == tail)
        possible = (certain | ~np.tile(bridge, 2)) & ~source[head]
        fed = np.isin(np.arange(buses), head[certain])
        forest = graph.Forest(buses, tail[certain], head[certain], ~fed)
        return cls(tail, head, source, certain, possible & (certain | ~fed[head]), forest)


class RadialBranchFlow(SOCBranchFlow):
    """What `certify` bounds a radial problem with: the branch-flow cone, apart for each way that a branch may feed.

    Branching on the direction halves the places where a loop can be open; branching on a status rules out only one.
    """

    def variable_voltage(self, model: Model, z: cp.Expression) -> None:
        buses = model.network.buses
        add_spanning_forest(model, integer=True)
        arcs = model.cache["arcs"] = _Arcs.of(model)
        draws = model.cache["least draws"] = _least_draws(model, arcs)
        falling = all(draw is not None for draw in draws) and (model.network.branches.tap == 1).all()
        ceiling = np.minimum(buses.vm_max, buses.vm_max[arcs.source].max()) if falling else buses.vm_max
        model.cache["range"] = buses.vm_min**2, ceiling**2
        model.w = model.variable("w", len(buses), *model.cache["range"])
        at = model.cache["at"] = np.flatnonzero(arcs.possible)
        most, typical = _currents(model, arcs)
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
        """They are the sums of their shares."""

    def constraint_voltage(self, model: Model, z: cp.Expression) -> None:
        """Each direction's share of w_from, w_to, p, q and ℓ obeys the drop and the cone on its own.

        A bus's w is the sum of its shares on the branches that feed it. Its share on one that it feeds lies within
        the limits times that direction's status, and so does the rest.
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
        limits = low[tail[loose]], high[tail[loose]]
        model.add(
            "voltage shares",
            (selection(head, len(low)).T @ far - model.w)[np.flatnonzero(~arcs.source)] == 0,
            near[sure] == model.w[tail[sure]],
            *between(near[loose], limits, status[loose]),
            *between(model.w[tail[loose]] - near[loose], limits, 1 - status[loose]),
        )
        for power, loss, draw in zip((p, q), (r, x), model.cache["least draws"], strict=True):
            sent = cp.multiply(2 * forward - 1, power) + cp.multiply((1 - forward) * loss, current)
            if draw is not None and len(loose):
                self._constraint_feeding(
                    model, at[loose], sent[loose], (sent - cp.multiply(loss, current))[loose], draw
                )

    def _constraint_feeding(
        self, model: Model, at: Array, sent: cp.Expression, arriving: cp.Expression, draw: Array
    ) -> None:
        """Where only sources give power: surplus = arriving - feeds · draw ≥ 0 on each arc, and what a bus sends on
        along a branch is at most the surplus that reaches it along its other branches.
        """
        arcs, buses, count = model.cache["arcs"], len(draw), len(model.network.branches)
        surplus = arriving - cp.multiply(draw[arcs.head[at]], model.variables["feeds"][at])
        into = selection(arcs.tail[at], buses) @ selection(arcs.head[at], buses).T
        others = into - into.multiply(selection(at % count, count) @ selection(at % count, count).T)
        inner = np.flatnonzero(np.isin(arcs.tail[at], arcs.head[at]))
        model.add("feeding", surplus >= 0, sent[inner] <= others.tocsr()[inner] @ surplus)

    def constraint_angle_limits(self, model: Model, z: cp.Expression) -> None:
        """Limits that are only assumed never bind on a feeder. Leaving them out only relaxes."""
        if not model.network.branches.angle_assumed.all():
            super().constraint_angle_limits(model, z)

    def constraint_connected(self, model: Model, z: cp.Expression) -> None:
        """Nothing to write: leaving it out only relaxes, and `certify` closes bridges as it branches."""


_SHARED = ("w_from", "w_to", "p", "q", "current")


def _currents(model: Model, arcs: _Arcs) -> tuple[Array, Array]:
    """Per arc: the most current that the buses behind it could draw or give, and a typical one to scale by."""
    network, count = model.network, len(arcs.source)
    buses, branches, generators = network.buses, network.branches, network.generators
    limits = abs(np.array([[generators.p_min, generators.p_max], [generators.q_min, generators.q_max]])).max(axis=1)
    power = abs(buses.load) + np.bincount(generators.bus, np.hypot(*limits), count)
    charging = abs(branches.y_ff * branches.tap**2 - branches.series) + abs(branches.y_tt - branches.series)
    charging = np.maximum(charging, abs(network.idle).sum(axis=0))
    plain = (
        isinstance(model.p_extra, float) and isinstance(model.q_extra, float) and not (model.p_extra or model.q_extra)
    )
    taps = np.maximum(branches.tap, 1 / branches.tap).prod()
    most = np.inf
    if plain and (buses.vm_min > 0).all() and _reciprocal(model):
        most = taps * (
            (power / buses.vm_min)[~arcs.source].sum()
            + taps * buses.vm_max.max() * (abs(buses.shunt).sum() + charging.sum())
        )
    total = max(abs(buses.load).sum(), 1e-6)
    behind = arcs.forest.gathered(abs(buses.load))[arcs.head]
    return np.full(len(behind), most), np.where(arcs.certain, np.maximum(behind, total / count), total / np.sqrt(count))


def _reciprocal(model: Model) -> bool:
    branches = model.network.branches
    backward = -branches.y_tf * branches.tap * np.exp(1j * branches.shift)
    return np.allclose(backward, branches.series, rtol=1e-12, atol=0)


def _least_draws(model: Model, arcs: _Arcs) -> list[Array | None]:
    """[active, reactive] of each bus with all that hangs on it by bridges. None unless only sources give any."""
    network, source = model.network, arcs.source
    buses, branches, generators = network.buses, network.branches, network.generators
    shunts = np.r_[
        buses.shunt[~source], branches.y_ff * branches.tap**2 - branches.series, branches.y_tt - branches.series
    ].conj()
    plain = not branches.ideal.any() and _reciprocal(model)
    found: list[Array | None] = []
    for part, most, extra in ((np.real, generators.p_max, model.p_extra), (np.imag, generators.q_max, model.q_extra)):
        draw = np.where(source, 0, part(buses.load) - np.bincount(generators.bus, most, len(buses)))
        passive = min(draw.min(), part(impedance(model)).min(initial=0), part(network.idle.conj()).min(initial=0)) >= 0
        passive &= part(shunts).min(initial=0) >= -1e-15 * abs(branches.y_ft).max(initial=0)
        found.append(
            arcs.forest.gathered(draw) if plain and passive and isinstance(extra, float) and not extra else None
        )
    return found
