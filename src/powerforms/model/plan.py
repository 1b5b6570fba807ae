"""A plan in a form that fits every model of its problem.

The models of one problem differ in the second busbars that their networks have. The rows of the network as given come
first in each of them, so a plan keeps those rows, and one more bus and coupler for each station that it splits.
"""

from collections.abc import Collection, Mapping
from typing import Any, Literal, NamedTuple

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.model.model import Model
from powerforms.model.values import Guess
from powerforms.network.busbars import Assignment, parent_buses
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.network.point import Injected, Point

Splits = Mapping[int, Assignment]  # by the position of a station's bus in the network as given


class ActionId(NamedTuple):
    """A branch that is opened or closed, by its id, or a station that is split, by its key in `Splits`."""

    kind: Literal["open", "close", "split"]
    id: Id


@attrs.frozen(eq=False, kw_only=True)
class Plan:
    """The switching actions of a plan, and its operating point in each state."""

    actions: Mapping[ActionId, tuple[str, ...]]  # with the names of the states in which each is in effect
    splits: Splits  # the arrangement of each station that is split in any state
    points: Mapping[str, Point]  # by the name of the state
    variables: Mapping[str, Array]  # the values of the problem's own variables, by name

    @classmethod
    def of(
        cls, points: Mapping[str, Point], networks: Mapping[str, Network], variables: Mapping[str, Array], **more: Any
    ) -> Any:
        """Make a plan from the point of each state on that state's network. Drop the couplers that never open."""
        busbars = next(iter(networks.values())).given.busbars or ()
        is_used = np.array([any(not point.closed[each.coupler] for point in points.values()) for each in busbars], bool)
        actions: dict[ActionId, tuple[str, ...]] = {}
        for name, point in points.items():
            for action in _actions_at(point, networks[name]):
                actions[action] = (*actions.get(action, ()), name)
        return cls(
            actions=actions,
            splits={each.station.at: each.moved for each, used in zip(busbars, is_used, strict=True) if used},
            points={name: _with_couplers_only(point, is_used) for name, point in points.items()},
            variables=variables,
            **more,
        )

    def key(self, without: Collection[ActionId] = ()) -> tuple:
        """Return a key that two plans share if they take the same actions, leaving out those named."""
        actions = frozenset(pair for pair in self.actions.items() if pair[0] not in without)
        return actions, frozenset(pair for pair in self.splits.items() if ActionId("split", pair[0]) not in without)

    def count(self, kind: str) -> int:
        """Return the number of actions of one kind. An action counts once, however many states take it."""
        return sum(action.kind == kind for action in self.actions)

    def guess_for(self, model: Model) -> Guess:
        """Return the plan as a starting point for any model of the problem."""
        points = {}
        for grid in model.declared.posed_grids:
            point = self.points[grid.name]
            setting = grid.adjustable.setting(point.setting.moves) if point.setting and grid.adjustable else None
            points[grid.name] = self.point_on(grid.name, grid.posed, setting)
        return Guess(self.variables, points)

    def point_on(self, state: str, network: Network, setting: Any = None) -> Point:
        """Return a state's point on that state's network with any second busbars.

        A split that the network cannot make is left out. `setting` has the plan's taps and shunts on that network.
        """
        point = attrs.evolve(self.points[state], setting=setting)
        if not (network.given.busbars or self.splits):
            return point
        buses, lines = len(point.vm) - len(self.splits), len(point.closed) - len(self.splits)
        branches, numbers = network.branches, {at: number for number, at in enumerate(self.splits)}
        source = parent_buses(network)  # for each bus: the plan's bus that has its voltage
        closed = np.r_[point.closed[:lines], network.closed_as_given[lines:]]
        for each in network.given.busbars or ():
            moved = self.splits.get(each.station.at)
            if moved is None or each.moved not in (None, moved):
                continue
            number = numbers[each.station.at]
            closed[each.coupler] = point.closed[lines + number]
            source[branches.to_bus[each.coupler]] = buses + number
            if each.moved is None:
                moves = np.array(moved[1:])
                closed[each.selectors] = ~moves, moves
                source[branches.from_bus[each.selectors[0][moves]]] = buses + number
        extra, through = np.zeros(len(source), complex), np.zeros(len(closed), complex)
        extra[:buses] = np.broadcast_to(point.extra, len(point.vm))[:buses]
        through[:lines] = np.broadcast_to(point.through, len(point.closed))[:lines]
        moved_point = attrs.evolve(
            point,
            vm=point.vm[source],
            va=point.va[source],
            closed=closed,
            extra=extra,
            through=through,
            injected=_with_rows(point.injected, len(source)),
        )
        return with_station_flows(moved_point, network)


def rows_kept(size: int, is_used: Array) -> Array:
    """Return a mask of the buses or branches that a plan keeps, of which the last belong to these stations."""
    return np.r_[np.ones(size - len(is_used), bool), is_used]


def _actions_at(point: Point, network: Network) -> list[ActionId]:
    busbars = network.given.busbars or ()
    actions = [ActionId("split", each.station.at) for each in busbars if not point.closed[each.coupler]]
    lines = len(point.closed) - len(busbars)
    for row in np.flatnonzero((point.closed != network.closed_as_given)[:lines]):
        actions.append(ActionId("close" if point.closed[row] else "open", network.branches.id[row]))
    return actions


def _with_couplers_only(point: Point, is_used: Array) -> Point:
    """Return the point without the second busbars and couplers of the stations that are not used."""
    if is_used.all():
        return point
    buses, branches = rows_kept(len(point.vm), is_used), rows_kept(len(point.closed), is_used)
    return attrs.evolve(
        point,
        vm=point.vm[buses],
        va=point.va[buses],
        extra=np.broadcast_to(point.extra, len(buses))[buses],
        closed=point.closed[branches],
        through=np.broadcast_to(point.through, len(branches))[branches],
        injected=_with_rows(point.injected, int(buses.sum())),
    )


def _with_rows(injected: Injected | None, buses: int) -> Injected | None:
    """Return the levers' injections for another number of buses. No lever injects at an added bus."""
    if injected is None:
        return None
    effect = injected.effect.copy()
    effect.resize(buses, effect.shape[1])
    return attrs.evolve(injected, effect=effect)


def with_station_flows(point: Point, network: Network) -> Point:
    """Return the point with the flows in the couplers and selectors that balance each added bus.

    The closed switches of a station form a tree, so each carries the surplus of all that lies behind it. The point must
    have no flow in them yet.
    """
    if not network.given.busbars:
        return point
    branches, surplus, through = network.branches, point.surplus(network), np.array(point.through)
    for each in network.given.busbars:
        through[each.selectors] = surplus[branches.from_bus[each.selectors]] * point.closed[each.selectors]
        at_second = surplus[branches.to_bus[each.coupler]] + through[each.selectors[1]].sum()
        through[each.coupler] = -at_second * point.closed[each.coupler]
    return attrs.evolve(point, through=through)
