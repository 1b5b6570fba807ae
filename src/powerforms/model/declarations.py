"""What a problem has declared on its model. The engines know nothing else about the problem."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import attrs
import cvxpy as cp
from attrs.validators import optional

from powerforms.basics import validators
from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.network.adjustable import Adjustable, TapChoice
from powerforms.network.choices import Choices
from powerforms.network.data import Network
from powerforms.network.shapes import Radial, Shape

Level = Literal["none", "meshed", "no-worse", "strict", "best-effort"]
LEVELS = ("none", "meshed", "no-worse", "strict", "best-effort")


@attrs.frozen
class Security:
    """What must hold after each contingency. An option that is None takes its default from the grid's source."""

    level: Level = attrs.field(default="none", validator=validators.one_of(*LEVELS))
    outages: str | tuple | None = None  # "branches", "generators", "all", or ids, tuples of ids and `Contingency`
    emergency_factor: float = attrs.field(default=1.0, validator=validators.positive)
    enforce_q_limits: bool | None = attrs.field(default=None, validator=optional(validators.flag))
    slack: Literal["single", "shared"] | None = attrs.field(
        default=None, validator=optional(validators.one_of("single", "shared"))
    )
    violation_cost: float | None = attrs.field(default=None, validator=optional(validators.positive))
    corrective_actions: int | None = attrs.field(default=0, validator=validators.count)
    corrective_ramp: float | None = attrs.field(default=0.0, validator=optional(validators.share))  # type: ignore[arg-type]
    short_term_factor: float | None = attrs.field(default=None, validator=optional(validators.one_or_more))
    has_corrective_levers: bool = False  # whether any of the problem's own levers may act after an outage

    def __attrs_post_init__(self) -> None:
        if (self.corrective_actions or self.corrective_ramp) and not self.limits_flows:
            raise InputError(
                "corrective_actions and corrective_ramp need the security level 'no-worse', 'strict' or "
                f"'best-effort', not {self.level!r}"
            )

    @property
    def has_remedies(self) -> bool:
        """Whether any corrective action is allowed."""
        return bool(self.corrective_actions or self.corrective_ramp or self.has_corrective_levers)

    @property
    def limits_flows(self) -> bool:
        """Whether the level needs a power flow after each contingency."""
        return self.level in ("no-worse", "strict", "best-effort")


@attrs.frozen(eq=False, kw_only=True)
class Narrowing:
    """The limits that bound tightening has found for one power flow of a model."""

    fingerprint: str  # of the network that they hold for; empty for a state that an engine has added
    vm_min: Array
    vm_max: Array
    angle_min: Array
    angle_max: Array
    open_min: Array
    open_max: Array
    ratio_min: Array
    ratio_max: Array
    closed: Array
    opened: Array


@attrs.define(eq=False, kw_only=True)
class Grid:
    """One power flow in a model.

    The problem sees the network as `posed`. The formulation's hooks see `network` and `switchable`, which have any
    tightened limits.
    """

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
    fixed: Array | None = None  # True where the problem fixes the status at other than the source has it
    adjustable: Adjustable | None = None  # the taps and shunts that may move
    levers: list[Any] = attrs.Factory(list)  # each is a `PlacedLever`
    lever_cost: cp.Expression | None = None  # what the levers add to the objective in this state


@attrs.define(eq=False, kw_only=True)
class Topology:
    """One integer status variable, with the states that share it and the shapes that it must have."""

    status: cp.Variable
    grids: list[Grid]
    shapes: list[Shape]

    @property
    def network(self) -> Network:
        """The network of the first state that has this status."""
        return self.grids[0].posed

    @property
    def is_radial(self) -> bool:
        """Whether the topology must be radial."""
        return any(isinstance(shape, Radial) for shape in self.shapes)


@attrs.frozen(kw_only=True)
class BuildSettings:
    """How an engine wants a model built."""

    restricted: bool = True  # whether the heuristic restrictions apply
    any_cost: bool = False  # a cost term that is not convex may take any value
    as_given: bool = False  # every topology is the one given, whatever shape the problem asks for
    kept_periods: dict[int, float] | None = None  # only these, by position, with the hours that each stands for


@attrs.frozen(eq=False)
class Status:
    """An integer status variable, which the problem has asked for or which stands for one of its expressions."""

    variable: cp.Variable
    stated: cp.Expression
    model: Any
    choices: Choices | None = None  # of `branch_status`


@attrs.define(eq=False, kw_only=True)
class Declarations:
    """The record of all that a problem declares. A model and its states share one."""

    # Set before `define`. The first four are those of `BuildSettings`.
    restricted: bool = True
    any_cost: bool = False
    as_given: bool = False
    kept_periods: dict[int, float] | None = None
    narrowings: tuple[Narrowing, ...] = ()  # one for each of the first grids
    read_outages: Callable[[Any], Any] = lambda outages: outages  # from what a user gives, such as a file
    schedule_on: Callable[..., list[Any]] = lambda model, **options: [model]  # what `Model.periods` does
    network: Network | None = None  # the problem's own, while closable branches can still be added to it

    grids: list[Grid] = attrs.Factory(list)
    states: dict[str, Any] = attrs.Factory(dict)
    statuses: list[Status] = attrs.Factory(list)
    # By the id of each status that may split buses: an expression that is 1 at each split station, if there are any.
    is_split: dict[int, Any] = attrs.Factory(dict)
    splittable: Any = None  # a `Splittable`, while its stations have no second busbars
    split_by_remedies: Any = None  # the ids of buses, or "all", that a remedy may split although the plan may not
    restrictions: list[str] = attrs.Factory(list)
    notes: list[str] = attrs.Factory(list)  # shown with the result, such as on options and hooks that have no effect
    security: Security = Security()
    taps: TapChoice | None = None
    levers: list[Any] = attrs.Factory(list)  # each is a `Lever` that every posed state has
    limits: list[Any] = attrs.Factory(list)  # each is a `Limit` that every posed state must respect
    minimises_losses: bool = False  # the objective is generation less load, so what a lever injects counts in it
    reports: dict[str, Callable[[Mapping[str, Array]], Any]] = attrs.Factory(dict)
    sequence: list[int] = attrs.Factory(list)  # the ids of the statuses that follow each other in time
    branch_changes: Any = None  # how often branches are switched in that sequence, leaving out the couplers
    schedule: Any = None  # the periods, and what links them
    links: list[cp.Constraint] = attrs.Factory(list)  # linear inequalities of one size, in the order of time; few bind
    exclusive: list[tuple[cp.Variable, cp.Variable, Array]] = attrs.Factory(list)  # with the entries that it holds for
    foreign_bounds: bool = False  # the tightened bounds were found for other data
    shapes_by_status: dict[int, list[Shape]] = attrs.Factory(dict)  # by the id of the variable
    dual_factors: dict[int, Any] = attrs.Factory(dict)  # by constraint id: see `base.add_thermal_limit`

    # Which code added which variables and constraints.
    problem: Any = None  # the problem whose `define` built the model
    in_formulation: bool = False  # a formulation's hook is running
    own_constraints: list[cp.Constraint] = attrs.Factory(list)  # written by the problem, not by a formulation
    of_formulation: set[int] = attrs.Factory(set)  # ids of the variables that a formulation's hooks made
    users_variables: set[str] = attrs.Factory(set)  # the names of those that a user's code added
    users_groups: set[str] = attrs.Factory(set)
    built_in_statements: list[str] = attrs.Factory(list)  # this and the next two: see `building.authorship`
    parts_handed_over: list[Any] = attrs.Factory(list)
    is_changed_by_user: bool = False

    @property
    def may_split(self) -> bool:
        """Whether the problem has asked for busbar splits."""
        return bool(self.is_split)

    @property
    def posed_grids(self) -> list[Grid]:
        """The power flows that the problem states, without those that an engine adds for contingencies."""
        return [grid for grid in self.grids if not grid.after_outage]

    @property
    def formulation(self) -> Any:
        """The formulation of the first power flow. All others are of the same kind."""
        return self.grids[0].formulation

    @property
    def topologies(self) -> list[Topology]:
        """The topologies, in the order of their first states. A state with a constant status belongs to none."""
        found: dict[int, Topology] = {}
        for grid in self.posed_grids:
            if isinstance(z := grid.model.z, cp.Variable) and grid.model.domain(z).integer:
                shapes = self.shapes_by_status.setdefault(z.id, [])
                found.setdefault(z.id, Topology(status=z, grids=[], shapes=shapes)).grids.append(grid)
        return list(found.values())

    @property
    def moves_settings(self) -> bool:
        """Whether a plan can differ from the grid as given by more than its dispatch and its topology."""
        return bool(self.taps or self.levers) and not self.as_given

    @property
    def is_radial(self) -> bool:
        """Whether any topology must be radial."""
        return any(topology.is_radial for topology in self.topologies)

    @property
    def main_grid(self) -> Grid:
        """The state that a result's own tables show: the first that switches, or else the first."""
        return next((topology.grids[0] for topology in self.topologies), self.grids[0])
