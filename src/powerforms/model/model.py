"""The model that one build creates: the variables and constraints of a problem in a formulation."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import attrs
import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from powerforms import compat
from powerforms.basics import validators
from powerforms.basics.arrays import Array
from powerforms.basics.inputs import IdsOrAll, Items, Number, Outages
from powerforms.errors import InputError, NoEffectWarning
from powerforms.formulations.pairs import Pairs, Products
from powerforms.levers.base import Lever
from powerforms.levers.splitting import count_splits, count_switchings
from powerforms.levers.switching import BranchSwitching
from powerforms.limits.base import Limit
from powerforms.limits.constraints import constrain_intact
from powerforms.model.declarations import Declarations, Level, Security, Status
from powerforms.network.adjustable import TapChoice
from powerforms.network.choices import Choices, check_radial, taken_in
from powerforms.network.contingency import Contingency
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.network.shapes import Radial
from powerforms.results.solution import Solution
from powerforms.solvers.compilers.affine import Reader
from powerforms.solvers.compilers.linear_rules import value_range
from powerforms.solvers.program import Program

# The fields of a result that only the engines may set.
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
    """Raised when the problem's network lacks branches that `define` names. They are added, and it runs again."""

    def __init__(self, choices: Choices) -> None:
        self.choices = choices


class Model(Program):
    """The named CVXPY variables and constraint groups of one problem, in per unit and radians.

    `Problem.build` makes a model and passes it to `Problem.define`. The formulation's hooks leave what they create on
    the model as attributes, and a subclass may add its own.

    Parameters
    ----------
    network : Network
        The grid, with the limits and costs that the problem gives it.
    declared : Declarations, optional
        For internal use: the record of what the problem declares, which a model shares with its states.

    Attributes
    ----------
    variables : dict
        The CVXPY variables, by name.
    constraints : dict
        The lists of CVXPY constraints, by the name of their group.
    pg, qg : Expression
        The active and reactive output of each generator. DC has no reactive quantities.
    w : Expression
        The squared voltage magnitude of each bus. Some formulations also have `vm` and `va`.
    p_from, q_from, p_to, q_to : Expression
        The power that enters each branch at either end.
    z : Expression
        The status of each branch, which is 1 while it is closed.

    Examples
    --------
    >>> import powerforms as pf
    >>> model = pf.OPF("pglib_opf_case5_pjm", pf.DC()).build()
    >>> model.pg.shape
    (5,)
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
        """Add a vector of variables.

        Parameters
        ----------
        name : str
            A name that is new in this model. `Solution.variables` holds the values under it.
        size : int
            The number of entries.
        lower, upper : float or array, optional
            The bounds. By default there are none.
        integer : bool, default False
            Whether the entries must be whole numbers.
        start : float or array, default 0
            The point from which a local solver starts.

        Returns
        -------
        cvxpy.Variable
            The new variable.

        Examples
        --------
        >>> import powerforms as pf
        >>> model = pf.OPF("pglib_opf_case5_pjm", pf.DC()).build()
        >>> model.variable("shed", len(model.network.buses), lower=0).shape
        (5,)
        """
        variable = super().variable(name, size, lower, upper, integer=integer, start=start)
        if self.declared.in_formulation:
            self.declared.of_formulation.add(variable.id)
        if compat.called_by_a_user():
            self.declared.users_variables.add(name)
        return variable

    def add(self, group: str, *constraints: cp.Constraint) -> None:
        """Add constraints to a named group.

        Parameters
        ----------
        group : str
            The name of a new or an existing group. `Solution.duals` holds the dual values under it.
        *constraints : cvxpy.Constraint
            The constraints to add.

        Examples
        --------
        >>> import powerforms as pf
        >>> model = pf.OPF("pglib_opf_case5_pjm", pf.DC()).build()
        >>> model.add("caps", model.pg[2] <= 5.0, model.pg[4] <= 4.0)
        >>> len(model.constraints["caps"])
        2
        """
        before = len(self.constraints.get(group, ())) if isinstance(group, str) else 0
        super().add(group, *constraints)
        added = self.constraints.get(group, [])[before:]
        by_user = compat.called_by_a_user()
        if not self.declared.in_formulation:
            self.declared.own_constraints += added
        if by_user:
            self.declared.users_groups.add(group)
        if by_user or not self.declared.in_formulation:
            self.meet(added)

    def minimize(self, objective: cp.Expression) -> None:
        """Set the objective, in place of any earlier one.

        Parameters
        ----------
        objective : cvxpy.Expression
            The scalar to minimise.

        Examples
        --------
        >>> import powerforms as pf
        >>> class LeastFromUnit5(pf.Problem):
        ...     def define(self, model):
        ...         self.formulation.add_power_flow(model)
        ...         model.minimize(model.network.base_mva * model.pg[4])
        >>> round(LeastFromUnit5("pglib_opf_case5_pjm", pf.DC()).solve().objective)
        70
        """
        super().minimize(objective)
        self.meet([self.objective])

    def to_cvxpy(self) -> cp.Problem:
        """Return the model as a plain CVXPY problem, with its bounds and integrality.

        The problem lacks what `solve` adds on demand: the cuts of `separate`, and the constraints of a security level.

        Returns
        -------
        cvxpy.Problem
            A problem in the model's own variables, so that solving it gives them values.

        Examples
        --------
        >>> import powerforms as pf
        >>> model = pf.OPF("pglib_opf_case5_pjm", pf.DC()).build()
        >>> round(model.to_cvxpy().solve(solver="HIGHS"))
        17480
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
        """Add another state of the grid, such as an hour or a scenario.

        Parameters
        ----------
        name : str
            A name that no other state has. In the whole model, the state's variables and groups are named `"name/..."`.
        network : Network, optional
            The grid in this state. The default is the model's own.

        Returns
        -------
        Model
            The state, with its own network and attributes, to pass to `add_power_flow` and `cost`.

        Examples
        --------
        >>> import powerforms as pf
        >>> class TwoScenarios(pf.Problem):
        ...     def define(self, model):
        ...         states = [model.state("peak"), model.state("low", model.network.with_load(0.6))]
        ...         for state in states:
        ...             self.formulation.add_power_flow(state)
        ...         model.minimize(sum(self.formulation.cost(state) for state in states) / 2)
        >>> list(TwoScenarios("pglib_opf_case5_pjm", pf.DC()).solve().states)
        ['peak', 'low']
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
        hours: Number | Items[Number] | None = None,
        *,
        ramp: float | None = None,
        commitment: bool = False,
        final_soc: float | Literal["initial"] | None = None,
    ) -> list["Model"]:
        """Add a state for each period. Storage, ramp limits and unit commitment link them.

        Parameters
        ----------
        periods : list of float, DataFrame, dict, path or pandapower net, optional
            A load factor for each period, a table with a row for each period, or a net with profiles.
        hours : float or list of float, optional
            The length of a period, or of each one.
        ramp : float, optional
            The share of its range by which a generator may move in an hour.
        commitment : bool, default False
            Whether generators may be off, and pay to start.
        final_soc : float or "initial", optional
            The state of charge of each storage unit at the end, as a share of its capacity.

        Returns
        -------
        list of Model
            The states, each to pass to `add_power_flow`. Without `periods`, the model itself is the only one.

        Examples
        --------
        >>> import powerforms as pf
        >>> class Day(pf.Problem):
        ...     def define(self, model):
        ...         for state in model.periods([0.8, 1.0], hours=12):
        ...             self.formulation.add_power_flow(state)
        ...         model.minimize(model.total_cost())
        >>> Day("pglib_opf_case5_pjm", pf.DC()).solve().periods.hours.tolist()
        [12.0, 12.0]
        """
        options = {"ramp": ramp, "commitment": commitment, "final_soc": final_soc}
        return self.declared.schedule_on(self, periods=periods, hours=hours, **options)

    def total_cost(self) -> cp.Expression:
        """Return the cost of all `periods`, once each of them has its power flow.

        Returns
        -------
        cvxpy.Expression
            The sum of each period's cost times its hours, plus the start-up costs.

        Examples
        --------
        >>> import powerforms as pf
        >>> class TwoHours(pf.Problem):
        ...     def define(self, model):
        ...         for state in model.periods([1.0, 1.0]):
        ...             self.formulation.add_power_flow(state)
        ...         model.minimize(model.total_cost())
        >>> round(TwoHours("pglib_opf_case5_pjm", pf.DC()).solve().objective)
        34960
        """
        if self.declared.schedule is None:
            raise InputError("total_cost is that of the states of model.periods: call that first")
        return self.declared.schedule.cost()

    def one_at_a_time(self, group: str, first: cp.Variable, second: cp.Variable) -> None:
        """Allow at most one of two variables to be positive, entry by entry. Call it after `add_power_flow`.

        It applies to each entry at which both range from 0 to a positive limit. A relaxation gets the convex hull,
        first / its limit + second / its limit ≤ 1, and an approximation gets a binary variable. The AC search branches
        where its optimum uses both, and the AC check confirms the result.

        Parameters
        ----------
        group : str
            The name of the constraints.
        first, second : cvxpy.Variable
            Two variables of the model, of one size and with finite upper bounds.

        Examples
        --------
        >>> import powerforms as pf
        >>> class Trading(pf.Problem):
        ...     def define(self, model):
        ...         self.formulation.add_power_flow(model)
        ...         buy = model.variable("buy", 1, 0, 2)
        ...         sell = model.variable("sell", 1, 0, 3)
        ...         model.one_at_a_time("direction", buy, sell)
        ...         model.minimize(-buy[0] - sell[0])
        >>> round(Trading("pglib_opf_case5_pjm", pf.DC()).solve().objective)
        -3
        """
        if not (self.declared.grids and all(isinstance(item, cp.Variable) for item in (first, second))):
            raise InputError("one_at_a_time takes two variables of the model, after add_power_flow")
        one, other = self.domain(first), self.domain(second)
        kind = self.declared.formulation.kind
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
        """Add the integer variable "z", which is 1 at each closed branch.

        Parameters
        ----------
        switchable : "switches" or list of ids, optional
            The branches that may open. By default all may, unless that would island a bus.
        closable : "all" or list of ids, optional
            The branches out of service that may close. The default is those that the network itself holds as open:
            none in a network from `load`, and all in a radial grid.

        Returns
        -------
        cvxpy.Expression
            The status of each branch, to pass to `add_power_flow`.

        Examples
        --------
        >>> import powerforms as pf
        >>> class Switching(pf.Problem):
        ...     def define(self, model):
        ...         z = model.branch_status(switchable=[5])
        ...         self.formulation.add_power_flow(model, z)
        ...         model.minimize(self.formulation.cost(model))
        >>> Switching("pglib_opf_case5_pjm", pf.DC()).solve().open_branches
        [5]
        """
        choices = Choices(validators.ids_or_all(closable), validators.ids_or_switches(switchable))
        self._take_in(choices)
        z, stated = BranchSwitching(choices).add_status(self)
        self.declared.statuses.append(Status(z, stated, self, choices))
        return stated

    def bus_splits(self, z: Any, splittable: Iterable[Id] | Literal["all"]) -> cp.Expression:
        """Let a plan split buses into two busbars.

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
            The number of buses that are split in this topology, to limit or to price.

        Examples
        --------
        >>> import powerforms as pf
        >>> class OneSplit(pf.Problem):
        ...     def define(self, model):
        ...         z = model.branch_status(switchable=[])
        ...         model.add("one split", model.bus_splits(z, [2]) <= 1)
        ...         self.formulation.add_power_flow(model, z)
        ...         model.minimize(self.formulation.cost(model))
        >>> len(OneSplit("pglib_opf_case14_ieee").solve(work_limit=0.3, workers=1).splits) <= 1
        True
        """
        status = self.status_of(z)
        named = validators.buses_or_all(splittable)
        if status.choices is None or status.variable.id in self.declared.is_split:
            raise InputError("call bus_splits once, with the z that branch_status returned")
        if self.declared.sequence:
            raise InputError("call bus_splits before count_changes, which counts the splits too")
        return count_splits(self, status.variable, named or ())

    def keep_radial(self, z: Any) -> None:
        """Keep the network radial: each bus is fed from one source along one path, so Σ z = buses - sources.

        Parameters
        ----------
        z : cvxpy.Expression
            The integer status of all branches. Call this method before passing it to `add_power_flow`.

        Examples
        --------
        >>> import powerforms as pf
        >>> class Radial(pf.Problem):
        ...     def define(self, model):
        ...         z = model.branch_status()
        ...         model.keep_radial(z)
        ...         self.formulation.add_power_flow(model, z)
        ...         model.minimize(self.formulation.cost(model))
        >>> len(Radial("pglib_opf_case5_pjm", pf.DC()).solve().open_branches)  # six branches join five buses
        2
        """
        status = self.status_of(z)
        owner = status.model
        choices = status.choices or Choices(closable=())
        owner._take_in(attrs.evolve(choices, radial=True))
        if not self.declared.as_given:
            network, z = owner.network, status.variable
            if z.size != len(network.branches):
                raise InputError("keep_radial needs an entry for each branch: call it on the state that z belongs to")
            check_radial(network, network.closed_as_given & (self.domain(z).lower > 0.5))
            self.declared.shapes_by_status.setdefault(z.id, []).append(Radial(network))
            self.add("radial", cp.sum(z) == len(network.buses) - len(network.given.anchors))

    def count_changes(self, statuses: Iterable[Any]) -> cp.Expression:
        """Count the switching actions along a sequence of topologies. A model may have one such sequence.

        Opening or closing the coupler of a bus that may be split counts as one action.

        Parameters
        ----------
        statuses : list of cvxpy.Expression
            The status of all branches in each state, in the order of time.

        Returns
        -------
        cvxpy.Expression
            The number of changes from each status to the next, in total, to limit or to price.

        Examples
        --------
        >>> import powerforms as pf
        >>> class FewChanges(pf.Problem):
        ...     def define(self, model):
        ...         states = model.periods([0.6, 1.0])
        ...         statuses = [state.branch_status([5]) for state in states]
        ...         model.add("changes", model.count_changes(statuses) <= 1)
        ...         for state, z in zip(states, statuses):
        ...             self.formulation.add_power_flow(state, z)
        ...         model.minimize(model.total_cost())
        >>> FewChanges("pglib_opf_case5_pjm", pf.DC()).solve().status
        'optimal'
        """
        own = [self.status_of(z) for z in statuses]
        if self.declared.sequence or len({status.variable.size for status in own}) != 1:
            raise InputError("count_changes is called once, with statuses of the same branches")
        self.declared.sequence = [status.variable.id for status in own]
        of_lines, of_couplers = count_switchings(self, own)
        self.declared.branch_changes = of_lines
        return of_lines + of_couplers if of_couplers.variables() else of_lines

    def status_of(self, z: Any) -> Status:
        """Return the integer variable behind a branch status, and add one if there is none yet.

        Parameters
        ----------
        z : cvxpy.Expression
            A variable of the model, or an expression in its variables, with an entry for each branch.

        Returns
        -------
        Status
            A record whose `variable` is `z` or is tied to it. Expressions that are always equal share one.

        Examples
        --------
        >>> import powerforms as pf
        >>> model = pf.OTS("pglib_opf_case5_pjm", pf.DC()).build()
        >>> model.status_of(model.z).variable is model.variables["z"]
        True
        """
        if not isinstance(z, cp.Expression) or z.ndim != 1 or not z.variables():
            raise InputError("z is a variable of the model, or an expression in such, with one entry for each branch")
        self.meet([z])
        for status in self.declared.statuses:
            if status.variable is z or _always_equal(status.stated, z):
                return status
        variable = z
        if not isinstance(z, cp.Variable):
            least, most = np.clip(value_range(self, z)[:2], 0, 1) if z.is_affine() else (0, 1)
            name = "branch status"
            if name in self.variables:
                name += f" {len(self.declared.statuses)}"
            variable = self.variable(name, z.size, least, most, integer=True, start=1)
            self.add(name, variable == z)
        self.declared.statuses.append(Status(variable, z, self))
        return self.declared.statuses[-1]

    def _take_in(self, choices: Choices) -> None:
        """Make sure that the network has the branches and the sources that the choices need."""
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
        self.network = wider
        self.z = cp.Constant(np.ones(len(wider.branches)))
        self.switchable = np.zeros(len(wider.branches), bool)

    def free_taps(self, taps: IdsOrAll | None = None, shunts: IdsOrAll | None = None, tap_cost: float = 0.0) -> None:
        """Let each state move taps and shunts. Call it before the first `add_power_flow`.

        Parameters
        ----------
        taps : "all" or list of ids, optional
            The transformers whose tap or phase shift may move.
        shunts : "all" or list of ids, optional
            The shunts that may be switched in steps.
        tap_cost : float, default 0
            The cost of each step that a tap or a shunt moves.

        Examples
        --------
        >>> import powerforms as pf
        >>> class WithTaps(pf.OPF):
        ...     def define(self, model):
        ...         model.free_taps(taps="all")
        ...         super().define(model)
        >>> net = pf.load("pglib_opf_case14_ieee")
        >>> WithTaps(net).solve().objective < pf.OPF(net).solve().objective
        True
        """
        if self.declared.grids:
            raise InputError("call free_taps before the first add_power_flow")
        self.declared.taps = TapChoice(taps, shunts, tap_cost)

    def add_lever(self, lever: Lever) -> None:
        """Let the plan use a lever in every state, as the option `levers` does.

        Parameters
        ----------
        lever : Lever
            Add it before `bus_splits` and before the first `add_power_flow`.

        Examples
        --------
        >>> import powerforms as pf
        >>> class Import(pf.Lever):
        ...     def settings(self, network):
        ...         return pf.LeverSettings(ids=["cable"], injections=[{2: 1}], lower=0, upper=50, price_up=20)
        >>> class WithImport(pf.OPF):
        ...     def define(self, model):
        ...         model.add_lever(Import())
        ...         super().define(model)
        >>> round(float(WithImport("pglib_opf_case5_pjm", pf.DC()).solve().levers.value["cable"]))
        50
        """
        if not isinstance(lever, Lever):
            raise InputError(f"add_lever takes a powerforms.Lever object, not {lever!r}")
        if self.declared.grids:
            raise InputError("call add_lever before the first add_power_flow")
        self.declared.levers.append(lever)

    def add_limit(self, limit: Limit) -> None:
        """Require a limit in every state, and after the outages of the security level, as the option `limits` does.

        Parameters
        ----------
        limit : Limit
            It may be added before or after `add_power_flow`.

        Examples
        --------
        >>> import powerforms as pf
        >>> class Line(pf.Limit):
        ...     def quantity(self, flows):
        ...         return flows.at_branches([1]) @ flows.p_from
        >>> class WithLine(pf.OPF):
        ...     def define(self, model):
        ...         super().define(model)
        ...         model.add_limit(Line(unit="MW", upper=200))
        >>> round(float(WithLine("pglib_opf_case5_pjm", pf.DC()).solve().limits.value["Line"]))
        200
        """
        if not isinstance(limit, Limit):
            raise InputError(f"add_limit takes a powerforms.Limit object, not {limit!r}")
        self.declared.limits.append(limit)
        for grid in self.declared.posed_grids:
            constrain_intact(grid)

    def restrict(self, reason: str, *constraints: cp.Constraint) -> None:
        """Add constraints as a heuristic restriction.

        Plans obey them. A bound that depends on them is reported as `restricted_bound`, and never as proven.

        Parameters
        ----------
        reason : str
            A few words that name the restriction in the result's notes.
        *constraints : cvxpy.Constraint
            The constraints, which may cut off the optimum.

        Examples
        --------
        >>> import powerforms as pf
        >>> class KeepFifth(pf.Problem):
        ...     def define(self, model):
        ...         z = model.branch_status()
        ...         model.restrict("branch 5 kept closed", z[4] == 1)
        ...         self.formulation.add_power_flow(model, z)
        ...         model.minimize(self.formulation.cost(model))
        >>> 5 in KeepFifth("pglib_opf_case5_pjm", pf.DC()).solve().open_branches
        False
        """
        if self.declared.restricted:
            self.declared.restrictions.append(reason)
            self.add(reason, *constraints)

    def secure(
        self,
        level: Level,
        outages: Outages | Contingency | None = None,
        emergency_factor: float = 1.0,
        *,
        enforce_q_limits: bool | None = None,
        slack: Literal["single", "shared"] | None = None,
        violation_cost: float | None = None,
        corrective_actions: int = 0,
        corrective_ramp: float = 0.0,
        short_term_factor: float = 1.25,
    ) -> None:
        """Require that every state withstand each contingency.

        Parameters
        ----------
        level : {"none", "meshed", "no-worse", "strict", "best-effort"}
            What must hold after each contingency, as for the option `security` of `OPF`.
        outages : {"branches", "generators", "all"}, list, dict or path, optional
            The contingencies. The default is every single branch.
        emergency_factor : float, default 1
            The factor on the ratings after a contingency.
        enforce_q_limits : bool, optional
            Whether a generator at its reactive limit gives up its voltage. The default is the source's setting.
        slack : {"single", "shared"}, optional
            Whether one generator or all of them take up the imbalance. The default is the source's setting.
        violation_cost : float, optional
            What "best-effort" pays for each MVA beyond a limit.
        corrective_actions : int, default 0
            The most switching actions after a contingency.
        corrective_ramp : float, default 0
            The share of its range by which each generator may be redispatched after a contingency.
        short_term_factor : float, default 1.25
            The factor on the ratings between a contingency and its corrective action.

        Examples
        --------
        >>> import powerforms as pf
        >>> class SecureOPF(pf.Problem):
        ...     def define(self, model):
        ...         model.secure("strict", outages=[1])
        ...         self.formulation.add_power_flow(model)
        ...         model.minimize(self.formulation.cost(model))
        >>> SecureOPF("pglib_opf_case5_pjm", pf.DC()).solve().security
        'strict'
        """
        listed = self.declared.read_outages(outages)
        earlier = self.declared.security
        self.declared.security = Security(
            level=level,
            outages=listed,
            emergency_factor=emergency_factor,
            enforce_q_limits=enforce_q_limits,
            slack=slack,
            violation_cost=violation_cost,
            corrective_actions=corrective_actions,
            corrective_ramp=corrective_ramp,
            short_term_factor=short_term_factor,
        )
        if earlier.level not in ("none", level):
            self.declared.notes.append(
                f"The security level {earlier.level!r} has no effect, as model.secure replaces it with {level!r}."
            )

    def report(self, field: str, make: Callable[[Mapping[str, Array]], Any]) -> None:
        """Have a field of the `Solution` computed from the values of the variables.

        Parameters
        ----------
        field : str
            The name of the field, such as "devices". Those that the engines establish, such as the status, are refused.
        make : callable
            A function that takes the values of the variables by name, and returns the value of the field.

        Examples
        --------
        >>> import pandas as pd
        >>> import powerforms as pf
        >>> class WithBanks(pf.Problem):
        ...     def define(self, model):
        ...         banks = model.variable("banks", 5, 0, 1)
        ...         self.formulation.add_power_flow(model)
        ...         model.minimize(self.formulation.cost(model) + sum(banks))
        ...         model.report("devices", lambda values: pd.DataFrame({"capacitors": values["banks"]}))
        >>> len(WithBanks("pglib_opf_case5_pjm", pf.DC()).solve().devices)
        5
        """
        if field not in attrs.fields_dict(Solution) or field in _NOT_REPORTED:
            raise InputError(
                f"a problem cannot report the field {field!r} of a Solution: make the value a variable of the model, "
                "and read it from Solution.variables"
            )
        self.declared.reports[field] = make


class _State(Model):
    """One state of a model. It has short names for its hooks, and passes all that it gets on to the whole model."""

    def __init__(self, whole: Model, name: str, network: Network) -> None:
        super().__init__(network, whole.declared)
        self._whole = whole
        self._prefix = f"{name}/"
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
    """Return whether two expressions are the same, or are affine with the same coefficients."""
    if first is second or first.shape != second.shape or not (first.is_affine() and second.is_affine()):
        return first is second
    matrix, constant = Reader().rows(first - second)
    return not (matrix.count_nonzero() or constant.any())
