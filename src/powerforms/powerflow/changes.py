"""What some outages change in the equations of the intact grid, as arrays with an entry for each outage."""

from collections.abc import Sequence

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.powerflow.power_flow import PowerFlow

_MOST_BRANCHES = 4


@attrs.frozen(eq=False)
class Changes:
    """The admittances, injections and reactive limits that differ after each outage of a batch."""

    nodes: Array  # outages by places: the nodes at which something changes; they may repeat
    admittance: Array  # outages by places by places: what is lost between those
    injection: Array  # nodes by outages: what is left
    lost: Array  # generators by outages
    q_min: Array  # outages by held nodes; both are zero where the last regulating unit is lost
    q_max: Array

    @classmethod
    def of(cls, network: Network, intact: PowerFlow, voltage: Array, outages: Sequence[Outage]) -> "Changes":
        """Collect the changes of outages that pass `is_small`. `voltage` is that of the nodes before them."""
        grid, held, count = intact.grid, np.flatnonzero(intact.held), len(outages)
        width = max(1, *(len(outage.branches) for outage in outages))
        branches = np.array([outage.branches + (0,) * (width - len(outage.branches)) for outage in outages])
        shares = np.array([outage.shares + (0.0,) * (width - len(outage.shares)) for outage in outages])
        two_ports = (grid.two_port[:, :, branches] * shares).transpose(2, 3, 0, 1)
        admittance = np.zeros((count, 2 * width, 2 * width), complex)
        for place in range(width):
            admittance[:, 2 * place : 2 * place + 2, 2 * place : 2 * place + 2] = two_ports[:, place]
        changes = cls(
            grid.ends[:, branches].transpose(1, 2, 0).reshape(count, -1),
            admittance,
            np.repeat(intact.injection[:, None], count, axis=1),
            np.zeros((len(intact.at), count), bool),
            *(np.repeat(limit[None, held], count, axis=0) for limit in (intact.q_min, intact.q_max)),
        )
        for column, outage in enumerate(outages):
            for bus, power in fixed_units_of(network, outage):
                changes.injection[grid.node[bus], column] -= power
            if outage.generators:
                changes._take_units(intact, column, list(outage.generators))
            for bus in outage.buses:
                changes._take_bus(grid.node[bus], network.buses.shunt[bus], voltage, column)
        return changes

    def _take_units(self, intact: PowerFlow, column: int, units: list[int]) -> None:
        self.lost[units, column] = True
        np.subtract.at(self.injection[:, column], intact.at[units], intact.generation[units])
        for node in intact.at[units][intact.regulating[units]].tolist():
            left = intact.regulating & (intact.at == node) & ~self.lost[:, column]
            if not (intact.exempt[node] and left.any()):
                place = np.count_nonzero(intact.held[:node])
                self.q_min[column, place] = intact.unit_q_min[left].sum()
                self.q_max[column, place] = intact.unit_q_max[left].sum()

    def _take_bus(self, node: int, shunt: complex, voltage: Array, column: int) -> None:
        """Remove a bus. So that its voltage stays defined, it hangs on a neighbour by a link without current."""
        nodes, admittance = self.nodes[column], self.admittance[column]
        own = int(np.argmax((nodes == node) * abs(admittance[np.arange(len(nodes)), np.arange(len(nodes)) ^ 1])))
        other = own ^ 1
        ratio, link = voltage[node] / voltage[nodes[other]], -1j * abs(admittance[own, other])
        places = np.ix_([own, other], [own, other])
        admittance[places] -= link * np.array([[1, -ratio], [-ratio.conjugate(), abs(ratio) ** 2]])
        admittance[own, own] += shunt
        self.injection[node, column] = 0


def is_small(network: Network, intact: PowerFlow, outage: Outage) -> bool:
    """Return whether the outage takes few branches, and leaves the nodes and the choice of slacks as they are."""
    grid = intact.grid
    if len(outage.branches) > _MOST_BRANCHES or len(outage.buses) > 1:
        return False
    if any(network.branches.y_ft[branch] == 0 for branch in outage.branches):
        return False
    if outage.buses and (intact.reference[grid.node[outage.buses[0]]] or not grid.closed[list(outage.branches)].any()):
        return False
    if not outage.generators:
        return True
    left = np.ones(len(intact.at), bool)
    left[list(outage.generators)] = False
    regulated = grid.island[intact.at[intact.regulating & left]]
    return (
        bool(left[intact.slacks].all())
        and all(left[part.units].any() for part in intact.sharing)
        and all(island in regulated for island in grid.island[intact.at[~left]])
    )


def fixed_units_of(network: Network, outage: Outage) -> list[tuple[int, complex]]:
    """Return the bus and the injection of each fixed unit that is lost, unless its bus is lost too."""
    given, found = network.given, []
    for unit in outage.fixed_units:
        label, power = given.fixed_units[unit]
        found.append((int(np.flatnonzero(network.buses.id == label)[0]), power))
    return [(bus, power) for bus, power in found if bus not in outage.buses]
