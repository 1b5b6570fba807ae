"""How a pandapower net is run at present: what `runpp` and `run_contingency` would take from it."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array, labels
from powerforms.errors import some
from powerforms.formats.pandapower.columns import lenient_numbers, marked, numbers
from powerforms.formats.pandapower.internals import FLEXIBLE, Converted, reactive_curve_limits
from powerforms.formats.pandapower.loads import OTHER_LOADS, constant_power
from powerforms.network.given import Given, Id, by_id
from powerforms.network.storage import Store

WINDINGS = (":hv", ":mv", ":lv")
_TERMINALS = {
    "line": ("from_bus", "to_bus"),
    "impedance": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "switch": ("bus", "element"),
}


def setpoints(net: Any, table: str, options: dict[str, Any]) -> Array:
    """Return the complex setpoints of a table's elements, in MVA and in the table's own sign.

    As in `runpp`, the options may clip a gen or sgen to its limits before scaling.
    """
    p, q = numbers(net, table, "p_mw"), numbers(net, table, "q_mvar", 0)
    if options["enforce_p_lims"] and table in ("gen", "sgen"):
        p = p.clip(numbers(net, table, "min_p_mw", -np.inf), numbers(net, table, "max_p_mw", np.inf))
    if options["enforce_q_lims"] and table == "sgen":
        curve = reactive_curve_limits(net, table)
        low, high = (
            np.where(curve[column].isna(), numbers(net, table, column, unlimited), curve[column])
            for column, unlimited in (("min_q_mvar", -np.inf), ("max_q_mvar", np.inf))
        )
        q = q.clip(low, high)
    return (p + 1j * q) * numbers(net, table, "scaling", 1)


def read_given(net: Any, converted: Converted, bus_ids: Array) -> Given:
    """Read the net's setpoints, names and outage data."""
    dispatch, setpoint, terminals = dict[Id, complex](), dict[Id, float](), dict[Id, tuple[Id, Id]]()
    for table, sign in {"gen": 1, **FLEXIBLE}.items():
        dispatch |= by_id(_ids(net, table), sign * setpoints(net, table, converted.options) / net.sn_mva)
    dispatch |= by_id(_ids(net, "asymmetric_sgen"), constant_power(net, "asymmetric_sgen") / net.sn_mva)
    for table in ("ext_grid", "gen", "xward"):
        setpoint |= by_id(_ids(net, table), numbers(net, table, "vm_pu"))
    sent = numbers(net, "dcline", "p_mw")
    received = abs(sent) * (1 - numbers(net, "dcline", "loss_percent") / 100) - numbers(net, "dcline", "loss_mw")
    for end, sends in (("from", sent > 0), ("to", sent <= 0)):
        dispatch |= by_id(_ids(net, "dcline", f":{end}"), np.where(sends, -abs(sent), received) / net.sn_mva + 0j)
        setpoint |= by_id(_ids(net, "dcline", f":{end}"), numbers(net, "dcline", f"vm_{end}_pu"))
    for table, columns in _TERMINALS.items():
        ends = zip(_ids(net, table), *(net[table][column].tolist() for column in columns), strict=True)
        terminals |= {label: (f"bus:{near}", f"bus:{far}") for label, near, far in ends}
    angles = bool(converted.options["calculate_voltage_angles"]) * np.radians(numbers(net, "ext_grid", "va_degree"))
    earlier = net.res_bus.reindex(net.bus.index, columns=["vm_pu", "va_degree"]).to_numpy(float).T
    given = Given(
        voltage=by_id(_ids(net, "bus"), earlier[0] * np.exp(1j * np.radians(earlier[1])), earlier[0] > 0),
        dispatch=dispatch,
        voltage_setpoint=setpoint,
        regulating=frozenset(setpoint),
        slacks=by_id(_ids(net, "ext_grid"), angles) | dict.fromkeys(_ids(net, "gen")[marked(net.gen, "slack")], 0.0),
        names=_names(net, *_TERMINALS, "trafo3w", "dcline"),
        bus_names=_names(net, "bus"),
        unit_names=_names(net, "ext_grid", "gen", *FLEXIBLE, "asymmetric_sgen"),
        terminals=terminals,
    )
    return _with_outage_data(net, converted, bus_ids, given)


def _with_outage_data(net: Any, converted: Converted, bus_ids: Array, given: Given) -> Given:
    fixed, circuits = dict[Id, tuple[Id, complex]](), dict[Id, int]()
    for table in (*FLEXIBLE, "asymmetric_sgen"):
        at = converted.position(net[table].bus)
        on = marked(net[table], "in_service") & (at >= 0)
        if table in FLEXIBLE:
            on &= ~marked(net[table], "controllable")
        if table == "load":  # one that feeds in must not hide the other loads of its bus
            on &= setpoints(net, table, converted.options).real < 0
        fixed |= {
            label: (bus, given.dispatch[label])
            for label, bus in zip(_ids(net, table)[on], bus_ids[at[on]], strict=True)
        }
    for table in ("line", "trafo"):
        parallel = numbers(net, table, "parallel", 1)
        circuits |= by_id(_ids(net, table), parallel.astype(int), parallel >= 2)
    shared = bool(converted.options["after_outage"]["distributed_slack"])
    return attrs.evolve(
        given,
        parts={
            label: tuple(label + end for end in ends)
            for table, ends in (("trafo3w", WINDINGS), ("dcline", (":from", ":to")))
            for label in _ids(net, table)
        },
        circuits=circuits,
        loads=_fixed_loads(net, converted, bus_ids, given),
        storage=_stores(net),
        units=frozenset(label for table in ("gen", "sgen", "asymmetric_sgen", "storage") for label in _ids(net, table)),
        fixed_units=fixed,
        undispatched=frozenset(_ids(net, "gen")[~marked(net.gen, "controllable", True)]),
        slack_weights=_slack_weights(net, shared),
        enforce_q_limits=bool(converted.options["after_outage"]["enforce_q_lims"]),
        shared_slack=shared,
    )


def _slack_weights(net: Any, in_use: bool) -> dict[Id, float]:
    """Return the weights of the distributed slack, by id.

    Return none if they are pandapower's defaults and the net does not use them, since nobody has then chosen them.
    """
    weights, chosen = dict[Id, float](), in_use
    for table, default in (("ext_grid", 1), ("gen", 0)):
        weight, on = numbers(net, table, "slack_weight", default), marked(net[table], "in_service")
        weights |= by_id(_ids(net, table), weight, on & (weight > 0))
        chosen |= bool((weight != default)[on].any())
    return weights if chosen else {}


def _fixed_loads(net: Any, converted: Converted, bus_ids: Array, given: Given) -> dict[Id, tuple[Id, complex]]:
    """Return the bus and the power of each element that a load factor scales."""
    at = converted.position(net.load.bus)
    on = marked(net.load, "in_service") & ~marked(net.load, "controllable") & (at >= 0)
    loads: dict[Id, tuple[Id, complex]] = {
        label: (bus, -given.dispatch[label]) for label, bus in zip(_ids(net, "load")[on], bus_ids[at[on]], strict=True)
    }
    for table in OTHER_LOADS:
        at, powers = converted.position(net[table].bus), constant_power(net, table) / net.sn_mva
        on = marked(net[table], "in_service") & (at >= 0)
        for label, bus, power in zip(_ids(net, table)[on], bus_ids[at[on]], powers[on].tolist(), strict=True):
            loads[label] = bus, power
    return loads


def _stores(net: Any) -> dict[Id, Store]:
    """Return the storage model of each storage unit, by its id.

    The values are not checked here, since they count only with periods. The efficiencies come from columns that
    pandapower itself does not define.
    """

    def column(name: str, default: float) -> Array:
        return lenient_numbers(net, "storage", name, default)

    most = column("max_e_mwh", np.nan) / net.sn_mva
    columns = {
        "energy": most * (column("soc_percent", np.nan) / 100),
        "energy_min": column("min_e_mwh", 0) / net.sn_mva,
        "energy_max": most,
        "charge_max": column("max_p_mw", np.inf).clip(min=0) / net.sn_mva,
        "discharge_max": -column("min_p_mw", -np.inf).clip(max=0) / net.sn_mva,
        **{name: column(name, 1) for name in ("charge_efficiency", "discharge_efficiency")},
    }
    return {
        label: Store(**{name: values[row].item() for name, values in columns.items()})
        for row, label in enumerate(_ids(net, "storage"))
    }


def notes_on_options(net: Any, options: dict[str, Any]) -> list[str]:
    """Return notes on the net's power flow options and slack weights that are not followed."""
    notes = []
    if options["not_followed"]:
        notes.append(f"These options of pf_options_nminus1 are not followed: {some(options['not_followed'])}.")
    if options["not_followed_intact"]:
        notes.append(
            f"As in runpp, these options of pf_options are not followed: {some(options['not_followed_intact'])}."
        )
    weighted = marked(net.xward, "in_service") & (numbers(net, "xward", "slack_weight", 0) != 0)
    if weighted.any():
        notes.append(
            f"These take no part in a shared slack, despite a slack_weight: {some(_ids(net, 'xward')[weighted])}."
        )
    return notes


def _ids(net: Any, table: str, end: str = "") -> Array:
    return labels(f"{table}:{label}{end}" for label in net[table].index)


def _names(net: Any, *tables: str) -> dict[Id, str]:
    return {
        f"{table}:{index}": str(name)
        for table in tables
        for index, name in net[table].get("name", {}).items()
        if pd.notna(name) and str(name).strip()
    }
