"""Hold our equations against the solved state that a file stores. A miss shows that something was misread."""

import numpy as np
from scipy.sparse.linalg import splu

from powerforms.basics.arrays import Array
from powerforms.errors import some
from powerforms.formats.powsybl.tables import Tables
from powerforms.network.data import Network
from powerforms.network.given import among, looked_up
from powerforms.powerflow.admittances import Admittances

_MUCH = 0.05  # per unit
_ROUNDING = 2e-5  # of a stored voltage, in per unit


def missed_state(network: Network, tables: Tables) -> list[str]:
    """Return a note that names the buses whose power the stored voltages do not balance, if there are any.

    A slack bus is skipped, and so is one with a unit: a file often keeps the setpoints that its power flow moved.
    """
    buses, generators, given = network.buses, network.generators, network.given
    voltage = looked_up(given.voltage, buses.id, np.nan + 0j)
    known = np.isfinite(voltage)
    if known.sum() < 2 or np.ptp(np.angle(voltage[known])) == 0:
        return []
    grid = Admittances(network, network.closed_as_given)
    first = np.lexsort((~known, grid.node))  # of each node, a bus with a stored voltage if it has one
    first = first[np.unique(grid.node[first], return_index=True)[1]]
    ids, voltage, known = buses.id[first], voltage[first], known[first]
    drawn, admittance = grid.by_node(buses.load), grid.matrix
    with_unit = np.isin(np.arange(grid.size), grid.node[generators.bus])
    free = with_unit | grid.by_node(among(given.references, buses.id).astype(float)).astype(bool)
    inner = ~known & ~with_unit & ~among(set(network.listing.id), ids)
    blind = ~known & ~inner
    voltage = _with_inner_nodes(grid, np.where(known, voltage, 0), np.flatnonzero(inner), drawn)
    near = abs(admittance) @ blind > 0
    near |= abs(admittance) @ (near & inner) > 0
    miss = abs(voltage * (admittance @ voltage).conj() + drawn)
    much = known & ~free & ~near & (miss > _MUCH + _ROUNDING * abs(admittance).sum(axis=1))
    if not much.any():
        return []
    worst = np.flatnonzero(much)[np.argsort(-miss[much], kind="stable")[:3]]
    places = ", ".join(f"{miss[bus] * network.base_mva:.0f} MVA at {ids[bus]}" for bus in worst)
    taps = [tables[f"{kind}_tap_changers"].dropna(subset="solved_tap_position") for kind in ("ratio", "phase")]
    moved = [label for table in taps for label in table.index[table.tap != table.solved_tap_position]]
    cause = "they are no solution of its data, or something there is not read as it was meant"
    if moved:
        cause = f"they were solved with other taps than those set, which are used here, at {some(moved, 3)}"
    return [
        f"The voltages stored in the file do not balance {much.sum()} of {len(buses)} buses (off by {places}): {cause}."
    ]


def _with_inner_nodes(grid: Admittances, voltage: Array, inner: Array, drawn: Array) -> Array:
    """Return the voltages with those of the internal nodes computed from their neighbours.

    No voltage is stored for a star point or for the far end of a boundary line.
    """
    if len(inner):
        rows = grid.matrix[inner]
        fed = -(rows @ voltage)
        try:
            solver = splu(rows[:, inner].tocsc())
        except RuntimeError:
            return voltage * np.nan
        voltage[inner] = solver.solve(fed)
        for _ in range(20):
            taken = np.divide(
                drawn[inner], voltage[inner], out=np.zeros(len(inner), complex), where=voltage[inner] != 0
            )
            voltage[inner] = solver.solve(fed - taken.conj())
    return voltage
