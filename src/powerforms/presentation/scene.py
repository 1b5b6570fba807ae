"""What a picture of the grid shows, whether matplotlib or a browser draws it."""

from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network import graph
from powerforms.network.actions import Action, ShuntStep, Split, bare
from powerforms.network.data import Network
from powerforms.network.given import Id, looked_up
from powerforms.powerflow.rules import ROUNDING
from powerforms.powerflow.switching import position_of
from powerforms.presentation.layout import bus_places
from powerforms.results.actions import every_action
from powerforms.results.names import element_of_limit
from powerforms.results.solution import Solution
from powerforms.results.tables import by_bus_id, injected_by_levers

AT_LIMIT = 99.9  # per cent


@attrs.frozen
class Mark:
    """A symbol with a label, at the branch or the bus that has this position in the network."""

    kind: str  # that of an action, or "lost", "up", "down" or "device"
    text: str
    branch: int | None = None
    bus: int | None = None


@attrs.frozen(eq=False, kw_only=True)
class View:
    """One state of the grid, by the branches and buses of the scene. What is not known is NaN."""

    closed: Array
    loading: Array  # per cent
    p_mw: Array  # into the from end
    vm: Array
    outside: Array  # per bus: whether its voltage is beyond a limit
    is_planned: bool  # the plan's splits are made
    marks: Sequence[Mark] = ()
    remark: str = ""

    @property
    def overloaded(self) -> Array:
        """A mask of the branches that are loaded beyond their rating."""
        return self.loading > 100 * (1 + ROUNDING)


def buses_of_units(network: Network) -> dict[Id, Id]:
    """Return the id of each unit's bus, by the id of the unit."""
    return dict(zip(network.generators.id, network.buses.id[network.generators.bus], strict=True))


class Scene:
    """The layout of a grid with a plan's actions. Views of the grid as given are drawn on it too."""

    def __init__(self, network: Network, actions: Sequence[Action] = ()) -> None:
        self.network = network
        self.actions = actions
        self.parent = np.arange(len(network.buses))  # the bus that each was split from, or else the bus itself
        for split in (action for action in actions if isinstance(action, Split)):
            self.parent[position_of(network, split.new_bus)] = self.parent[position_of(network, split.bus)]
        self.place = bus_places(network, self.parent)
        self.listed = np.isin(np.arange(len(self.parent)), network.listing.position)

    @classmethod
    def of(cls, network: Network, plan: Solution | None) -> "Scene":
        """Return the scene for a plan, on the network that already has its splits."""
        return cls(network, () if plan is None else every_action(network, plan))

    def position_of(self, bus: Id) -> int:
        """Return the position of the bus with this id."""
        return position_of(self.network, bus)

    def paths(self, is_planned: bool) -> Array:
        """Return the from end, the middle and the to end of each branch. Parallel circuits bow apart."""
        branches = self.network.branches
        bus = np.arange(len(self.parent)) if is_planned else self.parent
        ends = bus[branches.from_bus], bus[branches.to_bus]
        tail, head = self.place[ends[0]], self.place[ends[1]]
        first = graph.first_parallel(len(bus), *ends)
        order = np.argsort(first, kind="stable")
        rank = np.empty(len(first))
        rank[order] = np.arange(len(first)) - np.searchsorted(first[order], first[order])
        bow = 0.1 * np.ceil(rank / 2) * (-1) ** (rank + 1)
        return np.stack([tail, (tail + head) / 2 + 1j * bow * (head[first] - tail[first]), head], axis=1)

    def view(self, tables: Any, is_planned: bool, marks: Iterable[Mark] = ()) -> View:
        """Return the view of the tables `bus` and `branch` of a result. A branch that they lack is as given."""
        network, listing = self.network, self.network.listing
        rows = tables.branch.reindex(network.branches.id)
        vm = np.full(len(network.buses), np.nan)
        listed = tables.bus.vm_pu.reindex(listing.id).to_numpy(float)
        known = (listing.position >= 0) & ~np.isnan(listed)
        vm[listing.position[known]] = listed[known]
        closed = np.where(rows.closed.isna(), network.closed_as_given, rows.closed).astype(bool)
        return View(
            closed=closed & (network.closed_as_given | is_planned),  # as given, an open line may be an energised stub
            loading=rows.loading_percent.to_numpy(float),
            p_mw=rows.p_from_mw.to_numpy(float),
            vm=vm,
            outside=np.maximum(network.buses.vm_min - vm, vm - network.buses.vm_max) > ROUNDING,
            is_planned=is_planned,
            marks=tuple(marks),
        )

    def bare_view(self) -> View:
        """Return the view of the grid as given, without any flow."""
        by_branch, by_bus = np.full(len(self.network.branches), np.nan), np.full(len(self.parent), np.nan)
        closed = self.network.closed_as_given
        return View(
            remark="No power flow was found.",
            closed=closed,
            loading=by_branch,
            p_mw=by_branch,
            vm=by_bus,
            outside=by_bus > 0,
            is_planned=False,
        )

    def on_branches(self, other: Network, values: Array, default: Any = np.nan) -> Array:
        """Reorder values from the branches of another network to the scene's."""
        if other is self.network:
            return values
        return looked_up(dict(zip(other.branches.id, values.tolist(), strict=True)), self.network.branches.id, default)

    def on_buses(self, other: Network, values: Array, default: Any = np.nan) -> Array:
        """Reorder values from the buses of another network to the scene's."""
        if other is self.network:
            return values
        by_id = dict(zip(other.listing.id, np.r_[values, default][other.listing.position].tolist(), strict=True))
        return looked_up(by_id, self.network.buses.id, default)

    def marks_of(self, actions: Iterable[Action]) -> list[Mark]:
        """Return a mark for each action."""
        rows = {label: row for row, label in enumerate(self.network.branches.id)}
        marks = []
        for action in actions:
            if isinstance(action, Split):
                marks.append(Mark("split", f"split bus {bare(action.bus)}", bus=self.position_of(action.bus)))
            elif isinstance(action, ShuntStep):
                bus = self.position_of(self.network.given.regulators().shunts[action.id].bus)
                marks.append(Mark("shunt", f"{called('shunt', action.id)} to step {action.step}", bus=bus))
            elif action.id in rows:
                marks.append(Mark(action.kind, f"{action.kind} {action.id}{_setting(action)}", branch=rows[action.id]))
        return marks

    def marks_of_open_points(self) -> list[Mark]:
        """Return the marks, for the grid as given, of the branches that the plan closes."""
        ids = self.network.branches.id
        closings = [mark for mark in self.marks_of(self.actions) if mark.kind == "close"]
        return [Mark("open", f"{called('branch', ids[mark.branch])} is open", mark.branch) for mark in closings]

    def marks_of_moves(self, moves: Iterable[tuple[Id, float]]) -> list[Mark]:
        """Return a mark for each pair of a generator's id and its move in MW."""
        buses = dict(zip(self.network.generators.id, self.network.generators.bus.tolist(), strict=True))
        marks = []
        for label, move in moves:
            if label in buses:
                shown = round(move, 1 if abs(move) >= 1 else 3)
                text = f"{called('generator', label)} {shown:+.4g} MW"
                marks.append(Mark("up" if shown > 0 else "down", text, bus=buses[label]))
        return marks

    def marks_of_injections(self, injections: Iterable[tuple[Id, complex]]) -> list[Mark]:
        """Return a mark for each pair of a bus's id and the MW + 1j * Mvar that levers inject there."""
        marks = []
        for bus, power in injections:
            value, unit = (power.real, "MW") if round(power.real, 3) else (power.imag, "Mvar")
            if shown := round(value, 1 if abs(value) >= 1 else 3):
                marks.append(
                    Mark("up" if shown > 0 else "down", f"lever {shown:+.4g} {unit}", bus=self.position_of(bus))
                )
        return marks

    def marks_of_plan(self, plan: Solution) -> list[Mark]:
        """Return the marks of the actions, the devices and the levers of a plan."""
        devices = [
            Mark("device", f"{row.q_mvar:+.1f} Mvar", bus=self.position_of(row.Index))
            for row in plan.devices.itertuples()
        ]
        injected = by_bus_id(self.network, injected_by_levers(self.network, plan))
        return self.marks_of(self.actions) + devices + self.marks_of_injections(injected.items())


def called(kind: str, label: object) -> str:
    """Return words such as "branch 3". An id that is text already names its kind, unless it is that of a bus."""
    return f"{kind} {bare(label)}" if kind == "bus" or not isinstance(label, str) else label


def violated_element(limit: str, label: object) -> str:
    """Return the words for the element in a row of violations. A limit that the user gave goes by its own name."""
    kind = element_of_limit(limit)
    return called(kind, label) if kind else str(label)


def _setting(action: Any) -> str:
    if action.kind != "tap":
        return ""
    if action.position is not None:
        return f" to {action.position}"
    shift = f", {action.shift_degree:.1f}°" if abs(action.shift_degree) >= 0.05 else ""
    return f" to {action.ratio:.3f}{shift}"
