"""What an operator can do to a grid. Each action applies itself to a network, and says itself in words and as JSON."""

from typing import Any, ClassVar

import attrs

from powerforms.network.busbars import with_splits
from powerforms.network.choices import closable_ids, with_choices
from powerforms.network.data import Network
from powerforms.network.edits import with_status
from powerforms.network.given import Id
from powerforms.network.regulation import with_positions


def bare(bus: object) -> str:
    """Return a bus id as text, without the prefix "bus:"."""
    return str(bus).removeprefix("bus:")


@attrs.frozen
class _OnBranch:
    kind: ClassVar[str]

    id: Id
    from_bus: Id | None = attrs.field(default=None, kw_only=True)
    to_bus: Id | None = attrs.field(default=None, kw_only=True)
    name: str | None = attrs.field(default=None, kw_only=True)

    @classmethod
    def at(cls, network: Network, row: int, *arguments: Any) -> Any:
        """Create the action for the branch in this row, with the buses and the name that the source gives it."""
        branches, given, label = network.branches, network.given, network.branches.id[row]
        ends = given.terminals.get(label, network.buses.id[[branches.from_bus[row], branches.to_bus[row]]])
        return cls(label, *arguments, from_bus=ends[0], to_bus=ends[1], name=given.names.get(label))

    def as_row(self) -> dict[str, Any]:
        return {"id": self.id, "action": self.kind} | attrs.asdict(self)

    def __str__(self) -> str:
        name = f" ({self.name})" if self.name else ""
        buses = "" if self.from_bus is None else f", bus {bare(self.from_bus)} to {bare(self.to_bus)}"
        return f"{self.kind} {self.id}{name}{buses}"


@attrs.frozen
class Open(_OnBranch):
    """The action of opening a branch."""

    kind = "open"

    def apply(self, network: Network) -> Network:
        """Return the network with the branch open as given.

        The branch stays in the network. If it has a switch at one end only, it is still energised from the other.
        """
        network = with_choices(network, (), [self.id])
        return with_status(network, network.closed_as_given & ~network.switchable_mask([self.id]))


@attrs.frozen
class Close(_OnBranch):
    """The action of closing a branch."""

    kind = "close"

    def apply(self, network: Network) -> Network:
        """Return the network with the branch closed, adding it from the source if it was out of service."""
        if str(self.id) not in map(str, network.branches.id):
            network = with_choices(network, closable_ids(network, [self.id]))
        return with_status(network, network.closed_as_given | network.branch_mask([self.id]))


@attrs.frozen
class TapStep(_OnBranch):
    """Move a tap changer to the `position` that has this ratio and shift. A continuous one has no position."""

    kind = "tap"

    ratio: float
    shift_degree: float
    position: int | None = None

    def apply(self, network: Network) -> Network:
        """Return the network with the tap at its new position."""
        return with_positions(network, {self.id: (self.position, self.ratio, self.shift_degree)}, {})

    def __str__(self) -> str:
        position = "" if self.position is None else f"position {self.position}, "
        return f"{super().__str__()}: {position}ratio {self.ratio:.5g}, shift {self.shift_degree:.4g}°"


@attrs.frozen
class ShuntStep:
    """The action of switching a shunt to another step."""

    kind: ClassVar[str] = "shunt"

    id: Id
    step: int

    def apply(self, network: Network) -> Network:
        """Return the network with the shunt at its new step."""
        return with_positions(network, {}, {self.id: self.step})

    def as_row(self) -> dict[str, Any]:
        """Return the action as a row of a result's table of actions."""
        return {"id": self.id, "action": self.kind, "step": self.step}

    def __str__(self) -> str:
        return f"switch {self.id if isinstance(self.id, str) else f'shunt {self.id}'} to step {self.step}"


@attrs.frozen
class Split:
    """Make a second busbar, `new_bus`, and move the named elements of `bus` to it."""

    kind: ClassVar[str] = "split"

    bus: Id
    new_bus: Id
    branches: tuple[Id, ...] = attrs.field(converter=tuple)
    gens: tuple[Id, ...] = attrs.field(default=(), converter=tuple)
    loads: tuple[Id, ...] = attrs.field(default=(), converter=tuple)
    shunts: tuple[Id, ...] = attrs.field(default=(), converter=tuple)
    open_switches: tuple[Id, ...] = attrs.field(default=(), converter=tuple)  # in a node-breaker station
    close_switches: tuple[Id, ...] = attrs.field(default=(), converter=tuple)  # before any is opened

    def apply(self, network: Network) -> Network:
        """Return the network with the bus split."""
        if network.given.switchgear is not None:
            return with_splits(network, [self])
        return network.with_split(self.bus, new_bus=self.new_bus, **self._moved())

    def as_row(self) -> dict[str, Any]:
        """Return the action as a row of a result's table of actions."""
        head = {"id": self.bus, "action": self.kind, "from_bus": self.bus, "to_bus": self.new_bus, "name": None}
        switches = {"open_switches": list(self.open_switches), "close_switches": list(self.close_switches)}
        return head | {"bus": self.bus, "new_bus": self.new_bus} | self._moved() | switches

    def __str__(self) -> str:
        moved = "; ".join(f"{kind} {', '.join(map(str, ids))}" for kind, ids in self._moved().items() if ids)
        operations = ("close", self.close_switches), ("open", self.open_switches)
        how = ", then ".join(f"{verb} {', '.join(map(str, ids))}" for verb, ids in operations if ids)
        return f"split bus {bare(self.bus)}, moving to the new bus {bare(self.new_bus)}: {moved}" + f" ({how})" * bool(
            how
        )

    def _moved(self) -> dict[str, Any]:
        return {kind: list(getattr(self, kind)) for kind in ("branches", "gens", "loads", "shunts")}


Action = Open | Close | TapStep | ShuntStep | Split


def from_row(row: dict[str, Any]) -> Action:
    """Return the action that `as_row` turned into this row. Further keys are ignored."""
    kind: Any = {each.kind: each for each in (Open, Close, TapStep, ShuntStep, Split)}[row["action"]]
    return kind(**{name: row[name] for name in attrs.fields_dict(kind) if name in row})


def switching_to(network: Network, closed: Any) -> dict[int, Open | Close]:
    """Return the actions that lead from the given topology to this one, by the row of their branch."""
    changed = (closed != network.closed_as_given).nonzero()[0].tolist()
    return {row: (Close if closed[row] else Open).at(network, row) for row in changed}
