"""What a security level covers in one state of a model: the grid, its outages, and the units that may be off."""

import functools
from collections.abc import Sequence

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.limits.constraints import limits_in
from powerforms.limits.posed import PosedLimit
from powerforms.model.declarations import Grid
from powerforms.model.model import Model
from powerforms.network import graph
from powerforms.network.contingency import Outage
from powerforms.network.data import Generators, Network
from powerforms.network.given import among
from powerforms.network.point import Point
from powerforms.powerflow.connection import sources
from powerforms.powerflow.operation import Operation
from powerforms.powerflow.rules import EmergencyLimits, Response
from powerforms.powerflow.selection import Selection, select
from powerforms.powerflow.units import Units
from powerforms.security.corrective.options import CorrectiveOptions

_NO_POWER = 1e-5  # per unit


@attrs.frozen(eq=False, slots=False)
class Scope:
    """The grid, the outages, the response and the limits of one state."""

    network: Network
    selection: Selection
    response: Response
    limits: EmergencyLimits
    may_be_off: Array  # per generator
    closings: list[int]  # the outages that count only if the plan closes a branch
    levers: CorrectiveOptions | None = None  # of the remedies, if there may be any
    may_switch: bool = False  # a plan may have another topology than the network
    own_limits: Sequence[PosedLimit] = ()  # those that the problem has declared

    @classmethod
    def of(cls, grid: Grid) -> "Scope":
        """Return the scope of a state, which is worked out only once."""
        if "security scope" not in grid.model.cache:
            security, network = grid.model.declared.security, _while_running(grid.posed)
            selection = _selected(grid, network)
            energised = network.closed_as_given | network.idle.any(axis=0)  # a line that is open at one end is live
            grid.model.cache["security scope"] = cls(
                network,
                selection,
                Response.of(network, security.enforce_q_limits, security.slack),
                EmergencyLimits.of(network, security.emergency_factor),
                _may_be_off(grid) | ~Units.of(network).running,
                [at for at, outage in enumerate(selection.outages) if needs_a_closing(outage, energised)],
                CorrectiveOptions.in_model(grid, network),
                isinstance(grid.model.z, cp.Variable),
                own_limits=limits_in(grid),
            )
        return grid.model.cache["security scope"]

    @property
    def outages(self) -> list[Outage]:
        """The outages that the level covers."""
        return self.selection.outages

    def counted(self, closed: Array) -> Array:
        """Return the outages of a topology: those of the grid as given, and of the branches that it closes."""
        left_open = [at for at in self.closings if needs_a_closing(self.outages[at], closed)]
        return np.delete(np.arange(len(self.outages)), left_open)

    @functools.cached_property
    def sources(self) -> Array:
        """True at each bus that feeds an island."""
        return sources(self.network)

    @functools.cached_property
    def has_several_sources(self) -> bool:
        """Whether an island as given has more than one source, so that an outage may part it."""
        return bool(self.sources.sum() > Units.of(self.network).island.max() + 1)

    @functools.cached_property
    def _may_join_islands(self) -> bool:
        network, branches = self.network, self.network.branches
        fewest = graph.islands(len(network.buses), branches.from_bus, branches.to_bus)[0]
        return bool(fewest <= Units.of(network).island.max()) or len(network.given.anchors) > 1

    def islands_after(self, outage: Outage) -> Array | None:
        """Return the number of each bus's island after the outage, or None if that depends on the plan's topology."""
        network, branches = self.network, self.network.branches
        if not self.may_switch:
            closed = network.closed_as_given
            closed[outage.opened] = False
            return graph.islands(len(network.buses), branches.from_bus[closed], branches.to_bus[closed])[1]
        if self._may_join_islands or (outage.opened and self.has_several_sources):
            return None
        return Units.of(network).island

    @property
    def units_on_or_off(self) -> Generators:
        """The generators, with limits that also hold for those which may be off, as a bound needs them."""
        units = self.network.generators
        wider = {"p_min": np.minimum, "q_min": np.minimum, "p_max": np.maximum, "q_max": np.maximum}
        widened = among(self.network.given.running_limits, units.id)
        limits = {name: getattr(units, name) for name in wider}
        return attrs.evolve(
            units, **{name: np.where(widened, wider[name](old, 0), old) for name, old in limits.items()}
        )

    def running(self, point: Point) -> Array:
        """Mark the units that run at a point. One that may be off is so if it gives no power of either kind."""
        return Operation.of(self.network, point).running & ~(self.may_be_off & (abs(point.generation) < _NO_POWER))


def _while_running(network: Network) -> Network:
    """Return the network with the limits of the units while they are on, since only those respond."""
    units, stated = network.generators, network.given.running_limits
    if not stated:
        return network
    limits = np.array([units.p_min, units.p_max, units.q_min, units.q_max]).T
    p_min, p_max, q_min, q_max = np.array([stated.get(*pair) for pair in zip(units.id, limits, strict=True)]).T
    return attrs.evolve(network, generators=attrs.evolve(units, p_min=p_min, p_max=p_max, q_min=q_min, q_max=q_max))


def needs_a_closing(outage: Outage, closed: Array) -> bool:
    """Return whether the outage takes out nothing but branches that are not `closed`."""
    return bool(outage.branches) and not (
        outage.generators or outage.fixed_units or closed[list(outage.branches)].any()
    )


def _selected(grid: Grid, network: Network) -> Selection:
    declared, given = grid.model.declared, network.closed_as_given
    found = select(network, declared.security.outages)
    if not declared.is_radial:
        return found
    closings = {outage.id for outage in found.outages if needs_a_closing(outage, given)}
    outages = [outage for outage in found.outages if outage.id not in closings]
    if any(splits_a_radial_grid(network, outage) for outage in outages):
        raise InputError(
            f"a radial grid survives no outage of a branch, so the security level {declared.security.level!r} does "
            "not apply"
        )
    reasons = found.passed_over | dict.fromkeys(sorted(closings, key=str), "its loss splits a radial grid")
    return attrs.evolve(found, outages=outages, passed_over=reasons)


def splits_a_radial_grid(network: Network, outage: Outage) -> bool:
    """Return whether the outage takes out a branch that is closed as given, which no radial grid survives."""
    always_open = {*network.given.out_of_service} - network.given.open  # such a line may hang on one of its ends
    is_a_dead_end = {*network.branches.id[outage.opened]} <= always_open
    return not is_a_dead_end and not needs_a_closing(outage, network.closed_as_given)


def _may_be_off(grid: Grid) -> Array:
    """Mark the units that a plan may stop: those whose limits allow zero, if the dispatch is tied to integers."""
    model, units = grid.model, grid.posed.generators
    dispatch = {item.id for name in ("pg", "qg") if hasattr(model, name) for item in getattr(model, name).variables()}
    tied = bool(dispatch & _beside_integers(model))
    return tied & (np.maximum(units.p_min, units.q_min) <= 0) & (np.minimum(units.p_max, units.q_max) >= 0)


def _beside_integers(model: Model) -> set[int]:
    """Return the ids of the variables that share one of the problem's constraints with an integer one."""
    rows, cache = model.declared.own_constraints, model.declared.grids[0].model.cache
    if (key := f"beside integers in {len(rows)} constraints") not in cache:
        held = (row.variables() for row in rows)
        mixed = (items for items in held if any(item.size and model.domain(item).integer for item in items))
        cache[key] = {item.id for items in mixed for item in items}
    return cache[key]
