"""The elements of a pandapower net that are dispatched, and their costs."""

from typing import Any

import numpy as np

from powerforms.basics.arrays import Array, labels
from powerforms.basics.notes import Note
from powerforms.errors import InputError, some
from powerforms.formats.pandapower.columns import marked, numbers, refuse
from powerforms.formats.pandapower.given import setpoints
from powerforms.formats.pandapower.internals import FLEXIBLE, Converted
from powerforms.network.assemble import negative_losses
from powerforms.network.costs import Costs, CostTable, total_injection
from powerforms.network.data import Couplings, Generators

_POLYNOMIAL = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}


class _Units:
    """A collector of the rows of `Generators`, from limits in the elements' own units and signs."""

    def __init__(self, net: Any) -> None:
        self.net = net
        self.parts: list[tuple[Array, ...]] = []

    def add(
        self, table: str, on: Array, bus: Array, p: list[Array], q: list[Array], sign: int = 1, end: str = ""
    ) -> None:
        index = self.net[table].index
        for name, (low, high) in (("active", p), ("reactive", q)):
            usable = (low <= high) & (low < np.inf) & (high > -np.inf)
            refuse(table, index, on & ~usable, f"its least {name} power is above its greatest, or is not a number")
        limits = [sign * side[on] / self.net.sn_mva for pair in (p, q) for side in pair[::sign]]
        self.parts.append(
            (labels(f"{table}:{label}{end}" for label in index[on]), bus[on], *limits, np.full(on.sum(), 1.0 * sign))
        )

    def limits(self, table: str, quantity: str) -> list[Array]:
        return [
            numbers(self.net, table, f"min_{quantity}", -np.inf),
            numbers(self.net, table, f"max_{quantity}", np.inf),
        ]

    def generators(self) -> Generators:
        names = "id", "bus", "p_min", "p_max", "q_min", "q_max", "sign"
        return Generators(
            **{name: np.concatenate(parts) for name, parts in zip(names, zip(*self.parts, strict=True), strict=True)}
        )


def read_dispatch(net: Any, converted: Converted) -> tuple[Generators, Costs, Couplings, list[str]]:
    """Return the dispatched elements of a net as generators, with their costs and couplings, and notes on them."""
    units, unlimited = _Units(net), list[str]()
    for table, sign in {"ext_grid": 1, "gen": 1, **FLEXIBLE}.items():
        bus = converted.position(net[table].bus)
        on = net[table].in_service.to_numpy(bool) & (bus >= 0)
        p = units.limits(table, "p_mw")
        if table in FLEXIBLE:
            on &= marked(net[table], "controllable")
        if table == "gen":
            fixed, setpoint = ~marked(net.gen, "controllable", True), setpoints(net, "gen", converted.options).real
            p = [np.where(fixed, setpoint, side) for side in p]
        curve = net[table].get("id_q_capability_characteristic")
        curved = on & marked(net[table], "reactive_capability_curve") & (curve is not None and curve.notna().to_numpy())
        refuse(
            table,
            net[table].index,
            curved,
            "reactive capability curves are not modelled; use min_q_mvar and max_q_mvar",
        )
        q = units.limits(table, "q_mvar")
        units.add(table, on, bus, p, q, sign)
        lacking = on & marked(net[table], "controllable", table == "gen") & np.isinf([*p, *q]).any(axis=0)
        unlimited += [f"{table}:{label}" for label in net[table].index[lacking]]
    inner, zero = converted.inner_positions("xward"), np.zeros(len(net.xward))
    units.add(
        "xward", net.xward.in_service.to_numpy(bool) & (inner >= 0), inner, [zero, zero], [zero - np.inf, zero + np.inf]
    )
    links = _add_dc_lines(net, converted, units)
    generators = units.generators()
    entry = {label: number for number, label in enumerate(generators.id)}
    rows = [
        (name, {entry[f"{name}:{sender}"]: 1 - share, entry[f"{name}:{receiver}"]: 1.0}, -fixed, -fixed)
        for name, sender, receiver, share, fixed in links
    ]
    if converted.options["dc"]:  # rundcopp takes the share from the power at the to end, whichever way it runs
        rows = [
            (name, {entry[f"{name}:to"]: 1 + share, entry[f"{name}:from"]: 1.0}, -fixed, -fixed)
            for name, _, _, share, fixed in links
        ]
    couplings = Couplings.of(rows, len(generators))
    notes = negative_losses([name for name, _, _, share, fixed in links if min(share, fixed) < 0])
    if unlimited:
        notes.append(
            f"These controllable elements lack a limit on their power, and are taken as unlimited: {some(unlimited)}."
        )
    if len(net.poly_cost) or len(net.pwl_cost):
        costs = _costs(net, converted, generators, entry)
        return generators, costs.costs(), couplings, notes + costs.notes()
    notes.append(Note("The net has no costs: each MW generated costs 1.", "default_costs"))
    return generators, total_injection(len(generators), net.sn_mva), couplings, notes


def _add_dc_lines(net: Any, converted: Converted, units: _Units) -> list[tuple[str, str, str, float, float]]:
    """Add both ends of each DC line to the units, and return (id, sender, receiver, loss share, fixed loss).

    Power flows in the direction of p_mw, with the losses that `runpp` applies.
    """
    ends = {end: converted.position(net.dcline[f"{end}_bus"]) for end in ("from", "to")}
    on, live = marked(net.dcline, "in_service"), [bus >= 0 for bus in ends.values()]
    refuse(
        "dcline", net.dcline.index, on & (live[0] != live[1]), "one end is out of service or cut off from every slack"
    )
    on &= live[0]
    forward, most = numbers(net, "dcline", "p_mw") > 0, numbers(net, "dcline", "max_p_mw", np.inf)
    share, fixed = numbers(net, "dcline", "loss_percent") / 100, numbers(net, "dcline", "loss_mw") / net.sn_mva
    refuse("dcline", net.dcline.index, on & ~np.isfinite(share + fixed), "its losses are not numbers")
    for end, sends in (("from", forward), ("to", ~forward)):
        drawn = [np.where(sends, 0, -most), np.where(sends, most, 0)]
        injected = units.limits("dcline", f"q_{end}_mvar")
        units.add("dcline", on, ends[end], drawn, [-injected[1], -injected[0]], -1, f":{end}")
    order = {True: ("from", "to"), False: ("to", "from")}
    return [(f"dcline:{net.dcline.index[at]}", *order[forward[at]], share[at], fixed[at]) for at in np.flatnonzero(on)]


def _costs(net: Any, converted: Converted, generators: Generators, entry: dict[str, int]) -> CostTable:
    """Collect the polynomial and piecewise-linear costs of a net.

    The cost of a fixed element is a constant, and that of an element out of service is zero.
    """
    table, count = CostTable(len(generators), net.sn_mva), len(generators)

    def place(kind: str, element: Any, quantity: str, origin: str) -> tuple[CostTable, int, float, Array | None]:
        """Return the table, entry and sign for an element's cost, and the element's power if it is fixed.

        An element that is not dispatched gets a table of its own.
        """
        if kind not in ("ext_grid", "gen", "dcline", *FLEXIBLE) or element not in net[kind].index:
            raise InputError(f"{origin}: there is no {kind} {element} that could have a cost")
        at = entry.get(f"{kind}:{int(element)}{':from' if kind == 'dcline' else ''}")
        if at is not None:
            # As in runopp, a DC line's reactive cost is on its injection.
            return (
                table,
                at + count * (quantity == "q"),
                1 if (kind, quantity) == ("dcline", "q") else generators.sign[at],
                None,
            )
        row = net[kind].loc[element]
        running = kind in FLEXIBLE and row.in_service and converted.position([row.bus])[0] >= 0
        power = np.array([row["p_mw" if quantity == "p" else "q_mvar"] * row.scaling, 0]) if running else None
        return CostTable(1, 1), 0, 1, power

    coefficients = {
        key: np.array([numbers(net, "poly_cost", name, 0) for name in names]).T for key, names in _POLYNOMIAL.items()
    }
    for number, (label, kind, element) in enumerate(net.poly_cost[["et", "element"]].itertuples()):
        for quantity, rising in ((key, values[number]) for key, values in coefficients.items()):
            if not np.isfinite(rising).all():
                raise InputError(f"poly_cost:{label}: a coefficient is infinite")
            target, at, sign, power = place(kind, element, quantity, f"poly_cost:{label}")
            target.add_polynomials(np.array([at]), rising[None], [f"poly_cost:{label}"], sign)
            table.constant += 0 if power is None else target.costs()(power)
    for label, kind, element, quantity, points in net.pwl_cost[["et", "element", "power_type", "points"]].itertuples():
        origin = f"pwl_cost:{label}"
        if quantity not in ("p", "q"):
            raise InputError(f"{origin}: power_type is 'p' or 'q', not {quantity!r}")
        target, at, sign, power = place(kind, element, quantity, origin)
        corners, heights = _curve(points, origin)
        if target is table:
            table.add_curve(at, corners, heights, origin, sign)
        elif power is not None:
            segment = np.searchsorted(corners, power[0]).clip(1, len(corners) - 1)
            table.constant += heights[segment] + (power[0] - corners[segment]) * points[segment - 1][2]
    return table


def _curve(points: Any, origin: str) -> tuple[Array, Array]:
    """Return the corners of a cost curve from rows of [from, to, slope].

    Its first segment, extended, passes through zero.
    """
    try:
        start, end, slope = np.array(points, float).T
        usable = start.ndim == 1 and np.isfinite([start, end, slope]).all() and (start[1:] == end[:-1]).all()
    except (ValueError, TypeError):
        usable = False
    if not usable:
        raise InputError(f"{origin}: points must be rows of [from, to, slope], each starting where the last one ends")
    return np.r_[start[0], end], np.cumsum(np.r_[start[0] * slope[0], (end - start) * slope])
