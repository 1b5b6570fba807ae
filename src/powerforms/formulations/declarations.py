"""What a problem has declared on its model: all that the engines know of it."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import attrs
import cvxpy as cp
from attrs.validators import optional

from powerforms.basics import validators
from powerforms.basics.arrays import Array
from powerforms.network.data import Network
from powerforms.network.shapes import Radial, Shape

Level = Literal["none", "meshed", "no-worse", "strict", "best-effort"]
LEVELS = ("none", "meshed", "no-worse", "strict", "best-effort")


@attrs.frozen
class Security:
    """What must hold after each outage. An option that is None has the default of the grid's source."""

    level: Level = attrs.field(default="none", validator=validators.one_of(*LEVELS))
    outages: str | tuple | None = None  # "branches", "generators", "all", or ids, tuples of ids and `Contingency`
    emergency_factor: float = attrs.field(default=1.0, validator=validators.positive)
    enforce_q_limits: bool | None = attrs.field(default=None, validator=optional(validators.flag))
    slack: Literal["single", "shared"] | None = attrs.field(
        default=None, validator=optional(validators.one_of("single", "shared"))
    )
    violation_cost: float | None = attrs.field(default=None, validator=optional(validators.positive))

    @property
    def limits_flows(self) -> bool:
        return self.level in ("no-worse", "strict", "best-effort")


@attrs.frozen(eq=False, kw_only=True)
class Narrowing:
    """Limits that tightening has found for one grid of a model."""

    fingerprint: str  # of the network that they hold for; empty for a state that an engine has added
    vm_min: Array
    vm_max: Array
    angle_min: Array
    angle_max: Array
    ratio_min: Array
    ratio_max: Array
    closed: Array
    opened: Array


@attrs.define(eq=False, kw_only=True)
class Grid:
    """One power flow in a model. The problem sees `posed`; the formulation's hooks see `network` and `switchable`."""

    name: str  # of the state; empty for the model itself
    model: Any
    formulation: Any
    posed: Network
    network: Network
    switchable: Array
    lower: Array  # the bounds of the status, with all that is known to follow
    upper: Array
    narrowing: Narrowing | None = None
    after_outage: bool = False


@attrs.define(eq=False, kw_only=True)
class Topology:
    """One integer status variable, with the states that share it and the shapes that it must have."""

    status: cp.Variable
    grids: list[Grid]
    shapes: list[Shape]

    @property
    def network(self) -> Network:
        return self.grids[0].posed


@attrs.define(eq=False, kw_only=True)
class Declarations:
    """A model and its states share one of these."""

    # Set by an engine before `define`.
    narrowings: tuple[Narrowing, ...] = ()  # one for each of the first grids
    restricted: bool = True  # whether the heuristic restrictions apply
    any_cost: bool = False  # a cost term that is not convex may take any value
    as_given: bool = False  # the topology is the one given, whatever shape the problem asks for

    read_outages: Callable[[Any], Any] = lambda outages: outages  # from what a user gives, such as a file

    grids: list[Grid] = attrs.Factory(list)
    states: dict[str, Any] = attrs.Factory(dict)
    restrictions: list[str] = attrs.Factory(list)
    security: Security = Security()
    shapes: list[Shape] = attrs.Factory(list)  # of the topology of the grid that switches
    reports: dict[str, Callable[[Mapping[str, Array]], Any]] = attrs.Factory(dict)

    # Who wrote what.
    in_formulation: bool = False
    own_constraints: list[cp.Constraint] = attrs.Factory(list)  # written by the problem, not by a formulation
    of_formulation: set[int] = attrs.Factory(set)  # ids of the variables that a formulation's hooks made
    users_variables: set[str] = attrs.Factory(set)  # names given by code that is not ours
    users_groups: set[str] = attrs.Factory(set)

    @property
    def posed_grids(self) -> list[Grid]:
        return [grid for grid in self.grids if not grid.after_outage]

    @property
    def is_radial(self) -> bool:
        return any(isinstance(shape, Radial) for shape in self.shapes)

    @property
    def formulation(self) -> Any:
        return self.grids[0].formulation

    @property
    def topologies(self) -> list[Topology]:
        grid = self.switched
        if grid is None:
            return []
        sharing = [other for other in self.posed_grids if other.model.z is grid.model.z]
        return [Topology(status=grid.model.z, grids=sharing, shapes=self.shapes)]

    @property
    def switched(self) -> Grid | None:
        """The first grid whose status is an integer variable. The plan search works on its topology."""
        for grid in self.posed_grids:
            if isinstance(z := grid.model.z, cp.Variable) and grid.model.domain(z).integer:
                return grid
        return None
