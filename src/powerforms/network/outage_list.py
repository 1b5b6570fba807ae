"""From the outages that a user asks for to those of one network."""

import functools
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from powerforms.errors import InputError
from powerforms.network.contingency import WORDS, Contingency, Listed, Numbered, Outage
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.network.naming import Directory, Element, branches_of, units_of

_OUT = "already out of service"
_ABSENT = "already out of service, or cut off from every source"
_LOOP = "closed switches join its two ends"
_SWITCH = "the opening of a switch between buses is not modelled"
_NO_IMPEDANCE = "the loss of a branch without impedance is not modelled"
_EQUIVALENT = "the loss of a network equivalent is not modelled"
_FIXED_LOAD = "the loss of a fixed load is not modelled"
_FUSED = "the loss of a bus that switches join to others is not modelled"
_DC_LINE = "a DC line is lost only where it is named"
_ROUNDING = 1e-13  # as a share of the series admittance
_WITHOUT_EFFECT = (_OUT, _ABSENT, _LOOP)  # the rest of a group is lost all the same


def outages_in(network: Network, asked: Any) -> tuple[list[Outage], dict[Id, str]]:
    """Return the outages that are asked for, and the reason for each one that is skipped, by its id.

    `asked` is None, "branches", "generators", "all", or ids, names, tuples of them and `Contingency` objects. Single
    elements come first, in the network's order. Branches that are open as given and that a plan may close are among
    the outages. Whether an outage splits the grid is not asked here.
    """
    grid, found, groups = _Grid(network), dict[Id, Outage | str](), list[tuple[Id, list[Element]]]()
    if isinstance(asked, Listed) and asked.doubts:
        grid.directory.settle(asked.doubts)
    for entry in ("branches",) if asked is None else (asked,) if isinstance(asked, str) else asked:
        if isinstance(entry, str) and entry in WORDS:
            found = grid.every(entry) | found
        elif isinstance(entry, int | str) and (plain := grid.plain_outage(entry)):
            found[plain.id] = plain
        elif isinstance(entry, Contingency):
            groups.append((entry.name, grid.elements(entry.elements, f"outage {entry.name}: ")))
        elif len(members := grid.elements(entry if isinstance(entry, tuple) else (entry,))) == 1:
            found[members[0].label] = grid.outage(members[0].label, members)
        else:
            groups.append(("+".join(str(member.label).strip() for member in members), members))
    if not isinstance(asked, str | None):
        found = dict(sorted(found.items(), key=lambda item: _place(item[1])))
    for name, members in groups:
        outage = grid.outage(name, members)
        if found.setdefault(name, outage) != outage:
            raise InputError(f"two different outages are called {name}")
    if isinstance(asked, Listed):
        found |= {name: reason for name, reason in asked.skipped if name not in found}
    return (
        [outage for outage in found.values() if isinstance(outage, Outage)],
        {label: reason for label, reason in found.items() if isinstance(reason, str)},
    )


def _place(outage: Outage | str) -> tuple:
    if isinstance(outage, str):
        return ()
    return not outage.branches, not outage.generators, outage.branches, outage.generators


@attrs.define
class _Loss:
    shares: dict[int, float] = attrs.Factory(dict)  # by branch
    generators: set[int] = attrs.Factory(set)
    fixed_units: list[Id] = attrs.Factory(list)
    buses: set[int] = attrs.Factory(set)
    listed: dict[Id, int] = attrs.Factory(dict)  # the source's buses that are named, with their positions


class _Grid:
    def __init__(self, network: Network) -> None:
        self.network, self.given = network, network.given
        self.branch = {label: row for row, label in enumerate(network.branches.id.tolist())}
        self.generator = {label: row for row, label in enumerate(network.generators.id.tolist())}
        self.bus = dict(zip(network.listing.id.tolist(), network.listing.position.tolist(), strict=True))
        self.ideal = network.branches.ideal.tolist()
        self.ends = list(zip(network.branches.from_bus.tolist(), network.branches.to_bus.tolist(), strict=True))
        self.one_ended = self._open_at_one_end()
        self.out = {*self.given.out_of_service, *self.given.open_couplers} - self.given.open - self.one_ended
        self.couplers = self.given.closed_couplers | self.given.open_couplers
        self.owner = {part: whole for whole, parts in self.given.parts.items() if len(parts) > 1 for part in parts}

    def _open_at_one_end(self) -> set[Id]:
        """Return the branches that are out of service, yet draw power from the one end that is connected."""
        branches = self.network.branches
        determinant = branches.y_ff * branches.y_tt - branches.y_ft * branches.y_tf
        draws = abs(determinant) > _ROUNDING * abs(branches.y_ft) ** 2
        return {*branches.id[draws]}.intersection(self.given.out_of_service) - self.given.open

    def every(self, word: str) -> dict[Id, Outage | str]:
        return (self._all_branches() if word != "generators" else {}) | (
            self._all_units() if word != "branches" else {}
        )

    def _all_branches(self) -> dict[Id, Outage | str]:
        found = dict[Id, Outage | str]()
        for label, row in self.branch.items():
            if label in self.owner:
                whole = self.owner[label]
                found[whole] = found.get(whole) or self.outage(whole, [Element("assembly", whole)])
            elif label in self.one_ended:
                found[label] = self.outage(label, [Element("branch", label)])
            elif not (label in self.out or self._is_switch(label) or _is_equivalent(label)):
                found[label] = _NO_IMPEDANCE if self.ideal[row] else Outage(label, (row,), (self._share(label),))
        return found | {self.owner[label]: _DC_LINE for label in self.generator if label in self.owner}

    def _all_units(self) -> dict[Id, Outage | str]:
        found, units = dict[Id, Outage | str](), self.given.units
        for (label, row), most in zip(self.generator.items(), self.network.generators.p_max.tolist(), strict=True):
            if most > 0 and (isinstance(label, int) if units is None else label in units):
                name = Element("unit", label).label
                found[name] = Outage(name, generators=(row,))
        producing = [label for label, (_, power) in self.given.fixed_units.items() if power.real > 0]
        return found | {label: Outage(label, fixed_units=(label,)) for label in producing if not _is_load(label)}

    def plain_outage(self, label: Id) -> Outage | None:
        """Return the outage of an ordinary branch that is named by its exact id, or None for any other entry.

        This is the fast path for the usual entry of a list.
        """
        row = self.branch.get(label)
        if row is None or self.ideal[row] or _is_equivalent(label):
            return None
        if label in self.out or label in self.one_ended or label in self._inner_ids:
            return None
        return Outage(label, (row,), (self._share(label),))

    def elements(self, labels: Iterable[Id | Numbered], context: str = "") -> list[Element]:
        found = [element for label in labels for element in self._called(label, context)]
        if not found:
            raise InputError(f"{context}a group of outages needs at least one element")
        return list(dict.fromkeys(found))

    def _called(self, label: Id | Numbered, context: str) -> list[Element]:
        """Return the element that a label names, or several if they are joined by + as in the id of a group."""
        directory, name = self.directory, self.network.name
        if isinstance(label, Numbered):
            if element := directory.find(label):
                return [element]
            raise InputError(f"{label.where}: {name} has no {label}{directory.hint_on_numbers()}")
        if element := directory.find(label):
            return [element]
        members = [directory.find(part) for part in str(label).split("+")]
        if not all(members):
            raise InputError(
                f"{context}{name} has no branch {label}, nor such a unit or bus; ids look like {directory.examples()}"
            )
        return [member for member in members if member]

    @functools.cached_property
    def directory(self) -> Directory:
        assemblies = [Element("assembly", label) for label in self.given.parts]
        buses = [Element("bus", label) for label in self.bus]
        return Directory(
            self.network, [*branches_of(self.network), *assemblies, *units_of(self.network), *buses], "branch"
        )

    def outage(self, name: Id, members: list[Element]) -> Outage | str:
        """Return the outage of these elements, or the reason why it cannot be modelled."""
        loss = _Loss()
        if reason := self._take_all(members, loss):
            return reason
        for bus, count in Counter(loss.listed.values()).items():
            if count < self._listed_at[bus] or any(self.ideal[row] for row in self._branches_at[bus]):
                return _FUSED
            self._clear(bus, loss)
        if any(
            member.kind != "branch" or member.id in self._inner_ids or member.id in self.one_ended for member in members
        ):
            self._take_inner_nodes(loss)
        gone = {self.network.buses.id[bus] for bus in loss.buses}
        branches = sorted(loss.shares)
        return Outage(
            name,
            tuple(branches),
            tuple(loss.shares[row] for row in branches),
            tuple(sorted(loss.generators)),
            tuple(label for label in loss.fixed_units if self.given.fixed_units[label][0] not in gone),
            tuple(sorted(loss.buses)),
        )

    def _take_all(self, members: list[Element], loss: _Loss) -> str | None:
        reasons = [self._take(member, loss) for member in members]
        for member, reason in zip(members, reasons, strict=True):
            if reason and reason not in _WITHOUT_EFFECT:
                return reason if len(members) == 1 else f"{reason} ({str(member.label).strip()})"
        return reasons[0] if all(reasons) else None

    def _take(self, element: Element, loss: _Loss) -> str | None:
        """Add an element to the loss. Return the reason if that is not possible."""
        if _is_equivalent(element.id):
            return _EQUIVALENT
        if element.kind == "assembly":
            ids = self.given.parts[element.id]
            parts = [Element("bus", part) if part in self.bus else self.directory.with_id(part) for part in ids]
            return self._take_all([part for part in parts if part], loss) if any(parts) else _ABSENT
        take = {"branch": self._take_branch, "unit": self._take_unit, "bus": self._take_bus}
        return take[element.kind](element.id, loss)

    def _take_branch(self, label: Id, loss: _Loss) -> str | None:
        row = self.branch.get(label)
        if label in self.out:
            return _OUT
        if row is None:
            near, far = (self.bus.get(end, -1) for end in self.given.terminals.get(label, ("", "")))
            return (_SWITCH if label in self.couplers else _LOOP) if near == far >= 0 else _ABSENT
        if self.ideal[row]:
            return _SWITCH if self._is_switch(label) else _NO_IMPEDANCE
        loss.shares.setdefault(row, self._share(label))
        return None

    def _take_unit(self, label: Id, loss: _Loss) -> str | None:
        """Add a unit to the loss, or both ends of a DC line. Return the reason if that is not possible."""
        if label in self.given.fixed_units:
            loss.fixed_units.append(label)
        elif label in self.generator:
            ends = self.given.parts[self.owner[label]] if label in self.owner else (label,)
            loss.generators.update(self.generator[end] for end in ends if end in self.generator)
        else:
            return _FIXED_LOAD if _is_load(label) else _ABSENT
        return None

    def _take_bus(self, label: Id, loss: _Loss) -> str | None:
        if self.bus[label] < 0:
            return _ABSENT
        loss.listed[label] = self.bus[label]
        return None

    def _clear(self, bus: int, loss: _Loss) -> None:
        loss.buses.add(bus)
        loss.shares |= dict.fromkeys(self._branches_at[bus], 1.0)
        for label in self.network.generators.id[self.network.generators.bus == bus]:
            self._take_unit(label, loss)

    def _take_inner_nodes(self, loss: _Loss) -> None:
        """Add to the loss the internal nodes that have no branch left.

        Such a node is a star point, or the far end of a boundary line or of an open line.
        """
        for bus in {bus for row in loss.shares for bus in self.ends[row] if not self._listed_at[bus]}:
            if all(loss.shares.get(row) == 1 for row in self._branches_at[bus]):
                self._clear(bus, loss)

    @functools.cached_property
    def _listed_at(self) -> list[int]:
        """The number of the source's buses that each bus stands for."""
        position = self.network.listing.position
        return np.bincount(position[position >= 0], minlength=len(self.network.buses)).tolist()

    @functools.cached_property
    def _inner_ids(self) -> set[Id]:
        """The ids of the buses that the source does not have. The far end of a boundary line has that line's id."""
        return {label for bus, label in enumerate(self.network.buses.id) if not self._listed_at[bus]}

    @functools.cached_property
    def _branches_at(self) -> dict[int, list[int]]:
        found = defaultdict(list)
        for row, ends in enumerate(self.ends):
            for bus in set(ends):
                found[bus].append(row)
        return found

    def _share(self, label: Id) -> float:
        return 1 / self.given.circuits.get(label, 1)

    def _is_switch(self, label: Id) -> bool:
        return label in self.couplers or (isinstance(label, str) and label.startswith("switch:"))


def _is_load(label: Id) -> bool:
    return isinstance(label, str) and label.startswith("load:")


def _is_equivalent(label: Id) -> bool:
    return isinstance(label, str) and label.startswith("xward:")
