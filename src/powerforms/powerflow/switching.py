"""The grid just after an action, before anything is redispatched."""

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network import graph
from powerforms.network.actions import Action, Close, Open, Split
from powerforms.network.data import Network
from powerforms.network.point import Point
from powerforms.powerflow.operation import Operation
from powerforms.powerflow.rules import Response
from powerforms.powerflow.units import Units


@attrs.frozen(eq=False)
class Stage:
    """A grid with some actions taken, and how it is run."""

    network: Network
    operation: Operation

    def with_action(self, action: Action) -> "Stage":
        """Take an action. The setpoints stay, so the operation is no power flow until it is `balanced`."""
        network, operation = action.apply(self.network), self.operation
        closed = operation.closed
        if isinstance(action, Open | Close):
            closed = np.where(network.branch_mask([action.id]), isinstance(action, Close), closed)
        operation = attrs.evolve(operation, closed=closed)
        if isinstance(action, Split) and (added := len(network.buses) - len(self.network.buses)):
            like = np.r_[np.arange(len(self.network.buses)), [position_of(network, action.bus)] * added]
            extra = np.r_[operation.extra, np.zeros(added)]
            operation = attrs.evolve(
                operation, voltage=operation.voltage[like], setpoint=operation.held_at[like], extra=extra
            )
        return Stage(network, operation)

    def balanced(self, response: Response) -> "Stage | None":
        """Solve the power flow from the setpoints. Return None if there is none."""
        operation = self.operation.balanced(self.network, response)
        return None if operation is None else Stage(self.network, operation)

    @property
    def point(self) -> Point:
        """The operating point, without the flows in switches between buses, which a power flow does not give."""
        voltage, operation = self.operation.voltage, self.operation
        return Point(vm=abs(voltage), va=np.angle(voltage), generation=operation.generation, closed=operation.closed)

    def angle_across(self, action: Action) -> float:
        """Return the size of the angle across the action's breaker, in degrees, less the branch's own shift.

        It is NaN for a tap, or if one side is dead.
        """
        network, branches = self.network, self.network.branches
        if isinstance(action, Split):
            ends, shift = [position_of(network, action.bus), position_of(network, action.new_bus)], 0.0
        elif isinstance(action, Open | Close):
            row = network.branch_mask([action.id]).argmax()
            ends, shift = [branches.from_bus[row], branches.to_bus[row]], branches.shift[row]
        else:
            return np.nan
        if not supplied(network, self.operation.closed, source_buses(network))[ends].all():
            return np.nan
        near, far = self.operation.voltage[ends]
        return float(abs(np.angle(near / far * np.exp(-1j * shift), deg=True)))


def position_of(network: Network, bus: object) -> int:
    """Return the position of the bus that has this id in the source."""
    return int(network.listing.position[[str(label) for label in network.listing.id].index(str(bus))])


def source_buses(network: Network) -> Array:
    """Return the positions of the buses that have a slack."""
    units = Units.of(network)
    return network.generators.bus[units.slacks(units.running)]


def supplied(network: Network, closed: Array, sources: Array) -> Array:
    """Mark each bus from which closed branches lead to one of the `sources`."""
    branches = network.branches
    island = graph.islands(len(network.buses), branches.from_bus[closed], branches.to_bus[closed])[1]
    return np.isin(island, island[sources])
