"""pypowsybl's own load flow, as the check of a plan."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from powerforms.formats import agreement
from powerforms.formats.changes import Changes
from powerforms.formats.powsybl import files
from powerforms.formats.powsybl.setpoints import terminal_name

FROM_DC, FROM_STORED, FROM_FLAT = "DC_VALUES", "PREVIOUS_VALUES", "UNIFORM_VALUES"
_SIDES = {"ONE": "1", "TWO": "2"}


def solve(net: Any, start: str, slack_buses: Sequence[str] = ()) -> float | None:
    """Run the load flow with one slack and no regulator, by default at the library's own choice of slack bus.

    Returns the MW by which the slacks leave their setpoints, or None if it fails.
    """
    library = files.library()
    options = {"newtonRaphsonConvEpsPerEq": "1e-7", "writeReferenceTerminals": "false"}
    if slack_buses:
        options |= {"slackBusSelectionMode": "NAME", "slackBusesIds": ",".join(slack_buses)}
    parameters = library.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=False,
        read_slack_bus=not slack_buses,
        write_slack_bus=False,
        voltage_init_mode=getattr(library.loadflow.VoltageInitMode, start),
        provider_parameters=options,
    )
    try:
        results = library.loadflow.run_ac(net, parameters, provider="OpenLoadFlow")
    except library.PyPowsyblError:
        return None
    if not results or results[0].status.name != "CONVERGED":
        return None
    solved = [result for result in results if result.status.name == "CONVERGED"]
    return sum(abs(slack.active_power_mismatch) for result in solved for slack in result.slack_bus_results)


def bus_state(net: Any) -> pd.DataFrame:
    """Return each bus-view bus's complex `voltage` in per unit, its `island`, and whether it is in the `main` part."""
    buses = net.get_buses()
    kv = buses.voltage_level_id.map(net.get_voltage_levels(attributes=["nominal_v"]).nominal_v)
    voltage = (buses.v_mag / kv).to_numpy(float) * np.exp(1j * np.radians(buses.v_angle.to_numpy(float)))
    return pd.DataFrame(
        {"voltage": voltage, "island": buses.synchronous_component, "main": buses.connected_component == 0}
    )


def terminal_buses(net: Any) -> pd.Series:
    """Return the bus of each connected terminal. Switching renames buses, but not terminals."""
    terminals, stars = net.get_terminals(), net.get_3_windings_transformers()  # the former lacks the latter's sides
    terminals = terminals[~terminals.index.isin(stars.index)]
    sides = [_SIDES.get(side, "") for side in terminals.element_side]
    rows = list(zip(terminals.index, sides, terminals.bus_id, terminals.connected, strict=True))
    for side in "123":
        rows += zip(stars.index, side * len(stars), stars[f"bus{side}_id"], stars[f"connected{side}"], strict=True)
    return pd.Series(
        {terminal_name(label, side): bus for label, side, bus, connected in rows if connected and bus}, dtype=object
    )


def difference(net: Any, matches: list[pd.DataFrame], changes: Changes, start: str) -> str:
    """Run the load flow and describe how it differs from the plan, or return an empty text if it does not.

    Each of `matches` is one way to pair a `bus` of the net with a planned `voltage`. It is enough that one agrees.
    """
    if (slack := solve(net, start)) is None:
        return agreement.NOT_SOLVED
    state, found = bus_state(net), []
    for planned in matches:
        buses = state.reindex(planned.bus)
        found.append(agreement.voltage_difference(planned.voltage, buses.voltage.to_numpy(), buses.island.to_numpy()))
    if all(found):
        return found[0] if found else "cannot be compared with the plan, since its ids and voltages are others"
    return agreement.slack_difference(changes, slack)


def matches_in(written: Any, planned: pd.DataFrame) -> list[pd.DataFrame]:
    """Pair the buses of a file that was written and read again with the planned voltages.

    One way is by the ids of the elements. A change of format may rename these, so the other is by the voltages that
    the file holds, provided that each of the plan's is among them.
    """
    matches, buses = [], terminal_buses(written)
    if (kept := planned.index.isin(buses.index)).mean() > 0.5:
        matches.append(planned[kept].assign(bus=buses))
    stored = bus_state(written).query("main")
    stored = stored[abs(stored.voltage) > 0]
    stored = stored[agreement.found_among(stored.voltage.to_numpy(), planned.voltage.to_numpy())]  # no inner nodes
    if agreement.found_among(planned.voltage.to_numpy(), stored.voltage.to_numpy()).all():
        matches.append(stored.assign(bus=stored.index))
    return matches
