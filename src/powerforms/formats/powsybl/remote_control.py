"""Find the voltage at which a unit that regulates another bus must hold its own.

Our power flow lets a unit hold its own bus only. With these setpoints it gives the same intact grid as remote control.
"""

from typing import Any

import numpy as np
import pandas as pd

from powerforms.errors import some
from powerforms.formats.powsybl import load_flow
from powerforms.formats.powsybl.tables import Tables
from powerforms.formats.powsybl.units import units_of
from powerforms.formats.powsybl.voltage_control import UNITS
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.powerflow.operation import single_slack

_MET = 1e-4  # per unit, between a stored voltage and its target
_DECIMALS = 7  # so that the order in which a file is loaded does not show in a setpoint


def remote_units(tables: Tables, network: Network) -> pd.DataFrame:
    """Return the rows of `units_of` for the units in service that regulate the voltage of another bus."""
    stating_bus = (tables[kind] for kind in UNITS if kind != "batteries")
    all_local = all(table.regulated_bus_breaker_bus_id.equals(table.bus_breaker_bus_id) for table in stating_bus)
    if all_local and not tables["batteries"].voltage_regulator_on.any():  # the usual case, which is quick to tell
        return pd.DataFrame()
    position = pd.Series(network.listing.position, network.listing.id)
    units = units_of(tables, pd.Series(dtype=float))
    units = units[units.regulating & units.index.isin(network.generators.id) & (units.regulated != units.node)]
    return units[units.regulated.map(position) != units.node.map(position)]


def unsolved_notes(units: list[str]) -> list[str]:
    """Return a note on the units whose remote voltage control could not be solved, if there are any."""
    if not units:
        return []
    return [
        "pypowsybl's load flow does not converge at the grid's setpoints. So these units hold their own bus at its "
        f"stored voltage, or else at the per-unit target of the bus that they regulate: {some(units, 5)}."
    ]


def stored_voltages_meet_targets(tables: Tables, remote: pd.DataFrame) -> bool:
    """Return whether each of these units has a stored voltage, and the bus that it regulates is at its target."""
    buses = tables["bus_breaker_view_buses"]
    own, regulated = (nodes.map(buses.v_mag).astype(float) for nodes in (remote.node, remote.regulated))
    return bool(((own > 0) & (abs(regulated / remote.target_v - 1) < _MET)).all())


def solved_voltages(net: Any, network: Network, tables: Tables, remote: pd.DataFrame) -> dict[Id, float]:
    """Return the voltage of each unit's own bus in per unit, or nothing if pypowsybl's load flow does not converge.

    The load flow changes `net`. It has the slack of our own power flow, so that both arrive at the same state.
    """
    net.per_unit = False
    buses = tables["bus_breaker_view_buses"]
    slack_nodes = network.buses.id[network.generators.bus[single_slack(network)]]
    slack_buses = buses.bus_id.reindex(slack_nodes).dropna().tolist()
    starts = load_flow.FROM_DC, load_flow.FROM_STORED, load_flow.FROM_FLAT
    if all(load_flow.solve(net, start, slack_buses) is None for start in starts):
        return {}
    kv = net.get_bus_breaker_view_buses(attributes=["v_mag"]).v_mag
    per_unit = kv / buses.voltage_level_id.map(tables["voltage_levels"].nominal_v)
    return np.round(remote.node.map(per_unit).astype(float), _DECIMALS).dropna().to_dict()
