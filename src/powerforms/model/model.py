"""What one build creates: the variables and constraints of a problem in a formulation."""

import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import attrs
import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from powerforms.basics import validators
from powerforms.basics.arrays import Array
from powerforms.errors import InputError, NoEffectWarning
from powerforms.formulations.pairs import Pairs, Products
from powerforms.levers.base import Lever
from powerforms.levers.splitting import count_splits, count_switchings
from powerforms.levers.switching import BranchSwitching
from powerforms.model.declarations import Declarations, Level, Security, Status
from powerforms.network.adjustable import TapChoice
from powerforms.network.choices import Choices, check_radial, taken_in
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.network.shapes import Radial
from powerforms.results.solution import Solution
from powerforms.solvers.compilers.affine import Reader
from powerforms.solvers.compilers.linear_rules import value_range
from powerforms.solvers.program import Program

# What the engines have found and proven.
_NOT_REPORTED = ("case", "problem", "formulation", "status", "lower_bound", "restricted_bound", "notes", "seconds")


class MissingQuantity(InputError, AttributeError):
    """The problem or a hook names an attribute that the formulation has not set."""


class MissingEntry(InputError, KeyError):
    """A hook reads what another hook should have left in `model.cache`."""

    def __str__(self) -> str:
        return str(self.args[0])


class _Cache(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        raise MissingEntry(
            f"model.cache has no {key!r}: an overridden hook must call super(), or else the hooks that read its "
            "results must be overridden too"
        )


class NeedsChoices(Exception):
    """The problem's network lacks what these choices need. It is to take that in, and `define` is to start again."""

    def __init__(self, choices: Choices) -> None:
        self.choices = choices


class Model(Program):
    """Named CVXPY variables and constraint groups, in per unit and radians.

    Hooks leave what they create on the model as attributes, and a subclass may add its own.
    """

    # Set by the problem.
    z: cp.Expression  # per branch: 1 when closed
    switchable: Array  # per branch: False where z is certainly 1
    p_extra: Any = 0.0  # per bus: what the problem injects besides the generators
    q_extra: Any = 0.0

    # Set by every formulation. DC leaves the reactive ones unset.
    pg: cp.Expression
    qg: cp.Expression
    w: cp.Expression  # per bus: squared voltage magnitude
    p_from: cp.Expression
    q_from: cp.Expression
    p_to: cp.Expression
    q_to: cp.Expression

    # Set by the formulations that have them.
    vm: cp.Expression
    va: cp.Expression

    # Set by the lifted formulations, per pair of neighbouring buses. Each is zero while the pair is open.
    pairs: Pairs
    wr: cp.Expression  # vm_i vm_j cos(va_i - va_j)
    wi: cp.Expression  # vm_i vm_j sin(va_i - va_j)
    pair_products: Products
    branch_products: Products
    shares: list[Products]  # every on/off share of a voltage product that the model holds

    # Set by the QC formulations, likewise.
    angle: cp.Expression
    cos: cp.Expression
    sin: cp.Expression
    vm_from: cp.Expression
    vm_to: cp.Expression

    def __init__(self, network: Network, declared: Declarations | None = None) -> None:
        super().__init__()
        self.network = network
        self.z = cp.Constant(np.ones(len(network.branches)))
        self.switchable = np.zeros(len(network.branches), bool)
        self.cache: dict[str, Any] = _Cache()  # what hooks work out once for this model
        self.declared = declared or Declarations()

    def __getattr__(self, name: str) -> Any:
        grids = vars(self)["declared"].grids if "declared" in vars(self) else []
        if writers := [type(grid.formulation).__name__ for grid in grids if grid.model is self]:
            raise MissingQuantity(f"a model in the formulation {writers[0]} has no `{name}`")
        raise MissingQuantity(f"the model has no `{name}`: a state has its quantities after its own add_power_flow")

    if TYPE_CHECKING:  # a subclass may keep its own attributes here

        def __setattr__(self, name: str, value: Any) -> None: ...

    def variable(
        self,
        name: str,
        size: int,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        *,
        integer: bool = False,
        start: ArrayLike = 0.0,
    ) -> cp.Variable:
        """Add a vector of variables. `start` is where a local solver begins."""
        variable = super().variable(name, size, lower, upper, integer=integer, start=start)
        if self.declared.in_formulation:
            self.declared.of_formulation.add(variable.id)
        if _called_by_a_user():
            self.declared.users_variables.add(name)
        return variable

    def add(self, group: str, *constraints: cp.Constraint) -> None:
        """Add constraints to a named group."""
        before = len(self.constraints.get(group, ())) if isinstance(group, str) else 0
        super().add(group, *constraints)
        added, by_user = self.constraints.get(group, [])[before:], _called_by_a_user()
        if not self.declared.in_formulation:
            self.declared.own_constraints += added
        if by_user:
            self.declared.users_groups.add(group)
        if by_user or not self.declared.in_formulation:
            self.meet(added)

    def minimize(self, objective: cp.Expression) -> None:
        super().minimize(objective)
        self.meet([self.objective])

    def to_cvxpy(self) -> cp.Problem:
        """The model as a plain CVXPY problem, with bounds and integrality. Solving it gives the variables values.

        It lacks what `solve` adds on demand: the cuts of `separate`, and the constraints of a security level.
        """
        if (level := self.declared.security.level) != "none":
            warnings.warn(
                f"The CVXPY problem does not enforce the security level {level!r}: solve() adds the constraints of "
                "each outage only when a solution violates them.",
                NoEffectWarning,
                stacklevel=2,
            )
        return super().to_cvxpy()

    def state(self, name: str, network: Network | None = None) -> "Model":
        """Another state of the grid, such as an hour or a scenario, to pass to `add_power_flow` and `cost`.

        It has its own network, attributes and names. In the whole model those read `"name/..."`.
        """
        if not isinstance(name, str) or not name or name in self.declared.states:
            raise InputError(f"each state needs a name of its own, as text, not {name!r}")
        if network is not None and not isinstance(network, Network):
            raise InputError(f"the network of a state comes from powerforms.load, and is no {type(network).__name__}")
        state = self.declared.states[name] = _State(self, name, network or self.network)
        return state

    def periods(
        self,
        periods: Any = None,
        hours: Any = None,
        *,
        ramp: float | None = None,
        commitment: bool = False,
        final_soc: float | Literal["initial"] | None = None,
    ) -> list["Model"]:
        """A state for each period, to pass to `add_power_flow`. Storage, ramps and commitment link them.

        The arguments are those of `OPF`. Without `periods`, the model itself is the one state.
        """
        options = {"ramp": ramp, "commitment": commitment, "final_soc": final_soc}
        return self.declared.schedule_on(self, periods=periods, hours=hours, **options)

    def total_cost(self) -> cp.Expression:
        """The cost of all `periods`, each by its hours, with the start-ups."""
        if self.declared.schedule is None:
            raise InputError("total_cost is that of the states of model.periods: call that first")
        return self.declared.schedule.cost()

    def one_at_a_time(self, group: str, first: cp.Variable, second: cp.Variable) -> None:
        """At most one of two variables is positive, at each entry where both range from 0 to a positive limit.

        A relaxation has the hull, first / its limit + second / its limit ≤ 1, and an approximation a binary. The AC
        search branches where its optimum uses both, and the AC check confirms it.
        """
        if not (self.declared.grids and all(isinstance(item, cp.Variable) for item in (first, second))):
            raise InputError("one_at_a_time takes two variables of the model, after add_power_flow")
        one, other, kind = self.domain(first), self.domain(second), self.declared.formulation.kind
        if first.shape != second.shape or np.isinf([one.upper, other.upper]).any():
            raise InputError("one_at_a_time takes two variables of one size, with finite upper bounds")
        at = np.flatnonzero((one.lower == 0) & (other.lower == 0) & (one.upper > 0) & (other.upper > 0))
        if not len(at):
            return
        shares = cp.multiply(1 / one.upper[at], first[at]), cp.multiply(1 / other.upper[at], second[at])
        if kind == "exact":
            self.declared.exclusive.append((first, second, at))
        elif kind == "relaxation":
            self.add(group, shares[0] + shares[1] <= 1)
        else:
            chosen = self.variable(group, len(at), 0, 1, integer=True)
            self.add(group, shares[0] <= chosen, shares[1] <= 1 - chosen)

    def branch_status(
        self, switchable: Iterable[Id] | None = None, closable: Iterable[Id] | None = None
    ) -> cp.Expression:
        """The variable "z", which is 1 at each closed branch. The arguments are those of `OTS`.

        Those in `switchable` may open, by default all that can. Those in `closable` may close, by default those that
        the network itself holds as open: none in one from `load`, and all in a radial grid.
        """
        choices = Choices(validators.ids_or_all(closable), validators.ids_or_switches(switchable))
        self._take_in(choices)
        z, stated = BranchSwitching(choices).add_status(self)
        self.declared.statuses.append(Status(z, stated, self, choices))
        return stated

    def bus_splits(self, z: Any, splittable: Iterable[Id] | Literal["all"]) -> cp.Expression:
        """Let a plan split these buses into two busbars each, and return how many it splits.

        `define` then runs on networks with further buses and switches, at which `z` is a constant. So take all sizes
        from `model.network`. What the problem injects at a bus stays at its first busbar.

        Parameters
        ----------
        z : cvxpy.Expression
            The status from `branch_status`. If each period has its own, call this method on each period's state.
        splittable : "all" or list of ids
            The buses that may be split.

        Returns
        -------
        cvxpy.Expression
            The number of buses that are split in this topology.
        """
        status, named = self.status_of(z), validators.buses_or_all(splittable)
        if status.choices is None or status.variable.id in self.declared.is_split:
            raise InputError("call bus_splits once, with the z that branch_status returned")
        if self.declared.sequence:
            raise InputError("call bus_splits before count_changes, which counts the splits too")
        return count_splits(self, status.variable, named or ())

    def keep_radial(self, z: Any) -> None:
        """Require that each bus hang on exactly one source, by one path: Σ z = buses - sources."""
        status = self.status_of(z)
        owner, choices = status.model, status.choices or Choices(closable=())
        owner._take_in(attrs.evolve(choices, radial=True))
        if not self.declared.as_given:
            network, z = owner.network, status.variable
            if z.size != len(network.branches):
                raise InputError("keep_radial needs an entry for each branch: call it on the state that z belongs to")
            check_radial(network, network.closed_as_given & (self.domain(z).lower > 0.5))
            self.declared.shapes_by_status.setdefault(z.id, []).append(Radial(network))
            self.add("radial", cp.sum(z) == len(network.buses) - len(network.given.anchors))

    def count_changes(self, statuses: Iterable[Any]) -> cp.Expression:
        """Return the number of switchings from each of these statuses to the next, to be limited or priced.

        Opening or closing the coupler of a bus that may be split is one switching.
        """
        own = [self.status_of(z) for z in statuses]
        if self.declared.sequence or len({status.variable.size for status in own}) != 1:
            raise InputError("count_changes is called once, with statuses of the same branches")
        self.declared.sequence = [status.variable.id for status in own]
        of_lines, of_couplers = count_switchings(self, own)
        self.declared.branch_changes = of_lines
        return of_lines + of_couplers if of_couplers.variables() else of_lines

    def status_of(self, z: Any) -> Status:
        """The status variable that is `z`, or is tied to it. Expressions that are always equal share one."""
        if not isinstance(z, cp.Expression) or z.ndim != 1 or not z.variables():
            raise InputError("z is a variable of the model, or an expression in such, with one entry for each branch")
        self.meet([z])
        for status in self.declared.statuses:
            if status.variable is z or _always_equal(status.stated, z):
                return status
        if not isinstance(variable := z, cp.Variable):
            least, most = np.clip(value_range(self, z)[:2], 0, 1) if z.is_affine() else (0, 1)
            name = "branch status" + f" {len(self.declared.statuses)}" * ("branch status" in self.variables)
            variable = self.variable(name, z.size, least, most, integer=True, start=1)
            self.add(name, variable == z)
        self.declared.statuses.append(Status(variable, z, self))
        return self.declared.statuses[-1]

    def _take_in(self, choices: Choices) -> None:
        """See to it that the network has the branches and the sources that the choices need."""
        declared = self.declared
        if (wider := taken_in(self.network, [choices])) is self.network:
            return
        own = declared.network
        if own is not None and own.source is self.network.source and taken_in(own, [choices]) is not own:
            raise NeedsChoices(choices)
        if any(item.model is self for item in declared.grids) or (
            len(wider.branches) != len(self.network.branches) and any(item.model is self for item in declared.statuses)
        ):
            raise InputError(
                f"{self.network.name} is not made from the problem's network, so name its closable branches in "
                "branch_status, and call keep_radial before add_power_flow"
            )
        self.network, self.z = wider, cp.Constant(np.ones(len(wider.branches)))
        self.switchable = np.zeros(len(wider.branches), bool)

    def free_taps(self, taps: Any = None, shunts: Any = None, tap_cost: float = 0.0) -> None:
        """Let each state move these taps and shunts. The arguments are those of `OPF`."""
        if self.declared.grids:
            raise InputError("call free_taps before the first add_power_flow")
        self.declared.taps = TapChoice(taps, shunts, tap_cost)

    def add_lever(self, lever: Lever) -> None:
        """Let the plan use a lever in every state, as the option `levers` does.

        Parameters
        ----------
        lever : Lever
            Add it before `bus_splits` and before the first `add_power_flow`.
        """
        if not isinstance(lever, Lever):
            raise InputError(f"add_lever takes a powerforms.Lever object, not {lever!r}")
        if self.declared.grids:
            raise InputError("call add_lever before the first add_power_flow")
        self.declared.levers.append(lever)

    def restrict(self, reason: str, *constraints: cp.Constraint) -> None:
        """Add constraints as a heuristic: plans obey them, and no bound that rests on them is called proven."""
        if self.declared.restricted:
            self.declared.restrictions.append(reason)
            self.add(reason, *constraints)

    def secure(
        self,
        level: Level,
        outages: Any = None,
        emergency_factor: float = 1.0,
        *,
        enforce_q_limits: bool | None = None,
        slack: Literal["single", "shared"] | None = None,
        violation_cost: float | None = None,
        corrective_actions: int = 0,
        corrective_ramp: float = 0.0,
        short_term_factor: float = 1.25,
    ) -> None:
        """Require that every state survive each of the `outages`. The arguments are those of `OPF`."""
        listed = self.declared.read_outages(outages)
        rules = enforce_q_limits, slack, violation_cost, corrective_actions, corrective_ramp, short_term_factor
        earlier = self.declared.security
        self.declared.security = Security(level, listed, emergency_factor, *rules)
        if earlier.level not in ("none", level):
            self.declared.notes.append(
                f"The security level {earlier.level!r} has no effect, as model.secure replaces it with {level!r}."
            )

    def report(self, field: str, make: Callable[[Mapping[str, Array]], Any]) -> None:
        """Have a field of the `Solution` made from the values of the variables."""
        if field not in attrs.fields_dict(Solution) or field in _NOT_REPORTED:
            raise InputError(
                f"a problem cannot report the field {field!r} of a Solution: make the value a variable of the model, "
                "and read it from Solution.variables"
            )
        self.declared.reports[field] = make


class _State(Model):
    """Keeps short names for its hooks, and passes everything on to the model that it is part of."""

    def __init__(self, whole: Model, name: str, network: Network) -> None:
        super().__init__(network, whole.declared)
        self._whole, self._prefix = whole, f"{name}/"
        self._domains, self._loose = whole._domains, whole._loose

    def variable(self, name: str, *arguments: Any, **options: Any) -> cp.Variable:
        variable = self.variables[name] = self._whole.variable(self._prefix + name, *arguments, **options)
        return variable

    def add(self, group: str, *constraints: cp.Constraint) -> None:
        Program.add(self, group, *constraints)
        self._whole.add(self._prefix + group, *constraints)

    def minimize(self, objective: cp.Expression) -> None:
        raise InputError("a state has no objective of its own: call minimize on the model")


def _always_equal(first: cp.Expression, second: cp.Expression) -> bool:
    if first is second or first.shape != second.shape or not (first.is_affine() and second.is_affine()):
        return first is second
    matrix, constant = Reader().rows(first - second)
    return not (matrix.count_nonzero() or constant.any())


def _called_by_a_user() -> bool:
    """Whether the code that called into this file lies outside the package."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals is globals():
        frame = frame.f_back
    return not frame.f_globals.get("__name__", "").startswith("powerforms.")
